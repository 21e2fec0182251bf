"""The steps of a robust design: a first controller, the chosen search, and a lower order.

Khammash, Salapaka and Van Voorhis, "Robust Synthesis in l1: A Globally Optimal Solution", minimize
the spectral radius of the channel norms, which is ``inf_D |D^-1 T D|_1``.
"""

import math

import numpy as np

from robustl1.analysis import perron
from robustl1.analysis.l1 import peak_gain
from robustl1.certificates.bound import NO_BOUND, Bound
from robustl1.engines.scalings.branch_and_bound import BranchAndBound
from robustl1.engines.scalings.by_splitting import SplittingSearch
from robustl1.engines.scalings.choice import Outgrown, is_too_long, prefers_splitting
from robustl1.engines.scalings.context import RobustOptions, SearchContext, is_settled
from robustl1.engines.scalings.design_program import DesignProgram
from robustl1.engines.scalings.fixed_scalings import limited_dk_iteration, meet_limits
from robustl1.engines.scalings.problem import BalancedProblem, RobustProblem
from robustl1.engines.scalings.published import dk_iteration, minimize_program
from robustl1.errors import SolverError
from robustl1.runtime.budget import Budget, OutOfTime
from robustl1.search import (
    Candidate,
    Conflict,
    Engine,
    Note,
    Outcome,
    Report,
    Standing,
    Status,
    Verified,
    subsearch,
)
from robustl1.systems.compression import compress
from robustl1.systems.realization import Realization

# Kept for lowering the order: a second and this many verifications, up to a share of the time
_RESERVED_VERIFICATIONS, _RESERVED_SHARE = 30, 0.1
# A least stability radius this close to 1 is left undecided.
_STABILITY_TOL = 1e-3
# What a lower order may cost: a share of an open gap, at least a share of tol, and with the gap
# closed, all but a trace of tol
_SHARE_OF_GAP, _SHARE_OF_TOL, _NEARLY_ALL = 0.1, 0.05, 0.999
# A model of taps that lie on the q_bound exceeds it by this much through rounding alone.
_Q_ROUNDING = 1e-9
# The order of the first model of Q, which is enough for most problems
_FIRST_ORDER = 16


def robust_synthesis(
    problem: RobustProblem, options: RobustOptions, standing: Standing
) -> Engine[Status | None]:
    """The engine. It reports the facts ``regions`` and, from a search of its own, ``stability``."""
    yield Report(method=options.method, solver=options.solver)
    yield Candidate(problem.central)  # shows how long a verification takes
    limit = standing.budget
    reserve = 1 + _RESERVED_VERIFICATIONS * standing.verify_seconds
    budget = limit.less(min(_RESERVED_SHARE * limit.seconds, reserve))
    try:
        unclosed = yield from _search(problem, options, budget, standing)
    except OutOfTime:
        unclosed = "time_limit"
    yield from _lower_order(problem, options, standing)
    return unclosed


def _search(
    problem: RobustProblem, options: RobustOptions, budget: Budget, standing: Standing
) -> Engine[Status | None]:
    """Run the method that the options ask for, and then settle robust stability if need be."""
    free = not options.fixed and options.method != "dk"
    try:
        start: Verified | None = yield from _first_design(problem, options, standing, keep=free)
        if start and problem.nominal is not None and standing.best is None:
            yield from meet_limits(BalancedProblem(problem, start.measurement), budget)
            start = standing.best
        unknown = options.method != "dk" and problem.objective.layout.performance is not None
        if start and math.isinf(start.value):
            start, unknown = (
                (yield from _stabilized(problem, options, budget, standing, free)),
                False,
            )
        if start is None:
            return None
        if not is_settled(standing):
            balanced = BalancedProblem(problem, start.measurement, options.method == "dk")
            yield from _run_method(SearchContext(balanced, options, standing, budget))
        if unknown and standing.best and not _is_robustly_stable(problem, standing.best):
            yield from _decide_stability(problem, options, budget, standing)
    except SolverError:
        # The default solver is there and works, so this is the end of its accuracy.
        if options.solver != "highs" or standing.best is None:
            raise
        yield Note("The search ended at a program that HiGHS could not solve.")
        return None
    return None if free else "feasible"


def _run_method(context: SearchContext) -> Engine[None]:
    if context.balanced.problem.nominal is not None and context.options.method == "dk":
        yield from limited_dk_iteration(context)
    elif prefers_splitting(context) or (yield from _by_programs(context)):
        yield from SplittingSearch(context).search()


def _by_programs(context: SearchContext) -> Engine[bool]:
    """Search by linear programs; True if they have grown so slow that splitting should go on."""
    designs = DesignProgram(context)
    if is_too_long(context, designs.model.loop.horizon):
        return True
    yield designs.sizes
    if context.options.method == "dk":
        yield from dk_iteration(context, designs)
        return False
    if context.options.fixed:
        yield from minimize_program(context, designs)
    else:
        R = context.balanced.row_norms(context.best.measurement)
        yield from designs.improve_near(R, context.value)
    if context.settled or not math.isfinite(context.value):
        return False
    try:
        yield from BranchAndBound(context, designs).search()
    except Outgrown:
        return True
    return False


