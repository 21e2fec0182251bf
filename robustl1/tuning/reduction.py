"""The search over orders: truncate, tune, verify, and go on from the smaller controller.

Truncation follows Ceton, Wortelboer and Bosgra, "Frequency weighted closed-loop balanced
reduction". The order is found by bisection, with ``min cost(lft(P, K))`` solved locally at each.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count, islice

import numpy as np

from robustl1.analysis.settling import decay_time
from robustl1.runtime.budget import OutOfTime
from robustl1.search import Candidate, Engine, Standing, Steps
from robustl1.systems.feedthrough import with_feedthrough
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Realization
from robustl1.systems.truncation import Balanced, balance_in_loop
from robustl1.tuning.laws import FreeMatrices, packed, with_idle_states
from robustl1.tuning.restarts import race, usual_restarts
from robustl1.tuning.smoothing import SmoothedObjective
from robustl1.tuning.stabilize import pull_poles_in
from robustl1.tuning.tuner import TunedPlant, Tuner, channel_factors, response_length

# Multiplications for tuning at one order, and for a whole search.
_ORDER_WORK = 6e9
_SEARCH_WORK = 3e10
# Multiplications a second, to guess whether a first measurement would end in time.
_WORK_RATE = 1e10
# A measurement sums a response until it has fallen to about this share.
_MEASURED_TAIL = 2e-9
# Steps between two looks at the progress, and such rounds between two fresh linearizations.
_ROUND, _ROUNDS_A_LINEARIZATION = 40, 3
# A truncation that costs this many times the original may have lost what matters.
_POOR = 1.5
# With so few parameters, a poor controller of a given order is also sought from random points.
_FEW_PARAMETERS = 16
# The relative smoothing starts wide enough to pass kinks, and ends well within the usual tol.
_FIRST_SMOOTHING, _LAST_SMOOTHING = 0.03, 1e-3
# A round has stalled if it gains less than this share of the cost,
_LEAST_GAIN = 5e-4
# or if its aim, taken to be at least so far away, would need more than so many such rounds.
_LEAST_DISTANCE, _MOST_ROUNDS = 2e-3, 20
# After a failed measurement the aim falls at least this much, so that it is not repeated at once.
_NEXT_AIM = 0.998


def _rising(end: int) -> Iterator[int]:
    """Orders below ``end``, each about a third above the last."""
    order = 0
    while order < end:
        yield order
        order += 1 + order // 3


def _with_initial_states(plant: Plant) -> Realization:
    """The system with one more disturbance for each state, in the user's coordinates."""
    system = plant.system
    at = [plant.nw] * system.order
    B = np.insert(system.B, at, np.diag(1 / plant.units.states), axis=1)
    return Realization(system.A, B, system.C, np.insert(system.D, at, 0.0, axis=1))


