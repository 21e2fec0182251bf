"""The period with which to fold the tail of a loop, so that a short program sees its zeros.

Where ``U`` or ``V`` has a zero ``z``, every loop has ``T(z) = H(z)`` in its direction: Dahleh and
Diaz-Bobillo, "Control of Uncertain Systems: A Linear Programming Approach". On the unit circle,
that concerns all samples alike. A tail that is folded with the period ``P`` keeps ``T(z)`` wherever
``z^P = 1``.
"""

import numpy as np
import scipy.linalg as sla

from robustl1.systems.realization import Array, Realization
from robustl1.systems.youla import Youla

# A zero this close to the unit circle outlasts every program.
_NEAR_CIRCLE = 1e-3
# A zero this close to a root of unity, in radians, is at it: a longer period would gain nothing.
_AT_ROOT = 1e-5
# Periods up to this are cheap at any horizon.
_SHORT_PERIOD = 16


def zero_angles(youla: Youla) -> Array:
    """The angles of the zeros of ``U`` and ``V`` on the unit circle. No claim rests on them."""
    zeros = np.concatenate([_zeros(youla.U), _zeros(youla.V)])
    return np.angle(zeros[np.abs(np.abs(zeros) - 1) < _NEAR_CIRCLE])


def tail_period(angles: Array, horizon: int) -> int:
    """The even period, no longer than the horizon allows, whose roots of unity fit best."""
    periods = np.arange(2, max(horizon, _SHORT_PERIOD) + 1, 2)
    turns = np.outer(periods, angles) / (2 * np.pi)
    misses = 2 * np.pi * np.abs(turns - np.round(turns)).max(axis=1, initial=0.0) / periods
    return int(periods[np.argmin(np.maximum(misses, _AT_ROOT))])


def _zeros(system: Realization) -> Array:
    """The zeros of a random square part of a system, which include its own."""
    rng, size, n = np.random.default_rng(0), min(system.shape), system.order
    left, right = (rng.standard_normal((size, count)) for count in system.shape)
    pencil = np.block(
        [[system.A, system.B @ right.T], [left @ system.C, left @ system.D @ right.T]]
    )
    try:
        with np.errstate(all="ignore"):
            zeros = sla.eigvals(pencil, np.diag(1.0 * (np.arange(n + size) < n)))
    except np.linalg.LinAlgError:
        return np.zeros(0)
    return zeros[np.isfinite(zeros)]
