"""The upper bound on mu from D and G scalings, for a stack of matrices at once.

``mu(M) <= beta`` if ``M* D M + j (G M - M* G*) < beta^2 D`` for some ``D > 0`` and ``G`` that
commute with the perturbations: Fan, Tits and Doyle, "Robustness in the presence of mixed parametric
uncertainty and unmodeled dynamics". A fixed block has 1 in place of ``beta``. The least ``beta``
comes from Boyd and El Ghaoui, "Method of centers for minimizing generalized eigenvalues". SLICOT's
``ab13md`` would not do: it has no repeated parameters, no rectangular blocks and no fixed ones.
"""

import math
from dataclasses import replace
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from robustl1.runtime import options
from robustl1.solvers.mu.structure import MuStructure
from robustl1.systems.realization import TINY, Array

# |G| is at most this multiple of |M| D. So the bound is continuous in M, which mu of real blocks
# is not, and one pair of scalings holds for a whole range of frequencies.
_LARGEST_G = 1e4
# The copies of a block are scaled by full matrices of at most this size, and so cost little.
_LARGEST_SCALING = 6
# The weight of the inequality in the barrier, and the share of its slack that a new level keeps.
_WEIGHT, _KEPT_SLACK = 12.0, 0.1
# A point is central below this Newton decrement. A slack below the second is the optimum.
_CENTRAL, _OPTIMAL = 1.0, 2e-6
_MOST_STEPS, _STEP_SIZES = 150, np.array([0.0, *np.geomspace(1e-4, 16, 28), 1.0])
# Balancing sweeps. Each coupling counts as at least this share of the largest, which keeps the
# scales of a triangular matrix finite.
_SWEEPS, _LEAST_COUPLING = 25, 1e-20
# A bound this far below |M| is zero.
_ZERO = 1e-8
# The most numbers in the derivatives of one batch
_BATCH_ENTRIES = 2_000_000


class UpperBound(NamedTuple):
    """A bound, and scalings such that ``slack`` is positive definite at every higher level."""

    value: float
    Dz: Array
    G: Array
    Dw: Array
    #: Which channels of ``w`` belong to fixed blocks
    fixed: Array

    def weight(self, level: float) -> Array:
        """The right side of the inequality."""
        return self.Dw * np.where(self.fixed, 1.0, level**2)

    def slack(self, M: Array, level: float) -> Array:
        """The right side less the left for a stack of matrices, scaled to a right side near 1."""
        weight = self.weight(level)
        scale = weight.diagonal().real ** -0.5
        return (weight - _left_side(M, self.Dz, self.G)) * np.outer(scale, scale)

    def worst_input(self, M: Array) -> Array:
        """The ``w`` for which the inequality is tightest."""
        level = max(self.value, TINY**0.25)
        vector = np.linalg.eigh(self.slack(M, level))[1][:, 0]
        return vector * self.weight(level).diagonal().real ** -0.5


def _adjoint(M: Array) -> Array:
    return M.conj().swapaxes(-1, -2)


def _left_side(M: Array, Dz: Array, G: Array) -> Array:
    cross = 1j * G @ M
    return _adjoint(M) @ Dz @ M + cross + _adjoint(cross)


class _Basis(NamedTuple):
    """For each variable, its share of the scalings, and of ``diag(D + G / c, D - G / c) > 0``."""

    Dz: Array
    G: Array
    Dw: Array
    limits: Array
    #: The variables of ``D = I, G = 0``, and those that belong to fixed blocks
    identity: Array
    fixed: Array


