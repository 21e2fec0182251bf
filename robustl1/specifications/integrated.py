"""The integrated absolute error of step responses."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from robustl1.analysis.l1 import peak_gain
from robustl1.specifications.algebra import Gain
from robustl1.specifications.gains import PeakTerm
from robustl1.specifications.terms import Loop, Signals, Term
from robustl1.systems.realization import Realization

# A steady-state error this small, beside the terms that add up to it, is rounding.
_AT_REST = 1e-9


class IntegratedError(Gain):
    """The integrated absolute error (IAE) after unit steps: ``dt`` times the sum of ``|step|``.

    With several channels, it is the largest sum over the inputs of any output. It is finite only
    if the errors return to zero. A design that uses it gives the controller an exact integrator
    for each combination of measurements that the errors are in steady state.

    Parameters
    ----------
    outputs, inputs : str, int, slice or list of them, optional
        Channels, as for `PeakGain`. Leave sensor noise out: no controller rejects a step of it.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> round(rl.IntegratedError()(ct.tf([1, -1], [1, -0.5], 0.1)), 6)
    0.2
    >>> P = ct.ss(0.9, [[0.1, 0.1]], [[1], [1]], 0, 0.5, inputs=["load", "u"], outputs=["e", "y"])
    >>> goal, limits = rl.IntegratedError("e", "load"), [rl.DiskMargin() >= 0.8]
    >>> K = rl.L1Design(P, 1, 1, minimize=goal, subject_to=limits).solve().controller
    >>> float(K.A[0, 0])
    1.0
    """

    def _term(self, signals: Signals) -> Term:
        period = float(signals.dt) if signals.dt else 1.0
        return IntegratedTerm(**self._channels(signals), period=period)


@dataclass(frozen=True, eq=False, kw_only=True)
class IntegratedTerm(PeakTerm):
    """The IAE of a given loop. A problem turns it into the peak gain of channels that it adds."""

    period: float

    def measure(self, loop: Loop) -> float:
        """The value over infinite time."""
        system = loop.select(self.rows, self.cols).system
        # The step response is its final value plus the free response from minus the final state.
        state = np.linalg.solve(system.A - loop.discrete * np.eye(system.order), system.B)
        terms = np.abs(system.C) @ np.abs(state) + np.abs(system.D)
        if loop.discrete:
            transient = Realization(system.A, system.A @ state, system.C, system.C @ state)
        else:
            transient = Realization(system.A, state, system.C, 0 * system.D)
        size = peak_gain(transient, loop.discrete)
        if np.any(np.abs(system.D - system.C @ state) > _AT_REST * (terms + size * loop.discrete)):
            return math.inf
        return self.period * size
