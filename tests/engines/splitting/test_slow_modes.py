"""Step sizes for rows, columns and time, and tails in Kautz functions."""

import control as ct
import cvxpy as cp
import numpy as np
import pytest
from reference import plain_impulse, random_plant

import robustl1 as rl
from robustl1.certificates.duality import Factors
from robustl1.certificates.prover import Dual
from robustl1.engines.splitting import PrimalDualIteration, formulate
from robustl1.engines.splitting.tails import TailIteration
from robustl1.runtime.budget import Budget
from robustl1.solvers.gauges import PeakGauge
from robustl1.solvers.step_sizes import largest_eigenvalue
from robustl1.solvers.tail_window import RelaxedTailWindow, TailWindow
from robustl1.solvers.window import Window
from robustl1.systems.kautz import KautzBasis
from robustl1.systems.plant import check_plant
from robustl1.systems.realization import Realization
from robustl1.systems.youla import normalized_youla, plain_youla


def slow_zero(zero):
    """``z = w + (1 - zero/z) u`` and ``y = w``, with a zero just outside the circle."""
    return ct.ss(0, [[0, 1]], [[-zero], [0]], [[1, 1], [1, 0]], True)


def with_slow_lag(seed, time, nz=2, nw=2):
    """A random plant whose first error also sees the first disturbance through a slow lag."""
    P, pole = random_plant(seed, 3, nz, nw, 1, 1, 0.8), 1 - 1 / time
    lag = ct.ss(pole, (1 - pole) * np.eye(1, nw + 1), 5 * np.eye(nz + 1, 1), 0, P.dt)
    return P + lag


@pytest.mark.parametrize("time", [1e3, 1e5])
def test_a_slow_lag_that_no_control_reaches_in_time_has_the_closed_form(time):
    # The loop must have T(zero) = H(zero), and one sample at time 0 is the least that does.
    pole, zero = 1 - 1 / time, 1 + 1 / time
    P = slow_zero(zero) + ct.ss(pole, [[1 - pole, 0]], [[1], [0]], 0, True)
    optimum = 1 + (1 - pole) / (zero - pole)
    result = rl.L1Design(P, 1, 1).solve()
    assert result.status == "optimal" and result.bound_scope == "all"
    assert result.lower_bound <= optimum <= result.gamma


@pytest.mark.parametrize("seed", range(3))
def test_a_tail_agrees_with_a_window_that_outlasts_the_mode(seed):
    formulation = formulate(rl.L1Design(with_slow_lag(seed, 60.0), 1, 1)._problem)
    window, tail = (
        PrimalDualIteration(formulation, 2048, 1e-3),
        TailIteration(formulation, 64, 1e-3),
    )
    for iteration in (window, tail):
        while iteration.iterations < 300:
            iteration.advance(Budget())
            iteration.fit_steps()
    assert tail.upper == pytest.approx(window.upper, rel=5e-3)
    relaxed = tail.relaxation()
    while relaxed.iterations < 200:
        relaxed.advance(Budget())
    (dual,) = relaxed.duals()
    bound = relaxed.formulation.prover.for_all(dual, 32, 1e-4)
    assert 0.99 * window.upper < bound <= window.upper


