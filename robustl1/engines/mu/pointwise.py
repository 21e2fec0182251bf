"""Both bounds on mu for each matrix of a stack."""

from collections.abc import Iterator

import numpy as np

from robustl1.solvers.mu import (
    MuStructure,
    UpperBound,
    Witness,
    aligned,
    destabilizing,
    random_direction,
    upper_bounds,
)
from robustl1.systems.realization import Array

#: Bounds this close, relatively, need no further search.
CLOSED = 0.02
# While no search has found any witness, so many are tried.
_UNTIL_FOUND = 3


def starts(
    structure: MuStructure, M: Array, bound: UpperBound, count: int, rng: np.random.Generator
) -> Iterator[list[Array]]:
    """Directions from which to search: the one that the scalings point to, then random ones."""
    if count:
        yield aligned(structure, M, bound.worst_input(M), bound.value)
    for _ in range(count - 1):
        yield random_direction(structure, rng)


def pointwise_bounds(
    M: Array, structure: MuStructure, searches: int = 3
) -> list[tuple[UpperBound, Witness | None]]:
    """The upper bound at each matrix, and the best witness that so many searches find."""
    found, rng = [], np.random.default_rng(0)
    for matrix, bound in zip(M, upper_bounds(M, structure), strict=True):
        best = None
        most = max(searches, _UNTIL_FOUND) * (searches > 0 and 0 < bound.value < np.inf)
        for done, start in enumerate(starts(structure, matrix, bound, most, rng)):
            if best and (done >= searches or best.value > (1 - CLOSED) * bound.value):
                break
            witness = destabilizing(structure, matrix, start, bound.value)
            if witness and (best is None or witness.value > best.value):
                best = witness
        found.append((bound, best))
    return found
