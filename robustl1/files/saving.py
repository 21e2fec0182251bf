"""Saving a MAT-file."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import control as ct
import scipy.io

from robustl1.errors import OptionError
from robustl1.files import records, values
from robustl1.files.errors import FileError
from robustl1.files.paths import with_suffix
from robustl1.models.model import UncertainModel
from robustl1.results import Result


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
        If a name or a value has no form in MATLAB.
    FileError
        If the file cannot be written. An existing one is then left as it was.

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
        try:
            stored[name] = values.store(value, name, records.to_record)[0]
        except (values.NotStorable, RecursionError) as error:
            cause = f"{name} contains itself" if isinstance(error, RecursionError) else error
            raise OptionError(
                f"{cause}, which a MAT-file cannot hold. Pass state-space systems, transfer "
                "functions, results, numbers, arrays, text, or lists and dicts of these."
            ) from None
    _write(file, stored)


def _write(file: Path, stored: dict[str, Any]) -> None:
    """Write beside the file and rename, so that no reader sees half of it."""
    target = Path(os.path.realpath(file))
    if os.path.exists(target) and not os.path.isfile(target):
        raise FileError(f"{file} is not a regular file. Pass the name of a file.")
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as stream:
            scipy.io.savemat(stream, stored, long_field_names=True, do_compression=True)
            stream.flush()
            os.fsync(stream.fileno())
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
