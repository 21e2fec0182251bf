"""From any approximate dual of a conic program to a lower bound, without trusting the solver.

For the program ``min c'x`` subject to ``b - A x`` in a self-dual cone, and any ``y`` in that cone,

    c'x >= -b'y + r'x,    r = c + A'y.

A solver leaves ``r`` at its tolerance, which says nothing if a far larger ``x`` does better. So
``y`` is moved within the cone until every entry of ``r`` is no more than the rounding error of its
own sum. Then ``y`` is an exact dual for data that differ from ``A`` and ``c`` by rounding errors,
as any computed data do (Oettli and Prager, "Compatibility of approximate solution of linear
equations with given error bounds for coefficients and right-hand sides").
The rest of ``r`` is charged to the bound, as in Jansson, Chaykin and Keil, "Rigorous error
bounds for the optimal value in semidefinite programming".
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from robustl1.systems.realization import Array

#: The relative error of a long sum, and so of the data of a program.
ROUNDING = 1e-13
#: A bound on a design gives up this share, for the rounding of a law's own coefficients.
LAW_ROUNDING = 1e-6
# A residual beyond rounding is charged for points this many times the size of the solver's. Past
# that, the rounding of the data alone would outweigh the bound.
_REACH = 1 / ROUNDING
# Each repair costs about one step of an interior-point method. Most duals need two or three.
_REPAIRS = 20
# One repair leaves a multiplier at least this share, so that the next can still move it.
_LEAST_SHARE = 1e-2
# Where x can grow for ever at no cost, some multipliers must be exactly 0. If a repair is stuck,
# those below this share of the largest, which is a solver's tolerance, are tried at 0.
_INACTIVE = 1e-8
# A repair cannot move a multiplier of 0, of which a vertex has many. If one is stuck again, all of
# them get this share of the largest, as an interior-point method would leave them.
_SEED = 1e-10
# Keeps the factorization of a repair stable where columns of A are dependent.
_REGULARIZATION = 1e-12
# Conjugate gradient steps, which make up for that.
_REFINEMENTS = 20


@dataclass(frozen=True, eq=False)
class Cones:
    """The rows of a program, in this order: equalities, inequalities, and cones of given sizes.

    A second-order cone has its bound first. A semidefinite one holds the upper triangle column by
    column, with the entries off the diagonal multiplied by ``sqrt(2)``.
    """

    zero: int = 0
    nonnegative: int = 0
    second_order: tuple[int, ...] = ()
    semidefinite: tuple[int, ...] = ()

    @property
    def linear(self) -> int:
        """The number of equalities and inequalities."""
        return self.zero + self.nonnegative

    @cached_property
    def _balls(self) -> tuple[Array, Array, Array]:
        """The first row of each second-order cone, all their other rows, and the cone of those."""
        sizes = np.array(self.second_order, dtype=int)
        heads = self.linear + sizes.cumsum() - sizes
        tails = np.setdiff1d(self.linear + np.arange(sizes.sum()), heads)
        return heads, tails, np.repeat(np.arange(len(sizes)), sizes - 1)

    @cached_property
    def matrices(self) -> list[tuple[slice, int, Any]]:
        """For each semidefinite cone: its rows, its order, and the map to its flattened matrix."""
        start, found = self.linear + sum(self.second_order), []
        for n in self.semidefinite:
            i, j = np.tril_indices(n)
            weights, k = np.where(i == j, 0.5, math.sqrt(0.5)), np.arange(len(i))
            places = np.append(i * n + j, j * n + i), np.tile(k, 2)
            unpack = scipy.sparse.csr_array((np.tile(weights, 2), places), shape=(n * n, len(k)))
            found.append((slice(start, start + len(k)), n, unpack))
            start += len(k)
        return found

    def _radii(self, y: Array) -> Array:
        heads, tails, owners = self._balls
        return np.sqrt(np.bincount(owners, y[tails] ** 2, len(heads)))

    def project(self, y: Array) -> Array:
        """The nearest point of the dual cone, in which the multipliers of equalities are free."""
        y, (heads, tails, owners) = y.copy(), self._balls
        y[self.zero : self.linear] = np.maximum(y[self.zero : self.linear], 0.0)
        radii = self._radii(y)
        middle = np.maximum((y[heads] + radii) / 2, 0.0)
        y[tails] *= np.minimum(1.0, middle / np.where(radii > 0, radii, 1.0))[owners]
        y[heads] = np.maximum(y[heads], self._radii(y))
        for rows, n, unpack in self.matrices:
            values, vectors = np.linalg.eigh((unpack @ y[rows]).reshape(n, n))
            y[rows] -= unpack.T @ (vectors * np.minimum(values, 0.0) @ vectors.T).ravel()
        return y

    def directions(self, y: Array) -> Any:
        """``R`` such that ``R R'`` multiplies by ``y`` in the Jordan algebra of the cone.

        A small step ``R v`` stays in the cone to first order. The multipliers of equalities move as
        freely as the largest.
        """
        heads, tails, owners = self._balls
        roots = np.sqrt(y[heads])
        inverse = 1 / np.where(roots > 0, roots, 1.0)
        diagonal = np.zeros(self.linear + sum(self.second_order))
        free = np.full(self.zero, np.abs(y).max())
        diagonal[: self.linear] = np.sqrt(np.append(free, y[self.zero : self.linear]))
        diagonal[heads] = np.sqrt(np.maximum(y[heads] - (self._radii(y) * inverse) ** 2, 0.0))
        diagonal[tails] = roots[owners]
        coupling = y[tails] * inverse[owners], (heads[owners], tails)
        arrows = scipy.sparse.csr_array(coupling, shape=(len(diagonal),) * 2)
        blocks = [scipy.sparse.diags_array(diagonal) + arrows]
        for rows, n, unpack in self.matrices:
            values, vectors = np.linalg.eigh((unpack @ y[rows]).reshape(n, n))
            root = vectors * np.sqrt(np.maximum(values, 0.0))
            blocks.append(unpack.T @ scipy.sparse.kron(root, scipy.sparse.eye_array(n)))
        return scipy.sparse.block_diag(blocks, format="csr")


@dataclass(frozen=True, eq=False)
class ConicProgram:
    """Minimize ``c'x`` subject to ``b - A x`` in the cones. ``A`` is sparse."""

    c: Array
    A: Any
    b: Array
    cones: Cones


