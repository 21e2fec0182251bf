"""Many systems of one size, as arrays with leading batch axes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustl1.systems.realization import Array, Realization


@dataclass(frozen=True, eq=False)
class Batch:
    """State-space matrices of shape ``(..., rows, cols)``. The batch axes broadcast."""

    A: Array
    B: Array
    C: Array
    D: Array

    @staticmethod
    def of(systems: Sequence[Realization]) -> Batch:
        """Systems of equal size along one axis."""
        return Batch(*(np.array([getattr(s, m) for s in systems]) for m in "ABCD"))

    @staticmethod
    def static(D: Array) -> Batch:
        """Constant matrices."""
        return Batch(D[..., :0, :0], D[..., :0, :], D[..., :0], D)

    def __len__(self) -> int:
        return len(self.A)

    def __getitem__(self, index: Any) -> Batch:
        return Batch(self.A[index], self.B[index], self.C[index], self.D[index])

    def __iter__(self) -> Iterator[Realization]:
        return map(Realization, self.A, self.B, self.C, self.D)

    def lft(self, K: Batch) -> Batch:
        """Close ``u = K y`` as `Realization.lft` does. The result has one batch axis."""
        (ncon, nmeas), n = K.D.shape[-2:], self.A.shape[-1]
        nz, nw = self.D.shape[-2] - nmeas, self.D.shape[-1] - ncon
        order = n + K.A.shape[-1]
        batch = np.broadcast_shapes(self.D.shape[:-2], K.D.shape[:-2])
        # y and u as functions of [x, x_K, w]
        y = np.zeros((*batch, nmeas, order + nw))
        y[..., :n], y[..., order:] = self.C[..., nz:, :], self.D[..., nz:, :nw]
        u = K.D @ y
        u[..., n:order] = K.C
        if (D22 := self.D[..., nz:, nw:]).any():
            u = np.linalg.solve(np.eye(ncon) - K.D @ D22, u)
            y += D22 @ u
        M = np.concatenate([self.B[..., nw:] @ u, K.B @ y, self.D[..., :nz, nw:] @ u], axis=-2)
        M[..., :n, :n] += self.A
        M[..., :n, order:] += self.B[..., :nw]
        M[..., n:order, n:order] += K.A
        M[..., order:, :n] += self.C[..., :nz, :]
        M[..., order:, order:] += self.D[..., :nz, :nw]
        top, bottom = np.split(M.reshape(-1, order + nz, order + nw), [order], axis=1)
        return Batch(top[..., :order], top[..., order:], bottom[..., :order], bottom[..., order:])

    def evaluate(self, points: Array) -> Array:
        """Each transfer matrix at its own complex point."""
        shifted = points[:, None, None] * np.eye(self.A.shape[-1]) - self.A
        return self.D + self.C @ np.linalg.solve(shifted, self.B)
