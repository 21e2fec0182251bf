"""The two searches whose answer stands as it is: the paper's finite program, and D-K iteration."""

import math

import numpy as np

from robustl1.designs.robust.cones import ConeSearch
from robustl1.designs.robust.mccormick import BoxSearch
from robustl1.designs.robust.pool import Design
from robustl1.designs.robust.run import HOPELESS, LOCAL, Run
from robustl1.designs.robust.upper import UpperProgram
from robustl1.errors import InfeasibleError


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
    d = 1 / run.balance
    best = upper.pool.at_scalings(d, 1.0, tol)
    try:
        norm, previous = np.max(best.R @ d / d[objective.layout.z]), math.inf
        while 1e-9 < norm < (1 - LOCAL * run.settings.tol) * previous and upper.grow():
            best = upper.pool.at_scalings(d, 1.0, tol)
            norm, previous = np.max(best.R @ d / d[objective.layout.z]), norm
        previous = math.inf
        while 1e-9 < best.value < (1 - LOCAL * run.settings.tol) * previous:
            previous = best.value
            run.outcome.iterations += 1
            _adopt(run, upper, best)
            found = upper.pool.at_scalings(objective.scalings(best.R, 1.0, tol), 1.0, tol)
            best = min(best, found, key=lambda design: design.value)
    finally:
        _adopt(run, upper, best)


def _adopt(run: Run, upper: UpperProgram, design: Design) -> None:
    """Make a program's answer the result, even if the first design was better."""
    run.best = run.problem.verify_taps(upper.factors.youla, design.Q) or run.best
    run.outcome.program_value = run.unit * design.value
    run.publish()
