"""A plant in other units of its errors and disturbances."""

from dataclasses import replace

import numpy as np

from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array


def scaled_channels(plant: Plant, rows: Array, cols: Array) -> Plant:
    """The plant with factors on ``z`` and ``w``. Channels with a factor of zero are dropped."""
    plant = plant.restricted(np.flatnonzero(rows).tolist(), np.flatnonzero(cols).tolist())
    left = np.append(rows[rows > 0], np.ones(plant.nmeas))
    right = np.append(cols[cols > 0], np.ones(plant.ncon))
    return replace(plant, system=plant.system.scaled(left, right))
