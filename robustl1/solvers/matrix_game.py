"""Zero-sum matrix games in which one player has very many options."""

from typing import NamedTuple

import numpy as np

from robustl1.runtime.search import Search
from robustl1.solvers.warm_program import WarmProgram
from robustl1.systems.realization import Array


class Equilibrium(NamedTuple):
    """The value, the best ``p``, and the opponent's mixture: ``shares`` of the ``rows``."""

    value: float
    p: Array
    rows: Array
    shares: Array


class Game:
    """Maximize ``min(payoffs @ p)`` over probability vectors ``p``."""

    def __init__(self, solver: str, search: Search) -> None:
        self._program = WarmProgram(solver, search)

    def solve(self, payoffs: Array, guess: Array) -> Equilibrium:
        """Start with the rows that are worst for ``p = guess``, and add those that bind."""
        size = payoffs.shape[1]
        rows = np.argsort(payoffs @ guess)[: 6 * size]
        while True:
            p, shares = self._restricted(payoffs[rows])
            values = payoffs @ p
            worse = np.flatnonzero(values < values[rows].min() - 1e-9)
            if not worse.size:
                used = shares > 1e-9
                return Equilibrium(float(values.min()), p, rows[used], shares[used])
            rows = np.append(rows, worse[np.argsort(values[worse])[: 4 * size]])

    def _restricted(self, payoffs: Array) -> tuple[Array, Array]:
        count, size = payoffs.shape
        # The variables are [p, value], and the last row adds p up.
        A = np.ones((count + 1, size + 1), order="F")
        A[:-1, :-1], A[:-1, -1], A[-1, -1] = np.minimum(payoffs, 1e9), -1.0, 0.0
        cost, least = np.zeros(size + 1), np.zeros(size + 1)
        cost[-1], least[-1] = -1.0, -np.inf
        low, high = np.zeros(count + 1), np.full(count + 1, np.inf)
        low[-1] = high[-1] = 1.0
        self._program.load(cost, A, (least, np.full(size + 1, np.inf)), (low, high))
        x, multipliers = self._program.solve()
        p = np.where(x[:-1] > 1e-8, x[:-1], 0.0)
        return p / p.sum(), np.maximum(multipliers[:-1], 0.0)
