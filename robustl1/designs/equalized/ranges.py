"""The corners of a physical model as vertices, and whether their level holds between them."""

from dataclasses import replace
from typing import Any

from robustl1.engines.equalized import Polytope, check_vertices
from robustl1.errors import PlantError
from robustl1.models.corners import corner_values, inner_points
from robustl1.models.model import UncertainModel
from robustl1.runtime import options
from robustl1.systems.generalized import GeneralizedPlant, Partition
from robustl1.systems.plant import check_plant

# An identity between analytic functions that holds at so many random points holds everywhere.
_POINTS = 3


def check_polytope(P: Any, nmeas: Partition, ncon: Partition, dt: float | None) -> Polytope:
    """`check_vertices`, for which a model gives the corners of its ranges."""
    if not isinstance(P, UncertainModel):
        plants = options.listed("P", P) if isinstance(P, list | tuple) else P
        return check_vertices(plants, nmeas, ncon, dt)
    # The default of 1 must not turn a model's second control into a disturbance.
    counts = (None if P.ncon and isinstance(n, int) and n == 1 else n for n in (nmeas, ncon))
    model: Any = GeneralizedPlant(P, *counts)
    corners = [model.at(values) for values in corner_values(model)]
    if len(corners) == 1:
        return check_vertices(corners[0], None, None, dt)
    return replace(check_vertices(corners, None, None, dt), model=model)


def covers_ranges(polytope: Polytope, controller: Any) -> bool:
    """Whether every loop within the model's ranges has a mix of the corners' polynomials.

    Sampling spoils that for a parameter that moves a pole, and so does one of higher rank.
    """
    model, first = polytope.model, polytope.vertices[0]
    if model is None or any(v.system.order != polytope.degree for v in polytope.vertices):
        return False
    # The leading coefficients of the loops have one sign, or a loop between them is ill posed.
    signs = {(v.P22.D * v.units.controller(controller).D).item() < 1 for v in polytope.vertices}
    dt = None if model.dt else first.dt
    try:
        inner = [(check_plant(P, dt=dt), shares) for P, shares in inner_points(model, _POINTS)]
    except PlantError:
        return False
    return len(signs) == 1 and all(
        plant.system.order == polytope.degree
        and polytope.is_mix(plant.in_units(first.units), shares)
        for plant, shares in inner
    )
