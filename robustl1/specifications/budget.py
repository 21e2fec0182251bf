"""The gain from disturbances that may be active for a limited number of samples only.

It is the objective of Problem 4.1 in Cadotte, Mannor, Michalska and Boulet, "Design of l1-Optimal
Controllers with Robustness versus Performance Tradeoff".
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from robustl1.specifications.algebra import Gain
from robustl1.specifications.terms import Loop, Signals, Term, View, grouped
from robustl1.systems.realization import Array


class BudgetedGain(Gain):
    """The largest row sum of each channel's sum of its ``budget`` largest absolute samples.

    ``budgets`` has one finite entry a channel of the whole loop. ``shared`` makes a program use
    the multiplier of Theorem 4.2, one an input, which is conservative. It changes no measurement.
    """

    def __init__(self, budgets: Array, *, shared: bool = False) -> None:
        super().__init__()
        self._budgets, self._shared = budgets, shared

    def _term(self, signals: Signals) -> Term:
        return BudgetTerm(**self._channels(signals), budgets=self._budgets, shared=self._shared)


@dataclass(frozen=True, eq=False, kw_only=True)
class BudgetTerm(Term):
    """The budgeted gain of a time-invariant loop."""

    budgets: Array
    shared: bool

    @property
    def conservative(self) -> bool:
        """A shared multiplier overstates the gain of several outputs."""
        return self.shared and len(self.rows) > 1

    def measure(self, loop: Loop) -> float:
        """The value over infinite time."""
        from robustl1.analysis.budget import budgeted_gains

        system = loop.select(self.rows, self.cols).system
        return float(budgeted_gains(system, self.budgets).sum(axis=1).max())

    def expression(self, view: View) -> Any:
        """The value over the horizon, by (15) to (21)."""
        import cvxpy as cp

        outputs, inputs = self.shape
        copies = outputs if self.conservative and not view.relaxed else 1
        levels = cp.hstack([cp.Variable(outputs * inputs // copies, nonneg=True)] * copies)
        above = cp.pos(cp.abs(view.samples()) - grouped(levels, outputs * inputs))
        counts = np.minimum(self.budgets, view.horizon).ravel()
        gains = cp.multiply(counts, levels) + cp.sum(above, axis=1)
        return cp.max(cp.sum(grouped(gains, outputs), axis=1))

    def channel_bound(self, value: float) -> tuple[float, Any]:
        """The largest sample counts in full, or in part if the budget is below 1."""
        with np.errstate(divide="ignore"):
            return np.inf, value / np.minimum(self.budgets, 1.0)
