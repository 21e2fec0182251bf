"""The search for the controller of one order with the least level, and for the lowest order."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from robustl1.analysis.equalized import level_of
from robustl1.engines.equalized.polytope import Polytope
from robustl1.errors import SolverError
from robustl1.runtime import options
from robustl1.runtime.search import Search
from robustl1.solvers.equalized import LevelProgram, Step
from robustl1.systems.polynomials import fraction
from robustl1.systems.realization import Array, Realization

# A level this far below the plant's typical gain counts as zero.
_FLOOR = 1e-9
_MOST_STEPS = 40


@dataclass(frozen=True)
class Verified:
    """A controller, and the level of its loop at each vertex."""

    K: Realization
    levels: tuple[float, ...]


class Synthesis:
    """The design at one order. `best` is verified whenever the search is cut short."""

    def __init__(self, polytope: Polytope, order: int, solver: str | None, search: Search) -> None:
        options.within_size_limit(
            f"The program for order={order}",
            8 * polytope.entries(order),
            "Lower order, or use L1Design, which finds the order by itself.",
        )
        self.polytope, self.order, self.solver = polytope, order, solver
        self.best: Verified | None = None
        self.level, self.lower_bound = math.inf, 0.0
        self.program_value: float | None = None
        self._search, self._unit = search, polytope.units[0]
        self.floor = _FLOOR * self._unit
        self._maps, self._vertices = polytope.maps(order), len(polytope.vertices)
        self.program = LevelProgram(*self._maps, solver, lambda: search.remaining)

    def run(self, report: Callable[..., None] = lambda **bounds: None) -> None:
        """Minimize the level, then prove that it is least. ``report`` hears of both bounds."""
        theta = self._minimize(None, report)
        if theta is None:
            return
        least = self.program.level(theta)
        self.program_value = least * self._unit
        # With D22 the best p[0] can be 0, which is an infinite gain. Keep it away, on each side.
        for gap in (1e-5, 1e-3, 1e-1) if self._maps[1][:, 0, self.order + 1].any() else ():
            for sign in (1, -1):
                if self.level > 1.001 * self.program_value + self.floor:
                    side = sign * np.eye(1, len(theta))[0] - gap * self._maps[1][:, 0].mean(axis=0)
                    self._minimize(side, report)
        if self.best is None:
            return
        for slack in (1e-6, 1e-4, 3e-3, 1e-1, 0.5) if least > _FLOOR else ():
            step = self._attempt(self.program.beat, least * (1 - slack), np.ones(self._vertices))
            if step is not None:
                self._verify(step.theta, report)
                bound = min(step.lower_bound * self._unit, self.level)
                self.lower_bound = max(self.lower_bound, bound)
                report(lower=self.lower_bound)
                if step.lower_bound >= least * (1 - 2 * slack):
                    return

    def _attempt(self, program: Callable[..., Step | None], *arguments: object) -> Step | None:
        """Solve a program that only refines an answer, so that its failure is not fatal."""
        self._search.checkpoint()
        try:
            return program(*arguments)
        except SolverError:
            return None

    def _minimize(self, side: Array | None, report: Callable[..., None]) -> Array | None:
        self._search.checkpoint()
        step = self.program.ratio(side)
        theta, level = None, math.inf
        for _ in range(_MOST_STEPS):
            if step is None or not self.program.level(step.theta) < level * (1 - 1e-8):
                break
            theta, level = step.theta, self.program.level(step.theta)
            self._verify(theta, report)
            if self._vertices == 1 or level <= _FLOOR:
                break
            step = self._attempt(self.program.beat, level, self.program.margins(theta), side)
        if theta is None:
            self._search.checkpoint()  # no answer for lack of time is not infeasibility
        return theta

    def _verify(self, theta: Array, report: Callable[..., None]) -> None:
        """Measure the controller in state space, apart from the polynomials of the program."""
        p, q = np.split(theta, 2)
        if abs(p[0]) <= 1e-9 * np.abs(self._maps[1][:, 0] @ theta).max():
            return
        K = fraction(q * self.polytope.units[1], p)
        loops = [plant.close(K) for plant in self.polytope.vertices]
        levels = tuple(math.inf if loop is None else level_of(loop) for loop in loops)
        if max(levels) < self.level:
            self.best, self.level = Verified(K, levels), max(levels)
            report(upper=self.level)


def lowest_order(
    attempt: Callable[[int], bool], failed: int, works: int | None, most: int = 0
) -> None:
    """Try orders above ``failed`` until the lowest for which ``attempt`` succeeds has been tried.

    Without one that ``works``, the steps first double, up to ``most``. A controller of one order
    is also one of the next, so success is monotone.
    """
    stride = 1
    while works is None and failed < most:
        order, stride = min(failed + stride, most), 2 * stride
        failed, works = (failed, order) if attempt(order) else (order, None)
    while works is not None and works > failed + 1:
        order = (works + failed) // 2
        failed, works = (failed, order) if attempt(order) else (order, works)
