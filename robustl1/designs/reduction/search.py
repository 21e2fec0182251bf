"""The search over orders: truncate, tune, verify, and go on from the smaller controller."""

import math
from collections.abc import Callable
from itertools import islice

import numpy as np

from robustl1.designs.reduction.guide import Guide
from robustl1.designs.reduction.tuning import Tuner, channel_factors
from robustl1.runtime.search import Search
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array, Realization
from robustl1.systems.truncation import Balanced, balance_in_loop

#: The verified objective of a controller and its loop; ``inf`` if a limit is broken.
Measure = Callable[[Realization, Realization], float]

# Multiplications for tuning at one order, and for a whole search.
_ORDER_WORK = 6e9
_SEARCH_WORK = 3e10
_ROUND = 40


def _fed_back(K: Realization, gain: Array) -> Realization:
    """``K (I - gain K)^-1``, in the same states."""
    ncon, nmeas = K.shape
    wiring = np.block([[np.zeros((ncon, nmeas)), np.eye(ncon)], [np.eye(nmeas), gain]])
    return Realization.static(wiring).lft(K) if gain.any() else K


class Reducer:
    """One reduction. `best` is verified whenever the search is cut short."""

    def __init__(
        self,
        plant: Plant,
        K: Realization,
        gamma: float,
        measure: Measure,
        guide: Guide,
        search: Search,
    ) -> None:
        self.best, self.gamma = K, gamma
        self.iterations = 0
        self._plant, self._measure, self._search = plant, measure, search
        self._unit = max(gamma, search.floor, 1e-300)
        # The search works on the plant without D22, and on controllers that make up for it.
        s, self._D22 = plant.system, plant.matrices[-1]
        B, D = s.B, s.D.copy()
        D[plant.nz :, plant.nw :] = 0.0
        if guide.initial_states:
            at = [plant.nw] * s.order
            B, D = np.insert(B, at, np.eye(s.order), axis=1), np.insert(D, at, 0.0, axis=1)
        system = Realization(s.A, B, s.C, D).equilibrated()
        self._full = _fed_back(K, self._D22)
        loop = system.lft(self._full)
        emphasis = guide.emphasis(loop.shape, self._unit)
        rows, cols = channel_factors(emphasis)
        self._weighted = system.scaled([*rows, *[1] * plant.nmeas], [*cols, *[1] * plant.ncon])
        memory = 16 + 8 / max(1 - loop.radius, 1e-9)
        self._tuner = Tuner(system, guide, self._unit, memory, emphasis)
        self._forms: list[Balanced] = []
        self._original: list[Balanced] = []

    def within(self, target: float) -> None:
        """Find the lowest order whose objective is at most ``target``."""
        self._continue_from(self._full)
        self._truncate_within(target)
        failed = -1
        while self.best.order > failed + 1 and self._tuner.work < _SEARCH_WORK:
            order = (self.best.order + failed + 1) // 2 if failed >= 0 else self.best.order // 2
            order = min(order, self.best.order - 1)
            if not self._tune(order, target):
                failed = order

    def to_order(self, order: int) -> None:
        """Find the best controller of this order, or get as near to the order as possible."""
        self._continue_from(self._full)
        failed = order - 1
        while self.best.order > max(order, failed + 1) or failed < order < self.best.order:
            trial = order if failed < order else (self.best.order + failed) // 2
            failed = order - 1 if self._tune(trial, None) else trial
            if self._tuner.work > 3 * _SEARCH_WORK:
                return

    def _continue_from(self, K: Realization) -> None:
        self._forms = balance_in_loop(self._weighted, K) if K.order else []
        self._original = self._original or self._forms

    def _start(self, order: int) -> tuple[float, Realization]:
        """The best truncation of the last accepted controller and of the original."""
        forms = self._forms if self._forms is self._original else self._forms + self._original
        found = []
        for form in forms:
            for K in (form.truncated(order), form.residualized(order)):
                self._search.checkpoint()
                found.append((self._tuner.estimate(K), K))
        return min(found, key=lambda pair: pair[0])

    def _accept(self, K: Realization, target: float) -> float:
        """Measure a controller on the user's plant, and keep it if it meets ``target``."""
        try:
            K = _fed_back(K, -self._D22)
        except np.linalg.LinAlgError:
            return math.inf
        loop = self._plant.close(K)
        gamma = math.inf if loop is None else self._measure(K, loop)
        if gamma <= target and math.isfinite(gamma):
            self.best, self.gamma = K, gamma
        return gamma

    def _truncate_within(self, target: float) -> None:
        """Take the lowest of a rising sequence of orders at which truncation is enough."""
        order = 0
        while order < self.best.order:
            cost, K = self._start(order)
            if cost * self._unit <= target and self._accept(K, target) <= target:
                return
            order += 1 + order // 3

    def _tune(self, order: int, target: float | None) -> bool:
        """Tune at one order until ``target`` is met, or as far as possible without one."""
        cost, K = self._start(order)
        if not math.isfinite(cost):
            return False
        aim = 0.0 if target is None else target / self._unit
        stop = self._tuner.work + _ORDER_WORK * (3 if target is None else 1)
        blur = 0.03
        steps = self._tuner.improve(K, blur)
        age = 0
        while self._tuner.work < stop:
            if target is not None and cost <= aim:
                gamma = self._accept(K, target)
                if gamma <= target:
                    self._continue_from(K)
                    return True
                aim = cost * min(0.998, target / gamma if math.isfinite(gamma) else 1)
            before = cost
            for value, tuned in islice(steps, _ROUND):
                self.iterations += 1
                if value < cost:
                    cost, K = value, tuned
                self._search.checkpoint()
                if cost <= aim or self._tuner.work > stop:
                    break
            age += 1
            if cost <= aim:
                continue
            if before - cost < (1e-3 * cost if target is None else (cost - aim) / 12):
                if blur < 0.01:
                    break
                blur /= 4
                steps = self._tuner.improve(K, blur)
            elif age % 3 == 0:
                steps = self._tuner.improve(K, blur)
        if target is None and math.isfinite(self._accept(K, math.inf)):
            self._continue_from(K)
            return True
        return False
