"""Gains at each instant of a discrete loop that may vary in time before it settles.

They are the quantities (4.26) of Ben-Tal, Boyd and Nemirovski: the norm of the matrix that maps
the initial state, or all disturbances so far, to the outputs at one instant.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from robustl1.analysis.l1 import ROUND_UP, model_response, settled_response
from robustl1.analysis.settling import decay_time
from robustl1.systems.enclosure import Enclosure
from robustl1.systems.multiprecision import Balls, BallSystem, balls, precision, rounded
from robustl1.systems.realization import Array, Realization
from robustl1.systems.rounded import BITS, Rounded, enclosures

#: The norm on the input and the norm on the output.
Norms = tuple[float, float]
PEAKS: Norms = (math.inf, math.inf)
# The share by which the bound over infinite time may exceed the largest gain that was seen.
_TOL = 1e-8
# A response is followed until its slowest mode is down to this share, in at most so many numbers.
_GONE, _MOST_ENTRIES = 1e-35, 2e7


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


class Started(NamedTuple):
    """What a loop does in several cases at its first instants, and the system that continues."""

    #: (outputs, cases, instants), and the radius of each.
    outputs: Array
    radii: Array
    #: Its first inputs are impulses that continue the cases, and its others are the loop's own.
    system: Realization


def started(
    system: Realization, start: Sequence[Realization], state: Array, inputs: Array
) -> Started:
    """Follow ``start``, one system an instant, in ball arithmetic.

    ``state`` is (states, cases) and ``inputs`` (inputs, cases, instants).
    """
    outputs = np.zeros((2, system.shape[0], state.shape[1], len(start)))
    if state.shape[1] == 0:
        return Started(outputs[0], outputs[1], system)
    with precision(BITS):
        responses, last = _run(start, state, inputs)
        for t, response in enumerate(responses):
            outputs[..., t] = rounded(response)
    recipe = partial(_continued, Rounded.of(system), last)
    return Started(outputs[0], outputs[1], Rounded.from_balls(recipe))


def _run(start: Sequence[Realization], state: Array, inputs: Array) -> tuple[list[Balls], Balls]:
    import flint

    outputs, x = [], balls(state)
    # A ball widens at every step by the size of |A|, however the state itself decays.
    widening = sum(math.log2(2 + np.abs(step.A).sum(axis=1).max(initial=0.0)) for step in start)
    with precision(flint.ctx.prec + int(widening)):
        for t, step in enumerate(start):
            (A, B, C, D), w = Rounded.of(step).balls(), balls(inputs[:, :, t])
            outputs.append(C * x + D * w)
            x = A * x + B * w
    return outputs, x


def _continued(system: Rounded, state: Balls) -> BallSystem:
    A, B, C, D = system.balls()
    cases, eye = state.ncols(), np.eye(state.ncols() + system.shape[1])
    x, w = state * balls(eye[:cases]), balls(eye[cases:])
    return BallSystem(A, A * x + B * w, C, C * x + D * w)


def from_states(system: Realization, states: Sequence[int]) -> Realization:
    """The system whose impulse response is ``C A^t`` on some of the states."""
    state, none = np.eye(system.order)[:, list(states)], np.zeros((0, len(states), 0))
    return started(system.select(cols=[]), (), state, none).system


def decayed_response(system: Realization, tol: float) -> tuple[Array, Array]:
    """`settled_response`, but never longer than the poles call for."""
    return settled_response(system, tol, decay_entries(system))


def decay_entries(system: Realization) -> int:
    """So many numbers hold a discrete response until its slowest pole has died out."""
    return int(min(_MOST_ENTRIES, (3 * system.order + decay_time(system, _GONE)) * system.D.size))


def gain_profile(
    system: Realization, start: Sequence[Realization], states: Sequence[int] | None, norms: Norms
) -> tuple[Array, float]:
    """The gain at each instant until it has settled, and a bound on it over infinite time.

    The loop follows ``start`` and then ``system``. The gain is from the initial values of
    ``states``, or, with ``None``, from the inputs. It is ``inf`` unless stability is proved.
    """
    inputs, steps = system.shape[1], len(start)
    if states is None:
        state = np.zeros((system.order, inputs * steps))
        impulses = np.eye(inputs * steps).reshape(inputs, steps, inputs * steps).transpose(0, 2, 1)
    else:
        system, start = system.select(cols=[]), [step.select(cols=[]) for step in start]
        state, impulses = np.eye(system.order)[:, list(states)], np.zeros((0, len(states), steps))
    first = started(system, start, state, impulses)
    profile, bound = np.full(1, math.inf), math.inf
    for enclosure in enclosures(first.system, True):
        profile, gain = _model_profile(enclosure, first.outputs, norms)
        distance = _channel_errors(enclosure, state.shape[1], norms)
        distance[:, : state.shape[1]] += first.radii.sum(axis=2)
        bound = gain + matrix_gain(distance, norms)
        # A model's errors also end its response early, which the tail then has to cover.
        if enclosure.suffices(bound - profile.max(), gain, _TOL):
            break
    return profile, bound


def _channel_errors(enclosure: Enclosure, cases: int, norms: Norms) -> Array:
    """Each channel's error in the norm over time that the gain reads.

    Of the first ``cases`` only one sample counts at a time.
    """
    share = np.where(np.arange(enclosure.error.shape[1]) < cases, 0.0, 1 - 1 / norms[0])
    largest = np.minimum(enclosure.sample_error, enclosure.error)
    return enclosure.error**share * largest ** (1 - share)  # Hoelder's inequality


def _model_profile(enclosure: Enclosure, early: Array, norms: Norms) -> tuple[Array, float]:
    _, cases, steps = early.shape
    response, omitted = model_response(enclosure, _TOL / 10, decay_entries(enclosure.model))
    now = np.concatenate([early, response[:, :cases]], axis=2)
    past = np.pad(response[:, cases:], ((0, 0), (0, 0), (steps, 0)))
    profile = induced_norms(now, past, norms)
    # Later on, what is left of both parts is no larger than one matrix of their omitted sums.
    later = induced_norms(now[:, :0], past, norms)[-1] + matrix_gain(omitted, norms)
    return profile, float(max(profile.max(), later)) * ROUND_UP


def matrix_gain(M: Array, norms: Norms) -> float:
    """The induced norm of one matrix."""
    return float(induced_norms(M[:, :, None], np.zeros((len(M), 0, 1)), norms)[0])
