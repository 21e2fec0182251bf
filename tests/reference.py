"""Plain, slow computations that share no code with the toolbox, and random plants."""

import control as ct
import numpy as np


def plain_impulse(sys, length):
    """Markov parameters by the bare recursion, as (outputs, inputs, samples)."""
    A, B, C, D = (np.asarray(M) for M in (sys.A, sys.B, sys.C, sys.D))
    response = np.empty((*D.shape, length))
    response[:, :, 0] = D
    x = B
    for k in range(1, length):
        response[:, :, k] = C @ x
        x = A @ x
    return response


def radius(sys):
    return max(abs(np.linalg.eigvals(sys.A)), default=0.0)


def long_impulse(sys):
    """The impulse response of a stable discrete system until it has died."""
    assert radius(sys) < 1
    return plain_impulse(sys, int(min(400_000, 200 + 2 * len(sys.A) + 30 / (1 - radius(sys)))))


def plain_l1(sys):
    return abs(long_impulse(sys)).sum(axis=(1, 2)).max()


def random_plant(seed, n=3, nz=2, nw=2, nmeas=1, ncon=1, pole_radius=0.8, d22=False):
    """A discrete plant with inputs [w, u] and outputs [z, y]."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n))
    A *= pole_radius / max(abs(np.linalg.eigvals(A)))
    B = rng.standard_normal((n, nw + ncon))
    C = rng.standard_normal((nz + nmeas, n))
    D = rng.standard_normal((nz + nmeas, nw + ncon))
    D[nz:, nw:] *= 0.3 * d22
    return ct.ss(A, B, C, D, 1)
