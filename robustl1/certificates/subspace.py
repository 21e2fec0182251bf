"""Weak duality for a finite program, whose loops ``T = H + B x`` form an affine set.

For any ``G``, ``<G, T> = <G, H> + <B' G, x>``. If ``B`` is nearly orthonormal, ``x`` is no larger
than ``T - H``, so what a projection leaves of ``B' G`` can be charged to the size of the loop.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustl1.certificates.duality import Inequality
from robustl1.systems.realization import Array
from robustl1.systems.toeplitz import whitening

#: Covers the rounding of an entry of a product, relative to the product of the absolute values.
ROUNDING = 8 * np.finfo(float).eps
# A direction this much weaker than the others is the rounding error of a dependent column.
_DEPENDENT = 1e-14


@dataclass(frozen=True, eq=False)
class Subspace:
    """The range of a matrix that is within ``error``, in the 2-norm, of ``basis``."""

    basis: Array
    error: float

    @staticmethod
    def spanned_by(M: Array, transform: Array | None = None) -> Subspace:
        """The range of ``M``, given or not a ``transform`` that makes its columns orthonormal."""
        W = whitening(M, _DEPENDENT) if transform is None else transform
        return Subspace(M @ W, ROUNDING * float(np.linalg.norm(np.abs(M) @ np.abs(W))))

    @cached_property
    def _gram(self) -> Array:
        return self.basis.T @ self.basis

    @cached_property
    def _least_gain(self) -> float:
        """A lower bound on the least singular value of the true matrix."""
        defect = float(np.linalg.norm(self._gram - np.eye(len(self._gram))))
        return math.sqrt(max(1 - defect, 0.0)) - self.error

    def orthogonal_part(self, G: Array) -> Array:
        """``G`` without its part in the subspace. The second pass removes the first's errors."""
        for _ in range(2):
            G = G - self.basis @ (G @ self.basis)
        return G

    def leak(self, G: Array) -> float:
        """A bound on ``<G, v>`` for every unit vector ``v`` of the subspace."""
        size = float(np.linalg.norm(G))
        if not self._least_gain > 0:
            return size
        doubt = self.error + ROUNDING * math.sqrt(len(self._gram))
        return (float(np.linalg.norm(G @ self.basis)) + doubt * size) / self._least_gain

    def inequality(self, G: Array, H: Array) -> Inequality:
        """``<G, T> >= value - slack * |T|_2`` whenever ``T - H`` lies in the subspace."""
        slack = self.leak(G)
        value = G @ H - ROUNDING * np.abs(G) @ np.abs(H) - slack * np.linalg.norm(H)
        return Inequality(float(value), slack)
