"""The branch and bound of Khammash, Salapaka and Van Voorhis, over boxes of scalings.

In ``sum_j p[i, j] d[j] <= gamma d[i]``, each product is replaced by a variable within its
McCormick envelope, their (16) to (19). That gives the linear program (25) for each box.
"""

import heapq
import itertools
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from robustl1.engines.scalings.cutting_planes import CuttingPlaneModel, ProgramPoint
from robustl1.runtime.budget import Budget
from robustl1.solvers.warm_program import WarmProgram
from robustl1.systems.realization import Array
from robustl1.systems.toeplitz import within_bound

#: The published box is ``[1 / BOX, BOX]`` for each scaling but the last, which is 1.
BOX = 100.0
# Covers the rounding errors in adding up a dual bound, so that it errs downward.
_ROUNDING = 1e-7
# A box this narrow, in the logarithm of its scalings, is not worth cutting.
_NARROWEST = 1e-9
# Added to each scaling's share of the influence, so that every side of a box is cut in the end.
_LEAST_INFLUENCE = 0.1


class BoxRelaxation(NamedTuple):
    """One row of the paper's Table I: a box, its relaxation, and the best radius so far."""

    low: tuple[float, ...]
    high: tuple[float, ...]
    lower_bound: float
    upper_bound: float
    pruned: bool


@dataclass(order=True)
class Box:
    """The scalings from ``low`` to ``high``. None of them goes below ``bound``."""

    bound: float
    number: int
    low: Array = field(compare=False)
    high: Array = field(compare=False)


