"""The gains that are read from a response in time."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, ClassVar

import numpy as np

from robustl1.analysis.free_response import free_peak
from robustl1.analysis.frequency import h2_gain
from robustl1.analysis.induced import PEAKS, Norms, dual_exponent, gain_profile
from robustl1.analysis.l1 import ROUND_UP, peak_gain
from robustl1.errors import OptionError, PlantError
from robustl1.solvers.gauges import Gauge, LargestNormGauge, PeakGauge
from robustl1.specifications.algebra import Gain
from robustl1.specifications.terms import Loop, Signals, Term, View, grouped
from robustl1.systems.channels import Channels, channel_indices
from robustl1.systems.realization import Array

# cvxpy rounds an exponent to a fraction with at most this denominator.
_DENOMINATOR = 1024
# A quotient this close below a whole number is that number, rounded.
_WHOLE = 1e-12


class PeakGain(Gain):
    """The largest peak of the outputs, over all time and all inputs of size at most 1.

    By default both are measured by their largest entry, which gives the l1 norm. Gains scale and
    add to make an objective, compare with ``<=`` to make a constraint, and measure a loop when
    called.

    Parameters
    ----------
    outputs, inputs : str, int, slice or list of them, optional
        Channels by name, base name (``"x"`` for ``x[0]``, ``x[1]``, ...) or index. The default is
        all of them.
    norms : (float, float)
        ``(p, r)``: the whole history of the inputs has a ``p``-norm of at most 1, and the outputs
        at one instant are measured in the ``r``-norm. The gain can be computed exactly if ``p``
        is 1, if ``r`` is ``inf``, or if both are 2. ``(2, inf)`` is the energy-to-peak gain.

    Examples
    --------
    >>> import control as ct
    >>> import numpy as np
    >>> import robustl1 as rl
    >>> loop = ct.tf([1], [1, 0.5], True)
    >>> round(rl.PeakGain()(loop), 6), round(rl.PeakGain(norms=(1, np.inf))(loop), 6)
    (2.0, 1.0)
    >>> rl.PeakGain("e") + 0.1 * rl.PeakGain("u", "noise") <= 2
    PeakGain('e') + 0.1 * PeakGain('u', 'noise') <= 2
    """

    def __init__(
        self, outputs: Channels = None, inputs: Channels = None, *, norms: Norms = PEAKS
    ) -> None:
        super().__init__(outputs, inputs)
        self._norms = _check_norms(norms)

    def _options(self) -> list[str]:
        return _describe_norms(self._norms)

    def _term(self, signals: Signals) -> Term:
        if self._norms == PEAKS:
            return PeakTerm(**self._channels(signals))
        signals.require_discrete(repr(self))
        return InducedTerm(**self._channels(signals), norms=self._norms)


class H2Gain(Gain):
    """The H2 norm: the root mean square of the outputs when the inputs are unit white noise.

    Parameters
    ----------
    outputs, inputs : str, int, slice or list of them, optional
        Channels, as for `PeakGain`.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> round(rl.H2Gain()(ct.tf([3, 4], [1, 0], True)), 6)
    5.0
    """

    def _term(self, signals: Signals) -> Term:
        return H2Term(**self._channels(signals))


class InitialStateGain(Gain):
    """The largest peak of the outputs from an initial state of size at most 1.

    The state is the plant's, in its own coordinates. The controller starts at rest, and there is
    no disturbance.

    Parameters
    ----------
    outputs : str, int, slice or list of them, optional
        Channels, as for `PeakGain`.
    states : str, int, slice or list of them, optional
        The states that may start away from zero. The default is all of the plant's. A bare
        closed loop does not know which those are, so there the default is all of its states.
    norms : (float, float)
        The norms of the initial state and of the outputs, as for `PeakGain`.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> loop = ct.ss([[0, 3], [0, 0]], [[0], [1]], [[1, 0]], 0, True)
    >>> round(rl.InitialStateGain()(loop), 6), round(rl.InitialStateGain(states=0)(loop), 6)
    (3.0, 1.0)
    """

    def __init__(
        self, outputs: Channels = None, *, states: Channels = None, norms: Norms = PEAKS
    ) -> None:
        super().__init__(outputs)
        self._states, self._norms = states, _check_norms(norms)

    def _options(self) -> list[str]:
        states = [] if self._states is None else [f"states={self._states!r}"]
        return states + _describe_norms(self._norms)

    def _term(self, signals: Signals) -> Term:
        if not signals.states:
            raise PlantError(
                f"{self!r} needs states, and this system has none of its own. Pass a StateSpace "
                "in the coordinates that the initial state is meant in."
            )
        states = tuple(channel_indices(self._states, signals.states, f"states of {self!r}"))
        fields = self._channels(signals)
        fields["cols"] = tuple(len(signals.inputs) + i for i in states)
        return InitialStateTerm(**fields, norms=self._norms, states=states)


def _check_norms(norms: Any) -> Norms:
    pair = tuple(norms) if isinstance(norms, tuple | list) else ()
    if len(pair) != 2 or not all(isinstance(n, numbers.Real) and float(n) >= 1 for n in pair):
        raise OptionError(f"norms must be two numbers (p, r) from 1 to inf, not {norms!r}.")
    p, r = float(pair[0]), float(pair[1])
    if not (p == 1 or r == math.inf or p == r == 2):
        raise OptionError(
            f"norms=({p:g}, {r:g}) gives an induced norm that is NP-hard to compute. Choose "
            "(1, r), (p, inf) or (2, 2)."
        )
    return p, r


def _describe_norms(norms: Norms) -> list[str]:
    return [] if norms == PEAKS else [f"norms=({norms[0]:g}, {norms[1]:g})"]


@dataclass(frozen=True, eq=False, kw_only=True)
class H2Term(Term):
    """The H2 norm of the settled loop."""

    def gauge(self, factor: float, dead_time: int) -> Gauge:
        """See `Term`."""
        return LargestNormGauge((), 2.0)

    def measure(self, loop: Loop) -> float:
        """The value over infinite time."""
        system = loop.select(self.rows, self.cols).system
        return h2_gain(system, loop.discrete) * ROUND_UP

    def expression(self, view: View) -> Any:
        """The value over the horizon."""
        import cvxpy as cp

        return cp.norm(view.samples().flatten("C"))


@dataclass(frozen=True, eq=False, kw_only=True)
class InducedTerm(Term):
    """The largest norm of the map from the history of the inputs to the present outputs."""

    norms: Norms = PEAKS
    #: The axis of time, if the norm is that of one instant and not of the whole history.
    _instants: ClassVar[tuple[int, ...]] = ()

    def gauge(self, factor: float, dead_time: int) -> Gauge:
        """See `Term`."""
        p, r = self.norms
        if r == math.inf:  # the worst row
            return LargestNormGauge((0, *self._instants), dual_exponent(p))
        return LargestNormGauge((1, 2), r) if p == 1 else LargestNormGauge(self._instants, None)

    def profile(self, loop: Loop) -> tuple[Array, float]:
        """The gain at each instant until it has settled, and its bound over infinite time."""
        part = loop.select(self.rows, self.cols)
        return gain_profile(part.system, part.start, None, self.norms)

    def measure(self, loop: Loop) -> float:
        """The value over infinite time."""
        return self.profile(loop)[1]

    def expression(self, view: View) -> Any:
        """The value over the horizon."""
        import cvxpy as cp

        samples, outputs = view.samples(), len(self.rows)
        # On a time-invariant loop the gain only grows with time.
        histories = [grouped(samples, outputs)] if view.forever or not view.settling else []
        if view.settling:
            early = view.early()
            for t in range(view.horizon):
                parts = [early[:, t]] + [samples[:, : t - view.settling + 1]] * (t >= view.settling)
                histories.append(cp.hstack([grouped(part, outputs) for part in parts]))
        return cp.max(cp.hstack([_induced(M, self.norms) for M in histories]))


@dataclass(frozen=True, eq=False, kw_only=True)
class PeakTerm(InducedTerm):
    """The l1 norm."""

    def gauge(self, factor: float, dead_time: int) -> Gauge:
        """See `Term`."""
        return PeakGauge()

    def measure(self, loop: Loop) -> float:
        """The value over infinite time."""
        if loop.start:
            return super().measure(loop)
        return peak_gain(loop.select(self.rows, self.cols).system, loop.discrete)

    def expression(self, view: View) -> Any:
        """The value over the horizon, and as much of the rest as the view knows."""
        import cvxpy as cp

        outputs, inputs = self.shape
        if not view.settling:
            sums = cp.sum(cp.abs(view.samples()), axis=1) + view.tail()
            return cp.max(cp.sum(grouped(sums, outputs), axis=1))
        late = np.kron(np.eye(outputs), np.ones(inputs)) @ cp.abs(view.samples())
        early = np.kron(np.eye(outputs), np.ones(inputs * view.settling)) @ cp.abs(view.early())
        # Sample k of the settled response counts from the instant settling + k on.
        counted = cp.hstack([np.zeros((outputs, view.settling)), cp.cumsum(late, axis=1)])
        peak = cp.max(early + counted[:, : view.horizon])
        return cp.maximum(peak, cp.max(counted[:, -1])) if view.forever else peak


@dataclass(frozen=True, eq=False, kw_only=True)
class InitialStateTerm(InducedTerm):
    """The largest norm of the map from the initial state to the outputs at one instant."""

    states: tuple[int, ...]
    _instants = (2,)

    def profile(self, loop: Loop) -> tuple[Array, float]:
        """The gain at each instant until it has died, and its bound over infinite time."""
        part = loop.select(self.rows, [])
        if loop.discrete:
            return gain_profile(part.system, part.start, self.states, self.norms)
        return free_peak(part.system, self.states, self.norms)

    def expression(self, view: View) -> Any:
        """The value over the horizon."""
        import cvxpy as cp

        samples, outputs = view.samples(), len(self.rows)
        if self.norms[1] == math.inf:  # the norm of the worst row, whatever its instant
            return _induced(grouped(samples.T, outputs * samples.shape[1]), self.norms)
        if self.norms[0] == 1:  # likewise of the worst column
            return _induced(grouped(samples, outputs), self.norms)
        instants = [grouped(now, outputs) for now in samples.T]
        return cp.max(cp.hstack([_induced(M, self.norms) for M in instants]))


def _induced(M: Any, norms: Norms) -> Any:
    import cvxpy as cp

    p, r = norms
    exponent: Any
    if r == math.inf:
        lines, exponent = M, dual_exponent(p)
    elif p == 1:
        lines, exponent = M.T, r
    else:
        return cp.norm(M, "fro") if min(M.shape) == 1 else cp.sigma_max(M)
    if exponent in (1, 2, math.inf):
        return cp.max(cp.norm(lines, exponent, axis=1))
    return cp.max(cp.hstack([cp.pnorm(line, _rational(exponent)) for line in lines]))


def _rational(exponent: float) -> Any:
    """An exponent that second-order cones give exactly, and whose norm is no larger."""
    counts = np.arange(1, _DENOMINATOR + 1)
    parts = np.floor(counts / exponent + _WHOLE)
    best = int(np.argmax(parts / counts))
    return Fraction(int(counts[best]), int(parts[best])) if parts[best] else math.inf
