"""The verified state of a search: its best controller, and its bounds in both scopes."""

import math
from collections.abc import Callable

from robustl1.engines.splitting.scope import QScope
from robustl1.runtime.search import Search, relative_gap
from robustl1.specifications.problem import Measurement, Problem
from robustl1.systems.realization import Realization
from robustl1.systems.youla import Youla


class Record:
    """Verifies controllers on the user's plant. ``score`` is ``inf`` for one that will not do."""

    def __init__(
        self, problem: Problem, search: Search, score: Callable[[Measurement], float]
    ) -> None:
        self.problem, self.search, self._score = problem, search, score
        self.best: tuple[Realization, Measurement] | None = None
        self.scope: QScope | None = None
        self.iterations = 0
        #: How long the last verification took.
        self.verify_seconds = 0.0
        #: Whether the controller at the centre of the normalized factors could not be verified.
        self.ill_conditioned = False
        self._in_scope = 0.0

    def offer(self, K: Realization) -> float:
        """Verify a controller, keep it if it is the best, and return its score, or NaN."""
        began = self.search.elapsed
        measurement = self.problem.verify(K)
        self.verify_seconds = self.search.elapsed - began
        if measurement is None:
            return math.nan
        value = self._score(measurement)
        if value < self.search.upper:
            if self.scope and self.scope.norm(K) > self.scope.radius:
                return math.inf
            self.best = K, measurement
            self.search.record(upper=value)
        return value

    def offer_parameter(self, youla: Youla, Q: Realization | None = None) -> float:
        """`offer` the controller of ``Q``, by default the central one."""
        return self.offer(youla.controller(Q))

    def prove_in_scope(self, bound: float) -> None:
        """Note a bound for a bounded ``Q``. Unless the user chose that scope, it is held back."""
        self._in_scope = max(self._in_scope, bound)
        if self.scope and self.scope.chosen:
            self.search.record(lower=bound)

    @property
    def lower(self) -> float:
        """The best bound, in whichever scope."""
        return max(self.search.lower, self._in_scope)

    @property
    def gap(self) -> float:
        """The gap, in whichever scope."""
        return relative_gap(self.lower, self.search.upper, self.search.floor)

    @property
    def closed(self) -> bool:
        """Whether the gap is within the tolerance, in whichever scope."""
        return self.gap <= self.search.tol

    @property
    def needs_scope(self) -> bool:
        """Whether the bound that was held back says clearly more than the one for all."""
        search = self.search
        return not search.closed and (self.closed or self.gap < 0.5 * search.gap)
