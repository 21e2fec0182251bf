"""One finite program: a problem's terms on a model of the loop, solved through cvxpy."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustl1.engines.finite.instants import Instants
from robustl1.engines.finite.loops import Units
from robustl1.errors import SolverError
from robustl1.runtime.search import OutOfTime, Search
from robustl1.solvers.backend import solve_program
from robustl1.specifications.algebra import Limit
from robustl1.specifications.problem import Problem, Values, total
from robustl1.specifications.terms import Term, Terms

#: How far the optimum that a solver reports may lie above the true one, relative to its unit.
SOLVER_ERROR = {"optimal": 1e-6, "inaccurate": 5e-4}
# The programs come scaled, and Clarabel's full scaling costs them a third more steps. Where it
# fails, it does so in its last steps, so the last resort is to stop earlier.
_CLARABEL: tuple[dict[str, Any], ...] = (
    {"equilibrate_min_scaling": 0.1, "equilibrate_max_scaling": 10.0},
    {"equilibrate_enable": False},
)
_LOOSE = {"tol_feas": 1e-6, "tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6}
_FACTORIZATION = {"direct_solve_method": "qdldl"}


class Model(ABC):
    """The loop as an affine function of unknowns. `ModelView` shows it to one term."""

    horizon: int
    settling = 0
    forever = False
    relaxed = False

    def __init__(self) -> None:
        #: What the program under construction needs besides its limits.
        self.constraints: list[Any] = []
        #: The terms that see only some of their samples.
        self.instants: Mapping[Term, Instants] = {}

    def begin(self) -> None:
        """Start a new program."""
        self.constraints = []

    @abstractmethod
    def samples(self, term: Term, unit: float) -> Any:
        """See `View.samples`."""

    @abstractmethod
    def frequency_peak(self, term: Any, unit: float) -> Any:
        """See `View.frequency_peak`."""

    def early(self, term: Term, unit: float) -> Any:
        """See `View.early`. Only a model with a ``settling`` time has it."""
        raise NotImplementedError

    def steady(self, term: Term, unit: float) -> Any:
        """See `View.steady`. Only a model that can stand for ``forever`` has it."""
        raise NotImplementedError

    def tail(self, term: Term, unit: float, p: int) -> Any:
        """See `View.tail`."""
        return np.zeros(len(term.rows) * len(term.cols))


class ModelView:
    """The `View` that one term has of a model."""

    def __init__(self, model: Model, term: Term, unit: float) -> None:
        self._model, self._term, self.unit = model, term, unit
        self.horizon, self.settling = model.horizon, model.settling
        self.forever, self.relaxed = model.forever, model.relaxed

    def samples(self) -> Any:
        """See `View.samples`."""
        samples, instants = self._model.samples(self._term, self.unit), self._model.instants
        return (
            instants[self._term].select(samples, self.unit) if self._term in instants else samples
        )

    def early(self) -> Any:
        """See `View.early`."""
        return self._model.early(self._term, self.unit)

    def steady(self) -> Any:
        """See `View.steady`."""
        return self._model.steady(self._term, self.unit)

    def tail(self, p: int) -> Any:
        """See `View.tail`."""
        return self._model.tail(self._term, self.unit, p)

    def frequency_peak(self) -> Any:
        """See `View.frequency_peak`."""
        return self._model.frequency_peak(self._term, self.unit)


@dataclass(frozen=True)
class Goal:
    """What a program minimizes: the objective or, if some limits are ``elastic``, their stretch.

    The stretch is 1 plus the largest excess of those limits, each relative to its scale.
    """

    problem: Problem
    elastic: Collection[Limit] = ()

    @property
    def terms(self) -> list[Term]:
        """The terms that take part."""
        ignored = {term for _, term in self.problem.objective if self.elastic}
        return [term for term in self.problem.terms if term not in ignored]

    def score(self, values: Values) -> float:
        """The objective or the stretch."""
        if not self.elastic:
            return total(self.problem.objective, values)
        return 1 + max((total(c.terms, values) - c.bound) / c.scale for c in self.elastic)


@dataclass(frozen=True)
class Solution:
    """The optimum of a program. The model's unknowns hold the minimizer."""

    solver: str
    #: The optimum that the program would have without margins, to first order. By convexity
    #: that errs downward.
    value: float
    #: By how much the solver may have overstated it.
    error: float
    #: What the margins add to it.
    margin_cost: float
    values: dict[Term, float]
    #: The multiplier of each limit, for an excess relative to its scale.
    prices: dict[Limit, float]
    #: The unit in which the solver counted ``value``.
    unit: float


