"""How gains scale, add up and compare."""

from __future__ import annotations

import math
import numbers
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NoReturn

from robustl1.errors import OptionError
from robustl1.models.nominal import nominal_system
from robustl1.runtime import options
from robustl1.specifications.terms import Loop, Signals, Term, Terms
from robustl1.systems.channels import Channels, channel_indices, signal_names
from robustl1.systems.convert import is_discrete, realize_exactly

#: What rounding a measurement up can add to a gain that is at its limit.
SLACK = 2e-8
# Advice adds this share to what a limit needs, to leave room for an objective.
_ROOM = 2e-3


@dataclass(frozen=True, eq=False)
class Limit:
    """A checked constraint: a sum of terms is at most ``bound``."""

    name: str
    terms: Terms
    bound: float
    #: The size against which a change of the bound is small or large.
    scale: float
    #: By how much rounding errors may exceed the bound.
    slack: float = 0.0
    #: The place in ``subject_to`` and the text of the constraint, which may make several limits.
    source: tuple[int, str] | None = None

    @property
    def statement(self) -> str:
        """The limit as the user wrote it."""
        return f"{self.name} <= {self.bound:g}" if self.bound else self.name

    @property
    def steps(self) -> int:
        """For a limit that loosens in whole steps, and not by its bound: how many it has."""
        return 0

    def at_step(self, step: int) -> Limit:
        """Such a limit at one of its earlier `steps`, which count from 1."""
        raise NotImplementedError

    def shown(self, value: float) -> float:
        """A value of the sum in the terms of `statement`."""
        return value

    def advice(self, value: float, loop: Loop | None) -> str:
        """How far to move the limit, so that a loop with this value keeps it."""
        enough = value + _ROOM * max(value, self.scale)
        digit = 10.0 ** (math.floor(math.log10(enough)) - 3)
        enough = math.ceil(enough / digit) * digit
        if not self.bound:
            return f"both bounds of {self.name} outward by {enough:g}"
        return f"{self.name} to {enough:g} (+{percent(enough / self.bound - 1)})"


def percent(share: float) -> str:
    """A share in words."""
    return f"{share:,.0%}" if share >= 1 else f"{100 * share:.3g}%"


class Constraint(ABC):
    """What ``subject_to`` takes."""

    @abstractmethod
    def _limits(self, signals: Signals) -> list[Limit]: ...

    def __bool__(self) -> bool:
        raise OptionError(
            f"{self!r} is a constraint for subject_to, and has no truth value. To test a loop, "
            "evaluate the gain first, as in gain(loop) <= 2."
        )


class Objective(ABC):
    """A gain, or a sum of gains with non-negative weights."""

    __array_ufunc__ = None  # so that a NumPy number defers to the operators below

    @property
    @abstractmethod
    def _parts(self) -> tuple[tuple[float, Gain], ...]: ...

    def _terms(self, signals: Signals) -> Terms:
        terms = [(weight, gain._term(signals)) for weight, gain in self._parts]
        return tuple((weight, term) for weight, term in terms if weight > 0)

    def evaluate(self, loop: Any) -> float:
        """Measure the gain of a loop over infinite time. ``gain(loop)`` is short for this.

        Parameters
        ----------
        loop : StateSpace, TransferFunction or Result
            A closed loop, or the result of a design. A result also knows which states are the
            plant's, and any time-varying start of its law.

        Returns
        -------
        float
            The value, rounded up; ``inf`` if the loop is unstable.

        Examples
        --------
        >>> import control as ct
        >>> import robustl1 as rl
        >>> round((rl.PeakGain() + 2 * rl.HinfGain()).evaluate(ct.tf([1], [1, 0.5], True)), 6)
        6.0
        """
        checked, signals = check_loop(loop)
        return measure_sum(self._terms(signals), checked)

    def __call__(self, loop: Any) -> float:
        """Short for `evaluate`."""
        return self.evaluate(loop)

    def __mul__(self, weight: float) -> GainSum:
        if not _is_number(weight) or not math.isfinite(weight):
            raise OptionError(f"{self!r} can be scaled by a finite number only, not {weight!r}.")
        if weight < 0:
            raise OptionError(
                f"{self!r} has the negative weight {weight:g}, which would reward a large gain "
                "and is not convex. Use weights of at least 0."
            )
        return GainSum(tuple((float(weight) * w, gain) for w, gain in self._parts))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> GainSum:
        if not _is_number(divisor) or divisor == 0:
            raise OptionError(
                f"{self!r} can be divided by a positive number only, not {divisor!r}."
            )
        return self * (1 / divisor)

    def __neg__(self) -> GainSum:
        return self * -1

    def __add__(self, other: Objective) -> GainSum:
        if _is_number(other) and other == 0:  # the start of sum()
            return GainSum(self._parts)
        if not isinstance(other, Objective):
            raise OptionError(f"Only another gain can be added to {self!r}, not {other!r}.")
        return GainSum(tuple(options.listed("A sum of gains", self._parts + other._parts)))

    __radd__ = __add__

    def __sub__(self, other: Objective) -> GainSum:
        return self + -other

    def __le__(self, bound: float) -> GainLimit:
        if not _is_number(bound) or not bound > 0:
            raise OptionError(f"The limit on {self!r} must be a positive number, not {bound!r}.")
        return GainLimit(self, float(bound))

    def __ge__(self, bound: object) -> NoReturn:
        raise OptionError(f"A gain takes an upper limit only. Write {self!r} <= limit.")

    __gt__ = __lt__ = __ge__


