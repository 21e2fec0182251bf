"""State scales for Riccati equations, which need more than the scales that suit every design.

Rank decisions and residuals compare norms of ``A``, ``B`` and ``C``. So each state is scaled to be
reached as much as it is seen, ``|e' (sI - A)^-1 B| = |C (sI - A)^-1 e|``, with ``u`` weighed by
what it costs in ``z`` and ``y`` by its noise from ``w``. No choice of units changes the outcome.
"""

import numpy as np

from robustl1.systems.realization import Array, Realization
from robustl1.systems.units import typical_gains


def balanced(
    system: Realization, gains: Array, nmeas: int, ncon: int, discrete: bool
) -> Realization:
    """The same plant, exactly, in well-scaled states. ``gains`` are its `typical_gains`."""
    if system.order == 0:
        return system
    nz, nw = system.shape[0] - nmeas, system.shape[1] - ncon
    root = np.sqrt(gains[:nz, :nw].max() or 1.0)
    rows = np.append(np.full(nz, 1 / root), root * _inverse(gains[nz:, :nw].max(axis=1)))
    cols = np.append(np.full(nw, 1 / root), root * _inverse(gains[:nz, nw:].max(axis=0)))
    reach = (_state_gains(system, discrete) * cols).max(axis=1)
    sight = (_state_gains(system.T, discrete) * rows).max(axis=1)
    typical = np.sqrt((reach * sight).max()) or 1.0
    scales = np.where(reach > 0, reach / typical, typical * _inverse(sight))
    scales = np.where(reach * sight > 0, np.sqrt(reach * _inverse(sight)), scales)
    return system.rescaled_states(2 ** np.round(np.log2(np.where(scales > 0, scales, 1.0))))


def _state_gains(system: Realization, discrete: bool) -> Array:
    """The typical gain from every input to every state."""
    states = Realization(system.A, system.B, np.eye(system.order), 0 * system.B)
    return typical_gains(states, discrete)


def _inverse(sizes: Array) -> Array:
    """``1 / sizes``, with 0 for 0."""
    return np.divide(1.0, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
