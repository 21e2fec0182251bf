"""Two-sided bounds on the sum, or integral, of an impulse response's absolute value.

Time is cut into cells. On a cell of width ``d``, ``|int h| <= int |h| <= sqrt(d int h^2)``, and
both sides come exactly from the state at its start. They coincide for a single sample, and
nearly so where ``h`` varies slowly, so cells grow once the fast modes have died. The rest of
time is bounded through Gramians, which need no eigenvectors.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from robustl1.analysis.settling import decay_time
from robustl1.runtime.budget import overdue
from robustl1.systems.enclosure import Enclosure
from robustl1.systems.powers import Span, first_span, quadrature, short_span
from robustl1.systems.realization import TINY, Array, Realization, flush, krylov_rows

# Multiplications after which the tolerance starts to give way, so that no call hangs.
_WORK_LIMIT = 2e10
# The most entries of the rows of a run, and the most multiplications that make them
_SEGMENT_ENTRIES, _SEGMENT_WORK = 1 << 18, 1 << 25
# Samples are summed one by one at least this far. A segment then has up to so many columns of
# states, for which a product runs at full speed; and one of longer cells has about so many cells.
_PATIENCE, _COLUMNS, _CELLS = 1 << 14, 64, 256
# Of a first span. On a cell this short, three Gauss points integrate to rounding error.
_SHORTEST_SHARE = 0.16
# A fraction of a second of multiplications, after which a search that is in a hurry accepts less
_BRIEF_WORK = 1e9
# The tolerance gives way up to this at first, and the sum ends once it has passed the second.
_HURRIED_TOL, _HOPELESS = 1e-5, 1e12
# The tail may be this share of the sum at most, however far the tolerance has given way.
_LONGEST_TAIL = 1e-4
# The multiplications that the overhead of one segment is worth
_OVERHEAD = 1.5e6
# A segment of exact samples lasts until the slowest mode has fallen to this share, within a limit.
_DECAYED, _MOST_SAMPLES = 3e-4, 4096


@dataclass(frozen=True)
class _Cell:
    """Maps from the state at the start of a cell."""

    span: Span
    total: Array  # to the integral of each output
    energy: Array  # (outputs, k, n): |energy[i] @ x|^2 is the integral of output i squared

    def doubled(self) -> "_Cell":
        step = self.span.step
        energy = np.concatenate([self.energy, self.energy @ step], axis=1)
        if energy.shape[1] > energy.shape[2]:
            energy = np.asarray(np.linalg.qr(energy, mode="r"))
        return _Cell(self.span.doubled(), self.total + self.total @ step, energy)


def _first_cell(system: Realization, discrete: bool, tol: float) -> _Cell:
    span = first_span(system.A, discrete)
    if not discrete:  # so short that the response is constant to within the tolerance
        span = short_span(system.A, span.width * min(_SHORTEST_SHARE, 16 * math.sqrt(tol)))
    rows, weights = quadrature(system.A, system.C, span)
    return _Cell(span, (weights * rows).sum(axis=1), weights**0.5 * rows)


class _CellRun:
    """A run of equal cells that is summed in one product."""

    def __init__(self, cell: _Cell, cells: int, exact: bool) -> None:
        self.cell, self.exact = cell, exact
        self.outputs = len(cell.total)
        rows = cell.total if exact else np.vstack([cell.total, *cell.energy])
        self.rows, self.step = krylov_rows(cell.span.step, rows, cells)
        self.cells = len(self.rows) // len(rows)

    def bounds(self, x: Array, repeats: int) -> tuple[Array, Array, Array]:
        """Both sums over so many runs from the states ``x``, and the states after those."""
        states = [x]
        for _ in range(repeats):
            states.append(self.step @ states[-1])
        shape = self.outputs, repeats, x.shape[1]
        values = (self.rows @ np.hstack(states[:-1])).reshape(self.cells, -1, repeats * x.shape[1])
        totals = values[:, : self.outputs]
        lower = upper = np.abs(totals, out=totals).sum(axis=0)
        if not self.exact:
            parts = values[:, self.outputs :].reshape(self.cells, self.outputs, -1, values.shape[2])
            energy = np.einsum("cikj,cikj->cij", parts, parts)
            upper = np.maximum(lower, np.sqrt(self.cell.span.width * energy).sum(axis=0))
        return lower.reshape(shape).sum(axis=1), upper.reshape(shape).sum(axis=1), flush(states[-1])


def absolute_sums(
    enclosure: Enclosure, discrete: bool, tol: float, hurried: bool = True
) -> tuple[Array, Array]:
    """Lower and upper bounds on the l1 norm of every channel of an enclosure's model.

    In each row they differ by at most ``tol`` times the row's sum, unless that would take more
    than a few seconds. If ``hurried``, 1e-5 is accepted after a fraction of a second.
    """
    system = enclosure.model
    lower = np.abs(system.D)
    if system.order == 0 or lower.size == 0:
        return lower, lower
    if discrete and system.radius == 0:
        lower = lower + _finite_sums(system)
        return lower, lower
    if system.shape[0] > system.shape[1] and not discrete:
        lower, upper = absolute_sums(enclosure.T, discrete, tol, hurried)
        return lower.T, upper.T
    with np.errstate(over="ignore", invalid="ignore"):
        return _sweep(enclosure, discrete, tol, hurried)


def _finite_sums(system: Realization) -> Array:
    A, x, total = scipy.sparse.csr_array(system.A), system.B, np.zeros(system.shape)
    for _ in range(system.order):
        total += np.abs(system.C @ x)
        x = A @ x
    return total


def _sweep(enclosure: Enclosure, discrete: bool, tol: float, hurried: bool) -> tuple[Array, Array]:
    system = enclosure.triangular
    cells = [_first_cell(system, discrete, tol)]
    lower, upper, x = np.abs(system.D), np.abs(system.D), system.B
    # A row that is zero to rounding error cannot be measured against itself.
    least = enclosure.error.sum(axis=1) / tol + TINY
    limit = _WORK_LIMIT / (2 if hurried else 1)
    segments: dict[int, _CellRun] = {}
    # A cell of samples has an energy for each state, so it pays only once it is longer than that.
    shortest = (2 * system.order).bit_length() if discrete else 1
    patience = max(_PATIENCE, 8 * shortest * system.order**2 // x.shape[1]) if discrete else 0
    level, work, done, next_try, coarse = 0, 0.0, 0, patience, 0

    while True:
        tail, size = enclosure.decay(x), np.maximum(lower.sum(axis=1), least)
        if limit > work > _BRIEF_WORK and overdue():
            limit = work
        slack = tol * 10 ** min(30.0, max(0.0, 8 * (work / limit - 1)))
        slack = max(
            slack, min(_HURRIED_TOL, tol * 10 ** min(30.0, work / _BRIEF_WORK)) if hurried else 0.0
        )
        if (
            np.all(tail.sum(axis=1) <= 0.25 * min(slack, _LONGEST_TAIL + tol) * size)
            or slack > _HOPELESS
        ):
            return lower, upper + tail
        if level not in segments:
            while len(cells) <= level:
                cells.append(cells[-1].doubled())
            exact = discrete and level == 0
            height = len(system.C) * (1 if exact else 1 + cells[level].energy.shape[1])
            wanted = min(_MOST_SAMPLES, decay_time(enclosure.model, _DECAYED)) if exact else _CELLS
            room = min(_SEGMENT_ENTRIES / max(x.shape), _SEGMENT_WORK / len(x) ** 2) / height
            segments[level] = _CellRun(cells[level], int(max(1, min(wanted, room))), exact)
            segments = {k: s for k, s in segments.items() if k == 0 or abs(k - level) <= 1}
        segment = segments[level]
        repeats = min(max(done // 2, _CELLS) // segment.cells, _COLUMNS // x.shape[1])
        repeats = max(1, repeats if segment.exact else _CELLS // segment.cells)
        low, high, after = segment.bounds(x, repeats)
        work += repeats * x.shape[1] * (len(segment.rows) * (len(x) + 30) + len(x) ** 2) + _OVERHEAD
        # Summed over all segments, these allowances stay below 3/4 of the tolerance.
        allowed = slack * (0.5 * low.sum(axis=1) + 5 * size / (21 + coarse) ** 2)
        excess = float(np.max((high - low).sum(axis=1) / allowed))
        if excess > 1 and level > 0:
            level = level - 1 if level > shortest else 0
            next_try = done + max(2 * _CELLS, done // 4 if level == 0 else 0)
            continue
        lower, upper, x = lower + low, upper + high, after
        done += repeats * segment.cells
        coarse += not segment.exact
        if excess < 0.2 and (done >= next_try or work > limit):
            level = max(level + 1, shortest)
