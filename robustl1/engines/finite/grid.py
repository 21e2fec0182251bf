"""Frequency terms on a grid that grows until it holds every peak that matters.

The constraint ``|E(e^jw) v| <= level``, for every frequency ``w`` and unit direction ``v``, is kept
at finitely many of them. That can only lower the optimum, so every grid gives a bound.
"""

from functools import cached_property
from typing import Any

import numpy as np

from robustl1.engines.finite.youla_loops import YoulaLoops
from robustl1.specifications.hinf import HinfTerm
from robustl1.systems.realization import Array

#: A peak that reaches this share of the level may be the next to exceed it.
NEAR_PEAK = 0.9
# A pole this close to the origin shapes the response no faster than a single tap does.
_FAST_POLE = 0.5
# In rad/sample: no stable pole that can be verified is slower.
_SLOWEST = 1e-9
# Frequencies this close, relative to their size, would make two equal constraints.
_SAME = 1e-6
# A peak tends to move by less than this share of its distance from the nearest point.
_DRIFT = 0.4


def _errors(evaluated: tuple[Array, Array, Array, Array], taps: Array) -> Array:
    """``H + U Q V`` at each frequency, from the factors and the powers of the delay."""
    H, U, V, delays = evaluated
    return H + U @ np.tensordot(delays, taps, (1, 2)) @ V


