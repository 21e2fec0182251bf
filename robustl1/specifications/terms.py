"""What a specification is once its channels are known: a convex function of the loop.

A new kind of specification is one `Term` subclass, which says how to measure it and how to write
it in a program, and one `Gain` subclass that resolves to it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

from robustl1.errors import PlantError
from robustl1.solvers.gauges import Gauge
from robustl1.systems.convert import TimeBase
from robustl1.systems.realization import Array, Realization


@dataclass(frozen=True)
class Signals:
    """The names against which channels are resolved, and the time base."""

    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    states: tuple[str, ...]
    dt: TimeBase
    #: For a plant, the size of each channel without feedback or with feedback of gain 1.
    sizes: Array | None = None

    def require_discrete(self, what: str) -> None:
        """Raise `PlantError` in continuous time."""
        if not self.dt:
            raise PlantError(
                f"{what} is defined in discrete time, and the loop is continuous. Sample the "
                "loop first, with loop.sample(dt)."
            )


@dataclass(frozen=True)
class Loop:
    """A stable closed loop whose leading states are the plant's."""

    system: Realization
    #: The loop at the first instants, in the same states, if it is not time-invariant at once.
    start: tuple[Realization, ...] = ()
    discrete: bool = True

    def select(self, rows: Any, cols: Any) -> Loop:
        """The loop between some channels."""
        rows, cols = list(rows), list(cols)
        start = tuple(step.select(rows, cols) for step in self.start)
        return Loop(self.system.select(rows, cols), start, self.discrete)


class View(Protocol):
    """One term's channels in a finite program, as cvxpy expressions divided by ``unit``.

    Channels are laid out row by row along the first axis, and time along the second.
    """

    unit: float
    horizon: int
    #: The number of instants before the loop is time-invariant.
    settling: int
    #: Whether the program stands for infinite time, so that limiting values count too.
    forever: bool

    def samples(self) -> Any:
        """The impulse response of the settled loop, or the response to initial states."""

    def early(self) -> Any:
        """The responses to impulses before ``settling``: one line a channel and instant."""

    def steady(self) -> Any:
        """The steady-state gain of each channel."""

    def tail(self) -> Any:
        """The absolute sum that each channel is known to have after the horizon."""

    def frequency_peak(self) -> Any:
        """The value of a frequency term."""


class Filters(NamedTuple):
    """Stable systems around a term's channels. Its gauge reads ``left T right - target``."""

    left: Realization | None = None
    right: Realization | None = None
    target: Realization | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Term(ABC):
    """A convex function of some channels of the loop."""

    name: str
    rows: tuple[int, ...]
    #: Disturbances. The initial value of state ``i`` counts as disturbance ``nw + i``.
    cols: tuple[int, ...]
    #: Whether it is a norm. An envelope is not.
    homogeneous: ClassVar[bool] = True

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs."""
        return len(self.rows), len(self.cols)

    @property
    def least_horizon(self) -> int:
        """The samples that a program needs to see all of the term's data."""
        return 1

    @property
    def conservative(self) -> bool:
        """Whether `expression` can exceed `measure`."""
        return False

    @property
    def filters(self) -> Filters:
        """What splitting makes part of the plant."""
        return Filters()

    @property
    def filter_order(self) -> int:
        """The states of `filters`, without building them."""
        return 0

    @abstractmethod
    def gauge(self, factor: float, dead_time: int) -> Gauge:
        """The term for splitting, on its filtered channels times ``factor``.

        No controller changes their first ``dead_time`` samples.
        """

    @abstractmethod
    def measure(self, loop: Loop) -> float:
        """The value over infinite time and all frequencies, rounded up."""

    @abstractmethod
    def expression(self, view: View) -> Any:
        """The value in a finite program, divided by ``view.unit``."""


#: A sum of terms with positive weights.
Terms = tuple[tuple[float, Term], ...]


def grouped(expression: Any, lines: int) -> Any:
    """A cvxpy expression rearranged, in reading order, into so many lines."""
    return expression.reshape((lines, expression.size // lines), order="C")
