"""MATLAB's properties of models. Each one that is assigned takes effect, or raises an error."""

import difflib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import control as ct
import numpy as np

from robustl1.errors import OptionError, PlantError
from robustl1.files import assembly
from robustl1.matlab.arguments import Struct
from robustl1.matlab.lti import arithmetic, blocks
from robustl1.matlab.lti import operands as forms
from robustl1.models import improper
from robustl1.models.algebra import Expression
from robustl1.models.elements import delay, uss
from robustl1.models.form import State
from robustl1.models.model import UncertainModel
from robustl1.systems.channels import signal_names
from robustl1.systems.convert import real_array, realize, to_statespace
from robustl1.systems.generalized import GeneralizedPlant
from robustl1.systems.transfer import entry, transfer_function, zeros_poles_gain

_SIGNALS = {"InputName": "inputs", "OutputName": "outputs", "StateName": "states"}
_DELAYS = "InputDelay", "OutputDelay", "IODelay"
_POLYNOMIALS = "Numerator", "Denominator"
# These describe a model and change no result, in MATLAB too.
_REMARKS = "Notes", "UserData", "InputUnit", "OutputUnit", "StateUnit"
_FIXED = {
    "TimeUnit": "Times are in whatever unit the model's numbers have.",
    "Variable": "Pass it to tf with the coefficients.",
    "InputGroup": "Index by names instead.",
    "OutputGroup": "Index by names instead.",
    "InternalDelay": "Multiply by exp(-tau * s) instead.",
    "E": "Build the model with dss.",
    "Uncertainty": "Use usubs, or build the model again.",
    **dict.fromkeys(("Z", "P", "K"), "Build the model again with zpk."),
    **dict.fromkeys(("ResponseData", "Frequency"), "Build the model again with frd."),
}
_ALL = [*_SIGNALS, *_DELAYS, *_POLYNOMIALS, *_REMARKS, *_FIXED, *"ABCD", "Ts", *blocks.PROPERTIES]
_SHORT = {"u": "InputName", "y": "OutputName", "iodelaymatrix": "IODelay"}
# A name with so many letters may be the start of a property. One this similar is a slip.
_ABBREVIATION, _SLIP = 3, 0.8


def canonical(name: str) -> str | None:
    """The property that a name stands for. As in MATLAB, case does not matter, nor does the end."""
    known = {each.lower(): each for each in _ALL} | _SHORT
    if (key := name.lower()) in known:
        return known[key]
    found = {each for lower, each in known.items() if lower.startswith(key)}
    return found.pop() if len(found) == 1 and len(key) >= _ABBREVIATION else None


def refuse_unknown(name: str, *, own_allowed: bool = False) -> None:
    """Raise for a name that is no property, unless it looks like an attribute of the user's own."""
    near = difflib.get_close_matches(name.lower(), [each.lower() for each in _ALL], 1, _SLIP)
    if near or name[:1].isupper() or not own_allowed:
        hint = f"Did you mean {canonical(near[0])}?" if near else "The manual lists them."
        raise OptionError(f"{name!r} is not a property of models here. {hint}")


def read(model: Any, name: str) -> Any:
    """The value of a canonical property. Raises `AttributeError` if this model has none."""
    if name in _SIGNALS:
        return list(getattr(model, f"{_SIGNALS[name][:-1]}_labels"))
    if name in _DELAYS:
        size = (model.ninputs, model.noutputs, model.shape)[_DELAYS.index(name)]
        return _number(np.zeros(size) + _undelayed(model)[1].get(name.lower(), 0.0))
    if name in _REMARKS:
        return vars(model).get(f"_{name}")
    if name == "Ts":
        return assembly.sample_time(model.dt)
    if name == "InternalDelay":
        return np.array(() if "_delays" in vars(model) else forms.delays_of(model))
    if name in ("Frequency", "ResponseData") and (grid := forms.grid_of(model)) is not None:
        return grid if name == "Frequency" else np.moveaxis(forms.at_frequencies(model, grid), 0, 2)
    if name == "NominalValue":
        return blocks.substituted(model, {})
    if name == "Uncertainty":
        return Struct(blocks.elements(model))
    if name == "Name":
        return blocks.read(model, name) if blocks.is_element(model) else getattr(model, "name", "")
    if name in blocks.PROPERTIES and blocks.is_element(model):
        return blocks.read(model, name)
    if not isinstance(model, ct.FRD):
        if name in _POLYNOMIALS:
            return polynomials(model)[_POLYNOMIALS.index(name)]
        if name in ("Z", "P", "K"):
            return roots_and_gains(model)["ZPK".index(name)]
        if name in ("A", "B", "C", "D", "E"):
            return _matrix(model, name)
    raise AttributeError(f"This model has no property {name}.")


