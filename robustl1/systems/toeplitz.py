"""Convolution written as a matrix, for programs that are assembled directly."""

import numpy as np

from robustl1.systems.convolution import convolve
from robustl1.systems.realization import Array

# A direction this much weaker than the others is the rounding error of a dependent column.
_DEPENDENT = 1e-14
# That is believed only if every other direction has at least this share of the strongest.
_CLEAR = 1e-8
# What a fast Fourier transform leaves of a zero, as a share of the largest sample
_FFT_ROUNDING = 1e-15


def channel_kernels(U: Array, V: Array) -> Array:
    """The response of each channel ``(i, j)`` to each entry of Q, as ``(i, j, entry, samples)``."""
    length = U.shape[2]
    products = convolve(U.reshape(-1, 1, length), V.reshape(1, -1, length), length)
    products = products.reshape(*U.shape[:2], *V.shape[:2], length).transpose(0, 3, 1, 2, 4)
    return products.reshape(len(U), V.shape[1], -1, length)


def product_matrix(U: Array, V: Array, taps: int) -> Array:
    """The matrix that maps the taps of ``Q`` to ``U Q V``, as far as ``U`` and ``V`` are given.

    Both sequences are flattened in reading order, with time running fastest.
    """
    products = channel_kernels(U, V)
    # The transform leaves rounding errors where a product is zero, as it is during a delay.
    products = products * (
        np.abs(products) > _FFT_ROUNDING * np.abs(products).max(axis=3, keepdims=True)
    )
    return (
        delayed(products, taps)
        .transpose(0, 1, 3, 2, 4)
        .reshape(len(U) * V.shape[1] * U.shape[2], -1)
    )


def delayed(sequence: Array, taps: int) -> Array:
    """A view whose entry ``[..., t, s]`` is sample ``t - s``, and 0 before the first."""
    padded = np.pad(sequence, [(0, 0)] * (sequence.ndim - 1) + [(taps, 0)])
    return np.lib.stride_tricks.sliding_window_view(padded, taps, axis=-1)[..., 1:, ::-1]


def within_bound(Q: Array, q_bound: float | None) -> Array:
    """Shrink the rows of Q that exceed the bound, as a solver's tolerance lets them."""
    if q_bound is None:
        return Q
    return Q * (q_bound / np.maximum(np.abs(Q).sum(axis=(1, 2), keepdims=True), q_bound))


def whitening(M: Array, cutoff: float, *, complete: bool = False) -> Array:
    """A basis ``W`` for which ``M W`` has orthonormal columns.

    Directions that ``M`` shrinks to ``cutoff`` of the others are left out or, if the basis must
    be ``complete``, stretched no further than that.
    """
    sizes = np.linalg.norm(M, axis=0)
    if not sizes.any():
        return np.eye(M.shape[1], M.shape[1] * complete)
    sizes = np.where(sizes > _DEPENDENT * sizes.max(), sizes, sizes.max())
    _, values, Vt = np.linalg.svd(np.linalg.qr(M / sizes, mode="r"))
    values = np.pad(values, (0, len(Vt) - len(values)))
    kept = (values > cutoff * values[0]) | complete
    return Vt[kept].T / np.maximum(values[kept], cutoff * values[0]) / sizes[:, None]


def spans_all(M: Array, W: Array) -> bool:
    """Whether a `whitening` of ``M`` has left out nothing but rounding errors.

    That takes a clear gap. Singular values that fall gradually go on below the rounding level.
    """
    if W.shape[1] == len(W):
        return True
    return whitening(M, _DEPENDENT).shape[1] <= min(W.shape[1], whitening(M, _CLEAR).shape[1])
