"""The response of a discrete loop to a signal that keeps its last value for ever."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from robustl1.analysis.induced import decay_entries, started
from robustl1.analysis.l1 import model_response
from robustl1.systems.enclosure import Enclosure
from robustl1.systems.realization import Array, Realization
from robustl1.systems.rounded import enclosures

# The share of the transient that may be left when the response is cut.
_SETTLED = 1e-10


def held_response(
    system: Realization, start: Sequence[Realization], signal: Array
) -> tuple[Array, Array]:
    """The response from rest, and a bound on the error of each sample.

    The loop follows ``start`` and then ``system``. ``signal`` is (inputs, cases, samples), and
    longer than ``start``. The last sample of the response is the steady state, and its bound covers
    all later instants.
    """
    (_, cases, length), steps = signal.shape, len(start)
    carried = cases if steps else 0
    first = started(system, start, np.zeros((system.order, carried)), signal[:, :carried])
    impulses = np.zeros((carried, cases, length - steps + 1))
    impulses[:, :, 0] = np.eye(carried, cases)
    inputs = np.concatenate([impulses, np.dstack([signal[:, :, steps:], signal[:, :, -1]])])
    shape = system.shape[0], cases, length + 1
    response, distance = np.zeros(shape), np.full(shape, math.inf)
    for enclosure in enclosures(first.system, True):
        response, omitted = _model_response(enclosure, inputs)
        error = enclosure.error @ np.abs(inputs).max(axis=2)
        distance = np.repeat(error[:, :, None], response.shape[2], axis=2)
        distance[:, :, -1] += omitted
        if enclosure.suffices(error.max(axis=1), np.abs(response).max(axis=(1, 2)), 0.0):
            break
    if steps:
        return np.dstack([first.outputs, response]), np.dstack([first.radii, distance])
    return response, distance


def _model_response(enclosure: Enclosure, inputs: Array) -> tuple[Array, Array]:
    """The response of the model until it settles, and how far it can still be from its end."""
    s, final = enclosure.triangular, inputs[:, :, -1]
    outputs, x = [], np.zeros((s.order, inputs.shape[1]))
    for w in inputs.transpose(2, 0, 1):
        outputs.append(s.C @ x + s.D @ w)
        x = s.A @ x + s.B @ w
    balance = np.linalg.solve(np.eye(s.order) - s.A, s.B @ final)
    steady, away = (s.C @ balance + s.D @ final)[:, :, None], x - balance
    # Of the error, only its size matters here: the transient is cut where it falls below that.
    transient = replace(
        enclosure,
        triangular=Realization(s.A, s.A @ away, s.C, s.C @ away),
        inputs=enclosure.inputs._replace(**dict.fromkeys(("l1", "l2", "slack"), 0 * final[0])),
        direct=enclosure.error @ np.abs(inputs).max(axis=2),
    )
    decay, omitted = model_response(transient, _SETTLED, decay_entries(transient.model))
    return np.dstack([*outputs, steady + decay, steady]), omitted
