"""Affine laws for time-varying plants."""

import itertools
import pickle

import control as ct
import cvxpy as cp
import numpy as np
import pytest
from reference import random_plant

import robustl1 as rl


def varying(count, **sizes):
    return [random_plant(10 + t, n=2, nz=1, pole_radius=0.9, **sizes) for t in range(count)]


def run_output_feedback(steps, g, G, x, w):
    """States, controls and errors under (1.4), for one error and any feedthrough."""
    states, controls, errors, y, nw = [x], [], [], [], len(w)
    for t, P in enumerate(steps):
        known = P.C[1:] @ x + P.D[1:, :nw] @ w[:, t]
        u = g[t] + sum(G[t, s] @ y[s] for s in range(t)) + G[t, t] @ known
        u = np.linalg.solve(np.eye(len(u)) - G[t, t] @ P.D[1:, nw:], u)
        both = np.append(w[:, t], u)
        y.append(P.C[1:] @ x + P.D[1:] @ both)
        errors.append(P.C[:1] @ x + P.D[:1] @ both)
        x = P.A @ x + P.B @ both
        states.append(x)
        controls.append(u)
    return [np.transpose(signal) for signal in (states, controls, errors)]


@pytest.mark.parametrize("seed", range(3))
def test_both_forms_give_the_same_trajectories(seed):
    rng, steps = np.random.default_rng(seed), varying(5, nmeas=3, ncon=2, d22=True)
    g = rng.standard_normal((5, 2))
    G = 0.3 * rng.standard_normal((5, 5, 2, 3)) * np.tri(5)[:, :, None, None]
    law = rl.AffineLaw.from_output_feedback(steps, 3, 2, g=g, G=G)
    x, w = rng.standard_normal(2), rng.standard_normal((2, 5))
    for ours, plain in zip(law.simulate(w, x), run_output_feedback(steps, g, G, x, w), strict=True):
        assert ours == pytest.approx(plain)
    for back, given in zip(law.to_output_feedback(), (g, G), strict=True):
        assert back == pytest.approx(given)


@pytest.mark.filterwarnings("ignore:invalid value")  # from the bound propagation of cvxpy
@pytest.mark.parametrize("solver", [None, "highs"])
def test_limits_hold_at_every_corner_and_the_optimum_is_that_of_the_corners(solver):
    steps, boxes = varying(3, nw=1, d22=True), [(0.0, 1.0), (-1.0, 1.0)] + [(-0.2, 0.6)] * 3
    corners = np.array(list(itertools.product(*boxes)))
    result = rl.FiniteHorizonDesign(
        steps,
        1,
        1,
        initial_state=([0, -1], 1),
        disturbance=(-0.2, 0.6),
        control_limits=(-0.3, 0.5),
        state_limits=(None, [4, 5]),
    ).solve(solver=solver)
    g, G = pickle.loads(pickle.dumps(result)).law.to_output_feedback()
    runs = [run_output_feedback(steps, g, G, c[:2], c[None, 2:]) for c in corners]
    for k, ranges in enumerate((result.states, result.controls, result.errors)):
        signal = np.array([run[k] for run in runs])
        assert ranges == pytest.approx(np.array([signal.min(axis=0), signal.max(axis=0)]))
    assert result.controls.min() >= -0.3 - 1e-7 and result.controls.max() <= 0.5 + 1e-7
    assert result.controls.max() > 0.4999 or result.controls.min() < -0.2999

    h, H, level = cp.Variable(3), cp.Variable((3, 3)), cp.Variable()
    x = free = corners[:, :2].T
    v, limits = [], []
    for t, (P, w) in enumerate(zip(steps, corners[:, 2:].T[:, None], strict=True)):
        v.append(P.C[1:] @ free + P.D[1, 0] * w)
        u = h[t] + sum(H[t, s] * v[s] for s in range(t + 1))
        z = P.C[:1] @ x + P.D[0, 0] * w + P.D[0, 1] * u
        x, free = P.A @ x + P.B[:, :1] @ w + P.B[:, 1:] @ u, P.A @ free + P.B[:, :1] @ w
        limits += [cp.abs(z) <= level, u <= 0.5, u >= -0.3, x[0] <= 4, x[1] <= 5]
    value = cp.Problem(cp.Minimize(level), limits).solve("HIGHS")
    assert result.status == "optimal" and result.lower_bound <= value
    assert result.gamma == pytest.approx(value, rel=1e-6)
    assert result.plot().axes.shape == (3, 1)


def test_a_long_horizon_on_an_unstable_plant_approaches_the_l1_optimum():
    P = random_plant(1, n=2, pole_radius=2.5)  # it amplifies an error 1e12 times
    result, forever = rl.FiniteHorizonDesign([P] * 30, 1, 1).solve(), rl.L1Design(P, 1, 1).solve()
    assert result.gap < 1e-5
    assert 0.97 * forever.lower_bound < result.gamma < forever.gamma


def test_redundant_noiseless_sensors():
    steps = [rl.examples.double_pendulum()] * 16
    result = rl.FiniteHorizonDesign(steps, initial_state=0.1, control_limits=3).solve(tol=1e-3)
    assert result.status == "optimal"
    w = np.random.default_rng(0).choice([-1, 1], (1, 16))
    states = result.law.simulate(w, [0.1, -0.1, 0.1, 0.1])[0]
    assert np.all(abs(states - result.states.mean(0)) <= np.ptp(result.states, axis=0) / 2 + 1e-6)


def test_an_output_feedback_that_rounding_spoils_is_flagged():
    law = rl.AffineLaw(
        [ct.ss(0.5, [[1, 1]], 1, 0, 1)] * 30, 1, 1, h=0, H=np.eye(30)[..., None, None] * 9
    )
    with pytest.warns(rl.RobustL1Warning, match="rounding errors"):
        law.to_output_feedback()


def integrator(**problem):
    return rl.FiniteHorizonDesign([ct.ss(1, [[1, 1]], 1, 0, 1)] * 4, 1, 1, **problem)


def test_conflicting_limits_say_how_far_to_move():
    # Four disturbances add 4 to the state, and three controls in reply take 3 r off.
    with pytest.raises(rl.InfeasibleError, match=r"state_limits on x\[0\].*control_limits.*60\.0"):
        integrator(state_limits=1, control_limits=0.5).solve()
    assert integrator(state_limits=1.601, control_limits=0.801).solve().status == "optimal"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rl.FiniteHorizonDesign(random_plant(0), 1, 1), "one StateSpace a time step"),
        (lambda: rl.FiniteHorizonDesign([*varying(1), random_plant(0)], 1, 1), r"steps\[1\] has"),
        (lambda: integrator(disturbance=(1, 0)), "disturbance is empty"),
        (lambda: integrator(disturbance=(None, 1)), "disturbance holds -inf"),
        (lambda: integrator(state_limits=(0, np.ones((1, 4)))), r"state_limits.*\(1, 5\)"),
        (lambda: integrator(control_limits=[1, 2, 3]), r"control_limits must be .*lower, upper"),
        (lambda: integrator(minimize="e"), "unknown channel 'e'"),
        (lambda: rl.AffineLaw(varying(2), 1, 1, h=0, H=1), r"H\[0, 1\] is not zero"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(rl.RobustL1Error, match=message):
        call()
