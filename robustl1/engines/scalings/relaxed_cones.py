"""A partition of the scalings into cones, whose bounds come from the cuts of relaxations.

The test is that of `robustl1.engines.scalings.cones`: one ``y`` must have
``y' R v >= y' (levels(t) v)`` on every edge ``v``. Here each `EdgeCut` supplies such a ``y``. Cuts
can be mixed, and they pass to the parts of a cone, because they are linear in ``v``. A matrix game
finds the best mixture, and the scalings that it covers worst.
"""

import heapq
import itertools
from dataclasses import dataclass, field, replace

import numpy as np

from robustl1.engines.scalings.cuts import EdgeCut
from robustl1.engines.scalings.objective import RobustObjective
from robustl1.engines.scalings.relaxation import Ending
from robustl1.solvers.matrix_game import MatrixGame
from robustl1.systems.realization import Array

# The part of a trial point that is spread over all edges. A copy with a small share is slow.
_SPREAD = 0.25
# A cone is divided at no less than this share of the way from one edge to the other.
_LEAST_PART = 0.12
# Added to each block's share of the dual, so that every side of a cone is cut in the end
_LEAST_INFLUENCE = 0.02
# A step that closes less than this share of a cone's gap is idle.
_PROGRESS = 0.02


@dataclass(order=True)
class RelaxedCone:
    """The scalings between ``edges``, one a row. None of them goes below ``bound``."""

    bound: float
    number: int
    #: Each adds up to 1.
    edges: Array = field(compare=False)
    cuts: list[EdgeCut] = field(compare=False)
    start: Ending | None = field(compare=False)
    #: How many of the last steps on it, or on the cones that it is part of, were idle.
    idle: int = field(compare=False, default=0)


class RelaxedCones:
    """The cones, from the whole orthant on. Every method works on the weakest, ``cones[0]``."""

    def __init__(self, objective: RobustObjective, game: MatrixGame) -> None:
        self._game, self._numbers = game, itertools.count(1)
        # The rows of a block share their level, so cuts count by the sum of their weights.
        blocks = np.arange(objective.layout.size)
        self._objective = replace(objective, layout=replace(objective.layout, z=blocks, w=blocks))
        self.cones = [RelaxedCone(0.0, 0, np.eye(objective.layout.size), [], None)]

    @property
    def lower(self) -> float:
        """The bound that holds for all scalings."""
        return self.cones[0].bound

    def regions(self) -> list[tuple[Array, float]]:
        """The edges and the bound of each cone."""
        return [(cone.edges, cone.bound) for cone in self.cones]

    def weakest_point(self, target: float) -> Array:
        """The shares of the edges in the scalings to try next."""
        cone, size = self.cones[0], len(self.cones[0].edges)
        shares = self._play(cone, target)[1] if cone.cuts else np.full(size, 1 / size)
        return (1 - _SPREAD) * shares + _SPREAD / size

    def halves(self, shares: Array, influence: Array) -> list[Array]:
        """The edges of two parts, as mixtures of the cone's.

        The cut goes through the point with these ``shares``, between the two edges that differ
        most in the blocks that have ``influence``.
        """
        edges, weights = self.cones[0].edges, influence + _LEAST_INFLUENCE
        parts = edges * shares[:, None] / (shares @ edges)
        sizes = parts @ weights
        directions = parts / sizes[:, None]
        distances = np.abs(directions[:, None] - directions) @ weights
        scores = np.outer(sizes, sizes) / np.add.outer(sizes, sizes) * distances**2
        np.fill_diagonal(scores, -1.0)
        pair = list(np.unravel_index(np.argmax(scores), scores.shape))
        halves = [np.eye(len(edges)) for _ in pair]
        share = np.clip(shares[pair[0]] / shares[pair].sum(), _LEAST_PART, 1 - _LEAST_PART)
        for mixtures, moved in zip(halves, pair, strict=True):
            mixtures[moved, pair] = share, 1 - share
        return halves

    def refine(self, cuts: list[EdgeCut], parts: list[Array], start: Ending, target: float) -> None:
        """Add cuts, and replace the cone by ``parts`` that cover it, such as its `halves`."""
        cuts = [EdgeCut(np.bincount(start.layout.z, cut.y), cut.costs) for cut in cuts]
        cone, refined = self.cones[0], []
        for mixtures in parts:
            own = [EdgeCut(cut.y, mixtures @ cut.costs) for cut in cone.cuts + cuts]
            part = replace(cone, number=next(self._numbers), edges=mixtures @ cone.edges, cuts=own)
            part.bound = self._bound(part, target)
            part.start = start if part.bound < target else None  # frees its arrays
            gained = part.bound - cone.bound > _PROGRESS * (target - cone.bound)
            part.idle = 0 if gained else cone.idle + 1
            refined.append(part)
        # The search may be cut short in a game, and the cones must then still cover everything.
        self.cones = self.cones[1:] + refined
        heapq.heapify(self.cones)

    def _play(self, cone: RelaxedCone, level: float) -> tuple[EdgeCut, Array]:
        """The mixture of cuts that comes closest to proving ``level``, and the edges against it."""
        y, costs = map(np.array, zip(*cone.cuts, strict=True))
        due = (y * self._objective.levels(level)) @ cone.edges.T
        units = due.sum(axis=1)
        game = self._game.solve(((costs - due) / units[:, None]).T, np.full(len(y), 1 / len(y)))
        p, shares = game.p / units, np.bincount(game.rows, game.shares, len(cone.edges))
        return EdgeCut(p @ y, p @ costs), shares / shares.sum()

    def _bound(self, cone: RelaxedCone, target: float) -> float:
        def proved(cut: EdgeCut) -> float:
            pairs = zip(cone.edges, cut.costs, strict=True)
            return min(self._objective.proved(cut.y, v, cost) for v, cost in pairs)

        bound = max([cone.bound, *map(proved, cone.cuts)])
        if len(cone.cuts) > 1 and bound < target:
            bound = max(bound, proved(self._play(cone, target)[0]))
            if 0 < bound < target:
                bound = max(bound, proved(self._play(cone, bound)[0]))
        return bound
