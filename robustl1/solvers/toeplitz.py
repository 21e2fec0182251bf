"""Convolution written as a matrix, for programs that are assembled directly."""

import numpy as np

from robustl1.solvers.convolution import convolve
from robustl1.systems.realization import Array


def product_matrix(U: Array, V: Array, taps: int) -> Array:
    """The matrix that maps the taps of ``Q`` to ``U Q V``, as far as ``U`` and ``V`` are given.

    Both sequences are flattened in reading order, with time running fastest.
    """
    (rows, inner, length), (outer, cols, _) = U.shape, V.shape
    products = convolve(U.reshape(-1, 1, length), V.reshape(1, -1, length), length)
    products = products.reshape(rows, inner, outer, cols, length).transpose(0, 3, 1, 2, 4)
    # The transform leaves rounding errors where a product is zero, as it is during a delay.
    products = products * (np.abs(products) > 1e-15 * np.abs(products).max(axis=4, keepdims=True))
    return delayed(products, taps).transpose(0, 1, 4, 2, 3, 5).reshape(rows * cols * length, -1)


def delayed(sequence: Array, taps: int) -> Array:
    """A view whose entry ``[..., t, s]`` is sample ``t - s``, and 0 before the first."""
    padded = np.pad(sequence, [(0, 0)] * (sequence.ndim - 1) + [(taps, 0)])
    return np.lib.stride_tricks.sliding_window_view(padded, taps, axis=-1)[..., 1:, ::-1]


def whitening(M: Array, cutoff: float, *, complete: bool = False) -> Array:
    """A basis ``W`` for which ``M W`` has orthonormal columns.

    Directions that ``M`` shrinks to ``cutoff`` of the others are left out or, if the basis must
    be ``complete``, stretched no further than that.
    """
    sizes = np.linalg.norm(M, axis=0)
    if not sizes.any():
        return np.eye(M.shape[1], M.shape[1] * complete)
    sizes = np.where(sizes > 1e-14 * sizes.max(), sizes, sizes.max())
    _, values, Vt = np.linalg.svd(np.linalg.qr(M / sizes, mode="r"))
    values = np.pad(values, (0, len(Vt) - len(values)))
    kept = (values > cutoff * values[0]) | complete
    return Vt[kept].T / np.maximum(values[kept], cutoff * values[0]) / sizes[:, None]
