import itertools
import math

import control as ct
import numpy as np
import pytest
import scipy.integrate
import scipy.signal
from reference import long_impulse, plain_l1, random_plant

import robustl1 as rl
from robustl1.analysis.frequency import h2_gain
from robustl1.systems.convert import realize

# A stable model of order 16 that SLICOT's conversion turns unstable
# fmt: off
HIGH_ORDER = ct.tf(
    [9.9400435e-13, 2.67602795e-11, 2.31058712e-10, 1.15119493e-09, 5.04635153e-09, 1.34066064e-08,
     2.11938725e-08, 2.39940325e-08, 2.05897777e-08, 1.17092854e-08, 4.71236875e-09, 1.19497537e-09,
     1.90815347e-10, 1.00655454e-11, 1.47388887e-13, 8.40314881e-16, 1.67195685e-18],
    [9.43513863e-11, 6.05312352e-08, 7.92752628e-07, 5.23764693e-06, 1.82502556e-05, 1.24355899e-05,
     8.68206174e-06, 2.73818482e-06, 4.29133144e-07, 3.85554417e-08, 1.62631575e-09, 8.41098151e-12,
     9.85278302e-15, 4.07646645e-18, 5.55496497e-22, 3.06560494e-26, 5.98908988e-31],
)
# fmt: on


@pytest.mark.parametrize("pole", [0.0, 0.5, -0.9, 0.9999, 1 - 2.0**-30, -0.99999])
def test_first_order_lag_has_the_geometric_sum(pole):
    exact = 1 / (1 - abs(pole))
    assert exact * (1 - 1e-12) <= rl.l1norm(ct.tf(1, [1, -pole], 0.1)) <= exact * (1 + 1e-6)


@pytest.mark.parametrize("damping", [0.7, 0.1, 0.01])
def test_continuous_resonance_has_the_closed_form(damping):
    exact = 1 / math.tanh(math.pi * damping / (2 * math.sqrt(1 - damping**2)))
    assert exact <= rl.l1norm(ct.tf(9, [1, 6 * damping, 9])) <= exact * (1 + 2e-6)


def test_stiff_continuous_system_matches_quadrature():
    def h(t):
        return 1e4 * math.exp(-1e4 * t) - 2e-3 * math.exp(-1e-3 * t)

    cuts = [0, 1e-3, math.log(5e6) / (1e4 - 1e-3), 1, 1e3, 1e5]
    exact = sum(abs(scipy.integrate.quad(h, a, b)[0]) for a, b in itertools.pairwise(cuts))
    G = ct.tf(1e4, [1, 1e4]) - ct.tf(2e-3, [1, 1e-3])
    assert rl.l1norm(G) == pytest.approx(exact, rel=2e-6)


def test_feedthrough_counts_in_continuous_time():
    pade = ct.tf([1, -20, 180, -840, 1680], [1, 20, 180, 840, 1680])
    assert rl.l1norm(pade) == pytest.approx(4.89959, abs=1e-5)


def test_discrete_norms_with_feedthrough_ignore_the_sample_time():
    for dt in (1.0, 0.01, True):
        G = ct.tf([1, -1.45, 0.475], [1, -1, 0.25], dt)
        assert rl.l1norm(G) == pytest.approx(1.9, rel=1e-9)
        assert h2_gain(realize(G), True) == pytest.approx(1.1269427669584644)


def test_norms_leave_their_argument_alone():
    G = ct.ss([[0, 1], [-0.5, -0.1]], [[0], [1]], np.eye(2), 0)
    before = [np.array(M) for M in (G.A, G.B, G.C, G.D)]
    for _ in range(2):
        assert rl.H2Gain()(G) == pytest.approx(math.sqrt(15))
        rl.l1norm(G), rl.hinfnorm(G), rl.worst_case_input(G)
    assert all(map(np.array_equal, before, (G.A, G.B, G.C, G.D)))


@pytest.mark.parametrize(
    "G",
    [
        ct.tf([1, 1], [1, 2], 0.001),
        ct.tf(1, [1, -1], 1),
        ct.tf(1, [1, 0]),
        ct.tf(1, [1, 0, 1]),
        ct.ss([[0.6, -0.8], [0.8, 0.6]], [[1], [0]], [[1, 0]], 0, True),
    ],
)
def test_unstable_and_marginal_systems_have_infinite_norms(G):
    assert rl.l1norm(G) == rl.hinfnorm(G) == math.inf
    with pytest.raises(rl.PlantError, match="unstable"):
        rl.worst_case_input(G)


def test_high_order_model_stays_stable():
    assert rl.hinfnorm(HIGH_ORDER) == pytest.approx(2.79167099e12, rel=1e-7)
    assert 1 <= rl.l1norm(HIGH_ORDER) / 2.79167099e12 < 1.01


