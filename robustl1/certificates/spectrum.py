"""The weight of a dual sequence against a gain over frequency.

For a causal ``T`` and a two-sided ``G``, Parseval's theorem gives

    <G, T> <= max_w |T(w)| * mean_w |G(w)|_nuclear,

with the mean over all frequencies. The samples of ``G`` before time 0 do not change the left side.
"""

import math

import numpy as np
from scipy import fft

from robustl1.systems.realization import Array

# Frequencies a sample of the longer side. With 4, the samples that matter are stretched by 1%.
_DENSITY = 4
# Covers the rounding errors of singular values and sums, so that a weight errs upward.
_ROUNDING = 1e-12


def nuclear_norms(matrices: Array) -> Array:
    """The sum of the singular values of each matrix in a stack."""
    norms = np.linalg.norm(matrices, axis=(1, 2)).astype(float)
    if min(matrices.shape[1:]) > 1:
        # The Frobenius norm bounds it well enough where that is next to nothing.
        large = norms > 1e-6 * norms.max(initial=0.0)
        norms *= math.sqrt(min(matrices.shape[1:]))
        norms[large] = np.linalg.svd(matrices[large], compute_uv=False).sum(axis=1)
    return norms


def bohman(x: Array) -> Array:
    """Bohman's window from 0 to 1: the flattest at 0 whose spectrum is a probability density."""
    return (1 - x) * np.cos(np.pi * x) + np.sin(np.pi * x) / np.pi


def mean_dual_norm(G: Array, past: Array, entrywise: bool) -> float:
    """An upper bound on the mean over all frequencies of the nuclear, or entrywise, norm.

    Multiplying a sequence by a window whose spectrum is a probability density smooths its own
    spectrum, which lowers no convex mean. So the mean on a grid, of ``G`` over such a window,
    bounds the integral for ``G``.
    """
    used = np.flatnonzero(G.any(axis=(0, 1)))
    G = G[:, :, : used.max(initial=0) + 1]
    reach = max(G.shape[2], past.shape[2])
    count = 2 * fft.next_fast_len(_DENSITY * reach // 2 + 1, real=True)
    times = np.arange(-past.shape[2], G.shape[2])
    window = bohman(np.abs(times) / (count - reach))  # it ends where the next period begins
    spectrum = fft.rfft(np.concatenate([past, G], axis=2) / window, count).transpose(2, 0, 1)
    norms = np.abs(spectrum).sum(axis=(1, 2)) if entrywise else nuclear_norms(spectrum)
    return float(2 * norms.sum() - norms[0] - norms[-1]) / count * (1 + _ROUNDING)


def energy_outside(G: Array, past: Array, band: tuple[float, float]) -> float:
    """An upper bound on the 2-norm of the part of a sequence that lies outside a band."""
    whole = np.concatenate([past, G], axis=2)
    count = fft.next_fast_len(2 * whole.shape[2], real=True)
    power = (np.abs(fft.rfft(whole, count)) ** 2).sum(axis=(0, 1))
    correlation, lags = fft.irfft(power, count)[: whole.shape[2]], np.arange(1, whole.shape[2])
    low, high = band
    kernel = 2 * (np.sin(high * lags) - np.sin(low * lags)) / lags
    inside = (correlation[0] * (high - low) + correlation[1:] @ kernel) / np.pi
    return math.sqrt(max(correlation[0] - inside, 0.0) + 1e-2 * _ROUNDING * correlation[0])
