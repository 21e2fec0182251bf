"""L1Design with objectives and limits other than peak gains, with sizes left out."""

import pickle

import control as ct
import numpy as np
import pytest
from reference import long_impulse, plain_l1, random_plant

import robustl1 as rl


def servo():
    return rl.augw(ct.tf([1], [1, -1.2], 0.1), ct.tf([0.5, -0.25], [1, -0.95], 0.1), 0.1)


def brackets(result, optimum, accuracy=1e-6):
    assert (result.status, result.bound_scope) == ("optimal", "all")
    return result.lower_bound <= optimum * (1 + accuracy) and optimum <= result.gamma * (
        1 + accuracy
    )


@pytest.mark.parametrize("solver", ["clarabel", "highs"])
@pytest.mark.parametrize(
    ("plant", "optimum"), [(rl.examples.multiblock, 71.1146), (rl.examples.third_order, 3.01155)]
)
def test_known_l1_optima_with_a_named_solver(plant, optimum, solver):
    result = rl.L1Design(plant()).solve(solver=solver, tol=2e-3)
    assert brackets(result, optimum, 2e-6) and result.info.solver == solver


@pytest.mark.parametrize("seed", range(3))
def test_h2_and_hinf_optima_are_those_of_the_riccati_solutions(seed):
    P = random_plant(seed, pole_radius=0.7 + 0.3 * seed, d22=True)
    assert brackets(rl.L1Design(P, 1, 1, minimize=rl.H2Gain()).solve(), rl.h2syn(P, 1, 1).gamma)
    optimum = rl.hinfsyn(P, 1, 1, tol=1e-4).gamma
    assert brackets(rl.L1Design(P, 1, 1, minimize=rl.HinfGain()).solve(tol=0.02), optimum, 2e-4)


def test_the_hinf_optimum_of_a_larger_loop():
    P = random_plant(1, n=2, nz=4, nw=3, pole_radius=0.5)
    result = rl.L1Design(P, 1, 1, minimize=rl.HinfGain()).solve(tol=0.02)
    assert brackets(result, rl.hinfsyn(P, 1, 1, tol=1e-4).gamma, 2e-4)


def test_model_matching_has_its_closed_form():
    # The target is 1 / z, and the loop vanishes at z = 2, where the error is then 1 / 2.
    G = ct.ss(ct.tf([1, -2], [1, 0], 1))
    P = ct.ss(G.A, [[0, G.B[0, 0]]], [[G.C[0, 0]], [0]], [[0, G.D[0, 0]], [1, 0]], 1)
    design = rl.L1Design(P, 1, 1, minimize=rl.HinfGain(target=ct.tf(1, [1, 0], 1)))
    assert brackets(design.solve(), 0.5)


@pytest.mark.parametrize("seed", range(4))
def test_mixed_limits_hold_and_no_other_design_beats_the_bound(seed):
    P = random_plant(seed, nz=2, nw=2, pole_radius=0.6 + 0.2 * seed, d22=seed % 2)
    limited = [rl.HinfGain(0), rl.H2Gain(1, 0), rl.PeakGain(1, 1) + 0.5 * rl.InitialStateGain(0)]
    other = rl.L1Design(P, 1, 1, minimize=sum(limited)).solve(taps=6)
    bounds = [1.03 * gain(other) for gain in limited]
    limits = [gain <= bound for gain, bound in zip(limited, bounds, strict=True)]
    design = rl.L1Design(P, 1, 1, subject_to=limits)
    result = design.solve()
    assert brackets(result, design.solve(taps=48, tol=1e-4).gamma, 1e-3)
    loop, h = result.closed_loop, long_impulse(result.closed_loop)
    assert result.gamma == pytest.approx(plain_l1(loop), rel=1e-7)
    assert np.linalg.norm(np.fft.rfft(h[0], 1 << 16), axis=0).max() <= bounds[0]
    assert np.linalg.norm(h[1, 0]) <= bounds[1]
    assert all(row.met for row in pickle.loads(pickle.dumps(result)).specifications)


def test_limits_on_separate_channels_and_scales():
    P, gammas = rl.examples.multiblock(), []
    for scale in (1.0, 1e6):
        scaled = np.diag([scale, 1 / scale, 1]) * P
        limits = [rl.PeakGain(1, 1) <= 5 / scale]
        result = rl.L1Design(scaled, 1, 1, minimize=rl.H2Gain(0, 0), subject_to=limits).solve()
        assert (result.status, result.bound_scope) == ("optimal", "all")
        gammas.append(result.gamma / scale)
    assert gammas[0] == pytest.approx(gammas[1], rel=1e-2)


