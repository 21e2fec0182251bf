"""Sums, products, quotients and connections of models of any kind.

MATLAB's precedence decides the kind of a result: frequency response data, then uncertain models,
then state space, then transfer functions. Each operation is stated once for each way to compute.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce, wraps
from typing import Any

import control as ct
import numpy as np

from robustl1.errors import OptionError, PlantError
from robustl1.files.objects import ModelArray
from robustl1.matlab.lti import operands as forms
from robustl1.matlab.lti.operands import Names, is_model, names_of, shape_of
from robustl1.matlab.lti.ratios import table_of
from robustl1.models import algebra, interconnection, signals
from robustl1.models.algebra import Expression
from robustl1.models.model import UncertainModel
from robustl1.runtime import options
from robustl1.systems.channels import channel_indices
from robustl1.systems.convert import (
    MAX_STATES,
    common_time_base,
    real_array,
    realize,
    to_statespace,
)
from robustl1.systems.realization import Array
from robustl1.systems.weighting import is_empty


def for_each(operation: Callable[..., Any]) -> Callable[..., Any]:
    """Let an operation take arrays of models."""

    @wraps(operation)
    def each(*args: Any, **keywords: Any) -> Any:
        counts = {len(arg) for arg in args if isinstance(arg, ModelArray)}
        if not counts:
            return operation(*args, **keywords)
        if len(counts) > 1:
            raise PlantError(f"The arrays hold {sorted(counts)} models. Give them equally many.")
        return ModelArray(
            operation(*(arg[i] if isinstance(arg, ModelArray) else arg for arg in args), **keywords)
            for i in range(counts.pop())
        )

    return each


def holds_models(value: Any) -> bool:
    """Whether a value is a model, or a list or array with one in it."""
    if isinstance(value, list | tuple):
        options.check_table("A table", value)
    return _holds_models(value)


def _holds_models(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind == "O" and any(map(is_model, value.flat))
    return is_model(value) or (isinstance(value, list | tuple) and any(map(_holds_models, value)))


def operand(value: Any, name: str = "sys") -> Any:
    """A model or a matrix. A table with models in it is MATLAB's ``[G11, G12; G21, G22]``."""
    if is_model(value):
        return value
    if holds_models(value):
        rows = value.tolist() if isinstance(value, np.ndarray) else value
        if is_model(rows):
            return rows
        if not all(isinstance(row, list | tuple | np.ndarray) for row in rows):
            rows = [rows]
        return join(1, *(join(0, *row) for row in rows))
    try:
        matrix = np.atleast_2d(np.asarray(value) + 0.0)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.ndim != 2 or not matrix.size or matrix.dtype.kind not in "fc":
        raise PlantError(f"{name} must be a model, a number or a matrix, not {value!r:.40}.")
    return matrix


def model_of(value: Any, name: str = "sys") -> Any:
    """`operand`, with a matrix as a static gain."""
    found = operand(value, name)
    return found if is_model(found) else to_statespace(realize(found, name), None)


def _compute(
    values: Sequence[Any],
    names: Names,
    on_models: Callable[..., Expression],
    on_responses: Callable[..., Array],
    on_ratios: Callable[..., Array] | None = None,
    *,
    state_space: bool = False,
) -> Any:
    """Take the way that the kinds of the operands call for."""
    labelled = {f"operand {i}": value for i, value in enumerate(values, 1)}
    dt, grid = common_time_base(labelled), forms.common_grid(list(values))
    if grid is not None and not any(getattr(value, "repeats", None) for value in values):
        try:
            responses = on_responses(*(forms.at_frequencies(value, grid) for value in values))
        except np.linalg.LinAlgError:
            raise PlantError("The response is singular at a frequency. Leave that out.") from None
        return forms.with_names(forms.from_responses(responses, grid, dt), names)
    values = [value if is_model(value) else real_array(value, n) for n, value in labelled.items()]
    if on_ratios and all(isinstance(v, ct.TransferFunction | np.ndarray) for v in values):
        tables = [forms.as_ratios(value) for value in values]
        if not any(table is None for table in tables):
            table = on_ratios(*tables)
            if all(ratio.keeps_its_poles(dt) for ratio in table.flat):
                return forms.with_names(forms.from_ratios(table, dt), names)
    found = on_models(*map(forms.as_expression, values, labelled))
    polynomial = not state_space and all(forms.is_polynomial(v) for v in values if is_model(v))
    model = forms.from_expression(replace(found, partition=None), polynomial)
    if grid is not None:
        model._grid = grid
    return forms.with_names(model, names)


def _is_scalar(value: Any) -> bool:
    return shape_of(value) == (1, 1)


def _refuse_sizes(first: Any, second: Any, verb: str) -> PlantError:
    sizes = "The operands are {} by {} and {} by {}".format(*shape_of(first), *shape_of(second))
    return PlantError(f"{sizes}, so they cannot be {verb}. Correct the sizes.")


