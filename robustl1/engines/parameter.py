"""What searches need to know of a Youla parameter: its controller, and its natural size."""

import math

import numpy as np

from robustl1.analysis.l1 import peak_gain
from robustl1.systems.realization import Realization
from robustl1.systems.youla import Youla


def controller_of(youla: Youla, Q: Realization | None = None) -> Realization:
    """The controller of ``Q`` or, if that needs infinite gain around ``D22``, one close to it."""
    direct = youla.Q0 if Q is None else youla.Q0 + youla.Ru @ Q.D @ youla.Ry
    infinite = np.abs(1 + np.linalg.eigvals(direct @ youla.plant.P22.D)).min() < 1e-7
    return youla.controller(Q, shrink=1e-7 * infinite)


def natural_size(youla: Youla, gain: float) -> float:
    """The norm of a Q that can change the loop by about ``gain``, or 1 if none can."""
    effect = peak_gain(youla.U, tol=1e-2) * peak_gain(youla.V, tol=1e-2)
    return gain / effect if 0 < effect < math.inf and gain else 1.0
