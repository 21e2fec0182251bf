"""Lower bounds from the dual iterate of a window, for all controllers or for a bounded Q."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from robustl1.certificates.duality import Factors
from robustl1.engines.splitting.iteration import MAX_WINDOW, ramp
from robustl1.engines.splitting.rows import Stack
from robustl1.engines.splitting.scope import QScope
from robustl1.runtime.search import overdue
from robustl1.specifications.budget import BudgetTerm
from robustl1.systems.realization import Array, Realization
from robustl1.systems.youla import normalized_youla

# A gain of a normalized factor that is this small counts as a zero.
_BLOCKED = 1e-10


class Prover:
    """Turns dual sequences into bounds on the objective of a `Stack`.

    ``factors`` are the normalized ones of the stack's rows.
    """

    def __init__(self, stack: Stack, factors: Factors, tol: float) -> None:
        self._stack, self._factors, self._accuracy = stack, factors, 0.05 * tol
        self._program = stack.program()

    @cached_property
    def _complete(self) -> tuple[Factors, float] | None:
        """Complete factors of the loops ``rho^k T(k)``, and ``rho``, which is 1 if that will do.

        A ``rho`` just below 1 moves zeros off the unit circle. Every stabilizing controller has
        a counterpart there with gains no larger, so the bound holds for the real plant.
        """
        if self._factors.youla.is_inner:
            return self._factors, 1.0
        plant = self._factors.youla.plant
        s = plant.system
        for rho in (1 - 3e-6, 1 - 1e-4):
            system = Realization(rho * s.A, rho * s.B, s.C, s.D)
            youla = normalized_youla(replace(plant, system=system))
            if youla.defect < 1e-3:
                return Factors(youla), rho
        return None

    def _own(self, G: Array) -> Array:
        return G[: len(self._stack.rows), : len(self._stack.cols)]

    @property
    def endless(self) -> bool:
        """Whether a dual sequence that never ends bounds the objective. A budget forbids it."""
        return not isinstance(self._stack.goal, BudgetTerm)

    @cached_property
    def _steady(self) -> list[tuple[Array, Array, Array]]:
        """At ``z = 1`` and ``z = -1``: ``H``, and the projectors on what ``U`` and ``V`` pass."""
        youla, found = self._factors.youla, []
        for z in (1.0, -1.0):
            H, U, V = (part.evaluate(z)[0].real for part in (youla.H, youla.U, youla.V.T))
            bases = []
            for factor in (U, V):
                directions, sizes, _ = np.linalg.svd(factor, full_matrices=False)
                bases.append(directions[:, sizes > _BLOCKED])
            found.append((H, *(basis @ basis.T for basis in bases)))
        return found

    def for_all_with_steady_gains(self, G: Array, start: int, stop: int) -> float:
        """A bound for all controllers that uses the gains at ``z = 1`` and ``z = -1``.

        If a zero there keeps every controller from changing ``<c, T(z)>``, then ``c z^k`` is a
        dual sequence that never ends. ``c`` is read from ``G`` between two even samples.
        """
        G, value = self._own(G)[:, :, :stop].astype(float), 0.0
        pair = np.zeros((*G.shape[:2], 2))
        for z, (H, left, right) in zip((1.0, -1.0), self._steady, strict=True):
            c = (G[:, :, start::2].mean(axis=2) + z * G[:, :, start + 1 :: 2].mean(axis=2)) / 2
            c -= left @ c @ right
            pair += c[:, :, None] * [1.0, z]
            value += float(np.sum(c * H) - 1e-9 * np.abs(c * H).sum())
        rest = (G - np.tile(pair, stop // 2)) * ramp(stop, start, stop)
        return self.for_all(rest, 2 * stop, (pair, value))

    def for_all(self, G: Array, margin: int, endless: tuple[Array, float] | None = None) -> float:
        """A bound for all controllers.

        The projection of ``G`` gets ``margin`` more samples, and more still while what it cuts
        off is a noticeable charge. ``endless`` is two samples that repeat for ever on top of it,
        and their product with every loop.
        """
        if self._complete is None:
            return 0.0
        (factors, rho), stack, G = self._complete, self._stack, self._own(G)
        inequality, reach = factors.for_all, float(stack.free.sum()) ** 0.5
        if isinstance(stack.goal, BudgetTerm):  # it bounds the samples of a loop, not its energy
            inequality = factors.for_all_by_samples
            reach, margin = 1 / min(1.0, float(stack.goal.budgets.min())), 4 * margin
        youla, best = factors.youla, 0.0
        settled = 40 / (1 - max(youla.U.radius, youla.V.radius))
        while True:
            projected = factors.project(G, min(G.shape[2] + margin, self._longest(G)))
            value, slack = inequality(projected)
            if endless is not None:
                length = projected.shape[2]
                whole = np.tile(endless[0], length // 2 + 2)
                whole[:, :, :length] += projected * rho ** np.arange(length)
                projected, value = whole, value + endless[1]
            # The size that the slack multiplies is at most reach * objective, plus the limits'.
            share, spent = self._program.weights(projected)
            spent += slack * stack.level * float((~stack.free).sum()) ** 0.5
            if share > 0:
                best = max(best, (value - spent) / (share + slack * reach))
            small = slack * (reach + 1) <= self._accuracy * share
            if small or overdue() or margin >= min(settled, 64 * G.shape[2], self._longest(G) // 4):
                return best
            margin *= 4

    @staticmethod
    def _longest(G: Array) -> int:
        return max(G.shape[2], 3 * MAX_WINDOW // 2 // G[:, :, 0].size)

    def for_scope(self, G: Array, margin: int, scope: QScope, factors: Factors) -> float:
        """A bound for a bounded ``Q``. ``G`` and ``factors`` include the block of ``Q``."""
        best = 0.0
        for candidate in map(self._own, (G, factors.project(G, G.shape[2] + margin))):
            value, slack = scope.factors.for_bounded(candidate)
            share, spent = self._program.weights(candidate)
            if share > 0:
                best = max(best, (value - spent - slack * scope.radius) / share)
        return best
