"""The splitting engine: a first controller, one that keeps the limits, and then the optimum."""

import math
from dataclasses import replace
from functools import partial

from robustl1.engines.q_bound import QBall, verifier
from robustl1.engines.riccati import RiccatiProblem, hinf_score, minimize_hinf
from robustl1.engines.splitting.formulation import REGULARIZATION, SMALL_WINDOW, Formulation
from robustl1.engines.splitting.gap import GapSearch
from robustl1.engines.splitting.iteration import PrimalDualIteration, WarmStart
from robustl1.engines.splitting.restriction import search_in_balls
from robustl1.engines.splitting.stacking import StackedProblem
from robustl1.engines.splitting.tails import TailIteration, needs_tail, with_notch
from robustl1.errors import SolverError
from robustl1.runtime.budget import Budget
from robustl1.search import Candidate, Engine, Outcome, Report, Score, Standing, Steps, subsearch
from robustl1.specifications.algebra import Limit
from robustl1.specifications.conflicts import describe_conflict
from robustl1.specifications.hinf import HinfTerm
from robustl1.specifications.problem import Problem
from robustl1.specifications.terms import Loop
from robustl1.systems.youla import normalized_youla, plain_youla

# Weights on the limits in the H2 designs that are tried first. One of them often keeps the limits.
_STRESSES = 10.0, 100.0, 1e4
# The accuracy to which a conflict says how far the limits must move
_CONFLICT_TOL = 4e-4
# For a limit in whole steps: the accuracy, and the share of the time, with which one step is tried
_STEP_TOL, _STEP_TIME = 0.2, 0.2
# The shares of the gap and of the time for a search without the limits; that of one without a ball
_FREE_TOL, _FREE_TIME, _UNBOUNDED_TIME = 0.8, 0.6, 0.15
# The usage that a Riccati design aims for, and the share of the time that it may take
_WITHIN, _RICCATI_TIME = 0.97, 0.25
# An H2 optimum this far below the open loop may be zero, and then the first controller is optimal.
_VANISHING = 1e-4
# With so many states, a loop is verified in milliseconds, even after the time is up.
_FEW_STATES = 16


def formulate(problem: Problem) -> Formulation:
    """The scaled problem, with its normalized factors."""
    return Formulation.balanced(StackedProblem.of(problem), problem.scale)


def splitting(
    problem: Problem, formulation: Formulation, warm: WarmStart | None, standing: Standing
) -> Engine[None]:
    """Search for the optimum. ``warm`` is the end of a similar problem on the same plant."""
    yield Report(method="splitting", solver="splitting")
    if _is_quick(problem, formulation, standing):
        # The first controller would take a good part of the time, and hardly ever wins.
        yield Candidate(formulation.factors.youla.controller(), in_reserve=True)
        yield from _optimize(
            formulation, False, warm, standing, _any_controller(formulation, standing)
        )
        return
    first = _first_controller if problem.limits else _any_controller
    ill_conditioned = yield from first(formulation, standing)
    rescue = _within_limits(problem, formulation, standing)
    # For all controllers, the search for the optimum as a rule comes to keep the limits by itself.
    if _needs_ball(formulation, ill_conditioned, standing):
        yield from rescue
        if standing.best is None:
            return
        if problem.limits and standing.scope.q_bound is None:
            yield from _without_limits(problem, standing)
    yield from _optimize(formulation, ill_conditioned, warm, standing, rescue)


def _is_quick(problem: Problem, formulation: Formulation, standing: Standing) -> bool:
    """Whether the first window is small, and as a rule gives the first design that is needed."""
    youla = formulation.factors.youla
    if problem.limits or standing.best or youla.h2_norm <= _VANISHING * problem.scale:
        return False
    small = formulation.quick_length * youla.H.D.size <= SMALL_WINDOW
    small &= youla.U.order <= _FEW_STATES
    return small and all(youla.shape) and not _needs_ball(formulation, False, standing)


def _any_controller(formulation: Formulation, standing: Standing) -> Engine[bool]:
    """`_first_controller` without limits, where nothing else could stand in for it."""
    ill_conditioned = yield from _first_controller(formulation, standing)
    if standing.best is None:
        raise SolverError(
            "No stabilizing controller could be verified for P: every loop is too sensitive to "
            "the rounding of its coefficients. Sample more slowly, or remove nearly hidden "
            "unstable modes with control.minreal."
        )
    return ill_conditioned


