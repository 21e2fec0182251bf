"""The linear program of Cadotte et al.'s Theorem 4.2, solved for one budget after another.

It minimizes ``gamma`` subject to ``|T[i, j](k)| <= z[i, j] + p[i, j](k)`` and, for each row ``i``,
``sum_j (budget[i, j] z[i, j] + sum_k p[i, j](k)) <= gamma``. A budget is one coefficient of that
program, so the last basis is a few pivots from the next.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from robustl1.certificates.duality import Affine
from robustl1.certificates.subspace import Subspace
from robustl1.errors import SolverError
from robustl1.runtime.budget import Budget, OutOfTime
from robustl1.solvers.warm_program import WarmProgram
from robustl1.systems.realization import Array
from robustl1.systems.toeplitz import whitening

# The program comes scaled. From a warm basis, the primal simplex method takes half the time.
_PRIMAL_SIMPLEX = {"simplex_strategy": 4, "simplex_scale_strategy": 0}
# A direction of q this much weaker than the others would need taps too large to be of use.
_TOO_WEAK = 1e-10


class BudgetOptimum(NamedTuple):
    """The best ``q``, the solver's optimum, and a proved lower bound on the true optimum."""

    q: Array
    value: float
    lower_bound: float


class BudgetProgram:
    """Minimize the budgeted gain of ``T = H + slopes @ q``, where ``H`` is a matrix sequence.

    The unknowns are ``q`` in a whitened basis, the excesses ``p``, the thresholds ``z`` (one a
    channel or, if ``shared``, one an input) and ``gamma``.
    """

    def __init__(self, H: Array, slopes: Array, *, shared: bool) -> None:
        outputs, inputs, self._horizon = H.shape
        self._H, self._slopes, self._unit = H, slopes, float(np.abs(H).max()) or 1.0
        self._basis = whitening(slopes, _TOO_WEAK)
        self._subspaces: dict[bytes, Subspace] = {}
        M = slopes @ self._basis
        eye, kron, sparse = scipy.sparse.eye_array, scipy.sparse.kron, scipy.sparse.csr_array
        #: The row and the threshold of each channel.
        self._rows = np.arange(outputs * inputs) // inputs
        self._owners = np.arange(outputs * inputs) % (inputs if shared else outputs * inputs)
        levels = eye(self._owners.max() + 1, format="csr")[np.repeat(self._owners, self._horizon)]
        excess, sums = eye(H.size), kron(eye(outputs), np.ones((1, inputs * self._horizon)))
        budgets = sparse((np.ones(outputs * inputs), (self._rows, self._owners)))
        A = scipy.sparse.block_array(
            [
                [sparse(M), -excess, -levels, None],  # (17) and (18)
                [sparse(-M), -excess, -levels, None],
                [None, sums, budgets, -np.ones((outputs, 1))],  # (15) and (16)
            ],
            format="csc",
        )
        (rows, cols), free = A.shape, M.shape[1]
        self._places = 2 * H.size + self._rows, free + H.size + self._owners
        least = np.append(np.full(free, -np.inf), np.zeros(cols - free))
        high = np.concatenate([-H.ravel(), H.ravel(), np.zeros(outputs)]) / self._unit
        cost = np.append(np.zeros(cols - 1), 1.0)
        self._program = WarmProgram("highs", Budget(), **_PRIMAL_SIMPLEX)
        self._program.load(cost, A, (least, np.full(cols, np.inf)), (np.full(rows, -np.inf), high))

    def solve(self, budgets: Array, seconds: float) -> BudgetOptimum | None:
        """The optimum, or ``None`` if HiGHS fails or runs out of time."""
        counts = np.minimum(budgets, self._horizon).ravel().astype(float)
        self._program.set_entries(*self._places, counts)
        self._program.budget = Budget(seconds)
        try:
            x, multipliers = self._program.solve()
        except (OutOfTime, SolverError):
            return None
        q = self._unit * self._basis @ x[: self._basis.shape[1]]
        return BudgetOptimum(q, self._unit * float(x[-1]), self._bound(multipliers, counts))

    def _bound(self, multipliers: Array, counts: Array) -> float:
        """Weak duality for the dual sequence ``G`` and the weights ``y`` of the rows.

        If ``|G[i]| <= y[i]``, then ``<G, T> <= gamma sum(y)``, plus each threshold times what the
        sum of its ``|G|`` exceeds ``y budget`` by. A threshold is at most ``gamma / budget``.
        """
        size, horizon, owners = self._H.size, self._horizon, self._owners
        above, below, y = np.split(-multipliers, [size, 2 * size])
        largest = np.zeros(owners.max() + 1)
        np.maximum.at(largest, owners, counts)
        if not largest.any():
            return 0.0
        # A channel without a budget may be as large as it likes, so G must be zero there.
        counted = np.repeat(largest[owners] > 0, horizon)
        if (key := counted.tobytes()) not in self._subspaces:
            self._subspaces[key] = Subspace.spanned_by(self._slopes[counted])
        subspace, G = self._subspaces[key], np.zeros(size)
        G[counted] = subspace.orthogonal_part((above - below)[counted])
        sizes = np.abs(G).reshape(-1, horizon)
        y = np.maximum(y, sizes.reshape(len(y), -1).max(axis=1))
        excess = np.bincount(owners, sizes.sum(axis=1) - y[self._rows] * counts)[largest > 0]
        product = y.sum() + (np.maximum(excess, 0.0) / largest[largest > 0]).sum()
        two_norm = len(y) + np.sqrt(horizon) * (1 / largest[owners][largest[owners] > 0]).sum()
        inequality = subspace.inequality(G[counted], self._H.ravel()[counted])
        return inequality.bound(Affine(float(product)), Affine(float(two_norm)))
