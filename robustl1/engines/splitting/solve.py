"""The splitting route, from a checked problem to a verified design and a bound."""

import contextlib
import math
from collections.abc import Callable

from robustl1.certificates.duality import Factors
from robustl1.engines.finite import describe_conflict
from robustl1.engines.outcome import Outcome
from robustl1.engines.splitting.iteration import (
    Formulation,
    PrimalDualIteration,
    WarmStart,
    first_length,
)
from robustl1.engines.splitting.proofs import Prover
from robustl1.engines.splitting.record import Record
from robustl1.engines.splitting.rows import Stack
from robustl1.engines.splitting.run import Run
from robustl1.engines.splitting.scope import QScope
from robustl1.errors import InfeasibleError, SolverError
from robustl1.runtime.search import OutOfTime, Search
from robustl1.specifications.problem import Measurement, Problem, total
from robustl1.systems.plant import Plant
from robustl1.systems.youla import normalized_youla, plain_youla

# With zeros on the unit circle, this keeps the first controller, and so q_bound, moderate.
_REGULARIZATION = 0.1
# The automatic q_bound grows by this factor, at most so many times.
_WIDENING, _WIDENINGS = 4.0, 6


def solve_by_splitting(
    problem: Problem,
    search: Search,
    outcome: Outcome,
    q_bound: float | None = None,
    warm: WarmStart | None = None,
) -> None:
    """Solve a problem that `splits` within ``with search``, and fill in the outcome."""
    outcome.method = outcome.solver = "splitting"
    stack, factors = _balanced(problem.plant, Stack.of(problem))
    record = Record(problem, search, lambda m: m.objective if m.feasible else math.inf)
    search.floor = 1e-8 * problem.plant.scale * float(stack.factors[0])
    if factors.youla.h2_norm <= search.floor:  # the optimum is 0; what is measured is rounding
        search.floor *= 100
    run = None
    try:
        _start(stack, factors, record, q_bound)
        if record.best is None and problem.limits:
            _stress_limits(stack, record)
        if record.best is None and problem.limits:
            _meet_limits(stack, record, q_bound)
        if record.best is None and not problem.limits:
            raise SolverError(
                "No stabilizing controller could be verified for P in double precision: every "
                "loop is too sensitive to rounding. Sample more slowly, scale the states, or "
                "remove nearly hidden unstable modes with control.minreal."
            )
        if record.best is not None and not record.closed:
            run = _prepare(stack, factors, record, warm)
            run.close_gap()
    finally:
        _report(record, run, outcome)
        if warm is not None and run is not None and run.track.best:
            warm.Q, warm.G = run.track.best.sequence, run.track.dual.sequence
            warm.step = run.track.engine.step


def _balanced(plant: Plant, stack: Stack) -> tuple[Stack, Factors]:
    """Normalized factors, with the limited rows scaled to about the size of the objective."""
    for attempts_left in (3, 2, 1, 0):
        factors = Factors(normalized_youla(stack.plant(plant), _REGULARIZATION))
        if stack.free.all() or not attempts_left:
            break
        objective = stack.program().values(factors.responses(first_length(factors))[0])[0]
        if 0.5 < objective / stack.level < 2 or objective <= 1e-6 * plant.scale * stack.factors[0]:
            break
        stack = stack.at_level(objective)
    return stack, factors


def _start(stack: Stack, factors: Factors, record: Record, q_bound: float | None) -> None:
    """Verify a first controller, so that there is one whenever the search ends."""
    plant = record.problem.plant
    if q_bound is not None:
        record.scope = QScope(plant, stack, q_bound, chosen=True)
    record.ill_conditioned = math.isnan(record.offer_parameter(factors.youla))
    if record.best is None:
        record.offer_parameter(plain_youla(plant))


def _prepare(stack: Stack, factors: Factors, record: Record, warm: WarmStart | None = None) -> Run:
    """The run that suits the factors: for all controllers if they are complete."""
    tol = record.search.tol
    prover = Prover(stack, factors, tol)
    gain = factors.youla.h2_norm or 1.0

    def run(formulation: Formulation) -> Run:
        return Run(
            PrimalDualIteration(formulation, first_length(formulation.factors), tol), prover, record
        )

    if record.scope is not None:
        return run(record.scope.formulation(gain))
    if record.ill_conditioned or not factors.youla.is_inner:
        return _choose_scope(stack, record, gain, run)
    formulation = Formulation(factors, stack.program(gain), gain)
    if warm is None or warm.Q is None or warm.G is None or not stack.free.all():
        return run(formulation)
    track = PrimalDualIteration(formulation, warm.G.shape[2], tol)
    track.start_from(warm.Q, warm.G, warm.step)
    return Run(track, prover, record)


