"""Descriptor systems, against their Weierstrass forms and a direct solve of the pencil."""

import numpy as np
import pytest
import scipy.linalg as sla
from numpy.testing import assert_allclose

import robustl1 as rl
from robustl1.files.assembly import state_matrices


def weierstrass(seed, proper):
    """A random model with chains of algebraic states, in disguise, and its true response."""
    rng = np.random.default_rng(seed)
    n, chains = rng.integers(0, 6), rng.integers(1, 4, rng.integers(1, 4))
    chains[0] = max(chains[0], 1 if proper else 2)
    N = sla.block_diag(*(np.eye(k, k=1) for k in chains))
    A, B, C, D = (rng.standard_normal(shape) for shape in ((n, n), (n, 2), (3, n), (3, 2)))
    B2, C2 = rng.standard_normal((len(N), 2)), rng.standard_normal((3, len(N)))
    for start, k in zip(np.cumsum(chains) - chains, chains, strict=True):
        # What the input reaches of a chain meets what the output sees in one state only.
        meet = start + rng.integers(k)
        if proper:
            B2[meet + 1 : start + k], C2[:, start:meet] = 0, 0
    size, rate = n + len(N), 10.0 ** rng.uniform(-4, 4)

    def disguise():
        mixing = np.linalg.qr(rng.standard_normal((size, size)))[0] if seed % 2 else np.eye(size)
        return 10.0 ** rng.uniform(-4, 4, (size, 1)) * rng.permutation(mixing)

    L, R = disguise(), disguise().T
    E, whole = sla.block_diag(np.eye(n), N) / rate, sla.block_diag(A, np.eye(len(N)))
    matrices = L @ whole @ R, L @ np.vstack([B, B2]), np.hstack([C, C2]) @ R, D, L @ E @ R
    return matrices, n, rate, lambda s: C @ np.linalg.solve(s * np.eye(n) - A, B) + D - C2 @ B2


@pytest.mark.parametrize("seed", range(40))
def test_a_proper_model_keeps_its_response_and_its_finite_poles_only(seed):
    matrices, order, rate, response = weierstrass(seed, proper=True)
    system = state_matrices(*matrices)
    assert system.order == order
    for s in (0.1j, 0.3 + 1j, 1e3j):
        assert_allclose(system.evaluate(s * rate)[0], response(s), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("seed", range(40))
def test_an_improper_model_is_refused(seed):
    with pytest.raises(rl.PlantError, match="improper"):
        state_matrices(*weierstrass(seed, proper=False)[0])


@pytest.mark.parametrize("lag", [1e-3, 1e-9, 1e-14])
def test_a_fast_state_is_no_algebraic_one(lag):
    A = [[-1, 0, 1], [1, -1, 0], [0, 0, -1]]
    system = state_matrices(A, [0, 0, 1], [[0, 1, 0]], 0, np.diag([1, lag, 0]))
    assert_allclose(np.sort(system.poles.real), [-1 / lag, -1], rtol=1e-9)
    assert not system.D.any()
    assert_allclose(system.evaluate(1j).item(), 1 / (1j + 1) / (1j * lag + 1), rtol=1e-9)


@pytest.mark.parametrize("gain", [1, 1e-13])
def test_a_small_derivative_is_still_one(gain):
    with pytest.raises(rl.PlantError, match="improper"):
        state_matrices(np.eye(2), [0, 1], [[1, 1]], 0, [[0, gain], [0, 0]])


def test_equations_that_fix_nothing_are_refused():
    with pytest.raises(rl.PlantError, match="do not determine"):
        state_matrices([[1, 1], [0, 0]], [1, 0], [[1, 0]], 0, [[1, 0], [0, 0]])
    with pytest.raises(rl.PlantError, match="in doubt"):
        state_matrices(np.eye(2), [1, 0], [[1, 0]], 0, [[1, 1], [1, 1 + 3e-11]])
