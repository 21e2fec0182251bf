"""The private layouts in which MATLAB and Octave store their models."""

from collections.abc import Callable
from typing import Any

import numpy as np

from robustl1.errors import PlantError, RobustL1Error, warn
from robustl1.files import assembly, physical
from robustl1.files.errors import FileError, UnsupportedObject
from robustl1.files.reading import MODEL_CLASSES, UNCERTAIN_CLASSES, StoredObject
from robustl1.models.elements import ultidyn, ureal, uss

_CONVERTIBLE = {"pid", "pidstd", "pid2", "pidstd2", "idss", "idtf", "idproc", "idpoly", "idgrey"}
_PLAIN_MATRICES = "Save plain matrices instead: [A, B, C, D, Ts] = ssdata(sys)."

# Octave's sample time for a static gain, which fits any time base
_OCTAVE_STATIC = -2


class ModelArray(list[Any]):
    """The models of an array. Unlike those of a cell array, they are variants of one system."""


def convert_object(value: StoredObject, name: str, count: Callable[[Any], Any]) -> Any:
    """A model, a `ModelArray`, or an `UnsupportedObject` that says why there is none.

    ``count`` sees each model as it is made, and returns it.
    """
    if value.classname not in (*MODEL_CLASSES, *UNCERTAIN_CLASSES):
        if value.classname in _CONVERTIBLE:
            remedy = "Convert it with ss(...) before saving."
        elif value.classname == "genss":
            remedy = "Save the ss model that getValue or getLFTModel gives."
        else:
            remedy = "Save its numbers as plain matrices."
        reason = f"Only ss, tf, zpk and uncertain models are converted. {remedy}"
        return UnsupportedObject(value.classname, reason)
    try:
        fields = _single(value)
        if value.classname in ("ureal", "ultidyn"):
            return _element(value.classname, fields)
        if "lti" in fields:
            lti = _single(fields["lti"])
            if "Data" not in lti:
                return count(_from_octave(value.classname, fields))
            names = _single(lti["dynamicsys"])
            fields = {"Data_": lti["Data"]} | {f"{key}_": item for key, item in names.items()}
        return _from_matlab(value.classname, fields, name, count)
    except (FileError, Warning):
        raise
    except RobustL1Error as error:
        return UnsupportedObject(value.classname, str(error))
    except (LookupError, AttributeError, TypeError, ValueError):
        reason = f"It has the layout of an unknown release. {_PLAIN_MATRICES}"
        return UnsupportedObject(value.classname, reason)


def _single(value: StoredObject) -> dict[str, Any]:
    return {**value.properties}


def _each(value: Any) -> Any:
    """The properties of every object of an array, in an array of its shape."""
    found = value.properties if isinstance(value, StoredObject) else value
    items = found if isinstance(found, np.ndarray) else np.full((1, 1), found)
    each = np.empty(items.shape, dtype=object)
    for at, item in np.ndenumerate(items):
        each[at] = _single(item) if isinstance(item, StoredObject) else {**item}
    return each


def _from_matlab(
    classname: str, fields: dict[str, Any], name: str, count: Callable[[Any], Any]
) -> Any:
    unit = fields.get("TimeUnit_")
    if isinstance(unit, str) and unit not in ("", "seconds"):
        warn(
            f"{name} counts time in {unit}. Its numbers are kept, but python-control has no "
            "units: read its times and frequencies accordingly."
        )
    names = {"inputname": fields.get("InputName_"), "outputname": fields.get("OutputName_")}
    models, lost = _each(fields["Data_"]), set[str]()
    for at, data in np.ndenumerate(models):
        if classname in MODEL_CLASSES:
            models[at] = count(_fixed_model(classname, data, names))
        else:
            models[at] = count(_uncertain_model(data, names, lost))
    if lost:
        warn(
            f"{name} is loaded as its nominal model, without any uncertainty, because robustl1 has "
            f"no block like {', '.join(sorted(lost))}. Use ureal and gain-bounded ultidyn blocks."
        )
    if models.size == 1:
        return models.item()
    return ModelArray((models.ravel() if models.size in (0, *models.shape) else models).tolist())


