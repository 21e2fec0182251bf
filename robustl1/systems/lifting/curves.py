"""Curves ``E exp(F t) b`` over one period, and how far they are from their chords.

A cell is a dyadic part of a piece of the curve. On a cell of width ``d``, the distance ``r`` from
the chord is bounded by the Cauchy-Schwarz inequality, for every vector ``c``:

    int |c r| <= sqrt(d int (c r)^2),        max |c r| <= sqrt(d int (c r')^2) / 2.

Both integrals come from one Gramian, whose root is doubled as in `robustl1.systems.powers`. No
bound uses the norm of ``F``, so a fast mode costs nothing once it has died.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustl1.systems.multiprecision import EPS
from robustl1.systems.powers import first_span, short_span
from robustl1.systems.realization import Array, krylov_rows

# A piece can be halved this many times more than it takes for the state to barely move in a cell.
_FURTHER_HALVINGS = 14
# On a cell in which the state barely moves, so many Gauss points integrate to rounding error.
_GAUSS_POINTS = 6
# A direction this small, beside the states that it is made of, is their rounding error.
_ROUNDING = 16 * EPS
# A running integral takes this many cells for each doubling of time, at least and at most. That
# gives five digits.
_LEAST_CELLS, _MOST_CELLS, _CELLS_PER_RADIAN = 256, 8192, 32
# After so many time constants, a mode is below the rounding error.
_LIFETIME = 36.0


class Point(NamedTuple):
    """A place on a curve, as a share of the length of one of its pieces."""

    piece: int
    share: Fraction


class CurveCell(NamedTuple):
    """One of the ``2 ** level`` equal parts of a piece."""

    piece: int
    level: int = 0
    number: int = 0

    @property
    def ends(self) -> tuple[Point, Point]:
        """Where it starts and ends."""
        start, end = (Fraction(self.number + k, 1 << self.level) for k in (0, 1))
        return Point(self.piece, start), Point(self.piece, end)

    def split(self, times: int = 1) -> list[CurveCell]:
        """Its parts after so many halvings."""
        first = self.number << times
        return [CurveCell(self.piece, self.level + times, first + k) for k in range(1 << times)]


class Flow:
    """``exp(F t)`` over a length of time, and over its half, its quarter and so on."""

    def __init__(self, F: Array, length: float) -> None:
        self.F, self.length = F, length
        halvings = math.log2(length / first_span(F, False).width) if F.any() else 0.0
        self.depth = max(0, math.ceil(halvings)) + _FURTHER_HALVINGS
        spans = [short_span(F, self.width(self.depth))]
        for _ in range(self.depth):
            spans.append(spans[-1].doubled())
        #: The transition matrix over a cell of each level
        self.steps = [span.step for span in reversed(spans)]

    def width(self, level: int) -> float:
        """The length of a cell."""
        return math.ldexp(self.length, -level)

    def advanced(self, X: Array, share: Fraction) -> Array:
        """States after a dyadic share of the length."""
        level = share.denominator.bit_length() - 1
        for bit in range(share.numerator.bit_length()):
            if share.numerator >> bit & 1:
                X = self.steps[level - bit] @ X
        return X

    def roots(self, b: Array) -> list[Array]:
        """For each level, ``Z`` such that ``Z Z'`` is the Gramian of ``[exp(F t) b; 1; t]``."""
        nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
        width = self.width(self.depth)
        times = width * (1 + nodes) / 2
        states = term = np.outer(b, np.ones(len(times)))
        for power in range(1, 4):  # the next term is below 1e-22
            term = self.F @ term * (times / power)
            states = states + term
        found = [np.vstack([states, np.ones(len(times)), times]) * np.sqrt(weights * width / 2)]
        for level in range(self.depth, 0, -1):
            Z = found[-1]
            later = np.vstack(
                [self.steps[level] @ Z[:-2], Z[-2], Z[-1] + self.width(level) * Z[-2]]
            )
            both = np.hstack([Z, later])
            found.append(both @ _directions(both, np.linalg.norm(both, axis=1)).T)
        return found[::-1]


