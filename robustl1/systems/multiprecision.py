"""Systems in ball arithmetic, where every number carries a proved bound on its error.

The arithmetic is that of Johansson, "Arb: Efficient Arbitrary-Precision Midpoint-Radius Interval
Arithmetic", through python-flint, which is imported on first use.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from robustl1.runtime.budget import check_time
from robustl1.systems.realization import Array, Realization

#: A `flint.arb_mat`.
Balls = Any
EPS = float(np.finfo(float).eps)

#: The work of a product of balls, in products of matrices of doubles, for each bit of precision.
WORK_PER_BIT = 2.0

_LOCK = threading.RLock()


@contextmanager
def precision(bits: int) -> Iterator[None]:
    """Work with so many bits. The setting is process-wide, so threads take turns."""
    import flint

    with _LOCK:
        before, flint.ctx.prec = flint.ctx.prec, bits
        try:
            yield
        finally:
            flint.ctx.prec = before


def check_ball_time(order: int, products: float) -> None:
    """`check_time` for products of balls, at the current precision."""
    import flint

    check_time(order, products * WORK_PER_BIT * flint.ctx.prec)


def balls(M: Array) -> Balls:
    """A matrix of doubles, exactly."""
    import flint

    rows, cols = M.shape
    return flint.arb_mat(rows, cols, np.asarray(M, dtype=float).ravel().tolist())


def solve(S: Balls, R: Balls) -> Balls:
    """``S^-1 R``. Raises `numpy.linalg.LinAlgError` unless ``S`` is proved invertible."""
    check_ball_time(S.nrows(), 2 + 2 * R.ncols() / max(1, S.nrows()))
    try:
        return S.solve(R, algorithm="precond") if S.nrows() and R.ncols() else R
    except ZeroDivisionError:
        raise np.linalg.LinAlgError("The matrix may be singular.") from None


def rounded(M: Balls) -> tuple[Array, Array]:
    """The nearest doubles, and how far the exact entries can be from them."""
    shape = M.nrows(), M.ncols()
    check_ball_time(min(shape), 1)
    middle = np.array([float(entry) for entry in M.entries()]).reshape(shape)
    rest = (M - balls(middle)).entries()
    radius = np.array([abs(float(entry)) + float(entry.rad()) for entry in rest]).reshape(shape)
    return middle, (1 + 4 * EPS) * radius


class BallSystem(NamedTuple):
    """The four matrices of a system, as balls."""

    A: Balls
    B: Balls
    C: Balls
    D: Balls

    @staticmethod
    def of(system: Realization) -> BallSystem:
        """A system of doubles, exactly."""
        return BallSystem(balls(system.A), balls(system.B), balls(system.C), balls(system.D))

    @property
    def T(self) -> BallSystem:
        """The transposed system."""
        return BallSystem(*(M.transpose() for M in (self.A, self.C, self.B, self.D)))

    def select(self, rows: Any = slice(None), cols: Any = slice(None)) -> BallSystem:
        """The subsystem of some outputs and inputs."""
        return self.between(np.eye(self.D.nrows())[rows], np.eye(self.D.ncols())[:, cols])

    def scaled(self, rows: ArrayLike = 1.0, cols: ArrayLike = 1.0) -> BallSystem:
        """The system ``diag(rows) @ self @ diag(cols)``."""
        left, right = np.eye(self.D.nrows()), np.eye(self.D.ncols())
        return self.between(left * np.ravel(rows), right * np.ravel(cols))

    def between(self, left: Array, right: Array) -> BallSystem:
        """The system ``left @ self @ right``."""
        L, R = balls(left), balls(right)
        return BallSystem(self.A, self.B * R, L * self.C, L * self.D * R)

    def transformed(self, W: Balls) -> BallSystem:
        """The same system in the states ``W x``."""
        V = solve(W, balls(np.eye(W.nrows())))
        return BallSystem(W * self.A * V, W * self.B, self.C * V, self.D)

    def rounded(self) -> tuple[Realization, Realization]:
        """The nearest system of doubles, and the radius of each of its entries."""
        middles, radii = zip(*map(rounded, self), strict=True)
        return Realization(*middles), Realization(*radii)
