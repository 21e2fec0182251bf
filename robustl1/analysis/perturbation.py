"""The perturbation that shows the robustness test to be exact (after Khammash and Pearson)."""

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
import scipy.signal

from robustl1.analysis.perron import BlockLayout, perron_root
from robustl1.analysis.settling import decay_time
from robustl1.errors import OptionError, PlantError
from robustl1.runtime import options
from robustl1.systems.convert import real_array
from robustl1.systems.generalized import PackedSystem
from robustl1.systems.realization import Array, Realization

# Samples of all channels together that one segment of the sign pattern may take
_MAX_ENTRIES = 1 << 23
# A simulation stops here, well before its products overflow.
_DIVERGED = 1e100
# A segment may give up this share of the growth by which the radius exceeds 1.
_GROWTH_LOST = 0.1
# A segment may miss these shares of a channel's norm, and of its row's.
_MISSED, _MISSED_OF_ROW = 1e-6, 1e-11
# The longest segment lasts until the slowest mode has fallen to this share.
_GONE = 1e-26


@dataclass(frozen=True, eq=False, repr=False)
class Perturbation:
    """The worst admissible perturbation of a loop, made by `Robustness.perturbation`.

    Each block remembers the largest ``|z|`` that it read before the current period, and plays it
    back, times ``size``, with a periodic pattern of signs. It is therefore nonlinear, strictly
    causal, and of peak gain ``size``. The signs drive one output of each block to its peak in turn.

    Attributes
    ----------
    size : float
        Its peak gain.
    destabilizing : bool
        Whether it makes the loop diverge. If not, it drives the errors to the worst-case gain.
    period : int
        The number of samples after which the signs repeat.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> delta = rl.robustness(ct.tf([0.8], [1, 0.5], True), [1]).perturbation()
    >>> delta.destabilizing, delta.size
    (True, 1.0)
    """

    size: float
    destabilizing: bool
    period: int
    _signs: Array
    #: The amplitude that each block's inputs are given from outside, in the first period.
    _kick: Array
    _layout: BlockLayout
    _loop: PackedSystem

    def __call__(self, z: Any) -> Array:
        """Apply the perturbation to a signal.

        Parameters
        ----------
        z : array
            One row for each output of the loop, and one column a sample, from time 0.

        Returns
        -------
        ndarray
            One row for each input of the loop. Those of a performance block are zero.

        Examples
        --------
        >>> import control as ct
        >>> import numpy as np
        >>> import robustl1 as rl
        >>> delta = rl.robustness(ct.tf([0.8], [1, 0.5], True), [1]).perturbation()
        >>> float(abs(delta(np.full(100, 3.0))).max())
        3.0
        """
        layout = self._layout
        signal = np.atleast_2d(real_array(z, "z"))
        if signal.ndim != 2 or len(signal) != len(layout.z):
            raise PlantError(
                f"z has the shape {signal.shape}, but the loop has {len(layout.z)} output(s). "
                "Give it one row an output."
            )
        time = np.arange(signal.shape[1])
        peaks = np.zeros((layout.size, len(time) + 1))
        np.maximum.at(peaks[:, 1:], layout.z, np.abs(signal))
        held = np.maximum.accumulate(peaks, axis=1)[:, time - time % self.period]
        gains = self.size * layout.uncertain[:, None]
        return (gains * held)[layout.w] * self._signs[:, time % self.period]

    def simulate(self, periods: int = 20) -> ct.TimeResponseData:
        """Close the perturbation around the loop, and simulate it from rest.

        A destabilizing perturbation is excited in the first period only, by an input of peak 1
        that is added to its output. Any other is driven by the worst disturbance of peak 1.

        Parameters
        ----------
        periods : int
            The duration. A run that passes 1e100 ends early.

        Returns
        -------
        control.TimeResponseData
            ``inputs`` holds all of ``w`` and ``outputs`` all of ``z``, one row a channel.

        Examples
        --------
        >>> import control as ct
        >>> import robustl1 as rl
        >>> delta = rl.robustness(ct.tf([0.8], [1, 0.5], True), [1]).perturbation()
        >>> bool(abs(delta.simulate(30).outputs).max() > 1e5)
        True
        """
        layout, system = self._layout, self._loop.system
        periods = options.count("periods", periods)
        length = periods * self.period
        options.within_size_limit("The simulation", length * system.D.size, "Lower periods.")
        response = system.impulse(length)
        # The response to one period of each block's signs; later periods are multiples of it.
        pulses = scipy.signal.fftconvolve(response, self._signs[None], axes=2)[:, :, :length]
        pulses = layout.row_norms(pulses.transpose(0, 2, 1))
        w, z = np.zeros((len(layout.w), length)), np.zeros((len(layout.z), length))
        amplitudes, peaks, end = self._kick, np.zeros(layout.size), 0
        steady = ~layout.uncertain * self._kick
        while end < length and peaks.max() < _DIVERGED:
            start, end = end, end + self.period
            w[:, start:end] = amplitudes[layout.w, None] * self._signs
            z[:, start:] += pulses[:, : length - start] @ amplitudes
            np.maximum.at(peaks, layout.z, np.abs(z[:, start:end]).max(axis=1))
            amplitudes = self.size * layout.uncertain * peaks + steady
        inputs, outputs, _ = self._loop.names
        return ct.TimeResponseData(
            float(self._loop.dt or 1) * np.arange(end),
            z[:, :end],
            inputs=w[:, :end],
            input_labels=inputs,
            output_labels=outputs,
            issiso=False,
            squeeze=False,
            title="Response under the worst perturbation",
        )

    def __repr__(self) -> str:
        effect = "destabilizing" if self.destabilizing else "worst-case"
        return f"Perturbation({effect}, size={self.size:.6g}, period={self.period})"


