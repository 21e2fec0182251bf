"""State-space algebra on plain arrays.

A sequence of matrices has the shape ``(outputs, inputs, samples)`` throughout the toolbox.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as sla
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import lapack

from robustl1.runtime.budget import EIGENVALUES, check_time

Array = NDArray[Any]

#: A pole this close to the stability boundary counts as one on it.
MARGIN = 1e-13
# Balancing A alone enlarges |B| |C| by some factor, and the response loses as many digits. Up to
# the first factor that does not matter, and beyond the second nothing can make up for it.
_HARMLESS_EXCESS, _RUINOUS_EXCESS = 1e2, 1e9
#: Added to a divisor, or to the argument of a logarithm, that may be zero.
TINY = 1e-300
#: The finest relative accuracy that a norm can be computed to in double precision.
FINEST_TOL = 1e-13
#: A factor near 1 that moves a point off any pole that a user would choose.
OFF_ROUND = 1.0123
# A Schur form with this relative error is right, and one with this share of another's far better.
_RIGHT, _FAR_BETTER = 1e-8, 1e-3
# The most numbers in one piece of a frequency response
_PIECE_ENTRIES = 2_000_000
# Products of two numbers above this are not subnormal.
_FLUSHED = 1e-140


@dataclass(frozen=True, eq=False)
class Realization:
    """The matrices of a linear system, without a time base. They are never changed in place."""

    A: Array
    B: Array
    C: Array
    D: Array

    @staticmethod
    def static(gain: ArrayLike) -> Realization:
        """A system without states."""
        D = np.atleast_2d(np.asarray(gain, dtype=float))
        return Realization(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D)

    @staticmethod
    def fir(taps: Array) -> Realization:
        """The shift register whose impulse response is ``taps``, on the narrower side."""
        outputs, inputs, length = taps.shape
        if outputs < inputs:
            return Realization.fir(taps.transpose(1, 0, 2)).T
        order = inputs * (length - 1)
        C = taps[:, :, 1:].transpose(0, 2, 1).reshape(outputs, order)
        return Realization(np.eye(order, k=-inputs), np.eye(order, inputs), C, taps[:, :, 0])

    @staticmethod
    def diagonal(*parts: Realization) -> Realization:
        """Independent systems side by side."""
        return Realization(*(sla.block_diag(*(getattr(p, m) for p in parts)) for m in "ABCD"))

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs."""
        return self.D.shape[0], self.D.shape[1]

    @property
    def T(self) -> Realization:
        """The transposed system."""
        return Realization(self.A.T, self.C.T, self.B.T, self.D.T)

    def select(self, rows: Any = slice(None), cols: Any = slice(None)) -> Realization:
        """The subsystem of some outputs and inputs, each a slice or a list of indices."""
        return Realization(self.A, self.B[:, cols], self.C[rows], self.D[rows][:, cols])

    def scaled(self, rows: ArrayLike = 1.0, cols: ArrayLike = 1.0) -> Realization:
        """The system ``diag(rows) @ self @ diag(cols)``."""
        left, right = np.reshape(rows, (-1, 1)), np.reshape(cols, (1, -1))
        return Realization(self.A, self.B * right, left * self.C, left * self.D * right)

    def __matmul__(self, first: Realization) -> Realization:
        n = self.order
        A = np.zeros((n + first.order,) * 2)
        A[:n, :n], A[:n, n:], A[n:, n:] = self.A, self.B @ first.C, first.A
        B = np.vstack([self.B @ first.D, first.B])
        return Realization(A, B, np.hstack([self.C, self.D @ first.C]), self.D @ first.D)

    def __add__(self, other: Realization) -> Realization:
        A = sla.block_diag(self.A, other.A)
        B, C = np.vstack([self.B, other.B]), np.hstack([self.C, other.C])
        return Realization(A, B, C, self.D + other.D)

    def __neg__(self) -> Realization:
        return Realization(self.A, self.B, -self.C, -self.D)

    def __sub__(self, other: Realization) -> Realization:
        return self + -other

    def inverse(self) -> Realization:
        """The inverse of a system with square, invertible ``D``."""
        D = np.linalg.inv(self.D)
        return Realization(self.A - self.B @ D @ self.C, self.B @ D, -D @ self.C, D)

    def lft(self, K: Realization) -> Realization:
        """Close ``u = K y`` around the last inputs and outputs. The states are ``[self, K]``.

        Raises `numpy.linalg.LinAlgError` if the loop is not well posed.
        """
        ncon, nmeas = K.shape
        nz, nw, n = self.shape[0] - nmeas, self.shape[1] - ncon, self.order
        order = n + K.order
        D22 = self.D[nz:, nw:]
        # y and u as functions of [x, x_K, w]
        y = np.hstack([self.C[nz:], np.zeros((nmeas, K.order)), self.D[nz:, :nw]])
        u = K.D @ y
        u[:, n:order] = K.C
        if D22.any():
            u = np.linalg.solve(np.eye(ncon) - K.D @ D22, u)
            y += D22 @ u
        top, middle, bottom = self.B[:, nw:] @ u, K.B @ y, self.D[:nz, nw:] @ u
        top[:, :n] += self.A
        top[:, order:] += self.B[:, :nw]
        middle[:, n:order] += K.A
        bottom[:, :n] += self.C[:nz]
        bottom[:, order:] += self.D[:nz, :nw]
        AB = np.vstack([top, middle])
        return Realization(AB[:, :order], AB[:, order:], bottom[:, :order], bottom[:, order:])

    def rescaled_states(self, scale: Array) -> Realization:
        """The same system in the states ``x / scale``."""
        column = scale[:, None]
        return Realization(self.A * scale / column, self.B / column, self.C * scale, self.D)

    def state_scales(self) -> Array:
        """Powers of two that even out the rows and columns of ``[[A, B], [C, 0]]``."""
        n = self.order
        if n == 0:
            return np.ones(0)
        M = np.zeros((n + 1, n + 1))
        M[:n, :n] = np.abs(self.A)
        M[:n, n] = np.abs(self.B).max(axis=1, initial=0.0)
        M[n, :n] = np.abs(self.C).max(axis=0, initial=0.0)
        np.fill_diagonal(M, 0.0)
        scale = lapack.dgebal(M, scale=1, permute=0)[3]
        return scale[:n] / scale[n]

    def equilibrated(self) -> Realization:
        """The same system, exactly, with well-scaled states."""
        return self.rescaled_states(self.state_scales())

    def _coupling(self, scale: Array) -> float:
        B, C = self.B / scale[:, None], self.C * scale
        return float(np.abs(B).max(initial=0.0)) * float(np.abs(C).max(initial=0.0))

    @cached_property
    def schur(self) -> SchurForm:
        """The real Schur form, in whichever scaling of the states keeps the response."""
        if self.order == 0:
            return SchurForm(self, np.zeros(0, dtype=complex), np.ones(0), np.zeros((0, 0)))
        # Balancing A alone suits the poles. But a mode that dies within a sample lets it scale
        # B or C by 1e20, and the rotations that follow would then wipe out the response.
        alone, together = lapack.dgebal(self.A, scale=1, permute=0)[3], self.state_scales()
        excess = self._coupling(alone) / (self._coupling(together) or 1.0)
        if excess <= _HARMLESS_EXCESS:
            return schur_form(self, alone)
        second = schur_form(self, together)
        if not excess < _RUINOUS_EXCESS:
            return second
        first = schur_form(self, alone)
        return first if self._is_more_accurate(first, second) else second

    def _is_more_accurate(self, first: SchurForm, second: SchurForm) -> bool:
        """Whether one form is right at high frequencies, and far better than another overall."""
        whole = self.rescaled_states(second.scale)
        top = float(np.abs(whole.A).max()) or 1.0
        # A chain of n delays grows like (top / z)^n, which must stay far from overflow.
        delays = max(1, self.order - int(np.count_nonzero(first.poles)))
        lowest = max(np.abs(first.poles).min(), top * 10 ** -min(8, 100 / delays))
        points = np.geomspace(lowest, top, 5) * (0.3 + 1.1j)
        with np.errstate(all="ignore"):
            try:
                exact, *values = (s._solved(points) for s in (whole, first.system, second.system))
            except np.linalg.LinAlgError:  # the elimination overflowed, so it can judge nothing
                return False
            sizes = np.abs(exact).max(axis=(1, 2)) + TINY
            one, two = (np.abs(v - exact).max(axis=(1, 2)) / sizes for v in values)
        return bool(one[-1] < _RIGHT and one.max() < _FAR_BETTER * two.max())

    def _solved(self, points: Array) -> Array:
        """``C (z I - A)^-1 B`` by elimination, which needs no change of coordinates."""
        return self.C @ np.linalg.solve(points[:, None, None] * np.eye(self.order) - self.A, self.B)

    @property
    def triangular(self) -> Realization:
        """The same system in real Schur form, where high powers of ``A`` stay accurate."""
        return self.schur.system

    @property
    def poles(self) -> NDArray[np.complex128]:
        """The eigenvalues of ``A``."""
        return self.schur.poles

    @property
    def radius(self) -> float:
        """The spectral radius of ``A``."""
        return float(np.abs(self.poles).max(initial=0.0))

    @property
    def pole_scales(self) -> Array:
        """`SchurForm.pole_scales`, in the order of `schur`."""
        return self.schur.pole_scales(self)

    def with_poles(self, poles: Array) -> Realization:
        """The same system, for one in real Schur form, so that `schur` has nothing to compute."""
        known, n = Realization(self.A, self.B, self.C, self.D), self.order
        vars(known)["schur"] = SchurForm(self, poles, np.ones(n), np.eye(n))
        return known

    def is_finite(self) -> bool:
        """Whether every entry is a finite number."""
        return all(np.isfinite(M).all() for M in (self.A, self.B, self.C, self.D))

    def is_stable(self, discrete: bool = True) -> bool:
        """Whether every computed pole decays. `robustl1.systems.rounded` proves stability."""
        if not self.is_finite():
            return False
        scales = np.ones(0) if discrete else self.pole_scales
        return bool(np.all(growth(self.poles, scales, discrete) < 0))

    def impulse(self, length: int) -> Array:
        """The first Markov parameters ``D, CB, CAB, ...``."""
        return markov_parameters(self.triangular, length)

    @cached_property
    def _complex_form(self) -> tuple[Array, Array, Array]:
        system = self.triangular
        A, Z = sla.rsf2csf(system.A, np.eye(self.order))
        return A, Z.conj().T @ system.B, system.C @ Z

    def evaluate(self, points: ArrayLike) -> NDArray[np.complex128]:
        """The transfer matrix at complex points, with the shape ``(points, outputs, inputs)``."""
        z = np.atleast_1d(np.asarray(points, dtype=complex))
        values = np.empty((len(z), *self.shape), dtype=complex)
        values[:] = self.D
        n = self.order
        if n == 0:
            return values
        A, B, C = self._complex_form
        step = max(1, _PIECE_ENTRIES // max(1, B.size))
        for start in range(0, len(z), step):
            some = z[start : start + step]
            X = np.empty((n, len(some), B.shape[1]), dtype=complex)
            flat = X.reshape(n, -1)
            for i in range(n - 1, -1, -1):
                known = (A[i, i + 1 :] @ flat[i + 1 :]).reshape(X.shape[1:])
                X[i] = (B[i] + known) / (some - A[i, i])[:, None]
            values[start : start + step] += np.tensordot(C, X, 1).transpose(1, 0, 2)
        return values


class SchurForm(NamedTuple):
    """A system in the states ``Z' (x / scale)``, in which ``A`` is quasi-triangular."""

    system: Realization
    poles: NDArray[np.complex128]
    scale: Array
    Z: Array

    def pole_scales(self, original: Realization) -> Array:
        """For each pole, the size of the entries that it is computed from.

        Its rounding error is relative to this, which is far below the radius for a slow pole
        that the structure of ``A`` keeps apart from the fast ones.
        """
        A, Z = np.abs(original.rescaled_states(self.scale).A), np.abs(self.Z)
        sizes = np.abs(self.poles)
        return np.clip((Z * (A @ Z)).sum(axis=0), sizes, sizes.max(initial=0.0))


def growth(poles: Array, scales: Array, discrete: bool) -> Array:
    """How far each pole lies beyond the last that can be told from the stability boundary."""
    return np.abs(poles) - (1 - MARGIN) if discrete else poles.real + 0.1 * MARGIN * scales


def schur_form(system: Realization, scale: Array) -> SchurForm:
    """Rotate each set of states that feed back on one another, and no others.

    So a delay in series with other dynamics keeps its poles at exactly zero, where rounding would
    scatter 200 of them over a circle of radius 0.83.
    """
    even, n = system.rescaled_states(scale), system.order
    order, edges = _irreducible_blocks(even.A)
    A, Z = even.A[order][:, order], np.eye(n)[:, order]
    poles = A.diagonal().astype(complex)
    for start, end in pairwise(edges):
        if end - start > 1:
            check_time(end - start, EIGENVALUES)
            block = slice(start, end)
            T, _, real, imaginary, U, _, failed = lapack.dgees(lambda *_: None, A[block, block])
            if failed:
                raise np.linalg.LinAlgError("The Schur decomposition did not converge.")
            A[block, block], poles[block], Z[order[block], block] = T, real + 1j * imaginary, U
            A[:start, block], A[block, end:] = A[:start, block] @ U, U.T @ A[block, end:]
    return SchurForm(Realization(A, Z.T @ even.B, even.C @ Z, even.D), poles, scale, Z)


def reachability(A: Array) -> NDArray[np.bool_]:
    """Whether state ``j`` acts on state ``i`` through some path of nonzero entries, or is it."""
    linked = A != 0
    np.fill_diagonal(linked, True)
    count, before = int(np.count_nonzero(linked)), -1
    while before < count < linked.size:
        paths = linked.astype(np.float32)
        linked = paths @ paths > 0
        count, before = int(np.count_nonzero(linked)), count
    return linked


def _irreducible_blocks(A: Array) -> tuple[Array, list[int]]:
    """An order of the states that makes ``A`` block upper triangular, and the blocks' edges."""
    linked, n = reachability(A), len(A)
    if linked.all():
        return np.arange(n), [0, n]
    leaders = (linked & linked.T).argmax(axis=1)
    order = np.lexsort((leaders, -linked.sum(axis=1)))
    return order, [0, *(np.flatnonzero(np.diff(leaders[order])) + 1).tolist(), n]


def markov_parameters(system: Realization, length: int) -> Array:
    """`Realization.impulse` in the given coordinates, which must keep powers of ``A`` accurate."""
    outputs, inputs = system.shape
    response = np.zeros((outputs, inputs, length))
    response[:, :, :1] = system.D[:, :, None]
    if system.B.size == 0 or system.C.size == 0 or length <= 1:
        return response
    # C A^(i + m j) B is one product of two stacks of about sqrt(length) blocks each.
    near, power = krylov_rows(system.A, system.C, int(np.sqrt(length)))
    m = len(near) // outputs
    blocks = -(-(length - 1) // m)
    far = krylov_rows(power.T, system.B.T, blocks)[0][: blocks * inputs]
    product = (far @ near.T).reshape(blocks, inputs, m, outputs).transpose(3, 1, 0, 2)
    response[:, :, 1:] = product.reshape(outputs, inputs, -1)[:, :, : length - 1]
    return response


def krylov_rows(A: Array, C: Array, blocks: int) -> tuple[Array, Array]:
    """Return ``[C; CA; ...; CA^(m-1)]`` and ``A^m``, for the least power of two ``m >= blocks``."""
    rows, power, m = C, A, 1
    while m < blocks:
        rows = np.concatenate([rows, rows @ power])
        power = flush(power @ power)
        m *= 2
    return rows, power


def flush(M: Array) -> Array:
    """Zero, in place, entries whose products would be subnormal and so very slow."""
    M[np.abs(M) < _FLUSHED] = 0.0
    return M
