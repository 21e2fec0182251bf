"""Python values as MATLAB values, and the description that restores their types.

The description is a list ``[kind, ...]`` that JSON can hold. It belongs to the file format, so
a kind never changes its meaning.
"""

import dataclasses
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse

Description = list[Any]

# Doubles hold every whole number up to this one. A seed can be larger.
_EXACT = 2**53


class NotStorable(Exception):
    """A value has no form in a MAT-file. The argument says which, and why."""


def is_name(name: object) -> bool:
    """Whether MATLAB accepts ``name`` for a variable or a field."""
    return isinstance(name, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,62}", name) is not None


def cell(items: Sequence[Any], rows: int = 1) -> Any:
    """A cell array, filled row by row."""
    array = np.empty(len(items), dtype=object)
    for i, item in enumerate(items):
        array[i] = item
    return array.reshape(rows, -1) if len(items) else array.reshape(0, 0)


def public_fields(value: Any) -> dict[str, Any]:
    """The public fields of a dataclass, named tuple or namespace."""
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
    else:
        names = list(value._fields if hasattr(value, "_fields") else vars(value))
    return {name: getattr(value, name) for name in names if is_name(name)}


def store(value: Any, name: str, record: Callable[[Any, str], Any]) -> tuple[Any, Description]:
    """What to hand to SciPy for ``value``, and its description.

    ``record`` gives the struct of a system or result, and ``None`` for anything else.
    """
    if (struct := record(value, name)) is not None:
        return struct, ["record"]
    if value is None:
        return np.zeros((0, 0)), ["none"]
    if isinstance(value, str):
        return str(value), ["str"]
    if isinstance(value, bool | np.bool_):
        return np.array([[value]]), ["bool"]
    if isinstance(value, numbers.Integral) and abs(int(value)) > _EXACT:
        return str(value), ["digits"]
    if isinstance(value, numbers.Complex):
        if not isinstance(value, numbers.Real):
            return complex(value), ["complex"]
        return float(value), ["int" if isinstance(value, numbers.Integral) else "float"]
    if scipy.sparse.issparse(value):
        return value, ["array", "float64", list(value.shape)]
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        # Integer matrices do not multiply in MATLAB, so they become doubles.
        wide = {"b": bool, "c": complex}.get(value.dtype.kind, float)
        if value.dtype.kind in "iu" and np.abs(value.astype(float)).max(initial=0) >= _EXACT:
            wide = value.dtype.type
        return np.atleast_2d(value).astype(wide), ["array", value.dtype.name, list(value.shape)]
    if isinstance(value, np.ndarray) and value.dtype.kind in "OUT":
        return store(value.tolist(), name, record)
    if isinstance(value, Mapping):
        if not all(map(is_name, value)):
            pairs, description = store([list(pair) for pair in value.items()], name, record)
            return pairs, ["pairs", description]
        return _store_fields(value, "dict", name, record)
    instance = dataclasses.is_dataclass(value) and not isinstance(value, type)
    if instance or isinstance(value, SimpleNamespace) or hasattr(value, "_fields"):
        return _store_fields(public_fields(value), "namespace", name, record)
    if isinstance(value, list | tuple | range):
        return _store_sequence(value, name, record)
    raise NotStorable(f"{name} is a {type(value).__name__}")


def _store_fields(
    fields: Mapping[str, Any], kind: str, name: str, record: Callable[[Any, str], Any]
) -> tuple[Any, Description]:
    stored = {key: store(value, f"{name}.{key}", record) for key, value in fields.items()}
    description = {key: pair[1] for key, pair in stored.items()}
    return {key: pair[0] for key, pair in stored.items()}, [kind, description]


def _store_sequence(
    items: Sequence[Any], name: str, record: Callable[[Any, str], Any]
) -> tuple[Any, Description]:
    """Numbers make a row, rows of one length make a matrix, and anything else a cell array."""
    kind = "list" if isinstance(items, list) else "tuple"
    stored = [store(item, f"{name}[{i}]", record) for i, item in enumerate(items)]
    parts, descriptions = [pair[0] for pair in stored], [pair[1] for pair in stored]
    if all(d[0] in ("bool", "int", "float", "complex") for d in descriptions):
        row = np.array([np.ravel(part)[0] for part in parts])
        return row.reshape(min(1, len(row)), len(row)), [kind, "row", descriptions]
    rows = all(d[1:2] == ["row"] and d[2] for d in descriptions)
    if rows and len({part.size for part in parts}) == 1:
        return np.vstack(parts), [kind, "matrix", descriptions]
    return cell(parts), [kind, "cell", descriptions]


def restore(value: Any, description: Description, record: Callable[[Any], Any]) -> Any:
    """The inverse of `store`, on a value that was read from a file."""
    match description:
        case ["record"]:
            return record(value)
        case ["none"]:
            return None
        case ["str"]:
            return text(value)
        case ["digits"]:
            return int(value)
        case ["complex"]:
            return complex(value.item())
        case ["bool" | "int" | "float" as kind]:
            return {"bool": bool, "int": int, "float": float}[kind](value.item().real)
        case ["array", dtype, shape]:
            return value.astype(dtype).reshape(shape)
        case ["pairs", inner]:
            return dict(restore(value, inner, record))
        case ["dict" | "namespace" as kind, fields]:
            items = {key: restore(value[key], inner, record) for key, inner in fields.items()}
            return items if kind == "dict" else SimpleNamespace(**items)
        case ["list" | "tuple" as kind, layout, inner]:
            parts = value if layout == "matrix" else value.ravel()
            entries = [restore(p, d, record) for p, d in zip(parts, inner, strict=True)]
            return entries if kind == "list" else tuple(entries)
    raise ValueError(f"unknown description {description}")


def text(value: Any) -> str:
    """Text that was read from a file, where empty text may look like ``[]``."""
    if isinstance(value, str):
        return value
    if value.size:
        raise TypeError("text was expected")
    return ""
