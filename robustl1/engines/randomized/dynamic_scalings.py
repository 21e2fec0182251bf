"""D scalings of the hard channels: checking the user's, and applying them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from robustl1.errors import OptionError, PlantError
from robustl1.systems.blocks import RealParameter, Structure
from robustl1.systems.convert import common_time_base, realize
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Realization

Scalings = tuple[Realization, ...]


def check_scalings(scalings: Any, structure: Structure, plant: Plant) -> Scalings | None:
    """One stable and stably invertible system a block, or ``None`` for ``"auto"``."""
    count = len(structure.blocks)
    if isinstance(scalings, str) and scalings == "auto":
        return None
    entries = [1.0] * count if scalings is None else scalings
    entries = entries.tolist() if isinstance(entries, np.ndarray) else entries
    if isinstance(entries, str) or not isinstance(entries, Sequence) or len(entries) != count:
        raise OptionError(
            f'scalings must be None, "auto", or a list with one number or system for each of the '
            f"{count} block(s), not {scalings!r}."
        )
    checked = []
    for i, (entry, block) in enumerate(zip(entries, structure.blocks, strict=True)):
        name = f"scalings[{i}]"
        D = realize(entry, name)
        common_time_base({"P": plant.generalized(), name: entry})
        if D.shape != (1, 1) and not (
            isinstance(block, RealParameter) and D.shape == (block.rows,) * 2
        ):
            raise PlantError(
                f"{name} is {D.shape[0]} by {D.shape[1]}, so it does not commute with its block. "
                "Make it scalar; only a repeated real parameter takes a square matrix."
            )
        invertible = np.linalg.matrix_rank(D.D) == len(D.D)
        if not (
            invertible and D.is_stable(plant.discrete) and D.inverse().is_stable(plant.discrete)
        ):
            raise PlantError(
                f"{name} and its inverse must both be proper and stable. Use a non-zero number, "
                "or a system with as many zeros as poles, all of them stable."
            )
        checked.append(D)
    return tuple(checked)


def scaled_plant(hard: Plant, structure: Structure, scalings: Scalings) -> Plant:
    """``diag(D, I) P diag(D^-1, I)``."""
    left, right = [], []
    for D, block in zip(scalings, structure.blocks, strict=True):
        left += [D] * (block.cols // len(D.D))
        right += [D.inverse()] * (block.rows // len(D.D))
    left.append(Realization.static(np.eye(hard.nmeas)))
    right.append(Realization.static(np.eye(hard.ncon)))
    system = Realization.diagonal(*left) @ hard.system @ Realization.diagonal(*right)
    # The scalings have put their states before the plant's, so the states count as unscaled.
    units = replace(hard.units, states=np.ones(system.order))
    return replace(hard, system=system, states=(), units=units)