@lru_cache(maxsize=8)
def _basis(structure: MuStructure) -> _Basis:
    count = len(structure.owners)
    entries: list[tuple[int, int, int]] = []
    for i, block in enumerate(structure.blocks):
        own = np.flatnonzero(structure.owners == i)
        for group in np.array_split(own, math.ceil(len(own) / _LARGEST_SCALING)):
            entries += product(group, group, range(1 + block.real))
    options.within_size_limit(
        "The scalings", 24.0 * len(entries) * max(len(structure.w), len(structure.z)) ** 2,
        "Use fewer or smaller uncertain blocks.",
    )  # fmt: skip
    both: Array = np.zeros((2, len(entries), count, count), dtype=complex)
    for k, (a, b, kind) in enumerate(entries):
        value = 1.0 if a == b else (1.0 if a < b else 1j) / math.sqrt(2)
        both[kind, k, a, b], both[kind, k, b, a] = value, np.conj(value)

    def spread(X: Array, rows: Array, cols: Array) -> Array:
        """``X`` times the identity of each block."""
        down, across = (np.arange(len(side)) - np.searchsorted(side, side) for side in (rows, cols))
        return X[:, rows][:, :, cols] * (down[:, None] == across)

    D, G = both
    limits = np.block([[D + G / _LARGEST_G, 0 * D], [0 * D, D - G / _LARGEST_G]])
    w, z = structure.w, structure.z
    fixed = structure.fixed[[a for a, *_ in entries]]
    identity = np.trace(D, axis1=1, axis2=2).real
    return _Basis(spread(D, z, z), spread(G, w, z), spread(D, w, w), limits, identity, fixed)


def _balancing(M: Array, structure: MuStructure) -> Array:
    """A scale for each copy, by Osborne's iteration. It undoes the units of the channels."""
    eye = np.eye(len(structure.owners))
    squares = eye[structure.z].T @ np.abs(M) ** 2 @ eye[structure.w]
    scales = np.ones(squares.shape[:2])
    for _ in range(_SWEEPS):
        floor = _LEAST_COUPLING * squares.max(axis=(1, 2)) + TINY
        for i, others in enumerate(1 - eye):
            step = np.sqrt((squares[:, :, i] @ others + floor) / (squares[:, i] @ others + floor))
            squares[:, i] *= step[:, None]
            squares[:, :, i] /= step[:, None]
            scales[:, i] *= np.sqrt(step)
        if np.abs(np.log(step)).max() < _KEPT_SLACK**2:
            break
    return scales


