import math

import control as ct
import numpy as np
import pytest
from finely import periods_to_settle, worst_peak

import robustl1 as rl
from robustl1.analysis.between_samples import Goal, PeakMeter
from robustl1.analysis.l1 import peak_gain
from robustl1.systems.continuous import ContinuousPlant
from robustl1.systems.convert import realize
from robustl1.systems.lifting import LiftedPeriod, Parts

# x'' = -100 x - 0.2 x' + 100 (load + u), with a noisy sensor and a weight on u
OSCILLATOR = ct.ss(
    [[0, 1], [-100, -0.2]],
    [[0, 0, 0], [100, 0, 100]],
    [[1, 0], [0, 0], [1, 0]],
    [[0, 0, 0], [0, 0, 0.01], [0, 0.001, 0]],
)


def bracket(P, K, delays=(), accuracy=5e-3):
    """Both bounds on the whole peak gain, and the gain of the plant that a design would use."""
    plant = ContinuousPlant(realize(P), K.ninputs, K.noutputs, K.dt, delays)
    lifted = LiftedPeriod(plant, free=range(plant.nw), watched=range(plant.nz))
    meter, goal, K = (
        PeakMeter(lifted),
        Goal(range(plant.nz), np.ones(plant.nw), accuracy),
        realize(K),
    )
    bounds = meter.measure(K, lambda _: [goal])
    parts = meter.refined_parts(Parts.fewest(lifted), K, lambda _: [goal])
    peaks = (gains.peak(goal.errors, goal.weights) for gains in (bounds.lower, bounds.upper))
    return *peaks, peak_gain(parts.plant(lifted).system.lft(K))


def idle(dt):
    return ct.ss([], [], [], 0.0, dt)


@pytest.mark.parametrize("dt", [1e-3, 0.3, 0.8])
def test_without_control_it_is_the_l1_norm_of_the_continuous_plant(dt):
    damping, frequency = 0.7, 9.0
    P = ct.ss([[-damping, frequency], [-frequency, -damping]], [[0, 0], [1, 0]], [[1, 0]] * 2, 0)
    exact = frequency / (damping**2 + frequency**2) / math.tanh(math.pi * damping / frequency / 2)
    lower, upper, _ = bracket(P, idle(dt), accuracy=2e-4)
    assert exact * (1 - 3e-4) < lower < exact * (1 + 1e-6)
    assert exact <= upper < exact * (1 + 3e-4)


def test_deadbeat_integrator_has_its_closed_form():
    # x' = w + u with u = -(x + noise) / dt. The peak is at the end of the period: dt + the noise.
    dt, P = 0.5, ct.ss(0, [[1, 0, 1]], [[1], [1]], [[0, 0, 0], [0, 0.25, 0]])
    lower, upper, designed = bracket(P, ct.ss([], [], [], -1 / dt, dt))
    assert (lower, upper, designed) == pytest.approx([dt + 0.25] * 3, rel=1e-6)
    assert upper >= dt + 0.25


@pytest.mark.parametrize("fast", [1e3, 1e6, 1e9])
def test_a_stiff_plant_in_mixed_states_has_the_gain_of_its_modes(fast):
    # The response fast e^(-fast t) - e^(-t) changes its sign once.
    T = np.array([[1.0, 0.5], [-0.25, 1.0]])
    A, B, C = np.diag([-fast, -1.0]), [[fast, 0], [1, 0]], [[1.0, -1.0]] * 2
    P = ct.ss(T @ A @ np.linalg.inv(T), T @ B, C @ np.linalg.inv(T), 0)
    crossing = math.log(fast) / (fast - 1)
    exact = 2 * (math.exp(-crossing) - math.exp(-fast * crossing))
    lower, upper, _ = bracket(P, idle(0.5))
    assert 0.994 * exact < lower < (1 + 1e-5) * exact < upper < 1.006 * exact


