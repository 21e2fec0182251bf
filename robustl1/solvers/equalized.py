"""The linear programs of equalized performance, and the proof of their lower bound.

At each vertex the loop's polynomials are linear in the controller's coefficients ``theta``. With
the margin ``d[0] - |d[1:]|_1``, the level is the largest ``|n_i|_1 / margin`` over the errors
``i`` and the vertices. It does not change when ``theta`` is scaled.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from robustl1.errors import SolverError
from robustl1.solvers.backend import solve_program
from robustl1.systems.realization import Array


@dataclass(frozen=True)
class Step:
    """A solution of one program, its optimum, and the lower bound that its dual proves."""

    theta: Array
    value: float
    lower_bound: float = 0.0


class LevelProgram:
    """The programs for one order.

    ``N`` is ``(vertices, errors, coefficients, unknowns)`` and ``D`` is ``(vertices,
    coefficients, unknowns)``. ``seconds`` tells how much time is left. Without a ``solver``,
    a second one takes over where the first fails.
    """

    def __init__(
        self, N: Array, D: Array, solver: str | None, seconds: Callable[[], float]
    ) -> None:
        self._N, self._D, self._seconds = N, D, seconds
        unknowns = D.shape[2]
        # The simplex method gives exact zeros, but is slow and fragile at high orders.
        default = ["highs", "clarabel"] if unknowns <= 100 else ["clarabel", "highs"]
        self._solvers = default if solver is None else [solver]
        #: The solver of each program that had an answer.
        self.answered: list[str] = []
        M = np.vstack([N.reshape(-1, unknowns), D.reshape(-1, unknowns)])
        U, values, Vt = np.linalg.svd(M, full_matrices=False)
        rank = int(np.sum(values > 1e-14 * values[0]))
        #: An orthonormal basis of all loops, if rounding has not hidden some of them.
        self._range = U if rank == unknowns else None
        # Slow or clustered poles make the banded M too ill-conditioned for a solver.
        if values[-1] < 1e-4 * values[0]:
            self._M, self._to_theta = U[:, :rank], Vt[:rank].T / values[:rank]
        else:
            self._M = scipy.sparse.csr_array(np.where(np.abs(M) > 1e-14, M, 0.0))
            self._to_theta = np.eye(unknowns)

    def margins(self, theta: Array) -> Array:
        """The margin at each vertex."""
        d = self._D @ theta
        return d[:, 0] - np.abs(d[:, 1:]).sum(axis=1)

    def level(self, theta: Array) -> float:
        """The level of a controller; ``inf`` unless every margin is positive."""
        margins, sizes = self.margins(theta), np.abs(self._N @ theta).sum(axis=2).max(axis=1)
        return float((sizes / margins).max()) if margins.min() > 0 else math.inf

    def ratio(self, side: Array | None = None) -> Step | None:
        """Minimize the largest ``|n_i|_1`` with every margin at least 1.

        For one vertex, this is the least level. ``side @ theta >= 0`` is an added constraint.
        """
        return self._solve(None, np.ones(len(self._D)), side)

    def beat(self, level: float, margins: Array, side: Array | None = None) -> Step | None:
        """Minimize the largest ``|n_i|_1 / level - margin``, each relative to its ``margins``.

        With the level and margins of the last controller, this is the step of Crouzeix, Ferland
        and Schaible, which converges superlinearly. Below the optimum, its dual is a proof.
        """
        return self._solve(level, margins / margins.max(), side)

    def _solve(self, level: float | None, weights: Array, side: Array | None) -> Step | None:
        import cvxpy as cp

        vertices, errors, length, _ = self._N.shape
        split = vertices * errors * length
        x, loops, top = cp.Variable(self._M.shape[1]), cp.Variable(self._M.shape[0]), cp.Variable()
        units = np.ones(loops.size)
        units[:split] = 1 / (level or 1.0)
        link = scipy.sparse.diags_array(units) @ self._M @ x == loops
        n = cp.reshape(loops[:split], (vertices * errors, length), order="C")
        d = cp.reshape(loops[split:], self._D.shape[:2], order="C")
        sizes = cp.sum(cp.abs(n), axis=1)
        owner = np.repeat(np.arange(vertices), errors)
        margins = d[:, 0] - cp.sum(cp.abs(d[:, 1:]), axis=1) if d.shape[1] > 1 else d[:, 0]
        rules: list[Any] = [link] if side is None else [link, side @ self._to_theta @ x >= 0]
        if level is None:
            rules += [sizes <= top, margins >= 1]
        else:
            rules += [sizes - margins[owner] <= top * weights[owner], cp.sum(d[:, 0]) == vertices]
        if not self._answer(cp.Problem(cp.Minimize(top), rules)):
            return None
        bound = 0.0 if level is None else self._proof(np.ravel(link.dual_value) * units)
        return Step(self._to_theta @ x.value, float(top.value), bound)  # type: ignore[arg-type]

    def _answer(self, problem: Any) -> bool:
        """Solve a program. Only a solver that the user chose fails with an error."""
        for solver in self._solvers:
            try:
                outcome = solve_program(problem, solver, self._seconds())
            except SolverError:
                if len(self._solvers) == 1:
                    raise
                continue
            solved = outcome in ("optimal", "inaccurate")
            self.answered += [solver] * solved
            return solved
        return False

    def _proof(self, dual: Array) -> float:
        """Turn multipliers from any solver into a lower bound on the level of every ``theta``.

        After the projection, ``sum G n = sum F d`` for all loops. If ``F[0] >= |F[k]|``, then
        ``F d >= F[0] margin``, while ``G n <= level margin sum_i max |G_i|``.
        """
        if self._range is None:
            return 0.0
        dual = dual - self._range @ (self._range.T @ dual)
        split = self._N[..., 0].size
        G, F = dual[:split].reshape(self._N.shape[:3]), dual[split:].reshape(self._D.shape[:2])
        F = F * np.sign(F[:, 0].sum())
        if np.any(np.abs(F[:, 1:]).max(axis=1, initial=0.0) >= F[:, 0]):
            return 0.0
        largest = (np.abs(G).max(axis=2).sum(axis=1) / F[:, 0]).max()
        return float((1 - 1e-9) / largest) if largest > 0 else 0.0
