"""The file format: systems and results as structs of plain matrices, and back.

docs/files.md specifies it. Every file ever written must stay readable, so the names below are
spelled out and do not follow the classes. A new field needs a default for files that lack it. A
new meaning needs a new version, and the old reader stays.
"""

import contextlib
import dataclasses
import inspect
import json
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from robustl1.errors import RobustL1Error
from robustl1.files import assembly, physical, values
from robustl1.files.errors import FileError
from robustl1.files.saved import SavedInfo, SavedResult
from robustl1.models.model import UncertainModel
from robustl1.results import Result
from robustl1.search import Progress
from robustl1.systems.continuous import ContinuousPlant
from robustl1.systems.convert import realize
from robustl1.systems.generalized import GeneralizedPlant
from robustl1.verification import Statement, statement_of

#: The version in which each type is written. Releases that lack a type then ask for an upgrade.
VERSIONS = {"ss": 1, "tf": 1, "result": 1, "uss": 2}

Struct = dict[str, Any]

_SYSTEMS = ("controller", "closed_loop", "plant")
_RESULT = {"gamma": float, "lower_bound": float, "bound_scope": str, "status": str}
_INFO = {
    "method": str,
    "solver": str,
    "seconds": float,
    "tol": float,
    "floor": float,
    "iterations": int,
    "program_value": float,
    "taps": int,
    "horizon": int,
    "q_bound": float,
}


def to_record(value: Any, name: str) -> Struct | None:
    """The struct of a system or a result; ``None`` for anything else."""
    if isinstance(value, ct.StateSpace):
        kind, fields = "ss", _state_space_fields(value, name)
    elif isinstance(value, ct.TransferFunction):
        kind, fields = "tf", _transfer_fields(value, name)
    elif isinstance(value, UncertainModel):
        kind, fields = "uss", _model_fields(value)
    elif isinstance(value, Result):
        kind, fields = "result", _result_fields(value, name)
    else:
        return None
    return {"robustl1_type": kind, "format_version": float(VERSIONS[kind]), **fields}


def is_record(value: Any) -> bool:
    """Whether a value that was read from a file is a struct of this format."""
    return isinstance(value, dict) and {"robustl1_type", "format_version"} <= value.keys()


