"""The vertex plants of a design: their check, their loops, and what holds between them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from robustl1.analysis.equalized import level_of
from robustl1.errors import PlantError
from robustl1.models.model import UncertainModel
from robustl1.search import Candidate, Score
from robustl1.systems.convert import common_time_base
from robustl1.systems.exact_polynomials import exact_polynomials, fractions
from robustl1.systems.generalized import GeneralizedPlant, Partition
from robustl1.systems.plant import Plant, check_plant
from robustl1.systems.polynomials import PlantPolynomials, interpolation_errors
from robustl1.systems.realization import Array, Realization

# A channel this far below its own typical gain has been cancelled.
_CANCELLED = 1e-9
# Polynomials count as equal to this share of their channel, or to the rounding of the largest one.
_EQUAL, _ROUNDING = 1e-11, 1e-14
# How often a program's matrix is held, by the toolbox and by the solver
_COPIES = 8


class VertexLoops(NamedTuple):
    """The stable loop at each vertex, and its equalized level."""

    loops: tuple[Realization, ...]
    levels: tuple[float, ...]


def power_of_two(value: float) -> float:
    """The nearest power of two, by which scaling is exact."""
    return 2.0 ** round(math.log2(value))


@dataclass(frozen=True, eq=False)
class Polytope:
    """One or more plants of one shape, with one control and one measurement in common units."""

    vertices: tuple[Plant, ...]
    #: The physical model whose corners these are, if any.
    model: UncertainModel | None = None

    @property
    def degree(self) -> int:
        """The largest order of a vertex."""
        return max(plant.system.order for plant in self.vertices)

    def verify(self, candidate: Candidate) -> Score | None:
        """The verifier. It measures in state space, apart from the polynomials of the programs."""
        loops, levels = [], []
        for plant in self.vertices:
            loop = plant.close(candidate.controller)
            if loop is None or not (level := level_of(loop)) < math.inf:
                return None
            loops.append(loop)
            levels.append(level)
        floor = _CANCELLED * self.loop_unit
        if max(levels) > floor or not all(map(self._is_cancelled, loops)):
            floor = 0.0
        return Score(max(levels), VertexLoops(tuple(loops), tuple(levels)), floor=floor)

    def _is_cancelled(self, loop: Realization) -> bool:
        sizes, left = self._channel_sizes, np.abs(loop.impulse(loop.order + 1)).sum(axis=2)
        return bool(np.all((left <= _CANCELLED * sizes) | (sizes == 0)))

    @cached_property
    def _exact(self) -> list[PlantPolynomials | None]:
        return [exact_polynomials(plant.system, self.degree) for plant in self.vertices]

    @cached_property
    def _errors(self) -> list[PlantPolynomials]:
        """Those of the vertices whose polynomials are not exact."""
        rounded = [plant for plant, f in zip(self.vertices, self._exact, strict=True) if f is None]
        return list(map(interpolation_errors, rounded))

    def error(self, unit: float = math.inf) -> float:
        """How far rounding has moved the matrix of `pairs`, or by default of `denominators`."""
        gain, squares = self.controller_unit, 0.0
        for f in self._errors:
            if np.isinf(f.d).any():
                return math.inf
            parts = f.d, gain * f.n22, f.n11 / unit, gain * f.n_bar / unit
            squares += sum(float(np.sum(part**2)) for part in parts)
        # The gain of a convolution is at most the sum of its coefficients.
        return math.sqrt((self.degree + 1) * squares)

    @cached_property
    def polynomials(self) -> list[PlantPolynomials]:
        """Those of each vertex, in double precision."""
        try:
            with np.errstate(all="ignore"):
                found = [
                    PlantPolynomials(*(part.astype(float) for part in (f.d, f.n, f.n_bar)))
                    if f is not None
                    else PlantPolynomials.of(plant, self.degree)
                    for f, plant in zip(self._exact, self.vertices, strict=True)
                ]
            if all(np.isfinite(f.n).all() and np.isfinite(f.n_bar).all() for f in found):
                return found
        except OverflowError:
            pass
        raise PlantError(
            "The polynomials of P overflow. Reduce its order, or use L1Design, which works in "
            "state space, and then reduce."
        )

    @cached_property
    def _fractions(self) -> list[PlantPolynomials]:
        return [
            exact or PlantPolynomials(fractions(f.d), fractions(f.n), fractions(f.n_bar))
            for exact, f in zip(self._exact, self.polynomials, strict=True)
        ]

    def _largest(self, name: str) -> Array:
        """The largest coefficient of each polynomial of this name, at any vertex."""
        return np.abs([getattr(f, name) for f in self.polynomials]).max(axis=(0, -1))

    @cached_property
    def controller_unit(self) -> float:
        """The typical gain of a controller."""
        d, n11, n22, n_bar = (self._largest(name).max() for name in ("d", "n11", "n22", "n_bar"))
        return power_of_two(d / n22 if n22 else n11 / n_bar if n11 and n_bar else 1.0)

    @cached_property
    def _channel_sizes(self) -> Array:
        through = self._largest("n_bar") * self.controller_unit
        return np.maximum(self._largest("n11"), through) / self._largest("d")

    @cached_property
    def loop_unit(self) -> float:
        """The typical gain of the loop."""
        return power_of_two(self._channel_sizes.max() or 1.0)

    def entries(self, order: int) -> int:
        """How many numbers the program of an order holds."""
        rows = len(self.vertices) * (self.vertices[0].nz * self.vertices[0].nw + 1)
        return _COPIES * rows * (self.degree + order + 1) * 2 * (order + 1)

    @cached_property
    def denominators(self) -> Array:
        """For each vertex, the fractions that ``p`` and ``q`` multiply in the denominator."""
        return np.array([[f.d, -Fraction(self.controller_unit) * f.n22] for f in self._fractions])

    def pairs(self, unit: float) -> Array:
        """Likewise for every numerator, in multiples of ``unit``, and then `denominators`: (23)."""
        with_q = -Fraction(self.controller_unit)
        both = np.array([np.stack([f.n11, with_q * f.n_bar], axis=2) for f in self._fractions])
        numerators = both.reshape(-1, 2, self.degree + 1) / Fraction(unit)
        return np.concatenate([numerators, self.denominators])

    @cached_property
    def covered(self) -> tuple[str, ...]:
        """The ways of mixing the vertices that mix the loop's polynomials in the same shares.

        Each is a polynomial identity in the shares, so it holds everywhere if at random points.
        """
        rng = np.random.default_rng(0)
        points = rng.dirichlet(np.ones(len(self.vertices)), size=3)
        tests = {"matrices": self._matrices_mix, "coefficients": self._coefficients_mix}
        return tuple(name for name, test in tests.items() if all(map(test, points)))

    @property
    def samples_mix(self) -> bool:
        """Whether mixing the vertices as given mixes their samples. Sampling is linear but in A."""
        first, *others = (vertex.continuous for vertex in self.vertices)
        return all(
            np.array_equal(other.system.A, first.system.A) and other.delays == first.delays
            if other and first
            else other is first
            for other in others
        )

    def _mixed(self, shares: Array) -> PlantPolynomials:
        return PlantPolynomials(*_mix(shares, self.polynomials, ("d", "n", "n_bar")))

    def _matrices_mix(self, shares: Array) -> bool:
        systems = [plant.system for plant in self.vertices]
        if any(system.order != self.degree for system in systems):
            return False
        inner = replace(self.vertices[0], system=Realization(*_mix(shares, systems, "ABCD")))
        return self.is_mix(inner, shares)

    def is_mix(self, inner: Plant, shares: Array) -> bool:
        """Whether a plant, in the vertices' units, has these shares of their polynomials."""
        found, wanted = PlantPolynomials.of(inner, self.degree), self._mixed(shares)
        names, largest = ("d", "n11", "n22", "n_bar"), np.abs(wanted.d).max()
        loop, controller = _tolerances(self._channel_sizes)[:, :, None], self.controller_unit
        errors = _EQUAL, loop, _EQUAL / controller, loop / controller
        return all(
            np.all(np.abs(getattr(found, name) - getattr(wanted, name)) <= error * largest)
            for name, error in zip(names, errors, strict=True)
        )

    def _coefficients_mix(self, shares: Array) -> bool:
        f = self._mixed(shares)
        d, n, n_bar = (np.fft.fft(c, 2 * self.degree + 1) for c in (f.d, f.n, f.n_bar))
        direct, through = n[:-1, :-1] * n[-1, -1], n[:-1, -1:] * n[-1:, :-1]
        sizes = np.maximum(np.abs(direct), np.abs(through)).max(axis=2)
        return bool(np.all(np.abs(direct - through - d * n_bar).max(axis=2) <= _tolerances(sizes)))


