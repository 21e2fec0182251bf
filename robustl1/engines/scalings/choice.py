"""Which search is faster: that by linear programs, or that by splitting.

A small program restarts from its last basis in a millisecond, and its answers serve many cones, so
it wins with many scalar blocks. Its cost grows with the cube of the unknowns, and it finds the
weights of the rows one answer at a time. Splitting costs tens of milliseconds a cone, but little
more for long responses and large blocks. The limits below are where their times cross, on the
plants of ``examples/benchmarks``. They count sizes, so that no result depends on the load.
"""

from robustl1.engines.scalings.context import SearchContext

# Rows beyond the first of each block, times the entries of Q, that programs are still quick with
_MOST_SPARE_ROWS = 6
# Samples, and unknowns for each scaling, beyond which a program is slow
_SHORT, _MOST_UNKNOWNS = 30, 50
# Samples of a response beyond which even a program with few unknowns is slow
_LONG = 1000


class Outgrown(Exception):
    """Unwinds a search by programs that splitting should take over."""


def prefers_splitting(context: SearchContext) -> bool:
    """Whether to begin with splitting."""
    if context.balanced.problem.nominal is not None:
        return True
    layout, plant = context.objective.layout, context.balanced.plant
    spare = (len(layout.z) - layout.size) * plant.ncon * plant.nmeas
    return spare > _MOST_SPARE_ROWS and _may_split(context)


def is_too_long(context: SearchContext, horizon: int) -> bool:
    """Whether splitting should take a loop that needs so many samples to settle."""
    return horizon > _LONG and _may_split(context)


def check_growth(context: SearchContext, horizon: int) -> None:
    """Raise `Outgrown` if a program over so many samples would be slower than splitting."""
    plant, size = context.balanced.plant, context.objective.layout.size
    unknowns = horizon * plant.ncon * plant.nmeas
    if horizon > _SHORT and unknowns > _MOST_UNKNOWNS * size and _may_split(context):
        raise Outgrown


def _may_split(context: SearchContext) -> bool:
    """Whether the options leave the choice open, and splitting can close the gap."""
    options = context.options
    free = not options.plain and options.named_solver is None
    method = options.method in ("cones", "worst_case")
    return free and method and context.balanced.normalized.youla.is_inner
