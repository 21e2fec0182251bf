"""Products of matrix sequences, ``(rows, columns, samples)``, by FFT."""

import numpy as np
from scipy import fft

from robustl1.systems.realization import Array

# Complex numbers in one piece of a product: few enough to stay in cache, or in memory.
_CACHE = 1 << 15
_MEMORY = 1 << 21


def multiply(A: Array, B: Array) -> Array:
    """The matrix product at every frequency. Frequency is the last axis."""
    rows, inner, count = A.shape
    cols = B.shape[1]
    if inner == 1:
        return A * B
    if rows * inner * cols * count <= _CACHE:
        return (A[:, :, None] * B).sum(axis=1)
    product = np.empty((rows, cols, count), dtype=A.dtype)
    dense = inner >= 8 and rows * cols >= 32
    step = max(16 if dense else 256, _CACHE // (rows * cols))
    for start in range(0, count, step):
        a, b, out = (M[:, :, start : start + step] for M in (A, B, product))
        if dense:
            a, b = (np.ascontiguousarray(M.transpose(2, 0, 1)) for M in (a, b))
            out[:] = (a @ b).transpose(1, 2, 0)
        else:
            total = a[:, :1] * b[:1]
            for k in range(1, inner):
                total += a[:, k : k + 1] * b[k : k + 1]
            out[:] = total
    return product


def _filter(spectrum: Array, X: Array, size: int, length: int) -> Array:
    """Multiply the columns of ``X`` by a spectrum, a few at a time."""
    result = np.zeros((len(spectrum), X.shape[1], length))
    if result.size and X.size:
        step = max(1, _MEMORY // (max(spectrum.shape[:2]) * size))
        for start in range(0, X.shape[1], step):
            some = slice(start, start + step)
            product = multiply(spectrum, fft.rfft(X[:, some], size))
            result[:, some] = fft.irfft(product, size)[:, :, :length]
    return result


class Sandwich:
    """``U Q V`` and its adjoint on some first samples. The factors are transformed only once."""

    def __init__(self, U: Array, V: Array) -> None:
        self.length = U.shape[2]
        self._size = fft.next_fast_len(2 * self.length - 1, real=True)
        self._left, self._right = (
            fft.rfft(U, self._size),
            fft.rfft(V.transpose(1, 0, 2), self._size),
        )

    def forward(self, Q: Array) -> Array:
        """The first samples of ``U Q V``."""
        half = _filter(self._right, Q.transpose(1, 0, 2), self._size, self.length)
        return _filter(self._left, half.transpose(1, 0, 2), self._size, self.length)

    def adjoint(self, G: Array) -> Array:
        """The causal part of ``U~ G V~``."""
        left, right = (X.conj().transpose(1, 0, 2) for X in (self._left, self._right))
        half = _filter(left, G, self._size, self.length)
        return _filter(right, half.transpose(1, 0, 2), self._size, self.length).transpose(1, 0, 2)


def convolve(A: Array, B: Array, length: int) -> Array:
    """The first samples of the series connection ``A B``."""
    if A.shape[0] > B.shape[1]:  # keep the smaller spectrum
        return convolve(B.transpose(1, 0, 2), A.transpose(1, 0, 2), length).transpose(1, 0, 2)
    A, B = A[:, :, :length], B[:, :, :length]
    size = fft.next_fast_len(max(length, A.shape[2] + B.shape[2] - 1), real=True)
    return _filter(fft.rfft(A, size), B, size, length)


def correlate(A: Array, G: Array) -> Array:
    """The causal part of ``A~ G``: the adjoint of ``X -> convolve(A, X)``."""
    size = fft.next_fast_len(A.shape[2] + G.shape[2] - 1, real=True)
    return _filter(fft.rfft(A, size).conj().transpose(1, 0, 2), G, size, G.shape[2])
