"""The smoothed costs that steer the tuning of a controller.

They only steer. What a result reports, and whether it meets its limits, is measured afterwards.
As in Nesterov, "Smooth minimization of non-smooth functions", ``abs`` becomes Huber's function and
``max(v)`` becomes ``mu log sum exp(v / mu)``.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from robustl1.systems.realization import Array
from robustl1.tuning.response_samples import Samples

# The slope of the penalty on a limit. It is exact if the scaled multiplier is smaller than this.
_PENALTY = 10.0


class SmoothedValue(NamedTuple):
    """A cost as it is, as smoothed, and the gradient of the latter with respect to the samples."""

    value: float
    smooth: float
    slopes: Array


class SmoothedCost(Protocol):
    """A gain of the loop, estimated from samples of its impulse response."""

    #: Whether it reads only the first samples, which come without gaps.
    consecutive: ClassVar[bool]

    def __call__(self, samples: Samples, smoothing: float) -> SmoothedValue:
        """Estimate it, with the kinks rounded off by about ``smoothing``, in its own units."""

    def emphasis(self, shape: tuple[int, int]) -> Array:
        """The weight of each channel."""


@dataclass(frozen=True)
class PeakCost:
    """The largest row sum of the channels' l1 norms, each times its entry of ``weights``.

    With ``budgets``, a channel counts only that many of its largest samples. Both broadcast to
    ``(errors, disturbances)``.
    """

    weights: ArrayLike = 1.0
    budgets: ArrayLike | None = None
    consecutive: ClassVar[bool] = False

    def emphasis(self, shape: tuple[int, int]) -> Array:
        """The weight of each channel."""
        return np.broadcast_to(np.asarray(self.weights, dtype=float), shape)

    def __call__(self, samples: Samples, smoothing: float) -> SmoothedValue:
        """Estimate the gain, with Huber's function for ``abs`` and a soft maximum."""
        T, weights = samples.values, self.emphasis(samples.values.shape[:2])
        if not (weights == 1).all():
            T = T * weights[:, :, None]
        corner = huber_corners(samples, smoothing)
        sizes = np.abs(T)
        inner = np.minimum(sizes, corner)
        slopes = np.copysign(inner, T) * (samples.widths / corner)
        if self.budgets is None:
            sums = (sizes @ samples.widths).sum(axis=1)
            lost = inner @ samples.widths - inner**2 @ (samples.widths / (2 * corner))
            smooth = sums - lost.sum(axis=1)
        else:
            counted = _counted(sizes, samples.widths, np.asarray(self.budgets, dtype=float))
            sums = (counted * sizes).sum(axis=(1, 2))
            smooth = sums - (counted * (inner - inner**2 / (2 * corner))).sum(axis=(1, 2))
            slopes *= counted / samples.widths
        top, shares = soft_maximum(smooth, smoothing / 2)
        slopes *= (shares[:, None] * weights)[:, :, None]
        return SmoothedValue(float(sums.max()), top, slopes)


def huber_corners(samples: Samples, smoothing: float) -> Array:
    """Where ``abs`` is rounded off. Corners that shrink as 1 / time cost each octave the same."""
    return 0.3 * smoothing / samples.values.shape[1] / (samples.times + 4.0)


def _counted(sizes: Array, widths: Array, budgets: Array) -> Array:
    """How much of each sample's width is among the ``budgets`` largest of its channel."""
    rank = np.argsort(-sizes, axis=2)
    ranked = widths[rank]
    left = budgets[..., None] - (ranked.cumsum(axis=2) - ranked)
    counted = np.empty_like(sizes)
    np.put_along_axis(counted, rank, np.clip(left, 0, ranked), axis=2)
    return counted


def soft_maximum(values: Array, smoothing: float) -> tuple[float, Array]:
    """The log-sum-exp of ``values``, and its gradient."""
    top = values.max()
    shares = np.exp((values - top) / smoothing)
    total = shares.sum()
    return float(top + smoothing * np.log(total)), shares / total


class PenalizedLimit(NamedTuple):
    """A sum of costs is at most ``bound``. A change of ``scale`` in it is a large one."""

    costs: tuple[SmoothedCost, ...]
    bound: float
    scale: float


@dataclass(frozen=True)
class SmoothedObjective:
    """What tuning lowers: a sum of costs, and a penalty on each limit that is nearly reached."""

    objective: tuple[SmoothedCost, ...] = (PeakCost(),)
    limits: tuple[PenalizedLimit, ...] = ()
    #: Whether the initial states of the plant follow ``w`` as further disturbances.
    initial_states: bool = False

    @property
    def consecutive(self) -> bool:
        """Whether some cost reads only the samples that come without gaps."""
        costs = [*self.objective, *(cost for limit in self.limits for cost in limit.costs)]
        return any(cost.consecutive for cost in costs)

    def emphasis(self, shape: tuple[int, int], gamma: float) -> Array:
        """The weight of each channel, with the objective and each limit scaled to 1."""
        sums = [PenalizedLimit(self.objective, gamma, gamma), *self.limits]
        return np.sum([c.emphasis(shape) / size for costs, _, size in sums for c in costs], axis=0)

    def __call__(
        self, samples: Samples, smoothing: float, gamma: float
    ) -> tuple[SmoothedValue, SmoothedValue]:
        """The objective in units of ``gamma``, and the penalty, with a relative ``smoothing``."""
        goal = _total(self.objective, samples, smoothing, gamma)
        value, smooth, slopes = 0.0, 0.0, np.zeros(())
        for costs, bound, scale in self.limits:
            # A limit must be met outright, so it is smoothed less and approached from inside.
            used, room = _total(costs, samples, smoothing / 8, scale), bound / scale
            excess = max(0.0, used.smooth - room + smoothing)
            value += _PENALTY * max(0.0, used.value - room) + (used.value > room)
            smooth += _PENALTY * excess**2 / (excess + smoothing)
            if excess:
                pull = _PENALTY * (1 - (smoothing / (excess + smoothing)) ** 2)
                slopes = slopes + pull * used.slopes
        return goal, SmoothedValue(value, smooth, slopes)


def _total(
    costs: tuple[SmoothedCost, ...], samples: Samples, smoothing: float, unit: float
) -> SmoothedValue:
    value, smooth, slopes = (
        sum(parts[1:], parts[0]) / unit
        for parts in zip(*(cost(samples, smoothing * unit) for cost in costs), strict=True)
    )
    return SmoothedValue(value, smooth, slopes)
