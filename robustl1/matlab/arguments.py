"""MATLAB's ways to leave an argument out and to pass options."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from robustl1.errors import OptionError
from robustl1.results import Result
from robustl1.systems.weighting import is_empty

Options = Mapping[str, Any] | None


def given(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that are neither ``None`` nor ``[]``."""
    return {name: value for name, value in arguments.items() if not is_empty(value)}


def solve_options(solve: Callable[..., Result], opts: Any, keywords: Mapping[str, Any]) -> Any:
    """The options for ``solve``, from MATLAB's options argument and from keywords."""
    if not is_empty(opts) and not isinstance(opts, Mapping):
        raise OptionError(f"opts must be a dict such as {{'tol': 1e-3}}, not {opts!r}.")
    chosen = given({} if is_empty(opts) else opts) | given(keywords)
    parameters = inspect.signature(solve).parameters.values()
    known = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    if unknown := [repr(name) for name in chosen if name not in known]:
        raise OptionError(
            f"This design has no option {', '.join(unknown)}. Choose from {', '.join(known)}."
        )
    return chosen
