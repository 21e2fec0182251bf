"""An uncertain model as a fixed system with a block structure, and its witnesses as values."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustl1.engines.mu import MuPeak, mu_peak, pointwise_bounds
from robustl1.errors import PlantError
from robustl1.models.algebra import Expression
from robustl1.models.form import Delay, Dynamics, Form, Parameter
from robustl1.solvers.mu import MuBlock, MuStructure, Witness
from robustl1.systems.bilinear import bilinear
from robustl1.systems.convert import TimeBase, to_statespace
from robustl1.systems.realization import Array, Realization

# A phase this near 0 or 180 degrees needs no filter.
_REAL = 1e-12


def _stretch(parameter: Parameter) -> tuple[float, float]:
    """``a`` and ``b`` of the map ``a d / (1 + b d)``, from -1, 0, 1 to the ends and the nominal."""
    low, high = parameter.deviation(np.array(parameter.range))
    if not low < 0 < high:
        raise PlantError(
            f"The nominal value of {parameter.name} is an end of its range, so the range cannot be "
            "scaled about it. Move the nominal value inside."
        )
    b = -(low + high) / (high - low)
    return float(high * (1 + b)), float(b)


def normalized(value: Expression) -> tuple[Form, dict[Any, int]]:
    """A model with the channels of its blocks in the lead, and how often each block occurs."""
    if any(delay.formula for delay in value.form.having(Delay)):
        raise PlantError("sys has an uncertain delay. Approximate it with pade(sys, order).")
    if not value.blocks:
        raise PlantError("Nothing in sys is uncertain. Use ureal or ultidyn.")
    maps = {}
    for parameter in set(value.form.having(Parameter)):
        a, b = _stretch(parameter)
        maps[parameter] = Form((parameter,), np.array([[-b, 1.0], [a, 0.0]]))
    form = value.form.substituted(maps)
    found: list[Any] = list(
        zip(form.having(Parameter | Dynamics), form.positions(Parameter | Dynamics), strict=True)
    )
    found.sort(key=lambda pair: pair[0].name)
    return form.opened([at for _, at in found]), Counter(block for block, _ in found)


def opened_system(value: Expression) -> tuple[Realization, dict[Any, int]]:
    """`normalized`, for a model without delays."""
    form, counts = normalized(value)
    if form.having(Delay):
        raise PlantError(
            "sys has a delay, so it has no finite order. Approximate it with pade(sys, order)."
        )
    return form.realization(), counts


def mu_blocks(counts: dict[Any, int], *, fixed: bool = False) -> list[MuBlock]:
    """The structure of a model's blocks."""
    return [
        MuBlock(block.rows, block.cols, count, isinstance(block, Parameter), fixed)
        for block, count in counts.items()
    ]


@dataclass(frozen=True)
class MuProblem:
    """A stable system in a loop with blocks. Frequencies are in rad/s, in either time base."""

    system: Realization
    blocks: Sequence[MuBlock]
    dt: TimeBase

    def _physical(self, frequency: float) -> float:
        """The frequency that the bilinear map takes to this one."""
        return 2 * math.atan(frequency) / self.dt if self.dt else frequency

    def _warped(self, frequency: float) -> float:
        return math.tan(frequency * self.dt / 2) if self.dt else frequency

    def peak(self, *, witness: bool = True) -> MuPeak:
        """The peak of mu over all frequencies."""
        twin = bilinear(self.system.equilibrated(), False) if self.dt else self.system
        found = mu_peak(twin, MuStructure(tuple(self.blocks)), witness=witness)
        shown = found.witness and found.witness._replace(frequency=self._physical(found.frequency))
        samples = {self._physical(w): value for w, value in found.samples.items()}
        return replace(found, witness=shown, samples=samples)

    def curves(self, frequencies: Array) -> Array:
        """The upper and the lower bound, as two columns."""
        points = np.exp(1j * frequencies * self.dt) if self.dt else 1j * frequencies
        found = pointwise_bounds(self.system.evaluate(points), MuStructure(tuple(self.blocks)), 1)
        return np.array([(upper.value, lower.value if lower else 0.0) for upper, lower in found])

    def values(self, witness: Witness, counts: dict[Any, int]) -> dict[str, Any]:
        """A witness as a number for each parameter, and a stable system for all dynamics."""
        found = {}
        for block, value in zip(counts, witness.blocks, strict=False):
            if isinstance(block, Parameter):
                (a, b), size = _stretch(block), value.real.item()
                with np.errstate(divide="ignore"):
                    found[block.name] = float(
                        block.nominal + block.radius * np.divide(a * size, 1 + b * size)
                    )
            else:
                system = _interpolant(block.bound * value, self._warped(witness.frequency))
                system = bilinear(system, True) if self.dt else system
                found[block.name] = to_statespace(system, self.dt or 0)
        return found


def _interpolant(value: Array, frequency: float) -> Realization:
    """A stable system of constant gain, which has a value of rank one at a frequency."""
    U, sizes, V = np.linalg.svd(value)
    turn = U[np.abs(U[:, 0]).argmax(), 0]
    turn /= abs(turn)
    column, row = (
        Realization.diagonal(*(_all_pass(entry, frequency) for entry in vector))
        for vector in (U[:, 0] / turn, sizes[0] * turn * V[0])
    )
    return column @ Realization.static(np.ones(value.shape)) @ row


def _all_pass(value: complex, frequency: float) -> Realization:
    """``gain (corner - s) / (corner + s)``, whose phase falls from 0 to -180 degrees."""
    if abs(value.imag) <= _REAL * abs(value):
        return Realization.static(value.real)
    gain = -math.copysign(abs(value), value.imag)
    corner = frequency / math.tan(-np.angle(value / gain) / 2)
    root = math.sqrt(2 * corner)
    return Realization(*(np.array([[x]]) for x in (-corner, root, gain * root, -gain)))
