"""The global search by splitting: a local optimum, and then a bound that covers all scalings.

It serves long responses, many channels, and limits on the nominal loop. As in the scheme of
Khammash, Salapaka and Van Voorhis, bounds count only the first samples of the loop. A probe, which
is that truncated problem at fixed scalings, tells when they must count more, and when a better
design is to be had.

The rows of every relaxation are divided by their levels at the target, so 1 is the value to prove.
The best design then has the value ``1 + room``, and all accuracies are shares of that room.
"""

import math
from dataclasses import replace

import numpy as np

from robustl1.analysis import perron
from robustl1.certificates.bound import Bound
from robustl1.engines.scalings.context import LOCAL_ACCURACY, VANISHING, SearchContext
from robustl1.engines.scalings.copies import LimitedLoops
from robustl1.engines.scalings.cuts import EdgeCut, proved_cuts
from robustl1.engines.scalings.descent import Descent
from robustl1.engines.scalings.fixed_scalings import design_at, offer
from robustl1.engines.scalings.merging import ChannelMerger
from robustl1.engines.scalings.regions import ScalingRegions
from robustl1.engines.scalings.relaxation import Ending, Relaxation
from robustl1.engines.scalings.relaxed_cones import RelaxedCones
from robustl1.engines.splitting import WarmStart
from robustl1.search import Engine, Report, Steps
from robustl1.solvers.matrix_game import MatrixGame
from robustl1.systems.realization import Array

# The bound is proved to this share of the gap, which leaves the rest to order reduction.
_PROVED = 0.85
# Shares of the room: the gaps of the descent and of a design, and the costs of a residual and of
# merging channels
_DESCENDED, _DESIGNED, _RESIDUAL, _MERGED = 0.3, 0.4, 0.1, 0.1
# Shares of the room above 1. A cone whose relaxation is below the first is too wide, and a probe
# must reach the second.
_WIDE, _PROBED = 0.25, 0.4
# While the bound is far from the target, this share of the distance is accuracy enough.
_COARSE = 0.1
# Shares of the remaining time for a descent, for its design, and for a design that is tried again
_DESCENT_TIME, _DESIGN_TIME, _LAST_DESIGN_TIME = 0.25, 0.4, 0.8
# Steps of splitting for one decision. After that, a narrower cone is the cheaper way on.
_STEPS = 400
# Idle steps in a row, for each scaling, after which a cone is given up
_PATIENCE = 6
# A horizon is long enough once doubling it twice has closed less than this share of the shortfall.
_PAYING = 0.1
# A relaxation is solved to at least this gap, or it would say nothing of any edge.
_ROUGH_GAP = 0.3
# The least share of the tolerance that counts as room, for a gain that hardly moves the radius
_LEAST_ROOM = 1e-3