def destabilizing(
    loop: PackedSystem, layout: BlockLayout, R: Array, rows: Array, size: float
) -> Perturbation:
    """The perturbation for critical ``rows`` of the uncertainty, whose radius exceeds 1/size.

    Over one period the peaks grow by at least the matrix of what a segment reaches, less what the
    past can take away. The segments are long enough for its radius to stay above 1.
    """
    keep = layout.uncertain
    wanted = 1 + (1 - _GROWTH_LOST) * (size * perron_root(R[rows][:, keep]) - 1)
    for response, reached in _segments(loop.system.select(rows), layout):
        growth = size * np.maximum(2 * reached - R[rows], 0.0)[:, keep]
        values, vectors = np.linalg.eig(growth)
        if values.real.max() >= wanted:
            direction = np.abs(vectors[:, np.argmax(values.real)])
            kick = np.zeros(layout.size)
            kick[keep] = direction / direction.max()
            return _playback(loop, layout, response, kick, size, True)
    raise _too_slow()


def performance_limiting(
    loop: PackedSystem, layout: BlockLayout, R: Array, rows: Array, size: float
) -> Perturbation:
    """The perturbation that drives the critical ``rows`` of a robustly stable loop to its peak."""
    for response, reached in _segments(loop.system.select(rows), layout):
        if np.all(
            R[rows] - reached <= _MISSED * R[rows] + _MISSED_OF_ROW * R[rows].sum(axis=1)[:, None]
        ):
            return _playback(loop, layout, response, 1.0 * ~layout.uncertain, size, False)
    raise _too_slow()


def _segments(system: Realization, layout: BlockLayout) -> list[tuple[Array, Array]]:
    """Ever longer starts of the impulse response, each with the row norms that it reaches."""
    settled = 3 * system.order + decay_time(system, _GONE)
    response = system.impulse(int(min(settled, _MAX_ENTRIES // system.D.size)))
    sums = np.abs(response).cumsum(axis=2)
    lengths = np.unique(np.geomspace(1, response.shape[2], 40).round().astype(int))
    return [(response[:, :, :n], layout.row_norms(sums[:, :, n - 1])) for n in lengths]


def _playback(
    loop: PackedSystem,
    layout: BlockLayout,
    response: Array,
    kick: Array,
    size: float,
    unstable: bool,
) -> Perturbation:
    signs = np.hstack(list(np.where(response[:, :, ::-1] < 0, -1.0, 1.0)))
    return Perturbation(size, unstable, signs.shape[1], signs, kick, layout, loop)


def _too_slow() -> OptionError:
    return OptionError(
        "The perturbation would need too long a period: the loop decays too slowly, or size is "
        "too close to the stability margin. Raise size, or sample the loop more slowly."
    )
