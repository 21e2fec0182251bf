"""Lower bounds from the dual iterate of a window, for all controllers or for a bounded Q."""

from dataclasses import replace
from functools import cached_property

from robustl1.designs.splitting.scope import QScope
from robustl1.designs.splitting.stack import Stack
from robustl1.designs.splitting.track import MAX_WINDOW
from robustl1.runtime.search import overdue
from robustl1.solvers.certificate import Factors
from robustl1.specifications.budget import BudgetTerm
from robustl1.systems.realization import Array, Realization
from robustl1.systems.youla import normalized_youla


class Prover:
    """Turns dual sequences into bounds on the objective of a `Stack`.

    ``factors`` are the normalized ones of the stack's rows.
    """

    def __init__(self, stack: Stack, factors: Factors, tol: float) -> None:
        self._stack, self._factors, self._accuracy = stack, factors, 0.05 * tol
        self._program = stack.program()

    @cached_property
    def _complete(self) -> Factors | None:
        """Complete factors: if need be, those of the loops ``rho^k T(k)``.

        A ``rho`` just below 1 moves zeros off the unit circle. Every stabilizing controller has
        a counterpart there with gains no larger, so the bound holds for the real plant.
        """
        if self._factors.youla.complete:
            return self._factors
        plant = self._factors.youla.plant
        s = plant.system
        for rho in (1 - 3e-6, 1 - 1e-4):
            system = Realization(rho * s.A, rho * s.B, s.C, s.D)
            youla = normalized_youla(replace(plant, system=system))
            if youla.defect < 1e-3:
                return Factors(youla)
        return None

    def _own(self, G: Array) -> Array:
        return G[: len(self._stack.rows), : len(self._stack.cols)]

    def for_all(self, G: Array, margin: int) -> float:
        """A bound for all controllers.

        The projection of ``G`` gets ``margin`` more samples, and more still while what it cuts
        off is a noticeable charge.
        """
        factors, stack, G = self._complete, self._stack, self._own(G)
        if factors is None:
            return 0.0
        inequality, reach = factors.for_all, float(stack.free.sum()) ** 0.5
        if isinstance(stack.goal, BudgetTerm):  # it bounds the samples of a loop, not its energy
            inequality = factors.for_all_by_samples
            reach, margin = 1 / min(1.0, float(stack.goal.budgets.min())), 4 * margin
        best = 0.0
        while True:
            projected = factors.project(G, min(G.shape[2] + margin, self._longest(G)))
            value, slack = inequality(projected)
            # The size that the slack multiplies is at most reach * objective, plus the limits'.
            share, spent = self._program.weights(projected)
            spent += slack * stack.level * float((~stack.free).sum()) ** 0.5
            if share > 0:
                best = max(best, (value - spent) / (share + slack * reach))
            small = slack * (reach + 1) <= self._accuracy * share
            if small or overdue() or margin >= min(64 * G.shape[2], self._longest(G) // 4):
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
