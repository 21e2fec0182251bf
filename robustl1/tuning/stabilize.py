"""A stabilizing controller near one that is not, by a homotopy on a discount factor."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from robustl1.systems.realization import TINY, Array, Realization
from robustl1.systems.truncation import probed
from robustl1.tuning.laws import TunableLaw
from robustl1.tuning.smoothing import PeakCost, SmoothedObjective
from robustl1.tuning.tuner import TunedPlant, Tuner

# Radii to try, and steps of descent at each. The gain need only fall, not converge.
_ROUNDS, _STEPS = 30, 20
# Smoothing this wide lets every channel pull.
_SMOOTHING = 0.3
# The first radius exceeds the poles' by this share of their distance to 1, and by at least so much.
_FIRST_CLEARANCE, _LEAST_CLEARANCE = 0.2, 1e-4
# Each round keeps this share of the clearance, and ends the search if the poles hardly moved.
_KEPT_CLEARANCE, _STUCK = 0.3, 1e-3


def _discounted(plant: Realization, K: Realization, radius: float) -> TunedPlant:
    """A plant whose cost is the size of all inner signals of its discounted loop."""
    ncon, nmeas = K.shape
    probes = probed(plant, nmeas, ncon)
    probes.D[-nmeas:, -ncon:] = plant.D[-nmeas:, -ncon:]
    loop = probes.lft(K)
    loop = Realization(loop.A / radius, loop.B / radius, loop.C, loop.D)
    # Signals come in any units, so every row and column is scaled to matter equally.
    sizes = np.abs(loop.impulse(loop.order + 16)).sum(axis=2)
    rows = 1 / (sizes.max(axis=1, keepdims=True) + math.sqrt(TINY))
    weights = rows / ((rows * sizes).max(axis=0) + math.sqrt(TINY))
    return TunedPlant(probes, SmoothedObjective((PeakCost(weights),)), weights)


def pull_poles_in(tuner: Tuner, law: TunableLaw, theta: Array) -> Iterator[Array]:
    """Yield parameters with ever smaller loop poles. The work is added to the tuner's.

    Discounted by a radius just outside its poles, the loop is stable, and its gain grows without
    end as a pole nears that circle. Lowering the gain moves them inward, and the circle follows.
    """
    poles = tuner.radius(K := law.controller(theta))
    radius = poles + max(_FIRST_CLEARANCE * (poles - 1), _LEAST_CLEARANCE)
    for _ in range(_ROUNDS if poles < math.inf else 0):
        plants = [_discounted(plant.system, K, radius) for plant in tuner.plants]
        shrunk = Tuner(plants, 1.0, 1.0, discount=1 / radius)
        shrunk.gamma = shrunk.cost(K, own_memory=True).objective
        usable = 0 < shrunk.gamma < math.inf
        steps = list(islice(shrunk.improve(law, theta, _SMOOTHING), _STEPS)) if usable else []
        tuner.work += shrunk.work
        if not steps:
            return
        theta = steps[-1][1]
        poles = tuner.radius(K := law.controller(theta))
        yield theta
        if not radius - poles > _STUCK * abs(poles - 1):
            return
        radius = poles + _KEPT_CLEARANCE * (radius - poles)
