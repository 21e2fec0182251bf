"""Poles at ``s = 0`` or ``z = 1``: which they are, whether they show, and the gain there.

Products such as ``L * inv(1 + L)`` keep integrators that zeros cancel. Rounding moves both a
little, so that a plain evaluation at the origin gives 0 / 0.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from robustl1.systems.realization import Array, Realization

# The relative error of a simple pole, and of the coefficients of a repeated one.
_ROUNDING = 1e-13
# Rounding scatters a fourfold pole about this far.
_SCATTER = 1e-3
# The error of a mode's direction grows with the spread of the poles, up to this.
_WORST_DIRECTION = 1e-6


def at_origin(system: Realization, discrete: bool) -> NDArray[np.bool_]:
    """Which of ``system.poles`` lie at the origin but for rounding."""
    form = system.schur
    A, Z = np.abs(system.rescaled_states(form.scale).A), np.abs(form.Z)
    offsets, sizes = form.poles - discrete, (Z * (A @ Z)).sum(axis=0)
    distances = np.abs(offsets) / np.where(sizes > 0, sizes, 1.0)
    nearest, found = np.argsort(distances, kind="stable"), offsets == 0
    nearest = nearest[(distances[nearest] < _SCATTER) & ~found[nearest]]
    # Rounding scatters a repeated pole, but hardly changes the polynomial of its copies.
    for count in range(len(nearest), 0, -1):
        cluster = nearest[:count]
        if np.abs(np.poly(offsets[cluster] / sizes[cluster].max())[1:]).max() < _ROUNDING:
            found[cluster] = True
            break
    return found


def split_origin(system: Realization, discrete: bool) -> tuple[Realization, Array]:
    """A system without its modes at the origin, and the sign with which each entry grows there.

    The sign is 0 where those modes are hidden, so that the entry is unchanged.
    """
    chosen, signs = at_origin(system, discrete), np.zeros(system.shape)
    if not chosen.any():
        return system, signs
    form, k = system.triangular, int(chosen.sum())
    shifted = form.A - discrete * np.eye(system.order)
    T, Z = lapack.dtrsen(chosen.astype(np.int32), shifted, np.eye(system.order), job="N")[:2]
    B, C, X = Z.T @ form.B, form.C @ Z, np.zeros((k, system.order - k))
    if X.size:
        X, scale, _ = lapack.dtrsyl(T[:k, :k], T[k:, k:], -T[:k, k:], isgn=-1)
        X = X / scale
    A = T[k:, k:] + discrete * np.eye(X.shape[1])
    rest = Realization(A, B[k:], C[:, k:] + C[:, :k] @ X, form.D)

    size = np.linalg.norm(form.A)
    slowest = np.abs(system.poles[~chosen] - discrete).min(initial=size or 1.0)
    error = min(_ROUNDING * max(size / slowest, 1.0), _WORST_DIRECTION)
    read, driven = C[:, :k], B[:k] - X @ B[k:]
    outputs, inputs = _lengths(C), _lengths(B.T) * (1 + np.linalg.norm(X))
    readers, drivers = [read], [driven]
    for power in range(k):
        noise = np.outer(outputs, _lengths(drivers[-1].T)) + np.outer(_lengths(readers[-1]), inputs)
        # Each factor of the nilpotent part has the rounding of the whole of A.
        chain = sum(
            np.outer(_lengths(readers[i]), _lengths(drivers[power - 1 - i].T)) for i in range(power)
        )
        residue = read @ drivers[-1]
        shows = np.abs(residue) > error * noise + _ROUNDING * size * chain
        signs[shows] = np.sign(residue[shows])
        readers.append(readers[-1] @ T[:k, :k])
        drivers.append(T[:k, :k] @ drivers[-1])
    return rest, signs


def _lengths(rows: Array) -> Array:
    return np.linalg.norm(rows, axis=1)


def without_hidden_integrators(system: Realization, discrete: bool) -> Realization:
    """The system without its modes at the origin if none of them shows, and else as it is."""
    rest, signs = split_origin(system, discrete)
    return system if signs.any() else rest


def steady_gain(system: Realization, discrete: bool) -> Array:
    """The gain at the origin. It is infinite in the entries that integrate."""
    rest, signs = split_origin(system, discrete)
    even = rest.equilibrated()
    try:
        gain = even.D + even.C @ np.linalg.solve(discrete * np.eye(even.order) - even.A, even.B)
    except np.linalg.LinAlgError:  # a pole that these coordinates cannot tell from the origin
        gain = np.full(system.shape, np.inf)
    return np.where(signs == 0, gain, np.copysign(np.inf, signs))


def deflated(polynomial: Array, discrete: bool) -> tuple[Array, int]:
    """A polynomial without its roots at the origin, and their number."""
    count, sizes = 0, np.abs(polynomial)
    while len(polynomial) > 1:
        # Dividing by z - 1 forms the running sums, of which the last is the remainder.
        sums, sizes = (np.cumsum(p) if discrete else p for p in (polynomial, sizes))
        if abs(sums[-1]) > len(sums) * np.finfo(float).eps * sizes[-1]:
            break
        polynomial, sizes, count = sums[:-1], sizes[:-1], count + 1
    return polynomial, count
