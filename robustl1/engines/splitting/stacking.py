"""A problem as one plant, in whose loop every gain reads a block of its own.

Each gain gets a copy of its rows, and each set of disturbances a copy of its columns. Weights and
targets become part of the plant. One projection onto that plant's loops then averages the copies,
as in the consensus form of Boyd, Parikh, Chu, Peleato and Eckstein, "Distributed optimization and
statistical learning via the alternating direction method of multipliers".
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustl1.certificates.duality import Factors
from robustl1.engines.q_bound import QBall
from robustl1.solvers.block_program import Block, BlockProgram
from robustl1.solvers.gauges import PeakGauge
from robustl1.specifications.algebra import Limit
from robustl1.specifications.problem import Problem
from robustl1.specifications.terms import Filters, Term, Terms
from robustl1.systems.channels import signal_names
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array, Realization
from robustl1.systems.youla import Youla

# The most states that the weights, targets or signals of one gain may add to the plant
_MOST_FILTER_STATES = 256


def splits(terms: Terms) -> bool:
    """Whether splitting takes a sum. It cannot hold a very long signal in a plant."""
    return all(term.filter_order <= _MOST_FILTER_STATES for _, term in terms)


class _Part(NamedTuple):
    """One gain: its number, its sum, its weight there, its rows, and its group of columns."""

    number: int
    term: Term
    filters: Filters
    sum: int
    weight: float
    rows: slice
    group: int


@dataclass(frozen=True, eq=False)
class StackedProblem:
    """Minimize the largest of the first ``minimized`` sums, with each other sum at most 1.

    In the stacked loop, a limit of 1 is scaled to ``level``, so that it compares with the
    objective. A group's columns are multiplied by its entry of ``splits``, and its rows divided.
    Each gain's rows are further multiplied by its entry of ``balances``. If all are peak gains,
    ``weights`` are further factors on single rows and columns, which the gauges undo.
    """

    source: Plant
    sums: tuple[Terms, ...]
    minimized: int
    level: float = 1.0
    splits: Array | None = None
    balances: Array | None = None
    weights: tuple[Array, Array] | None = None

    @staticmethod
    def of(problem: Problem) -> StackedProblem:
        """The objective and the limits."""
        return StackedProblem(problem.exposed, (problem.objective, *map(_usage, problem.limits)), 1)

    @staticmethod
    def of_usage(problem: Problem) -> StackedProblem:
        """The problem of minimizing the largest ratio of a limited sum to its limit."""
        sums = tuple(map(_usage, problem.limits))
        return StackedProblem(problem.exposed, sums, len(sums))

    @cached_property
    def _layout(self) -> tuple[list[_Part], list[_Part]]:
        """Every gain, and the first of each group."""
        parts: list[_Part] = []
        first: dict[object, _Part] = {}
        row = 0
        for index, terms in enumerate(self.sums):
            for weight, term in terms:
                filters = term.filters
                key = term.cols, filters.right and term
                group = list(first).index(key) if key in first else len(first)
                height = filters.left.shape[0] if filters.left else len(term.rows)
                parts.append(
                    _Part(len(parts), term, filters, index, weight, slice(row, row + height), group)
                )
                first.setdefault(key, parts[-1])
                row += height
        return parts, list(first.values())

    @cached_property
    def group_columns(self) -> list[slice]:
        """The columns of each group."""
        rights = [(part.filters.right, part.term) for part in self._layout[1]]
        ends = np.cumsum([0, *(W.shape[1] if W else len(term.cols) for W, term in rights)]).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    @cached_property
    def group_rows(self) -> list[list[int]]:
        """The rows of each group."""
        rows: list[list[int]] = [[] for _ in self.group_columns]
        for part in self._layout[0]:
            rows[part.group] += range(part.rows.start, part.rows.stop)
        return rows

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the stacked loop."""
        return self._layout[0][-1].rows.stop, self.group_columns[-1].stop

    @property
    def group_splits(self) -> Array:
        """``splits``, by default ones."""
        return np.ones(len(self.group_columns)) if self.splits is None else self.splits

    @property
    def gain_balances(self) -> Array:
        """``balances``, by default ones."""
        return np.ones(len(self._layout[0])) if self.balances is None else self.balances

    @property
    def channel_weights(self) -> tuple[Array, Array]:
        """``weights``, by default ones."""
        return self.weights or (np.ones(self.shape[0]), np.ones(self.shape[1]))

    def _size(self, part: _Part) -> float:
        """The gain of a block whose weighted term is 1."""
        level = 1.0 if part.sum < self.minimized else self.level
        return level * float(self.gain_balances[part.number])

    def _factor(self, part: _Part) -> float:
        """The factor from a gain's own channels to its block."""
        return part.weight * self._size(part)

    @property
    def scales(self) -> tuple[Array, Array]:
        """The factors on the rows and on the columns of the stacked loop."""
        rows, cols, splits = *map(np.ones, self.shape), self.group_splits
        for part in self._layout[0]:
            rows[part.rows] = self._factor(part) / splits[part.group]
            cols[self.group_columns[part.group]] = splits[part.group]
        return rows * self.channel_weights[0], cols * self.channel_weights[1]

    @cached_property
    def _embedded(self) -> tuple[Plant, Array]:
        """The stacked plant, and the map from its states to those of the source."""
        (parts, firsts), source, splits = self._layout, self.source, self.group_splits
        picked = source.restricted(
            [row for part in parts for row in part.term.rows],
            [col for part in firsts for col in part.term.cols],
        )
        rows = [self._factor(p) / splits[p.group] for p in parts for _ in p.term.rows]
        cols = [splits[p.group] for p in firsts for _ in p.term.cols]
        system = picked.system.scaled(rows + [1.0] * source.nmeas, cols + [1.0] * source.ncon)
        states = np.eye(system.order)
        if any(any(part.filters) for part in parts):
            left = _side_by_side([(p.filters.left, len(p.term.rows)) for p in parts], source.nmeas)
            right = _side_by_side(
                [(p.filters.right, len(p.term.cols)) for p in firsts], source.ncon
            )
            system = self._less_targets(left @ system @ right)
            scales = system.state_scales() if system.order > len(states) else np.ones(len(states))
            system = system.rescaled_states(scales)
            states = np.eye(len(states), system.order, k=left.order) * scales
        if self.weights is not None:
            on_rows, on_cols = self.weights
            system = system.scaled(
                [*on_rows] + [1.0] * source.nmeas, [*on_cols] + [1.0] * source.ncon
            )
        inputs = *signal_names("w", self.shape[1]), *source.inputs[source.nw :]
        outputs = *signal_names("z", self.shape[0]), *source.outputs[source.nz :]
        return replace(picked, system=system, inputs=inputs, outputs=outputs), states

    def _less_targets(self, system: Realization) -> Realization:
        for part in self._layout[0]:
            if (target := part.filters.target) is not None:
                into_rows = np.eye(system.shape[0])[:, part.rows] * self._factor(part)
                from_cols = np.eye(system.shape[1])[self.group_columns[part.group]]
                system -= Realization.static(into_rows) @ target @ Realization.static(from_cols)
        return system

    @property
    def plant(self) -> Plant:
        """The stacked plant. It has the controllers of the source."""
        return self._embedded[0]

    def youla(self, youla: Youla) -> Youla:
        """A parameterization of the source, with the same Q, for the stacked plant."""
        plant, states = self._embedded
        back = states.T / (states**2).sum(axis=1)
        return replace(youla, plant=plant, F=youla.F @ states, L=back @ youla.L)

    def program(
        self, factors: Factors, unit: float = 1.0, ball: tuple[QBall, float, float] | None = None
    ) -> BlockProgram:
        """The program for the stacked loop over ``unit``.

        With a ``ball``, the loop has Q times the two given factors as a last block.
        """
        sums: list[list[Block]] = [[] for _ in self.sums]
        for part in self._layout[0]:
            cols, limited = self.group_columns[part.group], part.sum >= self.minimized
            delay = 0 if part.term.homogeneous else _dead_time(factors, part.rows, cols)
            gauge = part.term.gauge(self._factor(part) / unit, delay)
            if self.weights is not None:
                gauge = PeakGauge(1 / np.outer(self.weights[0][part.rows], self.weights[1][cols]))
            size = self._size(part) / (unit if limited else 1.0)
            sums[part.sum].append(Block(part.rows, cols, gauge, size))
        height, width = shape = self.shape
        if ball is not None:
            shape = height + ball[0].youla.shape[0], width + ball[0].youla.shape[1]
            size = ball[0].radius * ball[1] * ball[2] / unit
            sums.append([Block(slice(height, shape[0]), slice(width, shape[1]), PeakGauge(), size)])
        blocks = tuple(map(tuple, sums))
        return BlockProgram(shape, blocks[: self.minimized], blocks[self.minimized :])


def _usage(limit: Limit) -> Terms:
    return tuple((weight / limit.scale, term) for weight, term in limit.terms)


def _side_by_side(filters: list[tuple[Realization | None, int]], last: int) -> Realization:
    """Each filter, or an identity of its width, and a last identity."""
    given = [*filters, (None, last)]
    return Realization.diagonal(*(W or Realization.static(np.eye(width)) for W, width in given))


def _dead_time(factors: Factors, rows: slice, cols: slice) -> int:
    """The number of first samples of a block that no Q changes."""
    _, U, V = factors.responses(factors.youla.U.order + 2)
    sizes = (np.abs(X).max(axis=(0, 1), initial=0.0) for X in (U[rows], V[:, cols]))
    return sum(int(np.argmax(np.append(size, np.inf) > 1e-10 * size.max())) for size in sizes)
