"""One search: iterate in a window, then prove a bound and verify a design outside it."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from robustl1.analysis.l1 import peak_gain
from robustl1.designs.compression import compress
from robustl1.designs.outcome import Outcome
from robustl1.designs.splitting.proofs import Prover, tapered
from robustl1.designs.splitting.stack import Stack
from robustl1.runtime.search import Search, relative_gap
from robustl1.solvers.certificate import Factors
from robustl1.solvers.splitting import Estimate, Splitting
from robustl1.solvers.window import Window
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array, Realization
from robustl1.systems.riccati import input_effects
from robustl1.systems.youla import Youla, normalized_youla, plain_youla

#: The most samples, over all channels, that a window holds. It keeps a search within 2 GB.
MAX_WINDOW = 1 << 23
import os
LOG = os.environ.get("LOG")

#: The verified objective of a stable loop, or ``inf`` if it breaks a limit.
Judge = Callable[[Realization], float]


class Run:
    """The state of a search. It keeps ``search`` and ``outcome`` up to date as it goes."""

    def __init__(
        self,
        plant: Plant,
        stack: Stack,
        judge: Judge,
        search: Search,
        outcome: Outcome,
        q_bound: float | None,
    ) -> None:
        self.plant, self.stack, self.search, self.outcome = plant, stack, search, outcome
        self._judge, self._q_bound = judge, q_bound
        self._q_norm = 0.0
        self.youla = normalized_youla(stack.plant(plant), float(os.environ.get("REG", 0.01)))
        self._prover = Prover(stack, plant, Factors(self.youla))
        self.unit = self.youla.energy or 1.0
        self.program = stack.program(self.unit)
        if q_bound is not None:
            self._bound_q(q_bound)

    @cached_property
    def _plain(self) -> Youla:
        return plain_youla(self.plant)

    @cached_property
    def _plain_factors(self) -> Factors:
        return Factors(replace(self._plain, plant=self.stack.plant(self._plain.plant)))

    @cached_property
    def _effects(self) -> tuple[float, float]:
        """Typical gains of the plain ``U`` and ``V``."""
        plain = self._plain_factors.youla
        return float(input_effects(plain.U)[0].max()), float(input_effects(plain.V.T)[0].max())

    def _bound_q(self, q: float) -> None:
        """Make ``Q`` one more block of the loop, scaled to compare with the others."""
        left, right = self._effects
        weight = max(1e-2, math.sqrt(self.unit / (q * left * right)))
        observed = self._plain_factors.youla.observed(weight * left, weight * right)
        self.youla = normalized_youla(observed)
        self.unit = self.youla.energy or 1.0
        self.program = self.stack.program(self.unit, self._plain.shape, q * weight**2 * left * right)

    def offer(self, Q: Realization | None) -> float:
        """Verify the controller of ``Q`` on the user's plant, and keep it if it is the best."""
        for shrink in (0.0, 1e-9, 1e-6, 1e-4):
            try:
                value = self.offer_controller(self.youla.controller(Q, shrink=shrink))
            except np.linalg.LinAlgError:
                value = math.nan
            if not (math.isnan(value) and self.plant.P22.D.any()):
                break
        return value

    def offer_controller(self, K: Realization) -> float:
        """The verified objective: ``inf`` if a limit is broken, and NaN for an unstable loop."""
        loop = self.plant.close(K)
        if loop is None:
            return math.nan
        value, q_norm = self._judge(loop), 0.0
        if value < self.search.upper and (self._q_bound or not self.youla.complete):
            Q = self._plain.parameter(K)
            q_norm = peak_gain(Q, tol=1e-5) if Q.is_stable() else math.inf
        if q_norm > (self._q_bound or math.inf):
            return math.inf
        if value < self.search.upper:
            self.outcome.controller, self._q_norm = K, q_norm
            self.search.record(upper=value)
        return value

    def _scope_radius(self, q_norm: float) -> float:
        """The automatic ``q_bound``: twice the design's, and ample beside the plant's own scale."""
        left, right = self._effects
        return max(2 * q_norm, 10 * min(self.unit, self.search.upper) / (left * right))

    def lower(self) -> float:
        """The best proved bound, in whichever scope."""
        if self._q_bound or self.youla.complete:
            return self.search.lower
        return max(self.search.lower, self._prover.for_bounded(self._scope_radius(self._q_norm)))

    @property
    def closed(self) -> bool:
        """Whether the gap is within the tolerance, in whichever scope."""
        return relative_gap(self.lower(), self.search.upper, self.search.floor) <= self.search.tol

    def settle_scope(self) -> None:
        """Fall back on the bound for a bounded ``Q``, if that says clearly more."""
        search, lower = self.search, self.lower()
        if search.closed or not math.isfinite(search.upper) or lower <= search.lower:
            return
        if self.closed or search.upper - lower < 0.5 * (search.upper - search.lower):
            self.outcome.notes.append(
                "Zeros on or very near the unit circle: the optimum may not be attained, and a "
                f"larger Q may do better. For all controllers, the bound is {search.lower:.6g}."
            )
            self.outcome.scope, self.outcome.q_bound = "q_bound", self._scope_radius(self._q_norm)
            search.record(lower=lower)

    def _window(self, length: int) -> Window:
        single = self.search.tol >= 1e-3 and self.youla.H.D.size * length > 2048
        self.outcome.taps, self.outcome.horizon = length // 2, length
        return Window(self.youla, length, length // 2, self.unit, np.float32 if single else float)

    def _first_length(self) -> int:
        """The shortest window in whose second half the factors have nearly died."""
        factors = self._prover.normalized if self._q_bound is None else Factors(self.youla)
        longest = max(16, MAX_WINDOW // 16 // self.youla.H.D.size)
        length, known = 16, 0
        while 2 * length <= longest:
            if length > known:
                known = min(16 * length, longest)
                sums = [np.abs(X).sum(axis=(0, 1)).cumsum() for X in factors.responses(known)]
            if all(s[length // 2] >= 0.9 * s[length - 1] for s in sums if s[length - 1] > 0) and all(
                s[length // 2] >= 0.5 * s[known - 1] for s in sums
            ):
                break
            length *= 2
        return length

    def _prove(self, G: Array, hope: float) -> float:
        """Certify the dual iterate, with as many tapers as it takes to come near ``hope``."""
        G = G[: len(self.stack.rows), : len(self.stack.cols)]
        N, best = G.shape[2], 0.0
        bounded = self._q_bound is not None or not self.youla.complete
        for start, stop in ((N // 2, N), (N // 8, 5 * N // 8)):
            faded = tapered(G, start, stop)
            bound = self._prover.for_all(faded, stop + N // 2)
            self.search.record(lower=bound)
            if bounded:
                self._prover.add_bounded(self._plain_factors, faded)
                self._prover.add_bounded(self._plain_factors, self._prover.normalized.project(faded, stop + N // 2))
                radius = self._q_bound or self._scope_radius(self._q_norm)
                bound = max(bound, self._prover.for_bounded(radius))
                if self._q_bound:
                    self.search.record(lower=bound)
            best = max(best, bound)
            if best >= hope or self.search.remaining == 0:
                break
        return best

    def _harvest(self, window: Window, estimate: Estimate, goal: float) -> tuple[float, float]:
        """Compress ``Q`` and verify it. Returns its objective in the window and in truth."""
        values = {}

        def excess(Q: Realization) -> float:
            T = window.H + window.forward(window.resized(Q.impulse(window.length), window.length))
            value, usage = self.program.values(T)
            values[Q.order] = value * self.unit
            return max(value * self.unit / goal - 1, usage - (1 - 0.1 * self._margin))

        Q = compress(estimate.Q, excess, first=self._order, keep_trying=lambda: self.search.remaining > self._reserve / 2)
        self._order = max(32, Q.order)
        Q = Q.scaled(self.unit)
        return values[Q.order], self.offer(Q)

    def iterate(self, enough: Callable[[], bool] = lambda: False) -> None:
        """Search until the gap is closed, progress stops, or ``enough()``."""
        search, unit, tol = self.search, self.unit, self.search.tol
        if self.closed:
            return
        engine = Splitting(self.program, self._window(self._first_length()))
        self._order, self._reserve, self._margin = 32, 0.0, 0.0
        target, gap = 0.7 * tol, 1.0
        best, dual, reviewed, pace, review_cost = None, None, 0, 0.0, 0.0
        while not (self.closed or enough()):
            search.checkpoint()
            count = min(max(5, engine.iterations // 12), 50, int(0.25 / pace) + 1 if pace else 2)
            began = time.perf_counter()
            now = engine.run(count)
            pace = (time.perf_counter() - began) / count
            self.outcome.iterations += count
            N = engine.window.length
            worth = now.upper + now.price * max(0.0, now.usage - 1)
            if now.usage <= 1 - 0.3 * self._margin and (best is None or now.upper < best.upper):
                best = now._replace(T=now.Q, G=now.Q)
            if dual is None or now.lower > dual.lower:
                dual = now._replace(T=now.Q, G=now.G.copy(order="K"))
            gap = relative_gap(dual.lower, best.upper if best else worth)
            if not self.program.free.all():
                wanted = 0.3 * max(tol, min(gap, 0.1) / 2)
                engine.margin = self._margin = wanted / max(now.price / (now.upper or 1.0), 0.3)
            self._reserve = min(0.3 * search.time_limit, max(1.5 * review_cost, 40 * pace))
            late = search.remaining <= self._reserve
            room = 2 * engine.window.H.size <= MAX_WINDOW and search.remaining > self._reserve + 150 * pace
            cut = self.program.values(now.T[:, :, : 3 * N // 4])[0]
            grow = 1 - cut / (now.upper or 1.0) > 0.1 * max(gap, tol)
            if LOG == "2": print(engine.iterations, N, now.upper * unit, now.lower * unit, now.usage, 1 - cut / now.upper, engine._step)
            due = engine.iterations - reviewed >= max(200, reviewed // 2)
            if late or (not (grow and room) and ((best and gap <= target) or due)):
                reviewed, began = engine.iterations, time.perf_counter()
                size = max(gap, tol) * dual.lower * unit
                proved = self._prove(dual.G, dual.lower * unit - 0.1 * size)
                grow = proved < dual.lower * unit - 0.25 * size
                t1 = time.perf_counter()
                seen = true = 0.0
                if best and not self.closed:
                    reached = best.upper * unit
                    goal = self.lower() / (1 - 0.97 * tol)
                    if goal < reached:
                        goal = reached + 0.1 * (reached - self.lower())
                    if late or search.upper > reached + 0.2 * (reached - self.lower()) or goal < self.lower() / (1 - tol):
                        seen, true = self._harvest(engine.window, best, goal)
                        grow |= true > seen + 0.15 * size
                review_cost = time.perf_counter() - began
                if LOG: print(f"{search.elapsed:.2f}s it {engine.iterations} N {N} win {dual.lower*unit:.5g} {best.upper*unit if best else 0:.5g} proved {proved:.5g} all {search.lower:.5g} seen {seen:.5g} true {true:.5g} ord {self._order} q {self._q_norm:.3g} grow {grow} t {t1-began:.3f} {review_cost:.3f} pace {pace:.4f}")
                if late and not self.closed:
                    search.checkpoint(math.inf)
                if gap <= target and not (grow and room):
                    target *= 0.7
            if grow and room and not self.closed:
                engine.move_to(self._window(2 * N), now.Q, tapered(now.G, N // 2, N))
                best = dual = None
                reviewed = engine.iterations
