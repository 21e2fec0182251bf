"""Margins as limits on the sensitivity ``S`` of the loop, opened at the controls or the sensors."""

from __future__ import annotations

import bisect
import math
import numbers
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from robustl1.errors import OptionError
from robustl1.runtime import options
from robustl1.specifications.algebra import SLACK, Constraint, Limit
from robustl1.specifications.hinf import HinfTerm
from robustl1.specifications.terms import Loop, Signals
from robustl1.systems.bilinear import bilinear
from robustl1.systems.realization import Realization

# The small-gain theorem needs a gain below 1, not at it.
_BELOW_ONE = 1 - 1e-6
# The corner and both dampings of the factor that lifts a first-order cover of a delay over it
_CORNER, _ZERO_DAMPING, _POLE_DAMPING = 2.363, 0.838, 0.685
# With this much more, that cover holds at every frequency despite its three digits.
_COVER = 1.001
# A delay that rounding puts just above a whole number of samples is that number.
_NOT_NEXT = 1 - 1e-12
# An optimum uses all of its delay margin. Without this, the least error in the gain would undo it.
_GAIN_CHANGE = 0.1


@dataclass(frozen=True, eq=False, kw_only=True)
class MarginTerm(HinfTerm):
    """A gain of ``S - I``, on the channels of a probe that the problem adds ``at`` u or y."""

    at: str

    def placed(self, rows: tuple[int, ...], cols: tuple[int, ...]) -> MarginTerm:
        """The term on the channels of its probe, with its scalar weights on each of them."""
        weights = {
            name: Realization.diagonal(*[getattr(self, name)] * len(rows))
            for name in ("target", "left", "right")
        }
        return replace(self, rows=rows, cols=cols, **weights)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False, kw_only=True)
class MarginLimit(Limit):
    """A limit that users state and read as a least ``margin``."""

    margin: float

    @property
    def statement(self) -> str:
        """See `Limit`."""
        return f"{self.name} >= {self.margin:g}"

    def shown(self, value: float) -> float:
        """The margin that goes with a gain."""
        return self.margin * (self.bound / value) if value else math.inf

    def advice(self, value: float, loop: Loop | None) -> str:
        """See `Limit`."""
        reached = self.shown(value)
        digit = 10.0 ** (math.floor(math.log10(reached)) - 2)
        return f"{self.name} to {math.floor(0.998 * reached / digit) * digit:.3g}"


@dataclass(frozen=True, eq=False, kw_only=True)
class DelayLimit(MarginLimit):
    """A delay margin of ``margin`` seconds, at the period ``dt``."""

    dt: float
    gain_change: float

    @property
    def statement(self) -> str:
        """See `Limit`."""
        return f"{super().statement} (by its sufficient condition)"

    @property
    def steps(self) -> int:
        """The samples of delay."""
        return math.ceil(self.margin / self.dt * _NOT_NEXT)

    def at_step(self, step: int) -> DelayLimit:
        """The limit for so many samples."""
        term = self.terms[0][1]
        assert isinstance(term, MarginTerm)
        left = Realization.diagonal(*[delay_cover(step, self.gain_change)] * len(term.rows))
        return replace(self, terms=((1.0, replace(term, left=left)),), margin=step * self.dt)

    def advice(self, value: float, loop: Loop | None) -> str:
        """The most whole samples for which a loop meets the condition."""

        def is_broken(step: int) -> bool:
            return loop is None or self.at_step(step).terms[0][1].measure(loop) > self.bound

        kept = bisect.bisect_left(range(1, self.steps), True, key=is_broken)
        return f"{self.name} to {kept * self.dt:g}" + " by leaving it out" * (kept == 0)


def delay_cover(samples: float, gain_change: float) -> Realization:
    """A weight with at least the gain of ``g z^-k - 1``, for ``k <= samples`` and ``g`` near 1.

    With ``r`` for the largest ``|g - 1|``, that gain squared is at most
    ``r^2 + (1 + r) |z^-k - 1|^2``, which for one sample is ``|1 + r - z^-1|^2``. For more, the
    weight is the bilinear image of the third-order cover in Skogestad and Postlethwaite,
    "Multivariable Feedback Control". That map only raises frequencies.
    """
    if samples <= 1:
        return Realization.fir(np.array([[[1 + gain_change, -1.0]]]))
    rate = _CORNER / samples
    entries = -2 / samples, 2 / samples, -2.0, 2 + gain_change
    pade = Realization(*(np.array([[entry]]) for entry in entries))
    A, C = (
        [[0, rate], [-rate, -2 * _POLE_DAMPING * rate]],
        [[0, 2 * (_ZERO_DAMPING - _POLE_DAMPING)]],
    )
    lift = Realization(np.array(A), np.array([[0.0], [rate]]), np.array(C), np.eye(1))
    return bilinear((lift @ pade).scaled(_COVER), to_discrete=True, rate=2.0)


