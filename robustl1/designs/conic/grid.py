"""Frequency terms on a grid that grows until it holds every peak that matters."""

from functools import cached_property
from typing import Any

import numpy as np

from robustl1.designs.conic.family import Family
from robustl1.specifications.hinf import HinfTerm
from robustl1.systems.realization import Array


def bound_norms(real: Any, imaginary: Any, shape: tuple[int, int], level: Any) -> list[Any]:
    """Constraints that keep complex matrices, one a line of the expressions, within ``level``."""
    import cvxpy as cp

    if min(shape) == 1:
        return [cp.SOC(level * np.ones(real.shape[0]), cp.hstack([real, imaginary]), axis=1)]
    constraints = []
    for k in range(real.shape[0]):
        a, b = (part[k].reshape(shape, order="C") for part in (real, imaginary))
        X = cp.bmat([[a, -b], [b, a]])
        rows, cols = (level * np.eye(2 * size) for size in shape)
        constraints.append(cp.bmat([[rows, X], [X.T, cols]]) >> 0)
    return constraints


class Grid:
    """The frequencies at which a program bounds each block of one term's error."""

    def __init__(self, term: HinfTerm, family: Family, taps: int) -> None:
        self.term, self.taps = term, taps
        H, U, V = family.systems(term)
        #: The error is ``H + U Q V`` with these factors.
        self.factors = term.target - term.left @ H @ term.right, -(term.left @ U), V @ term.right
        self.shape = (1, 1) if term.entrywise else term.target.shape
        first = self._frequencies(3 * taps // 2 + 8, [0.0], 1.0)
        self.frequencies = np.tile(first, len(term.blocks))
        self.blocks = np.repeat(np.arange(len(term.blocks)), len(first))
        self._constraints: list[Any] = []

    def _frequencies(self, count: int, offsets: Any, per_octave: float) -> Array:
        """Even steps, and closer ones where a slow pole lets the error change faster."""
        low, high = self.term.band or (0.0, np.pi)
        poles = np.concatenate([system.poles for system in self.factors])
        rates = np.log(poles[(np.abs(poles) > 0.5) & (poles.imag >= 0)])
        rates = rates[np.abs(rates.real) < 8 * np.pi / (self.taps + 8)]
        near = np.abs(rates.imag[:, None] + rates.real[:, None] * offsets).ravel()
        slowest = max(np.abs(rates).min(initial=1.0) / 2, 1e-9)
        octaves = slowest * 2 ** np.arange(0, np.log2(0.5 / slowest), 1 / per_octave)
        even = np.linspace(low, high, max(self.taps + 4, int(count * (high - low) / np.pi)))
        found = np.unique(np.clip(np.concatenate([even, near, octaves]), low, high))
        return found[np.append(True, np.diff(found) > 1e-6 * found[1:])]

    def _evaluate(self, frequencies: Array) -> tuple[Array, Array, Array, Array]:
        """The three factors, and the powers of the delay."""
        H, U, V = (system.evaluate(np.exp(1j * frequencies)) for system in self.factors)
        return H, U, V, np.exp(-1j * np.outer(frequencies, np.arange(self.taps)))

    @cached_property
    def _sweep(self) -> tuple[Array, tuple[Array, Array, Array, Array]]:
        frequencies = self._frequencies(12 * self.taps + 256, np.linspace(-3, 3, 13), 12.0)
        return frequencies, self._evaluate(frequencies)

    def _gains(self, evaluated: tuple[Array, Array, Array, Array], taps: Array) -> Array:
        H, U, V, delays = evaluated
        return self.term.block_gains(H + U @ np.tensordot(delays, taps, (1, 2)) @ V)

    def affine(self) -> tuple[Array, Array]:
        """At each point, the entries of its block for ``Q = 0``, and their slopes in the taps."""
        distinct, index = np.unique(self.frequencies, return_inverse=True)
        H, U, V, delays = (values[index] for values in self._evaluate(distinct))
        if self.term.entrywise:
            k, (i, j) = np.arange(len(index)), np.divmod(self.blocks, H.shape[2])
            H, U, V = H[k, i, j], U[k, i, None], V[k, :, j, None]
        slopes = np.einsum("kia,kbj,ks->kijabs", U, V, delays)
        return H.reshape(len(H), -1), slopes.reshape(H.size, -1)

    def constrain(self, unknowns: Any, basis: Any, unit: float, level: Any) -> list[Any]:
        """Keep the error, divided by ``unit``, within ``level``. The taps are ``basis @ x``."""
        constant, slopes = self.affine()
        constant, slopes = constant / unit, slopes @ basis / unit
        real, imaginary = (
            (part(slopes) @ unknowns).reshape(constant.shape, order="C") + part(constant)
            for part in (np.real, np.imag)
        )
        self._constraints = bound_norms(real, imaginary, self.shape, level)
        return self._constraints

    def multipliers(self) -> Array:
        """After a solve, the weight that the optimum puts on each point's input directions."""
        if min(self.shape) == 1:
            return np.maximum(self._constraints[0].dual_value[0], 0.0).reshape(-1, 1, 1)
        m = self.shape[1]
        Y = np.array(
            [constraint.dual_value[-2 * m :, -2 * m :] for constraint in self._constraints]
        )
        return Y[:, :m, :m] + Y[:, m:, m:] + 1j * (Y[:, m:, :m] - Y[:, :m, m:])

    def value(self, taps: Array) -> float:
        """The largest gain on the grid."""
        gains = self._gains(self._evaluate(self.frequencies), taps)
        return float(gains[self.blocks, np.arange(len(self.blocks))].max())

    def add(self, blocks: Any, frequencies: Any) -> None:
        """Bound these blocks at these frequencies too."""
        self.blocks = np.append(self.blocks, blocks).astype(int)
        self.frequencies = np.append(self.frequencies, frequencies)

    def add_peaks(self, taps: Array, level: float) -> float:
        """Add every local peak above ``level``, and estimate the highest peak."""
        sweep, evaluated = self._sweep
        gains = self._gains(evaluated, taps)
        padded = np.pad(gains, ((0, 0), (1, 1)), constant_values=-1.0)
        tops = (gains > padded[:, :-2]) & (gains >= padded[:, 2:]) & (gains > 0.9 * level)
        blocks, k = np.nonzero(tops)
        if len(k) == 0:
            return float(gains.max())
        low, high = sweep[np.maximum(k - 1, 0)], sweep[np.minimum(k + 1, len(sweep) - 1)]
        each = np.arange(len(k))
        for _ in range(3):
            around = np.linspace(low, high, 9, axis=1)
            found = self._gains(self._evaluate(around.ravel()), taps).reshape(-1, len(k), 9)
            best = found[blocks, each].argmax(axis=1)
            peaks, where = found[blocks, each, best], around[each, best]
            low, high = around[each, np.maximum(best - 1, 0)], around[each, np.minimum(best + 1, 8)]
        for block, frequency in zip(blocks[peaks > level], where[peaks > level], strict=True):
            self.add(*self._around(block, frequency))
        return float(max(peaks.max(), gains.max()))

    def _around(self, block: int, frequency: float) -> tuple[Array, Array]:
        """A peak and points on both sides, where it would otherwise move next."""
        known = self.frequencies[self.blocks == block]
        nearest = np.abs(known - frequency).min()
        points = frequency + nearest * np.array([-0.4, 0.0, 0.4] if min(self.shape) == 1 else [0.0])
        points = np.unique(np.clip(points, *(self.term.band or (0.0, np.pi))))
        return np.full(len(points), block), points
