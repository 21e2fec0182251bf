"""Closing the gap between the best design and the bound for all scalings.

The scheme is that of Khammash, Salapaka and Van Voorhis, "Robust Synthesis in l1: A Globally
Optimal Solution": ``bound program <= optimum <= design program``, and both converge as they grow.
The branch and bound works on the bound program. Whenever it meets a better point there, the design
program tries to match it, and if it cannot, both grow. Ever smaller gaps are proved in turn, so
that a search that is cut short keeps the last of them.
"""

import math

from robustl1.certificates.bound import NO_BOUND, Bound, Certificate
from robustl1.engines.scalings.bound_program import BoundProgram
from robustl1.engines.scalings.cones import ConeSearch
from robustl1.engines.scalings.context import (
    GAIN_CEILING,
    LOCAL_ACCURACY,
    VANISHING,
    SearchContext,
)
from robustl1.engines.scalings.cutting_planes import ProgramPoint
from robustl1.engines.scalings.design_program import DesignProgram
from robustl1.engines.scalings.mccormick import BoxSearch
from robustl1.engines.scalings.regions import ScalingRegions
from robustl1.search import Engine, Report, Steps

# Fractions of a gap. The bound is proved to _PROVED, which leaves the rest to order reduction.
# A point that is better by _BETTER is followed up, until a design is within _AGREED of it.
_PROVED, _AIMED, _BETTER, _AGREED = 0.7, 0.62, 0.4, 0.3
# The widest gap that is proved, and the ratio of each to the next. Finer steps cost more.
_WIDEST_GAP, _GAP_RATIO = 0.6, 5.0
# Steps for each scaling, and samples of the loop, beyond which a coarse bound is proved first
_PATIENCE, _CHEAP = 8, 30
# Coarse bounds, as shares of the objective: at the start, in a long search, before a large program
_AT_START, _MEANWHILE, _BEFORE_GROWTH = 0.25, 0.5, 0.8
# A coarse bound is worth proving if it gains this factor, and this share of the objective.
_WORTH_FACTOR, _WORTH_SHARE = 1.2, 0.01
# Factors on a coarse target: for its aim, for a point too close to it, and for the next attempt
_COARSE_AIM, _TOO_CLOSE, _EASIER = 1.03, 1.1, 0.6
# Shares of the gap between the programs. A longer Q is tried again if the last one gained _PAYING,
# and is tried alone if it gained _PAYING_WELL. The horizon doubles if the gap exceeds _FAR_APART.
_PAYING, _PAYING_WELL, _FAR_APART = 0.05, 0.2, 0.3
# The horizon of the bound program may be this many times the taps of the design program.
_MOST_LEAD = 3
# If this many wider balls each admit a much better design, the optimum needs an unbounded Q.
_MOST_WIDENINGS = 4

_RESTRICTION = (
    "The bound could not be extended to all controllers, as happens with integrators or zeros on "
    "the unit circle"
)


