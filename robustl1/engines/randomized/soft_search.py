"""The two searches for Q, and the estimate of what it costs.

Both lower ``E J(Q, parameters)`` over ``|Q| < gamma``. The random search is that of Calafiore and
Dabbene, "Control design with hard/soft performance specifications: a Q-parameter randomization
approach". Work is cut into tasks whose size and random numbers do not depend on the number of
workers.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.optimize

from robustl1.engines.randomized.parameters import Guarantee, ParameterLaw, sample_sizes
from robustl1.engines.randomized.soft import SoftCost
from robustl1.errors import PlantError
from robustl1.runtime import options
from robustl1.runtime.budget import Budget, OutOfTime
from robustl1.runtime.parallel import parallel_map
from robustl1.search import Candidate, Engine, Report, Standing, Steps
from robustl1.systems.batch import Batch
from robustl1.systems.bilinear import bilinear
from robustl1.systems.hinf_ball import HinfBall
from robustl1.systems.realization import TINY, Array, Realization

# Successive halving: the points that are screened, how many go on, and for how many L-BFGS steps.
_SCREENED, _ROUNDS = 32, ((6, 8), (2, 20), (1, 45))
# The last improvements are compared with Q = 0 on so many independent samples.
_FINALISTS, _FINAL_SAMPLES = 3, 256
# Steps of differentiation. A user's function may be accurate to a few digits only.
_STEP, _COARSE_STEP = 1e-6, 1e-4
# A descent ends when a step gains less than this share of tol.
_LEAST_GAIN = 1e-4
# Differences between two looks at the clock, and random Q that are held at once.
_DIFFERENCES, _DRAWN = 32, 256
# By default the poles of Q reach this many times the bandwidth of the soft loop.
_POLE_REACH = 8
# The reported costs rest on at least so many samples, whatever the clock says.
_LEAST_SAMPLES = 16
# The final estimate is given this multiple of its expected time, and at most this share of all.
_SAFETY, _MOST_RESERVE = 3, 0.25


def _rows(cost: SoftCost, Qs: list[Realization], budget: Budget, parameters: Array) -> Array | None:
    """The costs as ``(Qs, parameters)``, or ``None`` if the time runs out first."""
    parts = []
    for start in range(0, len(parameters), cost.portion):
        if budget.remaining == 0:
            return None
        loops = cost.loops(parameters[start : start + cost.portion])
        parts.append([cost.table(loops, [Q])[0] for Q in Qs])
    return np.hstack(parts)


def _descend(
    cost: SoftCost,
    ball: HinfBall,
    rule: tuple[Array, Array],
    steps: int,
    tol: float,
    budget: Budget,
    start: Array,
) -> tuple[float, Array]:
    """L-BFGS on the logarithm of the mean cost, with all forward differences in one batch."""
    loops, weights = cost.loops(rule[0]), rule[1]
    distance = _COARSE_STEP if callable(cost.cost) else _STEP
    offsets = np.vstack([0 * start, distance * np.eye(len(start))])
    best = math.inf, start

    def objective(point: Array) -> tuple[float, Array]:
        nonlocal best
        means = []
        for some in np.array_split(offsets, -(-len(offsets) // _DIFFERENCES)):
            budget.checkpoint()
            means += list(cost.nearby(loops, [ball.at(point + step) for step in some]) @ weights)
        if means[0] < best[0]:
            best = means[0], point.copy()
        values = np.log(np.clip(means, TINY, 1 / TINY))
        return values[0], (values[1:] - values[0]) / distance

    with suppress(OutOfTime):
        limits = {"maxiter": steps, "maxfun": 2 * steps, "ftol": _LEAST_GAIN * tol, "maxcor": 30}
        scipy.optimize.minimize(objective, start, method="L-BFGS-B", jac=True, options=limits)
    return best


@dataclass(frozen=True)
class SoftSearch:
    """The engines that search for Q. A candidate is a Q, and its origin is its mean cost."""

    cost: SoftCost
    ball: HinfBall
    law: ParameterLaw
    n_jobs: int | None

    def budget(self, whole: Budget, samples: Array) -> Budget:
        """The time for a search, after which `fresh_costs` can still evaluate ``samples``."""
        began = whole.elapsed
        trial = self.cost.table(self.cost.loops(samples[:_LEAST_SAMPLES]), [self.ball.centre])
        needed = _SAFETY * (whole.elapsed - began) * len(samples) / trial.size
        return whole.less(min(needed, _MOST_RESERVE * whole.remaining))

    def _means(
        self, Qs: list[Realization], rule: tuple[Array, Array], squash: bool, budget: Budget
    ) -> Iterator[tuple[Realization, float]]:
        task = partial(_mean, self.cost, *rule, squash, budget)
        for Q, value in zip(Qs, parallel_map(task, Qs, self.n_jobs), strict=True):
            if value is None:
                raise OutOfTime
            yield Q, value

    def random(
        self,
        standing: Standing,
        budget: Budget,
        rng: np.random.Generator,
        lemma: tuple[float, float, float],
    ) -> Engine[None]:
        """The double randomization of Theorem 1, with ``Q = 0`` as one more candidate.

        ``lemma`` has the accuracy, the level and the confidence of Lemma 2.
        """
        candidates, size = sample_sizes(*lemma)
        options.within_size_limit(
            "The samples",
            candidates * (self.ball.dimension + 100.0) + size * float(self.law.count),
            "Raise accuracy or level.",
        )
        samples = self.law.draw(size, rng)
        rule, least = (samples, np.full(len(samples), 1 / len(samples))), math.inf
        for start in [-1, *range(0, candidates, _DRAWN)]:
            drawn = (self.ball.draw(rng) for _ in range(min(_DRAWN, candidates - start)))
            Qs = [self.ball.centre] if start < 0 else list(drawn)
            for Q, value in self._means(Qs, rule, True, budget):
                least = min(least, value)
                yield from _offer(Q, value, standing)
        # The lemma speaks of the best of all, so it says nothing if that one failed verification.
        if standing.best is not None and standing.best.origin == least:
            yield Report(guarantee=Guarantee(least, *lemma, candidates, len(samples)))

    def refine(self, standing: Standing, budget: Budget, rng: np.random.Generator) -> Engine[None]:
        """Descend from the best of some random points, on a quadrature of the mean."""
        ball, rule = self.ball, self.law.quadrature(rng)
        for Q, value in self._means([ball.centre], rule, False, budget):
            yield from _offer(Q, value, standing)
        if ball.dimension == 0:
            return
        points = list(rng.standard_normal((_SCREENED, ball.dimension)) * rng.random((_SCREENED, 1)))
        values = [_mean(self.cost, *rule, False, budget, ball.at(point)) for point in points]
        ranked = [(v, point) for v, point in zip(values, points, strict=True) if v is not None]
        budget.checkpoint()
        finalists: list[Realization] = []
        for survivors, steps in _ROUNDS:
            points = [point for _, point in sorted(ranked, key=lambda pair: pair[0])[:survivors]]
            task = partial(_descend, self.cost, ball, rule, steps, standing.tol, budget)
            ranked = []
            for value, point in parallel_map(task, points, self.n_jobs):
                ranked.append((value, point))
                if (yield from _offer(Q := ball.at(point), value, standing)):
                    finalists.insert(0, Q)
                budget.checkpoint()
        if self.law.count:
            yield from self._choose([ball.centre, *finalists[:_FINALISTS]], budget, rng)

    def _choose(
        self, Qs: list[Realization], budget: Budget, rng: np.random.Generator
    ) -> Engine[None]:
        """A few points can flatter a Q, so let independent samples have the last word."""
        table = _rows(self.cost, Qs, budget, self.law.stratified(_FINAL_SAMPLES, rng))
        if table is None:
            raise OutOfTime
        means = table.mean(axis=1)
        yield Candidate(Qs[int(np.argmin(means))], float(means.min()), ceiling=math.inf)


def _offer(Q: Realization, value: float, standing: Standing) -> Engine[bool]:
    """Have a Q verified if it would be the best so far, and say whether it is."""
    verified = (yield Candidate(Q, float(value))) if value < standing.upper else None
    yield Steps()
    return verified is not None and verified is standing.best


def _mean(
    cost: SoftCost, samples: Array, weights: Array, squash: bool, budget: Budget, Q: Realization
) -> float | None:
    """The weighted mean of the cost ``J``, or with ``squash`` of ``J / (1 + J)``."""
    if (table := _rows(cost, [Q], budget, samples)) is None:
        return None
    return float(weights @ (1 - 1 / (1 + table[0]) if squash else table[0]))


def fresh_costs(
    cost: SoftCost, Qs: list[Realization], samples: Array, budget: Budget, n_jobs: int | None
) -> Iterator[Array]:
    """Blocks of the costs as ``(Qs, samples)``. Only the first takes no notice of the clock."""
    first, *rest = np.split(samples, range(_LEAST_SAMPLES, len(samples), cost.portion))
    yield np.vstack([cost.table(cost.loops(first), [Q]) for Q in Qs])
    for table in parallel_map(partial(_rows, cost, Qs, budget), rest, n_jobs):
        if table is None:
            raise OutOfTime
        yield table


def search_ball(
    cost: SoftCost, parameters: Array, order: int, gamma: float, radius: float | None
) -> HinfBall:
    """The set of Q to search. It is strictly proper where the cost would otherwise be infinite."""
    plant = cost.soft.plant
    shape = plant.ncon, plant.nmeas
    zero = Batch.static(np.zeros((1, *shape)))
    if radius is None:
        (loop,) = cost.loops(0 * parameters[:1]).lft(zero)
        loop = bilinear(loop, to_discrete=False, rate=2 / plant.dt) if plant.dt else loop
        radius = _POLE_REACH * _bandwidth(loop)
    ball = HinfBall(order, *shape, gamma, radius, plant.dt)
    if plant.discrete or cost.cost not in ("energy", "h2"):
        return ball
    loops = cost.loops(parameters)
    if loops.lft(zero).D.any():
        raise PlantError(
            f"The soft loop has feedthrough, so in continuous time cost={cost.cost!r} is "
            'infinite. Make the soft channel strictly proper, or use cost="l1" or "hinf".'
        )
    direct = Batch.static(replace(ball, order=0).draw(np.random.default_rng(0)).D[None])
    return replace(ball, strictly_proper=bool(loops.lft(direct).D.any()))


def _bandwidth(loop: Realization) -> float:
    """The centre, on a logarithmic axis, of the energy of a continuous loop's dynamics."""
    if loop.order == 0:
        return 1.0
    poles = np.abs(loop.poles)
    rates = np.geomspace(poles.min() / 3, poles.max() * 3, 400)
    energy = rates * np.sum(np.abs(loop.evaluate(1j * rates) - loop.D) ** 2, axis=(1, 2))
    return float(np.exp(np.average(np.log(rates), weights=energy + TINY)))
