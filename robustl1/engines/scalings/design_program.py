"""The program that gives designs: ``H + U Q V`` over the whole response, for a Q of few taps.

It is (7) of Khammash, Salapaka and Van Voorhis, "Robust Synthesis in l1: A Globally Optimal
Solution".
"""

import math

import numpy as np

from robustl1.analysis.settling import settling_time
from robustl1.engines.scalings.context import (
    FIRST_SIZE,
    GAIN_CEILING,
    LOCAL_ACCURACY,
    SearchContext,
)
from robustl1.engines.scalings.cutting_planes import CuttingPlaneModel
from robustl1.engines.scalings.problem import FiniteParameter
from robustl1.search import Candidate, Engine, Report
from robustl1.solvers.weighted_l1 import FiniteLoop, fits
from robustl1.systems.realization import Array, Realization

# Samples of the responses of all channels to all entries of Q, which memory limits
_MOST_SAMPLES = 1 << 22
# Without a horizon, a program of given taps omits only this share of the response.
_WHOLE_RESPONSE = 1e-6
# A level below this share of the best objective would give scalings that only a relaxation reaches.
_LOWEST_LEVEL = 1e-3
# Shares of Q to try until a loop can be verified. A smaller Q is nearer the central controller.
_BACK_OFF = 1.0, 0.999, 0.9, 0.5


class DesignProgram:
    """The program at the user's sizes, or else at sizes that can grow."""

    def __init__(self, context: SearchContext) -> None:
        self._context, options, balanced = context, context.options, context.balanced
        self._factors = balanced.plain if options.plain else balanced.normalized
        if options.fixed:
            taps = options.taps or max(1, (options.horizon or 0) // 2)
            horizon = options.horizon or taps + self._settling_time(_WHOLE_RESPONSE)
            self.model = context.model(FiniteLoop(self._factors, taps, horizon), options.q_bound)
        else:
            self._settling = self._settling_time(LOCAL_ACCURACY * options.tol)
            self.model = self._automatic(FIRST_SIZE)

    @property
    def sizes(self) -> Report:
        """The event that tells the sizes of the program."""
        return Report(taps=self.model.loop.taps, horizon=self.model.loop.horizon)

    def grow(self) -> Engine[bool]:
        """Lengthen Q by half, if the options and the size limit allow it."""
        loop = self.model.loop
        taps = loop.taps * 3 // 2
        if self._context.options.fixed or not fits(self._factors, taps, loop.samples + taps // 3):
            return False
        self.model = self._automatic(taps)
        yield self.sizes
        return True

    def offer(self, taps: Array, ceiling: float | None = None) -> Engine[None]:
        """Hand in the controller of these taps or, if it cannot be verified, a tamer one."""
        youla, used = self._factors.youla, np.flatnonzero(taps.any(axis=(0, 1)))
        if not used.size:
            yield Candidate(youla.controller(), ceiling=ceiling)
            return
        for share in _BACK_OFF:
            Q = share * taps[:, :, : used[-1] + 1]
            K = youla.controller(Realization.fir(Q))
            if (yield Candidate(K, FiniteParameter(youla, Q), ceiling)) is not None:
                return

    def improve(self, d: Array, t: float) -> Engine[None]:
        """Design for the scalings ``d`` and the level ``t``, descend from there, and verify."""
        tol = LOCAL_ACCURACY * self._context.options.tol
        point = self.model.descend(self.model.at_scalings(d, t, 3 * tol), tol)
        if point.value < (1 - tol) * self._context.value:
            yield from self.offer(point.Q)

    def improve_near(self, R: Array, value: float) -> Engine[Array]:
        """Improve at the scalings of a point with these row norms, and return the scalings."""
        context = self._context
        reach = min(context.value, GAIN_CEILING)
        level = min(max(value, _LOWEST_LEVEL * reach), reach)
        d = context.objective.scalings(R, level, LOCAL_ACCURACY * context.options.tol)
        yield from self.improve(d, level)
        return d

    def _automatic(self, taps: int) -> CuttingPlaneModel:
        options = self._context.options
        # Skipping samples costs about the square of their spacing, so this stays well within tol.
        loop = FiniteLoop(self._factors, taps, taps + self._settling, options.tol**0.5 / 3)
        return self._context.model(loop, options.q_bound)

    def _settling_time(self, tol: float) -> int:
        """How long the loop goes on after the last tap of Q, until only ``tol`` of it is left."""
        youla = self._factors.youla
        longest = _MOST_SAMPLES // (youla.H.D.size * max(1, math.prod(youla.shape)))
        H, U, V = (settling_time(part, tol, longest) for part in (youla.H, youla.U, youla.V))
        return min(max(H, U + V), longest)
