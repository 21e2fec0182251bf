"""The loop ``H + U Q V`` on a periodic window, where a product with ``U`` or ``V`` is an FFT."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft

from robustl1.systems.convolution import multiply
from robustl1.systems.prediction import Channels, normal_inverse, normal_spectrum
from robustl1.systems.realization import Array, Realization, markov_parameters
from robustl1.systems.youla import Youla

# The square of the weakest gain from Q that a fit makes up for. Single precision allows no less.
_RIDGE = 1e-5
# The most multiplications for the normal matrix of a model. Beyond that, the identity stands in.
_MOST_WORK = 1 << 30
# Up to this length and these entries, a few products of matrices cost less than calling an FFT.
_DENSE_LENGTH, _DENSE_ENTRIES = 64, 1 << 18


def periodic(system: Realization, length: int) -> Array:
    """The impulse response wrapped around, whose DFT is exactly the frequency response.

    The coordinates must keep powers of ``A`` accurate, as for `markov_parameters`.
    """
    wrap = np.eye(system.order) - np.linalg.matrix_power(system.A, length)
    response = markov_parameters(replace(system, B=np.linalg.solve(wrap, system.B)), length + 1)
    response[:, :, 0] += response[:, :, length]
    return response[:, :, :length]


@lru_cache(maxsize=8)
def _fourier_matrix(length: int, dtype: Any) -> Array:
    """The orthonormal real DFT: for each frequency, the real and then the imaginary part."""
    spectrum = fft.rfft(np.eye(length), axis=0, norm="ortho")
    spectrum[1 : (length + 1) // 2] *= 2**0.5
    return np.stack([spectrum.real, spectrum.imag], axis=1).reshape(-1, length).astype(dtype)


def _kronecker_matrices(U: Array, V: Array, dtype: Any) -> Array:
    """At each frequency, the real matrix from ``Q`` to ``U Q V``, both flattened."""
    left, right = fft.rfft(U).transpose(2, 0, 1), fft.rfft(V).T
    M = left[:, :, None, :, None] * right[:, None, :, None, :]
    M = M.reshape(len(M), U.shape[0] * V.shape[1], -1)
    found = np.empty((len(M), 2, M.shape[1], 2, M.shape[2]), dtype=dtype)
    found[:, 0, :, 0] = found[:, 1, :, 1] = M.real
    found[:, 1, :, 0], found[:, 0, :, 1] = M.imag, -M.imag
    return found.reshape(len(M), 2 * M.shape[1], -1)


class Window:
    """``length`` samples of the loop as a function of ``taps`` coefficients of ``Q``.

    Tails wrap around, so the map keeps the norm of at most 1 that the factors have. Nothing
    computed here is trusted: designs and bounds are verified outside the window. ``read`` gives the
    channels that count, if not all do.
    """

    #: The samples that each entry of a loop sums, if not one.
    widths: Array | None = None

    def __init__(
        self,
        youla: Youla,
        length: int,
        taps: int,
        scale: float,
        dtype: Any,
        read: Sequence[Channels] | None = None,
    ) -> None:
        self.length, self.taps, self.dtype = length, taps, dtype
        self.shape = youla.shape
        #: The time of each entry of a loop, and of each tap.
        self.instants: Array = np.arange(length)
        self.tap_instants: Array = self.instants[:taps]
        (nz, nw), (nu, ny) = youla.H.shape, youla.shape
        # With many channels, BLAS is fastest, and it wants frequency as the slowest axis.
        dense = length <= _DENSE_LENGTH and 0 < 2 * length * nz * nw * nu * ny <= _DENSE_ENTRIES
        self._matrices = nz * nw >= 48 and not dense
        self.H = self.resized(periodic(youla.H.triangular, length) / scale, length)
        U, V = (periodic(s.triangular, length) for s in (youla.U, youla.V))
        self._normal = None if read is None else normal_spectrum(U, V, read, _RIDGE)
        self._inverse = normal_inverse(self._normal, taps, dtype)
        self._dense = _kronecker_matrices(U, V, dtype) if dense else None
        if dense:
            self._fourier = _fourier_matrix(length, dtype)
            return
        U, V = (self._spectrum(self.resized(X, length)) for X in (U, V))
        self._forward = U, V
        self._adjoint = self._conjugate(U), self._conjugate(V)
        self._left_first = nz * ny * (nu + nw) <= nu * nw * (ny + nz)

    def resized(self, X: Array, length: int) -> Array:
        """A copy of a sequence, cut or padded, in this window's precision and memory order."""
        if self._matrices:
            copy = np.zeros((length, *X.shape[:2]), dtype=self.dtype).transpose(1, 2, 0)
        else:
            copy = np.zeros((*X.shape[:2], length), dtype=self.dtype)
        copy[:, :, : X.shape[2]] = X[:, :, :length]
        return copy

    def forward(self, Q: Array) -> Array:
        """``U Q V``."""
        if self._dense is not None:
            spectrum = self._dense @ self._real_spectrum(Q).reshape(len(self._dense), -1, 1)
            return self._real_samples(spectrum, self.H.shape)
        return self._samples(self._sandwich(*self._forward, self._spectrum(Q), self._left_first))

    def adjoint(self, G: Array) -> Array:
        """The first ``taps`` samples of ``U~ G V~``."""
        if self._dense is not None:
            spectrum = self._real_spectrum(G).reshape(len(self._dense), 1, -1) @ self._dense
            return self._real_samples(spectrum, (*self.shape, self.taps))
        product = self._sandwich(*self._adjoint, self._spectrum(G), not self._left_first)
        return self._samples(product)[:, :, : self.taps]

    def normal_inverse(self, gradient: Array) -> Array:
        """From the `adjoint` of a ``G``, the taps whose ``U Q V`` is nearest where it counts."""
        return self._inverse(gradient)

    def spread(self, T: Array) -> Array:
        """The samples of a loop, each the mean of its entry. A dual has such values."""
        return T if self.widths is None else T / self.widths.astype(T.dtype)

    def nearest(self, T: Array) -> Array:
        """The taps whose loop comes closest to ``T``, for inner factors."""
        return self.adjoint(self.spread(T - self.H))

    def sequence(self, system: Realization) -> Array:
        """The loop of a stable system, whose states suit `periodic`."""
        return self.resized(periodic(system, self.length), self.length)

    def change(self, Q: Realization) -> Array:
        """``U Q V`` for such a system."""
        return self.forward(self.sequence(Q))

    def carried(self, X: Array, source: "Window", dual: bool = False) -> Array:
        """A loop or a ``dual`` of another window in this one. Its sum up to any time stays."""
        old, new = (np.ones(w.length) if w.widths is None else w.widths for w in (source, self))
        if np.array_equal(old, new):
            return self.resized(X, X.shape[2])
        sums = np.pad(
            (X * old if dual else X).cumsum(axis=2, dtype=float), ((0, 0), (0, 0), (1, 1))
        )
        places = np.interp(new.cumsum(), np.append(0, old.cumsum()), np.arange(len(old) + 1))
        before, share = places.astype(int), places % 1
        X = np.diff((1 - share) * sums[:, :, before] + share * sums[:, :, before + 1], prepend=0.0)
        return self.resized(X / new if dual else X, self.length)

    def _real_spectrum(self, X: Array) -> Array:
        return self._fourier[:, : X.shape[2]] @ X.reshape(-1, X.shape[2]).T

    def _real_samples(self, spectrum: Array, shape: tuple[int, ...]) -> Array:
        spectrum = spectrum.reshape(len(self._fourier), -1)
        return (spectrum.T @ self._fourier[:, : shape[2]]).reshape(shape)

    def _sandwich(self, left: Array, right: Array, middle: Array, left_first: bool) -> Array:
        times = np.matmul if self._matrices else multiply
        if left_first:
            return times(times(left, middle), right)
        return times(left, times(middle, right))

    def _spectrum(self, X: Array) -> Array:
        if self._matrices:
            return fft.rfft(X.transpose(2, 0, 1), self.length, axis=0)
        return fft.rfft(X, self.length)

    def _samples(self, spectrum: Array) -> Array:
        if self._matrices:
            return fft.irfft(spectrum, self.length, axis=0, overwrite_x=True).transpose(1, 2, 0)
        return fft.irfft(spectrum, self.length, overwrite_x=True)

    def _conjugate(self, spectrum: Array) -> Array:
        axes = (0, 2, 1) if self._matrices else (1, 0, 2)
        return np.ascontiguousarray(spectrum.conj().transpose(axes))


