"""Files and constant matrices."""

import os
import sys
from typing import Any

import numpy as np

from robustl1.errors import OptionError
from robustl1.files import loadmat, savemat
from robustl1.matlab.precedence import yielding
from robustl1.runtime import options
from robustl1.systems.realization import Array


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

    Examples
    --------
    >>> import tempfile
    >>> from robustl1.matlab import load, save
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(f"{folder}/data", {"mass": 2, "spring": 3})
    ...     load(f"{folder}/data", "mass")
    {'mass': 2.0}
    """
    return {name: yielding(value) for name, value in loadmat(path, names=names or None).items()}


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


def _shape(rows: Any, cols: Any) -> tuple[int, int]:
    if cols is None:
        rows, cols = rows if isinstance(rows, tuple | list) and len(rows) == 2 else (rows, rows)
    return options.count("rows", rows, minimum=0), options.count("cols", cols, minimum=0)


def eye(rows: Any, cols: int | None = None) -> Array:
    """Build an identity matrix.

    Parameters
    ----------
    rows : int or (int, int)
        The number of rows, or the shape.
    cols : int, optional
        The number of columns. By default the matrix is square.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from robustl1.matlab import eye
    >>> eye(1, 2)
    array([[1., 0.]])
    """
    return np.eye(*_shape(rows, cols))


def zeros(rows: Any, cols: int | None = None) -> Array:
    """Build a matrix of zeros. The zeros of a system are ``zero(sys)``.

    Parameters
    ----------
    rows, cols
        As for `eye`.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from robustl1.matlab import zeros
    >>> zeros(2).shape
    (2, 2)
    """
    return np.zeros(_shape(rows, cols))


def ones(rows: Any, cols: int | None = None) -> Array:
    """Build a matrix of ones.

    Parameters
    ----------
    rows, cols
        As for `eye`.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from robustl1.matlab import ones
    >>> ones(1, 2)
    array([[1., 1.]])
    """
    return np.ones(_shape(rows, cols))