@for_each
def add(first: Any, second: Any) -> Any:
    """The sum. A scalar adds to every entry."""
    both = operand(first), operand(second)
    shape = max(map(shape_of, both))
    if {*map(shape_of, both)} - {shape, (1, 1)}:
        raise _refuse_sizes(*both, "added")
    own = [names_of(value) for value in both if shape_of(value) == shape]
    inputs, outputs = (next(filter(None, side), None) for side in zip(*own, strict=True))
    return _compute(both, (inputs, outputs), algebra.add, np.add, np.add)


def subtract(first: Any, second: Any) -> Any:
    """The difference."""
    return add(first, negate(second))


@for_each
def negate(value: Any) -> Any:
    """``-value``."""
    value = operand(value)
    return multiply(-1, value) if is_model(value) else -value


def _chained(left: Any, right: Any, inputs: tuple[str, ...] | None) -> Names:
    """The names of a product. A plain number changes none, and a scalar those of no matrix."""
    for scalar, other in ((left, right), (right, left)):
        if _is_scalar(scalar) and not (is_model(scalar) and _is_scalar(other)):
            return names_of(other)
    return inputs, names_of(left)[1]


@for_each
def multiply(left: Any, right: Any) -> Any:
    """The matrix product, or the product with a scalar."""
    left, right = operand(left), operand(right)
    scalar = _is_scalar(left) or _is_scalar(right)
    if not scalar and shape_of(left)[1] != shape_of(right)[0]:
        raise _refuse_sizes(left, right, "multiplied")
    times: Any = np.multiply if scalar else np.matmul
    names = _chained(left, right, names_of(right)[0])
    return _compute([left, right], names, algebra.multiply, times, times)


def _quotient(first: Expression, second: Expression) -> Expression:
    """The states that both have are kept once, so ``G / (1 + G K)`` is ``feedback(G, K)``."""
    inverse = algebra.reciprocal(second, "The divisor")
    orders = [(first, inverse), (inverse, first)][: 1 + (second.shape == (1, 1))]
    found = [algebra.multiply(*order, shared=True) for order in orders]
    return min(found, key=lambda value: len(value.terms[0].symbols))


@for_each
def divide(first: Any, second: Any) -> Any:
    """``first * inv(second)``."""
    first, second = operand(first), operand(second)
    rows, cols = shape_of(second)
    scalar = _is_scalar(first) or _is_scalar(second)
    if rows != cols or not (scalar or shape_of(first)[1] == cols):
        raise _refuse_sizes(first, second, "divided")
    if not is_model(second):
        return multiply(first, invert(second))

    def on_responses(dividend: Array, divisor: Array) -> Array:
        inverse = np.linalg.inv(divisor)
        return dividend * inverse if scalar else dividend @ inverse

    inputs, outputs = names_of(second)
    names = (outputs, inputs if _is_scalar(first) and not is_model(first) else names_of(first)[1])
    try:
        on_ratios = np.divide if rows == 1 else None
        return _compute([first, second], names, _quotient, on_responses, on_ratios)
    except ZeroDivisionError:
        raise PlantError("The divisor is zero. Check how it was computed.") from None


@for_each
def invert(value: Any) -> Any:
    """The inverse of a square model or matrix."""
    value = operand(value)
    if shape_of(value)[0] != shape_of(value)[1]:
        raise PlantError("sys is {} by {}. Only a square one has an inverse.".format(*value.shape))
    if is_model(value):
        return divide(1, value)
    try:
        return np.linalg.inv(value)
    except np.linalg.LinAlgError:
        raise PlantError("The matrix is singular. For its pseudo-inverse, use pinv.") from None


@for_each
def power(base: Any, exponent: Any) -> Any:
    """A whole power of a square model."""
    limit = () if isinstance(base, UncertainModel) else (MAX_STATES,)
    count = algebra.whole_exponent(exponent, shape_of(base), *limit)
    factor, result = invert(base) if count < 0 else base, np.eye(shape_of(base)[0])
    for bit in f"{abs(count):b}":
        result = multiply(result, result) if is_model(result) else result
        result = multiply(result, factor) if bit == "1" else result
    return result if is_model(result) else forms.from_ratios(table_of(result), base.dt)


def _positions(key: Any, labels: list[str], what: str) -> list[int]:
    """Unlike the designs' channels, these may repeat."""
    keys = np.ravel(key).tolist() if isinstance(key, list | tuple | range | np.ndarray) else [key]
    keys = [int(k) if isinstance(k, float) and k.is_integer() else k for k in keys]
    return [i for each in keys or [[]] for i in channel_indices(each, labels, what)]


def _indices(key: Any, shape: tuple[int, int]) -> tuple[Any, Any]:
    """One index serves for a row or a column."""
    if isinstance(key, int | np.integer | slice) and min(shape) == 1:
        return (0, key) if shape[0] == 1 else (key, 0)
    if not isinstance(key, tuple | list) or len(key) != 2:
        raise OptionError("Index a model by outputs and inputs, from 0, as in sys[0, :].")
    return key[0], key[1]


