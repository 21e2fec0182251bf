"""Sequences that are some first samples, followed by a slow tail in a few Kautz functions.

The functions are orthonormal combinations of real exponentials (Heuberger, Van den Hof and
Wahlberg, "Modelling and Identification with Rational Orthogonal Basis Functions"). With time
constants in geometric progression, their resolution is a fixed share of the time that has passed,
so a hundred of them span a million samples.

A sequence has ``head`` samples and then one coordinate a function, along its last axis. These
sequences stay among themselves when they are advanced in time. So the coordinates of a filter's
output depend on those of its input alone, and `TailFilter` is exact, whatever the filter's poles.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from robustl1.systems.convolution import multiply
from robustl1.systems.realization import Array, Realization, flush, krylov_rows, markov_parameters

# The functions have died after twice their delay and so many of the longest time constant.
_DIED = 8.0
# A peak is sought on so many cells for each half period of the fastest oscillation.
_PEAK_CELLS = 32
# With so many more functions for each factor of e, a filter moves 1e-4 of a tail out of the basis.
_SPARE_DENSITY = 2.0
# Entries below this would make subnormal products in single precision, which are very slow.
_NEGLIGIBLE = 1e-18


@dataclass(frozen=True, eq=False)
class KautzBasis:
    """The functions ``shift^t @ start``, for some real poles from 0 to 1."""

    poles: Array

    @staticmethod
    def spanning(shortest: float, longest: float, density: float) -> KautzBasis:
        """So many time constants for each factor of e between two, in samples."""
        count = math.ceil(density * math.log(max(longest / shortest, math.e)))
        return KautzBasis(np.exp(-np.exp(-np.arange(count + 1) / density) / shortest))

    @cached_property
    def widened(self) -> KautzBasis:
        """The same functions and then some more, which hold what a slow filter makes of them."""
        rates = -np.log(self.poles)
        spare = KautzBasis.spanning(1 / rates.max(), math.e / rates.min(), _SPARE_DENSITY)
        return KautzBasis(np.append(self.poles, spare.poles))

    def __len__(self) -> int:
        return len(self.poles)

    @cached_property
    def _gains(self) -> Array:
        return np.sqrt((1 - self.poles) * (1 + self.poles))

    @cached_property
    def start(self) -> Array:
        """The functions at time 0."""
        return self._gains * np.cumprod(np.append(1.0, -self.poles[:-1]))

    @cached_property
    def shift(self) -> Array:
        """From the functions at one time to those at the next: a chain of all-pass sections."""
        below = np.tri(len(self), k=-2, dtype=bool)
        passed = np.cumprod(np.where(below, -np.roll(self.poles, 1)[:, None], 1.0), axis=0)
        return np.tril(passed * np.outer(self._gains, self._gains), -1) + np.diag(self.poles)

    def expanded(self, A: Array, C: Array) -> Array:
        """The coordinates of ``C A^t``, with the shape ``(functions, outputs, states)``."""
        eye, found = np.eye(len(A)), np.zeros((len(self), *C.shape))
        decay = eye - A  # which keeps the digits of a slow mode
        for r, pole in enumerate(self.poles.tolist() if C.size else ()):
            C = np.linalg.solve(((1 - pole) * eye + pole * decay).T, C.T).T
            found[r] = self._gains[r] * C
            C = (1 - pole) * C - C @ decay
        return found

    @cached_property
    def products(self) -> Array:
        """For each function, the matrix of the convolution with it."""
        return self.expanded(self.shift, np.eye(len(self)))

    def coordinates(self, system: Realization, head: int) -> Array:
        """Those of an impulse response. The states must suit `markov_parameters`."""
        state = np.linalg.matrix_power(system.A, head - 1) @ system.B
        tail = (self.expanded(system.A, system.C) @ state).transpose(1, 2, 0)
        return np.concatenate([markov_parameters(system, head), tail], axis=2)

    def unrolling(self, count: int) -> Array:
        """The matrix from a tail to its first samples and the tail that is left."""
        samples = krylov_rows(self.shift.T, self.start[None], count)[0][:count]
        return np.hstack([samples.T, np.linalg.matrix_power(self.shift, count)])

    def unrolled(self, X: Array, count: int) -> Array:
        """The same sequence with a head that is so many samples longer."""
        head, tail = X[:, :, : -len(self)], X[:, :, -len(self) :]
        return np.concatenate([head, times_matrix(tail, self.unrolling(count))], axis=2)

    def rising(self, X: Array, rho: float) -> tuple[Array, KautzBasis]:
        """The sequence ``X(k) / rho^k``, in the basis whose poles are as much slower."""
        head, slower = X.shape[2] - len(self), KautzBasis(self.poles / rho)
        change = slower.expanded(self.shift / rho, np.eye(len(self))) @ self.start
        tail = times_matrix(X[:, :, head:], change.T / rho**head)
        return np.concatenate([X[:, :, :head] / rho ** np.arange(head), tail], axis=2), slower

    def cell_widths(self, cells: float) -> Array:
        """Slowly rising widths that cover the functions, with so many cells a half period."""
        rates = 1 - self.poles
        frequencies = np.geomspace(math.pi, rates.min() / 2, 200)
        # A frequency lasts for as long as the chain of all sections delays it.
        distances = rates**2 + 4 * self.poles * np.sin(frequencies[:, None] / 2) ** 2
        delays = (self._gains**2 / distances).sum(axis=1)
        end = 2 * float((1 / rates).sum()) + _DIED / rates.min()
        widths, time = [], 0
        while time < end:
            widths.append(max(1, int(np.interp(time, delays, math.pi / cells / frequencies))))
            time += widths[-1]
        return np.array(widths)

    def _at_edges(self, widths: Array) -> Array:
        """The functions at the start of each cell and after the last, one time a row."""
        times, step = np.append(0, widths.cumsum()), self.shift.T
        values = np.tile(self.start, (len(times), 1))
        while times.any():
            odd = times % 2 == 1
            values[odd], times, step = values[odd] @ step, times // 2, flush(step @ step)
        return values

    def cell_sums(self, widths: Array) -> Array:
        """The sum of each function over each of some cells."""
        return np.linalg.solve(self.shift - np.eye(len(self)), np.diff(self._at_edges(widths).T))

    def peaks(self, tail: Array, rho: float = 1.0, level: Array | float = 0.0) -> Array:
        """For each channel, an upper bound on the largest of ``|rho^t tail(t) + level|``.

        Within a cell of width ``w``, a sequence leaves its chord by at most ``sqrt(w^3 / 24)``
        times the 2-norm of its second differences, and that of the coordinates bounds it.
        """
        whole, widths = tail.reshape(-1, len(self)), self.cell_widths(_PEAK_CELLS)
        rest, peaks, edges = whole, np.zeros(len(whole)), self._at_edges(widths)
        edges *= rho ** np.append(0, widths.cumsum())[:, None]
        decay, levels = np.eye(len(self)) - rho * self.shift, np.reshape(level, (-1, 1))
        for first in range(0, len(widths), _PEAK_CELLS):
            run, own = widths[first : first + _PEAK_CELLS], edges[first : first + _PEAK_CELLS + 1]
            bends = np.linalg.norm(rest @ decay @ decay, axis=1)
            bends *= math.sqrt(float(run.max()) ** 3 / 24) if run.max() > 1 else 0.0
            peaks = np.maximum(peaks, np.abs(whole @ own.T + levels).max(axis=1) + bends)
            rest = rest @ np.linalg.matrix_power(rho * self.shift, int(run.sum()))
        # From then on, a square is at most twice the product of the norms of x and its differences.
        late = 2 * np.linalg.norm(rest, axis=1) * np.linalg.norm(rest @ decay, axis=1)
        return np.maximum(peaks, np.sqrt(late) + np.abs(levels[:, 0])).reshape(tail.shape[:2])


def times_matrix(X: Array, M: Array) -> Array:
    """``X @ M`` for a sequence, as one product."""
    return (X.reshape(-1, X.shape[2]) @ M).reshape(*X.shape[:2], M.shape[1])


class TailFilter:
    """A stable system as a map on the coordinates of its input, column by column."""

    def __init__(self, system: Realization, basis: KautzBasis, head: int, dtype: type) -> None:
        s, count = system.triangular, len(basis)
        (outputs, inputs), self._head = s.shape, head
        self._spectrum = fft.rfft(markov_parameters(s, head).astype(dtype), 2 * head)
        self._conjugate = np.ascontiguousarray(self._spectrum.conj().transpose(1, 0, 2))
        # The state after the head, and the tail that it leaves
        reach = krylov_rows(s.A.T, s.B.T, head)[0].reshape(-1, inputs, s.order)[head - 1 :: -1]
        self._reach: Array = reach.transpose(1, 0, 2).reshape(-1, s.order).astype(dtype)
        free = basis.expanded(s.A, s.C)
        self._free: Array = free.transpose(2, 1, 0).reshape(s.order, -1).astype(dtype)
        # The impulse response in the basis alone, which then acts on the tail of the input
        own = np.tensordot(basis.shift, free @ s.B, 1) + basis.start[:, None, None] * s.D
        self._own = own.transpose(1, 2, 0).reshape(outputs, -1).astype(dtype)
        self._products: Array = basis.products.reshape(-1, count).astype(dtype)
        for M in (self._reach, self._free, self._own, self._products):
            M[np.abs(M) < _NEGLIGIBLE * np.abs(M).max(initial=0.0)] = 0.0

    def forward(self, X: Array) -> Array:
        """The output."""
        head, tail = (_by_columns(part) for part in np.split(X, [self._head], axis=2))
        count, cols = self._products.shape[1], X.shape[1]
        tail = self._own @ (tail.reshape(-1, count) @ self._products.T).reshape(cols, -1, count)
        tail += (head @ self._reach @ self._free).reshape(tail.shape)
        return self._joined(self._spectrum, X, tail, None)

    def adjoint(self, G: Array) -> Array:
        """The causal part of the adjoint system's output. It has no other coordinates."""
        tail = np.ascontiguousarray(G[:, :, self._head :].transpose(1, 0, 2))
        added = tail.reshape(len(tail), -1) @ self._free.T @ self._reach.T
        tail = (self._own.T @ tail).reshape(-1, len(self._products)) @ self._products
        return self._joined(self._conjugate, G, tail, added)

    def _joined(self, spectrum: Array, X: Array, tail: Array, added: Array | None) -> Array:
        N, shape = self._head, (X.shape[1], len(spectrum), -1)
        product = multiply(spectrum, fft.rfft(X[:, :, :N], 2 * N))
        head = fft.irfft(product, 2 * N, overwrite_x=True)[:, :, :N]
        if added is not None:
            head += added.reshape(shape).transpose(1, 0, 2)
        return np.concatenate([head, tail.reshape(shape).transpose(1, 0, 2)], axis=2)


def _by_columns(X: Array) -> Array:
    return X.transpose(1, 0, 2).reshape(X.shape[1], -1)


class TailLoops:
    """The coordinates of the loops ``H + U Q V``, from those of ``Q``."""

    def __init__(
        self,
        H: Realization,
        U: Realization,
        V: Realization,
        basis: KautzBasis,
        head: int,
        dtype: type = float,
    ) -> None:
        self.H = basis.coordinates(H.triangular, head)
        self._left, self._right = (TailFilter(s, basis, head, dtype) for s in (U, V.T))

    def forward(self, Q: Array) -> Array:
        """``U Q V``."""
        return self._left.forward(self._right.forward(Q.transpose(1, 0, 2)).transpose(1, 0, 2))

    def adjoint(self, G: Array) -> Array:
        """The causal part of ``U~ G V~``."""
        return self._right.adjoint(self._left.adjoint(G).transpose(1, 0, 2)).transpose(1, 0, 2)
