"""The one door to cvxpy: always a named solver, a time limit, and errors of our own."""

import importlib.util
import math
from typing import Any, Literal

from robustl1.errors import SolverError
from robustl1.runtime import options
from robustl1.runtime.budget import Budget
from robustl1.runtime.silence import silenced

SolverStatus = Literal["optimal", "inaccurate", "infeasible", "unbounded", "time_limit"]

_PACKAGES = {"highs": "highspy", "clarabel": "clarabel", "mosek": "mosek"}
_OTHERS = 'Leave solver out, or pass solver="highs" or solver="clarabel".'
# Solvers refuse a time limit of zero, or take it for none.
_LEAST_SECONDS = 1e-3


def check_solver(solver: str | None) -> str | None:
    """Check the ``solver`` option, and that the solver is installed."""
    name = solver.lower() if isinstance(solver, str) else solver
    options.choice("solver", name, [None, *_PACKAGES])
    if name is not None and importlib.util.find_spec(_PACKAGES[name]) is None:
        raise SolverError(
            f'solver="{name}" is not installed. Run "pip install {_PACKAGES[name]}". {_OTHERS}'
        )
    return name


def solver_failure(solver: str) -> SolverError:
    """The error for a solver that gave no answer."""
    return SolverError(
        f'solver="{solver}" failed on this program, which is probably badly scaled. '
        "Try another solver or smaller sizes."
    )


def solve_program(problem: Any, solver: str, seconds: float, **settings: Any) -> SolverStatus:
    """Solve a `cvxpy.Problem` with exactly this solver, in about ``seconds`` at most.

    The solver is always named: cvxpy's own choice is MOSEK once that is installed, even
    without a licence. After ``"time_limit"`` the variables may hold a poor point, or none.
    """
    import cvxpy as cp

    if solver == "highs" and not problem.is_qp():
        raise SolverError(
            'solver="highs" solves linear programs only, and this problem has conic terms. '
            'Leave solver out, or pass solver="clarabel".'
        )
    if math.isfinite(seconds):
        seconds = max(seconds, _LEAST_SECONDS)
        if solver == "mosek":
            settings["mosek_params"] = {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds}
        else:
            settings["time_limit"] = seconds
    budget = Budget(seconds)
    try:
        with silenced():  # inaccuracy is reported in the outcome
            problem.solve(solver=solver.upper(), **settings)
    except (cp.SolverError, ValueError) as error:
        if budget.remaining == 0:  # cvxpy calls it a failure if MOSEK stops without an answer
            return "time_limit"
        raise solver_failure(solver) from error
    except Exception as error:
        if type(error).__module__.partition(".")[0] != "mosek":
            raise
        raise SolverError(
            f'solver="mosek" could not run; it needs a valid license file ({error}). {_OTHERS}'
        ) from error
    outcomes: dict[str, SolverStatus] = {
        cp.OPTIMAL: "optimal",
        cp.OPTIMAL_INACCURATE: "inaccurate",
        cp.USER_LIMIT: "time_limit",
        cp.UNBOUNDED: "unbounded",
        cp.UNBOUNDED_INACCURATE: "unbounded",
    }
    return outcomes.get(problem.status, "infeasible")
