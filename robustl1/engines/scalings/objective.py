"""What a robust design minimizes, as a function of the row norms ``R``.

Both objectives are below ``t`` exactly if some ``d > 0`` has ``(R d)[i] < levels(t)[i] d[b]`` for
every row ``i`` of every block ``b``. For the spectral radius every level is ``t``. For the
worst-case gain, the levels of the uncertainty stay at 1. The test is that of Khammash and Pearson,
"Performance robustness of discrete-time systems with structured uncertainty".
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustl1.analysis import perron
from robustl1.analysis.perron import BlockLayout
from robustl1.systems.realization import Array

# Scalings further apart than this would give weights that no linear program resolves.
_SMALLEST_SCALING = 1e-12


@dataclass(frozen=True, eq=False)
class RobustObjective:
    """The spectral radius or, with ``gain``, the worst-case gain of the performance block."""

    layout: BlockLayout
    gain: bool = False

    @cached_property
    def moving(self) -> Array:
        """The rows whose level is the objective."""
        return (self.layout.z == self.layout.performance) | (not self.gain)

    def levels(self, t: float) -> Array:
        """The level of each row, for the objective ``t``."""
        return np.where(self.moving, t, 1.0)

    def __call__(self, R: Array) -> float:
        """The objective, rounded up."""
        return (perron.worst_gain if self.gain else perron.spectral_radius)(R, self.layout)[0]

    def of_channels(self, norms: Array) -> float:
        """The objective of a loop with these channel norms."""
        return self(self.layout.row_norms(norms))

    def is_zero(self, norms: Array) -> bool:
        """Whether the channels that are not zero make no path that counts in the objective."""
        paths = (norms > 0) / (2.0 * norms.shape[1])  # small enough to be robustly stable
        return self.of_channels(paths) == 0

    def scale(self, R: Array) -> float:
        """A finite measure of a loop in the objective's units, against which zero is judged."""
        if self.gain:
            return float(R[self.moving, self.layout.performance].max())
        return self(R) if np.isfinite(R).all() else 0.0

    def scalings(self, R: Array, t: float, slack: float) -> Array:
        """Scalings, the largest being 1, that come within ``slack`` of the best for the level."""
        d = perron.spectral_radius(R / self.levels(t)[:, None], self.layout, slack)[1]
        return np.maximum(d / d.max(), _SMALLEST_SCALING)

    def slopes(self, R: Array, t: float, slack: float) -> Array:
        """The gradient with respect to the channel norms, up to a factor: two Perron vectors."""
        levels, layout = self.levels(t), self.layout
        _, d, rows = perron.spectral_radius(R / levels[:, None], layout, slack)
        scalar = BlockLayout(np.arange(layout.size), np.arange(layout.size))
        y = np.zeros(len(R))
        y[rows] = perron.spectral_radius((R / levels[:, None])[rows].T, scalar, slack)[1]
        return np.outer(y / y.max() / levels, d[layout.w] / d.max())

    def proved(self, y: Array, v: Array, cost: float) -> float:
        """The largest ``t`` with ``y' (levels(t) v) <= cost``, for ``cost <= min y' R v``."""
        shares = y * v[self.layout.z]
        spare, rate = max(cost, 0.0) - shares[~self.moving].sum(), shares[self.moving].sum()
        if spare < 0:
            return 0.0
        return float(spare / rate) if rate else math.inf
