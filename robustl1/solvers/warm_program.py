"""A linear program that is solved again and again, with small changes in between.

This is the one place that calls HiGHS directly: Huangfu and Hall, "Parallelizing the dual revised
simplex method". For any multipliers ``y``, ``cost' x = y' A x + (cost - A' y)' x``, and the bounds
on ``A x`` and on ``x`` bound both terms from below.
"""

from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse

from robustl1.errors import SolverError
from robustl1.runtime.budget import Budget, OutOfTime
from robustl1.solvers.backend import solve_program
from robustl1.systems.realization import Array

# Presolve would discard the basis. The tolerances are tight because the programs come scaled.
_SETTINGS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "small_matrix_value": 1e-12,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
}
# The simplex method takes a few pivots for each row. Far beyond that, it is stalling.
_LEAST_PIVOTS, _PIVOTS_PER_ROW = 1000, 40


class Solution(NamedTuple):
    """A minimizer, and multipliers with ``cost - A' multipliers`` as the reduced costs."""

    x: Array
    multipliers: Array


class WarmProgram:
    """Minimize ``cost' x`` with ``x`` and ``A x`` between bounds, which may be infinite.

    HiGHS restarts from its last basis. Any other solver starts afresh, through cvxpy. Further
    ``settings`` are options of HiGHS.
    """

    def __init__(self, solver: str, budget: Budget, **settings: Any) -> None:
        self.solver, self.budget = solver, budget
        self._highs: Any = highspy.Highs()
        for name, value in (_SETTINGS | settings).items():
            self._highs.setOptionValue(name, value)

    def load(
        self,
        cost: Array,
        A: Any,
        columns: tuple[Array, Array],
        rows: tuple[Array, Array],
        *,
        keep_basis: bool = False,
    ) -> None:
        """State the program, with a dense or sparse ``A``."""
        self._data = cost, A, rows
        self._columns = columns[0].copy(), columns[1].copy()
        if self.solver != "highs":
            return
        m, n = A.shape
        if isinstance(A, np.ndarray):
            starts, indices, values = m * np.arange(n), np.arange(m * n) % m, A.ravel("F")
        else:
            A = scipy.sparse.csc_array(A)
            starts, indices, values = A.indptr[:-1], A.indices, A.data
        self._highs.setOptionValue("simplex_iteration_limit", _LEAST_PIVOTS + _PIVOTS_PER_ROW * m)
        basis = self._highs.getBasis() if keep_basis else None
        matrix = starts.astype(np.int32), indices.astype(np.int32), values
        continuous = np.zeros(n, dtype=np.int32)
        self._highs.passModel(
            n, m, len(values), 1, 1, 0.0, cost, *columns, *rows, *matrix, continuous
        )
        if basis is not None and basis.valid:
            self._highs.setBasis(basis)

    def bound_columns(self, low: Array, high: Array) -> None:
        """Change the bounds of the first variables."""
        count = len(low)
        self._columns[0][:count], self._columns[1][:count] = low, high
        if self.solver == "highs":
            self._highs.changeColsBounds(count, np.arange(count, dtype=np.int32), low, high)

    def set_entries(self, rows: Array, cols: Array, values: Array) -> None:
        """Change entries of ``A``, which a sparse matrix must already store."""
        self._data[1][rows, cols] = values
        if self.solver == "highs":
            for entry in zip(rows.tolist(), cols.tolist(), values.tolist(), strict=True):
                self._highs.changeCoeff(*entry)

    def solve(self) -> Solution:
        """Solve a program that is known to be feasible and bounded, or raise `OutOfTime`."""
        self.budget.checkpoint()
        return self._by_highs() if self.solver == "highs" else self._by_cvxpy()

    def dual_bound(self, multipliers: Array, ceilings: Array | float = np.inf) -> float:
        """A lower bound on the cost of every feasible ``x <= ceilings``, for any multipliers."""
        cost, A, (low, high) = self._data
        columns = self._columns[0], np.minimum(self._columns[1], ceilings)
        usable = np.where(np.isfinite(np.where(multipliers > 0, low, high)), multipliers, 0.0)
        bound = 0.0
        for slopes, ends in ((usable, (low, high)), (cost - A.T @ usable, columns)):
            bound += slopes[slopes != 0] @ np.where(slopes > 0, *ends)[slopes != 0]
        return float(bound)

    def _by_highs(self) -> Solution:
        highs, states = self._highs, highspy.HighsModelStatus
        for method in ("simplex", "simplex", "ipm"):
            highs.setOptionValue("solver", method)
            highs.setOptionValue("time_limit", highs.getRunTime() + self.budget.remaining)
            highs.run()
            status = highs.getModelStatus()
            if status == states.kTimeLimit:
                raise OutOfTime
            solution = highs.getSolution()
            # Callers check what they get, so a point that misses the tolerances is of use too.
            last = method == "ipm" and status == states.kIterationLimit
            if (last or status in (states.kOptimal, states.kUnknown)) and solution.dual_valid:
                return Solution(np.array(solution.col_value), np.array(solution.row_dual))
            highs.clearSolver()
        raise self._failure()

    def _by_cvxpy(self) -> Solution:
        import cvxpy as cp

        cost, A, (low, high) = self._data
        A, x = scipy.sparse.csr_array(A), cp.Variable(len(cost))
        equal = low == high
        above, below = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
        rows = [A[equal] @ x == low[equal], A[above] @ x >= low[above], A[below] @ x <= high[below]]
        least, most = self._columns
        fixed = least == most
        first, second = np.isfinite(least) & ~fixed, np.isfinite(most) & ~fixed
        box = [x[fixed] == least[fixed], x[first] >= least[first], x[second] <= most[second]]
        problem = cp.Problem(cp.Minimize(cost @ x), [c for c in rows + box if c.size])
        outcome = solve_program(problem, self.solver, self.budget.remaining)
        if outcome == "time_limit":
            self.budget.checkpoint()
        if x.value is None:
            raise self._failure()
        multipliers = np.zeros(len(low))
        for constraint, chosen, sign in zip(rows, (equal, above, below), (-1, 1, -1), strict=True):
            if chosen.any():
                multipliers[chosen] += sign * constraint.dual_value
        return Solution(x.value, multipliers)

    def _failure(self) -> SolverError:
        return SolverError(
            f'solver="{self.solver}" failed on a linear program, which is probably badly scaled. '
            "Try another solver, a larger tol or a smaller q_bound."
        )
