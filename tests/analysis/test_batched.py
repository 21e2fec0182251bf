import math

import control as ct
import numpy as np
import pytest
from reference import long_impulse

from robustl1.analysis.batched import energies, l1_norms
from robustl1.systems.batch import Batch
from robustl1.systems.convert import realize


def stack(*systems):
    return Batch.of([realize(system) for system in systems])


def chain(pole, n):
    """1 / (s - pole)^n as one Jordan block."""
    return ct.ss(pole * np.eye(n) + np.eye(n, k=1), np.eye(n)[:, -1:], np.eye(n)[:1], 0)


def test_repeated_poles():
    rates, n = np.array([0.05, 1.0, 30.0]), 5
    chains = stack(*(chain(-rate, n) for rate in rates))
    np.testing.assert_allclose(l1_norms(chains, False), rates**-n, rtol=1e-5)
    exact = math.comb(2 * n - 2, n - 1) / (2 * rates) ** (2 * n - 1)
    np.testing.assert_allclose(energies(chains, False), exact, rtol=1e-9)


def test_oscillations_down_to_very_light_damping():
    rates = np.array([1.0, 0.1, 0.01, 1e-3])
    modes = stack(*(ct.ss([[-a, 1], [-1, -a]], [[0], [1]], [[1, 0]], 0) for a in rates))
    exact = 1 / np.tanh(np.pi * rates / 2) / (1 + rates**2)
    np.testing.assert_allclose(l1_norms(modes, False), exact, rtol=2e-4)


def test_slow_faint_tail_counts():
    system = ct.ss(np.diag([-400, -1, -1e-5]), np.ones((3, 1)), [[400, 1, 1e-6]], 0.5)
    assert l1_norms(stack(system), False) == pytest.approx(2.6, rel=1e-5)
    assert energies(stack(system), False) == np.inf


def test_faint_oscillation_that_outlives_the_rest_counts():
    A = [[-0.05, 0, 0], [0, -1e-3, 5], [0, -5, -1e-3]]
    system = ct.ss(A, [[1], [0], [1]], [[1, 1e-3, 0]], 0)
    t = np.linspace(0, 12000, 1_200_001)
    exact = np.trapezoid(abs(np.exp(-0.05 * t) + 1e-3 * np.exp(-1e-3 * t) * np.sin(5 * t)), t)
    assert l1_norms(stack(system), False) == pytest.approx(exact, rel=5e-4)


@pytest.mark.parametrize("dt", [1.0, 0.02])
def test_discrete_norms_agree_with_the_bare_recursion(dt):
    rng, systems = np.random.default_rng(0), []
    for _ in range(6):
        A = rng.standard_normal((4, 4))
        A -= (np.linalg.eigvals(A).real.max() + 0.1) * np.eye(4)
        B, C, D = (rng.standard_normal(shape) for shape in ((4, 3), (2, 4), (2, 3)))
        systems.append(ct.ss(A, B, C, D).sample(dt))
    systems.append(ct.ss(np.eye(4, k=1), B, C, D, dt))
    responses = [long_impulse(system) for system in systems]
    sums = [abs(h).sum(axis=(1, 2)).max() for h in responses]
    np.testing.assert_allclose(l1_norms(stack(*systems), True), sums, rtol=1e-4)
    np.testing.assert_allclose(energies(stack(*systems), True), [(h**2).sum() for h in responses])


@pytest.mark.parametrize("norms", [l1_norms, energies])
@pytest.mark.parametrize(("discrete", "poles"), [(False, [2, -2, 0]), (True, [1.1, 0.5, 1])])
def test_unstable_members_get_infinity_and_spoil_nothing(norms, discrete, poles):
    values = norms(stack(*(chain(pole, 1) for pole in poles)), discrete)
    assert values[0] == values[2] == np.inf
    assert values[1] == pytest.approx(norms(stack(chain(poles[1], 1)), discrete)[0], rel=1e-4)


def test_batched_feedback_is_that_of_python_control():
    rng = np.random.default_rng(1)

    def draw(n, outputs, inputs):
        shapes = (n, n), (n, inputs), (outputs, n), (outputs, inputs)
        return ct.ss(*(rng.standard_normal(shape) for shape in shapes))

    plants, controllers = [draw(3, 3, 4) for _ in range(3)], [draw(2, 2, 1) for _ in range(2)]
    closed = stack(*plants).lft(stack(*controllers)[:, None])
    expected = [P.lft(K, 2, 1)(0.7j) for K in controllers for P in plants]
    np.testing.assert_allclose(closed.evaluate(np.full(6, 0.7j)), expected)
