"""Systems that are defined by exact numbers, but whose matrices round when they are formed.

A closed loop and the companion form of a transfer function are both a linear fraction

    [[A, B], [C, D]] = M + L S^-1 R,

in which ``M``, ``L``, ``S`` and ``R`` hold the user's numbers unchanged. The bounds on products are
those of Higham, "Accuracy and Stability of Numerical Algorithms", chapter 3.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from robustl1.systems.multiprecision import EPS, BallSystem, balls, solve
from robustl1.systems.realization import Array, Realization
from robustl1.systems.twofold import Twofold


@dataclass(frozen=True, eq=False)
class LinearFraction:
    """The system ``M + L S^-1 R`` with ``order`` states. A diagonal ``S`` may be a vector."""

    M: Array
    L: Array
    S: Array
    R: Array
    order: int

    @staticmethod
    def feedback(P: Realization, K: Realization) -> LinearFraction:
        """``P.lft(K)``, where ``S [u; y] = R [x; x_K; w]``."""
        (ncon, nmeas), n, order = K.shape, P.order, P.order + K.order
        nz, nw = P.shape[0] - nmeas, P.shape[1] - ncon
        x, k, rest = slice(n), slice(n, order), slice(order, None)
        # Where it can be, S is upper triangular. Its inverse then keeps every zero exact.
        u, y = (slice(ncon), slice(ncon, None)) if K.D.any() else (slice(nmeas, None), slice(nmeas))
        M, S = np.zeros((order + nz, order + nw)), np.eye(ncon + nmeas)
        L, R = np.zeros((order + nz, len(S))), np.zeros((len(S), order + nw))
        M[x, x], M[x, rest], M[k, k] = P.A, P.B[:, :nw], K.A
        M[rest, x], M[rest, rest] = P.C[:nz], P.D[:nz, :nw]
        L[x, u], L[k, y], L[rest, u] = P.B[:, nw:], K.B, P.D[:nz, nw:]
        R[u, k], R[y, x], R[y, rest] = K.C, P.C[nz:], P.D[nz:, :nw]
        S[u, y], S[y, u] = -K.D, -P.D[nz:, nw:]
        return LinearFraction(M, L, S, R, order)

    def rounded(self) -> tuple[Realization, Realization]:
        """The system in double precision, and the radius of each of its entries.

        Raises `numpy.linalg.LinAlgError` if double precision cannot show that ``S`` is invertible.
        """
        X, error = self._solved()
        unit = (np.count_nonzero(self.L, axis=1)[:, None] + 1) * EPS / 2
        whole, left = self.M + self.L @ X, np.abs(self.L)
        radii = left @ error + unit * (left @ np.abs(X))
        radii += EPS * np.abs(whole) * (radii > 0)
        return split(whole, self.order), split(radii, self.order)

    def _solved(self) -> tuple[Array, Array]:
        """``S^-1 R`` and a bound on its error."""
        S, eye = self.S, np.eye(len(self.S))
        if S.ndim == 1:
            X = self.R / S[:, None]
            return X, EPS * np.abs(X)
        unit, inverse = (len(S) + 2) * EPS / 2, np.linalg.inv(S)
        X, gains = inverse @ self.R, np.abs(inverse)
        # S^-1 = (I - defect)^-1 inverse, and the residual of X bounds its error through that.
        defect = np.abs(eye - inverse @ S) + unit * (gains @ np.abs(S))
        if not defect.sum(axis=1).max(initial=0.0) < 0.5:
            raise np.linalg.LinAlgError("The loop may not be well posed.")
        residual = np.abs(self.R - S @ X) + unit * (np.abs(S) @ np.abs(X))
        return X, np.abs(np.linalg.inv(eye - defect)) @ (gains @ residual)

    def twofold(self) -> Twofold:
        """``[[A, B], [C, D]]`` in twice the working precision."""
        X = Twofold.of(self.R).divided(np.diag(self.S) if self.S.ndim == 1 else self.S)
        return X.after(self.L, Twofold.of(self.M))

    def balls(self) -> BallSystem:
        """The system in ball arithmetic, at the current precision."""
        sides = slice(self.order), slice(self.order, None)
        S = balls(np.diag(self.S) if self.S.ndim == 1 else self.S)
        left = [balls(self.L[side]) for side in sides]
        right = [solve(S, balls(self.R[:, side])) for side in sides]
        return BallSystem(
            *(balls(self.M[sides[i], sides[j]]) + left[i] * right[j] for i, j in np.ndindex(2, 2))
        )


def split(M: Array, order: int) -> Realization:
    """The system of ``[[A, B], [C, D]]``."""
    x, rest = slice(order), slice(order, None)
    return Realization(M[x, x], M[x, rest], M[rest, x], M[rest, rest])
