"""Limited-memory BFGS for a cost that has kinks, and is infinite outside its domain.

SciPy's line search gives up at either. The weak Wolfe search of Lewis and Overton, "Nonsmooth
optimization via quasi-Newton methods", does not.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import lapack

from robustl1.systems.realization import Array

#: The value at a point, and a function that gives the gradient there.
Function = Callable[[Array], tuple[float, Callable[[], Array]]]

# Pairs of steps and changes of gradient. Kinks need many more than the usual 10.
_MEMORY = 60
# The customary constants of the two Wolfe conditions, and the trials of one line search.
_SUFFICIENT_DECREASE, _CURVATURE, _TRIALS = 1e-4, 0.9, 16
# A pair with a smaller cosine would make the update singular.
_LEAST_COSINE = 1e-10


def descend(function: Function, x: Array, first_drop: float) -> Iterator[Array]:
    """Yield points of falling cost until no step helps. ``x`` must have a finite cost.

    The first step aims to lower the cost by ``first_drop``.
    """
    value, derive = function(x)
    gradient = derive()
    steps = changes = np.zeros((0, len(x)))
    while 0 < (slope := float(gradient @ gradient)) < math.inf:
        if len(steps):
            direction = _direction(steps, changes, gradient)
        else:
            direction = -first_drop / slope * gradient
        found = _line_search(function, x, direction, value, float(gradient @ direction))
        if found is None:
            return
        step, value, reached = found
        change = reached - gradient
        if step @ change > _LEAST_COSINE * np.linalg.norm(step) * np.linalg.norm(change):
            steps = np.vstack([steps[1 - _MEMORY :], step])
            changes = np.vstack([changes[1 - _MEMORY :], change])
        x, gradient = x + step, reached
        yield x


def _direction(S: Array, Y: Array, gradient: Array) -> Array:
    """The two-loop recursion as two triangular solves (Byrd, Nocedal and Schnabel)."""
    R = S @ Y.T
    alpha = lapack.dtrtrs(R, S @ gradient)[0]
    rest = R[-1, -1] / (Y[-1] @ Y[-1]) * (gradient - alpha @ Y)
    beta = lapack.dtrtrs(R, np.diag(R) * alpha - Y @ rest, trans=1)[0]
    return -(rest + beta @ S)


def _line_search(
    function: Function, x: Array, direction: Array, value: float, slope: float
) -> tuple[Array, float, Array] | None:
    """A step with its value and gradient, or ``None`` if none lowers the cost."""
    low, high, length, found = 0.0, math.inf, 1.0, None
    for _ in range(_TRIALS if slope < 0 else 0):
        trial, derive = function(x + length * direction)
        if trial < value + _SUFFICIENT_DECREASE * length * slope:
            found = length * direction, trial, derive()
            if found[2] @ direction > _CURVATURE * slope:
                break
            low = length
        else:
            high = length
        length = 3 * low if high == math.inf else (low + high) / 2 if low else high / 4
    return found