def random_loop(seed):
    """A sparse plant with feedthrough anywhere, and delays that lie in no loop."""
    rng = np.random.default_rng(seed)
    n, count, (nw, nz, nu, ny) = rng.integers(2, 5), seed % 4, rng.integers(1, 3, 4)
    shape = n + count + nz + ny, n + count + nw + nu
    M, order = rng.normal(size=shape) * (rng.random(shape) < 0.55), rng.permutation(n + count)
    M[: n + count, : n + count] *= order[:, None] > order
    M[range(n), range(n)] = -rng.uniform(1.5, 4, n)
    P = ct.ss(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:], remove_useless_states=False)
    gains = 0.06 * rng.normal(size=(nu, 1 + ny))
    K = ct.ss(0.3, rng.normal(size=(1, ny)), gains[:, :1], gains[:, 1:], 0.5)
    return P, K, tuple(0.05 * rng.integers(1, 20, count))


@pytest.mark.parametrize("seed", range(12))
def test_bounds_hold_a_simulation_of_the_worst_input_with_any_delays(seed):
    P, K, delays = random_loop(seed)
    lower, upper, designed = bracket(P, K, delays)
    simulated = worst_peak(P, K, 160, 28, delays)
    assert 0.998 * simulated < upper < 1.005 * lower < 1.015 * simulated
    assert 0.99 * upper < designed <= upper


@pytest.mark.parametrize("seed", range(6))
def test_between_samples_is_within_a_percent_above_a_simulation(seed):
    rng = np.random.default_rng(seed)
    A, D = 2 * rng.normal(size=(3, 3)), 0.2 * rng.normal(size=(4, 4))
    A -= (np.linalg.eigvals(A).real.max() - (0.5 if seed % 2 else -0.5)) * np.eye(3)
    B = rng.normal(size=(3, 4)) * [1, seed % 3 == 0, 1, 1]
    D[2:, 0] = 0.0
    P = ct.ss(A, B, rng.normal(size=(4, 3)), D)
    result = rl.L1Design(P, 2, 2, dt=0.4).solve(tol=0.2)
    simulated = worst_peak(P, result.controller, 256, periods_to_settle(result))
    assert simulated <= result.between_samples <= 1.01 * simulated
    assert result.between_samples >= result.gamma


def test_the_stiff_motor_agrees_with_a_simulation():
    # After the DC motor of the Control Tutorials for MATLAB and Simulink
    J, b, k, R, L = 3.2284e-6, 3.5077e-6, 0.0274, 4.0, 2.75e-6
    A = [[0, 1, 0], [0, -b / J, k / J], [0, -k / L, -R / L]]
    B, C = [[0, 0, 0], [0.02 / J, 0, 0], [0, 0, 1 / L]], [[1, 0, 0], [0, 0, 0.05], [1, 0, 0]]
    P = ct.ss(A, B, C, [[0, 0, 0], [0, 0, 0], [0, 7.7e-4, 0]])
    result = rl.L1Design(P, 1, 1, dt=0.002).solve(tol=0.1)
    simulated = worst_peak(P, result.controller, 400, periods_to_settle(result))
    assert simulated <= result.between_samples <= 1.01 * simulated


def test_it_depends_on_no_unit_and_on_no_choice_of_states():
    K = rl.L1Design(OSCILLATOR, 1, 1, dt=0.1).solve(between_samples=True, tol=0.1).controller
    T = np.array([[1e4, 1e4], [1e-3, 1.01e-3]])
    P = ct.similarity_transform(OSCILLATOR, T)
    P = ct.ss(
        1e3 * P.A,
        1e3 * P.B * [1, 1, 1e-6],
        P.C * [[1], [1], [1e5]],
        P.D * [[1], [1], [1e5]] * [1, 1, 1e-6],
    )
    other = ct.ss(K.A, K.B / 1e5, K.C * 1e6, K.D * 10, 1e-4)
    assert bracket(P, other)[1] == pytest.approx(bracket(OSCILLATOR, K)[1], rel=5e-3)


