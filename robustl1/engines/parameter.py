"""What searches need to know of a Youla parameter: its controller, and its natural size."""

import math

from robustl1.analysis.l1 import peak_gain
from robustl1.systems.youla import Youla


def natural_size(youla: Youla, gain: float) -> float:
    """The norm of a Q that can change the loop by about ``gain``, or 1 if none can."""
    effect = peak_gain(youla.U, tol=1e-2) * peak_gain(youla.V, tol=1e-2)
    return gain / effect if 0 < effect < math.inf and gain else 1.0