def _without_limits(problem: Problem, standing: Standing) -> Engine[None]:
    """Solve the problem without its limits. That bounds it too, and settles it if they are idle."""
    free = replace(problem, limits=())
    found = yield from subsearch(
        "the search without the limits",
        partial(splitting, free, formulate(free), None),
        free.score,
        tol=_FREE_TOL * standing.tol,
        budget=standing.budget.share(_FREE_TIME),
    )
    yield from found.proofs
    if found.best is not None:
        yield Candidate(found.best.controller)


def _within_limits(problem: Problem, formulation: Formulation, standing: Standing) -> Engine[None]:
    """Unless there is one, find a controller that keeps the limits, or refute them."""
    for stress in _STRESSES:
        if standing.best is None:
            yield Steps(0)
            stacked = replace(formulation.stacked, level=stress * formulation.stacked.level)
            yield Candidate(normalized_youla(stacked.plant, REGULARIZATION).controller())
    if standing.best is None:
        yield from _meet_limits(problem, standing)


def _needs_ball(formulation: Formulation, ill_conditioned: bool, standing: Standing) -> bool:
    return standing.scope.q_bound is not None or ill_conditioned or not formulation.prover.bounds_q


def _first_controller(formulation: Formulation, standing: Standing) -> Engine[bool]:
    """Verify a controller, so that there is one whenever the search ends.

    Return whether the one at the centre of the factors was too sensitive to be verified.
    """
    central = yield Candidate(formulation.factors.youla.controller())
    if standing.best is None and (central is None or standing.scope.q_bound):
        yield Candidate(plain_youla(formulation.stacked.source).controller())
    return central is None


def _optimize(
    formulation: Formulation,
    ill_conditioned: bool,
    warm: WarmStart | None,
    standing: Standing,
    rescue: Engine[object] | None = None,
) -> Engine[None]:
    """Close the gap for all controllers if the factors allow that, and else for a bounded Q."""
    stacked, factors, q_bound = formulation.stacked, formulation.factors, standing.scope.q_bound
    if standing.closed:
        return
    if q_bound is not None:
        ball = QBall.given(stacked.youla(plain_youla(stacked.source)), q_bound)
        bounded = formulation.within(ball)
        iteration = PrimalDualIteration(bounded, bounded.first_length, standing.tol)
        yield from GapSearch(iteration, standing, ball.scope()).close()
        return
    if not _needs_ball(formulation, ill_conditioned, standing):
        iteration = _first_iteration(formulation, warm, standing.tol)
        search = GapSearch(iteration, standing)
        yield from search.close(rescue)
        if iteration.primal and iteration.periodic and iteration.formulation is formulation:
            ending = iteration.primal.sequence, iteration.dual.sequence, iteration.solver.step
            yield Report(warm=WarmStart(*ending))
        ill_conditioned = search.realizer.unverifiable
        if not ill_conditioned:
            return
        yield from rescue or ()
        if standing.best is None:
            return
    elif factors.youla.is_inner and not ill_conditioned:
        # A ball damps slow modes that these factors hold exactly.
        iteration = PrimalDualIteration(formulation, formulation.first_length, standing.tol)
        yield from GapSearch(iteration, standing).design(_UNBOUNDED_TIME)
        if standing.closed:
            return
    elif not ill_conditioned and (notched := with_notch(formulation)):
        iteration = TailIteration(notched, notched.least_length, standing.tol)
        yield from GapSearch(iteration, standing).close()
        if standing.closed:
            return
    cause = "The gains leave part of Q unseen"
    if ill_conditioned:
        cause = "The optimum needs gains so high that rounding errors take over"
    elif not factors.youla.is_inner:
        cause = "P has zeros on or very near the unit circle"
    yield Report(restriction=f"{cause}, so a larger Q may do better; pass q_bound to try one")
    yield from search_in_balls(formulation, standing)


def _first_iteration(
    formulation: Formulation, warm: WarmStart | None, tol: float
) -> PrimalDualIteration:
    length = formulation.quick_length if warm is None else warm.G.shape[2]
    head, channels = formulation.least_length, math.prod(formulation.stacked.shape)
    if length * channels > SMALL_WINDOW and needs_tail(formulation, head):
        return TailIteration(formulation, head, tol)
    iteration = PrimalDualIteration(formulation, length, tol)
    if warm is not None and not formulation.program.limits:
        iteration.start_from(*warm)
    return iteration


