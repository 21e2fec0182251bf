"""The two searches whose answer stands as it is: the paper's finite program, and D-K iteration.

Both are in Khammash, Salapaka and Van Voorhis, "Robust Synthesis in l1: A Globally Optimal
Solution". They minimize ``|D^-1 (H + U Q V) D|_1``, over ``D`` and ``Q`` at once or in turn.
"""

import math
from operator import attrgetter

import numpy as np

from robustl1.certificates.bound import NO_BOUND
from robustl1.engines.scalings.cones import ConeSearch
from robustl1.engines.scalings.context import (
    GAIN_CEILING,
    LOCAL_ACCURACY,
    VANISHING,
    SearchContext,
)
from robustl1.engines.scalings.cutting_planes import ProgramPoint
from robustl1.engines.scalings.design_program import DesignProgram
from robustl1.engines.scalings.mccormick import BoxSearch
from robustl1.engines.scalings.regions import ScalingRegions
from robustl1.runtime.budget import OutOfTime
from robustl1.search import Conflict, Engine, Report, Steps
from robustl1.systems.realization import Array

# Fractions of tol: to which cones are pruned, at which they aim, and which counts as progress
_PRUNED, _AIMED, _PROGRESS = 0.5, 0.4, 1e-3


def minimize_program(context: SearchContext, designs: DesignProgram) -> Engine[None]:
    """Minimize the user's finite program over all scalings, or over the paper's box.

    What this search prunes says nothing of a longer Q, so it reports no bound.
    """
    model, options, layout = designs.model, context.options, context.objective.layout
    tol, point = options.tol, model.point(np.zeros(model.loop.q_shape))
    tree = (
        BoxSearch(1 / context.balanced.scalings, options.solver, context.budget)
        if options.method == "mccormick"
        else ConeSearch(layout.size, len(layout.z))
    )
    yield Report(regions=ScalingRegions(tree, context.balanced))
    try:
        while max(VANISHING, tree.lower) < (1 - tol) * (ceiling := min(point.value, GAIN_CEILING)):
            if isinstance(tree, BoxSearch):
                found: ProgramPoint | None = tree.step(model, ceiling, (1 - tol) * ceiling)
            else:
                target, aim = ceiling * (1 - _PRUNED * tol), ceiling * (1 - _AIMED * tol)
                found = tree.step(model, lambda y, v, answer, needed: answer.value, target, aim)
            if found is not None and found.value < (1 - _PROGRESS * tol) * point.value:
                point = found
                if isinstance(tree, ConeSearch):
                    point = model.descend(found, _PROGRESS * tol)
            elif tree.stuck:
                break
            yield Steps()
    except (OutOfTime, KeyboardInterrupt):
        yield from _adopt(context, designs, point)
        raise
    yield from _adopt(context, designs, point)
    if math.isinf(context.value):
        text = (
            f'method="worst_case" needs robust stability, which no Q of taps={model.loop.taps} '
            "was found to give. Raise taps, or leave it out."
        )
        yield Conflict(NO_BOUND, text, text)


def dk_iteration(context: SearchContext, designs: DesignProgram) -> Engine[None]:
    """From ``D = I``, alternate between the best Q for D and the best D for Q."""
    gain, by_value = context.options.tol, attrgetter("value")
    tol, d = LOCAL_ACCURACY**2 * gain, 1 / context.balanced.scalings
    point = designs.model.at_scalings(d, 1.0, tol)
    try:
        for first in (True, False):  # Q is sized for the first scalings, and again for the last
            found, previous = (yield from _lengthened(designs, d, point, gain, tol)), math.inf
            point = found if first else min(point, found, key=by_value)
            while VANISHING < point.value < (1 - LOCAL_ACCURACY * gain) * previous:
                previous, d = point.value, context.objective.scalings(point.R, 1.0, tol)
                yield from _adopt(context, designs, point)
                yield Steps()
                point = min(point, designs.model.at_scalings(d, 1.0, tol), key=by_value)
    except (OutOfTime, KeyboardInterrupt):
        yield from _adopt(context, designs, point)
        raise
    yield from _adopt(context, designs, point)


def _lengthened(
    designs: DesignProgram, d: Array, start: ProgramPoint, gain: float, tol: float
) -> Engine[ProgramPoint]:
    """The best point for ``d``, with more taps for as long as they bring the fraction ``gain``."""
    rows, point, previous = d[designs.model.objective.layout.z], start, math.inf
    while VANISHING < (norm := np.max(point.R @ d / rows)) < (1 - gain) * previous:
        if not (yield from designs.grow()):
            break
        point, previous = designs.model.at_scalings(d, 1.0, tol), norm
    return point


def _adopt(context: SearchContext, designs: DesignProgram, point: ProgramPoint) -> Engine[None]:
    """Make a program's answer the result, even if the first design was better."""
    yield from designs.offer(point.Q, ceiling=math.inf)
    yield Report(program_value=context.balanced.unit * point.value)
