"""Closing the gap: iterate in a window, then prove a bound and verify a design outside it."""

import math

from robustl1.certificates.bound import ALL, Bound, Scope, relative_gap
from robustl1.certificates.prover import Dual, ramp
from robustl1.engines.splitting.endings import tapered
from robustl1.engines.splitting.formulation import MAX_WINDOW
from robustl1.engines.splitting.iteration import Iterate, PrimalDualIteration
from robustl1.engines.splitting.realizing import Realizer
from robustl1.engines.splitting.tails import TailIteration, needs_tail
from robustl1.runtime.budget import Budget, OutOfTime
from robustl1.search import Engine, Report, Standing, Steps
from robustl1.systems.realization import Array

# A search has stalled once it has taken this many times the steps that last narrowed its gap,
# counting from the second number.
_PATIENCE, _FIRST_STEPS = 8, 500
# The steps between two reviews, at least
_LEAST_STEPS = 200
# The window aims for this share of the gap. Compression and the proof get the rest.
_WINDOW_SHARE = 0.78
# A window that has reached this share, and still does not close the gap, is too short.
_LEAST_SHARE = 0.5
# A proof or a design that falls short of the window by these shares of the gap is worth mending.
_SHORT, _FAR_SHORT = 0.15, 0.25
# In steps: the cost of a review, of a design to verify, and the least for which a window grows
_REVIEW_STEPS, _DESIGN_STEPS, _GROWTH_STEPS = 70, 20, 150
# The cost of a proof, in steps on a window as long as its dual
_PROOF_STEPS = 20
# With channels that no gain reads, a longer window and its proof need this many times the steps.
_UNCOVERED_COST = 4
# A relaxation that needs this many times the window's length shows the window to be too short.
_FAR_LONGER = 16
# So does one that is so many times as long, and still below it by so many tolerances.
_LONGER, _FAR_BELOW = 4, 4
# From so many steps on, a relaxation is too short if twice the steps gain this share of its lack.
_TELLING_STEPS, _STAGNANT = 40, 0.5
# What a step costs beyond its samples, in samples
_OVERHEAD = 8000
# An optimum this close to a threshold is not told from it.
_UNDECIDABLE = 2e-4
# Once a threshold is refuted, the optimum is refined beyond this gap only while that is cheap.
_FAIR_GAP = 2e-2
# A gap that will do for a design that only has to be below a threshold
_ROUGH_GAP = 0.3
# A price on stray weight that is high enough for a proof that falls short to have another cause
_DISTRUSTED = 3.0
# The share of the gap that the residual of a certificate may cost
_RESIDUAL_SHARE = 0.05
# A design that cannot close the gap may lose this share of it to compression.
_FAIR_SHARE = 0.1
# A slow window is reviewed after this share of the time, and then whenever the time has doubled.
_FIRST_REVIEW = 0.2
# Work that takes this share of the remaining time counts as slow.
_DEAR = 0.05
# In a window of this many samples, a design costs so much that at first it waits for a bound that
# leaves it this share of the gap.
_LARGE_WINDOW, _DESIGN_SHARE = 1 << 15, 0.12
# Slow reviews of a window that has not converged get at most this share of the time so far.
_REVIEW_SHARE = 0.3


