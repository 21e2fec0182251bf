"""Local tuning of the parameters of a controller, for one plant or the worst of several.

With ``D22 = 0`` the loop's matrices are affine in the controller's: ``M + L change R``. Any other
``D22`` is first moved into the controller. L-BFGS works on the parameters of a `TunableLaw`,
preconditioned by the loop's Gramians.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as sla

from robustl1.analysis.settling import decay_time
from robustl1.solvers.descent import descend
from robustl1.systems.feedthrough import without_feedthrough
from robustl1.systems.realization import TINY, Array, Realization, flush
from robustl1.systems.riccati import gramian_root
from robustl1.systems.truncation import probed, schur_coordinates, unit_rows
from robustl1.tuning.laws import LEAST_WEIGHT, TunableLaw, packed, unpacked
from robustl1.tuning.response_samples import sample_response
from robustl1.tuning.smoothing import SmoothedObjective, soft_maximum

# Numbers in one octave of the sampled response.
_OCTAVE_ENTRIES = 1 << 13
# The weight of the loop's inner signals, which keeps steps short where only stability is at stake.
_PROBE_SHARE = 1e-3
# A response counts as over, for the choice of samples, once it has fallen to this share.
_OVER = 3e-4
# Loops that are slower than this many samples are sampled alike.
_LONGEST_RESPONSE = 8e9
# A search that follows the loop's own speed stops here, or an idle integrator would slow for ever.
_LONGEST_MEMORY = 1e5
# The relative smoothing of an estimate, and the relative gain that a first step aims at.
_FINE_SMOOTHING, _FIRST_GAIN = 1e-3, 0.02
# Work is counted in multiplications, so that no choice depends on a clock. A call into numpy and
# the Python around it is worth this many.
_CALL = 1e6


def response_length(loop: Realization) -> float:
    """The number of samples that a loop's response lasts, roughly."""
    length = decay_time(loop, _OVER) if loop.is_stable() else math.inf
    return 16 + min(length, _LONGEST_RESPONSE)


@dataclass(frozen=True, eq=False)
class TunedPlant:
    """A plant, the cost of its loop, and the weight that each channel has in that cost."""

    system: Realization
    objective: SmoothedObjective
    emphasis: Array

    @cached_property
    def D22(self) -> Array:
        """The feedthrough from ``u`` to ``y``."""
        nz, nw = self.emphasis.shape
        return self.system.D[nz:, nw:]

    @cached_property
    def bare(self) -> Realization:
        """The system without it."""
        return without_feedthrough(self.system, *self.emphasis.shape)

    def absorbed(self, K: Array) -> tuple[Array, Array | None, Array | None]:
        """The packed controller that closes `bare` alike. It moves by ``left change right``."""
        if not self.D22.any():
            return K, None, None
        around = np.zeros(K.shape[::-1])
        around[-len(self.D22) :, -self.D22.shape[1] :] = self.D22
        left = np.linalg.inv(np.eye(len(K)) - K @ around)
        return left @ K, left, np.eye(len(around)) + around @ left @ K


class Cost(NamedTuple):
    """The largest objective over the plants, and the penalty on all limits that are exceeded."""

    objective: float
    penalty: float


_UNSTABLE = Cost(math.inf, math.inf)


class _Evaluation(NamedTuple):
    cost: Cost
    smooth: float
    #: The gradient of ``smooth`` with respect to each packed loop.
    derive: Callable[[], list[Array]]


class _LinearLoop(NamedTuple):
    """A packed loop is ``M + L (K - start) R``. ``trace(dK' U dK V)`` is how far its cost moves."""

    M: Array
    order: int
    start: Array
    L: Array
    R: Array
    U: Array
    V: Array


