"""Two-sided bounds on the sum, or integral, of an impulse response's absolute value.

Time is cut into cells. On a cell of width ``d``, ``|int h| <= int |h| <= sqrt(d int h^2)``, and
both sides come exactly from the state at its start. They coincide for a single sample, and
nearly so where ``h`` varies slowly, so cells grow once the fast modes have died. The rest of
time is bounded through a power of ``A`` of norm below 1/2, which needs no eigenvectors.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg as sla
import scipy.sparse

from robustl1.runtime.budget import overdue
from robustl1.systems.realization import Array, Realization, flush, krylov_rows

# Multiplications after which the tolerance starts to give way, so that no call hangs.
_WORK_LIMIT = 1e10
#: The most that is added to a sum for the rounding errors of a large transient.
TRANSIENT_MARGIN = 5e-9
_SEGMENT_ENTRIES = 1 << 19
_PATIENCE = 1 << 14


@dataclass(frozen=True)
class _Cell:
    """Maps from the state at the start of a cell."""

    width: float
    step: Array  # to the next cell's state
    total: Array  # to the integral of each output
    energy: Array  # (outputs, k, n): |energy[i] @ x|^2 is the integral of output i squared

    def doubled(self) -> "_Cell":
        energy = np.concatenate([self.energy, self.energy @ self.step], axis=1)
        if energy.shape[1] > energy.shape[2]:
            energy = np.asarray(np.linalg.qr(energy, mode="r"))
        total = self.total + self.total @ self.step
        return _Cell(2 * self.width, flush(self.step @ self.step), total, energy)


def _first_cell(system: Realization, discrete: bool, tol: float) -> _Cell:
    if discrete:
        return _Cell(1.0, system.A, system.C, system.C[:, None, :])
    # So short that three Gauss points integrate to rounding error
    width = min(1e-2, math.sqrt(tol)) / float(np.linalg.norm(system.A, 1))
    nodes, weights = np.polynomial.legendre.leggauss(3)
    rows = np.stack([system.C @ sla.expm(system.A * (width * (1 + t) / 2)) for t in nodes], axis=1)
    weights = (weights * width / 2)[:, None]
    return _Cell(width, sla.expm(system.A * width), (weights * rows).sum(1), weights**0.5 * rows)


def _tail_gains(cell: _Cell) -> tuple[Array, float]:
    """Numbers ``g`` such that output ``i`` sums to at most ``g[i] |x|`` from the state ``x``.

    Also the largest norm met among the powers of ``A``.
    """
    power, width, W, transient = cell.step, cell.width, np.eye(len(cell.step)), 0.0
    for _ in range(100):
        contraction = np.linalg.norm(power)
        transient = max(transient, float(contraction))
        if contraction <= 0.5:
            energy = np.abs(((cell.energy @ W) * cell.energy).sum(axis=(1, 2)))
            return np.sqrt(width * energy) / (1 - contraction), transient
        if not contraction < 1e100:
            break
        W = W + power @ W @ power.T
        power, width = flush(power @ power), 2 * width
    return np.full(len(cell.total), np.inf), transient


class _Segment:
    """A run of equal cells that is summed in one product."""

    def __init__(self, cell: _Cell, cells: int, exact: bool) -> None:
        self.cell, self.exact = cell, exact
        self.outputs = len(cell.total)
        rows = cell.total if exact else np.vstack([cell.total, *cell.energy])
        self.rows, self.step = krylov_rows(cell.step, rows, cells)
        self.cells = len(self.rows) // len(rows)

    def bounds(self, x: Array) -> tuple[Array, Array]:
        values = (self.rows @ x).reshape(self.cells, -1, x.shape[1])
        lower = np.abs(values[:, : self.outputs]).sum(axis=0)
        if self.exact:
            return lower, lower
        parts = values[:, self.outputs :].reshape(self.cells, self.outputs, -1, x.shape[1])
        energy = np.einsum("cikj,cikj->cij", parts, parts)
        return lower, np.maximum(lower, np.sqrt(self.cell.width * energy).sum(axis=0))


def absolute_sums(
    system: Realization, discrete: bool, tol: float, hurried: bool = True
) -> tuple[Array, Array]:
    """Lower and upper bounds on the l1 norm of every channel of a stable system.

    In each row they differ by at most ``tol`` times the row's sum, unless that would take more
    than a few seconds. If ``hurried``, 1e-5 is accepted after a fraction of a second.
    """
    lower = np.abs(system.D)
    if system.order == 0 or lower.size == 0:
        return lower, lower
    if discrete and system.radius == 0:
        lower = lower + _finite_sums(system.triangular)
        return lower, lower
    if system.shape[0] > system.shape[1] and not discrete:
        lower, upper = absolute_sums(system.T, discrete, tol, hurried)
        return lower.T, upper.T
    with np.errstate(over="ignore", invalid="ignore"):
        lower, upper = _sweep(system.triangular, discrete, tol, hurried, system.radius)
    doubt = rounding_doubt(system, discrete)
    return lower * max(0.0, 1 - doubt), upper * (1 + doubt)


def rounding_doubt(system: Realization, discrete: bool) -> float:
    """The relative effect of rounding on a sum.

    It moves a pole by about eps, which matters beside the pole's distance from the circle.
    """
    if not discrete:
        return 0.0
    error, size = system.rounding
    return 4e-16 / (1 - system.radius) + 2 * error / size


def _finite_sums(system: Realization) -> Array:
    A, x, total = scipy.sparse.csr_array(system.A), system.B, np.zeros(system.shape)
    for _ in range(system.order):
        total += np.abs(system.C @ x)
        x = A @ x
    return total


def _sweep(
    system: Realization, discrete: bool, tol: float, hurried: bool, radius: float
) -> tuple[Array, Array]:
    cells = [_first_cell(system, discrete, tol)]
    gains, transient = _tail_gains(cells[0])
    # A large transient amplifies the rounding errors of the sum.
    margin = 1 + min(TRANSIENT_MARGIN, 1e-15 * transient**2)
    lower, upper, x = np.abs(system.D), np.abs(system.D), system.B
    if not np.isfinite(gains).all():
        return lower, upper + np.inf
    limit = _WORK_LIMIT / (2 if hurried else 1)
    segments: dict[int, _Segment] = {}
    level, work, done, next_try, coarse = 0, 0.0, 0, _PATIENCE if discrete else 0, 0

    while True:
        tail = gains[:, None] * np.linalg.norm(x, axis=0)
        # A row that is zero to rounding error cannot be measured against itself.
        size = np.maximum(lower.sum(axis=1), 1e-14 * lower.max() + 1e-300)
        if limit > work > 5e8 and overdue():
            limit = work
        slack = tol * 10 ** min(30.0, max(0.0, 8 * (work / limit - 1)))
        slack = max(slack, min(1e-5, tol * 10 ** min(30.0, work / 5e8)) if hurried else 0.0)
        if np.all(tail.sum(axis=1) <= 0.25 * min(slack, 1e-4 + tol) * size) or slack > 1e12:
            return lower, (upper + tail) * margin
        if level not in segments:
            while len(cells) <= level:
                cells.append(cells[-1].doubled())
            exact = discrete and level == 0
            height = len(system.C) * (1 if exact else 1 + cells[level].energy.shape[1])
            wanted = min(4096.0, 8 / (1 - radius)) if exact else 256
            room = _SEGMENT_ENTRIES // (height * max(x.shape))
            segments[level] = _Segment(cells[level], int(max(8, min(wanted, room))), exact)
            segments = {k: s for k, s in segments.items() if k == 0 or abs(k - level) <= 1}
        segment = segments[level]
        low, high = segment.bounds(x)
        work += len(segment.rows) * x.shape[1] * (len(x) + 30) + 1e6
        # Summed over all segments, these allowances stay below 3/4 of the tolerance.
        allowed = slack * (0.5 * low.sum(axis=1) + 5 * size / (21 + coarse) ** 2)
        excess = float(np.max((high - low).sum(axis=1) / allowed))
        if excess > 1 and level > 0:
            level -= 1
            next_try = done + max(2 * segment.cells, done // 4 if level == 0 else 0)
            continue
        lower, upper, x = lower + low, upper + high, flush(segment.step @ x)
        done += segment.cells
        coarse += not segment.exact
        if excess < 0.2 and (done >= next_try or work > limit):
            level += 1
