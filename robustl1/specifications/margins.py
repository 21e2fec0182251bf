"""Margins as limits on the sensitivity ``S`` of the loop, opened at the controls or the sensors."""

from __future__ import annotations

import math
import numbers
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from robustl1.analysis.frequency import frequency_peak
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

    @property
    def statement(self) -> str:
        """See `Limit`."""
        return f"{super().statement} (by its sufficient condition)"

    def advice(self, value: float, loop: Loop | None) -> str:
        """The most whole samples for which a loop meets the condition."""
        term, low, high = self.terms[0][1], 0, math.ceil(self.margin / self.dt)
        while loop is not None and high > low + 1:
            samples = (low + high) // 2
            cover = Realization.diagonal(*[delay_cover(samples)] * len(term.rows))
            gain = frequency_peak(cover @ loop.select(term.rows, term.cols).system, True)[0]
            low, high = (samples, high) if gain < self.bound else (low, samples)
        return f"{self.name} to {low * self.dt:g}" + " by leaving it out" * (low == 0)


def delay_cover(samples: float) -> Realization:
    """A weight whose gain is at least that of ``z^-k - 1``, for every ``k`` up to ``samples``.

    Beyond one sample it is the bilinear image of the third-order cover in Skogestad and
    Postlethwaite, "Multivariable Feedback Control". That map only raises frequencies.
    """
    if samples <= 1:
        return Realization.fir(np.array([[[1.0, -1.0]]]))
    rate = _CORNER / samples
    pade = Realization(*(np.array([[v]]) for v in (-2 / samples, 2 / samples, -2.0, 2.0)))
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
        if (
            isinstance(margin, bool)
            or not isinstance(margin, numbers.Real)
            or not 0 < float(margin) < math.inf
        ):
            raise OptionError(f"The least {self!r} must be a positive number, not {margin!r}.")
        return MarginConstraint(self, float(margin))

    def __le__(self, margin: object) -> NoReturn:
        raise OptionError(f"A margin takes a lower limit only. Write {self!r} >= margin.")

    __lt__ = __gt__ = __le__

    def __repr__(self) -> str:
        return f"{type(self).__name__}({'' if self._at == 'input' else f'at={self._at!r}'})"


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

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> P = rl.augw(ct.tf([0.1], [1, -0.9], 0.1), ct.tf([0.5, -0.25], [1, -0.95], 0.1), 0.1)
    >>> result = rl.L1Design(P, subject_to=[rl.DelayMargin() >= 0.2]).solve()
    >>> result.specifications[1].achieved >= 0.2
    True
    """

    def _limit(self, margin: float, signals: Signals) -> MarginLimit:
        dt = float(signals.dt or 1.0)
        term = self._term(left=delay_cover(margin / dt * (1 - 1e-12)))
        bound = _BELOW_ONE
        return DelayLimit(repr(self), ((1.0, term),), bound, bound, margin=margin, dt=dt)
