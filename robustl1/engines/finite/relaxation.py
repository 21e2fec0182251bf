"""A lower bound for all controllers, from a program on the first samples of the loop.

If ``G`` is the multiplier of ``T = H + U Q V`` in that program and ``T*`` its optimum, every loop
that keeps the limits has ``objective >= value + <G, T - T*>``. A correction of ``G`` then makes
``<G, T>`` the same for all controllers, and the correction is charged to the bound.
"""

import numpy as np
import scipy.sparse.linalg

from robustl1.analysis.induced import dual_exponent
from robustl1.engines.finite.head import Cut, TruncatedRelaxation
from robustl1.engines.finite.loops import Family, term_units
from robustl1.engines.finite.program import Goal, solve_goal
from robustl1.engines.finite.refine import Refinement
from robustl1.errors import SolverError
from robustl1.specifications.terms import Term
from robustl1.systems.realization import Array

# What a correction leaves of the residual is rounding error. It is charged for a Q this large,
# relative to the loop, beyond which the loop itself cannot be computed to the bound's accuracy.
_LARGEST_Q = 1e8
_LONGEST_CUT = 1 << 19


def lower_bound(guide: Refinement, horizon: int, cuts: list[Cut]) -> float:
    """Bound the score of ``guide.goal`` over all controllers, and add to the family's ``cuts``.

    The guide's optimum sets the scales, and shows which frequencies matter.
    """
    assert guide.solution is not None
    goal, model, best = guide.goal, TruncatedRelaxation(guide, horizon, cuts), 0.0
    wanted = max(guide.solution.value, guide.search.floor)
    units = term_units(goal.problem, wanted)
    for _ in range(6):
        try:
            solution = solve_goal(goal, model, units, {}, guide.solver, guide.search)
        except SolverError:
            break
        if solution is None:
            break
        G, T = model.optimum()
        G, value, before = solution.unit * G, max(solution.value, 0.0), best
        least = _least_product(guide.family, G, _term_bounds(goal, value))
        best = max(best, value - solution.error + least - float(np.sum(G * T)))
        if best >= (1 - guide.search.tol / 2) * wanted or 0 < best < before + (wanted - best) / 10:
            break
        if (cut := _deepest_cut(model, T, (1 - best / wanted) / 10)) is None:
            break
        cuts.append(cut)
    return best


def _deepest_cut(model: TruncatedRelaxation, T: Array, worth: float) -> Cut | None:
    """What separates a loop that ends with the horizon from those that can be achieved.

    An unstable zero close to the unit circle ties the first samples to a tail far longer than
    any horizon. Such a cut makes the program pay for that tail, if it is ``worth`` as much.
    """
    youla, factors = model.family.youla, model.family.factors
    radius = max(youla.U.radius, youla.V.radius)
    paid = len({*model.paid[1], *model.paid[2]}) == T.shape[0] * T.shape[1]
    length = model.horizon + int(45 / (1 - radius))
    if not (youla.is_inner and paid) or radius**model.horizon < 1e-4:
        return None
    if length * T.shape[0] * T.shape[1] > _LONGEST_CUT:
        return None
    G = factors.responses(length)[0].copy()
    G[:, :, : model.horizon] -= T
    G = factors.project(factors.project(G, length), length)
    if np.abs(G).max() < 1e-9:
        return None
    G /= np.abs(G).max()
    value, slack = factors.for_bounded(G)
    cut = Cut(G, value - slack * _LARGEST_Q)
    return cut if model.tail_needed(cut) > worth else None


def _term_bounds(goal: Goal, score: float) -> dict[Term, float]:
    """How large each term can be on a loop whose score is no worse. Others need no proof."""
    bounds = {} if goal.elastic else {term: score / w for w, term in goal.problem.objective}
    for limit in goal.problem.limits:
        bound = limit.bound + (score - 1) * limit.scale * (limit in goal.elastic)
        bounds |= {term: max(bound, 0.0) / weight for weight, term in limit.terms}
    return bounds


def _least_product(family: Family, G: Array, bounds: dict[Term, float]) -> float:
    """A lower bound on ``<G, T>`` over all loops whose terms are within ``bounds``."""
    known = []
    for term, value in bounds.items():
        p, bound = term.channel_bound(value)
        i, j = family.positions(term)
        sizes = np.full(G.shape[:2], np.inf)
        sizes[np.ix_(i, j)] = bound / np.outer(family.row_sizes[i], family.col_sizes[j])
        known.append((dual_exponent(p), sizes))
    covered = np.any([np.isfinite(sizes) for _, sizes in known], axis=0)
    G = np.pad(G, ((0, 0), (0, 0), (0, 2 * G.shape[2] + 256)))
    correction = _correction(family, G, covered)
    with np.errstate(invalid="ignore"):
        charges = [np.linalg.norm(correction, q, axis=2) * sizes for q, sizes in known]
    charge = float(np.fmin.reduce(charges)[covered].sum())
    value, slack = family.factors.for_bounded(G - correction)
    return value - charge - slack * _LARGEST_Q


def _correction(family: Family, G: Array, covered: Array) -> Array:
    """The least sequence in the ``covered`` channels that has the same residual as ``G``."""
    factors, mask = family.factors, covered[:, :, None]
    residual = factors.residual(G)
    if not residual.any():
        return np.zeros_like(G)
    operator = scipy.sparse.linalg.LinearOperator(
        (residual.size, G.size),
        matvec=lambda E: factors.residual(mask * E.reshape(G.shape)),
        rmatvec=lambda Q: mask * factors.change(Q.reshape(residual.shape), G.shape[2]),
        dtype=float,
    )
    enough = 1e-15 * np.linalg.norm(G) / np.linalg.norm(residual)
    steps = int(np.clip(1e7 / G.size, 50, 600))
    found = scipy.sparse.linalg.lsqr(
        operator, residual.ravel(), atol=0, btol=enough, conlim=0, iter_lim=steps
    )
    return mask * found[0].reshape(G.shape)
