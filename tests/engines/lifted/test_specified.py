import dataclasses
import pickle

import control as ct
import numpy as np
import pytest
from finely import periods_to_settle, worst_peak

import robustl1 as rl

OSCILLATOR = ct.ss(
    [[0, 1], [-100, -0.2]],
    [[0, 0, 0], [100, 0, 100]],
    [[1, 0], [0, 0], [1, 0]],
    [[0, 0, 0], [0, 0, 0.01], [0, 0.001, 0]],
)


def simulated(P, result, delays=(), steps=128, **channels):
    return worst_peak(
        P, result.controller, steps, periods_to_settle(result) + 10, delays, **channels
    )


@pytest.fixture(scope="module")
def limited():
    goal, limit = rl.PeakGain(0), rl.PeakGain(1) <= 0.018
    design = rl.L1Design(OSCILLATOR, 1, 1, minimize=goal, subject_to=[limit], dt=0.1)
    return design.solve(between_samples=True)


def test_the_optimum_of_an_integrator_is_one_period_of_drift():
    P = ct.ss(0, [[1, 1]], [[1], [1]], 0)
    result = rl.L1Design(P, 1, 1, dt=0.25).solve(between_samples=True, tol=1e-3)
    assert result.status == "optimal"
    assert result.lower_bound <= 0.25 <= result.gamma


def test_the_oscillator_loses_its_hidden_peak():
    design = rl.L1Design(OSCILLATOR, 1, 1, dt=0.1)
    held, result = design.solve(), design.solve(between_samples=True)
    assert (result.status, result.bound_scope) == ("optimal", "all")
    assert held.gamma < result.lower_bound < result.gamma < held.between_samples / 10
    assert result.gamma / 1.003 <= simulated(OSCILLATOR, result) <= result.gamma
    assert result.between_samples == result.gamma
    assert result.plant.D.shape == (3, 3)
    assert result.closed_loop.D.shape == (2, 2)


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_holds_against_a_design_on_a_finely_divided_period(seed):
    rng = np.random.default_rng(seed)
    A = 2 * rng.normal(size=(2, 2))
    A -= (np.linalg.eigvals(A).real.max() - (0.4 if seed % 2 else -0.4)) * np.eye(2)
    B, C, dt, parts = rng.normal(size=(2, 2)), rng.normal(size=(2, 2)), 0.5, 24
    P = ct.ss(A, np.insert(B, 1, 0.0, 1), C, [[0, 0, 0.1], [0, 0.05, 0]])
    # The inputs are [w on each part, noise, u], and the outputs [z after each part, y].
    fine, rows, x = P.sample(dt / parts), [], np.eye(2, parts + 4)
    u, noise = np.eye(parts + 4)[-1], np.eye(parts + 4)[-2]
    for part in range(parts + 1):
        rows.append(C[0] @ x + 0.1 * u)
        if part < parts:
            x = (
                fine.A @ x
                + np.outer(fine.B[:, 0], np.eye(parts + 4)[2 + part])
                + np.outer(fine.B[:, 2], u)
            )
    M = np.vstack([*rows, C[1] @ np.eye(2, parts + 4) + 0.05 * noise])
    other = rl.L1Design(ct.ss(x[:, :2], x[:, 2:], M[:, :2], M[:, 2:], dt), 1, 1).solve()
    result = rl.L1Design(P, 1, 1, dt=dt).solve(between_samples=True)
    assert result.status == "optimal"
    assert other.lower_bound <= result.gamma
    assert result.lower_bound <= 1.002 * other.gamma
    assert result.gamma / 1.005 <= simulated(P, result) <= result.gamma


def test_limits_hold_between_samples(limited):
    assert limited.status == "optimal"
    assert 0.0175 < simulated(OSCILLATOR, limited, rows=[1]) <= 0.018
    assert limited.gamma / 1.003 <= simulated(OSCILLATOR, limited, rows=[0]) <= limited.gamma


def test_a_limit_that_only_the_samples_keep_is_infeasible():
    design = rl.L1Design(OSCILLATOR, 1, 1, subject_to=[rl.PeakGain(0) <= 1.1], dt=0.1)
    assert design.solve().specifications[1].met
    with pytest.raises(rl.InfeasibleError, match=r"PeakGain\(0\)"):
        design.solve(between_samples=True)


def test_other_specifications_stay_those_of_the_sampled_loop():
    goal, limits = rl.PeakGain(0) + 0.5 * rl.H2Gain(0), [rl.DiskMargin() >= 0.8]
    design = rl.L1Design(OSCILLATOR, 1, 1, minimize=goal, subject_to=limits, dt=0.1)
    result = design.solve(between_samples=True, tol=0.03)
    peak, energy, _ = (row.achieved for row in result.specifications)
    assert result.status == "optimal"
    assert result.margins.disk >= 0.8 * (1 - 1e-6)
    assert energy == pytest.approx(rl.H2Gain(0)(result.closed_loop))
    assert peak / 1.005 <= simulated(OSCILLATOR, result, rows=[0]) <= peak
    assert "sampled loop, not in continuous time: H2Gain(0), DiskMargin()" in repr(result)


