"""Both bounds on the continuous-time peak gains of a sampled loop, on one division of the period.

The gain from a free input to an output at the phase ``t`` is a norm of ``row(t) T column(s)``,
summed over all samples of the discrete loop ``T`` and integrated over ``s``, plus the direct gain.
On a cell, each curve is its chord plus a remainder. A norm is convex, so on the chords it is at
most its mean at the ends of an input's cell, and its larger value at the ends of an output's. The
remainders are further channels. Inputs that are constant on the cells give the lower bound.

Dullerud and Francis, "L1 analysis and design of sampled-data systems", and Bamieh, Dahleh and
Pearson, "Minimization of the L-infinity induced norm for sampled-data systems", approximate the
same gain by fast sampling. Chords make the error fall with the square of the cells' width.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustl1.analysis.late_gains import late_gains
from robustl1.systems.lifting import CurveCell, LiftedChannels, LiftedPeriod, Point
from robustl1.systems.realization import Array, Realization
from robustl1.systems.rounded import stable_feedback

#: Upper bounds on the l1 norms of the channels of a stable discrete loop
Norms = Callable[[Realization], Array]
#: The cells of each watched output, or of each free input
Mesh = Sequence[Sequence[CurveCell]]

# Covers the rounding of the curves, which is that of a matrix exponential.
_ROUND_UP = 1 + 1e-9


class PhaseGains(NamedTuple):
    """The gain from each disturbance, in rows that each belong to one of ``errors``."""

    values: Array
    errors: Array

    def peak(self, errors: Sequence[int], weights: Array) -> float:
        """The largest peak of some errors, where ``weights`` are the peaks of the disturbances."""
        return float((self.values[np.isin(self.errors, errors)] @ weights).max(initial=0.0))


class NormMap(NamedTuple):
    """The gains ``left @ norms @ right + direct``, for the channel norms of a lifted loop."""

    left: Array
    right: Array
    direct: Array

    def __call__(self, norms: Array) -> Array:
        """The gains."""
        return self.left @ norms @ self.right + self.direct


class LiftedProof(NamedTuple):
    """A discrete plant, and both bounds as functions of the channel norms of its loop."""

    plant: Realization
    lower: NormMap
    upper: NormMap


def lifted_norms(channels: LiftedChannels, loop: Realization, norms: Norms) -> Array:
    """The norm of every channel of a stable lifted loop."""
    found = np.array(norms(loop))
    for rows, columns, late in channels.late_responses():
        head = loop.select(rows, columns).impulse(late.shape[2])
        found[np.ix_(rows, columns)] += (np.abs(head + late) - np.abs(head)).sum(axis=2)
    return found


class ChordBounds(NamedTuple):
    """Both bounds at each end of a cell, and what separates them, for each disturbance."""

    lower: PhaseGains
    upper: PhaseGains
    #: By the width of the end's own cell
    output_losses: Array
    #: By each of the contributions, in place of the disturbances
    input_losses: Array


class _Contribution(NamedTuple):
    """What one cell of a disturbance, or one value of it, adds: factors on columns of the loop."""

    disturbance: int
    upper: list[tuple[int, float]]
    lower: list[tuple[int, float]]
    #: The number of the free input, and the cell
    place: tuple[int, CurveCell] | None = None


class _End(NamedTuple):
    """One end of a cell of an error, or a sample of it."""

    error: int
    row: int
    remainder: list[tuple[int, float]]
    #: The lower and the upper direct gain at the end, and what the cell may add to the latter
    direct: Array
    #: The number of the watched output, the cell, and the end
    place: tuple[int, CurveCell, Point] | None = None


class Chords:
    """The channels that bound a loop on given cells. A channel that is held too counts as free."""

    def __init__(self, lifted: LiftedPeriod, outputs: Mesh, inputs: Mesh) -> None:
        self._outputs, self._inputs = outputs, inputs
        self.lifted, self.channels, nw = lifted, LiftedChannels(lifted), lifted.plant.nw
        self.contributions = [
            _Contribution(w, [(k, 1.0)], [(k, 1.0)])
            for k, w in enumerate(lifted.held)
            if w not in lifted.free
        ]
        self.ends = [
            _End(z, k, [], np.zeros((3, nw)))
            for k, z in enumerate(lifted.sampled)
            if z not in lifted.watched
        ]
        for j, cells in enumerate(inputs):
            self._add_input(j, cells)
        for i, cells in enumerate(outputs):
            self._add_output(i, cells)
        self.ends.sort(key=lambda end: end.error)
        height, width = self.channels.shape
        self.errors = np.array([end.error for end in self.ends])
        self.rows = [end.row for end in self.ends]
        self.owners = np.eye(nw)[[part.disturbance for part in self.contributions]]
        self.upper = _matrix([part.upper for part in self.contributions], width).T
        self.lower = _matrix([part.lower for part in self.contributions], width).T
        self.remainders = _matrix([end.remainder for end in self.ends], height)
        self.direct = np.stack([end.direct for end in self.ends], axis=1)

    def _add_input(self, j: int, cells: Sequence[CurveCell]) -> None:
        channels, w, curve = self.channels, self.lifted.free[j], self.lifted.input_curves[j]
        self.contributions += [
            _Contribution(w, [(k, 1.0)], [(k, 1.0)]) for k in channels.sampled_values(j)
        ]
        if not cells:
            return
        directions, weights = curve.integrated_remainder(cells)
        columns = [channels.column(direction) for direction in directions]
        for cell, own in zip(cells, weights, strict=True):
            upper = [(channels.impulse(j, end), curve.width(cell) / 2) for end in cell.ends]
            upper += zip(columns, own, strict=True)
            self.contributions.append(
                _Contribution(w, upper, [(channels.pulse(j, cell), 1.0)], (j, cell))
            )

    def _add_output(self, i: int, cells: Sequence[CurveCell]) -> None:
        lifted = self.lifted
        curve, running = lifted.output_curves[i], lifted.direct_gains[i]
        directions, weights = curve.largest_remainder(cells)
        rows = [self.channels.row(direction) for direction in directions]
        for cell, own in zip(cells, weights, strict=True):
            times = lifted.times(cell.ends)
            direct = np.zeros((2, 3, lifted.plant.nw))
            direct[:, 0, lifted.free] = running.lower(times) + lifted.feedthrough[i]
            direct[:, 1, lifted.free] = running.upper(times) + lifted.feedthrough[i]
            direct[:, 2, lifted.free] = running.above_chord(*times)
            for end, gains in zip(cell.ends, direct, strict=True):
                row, remainder = self.channels.output_at(i, end), [*zip(rows, own, strict=True)]
                self.ends.append(_End(lifted.watched[i], row, remainder, gains, (i, cell, end)))

    @cached_property
    def proof(self) -> LiftedProof:
        """Both bounds have one row for each of `ends`. The upper one lacks any late arrivals."""
        ends = np.eye(self.channels.shape[0])[self.rows]
        direct = self.direct[1] + self.direct[2]
        return LiftedProof(
            self.channels.system(),
            NormMap(ends, self.lower @ self.owners / _ROUND_UP, self.direct[0] / _ROUND_UP),
            NormMap(
                ends + self.remainders, _ROUND_UP * self.upper @ self.owners, _ROUND_UP * direct
            ),
        )

    def bounds(self, K: Realization, measure: Norms) -> ChordBounds | None:
        """The bounds for a controller; ``None`` unless it is proved to stabilize."""
        if (loop := stable_feedback(self.proof.plant, K, True)) is None:
            return None
        if not np.isfinite(norms := lifted_norms(self.channels, loop, measure)).all():
            return None
        (_, lower, upper), (at_ends, between) = self.proof, self._late_gains(loop)
        return ChordBounds(
            PhaseGains(lower(norms), self.errors),
            PhaseGains(upper(norms) + at_ends @ self.owners + between, self.errors),
            self.remainders @ norms @ lower.right + self.direct[2] + between,
            upper.left @ norms @ (self.upper - self.lower) + at_ends,
        )

    def _late_gains(self, loop: Realization) -> tuple[Array, Array]:
        """What late arrivals add to each contribution at each end, and within the end's cell."""
        lifted, channels = self.lifted, self.channels
        at_ends = np.zeros((len(self.ends), len(self.contributions)))
        between = np.zeros(self.direct[0].shape)
        for (i, j), arrivals in lifted.late_arrivals.items():
            cells, lags = self._inputs[j], max(late.lags for late in arrivals)
            ends = [k for k, end in enumerate(self.ends) if end.place and end.place[0] == i]
            parts = [
                k for k, part in enumerate(self.contributions) if part.place and part.place[0] == j
            ]
            # An input's curve runs backward in time.
            columns = [channels.impulse(j, end) for cell in cells for end in cell.ends[::-1]]
            head = loop.select([self.rows[k] for k in ends], columns).impulse(lags)
            heads, spans = head.reshape(-1, 2, len(cells), 2, lags), lifted.spans(j, cells)
            for pair, cell, own in zip(
                np.reshape(ends, (-1, 2)), self._outputs[i], heads, strict=True
            ):
                phases = np.array([lifted.phase(end) for end in cell.ends], dtype=float)
                added, between[pair, lifted.free[j]] = late_gains(arrivals, phases, spans, own)
                at_ends[pair[:, None], parts] = added
        return at_ends, between


def _matrix(rows: Sequence[Sequence[tuple[int, float]]], width: int) -> Array:
    M = np.zeros((len(rows), width))
    for k, entries in enumerate(rows):
        for place, factor in entries:
            M[k, place] += factor
    return M
