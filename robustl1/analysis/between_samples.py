"""The peak gains of a sampled loop in continuous time, to any accuracy.

The cells of `robustl1.analysis.chords` are halved where they keep the two bounds apart.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from robustl1.analysis.chords import (
    ChordBounds,
    Chords,
    LiftedProof,
    Norms,
    PhaseGains,
    lifted_norms,
)
from robustl1.analysis.l1 import channel_norms
from robustl1.errors import PlantError
from robustl1.runtime.budget import overdue
from robustl1.systems.lifting import CurveCell, LiftedChannels, LiftedPeriod, Parts
from robustl1.systems.lifting.curves import ExponentialCurve
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array, Realization
from robustl1.systems.rounded import stable_feedback

#: How far above the truth a reported peak may be. Half of the 1% that is promised.
ACCURACY = 5e-3

#: A peak this many times its value at the samples, or its limit, gets a note.
NOTABLE = 1.05

# Beyond so many channels or passes, the bounds are returned as they are.
_MOST_CHANNELS, _MOST_PASSES = 400_000, 24
# The outputs' cells and the inputs' may each use this share of the accuracy. The direct gain has
# the rest.
_SHARE = 0.47
# Halving a cell cuts its loss to a quarter. Cells within this factor of the worst are split too.
_QUARTER = 4.0
# The most times that a cell is halved in one pass
_MOST_HALVINGS = 8
# A design's plant must be accurate at the phases whose gain is at least this share of the peak.
_NEARLY_CRITICAL = 0.8


class Goal(NamedTuple):
    """The peak of some errors, for disturbances with the peaks ``weights``, and its accuracy."""

    errors: Sequence[int]
    weights: Array
    accuracy: float
    #: A peak below this needs no more accuracy than one of this size.
    size: float = 0.0

    def allowance(self, lower: PhaseGains) -> float:
        """How far apart the bounds may be."""
        return self.accuracy * max(lower.peak(self.errors, self.weights), self.size)


@dataclass(frozen=True, eq=False)
class PeakBounds:
    """Gains that some input reaches, gains that none exceeds, and what proves the latter."""

    lower: PhaseGains
    upper: PhaseGains
    #: ``None`` with late arrivals, which are no part of its plant.
    proof: LiftedProof | None


@dataclass(frozen=True, eq=False)
class BetweenSamples:
    """An objective in continuous time: it lies between ``least`` and ``value``."""

    value: float
    least: float
    #: What they were computed from
    bounds: PeakBounds
    #: Sentences for the summary
    cautions: tuple[str, ...] = ()

    def describe(self) -> str:
        """The value as a summary shows it."""
        if self.value <= (1 + 2 * ACCURACY) * self.least or math.isinf(self.value):
            return f"{self.value:.6g} in continuous time"
        return f"{self.value:.6g} at most, and {self.least:.6g} at least, in continuous time"


def unproved_loop() -> PlantError:
    """The error for a loop on which `PeakMeter.measure` fails."""
    return PlantError(
        "The time between samples cannot be bounded, because a state of the continuous plant is "
        "not proved to decay. If it belongs to an integrating weight, which a disturbance between "
        "the samples drives without limit, move its pole slightly into the stable region."
    )


def excess_caution(
    lifted: LiftedPeriod, value: float, gamma: float, names: Sequence[str], remedy: str
) -> tuple[str, ...]:
    """The note on an objective that is much higher in continuous time, if it is."""
    if not value > NOTABLE * gamma:
        return ()
    unfiltered = [
        names[w]
        for j, w in enumerate(lifted.free)
        if lifted.sampled_columns(j)
        and (lifted.input_curves[j].whole or lifted.feedthrough[:, j].any())
    ]
    aliasing = (
        f" The controller samples {', '.join(unfiltered)} unfiltered, so a spike at a sampling "
        "instant misleads it: put the anti-aliasing filter, or a weight with a pole, into P."
    )
    return (
        f"Between samples the gain can reach {value:.4g}, while gamma is {gamma:.4g}: gamma "
        f"holds each disturbance for a period, and counts the samples only. {remedy}"
        + aliasing
        * bool(unfiltered),
    )


#: What to measure, which may depend on what has been measured so far
Goals = Callable[[PeakBounds], Iterable[Goal]]


class PeakMeter:
    """Measures controllers on one plant. It keeps its cells, which suit the next one as a rule."""

    def __init__(self, lifted: LiftedPeriod, norms: Norms | None = None) -> None:
        self.lifted, self._norms = lifted, norms or partial(channel_norms, tol=1e-7)
        self._outputs = [
            curve.whole if lifted.is_constant(i) else _split_all(curve)
            for i, curve in enumerate(lifted.output_curves)
        ]
        self._inputs = [_split_all(curve) for curve in lifted.input_curves]
        self._chords = Chords(lifted, self._outputs, self._inputs)

    def measure(self, K: Realization, goals: Goals) -> PeakBounds | None:
        """The bounds for the user's controller ``K``; ``None`` unless it is proved to stabilize."""
        for passes_left in range(_MOST_PASSES, -1, -1):
            chords = self._chords
            if (found := chords.bounds(K, self._norms)) is None:
                return None
            bounds = PeakBounds(*found[:2], None if self.lifted.late_arrivals else chords.proof)
            spent = not passes_left or math.prod(chords.channels.shape) > _MOST_CHANNELS
            if spent or overdue() or not self._refine(found, goals(bounds)):
                break
        return bounds

    def _refine(self, bounds: ChordBounds, goals: Iterable[Goal]) -> bool:
        """Split the cells that keep a goal from its accuracy. Return whether there were any."""
        chords, lifted = self._chords, self.lifted
        outputs: list[dict[CurveCell, float]] = [{} for _ in self._outputs]
        inputs: list[dict[CurveCell, float]] = [{} for _ in self._inputs]
        for goal in goals:
            allowed = goal.allowance(bounds.lower)
            level = bounds.lower.peak(goal.errors, goal.weights) + allowed
            above = np.isin(chords.errors, goal.errors) & (
                bounds.upper.values @ goal.weights > level
            )
            own = bounds.output_losses @ goal.weights
            shares = bounds.input_losses * (chords.owners @ goal.weights)
            allowed = _SHARE * allowed or math.ulp(0.0)
            for k in np.flatnonzero(above & (own > allowed)):
                if place := chords.ends[k].place:
                    _mark(outputs[place[0]], place[1], float(own[k]) / allowed)
            shares = shares[above & (shares.sum(axis=1) > allowed)]
            for losses in shares:
                for k in np.flatnonzero(_QUARTER * losses > losses.max()):
                    if cell := chords.contributions[k].place:
                        _mark(inputs[cell[0]], cell[1], float(losses.sum()) / allowed)
        before = self._outputs, self._inputs
        self._outputs = list(map(_split, lifted.output_curves, self._outputs, outputs))
        self._inputs = list(map(_split, lifted.input_curves, self._inputs, inputs))
        if before == (self._outputs, self._inputs):
            return False
        self._chords = Chords(lifted, self._outputs, self._inputs)
        return True

    def refined_parts(self, parts: Parts, K: Realization, goals: Goals) -> Parts:
        """Parts on which the gains of a stabilizing ``K`` come close to those of continuous time.

        The phases at which it peaks are added, as in an exchange algorithm, and the cells in which
        its worst input changes sign are halved.
        """
        if (bounds := self.measure(K, goals)) is None:
            return parts
        chords, phases = self._chords, [list(own) for own in parts.phases]
        checked = []
        for goal in goals(bounds):
            values, allowed = bounds.lower.values @ goal.weights, goal.allowance(bounds.lower) / 2
            critical = _NEARLY_CRITICAL * bounds.lower.peak(goal.errors, goal.weights)
            for error in goal.errors:
                own = np.flatnonzero((chords.errors == error) & (values >= critical)).tolist()
                places = {k: place for k in own if (place := chords.ends[k].place)}
                seen = [k for k in own if k not in places or places[k][2] in phases[places[k][0]]]
                worst = max(own, key=values.__getitem__, default=None)
                if worst is not None and values[worst] > values[seen].max(initial=0.0) + allowed:
                    phases[places[worst][0]].append(places[worst][2])
                    seen.append(worst)
                checked += [(k, goal.weights, allowed) for k in seen]
        cells = self._refined_cells(parts, K, checked)
        return Parts(tuple(tuple(sorted(set(own))) for own in phases), cells)

    def _refined_cells(
        self, parts: Parts, K: Realization, checked: list[tuple[int, Array, float]]
    ) -> tuple[tuple[CurveCell, ...], ...]:
        """Halve cells until, at each checked end, they lose little against the finest."""
        lifted, channels, ends = self.lifted, LiftedChannels(self.lifted), self._chords.ends
        places = [ends[k].place for k, *_ in checked]
        rows = [
            channels.output_at(place[0], place[2]) if place else ends[k].row
            for (k, *_), place in zip(checked, places, strict=True)
        ]
        # Each cell that contains one of the finest, with the columns of those that it contains
        finest: dict[tuple[int, CurveCell], list[int]] = {}
        for j, cells in enumerate(self._inputs):
            for cell in cells:
                for up in range(cell.level + 1):
                    wider = CurveCell(cell.piece, cell.level - up, cell.number >> up)
                    finest.setdefault((j, wider), []).append(channels.pulse(j, cell))
        columns = {place: channels.pulse(*place) for place in finest}
        if not rows or not columns or not (loop := stable_feedback(channels.system(), K, True)):
            return parts.cells
        norms = lifted_norms(channels, loop, self._norms)
        chosen = {(j, cell) for j, cells in enumerate(parts.cells) for cell in cells}
        for row, (_, weights, allowed) in zip(rows, checked, strict=True):
            loss = {
                (j, cell): weights[lifted.free[j]] * (norms[row, own].sum() - norms[row, column])
                for ((j, cell), own), column in zip(finest.items(), columns.values(), strict=True)
            }
            while sum(map(loss.__getitem__, chosen)) > allowed:
                j, cell = max(sorted(chosen), key=loss.__getitem__)
                chosen ^= {(j, cell), *((j, half) for half in cell.split())}
        return tuple(
            tuple(cell for k, cell in sorted(chosen) if k == j) for j in range(len(parts.cells))
        )


