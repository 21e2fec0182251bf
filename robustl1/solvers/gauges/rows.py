"""The largest row gain of a loop, for the three kinds of disturbance set.

A row's gain is the support function ``max <d, T_i>`` of a set of disturbance histories ``d``:
the unit box, the box with a budget on each channel's sum, or the box within a ball. The dual part
of a point is its projection onto that set, scaled by the row's level.
"""

from abc import abstractmethod

import numpy as np

from robustl1.analysis.budgeted_gain import ellipsoidal_sums, largest_sums, saturation_levels
from robustl1.certificates.duality import Support
from robustl1.solvers.gauges.base import Gauge, Line
from robustl1.systems.realization import Array

# The slope of a row that its level has used up. Any small one sends Newton's method back to 0.
_LEAST_SLOPE = 1e-3
# A budget this large is as good as none, and keeps products finite.
_UNLIMITED = 1e30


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


class _RowGauge(Gauge):
    """A gain with one level a row."""

    def __init__(self) -> None:
        self._sizes = self._work = np.zeros(0)

    def gain(self, T: Array) -> float:
        """See `Gauge`."""
        return float(self.gains(T).max())

    def support(self, G: Array, past: Array | None = None) -> Support:
        """See `Gauge`."""
        return Support(float(self.dual_gains(G).sum()))

    def levels(self, G: Array) -> list[float]:
        """See `Gauge`."""
        return self.dual_gains(G).tolist() if G.size else [1 / len(G)] * len(G)

    def tangents(self, levels: list[float], target: float) -> list[Line]:
        """See `Gauge`."""
        gains, slopes = self.cut(np.array(levels))
        rows = zip(gains.tolist(), slopes.tolist(), levels, strict=True)
        return [Line(gain + slope * level, slope, gain) for gain, slope, level in rows]

    def project(self, point: Array, levels: list[float], target: float) -> Array:
        """See `Gauge`."""
        return self._clip(point, np.array(levels))

    @abstractmethod
    def gains(self, T: Array) -> Array:
        """The gain of each row."""

    def dual_gains(self, G: Array) -> Array:
        """The least numbers with ``<G_i, T_i> <= dual_gains(G)[i] * gains(T)[i]``."""
        return np.abs(G).max(axis=2).max(axis=1).astype(float)

    def prepare(self, point: Array, step: float) -> None:
        """See `Gauge`."""
        self._sizes, self._work = np.abs(point), np.empty_like(point)

    @abstractmethod
    def cut(self, levels: Array) -> tuple[Array, Array]:
        """The gain that each row keeps at its level, and how fast that falls with the level."""

    def _clip(self, point: Array, levels: Array) -> Array:
        top = _spread(levels, point)
        np.minimum(point, top, out=self._work)
        return np.maximum(self._work, -top, out=self._work)


class PeakGauge(_RowGauge):
    """The unit box: the l1 norm, of the loop with each channel multiplied by its weight."""

    endless = separable = True

    def __init__(self, weights: Array | None = None, times: Array | None = None) -> None:
        super().__init__()
        self._weights = np.ones((1, 1)) if weights is None else weights
        self._times = times

    def with_steps(self, times: Array) -> Gauge:
        """See `Gauge`."""
        return PeakGauge(self._weights, times)

    def energy_ratio(self, shape: tuple[int, int]) -> float:
        """See `Gauge`."""
        return float(np.linalg.norm(1 / np.broadcast_to(self._weights, shape).min(axis=1)))

    def sample_ratio(self) -> float:
        """See `Gauge`."""
        return 1 / float(self._weights.min())

    def gains(self, T: Array) -> Array:
        """See `_RowGauge`."""
        return (_sums(np.abs(T)) * self._weights).sum(axis=1)

    def dual_gains(self, G: Array) -> Array:
        """See `_RowGauge`."""
        return (np.abs(G).max(axis=2) / self._weights).max(axis=1)

    def prepare(self, point: Array, step: float) -> None:
        """See `Gauge`. The buffers are kept, since a small step is mostly the cost of calls."""
        if self._sizes.shape != point.shape or self._sizes.dtype != point.dtype:
            self._sizes, self._work = np.empty_like(point), np.empty_like(point)
            self._tops = np.empty_like(point, shape=(*point.shape[:2], 1))
            times = np.ones(point.shape[2]) if self._times is None else self._times
            self._costs = (1 / times[: point.shape[2]]).astype(point.dtype)
            self._sums = np.empty((2, point[:, :, 0].size), dtype=point.dtype)
            weights = np.broadcast_to(self._weights, point.shape[:2])
            self._factors = np.stack([weights, weights**2])[:, :, :, None].astype(point.dtype)
            self._floor = np.array([[0.0], [_LEAST_SLOPE * float(self._costs[-1])]])
        np.abs(point, out=self._sizes)

    def _thresholds(self, levels: Array) -> Array:
        return np.multiply(self._factors[0], levels[:, None, None], out=self._tops)

    def cut(self, levels: Array) -> tuple[Array, Array]:
        """See `_RowGauge`."""
        work = np.subtract(self._sizes, self._thresholds(levels), out=self._work)
        lines = np.maximum(work, 0, out=work).reshape(-1, len(self._costs))
        np.dot(lines, self._costs, out=self._sums[0])
        np.dot(np.sign(lines, out=lines), self._costs, out=self._sums[1])
        sums = self._sums.reshape(2, len(work), 1, -1) @ self._factors
        gains, slopes = np.maximum(sums[:, :, 0, 0], self._floor)
        return gains, slopes

    def _clip(self, point: Array, levels: Array) -> Array:
        tops = self._thresholds(levels)
        return np.maximum(np.minimum(point, tops, out=self._work), -tops, out=self._work)


