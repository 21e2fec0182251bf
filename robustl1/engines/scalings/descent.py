"""A local search over the scalings, with splitting for the controller at each of them.

The dual of each solution gives the slope of the optimum. The optimum has kinks, at which D-K
iteration stalls, so the slopes go into the proximal bundle method of Kiwiel, "Proximity control in
bundle methods for convex nondifferentiable minimization". It works on logarithms.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np
import scipy.optimize

from robustl1.engines.scalings.copies import LimitedLoops
from robustl1.engines.scalings.relaxation import Ending, Relaxation
from robustl1.runtime.budget import Budget, OutOfTime
from robustl1.search import Engine
from robustl1.systems.realization import Array

# The first step for a slope of 1, and the longest. Slopes lie within 1, and curvatures near 1 / 2.
_FIRST_REACH, _LONGEST_STEP = 2.0, 3.0
# The gap of the first solution, and of later ones as a share of the gain that is expected of them
_FIRST_GAP, _SHARE_OF_GAIN = 0.05, 0.4
# A step that brings this share of its promise doubles the reach. One that backfires cuts it.
_GOOD_STEP = 0.7
# The least by which a tangent is put below the centre, for each squared unit of distance
_CONCAVITY = 0.03
# A slope needs no more of the loop's tail than a design would at this many times the gap.
_TAIL_GAPS = 4.0
# Trials for each scaling, and steps of splitting for each trial
_MOST_TRIALS, _MOST_STEPS = 12, 300
# Scalings further apart, in balanced units, than this gain nothing that double precision shows.
_FARTHEST = math.log(1e7)


class Tangent(NamedTuple):
    """The logarithms of some scalings and of the likely optimum there, and the slope between."""

    x: Array
    value: float
    slope: Array


class Descent:
    """Minimizes the largest ``(R d)[i] / (levels[i] d[b])``, over the controller and over ``d``."""

    def __init__(self, loops: LimitedLoops, levels: Array, tol: float, budget: Budget) -> None:
        self._loops, self._levels, self._tol, self._budget = loops, levels, tol, budget
        #: The iteration at the best scalings so far.
        self.best: Relaxation | None = None

    def search(self, d: Array, start: Ending | None) -> Engine[None]:
        """Descend from ``d`` until less than the tolerance is to be gained, or the time is up."""
        with contextlib.suppress(OutOfTime):
            yield from self._search(np.log(d / d.max()).clip(-_FARTHEST), start)

    def _search(self, x: Array, start: Ending | None) -> Engine[None]:
        tol, reach, gap = self._tol, _FIRST_REACH, max(_FIRST_GAP, self._tol)
        best = self._relaxation(x, start)
        centre = yield from self._solve(x, best, gap, math.inf)
        self.best, others = best, list[Tangent]()
        for _ in range(_MOST_TRIALS * len(x)):
            step, gain = _proximal_step([centre, *others], centre, reach)
            wanted, done = max(tol, min(_FIRST_GAP, _SHARE_OF_GAIN * gain)), gain < tol / 2
            if gap > (1 if done else 2) * wanted:  # the centre is not known well enough
                gap = max(wanted, gap / 4)
                centre = yield from self._solve(centre.x, best, gap, math.inf)
                continue
            if done:
                return
            x = centre.x + step
            x = (x - x.max()).clip(-_FARTHEST)
            relaxation = self._relaxation(x, best.ending())
            trial = yield from self._solve(x, relaxation, wanted, centre.value)
            if trial.value < centre.value:
                reach *= 2 if centre.value - trial.value > _GOOD_STEP * gain else 1
                centre, trial, gap = trial, centre, wanted
                self.best = best = relaxation
            elif trial.value - centre.value > gain:
                reach *= _GOOD_STEP
            others.append(trial)

    def _relaxation(self, x: Array, start: Ending | None) -> Relaxation:
        d = np.exp(x)
        weights = 1 / (self._levels * d[self._loops.layout.z])
        return Relaxation(self._loops, weights, d[None], self._tol, start)

    def _solve(self, x: Array, relaxation: Relaxation, gap: float, rival: float) -> Engine[Tangent]:
        """Solve to a ``gap``, or more roughly where a ``rival`` value is clearly better."""

        def enough(lower: float, upper: float) -> bool:
            behind = math.log(lower) - rival if lower > 0 else 0.0
            return upper - lower <= max(gap, min(behind / 2, 2 * _FIRST_GAP)) * upper

        relaxation.iteration.tol = _TAIL_GAPS * gap
        yield from relaxation.iterate(enough, _MOST_STEPS, self._budget)
        by_rows, by_cols = relaxation.flows()
        return Tangent(x, math.log(max(sum(relaxation.estimates) / 2, 1e-300)), by_cols - by_rows)


def _proximal_step(trials: list[Tangent], centre: Tangent, reach: float) -> tuple[Array, float]:
    """The step that minimizes the tangents plus ``|step|^2 / (2 reach)``, and what it would gain.

    Without convexity, a far tangent may pass through the centre or above it, and is lowered.
    """
    slopes = np.array([trial.slope for trial in trials])
    moves = centre.x - np.array([trial.x for trial in trials])
    errors = centre.value - np.array([trial.value for trial in trials]) - (slopes * moves).sum(1)
    errors = np.maximum(np.abs(errors), _CONCAVITY * np.ptp(moves, axis=1) ** 2)

    def dual(shares: Array) -> tuple[float, Array]:
        slope = shares @ slopes
        return reach / 2 * slope @ slope + errors @ shares, reach * slopes @ slope + errors

    count = len(trials)
    shares = scipy.optimize.minimize(
        dual,
        np.full(count, 1 / count),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * count,
        constraints=scipy.optimize.LinearConstraint(np.ones(count), 1, 1),
        tol=1e-10,
    ).x
    step = -reach * shares @ slopes
    step *= min(1.0, _LONGEST_STEP / (np.ptp(step) or 1.0))
    return step, float(np.min(errors - slopes @ step))
