"""Bounds and verdicts hold for the user's problem, in any units."""

import control as ct
import numpy as np
import pytest
from disguises import KINDS, awkward_plant, disguised
from reference import long_impulse

import robustl1 as rl
from robustl1.certificates.duality import Inequality
from robustl1.systems.plant import Plant

WEIGHT = ct.tf([0.3, 0], [1, -0.7], 1)


def plain_radius(result):
    loop = result.plant.lft(result.controller)
    return max(abs(np.linalg.eigvals(abs(long_impulse(loop)).sum(axis=2))))


def assert_same(first, second, factor=1.0):
    assert (first.status, second.status) == ("optimal", "optimal")
    assert first.bound_scope == second.bound_scope
    assert factor * first.lower_bound <= second.gamma
    assert second.lower_bound <= factor * first.gamma


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", [1, 2])
def test_units_and_coordinates_change_no_claim(kind, seed):
    rng, controls = np.random.default_rng(seed), 1 + (kind == "parallel")
    P, d, factor = (
        awkward_plant(kind, seed, controls),
        10 ** rng.uniform(-6, 6, 2),
        10.0 ** (seed * 8 - 12),
    )
    first, second = (
        rl.RobustL1BB(plant, 1, controls, blocks=[1, 1]).solve(time_limit=np.inf)
        for plant in (P, disguised(P, rng, factor / d, d))
    )
    assert_same(first, second, factor)
    assert first.gamma == pytest.approx(plain_radius(first), rel=1e-4)


@pytest.mark.parametrize("method", ["cones", "worst_case"])
@pytest.mark.parametrize("pole", [0.5, 1, 1.2])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_of_the_blocks_where_the_first_loop_is_triangular(method, pole, unit):
    P, blocks = rl.uncertain_plant(ct.tf([1], [1, -pole], 1), WEIGHT, 0.1, at_input=0.3)
    other = disguised(P, np.random.default_rng(0), [unit, 1 / unit, 1 / unit], [1 / unit, unit])
    first, second = (
        rl.RobustL1BB(plant, 1, 1, blocks=blocks).solve(method=method, time_limit=np.inf)
        for plant in (P, other)
    )
    assert_same(first, second)


