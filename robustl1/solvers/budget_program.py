"""The linear program of Cadotte et al.'s Theorem 4.2, kept in HiGHS from one budget to the next.

A budget is one coefficient of the program, so the last basis is a few pivots from the next.
"""

import numpy as np
import scipy.sparse

from robustl1.systems.realization import Array
from robustl1.systems.toeplitz import whitening

# The program comes scaled. From a warm basis, the primal simplex method takes half the time.
_SETTINGS: dict[str, bool | int | float | str] = {
    "output_flag": False,
    "simplex_strategy": 4,
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}


class BudgetProgram:
    """Minimize the budgeted gain of ``H + slopes @ q``, where ``H`` is a matrix sequence.

    The unknowns are ``q`` in a whitened basis, the excesses ``p``, the multipliers ``z`` (one a
    channel or, if ``shared``, one an input) and ``gamma``.
    """

    def __init__(self, H: Array, slopes: Array, *, shared: bool) -> None:
        import highspy

        outputs, inputs, self._horizon = H.shape
        self._H, self._unit = H.ravel(), float(np.abs(H).max()) or 1.0
        self._basis = whitening(slopes, 1e-10)
        M = slopes @ self._basis
        eye, kron = scipy.sparse.eye_array, scipy.sparse.kron
        owners = np.arange(outputs * inputs) % (inputs if shared else outputs * inputs)
        levels = eye(owners.max() + 1, format="csr")[np.repeat(owners, self._horizon)]
        excess, sums = eye(H.size), kron(eye(outputs), np.ones((1, inputs * self._horizon)))
        matrix = scipy.sparse.block_array(
            [
                [scipy.sparse.csr_array(M), -excess, -levels, None],  # (17) and (18)
                [scipy.sparse.csr_array(-M), -excess, -levels, None],
                [None, sums, None, -np.ones((outputs, 1))],  # (15) and (16), without budgets
            ],
            format="csc",
        )
        (rows, cols), free = matrix.shape, M.shape[1]
        #: The row and the column of each channel's budget.
        self._places = [
            (2 * H.size + channel // inputs, free + H.size + int(owner))
            for channel, owner in enumerate(owners)
        ]
        program = highspy.HighsLp()
        program.num_row_, program.num_col_ = rows, cols
        program.col_cost_ = np.append(np.zeros(cols - 1), 1.0)
        program.col_lower_ = np.append(np.full(free, -np.inf), np.zeros(cols - free))
        program.col_upper_ = np.full(cols, np.inf)
        program.row_lower_ = np.full(rows, -np.inf)
        program.row_upper_ = np.concatenate([-self._H, self._H, np.zeros(outputs)]) / self._unit
        entries = program.a_matrix_
        entries.start_, entries.index_, entries.value_ = matrix.indptr, matrix.indices, matrix.data
        self._highs = highspy.Highs()
        for name, value in _SETTINGS.items():
            self._highs.setOptionValue(name, value)
        self._highs.passModel(program)

    def solve(self, budgets: Array, seconds: float) -> tuple[Array, float] | None:
        """The best ``q`` and its value, or ``None`` if HiGHS fails or runs out of time."""
        highs = self._highs
        counts = np.minimum(budgets, self._horizon).ravel()
        for (row, col), count in zip(self._places, counts, strict=True):
            highs.changeCoeff(row, col, float(count))
        highs.setOptionValue("time_limit", highs.getRunTime() + seconds)
        highs.run()
        if highs.getModelStatus().name != "kOptimal":
            highs.clearSolver()
            return None
        solution = self._unit * np.array(highs.getSolution().col_value)
        return self._basis @ solution[: self._basis.shape[1]], float(solution[-1])