@pytest.mark.parametrize("length", [80, 600])
def test_long_fir_filter_is_exact(length):
    taps = np.random.default_rng(length).standard_normal(length)
    G = ct.tf(taps, np.eye(1, length)[0], True)
    assert rl.l1norm(G) == pytest.approx(abs(taps).sum(), rel=1e-12)


def test_clustered_poles_match_direct_filtering():
    b, a = scipy.signal.butter(6, 0.03)
    exact = abs(scipy.signal.lfilter(b, a, np.eye(1, 5000)[0])).sum()
    assert rl.l1norm(ct.tf(b, a, 1)) == pytest.approx(exact, rel=1e-6)


def test_defective_matrix_with_a_large_transient():
    G = ct.ss(0.9 * np.eye(12) + np.eye(12, k=1), np.eye(12)[:, -1:], np.eye(1, 12), 0, 1)
    assert rl.l1norm(G) == pytest.approx(1e12, rel=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_channel_norms_and_tolerance_against_a_plain_sum(seed):
    G = random_plant(seed, n=5, pole_radius=0.97)
    exact = abs(long_impulse(G)).sum(axis=2)
    assert rl.l1norm(G, channels=True) == pytest.approx(exact, rel=1e-7)
    assert plain_l1(G) * (1 - 1e-12) <= rl.l1norm(G, tol=0.01) <= plain_l1(G) * 1.01
    sweep = G(np.exp(1j * np.linspace(0, np.pi, 4000))).transpose(2, 0, 1)
    peak = np.linalg.norm(sweep, 2, axis=(1, 2)).max()
    assert peak <= rl.hinfnorm(G) <= peak * 1.001


@pytest.mark.parametrize("seed", range(4))
def test_worst_case_input_reaches_the_norm(seed):
    G = random_plant(seed, pole_radius=0.9)
    time, inputs = rl.worst_case_input(G)
    assert abs(inputs).max() == 1
    peak = abs(ct.forced_response(G, time, inputs).outputs).max()
    assert peak == pytest.approx(plain_l1(G), rel=2e-6)


@pytest.mark.parametrize("G", [ct.tf([1, 2], [1, 0.4, 4]), ct.tf([-1, 1], [1, 1]), ct.tf(-3, 1)])
def test_worst_case_input_in_continuous_time(G):
    time, inputs = rl.worst_case_input(G)
    peak = abs(ct.forced_response(G, time, inputs).outputs).max()
    assert rl.l1norm(G) * 0.99 <= peak <= rl.l1norm(G) * (1 + 1e-9)


def test_a_hopelessly_slow_sum_gives_way_with_a_warning(monkeypatch):
    monkeypatch.setattr("robustl1.analysis.summation._WORK_LIMIT", 1e8)
    with pytest.warns(rl.RobustL1Warning, match="lies between"):
        assert 1e8 <= rl.l1norm(ct.tf(1, [1, 1 - 1e-8], 1)) * (1 + 1e-7) <= 1.2e8


def test_static_gains_and_bad_arguments():
    assert rl.l1norm([[1, -2], [0.5, 0]]) == 3
    assert rl.hinfnorm(ct.ss([], [], [], [[3, 4]])) == pytest.approx(5)
    with pytest.raises(rl.OptionError, match="tol"):
        rl.l1norm(ct.tf(1, [1, 1]), tol=0)
    with pytest.raises(rl.PlantError, match="no time base"):
        rl.l1norm(ct.ss(0.5, 1, 1, 0, None))


@pytest.mark.parametrize("batch", range(4))
def test_modes_that_die_within_a_sample_do_not_spoil_the_norm(batch):
    for seed in range(40 * batch, 40 * batch + 40):
        rng = np.random.default_rng(seed)
        n = rng.integers(2, 9)
        G = random_plant(seed, n)
        A, B, C = G.A.copy(), G.B.copy(), G.C * (rng.random(n) < 0.8)
        for _ in range(rng.integers(1, 4)):
            lines = A if rng.random() < 0.5 else A.T
            lines[rng.integers(n)] *= 10 ** -rng.uniform(0, rng.choice([12, 30, 200]))
        A *= 0.9 / max(0.9, *abs(np.linalg.eigvals(A)))
        T, unit = 10 ** rng.uniform(-6, 6, n), 10 ** rng.uniform(-12, 12)
        scaled = ct.ss(A * T / T[:, None], B / T[:, None], unit * C * T, unit * G.D, 1)
        assert rl.l1norm(scaled) / unit == pytest.approx(plain_l1(ct.ss(A, B, C, G.D, 1)), rel=1e-8)
