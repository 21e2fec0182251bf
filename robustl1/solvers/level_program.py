"""The linear programs of equalized performance.

Blanchini and Sznaier, "A Convex Optimization Approach to Fixed-Order Controller Design for
Disturbance Rejection in SISO Systems". At each vertex the loop's polynomials ``n / d`` are linear
in the controller's coefficients ``theta``. With the margin ``d[0] - |d[1:]|_1``, the level is the
largest ``|n_i|_1 / margin`` over the errors ``i`` and the vertices. It does not change when
``theta`` is scaled.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from robustl1.errors import SolverError
from robustl1.runtime.budget import Budget
from robustl1.solvers.backend import solve_program
from robustl1.systems.realization import Array

#: A direction of ``theta`` this much weaker than the others is lost in rounding.
LOST = 1e-14
# Below this ratio of singular values, a solver needs an orthonormal basis for the banded matrix.
_ILL_CONDITIONED = 1e-4
# The simplex method gives exact zeros, but is slow and fragile beyond this many unknowns.
_MOST_FOR_SIMPLEX = 100


class LoopShape(NamedTuple):
    """How the coefficients of a loop are stacked: all numerators, then all denominators."""

    vertices: int
    errors: int
    #: The coefficients of one denominator.
    length: int


class LevelSolution(NamedTuple):
    """A controller, its margins and level in the program, and the multipliers of its loop."""

    theta: Array
    margins: Array
    level: float
    multipliers: Array
    solver: str


class LevelProgram:
    """The programs for the loops ``M @ theta``, without directions of ``theta`` below ``cutoff``.

    Without a ``solver``, a second one takes over where the first fails.
    """

    def __init__(
        self, M: Array, shape: LoopShape, solver: str | None, budget: Budget, cutoff: float = LOST
    ) -> None:
        self.shape, self._budget, unknowns = shape, budget, M.shape[1]
        default = ["highs", "clarabel"] if unknowns <= _MOST_FOR_SIMPLEX else ["clarabel", "highs"]
        self._solvers = default if solver is None else [solver]
        self._exact, self._split = M, len(M) - shape.vertices * shape.length
        U, values, Vt = np.linalg.svd(M, full_matrices=False)
        #: The gain of the weakest direction of ``theta``, relative to the strongest.
        self.weakest = float(values[-1] / values[0]) if len(values) == unknowns else 0.0
        if self.weakest < _ILL_CONDITIONED:
            kept = values > cutoff * values[0]
            self._M, self._to_theta = U[:, kept], Vt[kept].T / values[kept]
        else:
            self._M = scipy.sparse.csr_array(np.where(np.abs(M) > LOST * values[0], M, 0.0))
            self._to_theta = np.eye(unknowns)

    def level(self, theta: Array) -> float:
        """The level of a controller; ``inf`` unless every margin is positive."""
        return self._measure(self._exact @ theta)[1]

    def ratio(self, side: Array | None = None) -> LevelSolution | None:
        """Minimize the largest ``|n_i|_1`` with every margin at least 1.

        For one vertex, this is the least level. ``side @ theta >= 0`` is an added constraint.
        """
        return self._solve(None, np.ones(self.shape.vertices), side)

    def beat(self, level: float, margins: Array, side: Array | None = None) -> LevelSolution | None:
        """Minimize the largest ``|n_i|_1 / level - margin``, each relative to its ``margins``.

        With the level and margins of the last controller, this is the step of Crouzeix, Ferland
        and Schaible, "An algorithm for generalized fractional programs". Below the optimum, its
        multipliers are a proof. Without errors, it maximizes the least margin.
        """
        return self._solve(level, margins / margins.max(), side)

    def _measure(self, loops: Array) -> tuple[Array, float]:
        vertices, errors, _ = self.shape
        d = loops[self._split :].reshape(vertices, -1)
        margins = d[:, 0] - np.abs(d[:, 1:]).sum(axis=1)
        if not (errors and margins.min() > 0):
            return margins, math.inf
        sizes = np.abs(loops[: self._split]).reshape(vertices, errors, -1).sum(axis=2)
        return margins, float((sizes.max(axis=1) / margins).max())

    def _solve(
        self, level: float | None, weights: Array, side: Array | None
    ) -> LevelSolution | None:
        import cvxpy as cp

        (vertices, errors, length), split = self.shape, self._split
        x, loops, top = cp.Variable(self._M.shape[1]), cp.Variable(self._M.shape[0]), cp.Variable()
        units = np.ones(loops.size)
        units[:split] = 1 / (level or 1.0)
        link = scipy.sparse.diags_array(units) @ self._M @ x == loops
        d = cp.reshape(loops[split:], (vertices, length), order="C")
        sizes: Any = 0.0
        if errors:
            shape = vertices * errors, split // (vertices * errors)
            sizes = cp.sum(cp.abs(cp.reshape(loops[:split], shape, order="C")), axis=1)
        owner = np.repeat(np.arange(vertices), errors or 1)
        margins = d[:, 0] - cp.sum(cp.abs(d[:, 1:]), axis=1) if length > 1 else d[:, 0]
        rules: list[Any] = [link] if side is None else [link, side @ self._to_theta @ x >= 0]
        if level is None:
            rules += [sizes <= top, margins >= 1]
        else:
            rules += [sizes - margins[owner] <= top * weights[owner], cp.sum(d[:, 0]) == vertices]
        if (solver := self._answer(cp.Problem(cp.Minimize(top), rules))) is None:
            return None
        multipliers, measured = np.ravel(link.dual_value) * units, self._measure(self._M @ x.value)
        return LevelSolution(self._to_theta @ x.value, *measured, multipliers, solver)

    def _answer(self, problem: Any) -> str | None:
        """The solver that solved a program. Only one that the user chose fails with an error."""
        for solver in self._solvers:
            self._budget.checkpoint()
            try:
                outcome = solve_program(problem, solver, self._budget.remaining)
            except SolverError:
                self._budget.checkpoint()
                if len(self._solvers) == 1:
                    raise
                continue
            if outcome in ("optimal", "inaccurate"):
                return solver
            break
        self._budget.checkpoint()
        return None
