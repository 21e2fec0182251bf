"""The soft loop as a function of the real parameters and of Q, and what it costs."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustl1.analysis.batched import energies, l1_norms
from robustl1.analysis.frequency import peak_estimate
from robustl1.errors import OptionError
from robustl1.systems.batch import Batch
from robustl1.systems.blocks import RealParameter, Structure
from robustl1.systems.convert import to_statespace
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array, Realization

#: The name of a cost, or the user's function of the soft loop.
CostChoice = str | Callable[[Any], float]
BATCHED = "l1", "energy", "h2"
COSTS = *BATCHED, "hinf"

# The entries of the state matrices in one batch, which then stays in the processor's cache.
_BATCH_ENTRIES = 20_000
# Loops between two looks at the clock: a few hundredths of a second for a small plant.
_BATCHED_PORTION, _SINGLE_PORTION = 512, 32


@dataclass(frozen=True)
class SoftPlant:
    """The plant without its dynamic and performance blocks, which the soft design ignores."""

    #: With the channels of the real parameters first, and then the soft ones.
    plant: Plant
    repeats: tuple[int, ...]

    @staticmethod
    def of(plant: Plant, structure: Structure) -> "SoftPlant":
        """Pick the channels out of the user's plant."""
        real = [i for i, b in enumerate(structure.blocks) if isinstance(b, RealParameter)]
        rows = np.r_[(*(structure.z[i] for i in real), slice(structure.nz, plant.nz))]
        cols = np.r_[(*(structure.w[i] for i in real), slice(structure.nw, plant.nw))]
        repeats = tuple(structure.blocks[i].rows for i in real)
        return SoftPlant(plant.restricted(list(rows), list(cols)), repeats)

    def loops(self, M: Realization, parameters: Array) -> Batch:
        """The soft loop for each row of ``parameters``. A generator leaves Q's channels open."""
        plant, k = self.plant, sum(self.repeats)
        nv, nr = M.shape[1] - plant.nmeas, M.shape[0] - plant.ncon
        # Two wires carry Q's signals past the plant.
        both = Realization.diagonal(plant.system, Realization.static(np.eye(nr + nv)))
        nz, nw, (outputs, inputs) = plant.nz, plant.nw, plant.system.shape
        r, v = np.arange(nr), np.arange(nr, nr + nv)
        rows = np.r_[k:nz, outputs + r, :k, nz:outputs, outputs + v]
        cols = np.r_[k:nw, inputs + v, :k, nw:inputs, inputs + r]
        system = both.select(rows, cols).lft(M).equilibrated()
        Delta = np.repeat(parameters, self.repeats, axis=1)[:, :, None] * np.eye(k)
        return Batch.of([system]).lft(Batch.static(Delta))

    def statespace(self, loop: Realization) -> Any:
        """A soft loop with its signal names."""
        plant, k = self.plant, sum(self.repeats)
        return to_statespace(loop, plant.dt, plant.w_names[k:], plant.z_names[k:])


@dataclass(frozen=True)
class SoftCost:
    """The cost of Q under given parameters. It is sent to the workers."""

    soft: SoftPlant
    generator: Realization
    cost: CostChoice

    @property
    def portion(self) -> int:
        """The loops that are evaluated between two looks at the clock."""
        return _BATCHED_PORTION if self.cost in BATCHED else _SINGLE_PORTION

    def loops(self, parameters: Array) -> Batch:
        """What `table` and `nearby` take."""
        return self.soft.loops(self.generator, parameters)

    def table(self, loops: Batch, Qs: list[Realization]) -> Array:
        """The costs as ``(Qs, loops)``."""
        order = loops.A.shape[-1] + Qs[0].order
        batch = max(1, _BATCH_ENTRIES // max(order, 8) ** 2)
        rows, stack = max(1, batch // len(loops)), Batch.of(Qs)
        table = np.empty((len(Qs), len(loops)))
        for i in range(0, len(Qs), rows):
            for j in range(0, len(loops), batch):
                part = table[i : i + rows, j : j + batch]
                closed = loops[j : j + batch].lft(stack[i : i + rows, None])
                part[:] = self._costs(closed).reshape(part.shape)
        return table

    def nearby(self, loops: Batch, Qs: list[Realization]) -> Array:
        """`table`, for parameters that differ from the first by a step of differentiation."""
        if self.cost != "hinf":
            return self.table(loops, Qs)
        # To first order the peak does not move (Danskin), so one frequency a loop is enough.
        discrete = self.soft.plant.discrete
        peaks = np.array([peak_estimate(s, discrete)[1] for s in loops.lft(Batch.of(Qs[:1]))])
        points = np.exp(1j * peaks) if discrete else 1j * np.minimum(peaks, 1e100)
        values = [loops.lft(Batch.of([Q])).evaluate(points) for Q in Qs]
        return np.linalg.norm(values, 2, axis=(2, 3))

    def _costs(self, closed: Batch) -> Array:
        discrete = self.soft.plant.discrete
        if self.cost == "l1":
            return l1_norms(closed, discrete)
        if self.cost in ("energy", "h2"):
            return energies(closed, discrete) ** (0.5 if self.cost == "h2" else 1.0)
        return np.array([self._one(s) if s.is_stable(discrete) else math.inf for s in closed])

    def _one(self, loop: Realization) -> float:
        if isinstance(self.cost, str):
            return peak_estimate(loop, self.soft.plant.discrete)[0]
        value = self.cost(self.soft.statespace(loop))
        number = np.asarray(value).item() if np.size(value) == 1 else None
        if not isinstance(number, numbers.Real) or not float(number) >= 0:
            raise OptionError(
                f"cost returned {value!r} for a soft loop. It must return one real number of at "
                "least 0, or inf."
            )
        return float(number)
