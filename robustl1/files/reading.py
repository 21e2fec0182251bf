"""From a MAT-file to values that no longer depend on the library that read them.

A value is an array of two or more dimensions, a ``str``, a ``dict`` (a struct), an array of
objects (a cell or struct array), a `StoredObject` or an `UnsupportedObject`.
"""

import io
import math
import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse

from robustl1.errors import RobustL1Error, warn
from robustl1.files import container, octave_text
from robustl1.files.errors import FileError, MissingFileError, UnsupportedObject
from robustl1.runtime.silence import silenced

MODEL_CLASSES = ("ss", "tf", "zpk")
UNCERTAIN_CLASSES = ("uss", "umat", "ureal", "ultidyn")
# In older files the numbers alone were such an object, inside one of the older kind.
_MODEL_DATA = {kind: kind for kind in MODEL_CLASSES} | {
    f"ltipack.{kind}data": kind for kind in MODEL_CLASSES
}
# Octave's text may start with a user's own comments.
_START_BYTES = 4096

_INSTALL = "Install it with pip install 'robustl1[mat]'"


@dataclass(frozen=True, eq=False)
class StoredObject:
    """An object of MATLAB or Octave. Its properties are converted only when asked for."""

    classname: str
    stored: Any

    @property
    def properties(self) -> Any:
        """The properties as a ``dict``, or as an array of them for an array of objects."""
        return _neutral(self.stored)


def read_variables(path: Path, names: Sequence[str] | None) -> dict[str, Any]:
    """Read all variables of a file, or those in ``names``."""
    if not os.path.exists(path):
        raise MissingFileError(f"{path} does not exist. Check its name and folder.")
    if not path.is_file():
        raise FileError(f"{path} is not a regular file. Pass the name of a MAT-file.")
    try:
        stream = path.open("rb")
    except OSError as error:
        raise FileError(f"{path} cannot be opened: {error.strerror}.") from error
    with stream:
        try:
            start = stream.read(_START_BYTES)
            if octave_text.is_octave_text(start):
                return _read_text(path, stream, names)
            header = start[: container.HEADER_BYTES]
            version = container.file_version(path, header)
            with silenced():
                if version == "4":
                    return _read_version_4(path, stream, names)
                if version == "5":
                    return _read_version_5(path, stream, header, names)
                return _read_hdf5(path, names)
        except (RobustL1Error, Warning):
            raise
        except RecursionError:
            raise container.too_deep(path, "a variable") from None
        except Exception as error:  # the libraries raise almost anything on bad data
            raise container.damaged(path, error) from error


def _chosen(path: Path, present: Collection[str], names: Sequence[str] | None) -> list[str]:
    if missing := [name for name in names or () if name not in present]:
        raise FileError(
            f"{path} has no variable {', '.join(missing)}. It holds {', '.join(present) or 'none'}."
        )
    return [name for name in present if names is None or name in names]


def _read_text(path: Path, stream: BinaryIO, names: Sequence[str] | None) -> dict[str, Any]:
    file = octave_text.TextFile(path, stream, StoredObject)
    values = file.variables(names)
    if file.ends_abruptly:
        warn(
            f"{path} ends in a number, where Octave writes a line end. If the file was cut "
            "short, that number has lost digits: save it again."
        )
    return {name: values[name] for name in _chosen(path, values, names)}


def _read_version_4(path: Path, stream: BinaryIO, names: Sequence[str] | None) -> dict[str, Any]:
    shapes = {name: shape for name, shape, _ in scipy.io.whosmat(stream)}
    chosen, allowance = _chosen(path, shapes, names), container.SizeAllowance(path)
    for name in chosen:
        allowance.spend(name, math.prod(map(int, shapes[name])))
    values = scipy.io.loadmat(stream, variable_names=chosen)
    return {name: _neutral(values[name], floats=True) for name in chosen}


def _read_version_5(
    path: Path, stream: BinaryIO, header: bytes, names: Sequence[str] | None
) -> dict[str, Any]:
    directory = container.Directory(path, stream, header)
    values: dict[str, Any] = {}
    with_objects = []
    for name in _chosen(path, [name for name in directory.entries if name], names):
        entry = directory.entries[name]
        contents = directory.unpack(entry)
        models = [_MODEL_DATA[kind] for kind in contents.opaque if kind in _MODEL_DATA]
        if models and "" not in directory.entries:
            raise container.damaged(path, "it ends before the data of its MATLAB objects")
        if models and _matio() is None:
            raise FileError(
                f"{path} holds {name}, with a MATLAB {models[0]} object, and reading one needs the "
                f"package mat-io. {_INSTALL}, or save plain matrices in MATLAB: [A, B, C, D, Ts] = "
                "ssdata(sys); save('plant.mat', 'A', 'B', 'C', 'D', 'Ts'). names=[...] loads only "
                "the other variables."
            )
        if entry.classname and entry.classname not in (
            *MODEL_CLASSES,
            *UNCERTAIN_CLASSES,
            "string",
        ):
            values[name] = StoredObject(entry.classname, None)
        elif contents.opaque and _matio() is not None:
            values[name] = None
            with_objects.append(name)
        elif entry.classname:
            values[name] = UnsupportedObject(entry.classname, f"It needs mat-io. {_INSTALL}.")
        else:
            # mat_dtype widens doubles that were packed as integers, but drops imaginary parts.
            alone = io.BytesIO(header + contents.element)
            value = scipy.io.loadmat(alone, mat_dtype=not contents.complex, variable_names=name)
            values[name] = _neutral(value[name], floats=contents.complex)
    if with_objects:
        if "" in directory.entries:
            directory.unpack(directory.entries[""])
        values.update(_read_with_matio(path, with_objects))
    return values