class Reducer:
    """The engine of ``reduce``. It starts from the best design of its ``standing``.

    ``in_scope`` says whether the bounds of that search cover every smaller controller.
    """

    def __init__(
        self, plant: Plant, smoothed: SmoothedObjective, standing: Standing, *, in_scope: bool
    ) -> None:
        self._standing, self._in_scope = standing, in_scope
        self._unit = max(standing.upper, standing.floor, np.finfo(float).tiny)
        system = _with_initial_states(plant) if smoothed.initial_states else plant.system
        emphasis = smoothed.emphasis((plant.nz, system.shape[1] - plant.ncon), self._unit)
        # The search works on the plant without D22, and on controllers that make up for it.
        tuned = TunedPlant(system, SmoothedObjective(smoothed.objective), emphasis)
        self._D22, tuned = tuned.D22, replace(tuned, system=tuned.bare)
        full, self._plant = with_feedthrough(self._current, -self._D22), tuned.system
        rows, cols = channel_factors(emphasis)
        self._weighted = self._plant.scaled([*rows, *[1] * plant.nmeas], [*cols, *[1] * plant.ncon])
        self._tuner = Tuner([tuned], self._unit, response_length(self._plant.lft(full)))
        # Where the estimate errs upward, no candidate would ever seem worth measuring.
        estimate = self._tuner.estimate(full)
        self._tuner.gamma *= estimate if 1 < estimate < math.inf else 1.0
        self._tuner.plants = [replace(tuned, objective=smoothed)]
        #: Balanced forms of the original controller, and of the last one that was accepted.
        self._original = balance_in_loop(self._weighted, full)
        self._forms: list[Balanced] = []
        #: The starting point of the lowest cost at each order, with that cost.
        self._starts: dict[int, tuple[float, Realization]] = {}

    @property
    def _current(self) -> Realization:
        assert self._standing.best is not None
        return self._standing.best.controller

    def within(self, target: float) -> Engine[None]:
        """Find the lowest order whose objective is at most ``target``."""
        yield from self._truncate_within(target)
        yield from self._bisect(self._current.order // 2, -1, target, _SEARCH_WORK)

    def to_order(self, order: int) -> Engine[None]:
        """Find the best controller of this order, or get as near to the order as possible."""
        yield from self._bisect(order, order - 1, None, 3 * _SEARCH_WORK)

    def _bisect(self, order: int, below: int, target: float | None, work: float) -> Engine[None]:
        """Look for the lowest order above ``below`` that works, starting with ``order``."""
        failed, parent = below, self._current.order
        while self._current.order > below + 1 and self._tuner.work < work:
            if not (yield from self._tune(order, target)):
                failed, parent = order, self._current.order
            reached = self._current.order
            if reached <= failed + 1:
                if parent == reached:
                    return
                # That order failed from afar. It may well work from the next one up.
                order, failed = reached - 1, below
            elif target is None and failed == below:
                order = below + 1
            else:
                order = (reached + failed + (failed >= 0)) // 2

    def _truncation(self, order: int) -> tuple[float, Realization]:
        """The best truncation of the last accepted controller and of the original."""
        found = []
        for form in self._forms + self._original:
            for K in (form.truncated(order), form.residualized(order)):
                self._standing.budget.checkpoint()
                cost = self._tuner.estimate(K)
                found.append((cost, 0.0 if cost < math.inf else self._tuner.radius(K), K))
        cost, _, K = min(found, key=lambda entry: entry[:2])
        self._remember(order, cost, K)
        return cost, K

    def _remember(self, order: int, cost: float, K: Realization) -> None:
        if order not in self._starts or cost < self._starts[order][0]:
            self._starts[order] = cost, K

    def _grown(self, order: int) -> tuple[float, Realization]:
        """The best controller of a lower order, with idle states for tuning to put to use."""
        for lower in _rising(order):
            if lower not in self._starts:
                self._truncation(lower)
        idle = Realization.static(np.zeros(self._current.shape))
        known = [pair for lower, pair in self._starts.items() if lower < order]
        cost, K = min([(self._tuner.estimate(idle), idle), *known], key=lambda pair: pair[0])
        return cost, with_idle_states(K, order - K.order)

    def _stabilized(self, K: Realization, stop: float) -> tuple[float, Realization]:
        law = FreeMatrices(K.order, K.shape)
        for pulled in map(law.controller, pull_poles_in(self._tuner, law, packed(K).ravel())):
            self._standing.budget.checkpoint()
            cost = self._tuner.estimate(pulled)
            if cost < math.inf or self._tuner.work > stop:
                return cost, pulled
        return math.inf, K

    def _restarted(self, order: int) -> tuple[float, Realization]:
        """The best controller that descents from random points find."""
        law, budget = FreeMatrices(order, self._current.shape), self._standing.budget
        starts = np.random.default_rng(0).spawn(usual_restarts(law))
        best = min(race(self._tuner, law, starts, budget))
        budget.checkpoint()
        K = law.controller(best.theta)
        return self._tuner.estimate(K), K

    def _offer(self, K: Realization, ceiling: float, *, overtime: bool = False) -> Engine[float]:
        """Have a controller verified. Return its objective, or ``inf`` if it breaks a limit."""
        try:
            actual = with_feedthrough(K, self._D22)
        except np.linalg.LinAlgError:
            return math.inf
        loop, standing = self._plant.lft(K), self._standing
        if not loop.is_stable():
            return math.inf
        samples = decay_time(loop, _MEASURED_TAIL)
        work = min(samples * loop.D.size * (100 + 3 * loop.order), _SEARCH_WORK)
        if not overtime:
            standing.budget.checkpoint(max(standing.verify_seconds, work / _WORK_RATE))
        verified = yield Candidate(actual, ceiling=ceiling, in_scope=self._in_scope)
        self._tuner.work += work
        if verified is standing.best:
            self._forms = balance_in_loop(self._weighted, K) if K.order else []
        return verified.value if verified and verified.feasible else math.inf

    def _meets(self, K: Realization, target: float) -> Engine[tuple[bool, float]]:
        """Whether a controller is accepted for ``target``, and its objective."""
        gamma = yield from self._offer(K, target)
        return gamma <= target and gamma < math.inf, gamma

    def _truncate_within(self, target: float) -> Engine[None]:
        """Take the lowest of a rising sequence of orders at which truncation is enough."""
        for order in _rising(self._current.order):
            cost, K = self._truncation(order)
            if cost * self._unit <= target and (yield from self._meets(K, target))[0]:
                return
            if self._tuner.work > _SEARCH_WORK:
                return
            yield Steps(0)

    def _tune(self, order: int, target: float | None) -> Engine[bool]:
        """Tune at one order until ``target`` is met, or as far as possible without one."""
        starts = [self._truncation(order)]
        if starts[0][0] > _POOR:
            grown = self._grown(order)
            starts.insert(0 if _POOR * grown[0] < starts[0][0] else 1, grown)
        if target is not None:
            return (yield from self._reach(*starts[0], target))
        least = math.inf
        for start in starts:
            least = min(least, (yield from self._polish(*start, least)))
        if least > _POOR * self._unit and packed(starts[0][1]).size <= _FEW_PARAMETERS:
            least = min(least, (yield from self._polish(*self._restarted(order), least)))
        return least < math.inf

    def _reach(self, cost: float, K: Realization, target: float) -> Engine[bool]:
        """Tune until the measurement meets ``target``."""
        aim = target / self._unit
        for value, tuned in self._descent(cost, K, aim, _ORDER_WORK):
            self._remember(K.order, value, tuned)
            if value <= aim:
                met, gamma = yield from self._meets(tuned, target)
                if met:
                    return True
                aim = value * min(_NEXT_AIM, target / gamma if gamma < math.inf else 1.0)
            yield Steps()
        return False

    def _polish(self, cost: float, K: Realization, ceiling: float) -> Engine[float]:
        """Tune to the end, or until the search is cut short, and offer the outcome."""
        path: list[Realization] = []
        try:
            for _, tuned in self._descent(cost, K, None, 3 * _ORDER_WORK):
                path += [tuned] * (not path or tuned is not path[-1])
                yield Steps()
        except (OutOfTime, KeyboardInterrupt):
            yield from self._offer_last(path, ceiling)
            raise
        return (yield from self._offer_last(path, ceiling))

    def _offer_last(self, path: list[Realization], ceiling: float) -> Engine[float]:
        """Offer the end of a descent. If it breaks a limit that the estimate missed, go back."""
        for i in dict.fromkeys([len(path) - 1, len(path) // 2, 0] if path else []):
            if (gamma := (yield from self._offer(path[i], ceiling, overtime=True))) < math.inf:
                return gamma
        return math.inf

    def _descent(
        self, cost: float, K: Realization, aim: float | None, work: float
    ) -> Iterator[tuple[float, Realization]]:
        """The lowest cost and its controller at each step, while the ``aim`` seems in reach."""
        stop = self._tuner.work + work
        if cost == math.inf:
            cost, K = self._stabilized(K, stop)
        if cost == math.inf:
            return
        yield cost, K
        law, smoothing, stalled = FreeMatrices(K.order, K.shape), _FIRST_SMOOTHING, False
        for age in count():
            if age % _ROUNDS_A_LINEARIZATION == 0 or stalled:
                steps = self._tuner.improve(law, packed(K).ravel(), smoothing)
            before = cost
            for value, theta in islice(steps, _ROUND):
                if sum(value) < cost:
                    cost, K = sum(value), law.controller(theta)
                yield cost, K
                self._standing.budget.checkpoint(self._standing.verify_seconds)
                if self._tuner.work > stop:
                    return
            if aim is None:
                stalled = before - cost <= _LEAST_GAIN * cost
            else:
                stalled = before - cost <= max(cost - aim, _LEAST_DISTANCE) / _MOST_ROUNDS
            if stalled:
                smoothing /= 4
                if smoothing < _LAST_SMOOTHING:
                    return
