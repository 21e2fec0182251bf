"""The plants at the corners of a model's ranges, and how those inside mix from them."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from robustl1.errors import PlantError
from robustl1.models.form import Parameter
from robustl1.models.model import UncertainModel
from robustl1.systems.realization import Array

#: Corners double with every parameter, and each is a plant of the design.
MOST_PARAMETERS = 8


def corner_values(model: UncertainModel) -> list[dict[str, float]]:
    """Every combination of the ends of the ranges."""
    if model.dynamics:
        raise PlantError(
            f"P has the unknown dynamics {', '.join(model.dynamics)}, which no set of vertices "
            "covers. Use RobustL1BB, or describe the uncertainty by ureal alone."
        )
    ranges = {name: parameter.range for name, parameter in model.parameters.items()}
    if len(ranges) > MOST_PARAMETERS:
        raise PlantError(
            f"P has {len(ranges)} parameters and so {2 ** len(ranges)} vertices, beyond the size "
            f"limit of {2**MOST_PARAMETERS}. Make the least important ones plain numbers."
        )
    return [dict(zip(ranges, ends, strict=True)) for ends in itertools.product(*ranges.values())]


def inner_points(model: UncertainModel, count: int) -> Iterator[tuple[Any, Array]]:
    """Models at random values, each with the shares of the corners that it would have.

    Where a parameter acts with rank one, every minor of the system is affine in it, once it is
    multiplied by ``det(I - A S)``. The shares are those of multilinear interpolation, weighted by
    that determinant, which has one sign in a model that is well posed.
    """
    form, corners = model._expression.form, corner_values(model)
    copies, (z, w) = form.having(Parameter), form.channels(form.positions(Parameter))
    A, rng = form.M[z][:, w], np.random.default_rng(0)
    determinants = np.linalg.det(
        [np.eye(len(A)) - A * [p.deviation(corner[p.name]) for p in copies] for corner in corners]
    )
    parameters = model.parameters.values()
    signs = np.array(list(itertools.product((-1, 1), repeat=len(parameters))))
    for positions in rng.uniform(-0.8, 0.8, (count, len(parameters))):
        shares = determinants * np.prod(1 + signs * positions, axis=1)
        values = {p.name: p.value(x) for p, x in zip(parameters, positions, strict=True)}
        yield model.at(values), shares / shares.sum()


def describe_values(values: dict[str, Any]) -> str:
    """Physical values, as a summary shows them: numbers, and systems for unknown dynamics."""
    return ", ".join(
        f"{name} = {value:.6g}"
        if isinstance(value, int | float)
        else f"{name} of order {value.nstates} with DC gain {np.round(value.dcgain(), 3).tolist()}"
        for name, value in values.items()
    )
