"""Twice the working precision, against rational arithmetic."""

import flint
import numpy as np
import pytest
import scipy.linalg as sla

import robustl1 as rl
from robustl1.systems import multiprecision
from robustl1.systems.enclosure import _congruence
from robustl1.systems.fractional import LinearFraction
from robustl1.systems.realization import Realization
from robustl1.systems.twofold import Twofold, transformed


def exact(M):
    return flint.fmpq_mat([[flint.fmpq(*x.as_integer_ratio()) for x in row] for row in M.tolist()])


def assert_encloses(found, truth):
    errors = (exact(found.high) + exact(found.low) - truth).entries()
    assert all(abs(e) <= r for e, r in zip(errors, exact(found.radius).entries(), strict=True))


def conditioned(rng, n, condition):
    U, V = (np.linalg.qr(rng.standard_normal((n, n)))[0] for _ in range(2))
    return U * np.geomspace(1, 1 / condition, n) @ V


@pytest.mark.parametrize("seed", range(12))
def test_products(seed):
    rng, spread = np.random.default_rng(seed), [0, 3, 30, 155][seed % 4]
    X, Y, Z = (
        rng.standard_normal(shape) * 10.0 ** rng.uniform(-spread, min(spread, 30), shape)
        for shape in ((5, 70), (70, 4), (3, 5))
    )
    found = Twofold.of(Y).after(X)
    assert_encloses(found, exact(X) * exact(Y))
    assert_encloses(found.after(Z), exact(Z) * exact(X) * exact(Y))
    assert found.radius.max() <= 1e-29 * np.abs(X).max() * np.abs(Y).max() + 1e-290


@pytest.mark.parametrize("condition", [1, 1e6, 1e12])
@pytest.mark.parametrize("seed", range(3))
def test_a_loop_in_other_states(seed, condition):
    rng = np.random.default_rng(seed)
    P, K = (
        Realization(*(rng.standard_normal(shape) for shape in ((n, n), (n, m), (m, n), (m, m))))
        for n, m in ((5, 4), (3, 2))
    )
    fraction = LinearFraction.feedback(P, K)
    loop = exact(fraction.M) + exact(fraction.L) * exact(fraction.S).solve(exact(fraction.R))
    W = 10.0 ** rng.uniform(-9, 9, (8, 1)) * conditioned(rng, 8, condition)
    scale = 2.0 ** rng.integers(-3, 3, 8)
    change = exact(sla.block_diag(W / scale, np.eye(2)))
    found = transformed(fraction.twofold(), W, scale)
    assert_encloses(found, change * loop * change.inv())
    assert np.median(found.radius / np.abs(found.high)) < 1e-15


def test_a_singular_divisor_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        Twofold.of(np.eye(6)).divided(conditioned(np.random.default_rng(0), 6, 1e20))


def test_a_loop_without_margin_needs_no_ball_arithmetic(monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(multiprecision.BallSystem, "transformed")
        sensitive = rl.L1Design(rl.examples.disturbance_rejection()).solve()
    assert sensitive.status == "optimal" and sensitive.margins.disk < 1e-3
    assert rl.verify(sensitive)


@pytest.mark.parametrize("transposed", [False, True])
def test_large_triangular_products(transposed):
    rng = np.random.default_rng(0)
    T, W = np.triu(rng.standard_normal((250, 250)), -1), rng.standard_normal((250, 250))
    S = T.T if transposed else T
    np.testing.assert_allclose(_congruence(T, W + W.T, transposed), S @ (W + W.T) @ S.T, atol=1e-9)
