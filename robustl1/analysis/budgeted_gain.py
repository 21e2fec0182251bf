"""The budgeted gain: the peak that a disturbance within ``[-1, 1]`` can cause on a budget.

The budget limits ``sum |d(k)|`` or, for the ellipsoid, ``sum d(k)^2``. An infinite one limits
nothing, and leaves the l1 norm.
"""

import numpy as np

from robustl1.analysis.l1 import ROUND_UP, model_response
from robustl1.systems.enclosure import Enclosure
from robustl1.systems.memo import remembered
from robustl1.systems.realization import TINY, Array, Realization
from robustl1.systems.riccati import gramian_root
from robustl1.systems.rounded import enclosures

# The part of a row's gain that the bound on its tail may add, if a longer response can help.
_TOL = 1e-7
# The most numbers of a response, tried in turn, and the share of its sum that may be left beyond it
_ENTRIES, _TAIL = (100_000, 2_000_000, 20_000_000), 1e-9
# Covers the rounding errors of a Gramian.
_GRAMIAN_ROUND_UP = 1 + 1e-8


def _largest(response: Array, budgets: Array) -> Array:
    """The absolute samples that some budget reaches, largest first."""
    sizes = np.abs(response, order="C")
    left_out = sizes.shape[2] - int(min(sizes.shape[2], np.ceil(np.max(budgets))))
    if left_out > 0.75 * sizes.shape[2] > 200:
        sizes.partition(left_out - 1, axis=2)
        sizes, left_out = sizes[:, :, left_out:], 0
    sizes.sort(axis=2)
    return sizes[:, :, left_out:][:, :, ::-1]


def largest_sums(response: Array, budgets: Array) -> Array:
    """Each channel's sum of its ``budget`` largest absolute samples, the last counted in part."""
    largest = _largest(response, budgets)
    shares = np.clip(np.asarray(budgets)[..., None] - np.arange(largest.shape[2]), 0.0, 1.0)
    return (largest * shares).sum(axis=2)


def saturation_levels(sizes: Array, budgets: Array, widths: Array | None = None) -> Array:
    """Each channel's ``knee``, at which ``d = min(sizes / knee, 1)`` has the energy ``budget``.

    It is 0 if the budget pays for every sample. A sample stands for ``widths`` equal ones.
    """
    if widths is None:
        squares = np.sort(np.ascontiguousarray(sizes), axis=2).astype(float) ** 2
        total, saturated = sizes.shape[2], np.arange(sizes.shape[2] - 1, -1, -1)
    else:
        rank, total = np.argsort(sizes, axis=2), widths.sum()
        squares = np.take_along_axis(sizes, rank, axis=2) ** 2 * widths[rank]
        saturated = total - widths[rank].cumsum(axis=2)
    # With the largest samples saturated, the others share what is left of the budget.
    left = np.asarray(budgets)[..., None] - saturated
    knees = np.full(sizes.shape, np.inf)
    np.divide(squares.cumsum(axis=2), left, out=knees, where=left > 0)
    return np.where(budgets >= total, 0.0, np.sqrt(knees.min(axis=2)))


def worst_disturbance(response: Array, budgets: Array, ellipsoid: bool = False) -> Array:
    """For each channel, the ``d`` within its budget that has the largest ``sum h(k) d(k)``."""
    sizes = np.abs(response).astype(float)
    if ellipsoid:
        knees = np.maximum(saturation_levels(sizes, budgets), TINY)[:, :, None]
        return np.sign(response) * np.minimum(sizes, knees) / knees
    rank = np.argsort(np.argsort(-sizes, axis=2, kind="stable"), axis=2)
    return np.sign(response) * np.clip(np.asarray(budgets)[..., None] - rank, 0.0, 1.0)


def ellipsoidal_sums(response: Array, budgets: Array) -> Array:
    """Each channel's largest ``sum h(k) d(k)`` over ``|d(k)| <= 1``, ``sum d(k)^2 <= budget``."""
    return (response * worst_disturbance(response, budgets, ellipsoid=True)).sum(axis=2)