def _number(values: Any) -> Any:
    return values.item() if values.size == 1 else values


def _undelayed(model: Any) -> tuple[Any, dict[str, Any]]:
    """A model without the delays that it was assigned, and those by name."""
    if "_delays" not in vars(model) and forms.delays_of(model):
        raise PlantError(
            "This model's delays come from a product or a loop, so they are internal, and cannot "
            "be set or left out. Use the model before that, or pade(sys, order)."
        )
    return vars(model).get("_delays", (model, {}))


def rational_part(model: Any) -> Any:
    """A model without its continuous delay properties, which MATLAB's data functions leave out."""
    return _undelayed(model)[0] if forms.delays_of(model) else model


def polynomials(model: Any) -> tuple[list[list[Any]], list[list[Any]]]:
    """The nominal numerators and denominators, each pair padded to one length."""
    model = rational_part(model)
    if not isinstance(model, ct.TransferFunction):
        model = transfer_function(forms.fixed_system(model), getattr(model, "dt", None))
    tables = model.num_array.copy(), model.den_array.copy()
    for at in np.ndindex(model.shape):
        length = max(len(table[at]) for table in tables)
        for table in tables:
            table[at] = np.pad(table[at].astype(float), (length - len(table[at]), 0))
    return tables[0].tolist(), tables[1].tolist()


def roots_and_gains(model: Any) -> tuple[list[list[Any]], list[list[Any]], Any]:
    """The nominal zeros, poles and gain of every channel, without continuous delays."""
    zeros, poles = np.empty((2, *forms.shape_of(model)), dtype=object)
    gains = np.zeros(zeros.shape)
    given = isinstance(model, ct.TransferFunction) and not forms.origin(model).realized
    system = None if given else forms.fixed_system(model)
    for i, j in np.ndindex(gains.shape):
        if system is None:
            num, den = model.num_array[i, j], model.den_array[i, j]
            found = np.roots(num), np.roots(den), num[0] / den[0]
        else:
            found = zeros_poles_gain(entry(system, i, j), bool(getattr(model, "dt", 0)))
        zeros[i, j], poles[i, j] = (r if r.imag.any() else r.real for r in found[:2])
        gains[i, j] = found[2]
    return zeros.tolist(), poles.tolist(), gains


def _matrix(model: Any, name: str) -> Any:
    """A state-space matrix, which is uncertain if the model is."""
    if name == "E":
        return np.zeros((0, 0))
    if isinstance(model, ct.StateSpace):
        return getattr(model, name)
    form = forms.as_expression(rational_part(model)).form
    states = form.positions(State)
    parts = slice(len(states)), slice(len(states), None)
    terms = improper.tidy([form.opened(states).select(parts[name in "CD"], parts[name in "BD"])])
    return UncertainModel(Expression(terms)) if terms[0].symbols else terms[0].M


def rename(model: Any, name: str, given: Any) -> None:
    """Set signal names in place. One name for several signals gives ``name[0], name[1], ...``."""
    side = _SIGNALS[name]
    count = getattr(model, f"n{side}") or 0
    defaults = signal_names({"inputs": "u", "outputs": "y", "states": "x"}[side], count)
    names = np.ravel(np.array(given, dtype=object)).tolist()
    if not all(isinstance(each, str) for each in names):
        raise OptionError(f"{name} must be a name or a list of names, not {given!r:.40}.")
    if len(names) == 1 and count > 1 and names[0]:
        names = signal_names(names[0], count)
    if any(names) and len(names) != count:
        raise PlantError(f"{name} has {len(names)} name(s), but the model needs {count}.")
    pairs = zip(names, defaults, strict=False)
    labels = [each.strip().replace(".", "_") or default for each, default in pairs]
    labels = labels if any(names) else defaults
    if len(set(labels)) < count:
        raise PlantError(f"{name} repeats a name. Give each its own, and join them with sumblk.")
    if isinstance(model, UncertainModel) and side == "states":
        model._expression = uss(model, states=labels)._expression
    elif count:
        model.update_names(**{side: labels})


def changed(model: Any, given: Mapping[str, Any]) -> Any:
    """The model with new values of canonical properties. Names change it in place."""
    given = dict(given)
    if "Ts" in given:
        model = _with_sample_time(model, assembly.time_base(given.pop("Ts")))
    for name, value in given.items():
        if name in _SIGNALS:
            rename(model, name, value)
        elif name in _REMARKS:
            vars(model)[f"_{name}"] = value
        elif name in blocks.PROPERTIES and blocks.is_element(model):
            model = blocks.changed(model, {name: value})
        elif name == "Name":
            vars(model)["name"] = str(value).replace(".", "_")
        elif name in _DELAYS:
            model = _named_like(model, _with_delay(model, name, value))
        elif name in _POLYNOMIALS or name in "ABCD":
            model = _named_like(model, _with_numbers(model, name, value))
        elif (name, value) != ("TimeUnit", "seconds") if isinstance(value, str) else True:
            remedy = _FIXED.get(name, "It belongs to a single ureal or ultidyn, before it is used.")
            raise OptionError(f"{name} cannot be set on this model. {remedy}")
    return model


