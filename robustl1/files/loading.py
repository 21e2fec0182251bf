"""Loading a MAT-file."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from robustl1.errors import OptionError, RobustL1Warning
from robustl1.files import records
from robustl1.files.errors import UnsupportedObject
from robustl1.files.objects import convert_object
from robustl1.files.paths import checked_path, with_suffix
from robustl1.files.reading import StoredObject, read_variables


def loadmat(
    path: str | os.PathLike[str], *, names: str | Sequence[str] | None = None
) -> dict[str, Any]:
    """Load the variables of a MAT-file, with its models as python-control systems.

    ``ss``, ``tf`` and ``zpk`` objects keep their sample times and signal names. With continuous
    delays they give an `UncertainModel`. MATLAB's own objects and version 7.3 files need the
    package mat-io: ``pip install 'robustl1[mat]'``.
    `system_from_matrices` makes a system of plain matrices.

    Parameters
    ----------
    path : str or path
        A file from MATLAB, from Octave's ``save -v7``, or from `savemat`. ``.mat`` may be
        left off.
    names : str or list of str, optional
        The variables to load. By default, all.

    Returns
    -------
    dict
        A scalar is a Python number, a matrix a dense array of two dimensions, text a ``str``, a
        struct a ``dict``, and a cell or struct array a ``list``. Systems and results from
        `savemat` come back as such. A value that cannot be converted exactly is an
        `UnsupportedObject`, and one warning names them all.

    Raises
    ------
    FileError
        If the file is missing, damaged, too large, not a MAT-file, from a later release, or in
        need of mat-io.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rl.savemat(f"{folder}/plant.mat", {"G": ct.ss(0.5, 1, 1, 0, 0.1), "mass": 2})
    ...     variables = rl.loadmat(f"{folder}/plant.mat")
    >>> variables["G"].dt, variables["mass"]
    (0.1, 2.0)
    """
    file = checked_path(path) if os.path.isfile(checked_path(path)) else with_suffix(path)
    names = [names] if isinstance(names, str) else names
    if names is not None and not (
        isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    ):
        raise OptionError(f"names must be a list of variable names, not {names!r}.")
    skipped: dict[UnsupportedObject, list[str]] = {}
    variables = {
        name: _converted(value, name, file, skipped)
        for name, value in read_variables(file, names).items()
    }
    if skipped:
        lines = (f"{', '.join(at)} ({why.classname}): {why.reason}" for why, at in skipped.items())
        message = "\n  ".join([f"{file} holds objects that were not converted:", *lines])
        warnings.warn(message, RobustL1Warning, stacklevel=2)
    return variables


def _converted(
    value: Any, name: str, file: Path, skipped: dict[UnsupportedObject, list[str]]
) -> Any:
    """A value as users get it. ``name`` is what MATLAB would call it."""
    if isinstance(value, StoredObject):
        value = convert_object(value, name)
    if isinstance(value, UnsupportedObject):
        skipped.setdefault(value, []).append(name)
    elif records.is_record(value):
        return records.from_record(value, f"{name} in {file}")
    elif isinstance(value, dict):
        return {key: _converted(v, f"{name}.{key}", file, skipped) for key, v in value.items()}
    elif isinstance(value, np.ndarray) and value.dtype.kind == "O":
        items = np.empty(value.shape, dtype=object)
        for at, item in np.ndenumerate(value):
            position = ",".join(str(i + 1) for i in at)
            items[at] = _converted(item, f"{name}{{{position}}}", file, skipped)
        return (items.ravel() if items.size in (0, *items.shape) else items).tolist()
    elif isinstance(value, np.ndarray) and value.size == 1:
        return value.item()
    return value