def _choose_scope(
    stack: Stack, record: Record, gain: float, start: Callable[[Formulation], Run]
) -> Run:
    """Bound ``Q``, widely enough that a much wider bound would gain little."""
    scope = QScope(record.problem.plant, stack, 0.0, chosen=False)
    scope.radius = scope.natural_radius(gain)
    if record.best is not None:
        scope.radius = max(scope.radius, 2 * scope.norm(record.best[0]))
    record.scope, search = scope, record.search
    kept, radius = None, scope.radius
    for _ in range(_WIDENINGS):
        scope.radius = float(f"{scope.radius:.2g}")
        run = start(scope.formulation(gain))
        settled, track = run.approach(0.015, 400), run.track
        price = track.engine.price_of(scope.plain.shape[0]) * track.formulation.unit
        least = max(search.tol, 3e-3) * track.upper
        if kept is not None and track.upper > kept.track.upper - least:
            break
        kept, radius = run, scope.radius
        costly = track.size > 1 << 16 or search.elapsed > search.time_limit / 4
        if price < least or costly or not settled:
            break
        scope.radius *= _WIDENING
    assert kept is not None
    scope.radius = radius
    return kept


def _stress_limits(stack: Stack, record: Record) -> None:
    """Try H2 designs with ever more weight on the limited rows, until one keeps the limits.

    Unlike the design that minimizes their usage, it does not neglect the objective.
    """
    for weight in (4.0, 16.0, 64.0, 256.0, 4096.0):
        record.search.checkpoint()
        plant = stack.at_level(weight * stack.level).plant(record.problem.plant)
        record.offer_parameter(normalized_youla(plant, _REGULARIZATION))
        if record.best is not None:
            return


def _meet_limits(stack: Stack, record: Record, q_bound: float | None) -> None:
    """Find a controller that keeps the limits by minimizing their usage, or refute them."""
    problem, outer = record.problem, record.search
    search = Search(outer.label, tol=0.3, time_limit=outer.remaining or 1e-9, progress=False)
    search.floor = 0.999

    def usage(measurement: Measurement) -> float:
        return max(total(c.terms, measurement.values) / c.bound for c in problem.limits)

    inner = Record(problem, search, usage)
    stack, factors = _balanced(problem.plant, stack.usage())
    _start(stack, factors, inner, q_bound)
    with contextlib.suppress(OutOfTime):
        run = None
        for search.tol in (0.3, 3e-2, 3e-3, 3e-4):
            if search.upper <= 1 or (inner.lower > 1 and inner.gap <= 3e-2):
                break
            run = run or _prepare(stack, factors, inner)
            run.close_gap()
    record.iterations += inner.iterations
    if inner.best is not None and search.upper <= 1:
        record.offer(inner.best[0])
    elif inner.best is not None and inner.lower > 1:
        values = {c: total(c.terms, inner.best[1].values) for c in problem.limits}
        who = "no controller"
        if inner.scope and (inner.scope.chosen or search.lower <= 1):
            who += f" with |Q|_1 <= {inner.scope.radius:g}"
        proved = inner.lower if who != "no controller" else search.lower
        text = describe_conflict({c: v for c, v in values.items() if v > c.bound}, who, proved - 1)
        raise InfeasibleError(f"subject_to cannot be met: {text}")
    outer.checkpoint()


def _report(record: Record, run: Run | None, outcome: Outcome) -> None:
    search, scope = record.search, record.scope
    outcome.iterations = record.iterations
    if run is not None:
        outcome.taps, outcome.horizon = run.track.engine.window.taps, run.track.length
    if record.best is not None:
        outcome.controller, outcome.measurement = record.best
    if scope is not None and (scope.chosen or record.needs_scope):
        outcome.scope, outcome.q_bound = "q_bound", scope.radius
        if not scope.chosen:
            cause = "P has zeros on or very near the unit circle"
            if record.ill_conditioned:
                cause = "The optimum needs gains so high that rounding errors take over"
            outcome.notes.append(
                f"{cause}, so a larger Q may do better; pass q_bound to try one. For all "
                f"controllers, the bound is {search.lower:.6g}."
            )
            search.record(lower=record.lower)
