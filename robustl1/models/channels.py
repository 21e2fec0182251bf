"""The linear fractional form that robust designs read: a plant with a channel for every block."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.linalg import lapack

from robustl1.errors import OptionError
from robustl1.models import signals
from robustl1.models.algebra import Expression
from robustl1.models.delay_covers import with_covered_delays
from robustl1.models.form import Delay, Dynamics, Form, Parameter
from robustl1.models.model import UncertainModel, simplest
from robustl1.systems.blocks import (
    Block,
    DynamicBlock,
    PerformanceBlock,
    RealParameter,
    Structure,
    check_blocks,
)
from robustl1.systems.channels import signal_names
from robustl1.systems.generalized import Partition
from robustl1.systems.plant import Plant, check_plant
from robustl1.systems.realization import Realization
from robustl1.systems.units import typical_gains
from robustl1.systems.weighting import is_empty

# A nominal value this near the middle of its range, beside the radius, is there but for rounding.
_CENTRED = 1e-9


@dataclass(frozen=True, kw_only=True)
class NamedParameter(RealParameter):
    """A parameter of a model. ``delta`` runs from -1 to 1 over its range."""

    name: str
    nominal: float
    range: tuple[float, float]

    def value(self, delta: float) -> float:
        """The physical value."""
        return Parameter(self.name, self.nominal, self.range).value(delta)

    def delta(self, value: float) -> float:
        """The position of a physical value in the range."""
        return (2 * value - sum(self.range)) / (self.range[1] - self.range[0])

    def describe(self, size: float) -> str:
        """The values that a perturbation of this size covers."""
        low, high = self.range
        if size != 1:  # rounded inward
            width = size * (high - low)
            low, high = (
                -_rounded_down(-self.value(-size), width),
                _rounded_down(self.value(size), width),
            )
        return f"{self.name} in [{low:.9g}, {high:.9g}]"


@dataclass(frozen=True, kw_only=True)
class NamedDynamics(DynamicBlock):
    """One copy of a model's unknown dynamics, or the cover of an uncertain delay."""

    exact: ClassVar[bool] = False

    name: str
    #: The gain of the dynamics, or the shortest and the longest delay
    bound: float | tuple[float, float]
    #: For a delay, the rest of its `Cover`
    parameters: tuple[str, ...] = ()
    widening: float = 1.0

    def describe(self, size: float) -> str:
        """The systems that a perturbation of this size covers."""
        if not isinstance(self.bound, tuple):
            gain = self.bound if size == 1 else _rounded_down(size * self.bound, size * self.bound)
            return f"{self.name} of gain up to {gain:.9g}"
        (low, high), middle = self.bound, sum(self.bound) / 2
        if size < 1:  # a smaller weight is the cover of a narrower range, rounded inward
            width = (high - low) * (1 - (1 - size) * self.widening)
            if width <= 0:
                return f"{self.name} = {middle:.9g} only"
            low = -_rounded_down(width / 2 - middle, width)
            high = _rounded_down(middle + width / 2, width)
        return f"{self.name} in [{low:.9g}, {high:.9g}]"


def _rounded_down(value: float, scale: float) -> float:
    """To the third digit of ``scale``, so that a summary promises no more than was proved."""
    step = 10.0 ** (math.floor(math.log10(scale)) - 2)
    return math.floor(value / step) * step


def describe_blocks(blocks: Sequence[Any], size: float = 1.0) -> str:
    """What the blocks of a model cover, in physical terms. Empty if they come from no model."""
    named = (b for b in blocks if isinstance(b, NamedParameter | NamedDynamics))
    return ", ".join(dict.fromkeys(block.describe(size) for block in named))


def scaling_names(blocks: Sequence[Block]) -> list[str]:
    """A name for each scaling, of which a repeated parameter has several. Empty without a model."""
    if not describe_blocks(blocks):
        return []
    names = []
    for i, block in enumerate(blocks):
        other = "performance" if isinstance(block, PerformanceBlock) else f"block {i + 1}"
        names += [getattr(block, "name", other)] * getattr(block, "repeat", 1)
    return names


def parameters_of(blocks: Sequence[Block]) -> list[tuple[str, ...]]:
    """For each scaling, the parameters whose ranges decide the size of its block."""
    found: list[tuple[str, ...]] = []
    for block in blocks:
        if isinstance(block, NamedParameter):
            found += [(block.name,)] * block.repeat
        else:
            found.append(getattr(block, "parameters", ()))
    return found


class OpenedModel(NamedTuple):
    """A system whose leading channels are those of ``blocks``. Only fixed delays are left in it."""

    system: Any
    blocks: list[Block]


