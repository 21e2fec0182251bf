"""Bounds in time on the response to a fixed signal."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from robustl1.analysis.forced_response import held_response
from robustl1.errors import OptionError
from robustl1.runtime import options
from robustl1.solvers.gauges import EnvelopeGauge, Gauge
from robustl1.specifications.algebra import Constraint, Limit, check_loop, measure_sum, term_fields
from robustl1.specifications.terms import Filters, Loop, Signals, Term, View, grouped
from robustl1.systems.channels import Channels
from robustl1.systems.realization import Array, Realization

# By how much of its typical bound a response that must touch a bound may pass it
_SLACK = 1e-7


class Envelope(Constraint):
    """The constraint that the response to a fixed signal stays between two bounds, for ever.

    The loop starts at rest. The signal and both bounds keep their last values after their end.

    Parameters
    ----------
    signal : "step" or array_like
        A unit step on each input in turn, or samples with one row an input.
    lower, upper : float or array_like, optional
        A number, samples, or samples with one row an output. ``None`` or an infinite entry
        leaves that side free.
    outputs, inputs : str, int, slice or list of them, optional
        Channels, as for `PeakGain`.

    Examples
    --------
    At most 10% overshoot, and within 2% from the third sample on:

    >>> import control as ct
    >>> import robustl1 as rl
    >>> envelope = rl.Envelope("step", [0, 0, 0.98], [1.1, 1.1, 1.02])
    >>> round(envelope(ct.tf([1.25, -0.25], [1, 0, 0], True)), 6)
    0.15
    """

    def __init__(
        self,
        signal: str | ArrayLike,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        outputs: Channels = None,
        inputs: Channels = None,
    ) -> None:
        self._outputs, self._inputs = outputs, inputs
        step = isinstance(signal, str) and signal == "step"
        self._signal = None if step else _samples("signal", signal, '"step" or an array')
        if self._signal is not None and not np.isfinite(self._signal).all():
            raise OptionError("signal of an Envelope has an infinite entry. Pass finite samples.")
        self._lower = _samples("lower", -np.inf if lower is None else lower, "a number or an array")
        self._upper = _samples("upper", np.inf if upper is None else upper, "a number or an array")
        if not (np.isfinite(self._lower).any() or np.isfinite(self._upper).any()):
            raise OptionError("An Envelope without a finite bound is empty. Give lower or upper.")
        length = max(self._lower.shape[1], self._upper.shape[1])
        low, high = _held(self._lower, length), _held(self._upper, length)
        if len(low) == len(high) or 1 in (len(low), len(high)):
            crossed = ((low > high) | (low == np.inf) | (high == -np.inf)).any(axis=0)
            if crossed.any():
                raise OptionError(
                    f"lower of an Envelope exceeds upper at sample {np.argmax(crossed)}, so no "
                    "response fits. Check their order: Envelope(signal, lower, upper)."
                )

    def evaluate(self, loop: Any) -> float:
        """Measure how far a response leaves the envelope. ``envelope(loop)`` is short for this.

        Parameters
        ----------
        loop : StateSpace, TransferFunction or Result
            A discrete closed loop, or the result of a design.

        Returns
        -------
        float
            The largest excursion over infinite time. It is negative if the response keeps its
            distance from both bounds, and ``inf`` if the loop is unstable.

        Examples
        --------
        >>> import control as ct
        >>> import robustl1 as rl
        >>> round(rl.Envelope("step", upper=2.5).evaluate(ct.tf([1], [1, -0.5], True)), 6)
        -0.5
        """
        checked, signals = check_loop(loop)
        return max(measure_sum(limit.terms, checked) for limit in self._limits(signals))

    def __call__(self, loop: Any) -> float:
        """Short for `evaluate`."""
        return self.evaluate(loop)

    def _limits(self, signals: Signals) -> list[Limit]:
        """One limit an output, since each output has a unit of its own."""
        signals.require_discrete(repr(self))
        fields = term_fields(repr(self), self._outputs, self._inputs, signals)
        outputs, inputs = len(fields["rows"]), len(fields["cols"])
        signal = np.eye(inputs)[:, :, None] if self._signal is None else self._signal[:, None]
        for name, given, allowed, side in (
            ("signal", signal, (inputs,), "input"),
            ("lower", self._lower, (outputs, 1), "output"),
            ("upper", self._upper, (outputs, 1), "output"),
        ):
            if len(given) not in allowed:
                raise OptionError(
                    f"{name} of {self!r} has {len(given)} row(s) for {allowed[0]} {side}(s). "
                    f"Give one row an {side}, or choose other {side}s."
                )
        limits = []
        for i, row in enumerate(fields["rows"]):
            lower, upper = (bound[[i % len(bound)]] for bound in (self._lower, self._upper))
            if np.isfinite(lower).any() or np.isfinite(upper).any():
                reach = 1.0 if signals.sizes is None else signals.sizes[row, fields["cols"]].max()
                scale = typical_bound(lower, upper) or float(np.abs(signal).max() * reach) or 1.0
                name = repr(self) + f" on {signals.outputs[row]}" * (outputs > 1)
                own: dict[str, Any] = fields | {"name": name, "rows": (row,), "scale": scale}
                term = EnvelopeTerm(**own, signal=signal, lower=lower, upper=upper)
                limits.append(Limit(name, ((1.0, term),), 0.0, scale, _SLACK * scale))
        return limits

    def __repr__(self) -> str:
        arguments = ["'step'" if self._signal is None else "signal"]
        for name, bound in (("lower", self._lower), ("upper", self._upper)):
            arguments.append(f"{bound.item():g}" if bound.size == 1 else name)
        for name, channels in (("outputs", self._outputs), ("inputs", self._inputs)):
            arguments += [] if channels is None else [f"{name}={channels!r}"]
        return f"Envelope({', '.join(arguments)})"


def typical_bound(lower: Array, upper: Array) -> float:
    """The median size of the bounds, which a huge one that stands for none does not move."""
    sizes = np.unique(np.abs(np.append(lower, upper)))
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    return float(sizes[(len(sizes) - 1) // 2]) if sizes.size else 0.0


def _samples(name: str, values: Any, wanted: str) -> Array:
    options.check_table(name, values)
    try:
        array = np.array(values, ndmin=2)
    except ValueError:
        array = np.zeros(0)
    if array.dtype.kind not in "iuf" or array.ndim != 2 or not array.size or np.isnan(array).any():
        raise OptionError(
            f"{name} of an Envelope must be {wanted} of real samples without NaN, with one row "
            f"a channel, not {values!r}."
        )
    return array.astype(float)


def _held(samples: Array, length: int) -> Array:
    """So many samples, the last one repeated as needed."""
    return samples[..., np.minimum(np.arange(length), samples.shape[-1] - 1)]


def _convolution(kernel: Array) -> Any:
    """The sparse matrix that convolves with a sequence, over the length of that sequence."""
    lags = np.union1d(np.flatnonzero(kernel), [0])
    return scipy.sparse.diags_array(list(kernel[lags]), offsets=-lags, shape=(len(kernel),) * 2)


@dataclass(frozen=True, eq=False, kw_only=True)
class EnvelopeTerm(Term):
    """The largest excursion of some responses beyond their bounds."""

    #: (inputs, cases, samples)
    signal: Array
    lower: Array
    upper: Array
    #: The size against which an excursion is small or large.
    scale: float = 1.0
    homogeneous = False

    @property
    def least_horizon(self) -> int:
        """From the last of these samples on, the signal and the bounds are constant."""
        return max(data.shape[-1] for data in (self.signal, self.lower, self.upper))

    @property
    def _summed(self) -> bool:
        """Whether the signal lasts, so that the response is the sum of that to its changes."""
        return bool(self.signal[:, :, -1].any())

    @cached_property
    def filters(self) -> Filters:
        """The signal, or its changes, as a filter on the inputs. A step needs none."""
        taps = np.diff(self.signal, prepend=0.0) if self._summed else self.signal
        taps = taps[:, :, : np.flatnonzero(taps.any(axis=(0, 1))).max(initial=0) + 1]
        step = np.array_equal(taps, np.eye(len(taps))[:, :, None])
        return Filters(right=None if step else Realization.fir(taps))

    @property
    def filter_order(self) -> int:
        """See `Term`."""
        return self.signal.shape[2] - 1

    def gauge(self, factor: float, dead_time: int) -> Gauge:
        """See `Term`."""
        (lower,), (upper,) = factor * self.lower, factor * self.upper
        return EnvelopeGauge(lower, upper, factor * self.scale, self._summed, dead_time)

    def bounds(self, length: int) -> tuple[Array, Array]:
        """Both bounds as (outputs, cases, samples)."""
        shape = len(self.rows), self.signal.shape[1], length
        lower, upper = (_held(bound, length)[:, None] for bound in (self.lower, self.upper))
        return np.broadcast_to(lower, shape), np.broadcast_to(upper, shape)

    def response(self, loop: Loop) -> tuple[Array, Array]:
        """The responses until they settle, and how far the exact ones can ever be from them.

        The last sample is the steady state, and stands for all later ones.
        """
        part = loop.select(self.rows, self.cols)
        signal = _held(self.signal, max(self.least_horizon, len(part.start) + 1))
        return held_response(part.system, part.start, signal)

    def measure(self, loop: Loop) -> float:
        """The value over infinite time."""
        response, distance = self.response(loop)
        lower, upper = self.bounds(response.shape[2])
        excess = np.maximum(response - upper, lower - response)
        return float((excess + distance).max())

    def expression(self, view: View) -> Any:
        """The value over the horizon, and in the steady state if the program stands for that."""
        import cvxpy as cp

        length, settling = view.horizon, view.settling
        cases, each_output = self.signal.shape[1], scipy.sparse.eye_array(len(self.rows))
        late = _held(self.signal, length) * (np.arange(length) >= settling)
        # A signal that is held has few changes, so the response's changes are a banded product.
        summed = bool(late[:, :, -1].any())
        kernels = np.diff(late, prepend=0.0) if summed else late
        blocks = [[_convolution(s) for s in case] for case in kernels.transpose(1, 0, 2)]
        product = scipy.sparse.kron(each_output, scipy.sparse.block_array(blocks))
        response = product @ cp.vec(view.samples(), "C")
        if summed:
            response = cp.vec(cp.cumsum(grouped(response, len(self.rows) * cases), axis=1), "C")
        if settling:
            weights = _held(self.signal, settling).transpose(1, 0, 2).reshape(cases, -1)
            response += cp.vec(scipy.sparse.kron(each_output, weights) @ view.early(), "C")
        pairs = [(response, *self.bounds(length))]
        if view.forever:
            steady = scipy.sparse.kron(each_output, self.signal[:, :, -1].T) @ view.steady()
            lower, upper = self.bounds(self.least_horizon)
            pairs.append((steady, lower[:, :, -1], upper[:, :, -1]))
        excesses = [np.array([-1.0])]  # a floor, should no bound fall within the horizon
        for values, lower, upper in pairs:
            for sign, bound in ((-1, lower.ravel()), (1, upper.ravel())):
                if (bounded := np.flatnonzero(np.isfinite(bound))).size:
                    excesses.append(sign * (values[bounded] - bound[bounded] / view.unit))
        return cp.max(cp.hstack(excesses))
