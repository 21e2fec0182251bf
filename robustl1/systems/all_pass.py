"""Scalar all-pass factors that cancel the unstable poles of a discrete weight.

The factor of a pole ``p`` is Blaschke's, ``(z - p) / (1 - conj(p) z)``. It has a gain of 1 at every
frequency.
"""

import numpy as np
import scipy.linalg as sla

from robustl1.systems.polynomials import fraction
from robustl1.systems.realization import Realization


def all_pass_for(*systems: Realization) -> Realization:
    """The stable all-pass system whose zeros are the unstable poles of some systems."""
    product = Realization.static(1.0)
    for pole in np.concatenate([system.poles for system in systems]):
        if abs(pole) > 1 and pole.imag >= 0:
            numerator = np.poly([pole, pole.conjugate()] if pole.imag else [pole]).real
            product = fraction(numerator, numerator[::-1]) @ product
    return product


def times_all_pass(all_pass: Realization, system: Realization) -> Realization:
    """The product, without the unstable modes that it cancels."""
    whole = Realization.diagonal(*[all_pass] * system.shape[0]) @ system
    if whole.order == 0:
        return whole
    # The output does not see the unstable modes, which come first.
    A, Z, unstable = sla.schur(whole.A, sort="ouc")
    kept = Z[:, unstable:]
    return Realization(A[unstable:, unstable:], kept.T @ whole.B, whole.C @ kept, whole.D)
