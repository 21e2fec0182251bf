"""Designs at fixed scalings. Each is an l1 problem with limits, which the general engines solve."""

import math
from contextlib import closing

import numpy as np

from robustl1.certificates.duality import Factors
from robustl1.engines.routing import choose_engine
from robustl1.engines.scalings.context import LOCAL_ACCURACY, VANISHING, SearchContext
from robustl1.engines.scalings.copies import LimitedLoops
from robustl1.engines.scalings.problem import BalancedProblem, FiniteParameter
from robustl1.engines.splitting import REGULARIZATION, WarmStart
from robustl1.runtime.budget import Budget
from robustl1.search import Candidate, Conflict, Engine, Outcome, Report, Steps, subsearch
from robustl1.specifications.problem import Problem
from robustl1.systems.realization import Array, Realization
from robustl1.systems.rounded import feedback
from robustl1.systems.youla import normalized_youla

# The gap of a design that only has to keep the limits
_ROUGH_GAP = 0.3


def design_at(
    loops: LimitedLoops,
    weights: Array,
    d: Array,
    tol: float,
    budget: Budget,
    warm: WarmStart | None = None,
) -> Engine[Outcome]:
    """Minimize the largest ``weights[i] * (R d)[i]`` within the limits."""
    problem, engine = choose_engine(loops.problem(weights, d[None]), None, warm)
    label = "the design at fixed scalings"
    with closing(subsearch(label, engine, problem.score, tol=tol, budget=budget)) as steps:
        try:
            while True:
                next(steps)
                yield Steps(0)  # a robust search counts regions, not steps of splitting
        except StopIteration as end:
            return end.value


def offer(
    loops: LimitedLoops,
    found: Outcome,
    weights: Array,
    d: Array,
    ceiling: float | None = None,
) -> Engine[None]:
    """Hand in the result of `design_at`, with the taps from which its order can be lowered."""
    if found.best is None:
        return
    K, horizon = found.best.controller, found.info.get("horizon")
    origin = None
    if horizon and not loops.limits:
        origin = _parameter(loops.problem(weights, d[None]), K, horizon)
    yield Candidate(K, origin, ceiling)
    yield Report(taps=found.info.get("taps"), horizon=horizon)


def _parameter(problem: Problem, K: Realization, length: int) -> FiniteParameter | None:
    """The first taps of a controller's Q. With inner factors, that is ``U~ (T - H) V~``."""
    plant = problem.plant.restricted(problem.rows, problem.cols)
    factors = Factors(normalized_youla(plant, REGULARIZATION))
    if not factors.youla.is_inner or not all(factors.youla.shape):
        return None
    loop = feedback(plant.system, K)
    with np.errstate(all="ignore"):  # the rounded loop of a huge gain may diverge
        change = loop.impulse(2 * length) - factors.responses(2 * length)[0]
        taps = factors.residual(change)[:, :, :length]
    return FiniteParameter(factors.youla, taps) if np.isfinite(taps).all() else None


def meet_limits(balanced: BalancedProblem, budget: Budget) -> Engine[None]:
    """Find a design that keeps the limits, or else say why there is none."""
    layout = balanced.loops.layout
    weights, d = np.ones(len(layout.z)), np.ones(layout.size)
    found = yield from design_at(balanced.loops, weights, d, _ROUGH_GAP, budget)
    yield from offer(balanced.loops, found, weights, d)
    yield from (proof for proof in found.proofs if isinstance(proof, Conflict))
    if found.best is None:
        budget.checkpoint()


def limited_dk_iteration(context: SearchContext) -> Engine[None]:
    """From ``D = I``, alternate between the best Q within the limits and the best D for it."""
    balanced, tol, layout = context.balanced, context.options.tol, context.objective.layout
    d, previous = 1 / balanced.scalings, math.inf
    while True:
        weights = 1 / d[layout.z]
        found = yield from design_at(balanced.loops, weights, d, tol / 2, context.budget)
        # The iteration's own first answer stands, even if an earlier design was better.
        yield from offer(
            balanced.loops, found, weights, d, math.inf if math.isinf(previous) else None
        )
        yield Steps()
        context.budget.checkpoint()
        if not VANISHING < context.value < (1 - LOCAL_ACCURACY * tol) * previous:
            return
        previous, R = context.value, balanced.row_norms(context.best.measurement)
        d = context.objective.scalings(R, 1.0, LOCAL_ACCURACY * tol)
