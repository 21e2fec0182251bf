"""The bilinear map between the two time bases."""

import numpy as np

from robustl1.systems.realization import Realization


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
