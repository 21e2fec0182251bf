"""From a finite program to a design whose limits hold over infinite time and all frequencies.

This is an exchange method (Hettich and Kortanek, "Semi-infinite programming: theory, methods, and
applications"). The program is solved with the limits ``g(q) <= b - margin``. Its horizon and its
frequency grids then grow until what they miss fits within those margins. Each program leaves out
constraints, so each gives a lower bound.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from robustl1.analysis.settling import settling_time
from robustl1.certificates.bound import Bound, Scope
from robustl1.certificates.multipliers import ROUNDING
from robustl1.engines.finite.fir import FirLoop, ProgramShape, program_entries
from robustl1.engines.finite.grid import FrequencyGrid
from robustl1.engines.finite.instants import PeakInstants
from robustl1.engines.finite.program import ElasticProblem, ProgramOptimum, solve_finite
from robustl1.engines.finite.varying import VaryingFirLoop
from robustl1.engines.finite.youla_loops import YoulaLoops, term_scales
from robustl1.errors import SolverError
from robustl1.search import Candidate, Engine, Report, Standing, Steps, Verified
from robustl1.specifications.algebra import Limit
from robustl1.specifications.gains import InitialStateTerm
from robustl1.specifications.hinf import HinfTerm
from robustl1.specifications.problem import Values, total
from robustl1.specifications.terms import Loop, Term
from robustl1.systems.realization import Array, Realization

# The most numbers in a program whose horizon is chosen automatically.
_AUTOMATIC_ENTRIES = 6e6
# The most programs for one number of taps. The published examples need fewer than ten.
_PROGRAMS = 40
# Directions of Q this ineffective are left out: at first only rounding errors, so that the bound
# covers all taps, and then ever more, while rounding spoils the design.
_CUTOFFS = ROUNDING, 1e-10, 1e-6, 1e-3
# A margin that covers the solver's errors only.
_LEAST_MARGIN = 1e-7
# If margins make a program infeasible, they shrink by this factor.
_LOOSENING = 30
# A design that exceeds a limit by more than this share needs more than a margin.
_WIDEST_MARGIN = 0.1
# An objective below this share of its unit costs the solver digits.
_OFF_SCALE = 0.02
# A law on the way is verified only if it brings the best objective down to this share.
_WORTH_VERIFYING = 0.9
# The first horizon waits at most this many samples, after any dead time, for the factors to decay.
_FIRST_DECAY = 200
# A response that has this share left has nothing more that a solver could see.
_DIED_OUT = 1e-10
# A horizon that cannot grow by this factor is not worth another program.
_LEAST_GROWTH = 1.1
# A verified design may exceed its program by the accuracy, and by this little more for rounding.
_LEEWAY = 1.01


@dataclass(frozen=True, eq=False)
class TapLaw:
    """The origin of a controller that a finite program gave."""

    taps: Array
    early_taps: Array
    #: The controller at each instant before it settles, in the same states.
    start: tuple[Realization, ...] = ()
    #: If the user gave a horizon, the value of each term in time within it.
    within_horizon: Values | None = None


@dataclass
class ExchangeMethod:
    """The search for the best law with a given number of taps."""

    task: ElasticProblem
    loops: YoulaLoops
    sizes: ProgramShape
    solver: str | None
    standing: Standing
    #: The relative error that a finite horizon or grid may leave.
    accuracy: float
    #: A typical value of the objective, and one that counts as zero.
    typical: float
    floor: float
    #: What these taps cover, if bounds are to be yielded on the way.
    scope: Scope | None = None

    def __post_init__(self) -> None:
        self.terms, self.limits = self.task.terms, self.task.problem.limits
        self.grids: dict[Term, FrequencyGrid] = {
            term: FrequencyGrid(term, self.loops, self.sizes.taps)
            for term in self.terms
            if isinstance(term, HinfTerm)
        }
        self.horizon = self.sizes.horizon or self._first_horizon()
        self.margins = {limit: self._first_margin(limit) for limit in self.limits}
        # Taps that change can flatten such a gain, and then every instant counts.
        lazy = [] if self.sizes.settling else self.terms
        self.instants: dict[Term, PeakInstants] = {
            t: PeakInstants(t, self.horizon) for t in lazy if isinstance(t, InitialStateTerm)
        }
        #: The last design that was verified, and the last optimum.
        self.design: Verified | None = None
        self.optimum: ProgramOptimum | None = None
        self._cutoff, self._bound = _CUTOFFS[0], -math.inf
        self._unproved: ProgramOptimum | None = None
        self._loop: FirLoop | None = None

    def stretching(self, limits: tuple[Limit, ...]) -> ExchangeMethod:
        """The search for the least common stretch of some limits, with the same sizes."""
        return replace(self, task=ElasticProblem(self.task.problem, limits), scope=None)

    def _first_horizon(self) -> int:
        rows = sorted({row for term in self.terms for row in term.rows})
        cols = sorted({col for term in self.terms for col in term.cols})
        youla, sizes = self.loops.youla, self.sizes
        parts = youla.H.select(rows, cols), youla.U.select(rows), youla.V.select(cols=cols)
        longest = _FIRST_DECAY + youla.U.order
        decay = max(settling_time(part, 3 * self.accuracy, longest) for part in parts)
        # The last tap must get through the dead time on both of its sides, or it would not count.
        lead = max(term.least_horizon for term in self.terms) + sizes.settling
        return lead + sizes.taps + decay + min(map(_dead_time, parts[1:]))

    def _first_margin(self, limit: Limit) -> float:
        if self.sizes.horizon is None or any(term in self.grids for _, term in limit.terms):
            return self.accuracy
        return _LEAST_MARGIN if limit.bound else _no_margin(limit)

    def run(self) -> Engine[bool]:
        """Refine until the last design is as good as its program; false if none is feasible."""
        feasible = True
        for _ in range(_PROGRAMS):
            yield Steps()
            try:
                solved = self.solve_once()
            except SolverError:
                if self._loop is not None and self._coarsen(self._loop):
                    continue
                raise
            if solved is None:
                if self._loosen():
                    continue
                feasible = self.holds()
                break
            yield self.report()
            if not (yield from self._improve(*solved)):
                break
        yield from self._offer_bound()
        return feasible

    def solve_once(self) -> tuple[ProgramOptimum, FirLoop] | None:
        """Solve the program as it stands; ``None`` if the solver finds it infeasible."""
        loop = self._loop = self._loop or self._new_loop()
        optimum = solve_finite(self.task, loop, self.margins, self.solver, self.standing)
        if optimum is None:
            return None
        self.optimum = optimum
        if loop.complete and not any(term.conservative for term in self.terms):
            self._unproved = optimum
        return optimum, loop

    def report(self) -> Report:
        """The facts of the last program."""
        if self.optimum is None or self.task.elastic:
            return Report()
        facts = {"solver": self.optimum.solver, "program_value": self.optimum.value}
        return Report(**facts, taps=self.sizes.taps, horizon=self.horizon)

    def lower_bound(self) -> float:
        """What the programs so far prove for these taps."""
        if self._unproved is not None:
            self._bound, self._unproved = max(self._bound, self._unproved.prove()), None
        return self._bound

    def _offer_bound(self) -> Engine[None]:
        if self.scope is not None:
            yield Bound(self.lower_bound(), self.scope, "multipliers")

    def _new_loop(self) -> FirLoop:
        scales = term_scales(self.task.problem, self.typical)
        kind = VaryingFirLoop if self.sizes.settling else FirLoop
        own = {term: scales[term] for term in self.terms}
        loop = kind(self.loops, self.sizes, self.horizon, own, self.grids, self._cutoff)
        loop.instants = self.instants
        return loop

    def _loosen(self) -> bool:
        """Give up the margins of the envelopes, which may touch their bounds; then the others."""
        for touching in (True, False):
            tight = [c for c in self.limits if self.margins[c] > 0 and (c.bound == 0) == touching]
            for limit in tight:
                looser = 0.0 if touching else self.margins[limit] / _LOOSENING
                self.margins[limit] = looser if looser > _LEAST_MARGIN / 3 else _no_margin(limit)
            if tight:
                return True
        return False

    def _allowed(self, term: Term, optimum: ProgramOptimum) -> float:
        """By how much a term may exceed its value in the program and do no harm."""
        for limit in self.limits:
            for weight, other in limit.terms:
                if other is term:
                    ceiling = limit.bound + limit.slack
                    if limit in self.task.elastic:
                        ceiling += (optimum.value * (1 + self.accuracy) - 1) * limit.scale
                    spare = ceiling - total(limit.terms, optimum.values)
                    return max(spare, limit.slack / 2) / weight / len(limit.terms)
        objective = self.task.problem.objective
        weight = next(weight for weight, other in objective if other is term)
        return max(self.accuracy * optimum.value, self.floor / 2) / weight / len(objective)

    def _improve(self, optimum: ProgramOptimum, loop: FirLoop) -> Engine[bool]:
        """Verify an optimum and change the program where it falls short; false if nowhere."""
        taps, gridded = loop.taps(), {} if self.sizes.semidefinite else self.grids
        optimum.values.update({term: grid.value(taps) for term, grid in gridded.items()})
        ceilings = {t: optimum.values[t] + self._allowed(t, optimum) for t in self.terms}
        estimates = dict(optimum.values)
        for term, grid in gridded.items():
            estimates[term] = grid.add_peaks(taps, (optimum.values[term] + 3 * ceilings[term]) / 4)
        for term, instants in self.instants.items():
            estimates[term] = instants.add_peaks(optimum.values[term])
        changed = self._rescale(optimum) or any(estimates[t] > ceilings[t] for t in self.terms)
        if changed and not self._worth_verifying(estimates):
            return True
        design = yield from self._verify(estimates, taps, loop.early_taps())
        if design is None:
            return self._coarsen(loop)
        if self.holds() and self._as_promised(optimum):
            return self._shrink_margins(optimum) or self._loop is None
        yield from self._offer_bound()  # in case the time runs out
        short = [t for t in self.terms if design.measurement.values[t] > ceilings[t]]
        closed = Loop(self.loops.loop(taps))
        for term in () if changed else short:
            if isinstance(term, HinfTerm) and term in gridded:
                changed |= self._add_exact_peaks(term, closed, taps, ceilings[term])
        timed = [term for term in short if term not in self.grids]
        if self.sizes.horizon is None and any(estimates[t] <= ceilings[t] for t in timed):
            changed |= self._lengthen(closed.system)
        return changed or self._widen_margins() or self._coarsen(loop)

    def _worth_verifying(self, estimates: Values) -> bool:
        """Whether a law that the next program will improve on is worth having meanwhile."""
        if self.task.elastic or not self._within_limits(estimates):
            return False
        return self.task.value(estimates) < _WORTH_VERIFYING * self.standing.upper

    def _verify(self, estimates: Values, taps: Array, early: Array) -> Engine[Verified | None]:
        try:
            K, start = self.loops.law(taps, early)
        except np.linalg.LinAlgError:  # an algebraic loop that rounding has made singular
            return None
        timed = {term: value for term, value in estimates.items() if term not in self.grids}
        law = TapLaw(taps, early, start, None if self.sizes.horizon is None else timed)
        design = yield Candidate(K, law)
        self.design = design or self.design
        return design

    def _within_limits(self, values: Values) -> bool:
        hard = [limit for limit in self.limits if limit not in self.task.elastic]
        return all(total(c.terms, values) <= c.bound + c.slack for c in hard)

    @property
    def promised(self) -> Values:
        """The values of the last design that count: within the horizon, if one was given."""
        assert self.design is not None
        return {**self.design.measurement.values, **(self.design.origin.within_horizon or {})}

    def holds(self) -> bool:
        """Whether there is a design, and it keeps the limits that are not elastic."""
        return self.design is not None and self._within_limits(self.promised)

    def _as_promised(self, optimum: ProgramOptimum) -> bool:
        expected = (optimum.value + optimum.margin_cost) * (1 + _LEEWAY * self.accuracy)
        return self.task.value(self.promised) <= max(expected, self.floor)

    def _rescale(self, optimum: ProgramOptimum) -> bool:
        """Count the objective in a better unit, if this one costs the solver digits."""
        size = max(optimum.value, self.floor)
        if self.task.elastic or not 0 < size < _OFF_SCALE * self.typical:
            return False
        self.typical, self._loop = size, None
        return True

    def _shrink_margins(self, optimum: ProgramOptimum) -> bool:
        """Narrow the margins if they cost a noticeable part of the tolerance."""
        affordable = 3 * self.accuracy * optimum.value
        wide = [limit for limit in self.limits if self.margins[limit] > _LEAST_MARGIN]
        if optimum.margin_cost <= max(affordable, 0.0) or self.task.elastic:
            return False
        for limit in wide:
            shrunk = self.margins[limit] * affordable / optimum.margin_cost / 2
            self.margins[limit] = max(shrunk, _LEAST_MARGIN)
        return bool(wide)

    def _widen_margins(self) -> bool:
        """Make room for an excess that neither the horizon nor the grids can remove."""
        values, changed = self.promised, False
        for limit in self.limits:
            excess = (total(limit.terms, values) - limit.bound - limit.slack) / limit.scale
            if 0 < excess < _WIDEST_MARGIN and limit not in self.task.elastic:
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
        problem, sizes, horizon = self.task.problem, self.sizes, self.horizon
        part = loop.select(problem.rows, problem.cols)
        lead = sizes.settling + max(term.least_horizon for term in self.terms)
        if horizon > 2 * (lead + sizes.taps + settling_time(part, _DIED_OUT, 2 * horizon)):
            return False
        least = min([self.accuracy, *(max(m, _LEAST_MARGIN / 10) for m in self.margins.values())])
        wanted = lead + settling_time(part, least / 4, 4 * horizon)
        each = program_entries(self.loops, self.terms, sizes, horizon) / horizon
        longer = min(max(wanted, horizon * 4 // 3 + 1), int(_AUTOMATIC_ENTRIES / each))
        if longer < _LEAST_GROWTH * horizon:
            return False
        self.horizon, self._loop = longer, None
        return True

    def _coarsen(self, loop: FirLoop) -> bool:
        """Leave out the taps that must be huge to have an effect, since rounding spoils them."""
        coarser = [cutoff for cutoff in _CUTOFFS if cutoff > max(self._cutoff, loop.weakest)]
        if coarser:
            self._cutoff, self._loop = coarser[0], None
        return bool(coarser)


def _no_margin(limit: Limit) -> float:
    """A margin that uses some of the slack, for a limit that a response may have to touch."""
    return -limit.slack / limit.scale / 4


def _dead_time(system: Realization) -> int:
    """The samples before the slowest channel that responds at all begins to."""
    if 0 in system.shape:
        return 0
    return int((system.impulse(system.order + 1) != 0).argmax(axis=2).max())
