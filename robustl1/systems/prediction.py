"""The normal equations of fitting some blocks of ``U Q V`` by the taps of ``Q``.

Their matrix is block Toeplitz. The forward and backward predictors of its spectrum come from the
recursion of Whittle, "On the fitting of multivariate autoregressions, and the approximate canonical
factorization of a spectral density matrix". The formula of Gohberg and Heinig then applies its
inverse by FFT: ``T^-1 = L(a) L(a)' - L(b) L(b)'``, with lower triangular Toeplitz matrices ``L``.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from robustl1.systems.realization import Array

#: Some rows and some columns of a loop
Channels = tuple[list[int], slice]

# The recursion stops once the predictors whiten the spectrum to within this.
_WHITE = 0.02
# The most work on the recursion, as order^2 * size^3 in floating-point operations; its most steps;
# and the most entries of a spectrum. Beyond the last, no inverse is worth its cost.
_MOST_WORK, _MOST_ORDER, _MOST_ENTRIES = 1 << 27, 1024, 1 << 20
# As shares of the spectrum's peak. The recursion loses digits in step with the spectrum's range.
_FURTHER_RIDGES = 0.0, 1e-8, 1e-4


def normal_spectrum(U: Array, V: Array, blocks: Iterable[Channels], ridge: float) -> Array | None:
    """At each frequency, the normal matrix for the entries of ``Q`` in reading order.

    ``U`` and ``V`` are one period of the factors, of even length. The ``ridge`` is added to the
    matrix. For a very large ``Q``, there is none.
    """
    size = U.shape[1] * len(V)
    if not 0 < size**2 * (U.shape[2] // 2) <= _MOST_ENTRIES:
        return None
    left, right = (fft.rfft(X.astype(float)).transpose(2, 0, 1) for X in (U, V))
    spectrum = np.tile(ridge * np.eye(size, dtype=complex), (len(left), 1, 1))
    for rows, cols in blocks:
        first, last = left[:, rows], right[:, :, cols]
        grams = first.conj().mT @ first, last.conj() @ last.mT
        spectrum += np.einsum("zik,zjl->zijkl", *grams).reshape(spectrum.shape)
    return spectrum


def normal_inverse(
    spectrum: Array | None, taps: int, dtype: Any = float
) -> Callable[[Array], Array]:
    """A map on the taps of ``Q`` that is close to the inverse of the normal matrix, and not above.

    The taps fill at most half a period. Without a ``spectrum`` the map is the identity, which is
    not above that inverse either if the factors are contractive.
    """
    if spectrum is None:
        return lambda residual: residual
    length, size = 2 * (len(spectrum) - 1), spectrum.shape[1]
    forward, backward = _damped_predictors(spectrum, length, taps)
    # The backward predictor stands at the end of the taps, moved on by one.
    both, order = np.zeros((length, size, 2 * size)), len(forward) - 1
    both[: order + 1, :, :size], both[taps - order : taps, :, size:] = forward, backward[:-1]
    filters = fft.rfft(both.astype(dtype), axis=0)
    adjoint = np.ascontiguousarray(filters.conj().mT)
    filters[:, :, size:] *= -1
    times = np.multiply if size == 1 else np.matmul

    def solve(residual: Array) -> Array:
        X = fft.rfft(residual.reshape(size, -1).T, length, axis=0)[:, :, None]
        X = fft.irfft(times(adjoint, X), length, axis=0)[:taps]
        X = filters @ fft.rfft(X, length, axis=0)
        return fft.irfft(X[:, :, 0], length, axis=0)[:taps].T.reshape(residual.shape)

    return solve


class _Predictors(NamedTuple):
    """As (order + 1, size, size), each scaled so that its error has unit variance."""

    forward: Array
    backward: Array


def _damped_predictors(spectrum: Array, length: int, taps: int) -> _Predictors:
    """`_predictors`, with the least further ridge at which rounding keeps its errors positive."""
    unit = np.abs(spectrum).max() * np.eye(spectrum.shape[1])
    for ridge in _FURTHER_RIDGES[:-1]:
        with contextlib.suppress(np.linalg.LinAlgError):
            return _predictors(spectrum + ridge * unit, length, taps)
    return _predictors(spectrum + _FURTHER_RIDGES[-1] * unit, length, taps)


def _predictors(spectrum: Array, length: int, taps: int) -> _Predictors:
    """The predictors of a spectrum that is nowhere below this one, as far as ``taps`` can tell."""
    m = spectrum.shape[1]
    most = min(taps - 1, _MOST_ORDER, max(8, int((_MOST_WORK / m**3) ** 0.5)))
    R = fft.irfft(spectrum, length, axis=0)[: most + 1]
    lags = R[:0:-1].transpose(1, 0, 2).reshape(m, -1)
    a, b = np.zeros((2, (most + 1) * m, m))
    a[:m] = b[-m:] = np.eye(m)
    errors, order, look = np.stack([R[0], R[0]]), 0, 8
    while True:
        if order in (look, most):
            roots = np.linalg.inv(np.linalg.cholesky(errors)).mT
            parts = a[: (order + 1) * m] @ roots[0], b[-(order + 1) * m :] @ roots[1]
            forward, backward = (part.reshape(-1, m, m) for part in parts)
            if order == taps - 1:  # that is exact
                return _Predictors(forward, backward)
            W = fft.rfft(forward, length, axis=0)
            errors_left = W.conj().mT @ spectrum @ W - np.eye(m)
            excess = np.linalg.norm(errors_left, axis=(1, 2)).max()
            if order == most:
                excess = np.linalg.eigvalsh(errors_left).max()
            if excess <= _WHITE or order == most:
                return _Predictors(*(X / np.sqrt(1 + excess) for X in (forward, backward)))
            look *= 2
        order += 1
        known = order * m
        miss = lags[:, -known:] @ a[:known]
        gains = np.linalg.solve(errors, np.stack([miss.T, miss]))
        change = a[:known] @ gains[0]
        a[m : known + m] -= b[-known:] @ gains[1]
        b[-known - m : -m] -= change
        errors[0] -= miss.T @ gains[1]
        errors[1] -= miss @ gains[0]
