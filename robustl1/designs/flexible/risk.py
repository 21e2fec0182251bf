"""Bounds on the probability of failure that hold for a response that never ends."""

import math
from dataclasses import replace

import numpy as np

from robustl1.analysis.binomial import binomial_bound
from robustl1.analysis.probability import FailureProbability
from robustl1.systems.realization import Array

# A tail beyond this share of its row is worth a note.
_NOTABLE_TAIL = 1e-6


def chances(failure: FailureProbability) -> int:
    """The signs and instants whose union is an event."""
    return (1 if failure.event == "one_sided" else 2) * (failure.duration or 1)


def with_bounds(
    failure: FailureProbability, response: Array, omitted: Array, budget: Array, ellipsoid: bool
) -> FailureProbability:
    """Bound a failure on the whole response, of which each channel has ``omitted`` more."""
    bounds, notes = np.array([failure.bound, failure.stirling_bound]), list(failure.notes)
    if failure.duration is not None and failure.duration <= response.shape[2]:
        response, omitted = response[:, :, : failure.duration], np.zeros_like(omitted)
    sums = np.abs(response).sum(axis=2)
    if (cut := omitted > _NOTABLE_TAIL * sums.sum(axis=1, keepdims=True)).any():
        notes.append(f"The estimate counts only {response.shape[2]} samples of a slow response.")
    for i, j in np.argwhere((bounds[0] > 0) | (cut & (bounds[0] == 0))):
        level, sizes = failure.levels[i, j], np.abs(response[i, j])
        if ellipsoid:  # Ben-Tal and Nemirovski, by Hoeffding's inequality
            once = np.array([math.exp(-budget[i, j] / 2), math.nan])
        else:
            once = _binomial_bounds(sizes, level - omitted[i, j])
        # Nothing fails before the response has had time to reach the level.
        early = int(np.searchsorted(sizes.cumsum(), level)) if failure.duration else 0
        bounds[:, i, j] = np.minimum(1.0, once * max(chances(failure) - 2 * early, 0))
    if ellipsoid and not np.isnan(bounds[0]).any():
        bounds[1] = math.nan
        notes.append("The bound is exp(-budget / 2) for each sign and instant.")
    return replace(failure, bound=bounds[0], stirling_bound=bounds[1], notes=tuple(notes))


def _binomial_bounds(sizes: Array, level: float) -> Array:
    """Theorem 5.1, exact and by Stirling, on the number of largest samples that suits it best.

    The theorem weakens with every sample, however small. So the smallest are assumed to conspire,
    and their sum comes off the level.
    """
    sums = np.append(0.0, np.sort(sizes)[::-1].cumsum())
    counts = np.unique(np.geomspace(1, len(sizes), 150).round().astype(int))
    counts = counts[level - (sums[-1] - sums[counts]) > 0]
    covered = np.interp(level - (sums[-1] - sums[counts]), sums, np.arange(len(sums)))
    if not len(counts):
        return np.ones(2)
    best = min(zip(counts, covered, strict=True), key=lambda pair: binomial_bound(*pair))
    return np.array([binomial_bound(*best, stirling=stirling) for stirling in (False, True)])
