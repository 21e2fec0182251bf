"""The structures that a user can fix for a controller, and the `TunableLaw` of each.

A law leaves out the controller's integrators. They are states of the plant, and their sums follow
the measurements as further inputs of the law.
"""

import math
import numbers
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from robustl1.errors import OptionError
from robustl1.runtime import options
from robustl1.systems.convert import MAX_STATES
from robustl1.systems.realization import Array, Realization
from robustl1.tuning.laws import Crossover, FreeMatrices, TunableLaw

_TERMS = {
    "p": ("kp",),
    "pi": ("kp", "ki"),
    "pd": ("kp", "kd", "tf"),
    "pid": ("kp", "ki", "kd", "tf"),
}
# Against the crossover, the decades of a random PID's two corners, and of its filter's lag
_INTEGRAL_DECADES, _DERIVATIVE_DECADES, _FILTER_DECADES = (-2, 0), (-1.5, 0.5), (-2, 0)
# How often a random term has the other sign than the proportional one
_CONTRARY = 0.15

Range = float | tuple[float | None, float | None] | None


class FixedStructure(ABC):
    """What ``structure`` takes, alone or in a list."""

    @property
    def _shape(self) -> tuple[int, int] | None:
        """Its controls and measurements, or ``None`` if it fits any."""
        return None

    @abstractmethod
    def _integrators(self, needed: int) -> int:
        """How many integrators it has, if the problem needs so many."""

    @abstractmethod
    def _law(self, shape: tuple[int, int], sums: int, dt: float) -> TunableLaw:
        """Its law, with so many sums after the measurements of ``shape``."""

    @abstractmethod
    def _named(self, theta: Array, K: Realization) -> dict[str, Any]:
        """The gains by name, given the parameters of the law and the whole controller."""


class PID(FixedStructure):
    """A discrete PID controller for one loop.

    For ``u = K y``, with no minus sign,
    ``K(z) = kp + ki dt z / (z - 1) + kd (z - 1) / ((tf + dt) z - tf)``.

    Parameters
    ----------
    terms : {"p", "pi", "pd", "pid"}
        The terms that it has. A derivative comes with the time constant ``tf >= 0`` of its filter.
    kp, ki, kd, tf : (lower, upper) or float, optional
        The range of a gain, with ``None`` for an open end, or a number that fixes it.

    Examples
    --------
    >>> import robustl1 as rl
    >>> rl.PID("pid", kp=(-10, 0), tf=0.05)
    PID('pid', kp=(-10, 0), tf=0.05)
    """

    def __init__(
        self,
        terms: str = "pid",
        *,
        kp: Range = None,
        ki: Range = None,
        kd: Range = None,
        tf: Range = None,
    ) -> None:
        self._terms = options.choice(
            "terms", terms.lower() if type(terms) is str else terms, _TERMS
        )
        given = {"kp": kp, "ki": ki, "kd": kd, "tf": tf}
        self._given = {name: value for name, value in given.items() if value is not None}
        if extra := [name for name in self._given if name not in _TERMS[self._terms]]:
            raise OptionError(
                f"PID({self._terms!r}) has no {extra[0]}. Leave {extra[0]}= out, or add its term."
            )
        self._ranges = {name: _range(name, given[name]) for name in _TERMS[self._terms]}
        if self._ranges.get("ki") == (0, 0):
            raise OptionError('ki=0 leaves an idle integrator. Use PID("p") or PID("pd") instead.')

    @property
    def _shape(self) -> tuple[int, int]:
        return 1, 1

    def _integrators(self, needed: int) -> int:
        return int("i" in self._terms)

    def _law(self, shape: tuple[int, int], sums: int, dt: float) -> TunableLaw:
        return PidLaw(self._ranges, dt)

    def _named(self, theta: Array, K: Realization) -> dict[str, Any]:
        return dict(zip(self._ranges, theta.tolist(), strict=True))

    def __repr__(self) -> str:
        ranges = "".join(f", {name}={value!r}" for name, value in self._given.items())
        return f"PID({self._terms!r}{ranges})"


