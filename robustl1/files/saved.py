"""A result that was loaded from a file.

It does not depend on the class that was saved, so it opens whatever became of that class.
"""

import html
from dataclasses import dataclass, field
from typing import Any

from robustl1.results import Info, Result
from robustl1.systems.realization import Array
from robustl1.verification import Statement


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Extended:
    """Gives the fields that a subclass added as attributes."""

    _extras: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)
    #: The fields that had no form in a MAT-file.
    _omitted: tuple[str, ...] = field(default=(), repr=False, compare=False)

    def __getattr__(self, name: str) -> Any:
        extras = vars(self).get("_extras", {})
        if name in extras:
            return extras[name]
        raise AttributeError(
            f"{name!r} is not in the file that this result was loaded from. A file keeps the "
            "numbers and systems of a design, not its methods: solve it again for those."
        )

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._extras]


@dataclass(frozen=True, kw_only=True)
class SavedInfo(Extended, Info):
    """The `Info` of a loaded result."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SavedResult(Extended, Result):
    """A `Result` with the summary and the extra fields of the design that made it."""

    _title: str  # type: ignore[misc]
    _rows: tuple[tuple[str, str], ...]
    #: What the design printed below its summary, such as a table of specifications.
    _appendix: str
    _weights: Array | None = None
    #: What the result claims, if the file says.
    _statement: Statement | None = None

    @property
    def _objective_weights(self) -> Array:
        return super()._objective_weights if self._weights is None else self._weights

    @property
    def between_samples(self) -> float | None:
        """The value that was saved; ``None`` in a file from before there was one."""
        return self._extras.get("between_samples")

    def _summary(self) -> list[tuple[str, str]]:
        return list(self._rows)

    def __repr__(self) -> str:
        return super().__repr__() + self._appendix

    def _repr_html_(self) -> str:
        appendix = f"<pre>{html.escape(self._appendix)}</pre>" if self._appendix else ""
        return super()._repr_html_() + appendix