class SplittingSearch:
    """The search for the global optimum, from a verified design with a finite objective."""

    def __init__(self, context: SearchContext) -> None:
        self._context, self._layout = context, context.objective.layout
        self._budget = context.budget
        self._merger = ChannelMerger(context.balanced, _MERGED * self._room)
        self._tree = RelaxedCones(context.objective, MatrixGame("highs", context.budget))
        #: The iteration at the scalings of the last design, if the descent came to have one.
        self._designed: Relaxation | None = None
        #: The least objective that a relaxation suggests and no design has matched.
        self._unmatched = math.inf
        self._probe: Relaxation
        self._probe_target = math.nan

    def search(self) -> Engine[None]:
        """Search until the gap is within the tolerance, or cannot be narrowed."""
        context = self._context
        yield Report(solver="splitting")
        R = context.balanced.row_norms(context.best.measurement)
        d = context.objective.scalings(R, context.value, LOCAL_ACCURACY)
        self._merger.admit(context.best.controller, context.objective.levels(context.value), d)
        d = yield from self._improve(d, None)
        yield Report(regions=ScalingRegions(self._tree, context.balanced))
        self._set_probe(self._truncated(d[None], None), compared=True)
        while (yield from self._prove()) and not context.standing.closed:
            # The bound has reached what relaxations suggest, so the design is what falls short.
            before = context.value
            refined = yield from self._design(d, _LAST_DESIGN_TIME)
            if not refined and context.value > before * (1 - LOCAL_ACCURACY * context.options.tol):
                self._budget.checkpoint()
                return
            self._unmatched = math.inf

    @property
    def _loops(self) -> LimitedLoops:
        return self._merger.loops

    def _levels(self, objective: float) -> Array:
        """The level of each row that relaxations count."""
        return replace(self._context.objective, layout=self._loops.layout).levels(objective)

    @property
    def _target(self) -> float:
        ceiling = min(self._context.value, self._unmatched)
        return ceiling * (1 - _PROVED * self._context.options.tol)

    @property
    def _room(self) -> float:
        context, gap = self._context, _PROVED * self._context.options.tol
        R = context.balanced.row_norms(context.best.measurement)
        levels = context.objective.levels(context.value * (1 - gap))
        radius = perron.spectral_radius(R / levels[:, None], self._layout)[0]
        return max(radius - 1, _LEAST_ROOM * gap)

    @property
    def _slack(self) -> float:
        """The accuracy that need not be bettered yet."""
        return _COARSE * max(0.0, 1 - self._objective_ratio(self._tree.lower / self._target))

    def _objective_ratio(self, ratio: float, power: int = 1) -> float:
        """The factor on a relaxation's value for one on the objective; or with -1, the reverse."""
        gap = _PROVED * self._context.options.tol
        return ratio ** (math.log1p(self._room) / -math.log1p(-gap)) ** power

    def _settle_for(self, value: float, level: float) -> None:
        """Aim no higher than a relaxation allows that has this ``value`` at this ``level``."""
        ratio = min(1.0, value * (1 + (1 - _PROBED) * self._room))
        self._unmatched = min(self._unmatched, level * self._objective_ratio(ratio, -1))

    def _improve(self, d: Array, start: Ending | None) -> Engine[Array]:
        """Descend from some scalings, design where that ends, and return those scalings."""
        context, level = self._context, self._context.value
        levels, time = self._levels(level), self._budget.share(_DESCENT_TIME)
        descent = Descent(self._loops, levels, _DESCENDED * self._room, time)
        yield from descent.search(d, start)
        self._designed = best = descent.best
        d = d if best is None else best.edges[0]
        refined = yield from self._design(d, _DESIGN_TIME)
        # A worst-case gain was minimized at the levels of the old design, so it may fall further.
        if refined or (
            context.objective.gain and context.value < (1 - context.options.tol) * level
        ):
            return (yield from self._improve(d, best.ending() if best else None))
        if best is not None and not context.objective.gain:
            self._unmatched = min(self._unmatched, level * best.estimates[1] * (1 + self._room / 2))
        return d

    def _design(self, d: Array, time: float) -> Engine[bool]:
        """Design for a share of the time; True if that has shown channels to be merged wrongly."""
        context, known, warm = self._context, self._designed, None
        weights = 1 / (self._levels(context.value) * d[self._loops.layout.z])
        if known is not None:
            weights, d, now = known.weights, known.edges[0], known.iteration.now
            if not self._loops.limits:
                warm = WarmStart(now.Q, now.G, known.iteration.solver.step)
        tol, budget = _DESIGNED * self._room, self._budget.share(time)
        found = yield from design_at(self._loops, weights, d, tol, budget, warm)
        yield from offer(self._loops, found, weights, d)
        levels = context.objective.levels(context.value)
        if found.best is None or not self._merger.admit(found.best.controller, levels, d):
            return False
        self._designed, self._probe_target = None, math.nan
        return True

    def _truncated(self, edges: Array, start: Ending | None) -> Relaxation:
        weights = 1 / (self._levels(self._target) * edges.sum(axis=0)[self._loops.layout.z])
        return Relaxation(self._loops, weights, edges, self._room, start, truncated=True)

    def _set_probe(self, probe: Relaxation, *, compared: bool) -> None:
        """``compared`` says that no better design is to be had at its scalings."""
        self._probe, self._probe_target, self._compared = probe, self._target, compared
        self._shortfalls: list[float] = []

    @property
    def _finished(self) -> bool:
        context = self._context
        return context.settled or self._target < VANISHING or self._tree.lower >= self._target

    def _prove(self) -> Engine[bool]:
        """Raise the bound to the target; False if a cone is given up, or nothing is left to ask."""
        context, tree = self._context, self._tree
        while not self._finished:
            if tree.cones[0].idle > _PATIENCE * self._layout.size:
                return False
            if (yield from self._reconciled()):
                yield from self._examine()
                yield Bound(
                    context.balanced.unit * tree.lower, context.standing.scope, "dual sequence"
                )
                yield Steps()
        return not context.settled

    def _reconciled(self) -> Engine[bool]:
        """Whether the probe is high enough. If not, take one step to mend that."""
        if self._probe_target != self._target:
            start = self._probe.ending() if self._probe.iteration.iterations else None
            self._set_probe(self._truncated(self._probe.edges, start), compared=self._compared)
        probe, room = self._probe, self._room
        level = 1 + _PROBED * room - self._slack
        if (yield from self._reaches(probe, level)):
            return True
        if not self._compared:
            self._compared, start = True, self._designed.ending() if self._designed else None
            whole = Relaxation(self._loops, probe.weights, probe.edges, room, start)
            if not (yield from self._reaches(whole, 1 + _PROBED * room)):
                d = yield from self._improve(probe.edges[0], whole.ending())
                self._set_probe(self._truncated(d[None], probe.ending()), compared=True)
                return False
        self._shortfalls.append(1 + room - sum(probe.estimates) / 2)
        last = self._shortfalls[-3:]
        if probe.may_grow(self._budget) and (len(last) < 3 or last[2] < (1 - _PAYING) * last[0]):
            probe.grow(self._budget)
        else:
            self._settle_for(min(sum(probe.estimates) / 2, 1.0), self._target)
        return False

    def _reaches(self, relaxation: Relaxation, level: float) -> Engine[bool]:
        """Whether the optimum of a relaxation is at least ``level``, or nearly."""
        close = _DESCENDED * self._room

        def decided(lower: float, upper: float) -> bool:
            return lower >= level or upper < level or upper - lower < close

        if not relaxation.iteration.iterations or not decided(*relaxation.estimates):
            yield from relaxation.iterate(decided, _STEPS, self._budget)
        return sum(relaxation.estimates) / 2 >= level

    def _examine(self) -> Engine[None]:
        """Solve the weakest cone's relaxation where it is weakest, and divide the cone there."""
        tree, budget, room, slack = self._tree, self._budget, self._room, self._slack
        cone, wide = tree.cones[0], 1 + _WIDE * room
        shares = tree.weakest_point(self._target) if cone.start else self._probe.edges[0]
        shares = shares / shares.sum()
        relaxation = self._truncated(
            shares[:, None] * cone.edges, cone.start or self._probe.ending()
        )
        while relaxation.iteration.length < self._probe.iteration.length:
            if not relaxation.may_grow(budget):
                break
            relaxation.grow(budget)

        def decided(lower: float, upper: float) -> bool:
            allowed = max(1 - upper, room) / 2 if upper < wide else (upper - 1) / 2
            return (
                upper - lower <= min(max(allowed, slack), _ROUGH_GAP * upper)
                or lower > 1 + _ROUGH_GAP
            )

        yield from relaxation.iterate(decided, _STEPS, budget)
        (lower, upper), influence = relaxation.estimates, np.mean(relaxation.flows(), axis=0)
        margin = max(abs(lower - 1), slack, _WIDE * room)
        cuts = proved_cuts(relaxation, _RESIDUAL * max(room, margin))
        proved = max((cut.costs.sum() for cut in cuts), default=0.0)
        if lower - proved > margin / 2 and relaxation.may_grow(budget):
            relaxation.grow(budget)  # the window wraps too much around
        start, size = relaxation.ending(), self._layout.size
        parts = tree.halves(shares, influence) if size > 1 else [np.eye(1)]
        tree.refine(
            [EdgeCut(cut.y, cut.costs / shares) for cut in cuts], parts, start, self._target
        )
        level = 1 + _PROBED * room - slack
        if upper < min(wide, level):  # either the cone is too wide, or its scalings are better
            single = self._truncated(relaxation.edges.sum(axis=0, keepdims=True), start)
            if not (yield from self._reaches(single, level)):
                self._set_probe(single, compared=False)