class GapSearch:
    """Drives an iteration until the gap is closed.

    The window's own gap says when a review is worth its cost. A review compares what the window
    promised with what can be proved and verified, and mends the side that falls short: the
    design by a longer window, the bound by a relaxed problem.

    If the iteration bounds Q, ``scope`` is that of its ball.
    """

    def __init__(
        self, iteration: PrimalDualIteration, standing: Standing, scope: Scope = ALL
    ) -> None:
        self.iteration, self.scope = iteration, scope
        self._standing, self._budget = standing, standing.budget
        self._ball = iteration.formulation.ball and iteration.formulation.ball[0]
        self._ball_bound = 0.0
        self._relaxation: PrimalDualIteration | None = None
        self.realizer = Realizer(iteration, standing)
        self._review_due = math.inf
        #: False once a bound for all controllers has fallen far short.
        self._hopeful = True
        #: False once a bound from the steady gains has failed, where the gains leave Q unseen.
        self._seen = True
        self._next_try = 0
        self._reviewed: Iterate | None = None
        self._review_seconds = 0.0
        #: The size of the last window whose own dual fell short of a relaxation's.
        self._outdone = 0
        #: By how much the last estimate of a relaxation with a tail exceeded its proof.
        self._overrated = 0.0
        self._least_tol = 0.0 if standing.threshold is None else _UNDECIDABLE
        if standing.best is not None and iteration.solver.program.limits:
            iteration.know(standing.best.controller)

    @property
    def lower(self) -> float:
        """The best bound for the controllers of this iteration."""
        return max(self._standing.lower, self._ball_bound)

    @property
    def _tol(self) -> float:
        return max(self._standing.tol, self._least_tol)

    @property
    def gap(self) -> float:
        """The gap among the controllers of this iteration."""
        return relative_gap(self.lower, self._standing.upper, self._standing.floor)

    @property
    def finished(self) -> bool:
        """Whether the gap is closed, at least among the controllers of this iteration."""
        standing = self._standing
        refuted = standing.lower > (standing.threshold or math.inf) and standing.gap <= _FAIR_GAP
        return (
            standing.closed or self.gap <= self._tol or (refuted and standing.steps > _FIRST_STEPS)
        )

    @property
    def below_threshold(self) -> bool:
        """Whether the window has a fair design below the threshold, if the search has one."""
        iteration, threshold = self.iteration, self._standing.threshold
        if threshold is None or iteration.primal is None:
            return False
        room = 1 - iteration.primal.value / threshold
        return room > min(_ROUGH_GAP, iteration.gap) and iteration.iterations >= self._next_try

    @property
    def _reserve(self) -> float:
        """Seconds to keep for the last review."""
        needed = max(1.3 * self._review_seconds, _REVIEW_STEPS * self.iteration.pace)
        return min(0.4 * self._budget.seconds, needed + 1.5 * self._standing.verify_seconds)

    @property
    def _early(self) -> bool:
        """Whether there is so much time left that a design can wait for a better window."""
        return self._budget.elapsed < _FIRST_REVIEW * self._budget.seconds

    @property
    def _late(self) -> bool:
        return self._budget.remaining <= self._reserve

    def _may_grow(self, iteration: PrimalDualIteration) -> bool:
        spare = self._budget.remaining - self._reserve
        cheap = iteration.solver.program.covered or iteration.truncated
        steps = _GROWTH_STEPS * (1 if cheap else _UNCOVERED_COST)
        return 2 * iteration.size <= MAX_WINDOW and spare > steps * iteration.pace

    @property
    def _needs_tail(self) -> bool:
        iteration = self.iteration
        return iteration.periodic and needs_tail(iteration.formulation, iteration.length)

    def _grow(self, finer: bool) -> None:
        """Give the loop more room, in a tail or else in a longer window."""
        if self._needs_tail:
            self.iteration, self._relaxation = TailIteration.after(self.iteration), None
            self.realizer = Realizer(self.iteration, self._standing)
        else:
            self.iteration.grow(finer)

    def approach(self, gap: float, steps: int) -> Engine[bool]:
        """Iterate, growing a short window, until its gap is small; False if the steps ran out."""
        end, self.iteration.tol = self.iteration.iterations + steps, self._tol
        while True:
            iteration = self.iteration
            taken = iteration.advance(self._budget)
            yield Steps(taken, (iteration.dual.value, iteration.upper))
            if (changes := iteration.balance_changes()) is not None and not self._late:
                iteration.rebalance(changes)
                self._relaxation = None
            elif iteration.gap > 2 * gap and not self._late and iteration.fit_steps():
                self._relaxation = None
            elif iteration.horizon_too_short and self._may_grow(iteration):
                if _GROWTH_STEPS * iteration.pace > _DEAR * self._budget.remaining:
                    yield from self._secure()
                self._grow(finer=False)
            elif iteration.has_reached(gap) or self.below_threshold:
                return True
            elif (
                iteration.iterations >= end or self._late or self._budget.elapsed > self._review_due
            ):
                return False

    def design(self, share: float) -> Engine[None]:
        """Spend at most a share of the time on a good design, without any proof."""
        self._review_due = self._budget.elapsed + share * self._budget.remaining
        yield from self.approach(_WINDOW_SHARE * self._tol, _FIRST_STEPS)
        yield from self._realize() if self.iteration.primal else self._secure()

    def close(self, rescue: Engine[object] | None = None) -> Engine[None]:
        """Search until the gap is closed, the time is up, or progress stops.

        If its first steps give no design that keeps the limits, ``rescue`` looks for one.
        """
        standing, first = self._standing, self._standing.steps
        share, gap, narrowed, reviewing = _WINDOW_SHARE, self.gap, 0, 0.0
        self._review_due = self._budget.elapsed + _FIRST_REVIEW * self._budget.remaining
        while not self.finished and standing.steps - first < _PATIENCE * (narrowed + _FIRST_STEPS):
            steps = max(_LEAST_STEPS, self.iteration.iterations // 2)
            converged = yield from self.approach(share * self._tol, steps)
            iteration = self.iteration
            yield Report(taps=iteration.length // 2, horizon=iteration.length)
            began, late, grow = self._budget.elapsed, self._late, False
            overdue = began > self._review_due
            self._review_due = max(self._review_due, 2 * began)
            affordable = reviewing <= max(_DEAR * self._budget.seconds, _REVIEW_SHARE * began)
            # A window that is still on its way has little to show, unless it has taken long.
            on_its_way = iteration.size > _LARGE_WINDOW or iteration.gap < _FAR_BELOW * self._tol
            affordable &= overdue or iteration.iterations > _FIRST_STEPS or not on_its_way
            if late or (not converged and (overdue or affordable)):
                yield from self._secure()
            if (standing.best or iteration.primal) and (converged or late or affordable):
                grow = yield from self._review()
            reviewing += self._budget.elapsed - began
            if self.finished or (self.realizer.unverifiable and not self._ball):
                return
            if late:
                raise OutOfTime
            if standing.best is None:
                yield from rescue or ()
                if standing.best is None:
                    return
                iteration.know(standing.best.controller)
                first = standing.steps
            if (grow or share < _LEAST_SHARE) and self._may_grow(iteration):
                self._grow(finer=True)
                share = max(share, _WINDOW_SHARE**2)
            elif converged:
                share *= _WINDOW_SHARE
            if self.gap < 0.97 * gap:
                gap, narrowed = self.gap, standing.steps - first

    def _review(self) -> Engine[bool]:
        """Prove and verify what the window has found, and say if the window is too short."""
        iteration, budget = self.iteration, self._budget
        if self.below_threshold:  # that needs no bound
            self._next_try = 2 * iteration.iterations
            return (yield from self._realize()) > _SHORT * iteration.gap
        began, promised = budget.elapsed, iteration.dual.value
        size, grow = max(iteration.gap, self._tol) * iteration.upper, False
        G, fresh = iteration.dual.sequence, iteration.dual is not self._reviewed
        self._reviewed = iteration.dual
        # A large window proves no more than its design needs.
        enough = iteration.upper * (1 - (0.97 - 1.5 * _DESIGN_SHARE) * self._tol)
        promised = (
            min(promised, enough + _SHORT * size) if iteration.size > _LARGE_WINDOW else promised
        )
        if fresh and iteration.periodic and iteration.formulation.prover.has_steady_zero:
            yield from self._prove_steady(G, budget.share(_DEAR))
        # Without a relaxation, a tail's dual proves little. That is still better than no bound.
        direct = self._outdone != iteration.size if iteration.periodic else self._late
        for dual in iteration.duals() if fresh and direct else ():
            if not budget.allows(_PROOF_STEPS * iteration.pace * dual.causal.size / iteration.size):
                break
            if self.lower >= promised - _SHORT * size or self.finished or budget.remaining == 0:
                break
            yield from self._prove(dual, iteration.length // 2)
        self._review_seconds = max(self._review_seconds, budget.elapsed - began)
        if self.lower < promised - _FAR_SHORT * size and not self.finished and not self._late:
            if self._needs_tail:
                return True
            before = self.lower
            grow = yield from self._relax(promised - _SHORT * size)
            self._outdone = iteration.size if self.lower > before else self._outdone
            if grow and self._early and self._may_grow(iteration):
                return True
        began, needed = budget.elapsed, self._standing.verify_seconds
        affordable = budget.allows(needed + _DESIGN_STEPS * iteration.pace)
        if iteration.primal and not self.finished and affordable:
            grow |= (yield from self._realize()) > _SHORT * size
        self._review_seconds = max(self._review_seconds, budget.elapsed - began)
        return grow

    def _prove_steady(self, G: Array, budget: Budget) -> Engine[None]:
        """Try for a bound for all controllers from the constant part of a dual iterate."""
        N, program, formulation = (
            G.shape[2],
            self.iteration.solver.program,
            self.iteration.formulation,
        )
        for stop in (max(4, N // 8), max(4, N // 32), N // 2):
            if budget.remaining > 0 and not self._standing.closed and self._seen:
                past = tapered(G, program, ramp(stop + 1, stop // 2, stop)).past
                dual = formulation.for_prover(Dual(G[:, :, :stop], past))
                bound = formulation.prover.for_all_with_steady_gains(
                    dual, stop // 2, stop, _RESIDUAL_SHARE * self._tol, self._standing.lower
                )
                self._seen = bound > 0 or formulation.prover.sees_q
                yield Bound(bound, ALL, "dual sequence")

    def _prove(self, dual: Dual, margin: int) -> Engine[None]:
        formulation, accuracy = self.iteration.formulation, _RESIDUAL_SHARE * self._tol
        if self._ball:
            G = dual.causal
            for causal in (G, formulation.correction(G, G.shape[2] + margin)):
                own = formulation.for_prover(Dual(causal, dual.past))
                bound = formulation.prover.for_ball(
                    own, formulation.ball_factors, self._ball.radius
                )
                self._ball_bound = max(self._ball_bound, bound)
            yield Bound(self._ball_bound, self.scope, "dual sequence")
        # With zeros on the unit circle this seldom closes the gap, so it gets few chances.
        if not self._ball or self._hopeful:
            own, known = formulation.for_prover(dual), self._standing.lower
            bound = formulation.prover.for_all(own, margin, accuracy, known=known)
            yield Bound(bound, ALL, "dual sequence")
            self._hopeful = self._standing.lower >= 0.9 * self.lower

    def _relax(self, goal: float) -> Engine[bool]:
        """Work on the relaxed problem for a while; True if the window must grow for the bound."""
        iteration, tol = self.iteration, self._tol
        least = iteration.length * (2 if iteration.periodic else 1)
        if self._relaxation is None or self._relaxation.length < least:
            self._relaxation = None  # frees its arrays before the next are made
            self._relaxation = iteration.relaxation()
        relaxation, short = self._relaxation, False
        longest = iteration.length * (_FAR_LONGER if iteration.periodic else 2)
        # Once the window has converged, only the bound is left to work on. With a gain over
        # frequency, a longer window is the quicker way to it.
        patient = iteration.gap <= tol and not iteration.solver.program.two_sided
        steps = iteration.iterations * (2 if patient else 0.5)
        work = max(_LEAST_STEPS, steps) * (iteration.size + _OVERHEAD)
        goal, grown = min(goal, self._standing.upper * (1 - 0.95 * tol)), relaxation.iterations
        mark = 0, -math.inf
        while work > 0 and relaxation.dual.value < goal + self._overrated and not self._late:
            taken = relaxation.advance(self._budget)
            yield Steps(taken)
            work -= taken * (relaxation.size + _OVERHEAD)
            # Its optimum lies below the goal, so it must count more samples.
            short = relaxation.upper - 0.2 * min(relaxation.gap, tol) * goal < goal
            if (here := relaxation.solver.steps_here) >= max(_TELLING_STEPS, 2 * mark[0]):
                value = relaxation.dual.value
                short |= value - mark[1] < _STAGNANT * (goal - value)
                mark = here, value
            if short and relaxation.iterations >= grown + 40 and self._may_grow(relaxation):
                # If it is far below the window even when it is longer, the window is too short.
                far = relaxation.upper < (1 - _FAR_BELOW * tol) * goal and relaxation.gap < tol
                if (
                    far
                    and relaxation.length >= _LONGER * iteration.length
                    and self._may_grow(iteration)
                ):
                    return True
                if relaxation.length >= longest:
                    break
                relaxation.grow(finer=True)
                grown, mark = relaxation.iterations, (0, -math.inf)
        if (promised := relaxation.dual.value) > self.lower:
            for dual in relaxation.duals():
                yield from self._prove(dual, relaxation.length // 2)
            converged = (
                promised >= goal or relaxation.upper - promised < (promised - self.lower) / 4
            )
            if not iteration.periodic:  # its correction is exact only once it has converged
                self._overrated = max(0.0, promised - self.lower)
            elif converged and self.lower < promised * (1 - 0.1 * tol) and not self.finished:
                # Either the estimate charges too little, or the window wraps too much around.
                if self._ball and relaxation.solver.stray_price < _DISTRUSTED:
                    relaxation.distrust()
                elif self._may_grow(relaxation):
                    relaxation.grow()
        return relaxation.length >= longest and (iteration.periodic or short)

    def _secure(self) -> Engine[None]:
        """Before slow work, verify a rough design if the best one is much worse."""
        iteration, standing, now = self.iteration, self._standing, self.iteration.now
        latest = Iterate(now.upper * iteration.formulation.unit, now.Q, now.usage)
        iterate = iteration.primal or latest
        if standing.best is not None and iterate.value < (1 - _ROUGH_GAP) * standing.upper:
            goal, budget = (1 + _FAIR_GAP) * iterate.value, self._budget.less(self._reserve / 2)
            yield from self.realizer.offer(iterate, goal, budget, thorough=False)

    def _realize(self) -> Engine[float]:
        """Verify the best iterate; return by how much its loop is worse than it looked."""
        iteration, standing, late = self.iteration, self._standing, self._late
        assert iteration.primal is not None
        reached, goal = iteration.primal.value, self.lower / (1 - 0.97 * self._tol)
        decisive = goal > reached
        waiting = self._early and iteration.size > _LARGE_WINDOW and standing.threshold is None
        if waiting and goal < (1 + _DESIGN_SHARE * self._tol) * reached:
            return 0.0
        if standing.threshold is not None and reached < standing.threshold:
            goal = reached + 0.3 * (standing.threshold - reached)
        elif not decisive:  # the gap cannot close yet, so settle for a fair design
            gap = min(reached - self.lower, _ROUGH_GAP * reached)
            goal = reached + _FAIR_SHARE * gap
            if standing.upper < goal + 2 * _FAIR_SHARE * gap * (not late):
                return 0.0
        budget = self._budget.less(self._reserve / 2)
        thorough = decisive or late or iteration.gap <= self._tol
        return (yield from self.realizer.offer(iteration.primal, goal, budget, thorough=thorough))
