"""The two searches whose answer stands as it is: the paper's finite program, and D-K iteration."""

import math
from operator import attrgetter

import numpy as np

from robustl1.engines.scalings.cones import ConeSearch
from robustl1.engines.scalings.cutting_planes import Design
from robustl1.engines.scalings.mccormick import BoxSearch
from robustl1.engines.scalings.run import HOPELESS, LOCAL, Run
from robustl1.engines.scalings.upper import UpperProgram
from robustl1.errors import InfeasibleError
from robustl1.systems.realization import Array


def minimize_program(run: Run, upper: UpperProgram) -> None:
    """Minimize the user's finite program over all scalings, or over the paper's box.

    The bounds of this search say nothing of a longer Q, so they are not reported.
    """
    pool, settings, layout = upper.pool, run.settings, run.problem.objective.layout
    tol, best = settings.tol, pool.design(np.zeros(pool.loop.q_shape))
    run.tree = tree = (
        BoxSearch(1 / run.balance, settings.solver, run.search)
        if settings.method == "mccormick"
        else ConeSearch(layout.size, len(layout.z))
    )
    try:
        while max(1e-9, tree.lower) < (1 - tol) * (ceiling := min(best.value, HOPELESS)):
            if isinstance(tree, BoxSearch):
                found: Design | None = tree.step(pool, ceiling, 1 - tol)
            else:
                target, aim = ceiling * (1 - 0.5 * tol), ceiling * (1 - 0.4 * tol)
                found = tree.step(pool, lambda y, v, answer, needed: answer.bound, target, aim)
            run.outcome.iterations += 1
            if found is not None and found.value < (1 - 1e-3 * tol) * best.value:
                best = found
                if isinstance(tree, ConeSearch):
                    best = pool.descend(found, 1e-3 * tol)
            elif tree.stuck:
                break
    finally:
        _adopt(run, upper, best)
    if math.isinf(best.value):
        raise InfeasibleError(
            f'method="worst_case" needs robust stability, which no Q of taps={pool.loop.taps} '
            "was found to give. Raise taps, or leave it out."
        )


def dk_iteration(run: Run, upper: UpperProgram) -> None:
    """From ``D = I``, alternate between the best Q for D and the best D for Q."""
    tol, objective = LOCAL**2 * run.settings.tol, run.problem.objective
    d, by_value = 1 / run.balance, attrgetter("value")
    best = upper.pool.at_scalings(d, 1.0, tol)
    try:
        for _ in range(2):  # Q is sized for the first scalings, and again for those it ends at
            found, previous = _lengthened(upper, d, best, run.settings.tol, tol), math.inf
            best = found if run.outcome.iterations == 0 else min(best, found, key=by_value)
            while 1e-9 < best.value < (1 - LOCAL * run.settings.tol) * previous:
                previous, d = best.value, objective.scalings(best.R, 1.0, tol)
                run.outcome.iterations += 1
                _adopt(run, upper, best)
                best = min(best, upper.pool.at_scalings(d, 1.0, tol), key=by_value)
    finally:
        _adopt(run, upper, best)


def _lengthened(upper: UpperProgram, d: Array, start: Design, gain: float, tol: float) -> Design:
    """The best design for ``d``, with more taps for as long as they bring the fraction ``gain``."""
    rows, design, previous = d[upper.pool.objective.layout.z], start, math.inf
    while 1e-9 < (norm := np.max(design.R @ d / rows)) < (1 - gain) * previous and upper.grow():
        design, previous = upper.pool.at_scalings(d, 1.0, tol), norm
    return design


def _adopt(run: Run, upper: UpperProgram, design: Design) -> None:
    """Make a program's answer the result, even if the first design was better."""
    run.best = run.problem.verify_taps(upper.factors.youla, design.Q) or run.best
    run.outcome.program_value = run.unit * design.value
    run.publish()
