"""Structured uncertainty around a continuous plant that a sampled controller closes.

A block acts at all times, so its channels are free between the samples. The test is then that of a
discrete loop in which each phase of an error is a row of its block. It is still exact (Khammash,
"Necessary and sufficient conditions for the robustness of time-varying systems with applications to
sampled-data systems").
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from robustl1.analysis import perron
from robustl1.analysis.between_samples import Goal, PeakBounds, PeakMeter
from robustl1.analysis.chords import PhaseGains
from robustl1.analysis.l1 import loop_norms
from robustl1.analysis.perron import BlockLayout
from robustl1.systems.lifting import LiftedPeriod, LiftedPlant, Parts
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array, Realization

#: The spectral radius, the worst-case gain, or the radius over the uncertainty alone
Figure = Literal["radius", "gain", "stability"]

#: The accuracy of a report
REPORT_ACCURACY = 1e-3
# The worst-case gain magnifies errors by 1 / (1 - radius). They are made up for to this factor.
_MOST_MAGNIFIED = 30.0
# Scalings this close to the best stay moderate, and show well enough which channels matter.
_SLACK = 1e-3


def by_phases(layout: BlockLayout, gains: PhaseGains) -> tuple[Array, BlockLayout]:
    """The row norms of gains at several phases, and the layout of those rows."""
    return layout.row_norms(gains.values), replace(layout, z=layout.z[gains.errors])


def robust_value(layout: BlockLayout, gains: PhaseGains, figure: Figure) -> float:
    """One figure of a loop with these gains."""
    if figure == "stability":
        return perron.stability_radius(*by_phases(layout, gains))[0]
    measure = perron.worst_gain if figure == "gain" else perron.spectral_radius
    return measure(*by_phases(layout, gains))[0]


class SampledUncertainty:
    """Measures controllers against the blocks on the channels of a sampled plant.

    The performance block is held and sampled, unless it counts ``between_samples`` too. With
    ``samples_too``, lifted plants have every channel of the sampled plant besides.
    """

    def __init__(
        self,
        plant: Plant,
        layout: BlockLayout,
        between_samples: bool = False,
        samples_too: bool = False,
    ) -> None:
        assert plant.continuous is not None
        self.plant, self.layout, self.between_samples = plant, layout, between_samples
        w, z = (layout.uncertain[side] | between_samples for side in (layout.w, layout.z))
        free, watched, held, sampled = (
            np.flatnonzero(own).tolist() for own in (w, z, ~w | samples_too, ~z | samples_too)
        )
        self.lifted = LiftedPeriod(
            plant.continuous, free=free, watched=watched, held=held, sampled=sampled
        )
        self._meter, self._samples_too = PeakMeter(self.lifted, loop_norms), samples_too

    def measure(
        self, K: Realization, accuracy: float = REPORT_ACCURACY, others: Sequence[Goal] = ()
    ) -> PeakBounds | None:
        """Bounds for the user's ``K``, from which every figure has this accuracy."""

        def goals(bounds: PeakBounds) -> Iterator[Goal]:
            yield from others
            yield from self._goals(bounds, accuracy, "radius")
            if self.layout.performance is not None:
                yield from self._goals(bounds, accuracy, "gain")

        return self._meter.measure(K, goals)

    def refined(
        self,
        parts: Parts,
        K: Realization,
        accuracy: float,
        figure: Figure,
        others: Sequence[Goal] = (),
    ) -> Parts:
        """Parts on which one figure of the user's ``K`` has this ``accuracy``."""
        return self._meter.refined_parts(
            parts, K, lambda bounds: [*others, *self._goals(bounds, accuracy, figure)]
        )

    def on_parts(self, parts: Parts) -> tuple[LiftedPlant, BlockLayout]:
        """A lifted plant whose leading channels make each block a full one over its parts."""
        period, lifted, layout = self.lifted, parts.plant(self.lifted), self.layout
        rows = _by_owner(lifted.errors, period.sampled, period.watched)
        cols = _by_owner(lifted.disturbances, period.held, period.free)
        own = replace(
            layout, z=layout.z[lifted.errors[rows]], w=layout.w[lifted.disturbances[cols]]
        )
        if self._samples_too:
            rows, cols = [*rows, *period.sampled], [*cols, *period.held]
        return lifted.arranged(rows, cols), own

    def _goals(self, bounds: PeakBounds, accuracy: float, figure: Figure) -> Iterator[Goal]:
        if figure == "gain":
            return self._gain_goals(bounds, accuracy)
        return self._radius_goals(bounds, accuracy, self.layout.uncertain | (figure == "radius"))

    def _goal(self, block: int, d: Array, accuracy: float, size: float = 0.0) -> Goal:
        errors = np.flatnonzero(self.layout.z == block).tolist()
        return Goal(errors, d[self.layout.w], accuracy, size)

    def _radius_goals(self, bounds: PeakBounds, accuracy: float, kept: Array) -> Iterator[Goal]:
        """For the spectral radius over some blocks: each block's peak at the best scalings."""
        R, layout = by_phases(self.layout, bounds.upper)
        radius, d, _ = perron.spectral_radius(R * kept * kept[layout.z, None], layout, _SLACK)
        # A verdict needs more digits the closer the radius is to 1.
        accuracy = min(accuracy, max(abs(1 - radius) / 2, accuracy / _MOST_MAGNIFIED))
        for block in np.flatnonzero(kept).tolist() if radius else ():
            yield self._goal(block, d * kept, accuracy, radius * d[block])

    def _gain_goals(self, bounds: PeakBounds, accuracy: float) -> Iterator[Goal]:
        """For the stability margin and the worst-case gain."""
        yield from self._radius_goals(bounds, accuracy, self.layout.uncertain)
        R, layout = by_phases(self.layout, bounds.upper)
        gain, d, _ = perron.worst_gain(R, layout)
        if math.isfinite(gain):
            room = max(1 - perron.stability_radius(R, layout)[0], 1 / _MOST_MAGNIFIED)
            for block in range(layout.size):
                yield self._goal(block, d, accuracy / 2 * (room if layout.uncertain[block] else 1))


def _by_owner(owners: Array, discrete: list[int], continuous: list[int]) -> list[int]:
    """The channels of a lifted plant by their signal, without the samples of continuous ones."""
    order = np.argsort(owners, kind="stable").tolist()
    return [k for k in order if k >= len(discrete) or owners[k] not in continuous]
