"""The names of a model's signals, and its partition into ``w``, ``u``, ``z`` and ``y``."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from robustl1.errors import OptionError
from robustl1.models import improper
from robustl1.models.algebra import Expression, Names
from robustl1.systems.channels import signal_names
from robustl1.systems.generalized import Partition, arrangement


def labels(model: Expression) -> tuple[list[str], list[str]]:
    """The names of the inputs and of the outputs, with python-control's defaults."""
    outputs, inputs = model.shape
    return (
        list(model.inputs or signal_names("u", inputs)),
        list(model.outputs or signal_names("y", outputs)),
    )


def check_names(given: Any, count: int, option: str) -> Names:
    """One name a signal. A single name for several gives ``name[0], name[1], ...``."""
    if given is None:
        return None
    if isinstance(given, str):
        given = [given] if count == 1 else signal_names(given, count)
    names = tuple(given) if isinstance(given, list | tuple | np.ndarray) else ()
    valid = all(isinstance(name, str) and name and "." not in name for name in names)
    if not valid or len(names) != count or len(set(names)) != count:
        raise OptionError(
            f"{option} must be {count} different name(s) without a dot, not {given!r}."
        )
    return tuple(map(str, names))


def named(model: Expression, inputs: Any, outputs: Any) -> Expression:
    """The model with those of the names that are given."""
    changes: dict[str, Any] = {}
    for key, given, base, count in (
        ("inputs", inputs, "u", model.shape[1]),
        ("outputs", outputs, "y", model.shape[0]),
    ):
        if names := check_names(given, count, key):
            changes[key] = None if list(names) == signal_names(base, count) else names
    return replace(model, **changes)


def selected(model: Expression, rows: Sequence[int], cols: Sequence[int]) -> Expression:
    """Some outputs and inputs."""
    return Expression(
        improper.tidy(term.select(list(rows), list(cols)) for term in model.terms),
        model.dt,
        model.inputs and tuple(model.inputs[j] for j in cols),
        model.outputs and tuple(model.outputs[i] for i in rows),
    )


def partitioned(
    model: Expression, nmeas: Partition, ncon: Partition, name: str, *, bare: bool = False
) -> Expression:
    """The model with ``y`` and ``u`` last. If it is ``bare``, it need have no other signals."""
    own = model.partition or (None, None)
    counts = own[0] if nmeas is None else nmeas, own[1] if ncon is None else ncon
    rows, cols, ny, nu, inputs, outputs = arrangement(*labels(model), *counts, name, bare)
    terms = tuple(term.select(rows, cols) for term in model.terms)
    return Expression(terms, model.dt, tuple(inputs), tuple(outputs), (ny, nu))