def _range(name: str, given: Any) -> tuple[float, float]:
    least = 0.0 if name == "tf" else -math.inf
    ends = (given, given) if given is None or isinstance(given, numbers.Real) else given
    try:
        low, high = (
            default if end is None else float(end)
            for end, default in zip(ends, (least, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        low = high = math.nan
    if not (least <= low <= high and low < math.inf and high > -math.inf):
        raise OptionError(
            f"{name} must be a number, or (lower, upper) with {'0 <= ' * (least == 0)}lower <= "
            f"upper, not {given!r}."
        )
    return low, high


class PidLaw(TunableLaw):
    """The one state is the measurement behind a low-pass filter, whose lag is the derivative."""

    def __init__(self, ranges: dict[str, tuple[float, float]], dt: float) -> None:
        self._dt, self._own = dt, [_TERMS["pid"].index(name) for name in ranges]
        self.order, self.shape = int("kd" in ranges), (1, 1 + ("ki" in ranges))
        self.lower, self.upper = np.array(list(ranges.values())).T
        self._part = slice(1 - self.order, 2), slice(1 - self.order, 1 + self.shape[1])

    def _all(self, theta: Array) -> list[float]:
        gains = np.zeros(4)
        gains[self._own] = theta
        return gains.tolist()

    def matrix(self, theta: Array) -> Array:
        """See `TunableLaw`."""
        (kp, ki, kd, tf), dt = self._all(theta), self._dt
        rate, kick = dt / (tf + dt), kd / (tf + dt)
        return np.array([[1 - rate, rate, 0], [-kick, kp + ki * dt + kick, ki * dt]])[self._part]

    def jacobian(self, theta: Array) -> Array:
        """See `TunableLaw`."""
        (_, _, kd, tf), dt = self._all(theta), self._dt
        J, lag = np.zeros((4, 2, 3)), tf + dt
        J[0, 1, 1], J[1, 1, 1:], J[2, 1, :2] = 1.0, dt, (-1 / lag, 1 / lag)
        J[3, :, :2] = np.outer([dt, kd], [1, -1]) / lag**2
        return J[self._own][:, *self._part]

    def draw(self, rng: np.random.Generator, crossover: Crossover) -> Array:
        """See `TunableLaw`."""
        rate, kp = crossover.angle / self._dt, rng.choice([-1, 1]) * crossover.gains[0, 0]
        ki, kd, tf = (
            10 ** rng.uniform(*decades)
            for decades in (_INTEGRAL_DECADES, _DERIVATIVE_DECADES, _FILTER_DECADES)
        )
        signs = np.where(rng.random(2) < _CONTRARY, -kp, kp)
        return np.array([kp, signs[0] * ki * rate, signs[1] * kd / rate, tf / rate])[self._own]

    def fitted(self, K: Realization) -> Array | None:
        """See `TunableLaw`."""
        pole = float(K.A[0, 0]) if K.order == 1 else 0.0
        if K.order > self.order or not pole < 1:
            return None
        dt, (*_, direct) = self._dt, K.D[0]
        tf, integral = dt * max(pole, 0.0) / (1 - pole), direct * (self.shape[1] - 1)
        kick = -float((K.C @ K.B)[0, 0]) / (1 - pole)
        return np.array([K.D[0, 0] - integral - kick, integral / dt, kick * (tf + dt), tf])[
            self._own
        ]


class StaticGain(FixedStructure):
    """A constant matrix, ``u = K y``.

    Parameters
    ----------
    pattern : array of bool, optional
        Which entries are free, with one row a control. The others are 0. By default all are free.
    bounds : (lower, upper), optional
        Bounds on the free entries. Each is ``None``, a number, or an array of the matrix's shape.

    Examples
    --------
    >>> import robustl1 as rl
    >>> rl.StaticGain([[1, 0], [1, 1]], bounds=(-5, 5))
    StaticGain([[1, 0], [1, 1]], bounds=(-5, 5))
    """

    def __init__(
        self,
        pattern: ArrayLike | None = None,
        *,
        bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    ) -> None:
        self._pattern, self._given = None if pattern is None else _pattern(pattern), bounds
        self._bounds(self._shape)

    @property
    def _shape(self) -> tuple[int, int] | None:
        return None if self._pattern is None else self._pattern.shape

    def _bounds(self, shape: tuple[int, int] | None) -> tuple[Array, Array]:
        try:
            low, high = np.broadcast_arrays(
                *(
                    np.asarray(default if end is None else end, dtype=float)
                    for end, default in zip(
                        (None, None) if self._given is None else self._given,
                        (-math.inf, math.inf),
                        strict=True,
                    )
                )
            )
            if np.all((low <= high) & (low < math.inf) & (high > -math.inf)):
                shape = shape or low.shape
                return np.broadcast_to(low, shape), np.broadcast_to(high, shape)
        except (TypeError, ValueError):
            pass
        raise OptionError(
            "bounds must be (lower, upper) with lower <= upper, each None, a number or an array of "
            f"the gain's shape{f' {shape}' * bool(shape)}, not {self._given!r}."
        )

    def _integrators(self, needed: int) -> int:
        return 0

    def _law(self, shape: tuple[int, int], sums: int, dt: float) -> TunableLaw:
        pattern = np.ones(shape, dtype=bool) if self._pattern is None else self._pattern
        return StaticLaw(pattern, *self._bounds(shape))

    def _named(self, theta: Array, K: Realization) -> dict[str, Any]:
        return {"K": K.D}

    def __repr__(self) -> str:
        arguments = [] if self._pattern is None else [str(self._pattern.astype(int).tolist())]
        arguments += [] if self._given is None else [f"bounds={self._given!r}"]
        return f"StaticGain({', '.join(arguments)})"


def _pattern(given: Any) -> Array:
    options.check_table("pattern", given)
    try:
        pattern = np.array(given, ndmin=2, dtype=float)
    except (TypeError, ValueError):
        pattern = np.zeros(0)
    if pattern.ndim != 2 or not np.isin(pattern, (0, 1)).all() or not pattern.any():
        raise OptionError(
            "pattern must be a matrix of 0 and 1, or of booleans, with at least one free entry, "
            f"not {given!r}."
        )
    return pattern.astype(bool)


class StaticLaw(TunableLaw):
    """The parameters are the free entries."""

    def __init__(self, pattern: Array, lower: Array, upper: Array) -> None:
        self.order, self.shape, self._pattern = 0, (len(pattern), pattern.shape[1]), pattern
        self.lower, self.upper = lower[pattern], upper[pattern]

    def matrix(self, theta: Array) -> Array:
        """See `TunableLaw`."""
        K = np.zeros(self.shape)
        K[self._pattern] = theta
        return K

    def jacobian(self, theta: Array) -> Array:
        """See `TunableLaw`."""
        return np.eye(self._pattern.size)[self._pattern.ravel()].reshape(-1, *self.shape)

    def draw(self, rng: np.random.Generator, crossover: Crossover) -> Array:
        """See `TunableLaw`."""
        return (crossover.gains * rng.standard_normal(self.shape))[self._pattern]

    def fitted(self, K: Realization) -> Array | None:
        """See `TunableLaw`."""
        return None if K.order else K.D[self._pattern]


class FixedOrder(FixedStructure):
    """Any controller with a given number of states.

    Parameters
    ----------
    order : int
        The states, including any integrators that the specifications need.

    Examples
    --------
    >>> import robustl1 as rl
    >>> rl.FixedOrder(2)
    FixedOrder(2)
    """

    def __init__(self, order: int) -> None:
        self._order = options.count("order", order, minimum=0, limit=MAX_STATES)

    def _integrators(self, needed: int) -> int:
        return min(needed, self._order)

    def _law(self, shape: tuple[int, int], sums: int, dt: float) -> TunableLaw:
        return FreeMatrices(self._order - sums, (shape[0], shape[1] + sums))

    def _named(self, theta: Array, K: Realization) -> dict[str, Any]:
        return {name: getattr(K, name) for name in "ABCD"}

    def __repr__(self) -> str:
        return f"FixedOrder({self._order})"
