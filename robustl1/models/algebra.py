"""The arithmetic of physical models, and their conversion from numbers and python-control systems.

`Expression` is the value behind an `UncertainModel`. Every result is reduced and well posed.
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import control as ct
import numpy as np

from robustl1.errors import OptionError, PlantError
from robustl1.models import improper
from robustl1.models.delays import in_samples, links, shift
from robustl1.models.form import (
    Delay,
    Dynamics,
    Form,
    Parameter,
    State,
    Symbol,
    assembled,
    diagonal,
    extent,
    places,
)
from robustl1.models.products import Product, smallest_matrix
from robustl1.models.wellposed import require_well_posed
from robustl1.runtime import options
from robustl1.systems.channels import signal_names
from robustl1.systems.convert import (
    MAX_CHANNELS,
    MAX_STATES,
    TimeBase,
    common_time_base,
    real_array,
    realize,
)
from robustl1.systems.realization import reachability

Names = tuple[str, ...] | None

#: The size limit on the copies of parameters, dynamics and delays in one model
MAX_COPIES = 1000
# From about the 50th power on, rounding hides the last copy of a parameter.
_HIGHEST_POWER = 32


@dataclass(frozen=True, eq=False)
class Expression:
    """A proper form and the coefficients of ``s, s^2, ...``, with a time base and signal names."""

    terms: improper.Terms
    dt: TimeBase = None
    inputs: Names = None
    outputs: Names = None
    #: ``nmeas`` and ``ncon``
    partition: tuple[int, int] | None = None
    #: The factors of a scalar without states, if it is known to be a product
    factors: Product | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs."""
        return self.terms[0].shape

    @property
    def form(self) -> Form:
        """The form of a proper value."""
        if len(self.terms) > 1:
            raise PlantError(
                f"The model is improper: it has {len(self.terms) - 1} zero(s) in excess. Add "
                f"{'a delay 1/z' if self.dt else 'a fast pole'} for each."
            )
        return self.terms[0]

    @property
    def is_static(self) -> bool:
        """Whether it has neither states nor powers of ``s``."""
        return len(self.terms) == 1 and not self.terms[0].having(State)

    @property
    def product(self) -> Product | None:
        """A scalar without states as a product; otherwise ``None``."""
        if self.shape != (1, 1) or not self.is_static:
            return None
        return self.factors or Product.of(self.form)

    @property
    def blocks(self) -> dict[str, Parameter | Dynamics]:
        """The uncertain blocks by name, those in the lengths of delays included."""
        return named_blocks(self.terms)

    def with_form(self, form: Form) -> Expression:
        """Another form with the same signals."""
        return checked(replace(self, terms=improper.tidy([form]), factors=None))


def named_blocks(forms: Sequence[Form]) -> dict[str, Parameter | Dynamics]:
    """The uncertain blocks of some forms. Raises `PlantError` if a name has two meanings."""
    lengths = [d.formula for term in forms for d in term.having(Delay) if d.formula]
    found: dict[str, Parameter | Dynamics] = {}
    for form in (*forms, *lengths):
        for block in form.having(Parameter | Dynamics):
            if found.setdefault(block.name, block) != block:
                raise PlantError(
                    f"The name {block.name!r} has two meanings, ({found[block.name]}) and "
                    f"({block}). Create it once and use that, or give one another name."
                )
    return dict(sorted(found.items()))


def expression(value: Any, name: str) -> Expression:
    """A model, system, number, matrix, or table of these, called ``name`` in messages."""
    value = getattr(value, "_expression", value)
    if isinstance(value, Expression):
        return value
    if isinstance(value, ct.StateSpace | ct.TransferFunction):
        return _system(value, name)
    if isinstance(value, list | tuple | np.ndarray) and not _is_numeric(value):
        return block_matrix(value, name)
    if not isinstance(value, numbers.Number | list | tuple | np.ndarray):
        raise PlantError(
            f"{name} must be a python-control StateSpace or TransferFunction, an uncertain model "
            f"or a constant matrix, not {type(value).__name__}. Build one with control.ss, "
            "control.tf or robustl1.uss."
        )
    return Expression((Form.constant(realize(value, name).D),))