def _fixed_model(classname: str, data: dict[str, Any], names: dict[str, Any]) -> Any:
    dt = assembly.time_base(data["Ts"])
    properties = {f"{kind.lower()}delay": lags for kind, lags in data["Delay"].items()} | names
    if isinstance(data.get("Offsets"), dict):
        raise PlantError("It has Offsets, so it is affine. Set sys.Offsets = [] before saving.")
    if classname == "tf":
        return assembly.transfer_function(data["num"], data["den"], dt, properties)
    if classname == "zpk":
        return assembly.zero_pole_gain(data["z"], data["p"], data["k"], dt, properties)
    system = assembly.state_matrices(*(data[m] for m in "abcde"))
    properties["statename"] = assembly.kept_names(system, data["a"], data.get("StateName"))
    return assembly.state_space(system, dt, properties, properties.pop("internaldelay", ()))


def _element(classname: str, fields: dict[str, Any]) -> Any:
    if classname == "ureal":
        nominal = fields["NominalValue_"].item()
        return ureal(fields["Name_"], nominal, plusminus=fields["PlusMinus_"])
    if classname == "ultidyn" and fields["Type_"].startswith("G"):
        return ultidyn(fields["Name_"], fields["IOSize_"], fields["Bound_"].item())
    raise PlantError("It is not bounded in gain. Use a gain-bounded ultidyn.")


def _uncertain_model(data: dict[str, Any], names: dict[str, Any], lost: set[str]) -> Any:
    """The last channels of ``IC`` are closed through ``lft(Transform_, block - Offset_)``.

    With a block of another kind it is the nominal model, and ``lost`` gets that block's name.
    """
    if isinstance(data["IC"], StoredObject):
        model = uss(_fixed_model("ss", _single(data["IC"]), {}))
    else:
        model = uss(assembly.matrix(data["IC"], "IC"))
    wrappers, blocks, unknown = _each(data["Blocks"]).ravel(), [], set()
    for wrapper in wrappers:
        kind, fields = wrapper["Data_"].classname, _single(wrapper["Data_"])
        try:
            blocks.append(_element(kind, fields))
        except (PlantError, LookupError):
            unknown.add(f"{fields.get('Name_', '')} ({kind})".strip())
    lost |= unknown
    for i, wrapper in reversed(list(enumerate(wrappers))):
        rows, cols = map(int, wrapper["Size_"].flat)
        # The offset is the nominal value, so that nothing is left of a nominal block.
        block: Any = assembly.matrix(0, "A block", rows, cols)
        if not unknown:
            block = blocks[i] - assembly.matrix(wrapper["Offset_"], "Offset_", rows, cols)
        if wrapper["Transform_"].size:
            block = uss(assembly.matrix(wrapper["Transform_"], "Transform_")).lft(block, rows, cols)
        model = model.lft(block, rows, cols)
    return physical.finished(model, *assembly.signal_labels(names, model.noutputs, model.ninputs))


def _from_octave(classname: str, fields: dict[str, Any]) -> Any:
    lti = _single(fields["lti"])
    dt = None if lti["tsam"].item() == _OCTAVE_STATIC else assembly.time_base(lti["tsam"])
    properties = {
        "inputname": lti["inname"],
        "outputname": lti["outname"],
    }
    if classname == "ss":
        system = assembly.state_matrices(*(fields[m] for m in "abcde"))
        properties["statename"] = assembly.kept_names(system, fields["a"], fields.get("stname"))
        return assembly.state_space(system, dt, properties)
    num, den = ([[_single(p)["poly"] for p in row] for row in fields[m]] for m in ("num", "den"))
    return assembly.transfer_function(num, den, dt, properties)
