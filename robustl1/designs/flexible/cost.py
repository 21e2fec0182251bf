"""The smooth stand-in for the ellipsoidal gain, which steers `reduce`."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from robustl1.analysis.budget import saturation_levels
from robustl1.designs.reduction.guide import Estimate, soft_maximum
from robustl1.solvers.sampling import Samples
from robustl1.systems.realization import Array


@dataclass(frozen=True, eq=False)
class EllipsoidCost:
    """The `Cost` of the whole loop's gain from disturbances whose energy is within ``budgets``."""

    budgets: Array
    consecutive: ClassVar[bool] = False

    def emphasis(self, shape: tuple[int, int]) -> Array:
        """The weight of each channel."""
        return np.ones(shape)

    def __call__(self, samples: Samples, blur: float) -> Estimate:
        """Estimate the gain. Its gradient is the worst disturbance."""
        T, widths = samples.values, samples.widths
        sizes = np.abs(T)
        knees = saturation_levels(sizes, self.budgets, widths)[:, :, None]
        exact = np.minimum(sizes, knees + 1e-300) / (knees + 1e-300)
        # The ball rounds off abs by itself, unless the budget pays for every sample.
        corners = np.maximum(knees, 0.3 * blur / T.shape[1] / (samples.times + 4.0))
        worst = np.minimum(sizes / corners, 1.0)
        smooth = (worst * (sizes - (corners - knees) * worst / 2) @ widths).sum(axis=1)
        top, shares = soft_maximum(smooth, blur / 2)
        value = float((sizes * exact @ widths).sum(axis=1).max())
        return Estimate(value, top, shares[:, None, None] * np.copysign(worst, T) * widths)