def _read_hdf5(path: Path, names: Sequence[str] | None) -> dict[str, Any]:
    if _matio() is None:
        raise FileError(
            f"{path} is a version 7.3 MAT-file, and reading one needs the package mat-io. "
            f"{_INSTALL}, or save plain matrices in MATLAB with save('-v7', ...)."
        )
    import h5py

    with h5py.File(path, "r") as file:
        chosen = _chosen(path, [name for name in file if not name.startswith("#")], names)
        allowance = container.SizeAllowance(path)
        for name in [*chosen, *({"#subsystem#"} & set(file))]:
            container.count_hdf5(file[name], name, allowance, shared=name.startswith("#"))
    return _read_with_matio(path, chosen)


def _matio() -> Any:
    try:
        import matio
    except ImportError:
        return None
    return matio


def _read_with_matio(path: Path, names: list[str]) -> dict[str, Any]:
    """Read the variables together, or one by one if that fails, so that none stops another."""
    try:
        values = _matio().load_from_mat(str(path), variable_names=list(names))
        return {name: _neutral(values[name]) for name in names}
    except Exception as error:
        if len(names) == 1:
            reason = f"mat-io cannot read it ({error}). Save its numbers as plain matrices."
            return {names[0]: UnsupportedObject("unreadable", reason)}
        return {name: _read_with_matio(path, [name])[name] for name in names}


def _neutral(value: Any, floats: bool = False) -> Any:
    """Convert what SciPy or mat-io returned. With ``floats``, integers are packed doubles."""
    if isinstance(value, StoredObject | UnsupportedObject):
        return value
    kind = type(value).__name__
    if kind == "MatlabFunction":
        return StoredObject("function_handle", None)
    if hasattr(value, "properties"):
        return StoredObject(value.classname, value.properties)
    if kind == "MatlabOpaque":
        return UnsupportedObject("MATLAB", f"Even its class needs mat-io. {_INSTALL}.")
    if classname := getattr(value, "classname", None):
        return StoredObject(classname, np.asarray(value) if isinstance(value, np.ndarray) else None)
    if isinstance(value, dict):
        return {name: _neutral(item, floats) for name, item in value.items()}
    if scipy.sparse.issparse(value):
        return _dense(value)
    if value is None or kind == "MatlabCanonicalEmpty":
        return np.zeros((0, 0))
    if isinstance(value, np.generic | int | float):
        value = np.atleast_2d(value)
    if isinstance(value, np.ndarray):
        return _neutral_array(value, floats)
    return value if isinstance(value, str) else StoredObject(kind, None)


def _neutral_array(array: Any, floats: bool) -> Any:
    if array.dtype.kind in "UT":
        texts = np.array([str(text) for text in array.flat], dtype=object)
        return "".join(texts) if array.size <= 1 else texts.reshape(len(array), -1)
    if array.dtype.names is None and array.dtype.kind != "O":
        widen = floats and array.dtype.kind in "iu" and array.itemsize < 8
        return np.array(array, dtype=float if widen else array.dtype.newbyteorder("="))
    fields = array.dtype.names
    if array.size == 1 and fields is None and array.flat[0] is None:  # a struct without fields
        return {}
    items = np.empty(array.shape, dtype=object)
    for index, item in np.ndenumerate(array):
        items[index] = _neutral({name: item[name] for name in fields} if fields else item, floats)
    return items.item() if fields and items.size == 1 else items


def _dense(matrix: Any) -> Any:
    # SciPy's own conversion refuses big-endian data, and trusts the indices.
    if matrix.format == "coo":
        rows, cols = matrix.row, matrix.col
    else:
        rows = matrix.indices
        cols = np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr).clip(0, len(rows)))
    dense = np.zeros(matrix.shape, dtype=complex if matrix.dtype.kind == "c" else float)
    dense[rows, cols] = matrix.data
    return dense
