"""Gains that are the largest of many norms: over instants, over channels or over frequencies.

The proximal step shrinks every norm above the target to the target. For matrices, that clips the
singular values, and the dual weight is the sum of the nuclear norms.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from robustl1.analysis.induced import dual_exponent
from robustl1.certificates.duality import Support
from robustl1.certificates.spectrum import bohman, energy_outside, mean_dual_norm, nuclear_norms
from robustl1.solvers.gauges.base import Gauge, Line
from robustl1.systems.realization import Array

# A window's frequencies can miss a peak between them. So many times as many hardly do.
_OVERSAMPLING = 4
# The shape of Kaiser's taper for a band, which lets less than 1e-5 out of it; and the frequencies
# of a window over which it spreads a line, to each side
_KAISER, _KAISER_SPREAD = 14.0, 5.0
# Halvings that fix a multiplier of a q-norm to about 1e-7 of its range
_BISECTIONS = 24


class _Matrices:
    """A stack of matrices whose singular values are computed only where they can matter."""

    def __init__(self, items: Array) -> None:
        self._flipped = items.shape[1] > items.shape[2]
        self._items = items = items.transpose(0, 2, 1) if self._flipped else items
        #: The singular values or, until `refine` needs them, one bound on the largest.
        self.sizes = np.zeros(items.shape[:2])
        self._pending = np.full(len(items), items.shape[1] > 1)
        if items.shape[1] == 1:
            self.sizes[:] = np.linalg.norm(items, axis=2)
            return
        self._grams = items @ items.conj().transpose(0, 2, 1)
        self._vectors = np.zeros_like(self._grams)
        self.sizes[:, 0] = np.sqrt(np.linalg.norm(self._grams, axis=(1, 2)))

    def refine(self, target: float) -> None:
        """Make every size above ``target`` exact."""
        chosen = np.flatnonzero(self._pending & (self.sizes[:, 0] > target))
        if chosen.size:
            squares, self._vectors[chosen] = np.linalg.eigh(self._grams[chosen])
            self.sizes[chosen], self._pending[chosen] = np.sqrt(np.abs(squares)), False

    def largest(self) -> float:
        """The largest singular value of all."""
        if self._pending.any():
            best = int(np.argmax(self.sizes[:, 0]))
            self.refine(float(np.linalg.norm(self._items[best], 2)))
        return float(self.sizes.max(initial=0.0))

    def weights(self, target: float) -> Array:
        """The dual weight of each size at a target."""
        self.refine(target)
        return np.maximum(self.sizes - target, 0.0)

    def excess(self, target: float) -> Array:
        """What shrinking every size to ``target`` removes."""
        shares = (self.weights(target) / (self.sizes + 1e-300)).astype(self._items.real.dtype)
        if self._items.shape[1] == 1:
            removed = self._items * shares[:, :, None]
        else:
            removed, over = np.zeros_like(self._items), np.flatnonzero(shares.any(axis=1))
            vectors = self._vectors[over]
            clipping = vectors * shares[over, None] @ vectors.conj().transpose(0, 2, 1)
            removed[over] = clipping @ self._items[over]
        return removed.transpose(0, 2, 1) if self._flipped else removed


class _Vectors:
    """A stack of rows in a ``q``-norm, with the interface of `_Matrices`."""

    def __init__(self, items: Array, q: float) -> None:
        self._items, self._q = items, q
        self.sizes = np.linalg.norm(items, q, axis=2).astype(float)

    def largest(self) -> float:
        return float(self.sizes.max(initial=0.0))

    def weights(self, target: float) -> Array:
        return np.linalg.norm(self.excess(target), dual_exponent(self._q), axis=2)

    def excess(self, target: float) -> Array:
        removed, over = np.zeros_like(self._items), np.flatnonzero(self.sizes[:, 0] > target)
        sizes = np.abs(self._items[over, 0]).astype(float)
        if over.size and target > 0:
            sizes -= target * _onto_unit_ball(sizes / target, self._q)
        removed[over, 0] = np.copysign(sizes, self._items[over, 0])
        return removed


def _onto_unit_ball(rows: Array, q: float) -> Array:
    """The nearest points with a ``q``-norm of 1 to non-negative rows outside that ball."""
    if q == 1:
        totals = np.sort(rows, axis=1)[:, ::-1].cumsum(axis=1)
        cuts = ((totals - 1) / np.arange(1, rows.shape[1] + 1)).max(axis=1, keepdims=True)
        return np.maximum(rows - cuts, 0.0)
    # Each entry solves x + multiplier x^(q - 1) = row. In the variable y, that is convex.
    power, linear = (q - 1, False) if q > 2 else (1 / (q - 1), True)
    low = np.zeros((len(rows), 1))
    high = np.linalg.norm(rows, dual_exponent(q), axis=1, keepdims=True)
    for _ in range(_BISECTIONS):
        multiplier = (low + high) / 2
        a, b = (multiplier, 1.0) if linear else (1.0, multiplier)
        y = np.minimum(rows / a, (rows / b) ** (1 / power))
        for _ in range(5):
            y -= (a * y + b * y**power - rows) / (a + b * power * y ** (power - 1))
        x = y**power if linear else y
        outside = np.linalg.norm(x, q, axis=1, keepdims=True) > 1
        low, high = np.where(outside, multiplier, low), np.where(outside, high, multiplier)
    return x


class _Largest(Gauge):
    """The largest size among some items, each of which counts with its ``share`` in a product."""

    # The weight changes quickly with the target, and a tangent costs little.
    tolerance = 0.01
    _items: _Matrices | _Vectors
    _shares: Array | float = 1.0

    def tangents(self, levels: list[float], target: float) -> list[Line]:
        """See `Gauge`."""
        weights, sizes = self._items.weights(target) * self._shares, self._items.sizes
        if not weights.any():
            top = float(sizes.max(initial=0.0))
            return [Line(top, 1 / float(np.max(self._shares)), top)]
        # Each item's weight falls to 0 where the target reaches its size.
        over = weights > 0
        rate = float((weights[over] / (sizes[over] - target)).sum())
        return [Line(target + float(weights.sum()) / rate, 1 / rate, target)]


class LargestNormGauge(_Largest):
    """The largest norm of the parts of a sequence that the axes in ``each`` index.

    A part is a vector in the ``q``-norm or, without ``q``, a matrix with the sequence's rows.
    """

    def __init__(self, each: tuple[int, ...], q: float | None) -> None:
        self._each, self._q = ((0, 1, 2), 2.0) if q == math.inf else (each, q)
        self._axes = (*self._each, *(axis for axis in range(3) if axis not in self._each))

    def _stacked(self, T: Array) -> Array:
        count = math.prod(T.shape[axis] for axis in self._each)
        return T.transpose(self._axes).reshape(count, len(T) if self._q is None else 1, -1)

    def _parts(self, T: Array) -> _Matrices | _Vectors:
        items = self._stacked(T)
        return _Matrices(items) if self._q is None or self._q == 2 else _Vectors(items, self._q)

    def gain(self, T: Array) -> float:
        """See `Gauge`."""
        return self._parts(T).largest()

    def support(self, G: Array, past: Array | None = None) -> Support:
        """See `Gauge`."""
        items = self._stacked(G)
        if self._q is None:
            return Support(float(nuclear_norms(items).sum()))
        return Support(float(np.linalg.norm(items, dual_exponent(self._q), axis=2).sum()))

    def energy_ratio(self, shape: tuple[int, int]) -> float:
        """See `Gauge`."""
        if 2 in self._each or (self._q or 2) > 2:
            return math.inf
        return math.sqrt(shape[0] if self._each or self._q is None else 1)

    def sample_ratio(self) -> float:
        """See `Gauge`."""
        return 1.0

    def prepare(self, point: Array, step: float) -> None:
        """See `Gauge`."""
        self._items = self._parts(point)

    def project(self, point: Array, levels: list[float], target: float) -> Array:
        """See `Gauge`."""
        shape = [point.shape[axis] for axis in self._axes]
        return self._items.excess(target).reshape(shape).transpose(np.argsort(self._axes))


class FrequencyGauge(_Largest):
    """The largest singular value, or entry, at the frequencies of a ``band`` in rad/sample.

    A window counts its frequencies to just beyond the band. If ``relaxed``, the gauge is for a loop
    that `taper` has smoothed. That spreads each frequency of the dual, which must then keep its
    distance from the edges of the band.
    """

    two_sided = True

    def __init__(
        self, entrywise: bool, band: tuple[float, float] | None, relaxed: bool = False
    ) -> None:
        self._entrywise, self.band = entrywise, band
        self.gridded, self._inset = not relaxed, _KAISER_SPREAD if relaxed else -1.0

    def relaxed(self) -> Gauge:
        """See `Gauge`."""
        return FrequencyGauge(self._entrywise, self.band, relaxed=True)

    def taper(self, length: int) -> Array:
        """Smoothing a spectrum lowers its peak, so the tapered loop relaxes the limit."""
        if self.band:
            return np.kaiser(2 * length + 1, _KAISER)[length:]
        return bohman(np.arange(length + 1) / length)

    def _bins(self, length: int, inset: float) -> slice:
        low, high = self.band or (0.0, math.pi)
        per_radian = length / (2 * math.pi)
        # The response is symmetric about 0 and pi, so a band goes on beyond those.
        first = math.floor(low * per_radian + inset) + 1 if low > 0 else 0
        stop = math.ceil(high * per_radian - inset) if high < math.pi else length
        return slice(max(first, 0), max(min(stop, length // 2 + 1), first, 0))

    def _stacked(self, spectrum: Array) -> Array:
        items = spectrum.transpose(2, 0, 1)
        return items.reshape(-1, 1, 1) if self._entrywise else items

    def _spectrum(self, T: Array) -> tuple[Array, Array]:
        """The items at a window's frequencies, and their shares in a product over time."""
        length = T.shape[2]
        bins, shares = self._bins(length, self._inset), np.full(length // 2 + 1, 2 / length)
        shares[[0, -1]] = 1 / length
        repeats = T[:, :, 0].size if self._entrywise else 1
        return self._stacked(fft.rfft(T)[:, :, bins]), shares[bins].repeat(repeats)[:, None]

    def grid_gain(self, T: Array) -> float:
        """See `Gauge`."""
        return _Matrices(self._spectrum(T)[0]).largest()

    def gain(self, T: Array) -> float:
        """See `Gauge`."""
        if not self.gridded:
            return self.grid_gain(T)
        length = _OVERSAMPLING * fft.next_fast_len(T.shape[2], real=True)
        spectrum = fft.rfft(T, length)[:, :, self._bins(length, 0.0)]
        if self.band:
            edges = T @ np.exp(-1j * np.outer(np.arange(T.shape[2]), self.band))
            spectrum = np.concatenate([spectrum, edges], axis=2)
        return _Matrices(self._stacked(spectrum)).largest()

    def support(self, G: Array, past: Array | None = None) -> Support:
        """See `Gauge`."""
        past = G[:, :, :0] if past is None else past
        leak = energy_outside(G, past, self.band) if self.band else 0.0
        return Support(mean_dual_norm(G, past, self._entrywise), leak=leak)

    def grid_support(self, G: Array) -> Support:
        """See `Gauge`."""
        items, shares = self._spectrum(G)
        return Support(float(nuclear_norms(items) @ shares[:, 0]))

    def corrector(self, G: Array) -> Callable[[Array], Array]:
        """A change of a finite sequence would reach outside a band, so there is none."""
        return np.zeros_like if self.band else super().corrector(G)

    def energy_ratio(self, shape: tuple[int, int]) -> float:
        """See `Gauge`."""
        return math.inf if self.band else math.sqrt((math.prod if self._entrywise else min)(shape))

    def sample_ratio(self) -> float:
        """See `Gauge`."""
        return math.inf if self.band else 1.0

    def prepare(self, point: Array, step: float) -> None:
        """See `Gauge`."""
        items, shares = self._spectrum(point)
        self._items, self._shares = _Matrices(items), shares if shares.size else 1.0

    def project(self, point: Array, levels: list[float], target: float) -> Array:
        """See `Gauge`."""
        rows, cols, length = point.shape
        removed = self._items.excess(target).reshape(-1, rows, cols)
        spectrum = np.zeros((length // 2 + 1, rows, cols), dtype=removed.dtype)
        spectrum[self._bins(length, self._inset)] = removed
        return fft.irfft(spectrum, length, axis=0, overwrite_x=True).transpose(1, 2, 0)
