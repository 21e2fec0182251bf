"""Integrators in the controller, moved into the plant so that every design keeps them exactly.

A signal ``e`` can be held at zero by integral action if, in every steady state, it is a
combination ``N y`` of the measurements (Francis and Wonham, "The internal model principle of
control theory"). Then ``e(k) = M (x(k) - x(k + 1)) + N y(k)`` for some ``M``, so the running sum
of ``e`` is an output of the plant that has the running sums of ``N y`` as further states.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg as sla

from robustl1.systems.realization import Array, Realization

# A mismatch this small, beside the terms that make it up, is the rounding of the plant's entries.
_MISMATCH = 1e-9
# A pole this close to 1 is an integrator.
_AT_ONE = 1e-9


@dataclass(frozen=True, eq=False)
class Integrator:
    """``sums(k + 1) = sums(k) + rows y(k)``. Each sum is added to the measurement in ``pivots``."""

    rows: Array
    pivots: list[int]

    @staticmethod
    def spanning(N: Array) -> Integrator:
        """The fewest integrators whose sums give those of ``N y``."""
        N = N[N.any(axis=1)]
        N = N / np.abs(N).max(axis=1, keepdims=True, initial=0.0)
        R, order = sla.qr(N, mode="r", pivoting=True) if N.size else (N, np.zeros(0, dtype=int))
        rank = int(np.sum(np.abs(np.diag(R)) > _MISMATCH))
        pivots = sorted(order[:rank].tolist())
        rows = np.linalg.lstsq(N[:, pivots], N)[0]
        rows[np.abs(rows) < _MISMATCH] = 0.0
        rows[:, pivots] = np.eye(rank)
        return Integrator(rows, pivots)

    @property
    def order(self) -> int:
        """The number of sums."""
        return len(self.pivots)

    @property
    def _into(self) -> Array:
        return np.eye(self.rows.shape[1])[:, self.pivots]

    def gives(self, N: Array) -> bool:
        """Whether its sums give those of ``N y``."""
        return _agrees(N, N[:, self.pivots], self.rows)

    def after(self, plant: Realization) -> Realization:
        """A plant with the sums as its last states, and added to its last outputs."""
        nmeas, n = self.rows.shape[1], plant.order
        A = sla.block_diag(plant.A, np.eye(self.order))
        A[n:, :n] = self.rows @ plant.C[-nmeas:]
        C = np.pad(plant.C, ((0, 0), (0, self.order)))
        C[-nmeas:, n:] = self._into
        return Realization(A, np.vstack([plant.B, self.rows @ plant.D[-nmeas:]]), C, plant.D)

    def before(self, K: Realization) -> Realization:
        """The whole controller, with the sums as its first states."""
        A = sla.block_diag(np.eye(self.order), K.A)
        A[self.order :, : self.order] = K.B[:, self.pivots]
        B, C = np.vstack([self.rows, K.B]), np.hstack([K.D[:, self.pivots], K.C])
        return Realization(A, B, C, K.D)

    def removed_from(self, K: Realization) -> Realization:
        """The controller that `before` makes into ``K``. It cancels any that ``K`` lacks."""
        r = self.order
        rest = Realization(K.A[r:, r:], K.B[r:], K.C[:, r:], K.D)
        if r == 0 or (r <= K.order and _same(self.before(rest), K)):
            return rest
        # The inverse of the map that adds the sums is I - sums / z.
        rest, residue = split_integrators(K)
        delay = Realization(np.zeros((r, r)), self.rows, -self._into, np.eye(len(self._into)))
        found = rest @ delay
        found.C[:, rest.order :] += residue @ self._into
        # Integrators in other directions stay.
        left, sizes, right = np.linalg.svd(residue - residue @ self._into @ self.rows)
        kept = int(np.sum(sizes > _MISMATCH * np.abs(residue).max(initial=0.0)))
        return found + Realization(
            np.eye(kept), right[:kept], (left[:, :kept] * sizes[:kept]), 0 * K.D
        )


def split_integrators(K: Realization) -> tuple[Realization, Array]:
    """``K`` as a part without poles at 1, plus ``residue / (z - 1)``."""
    A, Z, k = sla.schur(K.A, sort=lambda re, im: np.hypot(re - 1, im) > _AT_ONE)
    X = sla.solve_sylvester(A[:k, :k], -A[k:, k:], -A[:k, k:]) if 0 < k < len(A) else A[:k, k:]
    B, C = Z.T @ K.B, K.C @ Z
    rest = Realization(A[:k, :k], B[:k] - X @ B[k:], C[:, :k], K.D)
    return rest, (C[:, k:] + C[:, :k] @ X) @ B[k:]


def _same(first: Realization, second: Realization) -> bool:
    return all(np.array_equal(getattr(first, m), getattr(second, m)) for m in "ABCD")


class SteadyRelation(NamedTuple):
    """``e(k) = M (x(k) - x(k + 1)) + N y(k)``."""

    M: Array
    N: Array


def steady_relation(system: Realization, signal: Array, nmeas: int) -> SteadyRelation | None:
    """The relation for ``e = signal [x; inputs]``, if the last outputs fix ``e`` at rest."""
    changes = np.hstack([np.eye(system.order) - system.A, -system.B])
    measured = np.hstack([system.C[-nmeas:], system.D[-nmeas:]])
    # Every input in a unit that moves a state or a measurement by about 1
    units = 1 / _norms(np.vstack([changes, measured]).T)
    units[: system.order] = 1.0
    changes, measured, signal = changes * units, measured * units, signal * units
    sizes = _norms(changes)
    rest = sla.null_space(changes / sizes[:, None], rcond=1e-3 * _MISMATCH)
    seen, wanted = measured @ rest, signal @ rest
    wanted *= np.abs(wanted) > 1e-3 * _MISMATCH * _norms(signal)[:, None]
    N = np.linalg.lstsq(seen.T, wanted.T, rcond=_MISMATCH)[0].T
    N *= np.abs(N) > _MISMATCH * np.abs(N).max(axis=1, keepdims=True)
    M = np.linalg.lstsq((changes / sizes[:, None]).T, (signal - N @ measured).T)[0].T / sizes
    return (
        SteadyRelation(M, N)
        if _agrees(signal, np.hstack([M, N]), np.vstack([changes, measured]))
        else None
    )


def state_at_rest(system: Realization, inputs: list[int], outputs: list[int]) -> Array | None:
    """For a unit of each of some inputs, the state that stays put and leaves some outputs at 0."""
    left = np.vstack([np.eye(system.order) - system.A, system.C[outputs]])
    right = np.vstack([system.B[:, inputs], -system.D[np.ix_(outputs, inputs)]])
    sizes = _norms(left)[:, None]
    X = np.linalg.lstsq(left / sizes, right / sizes)[0]
    return X if _agrees((right / sizes).T, X.T, (left / sizes).T) else None


def _norms(M: Array) -> Array:
    norms = np.linalg.norm(M, axis=1)
    return np.where(norms > 0, norms, 1.0)


def _agrees(product: Array, left: Array, right: Array) -> bool:
    """Whether each row of ``product`` is that of ``left @ right``."""
    errors = np.linalg.norm(product - left @ right, axis=1)
    return bool(np.all(errors <= _MISMATCH * np.linalg.norm(product, axis=1)))


def unseen_integrators(A: Array, C: Array) -> Array:
    """An orthonormal basis of the states that stay put and that ``C`` does not see."""
    if len(A) == 0:
        return np.zeros((0, 0))
    _, sizes, directions = np.linalg.svd(np.vstack([A - np.eye(len(A)), C / _norms(C)[:, None]]))
    return directions[sizes < 1e-3 * _AT_ONE].T
