"""A stabilizing controller near one that truncation has made unstable."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from robustl1.systems.realization import TINY, Realization
from robustl1.systems.truncation import probed
from robustl1.tuning.smoothing import PeakCost, SmoothedObjective
from robustl1.tuning.tuner import Tuner, response_length

# Radii to try, and steps of descent at each. The gain need only fall, not converge.
_ROUNDS, _STEPS = 30, 20
# Smoothing this wide lets every channel pull.
_SMOOTHING = 0.3
# The first radius exceeds the poles' by this share of their distance to 1, and by at least so much.
_FIRST_CLEARANCE, _LEAST_CLEARANCE = 0.2, 1e-4
# Each round keeps this share of the clearance, and ends the search if the poles hardly moved.
_KEPT_CLEARANCE, _STUCK = 0.3, 1e-3


def _discounted(system: Realization, radius: float) -> Realization:
    """The system with every pole divided by ``radius``."""
    return Realization(system.A / radius, system.B / radius, system.C, system.D)


def pull_poles_in(plant: Realization, K: Realization) -> Iterator[tuple[Realization, float]]:
    """Yield controllers with ever smaller loop poles, and the work that each took.

    Discounted by a radius just outside its poles, the loop is stable, and its gain grows without
    end as a pole nears that circle. Lowering the gain moves them inward, and the circle follows.
    """
    probes = probed(plant, *K.shape[::-1])
    poles = plant.lft(K).radius
    radius = poles + max(_FIRST_CLEARANCE * (poles - 1), _LEAST_CLEARANCE)
    for _ in range(_ROUNDS):
        shrunk, start = _discounted(probes, radius), _discounted(K, radius)
        loop = shrunk.lft(start)
        # Signals come in any units, so every row and column is scaled to matter equally.
        sizes = np.abs(loop.impulse(loop.order + 16)).sum(axis=2)
        rows = 1 / (sizes.max(axis=1, keepdims=True) + math.sqrt(TINY))
        weights = rows / ((rows * sizes).max(axis=0) + math.sqrt(TINY))
        tuner = Tuner(
            shrunk, SmoothedObjective((PeakCost(weights),)), 1.0, response_length(loop), weights
        )
        tuner.gamma = tuner.estimate(start)
        steps = (
            list(islice(tuner.improve(start, _SMOOTHING), _STEPS))
            if 0 < tuner.gamma < math.inf
            else []
        )
        if not steps:
            return
        K = _discounted(steps[-1][1], 1 / radius)
        poles = plant.lft(K).radius
        yield K, tuner.work
        if not radius - poles > _STUCK * abs(poles - 1):
            return
        radius = poles + _KEPT_CLEARANCE * (radius - poles)
