"""The size of one row of a loop, in the three kinds of disturbance set, and its dual.

A row's gain is the support function ``max <d, T_i>`` of a set of disturbance histories ``d``:
the unit box, the box with a budget on each channel's sum, or the box within a ball. The
splitting method needs the projection onto that set scaled by ``level``, which `Gauge.cut`
prepares: it returns the gain of what the projection removes, and how fast that falls with
``level``. That function is convex, so Newton's method finds the levels from any start.
"""

from typing import Protocol

import numpy as np

from robustl1.analysis.budget import ellipsoidal_sums, largest_sums, saturation_levels
from robustl1.systems.realization import Array


def _sums(X: Array) -> Array:
    return X.sum(axis=2, dtype=X.dtype).astype(float)


def _spread(values: Array, X: Array) -> Array:
    """One value a row or channel, laid out so that it broadcasts quickly against ``X``."""
    spread = np.empty((*X.shape[:2], 1), dtype=X.dtype)
    spread[:, :, 0] = values if values.ndim == 2 else values[:, None]
    return spread


def _excess(sizes: Array, levels: Array, work: Array) -> tuple[Array, Array]:
    """Each channel's sum above a level, and the number of samples that reach over it."""
    np.subtract(sizes, _spread(levels, sizes), out=work)
    np.maximum(work, 0, out=work)
    total = _sums(work)
    return total, _sums(np.sign(work, out=work))


class Gauge(Protocol):
    """Row gains of sequences with the shape ``(rows, columns, samples)``."""

    def gains(self, T: Array) -> Array:
        """The gain of each row."""

    def dual_gains(self, G: Array) -> Array:
        """The least numbers with ``<G_i, T_i> <= dual_gains(G)[i] * gains(T)[i]``."""

    def prepare(self, sizes: Array) -> None:
        """Take the absolute values of the point to project."""

    def cut(self, levels: Array) -> tuple[Array, Array]:
        """The gain of each row of the remainder, and minus its slope in ``levels``."""

    def project(self, point: Array, levels: Array) -> Array:
        """The projection of the prepared point."""


class PeakGauge:
    """The unit box: the l1 norm."""

    def __init__(self) -> None:
        self._sizes = self._work = np.zeros(0)

    def gains(self, T: Array) -> Array:
        """See `Gauge`."""
        return _sums(np.abs(T)).sum(axis=1)

    def dual_gains(self, G: Array) -> Array:
        """See `Gauge`."""
        return np.abs(G).max(axis=2).max(axis=1).astype(float)

    def prepare(self, sizes: Array) -> None:
        """See `Gauge`."""
        self._sizes, self._work = sizes, np.empty_like(sizes)

    def cut(self, levels: Array) -> tuple[Array, Array]:
        """See `Gauge`."""
        total, count = _excess(self._sizes, levels, self._work)
        return total.sum(axis=1), count.sum(axis=1)

    def project(self, point: Array, levels: Array) -> Array:
        """See `Gauge`."""
        top = _spread(levels, point)
        np.minimum(point, top, out=self._work)
        return np.maximum(self._work, -top, out=self._work)


