"""The optimum over all controllers: more taps for the design, more samples for its bound."""

import math

from robustl1.engines.finite.conflict import at_fault, conflict_error, in_conflict, stretched
from robustl1.engines.finite.fixed import absolute_floor, central_design
from robustl1.engines.finite.head import Cut
from robustl1.engines.finite.loops import Family, term_units
from robustl1.engines.finite.model import Layout, program_entries
from robustl1.engines.finite.outcome import ConicOutcome
from robustl1.engines.finite.program import Goal, drop_refuted_bound
from robustl1.engines.finite.refine import AUTOMATIC_ENTRIES, Design, Refinement
from robustl1.engines.finite.relaxation import lower_bound
from robustl1.errors import InfeasibleError, SolverError
from robustl1.runtime.search import Search, relative_gap
from robustl1.specifications.problem import Problem
from robustl1.systems.compression import compress
from robustl1.systems.realization import Realization
from robustl1.systems.youla import plain_youla


class Growth:
    """One search with sizes of its own choosing."""

    def __init__(
        self, problem: Problem, solver: str | None, search: Search, outcome: ConicOutcome
    ) -> None:
        self.problem, self.solver, self.search, self.outcome = problem, solver, search, outcome
        #: The last refinement that was feasible.
        self.guide: Refinement | None = None
        self.cuts: list[Cut] = []
        #: The best design whose taps belong to the family, and how long each side last took.
        self._best: Design | None = None
        self._seconds: dict[str, float] = {}
        self.family = plain = Family(plain_youla(problem.exposed))
        self.typical = self._consider_central()
        search.floor = absolute_floor(problem, self.typical)
        for _ in range(2):  # the first centre may be far from optimal, and so misjudge the scales
            self.family = plain.normalized(problem, term_units(problem, self.typical))
            self.typical = max(min(self.typical, self._consider_central()), search.floor)

    def _consider_central(self) -> float:
        design = central_design(self.problem, self.family, Layout(taps=0))
        self.consider(design)
        return design.measurement.objective

    def consider(self, design: Design) -> None:
        """Keep a design if it is the best so far."""
        if self.outcome.offer(design):
            self._best = design
            self.search.record(upper=design.measurement.objective)

    def _fits(self, taps: int, horizon: int) -> bool:
        entries = program_entries(self.family, self.problem.terms, Layout(taps=taps), horizon)
        return entries <= AUTOMATIC_ENTRIES and taps <= 2048

    def _refinement(self, taps: int) -> Refinement:
        goal, accuracy = Goal(self.problem), self.search.tol / 10
        layout = Layout(taps=taps)
        return Refinement(
            goal, self.family, layout, self.solver, self.search, accuracy, self.typical
        )

    def _design(self, taps: int) -> Refinement:
        """Find the best Q of so many taps. It becomes the guide, unless the limits rule it out."""
        refinement = self._refinement(taps)
        refinement.on_design = self.consider
        try:
            if refinement.run() and refinement.solution is not None:
                self.guide = refinement
                self.typical = max(refinement.solution.value, self.search.floor)
        except SolverError:
            # A named solver may be unsuited, or fail where it should say "infeasible".
            first = self.solver is not None and self.guide is None
            if first and not in_conflict(stretched(refinement, self.problem.limits)):
                raise
            self.outcome.notes.append(f"The solver failed on the program with {taps} taps.")
        finally:
            self.outcome.describe(refinement)
        return refinement

    def first_design(self) -> None:
        """Find enough taps to keep the limits, or raise `InfeasibleError`."""
        taps, stretches, proved = 8, [math.inf, math.inf], 0.0
        while taps > 1 and not self._fits(taps, 2000):  # a large plant starts with less
            taps //= 2
        while (refinement := self._design(taps)) is not self.guide:
            elastic = self._stretched(refinement)
            if elastic is None or elastic.design is None:
                return
            self.consider(elastic.design)
            stretches.append(elastic.goal.score(elastic.design.measurement.values))
            stretch, length = stretches[-1], 2 * taps + 16
            if stretch > 1 and self._fits(length, length):
                proved = max(proved, lower_bound(elastic, length, self.cuts))
            more = self._fits(2 * taps, 2 * taps + elastic.horizon)
            # Steps that shrink this fast will never add up to what is missing.
            hopeless = taps >= 64 and stretches[-3] - stretch < 0.05 * (stretch - 1)
            settled = proved > 1 and (relative_gap(proved, stretch) <= 0.02 or taps >= 64)
            if settled or hopeless or not more:
                if self.outcome.design is not None:
                    return
                raise self._conflict(elastic, proved)
            if proved > 1 and self.search.remaining < 4 * self.search.elapsed:
                raise self._conflict(elastic, proved)
            taps *= 2

    def _stretched(self, refinement: Refinement) -> Refinement | None:
        try:
            return stretched(refinement, self.problem.limits)
        except SolverError:
            if self.outcome.design is None:
                raise
        return None

    def _conflict(self, elastic: Refinement, proved: float) -> InfeasibleError:
        reached = at_fault(elastic)
        if proved <= 1:
            return conflict_error(reached, f"no controller found with {elastic.layout.taps} taps")
        every = len(reached) == len(self.problem.limits)
        return conflict_error(reached, "no controller", (proved - 1) * every)

    @property
    def converging(self) -> bool:
        """Whether the bound is under way. With zeros on the unit circle, it must be close."""
        search = self.search
        return search.lower > (0.0 if self.family.youla.is_inner else 0.95 * search.upper)

    def close_gap(self, patience: float = math.inf) -> None:
        """Grow whichever side looks further from the optimum, until the gap closes or stalls.

        Stop once the bound has used ``patience`` samples, unless it is `converging`.
        """
        search = self.search
        if self.guide is None:
            return
        taps, length = self.guide.layout.taps, self.guide.layout.taps + 8
        fall, rises, falls = math.inf, [math.inf] * 2, [math.inf] * 2
        while not search.closed and (length < patience or self.converging):
            gap, (lower, upper) = search.upper - search.lower, (search.lower, search.upper)
            # A side is given up once two doublings in a row have done next to nothing.
            design = self._fits(2 * taps, taps + self.guide.horizon)
            design &= taps < max(64, length // 4) or sum(falls[-2:]) > 0.01 * gap
            design = design and self._affordable("design")
            bound = self._fits(length * 3 // 2, length * 3 // 2)
            bound &= length < 256 or sum(rises[-2:]) > 0.01 * gap
            bound, began = bound and self._affordable("bound"), search.elapsed
            promising = lower == 0 or (fall < 0.3 * gap and rises[-1] > fall)
            behind = length <= 2 * taps or (promising and length < 8 * taps)
            if bound and (behind or not design):
                length = length * 3 // 2 if length > 2 * taps else 2 * taps + 8
                length = length if self._fits(length, length) else length * 3 // 4
                search.record(lower=lower_bound(self.guide, length, self.cuts))
                drop_refuted_bound(search)
                rises.append(search.lower - lower)
                self._seconds["bound"] = search.elapsed - began
            elif design:
                taps *= 2
                self._design(taps)
                fall = upper - search.upper if math.isfinite(upper) else math.inf
                falls.append(fall)
                self._seconds["design"] = search.elapsed - began
            else:
                return

    def _affordable(self, step: str) -> bool:
        """Whether the next step of this kind should end before the time does."""
        affordable = 3 * self._seconds.get(step, 0.0) < self.search.remaining
        if not affordable:
            self.outcome.unclosed = "time_limit"
        return affordable

    def compress(self) -> None:
        """Replace the best taps by a small system, as far as the tolerance and the limits allow."""
        design, search = self.outcome.design, self.search
        if (
            design is None
            or design is not self._best
            or design.taps is None
            or not design.taps.size
        ):
            return
        allowed = search.upper * (1 + search.tol / 10)
        if search.closed:
            closing = search.lower / (1 - search.tol) * (1 - 1e-9)
            allowed = max(
                min(closing, search.upper * (1 + search.tol / 2)), search.upper, search.floor
            )

        def excess(Q: Realization) -> float:
            search.checkpoint()
            K = self.family.controller(Q)
            measurement = self.problem.verify(K)
            if measurement is None or not measurement.feasible or measurement.objective > allowed:
                return 1.0
            assert self.outcome.controller is not None
            if K.order < self.outcome.controller.order:
                self.outcome.keep(Design(K, measurement))
            return 0.0

        compress(design.taps, excess, first=8)