def whole_peak(plant: Plant, K: Realization, gamma: float, remedy: str) -> BetweenSamples:
    """The l1 norm of the whole loop of a sampled plant and the user's ``K``, in continuous time."""
    assert plant.continuous is not None
    lifted = LiftedPeriod(plant.continuous, free=range(plant.nw), watched=range(plant.nz))
    goal = Goal(range(plant.nz), np.ones(plant.nw), ACCURACY)
    if (bounds := PeakMeter(lifted).measure(K, lambda _: [goal])) is None:
        raise unproved_loop()
    value, least = (gains.peak(goal.errors, goal.weights) for gains in (bounds.upper, bounds.lower))
    cautions = excess_caution(lifted, value, gamma, plant.w_names, remedy)
    return BetweenSamples(value, least, bounds, cautions)


def _split_all(curve: ExponentialCurve) -> list[CurveCell]:
    return [part for cell in curve.whole for part in cell.split(2)]


def _mark(excesses: dict[CurveCell, float], cell: CurveCell, excess: float) -> None:
    excesses[cell] = max(excess, excesses.get(cell, 0.0))


def _split(
    curve: ExponentialCurve, cells: list[CurveCell], excesses: dict[CurveCell, float]
) -> list[CurveCell]:
    """Halve each cell that has an excess, and twice if once will not do.

    A large excess at the start of a piece is that of a fast mode, so its cells shrink toward there.
    """
    found = []
    for cell in cells:
        excess, room = excesses.get(cell, 0.0), curve.halvings_left(cell)
        if cell.number == 0 and excess > _QUARTER**2:
            depth = min(room, int(math.log2(min(excess, 2.0**_MOST_HALVINGS))))
            found += [CurveCell(cell.piece, cell.level + depth)]
            found += [CurveCell(cell.piece, cell.level + k, 1) for k in range(depth, 0, -1)]
        else:
            found += cell.split(min(room, 2 if excess > _QUARTER else 1 if excess else 0))
    return found
