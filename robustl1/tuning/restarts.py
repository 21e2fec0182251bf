"""Descents that need no starting point: draw some, stabilize the best, and tune it.

A random controller is sized so that the loop gain is about 1 at a random frequency, which makes the
draws independent of units and of the sample time.
"""

import math
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from robustl1.runtime.budget import Budget
from robustl1.systems.realization import OFF_ROUND, Array
from robustl1.systems.units import equilibrate
from robustl1.tuning.laws import Crossover, Law
from robustl1.tuning.stabilize import pull_poles_in
from robustl1.tuning.tuner import Cost, Tuner

# The restarts: at least, for each parameter, and at most
_LEAST_RESTARTS, _RESTARTS_EACH, _MOST_RESTARTS = 4, 2, 24
# The random points from which one restart picks its own
_DRAWS = 10
# In rad/sample: the range of the lowest crossover that is tried, and the highest
_LOWEST_ANGLES, _HIGHEST_ANGLE = (1e-4, 0.05), 2.0
# The decades by which a random loop gain differs from 1 at its frequency
_GAIN_DECADES = -1.5, 0.5
# The relative smoothing of a rough descent, and of the stages that finish it
_ROUGH, _FINE = (0.03,), (0.006, 1e-3)
# The steps between two linearizations, and the most such rounds at one smoothing
_STEPS, _ROUNDS = 20, 12
# A round has stalled if it gains less than this share of the smoothing.
_STALLED = 0.3
# If a descent stalls beyond a limit, the objective counts this much less, at most so many times.
_DEMOTION, _DEMOTIONS = 10.0, 2


@dataclass(frozen=True, order=True)
class Tuned:
    """Parameters, ranked by their loop: by stability, then by the limits, then by the objective."""

    #: The largest modulus of a pole if the loop does not settle, and else 0.
    radius: float
    penalty: float
    objective: float
    theta: Array = field(compare=False)


def usual_restarts(law: Law) -> int:
    """The number of restarts that suits a family."""
    return min(_LEAST_RESTARTS + _RESTARTS_EACH * len(law.lower), _MOST_RESTARTS)


def rough_descent(
    tuner: Tuner, law: Law, budget: Budget, start: Array | np.random.Generator
) -> Tuned:
    """Tune from given parameters, or the best of some random ones. The tuner is not changed."""
    tuner = replace(tuner)
    with np.errstate(all="ignore"):
        if isinstance(start, np.random.Generator):
            points = [_drawn(tuner, law, start) for _ in range(_DRAWS)]
            found = min((_rated(tuner, law, theta) for theta in points), key=_promise)
        else:
            found = _rated(tuner, law, law.clipped(start))
        for theta in pull_poles_in(tuner, law, found.theta) if found.radius else ():
            found = _rated(tuner, law, theta)
            if not found.radius or not budget.remaining:
                break
        return _descent(tuner, law, found, _ROUGH, budget)


def fine_descent(tuner: Tuner, law: Law, budget: Budget, theta: Array) -> Tuned:
    """Finish a `rough_descent`."""
    tuner = replace(tuner)
    with np.errstate(all="ignore"):
        return _descent(tuner, law, _rated(tuner, law, theta), _FINE, budget)


def _drawn(tuner: Tuner, law: Law, rng: np.random.Generator) -> Array:
    plant = tuner.plants[0]
    rates = np.abs(np.log(plant.system.poles[plant.system.poles != 0]))
    lowest = np.clip(rates[rates > _LOWEST_ANGLES[0]].min(initial=1.0) / 3, *_LOWEST_ANGLES)
    angle = lowest * (_HIGHEST_ANGLE / lowest) ** rng.random()
    nz, nw = plant.emphasis.shape
    point = OFF_ROUND**angle * np.exp(1j * angle)
    rows, cols = equilibrate(np.abs(plant.system.evaluate([point])[0, nz:, nw:]))
    gains = np.outer(cols, rows) * 10 ** rng.uniform(*_GAIN_DECADES)
    return law.clipped(law.draw(rng, Crossover(angle, gains)))


def _promise(point: Tuned) -> tuple[float, float]:
    """A start need not keep the limits, since a descent comes to."""
    return point.radius, point.objective * (1 + point.penalty)


def _rated(tuner: Tuner, law: Law, theta: Array) -> Tuned:
    K = law.controller(theta)
    objective, penalty = tuner.cost(K, own_memory=True)
    radius = 0.0 if objective < math.inf else max(1.0, tuner.radius(K))
    return Tuned(radius, penalty, objective * tuner.gamma, theta)


def _descent(
    tuner: Tuner, law: Law, now: Tuned, smoothings: tuple[float, ...], budget: Budget
) -> Tuned:
    """Descend at each smoothing in turn. Each round measures costs against its own start."""
    demotions = 0
    for smoothing in smoothings:
        for _ in range(_ROUNDS):
            if now.radius or not now.objective > 0 or not budget.remaining:
                return now
            before, theta, tuner.gamma = now, now.theta, now.objective * _DEMOTION**demotions
            for _, point in islice(tuner.improve(law, theta, smoothing), _STEPS):
                theta = point
                if not budget.remaining:
                    break
            now = _rated(tuner, law, theta)
            if now.radius:
                return before
            gain = Cost(
                (before.objective - now.objective) / tuner.gamma, before.penalty - now.penalty
            )
            if abs(sum(gain)) < _STALLED * smoothing:
                if not now.penalty or demotions == _DEMOTIONS:
                    break
                demotions += 1
    return now
