"""What splitting needs to know of a gain.

By Moreau's decomposition, a point is the sum of a part ``X`` whose gain is some ``target`` and a
dual part ``G`` whose weight is some ``level``. The more weight, the lower the target. That curve is
convex, so the solver finds the pair that it wants by Newton's method, on tangents that the gauge
supplies. A gauge with one level a row has one tangent a row.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from robustl1.certificates.duality import Support
from robustl1.systems.realization import Array


class Line(NamedTuple):
    """The tangent ``target = top - slope * level``, and the target at which it touches."""

    top: float
    slope: float
    touching: float


class Gauge(ABC):
    """A gain of sequences with the shape ``(rows, columns, samples)``."""

    #: Whether the dual has samples before time 0. A periodic window holds them in its second half.
    two_sided = False
    #: Whether a dual sequence that never ends can have a finite weight.
    endless = False
    #: Whether the gain is a norm, and so 0 for a loop of zero.
    homogeneous = True
    #: Whether a window's `grid_gain` can differ from `gain`.
    gridded = False
    #: Whether each entry may have a step size of its own. See `PeakGauge`.
    separable = False
    #: The frequencies that count, in rad/sample, if not all do.
    band: tuple[float, float] | None = None
    #: The share of the solver's accuracy to which Newton's method must settle the target.
    tolerance = 1.0

    @abstractmethod
    def gain(self, T: Array) -> float:
        """The gain of a finite sequence."""

    def grid_gain(self, T: Array) -> float:
        """The gain as `project` sees it."""
        return self.gain(T)

    @abstractmethod
    def support(self, G: Array, past: Array | None = None) -> Support:
        """What the gain allows of ``<G, T>``. ``past`` is a `two_sided` dual before time 0."""

    def grid_support(self, G: Array) -> Support:
        """The same for a periodic window."""
        return self.support(G)

    def relaxed(self) -> "Gauge":
        """The gauge for the first samples of a loop, times `taper`."""
        return self

    def with_steps(self, times: Array) -> "Gauge":
        """A `separable` gauge for the point ``G + step * times * T``."""
        raise NotImplementedError

    def taper(self, length: int) -> Array:
        """Weights for the samples 0 to ``length`` with which a loop's gain is no larger."""
        return np.ones(length + 1)

    def usable(self, G: Array) -> Array:
        """``G`` without whatever would make its weight infinite."""
        return G

    def corrector(self, G: Array) -> Callable[[Array], Array]:
        """The projection onto those changes of ``G`` that keep its weight finite."""
        return lambda change: change

    def energy_ratio(self, shape: tuple[int, int]) -> float:
        """The most that ``|T|_2`` can be, over the gain."""
        return math.inf

    def sample_ratio(self) -> float:
        """The most that one sample can be, over the gain."""
        return math.inf

    def levels(self, G: Array) -> list[float]:
        """The levels of a dual iterate, as a start for Newton's method."""
        return [0.0]

    @abstractmethod
    def prepare(self, point: Array, step: float) -> None:
        """Take the point to split, which is ``G + step * T``."""

    @abstractmethod
    def tangents(self, levels: list[float], target: float) -> list[Line]:
        """The tangents at these levels or at this target, whichever is easier."""

    @abstractmethod
    def project(self, point: Array, levels: list[float], target: float) -> Array:
        """The dual part of the prepared point."""