def select(model: Any, key: Any) -> Any:
    """``model[outputs, inputs]``, by indices, slices or names."""
    outputs, inputs = _indices(key, model.shape)
    rows = _positions(outputs, model.output_labels, "The first index")
    cols = _positions(inputs, model.input_labels, "The second index")
    names = tuple(model.input_labels[j] for j in cols), tuple(model.output_labels[i] for i in rows)

    def chosen(table: Array) -> Array:
        return table[..., rows, :][..., cols]

    return _compute([model], names, lambda e: signals.selected(e, rows, cols), chosen, chosen)


def assigned(model: Any, key: Any, value: Any) -> Any:
    """The model with a block replaced. As in MATLAB, it grows to hold the block."""
    value, picked, sizes = operand(value), [], []
    sides = model.output_labels, model.input_labels
    for index, labels in zip(_indices(key, model.shape), sides, strict=True):
        wanted = np.ravel(index.stop - 1 if isinstance(index, slice) and index.stop else index)
        size = max(len(labels), int(wanted.max()) + 1 if wanted.dtype.kind in "iuf" else 0)
        algebra.require_channels(size, 1)
        picked.append(_positions(index, labels + [""] * (size - len(labels)), "The index"))
        sizes.append(size)
    rows, cols = picked
    if shape_of(value) not in ((len(rows), len(cols)), (1, 1)):
        raise PlantError(f"The value must be {len(rows)} by {len(cols)}, as the block is.")
    block = add(value, np.zeros((len(rows), len(cols))))
    into, out_of = np.eye(sizes[0])[:, rows], np.eye(sizes[1])[cols]
    grown = multiply(np.eye(sizes[0], model.noutputs), model)
    grown = multiply(grown, np.eye(model.ninputs, sizes[1]))
    beside = multiply(multiply(into @ into.T, grown), np.eye(sizes[1]) - out_of.T @ out_of)
    kept = add(multiply(np.eye(sizes[0]) - into @ into.T, grown), beside)
    placed = multiply(multiply(into, block), out_of)
    return forms.with_names(add(kept, placed), names_of(model))


def _separate(parts: Sequence[Expression]) -> Expression:
    """Side by side, each with states of its own: a model that is used twice is built twice."""

    def beside(first: Expression, second: Expression) -> Expression:
        second = replace(second, terms=algebra.apart(second.terms, first.terms))
        return algebra.block_diagonal([first, second], "sys")

    return reduce(beside, parts)


def _assembled(blocks: Sequence[Array], shared: int | None, zero: Any) -> Array:
    if shared is not None:
        return np.concatenate(blocks, axis=-1 - shared)
    ends = np.cumsum([block.shape[-2:] for block in blocks], axis=0)
    whole = np.full((*blocks[0].shape[:-2], *ends[-1]), zero)
    for block, (row, col) in zip(blocks, ends, strict=True):
        whole[..., row - block.shape[-2] : row, col - block.shape[-1] : col] = block
    return whole


@for_each
def join(shared: int | None, *parts: Any) -> Any:
    """Models that share their outputs (0), their inputs (1) or nothing. ``[]`` is left out."""
    values = [operand(part, f"sys{i}") for i, part in enumerate(parts, 1) if not is_empty(part)]
    if not values:
        raise OptionError("There is nothing to connect. Pass at least one model.")
    if shared is not None and len(set(sizes := [shape_of(v)[shared] for v in values])) > 1:
        side = ("outputs", "inputs")[shared]
        raise PlantError(f"The models have {sizes} {side}. Give them equally many.")
    if not any(map(is_model, values)):
        return _assembled(values, shared, 0 * sum(value.flat[0] for value in values))

    def on_models(*blocks: Expression) -> Expression:
        if shared is None:
            return _separate(blocks)
        return algebra.block_matrix([[block] for block in blocks] if shared else [blocks], "sys")

    own = list(zip(*map(names_of, values), strict=True))
    inputs, outputs = (
        next(filter(None, side), None) if shared == axis else sum(side, ()) if all(side) else None
        for side, axis in zip(own, (1, 0), strict=True)
    )
    return _compute(
        values,
        (inputs, outputs),
        on_models,
        lambda *blocks: _assembled(blocks, shared, 0j),
        lambda *blocks: _assembled(blocks, shared, table_of(0.0).item()),
    )


def wire(parts: Sequence[Any], feed: Array, loop: Array, gather: Array, names: Names) -> Any:
    """Close ``u = feed w + loop y`` around ``y = blkdiag(parts) u``, and give ``z = gather y``."""

    def on_responses(*blocks: Array) -> Array:
        G = _assembled(blocks, None, 0j)
        return gather @ G @ np.linalg.solve(np.eye(len(loop)) - loop @ G, feed[None])

    def on_models(*blocks: Expression) -> Expression:
        return interconnection.wired(_separate(blocks), feed, loop, gather)

    return _compute(parts, names, on_models, on_responses, state_space=True)


def is_uncertain(value: Any) -> bool:
    """Whether a value has uncertain blocks, and not only delays."""
    return isinstance(value, UncertainModel) and bool(value.repeats)
