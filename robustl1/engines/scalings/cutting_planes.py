"""One finite program, the designs that it has produced so far, and local searches among them.

The model is that of Kelley, "The cutting-plane method for solving convex programs": for weights
``W``, ``min_Q <W, R(Q)> <= min_k <W, R(Q_k)>``, and each answer ``Q_k`` tightens it.
"""

import math
from typing import NamedTuple

import numpy as np

from robustl1.engines.scalings.objective import RobustObjective
from robustl1.solvers.matrix_game import MatrixGame
from robustl1.solvers.weighted_l1 import WeightedL1, WeightedOptimum
from robustl1.systems.realization import Array

# Cutting planes for one set of scalings. The model is near its limit of accuracy by then.
_MOST_STEPS = 500
# A balanced objective this small is rounding error.
_ZERO = 1e-12
# The steps that a line search tries, as shares of the way to the program's answer
_STEP_LENGTHS = 0.4 ** np.arange(5)


class ProgramPoint(NamedTuple):
    """Taps of Q, their row norms over the program's horizon, and the objective of those."""

    value: float
    Q: Array
    R: Array


class CuttingPlaneModel:
    """A weighted l1 program and its answers.

    The norms are convex in Q, so a mixture of answers is at least as good as the mixture of
    their norms. That makes a matrix game over the answers a model of the whole program.
    """

    def __init__(self, program: WeightedL1, objective: RobustObjective, game: MatrixGame) -> None:
        self.program, self.objective, self.game = program, objective, game
        self.loop = loop = program.loop
        self._taps: list[Array] = []
        self._norms = np.empty((16, loop.shape[0], objective.layout.size))
        self._admit(np.zeros(loop.q_shape))

    @property
    def norms(self) -> Array:
        """The row norms of every member."""
        return self._norms[: len(self._taps)]

    def _admit(self, taps: Array) -> None:
        if len(self._taps) == len(self._norms):
            self._norms = np.concatenate([self._norms, self._norms])
        self._norms[len(self._taps)] = self.objective.layout.row_norms(self.loop.norms(taps))
        self._taps.append(taps)

    def solve(self, weights: Array, loss: float = 0.0) -> WeightedOptimum:
        """Solve the program for weights on the channels. The answer becomes the last member."""
        optimum = self.program.solve(weights, loss)
        self._admit(optimum.Q)
        return optimum

    def point(self, Q: Array) -> ProgramPoint:
        """Evaluate taps."""
        R = self.objective.layout.row_norms(self.loop.norms(Q))
        return ProgramPoint(self.objective(R), Q, R)

    def mixture(self, members: Array, shares: Array) -> ProgramPoint:
        """Evaluate a convex combination of members."""
        taps, shares = [self._taps[member] for member in members], shares / shares.sum()
        return self.point(np.tensordot(shares, np.array(taps), 1))

    def at_scalings(self, d: Array, t: float, tol: float) -> ProgramPoint:
        """Minimize the l1 norm of the loop scaled by ``d`` and ``levels(t)``, to within ``tol``."""
        layout = self.objective.layout
        rows = 1 / (self.objective.levels(t) * d[layout.z])
        p, bound = np.full(len(rows), 1 / len(rows)), 0.0
        for _ in range(_MOST_STEPS):
            payoffs = self.norms @ d * rows
            unit = payoffs.max(axis=1).min() or 1.0
            value, p, members, shares = self.game.solve(payoffs / unit, p)
            if bound < (1 - tol) * value * unit:
                self.solve(np.outer(p * rows, d[layout.w]), tol * value * unit)
                bound = max(bound, (p * rows) @ self.norms[-1] @ d)
            if bound >= (1 - tol) * value * unit or value * unit < _ZERO:
                break
        return self.mixture(members, shares)

    def descend(self, start: ProgramPoint, tol: float) -> ProgramPoint:
        """Improve a design by Frank-Wolfe steps, until one gains less than the fraction ``tol``.

        The gradient of a spectral radius is a matrix of weights, so each step is one program.
        Unlike D-K iteration, this does not stop merely because all rows are equally bad.
        """
        point, previous = start, math.inf
        while _ZERO < point.value < (1 - tol) * previous:
            previous, origin = point.value, point.Q
            toward = self.solve(self.objective.slopes(point.R, point.value, tol)).Q
            for step in _STEP_LENGTHS:
                trial = self.point(origin + step * (toward - origin))
                if trial.value < point.value:
                    point = trial
                elif point.value < previous:
                    break
        return point
