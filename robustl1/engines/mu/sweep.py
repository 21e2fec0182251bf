"""The peak of mu over all frequencies, and not only those of a grid.

With real parameters, mu can be a spike that every grid misses. So the scalings of one frequency are
used as far as they hold, which the eigenvalues of a Hamiltonian matrix tell, until no frequency is
left: Lawrence, Tits and Van Dooren, "A fast algorithm for the computation of an upper bound on the
mu-norm".
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from robustl1.analysis.frequency import frequency_grid
from robustl1.engines.mu.pointwise import CLOSED, starts
from robustl1.solvers.mu import MuStructure, UpperBound, Witness, destabilizing, upper_bounds
from robustl1.systems.realization import Array, Realization

# The level stays this share above the highest bound, so that scalings hold for some range.
_TOL = 2e-3
# The frequencies of the first look, and of each later round
_FIRST_LOOK, _BATCH = 48, 32
# After so many rounds, the share above the highest bound is doubled, which ends every sweep.
_PATIENCE = 12
# A sweep gives up, with no bound, once that share has grown to this.
_HOPELESS = 1e3
# The frequencies at which a witness is sought, and the searches at each if a gap is left
_PEAKS, _SEARCHES = 4, 6
# A witness may lie this factor beyond the poles.
_BEYOND = 1e3
# A level this far below the largest gain is zero.
_ZERO = 1e-7


@dataclass
class MuPeak:
    """Bounds on the peak. ``upper`` holds at every frequency."""

    upper: float
    witness: Witness | None
    #: The frequencies that were looked at, each with its bound, which is loose far below the peak
    samples: dict[float, float] = field(default_factory=dict)

    @property
    def lower(self) -> float:
        """What the witness shows."""
        return self.witness.value if self.witness else 0.0

    @property
    def frequency(self) -> float:
        """Where the peak is."""
        if self.witness:
            return self.witness.frequency
        return max(self.samples, key=lambda frequency: self.samples[frequency])


def mu_peak(system: Realization, structure: MuStructure, *, witness: bool = True) -> MuPeak:
    """Bound the peak for a stable continuous system."""
    sweep = _Sweep(system, structure)
    first = sweep.grid[np.unique(np.linspace(0, len(sweep.grid) - 1, _FIRST_LOOK).astype(int))]
    sweep.bounds(np.append(first, np.inf), 0.0)
    if witness:
        sweep.seek(1)
    upper = sweep.cover()
    if witness:
        sweep.seek(_SEARCHES)
    peak = MuPeak(upper, sweep.witness, {w: bound.value for w, bound in sweep.seen.items()})
    if witness and peak.lower < (1 - CLOSED) * upper:
        other = _of_real_blocks(system, structure)
        peak.witness = other if other and other.value > peak.lower else peak.witness
    return peak


def _of_real_blocks(system: Realization, structure: MuStructure) -> Witness | None:
    """A witness in which the complex blocks are zero.

    The search takes those at their full size, and so misses one in which they play no part.
    """
    real = np.array([block.real for block in structure.blocks])
    if real.all() or not real.any() or structure.fixed.any():
        return None
    rows, cols = (np.flatnonzero(real[structure.owners[s]]) for s in (structure.z, structure.w))
    own = MuStructure(tuple(block for block in structure.blocks if block.real))
    if (found := mu_peak(system.select(rows, cols), own).witness) is None:
        return None
    values = iter(found.blocks)
    blocks = [next(values) if b.real else np.zeros((b.rows, b.cols)) for b in structure.blocks]
    return found._replace(blocks=blocks)


class _Sweep:
    def __init__(self, system: Realization, structure: MuStructure) -> None:
        self.system, self.structure = system.equilibrated(), structure
        self.grid = np.unique(frequency_grid(self.system, False))
        self.seen: dict[float, UpperBound] = {}
        self.witness: Witness | None = None
        #: The highest bound that could not be lowered
        self.highest = 0.0
        self._rng = np.random.default_rng(0)

    def response(self, frequencies: Array) -> Array:
        finite = np.isfinite(frequencies)
        values = self.system.evaluate(1j * np.where(finite, frequencies, 0.0))
        values[~finite] = self.system.D
        values[frequencies == 0] = values[frequencies == 0].real
        return values

    def bounds(self, frequencies: Array, enough: float) -> list[UpperBound]:
        found = upper_bounds(self.response(frequencies), self.structure, enough)
        for frequency, bound in zip(frequencies.tolist(), found, strict=True):
            self.seen.setdefault(frequency, bound)
            if bound.value >= enough:
                self.highest = max(self.highest, bound.value)
        return found

    def seek(self, searches: int) -> None:
        """Look for a witness at the highest local peaks of the bound."""
        frequencies = np.array(sorted(self.seen))
        values = np.array([self.seen[w].value for w in frequencies])
        values[np.isinf(values)] = 0.0
        padded = np.pad(values, 1)
        peaks = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]) & (values > 0))
        band = self.grid[1] / _BEYOND, self.grid[-1] * _BEYOND
        # Real parameters act exactly at both ends. Dynamics only come near their phase there.
        real = all(block.real for block in self.structure.blocks)
        for w in frequencies[peaks[np.argsort(-values[peaks])][:_PEAKS]]:
            M, bound = self.response(np.array([w]))[0], self.seen[w]
            for start in starts(self.structure, M, bound, searches, self._rng):
                if self.witness and self.witness.value > (1 - CLOSED / 4) * bound.value:
                    break
                if real and w in (0, np.inf):
                    found = destabilizing(self.structure, M, start, bound.value)
                    found = found and found._replace(frequency=w)
                else:
                    near = float(np.clip(w, *band))
                    found = destabilizing(
                        self.structure, self.response, start, bound.value, near, band
                    )
                if found and (self.witness is None or found.value > self.witness.value):
                    self.witness, self.highest = found, max(self.highest, found.value)

    def cover(self) -> float:
        """A level that the scalings prove at every frequency."""
        floor = _ZERO * np.abs(np.diagonal(self.response(self.grid), axis1=1, axis2=2)).max()
        gaps, share, rounds, level = np.array([[0.0, np.inf]]), _TOL, 0, 0.0
        while len(gaps):
            rounds += 1
            share *= 1 + (rounds % _PATIENCE == 0)
            level = max(self.highest, floor, _ZERO**2) * (1 + share)
            if share > _HOPELESS or math.isinf(level):
                return math.inf
            points = self._inside(gaps) if rounds > 1 else np.array([0.0, *self.grid[1::8], np.inf])
            points = points[np.unique(np.linspace(0, len(points) - 1, _BATCH).astype(int))]
            for point, bound in zip(points, self.bounds(points, level), strict=True):
                if bound.value < level and np.any((gaps[:, 0] <= point) & (point <= gaps[:, 1])):
                    gaps = self._left_open(gaps, bound, level)
        return float(level)

    def _inside(self, gaps: Array) -> Array:
        """A frequency in each gap. One that is alone or unbounded gets several."""
        low, high = gaps.T
        high = np.where(np.isinf(high), np.maximum(low, self.grid[-1]) * _BEYOND, high)
        low = np.where(low > 0, low, np.minimum(high, self.grid[1]) / _BEYOND)
        count = max(1, _BATCH // 2 // len(gaps)) | 1
        return np.geomspace(low, high, count + 2, axis=1)[:, 1:-1].ravel()

    def _left_open(self, gaps: Array, bound: UpperBound, level: float) -> Array:
        """The parts of the gaps in which some scalings do not prove the level."""
        edges = np.unique([*gaps.ravel(), *self.grid, *self._crossings(bound, level)])
        pieces = np.stack([edges[:-1], edges[1:]], axis=1)
        owner = np.searchsorted(gaps[:, 0], pieces[:, 0], side="right") - 1
        pieces = pieces[(owner >= 0) & (pieces[:, 1] <= gaps[owner, 1])]
        middles = np.minimum(pieces.mean(axis=1), 2 * pieces[:, 0] + self.grid[1])
        holds = np.linalg.eigvalsh(bound.slack(self.response(middles), level))[:, 0] > 0
        return _merged(pieces[~holds])

    def _crossings(self, bound: UpperBound, level: float) -> Sequence[float]:
        """Frequencies that include all at which the slack is singular."""
        A, B, C, D = self.system.A, self.system.B, self.system.C, self.system.D
        scale = bound.weight(level).diagonal().real ** -0.5
        slack = bound.slack(D, level)
        S = C.T @ (bound.Dz @ D - 1j * bound.G.conj().T) * scale
        try:
            gains = np.linalg.solve(slack, np.hstack([S.conj().T, (B * scale).T]))
        except np.linalg.LinAlgError:
            return self._crossings(bound, level * (1 - _ZERO))
        H = np.block([[A, 0 * A], [-C.T @ bound.Dz @ C, -A.T]]) + np.vstack([B * scale, -S]) @ gains
        # Rounding moves them off the axis, so all count. A further one only splits a range.
        return np.abs(np.linalg.eigvals(H).imag).tolist()


def _merged(pieces: Array) -> Array:
    """Sorted intervals, with those that touch joined."""
    if not len(pieces):
        return pieces
    apart = pieces[1:, 0] > pieces[:-1, 1]
    return np.stack([pieces[np.r_[True, apart], 0], pieces[np.r_[apart, True], 1]], axis=1)
