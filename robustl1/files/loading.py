"""Loading a MAT-file."""

import os
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import control as ct
import numpy as np

from robustl1.errors import OptionError, RobustL1Warning
from robustl1.files import assembly, container, records
from robustl1.files.errors import UnsupportedObject
from robustl1.files.objects import convert_object
from robustl1.files.paths import checked_path, with_suffix
from robustl1.files.reading import StoredObject, read_variables
from robustl1.results import Result


def loadmat(
    path: str | os.PathLike[str], *, names: str | Sequence[str] | None = None
) -> dict[str, Any]:
    """Load the variables of a MAT-file, with its models as python-control systems.

    ``ss``, ``tf`` and ``zpk`` objects keep their sample times and signal names. With continuous
    delays they give an `UncertainModel`, as a ``uss`` does. An array of models gives a list.
    MATLAB's own objects and version 7.3 files need the package mat-io:
    ``pip install 'robustl1[mat]'``.
    `system_from_matrices` makes a system of plain matrices.

    Parameters
    ----------
    path : str or path
        A file from MATLAB, from Octave's ``save`` or ``save -v7``, or from `savemat`. ``.mat``
        may be left off.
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
        If the file is missing, damaged, not a MAT-file, from a later release, or in need of
        mat-io. Also if it holds more than 50 million numbers, or 200 levels of nesting.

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
    conversion, stored = Conversion(file), read_variables(file, names)
    variables = {name: conversion.variable(name, value) for name, value in stored.items()}
    if skipped := conversion.skipped:
        lines = (f"{', '.join(at)} ({why.classname}): {why.reason}" for why, at in skipped.items())
        message = "\n  ".join([f"{file} holds objects that were not converted:", *lines])
        warnings.warn(message, RobustL1Warning, stacklevel=2)
    return variables


class Conversion:
    """Turns the variables of one file into what users get."""

    def __init__(self, file: Path) -> None:
        self._file = file
        # A delay is one number in the file, and many states in the model.
        self._allowance = container.SizeAllowance(file)
        #: What could not be converted, and where it is.
        self.skipped: dict[UnsupportedObject, list[str]] = {}

    def variable(self, name: str, value: Any) -> Any:
        """One variable, converted."""
        try:
            return self._converted(value, name)
        except RecursionError:
            raise container.too_deep(self._file, name) from None

    def _counted(self, name: str, model: Any) -> Any:
        if isinstance(model, ct.TransferFunction):
            size = sum(map(len, (*model.num_array.flat, *model.den_array.flat)))
        else:
            size = (model.nstates + model.noutputs) * (model.nstates + model.ninputs)
        self._allowance.spend(name, size)
        return model

    def _converted(self, value: Any, name: str) -> Any:
        """``name`` is what MATLAB would call the value."""
        if isinstance(value, StoredObject):
            value = convert_object(value, name, partial(self._counted, name))
        if isinstance(value, UnsupportedObject):
            self.skipped.setdefault(value, []).append(name)
        elif records.is_record(value):
            record = records.from_record(value, f"{name} in {self._file}")
            return record if isinstance(record, Result) else self._counted(name, record)
        elif isinstance(value, dict):
            return {key: self._converted(v, f"{name}.{key}") for key, v in value.items()}
        elif isinstance(value, np.ndarray) and value.dtype.kind == "O":
            if not value.size:
                return []
            items = np.empty(value.shape, dtype=object)
            for at, item in np.ndenumerate(value):
                position = ",".join(str(i + 1) for i in at)
                items[at] = self._converted(item, f"{name}{{{position}}}")
            return (items.ravel() if items.size in items.shape else items).tolist()
        elif isinstance(value, np.ndarray) and value.size == 1:
            is_period = name.rpartition(".")[2].lower() == "ts"
            return np.asarray(assembly.as_typed(value) if is_period else value).item()
        return value