class ModelWindow(Window):
    """The same loop, for a ``Q`` that keeps the ``A`` and ``B`` of a model, or its ``A`` and ``C``.

    That is a subspace, so a step only gains a projection. Splitting then finds the other
    matrices, which mends most of what truncation did to the l1 norm.
    """

    def __init__(self, window: Window, model: Realization) -> None:
        vars(self).update(vars(window))
        self.taps, self.tap_instants = self.length, self.instants
        self._flipped = model.shape[0] < model.shape[1]
        self._model = model = model.T if self._flipped else model
        order, inputs = model.B.shape
        signals = np.eye(order + inputs)
        both = Realization(model.A, model.B, signals[:, :order], signals[:, order:])
        responses = periodic(both, self.length).reshape(len(signals), -1)
        energies, directions = np.linalg.eigh(responses @ responses.T)
        kept = energies > 1e-8 * energies[-1]
        self._whitening = (directions[:, kept] / np.sqrt(energies[kept])).T
        self._basis = (self._whitening @ responses).astype(self.dtype)
        self._metric = self._coordinate_metric()

    def _coordinates(self, Q: Array) -> Array:
        Q = Q.transpose(1, 0, 2) if self._flipped else Q
        return Q.reshape(len(Q), -1) @ self._basis.T

    def _coordinate_metric(self) -> Array | None:
        """The inverse of the normal matrix of the coordinates, unless that is the identity."""
        (rows, inputs), count = self._model.shape, len(self._basis)
        if self._normal is None or (rows * count) ** 2 * inputs * self.length > _MOST_WORK:
            return None
        normal = self._normal.reshape(-1, *self.shape, *self.shape)
        normal = normal.transpose(0, 2, 1, 4, 3) if self._flipped else normal
        basis = fft.rfft(self._basis.reshape(count, inputs, -1).astype(float)).T
        basis[1:-1] *= 2**0.5  # these frequencies stand for their mirror images too
        adjoint = basis.reshape(-1, count).conj().T / self.length
        blocks = [
            [(adjoint @ (normal[:, i, :, j] @ basis).reshape(-1, count)).real for j in range(rows)]
            for i in range(rows)
        ]
        return np.linalg.inv(np.block(blocks))

    def normal_inverse(self, gradient: Array) -> Array:
        """See `Window`."""
        coordinates = self._coordinates(gradient)
        if self._metric is not None:
            coordinates = (self._metric @ coordinates.ravel()).reshape(coordinates.shape)
        Q = coordinates.astype(self.dtype) @ self._basis
        Q = Q.reshape(len(coordinates), -1, self.length)
        return Q.transpose(1, 0, 2) if self._flipped else Q

    def realize(self, Q: Array) -> Realization:
        """The system of a sequence in the subspace."""
        C, D = np.hsplit(self._coordinates(Q) @ self._whitening, [self._model.order])
        model = replace(self._model, C=C, D=D)
        return model.T if self._flipped else model
