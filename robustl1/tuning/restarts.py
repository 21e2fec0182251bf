"""Descents that need no starting point: draw some, stabilize the best, and tune it.

A random controller is sized so that the loop gain is about 1 at a random frequency, which makes the
draws independent of units and of the sample time.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from robustl1.runtime.budget import Budget
from robustl1.runtime.parallel import parallel_map
from robustl1.systems.realization import OFF_ROUND, Array
from robustl1.systems.units import equilibrate
from robustl1.tuning.laws import Crossover, TunableLaw
from robustl1.tuning.stabilize import pull_poles_in
from robustl1.tuning.tuner import Tuner

# The restarts: at least, for each parameter, and at most
_LEAST_RESTARTS, _RESTARTS_EACH, _MOST_RESTARTS = 4, 2, 24
# The random points from which one restart picks its own
_DRAWS = 6
# In rad/sample: the range of the lowest crossover that is tried, and the highest
_LOWEST_ANGLES, _HIGHEST_ANGLE = (1e-4, 0.05), 2.0
# The decades by which a random loop gain differs from 1 at its frequency
_GAIN_DECADES = -1.5, 0.5
# This share of the starts goes on after a few steps, and at least so many.
_QUALIFYING, _LEAST_QUALIFIERS = 0.2, 2
# A round ends once so many steps, and one more for each parameter, have changed the cost by less
# than this share of the smoothing.
_RECENT, _FLAT = 2, 0.1
# A round has stalled if it gains less than this share of the smoothing.
_STALLED = 0.3
# If a descent stalls beyond a limit, the objective counts this much less, at most so many times.
_DEMOTION, _DEMOTIONS = 10.0, 2


class _Stage(NamedTuple):
    #: Relative smoothings, the most linearizations at each, and the most steps from one
    smoothings: tuple[float, ...]
    rounds: int
    steps: int
    #: See `Tuner`.
    detail: int


_HEAT = _Stage((0.05,), 1, 8, 8)
_ROUGH = _Stage((0.02,), 12, 25, 10)
_FINE = _Stage((0.005, 1e-3), 12, 25, 14)


@dataclass(frozen=True, order=True)
class Tuned:
    """Parameters, ranked by their loop: by stability, then by the limits, then by the objective."""

    #: The largest modulus of a pole if the loop does not settle, and else 0.
    radius: float
    penalty: float
    objective: float
    theta: Array = field(compare=False)


def usual_restarts(law: TunableLaw) -> int:
    """The number of restarts that suits a family."""
    return min(_LEAST_RESTARTS + _RESTARTS_EACH * len(law.lower), _MOST_RESTARTS)


def race(
    tuner: Tuner,
    law: TunableLaw,
    starts: Sequence[Array | np.random.Generator],
    budget: Budget,
    n_jobs: int | None = None,
) -> Iterator[Tuned]:
    """Take a few steps from every start, and go on from the most promising. Yield each end.

    A generator stands for the best of some random points. The tuner is not changed.
    """
    heats = []
    for end in parallel_map(partial(_heat, tuner, law, budget), starts, n_jobs):
        heats.append(end)
        yield end
    count = max(_LEAST_QUALIFIERS, round(_QUALIFYING * len(heats)))
    qualifiers = [end.theta for end in sorted(heats, key=_promise)[:count] if not end.radius]
    yield from parallel_map(partial(_descent, tuner, law, budget, _ROUGH), qualifiers, n_jobs)


def fine_descent(tuner: Tuner, law: TunableLaw, budget: Budget, theta: Array) -> Tuned:
    """Finish an end of a `race`."""
    return _descent(tuner, law, budget, _FINE, theta)


@np.errstate(all="ignore")
def _heat(
    tuner: Tuner, law: TunableLaw, budget: Budget, start: Array | np.random.Generator
) -> Tuned:
    tuner = replace(tuner, detail=_HEAT.detail)
    if isinstance(start, np.random.Generator):
        points = [_drawn(tuner, law, start) for _ in range(_DRAWS)]
        found = min((_rated(tuner, law, theta) for theta in points), key=_promise)
    else:
        found = _rated(tuner, law, law.clipped(start))
    for theta in pull_poles_in(tuner, law, found.theta) if found.radius else ():
        found = _rated(tuner, law, theta)
        if not found.radius or not budget.remaining:
            break
    return _descent(tuner, law, budget, _HEAT, found.theta)


def _drawn(tuner: Tuner, law: TunableLaw, rng: np.random.Generator) -> Array:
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


def _rated(tuner: Tuner, law: TunableLaw, theta: Array) -> Tuned:
    K = law.controller(theta)
    objective, penalty = tuner.cost(K, own_memory=True)
    radius = 0.0 if objective < math.inf else max(1.0, tuner.radius(K))
    return Tuned(radius, penalty, objective * tuner.gamma, theta)


@np.errstate(all="ignore")
def _descent(tuner: Tuner, law: TunableLaw, budget: Budget, stage: _Stage, theta: Array) -> Tuned:
    """Descend at each smoothing in turn. Each round measures costs against its own start."""
    tuner, demotions = replace(tuner, detail=stage.detail), 0
    now = _rated(tuner, law, theta)
    for smoothing in stage.smoothings:
        for _ in range(stage.rounds):
            if now.radius or not now.objective > 0 or not budget.remaining:
                return now
            before, tuner.gamma = now, now.objective * _DEMOTION**demotions
            theta = _round(tuner, law, budget, now.theta, smoothing, stage.steps)
            if (now := _rated(tuner, law, theta)).radius:
                return before
            gain = (before.objective - now.objective) / tuner.gamma + before.penalty - now.penalty
            if abs(gain) < _STALLED * smoothing:
                if not now.penalty or demotions == _DEMOTIONS:
                    break
                demotions += 1
    return now


def _round(
    tuner: Tuner, law: TunableLaw, budget: Budget, theta: Array, smoothing: float, steps: int
) -> Array:
    """The steps from one linearization, until the last few have hardly changed the cost."""
    recent: deque[float] = deque(maxlen=_RECENT + len(theta))
    for cost, point in islice(tuner.improve(law, theta, smoothing), steps):
        theta = point
        recent.append(sum(cost))
        flat = len(recent) == recent.maxlen and max(recent) - min(recent) < _FLAT * smoothing
        if flat or not budget.remaining:
            break
    return theta
