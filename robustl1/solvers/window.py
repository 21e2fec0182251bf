"""The loop ``H + U Q V`` on a periodic window, where a product with ``U`` or ``V`` is an FFT."""

from typing import Any

import numpy as np
from scipy import fft

from robustl1.solvers.convolution import multiply
from robustl1.systems.realization import Array, Realization
from robustl1.systems.youla import Youla


def _periodic(system: Realization, length: int) -> Array:
    """The impulse response wrapped around: its DFT is exactly the frequency response."""
    s = system.triangular
    B = np.linalg.solve(np.eye(s.order) - np.linalg.matrix_power(s.A, length), s.B)
    response = system.with_input(B).impulse(length + 1)
    response[:, :, 0] += response[:, :, length]
    return response[:, :, :length]


class Window:
    """``length`` samples of the loop as a function of ``taps`` coefficients of ``Q``.

    Tails wrap around, so the map keeps the norm of at most 1 that the factors have. Nothing
    computed here is trusted: designs and bounds are verified outside the window.
    """

    def __init__(self, youla: Youla, length: int, taps: int, scale: float, dtype: Any) -> None:
        self.length, self.taps, self.dtype = length, taps, dtype
        self.shape = youla.shape
        (nz, nw), (nu, ny) = youla.H.shape, youla.shape
        # With many channels, BLAS is fastest, and it wants frequency as the slowest axis.
        self._matrices = nz * nw >= 48
        self.H = self.resized(_periodic(youla.H, length) / scale, length)
        U, V = (self._spectrum(self.resized(_periodic(s, length), length)) for s in (youla.U, youla.V))
        self._forward = U, V
        self._adjoint = tuple(self._conjugate(M) for M in (U, V))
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
        return self._samples(self._sandwich(*self._forward, self._spectrum(Q), self._left_first))

    def adjoint(self, G: Array) -> Array:
        """The first ``taps`` samples of ``U~ G V~``."""
        product = self._sandwich(*self._adjoint, self._spectrum(G), not self._left_first)
        return self._samples(product)[:, :, : self.taps]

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
