"""Meeting a given H-infinity level, or saying how far out of reach it is."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

from robustl1.certificates.bound import ALL, Bound, Scope
from robustl1.engines.riccati.bounds import bound_at
from robustl1.engines.riccati.central import METHOD
from robustl1.engines.riccati.hinf import HinfSearch, hinf_score, minimize_hinf
from robustl1.engines.riccati.problem import RiccatiProblem
from robustl1.runtime.budget import OutOfTime
from robustl1.search import (
    Conflict,
    Engine,
    Outcome,
    Standing,
    Status,
    Verified,
    subsearch,
)

# The gap to which the optimum is found for a message, so that four digits of it are right.
_MESSAGE_TOL = 1e-4
# The first regularization that meets a level leaves almost no freedom. This much less leaves most.
_LIGHTER = 10


@dataclass(frozen=True)
class Level:
    """A limit on a norm. ``scope`` has the controllers that a bound on that norm speaks of."""

    gamma: float
    norm: str = "norm"
    scope: Scope = ALL

    def conflict(self, lower: float, reached: float) -> Conflict:
        """The words for a level that was not met, with the best one that was."""
        gamma, norm = self.gamma, self.norm
        proved = f", and none gets below {lower:.6g}" if lower > 0 else ""
        facts = (
            f"gamma={gamma:g}: the best reachable {norm} is {reached:.6g}{proved}. "
            f"Raise gamma above {reached:.6g}, or relax the weights."
        )
        otherwise = f"No controller was found that reaches {facts}"
        if reached <= gamma:
            otherwise = (
                f"A {norm} of {reached:.6g} can be reached, but the Riccati equations could not "
                f"be solved at gamma={gamma:g}. Try another gamma."
            )
        usage = Bound(lower / gamma, self.scope, "riccati")
        return Conflict(usage, f"No controller reaches {facts}", otherwise)


def meet_level(problem: RiccatiProblem, level: Level, standing: Standing) -> Engine[Status]:
    """The central controller for a level or, failing that, any that meets it."""
    search, gamma = HinfSearch(problem, standing), level.gamma
    found = yield from _first_try(search, gamma)
    if not found and not (yield from search.stabilize()):
        return "stalled"
    if found or (yield from _further_tries(search, level)):
        yield from search.bound(follow=False)
        return "feasible"
    optimum = yield from _optimum(problem, standing, standing.tol, gamma)
    yield optimum.bound
    if optimum.best:
        yield from search.offer(optimum.best.controller, optimum.best.origin)
    yield level.conflict(standing.lower, standing.upper)
    if optimum.stopped:
        raise OutOfTime
    return "feasible"


def parameterize(problem: RiccatiProblem, level: Level, standing: Standing) -> Engine[Status]:
    """Find a design whose origin has the generator of the controllers that meet a level."""
    search, gamma = HinfSearch(problem, standing), level.gamma
    found = (yield from _first_try(search, gamma)) or (yield from _further_tries(search, level))
    if found is None:
        optimum = yield from _optimum(problem, standing, _MESSAGE_TOL, gamma)
        yield level.conflict(max(standing.lower, optimum.bound.value), optimum.design().value)
    elif (added := found.origin.added).size:
        control, filtering = added.control / _LIGHTER, added.filtering / _LIGHTER
        lighter = replace(added, control=control, filtering=filtering)
        with suppress(OutOfTime):
            yield from search.attempt(gamma, lighter, gamma)
    return "feasible"


def _first_try(search: HinfSearch, gamma: float) -> Engine[Verified | None]:
    yield METHOD
    return (yield from search.meet(gamma, islice(search.problem.regularizations(), 1), 0.0, gamma))


def _further_tries(search: HinfSearch, level: Level) -> Engine[Verified | None]:
    """Try every other regularization, unless the level is proved to be out of reach."""
    problem, gamma = search.problem, level.gamma
    bound = bound_at(problem, gamma)
    yield bound
    if bound.value > gamma:
        return None
    choices = [*islice(problem.regularizations(), 1, None), *problem.regularizations(gentle=True)]
    return (yield from search.meet(gamma, dict.fromkeys(choices), 0.0, gamma))


def _optimum(
    problem: RiccatiProblem, standing: Standing, tol: float, needed: float
) -> Engine[Outcome]:
    engine, verify = (
        partial(minimize_hinf, problem, needed=needed),
        partial(hinf_score, problem.plant),
    )
    return subsearch("hinfsyn", engine, verify, tol=tol, budget=standing.budget)