class _Margin(ABC):
    """What both margins share."""

    def __init__(self, at: str = "input") -> None:
        self._at = options.choice("at", at, ("input", "output"))

    @abstractmethod
    def _limit(self, margin: float, signals: Signals) -> MarginLimit: ...

    def _term(self, target: float = 0.0, left: Realization | None = None) -> MarginTerm:
        one = Realization.static(1.0)
        return MarginTerm(
            name=repr(self),
            rows=(),
            cols=(),
            at=self._at,
            entrywise=False,
            band=None,
            target=Realization.static(target),
            left=left or one,
            right=one,
        )

    def __ge__(self, margin: float) -> MarginConstraint:
        if not _is_number(margin) or not 0 < margin < math.inf:
            raise OptionError(f"The least {self!r} must be a positive number, not {margin!r}.")
        return MarginConstraint(self, float(margin))

    def __le__(self, margin: object) -> NoReturn:
        raise OptionError(f"A margin takes a lower limit only. Write {self!r} >= margin.")

    __lt__ = __gt__ = __le__

    def _arguments(self) -> list[str]:
        return [f"at={self._at!r}"] * (self._at != "input")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._arguments())})"


class MarginConstraint(Constraint):
    """The constraint ``margin >= least``."""

    def __init__(self, margin: _Margin, least: float) -> None:
        self._margin, self._least = margin, least

    def _limits(self, signals: Signals) -> list[Limit]:
        return [self._margin._limit(self._least, signals)]

    def __repr__(self) -> str:
        return f"{self._margin!r} >= {self._least:g}"


class DiskMargin(_Margin):
    """The disk margin ``1 / |S - I/2|_inf``, to be compared with ``>=`` in ``subject_to``.

    A margin ``m`` allows any gain from ``(2 - m) / (2 + m)`` to its inverse, or a phase of
    ``2 atan(m / 2)``: 0.6 gives 5.4 dB or 33 degrees. With several loops it covers them all at
    once, cross-coupling included.

    Parameters
    ----------
    at : {"input", "output"}
        Open the loop at the controls or at the measurements. For one loop, both are the same.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> P = rl.augw(ct.tf([1], [1, -1.2], 0.1), ct.tf([0.5, -0.25], [1, -0.95], 0.1), 0.1)
    >>> result = rl.L1Design(P, subject_to=[rl.DiskMargin() >= 0.6]).solve()
    >>> result.specifications[1].achieved >= 0.6
    True
    """

    def _limit(self, margin: float, signals: Signals) -> MarginLimit:
        # The gain stays below the bound by the slack, so that the margin itself is never missed.
        term, bound = self._term(target=-0.5), (1 - 2 * SLACK) / margin
        return MarginLimit(repr(self), ((1.0, term),), bound, bound, SLACK * bound, margin=margin)


class DelayMargin(_Margin):
    """The further delay that the loop survives, to be compared with ``>=`` in ``subject_to``.

    The limit is in seconds, or in samples if ``dt`` is ``True``. The loop stays stable for every
    whole number of samples up to it, in each channel on its own. That is guaranteed by a small-gain
    condition, which is sufficient but not necessary. Less than one sample counts as one.

    Parameters
    ----------
    at : {"input", "output"}
        Delay the controls or the measurements.
    gain_change : float
        The gain of each channel may be off by this share at the same time. With 0, an optimal loop
        is as a rule on the edge of instability at the full delay.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> P = rl.augw(ct.tf([0.1], [1, -0.9], 0.1), ct.tf([0.5, -0.25], [1, -0.95], 0.1), 0.1)
    >>> result = rl.L1Design(P, subject_to=[rl.DelayMargin() >= 0.2]).solve()
    >>> result.specifications[1].achieved >= 0.2
    True
    """

    def __init__(self, at: str = "input", *, gain_change: float = _GAIN_CHANGE) -> None:
        super().__init__(at)
        if not _is_number(gain_change) or not 0 <= gain_change < 1:
            raise OptionError(f"gain_change must be at least 0 and below 1, not {gain_change!r}.")
        self._gain_change = float(gain_change)

    def _arguments(self) -> list[str]:
        change = self._gain_change
        return super()._arguments() + [f"gain_change={change:g}"] * (change != _GAIN_CHANGE)

    def _limit(self, margin: float, signals: Signals) -> MarginLimit:
        dt, change, bound = float(signals.dt or 1.0), self._gain_change, _BELOW_ONE
        terms = ((1.0, self._term(left=delay_cover(margin / dt * _NOT_NEXT, change))),)
        return DelayLimit(repr(self), terms, bound, bound, margin=margin, dt=dt, gain_change=change)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
