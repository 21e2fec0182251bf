"""The search with a bound on Q of its own choosing, for problems that leave Q unbounded.

A bound for such a ball becomes a verdict only after the problem has been solved again in a much
wider ball and a longer window, and that has gained less than the tolerance. Meanwhile, the duals
are tried as bounds for all controllers.
"""

from dataclasses import replace
from math import inf

from robustl1.certificates.bound import Bound
from robustl1.engines.q_bound import MUCH_WIDER, QBall
from robustl1.engines.splitting.endings import doubled
from robustl1.engines.splitting.formulation import MAX_WINDOW, Formulation
from robustl1.engines.splitting.gap import GapSearch
from robustl1.engines.splitting.iteration import PrimalDualIteration
from robustl1.search import Candidate, Engine, Standing
from robustl1.systems.youla import normalized_youla, plain_youla

# The first ball grows by this factor, at most so many times, while a rough solution gains by it.
_WIDENING, _MOST_WIDENINGS = 4.0, 6
# The gap and the steps of such a rough solution, and the least gain that it can tell from none
_ROUGH_GAP, _ROUGH_STEPS, _LEAST_GAIN = 0.015, 400, 3e-3
# A window of this many samples makes rough solutions too dear to go on with.
_DEAR = 1 << 16
# A much wider ball is solved to this share of the tolerance, in at most so many steps.
_WIDE_GAP, _WIDE_STEPS = 0.4, 6000
# After so many much wider balls, Q is too large to be computed.
_MOST_ROUNDS = 6
# H2 designs with these weights on Q show what gains far beyond any ball would bring.
_FAINT_REGULARIZATIONS = 1e-3, 1e-6


def search_in_balls(formulation: Formulation, standing: Standing) -> Engine[None]:
    """Close the gap in a ball, and then in much wider ones until that gains little."""
    stacked = formulation.stacked
    ball = QBall.automatic(stacked.youla(plain_youla(stacked.source)), formulation.unit)
    assert standing.best is not None
    search = yield from _first_ball(
        formulation, ball.around(standing.best.controller, 2.0), standing
    )
    for done in range(_MOST_ROUNDS):
        yield from search.close()
        if standing.closed or not search.finished or standing.lower > (standing.threshold or inf):
            return
        for weight in () if done else _FAINT_REGULARIZATIONS:
            rival = normalized_youla(stacked.plant, weight).controller()
            yield Candidate(rival, ceiling=search.lower * (1 - standing.tol))
        formulation, ball = _parts(search)
        wide = replace(ball, radius=MUCH_WIDER * ball.radius).around(standing.best.controller, 2.0)
        wider = _start(formulation, wide, standing, search.iteration)
        if search.lower <= standing.upper and (yield from _gains_little(search, wider, standing)):
            yield Bound(search.lower, ball.widened_scope(), "dual sequence")
            return
        search = wider


def _parts(search: GapSearch) -> tuple[Formulation, QBall]:
    """The problem without its ball, and the ball, as the iteration has rescaled them."""
    bounded = search.iteration.formulation
    assert bounded.unbounded is not None and bounded.ball is not None
    return bounded.unbounded, bounded.ball[0]


def _gains_little(narrow: GapSearch, wide: GapSearch, standing: Standing) -> Engine[bool]:
    """Whether the optimum in a wider ball is within the tolerance of that in the narrow one."""
    level = (1 - standing.tol) * min(narrow.iteration.upper, standing.upper)
    iteration = wide.iteration
    while iteration.iterations < _WIDE_STEPS and standing.budget.remaining > 0:
        converged = yield from wide.approach(_WIDE_GAP * standing.tol, _ROUGH_STEPS)
        if iteration.primal and iteration.upper < level:
            return False
        if iteration.dual.value >= level and (converged or iteration.gap <= standing.tol):
            return True
    return False


def _start(
    formulation: Formulation,
    ball: QBall,
    standing: Standing,
    before: PrimalDualIteration | None = None,
) -> GapSearch:
    bounded = formulation.within(ball)
    longer = 0 if before is None else before.length * (2 if 2 * before.size <= MAX_WINDOW else 1)
    length = max(bounded.first_length, longer)
    iteration = PrimalDualIteration(bounded, length, standing.tol)
    if before is not None and standing.best is not None:
        G, (rows, cols) = doubled(before.dual.sequence, bounded.program), formulation.stacked.shape
        G[rows:], G[:, cols:] = 0.0, 0.0
        iteration.start_from(iteration.parameter(standing.best.controller), G, before.solver.step)
    return GapSearch(iteration, standing, ball.scope())


def _first_ball(formulation: Formulation, ball: QBall, standing: Standing) -> Engine[GapSearch]:
    """The first ball that rough solutions show a wider one to gain little on."""
    kept, budget = None, standing.budget
    for _ in range(_MOST_WIDENINGS):
        search = _start(formulation, ball, standing)
        settled, iteration = (
            (yield from search.approach(_ROUGH_GAP, _ROUGH_STEPS)),
            search.iteration,
        )
        least = max(standing.tol, _LEAST_GAIN) * iteration.upper
        if kept is not None and iteration.upper > kept.iteration.upper - least:
            break
        kept = search
        promise = iteration.solver.levels.multipliers[-1] * iteration.formulation.unit
        dear = iteration.size > _DEAR or budget.elapsed > budget.seconds / 4
        if promise < least or dear or not settled or search.below_threshold:
            break
        formulation, ball = _parts(search)
        ball = replace(ball, radius=_WIDENING * ball.radius)
    assert kept is not None
    return kept
