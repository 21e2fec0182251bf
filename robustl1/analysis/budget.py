"""The budgeted gain: the peak that a limited number of full-size disturbance samples can cause."""

import numpy as np

from robustl1.analysis.l1 import ROUND_UP, settled_response
from robustl1.systems.realization import Array, Realization
from robustl1.systems.riccati import gramian_root


def largest_sums(response: Array, budgets: Array) -> Array:
    """Each channel's sum of its ``budget`` largest absolute samples, the last counted in part."""
    most = int(min(response.shape[2], np.ceil(np.max(budgets))))
    largest = np.sort(np.abs(response), axis=2)[:, :, : -most - 1 : -1]
    shares = np.clip(np.asarray(budgets)[..., None] - np.arange(most), 0.0, 1.0)
    return (largest * shares).sum(axis=2)


def saturation_levels(sizes: Array, budgets: Array) -> Array:
    """Each channel's ``knee``, at which ``d = min(sizes / knee, 1)`` has the energy ``budget``.

    It is 0 if the budget pays for every sample that is not zero.
    """
    squares = np.sort(np.ascontiguousarray(sizes), axis=2).astype(float) ** 2
    left = np.asarray(budgets)[..., None] - np.arange(sizes.shape[2] - 1, -1, -1)
    # With the largest m samples saturated, the others share what is left of the budget.
    knees = np.where(left > 0, squares.cumsum(axis=2) / np.maximum(left, 1e-300), np.inf)
    return np.where(left[..., 0] >= 1, 0.0, np.sqrt(knees.min(axis=2)))


def ellipsoidal_sums(response: Array, budgets: Array) -> Array:
    """Each channel's largest ``sum h(k) d(k)`` over ``|d(k)| <= 1``, ``sum d(k)^2 <= budget``."""
    sizes = np.abs(response).astype(float)
    knees = np.maximum(saturation_levels(sizes, budgets), 1e-300)[:, :, None]
    return (sizes * (np.minimum(sizes, knees) / knees)).sum(axis=2)


def budgeted_gains(system: Realization, budgets: Array) -> Array:
    """Upper bounds on the budgeted gain of every channel of a stable discrete system."""
    response, omitted = settled_response(system)
    # No omitted sample exceeds the sum of them all, nor the state's energy at the cut.
    highest = np.minimum(omitted, _tail_height(system, response.shape[2])[:, None])
    head = largest_sums(response, budgets)
    # Omitted samples add no more than their sum, and nothing if they are all small enough.
    taken = np.minimum(np.ceil(budgets), response.shape[2] + 1.0)
    smallest = largest_sums(response, taken) - largest_sums(response, np.maximum(taken - 1, 1e-9))
    added = np.maximum(highest - smallest, 0.0) * np.minimum(budgets, 1e300)
    return (head + np.minimum(omitted, added)) * ROUND_UP


def _tail_height(system: Realization, start: int) -> Array:
    """The root of each output's energy from sample ``start`` on."""
    s = system.triangular
    if s.order == 0:
        return np.zeros(s.shape[0])
    x = np.linalg.matrix_power(s.A, start - 1) @ s.B
    return np.linalg.norm(gramian_root(s.A.T, x.T) @ s.C.T, axis=0)