@dataclass
class Tuner:
    """Estimates and lowers the cost of controllers.

    Costs are in units of ``gamma``. ``memory`` is the number of samples that a response lasts.
    """

    plants: Sequence[TunedPlant]
    gamma: float
    memory: float
    #: A count of the multiplications so far, which unlike the clock is the same on every run.
    work: float = 0.0
    #: Sample ``k`` of every response counts ``discount^k`` times.
    discount: float = 1.0
    #: At most ``2^detail`` samples are taken without gaps.
    detail: int = 14

    def _sizes(self, plant: TunedPlant) -> tuple[int, int]:
        needed = math.ceil(math.log2(self.memory))
        affordable = int(math.log2(_OCTAVE_ENTRIES / plant.emphasis.size))
        consecutive = plant.objective.consecutive
        dense = affordable + 3 if consecutive else min(affordable, 10)
        return max(4, min(needed, dense, self.detail)), max(needed + 6, 14)

    def _evaluate(self, loops: Sequence[Realization], smoothing: float) -> _Evaluation:
        parts = []
        for plant, loop in zip(self.plants, loops, strict=True):
            sampled = sample_response(loop, *self._sizes(plant))
            self.work += 2 * _CALL + 30 * loop.order**3
            if sampled is None:
                return _Evaluation(_UNSTABLE, math.inf, list)
            samples, adjoint = sampled
            self.work += 4 * _CALL + samples.values.size * (300 + 3 * loop.order)
            parts.append((*plant.objective(samples, smoothing, self.gamma), adjoint))
        goals, penalties, _ = zip(*parts, strict=True)
        top, shares = soft_maximum(np.array([goal.smooth for goal in goals]), smoothing / 2)

        def derive() -> list[Array]:
            return [
                adjoint(share * goal.slopes + penalty.slopes)
                for share, (goal, penalty, adjoint) in zip(shares, parts, strict=True)
            ]

        cost = Cost(max(goal.value for goal in goals), sum(p.value for p in penalties))
        return _Evaluation(cost, top + sum(p.smooth for p in penalties), derive)

    def _closed(self, plant: Realization, K: Realization) -> Realization:
        loop, rho = plant.lft(K), self.discount
        return Realization(rho * loop.A, rho * loop.B, loop.C, loop.D)

    def loops(self, K: Realization) -> list[Realization] | None:
        """The loop with each plant, unless one is not well posed."""
        try:
            loops = [self._closed(plant.system, K) for plant in self.plants]
        except np.linalg.LinAlgError:
            return None
        return loops if all(loop.is_finite() for loop in loops) else None

    def radius(self, K: Realization) -> float:
        """The largest modulus of a pole of any loop."""
        loops = self.loops(K)
        return math.inf if loops is None else max(loop.radius for loop in loops)

    def cost(self, K: Realization, *, own_memory: bool = False) -> Cost:
        """The cost of a controller; ``inf`` if a loop does not settle.

        With ``own_memory``, the tuner first takes its ``memory`` from these loops.
        """
        loops = self.loops(K) or []
        self.work += sum(_CALL + 100 * loop.order**3 for loop in loops)
        if not loops or not all(loop.is_stable() for loop in loops):
            return _UNSTABLE
        if own_memory:
            self.memory = min(max(map(response_length, loops)), _LONGEST_MEMORY)
        return self._evaluate([loop.triangular for loop in loops], _FINE_SMOOTHING).cost

    def estimate(self, K: Realization) -> float:
        """The objective plus the penalty."""
        return sum(self.cost(K))

    def improve(
        self, law: TunableLaw, theta: Array, smoothing: float
    ) -> Iterator[tuple[Cost, Array]]:
        """Yield the cost and the parameters after each step of a descent from ``theta``."""
        try:
            models = [self._linearize(plant, law.controller(theta)) for plant in self.plants]
        except np.linalg.LinAlgError:  # a loop on the edge of stability
            return
        costs: dict[bytes, Cost] = {}

        def evaluate(point: Array) -> tuple[float, Callable[[], Array]]:
            inside = law.clipped(point)
            costs[point.tobytes()], smooth, derive = self._moved(models, law, inside, smoothing)
            return smooth, lambda: derive() * (inside == point)

        value, derive = evaluate(theta)
        if not math.isfinite(value):
            return
        # A parameter that presses against its bound stays there for this descent.
        slopes = derive()
        free = np.where(slopes > 0, theta > law.lower, theta < law.upper)
        U, V = sum(model.U for model in models), sum(model.V for model in models)
        whitener = law.whitener(theta, np.asarray(U), np.asarray(V), free)

        def function(x: Array) -> tuple[float, Callable[[], Array]]:
            smooth, at = evaluate(theta + whitener.forward(x)) if x.any() else (value, derive)
            return smooth, lambda: whitener.adjoint(at())

        for x in descend(function, np.zeros(len(theta)), _FIRST_GAIN):
            point = theta + whitener.forward(x)
            yield costs[point.tobytes()], law.clipped(point)
            costs.clear()

    def _moved(
        self, models: Sequence[_LinearLoop], law: TunableLaw, theta: Array, smoothing: float
    ) -> tuple[Cost, float, Callable[[], Array]]:
        """The cost at other parameters, and its gradient with respect to them."""
        K = law.matrix(theta)
        try:
            absorbed = [plant.absorbed(K) for plant in self.plants]
        except np.linalg.LinAlgError:
            return _UNSTABLE, math.inf, lambda: 0 * theta
        loops = [
            unpacked(model.M + model.L @ (own - model.start) @ model.R, model.order)
            for model, (own, _, _) in zip(models, absorbed, strict=True)
        ]
        cost, smooth, derive = self._evaluate(loops, smoothing)

        def gradient() -> Array:
            total = np.zeros_like(K)
            for model, G, (_, left, right) in zip(models, derive(), absorbed, strict=True):
                G = model.L.T @ G @ model.R.T
                total += G if left is None or right is None else left.T @ G @ right.T
            return law.slopes(theta, total)

        return cost, smooth, gradient

    def _linearize(self, plant: TunedPlant, K: Realization) -> _LinearLoop:
        start, left, right = plant.absorbed(packed(K))
        (ncon, nmeas), p, K = K.shape, plant.bare, unpacked(start, K.order)
        loop, probes = self._closed(p, K), self._closed(probed(p, nmeas, ncon), K)
        nz, nw = loop.shape
        A, into, back = _contracting_coordinates(probes)
        loop = Realization(A, into @ loop.B, loop.C @ back, loop.D)
        L = into @ np.roll(sla.block_diag(np.eye(K.order), p.B[:, nw:]), p.order, axis=0)
        R = np.roll(sla.block_diag(np.eye(K.order), p.C[nz:]), p.order, axis=1) @ back
        L = np.vstack([self.discount * L, np.pad(p.D[:nz, nw:], [(0, 0), (K.order, 0)])])
        R = np.hstack([R, np.pad(p.D[nz:, :nw], [(K.order, 0), (0, 0)])])
        rows, cols = channel_factors(plant.emphasis)
        s = loop.scaled(rows, cols)
        U = sla.block_diag(_timed_gramian(A, s.C, probes.C @ back), np.diag(rows**2))
        V = sla.block_diag(_timed_gramian(A.T, s.B.T, (into @ probes.B).T), np.diag(cols**2))
        self.work += 10 * _CALL + 400 * len(A) ** 3
        first, last = (L, R) if left is None or right is None else (L @ left, right @ R)
        return _LinearLoop(
            packed(loop), len(A), start, L, R, first.T @ U @ first, last @ V @ last.T
        )


