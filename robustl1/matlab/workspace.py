"""Variables in files."""

import os
import sys
from typing import Any

from robustl1.errors import OptionError
from robustl1.files import loadmat, savemat
from robustl1.matlab.arguments import Struct
from robustl1.matlab.lti.classes import adopted


def load(path: str | os.PathLike[str], *names: str) -> dict[str, Any]:
    """Load a MAT-file, as `robustl1.loadmat` does.

    MATLAB's ``load plant`` without an output is ``globals().update(load("plant"))``.

    Parameters
    ----------
    path : str or path
        The file. ``.mat`` may be left off.
    *names : str
        The variables to load. By default, all.

    Returns
    -------
    dict
        Its entries, and those of the structs in it, are attributes too.

    Examples
    --------
    >>> import tempfile
    >>> from robustl1.matlab import load, save
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(f"{folder}/data", {"mass": 2, "spring": 3})
    ...     load(f"{folder}/data", "mass")
    {'mass': 2.0}
    """
    return adopted(_with_fields(loadmat(path, names=names or None)))


def _with_fields(value: Any) -> Any:
    if type(value) is dict:
        return Struct({name: _with_fields(part) for name, part in value.items()})
    if type(value) is list:
        return [_with_fields(part) for part in value]
    return adopted(value) if isinstance(value, list) else value


def save(path: str | os.PathLike[str], *names: Any) -> None:
    """Save variables in a MAT-file, as `robustl1.savemat` does.

    Parameters
    ----------
    path : str or path
        The file. ``.mat`` may be left off.
    *names : str or dict
        Names of the caller's variables, or dicts of values by name.

    Examples
    --------
    >>> import tempfile
    >>> from robustl1.matlab import load, save, tf
    >>> G = tf(1, [1, -0.5], 0.1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(f"{folder}/plant", "G")
    ...     load(f"{folder}/plant")["G"].dt
    0.1
    """
    caller = sys._getframe(1)
    known = {**caller.f_globals, **caller.f_locals}
    variables = {}
    for name in names or [None]:
        if isinstance(name, dict):
            variables.update(name)
        elif isinstance(name, str) and name in known:
            variables[name] = known[name]
        else:
            shown = repr(name) if isinstance(name, str | None) else f"a {type(name).__name__}"
            raise OptionError(
                f"save takes names of existing variables, as in save('design', 'K'), not {shown}."
            )
    savemat(path, variables)
