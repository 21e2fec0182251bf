"""What an engine can tell the driver.

An engine is a generator. It yields the events below, or a `Bound`, and reads the state of the
search from a `Standing`. It keeps no best design, and gives no verdict. It may be closed at any
``yield``, so it never yields in a ``finally`` block.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from robustl1.certificates.bound import Bound

Returned = TypeVar("Returned")


@dataclass(frozen=True, eq=False)
class Candidate:
    """A controller to verify. The ``yield`` returns a `Verified`, or ``None`` if that failed.

    It becomes the best design if it keeps the limits and improves on the objective.
    """

    controller: Any
    #: Whatever the engine or the result needs to know of where it came from.
    origin: Any = None
    #: If given, it becomes the best design exactly if its objective is at most this. That serves a
    #: simpler controller, the answer of a program that the user fixed (``inf``), or a trial (-1).
    ceiling: float | None = None
    #: False for the answer of a program whose limits the user imposed over a horizon only.
    must_keep_limits: bool = True
    #: False if it may lie outside the scope of the problem, and so may rightly beat a bound.
    in_scope: bool = True
    #: If true, it is verified only if the search ends without a design. The reply is ``None``.
    in_reserve: bool = False


@dataclass(frozen=True, eq=False)
class Verified:
    """A candidate whose loop is stable, and what was measured on it."""

    controller: Any
    origin: Any
    #: The objective, rounded up.
    value: float
    measurement: Any
    feasible: bool
    #: An objective this small counts as zero.
    floor: float


class Steps(NamedTuple):
    """Work that was done. If the time is up, `OutOfTime` is raised at the ``yield``."""

    steps: int = 1
    #: The lower and the upper bound that the iterate suggests, without proof.
    estimate: tuple[float, float] | None = None


class Note(NamedTuple):
    """A sentence for the summary of the result."""

    text: str


class Report:
    """Facts about the search, such as fields of `Info`. Later ones replace earlier ones."""

    def __init__(self, **facts: Any) -> None:
        self.facts = facts


class Conflict(NamedTuple):
    """Why no design keeps the limits, in words for both verdicts.

    ``usage`` bounds the largest ratio of a limited value to its limit from below. The conflict is
    proved if that exceeds 1, for the whole scope of the problem.
    """

    usage: Bound
    if_proved: str
    otherwise: str


Event = Candidate | Bound | Steps | Note | Report | Conflict
#: An engine, or a part of one to ``yield from``. A whole engine returns the status for a gap that
#: it leaves open: ``"feasible"``, ``"time_limit"``, or ``None`` for ``"stalled"``.
Engine = Generator[Event, Verified | None, Returned]
