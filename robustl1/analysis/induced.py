"""Gains at each instant of a discrete loop that may vary in time before it settles.

They are the quantities (4.26) of Ben-Tal, Boyd and Nemirovski: the norm of the matrix that maps
the initial state, or all disturbances so far, to the outputs at one instant.
"""

import math
from collections.abc import Sequence

import numpy as np

from robustl1.analysis.l1 import ROUND_UP, settled_response
from robustl1.systems.realization import Array, Realization

#: The norm on the input and the norm on the output.
Norms = tuple[float, float]
PEAKS: Norms = (math.inf, math.inf)


def dual_exponent(p: float) -> float:
    """The ``q`` with ``1/p + 1/q = 1``."""
    return math.inf if p == 1 else 1.0 if p == math.inf else p / (p - 1)


def induced_norms(now: Array, past: Array, norms: Norms) -> Array:
    """For each ``t``, the induced norm of ``[now[:, :, t], past[:, :, t], ..., past[:, :, 0]]``."""
    p, r = norms
    if p == 1:
        first, second = (np.linalg.norm(M, r, axis=0).max(axis=0, initial=0.0) for M in (now, past))
        return np.maximum(first, np.maximum.accumulate(second))
    if r == math.inf:
        q = dual_exponent(p)
        powers = (np.abs(now) ** q).sum(axis=1) + (np.abs(past) ** q).sum(axis=1).cumsum(axis=1)
        return powers.max(axis=0) ** (1 / q)
    first, second = (np.einsum("ijt,kjt->tik", M, M) for M in (now, past))
    return np.sqrt(np.abs(np.linalg.eigvalsh(first + second.cumsum(axis=0))[:, -1]))


def run_steps(steps: Sequence[Realization], state: Array, inputs: Array) -> tuple[Array, Array]:
    """Simulate several cases at once, one system a step.

    ``state`` is (states, cases) and ``inputs`` (inputs, cases, steps). Returns the list of
    outputs as (outputs, cases, steps), and the last state.
    """
    outputs = []
    for t, step in enumerate(steps):
        outputs.append(step.C @ state + step.D @ inputs[:, :, t])
        state = step.A @ state + step.B @ inputs[:, :, t]
    return np.stack(outputs, axis=2), state


def free_response(system: Realization, state: Array) -> Realization:
    """The system whose impulse response is ``C A^t state``."""
    return Realization(system.A, system.A @ state, system.C, system.C @ state)


def decayed_response(system: Realization, tol: float) -> tuple[Array, Array]:
    """`settled_response`, but never longer than the poles call for.

    A response that cancels to rounding error would otherwise never seem to settle.
    """
    length = 4 * system.order + 80 / (1 - system.radius)
    return settled_response(system, tol, int(min(2e7, length * system.D.size)))


def gain_profile(
    system: Realization, start: Sequence[Realization], states: Sequence[int] | None, norms: Norms
) -> tuple[Array, float]:
    """The gain at each instant until it has settled, and a bound on it over infinite time.

    The loop follows ``start`` and then the stable ``system``. The gain is from the initial
    values of ``states``, or, with ``None``, from the inputs.
    """
    (outputs, inputs), steps = system.shape, len(start)
    if states is None:
        state = np.zeros((system.order, inputs * steps))
        impulses = np.eye(inputs * steps).reshape(inputs, steps, inputs * steps).transpose(0, 2, 1)
    else:
        state = np.eye(system.order)[:, list(states)]
        impulses = np.zeros((inputs, len(states), steps))
    early = np.zeros((outputs, state.shape[1], 0))
    if steps:
        early, state = run_steps(start, state, impulses)
    cases, free = state.shape[1], free_response(system, state)
    if states is None:
        B, D = np.hstack([free.B, system.B]), np.hstack([free.D, system.D])
        free = Realization(system.A, B, system.C, D)
    response, omitted = decayed_response(free, 1e-9)
    now = np.concatenate([early, response[:, :cases]], axis=2)
    past = np.pad(response[:, cases:], ((0, 0), (0, 0), (steps, 0)))
    profile = induced_norms(now, past, norms)
    # Later on, what is left of both parts is no larger than one matrix of their omitted sums.
    rest = induced_norms(omitted[:, :, None], np.zeros((outputs, 0, 1)), norms)[0]
    later = induced_norms(now[:, :0], past, norms)[-1] + rest
    return profile, float(max(profile.max(), later)) * ROUND_UP