class _LimitedBox(_RowGauge):
    """A part of the box. An infinite budget is all of it."""

    def __init__(self, budgets: Array) -> None:
        super().__init__()
        self.budgets = np.minimum(budgets, _UNLIMITED)

    def sample_ratio(self) -> float:
        """See `Gauge`. A budget bounds the samples of a loop, not its energy."""
        return 1 / min(1.0, float(self.budgets.min()))


class BudgetGauge(_LimitedBox):
    """The box with ``sum_k |d_j(k)| <= budgets[i, j]``."""

    def __init__(self, budgets: Array) -> None:
        super().__init__(budgets)
        self._floors = np.zeros(budgets.shape)
        self._pivots = np.zeros(budgets.shape)

    def gains(self, T: Array) -> Array:
        """See `_RowGauge`."""
        return largest_sums(T, self.budgets).sum(axis=1)

    def dual_gains(self, G: Array) -> Array:
        """See `_RowGauge`."""
        spent = (_sums(np.abs(G)) / self.budgets).max(axis=1)
        return np.maximum(super().dual_gains(G), spent)

    def prepare(self, point: Array, step: float) -> None:
        """See `Gauge`."""
        super().prepare(point, step)
        self._ranked = _Ranked(self._sizes)
        self._pivots = self._ranked.largest(np.ceil(self.budgets))

    def cut(self, levels: Array) -> tuple[Array, Array]:
        """See `_RowGauge`."""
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
        return (upper + budgets * floors).sum(axis=1), np.maximum(slopes.sum(axis=1), _LEAST_SLOPE)

    def _clip(self, point: Array, levels: Array) -> Array:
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


class EllipsoidGauge(_LimitedBox):
    """The box with ``sum_k d_j(k)^2 <= budgets[i, j]``."""

    def gains(self, T: Array) -> Array:
        """See `_RowGauge`."""
        return ellipsoidal_sums(T, self.budgets).sum(axis=1)

    def dual_gains(self, G: Array) -> Array:
        """See `_RowGauge`."""
        spent = np.sqrt(_sums(G * G) / self.budgets).max(axis=1)
        return np.maximum(super().dual_gains(G), spent)

    def prepare(self, point: Array, step: float) -> None:
        """See `Gauge`."""
        # Up to the level `knee`, the projection is level * min(size / knee, 1).
        super().prepare(point, step)
        self._knees = saturation_levels(self._sizes, self.budgets)
        self._at_knee = _excess(self._sizes, self._knees, self._work)[0]

    def cut(self, levels: Array) -> tuple[Array, Array]:
        """See `_RowGauge`."""
        total, count = _excess(self._sizes, levels, self._work)
        short = self._knees - levels[:, None]
        total = np.where(short > 0, self._at_knee + self.budgets * short, total)
        slopes = np.where(short > 0, self.budgets, count).sum(axis=1)
        return total.sum(axis=1), np.maximum(slopes, _LEAST_SLOPE)

    def _clip(self, point: Array, levels: Array) -> Array:
        shrink = np.minimum(1.0, levels[:, None] / np.maximum(self._knees, 1e-300))
        return super()._clip(point * _spread(shrink, point), levels)