class RelaxedProgram:
    """Program (25), in the variables ``[gamma, d, w_i, p, w_ij, T+, T-, Q+, Q-]``."""

    def __init__(self, model: CuttingPlaneModel, solver: str, budget: Budget) -> None:
        self.model, self._program = model, WarmProgram(solver, budget)
        loop, layout = model.loop, model.objective.layout
        n, pairs = layout.size, model.norms[0].size
        self._d, self._wi, self._p, self._wij = np.split(
            1 + np.arange(2 * n + 2 * pairs), np.cumsum([n, n, pairs])
        )
        M, eye, kron = loop.sparse(), scipy.sparse.eye_array, scipy.sparse.kron
        samples, unknowns = M.shape
        self._omitted = loop.M / loop.tap_scales - M
        blocks = np.repeat(np.eye(n)[:, layout.w], loop.samples, axis=1)
        sums = kron(eye(len(layout.z)), blocks, format="csr")
        rows = loop.q_shape[0] if unknowns else 0
        q_sums = np.repeat(np.eye(rows), unknowns // max(rows, 1), axis=1)
        self._q_bound = model.program.q_bound or math.inf
        q_sums = q_sums / loop.tap_scales / self._q_bound
        chosen = eye(pairs, self._wij[-1] + 1, k=self._p[0])
        self._fixed = scipy.sparse.block_array(
            [
                [None, eye(samples), -eye(samples), -M, M],
                [chosen, -sums, -sums, None, None],
                [None, None, None, q_sums, q_sums],
            ],
            format="csr",
        )
        self._low = np.concatenate([loop.H, np.zeros(pairs), np.full(rows, -np.inf)])
        self._high = np.concatenate([loop.H, np.zeros(pairs), np.ones(rows)])

    def solve(self, low: Array, high: Array) -> tuple[float, ProgramPoint, Array]:
        """The bound for a box, the design at which it is reached, and each scaling's influence."""
        loop, layout = self.model.loop, self.model.objective.layout
        nz, n = len(layout.z), layout.size
        # Q = 0 bounds gamma on the box, and gamma bounds the norms.
        most = 2 * np.max(self.model.norms[0] @ high / low[layout.z]) + 1
        p_most = (2 * most * high[layout.z, None] / low).ravel()
        columns = np.tile(np.arange(n), nz)
        products = np.concatenate([self._wi, self._wij])
        first = np.concatenate([np.zeros(n, dtype=int), self._p])
        second = np.concatenate([np.arange(n), columns])
        tops = np.concatenate([np.full(n, most), p_most])
        A, least = _envelopes(products, first, self._d[second], tops, low[second], high[second])
        row_sums = np.zeros((nz, A.shape[1]))
        row_sums[np.arange(nz), self._wi[layout.z]] = 1.0
        row_sums[np.repeat(np.arange(nz), n), self._wij] = -1.0
        top = scipy.sparse.csr_array(np.vstack([row_sums, A]))
        top.resize(top.shape[0], self._fixed.shape[1])

        unknowns = loop.M.shape[1]
        sample_most = np.repeat(p_most.reshape(nz, n)[:, layout.w], loop.samples)
        ceilings = (
            [most],
            high,
            most * high,
            p_most,
            p_most * high[columns],
            sample_most,
            sample_most,
        )
        upper = np.concatenate([*ceilings, np.tile(self._q_bound * loop.tap_scales, 2)])
        lower, cost = np.zeros(len(upper)), np.zeros(len(upper))
        lower[self._d], cost[0] = low, 1.0
        rows = (
            np.concatenate([np.zeros(nz), least, self._low]),
            np.concatenate([np.full(top.shape[0], np.inf), self._high]),
        )
        whole = scipy.sparse.vstack([top, self._fixed])
        self._program.load(cost, whole, (lower, upper), rows, keep_basis=True)
        x, multipliers = self._program.solve()

        # Only points at least as good as this one matter, and their samples bound their taps.
        bound = min(x[0], self._dual_bound(multipliers, sample_most * x[0] / most))
        plus, minus = (x[len(x) - 2 * unknowns :].reshape(2, unknowns) / loop.tap_scales).reshape(
            2, *loop.q_shape
        )
        design = self.model.point(within_bound(plus - minus, self.model.program.q_bound))
        y = np.abs(multipliers[:nz])
        influence = y @ design.R * low + x[0] * np.bincount(layout.z, y) * high
        return (1 - _ROUNDING) * float(bound), design, influence / (influence.sum() or 1.0)

    def _dual_bound(self, multipliers: Array, samples: Array) -> float:
        """What the multipliers prove for the points whose loop is within ``samples``."""
        loop = self.model.loop
        if self._q_bound < math.inf:
            taps = self._q_bound * loop.tap_scales
        else:
            taps = self._tap_gains @ (samples + np.abs(loop.H))
        ceilings = np.full(self._fixed.shape[1], np.inf)
        ceilings[len(ceilings) - 2 * len(taps) :] = np.tile(taps, 2)
        G = multipliers[-self._fixed.shape[0] :][: len(loop.H)]
        return self._program.dual_bound(multipliers, ceilings) - np.abs(G @ self._omitted) @ taps

    @cached_property
    def _tap_gains(self) -> Array:
        """From the sizes of the samples of ``U Q V`` to those of the least taps that give them."""
        return np.abs(np.linalg.pinv(self.model.loop.M / self.model.loop.tap_scales))


def _envelopes(
    products: Array, first: Array, second: Array, tops: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """``A x >= least`` for products of ``x[first]`` in ``[0, tops]`` and ``x[second]`` in a box."""
    count = len(products)
    A, least, each = (
        np.zeros((4, count, products.max() + 1)),
        np.zeros((4, count)),
        np.arange(count),
    )
    corners = (1, tops, high), (-1, tops, low), (-1, 0 * tops, high), (1, 0 * tops, low)
    for k, (sign, a, b) in enumerate(corners):
        A[k, each, products], A[k, each, first], A[k, each, second] = sign, -sign * b, -sign * a
        least[k] = -sign * a * b
    return A.reshape(4 * count, -1), least.ravel()


class BoxSearch:
    """The algorithm of section VI-C. ``origin`` is where the user's scalings are all 1."""

    def __init__(self, origin: Array, solver: str, budget: Budget) -> None:
        self._origin, self._solver, self._budget = origin / origin[-1], solver, budget
        self._numbers = itertools.count()
        reach = np.append(np.full(len(origin) - 1, BOX), 1.0)
        self._whole = Box(0.0, next(self._numbers), self._origin / reach, self._origin * reach)
        self.boxes = [self._whole]
        self.table: list[BoxRelaxation] = []
        self.stuck = False
        self._program: RelaxedProgram | None = None

    @property
    def lower(self) -> float:
        """The bound that holds for all scalings in the box."""
        return self.boxes[0].bound

    def regions(self) -> list[tuple[Array, float]]:
        """The corners, in order, and the bound of each box of at most two free scalings."""
        first = np.arange(len(self._origin)) == 0
        sides = [first & False, first, first | True, ~first][: 2 * len(first) - 2]
        return [(np.where(sides, box.high, box.low), box.bound) for box in self.boxes]

    def contains(self, scalings: Array) -> bool:
        """Whether the box holds a multiple of every row."""
        low, high = self._whole.low * scalings[:, -1:], self._whole.high * scalings[:, -1:]
        return bool(np.all((low <= scalings) & (scalings <= high)))

    def step(self, model: CuttingPlaneModel, best: float, target: float) -> ProgramPoint:
        """Relax the weakest box, and split it unless it reaches ``target``."""
        if self._program is None or self._program.model is not model:
            self._program = RelaxedProgram(model, self._solver, self._budget)
        box = self.boxes[0]
        bound, design, influence = self._program.solve(box.low, box.high)
        bound = max(bound, box.bound)
        pruned, widths = bound >= target, np.log(box.high / box.low)
        low, high = (tuple((end / self._origin)[:-1].tolist()) for end in (box.low, box.high))
        self.table.append(BoxRelaxation(low, high, bound, min(best, design.value), bool(pruned)))
        self.stuck = not pruned and widths.max() < _NARROWEST
        ends = [(box.low, box.high)]
        if not pruned and not self.stuck:
            cut = np.arange(len(widths)) == np.argmax(widths * (influence + _LEAST_INFLUENCE))
            middle = np.sqrt(box.low * box.high)
            ends = [
                (np.where(cut, middle, box.low), box.high),
                (box.low, np.where(cut, middle, box.high)),
            ]
        heapq.heappop(self.boxes)
        for end in ends:
            heapq.heappush(self.boxes, Box(bound, next(self._numbers), *end))
        return design
