"""Connecting models by equations between signals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from robustl1.errors import OptionError, PlantError
from robustl1.matlab.arguments import plain
from robustl1.matlab.lti import arithmetic
from robustl1.matlab.lti.classes import adopted
from robustl1.matlab.wiring import wired
from robustl1.models.algebra import require_channels
from robustl1.runtime import options


@dataclass(frozen=True, eq=False, repr=False)
class Signal:
    """The output of ``model``, whose input is the stack of ``sources``. A free signal has none."""

    size: int
    model: Any = None
    sources: tuple[Signal, ...] = ()

    # NumPy must hand its operators over.
    __array_ufunc__: ClassVar[None] = None

    def __rmul__(self, gain: Any) -> Signal:
        model = arithmetic.operand(gain, "The factor of a signal")
        if model.shape == (1, 1) and self.size > 1:
            model = arithmetic.multiply(model, np.eye(self.size))
        if model.shape[1] != self.size:
            raise PlantError(
                f"The model has {model.shape[1]} input(s), but the signal {self.size} channel(s). "
                "Correct one of them."
            )
        return Signal(model.shape[0], model, (self,))

    __rmatmul__ = __rmul__

    def __add__(self, other: Any) -> Signal:
        if not isinstance(other, Signal) or other.size != self.size:
            raise PlantError(f"A signal of {self.size} channel(s) adds only to another such.")
        return Signal(self.size, np.tile(np.eye(self.size), 2), (self, other))

    def __neg__(self) -> Signal:
        return -1 * self

    def __sub__(self, other: Any) -> Signal:
        return self + -other

    def __getitem__(self, key: Any) -> Signal:
        return np.atleast_2d(np.eye(self.size)[key]) * self


def stacked(signals: Any) -> Signal:
    """One signal, or some below one another."""
    parts = list(signals) if isinstance(signals, list | tuple) else [signals]
    if not parts or not all(isinstance(part, Signal) for part in parts):
        raise OptionError(f"This needs signals from icsignal, not {signals!r:.40}.")
    size = sum(part.size for part in parts)
    return Signal(size, np.eye(size), tuple(parts))


def icsignal(n: int = 1) -> Signal:
    """Create a signal for `iconnect`. Models multiply it from the left, and signals add.

    Parameters
    ----------
    n : int
        The number of channels.

    Returns
    -------
    object

    Examples
    --------
    >>> from robustl1.matlab import icsignal, ones
    >>> (ones(3, 2) * icsignal(2)).size
    3
    """
    size = options.count("n", plain(n))
    require_channels(size, 1)
    return Signal(size)


def equate(left: Any, right: Any) -> Signal:
    """State that two signals are equal, for `iconnect`.

    Parameters
    ----------
    left, right : signal
        Expressions in the signals from `icsignal`.

    Returns
    -------
    object

    Examples
    --------
    >>> from robustl1.matlab import equate, icsignal
    >>> equation = equate(icsignal(), 2 * icsignal())
    """
    return stacked(right) - stacked(left)


class iconnect:
    """An interconnection that equations describe.

    Attributes
    ----------
    Input, Output : signal, or list of them
        The inputs must come straight from `icsignal`.
    Equation : dict or list
        Results of `equate`, which must fix all other signals.

    Examples
    --------
    >>> from robustl1.matlab import dcgain, equate, iconnect, icsignal, tf
    >>> r, e, M = icsignal(), icsignal(), iconnect()
    >>> M.Input, M.Output = r, e
    >>> M.Equation[0] = equate(e, r - tf(3, [1, 1]) * e)
    >>> dcgain(M.System)
    0.25
    """

    __slots__ = ("Equation", "Input", "Output")

    def __init__(self) -> None:
        self.Input: Any = []
        self.Output: Any = []
        self.Equation: Any = {}

    @property
    def System(self) -> Any:
        """The model from the inputs to the outputs."""
        listed = list(self.Equation.values() if isinstance(self.Equation, dict) else self.Equation)
        outputs, inputs = stacked(self.Output), _free(stacked(self.Input))
        residuals = list(stacked(listed).sources) if listed else []
        used = _reached([outputs, *residuals])
        parts = [signal for signal in used if signal.sources]
        unknown = [signal for signal in used if not signal.sources and signal not in inputs]
        counts = [sum(signal.size for signal in some) for some in (unknown, residuals, inputs)]
        if counts[0] != counts[1]:
            raise PlantError(
                f"There are {counts[1]} equation(s) for {counts[0]} unknown channel(s). Give one "
                "for each signal that is no input."
            )
        signals = [*parts, *unknown, *inputs]
        edges = np.cumsum([signal.size for signal in signals])
        require_channels(edges[-1], 1)
        rows = dict(zip(signals, np.split(np.eye(edges[-1]), edges[:-1]), strict=True))

        def read(some: Sequence[Signal]) -> Any:
            return np.vstack([rows[signal] for signal in some])

        models, drives = [part.model for part in parts], [read(part.sources) for part in parts]
        if unknown:  # x = x + residual holds just if the residual is zero
            models.append(np.eye(counts[0]))
            drives.append(read(unknown) + read(residuals))
        return adopted(wired(models, np.vstack([*drives, rows[outputs]]), counts[2], (None, None)))


def _free(signal: Signal) -> list[Signal]:
    """The free signals of which one is a stack."""
    if not signal.sources:
        return [signal]
    found = [each for source in signal.sources for each in _free(source)]
    is_stack = isinstance(signal.model, np.ndarray) and np.array_equal(
        signal.model, np.eye(signal.size)
    )
    if not is_stack or len(set(found)) < len(found):
        raise OptionError("Input must list signals straight from icsignal, each once.")
    return found


def _reached(ends: list[Signal]) -> list[Signal]:
    found: dict[Signal, None] = {}
    while ends:
        if (signal := ends.pop()) not in found:
            found[signal] = None
            ends += signal.sources
    return list(found)
