"""The gain over frequency, with the target and weights of Ben-Tal, Boyd and Nemirovski (3.13)."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from robustl1.analysis.band import band_error, band_peak
from robustl1.analysis.frequency import Peak, frequency_peak
from robustl1.errors import OptionError, PlantError
from robustl1.runtime import options
from robustl1.solvers.gauges import FrequencyGauge, Gauge
from robustl1.specifications.algebra import Gain
from robustl1.specifications.terms import Filters, Loop, Signals, Term, View
from robustl1.systems.all_pass import all_pass_for, times_all_pass
from robustl1.systems.channels import Channels
from robustl1.systems.convert import common_time_base, realize
from robustl1.systems.realization import Array, Realization
from robustl1.systems.rounded import Rounded, enclosures


class HinfGain(Gain):
    """The peak over frequency of ``|target - left T right|``, where ``T`` is the loop.

    With the defaults it is the H-infinity norm.

    Parameters
    ----------
    outputs, inputs : str, int, slice or list of them, optional
        The channels of ``T``, as for `PeakGain`.
    entrywise : bool
        Take the largest modulus of an entry, not the largest singular value.
    band : (float, float), optional
        The frequencies that count, in rad/s (rad/sample if ``dt`` is ``True``). A band ends at
        the Nyquist frequency at the latest.
    target, left, right : number, matrix or LTI system, optional
        They have the loop's time base, and no pole on the stability boundary. A scalar or SISO
        one stands for that multiple of the identity.

    Examples
    --------
    >>> import control as ct
    >>> import numpy as np
    >>> import robustl1 as rl
    >>> loop = ct.tf([1], [1, 0.5], 0.1)
    >>> round(rl.HinfGain()(loop), 6), round(rl.HinfGain(band=(0, 5 * np.pi))(loop), 6)
    (2.0, 0.894427)
    >>> round(rl.HinfGain(target=loop, left=0.75)(loop), 6)
    0.5
    """

    def __init__(
        self,
        outputs: Channels = None,
        inputs: Channels = None,
        *,
        entrywise: bool = False,
        band: tuple[float, float] | None = None,
        target: Any = None,
        left: Any = None,
        right: Any = None,
    ) -> None:
        super().__init__(outputs, inputs)
        self._entrywise, self._band = options.flag("entrywise", entrywise), _check_band(band)
        given = {"target": target, "left": left, "right": right}
        self._given = {name: system for name, system in given.items() if system is not None}
        self._weights = {name: realize(system, name) for name, system in self._given.items()}

    def _options(self) -> list[str]:
        band = [f"band=({self._band[0]:g}, {self._band[1]:g})"] if self._band else []
        weights = [f"{name}=..." for name in self._weights]
        return ["entrywise=True"] * self._entrywise + band + weights

    def _term(self, signals: Signals) -> Term:
        fields = self._channels(signals)
        common_time_base({"the loop": signals, **self._given})
        left = self._weight("left", None, len(fields["rows"]), signals)
        right = self._weight("right", len(fields["cols"]), None, signals)
        target = self._weight("target", left.shape[0], right.shape[1], signals)
        return HinfTerm(
            **fields,
            entrywise=self._entrywise,
            band=self._frequencies(signals),
            target=target,
            left=left,
            right=right,
        )

    def _weight(
        self, name: str, outputs: int | None, inputs: int | None, signals: Signals
    ) -> Realization:
        """A weight that has so many outputs and inputs; ``None`` is any number."""
        size = outputs or inputs or 1
        if name not in self._weights:
            return Realization.static(np.eye(size, inputs) * (name != "target"))
        system = self._weights[name]
        if system.shape == (1, 1) and (inputs or size) == size:
            system = Realization.diagonal(*[system] * size)
        if system.shape != (outputs or system.shape[0], inputs or system.shape[1]):
            raise PlantError(
                f"{name} of {self!r} is {system.shape[0]} by {system.shape[1]}, but must be "
                f"{outputs or 'any'} by {inputs or 'any'}. Change it, or the chosen channels."
            )
        distance = np.abs(system.poles) - 1 if signals.dt else system.poles.real
        if np.any(np.abs(distance) < 1e-10):
            raise PlantError(
                f"{name} of {self!r} has a pole on the stability boundary, where its gain is "
                "infinite. Move the pole slightly into the stable region."
            )
        return system

    def _frequencies(self, signals: Signals) -> tuple[float, float] | None:
        if self._band is None or not signals.dt:
            return self._band
        low, high = (edge * float(signals.dt) for edge in self._band)
        if low > math.pi * (1 + 1e-12):
            raise OptionError(
                f"band of {self!r} lies above the Nyquist frequency {math.pi / signals.dt:g}. "
                "Give it in rad/s, or sample faster."
            )
        return None if low == 0 and high >= math.pi else (min(low, math.pi), min(high, math.pi))


def _check_band(band: Any) -> tuple[float, float] | None:
    if band is None:
        return None
    edges = list(band) if isinstance(band, tuple | list | np.ndarray) else []
    if len(edges) == 2 and all(isinstance(edge, numbers.Real) for edge in edges):
        low, high = map(float, edges)
        if 0 <= low <= high and low < math.inf:
            return low, high
    raise OptionError(f"band must be (low, high) with 0 <= low <= high, not {band!r}.")


def _is_constant(system: Realization, gain: Array) -> bool:
    return system.order == 0 and np.array_equal(system.D, gain)


@dataclass(frozen=True, eq=False, kw_only=True)
class HinfTerm(Term):
    """The peak of the error ``target - left T right`` of the settled loop."""

    entrywise: bool
    #: In rad/sample on a discrete loop. ``None`` is every frequency.
    band: tuple[float, float] | None
    target: Realization
    left: Realization
    right: Realization

    @property
    def blocks(self) -> list[tuple[slice, slice]]:
        """The parts of the error whose largest singular values count."""
        if not self.entrywise:
            return [(slice(None), slice(None))]
        return [(slice(i, i + 1), slice(j, j + 1)) for i, j in np.ndindex(self.target.shape)]

    @property
    def stable(self) -> bool:
        """Whether the target and the weights are stable discrete systems."""
        return all(system.is_stable() for system in (self.target, self.left, self.right))

    @cached_property
    def filters(self) -> Filters:
        """The weights and the target. An all-pass factor makes them stable, and changes no gain."""
        left, right, target = self.left, self.right, self.target
        if not self.stable:
            on_left, on_right = all_pass_for(left, target), all_pass_for(right)
            left, right = times_all_pass(on_left, left), times_all_pass(on_right, right)
            target = times_all_pass(on_left @ on_right, target)
        after, before = (None if _is_constant(W, np.eye(len(W.D))) else W for W in (left, right))
        aim = None if _is_constant(target, np.zeros(target.shape)) else target
        return Filters(after, before, aim)

    @property
    def filter_order(self) -> int:
        """See `Term`."""
        return self.left.order + self.right.order + self.target.order

    def gauge(self, factor: float, dead_time: int) -> Gauge:
        """See `Term`."""
        return FrequencyGauge(self.entrywise, self.band)

    def error(self, loop: Loop) -> Realization:
        """The system whose gain counts."""
        return self.target - self.left @ loop.select(self.rows, self.cols).system @ self.right

    def block_gains(self, values: Array) -> Array:
        """The gains as (blocks, frequencies), from the error as (frequencies, outputs, inputs)."""
        if self.entrywise:
            return np.abs(values).reshape(len(values), -1).T
        return np.linalg.norm(values, 2, axis=(1, 2))[None]

    def peaks(self, loop: Loop) -> list[Peak]:
        """For each block, a bound on its gain and the frequency at which that is reached."""
        T, discrete = loop.select(self.rows, self.cols).system, loop.discrete
        if self._unweighted:
            return self._block_peaks(T, discrete)
        peaks = [(math.inf, math.nan)] * len(self.blocks)
        weights = math.prod(self._peak(W, discrete)[0] for W in (self.left, self.right))
        for enclosure in enclosures(T, discrete):
            found = self._block_peaks(
                self.target - self.left @ enclosure.model @ self.right, discrete
            )
            unweighted = max(found)[0] / (weights or 1.0)
            error = weights * band_error(
                enclosure, discrete, self._edges(discrete), unweighted, 0.0
            )
            peaks = [(gain + error, frequency) for gain, frequency in found]
            if enclosure.suffices(error, max(found)[0], 0.0):
                break
        return peaks

    @property
    def _unweighted(self) -> bool:
        static = not any(system.order for system in (self.target, self.left, self.right))
        units = all(np.array_equal(W.D, np.eye(len(W.D))) for W in (self.left, self.right))
        return static and units and not self.target.D.any()

    def _block_peaks(self, error: Realization, discrete: bool) -> list[Peak]:
        error = Rounded.of(error)
        return [self._peak(error.select(*block), discrete) for block in self.blocks]

    def _peak(self, system: Realization, discrete: bool) -> Peak:
        system = Rounded.of(system)
        if self.band is None and system.is_stable(discrete):
            return frequency_peak(system, discrete)
        return band_peak(system, discrete, self._edges(discrete))

    def _edges(self, discrete: bool) -> tuple[float, float]:
        return self.band or (0.0, math.pi if discrete else math.inf)

    def measure(self, loop: Loop) -> float:
        """The value over all frequencies of the band."""
        return max(self.peaks(loop))[0]

    def expression(self, view: View) -> Any:
        """The value, in whichever form the program treats frequencies."""
        return view.frequency_peak()
