"""Splitting on the copies of a loop, started from where a similar problem ended."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robustl1.analysis.perron import BlockLayout
from robustl1.engines.scalings.copies import LimitedLoops
from robustl1.engines.splitting import (
    MAX_WINDOW,
    PrimalDualIteration,
    StackedProblem,
    formulate,
    splits,
)
from robustl1.runtime.budget import Budget
from robustl1.search import Engine, Steps
from robustl1.systems.realization import Array, Realization

# A window grows only if there is time for this many more steps.
_GROWTH_STEPS = 150
# Every copy counts at least this much in a start, so that each channel has one to come from.
_TRACE = 1e-9
# Moves zeros off the unit circle, as a proof does. No window is long enough to tell.
_DISCOUNT = 1 - 1e-4


class CopyChannels(NamedTuple):
    """The rows and columns of one copy in the stacked loop, and those columns in a single copy."""

    rows: Array
    cols: Array
    single_cols: Array


class Ending(NamedTuple):
    """The loop and the dual of each copy, in terms that hold for any scalings."""

    layout: BlockLayout
    edges: Array
    T: Array
    G: Array
    step: float
    #: The factor on each gain of the limits, as the iteration has balanced them.
    balances: Array


class Relaxation:
    """The iteration for `LimitedLoops.problem`. The ``edges`` add up to the scalings.

    If ``truncated``, it counts only the first samples of the loop, and serves bounds. Its
    ``start`` is then that of another truncated one. A start with other channels gives only the
    length of the window.
    """

    def __init__(
        self,
        loops: LimitedLoops,
        weights: Array,
        edges: Array,
        tol: float,
        start: Ending | None,
        *,
        truncated: bool = False,
    ) -> None:
        self.layout, self.weights, self.edges = loops.layout, weights, edges
        self._loops = loops = replace(
            loops, limits=tuple(c for c in loops.limits if splits(c.terms))
        )
        problem = loops.problem(weights, edges)
        formulation = formulate(problem)
        if truncated and not formulation.factors.youla.is_inner:
            s = problem.plant.system
            system = Realization(_DISCOUNT * s.A, _DISCOUNT * s.B, s.C, s.D)
            formulation = formulate(replace(problem, plant=replace(problem.plant, system=system)))
        # How much of the objective each copy accounts for, roughly
        self._shares = (edges / edges.sum(axis=0)).mean(axis=1)
        if start is not None and loops.limits:
            balances = np.append(1.0, np.tile(start.balances, len(edges)))
            formulation = formulation.rebalanced(balances / formulation.stacked.gain_balances)
        length = formulation.first_length if start is None else start.T.shape[3]
        while length > 16 and length * np.prod(formulation.stacked.shape) > MAX_WINDOW:
            length //= 2
        self.iteration = PrimalDualIteration(formulation, length, tol, truncated=truncated)
        self.channels = self._channels(*formulation.stacked.shape)
        if start is not None and start.layout is self.layout:
            self._start_from(start)

    @property
    def estimates(self) -> tuple[float, float]:
        """The lower and the upper bound that the window suggests."""
        iteration, now = self.iteration, self.iteration.now
        lower = max(0.0, iteration.dual.value)
        # Iterates keep the limits late, and meanwhile the multiplier tells what that will cost.
        upper = iteration.formulation.unit * (now.upper + now.multiplier * max(0.0, now.usage - 1))
        return lower, max(lower, min(iteration.upper, upper) if iteration.primal else upper)

    def alone(self, copy: int, kept: Array) -> StackedProblem:
        """One copy with some rows of the objective: on the real plant, in the window's scales."""
        joint, count = self.iteration.formulation.stacked, len(self.edges)
        loops = replace(self._loops, left=self._loops.left[kept])
        single = StackedProblem.of(loops.problem(self.weights[kept], self.edges[[copy]]))
        splits, balances = (
            np.append(factors[0], factors[1:].reshape(count, -1)[copy])
            for factors in (joint.group_splits, joint.gain_balances)
        )
        return replace(single, level=joint.level, splits=splits, balances=balances)

    def iterate(
        self, enough: Callable[[float, float], bool], steps: int, budget: Budget
    ) -> Engine[None]:
        """Iterate until the `estimates` are ``enough``, or for so many steps."""
        iteration = self.iteration
        end = iteration.iterations + steps
        while True:
            budget.checkpoint()
            iteration.advance(budget)
            yield Steps(0)
            if iteration.iterations >= end:
                return
            whole = not iteration.solver.truncated
            if whole and (changes := iteration.balance_changes()) is not None:
                iteration.rebalance(changes)
            elif whole and iteration.horizon_too_short and self.may_grow(budget):
                iteration.grow()
            elif enough(*self.estimates):
                return

    def may_grow(self, budget: Budget) -> bool:
        """Whether there is memory and time for a window of twice the length."""
        size, pace = self.iteration.size, self.iteration.pace
        return 2 * size <= MAX_WINDOW and budget.remaining > _GROWTH_STEPS * pace

    def grow(self, budget: Budget) -> None:
        """Double the window, and take the first steps in it."""
        if not self.iteration.iterations:
            self.iteration.advance(budget)
        self.iteration.grow()
        self.iteration.advance(budget)

    def flows(self) -> tuple[Array, Array]:
        """Each block's share of the dual value, by its rows and by its columns.

        Their difference is the slope of the optimum's logarithm in that of the block's scaling.
        """
        layout, now = self.layout, self.iteration.now
        blocks = layout.w[np.nonzero(self.edges[:, layout.w])[1]]
        own = slice(len(layout.z)), slice(len(blocks))
        products = np.abs(now.G[own] * now.T[own]).sum(axis=2, dtype=float)
        products /= products.sum() or 1.0
        by_rows = np.bincount(layout.z, products.sum(axis=1), layout.size)
        return by_rows, np.bincount(blocks, products.sum(axis=0), layout.size)

    def ending(self) -> Ending:
        """Where the iteration stands."""
        iteration, first, nw = self.iteration, self.channels[0], len(self.layout.w)
        window, formulation, count = iteration.solver.window, iteration.formulation, len(self.edges)
        loop = window.H + window.forward(iteration.now.Q)
        dual = window.resized(iteration.now.G, window.length)
        shape = count, len(first.rows), nw + np.sum(first.single_cols >= nw), window.length
        T, G = np.zeros((2, *shape), dtype=np.float32)
        for k, (rows, cols, single_cols) in enumerate(self.channels):
            own, (on_T, on_G) = np.ix_(rows, cols), self._factors(k)
            T[k][:, single_cols], G[k][:, single_cols] = loop[own] / on_T, dual[own] / on_G
        balances = formulation.stacked.gain_balances[1:].reshape(count, -1)[0]
        return Ending(
            self.layout, self.edges, T, G, iteration.solver.step / formulation.unit, balances
        )

    def _channels(self, height: int, width: int) -> list[CopyChannels]:
        """The stacked loop has the objective's channels first, and then each copy's limits."""
        nz, nw, count = len(self.layout.z), len(self.layout.w), len(self.edges)
        copies, channels = np.nonzero(self.edges[:, self.layout.w])
        rows = np.arange(nz, height).reshape(count, -1)
        cols = np.arange(len(copies), width).reshape(count, -1)
        return [
            CopyChannels(
                np.append(np.arange(nz), rows[k]),
                np.append(np.flatnonzero(copies == k), cols[k]),
                np.append(channels[copies == k], nw + np.arange(cols.shape[1])),
            )
            for k in range(count)
        ]

    def _factors(self, copy: int) -> tuple[Array, Array]:
        """The factors from one copy's ``T`` and ``G`` in an `Ending` to those in the window.

        The objective's dual keeps its size, since its rows share a weight of 1 at any scalings.
        """
        formulation, own = self.iteration.formulation, self.channels[copy]
        rows, cols = formulation.scales
        on_T = np.outer(rows[own.rows], cols[own.cols])
        on_G = self._shares[copy] / (formulation.unit * on_T)
        edge = self.edges[copy, self.layout.w]
        nz, edge = len(self.weights), edge[edge > 0]
        on_G[:nz, : len(edge)] /= self._shares[copy]
        on_T[:nz] *= self.weights[:, None]
        on_T[:, : len(edge)] *= edge
        return on_T[:, :, None], on_G[:, :, None]

    def _start_from(self, start: Ending) -> None:
        """Start each copy from the mixture of the old ones that makes its edge."""
        formulation, window = self.iteration.formulation, self.iteration.solver.window
        T, G = np.zeros_like(window.H), np.zeros_like(window.H)
        middle, scales, nz = start.edges.sum(axis=0), formulation.scales[0], len(self.weights)
        old, limited = start.edges / middle, start.T.shape[2] - len(self.layout.w)
        for k, (rows, cols, single_cols) in enumerate(self.channels):
            amounts = np.linalg.lstsq(old.T, self.edges[k] / middle)[0]
            parts = np.maximum(amounts, _TRACE * np.abs(amounts).max())[:, None] * old
            shares = np.column_stack([parts[:, self.layout.w], *[parts.sum(axis=1)] * limited])
            shares = (shares / shares.sum(axis=0)).astype(start.T.dtype)
            own = np.ix_(rows, cols)
            T[own], G[own] = (
                np.einsum("kj,kijt->ijt", shares, X[..., : window.length])[:, single_cols] * factors
                for X, factors in zip((start.T, start.G), self._factors(k), strict=True)
            )
            # The rows of another copy's limits see this copy's loop as well.
            for other in self.channels:
                ratios = (scales[other.rows[nz:]] / scales[rows[nz:]])[:, None, None]
                T[np.ix_(other.rows[nz:], cols)] = T[np.ix_(rows[nz:], cols)] * ratios
        self.iteration.start_from(window.adjoint(T - window.H), G, start.step * formulation.unit)