def test_a_band_limit_holds_between_any_grid_points():
    limit = rl.HinfGain(0, band=(0, 3)) <= 0.08
    result = rl.L1Design(servo(), subject_to=[limit]).solve()
    assert (result.status, result.bound_scope) == ("optimal", "all") and result.lower_bound > 1.11
    gains = abs(result.closed_loop[0, 0](np.exp(1j * np.linspace(0, 0.3, 2000))))
    assert 0.079 < gains.max() <= 0.08


@pytest.mark.parametrize("first", [0.6, 0.5], ids=["clear", "touching"])
def test_an_envelope_holds_for_ever(first):
    lower, upper = -0.3, np.r_[np.full(3, first), -0.15, 0.05]
    result = rl.L1Design(servo(), subject_to=[rl.Envelope("step", lower, upper, 0)]).solve()
    step = long_impulse(result.closed_loop)[0, 0].cumsum()
    assert result.status == "optimal" and result.lower_bound > 1.11
    assert (
        step.min() >= lower - 1e-7 and np.all(step[:5] <= upper + 1e-7) and step[4:].max() <= 0.05
    )
    assert result.plot("specifications").axes.shape == (2, 1)


def test_q_bound_with_automatic_sizes():
    P = random_plant(0)
    result = rl.L1Design(P, 1, 1, minimize=rl.H2Gain()).solve(q_bound=0.2, tol=1e-3)
    assert (result.status, result.bound_scope, result.info.q_bound) == ("optimal", "q_bound", 0.2)
    assert 0.19 < plain_l1(result.controller.feedback(P[2, 2], 1)) <= 0.2
    assert result.lower_bound > 1.001 * rl.h2syn(P, 1, 1).gamma


def test_q_is_compressed():
    result = rl.L1Design(servo()).solve(solver="clarabel")
    assert brackets(result, 1.1) and result.controller.nstates < result.info.taps / 2


def test_conflicting_limits_are_named_with_advice_that_works():
    effort, peak = rl.PeakGain(1), rl.HinfGain(0)
    with pytest.raises(rl.InfeasibleError, match="no controller keeps") as caught:
        rl.L1Design(servo(), subject_to=[effort <= 0.15, peak <= 0.6, rl.H2Gain() <= 9]).solve()
    message = str(caught.value)
    assert "H2Gain" not in message
    a, b = (float(message.split(f"{gain!r} to ")[1].split()[0]) for gain in (effort, peak))
    assert rl.L1Design(servo(), subject_to=[effort <= a, peak <= b]).solve().gamma < 2
    with pytest.raises(rl.InfeasibleError):
        rl.L1Design(servo(), subject_to=[effort <= 0.96 * a, peak <= 0.96 * b]).solve()


def test_an_impossible_envelope_says_how_far_to_widen_it():
    # The plant's delay leaves the first sample of the weighted error at 0.5.
    with pytest.raises(rl.InfeasibleError, match=r"Envelope.* outward by 0\.10"):
        rl.L1Design(servo(), subject_to=[rl.Envelope("step", -0.4, 0.4, 0)]).solve()


@pytest.mark.parametrize("sizes", [{}, {"taps": 4}])
def test_highs_refuses_a_conic_objective_under_linear_limits(sizes):
    design = rl.L1Design(servo(), minimize=rl.H2Gain(), subject_to=[rl.PeakGain() <= 5])
    with pytest.raises(rl.SolverError, match="linear programs only"):
        design.solve(solver="highs", **sizes)


@pytest.mark.parametrize("pole", [1.0, -1.0])
@pytest.mark.parametrize(
    "limit", [rl.HinfGain(1) <= 0.2, rl.Envelope("step", -0.6, 0.6, outputs=0)], ids=repr
)
def test_a_pole_on_the_circle_still_gives_a_bound_for_all(pole, limit):
    # S starts at 1 and is 0 at the pole, so |S|_1 >= 2, which any small gain attains.
    P = rl.augw(ct.tf([0.1], [1, -pole], 0.1), 0.5, 0.1)
    design = rl.L1Design(P, minimize=rl.PeakGain(0), subject_to=limit)
    result = design.solve(solver="clarabel")
    assert brackets(result, 1.0) and result.info.horizon < 1000


def test_a_limit_that_an_integrator_rules_out_is_refuted():
    P = rl.augw(ct.tf([0.1], [1, -1], 0.1), 0.5, 0.1)
    with pytest.raises(rl.InfeasibleError, match=r"no controller keeps .* less than 11.1%"):
        rl.L1Design(P, minimize=rl.HinfGain(), subject_to=rl.PeakGain(0) <= 0.9).solve()
