"""What FiniteHorizonDesign claims holds in any units, and whatever the solver says."""

from fractions import Fraction

import control as ct
import numpy as np
import pytest
from disguises import KINDS, awkward_plant, dead_time, disguised

import robustl1 as rl
from robustl1.solvers import conic


@pytest.mark.parametrize("error", [1e-6, 1, 1e6])
@pytest.mark.parametrize("control", [1e-6, 1e6])
def test_a_saturated_law_has_its_closed_form_in_any_units(error, control):
    # The best law takes back half of each disturbance, one step late.
    step = ct.ss(0.9, [[1, control]], [[error], [1]], 0, 1)
    result = rl.FiniteHorizonDesign([step] * 10, 1, 1, control_limits=0.5 / control).solve()
    optimum = error * (1 + 0.4 * sum(0.9 ** np.arange(8)))
    assert result.status == "optimal" and result.lower_bound <= optimum
    assert result.gamma == pytest.approx(optimum, rel=1e-6)
    assert abs(result.controls).max() * control == pytest.approx(0.5, rel=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(2))
def test_other_units_and_coordinates_give_the_same_optimum(kind, seed):
    P, rng, results = awkward_plant(kind, seed, 2), np.random.default_rng(seed), []
    for rows, cols in np.ones((2, 2)), 10 ** rng.uniform(-6, 6, (2, 2)):
        step = disguised(P, rng, rows, cols)
        controls = rows[0] * P.D[0, 2:] / step.D[0, 2:]
        sizes = {"disturbance": 1 / cols, "control_limits": controls}
        sizes["error_limits"] = np.array([np.inf, 100 * rows[1]])
        boxes = {name: (-size[:, None], size[:, None]) for name, size in sizes.items()}
        result = rl.FiniteHorizonDesign([step] * 6, 1, 2, minimize=0, **boxes).solve()
        assert result.status == "optimal"
        results.append(np.array([result.lower_bound, result.gamma]) / rows[0])
    assert max(bound for bound, _ in results) <= min(gamma for _, gamma in results)


def test_a_cancelled_large_error_does_not_hide_a_small_one():
    step = ct.ss(0.5, [[1, 0]], [[0], [1e-9], [0]], [[1, 1], [0, 0], [1, 0]], 1)
    result = rl.FiniteHorizonDesign([step] * 4, 1, 1).solve()
    assert result.lower_bound <= 1.75e-9 <= result.gamma
    assert result.status != "optimal" or result.gamma < 1.77e-9


def test_gamma_covers_the_exact_response_of_a_sensitive_law():
    step, count = ct.ss(3.1, [[1, 1]], 1, 0, 1), 30
    result = rl.FiniteHorizonDesign([step] * count, 1, 1).solve()
    g, G = (np.vectorize(Fraction)(M) for M in result.law.to_output_feedback())
    cases = np.eye(count + 1, dtype=int).astype(object)
    x = [0 * cases[0]]
    for t in range(count - 1):
        u = g[t, 0] * cases[0] + sum(G[t, s, 0, 0] * x[s] for s in range(t + 1))
        x.append(Fraction(3.1) * x[t] + cases[t + 1] + u)
    assert result.lower_bound <= 1 <= max(abs(now).sum() for now in x) <= result.gamma < 1.01


def test_a_long_dead_time():
    result = rl.FiniteHorizonDesign([dead_time(200, 0.99)] * 208, 1, 1).solve()
    assert result.status == "optimal"
    assert result.gamma == pytest.approx(sum(0.99 ** np.arange(201)), rel=1e-6)


def test_a_solver_that_says_infeasible_proves_nothing(monkeypatch):
    solve, calls = conic.ConicSolver.solve, []

    def denies_first(self, *arguments):
        calls.append(self)
        return len(calls) > 1 and solve(self, *arguments)

    monkeypatch.setattr(conic.ConicSolver, "solve", denies_first)
    design = rl.FiniteHorizonDesign([ct.ss(1, [[1, 1]], 1, 0, 1)] * 4, 1, 1, state_limits=1.5)
    with pytest.raises(rl.SolverError):
        design.solve()