def _meet_limits(problem: Problem, standing: Standing) -> Engine[None]:
    """Find a controller that keeps the limits by minimizing their usage, or refute them."""
    # An envelope may have to be touched, which only a finite program does. That needs time too.
    share = 1.0 if all(term.homogeneous for term in problem.terms) else 0.5
    found = yield from _least_usage(problem, standing, standing.budget.share(share), _CONFLICT_TOL)
    if found.best is not None and found.best.measurement.feasible:
        yield Candidate(found.best.controller)
    elif found.best is not None and (found.whole_bound.value > 1 or not found.stopped):
        closest, q_bound = found.best.measurement, standing.scope.q_bound
        what = "controller" + ("" if q_bound is None else f" with |Q|_1 <= {q_bound:g}")
        yield describe_conflict(closest.exceeded_values, closest.loop, found.whole_bound, what)
        for limit in closest.exceeded:
            if limit.steps > 1 and (loop := (yield from _last_step(problem, limit, standing))):
                moves = limit.advice(math.inf, loop)
                yield describe_conflict(
                    closest.exceeded_values, loop, found.whole_bound, what, moves
                )
    if standing.best is None and not standing.infeasible:
        yield Steps(0)  # ends the search if its time is up


def _last_step(problem: Problem, limit: Limit, standing: Standing) -> Engine[Loop | None]:
    """Bisect for a loop that keeps as many steps of one limit as it can, and all other limits."""
    kept, broken, loop = 0, limit.steps, None
    while broken > kept + 1 and standing.budget.remaining > 0:
        step = (kept + broken) // 2
        limits = tuple(limit.at_step(step) if c is limit else c for c in problem.limits)
        budget = standing.budget.share(_STEP_TIME)
        found = yield from _least_usage(
            replace(problem, limits=limits), standing, budget, _STEP_TOL
        )
        if found.best is not None and found.best.measurement.feasible:
            kept, loop = step, found.best.measurement.loop
        else:
            broken = step
    return loop


def _least_usage(
    problem: Problem, standing: Standing, budget: Budget, tol: float
) -> Engine[Outcome]:
    """Minimize the largest usage of any limit, until it is clear on which side of 1 that lies."""
    verify = verifier(problem, standing.scope)

    def usage(candidate: Candidate) -> Score | None:
        score = verify(candidate)
        return score and Score(score.measurement.usage, score.measurement, score.value < math.inf)

    def minimize(formulation: Formulation, inner: Standing) -> Engine[None]:
        for limit in filter(_is_hinf_norm, problem.limits):
            if not inner.closed:
                yield from _least_hinf_norm(replace(problem, limits=(limit,)), inner)
        if inner.closed:
            return
        ill_conditioned = yield from _first_controller(formulation, inner)
        if inner.best is not None and not inner.closed:
            yield from _optimize(formulation, ill_conditioned, None, inner)

    start = partial(minimize, Formulation.balanced(StackedProblem.of_usage(problem), 1.0))
    return (
        yield from subsearch(
            "the search for a controller within the limits",
            start,
            usage,
            tol=tol,
            budget=budget,
            scope=standing.scope,
            threshold=1 + min(limit.slack / limit.scale for limit in problem.limits),
        )
    )


def _is_hinf_norm(limit: Limit) -> bool:
    term = limit.terms[0][1]
    whole = isinstance(term, HinfTerm) and term.band is None and len(term.blocks) == 1
    return whole and len(limit.terms) == 1


def _least_hinf_norm(problem: Problem, standing: Standing) -> Engine[None]:
    """What Riccati equations say of the usage of a problem's one limit."""
    plant = StackedProblem.of_usage(problem).plant
    found = yield from subsearch(
        "the search for a controller within a limit",
        partial(minimize_hinf, RiccatiProblem(plant), needed=_WITHIN),
        partial(hinf_score, plant),
        tol=_CONFLICT_TOL,
        budget=standing.budget.share(_RICCATI_TIME),
        threshold=_WITHIN,
    )
    yield found.whole_bound
    if found.best is not None:
        yield Candidate(found.best.controller)
