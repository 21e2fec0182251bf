"""Offering central controllers: what the searches for an H2 and an H-infinity norm share."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from robustl1.certificates.bound import NO_BOUND
from robustl1.engines.riccati.problem import Regularization, RiccatiProblem
from robustl1.runtime.budget import OutOfTime
from robustl1.search import Candidate, Conflict, Engine, Report, Standing, Steps, Verified
from robustl1.systems.realization import Array, Realization

METHOD = Report(method="riccati", solver="qz")
# Weights on every state, from even to lopsided. They give the tamest stabilizing controllers.
_HEAVY = 1.0, 1e-2, 1e2, 1e-4, 1e4
# A norm counts as zero at this share of tol times the gain of a channel, and at most at this share.
_FLOOR_OF_TOL, _HIGHEST_FLOOR = 0.1, 1e-3
# Slow poles inflate the gain of a channel, so it counts as at most this multiple of the first
# loop's norm. That loop may itself be almost perfect, so it lowers the gain by at most this factor.
_FIRST_LOOPS, _MOST_DEFLATION = 10, 1e-2
_UNSTABILIZED = (
    "No stabilizing controller could be verified for P: an unstable mode is barely reachable or "
    "barely visible, or the plant is very stiff. Sample it more slowly, or reduce it."
)


@dataclass(frozen=True, eq=False)
class Derivation:
    """Where a controller came from."""

    added: Regularization
    level: float = math.inf
    generator: Realization | None = None
    #: Whether very fast modes were replaced by their static gain.
    residualized: bool = False
    #: For each channel, a norm that counts as zero. Only where no bound shows otherwise.
    negligible: Array | None = None

    def floor(self, loop: Realization, value: float, norm: Callable[[Realization], float]) -> float:
        """The norm that counts as zero on a loop. A large channel does not hide a small one."""
        if self.negligible is None:
            return 0.0
        finest, coarsest = float(self.negligible.min()), float(self.negligible.max())
        if not finest < value <= coarsest:
            return finest
        for i, j in np.argwhere(self.negligible < value):
            if not norm(loop.select([i], [j])) <= self.negligible[i, j]:
                return finest
        return coarsest


class CentralSearch:
    """Offers the central controllers of regularized plants."""

    def __init__(self, problem: RiccatiProblem, standing: Standing) -> None:
        self.problem, self.standing = problem, standing
        self.negligible: Array | None = None
        #: The seconds of the last attempt that gave a controller.
        self.pace = 0.0

    def offer(
        self, K: Realization, origin: Derivation, ceiling: float | None = None
    ) -> Engine[Verified | None]:
        """Have a controller verified. One above a level still serves if the time runs out."""
        origin = replace(origin, negligible=self.negligible)
        return (yield Candidate(K, origin, ceiling, must_keep_limits=False))

    def attempt(
        self, level: float, added: Regularization, ceiling: float | None = None
    ) -> Engine[Verified | None]:
        """The central controller at a level, if there is one and it stabilizes the plant.

        Until there is a design to return, only work on a large plant heeds the time limit.
        """
        budget = self.standing.budget
        if self.standing.best is not None:
            budget.checkpoint(self.pace / 2)
        with suppress(OutOfTime):
            yield Steps()
        began = budget.elapsed
        M = self.problem.generator(level, added)
        if M is None:
            return None
        found = yield from self.offer(self.problem.central(M), Derivation(added, level, M), ceiling)
        self.pace = budget.elapsed - began
        return found

    def stabilize(self) -> Engine[bool]:
        """Find a first design, backing off to ever tamer controllers. Say if there is one."""
        yield METHOD
        usual = list(self.problem.regularizations())
        heavy = [Regularization(size, size, every_state=True) for size in _HEAVY]
        for added in [*usual[:2], *heavy, *usual[2::3]]:
            if self.standing.best is not None:
                break
            yield from self.attempt(math.inf, added)
        if (K := self.problem.idle_controller()) is not None:
            yield from self.offer(K, Derivation(Regularization()))
        if self.standing.best is None:
            yield Conflict(NO_BOUND, _UNSTABILIZED, _UNSTABILIZED)
        return self.standing.best is not None

    def allow_zero(self, gains: Array) -> Engine[None]:
        """With no bound, let norms far below the ``gains`` of the channels count as zero."""
        standing, best = self.standing, self.standing.best
        if standing.lower > 0 or best is None:
            return
        gains = np.where(gains > 0, gains, gains[gains > 0].min() if gains.any() else best.value)
        most = max(_FIRST_LOOPS * best.value, _MOST_DEFLATION * gains.max())
        self.negligible = min(_FLOOR_OF_TOL * standing.tol, _HIGHEST_FLOOR) * np.minimum(
            gains, most
        )
        if best.value <= self.negligible.max():
            yield from self.offer(best.controller, best.origin, math.inf)