def budgeted_gains(
    system: Realization, budgets: Array, ellipsoid: bool = False
) -> tuple[Array, Array]:
    """Upper bounds on each channel's budgeted gain and l1 norm, for a discrete system.

    They are ``inf`` unless it is proved stable.
    """
    budgets = np.broadcast_to(budgets, system.shape)
    gains = norms = error = np.full(system.shape, np.inf)
    for enclosure in enclosures(system, True):
        gains, norms = _model_gains(enclosure, budgets, ellipsoid)
        with np.errstate(invalid="ignore"):  # an infinite budget times no error
            if ellipsoid:
                spent = np.sqrt(budgets) * (enclosure.h2_error + enclosure.direct)
            else:
                spent = budgets * enclosure.sample_error
        error, norms = np.fmin(enclosure.error, spent), norms + enclosure.error
        if enclosure.suffices(error.sum(axis=1), gains.sum(axis=1), _TOL):
            break
    return gains + error, norms


@remembered
def _response(enclosure: Enclosure, entries: int) -> tuple[Array, Array]:
    return model_response(enclosure, _TAIL, entries)


def _model_gains(enclosure: Enclosure, budgets: Array, ellipsoid: bool) -> tuple[Array, Array]:
    # A slow response is cut early if its tail is too flat to matter.
    for entries in _ENTRIES:
        response, added = _response(enclosure, entries)
        norms = np.abs(response).sum(axis=2) + added
        head = (ellipsoidal_sums if ellipsoid else largest_sums)(response, budgets)
        allowed = _TOL * head.sum(axis=1) + enclosure.sample_error.sum(axis=1)
        if np.any(added.sum(axis=1) > allowed):
            energy, height = _tail_sizes(enclosure.model, response.shape[2])
            size = np.minimum(added, (energy if ellipsoid else height)[:, None])
            added = np.fmin(added, _flat_tail(response, budgets, size, ellipsoid))
        settled = response.size + added.size <= entries
        if settled or np.all((added * np.isfinite(budgets)).sum(axis=1) <= allowed):
            break
    return np.minimum((head + added) * ROUND_UP, norms), norms


def _flat_tail(response: Array, budgets: Array, size: Array, ellipsoid: bool) -> Array:
    """What further samples can add to the gain; NaN if unknown.

    ``size`` bounds their 2-norm for the ellipsoid, and otherwise the largest of them.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        if ellipsoid:
            # The gain is the least budget z / 2 + sum huber_z(h(k)), reached at the knee z.
            knees = saturation_levels(np.abs(response), budgets)
            return np.fmin(np.sqrt(budgets) * size, size**2 / (2 * knees))
        # The gain is the least budget z + sum max(|h(k)| - z, 0), reached at the last sample
        # that counts. Raising z to ``size`` hides the tail.
        largest = np.pad(_largest(response, budgets), ((0, 0), (0, 0), (0, 1)))
        last = np.minimum(np.ceil(budgets), largest.shape[2]).astype(int) - 1
        pivots = np.take_along_axis(largest, last[:, :, None], axis=2)[:, :, 0]
        return budgets * np.maximum(size - pivots, 0.0)


def _tail_sizes(system: Realization, start: int) -> tuple[Array, Array]:
    """Bounds on each output's 2-norm and largest sample, from sample ``start`` on."""
    s = system.triangular
    x = np.linalg.matrix_power(s.A, start - 1) @ s.B
    try:
        root = gramian_root(s.A.T, x.T)
    except np.linalg.LinAlgError:  # too close to instability for a Gramian
        return np.full(len(s.C), np.inf), np.full(len(s.C), np.inf)
    energy, falls, pairs = (
        np.linalg.norm(root @ C.T, axis=0) * _GRAMIAN_ROUND_UP
        for C in (s.C, s.C - s.C @ s.A, s.C + s.C @ s.A)
    )
    # h(k)^2 is the sum of (h(j) - h(j + 1)) (h(j) + h(j + 1)) over j >= k.
    return energy, np.minimum(energy, np.sqrt(falls * pairs))