def _named_like(old: Any, new: Any) -> Any:
    kept = ["name", *(f"_{name}" for name in _REMARKS)]
    vars(new).update({key: value for key, value in vars(old).items() if key in kept})
    return forms.with_names(new, forms.names_of(old))


def _with_sample_time(model: Any, dt: Any) -> Any:
    """As in MATLAB, the numbers stay, and so the model changes."""
    if "_delays" in vars(model):
        base, delays = vars(model)["_delays"]
        return _named_like(model, _delayed(_with_sample_time(duplicate(base), dt), delays))
    if not isinstance(model, UncertainModel):
        vars(model)["dt"] = dt
    elif dt and model.delays:
        raise PlantError("The model has continuous delays. Sample it with c2d.")
    else:
        model._expression = replace(model._expression, dt=dt)
    return model


def duplicate(model: Any) -> Any:
    """An equal model, which shares nothing that could change."""
    if isinstance(model, UncertainModel):
        twin = UncertainModel(model._expression)
    elif isinstance(model, ct.FRD):
        twin = forms.from_responses(np.moveaxis(model.frdata, 2, 0), model.omega, model.dt)
    elif isinstance(model, ct.TransferFunction):
        twin = ct.TransferFunction(model.num_list, model.den_list, model.dt)
        if (known := forms.origin(model)).realized:
            vars(forms.origin(twin)).update(vars(known))
    else:
        twin = named_like(realize(model), model.dt, model, states=True)
    vars(twin).update({key: vars(model)[key] for key in ("_delays", "_grid") if key in vars(model)})
    return _named_like(model, twin)


def named_like(system: Any, dt: Any, model: Any, *, states: bool = False) -> ct.StateSpace:
    """A system with the signal names and the partition of a model."""
    if not forms.is_model(model):
        return to_statespace(system, dt)
    kept = model.state_labels if states and isinstance(model, ct.StateSpace) else None
    found = to_statespace(system, dt, model.input_labels, model.output_labels, kept)
    if getattr(model, "nmeas", None):
        return GeneralizedPlant(found, model.nmeas, model.ncon)
    return found


def _with_delay(model: Any, name: str, value: Any) -> Any:
    base, delays = _undelayed(model)
    lengths = real_array(value, name)
    lengths = lengths if name == "IODelay" and lengths.ndim == 2 else lengths.ravel()
    return _delayed(duplicate(base), delays | {name.lower(): lengths})


def _delayed(base: Any, delays: dict[str, Any]) -> Any:
    if isinstance(base, ct.TransferFunction):
        model = assembly.transfer_function(base.num_array, base.den_array, base.dt, delays)
    elif isinstance(base, ct.StateSpace):
        properties = delays | {"statename": base.state_labels}
        model = assembly.state_space(realize(base), base.dt, properties)
    elif "iodelay" in delays and base.shape != (1, 1):
        raise PlantError("IODelay needs a fixed model here. Use InputDelay and OutputDelay.")
    else:
        model, unit = base, float(base.dt or 1)
        for name, lengths in delays.items():
            pair = model, delay(np.ravel(lengths) * unit)
            model = arithmetic.multiply(*(pair[::-1] if name == "outputdelay" else pair))
    vars(model)["_delays"] = base, delays
    return model


def _with_numbers(model: Any, name: str, value: Any) -> Any:
    base, delays = _undelayed(model)
    if name in _POLYNOMIALS and isinstance(base, ct.TransferFunction):
        tables = {"Numerator": base.num_array, "Denominator": base.den_array}
        tables[name] = [[value]] if base.issiso() else value
        found = assembly.transfer_function(tables["Numerator"], tables["Denominator"], base.dt, {})
    elif name in "ABCD" and isinstance(base, ct.StateSpace):
        matrices = {m: getattr(base, m) for m in "ABCD"} | {name: value}
        system = assembly.state_matrices(*matrices.values())
        same = system.shape == base.shape and system.order == base.nstates
        found = named_like(system, base.dt, base if same else None, states=True)
    else:
        raise OptionError(f"{name} cannot be set on this kind of model. Build it again.")
    return _delayed(found, delays) if delays else found