def _first_design(
    problem: RobustProblem, options: RobustOptions, standing: Standing, *, keep: bool
) -> Engine[Verified]:
    """A design that shows the scale of the problem: the better of two LQG controllers."""
    first = yield Candidate(problem.central)
    if first and (is_settled(standing) or options.plain):
        return first
    second = None
    if options.q_bound is None:
        norms = first.measurement if first else np.maximum(*problem.plant.channel_sizes)
        K = BalancedProblem(problem, norms, options.method == "dk").normalized.youla.controller()
        second = yield Candidate(K, ceiling=None if keep or not first else -1.0)
    if not (found := [design for design in (first, second) if design]):
        raise SolverError(
            "No stabilizing controller could be verified. Reduce P, or sample it more slowly."
        )
    return min(found, key=lambda design: (not design.feasible, design.value))


def _is_robustly_stable(problem: RobustProblem, design: Verified) -> bool:
    layout = problem.objective.layout
    return perron.stability_radius(layout.row_norms(design.measurement), layout)[0] < 1


def _decide_stability(
    problem: RobustProblem, options: RobustOptions, budget: Budget, standing: Standing
) -> Engine[Outcome]:
    """Find out whether any controller gives robust stability."""
    inner = problem.stability()
    chosen = RobustOptions("cones", options.named_solver, _STABILITY_TOL, q_bound=options.q_bound)

    def engine(own: Standing) -> Engine[Status | None]:
        if problem.nominal is not None and standing.best is not None:
            yield Candidate(standing.best.controller)
        return (yield from _search(inner, chosen, budget, own))

    label, scope = "the search for robust stability", standing.scope
    outcome = yield from subsearch(
        label, engine, inner.verify, tol=chosen.tol, budget=budget, scope=scope, threshold=1.0
    )
    yield Report(stability=outcome)
    return outcome


def _stabilized(
    problem: RobustProblem, options: RobustOptions, budget: Budget, standing: Standing, keep: bool
) -> Engine[Verified | None]:
    """A design with a finite worst-case gain, or else the reason why there is none."""
    outcome = yield from _decide_stability(problem, options, budget, standing)
    best, lower = outcome.best, outcome.whole_bound.value
    if best is not None and best.value < 1:
        found = yield Candidate(best.controller, best.origin, None if keep else -1.0)
        if found is not None and math.isfinite(found.value):
            return found
    if outcome.stopped and lower <= 1:
        raise OutOfTime
    scope = f"with |Q|_1 <= {options.q_bound:g}" if options.q_bound else "of all controllers"
    scope += " within subject_to" * (problem.nominal is not None)
    text = (
        'method="worst_case" needs robust stability: a spectral radius of the uncertainty below '
        f"1. {{}}The least {scope} lies between {lower:.5g} and "
        f"{best.value if best else math.inf:.5g}. Lower the uncertainty weights, or use the "
        "default method."
    )
    doubt = "None was found, though one may exist. " if problem.exact else "That is conservative. "
    usage: Bound = outcome.whole_bound if problem.exact else NO_BOUND
    yield Conflict(usage, text.format(""), text.format(doubt))
    return None


def _lower_order(
    problem: RobustProblem, options: RobustOptions, standing: Standing
) -> Engine[None]:
    """Hand in the best design with a Q of low order, at a cost that the tolerance has room for."""
    best, budget = standing.best, standing.budget
    if best is None or best.origin is None or options.fixed or math.isinf(best.value):
        return
    (youla, taps), allowed = best.origin, _allowed_value(standing)
    accepted: list[tuple[int, float, Realization]] = []

    def excess(Q: Realization) -> float:
        outside = options.q_bound and peak_gain(Q, tol=_Q_ROUNDING / 4) > options.q_bound * (
            1 + _Q_ROUNDING
        )
        if outside or not budget.allows(standing.verify_seconds):
            return math.inf
        K = youla.controller(Q)
        if (score := problem.verify(Candidate(K))) is None or not score.feasible:
            return math.inf
        ceiling = max(allowed, score.floor)
        if score.value <= ceiling and K.order < best.controller.order:
            accepted.append((K.order, score.value, K))
        return score.value - ceiling

    compress(taps, excess, first=_FIRST_ORDER, keep_trying=lambda: budget.remaining > 0)
    if accepted:
        _, value, K = min(accepted, key=lambda entry: entry[:2])
        yield Candidate(K, ceiling=value)


def _allowed_value(standing: Standing) -> float:
    lower, upper, tol = standing.bound.value, standing.upper, standing.tol
    allowed = lower / (1 - _NEARLY_ALL * tol)
    if allowed < upper:
        spent = min(tol, _SHARE_OF_GAP * (1 - lower / upper)) if lower else 0.0
        allowed = upper * (1 + max(spent, _SHARE_OF_TOL * tol))
    # Robustness that has been reached is not traded for states.
    return min(allowed, (1 + upper) / 2) if upper < 1 else allowed
