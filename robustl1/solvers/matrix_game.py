"""Zero-sum matrix games in which one player has very many options.

``max_p min(payoffs @ p)`` is a linear program, whose multipliers are the opponent's mixture: see
Dantzig, "Linear Programming and Extensions". Rows are added as they are found to bind.
"""

from typing import NamedTuple

import numpy as np

from robustl1.runtime.budget import Budget
from robustl1.solvers.warm_program import WarmProgram
from robustl1.systems.realization import Array

# Rows at the start, and more in each round, for each column. A solution binds about one each.
_FIRST_ROWS, _MORE_ROWS = 6, 4
# The tolerance of the linear program, and the probability below which its answer is noise
_TOL, _NOISE = 1e-9, 1e-8
# No row this far above the others binds, and HiGHS refuses entries that are much larger.
_LARGEST_PAYOFF = 1e9


class Equilibrium(NamedTuple):
    """The value, the best ``p``, and the opponent's mixture: ``shares`` of the ``rows``."""

    value: float
    p: Array
    rows: Array
    shares: Array


class MatrixGame:
    """Maximize ``min(payoffs @ p)`` over probability vectors ``p``."""

    def __init__(self, solver: str, budget: Budget) -> None:
        self._program = WarmProgram(solver, budget)

    def solve(self, payoffs: Array, guess: Array) -> Equilibrium:
        """Start with the rows that are worst for ``p = guess``, and add those that bind."""
        size = payoffs.shape[1]
        rows = np.argsort(payoffs @ guess)[: _FIRST_ROWS * size]
        while True:
            p, shares = self._restricted(payoffs[rows])
            values = payoffs @ p
            worse = np.flatnonzero(values < values[rows].min() - _TOL)
            if not worse.size:
                used = shares > _TOL
                return Equilibrium(float(values.min()), p, rows[used], shares[used])
            rows = np.append(rows, worse[np.argsort(values[worse])[: _MORE_ROWS * size]])

    def _restricted(self, payoffs: Array) -> tuple[Array, Array]:
        count, size = payoffs.shape
        # The variables are [p, value], and the last row adds p up.
        A = np.ones((count + 1, size + 1), order="F")
        A[:-1, :-1], A[:-1, -1], A[-1, -1] = np.minimum(payoffs, _LARGEST_PAYOFF), -1.0, 0.0
        cost, least = np.zeros(size + 1), np.zeros(size + 1)
        cost[-1], least[-1] = -1.0, -np.inf
        low, high = np.zeros(count + 1), np.full(count + 1, np.inf)
        low[-1] = high[-1] = 1.0
        self._program.load(cost, A, (least, np.full(size + 1, np.inf)), (low, high))
        x, multipliers = self._program.solve()
        p = np.where(x[:-1] > _NOISE, x[:-1], 0.0)
        return p / p.sum(), np.maximum(multipliers[:-1], 0.0)