def solve_goal(
    goal: Goal,
    model: Model,
    units: Units,
    margins: Mapping[Limit, float],
    solver: str | None,
    search: Search,
) -> Solution | None:
    """Solve with each limit tightened by its relative margin; ``None`` if that is infeasible."""
    import cvxpy as cp

    search.checkpoint()
    model.begin()
    problem = goal.problem
    terms = {term: term.expression(ModelView(model, term, units[term])) for term in goal.terms}

    def weighted(parts: Terms, unit: float) -> Any:
        return sum(weight * units[term] / unit * terms[term] for weight, term in parts)

    if goal.elastic:
        unit, objective = 1.0, cp.Variable()
    else:
        unit = max(weight * units[term] for weight, term in problem.objective)
        objective = weighted(problem.objective, unit)
    limits = {}
    for limit in problem.limits:
        room = objective - 1 if limit in goal.elastic else -margins.get(limit, 0.0)
        limits[limit] = weighted(limit.terms, limit.scale) <= limit.bound / limit.scale + room
    program = cp.Problem(cp.Minimize(objective), [*limits.values(), *model.constraints])
    used, outcome = solve_checked(program, solver, search)
    if outcome == "infeasible":
        return None
    prices = {limit: max(float(c.dual_value), 0.0) for limit, c in limits.items()}
    cost = sum(prices[c] * margins.get(c, 0.0) for c in limits if c not in goal.elastic)
    value = float(program.value)
    return Solution(
        solver=used,
        value=unit * (value - cost),
        error=unit * SOLVER_ERROR[outcome] * (max(abs(value), 0.1) + sum(prices.values())),
        margin_cost=unit * cost,
        values={term: units[term] * float(terms[term].value) for term in terms},
        prices=prices,
        unit=unit,
    )


def drop_refuted_bound(search: Search) -> None:
    """Forget a lower bound that a verified design has beaten, which shows a solver's failure."""
    if search.lower > search.upper * (1 + 1e-6) + search.floor:
        search.lower = 0.0
        search.history = [step._replace(lower_bound=0.0) for step in search.history]


def solve_checked(program: Any, solver: str | None, search: Search) -> tuple[str, str]:
    """Solve a cvxpy problem; return the solver, and "infeasible" or a key of `SOLVER_ERROR`."""
    used, outcome = _solve(program, solver, search)
    if outcome == "time_limit" and search.remaining < 0.1 * search.time_limit:
        raise OutOfTime
    if outcome != "infeasible" and outcome not in SOLVER_ERROR:
        raise SolverError(
            f'solver="{used}" did not converge on this program, which is probably badly scaled. '
            "Try another solver or smaller sizes."
        )
    return used, outcome


def _solve(program: Any, solver: str | None, search: Search) -> tuple[str, str]:
    """Use the solver that was asked for, or Clarabel and, if that fails, HiGHS."""

    def attempt(name: str, settings: Mapping[str, Any]) -> str:
        search.checkpoint()
        return solve_program(program, name, search.remaining, warm_start=False, **settings)

    if solver not in (None, "clarabel"):
        return solver, attempt(solver, {})
    for settings in _CLARABEL:
        with contextlib.suppress(SolverError):
            outcome = attempt("clarabel", _FACTORIZATION | settings)
            if outcome != "inaccurate" or search.tol > 4 * SOLVER_ERROR[outcome]:
                return "clarabel", outcome
    try:
        outcome = attempt("clarabel", _FACTORIZATION | _LOOSE)
        return "clarabel", "inaccurate" if outcome == "optimal" else outcome
    except SolverError:
        if solver is not None or not program.is_qp():
            raise
    return "highs", attempt("highs", {})