class BranchAndBound:
    """The search for the global optimum of the infinite-dimensional problem."""

    def __init__(self, context: SearchContext, designs: DesignProgram) -> None:
        self._context, self._designs, options = context, designs, context.options
        self._by_boxes = options.method == "mccormick" and not options.fixed
        self._bounds = BoundProgram(context, project=not self._by_boxes)
        self._patience = _PATIENCE * context.objective.layout.size
        # What the last lengthening of Q gained
        self._gained = math.inf
        self._reported = NO_BOUND

    def search(self) -> Engine[None]:
        """Search until the gap is within the tolerance, or cannot be narrowed."""
        yield Report(restriction=_RESTRICTION)
        for _ in range(1 + _MOST_WIDENINGS):
            yield from self._start()
            reached = yield from self._close_gap()
            yield from self._report_bound()
            standing = self._context.standing
            if not reached or self._context.settled or standing.closed or not self._bounds.widen():
                return

    def _start(self) -> Engine[None]:
        """Begin with all scalings in one region."""
        context, layout = self._context, self._context.objective.layout
        self._cones = ConeSearch(layout.size, len(layout.z))
        self._boxes: BoxSearch | None = None
        # The least value of the bound program that no design could follow
        self._unmatched = GAIN_CEILING
        if self._by_boxes:
            origin = 1 / context.balanced.scalings
            self._boxes = BoxSearch(origin, context.options.solver, context.budget)
            self._cones.elsewhere = self._boxes.contains
        if not context.options.fixed:
            yield Report(regions=ScalingRegions(self._boxes or self._cones, context.balanced))

    def _close_gap(self) -> Engine[bool]:
        """Prove ever smaller gaps. True unless the last one was given up."""
        tol = self._context.options.tol
        yield from self._prove_coarsely(_AT_START * self._ceiling)
        for stage in range(int(math.log(max(1.0, _WIDEST_GAP / tol), _GAP_RATIO)), -1, -1):
            reached = yield from self._prove_gap(self._cones, tol * _GAP_RATIO**stage)
        if self._boxes is not None:
            reached = yield from self._prove_gap(self._boxes, tol)
        return reached

    @property
    def _ceiling(self) -> float:
        """The most that can be proved."""
        return min(self._context.value, self._unmatched)

    def _prove_gap(self, tree: ConeSearch | BoxSearch, gap: float) -> Engine[bool]:
        steps, patience = 0, self._patience
        while not self._context.settled and (ceiling := self._ceiling) >= VANISHING:
            target = ceiling * (1 - _PROVED * gap)
            if tree.lower >= target or self._decided_in_ball(tree):
                return ceiling == self._context.value
            if isinstance(tree, BoxSearch):
                found: ProgramPoint | None = tree.step(self._bounds.model, ceiling, target)
                yield from self._report_step()
            else:
                found = yield from self._cone_step(target, ceiling * (1 - _AIMED * gap))
            steps += 1
            if found is not None and found.value < (1 - _BETTER * gap) * ceiling:
                yield from self._follow(found, gap)
            elif tree.stuck and not self._bounds.fall_back():
                break
            elif steps >= patience:
                yield from self._prove_coarsely(_MEANWHILE * ceiling)
                patience *= 3
        return False

    def _decided_in_ball(self, tree: ConeSearch | BoxSearch) -> bool:
        """Whether the bound exceeds the threshold of the search, within the present scope."""
        threshold = self._context.standing.threshold
        return threshold is not None and tree.lower * self._context.balanced.unit > threshold

    def _cone_step(self, target: float, aim: float) -> Engine[ProgramPoint | None]:
        self._bounds.review()
        found = self._cones.step(self._bounds.model, self._bounds.prove, target, aim)
        yield from self._report_step()
        return found

    def _report_step(self) -> Engine[None]:
        yield from self._report_bound()
        yield Steps()

    def _report_bound(self) -> Engine[None]:
        least = min(self._cones.lower, self._boxes.lower if self._boxes else math.inf)
        certificate: Certificate = "multipliers" if self._boxes else "dual sequence"
        bound = Bound(self._context.balanced.unit * least, self._bounds.scope(), certificate)
        if bound != self._reported:
            self._reported = bound
            yield bound

    def _prove_coarsely(self, target: float) -> Engine[None]:
        """Before a long effort, prove ``target``, or as much of it as comes easily."""
        cones = self._cones
        while target > _WORTH_FACTOR * cones.lower + _WORTH_SHARE * self._ceiling:
            for _ in range(self._patience):
                found = yield from self._cone_step(target, _COARSE_AIM * target)
                if cones.lower >= target:
                    return
                if cones.stuck or (found is not None and found.value < _TOO_CLOSE * target):
                    break
            target = _EASIER * min(target, found.value if found else target)

    def _follow(self, found: ProgramPoint, gap: float) -> Engine[None]:
        """Match a good point of the bound program by a real design, growing both as needed."""
        context, designs, bounds, value = self._context, self._designs, self._bounds, found.value
        if context.options.fixed:
            self._unmatched = bounds.model.descend(found, LOCAL_ACCURACY * gap).value
            return
        d = yield from designs.improve_near(found.R, found.value)
        while not context.settled and value < (1 - _AGREED * gap) * (
            before := min(context.value, GAIN_CEILING)
        ):
            longer = bounds.horizon * (3 if value > (1 - _FAR_APART) * before else 4) // 2
            possible = bounds.can_reach(longer)
            paying = self._gained > _PAYING * (before - value)
            behind = _MOST_LEAD * designs.model.loop.taps < bounds.horizon
            if (paying or behind or not possible) and (yield from designs.grow()):
                yield from designs.improve(d, before)
                self._gained = before - context.value
                if self._gained > _PAYING_WELL * (before - value) or not possible:
                    continue
            if not possible:
                self._unmatched = value
                return
            if bounds.horizon > _CHEAP:
                yield from self._prove_coarsely(_BEFORE_GROWTH * value)
            bounds.grow(longer)
            value = bounds.model.at_scalings(d, before, 3 * LOCAL_ACCURACY * gap).value
