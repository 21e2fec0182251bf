"""Branch and bound over cones of scalings, starting from the whole positive orthant.

``g(y, d) = min_Q y' R(Q) d`` is concave and homogeneous in ``d``. So if one ``y >= 0`` has
``g(y, v) >= y' (levels(t) v)`` on every edge ``v`` of a cone, the same holds for each ``d`` in it,
and no Q gets all rows below their levels there. Each ``g`` is a weighted l1 program. A matrix
game over the designs met so far proposes ``y``, or shows that the cone must be split. Conical
branching is described in Horst and Tuy, "Global Optimization: Deterministic Approaches".
"""

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from robustl1.engines.scalings.cutting_planes import CuttingPlaneModel, ProgramPoint
from robustl1.solvers.matrix_game import Equilibrium
from robustl1.solvers.weighted_l1 import WeightedOptimum
from robustl1.systems.realization import Array

#: From ``y``, ``v``, the program's answer and the cost that is needed, to a cost that is proved.
Prover = Callable[[Array, Array, WeightedOptimum, float], float]

# Edges this close, relative to their size, are not worth telling apart.
_NARROWEST = 1e-9
# The tolerance of the game's linear program, in payoffs of about 1
_GAME_TOL = 1e-9
# Levels that do not move with the objective get this share of the room between target and aim.
_FIXED_LEVEL_SHARE = 0.01
# Shares of that room: what a soft bound on Q may cost, and below which an answer is a better design
_SOFT_LOSS, _BETTER = 0.7, 0.9
# Edges are cut only if this far apart, relative to the farthest, so that no cone becomes a sliver.
_SHORTEST_CUT = 0.1


@dataclass(order=True)
class Cone:
    """The scalings between ``edges``, one a row. None of them goes below ``bound``."""

    bound: float
    number: int
    edges: Array = field(compare=False)
    #: The last weights of the rows, as the start of the next game.
    p: Array = field(compare=False)


class ConeSearch:
    """A partition of the scalings into cones, in which the weakest bound is worked on first."""

    def __init__(self, size: int, rows: int) -> None:
        self._numbers = itertools.count()
        self.cones = [Cone(0.0, next(self._numbers), np.eye(size), np.full(rows, 1 / rows))]
        #: Cones for which this holds of every edge are left to another search.
        self.elsewhere: Callable[[Array], bool] = lambda edges: False
        #: Whether the weakest cone can be neither proved nor split.
        self.stuck = False

    @property
    def lower(self) -> float:
        """The bound that holds for all scalings."""
        return self.cones[0].bound if self.cones else math.inf

    def regions(self) -> list[tuple[Array, float]]:
        """The edges and the bound of each cone."""
        return [(cone.edges, cone.bound) for cone in self.cones]

    def step(
        self, model: CuttingPlaneModel, prover: Prover, target: float, aim: float
    ) -> ProgramPoint | None:
        """Prove ``target`` on the weakest cone, or else split it and return a design met there.

        The game aims a little higher, at ``aim``, so that the exchange with the program ends.
        """
        cone, objective, self.stuck = self.cones[0], model.objective, False
        layout, edges = objective.layout, cone.edges
        # Units in which the middle of the cone is a vector of ones
        middle = edges.mean(axis=0)
        units = edges / (edges / middle).max(axis=1, keepdims=True)
        room = np.where(objective.moving, 1.0, (aim / target) ** _FIXED_LEVEL_SHARE)
        levels = objective.levels(aim) * room
        rows = 1 / (levels * middle[layout.z])
        due = units[:, layout.z] / middle[layout.z]
        payoffs = np.empty((0, *due.shape))
        while True:
            fresh = (model.norms[len(payoffs) :] @ units.T).transpose(0, 2, 1)
            payoffs = np.concatenate([payoffs, fresh * rows - due])
            game = model.game.solve(payoffs.reshape(-1, len(rows)), cone.p)
            cone.p = game.p
            if game.value < -_GAME_TOL:
                break
            tightest = np.argsort((payoffs @ game.p).min(axis=0))
            bound = _proved(model, prover, game.p * rows, units[tightest], target, levels)
            if bound >= target:
                heapq.heapreplace(self.cones, Cone(bound, cone.number, edges, cone.p))
                return None
            newest = (units @ model.norms[-1].T * rows - due) @ game.p
            if newest.min() > -_GAME_TOL:  # the proof failed by rounding, not for a better design
                break
        members = game.rows // layout.size
        self._split(cone, *_worst_pair(model.norms[members], game, units, game.p * rows))
        return model.mixture(members, game.shares)

    def _split(self, cone: Cone, first: int, second: int) -> None:
        edges = cone.edges
        if np.all(np.abs(edges[first] - edges[second]) <= _NARROWEST * edges.max(axis=0)):
            self.stuck = True
            return
        halves = [edges.copy(), edges.copy()]
        halves[0][first] = halves[1][second] = (edges[first] + edges[second]) / 2
        self.stuck = edges.max(axis=0).min() < _NARROWEST**2
        heapq.heappop(self.cones)
        for half in halves:
            if not self.elsewhere(half):
                heapq.heappush(self.cones, Cone(cone.bound, next(self._numbers), half, cone.p))


def _proved(
    model: CuttingPlaneModel, prover: Prover, y: Array, edges: Array, target: float, aimed: Array
) -> float:
    """The bound that ``y`` proves on a cone; 0 as soon as one edge falls short of ``target``."""
    objective, layout = model.objective, model.objective.layout
    answers = []
    for v in edges:
        needed = float(y @ (objective.levels(target) * v[layout.z]))
        if needed > 0:
            spare = y @ (aimed * v[layout.z]) - needed
            answers.append((v, model.solve(np.outer(y, v[layout.w]), _SOFT_LOSS * spare), needed))
            # A weak bound without a better design is a matter of rounding, and the prover's.
            if answers[-1][1].value < needed and y @ model.norms[-1] @ v < needed + _BETTER * spare:
                return 0.0
    bound = math.inf
    for v, answer, needed in answers:
        bound = min(bound, objective.proved(y, v, prover(y, v, answer, needed)))
        if bound < target:
            return 0.0
    return bound


def _worst_pair(norms: Array, game: Equilibrium, edges: Array, y: Array) -> tuple[int, int]:
    """The two edges between which to cut.

    The game beat ``y`` by playing different designs on different edges. The cut separates the
    two that gain most from this freedom, unless others are much farther apart.
    """
    size = len(edges)
    costs = np.zeros((size, size))
    np.add.at(costs, game.rows % size, game.shares[:, None] * (y @ norms @ edges.T))
    shares = np.bincount(game.rows % size, game.shares, size)
    regret = costs * shares - shares[:, None] * np.diag(costs)
    gains = regret + regret.T
    relative = edges / edges.mean(axis=0)
    lengths = np.abs(relative[:, None] - relative).sum(axis=2)
    scores = (
        np.maximum(gains, 0.0) * (lengths > _SHORTEST_CUT * lengths.max()) + _GAME_TOL * lengths
    )
    first, second = np.unravel_index(np.argmax(scores), scores.shape)
    return int(first), int(second)
