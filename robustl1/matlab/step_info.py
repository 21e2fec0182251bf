"""The numbers that describe a step response."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from robustl1.analysis.transients import Transient, visible_part
from robustl1.errors import OptionError
from robustl1.matlab.arguments import Struct, plain, split_pairs
from robustl1.matlab.lti import operands as forms
from robustl1.matlab.lti.arithmetic import for_each
from robustl1.matlab.poles import dcgain
from robustl1.matlab.time_responses import delayed_form, proper_system, step
from robustl1.runtime import options
from robustl1.systems.convert import real_array
from robustl1.systems.realization import Array, Realization

#: Gives more instants between two, and the response at them. Without it, a response is data.
Zoom = Callable[[float, float], tuple[Array, Array]]

_FIELDS = "RiseTime TransientTime SettlingTime SettlingMin SettlingMax Overshoot Undershoot"
# Each look between two instants has so many, and so many looks reach the spacing of doubles.
_POINTS, _LOOKS = 65, 6
# A delayed response is followed for this multiple of its picture's time, at so many instants.
_LONGER, _DELAYED_POINTS = 2.0, 20_001
# A difference this small beside the response is rounding.
_FLAT = 1e-9


@for_each
def stepinfo(
    sysdata: Any,
    T: Any = None,
    yfinal: Any = None,
    SettlingTimeThreshold: Any = 0.02,
    RiseTimeLimits: Any = (0.1, 0.9),
    *pairs: Any,
) -> Any:
    """Compute the rise time, the settling time and the overshoot of a step response.

    Parameters
    ----------
    sysdata : model or array_like
        A model, or a response with one row an instant.
    T : array_like, optional
        The instants of a response. A model needs none: its numbers are exact.
    yfinal : float, optional
        The final value. By default, the steady gain, or the last value of a response.
    SettlingTimeThreshold : float
        The share of the final value within which the response has settled.
    RiseTimeLimits : (float, float)
        The shares of the final value between which it rises.
    *pairs
        The last two as ``'Name', value``, which may follow any argument.

    Returns
    -------
    dict
        With ``RiseTime``, ``TransientTime``, ``SettlingTime``, ``SettlingMin``, ``SettlingMax``,
        ``Overshoot`` and ``Undershoot`` in percent, ``Peak``, ``PeakTime`` and
        ``SteadyStateValue``, which are attributes too. For several channels, a list of rows.

    Examples
    --------
    >>> from robustl1.matlab import stepinfo, tf
    >>> round(stepinfo(tf(1, [1, 1, 1])).Overshoot, 4)
    16.3034
    """
    rest = [T, yfinal, SettlingTimeThreshold, RiseTimeLimits, *pairs]
    count = next((i for i, arg in enumerate(rest) if isinstance(arg, str)), 4)
    defaults: list[Any] = [None, None, 0.02, (0.1, 0.9)]
    T, yfinal, threshold, limits = rest[:count] + defaults[count:]
    names = [arg for arg in rest[count::2] if isinstance(arg, str)]
    for name, value in split_pairs(rest[count : count + 2 * len(names)])[1].items():
        known = "settlingtimethreshold", "st", "risetimelimits", "rt"
        if options.choice("The option", name.lower(), known).startswith("s"):
            threshold = value
        else:
            limits = value
    band = options.positive("SettlingTimeThreshold", plain(threshold), below=1.0)
    levels = real_array(limits, "RiseTimeLimits").ravel()
    if levels.shape != (2,) or not 0 <= levels[0] < levels[1] <= 1:
        raise OptionError(f"RiseTimeLimits must be two rising shares from 0 to 1, not {limits!r}.")
    channels = _of_model(sysdata, T) if forms.is_model(sysdata) else _of_data(sysdata, T)
    finals = np.broadcast_to(
        np.nan if yfinal is None else yfinal, (len(channels), len(channels[0]))
    )
    table = [
        [
            c.described(c.final if np.isnan(y) else y, band, levels)
            for c, y in zip(*row, strict=True)
        ]
        for row in zip(channels, finals, strict=True)
    ]
    return table[0][0] if finals.size == 1 else table


class _Channel:
    """One response. ``stairs`` holds each value until the next instant."""

    def __init__(
        self, t: Array, y: Array, final: float, stairs: bool = False, zoom: Zoom | None = None
    ) -> None:
        self.t, self.y, self.final, self.stairs, self.zoom = t, y, final, stairs, zoom

    def crossing(self, excess: Callable[[Array], Array], last: bool = False) -> float:
        """When ``excess(y)`` first reaches 0 or, with ``last``, finally falls below it."""
        t, y = self.t, self.y
        for _ in range(_LOOKS + 1):
            values = excess(y)
            reached = np.flatnonzero(values >= 0)
            if not reached.size:
                return float(t[0]) if last else math.nan
            after = reached[-1] + 1 if last else reached[0]
            if after in (0, len(t)):
                return math.nan if last and t is self.t else float(t[min(after, len(t) - 1)])
            ends, sides = t[after - 1 : after + 1], values[after - 1 : after + 1]
            if self.zoom:
                t, y = self.zoom(*ends)
        share = 1.0 if self.stairs else sides[0] / (sides[0] - sides[1])
        return float(ends[0] + share * (ends[1] - ends[0]))

    def highest(
        self, value: Callable[[Array], Array], start: float = -math.inf
    ) -> tuple[float, float]:
        """The largest ``value(y)`` from some time on, and its time."""
        t, y = self.t[self.t >= start], self.y[self.t >= start]
        values = value(y)
        if values.max() - values[-1] <= _FLAT * np.abs(y).max():  # it only creeps up to its limit
            near = np.flatnonzero(values >= values.max() - _FLAT**0.5 * np.abs(y).max())
            return float(values.max()), float(t[near[0]])
        padded = np.pad(values, 1, constant_values=-np.inf)
        humps = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
        found = []
        for at in humps[np.argsort(-values[humps], kind="stable")][: _LOOKS if self.zoom else 1]:
            times, heights = t, values
            for zoom in [self.zoom] * _LOOKS if self.zoom else ():
                times, closer = zoom(times[max(at - 1, 0)], times[min(at + 1, len(times) - 1)])
                heights = value(closer)
                at = heights.argmax()
            found.append((float(heights[at]), -float(times[at])))
        return max(found)[0], -max(found)[1]

    def described(self, final: float, band: float, limits: Array) -> Struct:
        info = Struct(dict.fromkeys(_FIELDS.split(), math.nan), Peak=math.inf, PeakTime=math.inf)
        info.SteadyStateValue = final
        if not math.isfinite(final):
            return info
        info.Peak, info.PeakTime = self.highest(np.abs)
        widest = self.highest(lambda y: np.abs(y - final))[0]
        info.TransientTime = self.crossing(lambda y: np.abs(y - final) - band * widest, True)
        if abs(final) <= _FLAT * info.Peak:
            info.update(RiseTime=0.0, Overshoot=math.inf, Undershoot=math.inf)
            risen = float(self.t[0])
        else:
            start, risen = (
                self.crossing(lambda y: y / final - limits[0]),
                self.crossing(lambda y: y / final - limits[1]),
            )
            over, under = (
                self.highest(lambda y: y / final)[0],
                self.highest(lambda y: -y / final)[0],
            )
            info.RiseTime = risen - start
            info.SettlingTime = self.crossing(lambda y: np.abs(y / final - 1) - band, True)
            info.Overshoot, info.Undershoot = (
                100 * x if x > _FLAT else 0.0 for x in (over - 1, under)
            )
        if math.isfinite(risen):
            then = [self.zoom(risen, risen)[1][0]] if self.zoom else []
            info.SettlingMin = float(min([-self.highest(np.negative, risen)[0], *then]))
            info.SettlingMax = float(max([self.highest(np.positive, risen)[0], *then]))
        return info


def _of_data(response: Any, T: Any) -> list[list[_Channel]]:
    y = np.atleast_1d(real_array(plain(response), "y"))
    if y.size < 2:
        raise OptionError("stepinfo takes a model, or a response at two or more instants.")
    t = np.arange(1.0, len(y) + 1) if T is None else real_array(T, "T").ravel()
    y = y if len(y) == len(t) else np.moveaxis(y, -1, 0)
    if len(y) != len(t) or y.ndim > 3:
        raise OptionError(f"The response must have one row for each of the {len(t)} instants.")
    y = y.reshape(len(t), (*y.shape, 1)[1], -1).transpose(1, 2, 0)
    return [[_Channel(t, each, float(each[-1])) for each in row] for row in y]


def _of_model(model: Any, T: Any) -> list[list[_Channel]]:
    system, discrete = proper_system(model), bool(model.dt)
    finals = np.atleast_2d(dcgain(model))
    channels = [
        [system.select([i], [j]) for j in range(model.ninputs)] for i in range(model.noutputs)
    ]
    shown = [[visible_part(each, discrete) for each in row] for row in channels]
    finals = np.where([[each.is_stable(discrete) for each in row] for row in shown], finals, np.nan)
    if T is None and delayed_form(model) is None:
        return [
            [_surveyed(each, float(model.dt or 0), y) for each, y in zip(*row, strict=True)]
            for row in zip(shown, finals, strict=True)
        ]
    if T is None:
        T = np.linspace(0, _LONGER * step(model, plot=False)[1][-1], _DELAYED_POINTS)
    y, t = step(model, T, plot=False)
    y = y.reshape(len(t), *model.shape).transpose(1, 2, 0)
    return [
        [_Channel(t, each, final, discrete) for each, final in zip(*row, strict=True)]
        for row in zip(y, finals, strict=True)
    ]


def _surveyed(system: Realization, dt: float, final: float) -> _Channel:
    if math.isnan(final):
        return _Channel(np.zeros(1), np.zeros(1), final)
    transient, unit = Transient(system, bool(dt), "step"), dt or 1.0

    def zoom(first: float, last: float) -> tuple[Array, Array]:
        step, count = (last - first) / (_POINTS - 1) / unit, _POINTS
        if dt:
            samples = round((last - first) / dt)
            step = max(1, math.ceil(step))
            count = math.ceil(samples / step) + 1
        times = first + step * unit * np.arange(count)
        return times, transient.uniform(first / unit, step, count)[0, 0]

    t, y = transient.survey()
    return _Channel(t * unit, y[0, 0], float(final), bool(dt), zoom)
