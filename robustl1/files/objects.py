"""The private layouts in which MATLAB and Octave store ``ss``, ``tf`` and ``zpk`` objects."""

import warnings
from typing import Any

import numpy as np

from robustl1.errors import PlantError, RobustL1Warning
from robustl1.files import assembly
from robustl1.files.errors import UnsupportedObject
from robustl1.files.reading import MODEL_CLASSES, StoredObject

_CONVERTIBLE = {"pid", "pidstd", "pid2", "pidstd2", "idss", "idtf", "idproc", "idpoly", "idgrey"}
_PLAIN_MATRICES = "Save plain matrices instead: [A, B, C, D, Ts] = ssdata(sys)."

# Octave's sample time for a static gain, which fits any time base
_OCTAVE_STATIC = -2


def convert_object(value: StoredObject, name: str) -> Any:
    """A python-control system, or an `UnsupportedObject` that says why there is none."""
    if value.classname not in MODEL_CLASSES:
        if value.classname in _CONVERTIBLE:
            remedy = "Convert it with ss(...) before saving."
        elif value.classname in ("uss", "genss"):
            remedy = "Save the ss model that lftdata or getLFTModel gives."
        else:
            remedy = "Save its numbers as plain matrices."
        return UnsupportedObject(value.classname, f"Only ss, tf and zpk are converted. {remedy}")
    try:
        fields = _single(value)
        if "lti" in fields:
            return _from_octave(value.classname, fields)
        return _from_matlab(value.classname, fields, name)
    except PlantError as error:
        return UnsupportedObject(value.classname, str(error))
    except (LookupError, AttributeError, TypeError, ValueError):
        reason = f"It has the layout of an unknown release. {_PLAIN_MATRICES}"
        return UnsupportedObject(value.classname, reason)


def _single(value: StoredObject) -> dict[str, Any]:
    fields = value.properties
    if isinstance(fields, np.ndarray) and fields.size > 1:
        raise PlantError("It is an array of models. Save them one by one, or in a cell array.")
    return {**fields}


def _from_matlab(classname: str, fields: dict[str, Any], name: str) -> Any:
    data = _single(fields["Data_"])
    dt = assembly.time_base(data["Ts"])
    properties = {f"{kind.lower()}delay": lags for kind, lags in data["Delay"].items()}
    properties.update(
        inputname=fields.get("InputName_"),
        outputname=fields.get("OutputName_"),
        statename=data.get("StateName"),
    )
    if isinstance(data.get("Offsets"), dict):
        raise PlantError("It has Offsets, so it is affine. Set sys.Offsets = [] before saving.")
    unit = fields.get("TimeUnit_")
    if isinstance(unit, str) and unit not in ("", "seconds"):
        warnings.warn(
            f"{name} counts time in {unit}. Its numbers are kept, but python-control has no "
            "units: read its times and frequencies accordingly.",
            RobustL1Warning,
            stacklevel=2,
        )
    if classname == "tf":
        return assembly.transfer_function(data["num"], data["den"], dt, properties)
    if classname == "zpk":
        return assembly.zero_pole_gain(data["z"], data["p"], data["k"], dt, properties)
    system = assembly.state_matrices(*(data[m] for m in "abcde"))
    return assembly.state_space(system, dt, properties, properties.pop("internaldelay", ()))


def _from_octave(classname: str, fields: dict[str, Any]) -> Any:
    lti = _single(fields["lti"])
    dt = None if lti["tsam"].item() == _OCTAVE_STATIC else assembly.time_base(lti["tsam"])
    properties = {
        "inputname": lti["inname"],
        "outputname": lti["outname"],
        "statename": fields.get("stname"),
    }
    if classname == "ss":
        system = assembly.state_matrices(*(fields[m] for m in "abcde"))
        return assembly.state_space(system, dt, properties)
    num, den = ([[_single(p)["poly"] for p in row] for row in fields[m]] for m in ("num", "den"))
    return assembly.transfer_function(num, den, dt, properties)
