"""Lower bounds from the dual iterate of a window, for all controllers or for a bounded Q."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from robustl1.designs.splitting.stack import Stack
from robustl1.solvers.certificate import Factors
from robustl1.specifications.budget import BudgetTerm
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array, Realization
from robustl1.systems.youla import Youla, normalized_youla


def tapered(G: Array, start: int, stop: int) -> Array:
    """``G`` faded out between two samples.

    Projection then changes it mostly where it has faded, and so has room to change.
    """
    weights = np.ones(stop)
    weights[start:] = 0.5 + 0.5 * np.cos(np.linspace(0, np.pi, stop - start + 2)[1:-1])
    return np.ascontiguousarray(G[:, :, :stop]) * weights


def discounted_youla(plant: Plant) -> Youla | None:
    """Complete factors for the loops ``rho^k T(k)``, with ``rho`` just below 1.

    That moves zeros off the unit circle. Every stabilizing controller has a counterpart there,
    with gains no larger, so a bound for the discounted plant holds for the real one.
    """
    s = plant.system
    for rho in (1 - 3e-6, 1 - 3e-5, 1 - 1e-3):
        discounted = replace(plant, system=Realization(rho * s.A, rho * s.B, s.C, s.D))
        youla = normalized_youla(discounted)
        if youla.defect < 1e-3:
            return youla
    return None


class Prover:
    """Turns dual sequences for the rows of a `Stack` into bounds on its objective."""

    def __init__(self, stack: Stack, plant: Plant, normalized: Factors) -> None:
        self._stack, self._plant = stack, stack.plant(plant)
        self._program = stack.program()
        self.normalized = normalized
        #: ``(a, b)`` such that no controller with ``|Q|_1 <= q`` beats ``a - b q``.
        self._lines: list[tuple[float, float]] = []

    @cached_property
    def _complete(self) -> Factors | None:
        if self.normalized.youla.complete:
            return self.normalized
        youla = discounted_youla(self._plant)
        return None if youla is None else Factors(youla)

    def for_all(self, G: Array, length: int) -> float:
        """A bound for all controllers, from ``G`` projected on ``length`` samples."""
        if self._complete is None:
            return 0.0
        stack = self._stack
        limited = int((~stack.free).sum())
        if isinstance(stack.goal, BudgetTerm):
            G = self._complete.project(G, 2 * length)
            value, slack = self._complete.for_all_by_samples(G)
            reach = 1 / min(1.0, float(stack.goal.budgets.min()))
        else:
            G = self._complete.project(G, length)
            value, slack = self._complete.for_all(G)
            reach = float(stack.free.sum()) ** 0.5
        # The size that the slack multiplies is at most reach * objective, plus the limited rows'.
        share, spent = self._program.weights(G)
        share, spent = share + slack * reach, spent + slack * stack.level * limited**0.5
        return max(0.0, (value - spent) / share) if share > 0 else 0.0

    def add_bounded(self, plain: Factors, G: Array) -> None:
        """Note what ``G`` proves for a bounded ``Q``; ``plain`` has the stack's rows."""
        value, slack = plain.for_bounded(G)
        share, spent = self._program.weights(G)
        if share > 0:
            self._lines.append(((value - spent) / share, slack / share))

    def for_bounded(self, q: float) -> float:
        """The best bound so far for the controllers with ``|Q|_1 <= q``."""
        return max([0.0, *(a - b * q for a, b in self._lines)])