def _tolerances(sizes: Array) -> Array:
    return _EQUAL * sizes + _ROUNDING * sizes.max()


def _mix(shares: Array, parts: Sequence[Any], names: Sequence[str]) -> list[Array]:
    return [np.tensordot(shares, [getattr(part, name) for part in parts], 1) for name in names]


def check_vertices(P: Any, nmeas: Partition, ncon: Partition, dt: float | None) -> Polytope:
    """Check one plant, or a list of them."""
    several = isinstance(P, list | tuple)
    given = {f"P[{i}]": vertex for i, vertex in enumerate(P)} if several else {"P": P}
    if not given:
        raise PlantError("P is an empty list. Pass a plant, or a list of vertex plants.")
    plants = []
    for name, vertex in given.items():
        # The default of 1 must not turn a plant's second control into a disturbance.
        own = isinstance(vertex, GeneralizedPlant)
        counts = (None if own and isinstance(n, int) and n == 1 else n for n in (nmeas, ncon))
        plant = check_plant(vertex, *counts, dt=dt, name=name)
        if (plant.nmeas, plant.ncon) != (1, 1):
            raise PlantError(
                f"{name} has nmeas={plant.nmeas} and ncon={plant.ncon}, but EqualizedDesign takes "
                "one measurement and one control. For a small controller with more, use "
                "L1Design(P, nmeas, ncon).solve().reduce(order=...)."
            )
        plants.append(plant)
        if (plant.nz, plant.nw) != (plants[0].nz, plants[0].nw):
            raise PlantError(
                f"{name} has {plant.nz} error(s) and {plant.nw} disturbance(s), but P[0] has "
                f"{plants[0].nz} and {plants[0].nw}. Give every vertex the same channels."
            )
    time_base = common_time_base(dict(zip(given, plants, strict=True)))
    units = plants[0].units
    return Polytope(tuple(replace(plant.in_units(units), dt=time_base) for plant in plants))
