"""The list of specifications that a result shows."""

import html
from dataclasses import dataclass

from robustl1.results import Result


@dataclass(frozen=True, kw_only=True)
class Specification:
    """One gain of the objective, or one limit, with what the returned loop achieves.

    Attributes
    ----------
    name : str
        The gain or envelope, as it was written.
    weight : float or None
        Its weight, if it is part of the objective.
    limit : float or None
        Its limit, if it is a constraint. That of an envelope is 0.
    achieved : float
        Its value over infinite time and all frequencies, without the weight. That of an envelope
        is the largest excursion beyond a bound.
    program_value : float or None
        Its value within the horizon, if one was given.
    met : bool
        False if ``achieved`` exceeds ``limit`` by more than rounding errors.
    """

    name: str
    weight: float | None
    limit: float | None
    achieved: float
    program_value: float | None
    met: bool


def aligned(cells: list[list[str]]) -> str:
    """Lines of cells as a plain-text table."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in cells)


class SpecificationTable(tuple[Specification, ...]):
    """The gains of the objective and then the limits, in the order given. It prints as a table."""

    def _cells(self) -> list[list[str]]:
        cells = [["specification", "limit", "achieved", "in horizon", ""]]
        for row in self:
            scaled = "" if row.weight in (None, 1) else f" (weight {row.weight:.4g})"
            limit = f"minimized{scaled}" if row.limit is None else f"{row.limit:.6g}"
            within = "" if row.program_value is None else f"{row.program_value:.6g}"
            cells.append(
                [row.name, limit, f"{row.achieved:.6g}", within, "EXCEEDED" * (not row.met)]
            )
        used = [j for j in range(5) if any(line[j] for line in cells[1:])]
        return [[line[j] for j in used] for line in cells]

    def __repr__(self) -> str:
        return aligned(self._cells())

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        lines = (
            "".join(cell("td" if i else "th", html.escape(text)) for text in line)
            for i, line in enumerate(self._cells())
        )
        return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SpecifiedResult(Result):
    """A design to specifications.

    Attributes
    ----------
    specifications : tuple of Specification
        The gains of the objective and then the limits, each with ``name``, ``weight``,
        ``limit``, ``achieved``, ``program_value`` and ``met``.
    """

    _takes_limits = True

    specifications: SpecificationTable

    @property
    def _objective(self) -> str:  # type: ignore[override]
        first, *others = (row for row in self.specifications if row.weight is not None)
        if others or first.weight != 1:
            return "weighted sum of gains"
        return "peak-to-peak gain" if first.name == "PeakGain()" else first.name

    @property
    def _tabulated(self) -> bool:
        """Whether the table says more than ``gamma`` does."""
        return len(self.specifications) > 1 or self.specifications[0].program_value is not None

    def __repr__(self) -> str:
        lines = repr(self.specifications).splitlines() if self._tabulated else []
        return "\n".join([super().__repr__(), *(f"    {line}" for line in lines)])

    def _repr_html_(self) -> str:
        table = self.specifications._repr_html_() if self._tabulated else ""
        return super()._repr_html_() + table
