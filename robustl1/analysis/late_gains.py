"""The upper bound on a gain in the periods in which a disturbance arrives late.

There the loop's response is the lifted loop's, which is linear between the ends of the cells, plus
that of `LateArrival`. Each cell of the input is cut where the latter jumps, and the phase of the
output is swept in steps so fine that the jump hardly counts.
"""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from robustl1.systems.lifting.late_arrivals import LateArrival
from robustl1.systems.realization import Array

# The steps of the phase in a period
_PHASES = 4096


def late_gains(
    arrivals: Sequence[LateArrival],
    phases: Array,
    spans: Sequence[tuple[Fraction, Fraction]],
    head: Array,
) -> tuple[Array, float]:
    """What late arrivals add on one cell of an output: at its ends, and at most between them.

    ``phases`` are those ends, and ``spans`` the cells of the input, in periods. ``head`` is the
    lifted loop's response at both ends, to impulses at the start and at the end of each span, by
    lag. The first answer has a column for each span.
    """
    period, steps = arrivals[0].period, int(np.ceil(_PHASES * (phases[1] - phases[0])))
    shares = np.linspace(0, 1, steps + 1)
    mixes = np.column_stack([1 - shares, shares])
    widths = period * np.array([end - start for start, end in spans], dtype=float)
    timing = [late.arrivals(spans) for late in arrivals]
    gains, before = np.zeros((steps + 1, len(spans))), np.zeros((2, len(spans)))
    for lag in np.unique([lags for lags, _ in timing]):
        own = np.any([lags == lag for lags, _ in timing], axis=0)
        # An arrival in another period is, for this one, as good as one that is still to come.
        times = [np.where(lags[own, None] == lag, t[own], [2.0, 3.0]) for lags, t in timing]
        values = np.tensordot(mixes, head[..., lag][:, own], 1)
        gains[:, own] += _means(arrivals, mixes @ phases, times, values) * widths[own]
        before[:, own] += np.abs(head[..., lag][:, own]).mean(axis=2) * widths[own]
    total = gains.sum(axis=1)
    between = float((total - mixes @ total[[0, -1]]).max())
    between += sum(late.shift_error(period * (phases[1] - phases[0]) / steps) for late in arrivals)
    # The widest cell sets the error of the chords, which the wide cells share.
    wide = 2 * widths > widths.max()
    errors = sum(late.chord_error(widths.max()) for late in arrivals) * wide / wide.sum()
    return gains[[0, -1]] - before + errors, between


def _means(
    arrivals: Sequence[LateArrival], phases: Array, times: list[Array], values: Array
) -> Array:
    """The mean absolute response over each span at each phase, by the trapezoidal rule."""
    ages = [np.subtract.outer(phases, t[:, 0])[..., None] for t in times]
    lengths = [np.diff(t) for t in times]
    # The shares of each span that have arrived
    cuts = [np.clip(age / length, 0, 1) for age, length in zip(ages, lengths, strict=True)]
    edges = np.sort(np.concatenate([0 * cuts[0], *cuts, 0 * cuts[0] + 1], axis=2), axis=2)
    total = np.zeros(edges[..., 1:].shape)
    for x in (edges[..., :-1], edges[..., 1:]):
        response = values[..., :1] * (1 - x) + values[..., 1:] * x
        for late, age, length, cut in zip(arrivals, ages, lengths, cuts, strict=True):
            response += late.tabulated(age - x * length) * (edges[..., :-1] < cut)
        total += np.abs(response) / 2
    return (total * np.diff(edges)).sum(axis=2)
