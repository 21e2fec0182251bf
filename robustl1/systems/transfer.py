"""From a state-space system to its zeros, poles and polynomials.

The zeros of a square system are the poles of its inverse, whose order is decided with rounding in
mind. SLICOT's conversion leaves leading coefficients near 1e-18, which are zeros that do not exist.
"""

import control as ct
import numpy as np

from robustl1.systems.convert import TimeBase, to_statespace
from robustl1.systems.modes import probe_points, unit_channels
from robustl1.systems.origin import at_origin
from robustl1.systems.pencils import ROUNDING, Improper
from robustl1.systems.realization import Array, Realization, reachability

Polynomials = tuple[Array, Array]

# A coefficient this small beside the terms that it sums is zero but for rounding.
_CANCELLED = 3e-14
# Rank tolerances, from the one that gives the fewest zeros
_RANK_TOLERANCES = ROUNDING, 1e-14, 1e-16, 0.0
# Roots that give the response to this accuracy are right, and this share of an error is far less.
_FAITHFUL, _FAR_BETTER = 1e-8, 1e-2


def connected_part(system: Realization) -> Realization:
    """Without the states that no path of nonzero entries joins to both an input and an output."""
    paths = reachability(system.A)
    kept = paths[:, system.B.any(axis=1)].any(axis=1) & paths[system.C.any(axis=0)].any(axis=0)
    return Realization(system.A[kept][:, kept], system.B[kept], system.C[:, kept], system.D)


def exact_poles(system: Realization, discrete: bool) -> Array:
    """The poles, with integrators exactly at the origin."""
    return np.where(at_origin(system, discrete), float(discrete), system.poles)


def invariant_zeros(system: Improper, discrete: bool) -> Array:
    """The points at which the system matrix loses rank. An improper system must be invertible."""
    try:
        return exact_poles(system.inverse().proper, discrete)
    except np.linalg.LinAlgError:
        if system.powers:
            raise
    even = system.proper.equilibrated()
    even = even.scaled(*unit_channels(even)).equilibrated()
    return np.asarray(to_statespace(even, 0).zeros(), dtype=complex)


def zeros_poles_gain(system: Improper, discrete: bool) -> tuple[Array, Array, float]:
    """Those of one channel. Modes that only cancel numerically stay, as in MATLAB.

    Of the orders that rounding allows the numerator, the lowest that keeps the response is taken.
    """
    system = Improper(connected_part(system.proper), system.powers)
    poles, points = exact_poles(system.proper, discrete), probe_points(system.proper, discrete)
    values = system.evaluate(points)[:, 0, 0]
    if not values.any():
        return poles[:0], poles[:0], 0.0
    leading = next((M for M in [*reversed(system.powers), system.proper.D] if M.any()), None)
    best, least = (poles[:0], poles[:0], 0.0), np.inf
    for tol in _RANK_TOLERANCES:
        try:
            inverse = system.inverse(tol)
        except np.linalg.LinAlgError:
            continue
        zeros = exact_poles(inverse.proper, discrete)
        gain = 1 / inverse.powers[-1].item() if leading is None else leading.item()
        logs = [np.log(points[:, None] - roots).sum(axis=1) for roots in (zeros, poles)]
        error = np.abs(gain * np.exp(logs[0] - logs[1]) - values).max() / np.abs(values).max()
        if error < _FAR_BETTER * least:
            best, least = (zeros, poles, gain), error
        if least < _FAITHFUL:
            break
    return best


def expanded(roots: Array, gain: float = 1.0) -> Array:
    """The polynomial of some roots, with an exact zero wherever its terms cancel."""
    values, sizes = (np.atleast_1d(np.poly(r)).real for r in (roots, -np.abs(roots)))
    return gain * np.where(np.abs(values) < _CANCELLED * sizes, 0.0, values)


def entry(system: Improper, i: int, j: int) -> Improper:
    """The channel from input ``j`` to output ``i``."""
    return Improper(system.proper.select([i], [j]), [M[[i]][:, [j]] for M in system.powers])


def transfer_function(system: Improper, dt: TimeBase) -> ct.TransferFunction:
    """The polynomials of every channel."""
    num, den = np.empty((2, *system.proper.shape), dtype=object)
    for i, j in np.ndindex(num.shape):
        num[i, j], den[i, j] = _polynomials(entry(system, i, j), bool(dt))
    return ct.TransferFunction(num, den, dt)


def _polynomials(system: Improper, discrete: bool) -> Polynomials:
    proper = connected_part(system.proper)
    if proper.order and not system.powers and not proper.poles.any():
        # A shift register: its taps are exact, and the roots of a long one are not.
        return proper.impulse(proper.order + 1).ravel(), np.eye(1, proper.order + 1).ravel()
    zeros, poles, gain = zeros_poles_gain(system, discrete)
    return expanded(zeros, gain), expanded(poles)
