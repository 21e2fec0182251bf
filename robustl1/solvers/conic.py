"""A cvxpy program solved in conic form, so that its lower bound can be checked on the same data."""

import contextlib
import itertools
import math
from types import SimpleNamespace
from typing import Any

import numpy as np

from robustl1.certificates.multipliers import Cones, ConicProgram, dual_bound
from robustl1.errors import SolverError
from robustl1.runtime.budget import Budget, OutOfTime
from robustl1.runtime.silence import silenced
from robustl1.solvers.backend import SolverStatus, solve_program, solver_failure
from robustl1.systems.realization import Array

# The programs come scaled, and Clarabel's full scaling costs them a third more steps. Dependent
# equations can break its first factorization. Otherwise it fails in its last steps, so the last
# resort is to stop earlier.
_CLARABEL: tuple[dict[str, Any], ...] = (
    {"equilibrate_min_scaling": 0.1, "equilibrate_max_scaling": 10.0},
    {"equilibrate_enable": False},
    {"static_regularization_constant": 1e-7},
)
_LOOSE = {"tol_feas": 1e-6, "tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6}
# An answer that Clarabel calls inaccurate is still good for a relative gap of this size.
_COARSE = 2e-3
# A solver that reports its time limit with more than this share left has hit another limit.
_LATE = 0.1
_STATUS: dict[str, SolverStatus] = {
    "Solved": "optimal",
    "AlmostSolved": "inaccurate",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "MaxTime": "time_limit",
}


class ConicSolver:
    """Solves one `cvxpy.Problem` that minimizes, and proves a bound on its optimum."""

    def __init__(self, problem: Any) -> None:
        self._problem = problem
        with silenced():  # cvxpy calls even an exact p-norm approximate
            data, self._chain, self._inverse = problem.get_problem_data("CLARABEL", solver_opts={})
        dims, self._data = data["dims"], data
        cones = Cones(dims.zero, dims.nonneg, tuple(dims.soc), tuple(dims.psd))
        self.program = ConicProgram(data["c"], data["A"], data["b"], cones)
        #: The solver that gave the last answer.
        self.name = "clarabel"
        self._x = self._y = np.zeros(0)

    def solve(self, solver: str | None, budget: Budget, tol: float) -> bool:
        """Give the problem's variables their optimal values; false if the solver finds none.

        Without a ``solver`` it is Clarabel and, if that fails on a linear program, HiGHS. ``tol``
        is the relative gap that the caller needs.
        """
        status = self._attempts(solver, budget, tol)
        if status == "time_limit" and budget.remaining <= _LATE * budget.seconds:
            raise OutOfTime
        if status == "infeasible":
            return False
        if status not in ("optimal", "inaccurate"):
            raise solver_failure(self.name)
        self._unpack(self._y)
        return True

    def lower_bound(self) -> float:
        """After a solve, a proved bound. The constraints get the multipliers that prove it."""
        bound = dual_bound(self.program, self._y, self._x)
        self._unpack(bound.multipliers)
        return bound.value + float(self._problem.solution.opt_val)

    def _unpack(self, y: Array) -> None:
        # With a value of 0 here, the problem's ``opt_val`` is the constant of its objective.
        answer = SimpleNamespace(
            status="Solved", x=self._x, z=y, obj_val=0.0, solve_time=0.0, iterations=0
        )
        self._problem.unpack_results(answer, self._chain, self._inverse)

    def _attempts(self, solver: str | None, budget: Budget, tol: float) -> SolverStatus:
        if solver not in (None, "clarabel"):
            return self._restated(solver, budget)
        for settings in _CLARABEL:
            with contextlib.suppress(SolverError):
                status = self._clarabel(budget, settings)
                if status != "inaccurate" or tol > _COARSE:
                    return status
        try:
            return self._clarabel(budget, _LOOSE)
        except SolverError:
            if solver is not None or self.program.cones.linear < len(self.program.b):
                raise
        return self._restated("highs", budget)

    def _clarabel(self, budget: Budget, settings: dict[str, Any]) -> SolverStatus:
        budget.checkpoint()
        self.name, settings = "clarabel", {"direct_solve_method": "qdldl", **settings}
        if math.isfinite(budget.seconds):
            settings["time_limit"] = budget.remaining
        with silenced():  # inaccuracy is reported in the status
            answer = self._chain.solve_via_data(self._problem, self._data, solver_opts=settings)
        if str(answer.status) not in _STATUS:
            raise solver_failure(self.name)
        self._x, self._y = np.array(answer.x), np.array(answer.z)
        return _STATUS[str(answer.status)]

    def _restated(self, solver: str, budget: Budget) -> SolverStatus:
        budget.checkpoint()
        self.name = solver
        status, self._x, self._y = solve_conic(self.program, solver, budget.remaining)
        return status


def solve_conic(
    program: ConicProgram, solver: str, seconds: float
) -> tuple[SolverStatus, Array, Array]:
    """The status, the minimizer and the multipliers that any solver of cvxpy finds."""
    import cvxpy as cp

    x, cones, A = cp.Variable(len(program.c)), program.cones, program.A.tocsr()

    def slack(start: int, stop: int) -> Any:
        return program.b[start:stop] - A[start:stop] @ x

    linear = [-slack(0, cones.zero) == 0] if cones.zero else []
    linear += [slack(cones.zero, cones.linear) >= 0] if cones.nonnegative else []
    balls, start = [], cones.linear
    for size, same in itertools.groupby(cones.second_order):
        count = len(list(same))
        lines = slack(start, start + count * size).reshape((count, size), order="C")
        balls.append(cp.SOC(lines[:, 0], lines[:, 1:], axis=1))
        start += count * size
    matrices = [
        (unpack @ slack(rows.start, rows.stop)).reshape((n, n), order="C") >> 0
        for rows, n, unpack in cones.matrices
    ]
    problem = cp.Problem(cp.Minimize(program.c @ x), [*linear, *balls, *matrices])
    status = solve_program(problem, solver, seconds)
    if status not in ("optimal", "inaccurate"):
        return status, np.zeros(0), np.zeros(0)
    duals = [np.ravel(c.dual_value) for c in linear]
    duals += [np.column_stack(c.dual_value).ravel() for c in balls]
    duals += [
        m[2].T @ np.ravel(c.dual_value) for m, c in zip(cones.matrices, matrices, strict=True)
    ]
    return status, np.asarray(x.value), np.concatenate(duals)
