"""The search over orders: truncate, tune, verify, and go on from the smaller controller."""

import math
from collections.abc import Callable, Iterator
from itertools import count, islice

import numpy as np

from robustl1.runtime.search import Search
from robustl1.systems.feedthrough import with_feedthrough, without_feedthrough
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Realization
from robustl1.systems.truncation import Balanced, balance_in_loop
from robustl1.tuning.smoothing import SmoothedObjective
from robustl1.tuning.stabilize import pull_poles_in
from robustl1.tuning.tuner import Tuner, channel_factors

#: The verified objective of a controller and its loop; ``inf`` if a limit is broken.
Measure = Callable[[Realization, Realization], float]

# Multiplications for tuning at one order, and for a whole search.
_ORDER_WORK = 6e9
_SEARCH_WORK = 3e10
# Multiplications a second, to guess whether a first measurement would end in time.
_WORK_RATE = 1e10
_ROUND = 40
# A truncation that costs this many times the original may have lost what matters.
_POOR = 1.5


def _rising(end: int) -> Iterator[int]:
    """Orders below ``end``, each about a third above the last."""
    order = 0
    while order < end:
        yield order
        order += 1 + order // 3


class Reducer:
    """One reduction. `best` is verified whenever the search is cut short."""

    def __init__(
        self,
        plant: Plant,
        K: Realization,
        gamma: float,
        measure: Measure,
        guide: SmoothedObjective,
        search: Search,
    ) -> None:
        self.best, self.gamma = K, gamma
        #: The loop of `best`, once that is a new controller.
        self.loop: Realization | None = None
        self.iterations = 0
        self._measuring = 0.0  # seconds of the last measurement
        self._plant, self._measure, self._search = plant, measure, search
        self._unit = max(gamma, search.floor, 1e-300)
        # The search works on the plant without D22, and on controllers that make up for it.
        s, self._D22 = without_feedthrough(plant), plant.P22.D
        B, D = s.B, s.D
        if guide.initial_states:
            at = [plant.nw] * s.order
            B, D = np.insert(B, at, np.eye(s.order), axis=1), np.insert(D, at, 0.0, axis=1)
        system = Realization(s.A, B, s.C, D).equilibrated()
        self._full = with_feedthrough(K, -self._D22)
        loop = system.lft(self._full)
        emphasis = guide.emphasis(loop.shape, self._unit)
        rows, cols = channel_factors(emphasis)
        self._weighted = system.scaled([*rows, *[1] * plant.nmeas], [*cols, *[1] * plant.ncon])
        memory = 16 + 8 / max(1 - loop.radius, 1e-9)
        self._tuner = Tuner(
            system, SmoothedObjective(guide.objective), self._unit, memory, emphasis
        )
        # Where the estimate errs upward, no candidate would ever seem worth measuring.
        estimate = self._tuner.estimate(self._full)
        self._tuner.gamma *= estimate if 1 < estimate < math.inf else 1.0
        self._tuner.guide = guide
        self._forms: list[Balanced] = []
        self._original: list[Balanced] = []
        #: The lowest cost so far at each order, with its controller.
        self._seen: dict[int, tuple[float, Realization]] = {}

    def within(self, target: float) -> None:
        """Find the lowest order whose objective is at most ``target``."""
        if self.best.order == 0:
            return
        self._original = balance_in_loop(self._weighted, self._full)
        self._truncate_within(target)
        self._bisect(self.best.order // 2, -1, target, _SEARCH_WORK)

    def to_order(self, order: int) -> None:
        """Find the best controller of this order, or get as near to the order as possible."""
        self._original = balance_in_loop(self._weighted, self._full)
        self._bisect(order, order - 1, None, 3 * _SEARCH_WORK)

    def _bisect(self, order: int, below: int, target: float | None, work: float) -> None:
        """Look for the lowest order above ``below`` that works, starting with ``order``."""
        failed, parent = below, self.best.order
        while self.best.order > below + 1 and self._tuner.work < work:
            if not self._tune(order, target):
                failed, parent = order, self.best.order
            if self.best.order <= failed + 1:
                if parent == self.best.order:
                    return
                # That order failed from afar. It may well work from the next one up.
                order, failed = self.best.order - 1, below
            elif target is None and failed == below:
                order = below + 1
            else:
                order = (self.best.order + failed + (failed >= 0)) // 2

    def _start(self, order: int) -> tuple[float, Realization]:
        """The best truncation of the last accepted controller and of the original."""
        found = []
        for form in self._forms + self._original:
            for K in (form.truncated(order), form.residualized(order)):
                self._search.checkpoint()
                cost = self._tuner.estimate(K)
                found.append((cost, 0.0 if cost < math.inf else self._radius(K), K))
        cost, _, K = min(found, key=lambda entry: entry[:2])
        self._remember(order, cost, K)
        return cost, K

    def _remember(self, order: int, cost: float, K: Realization) -> None:
        if order not in self._seen or cost < self._seen[order][0]:
            self._seen[order] = cost, K

    def _grown(self, order: int) -> tuple[float, Realization]:
        """The best controller of a lower order, with idle states for tuning to put to use."""
        for lower in _rising(order):
            if lower not in self._seen:
                self._start(lower)
        idle = Realization.static(np.zeros(self.best.shape))
        known = [pair for lower, pair in self._seen.items() if lower < order]
        cost, K = min([(self._tuner.estimate(idle), idle), *known], key=lambda pair: pair[0])
        added, (ncon, nmeas) = order - K.order, K.shape
        A = np.diag(0.9 * np.cos(np.linspace(0.5, 2.5, added)))
        B = np.eye(nmeas)[np.arange(added) % nmeas]
        return cost, K + Realization(A, B, np.zeros((ncon, added)), idle.D)

    def _radius(self, K: Realization) -> float:
        loop = self._tuner.plant.lft(K)
        return loop.radius if np.isfinite(loop.A).all() else math.inf

    def _stabilized(self, K: Realization, stop: float) -> tuple[float, Realization]:
        for pulled, work in pull_poles_in(self._tuner.plant, K):
            self._search.checkpoint()
            self._tuner.work += work
            cost = self._tuner.estimate(pulled)
            if cost < math.inf or self._tuner.work > stop:
                return cost, pulled
        return math.inf, K

    def _accept(self, K: Realization, target: float, *, overtime: bool = False) -> float:
        """Measure a controller on the user's plant, and keep it if it meets ``target``."""
        try:
            actual = with_feedthrough(K, self._D22)
        except np.linalg.LinAlgError:
            return math.inf
        loop = self._plant.close(actual)
        if loop is None:
            return math.inf
        work = min(20 / (1 - loop.radius) * loop.D.size * (100 + 3 * loop.order), _SEARCH_WORK)
        if not overtime:
            self._search.checkpoint(max(self._measuring, work / _WORK_RATE))
        started = self._search.elapsed
        gamma = self._measure(actual, loop)
        self._measuring = self._search.elapsed - started
        self._tuner.work += work
        if gamma <= target and gamma < math.inf:
            self.best, self.loop, self.gamma = actual, loop, gamma
            self._forms = balance_in_loop(self._weighted, K) if K.order else []
        return gamma

    def _truncate_within(self, target: float) -> None:
        """Take the lowest of a rising sequence of orders at which truncation is enough."""
        for order in _rising(self.best.order):
            cost, K = self._start(order)
            if cost * self._unit <= target and self._accept(K, target) <= target:
                return
            if self._tuner.work > _SEARCH_WORK:
                return

    def _tune(self, order: int, target: float | None) -> bool:
        """Tune at one order until ``target`` is met, or as far as possible without one."""
        starts = [self._start(order)]
        if starts[0][0] > _POOR:
            grown = self._grown(order)
            starts.insert(0 if _POOR * grown[0] < starts[0][0] else 1, grown)
        if target is not None:
            return self._reach(*starts[0], target)
        best = math.inf
        for start in starts:
            best = self._polish(*start, best)
        return best < math.inf

    def _reach(self, cost: float, K: Realization, target: float) -> bool:
        """Tune until the measurement meets ``target``."""
        aim = target / self._unit
        for value, tuned in self._descent(cost, K, aim, _ORDER_WORK):
            self._remember(K.order, value, tuned)
            if value <= aim:
                gamma = self._accept(tuned, target)
                if gamma <= target:
                    return True
                aim = value * min(0.998, target / gamma if gamma < math.inf else 1.0)
        return False

    def _polish(self, cost: float, K: Realization, rival: float) -> float:
        """Tune to the end, and accept the outcome if it beats ``rival``. Return the better."""
        path, gamma = [], math.inf
        try:
            for _, tuned in self._descent(cost, K, None, 3 * _ORDER_WORK):
                path.append(tuned)
        finally:  # also when the time is up
            # An estimate can miss a limit that the measurement finds broken, so go back if so.
            for i in dict.fromkeys([len(path) - 1, len(path) // 2, 0] if path else []):
                if (gamma := self._accept(path[i], rival, overtime=True)) < math.inf:
                    break
        return min(gamma, rival)

    def _descent(
        self, cost: float, K: Realization, aim: float | None, work: float
    ) -> Iterator[tuple[float, Realization]]:
        """Yield ``K`` and each better controller, while progress promises to reach the ``aim``."""
        stop = self._tuner.work + work
        if cost == math.inf and self._radius(K) < math.inf:
            cost, K = self._stabilized(K, stop)
        if cost == math.inf:
            return
        yield cost, K
        smoothing, stalled = 0.03, False
        for age in count():
            if age % 3 == 0 or stalled:
                steps = self._tuner.improve(K, smoothing)
            before = cost
            for value, tuned in islice(steps, _ROUND):
                self.iterations += 1
                if value < cost:
                    cost, K = value, tuned
                    yield cost, K
                self._search.checkpoint(self._measuring)
                if self._tuner.work > stop:
                    return
            stalled = before - cost <= (5e-4 * cost if aim is None else max(cost - aim, 2e-3) / 20)
            if stalled:
                smoothing /= 4
                if smoothing < 1e-3:
                    return
