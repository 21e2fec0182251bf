"""The spectral radius, scalings and worst-case gain of a matrix of channel norms.

A full block is as dangerous as its worst row, so everything here concerns the monotone map
``F(d)[b] = max (R d)[i]`` over the rows ``i`` of block ``b``, where ``R[i, c]`` adds the norms
from the inputs of block ``c`` to row ``i``. Its spectral radius is the largest among the square
matrices that take one row from each block. Policy iteration finds it without listing them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustl1.errors import OptionError
from robustl1.systems.blocks import PerformanceBlock, RealParameter, Structure
from robustl1.systems.realization import Array

# A row must gain this factor, which rounding cannot feign, to replace another.
_BETTER = 1 + 1e-13
# With gains of at least this, the scalings of a nilpotent matrix stay within the range of floats.
_LEAST_GAIN = 1e-100


@dataclass(frozen=True, eq=False)
class BlockLayout:
    """The number of the scaling that each channel takes."""

    z: Array
    w: Array
    #: The number of the performance block's scaling, if there is one.
    performance: int | None = None

    @staticmethod
    def of(structure: Structure) -> BlockLayout:
        """Each repeat of a real parameter counts as a scalar block of its own."""
        shapes: list[tuple[int, int]] = []
        goals = []
        for block in structure.blocks:
            if isinstance(block, PerformanceBlock):
                goals.append(len(shapes))
            real = isinstance(block, RealParameter)
            shapes += [(1, 1)] * block.rows if real else [(block.rows, block.cols)]
        if len(goals) > 1:
            raise OptionError(
                f"blocks has {len(goals)} PerformanceBlocks, but the worst-case gain is that of "
                "one channel group. Merge them, or make the others DynamicBlocks."
            )
        w, z = (np.repeat(np.arange(len(shapes)), sizes) for sizes in zip(*shapes, strict=True))
        return BlockLayout(z, w, goals[0] if goals else None)

    @cached_property
    def size(self) -> int:
        """The number of scalings."""
        return int(self.z[-1]) + 1

    @cached_property
    def uncertain(self) -> Array:
        """Which scalings belong to uncertainty."""
        return np.arange(self.size) != self.performance

    def without_performance(self) -> BlockLayout:
        """The layout of the channels that remain once the performance block is deleted."""
        number = np.cumsum(self.uncertain) - 1
        return BlockLayout(*(number[side[self.uncertain[side]]] for side in (self.z, self.w)))

    def row_norms(self, norms: Array) -> Array:
        """``R``: the norms of the channels, added over the inputs of each block."""
        return np.add.reduceat(norms, np.searchsorted(self.w, np.arange(self.size)), axis=-1)

    def worst_rows(self, values: Array) -> Array:
        """The row of each block that has the largest value."""
        order = np.lexsort((-values, self.z))
        return order[np.searchsorted(self.z, np.arange(self.size))]


def spectral_radius(
    R: Array, layout: BlockLayout, slack: float = 1e-9
) -> tuple[float, Array, Array]:
    """An upper bound on the radius, scalings that attain it, and the critical rows.

    The last scaling is 1. A reducible matrix may have no best scalings; those returned are then
    as far apart as it takes to come within the fraction ``slack`` of the infimum.
    """
    rows = layout.worst_rows(R.sum(axis=1))
    ones = np.ones(layout.size)
    if not np.isfinite(R).all():
        return math.inf, ones, rows
    # The floor keeps the scalings of a nilpotent matrix within the range of floats.
    level = max(R.max(), _LEAST_GAIN) * 10 ** -min(20, 200 / layout.size)
    while True:
        level = max(level, (1 + slack) * perron_root(R[rows]))
        d, rows = _fixed_point(R / level, np.ones(len(R)), layout, rows)
        if d is not None:
            radius = float(np.max(R @ d / d[layout.z])) if _has_cycle(R, layout) else 0.0
            return radius, d / d[-1], rows
        if (1 + slack) * perron_root(R[rows]) <= level:  # the eigenvalue was too inexact
            slack *= 4
            level *= 1 + slack


def _has_cycle(R: Array, layout: BlockLayout) -> bool:
    links = np.logical_or.reduceat(R > 0, np.searchsorted(layout.z, np.arange(layout.size)))
    return bool(links.diagonal().any() or np.linalg.matrix_power(links, layout.size).any())


def perron_root(square: Array) -> float:
    """The spectral radius of a square matrix."""
    return float(np.abs(np.linalg.eigvals(square)).max())


def stability_radius(R: Array, layout: BlockLayout) -> tuple[float, Array]:
    """The radius over the uncertainty alone, and its critical rows."""
    keep = layout.uncertain
    if not keep.any():
        return 0.0, np.zeros(0, dtype=int)
    channels = np.flatnonzero(keep[layout.z])
    radius, _, rows = spectral_radius(R[channels][:, keep], layout.without_performance())
    return radius, channels[rows]


def worst_gain(R: Array, layout: BlockLayout) -> tuple[float, Array, Array]:
    """The worst-case gain of the performance block, the peaks of ``w``, and the critical rows.

    The peaks are the least ``d`` with ``d = F(d)`` on the uncertainty and 1 on the disturbance.
    The gain is ``inf`` without robust stability.
    """
    keep, goal = layout.uncertain, layout.performance
    rows = layout.worst_rows(R.sum(axis=1))
    d = None
    if np.isfinite(R).all():
        inside = keep[layout.z]
        d, rows = _fixed_point(R * keep * inside[:, None], R[:, goal] * inside, layout, rows)
    if d is None:
        return math.inf, np.ones(layout.size), rows
    d[goal] = 1.0
    peaks = R @ d
    rows[goal] = layout.worst_rows(peaks)[goal]
    return float(peaks[rows[goal]]), d, rows


def _fixed_point(
    R: Array, offset: Array, layout: BlockLayout, rows: Array
) -> tuple[Array | None, Array]:
    """Solve ``d[b] = max (R d + offset)[i]``, or name rows whose radius is at least 1."""
    for _ in range(100 + 10 * len(R)):
        d = _resolvent(R[rows], offset[rows])
        if d is None:
            break
        values = R @ d + offset
        best = layout.worst_rows(values)
        better = values[best] > _BETTER * values[rows]
        if not better.any():
            break
        rows = np.where(better, best, rows)
    return d, rows


def _resolvent(square: Array, offset: Array) -> Array | None:
    """``(I - square)^-1 offset``, or ``None`` if the radius is at least 1.

    Without pivoting, the elimination only adds non-negative numbers, apart from the pivots
    themselves. So the smallest entries of the answer are as accurate as the largest.
    """
    table = np.column_stack([square, offset])
    for k in range(len(table)):
        pivot = 1 - table[k, k]
        if not pivot > 0:
            return None
        table[k, k] = 0.0
        table[k] /= pivot
        table += np.outer(table[:, k], table[k])
        table[:, k] = 0.0
    return table[:, -1]
