"""The gamma iteration, which finds the optimal H-infinity norm and a controller near it.

After Doyle, Glover, Khargonekar and Francis, "State-space solutions to standard H2 and H-infinity
control problems".

A level is within reach just if both Riccati equations have stabilizing solutions ``X, Y >= 0`` with
``rho(X Y) < gamma^2``. Bisection finds the optimum, and the controller is the central one a little
above it, for the largest regularization that still meets that level.
"""

import math
from collections.abc import Iterable
from itertools import islice

import numpy as np

from robustl1.analysis.frequency import frequency_peak
from robustl1.engines.riccati.bounds import hinf_bounds
from robustl1.engines.riccati.central import CentralSearch, Derivation
from robustl1.engines.riccati.problem import Regularization, RiccatiProblem
from robustl1.search import Candidate, Engine, Score, Standing, Verified
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Realization
from robustl1.systems.truncation import without_fast_modes

# The share of tol that is spent on staying away from the optimum, where poles run off to infinity.
_BACK_OFF = 0.8
# The share of tol by which rounding may lift a norm above its level, which it all but equals.
_SLACK = 0.1
# The least share of tol above the bound, and the trials, in looking for a pole that can be dropped.
_CLOSEST, _CLOSER_TRIALS = 0.0125, 4
# A controller pole this many times faster than every plant pole is worth an attempt to avoid it.
_FAST = 1e3
# Regularizing a regular problem is worth it if the fastest pole gets this many times slower.
_SLOWER = 3
# The ceiling of a candidate that is only to be measured
_TRIAL = -1.0


def hinf_score(plant: Plant, candidate: Candidate, limit: float = math.inf) -> Score | None:
    """The verifier of the H-infinity norm. A design is feasible if that is at most ``limit``."""
    loop = plant.close(candidate.controller)
    if loop is None:
        return None

    def norm(system: Realization) -> float:
        return frequency_peak(system, plant.discrete)[0]

    with np.errstate(all="ignore"):
        gain = norm(loop)
        floor = candidate.origin.floor(loop, gain, norm) if candidate.origin else 0.0
    return Score(gain, None, gain <= limit, floor) if gain < math.inf else None


def minimize_hinf(
    problem: RiccatiProblem, standing: Standing, needed: float = math.inf
) -> Engine[None]:
    """Go within ``tol`` of the optimum, and on to the level ``needed`` if that is within reach."""
    search = HinfSearch(problem, standing)
    if (yield from search.stabilize()):
        yield from search.bound(follow=True)
        yield from search.descend(math.inf if needed <= standing.lower else needed)
        yield from search.slow_down(needed)


class HinfSearch(CentralSearch):
    """The steps of the gamma iteration."""

    #: The lowest level at which `_follow` has tried.
    _followed = math.inf

    def meet(
        self,
        level: float,
        choices: Iterable[Regularization],
        slack: float = 0.0,
        ceiling: float | None = None,
    ) -> Engine[Verified | None]:
        """The first central controller for ``level`` whose measured norm is below it."""
        for added in choices:
            found = yield from self.attempt(level, added, ceiling)
            if found and found.value <= level * (1 + slack):
                return found
        return None

    def bound(self, *, follow: bool) -> Engine[None]:
        """Prove what can be proved. With ``follow``, lower the norm too once time is short."""
        standing = self.standing
        gains = self.problem.channel_gains()
        for bound, reachable in hinf_bounds(self.problem, standing, gains.max() or standing.upper):
            yield bound
            if follow:
                yield from self._follow(reachable)
        yield from self.allow_zero(gains)

    def _follow(self, level: float) -> Engine[None]:
        budget, tol = self.standing.budget, self.standing.tol
        short = budget.remaining < max(budget.seconds / 2, 4 * self.pace)
        if short and level * (1 + tol) < min(self.standing.upper, self._followed):
            self._followed = level
            choices = islice(self.problem.regularizations(), 0, None, 4)
            yield from self.meet(level * (1 + tol / 2), choices)

    def descend(self, needed: float) -> Engine[None]:
        """Aim just above the bound or, without one, at a norm that counts as zero."""
        standing, negligible = self.standing, self.negligible
        targets = [standing.lower * (1 + _BACK_OFF * standing.tol)]
        if negligible is not None:
            targets = [float(negligible.max()), float(negligible.min())]
        for target in targets:
            yield from self._approach(min(target, needed), needed)
            if standing.closed or standing.upper > target * (1 + standing.tol):
                return

    def _approach(self, target: float, needed: float) -> Engine[None]:
        """Meet a level or, failing that, the lowest that can be met."""
        standing, tol = self.standing, self.standing.tol
        if standing.upper <= target:
            return
        slack = min(_SLACK * tol, needed / target - 1)
        for gentle in (False, True):
            if (yield from self.meet(target, self.problem.regularizations(gentle=gentle), slack)):
                return
        # The bound is not sharp, or the optimum needs more precision than there is.
        choices, low = list(self.problem.regularizations()), target
        while standing.upper > low * (1 + tol / 4):
            if standing.closed and standing.upper <= needed:
                return
            level = math.sqrt(low * standing.upper)
            if found := (yield from self.meet(level, choices, _SLACK * tol)):
                choices = choices[choices.index(found.origin.added) :]
            else:
                low = level

    def slow_down(self, needed: float) -> Engine[None]:
        """Trade what is left of the tolerance for the removal of very fast poles."""
        standing, problem, best = self.standing, self.problem, self.standing.best
        fast = _FAST * problem.plant.system.radius
        if best is None or problem.plant.discrete or not best.controller.radius > fast > 0:
            return
        allowed = max(best.value, min(max(standing.lower * (1 + standing.tol), best.floor), needed))
        if (yield from self._residualize(best, fast, allowed)):
            return
        added, level = best.origin.added, best.origin.level
        if standing.lower > 0 and (yield from self._residualize_closer(added, fast, allowed)):
            return
        if not added.size:
            other = yield from self.meet(level, problem.regularizations(gentle=True), 0.0, _TRIAL)
            if other and _SLOWER * other.controller.radius < best.controller.radius:
                yield from self.offer(other.controller, other.origin, allowed)

    def _residualize_closer(
        self, added: Regularization, fast: float, allowed: float
    ) -> Engine[bool]:
        """Closer to the optimum a runaway pole is faster still, and so dropping it costs less.

        The optimum lies an unknown way above the bound, so the distance is found by bisection.
        """
        standing, low, high = self.standing, _CLOSEST, _BACK_OFF
        choices = [added, *self.problem.regularizations()] if added.size else [added]
        # A regularized plant has an optimum of its own, so there one trial must do.
        for _ in range(1 if added.size else _CLOSER_TRIALS):
            share, source = math.sqrt(low * high), None
            for choice in dict.fromkeys(choices):
                level = standing.lower * (1 + share * standing.tol)
                if source := (yield from self.attempt(level, choice, _TRIAL)):
                    break
            if source and (yield from self._residualize(source, fast, allowed)):
                return True
            low, high = (low, share) if source else (share, high)
        return False

    def _residualize(self, source: Verified, fast: float, allowed: float) -> Engine[bool]:
        """Replace the fast modes of a controller by their static gain, if the norm allows."""
        K = without_fast_modes(source.controller, fast)
        if K is None:
            return False
        origin = Derivation(source.origin.added, source.origin.level, residualized=True)
        return (yield from self.offer(K, origin, allowed)) is self.standing.best
