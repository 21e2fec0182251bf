"""What a search for a controller hands back to the design that ran it."""

from dataclasses import dataclass, field
from typing import Any

from robustl1.results import BoundScope, search_fields
from robustl1.runtime.search import Search, Status
from robustl1.specifications.problem import Measurement
from robustl1.systems.realization import Realization


@dataclass
class Outcome:
    """The best verified controller so far, and how it was found.

    A search fills it in as it goes, so that it is complete whenever the search is cut short.
    The bounds themselves are kept by the `Search`.
    """

    method: str
    solver: str
    controller: Realization | None = None
    #: What was measured on its loop, in a design to specifications.
    measurement: Measurement | None = None
    scope: BoundScope = "all"
    #: The status if the search ran to its end with the gap still open.
    unclosed: Status = "stalled"
    iterations: int = 0
    program_value: float | None = None
    taps: int | None = None
    horizon: int | None = None
    q_bound: float | None = None
    notes: list[str] = field(default_factory=list)

    def info_fields(self, search: Search) -> dict[str, Any]:
        """The arguments of `Info`."""
        names = "method", "solver", "iterations", "program_value", "taps", "horizon", "q_bound"
        details = {name: getattr(self, name) for name in names}
        return {**search_fields(search), **details, "notes": tuple(self.notes)}
