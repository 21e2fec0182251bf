"""One finite program: a problem's terms on a finite loop, solved through cvxpy.

With the limits ``g_i(q) <= b_i`` tightened by margins ``m_i``, multipliers ``y_i`` that prove the
bound ``v`` also prove ``v - sum y_i m_i`` for the limits as stated (Boyd and Vandenberghe, "Convex
Optimization", section 5.6).
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from robustl1.certificates.multipliers import LAW_ROUNDING
from robustl1.engines.finite.fir import FirLoop, TermView
from robustl1.search import Standing
from robustl1.solvers.conic import ConicSolver
from robustl1.specifications.algebra import Limit
from robustl1.specifications.problem import Problem, Values, total
from robustl1.specifications.terms import Term, Terms


@dataclass(frozen=True)
class ElasticProblem:
    """A problem or, if some of its limits are ``elastic``, the least stretch of those.

    The stretch is 1 plus the largest excess of those limits, each relative to its scale.
    """

    problem: Problem
    elastic: Collection[Limit] = ()

    @property
    def terms(self) -> list[Term]:
        """The terms that take part."""
        ignored = {term for _, term in self.problem.objective if self.elastic}
        return [term for term in self.problem.terms if term not in ignored]

    def value(self, values: Values) -> float:
        """The objective or the stretch."""
        if not self.elastic:
            return total(self.problem.objective, values)
        return 1 + max((total(c.terms, values) - c.bound) / c.scale for c in self.elastic)


@dataclass(frozen=True)
class ProgramOptimum:
    """What a solver found. The loop's unknowns hold the minimizer."""

    solver: str
    #: The optimum that the program would have without margins, to first order.
    value: float
    #: What the margins add to it.
    margin_cost: float
    values: dict[Term, float]
    #: The multiplier of each limit, for an excess relative to its scale.
    multipliers: dict[Limit, float]
    #: Proves a bound on the optimum under the limits as stated. It costs a few solver steps.
    prove: Callable[[], float]


def solve_finite(
    task: ElasticProblem,
    loop: FirLoop,
    margins: Mapping[Limit, float],
    solver: str | None,
    standing: Standing,
) -> ProgramOptimum | None:
    """Solve with each limit tightened by its relative margin; ``None`` if no point is found."""
    import cvxpy as cp

    loop.begin()
    problem, scales = task.problem, loop.scales
    terms = {term: term.expression(TermView(loop, term)) for term in task.terms}

    def weighted(parts: Terms, unit: float) -> Any:
        return sum(weight * scales[term] / unit * terms[term] for weight, term in parts)

    if task.elastic:
        unit, objective = 1.0, cp.Variable()
    else:
        unit = max(weight * scales[term] for weight, term in problem.objective)
        objective = weighted(problem.objective, unit)
    margins = {c: 0.0 if c in task.elastic else margins[c] for c in problem.limits}
    limits = {}
    for limit in problem.limits:
        room = objective - 1 if limit in task.elastic else -margins[limit]
        limits[limit] = weighted(limit.terms, limit.scale) <= limit.bound / limit.scale + room
    program = cp.Problem(cp.Minimize(objective), [*limits.values(), *loop.constraints])
    conic = ConicSolver(program)
    if not conic.solve(solver, standing.budget, standing.tol):
        return None
    rounding = {term: loop.rounding(term) for term in terms}

    def prove() -> float:
        bound = unit * conic.lower_bound()
        for c, row in limits.items():
            room = margins[c] + (c.slack + total(c.terms, rounding)) / c.scale
            bound -= unit * float(row.dual_value) * room
        if task.elastic:
            return bound
        return (bound - total(problem.objective, rounding)) * (1 - LAW_ROUNDING)

    multipliers = {limit: max(float(row.dual_value), 0.0) for limit, row in limits.items()}
    cost = sum(multipliers[c] * margins[c] for c in limits)
    return ProgramOptimum(
        solver=conic.name,
        value=unit * (float(program.value) - cost),
        margin_cost=unit * cost,
        values={term: scales[term] * float(terms[term].value) for term in terms},
        multipliers=multipliers,
        prove=prove,
    )
