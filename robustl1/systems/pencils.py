"""Descriptor systems ``E x' = A x + B u``, as a proper system plus a polynomial in ``s``.

Each algebraic equation removes one variable, as in the shuffle algorithm of Luenberger,
"Time-invariant descriptor systems". It is done by elimination and not by rotation, so the zeros of
a physical model stay exact, and no rank depends on the units. In discrete time, read ``z``.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg as sla

from robustl1.systems.realization import Array, Realization

#: An entry this small beside the terms that it came from is zero but for rounding.
ROUNDING = 1e-12


class Improper(NamedTuple):
    """The sum of ``proper``, ``powers[0] s``, ``powers[1] s^2`` and so on."""

    proper: Realization
    powers: Sequence[Array] = ()

    def evaluate(self, points: Array) -> Array:
        """As `Realization.evaluate`."""
        terms = (points[:, None, None] ** k * M for k, M in enumerate(self.powers, 1))
        return sum(terms, self.proper.evaluate(points))

    def inverse(self, tol: float = ROUNDING) -> "Improper":
        """Raises `numpy.linalg.LinAlgError` if there is none."""
        outputs, inputs = self.proper.shape
        if outputs != inputs:
            raise np.linalg.LinAlgError("The system is not square.")
        eye = np.eye(inputs)
        return self._constrained(np.hstack([0 * eye, eye]), eye, np.hstack([eye, 0 * eye]), tol)

    def wired(self, feed: Array, loop: Array, gather: Array) -> "Improper":
        """From ``v`` to ``gather y``, with ``u = feed v + loop y``."""
        unread = np.zeros((len(gather), len(loop)))
        equations = np.hstack([np.eye(len(loop)), -loop])
        return self._constrained(equations, feed, np.hstack([unread, gather]), ROUNDING)

    def _constrained(self, equations: Array, feed: Array, read: Array, tol: float) -> "Improper":
        """From ``v`` to ``read [u; y]``, where ``equations [u; y] = feed v``."""
        system = self.proper.equilibrated()
        n, m, chain = system.order, system.shape[1], system.shape[1] * len(self.powers)
        # The variables are x, u and the derivatives of u.
        signals = np.vstack(
            [np.eye(m, n + m + chain, n), np.hstack([system.C, system.D, *self.powers])]
        )
        E = sla.block_diag(np.eye(n), np.diag(np.arange(chain + m) < chain))
        dynamics = np.hstack([system.A, system.B, np.zeros((n, chain))])
        A = np.vstack([dynamics, np.eye(chain, len(E), n + m), equations @ signals])
        B = np.vstack([np.zeros((n + chain, feed.shape[1])), -feed])
        D = np.zeros((len(read), B.shape[1]))
        return solved(E, Realization(A, B, read @ signals, D), tol)


def solved(E: Array, system: Realization, tol: float = ROUNDING) -> Improper:
    """Remove the algebraic variables. Raises `numpy.linalg.LinAlgError` if they are not fixed."""
    pencil = _Pencil(E, system, tol)
    while algebraic := pencil.reduce_rows():
        pencil.eliminate(algebraic[0])
    return pencil.solution()


def _tracked(values: Array) -> Array:
    """The values, stacked on the sizes of the terms that they were computed from."""
    return np.stack([values, np.abs(values)]).astype(float)


def _divided(row: Array, pivot: float) -> Array:
    return row / np.array([pivot, abs(pivot)])[:, None, None]


class _Pencil:
    """``(s E + F) x + sum s^k G[k] u``, which is 0 in the first ``n`` rows and ``y`` below them."""

    def __init__(self, E: Array, system: Realization, tol: float) -> None:
        self.tol = tol
        self.E = _tracked(np.vstack([E, np.zeros(system.C.shape)]))
        self.F = _tracked(np.vstack([-system.A, system.C]))
        self.G = [_tracked(np.vstack([-system.B, system.D]))]

    @property
    def n(self) -> int:
        return self.E.shape[2]

    def _subtract(self, target: Array, left: Array, right: Array) -> None:
        """``target -= left @ right`` for `_tracked` matrices, with zeros where terms cancel."""
        sizes = np.maximum(left[1] @ np.abs(right[0]), np.abs(left[0]) @ right[1])
        target[0] -= left[0] @ right[0]
        np.maximum(target[1], sizes, out=target[1])
        target[:, np.abs(target[0]) < self.tol * target[1]] = 0.0

    def reduce_rows(self) -> list[int]:
        """Make ``E`` the identity or, if it is singular, list the rows in which it vanishes."""
        free, pivots = np.ones(self.n, dtype=bool), []
        for j in range(self.n):
            column = self.E[0, : self.n, j] * free
            if not column.any():
                continue
            i = int(np.argmax(np.abs(column)))
            free[i] = False
            pivots.append(i)
            factors = self.E[:, :, [j]]
            factors[:, i] = 0.0
            for part in (self.E, self.F, *self.G):
                part[:, [i]] = _divided(part[:, [i]], column[i])
                if factors.any():
                    self._subtract(part, factors, part[:, [i]])
        if not free.any():
            order = [*pivots, *range(self.n, self.E.shape[1])]
            self.F, self.G = self.F[:, order], [part[:, order] for part in self.G]
        return np.flatnonzero(free).tolist()

    def eliminate(self, i: int) -> None:
        """Solve an algebraic equation for one variable, and put that into the others."""
        j = int(np.argmax(np.abs(self.F[0, i])))
        if not (pivot := self.F[0, i, j]):
            raise np.linalg.LinAlgError("The equations leave a variable free.")
        rate, value = self.E[:, :, [j]], self.F[:, :, [j]]
        states, *inputs = (_divided(part[:, [i]], pivot) for part in (self.F, *self.G))
        self._subtract(self.E, rate, states)
        self._subtract(self.F, value, states)
        self.G.append(np.zeros_like(self.G[0]))
        for k, row in enumerate(inputs):
            self._subtract(self.G[k], value, row)
            self._subtract(self.G[k + 1], rate, row)
        self.E, self.F = (np.delete(np.delete(part, i, 1), j, 2) for part in (self.E, self.F))
        self.G = [np.delete(part, i, 1) for part in self.G]

    def solution(self) -> Improper:
        """With ``E = I``, a shift of ``x`` takes the derivatives of ``u`` out of its equations."""
        n = self.n
        for k in range(len(self.G) - 1, 0, -1):
            self._subtract(self.G[k - 1], self.F, self.G[k][:, :n])
        F, G, powers = self.F[0], self.G[0][0], [part[0, n:] for part in self.G[1:]]
        while powers and not powers[-1].any():
            powers.pop()
        return Improper(Realization(0.0 - F[:n], 0.0 - G[:n], F[n:], G[n:]), powers)
