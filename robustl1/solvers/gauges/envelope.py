"""Bounds on the samples of a sequence, or on its running sum.

For the samples, the proximal step clips. For the running sum it pulls a string taut through the
tube between the bounds (Davies and Kovac, "Local extremes, runs, strings and multiresolution").
The points where the string touches are found by an active-set method, from the last ones.
"""

from collections.abc import Callable

import numpy as np

from robustl1.certificates.duality import Support
from robustl1.solvers.gauges.base import Gauge, Line
from robustl1.systems.realization import Array

# Passes of the active-set method in one step. The next step goes on from where they end.
_MOST_PASSES = 20
# No pair of bounds is tightened by more than this share of its distance, times the margin.
_ROOM = 0.5
# Covers the rounding errors of a sum of products with the bounds.
_ROUNDING = 1e-12


class EnvelopeGauge(Gauge):
    """``scale`` plus the largest excursion beyond ``lower`` and ``upper``, of one output.

    The bounds keep their last values. With ``summed``, they are on the running sum. The first
    ``fixed`` samples are beyond the controller's reach, so a target does not tighten their bounds.
    """

    homogeneous = False
    tolerance = 0.01

    def __init__(self, lower: Array, upper: Array, scale: float, summed: bool, fixed: int) -> None:
        self._lower, self._upper, self._scale = lower, upper, scale
        self._summed, self._fixed = summed, fixed
        self._sides: Array = np.zeros((0, 0))

    def _bounds(self, length: int) -> tuple[Array, Array]:
        lower, upper = (
            bound[np.minimum(np.arange(length), len(bound) - 1)]
            for bound in (self._lower, self._upper)
        )
        return lower, upper

    def _room(self, lower: Array, upper: Array) -> Array:
        """The share of a tightening that each pair of bounds takes."""
        room = np.minimum(1.0, _ROOM * (upper - lower) / self._scale)
        room[: self._fixed] = 0.0
        return room

    def _response(self, T: Array) -> Array:
        return T[0].cumsum(axis=1, dtype=float) if self._summed else T[0].astype(float)

    def _multipliers(self, G: Array) -> Array:
        """The weight that a dual sequence puts on each sample of the response."""
        return -np.diff(G[0].astype(float), append=0.0) if self._summed else G[0].astype(float)

    def gain(self, T: Array) -> float:
        """See `Gauge`."""
        response, (lower, upper) = self._response(T), self._bounds(T.shape[2])
        excursions = np.maximum(response - upper, lower - response).max(axis=0)
        room = self._room(lower, upper)
        # What no controller moves counts only if it is out by more than a window's errors.
        counted = (room > 0) | (excursions > 1e-3 * self._scale)
        ratios = excursions / np.where((excursions > 0) | (room == 0), 1.0, room)
        return self._scale + float(ratios[counted].max(initial=-self._scale))

    def support(self, G: Array, past: Array | None = None) -> Support:
        """See `Gauge`."""
        multipliers, (lower, upper) = self._multipliers(G), self._bounds(G.shape[2])
        bounds = np.where(multipliers > 0, upper, np.where(multipliers < 0, lower, 0.0))
        weight, products = float(np.abs(multipliers).sum()), multipliers * bounds
        total = products.sum() + _ROUNDING * np.abs(products).sum()
        return Support(weight, float(total) - weight * self._scale)

    def grid_support(self, G: Array) -> Support:
        """An estimate, which overlooks any weight on a side without a bound."""
        return self.support(self.usable(G))

    def usable(self, G: Array) -> Array:
        """See `Gauge`."""
        multipliers, (lower, upper) = self._multipliers(G), self._bounds(G.shape[2])
        multipliers *= np.isfinite(np.where(multipliers > 0, upper, lower))
        return (multipliers[:, ::-1].cumsum(axis=1)[:, ::-1] if self._summed else multipliers)[None]

    def corrector(self, G: Array) -> Callable[[Array], Array]:
        """Weight may change where both bounds are finite, or where there is some already."""
        lower, upper = self._bounds(G.shape[2])
        sizes = np.abs(self._multipliers(G))
        free = (np.isfinite(lower) & np.isfinite(upper)) | (sizes > 1e-3 * sizes.max())
        if not self._summed:
            return lambda change: change * free
        # Between two free samples the dual is constant, and after the last one it is 0.
        later = free[:, ::-1].cumsum(axis=1)[:, ::-1]
        pieces = (later + (G.shape[2] + 1) * np.arange(len(free))[:, None]).ravel()
        widths = np.bincount(pieces)[pieces]

        def averaged(change: Array) -> Array:
            means = np.bincount(pieces, change.ravel())[pieces] / widths
            return (means.reshape(change.shape) * (later > 0)).astype(change.dtype)

        return averaged

    def prepare(self, point: Array, step: float) -> None:
        """See `Gauge`."""
        self._point, self._step = self._response(point), step
        self._split: tuple[float, Array] | None = None
        if self._sides.shape != self._point.shape:
            self._sides = np.zeros(self._point.shape)

    def _tube(self, target: float) -> tuple[Array, Array]:
        """The least and the most that may be added to each sample of the point."""
        lower, upper = self._bounds(self._point.shape[1])
        widening: float | Array = target - self._step * self._scale
        if widening < 0:
            widening = widening * self._room(lower, upper)
        return (
            self._step * lower - widening - self._point,
            self._step * upper + widening - self._point,
        )

    def _dual(self, target: float) -> Array:
        if self._split is None or self._split[0] != target:
            low, high = self._tube(target)
            if self._summed:
                added = np.array(list(map(_taut_string, low, high, self._sides)))
                self._split = target, -np.diff(added, prepend=0.0)
            else:
                self._split = target, -np.clip(0.0, low, high)
                self._sides = np.sign(self._split[1])
        return self._split[1]

    def tangents(self, levels: list[float], target: float) -> list[Line]:
        """See `Gauge`."""
        weight = float(np.abs(self._multipliers(self._dual(target)[None])).sum())
        if not self._sides.any():
            low, high = self._tube(target)
            top = target + float(np.maximum(low, -high).max())
            return [Line(top, 1.0, top)]
        rate = float(np.abs(self._sides).sum())
        if self._summed:  # the energy of the string's answer to a unit widening
            rate = 0.0
            for sides in self._sides:
                touched = np.flatnonzero(sides)
                moves = np.diff(sides[touched], prepend=0.0)
                rate += float((moves**2 / np.diff(touched, prepend=-1)).sum())
        return [Line(target + weight / rate, 1 / rate, target)]

    def project(self, point: Array, levels: list[float], target: float) -> Array:
        """See `Gauge`."""
        return self._dual(target)[None].astype(point.dtype)


def _taut_string(low: Array, high: Array, sides: Array) -> Array:
    """The shortest path from 0 between two bounds, with a free end.

    ``sides`` is 1 where it touches ``high`` and -1 where it touches ``low``. It is updated.
    """
    times = np.arange(len(low))
    for _ in range(_MOST_PASSES):
        touched = np.flatnonzero(sides)
        knots = np.append(-1, touched)
        heights = np.append(0.0, np.where(sides[touched] > 0, high[touched], low[touched]))
        path = np.interp(times, knots, heights)
        bends = np.diff(np.diff(heights) / np.diff(knots), append=0.0)
        loose = touched[bends * sides[touched] < 0]
        excess = np.maximum(path - high, low - path)
        # Of each stretch that is outside, the point that is furthest out
        peaks = (excess > 1e-9 * np.abs(heights).max()) & (excess >= np.append(excess[1:], 0.0))
        peaks[1:] &= excess[1:] >= excess[:-1]
        if not (loose.size or peaks.any()):
            break
        sides[loose], sides[peaks] = 0.0, np.where(path > high, 1.0, -1.0)[peaks]
    return path
