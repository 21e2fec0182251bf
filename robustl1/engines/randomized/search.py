"""The two searches for Q, and the estimate of what it costs.

Work is cut into tasks whose size and random numbers do not depend on the number of workers.
"""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import scipy.optimize

from robustl1.engines.randomized.parameters import Guarantee, Parameters, sample_sizes
from robustl1.engines.randomized.soft import SoftCost
from robustl1.runtime import options
from robustl1.runtime.parallel import parallel_map
from robustl1.runtime.search import OutOfTime, Search
from robustl1.systems.ball import Ball
from robustl1.systems.realization import Array, Realization

# Successive halving: how many points go on, and for how many steps of L-BFGS.
_ROUNDS = (6, 8), (2, 20), (1, 45)
_SCREENED = 32


def _rows(
    cost: SoftCost, Qs: list[Realization], deadline: float, parameters: Array
) -> Array | None:
    """The costs as ``(Qs, parameters)``, or ``None`` if the deadline passes first."""
    parts = []
    for start in range(0, len(parameters), cost.portion):
        if time.time() > deadline:
            return None
        loops = cost.loops(parameters[start : start + cost.portion])
        parts.append([cost.table(loops, [Q])[0] for Q in Qs])
    return np.hstack(parts)


def _descend(
    cost: SoftCost,
    ball: Ball,
    rule: tuple[Array, Array],
    steps: int,
    tol: float,
    deadline: float,
    start: Array,
) -> tuple[float, Array]:
    """L-BFGS on the logarithm of the mean cost, with all forward differences in one batch."""
    loops, weights = cost.loops(rule[0]), rule[1]
    # A user's function may be accurate to a few digits only.
    distance = 1e-4 if callable(cost.cost) else 1e-6
    offsets = np.vstack([0 * start, distance * np.eye(len(start))])
    best = math.inf, start

    def objective(point: Array) -> tuple[float, Array]:
        nonlocal best
        means = []
        for some in np.array_split(offsets, -(-len(offsets) // 32)):
            if time.time() > deadline:
                raise OutOfTime
            means += list(cost.nearby(loops, [ball.at(point + step) for step in some]) @ weights)
        if means[0] < best[0]:
            best = means[0], point.copy()
        values = np.log(np.clip(means, 1e-300, 1e300))
        return values[0], (values[1:] - values[0]) / distance

    with suppress(OutOfTime):
        limits = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-4 * tol, "maxcor": 30}
        scipy.optimize.minimize(objective, start, method="L-BFGS-B", jac=True, options=limits)
    return best


@dataclass
class SoftSearch:
    """Collects promising Q in ``found``, which is in order whenever a search is cut short."""

    cost: SoftCost
    ball: Ball
    parameters: Parameters
    search: Search
    n_jobs: int | None
    #: The seconds kept back for the final estimate.
    reserve: float
    found: list[tuple[float, Realization]] = field(default_factory=list)
    guarantee: Guarantee | None = None
    tasks: int = 0

    def _deadline(self) -> float:
        # Workers share no clock with this process but the wall clock.
        return time.time() + self.search.remaining - self.reserve

    def _keep(self, value: float, Q: Realization) -> None:
        self.tasks += 1
        if not self.found or value < self.found[0][0]:
            self.found.insert(0, (value, Q))
            self.search.record(upper=value)

    def _means(self, Qs: list[Realization], samples: Array, weights: Array, squash: bool) -> None:
        """Keep the best of ``Qs`` by their weighted mean on ``samples``."""
        task = partial(_mean, self.cost, samples, weights, squash, self._deadline())
        for Q, value in zip(Qs, parallel_map(task, Qs, self.n_jobs), strict=True):
            if value is None:
                raise OutOfTime
            self._keep(value, Q)

    @property
    def _zero(self) -> Realization:
        return Realization.static(np.zeros((self.ball.outputs, self.ball.inputs)))

    def random(
        self, rng: np.random.Generator, accuracy: float, level: float, confidence: float
    ) -> None:
        """The double randomization of Theorem 1, with ``Q = 0`` as one more candidate."""
        candidates, size = sample_sizes(accuracy, level, confidence)
        options.within_size_limit(
            "The samples",
            candidates * (self.ball.dimension + 100.0) + size * float(self.parameters.count),
            "Raise accuracy or level.",
        )
        samples = self.parameters.draw(size, rng)
        weights = np.full(len(samples), 1 / len(samples))
        self._means([self._zero], samples, weights, squash=True)
        for start in range(0, candidates, 256):
            Qs = [self.ball.draw(rng) for _ in range(min(256, candidates - start))]
            self._means(Qs, samples, weights, squash=True)
        value = self.found[0][0]
        self.guarantee = Guarantee(value, accuracy, level, confidence, candidates, len(samples))

    def refine(self, rng: np.random.Generator) -> None:
        """Descend from the best of some random points, on a quadrature of the mean."""
        ball, rule = self.ball, self.parameters.quadrature(rng)
        self._means([self._zero], *rule, squash=False)
        if ball.dimension == 0:
            return
        points = list(rng.standard_normal((_SCREENED, ball.dimension)) * rng.random((_SCREENED, 1)))
        mean = partial(_mean, self.cost, *rule, False, self._deadline())
        values = [mean(ball.at(point)) for point in points]
        ranked = [(v, point) for v, point in zip(values, points, strict=True) if v is not None]
        self.search.checkpoint(self.reserve)
        for survivors, steps in _ROUNDS:
            points = [point for _, point in sorted(ranked, key=lambda pair: pair[0])[:survivors]]
            task = partial(
                _descend, self.cost, ball, rule, steps, self.search.tol, self._deadline()
            )
            ranked = []
            for value, point in parallel_map(task, points, self.n_jobs):
                ranked.append((value, point))
                self._keep(value, ball.at(point))
                self.search.checkpoint(self.reserve)
        # A few points can flatter a Q. Independent samples choose among the best, and Q = 0.
        if self.parameters.count:
            samples = self.parameters.stratified(256, rng)
            Qs = [self._zero, *(Q for _, Q in self.found[:3])]
            if (table := _rows(self.cost, Qs, self._deadline(), samples)) is None:
                raise OutOfTime
            means = table.mean(axis=1)
            self.found.insert(0, (means.min(), Qs[int(np.argmin(means))]))


def _mean(
    cost: SoftCost, samples: Array, weights: Array, squash: bool, deadline: float, Q: Realization
) -> float | None:
    """The weighted mean of the cost ``J``, or with ``squash`` of ``J / (1 + J)``."""
    if (table := _rows(cost, [Q], deadline, samples)) is None:
        return None
    return float(weights @ (1 - 1 / (1 + table[0]) if squash else table[0]))


def fresh_costs(
    cost: SoftCost, Qs: list[Realization], samples: Array, search: Search, n_jobs: int | None
) -> Array:
    """The costs as ``(Qs, samples)``, on as many samples as the time allows and at least 16."""
    first, *rest = np.split(samples, range(16, len(samples), cost.portion))
    columns = [np.vstack([cost.table(cost.loops(first), [Q]) for Q in Qs])]
    if search.stopped != "interrupted":
        task = partial(_rows, cost, Qs, time.time() + search.remaining)
        with search:
            for table in parallel_map(task, rest, n_jobs):
                if table is None:
                    raise OutOfTime
                columns.append(table)
    return np.hstack(columns)
