"""A bound on Q that no design worth having exceeds.

The programs bound Q, as the scaled-Q method does. But no scaling changes a diagonal block of the
loop, so each is small in a good design. If these blocks determine Q, they bound it too, and a
result for a bounded Q holds for all controllers.
"""

import numpy as np
from scipy import fft

from robustl1.analysis.l1 import channel_norms, settled_response
from robustl1.analysis.perron import BlockLayout
from robustl1.systems.convolution import convolve
from robustl1.systems.realization import Array
from robustl1.systems.toeplitz import channel_kernels
from robustl1.systems.youla import Youla

_MOST_ENTRIES = 1 << 20


def implied_q_bound(youla: Youla, layout: BlockLayout, levels: Array) -> float | None:
    """A bound on ``|Q|_1`` for every loop whose diagonal blocks have row sums within ``levels``.

    With ``T - H = M q`` on those blocks, and any two-sided sequence ``L``,
    ``q = L (T - H) + (I - L M) q``. A sampled pseudo-inverse of ``M`` makes the last term small.
    """
    diagonal = layout.z[:, None] == layout.w
    unknowns = youla.shape[0] * youla.shape[1]
    if unknowns == 0:
        return 1.0
    if diagonal.sum() < unknowns:
        return None
    longest = _MOST_ENTRIES // (diagonal.size * unknowns)
    (U, U_rest), (V, V_rest) = (
        settled_response(part, 1e-10, longest // 8 * part.D.size) for part in (youla.U, youla.V)
    )
    U_size, V_size = np.abs(U).sum(axis=2) + U_rest, np.abs(V).sum(axis=2) + V_rest
    length = U.shape[2] + V.shape[2] - 1
    U, V = (np.pad(part, ((0, 0), (0, 0), (0, length - part.shape[2]))) for part in (U, V))
    rows = np.nonzero(diagonal)[0]
    M = channel_kernels(U, V)[diagonal] / levels[rows, None, None]
    rest = np.einsum("ia,bj->ijab", U_rest, V_size) + np.einsum("ia,bj->ijab", U_size, V_rest)
    omitted = rest[diagonal].reshape(len(M), -1) / levels[rows, None]
    offsets = channel_norms(youla.H, tol=1e-3)[diagonal] / levels[rows]
    size = fft.next_fast_len(max(128, 2 * length), real=True)
    while size <= longest:
        spectrum = np.linalg.pinv(fft.rfft(M, size).transpose(2, 0, 1), rcond=1e-9)
        L = np.roll(fft.irfft(spectrum.transpose(1, 2, 0), size), size // 2, axis=2)
        error = convolve(L, M, size + length)
        error[:, :, size // 2] -= np.eye(unknowns)
        gains = np.abs(L).sum(axis=(0, 2))
        left = (np.abs(error).sum(axis=(0, 2)) + gains @ (omitted + 1e-14)).max()
        if left < 0.2:
            worst = np.zeros(len(levels))
            np.maximum.at(worst, rows, gains)
            return float((worst.sum() + gains @ offsets) / (1 - left))
        size *= 8
    return None