def test_the_summary_shows_it_and_warns_only_if_it_is_much_higher():
    slow, fast = (rl.L1Design(OSCILLATOR, 1, 1, dt=dt) for dt in (0.1, 0.002))
    result = slow.solve()
    assert result.between_samples > 10 * result.gamma
    assert f"{result.between_samples:.6g} in continuous time" in repr(result)
    assert "solve(between_samples=True)" in repr(result)
    quiet = repr(fast.solve(tol=0.3))
    assert "between samples" in quiet
    assert "Between samples" not in quiet


def test_the_summary_names_a_limit_that_is_broken_between_samples():
    limit = [rl.PeakGain(1) <= 0.1]
    result = rl.L1Design(
        OSCILLATOR, 1, 1, minimize=rl.PeakGain(0), subject_to=limit, dt=0.1
    ).solve()
    reached = worst_peak(OSCILLATOR, result.controller, 64, periods_to_settle(result), rows=[1])
    assert reached > 0.2
    assert "PeakGain(1) can reach" in repr(result)


def test_the_summary_names_a_disturbance_that_is_sampled_unfiltered():
    P = rl.augw(ct.tf(1, [1, 1]), ct.tf(1, [1, 0.1]), 0.1)
    result = rl.L1Design(P, dt=0.2).solve(tol=0.1)
    assert result.between_samples >= 10  # the controller cannot see the reference at all
    assert "samples w[0] unfiltered" in repr(result)


def test_it_is_none_where_it_does_not_apply():
    results = [
        rl.L1Design(OSCILLATOR.sample(0.1), 1, 1).solve(),
        rl.L1Design(OSCILLATOR, 1, 1, minimize=rl.H2Gain(), dt=0.1).solve(),
        rl.FlexibleL1(OSCILLATOR, 1, 1, budget=3, dt=0.1).solve(),
        rl.h2syn(OSCILLATOR.sample(0.1), 1, 1),
    ]
    assert [result.between_samples for result in results] == [None] * 4
    assert not any("between samples" in repr(result) for result in results)


def test_the_summary_says_why_there_is_no_bound():
    P = rl.augw(ct.tf(1, [1, 1]), ct.tf(1, [1, 0]), 0.1)
    result = rl.L1Design(P, dt=0.2).solve(tol=0.1)
    assert result.between_samples is None
    assert "integrating weight" in repr(result)


def test_a_large_loop_is_measured_on_request_only(monkeypatch):
    monkeypatch.setattr("robustl1.results._QUICK_SIZE", 1)
    result = rl.L1Design(OSCILLATOR, 1, 1, dt=0.1).solve()
    assert "not yet computed" in repr(result)
    assert f"{result.between_samples:.6g}" in repr(result)


def test_it_survives_a_file_and_follows_a_reduction(tmp_path):
    result = rl.L1Design(OSCILLATOR, 1, 1, subject_to=[rl.PeakGain(1) <= 0.02], dt=0.05).solve()
    small = result.reduce(order=2)
    simulated = worst_peak(OSCILLATOR, small.controller, 128, periods_to_settle(small))
    assert simulated <= small.between_samples <= 1.01 * simulated
    rl.savemat(tmp_path / "small.mat", small)
    loaded = rl.loadmat(tmp_path / "small.mat")["result"]
    assert (loaded.between_samples, repr(loaded)) == (small.between_samples, repr(small))
    assert rl.verify(loaded)["between_samples"].status == "proved"


def test_other_designs_measure_it_too():
    lag = ct.ss(-1, [[1, 1]], [[1], [1]], 0)
    for result in (
        rl.EqualizedDesign(lag, order=1, dt=0.5).solve(),
        rl.PurifiedOutputLaw(lag, 1, 1, order=3, dt=0.5).solve(),
    ):
        simulated = worst_peak(lag, result.controller, 128, 40)
        assert simulated <= result.between_samples <= 1.01 * simulated
        assert rl.verify(result)["between_samples"].status == "proved"