@pytest.mark.parametrize("seed", range(3))
def test_a_mode_of_a_hundred_thousand_samples_is_certified(seed):
    P = with_slow_lag(seed, 1e5, nz=3, nw=3)
    result = rl.L1Design(P, 1, 1).solve()
    assert result.status == "optimal" and result.bound_scope == "all"
    assert result.info.horizon <= 1024
    assert rl.l1norm(P.lft(result.controller, 1, 1), tol=1e-4) == pytest.approx(
        result.gamma, rel=2e-4
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_certificate_with_a_tail_holds_for_any_sequence_and_any_controller(seed):
    rng, basis = np.random.default_rng(seed), KautzBasis.spanning(2.0, 40.0, 2)
    plant = check_plant(with_slow_lag(seed, 40.0), 1, 1)
    factors, plain = Factors(normalized_youla(plant)), plain_youla(plant)
    G = rng.standard_normal((2, 2, 8 + len(basis)))
    peaks, (value, slack) = factors.for_all_with_tail(G, basis, 200 + len(basis), 0.999)
    projected = factors.project(basis.unrolled(G, 4000)[:, :, :4000], 4000)
    assert np.all(abs(projected).max(axis=2) <= peaks[:, :, 0] * (1 + 1e-5))
    assert peaks[:, :, 0] == pytest.approx(abs(projected).max(axis=2), rel=1e-2)
    for size in (0.1, 10.0):
        Q = Realization.fir(size * rng.standard_normal((1, 1, 3)))
        T = plain_impulse(plant.close(plain.controller(Q)), 4000)
        assert np.sum(projected * T) == pytest.approx(value, rel=1e-4, abs=1e-4)
    assert slack < 1e-5


@pytest.mark.parametrize("kind", ["short", "long", "tail", "relaxed"])
def test_every_window_has_its_adjoint(kind):
    youla = normalized_youla(check_plant(random_plant(1, 4, 3, 4, 2, 2, 0.9), 2, 2))
    if kind in ("short", "long"):
        window = Window(youla, 32 if kind == "short" else 256, 16, 1.0, float)
    else:
        window = TailWindow(youla, KautzBasis.spanning(2.0, 200.0, 3), 16, 1.0, float)
        window = RelaxedTailWindow(window) if kind == "relaxed" else window
    rng = np.random.default_rng(0)
    Q, G = rng.standard_normal((*window.shape, window.taps)), rng.standard_normal(window.H.shape)
    assert np.sum(G * window.forward(Q)) == pytest.approx(np.sum(window.adjoint(G) * Q))
    if kind != "relaxed":
        Q[:, :, 4:] = 0.0
        assert np.allclose(
            window.change(Realization.fir(Q[:, :, :4])), window.forward(Q), atol=1e-9
        )


def test_projection_with_weights_and_steps_matches_a_quadratic_program():
    rng = np.random.default_rng(5)
    point, weights = rng.standard_normal((1, 3, 12)), np.array([[0.5, 1.0, 3.0]])
    steps, gauge = np.geomspace(1, 50, 12), PeakGauge(weights)
    stepped = gauge.with_steps(steps)
    stepped.prepare(point, 1.0)
    gain = stepped.cut(np.array([0.4]))[0]
    G = stepped.project(point, [0.4], 0.0)
    X = cp.Variable((3, 12))
    distance = cp.sum(cp.square(X - point[0]) @ (1 / steps))
    cp.Problem(cp.Minimize(distance), [cp.abs(X) <= 0.4 * weights.T]).solve(solver="CLARABEL")
    assert G[0] == pytest.approx(X.value, abs=1e-3)
    assert gain == pytest.approx(gauge.gains((point - G) / steps))
    assert gauge.dual_gains(G) == pytest.approx(0.4)


def test_weights_on_rows_and_columns_leave_the_bounds_of_a_problem_alone():
    formulation = formulate(rl.L1Design(random_plant(2, 4, 4, 3, 2, 2, 0.8), 2, 2)._problem)
    found = []
    for own in (formulation, formulation.reweighted(np.array([1, 0.3, 2, 0.5]), np.arange(1.0, 4))):
        iteration = PrimalDualIteration(own, 128, 1e-4)
        while iteration.iterations < 1000:
            iteration.advance(Budget())
        found.append((own.prover.for_all(next(iteration.duals()), 64, 1e-5), iteration.upper))
    lowers, uppers = zip(*found, strict=True)
    assert 0.995 * max(uppers) < min(lowers) and max(lowers) <= min(uppers) * (1 + 1e-6)


def test_fitted_steps_close_the_gap_sooner_where_most_rows_are_idle():
    P = random_plant(3, 6, 12, 6, 2, 2, 0.95)
    formulation, gaps = formulate(rl.L1Design(P, 2, 2)._problem), []
    for fitting in (False, True):
        iteration = PrimalDualIteration(formulation, 512, 1e-2)
        while iteration.iterations < 200:
            iteration.advance(Budget())
            if fitting:
                iteration.fit_steps()
        gaps.append(iteration.gap)
    assert gaps[1] < gaps[0] / 1.5


def test_largest_eigenvalue_is_rounded_up():
    rng = np.random.default_rng(0)
    sizes, metric = np.append(rng.uniform(0, 1, 200), [4.0, 7.0]), rng.uniform(1, 9, 202)
    found = largest_eigenvalue(lambda x: sizes / metric * x, lambda x: metric * x, np.ones(202))
    assert 7.0 <= found <= 7.4


def test_an_integrator_beside_a_slow_weight_is_certified_for_all_controllers():
    G = ct.tf(1, [0.02, 1, 0])
    P = rl.augw(G, ct.tf([0.5, 5], [1, 5e-4]), 0.01)
    result = rl.L1Design(P, dt=0.01).solve()
    assert result.status == "optimal" and result.bound_scope == "all"
    loop = P.sample(0.01).lft(result.controller, 1, 1)
    assert rl.l1norm(loop, tol=1e-4) == pytest.approx(result.gamma, rel=2e-4)


@pytest.mark.parametrize(
    "zeros",
    [[1.0], [1.0, 1.0], [np.exp(2j), np.exp(-2j)], [1.0, np.exp(2j), np.exp(-2j)]],
    ids=["integrator", "double integrator", "undamped pair", "both"],
)
def test_zeros_on_the_unit_circle_have_the_closed_form(zeros):
    # With z = 2 w + U u, every loop is 2 at the zeros, so u = 0 is optimal.
    U = ct.ss(ct.tf(np.poly(zeros).real, np.poly([0.3] * len(zeros)), True))
    B, C = np.hstack([0 * U.B, U.B]), np.vstack([U.C, 0 * U.C])
    result = rl.L1Design(ct.ss(U.A, B, C, [[2, U.D[0, 0]], [1, 0]], True), 1, 1).solve()
    assert result.status == "optimal" and result.bound_scope == "all"
    assert result.lower_bound <= 2 <= result.gamma


def test_a_double_zero_at_one_fixes_the_sum_of_the_loop_but_not_its_slope():
    # The loop (3 - 2/z) + (1 - 1/z)^2 Q has the sum 1. A slow tail mends its slope cheaply.
    P = ct.tf([[[3, -2, 0], [1, -2, 1]], [[1], [0]]], [[[1, 0, 0]] * 2, [[1], [1]]], True)
    result = rl.L1Design(P, 1, 1).solve()
    assert result.status == "optimal" and result.bound_scope == "all"
    assert result.lower_bound <= 1 <= result.gamma


@pytest.mark.parametrize("seed", range(3))
def test_no_constant_or_tail_proves_more_than_the_optimum(seed):
    rng, basis = np.random.default_rng(seed), KautzBasis.spanning(2.0, 100.0, 3)
    prover = formulate(rl.L1Design(slow_zero(1.0), 1, 1)._problem).prover
    G = 0.1 * rng.standard_normal((1, 1, 8 + len(basis)))
    assert 0.99 < prover.for_all(Dual(G, tail=basis, level=np.ones((1, 1))), 16, 1e-4) <= 1