def _is_numeric(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind != "O"
    if isinstance(value, list | tuple):
        return not any(isinstance(v, np.ndarray) and v.ndim for v in value) and all(
            map(_is_numeric, value)
        )
    return isinstance(value, numbers.Number)


def _system(system: Any, name: str) -> Expression:
    def own(labels: list[str], base: str) -> Names:
        return None if labels == signal_names(base, len(labels)) else tuple(labels)

    polynomials: list[Form] = []
    proper, states = system, None
    if isinstance(system, ct.TransferFunction):
        proper, polynomials = _split_improper(system, name)
    else:
        states = own(system.state_labels, "x")
    partition = (system.nmeas, system.ncon) if hasattr(system, "nmeas") else None
    terms = Form.system(realize(proper, name), states or ()), *polynomials
    names = own(system.input_labels, "u"), own(system.output_labels, "y")
    return Expression(terms, system.dt, *names, partition)


def _split_improper(system: ct.TransferFunction, name: str) -> tuple[Any, list[Form]]:
    """The proper part of a transfer function, and the coefficients of ``s, s^2, ...``."""
    num, den = system.num_array.copy(), system.den_array
    excess = max(len(n) - len(d) for n, d in zip(num.flat, den.flat, strict=True))
    if excess <= 0:
        return system, []
    powers = np.zeros((excess, *num.shape))
    for i, j in np.ndindex(num.shape):
        rest, divisor = real_array(num[i, j], name), real_array(den[i, j], name)
        while len(rest) > len(divisor):
            powers[len(rest) - len(divisor) - 1, i, j] = quotient = rest[0] / divisor[0]
            rest = (rest - quotient * np.pad(divisor, (0, len(rest) - len(divisor))))[1:]
        num[i, j] = rest
    return ct.TransferFunction(num, den, system.dt), [Form.constant(M) for M in powers]


def time_base(operands: Mapping[str, Expression]) -> TimeBase:
    """The time base that they share. Parameters and delays alone fit any."""
    return common_time_base(
        {
            name: SimpleNamespace(dt=e.dt, nstates=int(not e.is_static))
            for name, e in operands.items()
        }
    )


def shared_time_base(first: Expression, second: Expression) -> TimeBase:
    """The common time base of two operands, whose names must agree before anything can cancel."""
    named_blocks(first.terms + second.terms)
    return time_base({"The first operand": first, "the second": second})


def checked(value: Expression) -> Expression:
    """The value, if it is within the size limits and well posed. Discrete delays become states."""
    named_blocks(value.terms)
    for term in value.terms:
        states = len(term.having(State))
        copies = len(term.symbols) - states
        if (copies and states > MAX_STATES) or copies > MAX_COPIES:
            raise PlantError(
                f"The model has {states} states and {copies} copies of its blocks, beyond the "
                f"size limits of {MAX_STATES} and {MAX_COPIES}. Simplify it."
            )
        if not np.isfinite(term.M).all():
            raise PlantError("The model's numbers overflow. Give its signals other units.")
        require_well_posed(term)
    delays = {d for term in value.terms for d in term.having(Delay)}
    if not value.dt or not delays:
        return value
    shifts = {delay: _whole_samples(delay, float(value.dt)) for delay in delays}
    form = value.form.substituted(shifts)
    return checked(replace(value, terms=improper.tidy([form]), factors=None))


def _whole_samples(delay: Delay, dt: float) -> Form:
    samples = in_samples(delay.length, dt)
    if delay.formula or samples % 1:
        cause = "is uncertain" if delay.formula else f"lasts {float(samples):.6g} samples"
        raise PlantError(
            f"The delay of {delay.length:g} {cause}, and a model sampled at dt={dt:g} can only be "
            "delayed by a fixed whole number of them. Delay the continuous model, then sample it."
        )
    return shift(int(samples))


def apart(terms: improper.Terms, others: improper.Terms) -> improper.Terms:
    """The terms with states of their own, so that none merges with one of ``others``.

    Two systems in series or in a loop are two pieces of hardware, even if they are alike.
    """
    taken = set(others[0].having(State))
    while taken.intersection(terms[0].symbols):

        def anew(symbol: Symbol) -> Symbol:
            return replace(symbol, key=symbol.key + "'") if isinstance(symbol, State) else symbol

        terms = terms[0].renamed(anew), *terms[1:]
    return terms


def times_identity(value: Expression, count: int) -> improper.Terms:
    """A scalar times the identity."""
    options.within_size_limit(
        "The product", (count * len(value.terms[0].M)) ** 2, "Reduce the scalar model first."
    )
    return tuple(diagonal(*[term] * count) for term in value.terms)


def _spread(value: Expression, shape: tuple[int, int]) -> improper.Terms:
    """A scalar in every entry."""
    if value.shape == shape:
        return value.terms
    return tuple(t.mapped(np.ones((shape[0], 1)), np.ones((1, shape[1]))) for t in value.terms)


def describe_sizes(first: Expression, second: Expression) -> str:
    """The start of a message about two operands that do not fit."""
    return "The operands are {} by {} and {} by {}".format(*first.shape, *second.shape)


def add(first: Expression, second: Expression) -> Expression:
    """The sum. A scalar adds to every entry, as in python-control and MATLAB."""
    dt, shape = shared_time_base(first, second), max(first.shape, second.shape)
    if {first.shape, second.shape} - {shape, (1, 1)}:
        raise PlantError(
            f"{describe_sizes(first, second)}, so they cannot be added. Correct the sizes."
        )
    terms = improper.add(_spread(first, shape), _spread(second, shape))
    whole = [e for e in (first, second) if e.shape == shape]
    inputs, outputs, partition = (
        next(filter(None, (getattr(e, key) for e in whole)), None)
        for key in ("inputs", "outputs", "partition")
    )
    return checked(Expression(terms, dt, inputs, outputs, partition))


def multiply(left: Expression, right: Expression, *, shared: bool = False) -> Expression:
    """``right`` and then ``left``. With ``shared``, the states that they have in common merge."""
    dt, inputs, outputs = shared_time_base(left, right), right.inputs, left.outputs
    factors, partition = None, None
    if left.product and right.product:
        factors = left.product * right.product
        terms = improper.tidy([factors.form()])
    if (1, 1) in (left.shape, right.shape):
        # A scalar factor keeps the names of what it scales.
        scalar, other = (left, right) if left.shape == (1, 1) else (right, left)
        if other.shape != (1, 1):
            inputs, outputs, partition = other.inputs, other.outputs, other.partition
            rows, cols = other.shape
            copies = replace(scalar, terms=times_identity(scalar, min(rows, cols)))
            after = rows < cols or (rows == cols and scalar is left)
            left, right = (copies, other) if after else (other, copies)
        else:
            inputs = inputs or (left.inputs if right.is_static else None)
            outputs = outputs or (right.outputs if left.is_static else None)
    elif left.shape[1] != right.shape[0]:
        raise PlantError(
            f"{describe_sizes(left, right)}, so they cannot be multiplied. Give the first as many "
            "inputs as the second has outputs."
        )
    elif _is_per_channel(left):
        outputs, partition = right.outputs, right.partition
    elif _is_per_channel(right):
        inputs, partition = left.inputs, left.partition
    if factors is None:
        terms = improper.multiply(
            left.terms, right.terms if shared else apart(right.terms, left.terms)
        )
    return checked(Expression(terms, dt, inputs, outputs, partition, factors))


def _is_per_channel(model: Expression) -> bool:
    """Whether it is unnamed and diagonal, as a delay or a gain for each channel is."""
    form, (rows, cols) = model.terms[0], model.shape
    if rows != cols or len(model.terms) > 1 or model.inputs or model.outputs or model.partition:
        return False
    _, B, C, D = form.parts
    z, w = form.owners
    paths = D != 0
    if form.symbols:
        paths |= (C != 0) @ reachability(links(form))[np.ix_(w, z)] @ (B != 0)
    return not (paths & ~np.eye(rows, dtype=bool)).any()


def reciprocal(value: Any, name: str) -> Expression:
    """The inverse of anything that `expression` takes."""
    if isinstance(value, ct.TransferFunction) and value.issiso() and value.num_array[0, 0].any():
        return expression(ct.TransferFunction(value.den_array, value.num_array, value.dt), name)
    given = expression(value, name)
    try:
        terms = improper.invert(given.terms, bool(given.dt))
    except np.linalg.LinAlgError:
        if given.shape[0] != given.shape[1]:
            cause = "it is {} by {}. Only a square model has one".format(*given.shape)
        elif any(term.having(Delay) for term in given.terms):
            cause = "undoing its delay would take a prediction. Divide by the rest, or use pade"
        elif improper.is_fixed(given.terms):
            cause = "it is zero or singular at every frequency. Check how it was computed"
        else:
            cause = (
                "it is not well posed, because its gain at the highest frequencies is zero or "
                "singular at the nominal values. Narrow the range, or use feedback"
            )
        raise PlantError(f"{name} has no inverse: {cause}.") from None
    factors = given.product.inverse() if given.product else None
    return checked(Expression(terms, given.dt, given.outputs, given.inputs, None, factors))


def whole_exponent(exponent: Any, shape: tuple[int, int], highest: int = _HIGHEST_POWER) -> int:
    """Check the exponent of a model of some shape."""
    whole = isinstance(exponent, numbers.Real) and float(exponent).is_integer()
    if not whole or abs(exponent) > highest:
        raise OptionError(
            f"The exponent must be a whole number of size at most {highest}, not "
            f"{exponent!r}. For a root, make the root the parameter, and take powers of that."
        )
    if shape[0] != shape[1]:
        raise PlantError("The base is {} by {}. Only a square model has powers.".format(*shape))
    return int(exponent)


def require_channels(outputs: int, inputs: int) -> None:
    """Refuse a model beyond the size limit. Call it before building one."""
    if max(outputs, inputs) ** 2 > options.MAX_ENTRIES or outputs * inputs > 100 * MAX_CHANNELS:
        raise OptionError(f"A model of {outputs} by {inputs} is beyond the size limit. Split it.")


def power(base: Expression, exponent: Any) -> Expression:
    """A whole power of a square value."""
    exponent = whole_exponent(exponent, base.shape)
    factor = reciprocal(base, "The base") if exponent < 0 else base
    result = Expression((Form.constant(np.eye(base.shape[0])),), base.dt)
    for bit in f"{abs(exponent):b}":
        result = multiply(result, result)
        if bit == "1":
            result = multiply(result, factor)
    return result


def table_of(value: Any, name: str) -> list[list[Expression]]:
    """The entries of a matrix as it was written. A flat list is one row."""
    rows = value.tolist() if isinstance(value, np.ndarray) and not _is_numeric(value) else value
    if not isinstance(rows, list | tuple) or _is_numeric(rows):
        return [[expression(rows, name)]]
    if not all(isinstance(row, list | tuple) or getattr(row, "ndim", 0) == 1 for row in rows):
        rows = [rows]
    table = [
        [expression(entry, f"{name}[{i}][{j}]") for j, entry in enumerate(row)]
        if isinstance(row, list | tuple) and not _is_numeric(row)
        else [expression(row, f"{name}[{i}]")]
        for i, row in enumerate(rows)
    ]
    widths = {sum(entry.shape[1] for entry in row) for row in table}
    if len(widths) > 1 or any(len({entry.shape[0] for entry in row}) > 1 for row in table):
        sizes = "; ".join(", ".join("{} by {}".format(*e.shape) for e in row) for row in table)
        raise PlantError(
            f"The entries of {name} do not fit together: they are {sizes}. Give each row entries "
            "of one height, and all rows the same width."
        )
    return table


def block_matrix(value: Any, name: str) -> Expression:
    """A matrix whose entries are numbers, matrices, systems and models."""
    table = table_of(value, name)
    names = (
        joined_names([e.inputs for e in table[0]]),
        joined_names([row[0].outputs for row in table]),
    )
    whole = assemble(places(table), extent(table), name)
    return replace(whole, inputs=names[0], outputs=names[1])


def assemble(
    entries: Sequence[tuple[int, int, Expression]], shape: tuple[int, int], name: str
) -> Expression:
    """A matrix of zeros with values put in at their `places`."""
    named_blocks([term for *_, e in entries for term in e.terms if term.symbols])
    dt = time_base({f"{name}[{i}][{j}]": e for i, j, e in entries if e.dt is not None})
    proper = [(i, j, (e.terms[0].symbols and e.product) or e.terms[0]) for i, j, e in entries]
    terms = [smallest_matrix(proper, shape)]
    for k in range(1, max(len(e.terms) for *_, e in entries)):
        terms.append(assembled([(i, j, _term(e, k)) for i, j, e in entries], shape))
    return checked(Expression(improper.tidy(terms), dt))


def block_diagonal(parts: Sequence[Expression], name: str) -> Expression:
    """Independent values side by side."""
    dt = time_base({f"{name}[{i}]": part for i, part in enumerate(parts)})
    powers = range(max(len(part.terms) for part in parts))
    terms = improper.tidy(diagonal(*(_term(part, k) for part in parts)) for k in powers)
    names = joined_names([p.inputs for p in parts]), joined_names([p.outputs for p in parts])
    return checked(Expression(terms, dt, *names))


def _term(value: Expression, power: int) -> Form:
    return value.terms[power] if power < len(value.terms) else improper.zeros(*value.shape)


def joined_names(parts: Sequence[Names]) -> Names:
    """All the names, if every part has some and none repeats."""
    names = tuple(name for part in parts for name in part or ())
    return names if all(parts) and len(set(names)) == len(names) else None