def _directions(M: Array, sizes: Array) -> Array:
    """Orthonormal rows that span those of ``M``, to the rounding of entries of these sizes."""
    if not M.size:
        return np.zeros((0, M.shape[1]))
    _, gains, rows = np.linalg.svd(M / np.where(sizes > 0, sizes, 1.0)[:, None], False)
    return rows[gains > _ROUNDING]


class Remainder(NamedTuple):
    """On cell ``m``, ``c`` times a curve is within ``weights[m] |directions c|`` of its chord."""

    directions: Array
    weights: Array


class ExponentialCurve:
    """On each piece, ``E exp(F t) b`` from ``t = 0`` to the length of the piece's flow."""

    def __init__(self, b: Array, pieces: Sequence[tuple[Flow, Array]]) -> None:
        self._b, self._pieces = b, pieces
        self._roots: dict[Flow, list[Array]] = {}
        self._points: dict[Point, Array] = {}
        self._cells: dict[CurveCell, tuple[Array, Array, Array]] = {}

    @property
    def whole(self) -> list[CurveCell]:
        """One cell for each piece."""
        return [CurveCell(piece) for piece in range(len(self._pieces))]

    def width(self, cell: CurveCell) -> float:
        """The length of a cell in seconds."""
        return self._pieces[cell.piece][0].width(cell.level)

    def halvings_left(self, cell: CurveCell) -> int:
        """How many times a cell can still be split."""
        return self._pieces[cell.piece][0].depth - cell.level

    def at(self, point: Point) -> Array:
        """The value at a point, or the limit from within its piece."""
        if point not in self._points:
            flow, E = self._pieces[point.piece]
            self._points[point] = E @ flow.advanced(self._b, point.share)
        return self._points[point]

    def integral(self, cell: CurveCell) -> Array:
        """The integral over a cell."""
        return self._on(cell)[0]

    def integrated_remainder(self, cells: Sequence[CurveCell]) -> Remainder:
        """The bound on the integral of the distance from the chord."""
        return self._remainder([self._on(cell)[1] for cell in cells], self._integrated_sizes)

    def largest_remainder(self, cells: Sequence[CurveCell]) -> Remainder:
        """The bound on the largest distance from the chord."""
        return self._remainder([self._on(cell)[2] for cell in cells], self._largest_sizes)

    @staticmethod
    def _remainder(roots: list[Array], sizes: Array) -> Remainder:
        """``|c L|_2`` for each root ``L``, bounded through the principal directions of all."""
        whole = np.hstack(roots)
        rows = _directions(whole, np.maximum(sizes, np.linalg.norm(whole, axis=1)))
        parts = np.split(rows, np.cumsum([root.shape[1] for root in roots])[:-1], axis=1)
        return Remainder(rows @ whole.T, np.array([np.linalg.norm(p, axis=1) for p in parts]))

    @cached_property
    def _integrated_sizes(self) -> Array:
        sizes = [
            np.abs(E) @ np.linalg.norm(self._root(flow, 0)[:-2], axis=1) * math.sqrt(flow.length)
            for flow, E in self._pieces
        ]
        return np.sum(sizes, axis=0)

    @property
    def _largest_sizes(self) -> Array:
        return self._integrated_sizes / sum(flow.length for flow, _ in self._pieces)

    def _root(self, flow: Flow, level: int) -> Array:
        if flow not in self._roots:
            self._roots[flow] = flow.roots(self._b)
        return self._roots[flow][level]

    def _on(self, cell: CurveCell) -> tuple[Array, Array, Array]:
        """The integral, and the roots of both bounds."""
        if cell not in self._cells:
            (flow, E), width, ends = self._pieces[cell.piece], self.width(cell), cell.ends
            Z = self._root(flow, cell.level)
            one, time = Z[-2:]
            values, rates = (E @ flow.advanced(X, ends[0].share) for X in (Z[:-2], flow.F @ Z[:-2]))
            start, end = map(self.at, ends)
            slope = (end - start) / width
            self._cells[cell] = (
                values @ one,
                math.sqrt(width) * (values - np.outer(start, one) - np.outer(slope, time)),
                math.sqrt(width) / 2 * (rates - np.outer(slope, one)),
            )
        return self._cells[cell]


