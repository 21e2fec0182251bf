"""The gain from disturbances that may be active for a limited number of samples only.

It is the objective of Problem 4.1 in Cadotte, Mannor, Michalska and Boulet, "Design of l1-Optimal
Controllers with Robustness versus Performance Tradeoff".
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from robustl1.analysis.budgeted_gain import budgeted_gains
from robustl1.solvers.gauges import BudgetGauge, EllipsoidGauge, Gauge
from robustl1.specifications.algebra import Gain
from robustl1.specifications.gains import PeakTerm
from robustl1.specifications.terms import Loop, Signals, Term, View, grouped
from robustl1.systems.realization import Array


class BudgetedGain(Gain):
    """The largest row sum of each channel's sum of its ``budget`` largest absolute samples.

    ``budgets`` has one positive entry a channel of the whole loop; ``inf`` is the l1 norm. With
    ``ellipsoid``, they limit the energy of the disturbance. ``shared`` makes a program use the
    multiplier of Theorem 4.2, one an input, which is conservative. It changes no measurement.
    """

    def __init__(self, budgets: Array, *, shared: bool = False, ellipsoid: bool = False) -> None:
        super().__init__()
        self._budgets, self._shared, self._ellipsoid = budgets, shared, ellipsoid

    def _term(self, signals: Signals) -> Term:
        if np.isinf(self._budgets).all():
            return PeakTerm(**self._channels(signals))
        return BudgetTerm(
            **self._channels(signals),
            budgets=self._budgets,
            shared=self._shared,
            ellipsoid=self._ellipsoid,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class BudgetTerm(Term):
    """The budgeted gain of a whole time-invariant loop."""

    budgets: Array
    shared: bool = False
    ellipsoid: bool = False

    @property
    def conservative(self) -> bool:
        """A shared multiplier overstates the gain of several outputs."""
        return self.shared and len(self.rows) > 1

    def gauge(self, factor: float, dead_time: int) -> Gauge:
        """See `Term`."""
        return (EllipsoidGauge if self.ellipsoid else BudgetGauge)(self.budgets)

    def measure(self, loop: Loop) -> float:
        """The value over infinite time."""
        gains = budgeted_gains(
            loop.select(self.rows, self.cols).system, self.budgets, self.ellipsoid
        )[0]
        return float(gains.sum(axis=1).max())

    def expression(self, view: View) -> Any:
        """The value over the horizon, by (15) to (21) or by Ben-Tal and Nemirovski's split."""
        import cvxpy as cp

        (outputs, inputs), samples = self.shape, view.samples()
        counts = np.minimum(self.budgets, view.horizon).ravel()
        if self.ellipsoid:
            # The box answers for one part of the response, and the ball for the other.
            part = cp.Variable(samples.shape)
            rounded = cp.multiply(np.sqrt(counts), cp.norm(part, 2, axis=1))
            gains = rounded + cp.sum(cp.abs(samples - part), axis=1)
        else:
            copies = outputs if self.conservative else 1
            levels = cp.hstack([cp.Variable(outputs * inputs // copies, nonneg=True)] * copies)
            above = cp.pos(cp.abs(samples) - grouped(levels, outputs * inputs))
            gains = cp.multiply(counts, levels) + cp.sum(above, axis=1)
        return cp.max(cp.sum(grouped(gains, outputs), axis=1))
