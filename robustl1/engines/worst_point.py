"""A search of a box for the point at which a loop is worst.

The corners and a space-filling sample are measured first. From the worst of them, compass searches
(Kolda, Lewis and Torczon, "Optimization by direct search") climb the gain, and apart from it the
growth of the slowest pole, which the gain may not show until it is too late.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from robustl1.analysis.uncertain_loop import Trial, UncertainLoop
from robustl1.runtime.budget import Budget
from robustl1.runtime.parallel import one_blas_thread, parallel_map
from robustl1.systems.realization import Array

# All corners are tried if there are at most so many, and otherwise so many random ones.
_MOST_CORNERS = 256
# The points inside the box for each coordinate, and in all
_INNER, _MOST_INNER = 16, 128
# The points that a worker gets at once
_PORTION = 32
# The climbs of each kind
_STARTS = 3
# The first and the last step of a climb, in a box of width 2
_FIRST_STEP, _LAST_STEP = 0.5, 2e-3
# A climb takes a step only if that gains this share, which is above the accuracy of a gain.
_WORTH_A_STEP = 3e-6
# Halvings of the way from the nominal point to an unstable one, and points that are tried before
_HALVINGS, _SCAN = 14, 16


def worst_points(
    loop: UncertainLoop, rng: np.random.Generator, budget: Budget, n_jobs: int | None
) -> Iterator[list[Trial]]:
    """Yield what has been measured, one portion after another."""
    points, trials = _sample(len(loop.nominal), rng), []
    portions = [points[i : i + _PORTION] for i in range(0, len(points), _PORTION)]
    for found in parallel_map(partial(_measure_all, loop, budget), portions, n_jobs):
        trials += found
        yield found
        budget.checkpoint()
    stable = all(trial.gain < math.inf for trial in trials)
    kinds = ["growth", "gain"] if stable and any(trial.gain for trial in trials) else ["growth"]
    starts = [
        (kind, trial)
        for kind in kinds
        for trial in sorted(trials, key=attrgetter(kind), reverse=True)[:_STARTS]
    ]
    for found in parallel_map(partial(_climb, loop, budget), starts, n_jobs):
        yield found
        budget.checkpoint()


def _sample(size: int, rng: np.random.Generator) -> Array:
    """Corners, and a Latin hypercube."""
    if not size:
        return np.zeros((0, 0))
    if 2**size <= _MOST_CORNERS:
        corners = np.array(list(itertools.product((-1.0, 1.0), repeat=size)))
    else:
        corners = rng.choice((-1.0, 1.0), (_MOST_CORNERS, size))
    count = min(_INNER * size, _MOST_INNER)
    strata = rng.permuted(np.tile(np.arange(count)[:, None], size), axis=0)
    return np.vstack([corners, 2 * (strata + rng.random(strata.shape)) / count - 1])


def _measure_all(loop: UncertainLoop, budget: Budget, points: Array) -> list[Trial]:
    with one_blas_thread():
        return [loop.measure(point) for point in points if budget.remaining]


def _climb(loop: UncertainLoop, budget: Budget, start: tuple[str, Trial]) -> list[Trial]:
    """Compass search on the gain or on the growth. Return the trials, of which the last is best."""
    kind, best = start
    height: Callable[[Any], float] = attrgetter(kind)
    tried, step = {best.point: best}, _FIRST_STEP
    with one_blas_thread():
        while step >= _LAST_STEP and height(best) < math.inf and budget.remaining:
            before = best
            for axis, sign in itertools.product(np.eye(len(best.point)), (1, -1)):
                point = tuple(np.clip(best.point + sign * step * axis, -1, 1).tolist())
                if point not in tried and budget.remaining:
                    tried[point] = trial = loop.measure(point, gain=kind == "gain")
                    new, old = height(trial), height(best)
                    if new > old and not math.isclose(new, old, rel_tol=_WORTH_A_STEP):
                        best = trial
            step = step / 2 if best is before else step
        return [*tried.values(), loop.measure(best.point)]


def onset(loop: UncertainLoop, unstable: Any) -> Array:
    """The first unstable point on the way from the stable nominal one to another."""
    way = np.asarray(unstable) - loop.nominal

    def fails(share: float) -> bool:
        return loop.measure(loop.nominal + share * way, gain=False).gain == math.inf

    high = next((k / _SCAN for k in range(1, _SCAN) if fails(k / _SCAN)), 1.0)
    low = high - 1 / _SCAN
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (low, middle) if fails(middle) else (middle, high)
    return loop.nominal + high * way
