"""One search: iterate in a window, then prove a bound and verify a design outside it."""

import math
import time
from collections.abc import Iterator

import numpy as np

from robustl1.engines.splitting.iteration import MAX_WINDOW, PrimalDualIteration, continued, plateau
from robustl1.engines.splitting.proofs import Prover
from robustl1.engines.splitting.record import Record
from robustl1.runtime.search import Progress
from robustl1.systems.compression import MAX_ORDER, compress
from robustl1.systems.realization import Array, Realization

# A search has stalled once it has taken this many times the steps that last narrowed its gap.
_PATIENCE = 8


class Run:
    """Drives a `PrimalDualIteration` until the `Record` has a closed gap.

    The window's own gap says when a review is worth its cost. A review compares what the window
    promised with what can be proved and verified, and mends the side that falls short: the
    design by a longer window, the bound by the truncated problem.
    """

    def __init__(self, track: PrimalDualIteration, prover: Prover, record: Record) -> None:
        self.track, self._prover, self._record = track, prover, record
        self._search = record.search
        self._relaxation: PrimalDualIteration | None = None
        self._order = 32
        self._hopeful = True
        self._review_seconds = 0.0

    @property
    def _reserve(self) -> float:
        """Seconds to keep for the last review."""
        needed = max(1.3 * self._review_seconds, 70 * self.track.pace)
        needed += 1.5 * self._record.verify_seconds
        return min(0.4 * self._search.time_limit, needed)

    @property
    def _late(self) -> bool:
        return self._search.remaining <= self._reserve

    def _has_time(self, seconds: float) -> bool:
        """Whether work that cannot be interrupted would end at or soon after the time limit."""
        search = self._search
        return search.elapsed + seconds + 20 * self.track.pace < 1.05 * search.time_limit

    def _may_grow(self, track: PrimalDualIteration) -> bool:
        spare = self._search.remaining - self._reserve
        return 2 * track.size <= MAX_WINDOW and spare > 150 * track.pace

    def _advance(self, track: PrimalDualIteration) -> None:
        self._search.checkpoint()
        self._record.iterations += track.advance()

    def approach(self, gap: float, steps: int) -> bool:
        """Iterate, growing a short window, until its gap is small; False if steps ran out."""
        track, search, end = self.track, self._search, self.track.iterations + steps
        while True:
            self._advance(track)
            search.estimates.append(Progress(search.elapsed, track.dual.value, track.upper))
            if track.horizon_too_short and self._may_grow(track):
                track.grow()
            elif track.best and track.gap <= gap:
                return True
            elif track.iterations >= end or self._late:
                return False

    def close_gap(self) -> None:
        """Search until the gap is closed, the time is up, or progress stops."""
        record, track = self._record, self.track
        target, gap, narrowed = 0.7 * self._search.tol, record.gap, record.iterations
        while not record.closed and record.iterations < _PATIENCE * (narrowed + 500):
            converged = self.approach(target, max(200, track.iterations // 2))
            late = self._late
            grow = self._review()
            if record.closed:
                return
            if late:
                self._search.checkpoint(math.inf)
            if grow and self._may_grow(track):
                track.grow()
            elif converged:
                target *= 0.7
            if record.gap < 0.97 * gap:
                gap, narrowed = record.gap, record.iterations

    def _review(self) -> bool:
        """Prove and verify what the window has found, and say if the window is too short."""
        track, record = self.track, self._record
        began, promised = time.perf_counter(), track.dual.value
        size = max(track.gap, self._search.tol) * track.upper
        if record.scope:
            self._prove_steady(track.dual.sequence)
        for G in self._endings(track.dual.sequence):
            if (
                record.lower >= promised - 0.15 * size
                or record.closed
                or self._search.remaining == 0
            ):
                break
            self._prove(G, track.length // 2)
        self._review_seconds = max(self._review_seconds, time.perf_counter() - began)
        grow = False
        if record.lower < promised - 0.25 * size and not record.closed and not self._late:
            grow = self._relax(promised - 0.15 * size)
        began = time.perf_counter()
        if track.best and not record.closed and self._has_time(record.verify_seconds):
            grow |= self._harvest() > 0.15 * size
        self._review_seconds = max(self._review_seconds, time.perf_counter() - began)
        return grow

    def _endings(self, G: Array) -> Iterator[Array]:
        """Ways to end a dual iterate. An abrupt end leaves a residual, which costs dual norm."""
        longest = min(16 * G.shape[2], MAX_WINDOW // 4 // G[:, :, 0].size)
        if longest > G.shape[2] and (level := plateau(G)) is not None:
            yield continued(G, level, longest)
        yield G

    def _prove_steady(self, G: Array) -> None:
        """Try for a bound for all controllers from the constant part of a dual iterate."""
        N, search = G.shape[2], self._search
        for stop in (max(4, N // 8), max(4, N // 32), N // 2):
            if self._prover.endless and search.remaining > 0 and not search.closed:
                search.record(lower=self._prover.for_all_with_steady_gains(G, stop // 2, stop))

    def _prove(self, G: Array, margin: int) -> None:
        record, G = self._record, np.ascontiguousarray(G, dtype=float)
        if record.scope:
            factors = self.track.formulation.factors
            record.prove_in_scope(self._prover.for_scope(G, margin, record.scope, factors))
        # With zeros on the unit circle this seldom closes the gap, so it gets few chances.
        if not record.scope or self._hopeful:
            self._search.record(lower=self._prover.for_all(G, margin))
            self._hopeful = self._search.lower >= 0.9 * record.lower

    def _relax(self, goal: float) -> bool:
        """Work on the truncated problem for a while; True if it wants a far longer window."""
        track, record = self.track, self._record
        if self._relaxation is None or self._relaxation.length <= track.length:
            self._relaxation = None  # frees its arrays before the next are made
            self._relaxation = track.relaxation()
        relaxation = self._relaxation
        work = max(200, track.iterations // 2) * (track.size + 8000)
        goal = min(goal, self._search.upper * (1 - 0.95 * self._search.tol))
        grown = relaxation.iterations
        while work > 0 and relaxation.dual.value < goal and not self._late:
            before = relaxation.iterations
            self._advance(relaxation)
            work -= (relaxation.iterations - before) * (relaxation.size + 8000)
            # Its optimum lies below the goal, so it must count more samples.
            short = relaxation.upper - 0.2 * min(relaxation.gap, self._search.tol) * goal < goal
            if short and relaxation.iterations >= grown + 40 and self._may_grow(relaxation):
                if relaxation.length >= 16 * track.length:
                    break
                relaxation.grow()
                grown = relaxation.iterations
        if relaxation.dual.value > record.lower:
            promised = relaxation.dual.value
            self._prove(relaxation.dual.sequence, relaxation.length // 2)
            misled = promised >= goal and record.lower < promised * (1 - 0.1 * self._search.tol)
            if misled and record.scope:
                relaxation.distrust()
            elif misled and not record.closed and self._may_grow(relaxation):
                relaxation.grow()
        return relaxation.length >= 16 * track.length

    def _refit(self, model: Realization, goal: float) -> Realization:
        """The best ``Q`` with the poles of a model, as far as that promises to reach ``goal``."""
        track, window = self.track.refitting(model)
        steps = max(100, self.track.iterations // 3)
        while track.iterations < steps and self._search.remaining > self._reserve / 2:
            self._advance(track)
            hopeless = track.iterations >= 24 and track.dual.value > goal
            if track.best and (track.best.value <= goal * (1 - 1e-5) or hopeless):
                break
        return window.realize(track.best.sequence) if track.best else model

    def _harvest(self) -> float:
        """Compress ``Q`` and verify it; return by how much the loop is worse than it looked."""
        track, record, search = self.track, self._record, self._search
        assert track.best is not None
        reached, goal = track.best.value, record.lower / (1 - 0.97 * search.tol)
        if goal <= reached:  # the gap cannot close yet, so settle for a fair design
            goal = reached + 0.1 * (reached - record.lower)
            if search.upper < goal + 0.2 * (reached - record.lower) * (not self._late):
                return 0.0
        seen = {}

        def excess(Q: Realization) -> float:
            seen[Q], usage = track.values(Q)
            return max(seen[Q] / goal - 1, usage - 1 + 0.1 * track.engine.margin)

        Q = compress(
            track.best.sequence,
            excess,
            first=self._order,
            most=min(MAX_ORDER, (4 if self._late else 2) * self._order),
            keep_trying=lambda: search.remaining > self._reserve / 2,
            refit=lambda model: self._refit(model, goal),
        )
        self._order = max(32, Q.order)
        youla, unit = track.formulation.factors.youla, track.formulation.unit
        true = record.offer_parameter(youla, Q.scaled(unit))
        # No window mends a loop that rounding spoils.
        return 0.0 if math.isnan(true) else true - seen[Q]