@pytest.mark.parametrize("angle", [1e-4, 1e-8])
def test_nearly_parallel_actuators_can_do_what_any_two_can(angle):
    P = awkward_plant("plain", 2, controls=2)
    mixed = np.eye(4)
    mixed[2:, 3] = 1, angle
    apart = rl.RobustL1BB(P, 1, 2, blocks=[1, 1]).solve(time_limit=np.inf)
    near = rl.RobustL1BB(P * ct.ss([], [], [], mixed, 1), 1, 2, blocks=[1, 1]).solve(
        time_limit=np.inf
    )
    assert apart.lower_bound <= near.gamma * (1 + 1e-4)
    assert near.status == "optimal" and near.lower_bound <= apart.gamma * (1 + 1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("method", ["cones", "mccormick"])
def test_a_q_bound_is_in_the_users_units(unit, method):
    P = rl.examples.dk_stall_2()
    cols, rows = [1, 1, unit], np.array([[1], [1], [unit]])
    other = ct.ss(P.A, P.B * cols, rows * P.C, rows * P.D * cols, 1)
    first, second = (
        rl.RobustL1BB(plant, 1, 1, blocks=[1, 1]).solve(q_bound=size, method=method, tol=0.03)
        for plant, size in ((P, 0.2), (other, 0.2 / unit**2))
    )
    assert_same(first, second)


def test_a_large_channel_that_is_cancelled_hides_no_other():
    # The first control cancels a gain of 1e9. The second block has the optimum of third_order.
    P = rl.examples.third_order()
    large = ct.ss([], [], [], [[1e9, 1], [1, 0]], 1)
    both = ct.append(large, ct.ss(P.A, P.B, P.C, P.D, 1))[[0, 2, 1, 3], [0, 2, 1, 3]]
    result = rl.RobustL1BB(both, 2, 2, blocks=[1, 1]).solve(time_limit=20)
    assert result.info.floor == 0 and result.lower_bound <= 3.01156
    assert result.status != "optimal" or result.gamma < 3.05


def test_a_ball_of_the_searchs_own_gives_no_verdict_of_impossible():
    # T(1) = 1 for every controller, so the radius is 1.4. But that is proved only within a ball.
    P, blocks = rl.uncertain_plant(ct.tf([1], [1, -1], 1), 0.3, at_output=1.4)
    design = rl.RobustL1BB(P, blocks=blocks)
    result = design.solve()
    assert (result.bound_scope, result.lower_bound > 1.4) == ("q_bound", True)
    assert (result.robust_stability, result.robust_performance) == ("undecided", "undecided")
    assert result.reduce(tol=0.1).robust_performance == "undecided"
    with pytest.raises(rl.SolverError, match="needs robust stability"):
        design.solve(method="worst_case")
    assert "impossible with |Q|_1 <= 5" in repr(design.solve(q_bound=5))
    with pytest.raises(rl.InfeasibleError, match="needs robust stability"):
        design.solve(method="worst_case", q_bound=5)


def test_a_conservative_cover_proves_no_infeasibility():
    P, blocks = rl.uncertain_plant(ct.tf([1], [1, -1.2], 1), 1, at_input=0.9)
    with pytest.raises(rl.SolverError, match="conservative"):
        rl.RobustL1BB(P, blocks=[rl.RealParameter(), blocks[1]]).solve(method="worst_case")


@pytest.mark.parametrize("angle", [np.pi / 3, 1.0])
def test_optimal_within_a_ball_means_that_wider_ones_gain_little(angle):
    G = ct.tf([1, -2 * np.cos(angle), 1], [1, -0.8, 0, 0], 1)
    P, blocks = rl.uncertain_plant(G, WEIGHT, at_output=0.2)
    design = rl.RobustL1BB(P, blocks=blocks)
    result = design.solve(time_limit=np.inf)
    assert (result.status, result.bound_scope) == ("optimal", "q_bound")
    Q = ct.feedback(result.controller, P[2, 2], sign=1)
    assert result.info.q_bound > 10 * abs(long_impulse(Q)).sum()
    assert design.solve(method="dk").gamma >= result.lower_bound


def test_a_refuted_bound_is_not_hidden(monkeypatch):
    bound = Inequality.bound
    monkeypatch.setattr(Inequality, "bound", lambda *arguments: 3 * bound(*arguments))
    with pytest.warns(rl.RobustL1Warning, match="refuted"):
        result = rl.RobustL1BB(rl.examples.dk_stall_2(), blocks=[1, 1]).solve()
    assert result.status != "optimal" and result.lower_bound < result.gamma


def test_a_controller_that_cannot_be_verified_is_tamed(monkeypatch):
    design, close, calls = rl.RobustL1BB(rl.examples.dk_stall_2(), blocks=[1, 1]), Plant.close, []
    wanted = design.solve(taps=3, horizon=20)

    def refusing(plant, K):
        calls.append(K)
        return None if len(calls) == 2 else close(plant, K)

    monkeypatch.setattr(Plant, "close", refusing)
    result = design.solve(taps=3, horizon=20)
    assert len(calls) == 3 and result.gamma == pytest.approx(wanted.gamma, rel=0.02)
    assert result.gamma == pytest.approx(plain_radius(result))


def test_a_dead_time():
    A = np.eye(61, k=-1)
    A[-1, -1] = 0.9
    G = ct.ss(A, 0.1 * np.eye(61, 1), np.eye(1, 61, 60), 0, 1)
    P, blocks = rl.uncertain_plant(G, ct.tf([0.3, -0.27], [1, -0.97], 1), at_input=0.2)
    result = rl.RobustL1BB(P, blocks=blocks).solve(tol=0.05, time_limit=np.inf)
    # No controller acts on the error within 61 samples.
    untouched = 0.3 + 0.021 * (1 - 0.97**60) / 0.03
    assert result.status == "optimal" and untouched <= result.gamma < 1
    assert result.gamma == pytest.approx(plain_radius(result))