def upper_bounds(M: Array, structure: MuStructure, enough: float = 0.0) -> list[UpperBound]:
    """The bound for each matrix of a stack. It is ``inf`` if the fixed blocks alone fail.

    A bound is not lowered far below ``enough``. Its scalings then have the most slack at that
    level, so that they hold for many matrices nearby.
    """
    basis, w, z = _basis(structure), structure.w, structure.z
    step = max(1, _BATCH_ENTRIES // (basis.limits.size + basis.Dw.size))
    if len(M) > step:
        batches = (M[start : start + step] for start in range(0, len(M), step))
        return [bound for batch in batches for bound in upper_bounds(batch, structure, enough)]
    scales = _balancing(M, structure)
    left, right = scales[:, z, None], scales[:, w, None]
    even = M * left / _adjoint(right)
    size = np.linalg.norm(even, 2, axis=(1, 2))
    size[size == 0] = enough or 1.0
    squares, x = _Centres(even, size, structure).search(enough**2)
    Dz, G, Dw = (np.tensordot(x, part, 1) for part in basis[:3])
    G = G * size[:, None, None] * right * _adjoint(left)
    Dz, Dw = Dz * left * _adjoint(left), Dw * right * _adjoint(right)
    values = np.sqrt(squares.clip(0.0))
    return [UpperBound(*found, structure.fixed[w]) for found in zip(values, Dz, G, Dw, strict=True)]


def _inverse_root(X: Array) -> Array:
    """``R`` with ``R X R* = I``. Rounding may make ``X`` indefinite, which Cholesky's refuses."""
    scale = np.abs(np.diagonal(X, axis1=1, axis2=2)).clip(TINY)[:, None] ** -0.5
    values, vectors = np.linalg.eigh(X * scale * _adjoint(scale))
    return _adjoint(vectors) * scale / np.sqrt(values.clip(np.finfo(float).eps ** 2))[:, :, None]


def _combined(x: Array, parts: Array) -> Array:
    flat = parts.reshape(*parts.shape[:-2], -1)
    return (x[:, None] @ flat).reshape(len(x), *parts.shape[-2:])


class _Centres:
    """The method of centres on balanced matrices. ``level`` is the square of a bound."""

    def __init__(self, M: Array, size: Array, structure: MuStructure) -> None:
        self.M, self.size, self.structure = M, size, structure
        self.basis = basis = _basis(structure)
        self.held = structure.fixed[structure.w]
        self.growing = basis.Dw * ~self.held
        G = basis.G * size[:, None, None, None]
        #: The slack of each variable at the level 0
        self.rest = basis.Dw * self.held - _left_side(M[:, None], basis.Dz, G)

    def search(self, enough: float) -> tuple[Array, Array]:
        """The least levels, and the variables that prove them."""
        x, active = self._start()
        best = np.full(len(x), np.inf)
        best[active] = self._least_level(x[active], active)
        target = np.maximum(enough, (_ZERO * self.size) ** 2)
        level, kept = np.maximum(2 * best, target), x.copy()
        for _ in range(_MOST_STEPS):
            if not active.size:
                break
            x[active], decrement = self._newton(x[active], level[active], active)
            least, now = self._least_level(x[active], active), level[active]
            better = active[(least < best[active]) | ((now <= target[active]) & (least < now))]
            best[better], kept[better] = least[np.searchsorted(active, better)], x[better]
            central = decrement < _CENTRAL
            lowered = np.maximum(least + _KEPT_SLACK * (now - least), target[active])
            level[active] = np.where(central, lowered, now)
            done = central & ((now - least < _OPTIMAL * now) | (now <= target[active]))
            active = active[~done & (least < now)]
        return best, kept

    def _start(self) -> tuple[Array, Array]:
        """A point at which the fixed blocks have slack, and the matrices that have one."""
        basis, structure = self.basis, self.structure
        x = np.tile(basis.identity, (len(self.M), 1))
        if not self.held.any():
            return x, np.arange(len(x))
        inner = MuStructure(tuple(replace(b, fixed=False) for b in structure.blocks if b.fixed))
        read, columns = structure.fixed[structure.z], self.M[:, :, self.held]
        levels, x[:, basis.fixed] = _Centres(columns[:, read], self.size, inner).search(1.0)
        slack = _combined(x * basis.fixed, self.rest)[:, self.held][:, :, self.held]
        coupling = _inverse_root(slack) @ _adjoint(columns[:, ~read])
        x[:, ~basis.fixed] /= 1 + 2 * np.linalg.norm(coupling, axis=(1, 2))[:, None] ** 2
        return x, np.flatnonzero(levels < 1)

    def _least_level(self, x: Array, active: Array) -> Array:
        slack, held, free = _combined(x, self.rest[active]), self.held, ~self.held
        needed = -slack[:, free][:, :, free]
        valid = np.linalg.eigvalsh(_combined(x, self.basis.limits))[:, 0] > 0
        if held.any():
            corner = slack[:, held][:, :, held]
            across = _inverse_root(corner) @ slack[:, held][:, :, free]
            needed += _adjoint(across) @ across
            valid &= np.linalg.eigvalsh(corner)[:, 0] > 0
        root = _inverse_root(_combined(x, self.growing)[:, free][:, :, free])
        return np.where(valid, np.linalg.eigvalsh(root @ needed @ _adjoint(root))[:, -1], np.inf)

    def _newton(self, x: Array, level: Array, active: Array) -> tuple[Array, Array]:
        """A step on ``|x|^2 / 2`` less the log-determinants. The first term sets the scale."""
        slacks = self.rest[active] + level[:, None, None, None] * self.growing
        gradient, hessian, sides = x.copy(), np.eye(x.shape[1]), []
        for weight, parts in ((_WEIGHT, slacks), (1.0, self.basis.limits)):
            root = _inverse_root(_combined(x, parts))[:, None]
            local = root @ parts @ _adjoint(root)
            flat = local.reshape(*x.shape, -1).view(float)
            gradient -= weight * np.trace(local, axis1=2, axis2=3).real
            hessian = hessian + weight * flat @ flat.swapaxes(1, 2)
            sides.append((weight, local))
        root = _inverse_root(hessian)
        reduced = root @ gradient[:, :, None]
        step = -(_adjoint(root) @ reduced)[:, :, 0]
        trials = x[:, None] + _STEP_SIZES[:, None] * step[:, None]
        cost = (trials**2).sum(axis=2) / 2
        for weight, local in sides:
            moved = 1 + _STEP_SIZES[:, None] * np.linalg.eigvalsh(_combined(step, local))[:, None]
            cost += np.where(moved > 0, -weight * np.log(moved.clip(TINY)), np.inf).sum(axis=2)
        return trials[np.arange(len(x)), cost.argmin(axis=1)], (reduced**2).sum(axis=(1, 2))
