"""The bilinear map between the two time bases, and the time scale that suits a system."""

import numpy as np

from robustl1.systems.origin import at_origin
from robustl1.systems.realization import Realization

# A discrete pole this small is a delay, which has no rate.
_DEADBEAT = 1e-2
# A pole this far below the median is an integrator with a leak. One fast pole moves no median.
_SLOW = 1e-5
# Into the unstable side, by odd digits that meet no pole of the user's.
_DIRECTION = 0.3123 + 1j


def bilinear(system: Realization, to_discrete: bool, rate: float = 1.0) -> Realization:
    """Substitute ``s = rate (z - 1) / (z + 1)``, or undo that. Gramians and gains are kept."""
    eye, root = np.eye(system.order), np.sqrt(2 * rate)
    if to_discrete:
        inverse = np.linalg.inv(rate * eye - system.A)
        A, sign = inverse @ (rate * eye + system.A), 1.0
    else:
        inverse = np.linalg.inv(system.A + eye)
        A, sign = rate * inverse @ (system.A - eye), -1.0
    B, C = inverse @ system.B, system.C @ inverse
    return Realization(A, root * B, root * C, system.D + sign * system.C @ B)


def typical_point(system: Realization, discrete: bool) -> tuple[complex, float]:
    """A point beside the stability boundary at the poles' mean rate, and that rate.

    The mean is geometric, in rad/s or rad/sample, and integrators do not count.
    """
    poles = system.poles[~at_origin(system, discrete)]
    rates = np.abs(np.log(poles[np.abs(poles) > _DEADBEAT] + 0j) if discrete else poles)
    rates = rates[rates > _SLOW * np.median(rates)] if rates.size else rates
    rate = float(np.exp(np.log(rates).mean())) if rates.size else 1.0
    return (np.exp(rate * _DIRECTION) if discrete else rate * _DIRECTION), rate