def channel_factors(emphasis: Array) -> tuple[Array, Array]:
    """Weights of the errors and of the disturbances whose product is about ``emphasis``."""
    rows = emphasis.max(axis=1)
    rows = np.maximum(rows, LEAST_WEIGHT * rows.max())
    return rows, np.maximum((emphasis / rows[:, None]).max(axis=0), LEAST_WEIGHT)


def _contracting_coordinates(loop: Realization) -> tuple[Array, Array, Array]:
    """States in which ``A`` has a norm below 1, so that its high powers stay accurate."""
    if loop.order == 0:
        return loop.A, loop.A, loop.A
    A, into, back = schur_coordinates(loop)
    root = gramian_root(A, np.eye(loop.order))
    inverse = sla.solve_triangular(root, np.eye(loop.order), check_finite=False)
    return root @ A @ inverse, root @ into, back @ inverse


def _timed_gramian(A: Array, C: Array, probes: Array) -> Array:
    """``sum (k + 1) A'^k C' C A^k``, which weighs slow modes as an l1 norm does."""
    C = np.vstack([C / (np.linalg.norm(C) + TINY), _PROBE_SHARE * unit_rows(probes)]) * (
        np.linalg.norm(C) or 1.0
    )
    plain = timed = C.T @ C
    for doubling in range(48):
        timed = timed + A.T @ (timed + 2.0**doubling * plain) @ A
        plain, A = plain + A.T @ plain @ A, flush(A @ A)
        if not LEAST_WEIGHT < np.abs(A).max(initial=0.0) < 1 / LEAST_WEIGHT:
            break
    return timed
