"""A frequency response as piecewise polynomials, whose roots and peaks are cheap to find.

The frequency axis is halved until every piece is short beside its distance from the poles. There
the Chebyshev series ``G(w) = sum c_k T_k(x)`` converges to rounding, and all its roots are the
eigenvalues of one small matrix, however close together they lie (Boyd, "Computing zeros on a real
interval through Chebyshev expansion and polynomial rootfinding").
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from robustl1.systems.realization import Array, Realization

# With the nearest pole two half-widths from the middle, terms fall by 3.7 each, to 2e-14.
_DEGREE, _CLEARANCE = 24, 2.0
# A series whose last terms are this small, beside its largest, has converged.
_CONVERGED = 1e-11
# Poles that together turn the phase by less than this on half a piece leave only rounding errors.
_TURN = 3.0
# This far above its fastest pole, a continuous response has reached its limit.
_BEYOND = 1e9
# A piece this short beside its frequency is a few doubles wide, and cannot be halved.
_SHORTEST = 1e-14
# Rounding moves a double root off the real axis, or past the end of a piece, by about this much.
_TOUCHING = 1e-6
# Terms this small beside the largest are rounding errors, and would only add false roots.
_NOISE = 1e-14
# The nodes miss the top of a hump by a few percent at most, so lower humps cannot reach a level.
_NEAR = 0.9
# Each round narrows a hump fourfold. It ends when the hump is level to `_FLAT`.
_ROUNDS, _POINTS, _FLAT = 20, 9, 1e-10

_NODES = chebyshev.chebpts1(_DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))


@dataclass(frozen=True, eq=False)
class PiecewiseResponse:
    """The response of a stable system, from frequency 0 to pi rad/sample or to its limit."""

    edges: Array
    #: Chebyshev coefficients, as ``(pieces, terms, outputs, inputs)``.
    series: Array
    #: How far the true response may be from that of the interpolated system.
    error: float

    @staticmethod
    def of(system: Realization, discrete: bool, error: float = 0.0) -> PiecewiseResponse:
        """Interpolate a stable system."""
        highest = np.pi if discrete else _BEYOND * (system.radius or 1.0)
        pending, starts, series = np.array([[0.0, highest]]), [], []
        while len(pending):
            pieces = _clear_of_poles(pending, system.poles, discrete)
            frequencies = _nodes(pieces)
            values = system.evaluate(_points(frequencies.ravel(), discrete))
            terms = np.einsum(
                "kn,pnij->pkij", _TO_SERIES, values.reshape(*frequencies.shape, *system.shape)
            )
            sizes = np.abs(terms)
            done = (sizes[:, -2:].max(axis=1) <= _CONVERGED * sizes.max(axis=1)).all(axis=(1, 2))
            done |= _closeness(pieces, system.poles, discrete).sum(axis=1) <= _TURN
            starts.append(pieces[done, 0])
            series.append(terms[done])
            pending = _halves(pieces[~done])
        edges = np.concatenate(starts)
        return PiecewiseResponse(
            np.append(np.sort(edges), highest), np.concatenate(series)[np.argsort(edges)], error
        )

    @property
    def grid(self) -> Array:
        """Increasing frequencies that show every hump of the response, with both ends."""
        nodes = _nodes(np.column_stack([self.edges[:-1], self.edges[1:]]))
        return np.concatenate([[0.0], nodes.ravel(), self.edges[-1:]])

    def __call__(self, frequencies: Array) -> Array:
        """The response, as ``(frequencies, outputs, inputs)``."""
        pieces = np.searchsorted(self.edges[1:-1], frequencies)
        low, high = self.edges[pieces], self.edges[pieces + 1]
        basis = chebyshev.chebvander(2 * (frequencies - low) / (high - low) - 1, _DEGREE)
        values = np.empty((len(frequencies), *self.series.shape[2:]), dtype=complex)
        for piece in np.unique(pieces):
            values[pieces == piece] = np.tensordot(basis[pieces == piece], self.series[piece], 1)
        return values

    def crossings(self, part: Callable[[Array], Array], level: float) -> Array:
        """Where the real or imaginary part of a scalar response crosses or touches a level.

        The frequency 0 is left out, because symmetry makes every response level or real there.
        """
        series = part(self.series[:, :, 0, 0]) - level * np.eye(1, _DEGREE + 1)
        sizes, found = np.abs(series), [np.zeros(0)]
        for piece in np.flatnonzero(sizes[:, 0] <= (1 + _TOUCHING) * sizes[:, 1:].sum(axis=1)):
            roots = chebyshev.chebroots(
                chebyshev.chebtrim(series[piece], _NOISE * sizes[piece].max())
            )
            roots = roots.real[np.abs(roots - np.clip(roots.real, -1, 1)) <= _TOUCHING]
            found.append(np.interp(roots, [-1, 1], self.edges[piece : piece + 2]))
        frequencies = np.concatenate(found)
        return frequencies[frequencies > _TOUCHING * self.edges[1]]


def climb(
    function: Callable[[Array], Array], grid: Array, level: float | None = None
) -> tuple[Array, Array]:
    """A grid with the tops added of all humps that may reach ``level``, and the values on it.

    By default the level is the highest value on the grid.
    """
    values = function(grid)
    padded = np.pad(values, 1, mode="edge")
    high = values > _NEAR * (values.max() if level is None else level)
    humps = np.flatnonzero(high & (values >= padded[:-2]) & (values >= padded[2:]))
    left, right = grid[np.maximum(humps - 1, 0)], grid[np.minimum(humps + 1, len(grid) - 1)]
    for _ in range(_ROUNDS):
        if not left.size:
            break
        lines = np.linspace(left, right, _POINTS, axis=1)
        heights = function(lines.ravel()).reshape(lines.shape)
        each, top = np.arange(len(lines)), heights.argmax(axis=1)
        grid, values = np.append(grid, lines[each, top]), np.append(values, heights[each, top])
        steep = np.ptp(heights, axis=1) > _FLAT * heights[each, top]
        left = lines[each, np.maximum(top - 1, 0)][steep]
        right = lines[each, np.minimum(top + 1, _POINTS - 1)][steep]
    grid, first = np.unique(grid, return_index=True)
    return grid, values[first]


def _points(frequencies: Array, discrete: bool) -> Array:
    return np.exp(1j * frequencies) if discrete else 1j * frequencies


def _nodes(pieces: Array) -> Array:
    return pieces[:, :1] + np.diff(pieces) * (_NODES + 1) / 2


def _halves(pieces: Array) -> Array:
    middles = pieces.mean(axis=1)
    return np.column_stack([pieces[:, 0], middles, middles, pieces[:, 1]]).reshape(-1, 2)


def _closeness(pieces: Array, poles: Array, discrete: bool) -> Array:
    """The half-width of each piece over the distance from its middle to each pole."""
    widths = np.diff(pieces)
    distances = np.abs(_points(pieces.mean(axis=1, keepdims=True), discrete) - poles)
    divisible = widths > _SHORTEST * pieces[:, 1:]
    return divisible * widths / 2 / np.maximum(distances, _SHORTEST * widths)


def _clear_of_poles(pieces: Array, poles: Array, discrete: bool) -> Array:
    """Halve the pieces until no pole is near any of them."""
    clear = []
    while len(pieces):
        near = _closeness(pieces, poles, discrete).max(axis=1, initial=0.0) > 1 / _CLEARANCE
        clear.append(pieces[~near])
        pieces = _halves(pieces[near])
    return np.concatenate(clear)
