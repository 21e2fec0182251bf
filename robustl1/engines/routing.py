"""Which engine solves a problem to specifications."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from robustl1.engines.finite import ProgramOptions, finite_program, growing_programs, program_scope
from robustl1.engines.q_bound import verifier
from robustl1.engines.splitting import Formulation, WarmStart, formulate, splits, splitting
from robustl1.errors import OptionError
from robustl1.runtime.parallel import one_blas_thread
from robustl1.search import (
    Candidate,
    Driver,
    Engine,
    Note,
    Outcome,
    Report,
    Standing,
    Status,
    subsearch,
)
from robustl1.specifications.initial import Initial
from robustl1.specifications.problem import Problem
from robustl1.systems.realization import Realization

# If the H2 optimum is zero, what is measured is the rounding of high gains, and this much larger.
_ROUNDING_OF_ZERO = 100.0
# The shares of the gap and of the time for the bound, where finite programs give the design
_BOUND_TOL, _BOUND_TIME = 0.4, 0.4


def solve_problem(
    problem: Problem,
    chosen: ProgramOptions,
    driver: Driver,
    warm: WarmStart | None = None,
    initial: Initial | None = None,
    known: Sequence[Realization] = (),
) -> Outcome:
    """Run the search that ``chosen`` asks for. ``facts["warm"]`` may start the next one.

    ``known`` lists controllers of similar problems, which may be good enough for this one.

    Given sizes make one finite program. Anything else is solved by splitting, unless a solver is
    named or a signal is too long for it. Splitting then gives the bound only.
    """
    scope = program_scope(chosen)
    with one_blas_thread():
        if chosen.taps is not None or chosen.horizon is not None:
            if initial is not None:
                raise OptionError(
                    "initial starts a search over all controllers, and taps or horizon fix one "
                    "finite program. Leave out initial, or both sizes."
                )
            return driver.run(partial(finite_program, problem, chosen), problem.score, scope)
        with driver.preparing():
            problem, engine = choose_engine(problem, chosen.solver, warm)
        if known:
            engine = partial(_after, known, engine)
        return driver.run(partial(from_initial, initial, engine), verifier(problem, scope), scope)


def choose_engine(
    problem: Problem, solver: str | None, warm: WarmStart | None
) -> tuple[Problem, Callable[[Standing], Engine[Status | None]]]:
    """The problem as it is to be verified, and the engine that searches all sizes for it."""
    relaxed = replace(problem, limits=tuple(c for c in problem.limits if splits(c.terms)))
    formulation = formulate(relaxed) if splits(problem.objective) else None
    if formulation and formulation.factors.youla.h2_norm <= problem.negligible * problem.scale:
        negligible = _ROUNDING_OF_ZERO * problem.negligible
        problem, relaxed = (replace(p, negligible=negligible) for p in (problem, relaxed))
    whole = len(relaxed.limits) == len(problem.limits)
    exact = not any(term.conservative for term in problem.terms)
    if formulation and whole and exact and solver is None:
        engine = partial(_by_splitting, problem, formulation, warm)
    else:
        engine = partial(_by_programs, problem, relaxed, formulation, solver)
    return problem, engine


def from_initial(
    initial: Initial | None, engine: Callable[[Standing], Engine[Status | None]], standing: Standing
) -> Engine[Status | None]:
    """Offer the user's controller first. Every engine builds on the best design so far."""
    if initial is not None:
        yield Report(initial=initial.given)
        verified = None if initial.own is None else (yield Candidate(initial.own))
        if verified is None:
            yield Note("The initial controller lacks the integral action that the problem needs.")
        elif verified.feasible:
            yield Note(f"The initial controller reaches {verified.value:.6g}.")
        else:
            broken = [limit.statement for limit in verified.measurement.exceeded] or ["q_bound"]
            yield Note(f"The initial controller does not keep {' or '.join(broken)}.")
    return (yield from engine(standing))


def _after(
    known: Sequence[Realization],
    engine: Callable[[Standing], Engine[Status | None]],
    standing: Standing,
) -> Engine[Status | None]:
    for controller in known:
        yield Candidate(controller)
    return (yield from engine(standing))


def _by_splitting(
    problem: Problem, formulation: Formulation, warm: WarmStart | None, standing: Standing
) -> Engine[Status | None]:
    yield from splitting(problem, formulation, warm, standing)
    # An iteration only approaches an envelope that has no room inside. A program can touch it.
    touching = not all(term.homogeneous for term in problem.terms)
    if touching and standing.best is None and not standing.infeasible:
        return (yield from growing_programs(problem, formulation.source_youla, None, standing))
    return None


def _by_programs(
    problem: Problem,
    relaxed: Problem,
    formulation: Formulation | None,
    solver: str | None,
    standing: Standing,
) -> Engine[Status | None]:
    if formulation is not None:
        found = yield from subsearch(
            "the search for a lower bound",
            partial(splitting, relaxed, formulation, None),
            verifier(relaxed, standing.scope),
            tol=_BOUND_TOL * standing.tol,
            budget=standing.budget.share(_BOUND_TIME),
            scope=standing.scope,
        )
        yield from found.proofs
    if standing.infeasible:
        return None
    youla = formulation.source_youla if formulation else None
    return (yield from growing_programs(problem, youla, solver, standing))