class FrequencyGrid:
    """The frequencies at which a program bounds each block of one term's error."""

    def __init__(self, term: HinfTerm, loops: YoulaLoops, taps: int) -> None:
        self.term, self.taps = term, taps
        H, U, V = loops.systems(term)
        #: The error is ``H + U Q V`` with these factors.
        self.factors = term.target - term.left @ H @ term.right, -(term.left @ U), V @ term.right
        self._first = first = self._frequencies(3 * taps // 2 + 8, [0.0], 1.0)
        self.frequencies = np.tile(first, len(term.blocks))
        self.blocks = np.repeat(np.arange(len(term.blocks)), len(first))
        #: For a matrix, the input direction that each point bounds. Adding those one by one is
        #: several times faster than a semidefinite cone at each frequency.
        self.directions: Array | None = None
        if min(term.target.shape) > 1 and not term.entrywise:
            self.directions = np.linalg.svd(self._evaluate(first)[0])[2][:, 0].conj()

    def _frequencies(self, count: int, offsets: Any, per_octave: float) -> Array:
        """Even steps, and closer ones where a slow pole lets the error change faster."""
        low, high = self.term.band or (0.0, np.pi)
        poles = np.concatenate([system.poles for system in self.factors])
        rates = np.log(poles[(np.abs(poles) > _FAST_POLE) & (poles.imag >= 0)])
        rates = rates[np.abs(rates.real) < 8 * np.pi / (self.taps + 8)]
        near = np.abs(rates.imag[:, None] + rates.real[:, None] * offsets).ravel()
        slowest = max(np.abs(rates).min(initial=1.0) / 2, _SLOWEST)
        octaves = slowest * 2 ** np.arange(0, np.log2(0.5 / slowest), 1 / per_octave)
        even = np.linspace(low, high, max(self.taps + 4, int(count * (high - low) / np.pi)))
        found = np.unique(np.clip(np.concatenate([even, near, octaves]), low, high))
        return found[np.append(True, np.diff(found) > _SAME * found[1:])]

    def _evaluate(self, frequencies: Array) -> tuple[Array, Array, Array, Array]:
        """The three factors, and the powers of the delay."""
        H, U, V = (system.evaluate(np.exp(1j * frequencies)) for system in self.factors)
        return H, U, V, np.exp(-1j * np.outer(frequencies, np.arange(self.taps)))

    @cached_property
    def _sweep(self) -> tuple[Array, tuple[Array, Array, Array, Array]]:
        frequencies = self._frequencies(12 * self.taps + 256, np.linspace(-3, 3, 13), 12.0)
        return frequencies, self._evaluate(frequencies)

    def _gains(self, evaluated: tuple[Array, Array, Array, Array], taps: Array) -> Array:
        return self.term.block_gains(_errors(evaluated, taps))

    def _at_points(self) -> tuple[Array, Array, Array, Array]:
        """`_evaluate`, narrowed to the entry or the direction of each point."""
        distinct, index = np.unique(self.frequencies, return_inverse=True)
        H, U, V, delays = (values[index] for values in self._evaluate(distinct))
        if self.term.entrywise:
            k, (i, j) = np.arange(len(index)), np.divmod(self.blocks, H.shape[2])
            H, U, V = H[k, i, j, None, None], U[k, i, None], V[k, :, j, None]
        elif self.directions is not None:
            H, V = H @ self.directions[:, :, None], V @ self.directions[:, :, None]
        return H, U, V, delays

    def affine(self, *, whole: bool = False) -> tuple[Array, Array]:
        """At each point, the entries that it bounds for ``Q = 0``, and their slopes in the taps.

        With ``whole``, a matrix has all of its directions.
        """
        widened = whole and self.directions is not None
        H, U, V, delays = (
            self._evaluate(np.unique(self.frequencies)) if widened else self._at_points()
        )
        slopes = np.einsum("kia,kbj,ks->kijabs", U, V, delays)
        return H.reshape(len(H), -1), slopes.reshape(H.size, -1)

    def constrain(self, unknowns: Any, basis: Any, unit: float, level: Any) -> list[Any]:
        """Keep the error, divided by ``unit``, within ``level``. The taps are ``basis @ x``."""
        import cvxpy as cp

        constant, slopes = self.affine()
        constant, slopes = constant / unit, slopes @ basis / unit
        real, imaginary = (
            (part(slopes) @ unknowns).reshape(constant.shape, order="C") + part(constant)
            for part in (np.real, np.imag)
        )
        return [cp.SOC(level * np.ones(len(constant)), cp.hstack([real, imaginary]), axis=1)]

    def value(self, taps: Array) -> float:
        """The largest gain on the grid."""
        return float(np.linalg.norm(_errors(self._at_points(), taps), 2, axis=(1, 2)).max())

    def add(self, blocks: Array, frequencies: Array, taps: Array, level: float) -> None:
        """Bound these blocks at these frequencies too, where ``taps`` exceed ``level``."""
        if self.directions is not None:
            # Other directions at the old frequencies may have grown as well.
            frequencies = np.union1d(frequencies, self._first)
            _, values, rows = np.linalg.svd(_errors(self._evaluate(frequencies), taps))
            k, which = np.nonzero(values > level)
            self.directions = np.vstack([self.directions, rows[k, which].conj()])
            blocks, frequencies = np.zeros(len(k)), frequencies[k]
        self.blocks = np.append(self.blocks, blocks).astype(int)
        self.frequencies = np.append(self.frequencies, frequencies)

    def add_peaks(self, taps: Array, level: float) -> float:
        """Add every local peak above ``level``, and estimate the highest peak."""
        sweep, evaluated = self._sweep
        gains = self._gains(evaluated, taps)
        padded = np.pad(gains, ((0, 0), (1, 1)), constant_values=-1.0)
        tops = (gains > padded[:, :-2]) & (gains >= padded[:, 2:]) & (gains > NEAR_PEAK * level)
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
        if (above := peaks > level).any():
            points = map(self._around, blocks[above], where[above])
            blocks, where = (np.concatenate(part) for part in zip(*points, strict=True))
            self.add(blocks, where, taps, level)
        return float(max(peaks.max(), gains.max()))

    def _around(self, block: int, frequency: float) -> tuple[Array, Array]:
        """A peak and points on both sides, where it would otherwise move next."""
        known = self.frequencies[self.blocks == block]
        nearest = np.abs(known - frequency).min()
        points = frequency + nearest * np.array(
            [-_DRIFT, 0.0, _DRIFT] if self.directions is None else [0.0]
        )
        points = np.unique(np.clip(points, *(self.term.band or (0.0, np.pi))))
        return np.full(len(points), block), points
