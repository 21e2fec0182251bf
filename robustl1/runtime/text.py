"""The layout of a printed summary."""

from collections.abc import Collection


def summary_text(title: str, rows: Collection[tuple[str, str]]) -> str:
    """A title, and below it one line for each name and its text, in two columns."""
    width = max(len(name) for name, _ in rows)
    return "\n".join([title, *(f"  {name:<{width}}  {text}" for name, text in rows)])
