"""From a quantity of a statement to its enclosures, on the loop of one plant and one controller."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from robustl1.analysis.band import band_peak
from robustl1.analysis.frequency import frequency_peak
from robustl1.analysis.induced import PEAKS
from robustl1.runtime.budget import Budget
from robustl1.systems.multiprecision import EPS, BallSystem, balls, rounded, solve
from robustl1.systems.realization import OFF_ROUND, Array, Realization
from robustl1.systems.rounded import Rounded, feedback
from robustl1.verification import frequency_domain, time_domain
from robustl1.verification.claims import Quantity
from robustl1.verification.exact import Interval, Powers, cayley, connected

# The first level to try above a peak. A design adds 2e-9 to one that it knows within 5e-10.
_ABOVE_PEAK = 1 + 1.2e-9
# A feedthrough or a steady-state error this far below the terms that it is summed from is rounding.
_CANCELLED = 1e-9


class NotCovered(Exception):
    """No proof is tried for this quantity. The argument says why."""


class ExactLoop:
    """The loop of a plant and a controller, at the precision at which it was made.

    With ``weights``, the last errors of ``P`` are summed over time, and added to the others.
    """

    def __init__(
        self,
        P: Realization,
        K: Realization,
        start: Sequence[Realization],
        discrete: bool,
        weights: Array | None = None,
    ) -> None:
        self._P, self._K, self._discrete = P, K, discrete
        self._loop, self._start = feedback(P, K), [feedback(P, step) for step in start]
        self._exact = self._system = self._loop.balls()
        self._weights, self._unweighted = weights, self._exact
        if not discrete:
            self._system = cayley(self._exact, self._rate)
        self.powers = Powers(self._system.A, Budget())
        #: What a proof had to leave out.
        self.remarks: list[str] = []

    @cached_property
    def _rate(self) -> float:
        """A frequency amid the poles, which is none of them."""
        rates = np.abs(np.linalg.eigvals(self._loop.A))
        rates = rates[rates > 0]
        return OFF_ROUND * math.sqrt(rates.min()) * math.sqrt(rates.max()) if rates.size else 1.0

    def enclosures(self, quantity: Quantity, claimed: float) -> Iterator[Interval]:
        """Ever narrower enclosures of a quantity of a stable loop, without its weight."""
        kind, data, powers = quantity.kind, quantity.data, self.powers
        if self._weights is not None and not self._add_sums(self._weights, quantity):
            return iter([(math.inf, math.inf)])
        rows, cols = list(quantity.rows), [] if kind == "initial_state" else list(quantity.cols)
        system, exact = self._system.select(rows, cols), self._exact.select(rows, cols)
        loop, *start = (s.select(rows, cols) for s in (self._loop, *self._start))
        if kind in ("h2", "hinf") and "target" not in data and not connected(exact).any():
            return iter([(0.0, 0.0)])
        if kind == "hinf":
            return self._hinf(quantity, claimed)
        if kind == "h2":
            if not self._discrete and self._has_feedthrough(rows, cols):
                return iter([(math.inf, math.inf)])
            # Only the Gramian is the discrete twin's.
            return frequency_domain.h2(system._replace(C=exact.C), powers, self._discrete)
        if not self._discrete:
            raise NotCovered("it is proved in discrete time only")
        match kind:
            case "peak" if not start:
                return time_domain.peak(time_domain.channel_sums(system, powers))
            case "integrated" if not start:
                summed, settles = self._summed(system)
                if not settles:
                    return iter([(math.inf, math.inf)])
                return time_domain.peak(time_domain.channel_sums(summed, powers))
            case "peak" | "induced":
                return time_domain.induced(loop, start, None, data.get("norms", PEAKS), powers)
            case "initial_state":
                return time_domain.induced(loop, start, quantity.cols, data["norms"], powers)
            case "budget":
                return time_domain.budgeted(system, powers, data)
            case "envelope":
                return time_domain.envelope(loop, start, data, powers)
            case "level":
                return time_domain.level(system, powers)
            case "robust":
                return time_domain.robust(time_domain.channel_sums(system, powers), data)
            case "lifted_peak":
                return time_domain.peak(time_domain.lifted_sums(system, powers, data))
            case "lifted_robust":
                return time_domain.robust(time_domain.lifted_sums(system, powers, data), data)
        raise NotCovered(f"this release has no proof for a gain of the kind {kind}")

    def _summed(self, system: BallSystem) -> tuple[BallSystem, bool]:
        """The running sum of a response, and whether it ends at zero but for rounding."""
        A, B, C, D = system
        shifted = A - balls(np.eye(A.nrows()))
        C, state = solve(shifted.transpose(), C.transpose()).transpose(), solve(shifted, B)
        left, terms = (np.abs(rounded(M)[0]) for M in (D - C * B, D))
        terms += np.abs(rounded(system.C)[0]).sum(axis=1)[:, None] * np.abs(rounded(state)[0]).max(
            axis=0
        )
        if left.max() > EPS**2 * terms.max():
            self.remarks.append(f"apart from a steady-state error of {left.max():.1e}")
        return BallSystem(A, B, C, 0 * D), bool(np.all(left <= _CANCELLED * terms))

    def _add_sums(self, weights: Array, quantity: Quantity) -> bool:
        """Give the loop its integrating weights; False if a sum that counts grows for ever."""
        if self._start:
            raise NotCovered("an integrating weight is proved for a time-invariant law only")
        own = self._unweighted.select(slice(len(weights)))
        sums = self._unweighted.select(slice(len(weights), None))
        seen = sums.between(weights, np.eye(sums.D.ncols()))
        settles = self._summed(seen.select(list(quantity.rows), list(quantity.cols)))[1]
        self._exact = self._system = own._replace(C=own.C + self._summed(seen)[0].C)
        self._loop = Rounded.from_balls(lambda: self._exact)
        return settles

    def _has_feedthrough(self, rows: list[int], cols: list[int]) -> bool:
        """Whether a continuous loop has more than rounding leaves of a cancelled feedthrough."""
        D, (ncon, nmeas) = np.abs(self._P.D), self._K.shape
        terms = D[:-nmeas, :-ncon] + D[:-nmeas, -ncon:] @ np.abs(self._K.D) @ D[-nmeas:, :-ncon]
        left = np.abs(rounded(self._exact.select(rows, cols).D)[0])
        if left.any():
            self.remarks.append(f"apart from a feedthrough of {left.max():.1e}")
        return bool(left.max() > _CANCELLED * terms[rows][:, cols].max())

    def _hinf(self, quantity: Quantity, claimed: float) -> Iterator[Interval]:
        data, band = quantity.data, quantity.data.get("band")
        error = Rounded.from_balls(lambda: self._error(quantity))
        parts = [error]
        if data.get("entrywise"):
            parts = [error.select([i], [j]) for i, j in np.ndindex(error.shape)]
        systems = [p.balls() if self._discrete else cayley(p.balls(), self._rate) for p in parts]
        lower = max(map(self._gain_below, parts, systems, [band] * len(parts)))
        yield lower, math.inf
        weights = [data[name] for name in ("target", "left", "right") if name in data]
        if not all(Powers(balls(W.A), self.powers.budget).stable for W in weights):
            raise NotCovered("a weight is unstable")
        for level in (min(lower * _ABOVE_PEAK, claimed), claimed):
            if all(frequency_domain.is_bounded_real(s, level, self.powers) for s in systems):
                yield lower, level
                return
        if band is not None:
            raise NotCovered("the gain is higher outside the band")

    def _error(self, quantity: Quantity) -> BallSystem:
        T, data = self._exact.select(list(quantity.rows), list(quantity.cols)), quantity.data
        if "target" not in data:
            return T
        target, left, right = (BallSystem.of(data[name]) for name in ("target", "left", "right"))
        weighted = frequency_domain.series(frequency_domain.series(left, T), right)
        return frequency_domain.difference(target, weighted)

    def _gain_below(self, part: Rounded, system: BallSystem, band: Interval | None) -> float:
        """The exact gain at the frequency where double precision sees the peak."""
        self.powers.budget.checkpoint()
        if band is None and part.is_stable(self._discrete):
            frequency = frequency_peak(part, self._discrete)[1]
        else:
            edges = band or (0.0, math.pi if self._discrete else math.inf)
            frequency = band_peak(part, self._discrete, edges)[1]
        angle = frequency if self._discrete else 2 * math.atan(frequency / self._rate)
        return frequency_domain.gain_below(system, angle)
