import dataclasses

import control as ct
import numpy as np
import pytest
from reference import long_impulse, plain_l1, radius, random_plant

import robustl1 as rl

IAE = rl.IntegratedError("e", "load")


def regulator(G, noise=0.01):
    """A load at the input of a discrete model, and a noisy sensor."""
    G = ct.ss(G)
    B, C = np.hstack([G.B, 0 * G.B, G.B]), np.vstack([G.C, 0 * G.C, G.C])
    names = {"inputs": ["load", "noise", "u"], "outputs": ["e", "effort", "y"]}
    D = [[0, 0, 0], [0, 0, 1], [0, noise, 0]]
    return rl.GeneralizedPlant(ct.ss(G.A, B, C, D, G.dt, **names), 1, 1)


def simulated(loop):
    """The IAE of the first output, and its final value, after a step of the first input."""
    step = long_impulse(loop)[0, 0].cumsum()
    return loop.dt * np.abs(step).sum(), step[-1]


def integrators(K):
    return int(np.sum(np.linalg.eigvals(K.A) == 1))


LAG = regulator(ct.tf([0.1], [1, -0.9, 0, 0], 0.5))
SERVO = regulator(ct.tf([1], [0.2, 1, 0]).sample(0.05))


def test_the_least_integrated_error_of_a_dead_time_has_a_closed_form():
    # The step shows after 3 samples, and the answer to it after 3 more. Then the error can be 0.
    least = 0.5 * sum(1 - 0.9**k for k in (1, 2, 3))
    result = rl.L1Design(LAG, minimize=IAE).solve(tol=1e-3)
    assert result.lower_bound <= least <= result.gamma <= least * 1.002


@pytest.mark.parametrize("P", [LAG, SERVO])
def test_integral_action_is_exact_before_and_after_reduction(P):
    limits = [rl.DiskMargin() >= 0.8, rl.PeakGain("effort") <= 2.5]
    result = rl.L1Design(P, minimize=IAE, subject_to=limits).solve()
    assert (result.status, result.bound_scope) == ("optimal", "all")
    for design in (result, result.reduce(tol=0.05), result.reduce(order=3)):
        area, final = simulated(P.lft(design.controller, 1, 1))
        assert integrators(design.controller) == 1 and abs(final) < 1e-9
        assert design.gamma == pytest.approx(area, rel=1e-5) == IAE(design.closed_loop)
        assert design.margins.disk >= 0.8 and rl.verify(design)
    assert design.controller.nstates <= 3


def test_no_pi_controller_beats_the_bound():
    result = rl.L1Design(LAG, minimize=IAE, subject_to=[rl.DiskMargin() >= 0.8]).solve()
    areas = []
    for kp, ki in np.ndindex(8, 8):
        K = -ct.ss(0.4 * kp + ct.tf([0.04 * (ki + 1), 0], [1, -1], 0.5))
        if radius(LAG.lft(K, 1, 1)) < 0.999 and rl.margins(LAG, K).disk >= 0.8:
            areas.append(simulated(LAG.lft(K, 1, 1))[0])
    assert result.lower_bound <= result.gamma < min(areas)


def test_splitting_agrees_with_a_finite_program():
    design = rl.L1Design(LAG, minimize=IAE, subject_to=[rl.PeakGain("effort") <= 1.6])
    result, finite = design.solve(tol=2e-3), design.solve(taps=60)
    assert result.lower_bound <= finite.gamma == pytest.approx(result.gamma, rel=1e-2)
    assert integrators(finite.controller) == 1


@pytest.mark.parametrize("objective", [rl.PeakGain("e"), rl.PeakGain("e") + 0.1 * IAE])
def test_it_serves_as_a_limit_and_in_a_sum(objective):
    result = rl.L1Design(LAG, minimize=objective, subject_to=[IAE <= 1.5]).solve(tol=0.02)
    area, final = simulated(result.closed_loop)
    assert area <= 1.5 and abs(final) < 1e-9 and result.status == "optimal"


def test_two_loops_get_two_integrators_in_any_units():
    G = random_plant(2, nz=0, nw=2, nmeas=2, ncon=2)
    gammas = []
    for units in (np.ones(2), np.array([1e3, 1e-2])):
        C, B = np.vstack([G.C, units[:, None] * G.C]), G.B * np.append([1, 1], 1 / units)
        P = ct.ss(G.A, B, C, 0, G.dt)
        result = rl.L1Design(P, 2, 2, minimize=rl.IntegratedError()).solve()
        steps = long_impulse(P.lft(result.controller, 2, 2)).cumsum(axis=2)
        assert integrators(result.controller) == 2 and np.abs(steps[:, :, -1]).max() < 1e-8
        assert result.gamma == pytest.approx(np.abs(steps).sum(axis=(1, 2)).max(), rel=1e-4)
        gammas.append(result.gamma)
    assert gammas[0] == pytest.approx(gammas[1], rel=0.02)


def test_tracking_with_a_plant_that_integrates_adds_no_integrator():
    P = rl.augw(ct.tf([0.1], [1, -1], 0.1), 1, 1)
    goal = rl.IntegratedError(0)
    result = rl.L1Design(P, minimize=goal, subject_to=[rl.PeakGain(1) <= 4]).solve()
    area, final = simulated(P.lft(result.controller, 1, 1))
    assert result.gamma == pytest.approx(area, rel=1e-5) and abs(final) < 1e-9
    assert integrators(result.controller) == 0 and rl.verify(result)


def test_a_loop_with_an_offset_has_no_integrated_error():
    assert rl.IntegratedError()(ct.tf([1, -0.999], [1, -0.5], 0.1)) == np.inf
    assert rl.IntegratedError()(ct.tf([1, 0], [1, 2])) == pytest.approx(0.5)
    result = rl.L1Design(LAG, minimize=IAE).solve()
    proportional = dataclasses.replace(result, controller=ct.ss([], [], [], -1.0, 0.5))
    assert rl.verify(proportional)["gamma"].status == "refuted"


@pytest.mark.parametrize(
    ("gain", "words"),
    [(rl.IntegratedError("e"), "sensor noise"), (rl.IntegratedError("effort", "load"), "effort")],
)
def test_errors_that_no_integrator_removes_are_named(gain, words):
    with pytest.raises(rl.PlantError, match=words):
        rl.L1Design(LAG, minimize=gain)


def test_a_zero_at_one_is_named():
    with pytest.raises(rl.PlantError, match="cannot hold"):
        G = ct.tf([1, -1], [1, -0.5, 0], 1)
        rl.L1Design(rl.augw(G, 1), minimize=rl.IntegratedError())


@pytest.mark.parametrize("G", [ct.tf(1, [2, 1]), ct.tf(1, [0.2, 1, 0])])
def test_an_integrating_weight_gives_the_limit_of_slow_ones(G):
    weights = (ct.tf([0.5, -0.4], [1, -pole], 0.1) for pole in (1.0, 0.9995))
    result, near = (rl.L1Design(rl.augw(G.sample(0.1), W, 0.2)).solve() for W in weights)
    assert integrators(result.controller) == 1 and "controllers that have those" in repr(result)
    assert result.status == near.status == "optimal"
    assert result.gamma == pytest.approx(near.gamma, rel=0.03)
    assert result.gamma == pytest.approx(plain_l1(result.closed_loop), rel=1e-5)
    z, whole = np.exp(0.3j), result.plant.lft(result.controller, 1, 1)
    assert result.closed_loop(z) == pytest.approx(whole(z))
    assert result.margins.stable and rl.verify(result) and rl.verify(result.reduce(tol=0.1))
    result.plot("step")