class DualBound(NamedTuple):
    """No feasible point has an objective below ``value``, as ``multipliers`` show.

    If ``b`` rises by ``d``, they show ``value - multipliers @ d``.
    """

    value: float
    multipliers: Array


def dual_bound(program: ConicProgram, y: Array, x: Array) -> DualBound:
    """Repair the approximate dual ``y``, and return the bound that it proves, or ``-inf``.

    Of the approximate minimizer ``x`` only the size counts. With ``c = 0``, a positive bound
    proves that the program is infeasible.
    """
    best = DualBound(-math.inf, np.zeros(len(program.b)))
    if not (np.isfinite(y).all() and np.isfinite(x).all()):
        return best
    A, cones = scipy.sparse.csr_array(program.A, copy=True), program.cones
    A.eliminate_zeros()
    y, magnitudes = cones.project(y), abs(A)
    reach, largest = _REACH * max(1.0, np.abs(x).max()), magnitudes.max(axis=0).toarray().ravel()
    setbacks, inequalities = 0, slice(cones.zero, cones.linear)
    for repairs_left in range(_REPAIRS, -1, -1):
        residual = program.c + A.T @ y
        sums = np.abs(program.c) + magnitudes.T @ np.abs(y)
        allowed = ROUNDING * np.maximum(sums, largest * np.abs(y).max(initial=0.0))
        rounding = ROUNDING * np.abs(program.b) @ np.abs(y) + allowed @ np.abs(x)
        charge = reach * np.maximum(np.abs(residual) - allowed, 0.0).sum()
        if (value := float(-program.b @ y - rounding - charge)) > best.value:
            best = DualBound(value, y)
        if charge <= rounding or not repairs_left:
            break
        R = cones.directions(y)
        step, stuck = _least_step(R.T @ A, -residual, allowed)
        y, least = cones.project(y + R @ step), _LEAST_SHARE * y[inequalities]
        y[inequalities] = np.maximum(y[inequalities], least)
        setbacks += stuck
        if stuck and setbacks == 1:
            y = cones.project(y * (np.abs(y) > _INACTIVE * np.abs(y).max()))
        elif stuck and setbacks == 2:
            y[inequalities] += _SEED * np.abs(y).max()
        elif not step.any():
            break
    return best


def _least_step(B: Any, target: Array, allowed: Array) -> tuple[Array, bool]:
    """The shortest ``v`` with ``B'v`` within ``allowed`` of ``target``, or one that comes close.

    The flag says that it removes less than half of the excess.
    """
    import qdldl

    B, eye = scipy.sparse.csr_array(B), scipy.sparse.eye_array
    norms = np.sqrt(B.multiply(B).sum(axis=0))
    rows, cols = np.flatnonzero(np.diff(B.indptr)), np.flatnonzero(norms)
    step, norms = np.zeros(B.shape[0]), norms[cols]
    if not len(cols):
        return step, True
    B = B[rows][:, cols] @ scipy.sparse.diags_array(1 / norms)
    target, allowed = target[cols] / norms, allowed[cols] / norms
    # B'B would be dense wherever one row sums many unknowns.
    augmented = [[-eye(len(rows)), B], [None, _REGULARIZATION * eye(len(cols))]]
    try:
        factors = qdldl.Solver(scipy.sparse.block_array(augmented, format="csc"), upper=True)
    except (RuntimeError, ValueError):  # a pivot cancelled to zero
        return step, True

    def excess(left: Array) -> float:
        return float(np.maximum(np.abs(left) - allowed / 2, 0.0) @ norms)

    v, direction, previous = np.zeros(len(rows)), np.zeros(len(cols)), 1.0
    left, least = target, excess(target)
    for _ in range(_REFINEMENTS):
        guess = factors.solve(np.append(np.zeros(len(rows)), left))[len(rows) :]
        size = float(left @ guess)
        direction, previous = guess + size / previous * direction, size
        change = B @ direction
        if not (least > 0 and size > 0 and change @ change > 0):
            break
        v = v + size / (change @ change) * change
        left = target - B.T @ v
        if excess(left) < least:
            least, step[rows] = excess(left), v
    return step, not least <= excess(target) / 2
