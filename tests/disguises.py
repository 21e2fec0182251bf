"""Awkward plants, and the same plants in other units and coordinates."""

import control as ct
import numpy as np
from reference import random_plant

KINDS = "plain", "unstable", "parallel", "circle zero", "fast", "noise-free"


def awkward_plant(kind, seed, controls=1):
    """Two errors, two disturbances, so many controls and one measurement."""
    P = random_plant(seed, ncon=controls, pole_radius=1.2 if kind == "unstable" else 0.6)
    A, B, C, D = (np.array(M) for M in (P.A, P.B, P.C, P.D))
    if kind == "parallel":
        B[:, -1], D[:, -1] = B[:, 2] + 1e-5 * B[:, -1], D[:, 2] + 1e-5 * D[:, -1]
    elif kind == "circle zero":  # the controls have no gain at z = -1
        D[:2, 2:] = C[:2] @ np.linalg.solve(np.eye(3) + A, B[:, 2:])
    elif kind == "fast":
        A, B = np.eye(3) + 0.05 * (A - np.eye(3)), 0.05 * B
    elif kind == "noise-free":
        D[2:] = 0
    return ct.ss(A, B, C, D, 1)


def random_units(P, rng, errors, disturbances):
    """Factors for all outputs and inputs of P: those given for z and w, and random ones."""
    rows = np.append(errors, 10 ** rng.uniform(-6, 6, P.noutputs - len(errors)))
    return rows, np.append(disturbances, 10 ** rng.uniform(-6, 6, P.ninputs - len(disturbances)))


def transformed(P, rng, rows, cols, rotate=True):
    """P with these factors on its outputs and inputs, in random coordinates."""
    rotation = np.linalg.qr(rng.standard_normal(P.A.shape))[0]
    if not rotate:
        rotation = np.eye(P.nstates)[rng.permutation(P.nstates)]
    sizes, rows = 10 ** rng.uniform(-6, 6, P.nstates), rows[:, None]
    T, back = sizes[:, None] * rotation, rotation.T / sizes
    return ct.ss(T @ P.A @ back, T @ P.B * cols, rows * P.C @ back, rows * P.D * cols, P.dt)


def disguised(P, rng, errors, disturbances):
    """P with these factors on z and w, and with random units of u and y and random coordinates."""
    return transformed(P, rng, *random_units(P, rng, errors, disturbances))


def dead_time(samples, pole=0.9):
    """``x+ = pole x + w + u`` with ``z = y = x``, where ``u`` acts so many samples late."""
    n = samples + 1
    A, B, C = np.eye(n, k=1), np.zeros((n, 2)), np.eye(1, n).repeat(2, axis=0)
    A[0, 0], B[0, 0], B[-1, 1] = pole, 1, 1
    return ct.ss(A, B, C, 0, 1)