class Gain(Objective):
    """One gain between some outputs and inputs."""

    def __init__(self, outputs: Channels = None, inputs: Channels = None) -> None:
        options.check_table("outputs", outputs)
        options.check_table("inputs", inputs)
        self._outputs, self._inputs = outputs, inputs

    @property
    def _parts(self) -> tuple[tuple[float, Gain], ...]:
        return ((1.0, self),)

    @abstractmethod
    def _term(self, signals: Signals) -> Term: ...

    def _options(self) -> list[str]:
        """The arguments after the channels, as the user would write them."""
        return []

    def _channels(self, signals: Signals) -> dict[str, Any]:
        """The fields that every term has."""
        return term_fields(repr(self), self._outputs, self._inputs, signals)

    def __repr__(self) -> str:
        arguments = [] if self._outputs is None else [repr(self._outputs)]
        if self._inputs is not None:
            arguments.append(f"{'' if arguments else 'inputs='}{self._inputs!r}")
        return f"{type(self).__name__}({', '.join(arguments + self._options())})"


class GainSum(Objective):
    """A sum of gains with non-negative weights."""

    def __init__(self, parts: tuple[tuple[float, Gain], ...]) -> None:
        self._summands = parts

    @property
    def _parts(self) -> tuple[tuple[float, Gain], ...]:
        return self._summands

    def __repr__(self) -> str:
        return " + ".join(f"{'' if w == 1 else f'{w:.4g} * '}{gain!r}" for w, gain in self._parts)


class GainLimit(Constraint):
    """The constraint ``gain <= bound``."""

    def __init__(self, gain: Objective, bound: float) -> None:
        self._gain, self._bound = gain, bound

    def _limits(self, signals: Signals) -> list[Limit]:
        terms, bound = self._gain._terms(signals), self._bound
        return [Limit(repr(self._gain), terms, bound, bound, SLACK * bound)]

    def __repr__(self) -> str:
        return f"{self._gain!r} <= {self._bound:g}"


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def term_fields(name: str, outputs: Channels, inputs: Channels, signals: Signals) -> dict[str, Any]:
    """The name and the resolved channels of a term."""
    return {
        "name": name,
        "rows": tuple(channel_indices(outputs, signals.outputs, f"outputs of {name}")),
        "cols": tuple(channel_indices(inputs, signals.inputs, f"inputs of {name}")),
    }


def check_loop(given: Any) -> tuple[Loop, Signals]:
    """A user's closed loop, or the one in a result, with the names of its signals."""
    given = nominal_system(given, None, "loop")
    loop = getattr(given, "closed_loop", given)
    system = realize_exactly(given, "loop")
    dt = getattr(loop, "dt", None)
    discrete = is_discrete(loop, "loop") or dt is None
    owner = getattr(given, "plant", loop)
    signals = Signals(
        tuple(getattr(loop, "output_labels", signal_names("y", system.shape[0]))),
        tuple(getattr(loop, "input_labels", signal_names("u", system.shape[1]))),
        tuple(getattr(owner, "state_labels", None) or ()),
        True if dt is None else dt,
    )
    return Loop(system, getattr(given, "_start", ()), discrete), signals


def measure_sum(terms: Terms, loop: Loop) -> float:
    """The weighted sum of some terms; ``inf`` on an unstable loop."""
    if not loop.system.is_stable(loop.discrete):
        return math.inf
    return float(sum(weight * term.measure(loop) for weight, term in terms))
