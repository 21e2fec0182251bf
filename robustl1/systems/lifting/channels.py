"""A choice of rows and columns of a lifted period, and the discrete plant that they make."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from robustl1.systems.lifting.curves import CurveCell, Point
from robustl1.systems.lifting.period import LiftedPeriod
from robustl1.systems.realization import Array, Realization


class LiftedChannels:
    """Each method adds a channel, unless it is there already, and returns its place in the loop.

    Free inputs and watched outputs are counted as in the lists of the `LiftedPeriod`.
    """

    def __init__(self, lifted: LiftedPeriod) -> None:
        self.lifted = lifted
        self._rows: list[Array] = []
        self._columns: list[Array] = []
        self._known: dict[Hashable, int] = {}
        self._points: list[dict[int, Point]] = [{} for _ in lifted.watched]
        self._pulses: list[dict[int, CurveCell]] = [{} for _ in lifted.free]

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the loop."""
        lifted = self.lifted
        return len(lifted.sampled) + len(self._rows), len(lifted.held) + len(self._columns)

    def row(self, vector: Array, key: Hashable = None) -> int:
        """Any row. Those with the same ``key`` are one."""
        if key is None or key not in self._known:
            self._known[key] = self.shape[0]
            self._rows.append(vector)
        return self._known[key]

    def column(self, vector: Array, key: Hashable = None) -> int:
        """Any column. Those with the same ``key`` are one."""
        if key is None or key not in self._known:
            self._known[key] = self.shape[1]
            self._columns.append(vector)
        return self._known[key]

    def output_at(self, i: int, point: Point) -> int:
        """A watched output at one phase."""
        place = self.row(self.lifted.output_curves[i].at(point), ("output", i, point))
        self._points[i][place] = point
        return place

    def impulse(self, j: int, point: Point) -> int:
        """A unit impulse of a free input at one phase."""
        return self.column(self.lifted.input_curves[j].at(point), ("impulse", j, point))

    def pulse(self, j: int, cell: CurveCell) -> int:
        """A free input that is 1 on one cell of the period."""
        place = self.column(self.lifted.input_curves[j].integral(cell), ("pulse", j, cell))
        self._pulses[j][place] = cell
        return place

    def sampled_values(self, j: int) -> list[int]:
        """The values of a free input that the controller, or a sampled error, reads directly."""
        columns = self.lifted.sampled_columns(j)
        return [self.column(column, ("value", j, k)) for k, column in enumerate(columns)]

    def system(self) -> Realization:
        """The plant, without `late_responses`."""
        return self.lifted.system(self._rows, self._columns)

    def late_responses(self) -> Iterator[tuple[list[int], list[int], Array]]:
        """Rows, columns of pulses, and an impulse response that the loop has there besides."""
        lifted = self.lifted
        for (i, j), arrivals in lifted.late_arrivals.items():
            points, pulses = self._points[i], self._pulses[j]
            phases = np.array([lifted.phase(point) for point in points.values()], dtype=float)
            spans = lifted.spans(j, list(pulses.values()))
            yield list(points), list(pulses), _summed([a.pulses(phases, spans) for a in arrivals])


def _summed(responses: Sequence[Array]) -> Array:
    total = np.zeros((*responses[0].shape[:2], max(h.shape[2] for h in responses)))
    for h in responses:
        total[:, :, : h.shape[2]] += h
    return total
