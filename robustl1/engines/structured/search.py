"""Restarts for the structure, splitting for the bound, and for a physical model its worst values.

Adding the worst values in turn is the inner relaxation of Apkarian, Dao and Noll, "Parametric
Robust Structured Control Design".
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from robustl1.certificates.bound import NO_BOUND
from robustl1.engines.routing import choose_engine
from robustl1.engines.structured.problem import Scenario, StructuredProblem
from robustl1.engines.structured.worst import WorstValues
from robustl1.errors import SolverError
from robustl1.search import (
    Candidate,
    Conflict,
    Engine,
    Note,
    Outcome,
    Report,
    Score,
    Standing,
    Status,
    Steps,
    Verified,
    subsearch,
)
from robustl1.specifications.problem import Measurement, total
from robustl1.systems.feedthrough import with_feedthrough
from robustl1.systems.realization import Array
from robustl1.systems.truncation import balance_in_loop
from robustl1.tuning import Tuned, TunedPlant, Tuner, fine_descent, race

# The shares of the remaining time for a bound, for the restarts, and for one round over a model
_BOUND_TIME, _RESTART_TIME, _ROUND_TIME = 0.1, 0.7, 0.6
# Within this many tolerances of the bound, a finer bound may show the structure to be optimal.
_NEARLY_CLOSED, _FINER = 2.5, 0.25
# So many rough descents are finished, of those within this factor of the best.
_FINALISTS, _WITHIN_REACH = 2, 1.1
# Rough descents that end this close, relatively, have found the same optimum.
_TWINS = 5e-3
# A limit that the estimate missed is moved by the miss and this share of it, at most so often.
_EXTRA_ROOM, _CORRECTIONS = 2e-4, 4


@dataclass(frozen=True)
class RestartOptions:
    """What the user chose."""

    restarts: int
    rng: np.random.Generator
    n_jobs: int | None
    initial: Array | None


def worst_score(problem: StructuredProblem, candidate: Candidate) -> Score | None:
    """The verifier of parameters, on the scenarios that are their origin."""
    K, found = problem.law.controller(candidate.controller), list[Measurement]()
    for scenario in candidate.origin:
        if (measurement := scenario.measure(K)) is None:
            return None
        found.append(measurement)
    worst = max(found, key=lambda measurement: measurement.objective)
    return Score(worst.objective, found, all(each.feasible for each in found), worst.floor)


def structured_search(
    problem: StructuredProblem,
    scenarios: tuple[Scenario, ...],
    model: WorstValues | None,
    options: RestartOptions,
    standing: Standing,
) -> Engine[Status]:
    """The engine. With a ``model``, it reports whether its design ``holds`` where it looked."""
    yield Report(method="local tuning with restarts", solver="L-BFGS")
    starts = [] if options.initial is None else [options.initial]
    for theta in starts:
        yield from _offer_initial(problem, scenarios, theta, in_scope=model is None)
    optimum = yield from _bound(scenarios[0], standing, standing.tol)
    if standing.infeasible:
        yield Report(holds=False)
        return "feasible"
    gamma = scenarios[0].problem.scale or 1.0
    if optimum is not None and optimum.best is not None:
        gamma = max(optimum.best.value, optimum.best.floor) or gamma
        starts += _truncations(problem, scenarios[0], optimum.best, gamma)
    tuning = _Tuning(problem, options, gamma, optimum is not None and optimum.best is not None)
    if model is None:
        yield from tuning.search(scenarios, starts, standing)
    else:
        scenarios = yield from tuning.rounds(scenarios, starts, model, standing)
    yield from _last_bounds(scenarios, standing)
    return "feasible"


def _offer_initial(
    problem: StructuredProblem, scenarios: Sequence[Scenario], theta: Array, *, in_scope: bool
) -> Engine[None]:
    if not np.array_equal(problem.law.clipped(theta), theta):
        yield Note("The initial controller does not keep the bounds on its gains.")
    elif (verified := (yield Candidate(theta, scenarios, in_scope=in_scope))) is None:
        yield Note(
            "The initial controller does not stabilize the loop. Its sign is that of u = K y."
        )
    elif verified.feasible:
        nominal = "" if in_scope else " on the nominal plant"
        yield Note(f"The initial controller reaches {verified.value:.6g}{nominal}.")
    else:
        broken = dict.fromkeys(c.statement for each in verified.measurement for c in each.exceeded)
        yield Note(f"The initial controller does not keep {' or '.join(broken)}.")


def _bound(scenario: Scenario, standing: Standing, tol: float) -> Engine[Outcome | None]:
    """What any controller can do on one plant bounds what the structure does on all."""
    try:
        problem, engine = choose_engine(scenario.unstructured, None, None)
        budget, label = standing.budget.share(_BOUND_TIME), "the search for a lower bound"
        found = yield from subsearch(label, engine, problem.score, tol=tol, budget=budget)
    except SolverError:  # no optimal loop could be verified, which the structure's may still be
        return None
    yield found.whole_bound
    for proof in found.proofs:
        if isinstance(proof, Conflict) and proof.usage.value > 1:
            where = f" This is so for {scenario.name}." * (scenario.name != "P")
            yield proof._replace(if_proved=f"{proof.if_proved}{where} No structure helps.")
    return found


def _last_bounds(scenarios: Sequence[Scenario], standing: Standing) -> Engine[None]:
    """Bound the worst plant, and finely if that may close the gap. Else look for a conflict."""
    best = standing.best
    if best is None or len(best.origin) < len(scenarios) or not best.feasible:
        for scenario in scenarios[:0:-1]:
            if not standing.infeasible:
                yield from _bound(scenario, standing, standing.tol)
        return
    worst = int(np.argmax([measurement.objective for measurement in best.measurement]))
    if worst and not standing.closed:
        yield from _bound(scenarios[worst], standing, standing.tol)
    if not standing.closed and standing.gap < _NEARLY_CLOSED * standing.tol:
        yield from _bound(scenarios[worst], standing, _FINER * standing.tol)


def _truncations(
    problem: StructuredProblem, scenario: Scenario, optimum: Verified, gamma: float
) -> Iterator[Array]:
    """Starts from the optimal controller, by balanced truncation."""
    plant, law = scenario.tuned(gamma), problem.law
    K = problem.on_sums(scenario.unstructured.plant.user_controller(optimum.controller))
    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        bare = with_feedthrough(K, -plant.D22)
        forms = balance_in_loop(plant.bare, bare) if plant.bare.lft(bare).is_stable() else []
        small = [cut(law.order) for f in forms[:1] for cut in (f.truncated, f.residualized)]
        for each in (
            [K] if K.order <= law.order else [with_feedthrough(s, plant.D22) for s in small]
        ):
            if each.is_finite() and (theta := law.fitted(each)) is not None:
                yield theta


@dataclass(frozen=True)
class _Tuning:
    problem: StructuredProblem
    options: RestartOptions
    #: About the least objective, and whether some controller keeps the first plant's limits
    gamma: float
    reachable: bool

    def search(
        self, scenarios: Sequence[Scenario], starts: Sequence[Array], standing: Standing
    ) -> Engine[None]:
        """Descend roughly from every start, and finish the best few."""
        law, options = self.problem.law, self.options
        tuner = Tuner([scenario.tuned(self.gamma) for scenario in scenarios], self.gamma, 1.0)
        ends: list[Tuned] = []
        points: list[Array | np.random.Generator] = [*starts, *options.rng.spawn(options.restarts)]
        for end in race(tuner, law, points, standing.budget.share(_RESTART_TIME), options.n_jobs):
            if (
                not end.radius
                and not end.penalty
                and end.objective < standing.upper / _WITHIN_REACH
            ):
                yield Candidate(end.theta, scenarios)
            ends.append(end)
            yield Steps()
        closest = None
        for end in _finalists(sorted(ends)):
            verified = yield from self._finish(tuner, scenarios, end.theta, standing)
            closest = closest or verified
        if standing.best is None:
            yield Conflict(NO_BOUND, "", self._failure(scenarios, closest, min(ends)))

    def _finish(
        self, tuner: Tuner, scenarios: Sequence[Scenario], theta: Array, standing: Standing
    ) -> Engine[Verified | None]:
        """Descend finely and verify. Tighten any limit that the estimate has read too low."""
        for _ in range(_CORRECTIONS):
            end = fine_descent(tuner, self.problem.law, standing.budget, theta)
            verified = yield Candidate(theta := end.theta, scenarios)
            yield Steps()
            if verified is None or verified.feasible or end.penalty:
                break
            tuner = replace(tuner, plants=list(map(_tightened, tuner.plants, verified.measurement)))
        return verified

    def _failure(self, scenarios: Sequence[Scenario], closest: Verified | None, end: Tuned) -> str:
        what = f"No {self.problem.structure!r} was found that"
        remedy = "Choose a richer structure, widen any bounds on its gains, or raise restarts."
        if closest is None:
            plants = (
                "P" if len(scenarios) == 1 else f"all of {'; '.join(s.name for s in scenarios)}"
            )
            return (
                f"{what} stabilizes {plants}, though that is not proved impossible. The closest "
                f"has a pole of modulus {max(end.radius, 1):.6g}. {remedy}"
            )
        reached = {
            f"{limit.shown(value):.4g} for {limit.statement}"
            + f" at {scenario.name}" * (len(scenarios) > 1): None
            for scenario, each in zip(scenarios, closest.measurement, strict=True)
            for limit, value in each.exceeded_values.items()
        }
        verdict = "Other controllers do keep them" + " on the first plant" * (len(scenarios) > 1)
        if not self.reachable:
            verdict = "They are not proved impossible"
        return (
            f"{what} keeps subject_to. The closest reaches {' and '.join(reached)}. The limits "
            f"were only not met. {verdict}. {remedy}"
        )

    def rounds(
        self,
        scenarios: tuple[Scenario, ...],
        starts: list[Array],
        model: WorstValues,
        standing: Standing,
    ) -> Engine[tuple[Scenario, ...]]:
        """Tune for the plants so far, and add that design's worst one, until none is worse."""
        offer = partial(Candidate, ceiling=math.inf, in_scope=False)
        while True:
            found = yield from subsearch(
                "the tuning for some plants",
                partial(self._round, scenarios, starts),
                partial(worst_score, self.problem),
                tol=standing.tol,
                budget=standing.budget.share(_ROUND_TIME),
            )
            if found.best is None:
                yield Report(holds=False)
                yield from (proof for proof in found.proofs if isinstance(proof, Conflict))
                if found.stopped:
                    yield Report(cut=True)
                return scenarios
            theta, value = found.best.controller, max(found.best.value, found.best.floor)
            yield offer(theta, scenarios)
            yield Report(holds=True, searched=False)
            worse = model.worse(
                theta, value, self.options.rng, standing.budget, self.options.n_jobs
            )
            if worse is not None:
                scenarios = *scenarios, worse
                verified = yield offer(theta, scenarios)
                yield Report(holds=(holds := verified is not None and verified.feasible))
            if worse is None or (holds and standing.upper <= value * (1 + standing.tol / 2)):
                yield Report(searched=True)
                return scenarios
            starts = [theta, *starts[: self.options.initial is not None]]

    def _round(
        self, scenarios: Sequence[Scenario], starts: Sequence[Array], standing: Standing
    ) -> Engine[None]:
        for theta in starts:
            yield Candidate(self.problem.law.clipped(theta), scenarios)
        yield from self.search(scenarios, starts, standing)


def _finalists(ranked: list[Tuned]) -> list[Tuned]:
    """The best stable ends that differ from each other."""
    chosen: list[Tuned] = []
    for end in ranked:
        near = end.objective < _WITHIN_REACH * ranked[0].objective or ranked[0].penalty
        new = all(abs(end.objective / (c.objective or 1.0) - 1) > _TWINS for c in chosen)
        if not end.radius and (not chosen or (near and new)):
            chosen.append(end)
    return chosen[:_FINALISTS]


def _tightened(plant: TunedPlant, measurement: Measurement) -> TunedPlant:
    limits = []
    for smoothed, limit in zip(plant.objective.limits, measurement.problem.limits, strict=True):
        miss = total(limit.terms, measurement.values) - limit.bound
        change = miss + _EXTRA_ROOM * limit.scale if miss > limit.slack else 0.0
        limits.append(smoothed._replace(bound=smoothed.bound - change))
    return replace(plant, objective=replace(plant.objective, limits=tuple(limits)))
