"""Models as operands: as an `Expression`, as ratios of polynomials, or as frequency responses.

A model remembers the value that it was computed as. So an improper intermediate result loses no
accuracy, and a model that appears twice in an expression is known to have one set of states.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import control as ct
import numpy as np

from robustl1.errors import PlantError
from robustl1.files.assembly import probes
from robustl1.matlab.lti import ratios
from robustl1.models.algebra import Expression, expression
from robustl1.models.form import Delay, Dynamics, Parameter, State, Symbol
from robustl1.models.improper import fixed_value
from robustl1.models.model import UncertainModel
from robustl1.models.values import evaluated, statespace
from robustl1.runtime import options
from robustl1.runtime.arrays import real_values
from robustl1.systems.channels import signal_names
from robustl1.systems.convert import TimeBase, realize, to_statespace
from robustl1.systems.pencils import Improper
from robustl1.systems.realization import Array, Realization
from robustl1.systems.transfer import connected_part, transfer_function

#: The names of the inputs and of the outputs. ``None`` stands for python-control's defaults.
Names = tuple[tuple[str, ...] | None, tuple[str, ...] | None]

# A transfer function must match its state-space form this well, or the latter is returned.
_FAITHFUL, _NEGLIGIBLE = 1e-7, 1e-13
# Frequencies this close, relatively, are one that was computed in two ways.
_SAME_FREQUENCY = 1e-10


@dataclass
class Origin:
    """How a model came about. It holds as long as the model's numbers are those of ``digest``."""

    digest: bytes
    value: Expression | None = None
    ratios: Array | None = None
    #: Whether ``value`` came first, so that polynomials are only a copy of it
    realized: bool = False
    #: Whether it is a transfer function only because python-control has no improper state space
    improper_ss: bool = False
    #: The model that a frequency response was taken from
    source: Expression | None = None


_origins: WeakKeyDictionary[Any, Origin] = WeakKeyDictionary()
_serial = itertools.count()


def is_model(value: Any) -> bool:
    """Whether a value is a linear model of any kind."""
    return isinstance(value, ct.LTI | UncertainModel)


def delays_of(value: Any) -> tuple[float, ...]:
    """The continuous delays of a model."""
    return value.delays if isinstance(value, UncertainModel) else ()


def origin(model: Any) -> Origin:
    """What is known of a python-control model."""
    if isinstance(model, ct.TransferFunction):
        arrays = [*model.num_array.flat, *model.den_array.flat]
    else:
        arrays = (
            [model.frdata] if isinstance(model, ct.FRD) else [getattr(model, m) for m in "ABCD"]
        )
    digest = hash(tuple(np.asarray(array).tobytes() for array in arrays)).to_bytes(8, signed=True)
    if model not in _origins or _origins[model].digest != digest:
        _origins[model] = Origin(digest)
    return _origins[model]


def names_of(value: Any) -> Names:
    """The names that a model was given."""
    if not is_model(value):
        return None, None
    inputs, outputs = (
        None if labels == signal_names(base, len(labels)) else tuple(labels)
        for labels, base in ((value.input_labels, "u"), (value.output_labels, "y"))
    )
    return inputs, outputs


def with_names(model: Any, names: Names) -> Any:
    """A new model, renamed in place. Names that repeat give way to the defaults."""
    for side, base, count, given in zip(
        ("inputs", "outputs"), "uy", model.shape[::-1], names, strict=True
    ):
        usable = given is not None and len(set(given)) == len(given) == count
        model.update_names(**{side: list(given or ()) if usable else signal_names(base, count)})
    return model


def shape_of(value: Any) -> tuple[int, int]:
    """The numbers of outputs and inputs. A flat list is a row."""
    rows, cols = value.shape if is_model(value) else np.atleast_2d(value).shape
    return rows, cols


def as_expression(value: Any, name: str = "sys") -> Expression:
    """A model or a matrix. Each fixed model has states of its own, whatever its numbers."""
    if isinstance(value, ct.FRD):
        if (source := origin(value).source) is None:
            raise PlantError(
                f"{name} is frequency response data, but this needs a model with states. Pass the "
                "model itself, or combine the data with fixed models only."
            )
        return source
    if not isinstance(value, ct.StateSpace | ct.TransferFunction):
        return expression(value, name)
    known, mark = origin(value), f"{next(_serial)}:"

    def own(symbol: Symbol) -> Symbol:
        return replace(symbol, key=mark + symbol.key) if isinstance(symbol, State) else symbol

    if known.value is None:
        found = expression(value, name)
        known.value = replace(found, terms=tuple(term.renamed(own) for term in found.terms))
    inputs, outputs = names_of(value)
    return replace(known.value, dt=value.dt, inputs=inputs, outputs=outputs)


def as_ratios(value: Any) -> Array | None:
    """The table of a matrix, or of a transfer function whose polynomials came first."""
    if not is_model(value):
        return ratios.table_of(value)
    if not isinstance(value, ct.TransferFunction) or (known := origin(value)).realized:
        return None
    return ratios.table_of(value) if known.ratios is None else known.ratios


def from_ratios(table: Array, dt: TimeBase) -> ct.TransferFunction:
    """The transfer function of a table."""
    model = ratios.polynomials(table, dt)
    origin(model).ratios = table
    return model


def is_polynomial(value: Any) -> bool:
    """Whether a value is a transfer function in MATLAB too."""
    return isinstance(value, ct.TransferFunction) and not origin(value).improper_ss


def from_expression(value: Expression, polynomial: bool = False) -> Any:
    """The simplest model. With ``polynomial``, a transfer function if that is accurate."""
    if any(term.having(Parameter | Dynamics | Delay) for term in value.terms):
        return UncertainModel(value)
    system = fixed_value(value.terms)
    model = None
    if polynomial or system.powers:
        model = transfer_function(system, value.dt)
        with_names(model, (value.inputs, value.outputs))
    if model is None or not (system.powers or _is_faithful(model, system)):
        model = statespace(value)
    known = origin(model)
    known.value, known.realized, known.improper_ss = value, True, not polynomial
    return model


