"""How long a response lasts. These are estimates for choosing sizes, and no claim rests on them."""

import math

import numpy as np

from robustl1.systems.realization import Realization

# A row this far below the largest one is rounding error, which never seems to settle.
_NOISE = 1e-14


def decay_time(system: Realization, tol: float) -> float:
    """The samples in which the slowest mode of a stable discrete system falls to ``tol``.

    It counts every mode, however little of it shows, and any dead time.
    """
    return system.order + math.log(1 / tol) / (1 - system.radius)


def settling_time(system: Realization, tol: float, longest: int) -> int:
    """The samples after which each row has at most ``tol`` of its absolute sum left.

    The answer is at least 1 and at most ``longest``.
    """
    if 0 in system.shape:
        return 1
    # Twice the order reaches past any dead time, so that a silent start is not taken for the end.
    length, enough = 2 * system.order + 32, min(2 * longest, decay_time(system, tol**2))
    while True:
        left = np.abs(system.impulse(length)).sum(axis=1)[:, ::-1].cumsum(axis=1)[:, ::-1]
        settled = int((left > tol / 2 * left[:, :1] + _NOISE * left.max()).any(axis=0).sum())
        if 2 * settled <= length or length >= enough:
            return max(1, min(settled, longest))
        length = int(min(4 * length, enough + 1))
