"""A model at given or random values of its blocks, and as a python-control system."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import control as ct
import numpy as np

from robustl1.errors import OptionError, PlantError
from robustl1.models.algebra import Expression, checked, expression, time_base
from robustl1.models.form import Delay, Dynamics, Form, Parameter, State
from robustl1.systems.convert import to_statespace
from robustl1.systems.generalized import GeneralizedPlant
from robustl1.systems.realization import Realization

# Random dynamics have their pole within this factor of those of the model.
_BEYOND = 3.0
# A pole this much slower than the fastest is an integrator, and has no rate of its own.
_INTEGRATOR = 1e-8


class IllPosedValues(PlantError):
    """The values make the model divide by zero."""


class ScalarGain(ct.StateSpace):
    """A `control.StateSpace` that is one number, which ``float`` gives."""

    def __float__(self) -> float:
        return float(self.D.item())


def evaluated(
    model: Expression, values: Mapping[str, Any], *, uncertain: bool = False
) -> Expression:
    """The model with a value for every uncertain block: the given one, or else the nominal.

    With ``uncertain``, the value of a parameter may be made of parameters.
    """
    blocks = model.blocks
    if unknown := [name for name in values if name not in blocks]:
        raise OptionError(
            f"The model has no block named {unknown[0]!r}. "
            + (f"Choose from {', '.join(blocks)}." if blocks else "Nothing in it is uncertain.")
        )
    forms: dict[Any, Form] = {b: Form.constant(np.zeros((b.rows, b.cols))) for b in blocks.values()}
    given = {name: expression(value, name) for name, value in values.items()}
    for name, value in given.items():
        forms[blocks[name]] = _symbol_value(blocks[name], value, uncertain)
    try:
        for delay in set(model.form.having(Delay)):
            if delay.formula:
                forms[delay] = _fixed_delay(delay.formula.substituted(forms))
        form = model.form.substituted(forms)
    except np.linalg.LinAlgError:
        where = ", ".join(
            f"{name}={value.form.M.item():g}"
            if value.shape == (1, 1) and not value.form.symbols
            else f"that value of {name}"
            for name, value in given.items()
        )
        raise IllPosedValues(
            f"The model is not well posed at {where}: it divides by zero there, or closes a loop "
            "of gain 1 without dynamics. Choose values within the ranges."
        ) from None
    dt = time_base({"The model": model, **given})
    return checked(replace(model, terms=(form,), dt=dt, factors=None))


def narrowed(model: Expression, ranges: Mapping[str, tuple[float, float]]) -> Expression:
    """The model with other ranges for its parameters, each nominal in its middle."""
    values = {}
    for name, block in model.blocks.items():
        if isinstance(block, Parameter):
            part = Parameter(name, sum(ranges[name]) / 2, ranges[name])
            values[name] = Expression((Form.of(part, part.radius, part.nominal),))
        else:
            values[name] = Expression((Form.of(block, block.bound),))
    return evaluated(model, values, uncertain=True)


def _symbol_value(block: Parameter | Dynamics, value: Expression, uncertain: bool) -> Form:
    if isinstance(block, Parameter):
        allowed = value.form.having(Parameter) if uncertain else []
        if value.shape != (1, 1) or len(value.form.symbols) > len(allowed):
            raise OptionError(f"{block.name} is a real parameter. Give it one number.")
        if not allowed:
            return Form.constant(block.deviation(value.form.M))
        return (value.form + Form.constant(-block.nominal)).scaled(1 / block.radius)
    if value.shape != (block.rows, block.cols) and value.form.M.any():
        raise OptionError(
            f"{block.name} is {block.rows} by {block.cols}, but its value is {value.shape[0]} by "
            f"{value.shape[1]}. Give it a stable system or a matrix of that size."
        )
    if not value.form.M.any():
        return Form.constant(np.zeros((block.rows, block.cols)))
    return value.form.scaled(1 / block.bound)


def _fixed_delay(length: Form) -> Form:
    seconds = length.parts[3].item()
    if seconds < 0:
        raise OptionError(f"These values make a delay of {seconds:g}. It must be at least 0.")
    if length.symbols:
        return Form.of(Delay(seconds, length))
    return Form.of(Delay(seconds)) if seconds else Form.constant(1.0)


def statespace(model: Expression) -> ct.StateSpace:
    """A model without blocks as a python-control system, with its names and its partition."""
    given = [state.name for state in model.form.having(State)]
    states = [
        name if name and given.count(name) == 1 else f"x[{i}]" for i, name in enumerate(given)
    ]
    unique = states if len(set(states)) == len(states) else None
    system = to_statespace(model.form.realization(), model.dt, model.inputs, model.outputs, unique)
    if model.partition:
        return GeneralizedPlant(system, *model.partition)
    return ScalarGain(system) if model.shape == (1, 1) and not states else system


def frequency_range(poles: np.ndarray, discrete: bool) -> tuple[float, float]:
    """The rates, in radians per unit of time or per sample, between which some poles act."""
    rates = np.abs(np.log(poles[poles != 0]) if discrete else poles)
    rates = rates[rates > _INTEGRATOR * rates.max(initial=0.0)]
    if not rates.size:
        rates = np.ones(1)
    return float(rates.min() / _BEYOND), float(rates.max() * _BEYOND)


def lag(direct: np.ndarray, lagging: np.ndarray, rate: float, discrete: bool) -> Realization:
    """``direct`` plus ``lagging`` times a first-order lag, whose impulse response has area 1."""
    eye, pole = np.eye(direct.shape[1]), np.exp(-rate) if discrete else -rate
    return Realization(pole * eye, (discrete - pole) * eye, lagging, direct)


def random_values(model: Expression, rng: np.random.Generator) -> dict[str, Any]:
    """Uniform parameters, and first-order dynamics within their bounds in every induced norm."""
    values: dict[str, Any] = {}
    for name, block in model.blocks.items():
        if isinstance(block, Parameter):
            values[name] = block.value(rng.uniform(-1, 1))
            continue
        gains = rng.standard_normal((2, block.rows, block.cols))
        sizes = np.abs(gains).sum(axis=0)
        gains *= block.bound * rng.random() / max(sizes.sum(axis=0).max(), sizes.sum(axis=1).max())
        rates = frequency_range(model.form.realization().poles, bool(model.dt))
        rate = np.exp(rng.uniform(*np.log(rates)))
        values[name] = to_statespace(lag(gains[0], gains[1], rate, bool(model.dt)), model.dt or 0)
    return values
