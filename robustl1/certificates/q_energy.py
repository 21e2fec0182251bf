"""How large the 2-norm of Q can be, if the gains bound the 2-norm of some blocks of the loop."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from robustl1.analysis.l1 import peak_gain
from robustl1.certificates.duality import Affine
from robustl1.systems.realization import Realization
from robustl1.systems.riccati import regular_feedback


class Rectangle(NamedTuple):
    """Some rows and columns of the loop, and a bound on their 2-norm."""

    rows: list[int]
    cols: slice
    energy: Affine


class Sight(NamedTuple):
    """``gain * |Q|_2 <= energy + |H|_2``, where sample ``k`` of Q counts times ``discount^k``."""

    gain: float
    energy: Affine
    discount: float = 1.0


def sight(
    U: Realization, V: Realization, rectangles: Sequence[Rectangle], discount: float = 1.0
) -> Sight:
    """The best such bound that one rectangle gives, or all that see one side of Q whole.

    A ``discount`` below 1 moves zeros off the unit circle, and makes no loop larger.
    """
    U, V = (Realization(discount * s.A, discount * s.B, s.C, s.D) for s in (U, V.T))
    sides = [
        (U, [r.rows for r in rectangles]),
        (V, [list(range(r.cols.start, r.cols.stop)) for r in rectangles]),
    ]
    left, right = ([least_gain(s.select(own)) for own in channels] for s, channels in sides)
    found = [
        Sight(a * b, r.energy, discount) for a, b, r in zip(left, right, rectangles, strict=True)
    ]
    for gains, (other, channels) in ((left, sides[1]), (right, sides[0])):
        whole = [i for i, gain in enumerate(gains) if gain > 0]
        if len(whole) > 1:
            together = least_gain(other.select([k for i in whole for k in channels[i]]))
            slopes, offsets = zip(*(rectangles[i].energy for i in whole), strict=True)
            energy = Affine(math.hypot(*slopes), math.hypot(*offsets))
            found.append(Sight(min(gains[i] for i in whole) * together, energy, discount))
    return max(found, key=lambda s: s.gain, default=Sight(0.0, Affine()))


def largest_gain(system: Realization) -> float:
    """A bound on the H-infinity norm, from the largest row sum and column sum."""
    return math.sqrt(peak_gain(system, tol=0.1) * peak_gain(system.T, tol=0.1))


def least_gain(system: Realization) -> float:
    """A lower bound on the least singular value over frequency; 0 if there may be a zero."""
    if system.shape[1] == 0:
        return 1.0
    feedback = regular_feedback(system)
    if feedback is None:
        return 0.0
    inner = feedback.applied(system)
    outer_inverse = Realization(inner.A, inner.B, feedback.F, feedback.R)
    return (1 - feedback.defect) / largest_gain(outer_inverse)
