"""A solver that is stopped by its time limit is not blamed on the scaling."""

import cvxpy as cp
import pytest

import robustl1 as rl
from robustl1.runtime.budget import use_clock
from robustl1.solvers.backend import solve_program


def test_a_failure_at_the_time_limit_is_the_time_limit(monkeypatch):
    now, x = [0.0], cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= 1])

    def fail_after_two_seconds(*args, **settings):
        now[0] += 2
        raise cp.SolverError("Solver 'MOSEK' failed.")

    monkeypatch.setattr(problem, "solve", fail_after_two_seconds)
    with use_clock(lambda: now[0]):
        assert solve_program(problem, "mosek", 2) == "time_limit"
        with pytest.raises(rl.SolverError, match="badly scaled"):
            solve_program(problem, "mosek", 60)
