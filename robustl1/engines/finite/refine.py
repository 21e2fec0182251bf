"""From a finite program to a design whose limits hold over infinite time and all frequencies.

The program is solved with slightly tightened limits. Its horizon and its frequency grids then
grow until what they miss fits within those margins.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from robustl1.engines.finite.grid import Grid
from robustl1.engines.finite.instants import Instants
from robustl1.engines.finite.loops import Family, term_units
from robustl1.engines.finite.model import Layout, TapModel, program_entries
from robustl1.engines.finite.program import Goal, Solution, solve_goal
from robustl1.engines.finite.varying import VaryingModel
from robustl1.runtime.search import Search
from robustl1.specifications.algebra import Limit
from robustl1.specifications.gains import InitialStateTerm
from robustl1.specifications.hinf import HinfTerm
from robustl1.specifications.problem import Measurement, Values, total
from robustl1.specifications.terms import Loop, Term
from robustl1.systems.realization import Array, Realization

#: The most numbers in a program whose sizes are chosen automatically.
AUTOMATIC_ENTRIES = 6e6
# Whitening leaves out taps this ineffective; the second value serves if rounding spoils a design.
_CUTOFFS = 1e-10, 1e-6
# A margin that covers the solver's errors only.
_LEAST_MARGIN = 1e-7


@dataclass(frozen=True, eq=False)
class Design:
    """A stabilizing law, and what it achieves."""

    controller: Realization
    measurement: Measurement
    #: The controller at each instant before it settles, in the same states.
    start: tuple[Realization, ...] = ()
    taps: Array | None = None
    early_taps: Array | None = None
    #: The value of every term in the program, exact over frequency.
    program: Values | None = None


@dataclass
class Refinement:
    """The search for the best law with a given number of taps."""

    goal: Goal
    family: Family
    layout: Layout
    solver: str | None
    search: Search
    #: The relative error that a finite horizon or grid may leave.
    accuracy: float
    #: A typical value of the objective.
    typical: float
    #: Receives every law that was verified, and every lower bound for this family.
    on_design: Callable[[Design], None] = lambda design: None
    on_bound: Callable[[float], None] = lambda bound: None

    #: The last design, the last solution and its multipliers of each grid's leading points.
    design: Design | None = None
    solution: Solution | None = None
    multipliers: dict[Term, Array] = field(default_factory=dict)
    #: The H2 norm of the last Q.
    energy: float = 0.0
    solves: int = 0

    def __post_init__(self) -> None:
        self.terms, self.limits = self.goal.terms, self.goal.problem.limits
        self.grids: dict[Term, Grid] = {}
        self.horizon = self.layout.horizon or self._first_horizon()
        self.margins = {limit: self._first_margin(limit) for limit in self.limits}
        # Taps that change can flatten such a gain, and then every instant counts.
        lazy = [] if self.layout.settling else self.terms
        initial = [term for term in lazy if isinstance(term, InitialStateTerm)]
        self.instants: dict[Term, Instants] = {t: Instants(t, self.horizon) for t in initial}
        self.cutoff = _CUTOFFS[0]
        self._model: TapModel | None = None

    def towards(self, goal: Goal) -> "Refinement":
        """A new refinement with the same family and sizes, which reports to nobody."""
        settings = self.solver, self.search, self.accuracy, self.typical
        return Refinement(goal, self.family, self.layout, *settings)

    def _first_horizon(self) -> int:
        layout, youla = self.layout, self.family.youla
        rows, cols = (
            np.unique(np.concatenate(p))
            for p in zip(*map(self.family.positions, self.terms), strict=True)
        )
        parts = youla.H.select(rows, cols), youla.U.select(rows), youla.V.select(cols=cols)
        decay = max(_settling(part, 3 * self.accuracy, 200) for part in parts)
        return (
            max(term.least_horizon for term in self.terms) + layout.settling + layout.taps + decay
        )

    def _first_margin(self, limit: Limit) -> float:
        if self.layout.horizon is None or any(isinstance(t, HinfTerm) for _, t in limit.terms):
            return self.accuracy
        return _LEAST_MARGIN if limit.bound else -limit.slack / limit.scale / 4

    def run(self) -> bool:
        """Refine until the last design is as good as its program; false if that is infeasible."""
        for _ in range(40):
            solved = self._solve()
            if solved is None:
                if self._loosen():
                    continue
                return self.design is not None and self.holds(self.design)
            if not self._improve(*solved):
                break
        return True

    def _solve(self) -> tuple[Solution, TapModel] | None:
        units = term_units(self.goal.problem, self.typical)
        units = {term: units[term] for term in self.terms}
        if self._model is None:
            for term in self.terms:
                if isinstance(term, HinfTerm) and term not in self.grids:
                    self.grids[term] = Grid(term, self.family, self.layout.taps)
            kind = VaryingModel if self.layout.settling else TapModel
            self._model = kind(
                self.family, self.layout, self.horizon, units, self.grids, self.cutoff
            )
            self._model.instants = self.instants
        self.solves += 1
        solution = solve_goal(self.goal, self._model, units, self.margins, self.solver, self.search)
        if solution is None:
            return None
        self.solution = solution
        if not self.layout.semidefinite:
            self.multipliers = {term: grid.multipliers() for term, grid in self.grids.items()}
        if self.cutoff == _CUTOFFS[0] and not any(term.conservative for term in self.terms):
            self.on_bound(solution.value - solution.error)
        return solution, self._model

    def _loosen(self) -> bool:
        """Give up the margins of the envelopes, which may touch their bounds; then the others."""
        for touching in (True, False):
            tight = [c for c in self.limits if self.margins[c] > 0 and (c.bound == 0) == touching]
            for limit in tight:
                small = touching or self.margins[limit] <= 10 * _LEAST_MARGIN
                none = -limit.slack / limit.scale / 4
                self.margins[limit] = none if small else self.margins[limit] / 30
            if tight:
                return True
        return False

    def _allowed(self, term: Term, solution: Solution) -> float:
        """By how much a term may exceed its value in the program and do no harm."""
        for limit in self.limits:
            for weight, other in limit.terms:
                if other is term:
                    ceiling = limit.bound + limit.slack
                    if limit in self.goal.elastic:
                        ceiling += (solution.value * (1 + self.accuracy) - 1) * limit.scale
                    spare = ceiling - total(limit.terms, solution.values)
                    return max(spare, limit.slack / 2) / weight / len(limit.terms)
        objective = self.goal.problem.objective
        weight = next(weight for weight, other in objective if other is term)
        spare = max(self.accuracy * solution.value, self.search.floor / 2)
        return spare / weight / len(objective)

    def _improve(self, solution: Solution, model: TapModel) -> bool:
        """Verify a solution and change the program where it falls short; false if nowhere."""
        taps = model.taps()
        self.energy = float(np.linalg.norm(taps))
        if not self.layout.semidefinite:
            solution.values.update({term: grid.value(taps) for term, grid in self.grids.items()})
        ceilings = {t: solution.values[t] + self._allowed(t, solution) for t in self.terms}
        estimates, changed = dict(solution.values), False
        for term, grid in () if self.layout.semidefinite else self.grids.items():
            level = (solution.values[term] + 3 * ceilings[term]) / 4
            estimates[term] = grid.add_peaks(taps, level)
            changed |= estimates[term] > ceilings[term]
        for term, instants in self.instants.items():
            estimates[term] = instants.add_peaks(solution.values[term])
            changed |= estimates[term] > ceilings[term]
        changed |= self._rescale(solution)
        if changed and not self._within_limits(estimates):
            return True
        design = self._verify(estimates, taps, model.early_taps())
        if design is None:
            return self._coarsen()
        values = design.measurement.values
        if self.holds(design) and self._as_promised(design, solution):
            return self._shrink_margins(solution) or self._model is None
        short = [term for term in self.terms if values[term] > ceilings[term]]
        loop = Loop(self.goal.problem.exposed.system.lft(design.controller))
        for term in short if not changed and not self.layout.semidefinite else ():
            if isinstance(term, HinfTerm):
                changed |= self._add_exact_peaks(term, loop, taps, ceilings[term])
        timed = [term for term in short if term not in self.grids]
        if self.layout.horizon is None and any(estimates[t] <= ceilings[t] for t in timed):
            changed |= self._lengthen(loop.system)
        return changed or self._widen_margins(design) or self._coarsen()

    def _verify(self, estimates: Values, taps: Array, early: Array) -> Design | None:
        K, start = self.family.law(taps, early)
        measurement = self.goal.problem.verify(K, start)
        if measurement is None:
            return None
        exact = {term: measurement.values[term] for term in self.grids}
        self.design = Design(K, measurement, start, taps, early, {**estimates, **exact})
        self.on_design(self.design)
        return self.design

    def _within_limits(self, values: Values) -> bool:
        hard = [limit for limit in self.limits if limit not in self.goal.elastic]
        return all(total(c.terms, values) <= c.bound + c.slack for c in hard)

    def promised(self, design: Design) -> Values:
        """The values that the layout is about: within its horizon, if it has one."""
        assert design.program is not None
        return design.measurement.values if self.layout.horizon is None else design.program

    def holds(self, design: Design) -> bool:
        """Whether a design keeps the limits that are not elastic, as far as the layout asks."""
        return self._within_limits(self.promised(design))

    def _as_promised(self, design: Design, solution: Solution) -> bool:
        expected = (solution.value + solution.margin_cost) * (1 + 1.01 * self.accuracy)
        return self.goal.score(self.promised(design)) <= max(expected, self.search.floor)

    def _rescale(self, solution: Solution) -> bool:
        """Count the objective in a better unit, if this one costs the solver digits."""
        size = max(solution.value, self.search.floor)
        if self.goal.elastic or not 0 < size < 0.02 * self.typical:
            return False
        self.typical, self._model = size, None
        return True

    def _shrink_margins(self, solution: Solution) -> bool:
        """Narrow the margins if they cost a noticeable part of the tolerance."""
        affordable = 3 * self.accuracy * solution.value
        wide = [limit for limit in self.limits if self.margins[limit] > _LEAST_MARGIN]
        if solution.margin_cost <= affordable or self.goal.elastic:
            return False
        for limit in wide:
            shrunk = self.margins[limit] * affordable / solution.margin_cost / 2
            self.margins[limit] = max(shrunk, _LEAST_MARGIN)
        return bool(wide)

    def _widen_margins(self, design: Design) -> bool:
        """Make room for an excess that neither the horizon nor the grids can remove."""
        values, changed = self.promised(design), False
        for limit in self.limits:
            excess = (total(limit.terms, values) - limit.bound - limit.slack) / limit.scale
            if 0 < excess < 0.1 and limit not in self.goal.elastic:
                self.margins[limit] = max(self.margins[limit], 0.0) + 2 * excess + _LEAST_MARGIN
                changed = True
        return changed

    def _add_exact_peaks(self, term: HinfTerm, loop: Loop, taps: Array, ceiling: float) -> bool:
        """Add the peaks that the sweep of the grid missed."""
        grid, count = self.grids[term], len(self.grids[term].frequencies)
        for block, (peak, frequency) in enumerate(term.peaks(loop)):
            if peak > ceiling and frequency not in grid.frequencies[grid.blocks == block]:
                grid.add(np.array([block]), np.array([frequency]), taps, ceiling)
        return len(grid.frequencies) > count

    def _lengthen(self, loop: Realization) -> bool:
        """Extend the horizon to where the loop has died out, if that is still ahead."""
        problem, layout = self.goal.problem, self.layout
        part = loop.select(problem.rows, problem.cols)
        lead = layout.settling + max(term.least_horizon for term in self.terms)
        if self.horizon > 2 * (lead + layout.taps + _settling(part, 1e-10, 2 * self.horizon)):
            return False
        least = min([self.accuracy, *(max(m, 1e-8) for m in self.margins.values())])
        wanted = lead + _settling(part, least / 4, 4 * self.horizon)
        each = program_entries(self.family, self.terms, layout, self.horizon) / self.horizon
        longer = min(max(wanted, self.horizon * 4 // 3 + 1), int(AUTOMATIC_ENTRIES / each))
        if longer < 1.1 * self.horizon:
            return False
        self.horizon, self._model = longer, None
        return True

    def _coarsen(self) -> bool:
        """Leave out the taps that must be huge to have an effect, since rounding spoils them."""
        if self.cutoff == _CUTOFFS[1] or self.family.orthonormal or self.layout.bounded:
            return False
        self.cutoff, self._model = _CUTOFFS[1], None
        return True


def _settling(system: Realization, tol: float, longest: int) -> int:
    """The samples after which at most ``tol`` of each row's absolute sum is left, roughly."""
    if 0 in system.shape:
        return 1
    left = np.abs(system.impulse(2 * longest)).sum(axis=1)[:, ::-1].cumsum(axis=1)[:, ::-1]
    allowed = tol / 2 * left[:, :1] + 1e-14 * left.max()
    return int(np.clip((left > allowed).any(axis=0).sum(), 1, longest))
