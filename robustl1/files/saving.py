"""Saving a MAT-file."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import control as ct
import numpy as np
import scipy.io
import scipy.sparse

from robustl1.errors import OptionError, warn
from robustl1.files import container, records, values
from robustl1.files.errors import FileError
from robustl1.files.loading import Conversion
from robustl1.files.paths import with_suffix
from robustl1.files.reading import read_variables
from robustl1.models.model import UncertainModel
from robustl1.results import Result
from robustl1.runtime import options

# The doubles in 2 GB, which is the most that one variable of a version 7 file holds.
_MAX_NUMBERS = 2**28
# An item of a list takes as much memory as this many numbers while it is converted.
_ITEM_COST = 25


def savemat(
    path: str | os.PathLike[str], variables: Mapping[str, Any] | Result | ct.LTI | UncertainModel
) -> None:
    """Save systems, results and plain values in a file that MATLAB and Octave read.

    A system becomes a struct ``s`` for ``ss(s.A, s.B, s.C, s.D, s.Ts)``. A result becomes a
    struct of its systems, its certificate and its other fields. An `UncertainModel` keeps its
    parameters and its delays. `loadmat` gives them all back, in this release and in every later
    one. The file appears whole or not at all.

    Parameters
    ----------
    path : str or path
        The file, which is replaced if it exists. Without a suffix it gets ``.mat``.
    variables : dict, Result or system
        Values by name: systems, results, numbers, arrays, text, and lists and dicts of these.
        A lone result is saved as ``result``, and a lone system as ``sys``.

    Raises
    ------
    OptionError
        If a name or a value has no form in MATLAB, or a variable is beyond the 2 GB that the
        format allows, or has more than 200 levels of nesting.
    FileError
        If the file cannot be written. An existing one is then left as it was.

    Warns
    -----
    RobustL1Warning
        If the file was written for MATLAB, but `loadmat` would refuse it, as it does beyond 50
        million numbers.

    Examples
    --------
    >>> import robustl1 as rl
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rl.savemat(f"{folder}/plant.mat", {"P": rl.examples.multiblock()})
    ...     rl.loadmat(f"{folder}/plant.mat")["P"].output_labels
    ['e1', 'e2', 'y']
    """
    file = with_suffix(path)
    if isinstance(variables, Result | ct.LTI | UncertainModel):
        variables = {"result" if isinstance(variables, Result) else "sys": variables}
    if not isinstance(variables, Mapping):
        raise OptionError(
            f"variables must be a dict such as {{'K': K}}, not {type(variables).__name__}."
        )
    stored = {}
    for name, value in variables.items():
        if not values.is_name(name):
            raise OptionError(
                f"variables has the name {name!r}, which MATLAB refuses. Start it with a letter, "
                "and use at most 63 letters, digits and underscores."
            )
        _check_extent(name, value)
        try:
            stored[name] = values.store(value, name, records.to_record)[0]
        except (values.NotStorable, RecursionError) as error:
            cause = f"{name} is nested too deeply" if isinstance(error, RecursionError) else error
            raise OptionError(
                f"{cause}, which a MAT-file cannot hold. Pass state-space systems, transfer "
                "functions, results, numbers, arrays, text, or lists and dicts of these."
            ) from None
    if refusal := _write(file, stored):
        warn(f"{file} was written, but loadmat will refuse it. {refusal}")


def _check_extent(name: str, value: Any) -> None:
    """Refuse what is too large or too deep, before anything is copied."""
    known: dict[int, float] = {}

    def size(item: Any, around: tuple[int, ...]) -> float:
        if isinstance(item, range):
            return _ITEM_COST * options.entries(item)
        if scipy.sparse.issparse(item):
            return 2.0 * item.nnz + item.shape[-1]
        if isinstance(item, np.ndarray) and item.dtype.kind != "O":
            return item.size
        if not isinstance(item, Mapping | list | tuple | np.ndarray):
            return 0.0
        if id(item) in around or len(around) >= container.MAX_DEPTH:
            cause = "contains itself" if id(item) in around else "is nested too deeply"
            raise OptionError(
                f"{name} {cause}. The limit is {container.MAX_DEPTH} levels of lists and dicts."
            )
        if id(item) not in known:
            parts = item.values() if isinstance(item, Mapping) else getattr(item, "flat", item)
            known[id(item)] = sum(_ITEM_COST + size(part, (*around, id(item))) for part in parts)
        return known[id(item)]

    if size(value, ()) > _MAX_NUMBERS:
        raise OptionError(
            f"{name} is beyond the size limit of 2 GB for one variable of a MAT-file. Save it in "
            "parts."
        )


def _refusal(draft: Path, file: Path) -> str | None:
    """Why `loadmat` would refuse the draft, in words that name ``file``."""
    try:
        conversion = Conversion(draft)
        for name, value in read_variables(draft, None).items():
            conversion.variable(name, value)
    except FileError as error:
        return str(error).replace(str(draft), str(file))
    return None


def _write(file: Path, stored: dict[str, Any]) -> str | None:
    """Write beside the file and rename, so that no reader sees half of it. Return `_refusal`."""
    target = Path(os.path.realpath(file))
    if os.path.exists(target) and not os.path.isfile(target):
        raise FileError(f"{file} is not a regular file. Pass the name of a file.")
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as stream:
            scipy.io.savemat(stream, stored, long_field_names=True, do_compression=True)
            stream.flush()
            os.fsync(stream.fileno())
        refusal = _refusal(draft, file)
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except (OSError, scipy.io.matlab.MatWriteError) as error:
        raise FileError(
            f"{file} cannot be written: {getattr(error, 'strerror', None) or error}. Check that "
            "its folder exists, may be written and has room."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    return refusal
