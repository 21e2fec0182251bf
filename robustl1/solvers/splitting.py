"""Douglas-Rachford splitting for the largest row gain of ``H + U Q V``, under limits on rows.

One step projects onto the dual ball of the gain, then takes a gradient step in ``Q``. With inner
factors that step is the exact projection onto the achievable loops; with contractions the whole
is the primal-dual hybrid gradient method, which converges as well. Steps are reflected and
anchored (Halpern). Each restart moves the step size toward the value at which the primal and
the dual side hold equal parts of the gap.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robustl1.solvers.gauges import Gauge
from robustl1.solvers.window import Window
from robustl1.systems.realization import Array

# The anchor's weight is _PULL / (steps since the restart + 1).
_PULL = 0.4
# A restart comes once this share of all steps has passed since the last one.
_RESTART = 0.25


@dataclass(frozen=True)
class RowProgram:
    """Minimize the largest ``gain / size`` among the ``free`` rows; the others keep it within 1.

    ``mask``, if given, is zero on the channels that no gain counts.
    """

    gauge: Gauge
    sizes: Array
    free: Array
    mask: Array | None = None

    def masked(self, X: Array) -> Array:
        """``X`` without the channels that do not count."""
        return X if self.mask is None else X * self.mask[:, :, None].astype(X.dtype)

    def values(self, T: Array) -> tuple[float, float]:
        """The objective, and the usage: the largest ratio of a limited gain to its limit."""
        ratios = self.gauge.gains(self.masked(T)) / self.sizes
        return float(ratios[self.free].max()), float(ratios[~self.free].max(initial=0.0))

    def weights(self, G: Array) -> tuple[float, float]:
        """``a, b`` with ``<G, T> <= a * objective + b`` for every feasible ``T``."""
        weights = self.gauge.dual_gains(G) * self.sizes
        return float(weights[self.free].sum()), float(weights[~self.free].sum())


class Estimate(NamedTuple):
    """What the window says of the current step. None of it is verified."""

    upper: float
    usage: float
    lower: float
    #: How fast the optimum falls with a relative stretch of the limits.
    price: float
    Q: Array
    G: Array
    T: Array


def _inner(X: Array, Y: Array) -> float:
    return float(np.einsum("ijk,ijk->i", X, Y).sum(dtype=float))


def _threshold(tops: list[float], slopes: list[float]) -> float:
    """The ``theta >= 0`` for which ``sum(max(0, top - theta) / slope)`` is 1, or below it at 0."""
    weighted, total, theta = -1.0, 0.0, -math.inf
    for top, slope in sorted(zip(tops, slopes, strict=True), reverse=True):
        if top <= theta:
            break
        weighted, total = weighted + top / slope, total + 1 / slope
        theta = weighted / total
    return max(theta, 0.0)


class Splitting:
    """The iteration, on a window that can be exchanged for a longer one.

    If ``truncated``, only as many samples count as ``Q`` has taps. That relaxes the problem, so
    its ``Q`` is of no use, but its dual sequence ends by itself and makes a good certificate.
    """

    def __init__(self, program: RowProgram, window: Window, truncated: bool = False) -> None:
        self.program, self.window, self.truncated = program, window, truncated
        #: The fraction by which limits are tightened, so that iterates come to meet them.
        self.margin = 0.0
        #: How much dearer than at the current loop a proof finds dual weight outside the mask.
        self.stray_price = 1.0
        self.iterations = 0
        self._accuracy = 0.05
        self._objective_rows = int(program.free.sum())
        self._levels = program.free / self._objective_rows
        self._sizes = program.sizes.tolist()
        H = window.H
        self.step = 3 * program.values(H)[0] / (_inner(H, H) or 1.0) or 1.0
        Q = window.resized(np.zeros((*window.shape, 0)), window.taps)
        self._restart(Q, H[:, :, :0], H, Q)

    @property
    def _counted(self) -> int:
        return self.window.taps if self.truncated else self.window.length

    def move_to(self, window: Window, Q: Array, G: Array, step: float | None = None) -> None:
        """Continue from ``Q`` and ``G`` in this window or another."""
        self._state = self._anchor = (Q, G)  # frees the old arrays
        self.window, self.step = window, step or self.step
        self.iterations = max(30, self.iterations // 3)
        Q, G = window.resized(Q, window.taps), window.resized(G, self._counted)
        self._levels = self.program.gauge.dual_gains(G)
        self._restart(Q, G, window.H + window.forward(Q), window.adjoint(G))

    def _restart(self, Q: Array, G: Array, T: Array, residual: Array) -> None:
        point = self.step * T[:, :, : self._counted]
        point[:, :, : G.shape[2]] += G
        self._anchor = point, Q + residual / self.step
        self._state = point.copy(order="K"), self._anchor[1].copy(order="K")
        self._age = 0

    def _project(self, point: Array) -> Array:
        """Onto the dual set, by Newton's method on one level a row, from the last levels.

        The objective's rows come first and share a total weight of 1. Rows are few, so plain
        Python is faster here than numpy.
        """
        gauge, sizes, count = self.program.gauge, self._sizes, self._objective_rows
        point = self.program.masked(point)
        gauge.prepare(np.abs(point))
        limit = self.step * (1 - self.margin)
        for _ in range(30):
            gains, counts = gauge.cut(self._levels)
            rows = zip(gains.tolist(), counts.tolist(), self._levels.tolist(), sizes, strict=True)
            # In the weight level * size, each row's gain / size is linearized as top - slope * it.
            lines = [
                ((g + max(n, 1e-3) * level) / size, max(n, 1e-3) / size**2, g / size)
                for g, n, level, size in rows
            ]
            theta = _threshold([t for t, _, _ in lines[:count]], [s for _, s, _ in lines[:count]])
            levels, settled = [], True
            for row, (top, slope, gain) in enumerate(lines):
                target = theta if row < count else limit
                levels.append(max(top - target, 0.0) / (slope * sizes[row]))
                settled &= abs(gain - min(top, target)) <= self._accuracy * target
            self._levels = np.array(levels)
            if settled:
                break
        return gauge.project(point, self._levels)

    def run(self, count: int) -> Estimate:
        """Take ``count`` steps, then restart if it is time to."""
        window, step, counted = self.window, self.step, self._counted
        (point, state), (first_point, first_state) = self._state, self._anchor
        for left in range(count, 0, -1):
            G = self._project(point)
            residual = window.adjoint(G)
            state -= (2 / step) * residual
            T = window.forward(state)
            T += window.H
            if left == 1:
                Q, last = state.copy(order="K"), T.copy(order="K")
            # The reflected point is 2 (G + step T) - point; then all leans toward the anchor.
            self._age += 1
            pull = _PULL / (self._age + 1)
            T = T[:, :, :counted]
            T *= step
            T += G
            np.subtract(T, point, out=point)
            point += T
            point *= 1 - pull
            point += np.multiply(first_point, pull, out=T)
            state += pull * (first_state - state)
        self.iterations += count
        estimate, balance = self._estimate(Q, G, last, residual)
        if self._age >= _RESTART * self.iterations:
            self.step *= math.sqrt(min(max(balance, 0.25), 4.0))
            self._restart(Q, G, last, residual)
        return estimate

    def price_of(self, rows: int) -> float:
        """How fast the optimum falls with a relative stretch of the limits on the last rows."""
        return float((self._levels * self.program.sizes)[len(self._sizes) - rows :].sum())

    def _estimate(self, Q: Array, G: Array, T: Array, residual: Array) -> tuple[Estimate, float]:
        """Also the ratio of the primal to the dual part of the gap."""
        program, window = self.program, self.window
        projected = window.forward(-residual)
        projected[:, :, : G.shape[2]] += G
        value, counted = _inner(projected, window.H), program.masked(projected)
        if program.mask is not None:  # what falls outside the mask will be charged
            stray = np.abs(projected - counted).max(axis=(1, 2))
            value -= self.stray_price * float(
                stray @ np.abs(T - program.masked(T)).sum(axis=(1, 2))
            )
        share, spent = program.weights(counted)
        lower = (value - spent) / share if share > 0 else 0.0
        T = T[:, :, : G.shape[2]]
        upper, usage = program.values(T)
        price = self.price_of(len(self._sizes) - self._objective_rows)
        middle = _inner(G, T)
        primal = upper + price * usage - middle + upper * max(0.0, usage + self.margin - 1)
        dual = abs(middle - price - lower)
        tiny = 1e-9 * upper + 1e-300
        # The levels need be no more accurate than the iterate is.
        self._accuracy = min(0.05, 1e-5 + 3 * (abs(primal) + dual) / (upper + tiny))
        return Estimate(upper, usage, lower, price, Q, G, T), max(primal, tiny) / max(dual, tiny)
