"""A bound on Q that no design worth having exceeds.

The programs bound Q, as in Khammash, "A new approach to the solution of the l1 control problem: the
scaled-Q method". But no scaling changes a diagonal block of the loop, so each is small in a good
design. If these blocks determine Q, they bound it too, and a result for a bounded Q holds for all
controllers.
"""

import numpy as np
from scipy import fft

from robustl1.analysis.l1 import channel_norms, settled_response
from robustl1.analysis.perron import BlockLayout
from robustl1.systems.convolution import convolve
from robustl1.systems.realization import Array
from robustl1.systems.toeplitz import channel_kernels
from robustl1.systems.youla import Youla

# Samples of the responses of all channels to all entries of Q, which memory and time limit
_MOST_ENTRIES = 1 << 20
# Responses are cut with this share left. The rest is charged, as is the rounding of a transform.
_TAIL, _ROUNDING = 1e-10, 1e-14
# A direction this much weaker than the others at some frequency is not inverted.
_SINGULAR = 1e-9
# The largest norm of ``I - L M`` that is accepted. It widens the bound by a quarter.
_CONTRACTION = 0.2
# The bound is generous anyway, so the norms of H need no more accuracy than this.
_NORM_TOL = 1e-3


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
        settled_response(part, _TAIL, longest // 8 * part.D.size) for part in (youla.U, youla.V)
    )
    U_size, V_size = np.abs(U).sum(axis=2) + U_rest, np.abs(V).sum(axis=2) + V_rest
    length = U.shape[2] + V.shape[2] - 1
    U, V = (np.pad(part, ((0, 0), (0, 0), (0, length - part.shape[2]))) for part in (U, V))
    rows = np.nonzero(diagonal)[0]
    M = channel_kernels(U, V)[diagonal] / levels[rows, None, None]
    rest = np.einsum("ia,bj->ijab", U_rest, V_size) + np.einsum("ia,bj->ijab", U_size, V_rest)
    omitted = rest[diagonal].reshape(len(M), -1) / levels[rows, None]
    offsets = channel_norms(youla.H, tol=_NORM_TOL)[diagonal] / levels[rows]
    size = fft.next_fast_len(max(128, 2 * length), real=True)
    while size <= longest:
        spectrum = np.linalg.pinv(fft.rfft(M, size).transpose(2, 0, 1), rcond=_SINGULAR)
        L = np.roll(fft.irfft(spectrum.transpose(1, 2, 0), size), size // 2, axis=2)
        error = convolve(L, M, size + length)
        error[:, :, size // 2] -= np.eye(unknowns)
        gains = np.abs(L).sum(axis=(0, 2))
        left = (np.abs(error).sum(axis=(0, 2)) + gains @ (omitted + _ROUNDING)).max()
        if left < _CONTRACTION:
            worst = np.zeros(len(levels))
            np.maximum.at(worst, rows, gains)
            return float((worst.sum() + gains @ offsets) / (1 - left))
        size *= 8
    return None
