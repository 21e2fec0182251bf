"""The published finite program of L1Design, and the choice of its solver."""

import importlib.util

import control as ct
import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg as sla
import scipy.optimize
from reference import plain_impulse, plain_l1, random_plant

import robustl1 as rl


@pytest.mark.parametrize("solver", [None, "highs", "clarabel"])
@pytest.mark.parametrize(
    ("plant", "taps", "value"),
    [
        (rl.examples.disturbance_rejection, 30, 929.6854),
        (rl.examples.active_suspension, 40, 1.251989),
    ],
)
def test_published_optima(plant, taps, value, solver):
    result = rl.L1Design(plant()).solve(taps=taps, horizon=60, solver=solver)
    assert result.info.program_value == pytest.approx(value, rel=1e-6)
    assert (result.info.taps, result.info.horizon) == (taps, 60)
    assert result.info.solver == (solver or "clarabel")
    assert result.gamma == pytest.approx(plain_l1(result.closed_loop), rel=1e-6)
    assert result.bound_scope == "order" and result.lower_bound <= value < result.gamma


def textbook(P, taps, horizon, bounds=(None, None), q_bound=1e6):
    """Theorem 3.5 for a stable plant with one channel of each kind."""
    (H, U), (V, _) = plain_impulse(P, horizon)
    M = sla.toeplitz(np.convolve(U, V)[:horizon], np.zeros(taps))
    stacked, identity = np.vstack([M, np.eye(taps)]), np.eye(horizon + taps)
    total = np.r_[np.zeros(taps + horizon), np.ones(taps)]
    offset = np.r_[H, np.zeros(taps)]
    return scipy.optimize.linprog(
        np.r_[np.zeros(taps), np.ones(horizon), np.zeros(taps)],
        np.block([[stacked, -identity], [-stacked, -identity], [total]]),
        np.r_[-offset, offset, q_bound],
        bounds=[*np.broadcast_to(np.array(bounds).T, (taps, 2))] + [(0, None)] * (horizon + taps),
    ).fun


@pytest.mark.parametrize("seed", range(3))
def test_bounds_on_q_and_on_single_taps(seed):
    P = random_plant(seed, nz=1, nw=1, d22=True)
    design, sizes = rl.L1Design(P, 1, 1), {"taps": 5, "horizon": 25}
    bounds = np.array([0.1, -1, -1, 0, -np.inf]), np.array([0.2, 1, 0.05, 0, np.inf])
    result = design.solve(**sizes, tap_bounds=bounds)
    assert result.info.program_value == pytest.approx(textbook(P, 5, 25, bounds), rel=1e-6)
    Q = plain_impulse(result.controller.feedback(P[1, 1], 1), 8)[0, 0]
    assert np.all(Q[:5] >= bounds[0] - 1e-9) and np.all(Q[:5] <= bounds[1] + 1e-9)
    assert Q[5:] == pytest.approx(0, abs=1e-9)

    result = design.solve(**sizes, q_bound=0.3)
    assert result.info.program_value == pytest.approx(textbook(P, 5, 25, q_bound=0.3), rel=1e-6)
    assert plain_l1(result.controller.feedback(P[1, 1], 1)) <= 0.3 * (1 + 1e-9)


def test_an_optimum_of_infinite_gain_is_approached():
    # With z = y = w + u, only Q = -1 cancels the disturbance, and K = Q / (1 + Q).
    P = ct.ss([], [], [], np.ones((2, 2)), 1)
    result = rl.L1Design(P, 1, 1).solve(taps=1, horizon=2, solver="highs")
    K = result.controller.D.item()
    assert result.gamma == pytest.approx(abs(1 / (1 - K)), rel=1e-3) and result.gamma < 1e-5


def test_either_size_alone():
    design = rl.L1Design(rl.examples.disturbance_rejection())
    result = design.solve(taps=30, tol=1e-4)
    assert result.status == "optimal" and 929.6854 <= result.gamma < 929.75
    result = design.solve(horizon=60)
    assert result.info.horizon == 60 and 922.98 < result.gamma < 930
    assert result.lower_bound <= result.info.program_value <= result.gamma


def test_an_unlicensed_mosek_changes_nothing_unless_it_is_asked_for():
    pytest.importorskip("mosek")
    x = cp.Variable()
    try:
        cp.Problem(cp.Minimize(x), [x >= 0]).solve("MOSEK")
    except Exception:
        design = rl.L1Design(rl.examples.multiblock())
    else:
        pytest.skip("MOSEK has a license here.")
    assert design.solve(taps=5, horizon=20).info.solver == "clarabel"
    for sizes in ({"taps": 5, "horizon": 20}, {}):
        with pytest.raises(rl.SolverError, match=r"(?s)mosek.*license.*Leave solver out"):
            design.solve(solver="mosek", **sizes)


def test_a_missing_solver_is_named(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(rl.SolverError, match="pip install mosek"):
        rl.L1Design(rl.examples.multiblock()).solve(solver="mosek")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"taps": 0}, "taps must be"),
        ({"horizon": 2.5}, "horizon must be"),
        ({"q_bound": -1}, "q_bound must be"),
        ({"solver": "gurobi"}, "solver must be one of"),
        ({"tap_bounds": (0, 1)}, "Pass taps"),
        ({"taps": 3, "tap_bounds": ([0, 0], 1)}, r"\(1, 1, 3\)"),
        ({"taps": 3, "tap_bounds": (0, [1, -1, 1])}, r"tap \[0, 0, 1\]"),
        ({"taps": 3, "tap_bounds": (1, 2), "q_bound": 2}, "tap_bounds leave no Q"),
        ({"taps": 10**9}, "size limit"),
        ({"taps": 5, "horizon": 10**9}, "size limit"),
        ({"horizon": 10**9}, "size limit"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(rl.RobustL1Error, match=message):
        rl.L1Design(rl.examples.multiblock()).solve(**options)