def opened(model: Expression) -> OpenedModel:
    """Open every uncertain block, about the middle of its range and scaled to a gain of 1."""
    form, covers = with_covered_delays(model.form)
    middles = {p: Form.of(p, offset=p.deviation(p.value(0.0))) for p in set(form.having(Parameter))}
    form = form.substituted(middles)
    copies: list[Any] = form.having(Parameter | Dynamics)
    order = sorted(range(len(copies)), key=lambda i: copies[i].name)
    positions = form.positions(Parameter | Dynamics)
    copies, form = [copies[i] for i in order], form.opened([positions[i] for i in order])
    blocks: list[Block] = []
    inputs, outputs = [], []
    for block in dict.fromkeys(copies):
        count = copies.count(block)
        if isinstance(block, Parameter):
            blocks.append(
                NamedParameter(count, name=block.name, nominal=block.nominal, range=block.range)
            )
        else:
            named = NamedDynamics(block.rows, block.cols, name=block.name, bound=block.bound)
            if block in covers:
                bound, parameters, widening = covers[block]
                named = replace(named, bound=bound, parameters=parameters, widening=widening)
            blocks += [named] * count
        inputs += _names(f"w_{block.name}", count * block.rows)
        outputs += _names(f"z_{block.name}", count * block.cols)
    own = signals.labels(model)
    names = _distinct(inputs, own[0]), _distinct(outputs, own[1])
    form = _balanced(form, copies, bool(model.dt))
    return OpenedModel(simplest(Expression((form,), model.dt, *names, model.partition)), blocks)


def _names(base: str, count: int) -> list[str]:
    base = base.replace(".", "_")
    return [base] if count == 1 else signal_names(base, count)


def _distinct(added: list[str], own: list[str]) -> tuple[str, ...]:
    taken, found = set(own), []
    for name in added:
        while name in taken:
            name += "_"
        taken.add(name)
        found.append(name)
    return (*found, *own)


def _balanced(form: Form, copies: list[Any], discrete: bool) -> Form:
    """Scale the channels of each copy by a power of two, so that its gains in and out are alike."""
    if not copies:
        return form
    delays = len(form.having(Delay))
    system: Realization = form.realization()
    gains = typical_gains(system, discrete) if system.order else np.abs(system.D)
    # The channels of the delays and the model's own signals keep their scales.
    owners = [
        np.r_[np.zeros(delays, int), 1 + side, np.zeros(size - len(side), int)]
        for side, size in zip(Form(tuple(copies), form.M).owners, form.shape, strict=True)
    ]
    between = np.zeros((len(copies) + 1,) * 2)
    np.maximum.at(between, np.ix_(*owners), gains)
    np.fill_diagonal(between, 0.0)
    scale = lapack.dgebal(between, scale=1, permute=0)[3]
    rows, cols = (scale[side[delays:]] / scale[0] for side in owners)
    return form.mapped(np.diag(1 / rows), np.diag(cols))


def model_blocks(model: Expression, blocks: Any, *, performance: bool) -> OpenedModel:
    """`opened`, followed by the user's ``blocks`` on the model's own channels.

    Without those, ``performance`` makes one block of all that is neither ``u`` nor ``y``.
    """
    system, found = opened(model)
    ny, nu = model.partition or (0, 0)
    if not is_empty(blocks):
        found += check_blocks(
            blocks, model.shape[1] - nu, model.shape[0] - ny, cover=performance
        ).blocks
    elif performance and model.shape != (ny, nu):
        found.append(PerformanceBlock(model.shape[1] - nu, model.shape[0] - ny))
    if not found:
        raise OptionError(
            "Nothing in the model is uncertain. Use ureal or ultidyn, or pass blocks."
        )
    return OpenedModel(system, found)


def check_uncertain_plant(
    P: Any, nmeas: Partition, ncon: Partition, blocks: Any, *, cover: bool, **settings: Any
) -> tuple[Plant, Structure]:
    """`check_plant` and `check_blocks`, with the blocks of a physical model in the lead.

    A continuous model reaches `check_plant` as a continuous plant with uncertainty channels.
    """
    notes: tuple[str, ...] = ()
    if isinstance(P, UncertainModel):
        model = signals.partitioned(P._expression, nmeas, ncon, "P", bare=cover)
        P, blocks = model_blocks(model, blocks, performance=cover)
        nmeas, ncon, notes = None, None, _notes(blocks)
    elif blocks is None:
        raise OptionError(
            "blocks is missing. List the blocks of w and z, or build P with ureal, ultidyn and "
            "uss, which knows its own."
        )
    plant = replace(check_plant(P, nmeas, ncon, **settings), notes=notes)
    return plant, check_blocks(blocks, plant.nw, plant.nz, cover=cover)


def _notes(blocks: Sequence[Block]) -> tuple[str, ...]:
    skewed = [
        f"{b.name} = {b.value(0.0):.6g}"
        for b in blocks
        if isinstance(b, NamedParameter) and abs(b.delta(b.nominal)) > _CENTRED
    ]
    skewed += [
        f"{b.name} = {sum(b.bound) / 2:.6g}"
        for b in blocks
        if isinstance(b, NamedDynamics) and isinstance(b.bound, tuple)
    ]
    values = ", ".join(dict.fromkeys(skewed))
    note = f"plant and closed_loop are for the middle of the ranges, with {values}."
    return (note,) if skewed else ()
