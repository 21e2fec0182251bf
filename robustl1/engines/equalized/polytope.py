"""The vertex plants of a design: their check, their programs, and what holds between them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as sla

from robustl1.errors import PlantError
from robustl1.systems.convert import common_time_base
from robustl1.systems.generalized import GeneralizedPlant, Partition
from robustl1.systems.plant import Plant, check_plant
from robustl1.systems.polynomials import PlantPolynomials
from robustl1.systems.realization import Array, Realization


@dataclass(frozen=True, eq=False)
class Polytope:
    """One or more plants of one shape, each with one control and one measurement."""

    vertices: tuple[Plant, ...]

    @property
    def degree(self) -> int:
        """The largest order of a vertex."""
        return max(plant.system.order for plant in self.vertices)

    @cached_property
    def polynomials(self) -> list[PlantPolynomials]:
        """Those of each vertex."""
        with np.errstate(all="ignore"):
            found = [PlantPolynomials.of(plant, self.degree) for plant in self.vertices]
        if not all(np.isfinite(f.n).all() and np.isfinite(f.n_bar).all() for f in found):
            raise PlantError(
                "The polynomials of P overflow. Reduce its order, or use L1Design, which works "
                "in state space, and then reduce."
            )
        return found

    @cached_property
    def units(self) -> tuple[float, float]:
        """The typical sizes of the loop's gain and of the controller's."""
        d, n11, n22, n_bar = (
            max(float(np.abs(getattr(f, name)).max()) for f in self.polynomials)
            for name in ("d", "n11", "n22", "n_bar")
        )
        controller = d / n22 if n22 else n11 / n_bar if n11 and n_bar else 1.0
        return max(n11, n_bar * controller) / d or 1.0, controller

    def entries(self, order: int) -> int:
        """How many numbers `maps` would return."""
        channels = self.vertices[0].nz * self.vertices[0].nw
        return len(self.vertices) * (channels + 1) * (self.degree + order + 1) * 2 * (order + 1)

    def maps(self, order: int) -> tuple[Array, Array]:
        """The maps from ``[p, q]`` to the loop's numerators and denominator (23), in `units`."""
        loop, controller = self.units

        def product(with_p: Array, with_q: Array) -> Array:
            parts = with_p, -controller * with_q
            return np.hstack([sla.convolution_matrix(part, order + 1) for part in parts])

        N = [
            [np.vstack(list(map(product, *row))) for row in zip(f.n11, f.n_bar, strict=True)]
            for f in self.polynomials
        ]
        return np.array(N) / loop, np.array([product(f.d, f.n22) for f in self.polynomials])

    @cached_property
    def covered(self) -> tuple[str, ...]:
        """The ways of mixing the vertices that mix the loop's polynomials in the same shares.

        Each is a polynomial identity in the shares, so it holds everywhere if at random points.
        """
        rng = np.random.default_rng(0)
        points = rng.dirichlet(np.ones(len(self.vertices)), size=3)
        tests = {"matrices": self._matrices_mix, "coefficients": self._coefficients_mix}
        return tuple(name for name, test in tests.items() if all(map(test, points)))

    def _mixed(self, shares: Array) -> PlantPolynomials:
        return PlantPolynomials(*_mix(shares, self.polynomials, ("d", "n", "n_bar")))

    def _matrices_mix(self, shares: Array) -> bool:
        systems = [plant.system for plant in self.vertices]
        if any(system.order != self.degree for system in systems):
            return False
        inner = replace(self.vertices[0], system=Realization(*_mix(shares, systems, "ABCD")))
        found, wanted = PlantPolynomials.of(inner, self.degree), self._mixed(shares)
        names = "d", "n11", "n22", "n_bar"
        loop, controller = self.units
        sizes = np.abs(wanted.d).max() * np.array([1, loop, 1 / controller, loop / controller])
        return all(
            np.abs(getattr(found, name) - getattr(wanted, name)).max() <= 1e-11 * size
            for name, size in zip(names, sizes, strict=True)
        )

    def _coefficients_mix(self, shares: Array) -> bool:
        f = self._mixed(shares)
        d, n, n_bar = (np.fft.fft(c, 2 * self.degree + 1) for c in (f.d, f.n, f.n_bar))
        direct, through = n[:-1, :-1] * n[-1, -1], n[:-1, -1:] * n[-1:, :-1]
        size = max(np.abs(direct).max(), np.abs(through).max())
        return bool(np.abs(direct - through - d * n_bar).max() <= 1e-11 * size)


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
        plant = check_plant(vertex, *counts, dt=dt, name=name).in_units(None)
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
    return Polytope(tuple(replace(plant, dt=time_base) for plant in plants))