def from_record(struct: Struct, where: str) -> Any:
    """The system or result that `to_record` described. ``where`` names it in messages."""
    readers = {
        "ss": _read_state_space,
        "tf": _read_transfer,
        "uss": _read_model,
        "result": _read_result,
    }
    try:
        version = struct["format_version"].item()
        known = VERSIONS.get(struct["robustl1_type"], 1)
        if version > known:
            raise FileError(
                f"{where} has format version {version:g}, and this release of robustl1 reads up "
                f"to version {known}. Upgrade with pip install --upgrade robustl1."
            )
        return readers[struct["robustl1_type"]](struct, where)
    except FileError:
        raise
    except (LookupError, AttributeError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise FileError(
            f"{where} was changed after it was saved: {cause}. Save it again, or remove its "
            "field robustl1_type to load it as a plain struct."
        ) from error


def _texts(texts: Any) -> Any:
    return values.cell(list(texts), rows=len(texts))


def _matrices(system: Any, name: str) -> Struct:
    realization = realize(system, name)
    return {m: getattr(realization, m) for m in "ABCD"}


def _signal_fields(system: Any) -> Struct:
    return {
        "Ts": assembly.sample_time(system.dt),
        "any_time_base": float(system.dt is None),
        "InputName": _texts(system.input_labels),
        "OutputName": _texts(system.output_labels),
    }


def _read_signals(struct: Struct) -> tuple[Any, Struct]:
    dt = None if struct["any_time_base"].item() else assembly.time_base(struct["Ts"])
    return dt, {name.lower(): struct.get(name) for name in assembly.NAMES}


def _state_space_fields(system: ct.StateSpace, name: str) -> Struct:
    fields = _matrices(system, name) | _signal_fields(system)
    fields["StateName"] = _texts(system.state_labels)
    if isinstance(system, GeneralizedPlant):
        fields.update(nmeas=float(system.nmeas), ncon=float(system.ncon))
    return fields


def _read_state_space(struct: Struct, where: str) -> ct.StateSpace:
    matrices = assembly.state_matrices(*(struct[m] for m in "ABCD"))
    system = assembly.state_space(matrices, *_read_signals(struct))
    if "nmeas" in struct:
        return GeneralizedPlant(system, struct["nmeas"].item(), struct["ncon"].item())
    return system


def _transfer_fields(system: ct.TransferFunction, name: str) -> Struct:
    fields = {
        key: values.cell([np.array([p], dtype=float) for p in table.flat], rows=system.noutputs)
        for key, table in (("num", system.num_array), ("den", system.den_array))
    }
    pairs = zip(system.num_array.flat, system.den_array.flat, strict=True)
    if all(len(num) <= len(den) for num, den in pairs):
        fields |= _matrices(system, name)
    return fields | _signal_fields(system)


def _read_transfer(struct: Struct, where: str) -> ct.TransferFunction:
    return assembly.transfer_function(struct["num"], struct["den"], *_read_signals(struct))


def _model_fields(model: UncertainModel) -> Struct:
    fields = physical.form_fields(model._expression.form) | _signal_fields(model)
    fields["StateName"] = _texts(physical.state_names(model))
    if model.nmeas and model.ncon:
        fields.update(nmeas=float(model.nmeas), ncon=float(model.ncon))
    return fields


def _read_model(struct: Struct, where: str) -> UncertainModel:
    return physical.read_model(struct, *_read_signals(struct))


def _scalar_fields(owner: Any, kinds: dict[str, type]) -> Struct:
    given = {name: getattr(owner, name) for name in kinds}
    return {
        name: np.zeros((0, 0)) if value is None else (str if kinds[name] is str else float)(value)
        for name, value in given.items()
    }


def _read_scalars(struct: Struct, kinds: dict[str, type]) -> Struct:
    def read(value: Any, kind: type) -> Any:
        if kind is str:
            return values.text(value)
        return kind(value.item()) if value.size else None

    return {name: read(struct[name], kind) for name, kind in kinds.items()}


def _extra_fields(owner: Any, fixed: list[str], name: str) -> Struct:
    """The fields and properties beyond the ``fixed`` ones, as far as a MAT-file can hold them."""
    extras, types, omitted = {}, {}, list(getattr(owner, "_omitted", ()))
    properties = inspect.getmembers(
        type(owner), lambda m: isinstance(m, property | cached_property)
    )
    keys = [*values.public_fields(owner), *dict(properties), *getattr(owner, "_extras", ())]
    for key in filter(values.is_name, keys):
        if key not in fixed:
            with contextlib.suppress(values.NotStorable, RobustL1Error):
                value = getattr(owner, key)
                extras[key], types[key] = values.store(value, f"{name}.{key}", to_record)
            if key not in extras:
                omitted.append(key)
    return {"extras": extras, "extras_types": json.dumps(types), "omitted": _texts(omitted)}


def _with_extras(cls: type, fields: Struct, struct: Struct, where: str) -> Any:
    """Build ``cls``. An extra that the class has as a field of its own goes to that field."""
    extras = {
        key: values.restore(struct["extras"][key], description, lambda s: from_record(s, where))
        for key, description in json.loads(struct["extras_types"]).items()
    }
    own = {f.name: extras.pop(f.name) for f in dataclasses.fields(cls) if f.name in extras}
    return cls(**fields, **own, _extras=extras, _omitted=tuple(struct["omitted"].flat))


def _result_fields(result: Result, name: str) -> Struct:
    _ = result.between_samples  # so that the summary has it
    info, rows = result.info, result._summary()
    return {
        **{key: to_record(getattr(result, key), f"{name}.{key}") for key in _SYSTEMS},
        **_scalar_fields(result, _RESULT),
        "gap": float(result.gap),
        "design": result._title,
        "summary": values.cell([text for row in rows for text in row], rows=len(rows)),
        "appendix": repr(result).removeprefix(Result.__repr__(result)),
        "objective_weights": result._objective_weights,
        "info": {
            **_scalar_fields(info, _INFO),
            "history": np.array(info.history, dtype=float).reshape(-1, 3),
            "notes": _texts(info.notes),
            **_extra_fields(info, [*_INFO, "history", "notes"], f"{name}.info"),
        },
        **_extra_fields(result, [*_SYSTEMS, *_RESULT, "gap", "info"], name),
        **_statement_fields(result, name),
        **_continuous_fields(result),
    }


def _statement_fields(result: Result, name: str) -> Struct:
    stored, types = values.store(statement_of(result), f"{name}.statement", to_record)
    return {"statement": stored, "statement_types": json.dumps(types)}


def _continuous_fields(result: Result) -> Struct:
    if (plant := result._continuous) is None:
        return {}
    fields = {m: getattr(plant.system, m) for m in "ABCD"}
    fields |= {"delays": np.array([plant.delays]), "between_samples": float(result._counts_between)}
    return {"continuous": fields}


def _read_continuous(struct: Struct, plant: GeneralizedPlant) -> Struct:
    if (stored := struct.get("continuous")) is None:
        return {}
    system = assembly.state_matrices(*(stored[m] for m in "ABCD"))
    delays = tuple(stored["delays"].ravel().tolist())
    return {
        "_continuous": ContinuousPlant(system, plant.nmeas, plant.ncon, plant.dt, delays),
        "_counts_between": bool(stored["between_samples"].item()),
    }


def _read_statement(struct: Struct) -> Statement | None:
    if "statement" not in struct:
        return None
    types = json.loads(struct["statement_types"])
    return Statement.restored(values.restore(struct["statement"], types, lambda record: record))


def _read_result(struct: Struct, where: str) -> Result:
    stored = struct["info"]
    info = {
        **_read_scalars(stored, _INFO),
        "history": tuple(Progress(*row) for row in stored["history"].tolist()),
        "notes": tuple(map(values.text, stored["notes"].flat)),
    }
    fields = {
        **{key: from_record(struct[key], f"{key} of {where}") for key in _SYSTEMS},
        **_read_scalars(struct, _RESULT),
        "info": _with_extras(SavedInfo, info, stored, where),
        "_title": values.text(struct["design"]),
        "_rows": tuple(tuple(map(values.text, row)) for row in struct["summary"]),
        "_appendix": values.text(struct["appendix"]),
        "_weights": struct.get("objective_weights"),
        "_statement": _read_statement(struct),
    }
    fields |= _read_continuous(struct, fields["plant"])
    return _with_extras(SavedResult, fields, struct, where)
