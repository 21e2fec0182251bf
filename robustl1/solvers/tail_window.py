"""The loop ``H + U Q V`` over all time: some first samples, and then its sums over growing cells.

A peak gain counts a cell's sum as it counts a sample, and its dual has one value a cell. Nothing
wraps around, and a mode that lasts a million samples costs a few hundred cells.
"""

from typing import Any

import numpy as np

from robustl1.certificates.steady import SteadyGains
from robustl1.solvers.window import Window
from robustl1.systems.kautz import KautzBasis, TailLoops, times_matrix
from robustl1.systems.realization import Array, Realization
from robustl1.systems.youla import Youla

# Cells for each half period of the functions
_CELLS = 4
# A dual is smoothed by this share of its second difference, so as not to peak between its cells.
# The cells themselves smooth it by the second share.
_SMOOTHING, _AVERAGING = 1 / 6, 1 / 24
# The smoothing follows the mean width of so many cells, since a jump in it would leave a ripple.
_NEIGHBOURS = 8
# The last cell of an endless window counts as this many times all others, so that its dual, which
# acts on all of them, takes steps that are short enough.
_ENDLESS = 20.0


class TailWindow(Window):
    """For designs. ``Q`` has taps for half of the ``head``, and then a tail of its own.

    What is quick in the loop so dies where it is seen. For what is slow, the loop has more
    functions than ``Q``. The coordinates of ``Q``'s tail are rotated so that each belongs to one
    stretch of time, and can have the step size of that time.
    """

    def __init__(
        self, youla: Youla, basis: KautzBasis, head: int, scale: float, dtype: Any
    ) -> None:
        #: The functions of the loop, and those of ``Q``.
        self.basis, self.tap_basis = basis.widened, basis
        self.head, self.dtype, self._matrices = head, dtype, False
        self._loops = TailLoops(youla.H, youla.U, youla.V, self.basis, head, dtype)
        cells = self.basis.cell_widths(_CELLS)
        self.widths = np.append(np.ones(head), cells)
        self.instants = self.widths.cumsum() - (self.widths + 1) / 2
        self._sums = self.basis.cell_sums(cells).astype(dtype)
        self._center = (self._loops.H / scale).astype(dtype)
        self.H = self._on_cells(self._center)
        self.length, self.shape = len(self.widths), youla.shape
        self._start_tail(head // 2, len(basis))

    def _start_tail(self, first: int, count: int) -> None:
        """Let ``Q`` have so many taps, and then so many functions."""
        assert self.widths is not None
        roots = self._sums[:count] / np.sqrt(self.widths[self.head :])
        logs, self._rotation = np.linalg.eigh(roots * np.log(self.instants[self.head :]) @ roots.T)
        delays = np.exp(logs / ((self._rotation.T @ roots) ** 2).sum(axis=1)) - self.head
        self._first, self.taps = first, first + count
        self.tap_instants = np.append(np.arange(first), first + delays.clip(0))
        unrolling = self._rotation.T @ self.basis.unrolling(self.head - first)[:count]
        self._unrolling = unrolling.astype(self.dtype)

    def _on_cells(self, X: Array) -> Array:
        return _with_tail(X, self.head, self._sums)

    def dual_coordinates(self, G: Array) -> Array:
        """The head of a dual sequence, and the Kautz coordinates of its tail."""
        return _with_tail(G, self.head, self._sums.T)

    def tap_coordinates(self, Q: Array) -> Array:
        """The taps of ``Q``, and the Kautz coordinates of its tail."""
        return _with_tail(Q.astype(float), self._first, self._rotation.T)

    def forward(self, Q: Array) -> Array:
        """See `Window`."""
        return self._on_cells(self._loops.forward(_with_tail(Q, self._first, self._unrolling)))

    def adjoint(self, G: Array) -> Array:
        """See `Window`."""
        E = self._loops.adjoint(self.dual_coordinates(G))
        return _with_tail(E, self._first, self._unrolling.T)

    def normal_inverse(self, gradient: Array) -> Array:
        """See `Window`."""
        return gradient

    def sequence(self, system: Realization) -> Array:
        """See `Window`."""
        return self._on_cells(self.basis.coordinates(system, self.head).astype(self.dtype))

    def change(self, Q: Realization) -> Array:
        """See `Window`."""
        coordinates = self.basis.coordinates(Q, self.head).astype(self.dtype)
        return self._on_cells(self._loops.forward(coordinates))


class RelaxedTailWindow(TailWindow):
    """For bounds. ``Q`` has all coordinates, and whatever the functions miss of a tail is free.

    A dual sequence that is blind to both is a head and a tail, and is blind to every ``Q``. The
    unknowns are one flat sequence.
    """

    def __init__(self, window: TailWindow) -> None:
        vars(self).update(vars(window))
        assert self.widths is not None
        self._start_tail(self.head, len(self.basis))
        cells = self.widths[self.head :]
        smoothing = _smoothing(cells)
        smooth = np.linalg.solve(smoothing, (self._sums / cells).T)
        self._sums = (self._sums @ smoothing).astype(self.dtype)
        self.H = self._on_cells(self._center)
        self._own, roots = (*window.shape, self.taps), np.sqrt(cells)
        self._roots = roots.astype(self.dtype)
        self._spanned = np.linalg.qr(smooth * roots[:, None])[0].astype(self.dtype)
        self._count = int(np.prod(self._own))
        self.tap_instants = np.append(
            np.broadcast_to(self.tap_instants, self._own),
            np.broadcast_to(self.instants[self.head :], self.H[:, :, self.head :].shape),
        )
        self.shape, self.taps = (1, 1), len(self.tap_instants)

    def _missed(self, X: Array) -> Array:
        X = X.reshape(-1, len(self._roots))
        return X - X @ self._spanned @ self._spanned.T

    def forward(self, Q: Array) -> Array:
        """See `Window`."""
        T = super().forward(Q[0, 0, : self._count].reshape(self._own))
        free = self._missed(Q[0, 0, self._count :]) * self._roots
        T[:, :, self.head :] += free.reshape(*T.shape[:2], -1)
        return T

    def adjoint(self, G: Array) -> Array:
        """See `Window`."""
        missed = self._missed(G[:, :, self.head :] * self._roots)
        return np.append(super().adjoint(G), missed)[None, None]


class EndlessWindow(Window):
    """A `RelaxedTailWindow` with a last cell for the rest of time, where the dual is a constant.

    That cell holds what the others leave of the loop's sum. With a zero at ``z = 1``, no ``Q``
    changes some of that sum, and no dual that dies out can say so.
    """

    def __init__(self, window: RelaxedTailWindow, steady: SteadyGains, scale: float) -> None:
        assert window.widths is not None
        self._finite, self.head, self.basis = window, window.head, window.basis
        self.dtype, self._matrices, end = window.dtype, False, window.widths.sum()
        self.widths, self.instants = (
            np.append(window.widths, _ENDLESS * end),
            np.append(window.instants, end),
        )
        self._root = float(_ENDLESS * end) ** 0.5
        self._left, self._right = (M.astype(self.dtype) for M in steady.reached)
        rest = steady.H / scale - window.H.sum(axis=2, dtype=float)
        self.H = np.dstack([window.H, rest.astype(self.dtype)])
        self.tap_instants = np.append(window.tap_instants, np.full(rest.size, end))
        self.length, self.shape, self.taps = len(self.widths), (1, 1), len(self.tap_instants)

    def dual_coordinates(self, G: Array) -> Array:
        """Those of a dual sequence without its constant."""
        return self._finite.dual_coordinates(G[:, :, :-1] - G[:, :, -1:])

    def forward(self, Q: Array) -> Array:
        """See `Window`."""
        count = self._finite.taps
        T, free = self._finite.forward(Q[:, :, :count]), Q[0, 0, count:].reshape(self.H.shape[:2])
        return np.dstack([T, self._root * self._left @ free @ self._right - T.sum(axis=2)])

    def adjoint(self, G: Array) -> Array:
        """See `Window`."""
        reached = self._root * self._left @ G[:, :, -1] @ self._right
        return np.append(self._finite.adjoint(G[:, :, :-1] - G[:, :, -1:]), reached)[None, None]

    def normal_inverse(self, gradient: Array) -> Array:
        """See `Window`."""
        return gradient


def _smoothing(cells: Array) -> Array:
    """The matrix that smooths the values of some cells. Single samples need none of it."""
    padded = np.pad(cells, _NEIGHBOURS // 2 - 1, "edge")
    even = np.convolve(padded, np.full(_NEIGHBOURS, 1 / _NEIGHBOURS), "valid")
    spread = _SMOOTHING * (even**2 - 1) - _AVERAGING * (cells[1:] * cells[:-1] - 1)
    slopes = np.diff(np.eye(len(cells)), axis=0)
    flows = (2 * spread / (cells[1:] + cells[:-1]))[:, None] * slopes
    return np.eye(len(cells)) - slopes.T @ flows / cells[:, None]


def _with_tail(X: Array, head: int, M: Array) -> Array:
    """A sequence whose part after the head is multiplied by a matrix."""
    return np.concatenate([X[:, :, :head], times_matrix(X[:, :, head:], M)], axis=2)