def test_verify_proves_a_mixed_objective_in_two_parts():
    design = rl.L1Design(OSCILLATOR, 1, 1, minimize=rl.PeakGain(0) + 0.5 * rl.H2Gain(0), dt=0.1)
    report = rl.verify(design.solve(between_samples=True, tol=0.1))
    assert (
        report["gamma: its peak gains"].status
        == report["gamma: its other terms"].status
        == "proved"
    )


def test_an_initial_controller_is_never_beaten_by_a_worse_one(limited):
    design = rl.L1Design(OSCILLATOR, 1, 1, minimize=rl.PeakGain(0), dt=0.1)
    result = design.solve(between_samples=True, initial=limited, tol=0.5)
    assert result.gamma <= 1.005 * limited.gamma
    assert result.initial_controller.nstates == limited.controller.nstates


def test_a_reduction_is_verified_between_samples(limited):
    small = pickle.loads(pickle.dumps(limited)).reduce(order=2)
    assert small.controller.nstates == 2 < limited.controller.nstates
    assert small.lower_bound == limited.lower_bound
    assert simulated(OSCILLATOR, small, rows=[1]) <= 0.018
    assert small.gamma / 1.003 <= simulated(OSCILLATOR, small, rows=[0]) <= small.gamma
    assert small.between_samples == small.gamma
    assert rl.verify(small)


def test_verify_proves_the_claims_of_continuous_time(limited, tmp_path):
    rl.savemat(tmp_path / "result.mat", limited)
    for result in (limited, rl.loadmat(tmp_path / "result.mat")["result"]):
        report = rl.verify(result)
        assert report
        assert report.not_covered == ("lifting", "lower_bound")
        assert report["PeakGain(1) <= 0.018"].status == "proved"
    assert (
        rl.verify(dataclasses.replace(limited, gamma=0.99 * limited.gamma))["gamma"].status
        == "refuted"
    )


@pytest.mark.parametrize("place", ["input", "output"])
def test_a_fractional_delay_of_an_unstable_plant(place):
    G, wait, plain = ct.ss(0.5, [[1, 1]], [[1], [1]], 0), rl.delay(0.35), np.diag([1.0, 0.0])
    late = plain + np.diag([0.0, 1.0]) * wait
    P = G * late if place == "input" else late * G
    # With the delay as the leading channel
    if place == "input":
        opened = ct.ss(0.5, [[1, 1, 0]], [[0], [1], [1]], [[0, 0, 1], [0, 0, 0], [0, 0, 0]])
    else:
        opened = ct.ss(0.5, [[0, 1, 1]], [[1], [1], [0]], [[0, 0, 0], [0, 0, 0], [1, 0, 0]])
    result = rl.L1Design(P, 1, 1, dt=0.25).solve(between_samples=True)
    assert result.status == "optimal"
    assert result.gamma / 1.01 <= simulated(opened, result, [0.35], 160) <= 1.002 * result.gamma
    # Nothing can be done about the last 0.35 + 0.25 seconds.
    assert result.gamma >= (np.exp(0.5 * 0.6) - 1) / 0.5


def test_a_disturbance_that_is_measured_before_it_arrives():
    # The load passes a lag, which is measured. It reaches the error 0.6 later, and u at once.
    lag, plant = ct.tf(1, [0.5, 1]), ct.tf(1, [1, 1])
    mixing = np.array([[1.0], [0.0]]) * plant * np.array([[0.0, 1.0]])
    P = (np.array([[1.0], [0.0]]) * rl.delay(0.6) + np.array([[0.0], [1.0]])) * lag * np.array(
        [[1.0, 0.0]]
    ) + mixing
    A, B, C = np.diag([-2.0, -1.0]), [[0, 2, 0], [0, 0, 1]], [[1, 0], [0, 1], [1, 0]]
    opened = ct.ss(A, B, C, [[0, 0, 0], [1, 0, 0], [0, 0, 0]])
    result = rl.L1Design(P, 1, 1, dt=0.25).solve(between_samples=True, tol=0.05)
    assert result.status == "optimal"
    assert result.gamma < 0.3  # without control it is 1
    assert result.gamma / 1.02 <= simulated(opened, result, [0.6], 200) <= 1.01 * result.gamma
    assert "gamma" in rl.verify(result).not_covered


@pytest.mark.parametrize(
    ("P", "problem", "options", "words"),
    [
        (OSCILLATOR.sample(0.1), {}, {}, "needs the continuous plant"),
        (OSCILLATOR, {"minimize": rl.H2Gain()}, {}, "this problem has none"),
        (OSCILLATOR, {}, {"taps": 8}, "finite program"),
        (ct.ss(1, [[1, 1]], [[1], [1]], 0), {}, {"q_bound": 3}, "needs a stable plant"),
        (rl.augw(ct.tf(1, [1, 1]), ct.tf(1, [1, 0]), 0.1), {}, {}, "integrating weight"),
    ],
)
def test_what_cannot_be_done_is_refused(P, problem, options, words):
    with pytest.raises(rl.RobustL1Error, match=words):
        rl.L1Design(P, 1, 1, dt=0.1, **problem).solve(between_samples=True, **options)
