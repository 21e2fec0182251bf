"""A problem as one plant whose rows are those of the objective and then those of each limit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from robustl1.solvers.gauges import BudgetGauge, EllipsoidGauge, Gauge, PeakGauge
from robustl1.solvers.splitting import RowProgram
from robustl1.specifications.budget import BudgetTerm
from robustl1.specifications.gains import PeakTerm
from robustl1.specifications.problem import Problem
from robustl1.specifications.terms import Term
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array
from robustl1.systems.scaling import scaled_channels


def splits(problem: Problem) -> bool:
    """Whether splitting takes the problem: single peak gains, all from the same disturbances."""
    if len(problem.objective) != 1:
        return False
    goal = problem.objective[0][1]
    if not (type(goal) is PeakTerm or (isinstance(goal, BudgetTerm) and not goal.conservative)):
        return False
    return all(
        len(limit.terms) == 1
        and limit.bound > 0
        and type(limit.terms[0][1]) is PeakTerm
        and set(limit.terms[0][1].cols) == set(goal.cols)
        for limit in problem.limits
    )


@dataclass(frozen=True, eq=False)
class Stack:
    """Rows of the user's loop, each multiplied by its entry of ``factors``.

    A free row's gain is the objective, and any other row's gain is limited to ``level``.
    """

    rows: list[int]
    cols: list[int]
    factors: Array
    free: Array
    goal: Term | None
    level: float = 1.0

    @staticmethod
    def of(problem: Problem) -> Stack:
        """The objective, and each limit divided by its bound."""
        parts = [problem.objective[0]]
        parts += [(c.terms[0][0] / c.bound, c.terms[0][1]) for c in problem.limits]
        rows = [row for _, term in parts for row in term.rows]
        factors = np.array([weight for weight, term in parts for _ in term.rows])
        goal = parts[0][1]
        return Stack(rows, list(goal.cols), factors, np.arange(len(rows)) < len(goal.rows), goal)

    def at_level(self, level: float) -> Stack:
        """The same problem, with the limited rows scaled to compare with an objective."""
        factors = np.where(self.free, self.factors, self.factors * (level / self.level))
        return replace(self, factors=factors, level=level)

    def usage(self) -> Stack:
        """The problem of minimizing the largest ratio of a limited gain to its limit."""
        rows = [row for row, free in zip(self.rows, self.free, strict=True) if not free]
        factors = self.factors[~self.free] / self.level
        return Stack(rows, self.cols, factors, np.ones(len(rows), dtype=bool), None)

    def plant(self, whole: Plant) -> Plant:
        """The stacked version of the user's plant, or of that plant with further channels."""
        return scaled_channels(
            whole.restricted(self.rows, self.cols), self.factors, np.ones(len(self.cols))
        )

    def program(
        self, unit: float = 1.0, q_shape: tuple[int, int] = (0, 0), q: float = 1.0
    ) -> RowProgram:
        """The program for the stacked loop over ``unit``, with a last block limited to ``q``."""
        shape = len(self.rows) + q_shape[0], len(self.cols) + q_shape[1]
        sizes = np.append(np.where(self.free, 1.0, self.level / unit), [q / unit] * q_shape[0])
        free = np.arange(shape[0]) < self.free.sum()
        mask = None
        if q_shape[0]:
            mask = np.zeros(shape, dtype=bool)
            mask[: len(self.rows), : len(self.cols)] = True
            mask[len(self.rows) :, len(self.cols) :] = True
        gauge: Gauge = PeakGauge()
        if isinstance(self.goal, BudgetTerm):
            budgets = np.full(shape, np.inf)
            budgets[: len(self.goal.rows), : len(self.cols)] = self.goal.budgets
            gauge = EllipsoidGauge(budgets) if self.goal.ellipsoid else BudgetGauge(budgets)
        return RowProgram(gauge, sizes, free, mask)
