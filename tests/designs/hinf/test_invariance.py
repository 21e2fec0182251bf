"""One problem in several units and coordinates: no bound may exceed any verified norm."""

import control as ct
import numpy as np
import pytest

import robustl1 as rl

KINDS = "regular", "sparse", "parallel", "boundary zero", "fast", "noise-free"


def hard_plant(kind, discrete, rng):
    """A plant with two each of ``w``, ``u``, ``z`` and ``y``, or with one ``u`` and one ``y``."""
    n, m = rng.integers(2, 6), 2 if kind == "parallel" else rng.integers(1, 3)
    shapes = (n, n), (n, 2 + m), (2 + m, n), (2 + m, 2 + m)
    A, B, C, D = (rng.standard_normal(shape) for shape in shapes)
    A, D[:2, :2] = A / np.sqrt(n) - 0.3 * np.eye(n), 0
    if kind == "sparse":
        A = np.tril(A, 1) * (rng.random(A.shape) < 0.6)
        B[:, :2], C[:2], D = (M * (rng.random(M.shape) < 0.5) for M in (B[:, :2], C[:2], D))
    if kind == "parallel":
        angle = 10 ** rng.uniform(-9, -2)
        B[:, 3], D[:, 3] = B[:, 2] + angle * B[:, 3], D[:, 2] + angle * D[:, 3]
    if kind == "noise-free" or (kind == "fast" and rng.random() < 0.5):
        D[2:] = 0
        D[:2] *= rng.random() < 0.5
    P = ct.ss(A, B, C, D)
    if kind == "fast":
        P = P.sample(10 ** rng.uniform(-4, -2)) if discrete else ct.ss(1e4 * A, 1e4 * B, C, D)
    elif discrete:
        P = P.sample(0.5)
    if kind == "boundary zero":
        point = rng.choice([1, -1]) if discrete else 0
        D = P.D.copy()
        D[:2, 2] = -P.C[:2] @ np.linalg.solve(point * np.eye(n) - P.A, P.B[:, 2])
        P = ct.ss(P.A, P.B, P.C, D, P.dt)
    return P, m


def restated(P, m, rng):
    """The problem in other units and states, and the factor on its norms. Nothing is rounded."""

    def powers(*size):
        return 2.0 ** rng.integers(-20, 21, size)

    w, z, states = powers(), powers(), powers(P.nstates)
    rows, cols = np.append([z, z], powers(m))[:, None], np.append([w, w], powers(m))
    T = np.diag(states)[rng.permutation(P.nstates)]
    back = np.linalg.inv(T)
    return ct.ss(T @ P.A @ back, T @ P.B * cols, rows * P.C @ back, rows * P.D * cols, P.dt), w * z


def claims(synthesis, kind, discrete, seed):
    """The status, the bound and the norm of three statements of a problem, in the first's units."""
    rng = np.random.default_rng([seed, KINDS.index(kind), discrete])
    P, m = hard_plant(kind, discrete, rng)
    found = []
    for plant, factor in [(P, 1.0), restated(P, m, rng), restated(P, m, rng)]:
        result = synthesis(plant, m, m)
        found.append((result.status, result.lower_bound / factor, result.gamma / factor))
    return found


@pytest.mark.parametrize("synthesis", [rl.hinfsyn, rl.h2syn])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("discrete", [False, True])
def test_no_bound_exceeds_a_norm_in_other_units(synthesis, kind, discrete):
    _, bounds, norms = zip(*claims(synthesis, kind, discrete, 0), strict=True)
    assert max(bounds) <= min(norms)
