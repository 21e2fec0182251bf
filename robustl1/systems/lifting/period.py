"""One period of a continuous plant under sampled control, with its signals as curves.

This is the lifting of Bamieh, Pearson, Francis and Tannenbaum, "A lifting technique for linear
periodic systems with applications to sampled-data control". A discrete system carries the state
from one sample to the next. An impulse of a free input at any phase is a column of that system, and
a watched output at any phase is a row. What such an impulse does to such an output within the same
period is beyond the controller's reach, and is kept apart as the direct gain.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.linalg as sla

from robustl1.systems.continuous import NOW, ContinuousPlant, Taps
from robustl1.systems.lifting.curves import (
    CurveCell,
    ExponentialCurve,
    Flow,
    Point,
    RunningIntegral,
)
from robustl1.systems.lifting.late_arrivals import LateArrival
from robustl1.systems.realization import Array, Realization, reachability

#: Names a state of the discrete system that is not one of the plant's.
Register = tuple[str, int, int]


class LiftedPeriod:
    """A plant whose disturbances are ``held`` or ``free``, and errors ``sampled`` or ``watched``.

    A channel may be both. `base` has the inputs ``[held, u]`` and the outputs ``[sampled, y]``. A
    column covers its next state and its outputs, and a row its state and its inputs.
    """

    def __init__(
        self,
        plant: ContinuousPlant,
        *,
        free: Sequence[int],
        watched: Sequence[int],
        held: Sequence[int] = (),
        sampled: Sequence[int] = (),
    ) -> None:
        self.plant, self.period = plant, plant.period
        self.free, self.watched = list(free), list(watched)
        self.held, self.sampled = list(held), list(sampled)
        inputs = [*held, *range(plant.nw, plant.nw + plant.ncon), *free]
        outputs = [*sampled, *range(plant.nz, plant.nz + plant.nmeas), *watched]
        self._nv, self._no = len(held) + plant.ncon, len(sampled) + plant.nmeas
        positions = range(self._nv, len(inputs)), range(self._no, len(outputs))
        self._A, self._B, self._C, self._D = plant.tapped(inputs, outputs, *positions)
        self._flows: dict[tuple[bytes, Fraction], Flow] = {}
        self._n = len(self._A)
        #: Each held input with each of its delays. Between breaks, they act as constant states.
        self._holds = sorted(
            {(j, d) for j in range(self._nv) for d, _ in _taps(self._B, j)}
            | {
                (j, d)
                for j in range(self._nv)
                for d, M in self._D.items()
                if M[self._no :, j].any()
            }
        )
        reads = [d for d, M in self._C.items() if M[: self._no].any()]
        self._breaks = sorted({NOW, *(d % 1 for _, d in self._holds), *(-d % 1 for d in reads)})
        self._pieces = list(pairwise([*self._breaks, Fraction(1)]))
        self._slots = {name: self._n + k for k, name in enumerate(self._registers())}
        self._order = self._n + len(self._slots)
        self._starts, self.base = self._stepped()

    def _flow(self, F: Array, length: Fraction) -> Flow:
        key = F.tobytes(), length
        if key not in self._flows:
            self._flows[key] = Flow(F, float(length) * self.period)
        return self._flows[key]

    def _step(self, F: Array, length: Fraction) -> Array:
        return self._flow(F, length).steps[0] if length else np.eye(len(F))

    @cached_property
    def _paths(self) -> Array:
        return reachability(self._A)

    def _reached(self, b: Array) -> Array:
        return np.flatnonzero(self._paths[:, b != 0].any(axis=1))

    def _registers(self) -> list[Register]:
        """Past held inputs, outputs that wait for their sample, and late effects of free inputs."""
        names: list[Register] = []
        for j in range(self._nv):
            delays = [d for taps in (self._B, self._D) for d, _ in _taps(taps, j)]
            names += [("past", j, lag) for lag in range(1, math.ceil(max([NOW, *delays])) + 1)]
        for i in range(self._no):
            lags = [math.ceil(d) for d, M in self._C.items() if M[i].any()]
            for j in range(len(self.free)):
                lags += [lag for group in self._sampled_gains(j) for lag in group if group[lag][i]]
            names += [("due", i, lag) for lag in range(1, max([0, *lags]) + 1)]
        waits = np.zeros(self._n + len(names), dtype=int)
        for j in range(len(self.free)):
            for delay, b in _taps(self._B, self._nv + j):
                reached = self._reached(b)
                due = [
                    self._n + names.index(("due", i, math.ceil(d)))
                    for d, M in self._C.items()
                    for i in np.flatnonzero(M[: self._no, reached].any(axis=1)).tolist()
                    if d % 1
                ]
                touched = [*reached, *due]
                waits[touched] = np.maximum(waits[touched], math.ceil(delay))
        return names + [("late", k, lag + 1) for k, w in enumerate(waits) for lag in range(w)]

    def _sampled_gains(self, j: int) -> list[dict[int, Array]]:
        """For each phase at which a free input is sampled directly: the gains, by their lag."""
        taps = [(d, g[: self._no]) for d, g in _taps(self._D, self._nv + j) if g[: self._no].any()]
        groups = [[tap for tap in taps if tap[0] % 1 == p] for p in {d % 1 for d, _ in taps}]
        return [{int(d - group[0][0]): g for d, g in group} for group in groups]

    def _past(self, j: int, lag: int) -> int:
        """The place of a held input in a row."""
        return self._slots["past", j, lag] if lag else self._order + j

    def _due(self, i: int, lag: int) -> int:
        """The place in a column of an output that is sampled so many periods later."""
        return self._slots["due", i, lag] if lag else self._order + i

    @cached_property
    def _holding(self) -> Array:
        """The dynamics of the states together with the held signals."""
        F = np.zeros((self._n + len(self._holds),) * 2)
        F[: self._n, : self._n] = self._A
        for k, (j, delay) in enumerate(self._holds):
            F[: self._n, self._n + k] = self._B[delay][:, j] if delay in self._B else 0.0
        return F

    def _stepped(self) -> tuple[list[Array], Realization]:
        """The states and held signals at the start of each piece, as rows, and the whole step."""
        n, order = self._n, self._order
        M, x, starts = (
            np.zeros((order + self._no, order + self._nv)),
            np.eye(n, order + self._nv),
            [],
        )
        for start, end in self._pieces:
            for delay, C in self._C.items():
                for i in np.flatnonzero(C[: self._no].any(axis=1) & (-delay % 1 == start)):
                    M[self._due(int(i), math.ceil(delay))] += C[i] @ x
            holds = np.zeros((len(self._holds), x.shape[1]))
            for k, (j, delay) in enumerate(self._holds):
                holds[k, self._past(j, math.ceil(delay - start))] = 1.0
            starts.append(np.vstack([x, holds]))
            x = self._step(self._holding.T, end - start).T[:n] @ starts[-1]
        M[:n] = x
        for j in range(self._nv):
            for delay, gains in _taps(self._D, j):
                M[order:, self._past(j, max(0, math.ceil(delay)))] += gains[: self._no]
        for (kind, k, lag), slot in self._slots.items():
            if kind == "past":
                M[slot, self._past(k, lag - 1)] = 1.0
            else:
                M[self._due(k, lag - 1) if kind == "due" else self._late(k, lag - 1), slot] = 1.0
        sides = slice(order), slice(order, None)
        return starts, Realization(*(M[rows, cols] for rows in sides for cols in sides))

    def _late(self, k: int, lag: int) -> int:
        """The place in a column of a change of state ``k`` that comes so many periods later."""
        return self._slots["late", k, lag] if lag else k

    @cached_property
    def output_curves(self) -> list[ExponentialCurve]:
        """For each watched output, its row at each phase."""
        F, curves = self._holding.T, []
        pieces = [
            (self._flow(F, end - start), rows.T)
            for (start, end), rows in zip(self._pieces, self._starts, strict=True)
        ]
        for i in range(self._no, self._no + len(self.watched)):
            holds = [self._D[d][i, j] if d in self._D else 0.0 for j, d in self._holds]
            curves.append(ExponentialCurve(np.append(self._C[NOW][i], holds), pieces))
        return curves

    def phase(self, point: Point) -> Fraction:
        """The time since the last sample of a point of an output's curve, in periods."""
        start, end = self._pieces[point.piece]
        return start + (end - start) * point.share

    def times(self, points: Sequence[Point]) -> Array:
        """The same for several points, in seconds."""
        return self.period * np.array([float(self.phase(point)) for point in points])

    def is_constant(self, i: int) -> bool:
        """Whether a watched output reads nothing that changes between two samples."""
        return len(self._pieces) == 1 and not self._C[NOW][self._no + i].any()

    def jumps(self, i: int) -> bool:
        """Whether a watched output jumps with a held input."""
        return any(M[self._no + i, : self._nv].any() for M in self._D.values())

    @cached_property
    def _endings(self) -> list[Array]:
        """For each piece, the columns of the states at its end."""
        found = [np.eye(self._order + self._no, self._n)]
        for start, end in reversed(self._pieces[1:]):
            E = found[-1] @ self._step(self._A, end - start)
            for delay, C in self._C.items():
                for i in np.flatnonzero(C[: self._no].any(axis=1) & (-delay % 1 == start)):
                    E[self._due(int(i), math.ceil(delay))] += C[i]
            found.append(E)
        return found[::-1]

    def _input_pieces(self, j: int) -> list[tuple[Fraction, Fraction]]:
        """The parts of the period in which no tap of a free input passes a break."""
        delays = [NOW, *(delay for delay, _ in _taps(self._B, self._nv + j))]
        return list(
            pairwise([*sorted({(t - d) % 1 for t in self._breaks for d in delays}), NOW + 1])
        )

    @cached_property
    def input_curves(self) -> list[ExponentialCurve]:
        """For each free input, the column of an impulse at each phase.

        Each piece runs backward in time, so that fast modes show at its start. An input that
        drives no state has no piece.
        """
        return [self._input_curve(j) for j in range(len(self.free))]

    def _input_curve(self, j: int) -> ExponentialCurve:
        taps = [(delay, b, self._reached(b)) for delay, b in _taps(self._B, self._nv + j)]
        if not taps:
            return ExponentialCurve(np.zeros(0), [])
        F, pieces = sla.block_diag(*(self._A[np.ix_(own, own)] for *_, own in taps)), []
        for start, end in self._input_pieces(j):
            parts = []
            for delay, _, own in taps:
                lag, arrival = divmod(start + delay, 1)
                piece = sum(t <= arrival for t in self._breaks) - 1
                rest = self._pieces[piece][1] - arrival - (end - start)
                E = self._endings[piece] @ self._step(self._A, rest)[:, own]
                parts.append(np.zeros(E.shape))
                for k in np.flatnonzero(E.any(axis=1)).tolist():
                    parts[-1][self._late(k, lag)] = E[k]
            pieces.append((self._flow(F, end - start), np.hstack(parts)))
        return ExponentialCurve(np.concatenate([b[own] for _, b, own in taps]), pieces)

    def spans(self, j: int, cells: Sequence[CurveCell]) -> list[tuple[Fraction, Fraction]]:
        """The phases at which cells of an input start and end."""
        pieces, found = self._input_pieces(j), []
        for cell in cells:
            start, end = pieces[cell.piece]
            last, first = (end - (end - start) * point.share for point in cell.ends)
            found.append((first, last))
        return found

    def sampled_columns(self, j: int) -> list[Array]:
        """The columns of the values that a free input has at the instants of sampling.

        An input that is free at all times may do there what it likes, whatever it does between.
        """
        columns = []
        for group in self._sampled_gains(j):
            columns.append(np.zeros(self._order + self._no))
            for lag, gains in group.items():
                for i in np.flatnonzero(gains).tolist():
                    columns[-1][self._due(i, lag)] = gains[i]
        return columns

    @cached_property
    def feedthrough(self) -> Array:
        """The gains from the free inputs to the watched outputs that pass no state."""
        return np.sum([np.abs(M[self._no :, self._nv :]) for M in self._D.values()], axis=0)

    @cached_property
    def _poles(self) -> Array:
        return np.linalg.eigvals(self._A)

    def _running(self, i: int, B: Array) -> RunningIntegral:
        flow = self._flow(self._A.T, Fraction(1))
        return RunningIntegral(flow, self._poles, self._C[NOW][self._no + i], B)

    def _late_taps(self, i: int, j: int) -> list[tuple[Fraction, Array]]:
        """The taps whose direct gain may be offset by the controller, or by another tap."""
        c = self._C[NOW][self._no + i]
        taps = [tap for tap in _taps(self._B, self._nv + j) if c[self._reached(tap[1])].any()]
        return taps if any(0 < d < 1 for d, _ in taps) else [tap for tap in taps if tap[0]]

    @cached_property
    def direct_gains(self) -> list[RunningIntegral]:
        """For each watched output, the gain of each free input since the last sample."""
        found = []
        for i in range(len(self.watched)):
            B = self._B[NOW][:, self._nv :].copy()
            B[:, [any(not d for d, _ in self._late_taps(i, j)) for j in range(B.shape[1])]] = 0.0
            found.append(self._running(i, B))
        return found

    @cached_property
    def late_arrivals(self) -> dict[tuple[int, int], list[LateArrival]]:
        """The direct gains that `direct_gains` leaves out, by watched output and free input."""
        found: dict[tuple[int, int], list[LateArrival]] = {}
        for i, j in np.ndindex(len(self.watched), len(self.free)):
            for delay, b in self._late_taps(i, j):
                c, own = self._C[NOW][self._no + i], self._reached(b)
                A, rates = self._A[np.ix_(own, own)], self._A @ b
                kernel = Realization(A, b[own, None], c[None, own], np.zeros((1, 1)))
                running = self._running(i, np.column_stack([rates, self._A @ rates]))
                first, second = running.upper(np.array([self.period]))[0]
                late = LateArrival(delay, self.period, kernel, (first, second))
                found.setdefault((i, j), []).append(late)
        return found

    def system(self, rows: Sequence[Array], columns: Sequence[Array]) -> Realization:
        """`base` with the inputs ``[held, columns, u]`` and outputs ``[sampled, rows, y]``."""
        s, order = self.base, self._order
        M = np.block([[s.A, s.B], [s.C, s.D]])
        z, w = order + len(self.sampled), order + len(self.held)
        added = np.reshape(columns, (len(columns), len(M))).T
        M = np.hstack([M[:, :w], added, M[:, w:]])
        added = np.reshape(rows, (len(rows), order + self._nv))
        M = np.vstack([M[:z], np.insert(added, [w] * len(columns), 0.0, axis=1), M[z:]])
        sides = slice(order), slice(order, None)
        return Realization(*(M[i, j] for i in sides for j in sides))


def _taps(taps: Taps, j: int) -> list[tuple[Fraction, Array]]:
    """The delays at which an input acts, in order, each with its column."""
    return [(delay, taps[delay][:, j]) for delay in sorted(taps) if taps[delay][:, j].any()]
