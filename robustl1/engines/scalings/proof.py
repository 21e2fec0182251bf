"""Closing the gap between the best design and the bound for all scalings.

The branch and bound works on the lower program. Whenever it meets a better point there, the upper
program tries to match it with a real design, and if it cannot, both programs grow. The gap is
closed down a ladder of rungs, so that a search that is cut short has proved the last one.
"""

import math
from collections.abc import Callable

from robustl1.engines.scalings.cones import ConeSearch
from robustl1.engines.scalings.cutting_planes import Design
from robustl1.engines.scalings.lower import LowerProgram
from robustl1.engines.scalings.mccormick import BoxSearch
from robustl1.engines.scalings.model import Model
from robustl1.engines.scalings.run import HOPELESS, LOCAL, Run
from robustl1.engines.scalings.upper import UpperProgram

# Fractions of a gap. The bound is proved to _PROVED, which leaves the rest to order reduction.
# A point that is better by _BETTER is followed up, until a design is within _AGREED of it.
_PROVED, _AIMED, _BETTER, _AGREED = 0.7, 0.62, 0.4, 0.3
# Splitting is less accurate, and needs more room between the aim and the proof.
_AIMED_FOR_SPLITTING = 0.45
# The ratio of the gaps of two rungs
_RUNG = 5.0
# Steps for each scaling, and samples of the loop, beyond which an easier bound is secured first
_PATIENCE, _CHEAP = 8, 30


class Proof:
    """The search for the global optimum of the infinite-dimensional problem."""

    def __init__(self, run: Run, model: Model, upper: UpperProgram) -> None:
        self._run, self._upper = run, upper
        settings, layout = run.settings, run.problem.objective.layout
        paper = settings.method == "mccormick" and not settings.fixed
        self._lower = LowerProgram(run, model, project=not paper)
        self._cones = ConeSearch(layout.size, len(layout.z))
        self._boxes = BoxSearch(1 / run.balance, settings.solver, run.search) if paper else None
        if self._boxes is not None:
            self._cones.elsewhere = self._boxes.contains
        run.tree = run.tree or self._boxes or self._cones
        self._patience = _PATIENCE * layout.size
        # The least value of the lower program that no design could follow
        self._barrier = HOPELESS
        # What the last lengthening of Q gained
        self._gained = math.inf

    def close(self) -> None:
        """Search until the gap is within the tolerance, or cannot be narrowed."""
        tol = self._run.settings.tol
        self._secure(0.25 * min(self._run.value, self._barrier))
        for rung in range(int(math.log(max(1.0, 0.6 / tol), _RUNG)), -1, -1):
            self._reach(self._cones, self._by_cones, tol * _RUNG**rung)
        if self._boxes is not None:
            self._reach(self._boxes, self._by_boxes, tol)

    def _reach(
        self,
        tree: ConeSearch | BoxSearch,
        step: Callable[[float, float], Design | None],
        gap: float,
    ) -> None:
        steps, patience = 0, self._patience
        while not self._run.finished:
            ceiling = min(self._run.value, self._barrier)
            if tree.lower >= ceiling * (1 - _PROVED * gap) or ceiling < 1e-9:
                return
            found = step(ceiling, gap)
            steps += 1
            if found is not None and found.value < (1 - _BETTER * gap) * ceiling:
                self._follow(found, gap)
            elif tree.stuck and not self._lower.retreat():
                return
            elif steps >= patience:
                self._secure(0.5 * ceiling)
                patience *= 3

    def _by_cones(self, ceiling: float, gap: float) -> Design | None:
        aimed = _AIMED_FOR_SPLITTING if self._lower.splitting else _AIMED
        return self._cone_step(ceiling * (1 - _PROVED * gap), ceiling * (1 - aimed * gap))

    def _cone_step(self, target: float, aim: float) -> Design | None:
        self._lower.review()
        found = self._cones.step(self._lower.pool, self._lower.prove, target, aim)
        self._record()
        return found

    def _by_boxes(self, ceiling: float, gap: float) -> Design:
        assert self._boxes is not None
        found = self._boxes.step(self._lower.pool, ceiling, 1 - _PROVED * gap)
        self._record()
        return found

    def _record(self) -> None:
        run = self._run
        run.lower = run.unit * min(
            self._cones.lower, self._boxes.lower if self._boxes else math.inf
        )
        run.outcome.iterations += 1
        run.publish()

    def _secure(self, target: float) -> None:
        """Before a long effort, prove ``target``, or as much of it as comes easily."""
        cones = self._cones
        while target > 1.2 * cones.lower + 0.01 * min(self._run.value, self._barrier):
            for _ in range(self._patience):
                found = self._cone_step(target, 1.03 * target)
                if cones.lower >= target:
                    return
                if cones.stuck or (found is not None and found.value < 1.1 * target):
                    break
            target = 0.6 * min(target, found.value if found else target)

    def _follow(self, found: Design, gap: float) -> None:
        """Match a good point of the lower program by a real design, growing both as needed."""
        run, upper, lower, value = self._run, self._upper, self._lower, found.value
        if run.settings.fixed:
            self._barrier = lower.pool.descend(found, LOCAL * gap).value
            return
        d = upper.polish_near(found.R, found.value)
        while not run.finished and value < (1 - _AGREED * gap) * (
            before := min(run.value, HOPELESS)
        ):
            longer = lower.horizon * (3 if value > 0.7 * before else 4) // 2
            possible = not lower.splitting and lower.can_reach(longer)
            paying = self._gained > 0.05 * (before - value)
            behind = 3 * upper.pool.loop.taps < lower.horizon
            if (paying or behind or not possible) and upper.grow():
                upper.polish(d, before)
                self._gained = before - run.value
                if self._gained > 0.2 * (before - value) or not possible:
                    continue
            if not possible:
                self._barrier = value
                return
            if lower.horizon > _CHEAP:
                self._secure(0.8 * value)
            lower.grow(longer, upper.pool.loop)
            if lower.splitting:
                return
            value = lower.pool.at_scalings(d, before, 3 * LOCAL * gap).value
