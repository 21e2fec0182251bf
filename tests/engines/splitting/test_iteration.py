"""The parts under L1Design: the parameterization, certificates, projections and compression."""

import cvxpy as cp
import numpy as np
import pytest
from reference import long_impulse, plain_impulse, radius, random_plant

from robustl1.certificates.duality import Factors
from robustl1.solvers.gauges import BudgetGauge, EllipsoidGauge, PeakGauge
from robustl1.solvers.window import Window
from robustl1.systems.compression import balanced_model, compress, leading
from robustl1.systems.convolution import convolve, correlate
from robustl1.systems.plant import check_plant
from robustl1.systems.realization import Realization
from robustl1.systems.youla import normalized_youla, plain_youla

# errors, disturbances, measurements, controls; some with redundant controls or sensors
SHAPES = [(2, 2, 1, 1), (3, 3, 2, 2), (1, 3, 2, 3), (3, 1, 3, 2), (8, 7, 2, 3)]


def plant_of(seed, shape, pole_radius=1.2):
    nz, nw, nmeas, ncon = shape
    P = random_plant(seed, 4, nz, nw, nmeas, ncon, pole_radius, d22=True)
    return check_plant(P, nmeas, ncon)


@pytest.mark.parametrize("shape", SHAPES)
def test_normalized_factors_are_inner_and_give_the_loop(shape):
    plant = plant_of(1, shape)
    youla = normalized_youla(plant)
    assert youla.shape == (min(shape[0], shape[3]), min(shape[1], shape[2]))
    for factor in (youla.U, youla.V.T):
        values = factor.evaluate(np.exp(1j * np.linspace(0, np.pi, 50)))
        error = values.conj().transpose(0, 2, 1) @ values - np.eye(factor.shape[1])
        assert abs(error).max() <= youla.defect < 1e-5
    Q = np.random.default_rng(0).standard_normal((*youla.shape, 4))
    loop = plant.close(youla.controller(Realization.fir(Q)))
    assert Factors(youla).loop(Q, 40) == pytest.approx(plain_impulse(loop, 40), abs=1e-6)
    assert youla.h2_norm < np.linalg.norm(long_impulse(loop))


def test_plain_parameter_of_a_stable_plant_is_the_textbook_one():
    plant = plant_of(2, (2, 2, 2, 3), pole_radius=0.7)
    youla = plain_youla(plant)
    Q = Realization.fir(np.random.default_rng(0).standard_normal((3, 2, 3)))
    K = youla.controller(Q)
    P22 = plant.given.select(slice(plant.nz, None), slice(plant.nw, None))
    systems = plant.user_controller(K), P22, Q, youla.parameter(K)
    k, p, q, back = (system.evaluate(1.5j)[0] for system in systems)
    assert k @ np.linalg.inv(np.eye(2) - p @ k) == pytest.approx(q)
    assert back == pytest.approx(q)


@pytest.mark.parametrize("shape", SHAPES)
def test_certificates_hold_for_any_sequence_and_any_controller(shape):
    rng = np.random.default_rng(3)
    plant = plant_of(3, shape)
    factors, plain = Factors(normalized_youla(plant)), plain_youla(plant)
    raw = rng.standard_normal((*shape[:2], 12))
    for G in (raw, factors.project(raw, 16), factors.project(raw, 3000)):
        for size in (0.1, 10.0):
            Q = size * rng.standard_normal((*plain.shape, 3))
            T = plain_impulse(plant.close(plain.controller(Realization.fir(Q))), 3000)
            inner = np.sum(G * T[:, :, : G.shape[2]]) + 1e-6 * size
            for (value, slack), measure in (
                (factors.for_all(G), np.linalg.norm(T)),
                (factors.for_all_by_samples(G), abs(T).max()),
                (Factors(plain).for_bounded(G), abs(Q).sum(axis=(1, 2)).max()),
            ):
                assert inner >= value - slack * measure
    assert factors.for_all(G).slack < 1e-4


@pytest.mark.parametrize("sizes", [(2, 3, 2), (9, 9, 5), (1, 1, 4)])
def test_convolution_is_the_double_sum(sizes):
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((*sizes[:2], 70)), rng.standard_normal((*sizes[1:], 400))
    expected = np.zeros((sizes[0], sizes[2], 470))
    for k in range(70):
        expected[:, :, k : k + 400] += np.einsum("ab,bct->act", A[:, :, k], B)
    assert np.allclose(convolve(A, B, 400), expected[:, :, :400])
    G = rng.standard_normal((sizes[0], sizes[2], 400))
    assert np.sum(correlate(A, G) * B) == pytest.approx(np.sum(G * expected[:, :, :400]))


@pytest.mark.parametrize("shape", [SHAPES[1], SHAPES[4]])
def test_window_is_an_isometry_however_short(shape):
    youla = normalized_youla(plant_of(4, shape))
    window = Window(youla, 16, 8, 1.0, float)
    Q = window.resized(np.random.default_rng(0).standard_normal((*youla.shape, 8)), 8)
    assert np.allclose(window.adjoint(window.forward(Q)), Q)


@pytest.mark.parametrize("kind", [PeakGauge, BudgetGauge, EllipsoidGauge])
@pytest.mark.parametrize("level", [0.05, 0.6, 5.0])
def test_projections_match_a_quadratic_program(kind, level):
    point = np.random.default_rng(5).standard_normal((1, 3, 12))
    budgets = np.array([[0.6, 3.5, 40.0]])
    gauge = kind() if kind is PeakGauge else kind(budgets)
    gauge.prepare(point, 1.0)
    gain = gauge.cut(np.array([level]))[0]
    G = gauge.project(point, [level], 0.0)

    X = cp.Variable((3, 12))
    limits = {
        PeakGauge: [],
        BudgetGauge: [cp.norm(X, 1, axis=1) <= level * budgets[0]],
        EllipsoidGauge: [cp.norm(X, 2, axis=1) <= level * budgets[0] ** 0.5],
    }[kind]
    cp.Problem(cp.Minimize(cp.sum_squares(X - point[0])), [cp.abs(X) <= level, *limits]).solve(
        solver="CLARABEL"
    )
    assert G[0] == pytest.approx(X.value, abs=2e-4)
    assert gain == pytest.approx(gauge.gains(point - G), abs=1e-5)
    assert gauge.dual_gains(G) <= level * (1 + 1e-6)


@pytest.mark.parametrize(("nz", "nw", "length"), [(1, 2, 150), (2, 0, 150), (1, 1, 3000)])
def test_compression_recovers_a_low_order_system(nz, nw, length):
    taps = plain_impulse(random_plant(6, n=5, nz=nz, nw=nw), length)
    Q = compress(taps, lambda Q: abs(Q.impulse(length) - taps).sum() - 1e-6)
    assert Q.order in (5, 6)
    assert np.allclose(plain_impulse(Q, length), taps, atol=1e-6)


def test_every_truncation_of_noise_is_stable():
    model = balanced_model(np.random.default_rng(7).standard_normal((2, 2, 60)), 40)
    assert all(radius(leading(model, order)) < 1 for order in range(1, 41))
