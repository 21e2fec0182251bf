"""The claims of a result, as plain data that a file can hold. docs/files.md specifies them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from robustl1.systems.realization import Realization


@dataclass(frozen=True)
class Quantity:
    """A weight times a gain of some channels of a loop."""

    kind: str
    rows: tuple[int, ...]
    cols: tuple[int, ...]
    weight: float = 1.0
    #: What else the kind needs.
    data: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class SumClaim:
    """A sum of quantities is at most a number, or at most the field of the result that it names."""

    name: str
    bound: float | str
    terms: tuple[Quantity, ...]
    #: The plant whose loop is meant, if it is not the result's.
    plant: Realization | None = None


@dataclass(frozen=True)
class Statement:
    """Everything that a result claims besides stability."""

    inequalities: tuple[SumClaim, ...]
    #: The other claims by name, each with the reason why it has no inequality.
    others: tuple[tuple[str, str], ...] = ()
    #: The controllers of the first instants, if the law is not time-invariant at once.
    start: tuple[Realization, ...] = ()

    @staticmethod
    def restored(stored: Any) -> Statement:
        """The statement that a file gives back as nested namespaces."""

        def system(value: Any) -> Any:
            return Realization(**vars(value)) if hasattr(value, "A") else value

        def quantity(q: Any) -> Quantity:
            data = {key: system(value) for key, value in q.data.items()}
            return Quantity(q.kind, q.rows, q.cols, q.weight, data)

        inequalities = (
            SumClaim(i.name, i.bound, tuple(map(quantity, i.terms)), system(i.plant))
            for i in stored.inequalities
        )
        return Statement(tuple(inequalities), stored.others, tuple(map(system, stored.start)))
