"""The uncertain elements of a model, as MATLAB shows them, and values in their place."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from robustl1.errors import OptionError, warn
from robustl1.matlab.lti import operands as forms
from robustl1.models.algebra import Expression, checked, expression
from robustl1.models.elements import ultidyn, ureal
from robustl1.models.form import Dynamics, Parameter
from robustl1.models.model import UncertainModel
from robustl1.models.values import evaluated

_SPREADS = {"PlusMinus": "plusminus", "Percentage": "percent", "Range": "range"}
PROPERTIES = (
    *("Name", "NominalValue", *_SPREADS, "Mode", "Bound", "Type", "AutoSimplify"),
    "SampleStateDimension",
)


def element(block: Parameter | Dynamics) -> UncertainModel:
    """A block as a model of its own."""
    if isinstance(block, Parameter):
        return ureal(block.name, block.nominal, range=block.range)
    return ultidyn(block.name, (block.rows, block.cols), block.bound)


def elements(model: Any) -> dict[str, UncertainModel]:
    """The blocks of a model by name."""
    found = model._expression.blocks if isinstance(model, UncertainModel) else {}
    return {name: element(block) for name, block in found.items()}


def is_element(model: Any) -> bool:
    """Whether a model is one ``ureal`` or ``ultidyn``, and nothing more."""
    found = list(elements(model).values())
    return len(found) == 1 and found[0]._expression.terms == model._expression.terms


def read(model: UncertainModel, name: str) -> Any:
    """A property of an element."""
    (block,) = model._expression.blocks.values()
    known: dict[str, Any] = {"Name": block.name}
    if isinstance(block, Dynamics):
        known |= {"Bound": block.bound, "Type": "GainBounded", "SampleStateDimension": 1}
    else:
        ends = np.array(block.range)
        known |= {"Range": ends, "PlusMinus": ends - block.nominal, "Mode": _mode(model)}
        if block.nominal:
            known["Percentage"] = 100 * (ends - block.nominal) / abs(block.nominal)
    if name not in known:
        raise AttributeError(f"{block.name} has no property {name}.")
    return known[name]


def _mode(model: UncertainModel) -> str:
    """The description of the range that stays when the nominal value changes."""
    return vars(model).get("_mode", "PlusMinus")


def changed(model: UncertainModel, given: Mapping[str, Any]) -> UncertainModel:
    """An element with other properties."""
    (block,) = model._expression.blocks.values()
    given = {key: value for key, value in given.items() if key != "AutoSimplify"}
    name = given.pop("Name", block.name)
    if isinstance(block, Dynamics):
        if str(given.pop("Type", "GainBounded")).lower() != "gainbounded":
            raise OptionError("Only the Type 'GainBounded' is available. Leave Type out.")
        if given.pop("SampleStateDimension", 1) != 1:
            warn("Random dynamics are of first order here, whatever SampleStateDimension says.")
        found = ultidyn(name, (block.rows, block.cols), given.pop("Bound", block.bound))
    else:
        nominal, mode = given.pop("NominalValue", block.nominal), _mode(model)
        spreads = {key: given.pop(key) for key in _SPREADS if key in given}
        spreads = spreads or {mode: read(model, mode)}
        found = ureal(name, nominal, **{_SPREADS[key]: value for key, value in spreads.items()})
        mode = str(given.pop("Mode", next(iter(spreads)))).capitalize().replace("minus", "Minus")
        if mode not in _SPREADS:
            raise OptionError(f"Mode must be one of {', '.join(_SPREADS)}, not {mode!r}.")
        vars(found)["_mode"] = mode
    if given:
        raise OptionError(f"{block.name} has no property {next(iter(given))}. Leave it out.")
    return found


def substituted(model: Any, values: Mapping[str, Any], *, others: bool = True) -> Any:
    """The model with values for some blocks. With ``others``, the rest take their nominal ones.

    As in MATLAB, a matrix of parameters gives numbers, and a ``ufrd`` frequency response data.
    """
    value = forms.as_expression(model)
    given = {name: forms.as_expression(each, name) for name, each in values.items()}
    if not others:
        given = {name: expression(each, name) for name, each in elements(model).items()} | given
    terms = []
    for term in value.terms:
        part = replace(value, terms=(term,), partition=None)
        own = {name: each for name, each in given.items() if name in part.blocks}
        terms.append(evaluated(part, own, uncertain=True))
    dt = next((term.dt for term in terms if term.dt is not None), None)
    whole = checked(replace(value, terms=tuple(term.form for term in terms), dt=dt, factors=None))
    if _is_matrix(value) and len(whole.terms) == 1 and not whole.form.symbols:
        return whole.form.M.item() if whole.shape == (1, 1) else whole.form.M
    found, grid = forms.from_expression(whole), forms.grid_of(model)
    return found if grid is None else on_grid(found, grid)


def _is_matrix(value: Expression) -> bool:
    symbols = value.terms[0].symbols
    return value.dt is None and all(isinstance(symbol, Parameter) for symbol in symbols)


def on_grid(model: Any, omega: Any) -> Any:
    """A new model as ``frd`` or, if it is uncertain, as ``ufrd``."""
    if getattr(model, "repeats", None):
        model._grid = omega
        return model
    data = forms.from_responses(forms.at_frequencies(model, omega), omega, getattr(model, "dt", 0))
    if forms.grid_of(model) is None:
        forms.origin(data).source = forms.as_expression(model)
    return forms.with_names(data, forms.names_of(model))
