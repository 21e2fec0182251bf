"""A convex program whose gains each read one block of the loop."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustl1.certificates.duality import Affine, Allowance, Support
from robustl1.certificates.q_energy import Rectangle
from robustl1.solvers.gauges import Gauge
from robustl1.systems.prediction import Channels
from robustl1.systems.realization import Array

# A verified design may exceed a limit by up to 1e-7 of it, and a bound must cover that design.
_SLACK = 2e-7


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows and columns of the loop, whose gain counts as ``gain / size``."""

    rows: slice
    cols: slice
    gauge: Gauge
    size: float = 1.0

    def of(self, X: Array) -> Array:
        """The block of a sequence."""
        return X[self.rows, self.cols]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.rows.stop - self.rows.start, self.cols.stop - self.cols.start


#: Blocks whose gains add up.
Sum = tuple[Block, ...]


@dataclass(frozen=True, eq=False)
class BlockProgram:
    """Minimize the largest of the sums in ``objective``, with each sum in ``limits`` at most 1.

    No two blocks overlap. A channel in no block is free, and its dual is zero.
    """

    shape: tuple[int, int]
    objective: tuple[Sum, ...]
    limits: tuple[Sum, ...] = ()

    @staticmethod
    def of(gauge: Gauge, shape: tuple[int, int]) -> BlockProgram:
        """Minimize one gain of the whole loop."""
        return BlockProgram(shape, ((Block(slice(0, shape[0]), slice(0, shape[1]), gauge),),))

    @cached_property
    def blocks(self) -> list[Block]:
        """The blocks of the objective, and then those of the limits."""
        return [block for blocks in (*self.objective, *self.limits) for block in blocks]

    @cached_property
    def covered(self) -> bool:
        """Whether every channel is in a block."""
        return sum(math.prod(block.shape) for block in self.blocks) == math.prod(self.shape)

    @cached_property
    def two_sided(self) -> bool:
        """Whether some block's dual has samples before time 0."""
        return any(block.gauge.two_sided for block in self.blocks)

    @cached_property
    def separable(self) -> bool:
        """Whether every gain is a peak gain, so that each entry may have its own step size."""
        return all(block.gauge.separable for block in self.blocks)

    @cached_property
    def banded(self) -> bool:
        """Whether some block counts a band of frequencies only."""
        return any(block.gauge.band for block in self.blocks)

    @cached_property
    def plain(self) -> bool:
        """Whether a dual may be corrected in every channel, and in any way."""
        return self.covered and not self.constrained

    @cached_property
    def constrained(self) -> bool:
        """Whether some block's dual may be corrected in some ways only."""
        return any(block.gauge.sample_ratio() == math.inf for block in self.blocks)

    def relaxed(self) -> BlockProgram:
        """The program for the first samples of the loop, times `tapers`."""
        return self.with_gauges(lambda gauge: gauge.relaxed())

    def with_gauges(self, change: Callable[[Gauge], Gauge]) -> BlockProgram:
        """The same blocks, each with a version of its gauge."""
        objective, limits = (
            tuple(tuple(replace(b, gauge=change(b.gauge)) for b in blocks) for blocks in sums)
            for sums in (self.objective, self.limits)
        )
        return BlockProgram(self.shape, objective, limits)

    def tapers(self, length: int) -> tuple[Array, Array]:
        """Each channel's weights for so many samples from time 0 on, and for as many before."""
        causal, past = np.zeros((2, *self.shape, length))
        for block in self.blocks:
            weights = block.gauge.taper(length)
            block.of(causal)[:], block.of(past)[:] = weights[:-1], weights[:0:-1]
        return causal, past

    def assembled(self, X: Array, parts: Iterator[Array]) -> Array:
        """A sequence like ``X`` from one part a block."""
        if len(self.blocks) == 1 and self.covered:
            return next(parts)
        whole = np.zeros_like(X)
        for block, part in zip(self.blocks, parts, strict=True):
            whole[block.rows, block.cols] = part
        return whole

    def sums(self, T: Array, *, on_grid: bool = False) -> list[float]:
        """The value of each sum of the objective, and then of each limit."""
        return [
            sum((b.gauge.grid_gain if on_grid else b.gauge.gain)(b.of(T)) / b.size for b in blocks)
            for blocks in (*self.objective, *self.limits)
        ]

    def largest(self, sums: list[float]) -> tuple[float, float]:
        """The objective, and the usage: the largest ratio of a limited sum to its limit."""
        count = len(self.objective)
        return max(sums[:count]), max(sums[count:], default=0.0)

    def values(self, T: Array) -> tuple[float, float]:
        """The objective and the usage of a loop."""
        return self.largest(self.sums(T))

    def usable(self, G: Array) -> Array:
        """See `Gauge.usable`."""
        return self.assembled(G, (block.gauge.usable(block.of(G)) for block in self.blocks))

    def corrector(self, G: Array) -> Callable[[Array], Array]:
        """See `Gauge.corrector`."""
        parts = [(block, block.gauge.corrector(block.of(G))) for block in self.blocks]
        return lambda X: self.assembled(X, (correct(block.of(X)) for block, correct in parts))

    def grid_allowance(self, G: Array) -> Allowance:
        """What the gains allow of ``<G, T>`` in a periodic window."""
        return self._allowance(lambda block: block.gauge.grid_support(block.of(G)))

    def allowance(self, G: Array, past: Array | None) -> Allowance:
        """What the gains allow of ``<G, T>``, for a finite ``G`` and its samples before time 0."""
        return self._allowance(
            lambda block: block.gauge.support(block.of(G), None if past is None else block.of(past))
        )

    def _allowance(self, support: Callable[[Block], Support]) -> Allowance:
        slope = offset = leak = 0.0
        for index, blocks in enumerate((*self.objective, *self.limits)):
            found = [support(block) for block in blocks]
            weight = max(s.weight * block.size for s, block in zip(found, blocks, strict=True))
            limited = index >= len(self.objective)
            slope += 0.0 if limited else weight
            offset += sum(s.offset for s in found) + (weight * (1 + _SLACK) if limited else 0.0)
            leak = math.hypot(leak, *(s.leak for s in found))
        return Allowance(Affine(slope, offset), leak)

    def read_channels(self, *, banded: bool = True) -> list[Channels]:
        """For each set of columns, the rows that a gain reads, at all or at every frequency."""
        found = self._rectangles(lambda block: banded or not block.gauge.band)
        return [(rows, cols) for rows, cols, _ in found]

    def bounded_rectangles(self) -> list[Rectangle]:
        """For each set of columns, the rows whose 2-norm the gains bound."""
        return self._rectangles(lambda block: block.gauge.energy_ratio(block.shape) < math.inf)

    def endless_rectangles(self) -> list[Rectangle]:
        """For each set of columns, the rows whose dual need never end."""
        return self._rectangles(lambda block: block.gauge.endless)

    def _rectangles(self, wanted: Callable[[Block], bool]) -> list[Rectangle]:
        groups: dict[int, list[Block]] = {}
        for block in filter(wanted, self.blocks):
            groups.setdefault(block.cols.start, []).append(block)
        return [
            Rectangle(
                [row for block in blocks for row in range(block.rows.start, block.rows.stop)],
                blocks[0].cols,
                self._size(blocks, lambda b: b.gauge.energy_ratio(b.shape), math.hypot),
            )
            for blocks in groups.values()
        ]

    def largest_sample(self) -> Affine:
        """A bound on the largest sample of any block. It may be infinite."""
        return self._size(self.blocks, lambda b: b.gauge.sample_ratio(), max)

    def _size(
        self, blocks: list[Block], ratio: Callable[[Block], float], join: Callable[..., float]
    ) -> Affine:
        minimized = [block for sums in self.objective for block in sums]
        slope, offset = (
            join(0.0, 0.0, *(ratio(b) * b.size for b in blocks if (b in minimized) == wanted))
            for wanted in (True, False)
        )
        return Affine(slope, offset * (1 + _SLACK))