class BudgetGauge(PeakGauge):
    """The box with ``sum_k |d_j(k)| <= budgets[i, j]``. An infinite budget is the plain box."""

    def __init__(self, budgets: Array) -> None:
        super().__init__()
        self.budgets = np.minimum(budgets, 1e30)
        self._floors = np.zeros(budgets.shape)
        self._pivots = np.zeros(budgets.shape)

    def gains(self, T: Array) -> Array:
        """See `Gauge`."""
        return largest_sums(T, self.budgets).sum(axis=1)

    def dual_gains(self, G: Array) -> Array:
        """See `Gauge`."""
        spent = (_sums(np.abs(G)) / self.budgets).max(axis=1)
        return np.maximum(super().dual_gains(G), spent)

    def prepare(self, sizes: Array) -> None:
        """See `Gauge`."""
        super().prepare(sizes)
        self._ranked = _Ranked(sizes)
        self._pivots = self._ranked.largest(np.ceil(self.budgets))

    def cut(self, levels: Array) -> tuple[Array, Array]:
        """See `Gauge`."""
        # The projection is clip(size - floor, 0, level), with the floor that spends the budget.
        # It lies within one level of the sample on which the budget runs out.
        level, budgets = levels[:, None], self.budgets
        low, high = np.maximum(self._pivots - level, 0.0), self._pivots
        floors = np.clip(self._floors, low, high)
        for step in range(40):
            (lower, upper), (reached, saturated) = self._ranked.excess(
                np.stack([floors, floors + level])
            )
            over, partial = lower - upper - budgets * level, np.maximum(reached - saturated, 1)
            newton = np.clip(floors + over / partial, low, high)
            if np.all(np.abs(newton - floors) * partial <= 1e-7 * (level + floors)):
                break
            low, high = np.where(over > 0, floors, low), np.where(over > 0, high, floors)
            floors = newton if step < 5 or step % 2 else (low + high) / 2
        self._floors = floors
        slopes = saturated + np.where(floors > 0, (budgets - saturated) ** 2 / partial, 0.0)
        return (upper + budgets * floors).sum(axis=1), slopes.sum(axis=1)

    def project(self, point: Array, levels: Array) -> Array:
        """See `Gauge`."""
        self.cut(levels)  # the floors follow the levels
        work = np.subtract(self._sizes, _spread(self._floors, point), out=self._work)
        np.clip(work, 0, _spread(levels, point), out=work)
        return np.copysign(work, point, out=work)


class _Ranked:
    """Sorted samples with running sums, so that a sum above any level is one look-up."""

    def __init__(self, sizes: Array) -> None:
        rows, cols, self.length = sizes.shape
        self.sorted = np.sort(np.ascontiguousarray(sizes), axis=2).astype(float)
        # Shifted apart, all channels form one sorted list.
        self.span = float(self.sorted[:, :, -1].max()) or 1.0
        index = np.arange(rows * cols).reshape(rows, cols)
        self.shifts, self.ends = 2 * self.span * index, (index + 1) * self.length
        self.keys = (self.sorted + self.shifts[:, :, None]).ravel()
        self.running = np.concatenate([[0.0], self.sorted.cumsum()])

    def largest(self, ranks: Array) -> Array:
        """Each channel's sample of a given rank, from 1; zero beyond the last."""
        places = self.ends - np.minimum(ranks, self.length).astype(int)
        return np.where(ranks > self.length, 0.0, self.sorted.ravel()[places])

    def excess(self, levels: Array) -> tuple[Array, Array]:
        first = self.keys.searchsorted(np.minimum(levels, self.span) + self.shifts, side="right")
        count = self.ends - first
        return self.running[self.ends] - self.running[first] - count * levels, count


class EllipsoidGauge(PeakGauge):
    """The box with ``sum_k d_j(k)^2 <= budgets[i, j]``. An infinite budget is the plain box."""

    def __init__(self, budgets: Array) -> None:
        super().__init__()
        self.budgets = np.minimum(budgets, 1e30)

    def gains(self, T: Array) -> Array:
        """See `Gauge`."""
        return ellipsoidal_sums(T, self.budgets).sum(axis=1)

    def dual_gains(self, G: Array) -> Array:
        """See `Gauge`."""
        spent = np.sqrt(_sums(G * G) / self.budgets).max(axis=1)
        return np.maximum(super().dual_gains(G), spent)

    def prepare(self, sizes: Array) -> None:
        """See `Gauge`."""
        # Up to the level `knee`, the projection is level * min(size / knee, 1).
        super().prepare(sizes)
        self._knees = saturation_levels(sizes, self.budgets)
        self._at_knee = _excess(sizes, self._knees, self._work)[0]

    def cut(self, levels: Array) -> tuple[Array, Array]:
        """See `Gauge`."""
        total, count = _excess(self._sizes, levels, self._work)
        short = self._knees - levels[:, None]
        total = np.where(short > 0, self._at_knee + self.budgets * short, total)
        return total.sum(axis=1), np.where(short > 0, self.budgets, count).sum(axis=1)

    def project(self, point: Array, levels: Array) -> Array:
        """See `Gauge`."""
        shrink = np.minimum(1.0, levels[:, None] / np.maximum(self._knees, 1e-300))
        return super().project(point * _spread(shrink, point), levels)
