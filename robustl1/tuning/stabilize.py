"""A stabilizing controller near one that truncation has made unstable."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from robustl1.systems.realization import Realization
from robustl1.systems.truncation import probed
from robustl1.tuning.smoothing import PeakCost, SmoothedObjective
from robustl1.tuning.tuner import Tuner

_ROUNDS = 30
_STEPS = 20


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
    radius = poles + max(0.2 * (poles - 1), 1e-4)
    for _ in range(_ROUNDS):
        shrunk, start = _discounted(probes, radius), _discounted(K, radius)
        loop, memory = shrunk.lft(start), 16 + 8 / (1 - poles / radius)
        # Signals come in any units, so every row and column is scaled to matter equally.
        sizes = np.abs(loop.impulse(loop.order + 16)).sum(axis=2)
        rows = 1 / (sizes.max(axis=1, keepdims=True) + 1e-150)
        weights = rows / ((rows * sizes).max(axis=0) + 1e-150)
        tuner = Tuner(shrunk, SmoothedObjective((PeakCost(weights),)), 1.0, memory, weights)
        tuner.gamma = tuner.estimate(start)
        steps = (
            list(islice(tuner.improve(start, 0.3), _STEPS)) if 0 < tuner.gamma < math.inf else []
        )
        if not steps:
            return
        K = _discounted(steps[-1][1], 1 / radius)
        poles = plant.lft(K).radius
        yield K, tuner.work
        if not radius - poles > 1e-3 * abs(poles - 1):
            return
        radius = poles + 0.3 * (radius - poles)