class RunningIntegral:
    """Bounds on ``int_0^t |c exp(A s) B| ds`` for each column of ``B``, linear between ``times``.

    ``flow`` is that of ``A'``. On each cell, ``|int h| <= int |h| <= sqrt(d int h^2)``.
    """

    def __init__(self, flow: Flow, poles: Array, c: Array, B: Array) -> None:
        self.times, lower, upper = np.array([0, flow.length]), *np.zeros((2, 1, B.shape[1]))
        if c.any() and B.any():
            self.times, lower, upper = _cell_integrals(flow, poles, c, B)
        # Within a cell, the running integral is this close to its chord.
        bend = np.pad(np.sqrt((upper - lower) * (upper + lower)) / 2, ((1, 1), (0, 0)))
        bend = np.maximum(bend[1:], bend[:-1])
        lower, upper = (np.pad(M, ((1, 0), (0, 0))).cumsum(axis=0) for M in (lower, upper))
        self._lower, self._upper = lower - bend, upper + bend

    def lower(self, times: Array) -> Array:
        """The lower bound: one row a time."""
        return np.maximum(self._interpolated(self._lower, times), 0.0)

    def upper(self, times: Array) -> Array:
        """The upper bound: one row a time."""
        return self._interpolated(self._upper, times)

    def above_chord(self, start: float, end: float) -> Array:
        """How far `upper` rises above its chord between two times."""
        inside = (self.times > start) & (self.times < end)
        first, last = self.upper(np.array([start, end]))
        chord = first + np.outer((self.times[inside] - start) / (end - start), last - first)
        return (self._upper[inside] - chord).max(axis=0, initial=0.0)

    def _interpolated(self, values: Array, times: Array) -> Array:
        k = np.clip(np.searchsorted(self.times, times) - 1, 0, len(self.times) - 2)
        share = ((times - self.times[k]) / (self.times[k + 1] - self.times[k]))[:, None]
        return (1 - share) * values[k] + share * values[k + 1]


def _cell_integrals(flow: Flow, poles: Array, c: Array, B: Array) -> tuple[Array, Array, Array]:
    """The edges of cells that grow with time, and both bounds on the integral over each."""
    roots, fastest = flow.roots(c), np.abs(poles).max() * flow.length
    first = math.ceil(math.log2(max(1.0, fastest)))
    times, lower, upper = [np.zeros(1)], [], []
    for level, number in [(first, 0), *((level, 1) for level in range(first, 0, -1))]:
        width = flow.width(level)
        alive = np.abs(poles[poles.real * number * width > -_LIFETIME]).max(initial=0.0)
        wanted = np.clip(_CELLS_PER_RADIAN * alive * width, _LEAST_CELLS, _MOST_CELLS)
        fine = min(flow.depth, level + math.ceil(math.log2(wanted)))
        count, Z = 1 << (fine - level), roots[fine]
        rows = krylov_rows(flow.steps[fine], B.T, count)[0]
        values = rows @ flow.advanced(Z[:-2], Fraction(number, 1 << level))
        values = values.reshape(count, B.shape[1], -1)
        times.append(width * (number + np.arange(1, count + 1) / count))
        lower.append(np.abs(values @ Z[-2]))
        upper.append(math.sqrt(flow.width(fine)) * np.linalg.norm(values, axis=2))
    least = np.vstack(lower)
    return np.concatenate(times), least, np.maximum(least, np.vstack(upper))