def polynomials_of(system: Realization, dt: TimeBase) -> ct.TransferFunction:
    """The transfer function of a system. It keeps the states where its polynomials cannot.

    Those of a high order lose their roots, and those of several channels which poles they share.
    """
    model = transfer_function(Improper(system), dt)
    if system.order and not (model.issiso() and _is_faithful(model, Improper(system))):
        known = origin(model)
        known.value = as_expression(to_statespace(connected_part(system), dt))
        known.realized = True
    return model


def states_of(model: Any) -> Realization:
    """`realize`, with the states that a transfer function came from, if it has kept them."""
    if isinstance(model, ct.TransferFunction) and origin(model).realized:
        system = fixed_system(model)
        if not system.powers:
            return system.proper
    return realize(model)


def _is_faithful(model: ct.TransferFunction, system: Improper) -> bool:
    points = probes(np.append(system.proper.poles, 0.5), model.dt)
    with np.errstate(all="ignore"):
        values, exact = _of_polynomials(model, points), system.evaluate(points)
    return np.allclose(values, exact, _FAITHFUL, _NEGLIGIBLE * np.abs(exact).max())


def _of_polynomials(model: ct.TransferFunction, points: Array) -> Array:
    values = np.empty((len(points), *model.shape), dtype=complex)
    for i, j in np.ndindex(model.shape):
        num, den = (np.polyval(p[i, j], points) for p in (model.num_array, model.den_array))
        values[:, i, j] = num / den
    return values


def nominal_value(model: Any, name: str = "sys") -> Expression:
    """A model at its nominal values, with its delays."""
    value = as_expression(model, name)
    if not value.blocks:
        return value
    terms = (evaluated(replace(value, terms=(term,)), {}).form for term in value.terms)
    return replace(value, terms=tuple(terms), factors=None)


def fixed_system(model: Any, name: str = "sys") -> Improper:
    """The nominal system with its delays set to zero, as MATLAB's ``pole`` and ``zero`` see it."""
    if isinstance(model, ct.StateSpace) or not is_model(model):
        return Improper(realize(model, name))
    return fixed_value(nominal_value(model, name).terms)


def frequencies(values: Any, name: str = "w") -> Array:
    """Frequencies from a list, a row or a column."""
    found = real_values(name, values).ravel()
    if not found.size:
        raise PlantError(f"{name} is empty. Give at least one frequency.")
    return found


def grid_of(value: Any) -> Array | None:
    """The frequencies of ``frd`` and ``ufrd`` models."""
    return value.omega if isinstance(value, ct.FRD) else getattr(value, "_grid", None)


def common_grid(operands: list[Any]) -> Array | None:
    """The frequencies that the operands share, if any has some."""
    grids = [grid for grid in map(grid_of, operands) if grid is not None]
    for grid in grids[1:]:
        if grid.shape != grids[0].shape or not np.allclose(grid, grids[0], _SAME_FREQUENCY, 0):
            raise PlantError("The frequency responses differ in their frequencies. Use one grid.")
    return grids[0] if grids else None


def evaluator(model: Any) -> Callable[[Array], Array]:
    """`at_points` for many calls: the nominal model is formed once."""
    if not is_model(model):
        return lambda points: np.broadcast_to(np.atleast_2d(model), (len(points), *shape_of(model)))
    if isinstance(model, ct.TransferFunction) and not origin(model).realized:
        return partial(_of_polynomials, model)
    if not delays_of(model):
        return fixed_system(model).evaluate
    terms = [
        (term.realization(), np.array([delay.length for delay in term.having(Delay)]))
        for term in nominal_value(model).terms
    ]

    def delayed(points: Array) -> Array:
        total: Any = 0.0
        for power, (system, lengths) in enumerate(terms):
            H, k = system.evaluate(points), len(lengths)
            late = H[:, :k] * np.exp(-points[:, None] * lengths)[:, :, None]
            inner = np.linalg.solve(np.eye(k) - late[:, :, :k], late[:, :, k:])
            total = total + points[:, None, None] ** power * (H[:, k:, k:] + H[:, k:, :k] @ inner)
        return total

    return delayed


def at_points(model: Any, points: Array) -> Array:
    """The nominal value at complex points, as ``(points, outputs, inputs)``. Delays are exact."""
    options.within_size_limit(
        "The response", 2 * len(points) * math.prod(shape_of(model)), "Use fewer frequencies."
    )
    with np.errstate(all="ignore"):
        return evaluator(model)(points)


def at_frequencies(model: Any, omega: Array) -> Array:
    """`at_points` at frequencies in rad/s. Data must have these among its own."""
    if not isinstance(model, ct.FRD):
        dt = getattr(model, "dt", None)
        return at_points(model, np.exp(1j * omega * dt) if dt else 1j * omega)
    order = np.argsort(model.omega)
    nearest = np.searchsorted(model.omega[order], omega * (1 - _SAME_FREQUENCY))
    chosen = order[nearest.clip(max=len(order) - 1)]
    if not np.allclose(model.omega[chosen], omega, _SAME_FREQUENCY, 0):
        raise PlantError("The data has no value at some of these frequencies. Use its own.")
    return np.moveaxis(model.frdata[:, :, chosen], 2, 0)


def from_responses(values: Array, omega: Array, dt: TimeBase) -> ct.FRD:
    """Frequency response data from ``(frequencies, outputs, inputs)``."""
    return ct.FRD(np.moveaxis(values, 0, 2), omega, dt=dt or 0)
