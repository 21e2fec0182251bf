"""Designing as if ``D22`` were zero, and making up for it in the controller."""

from dataclasses import replace

import numpy as np

from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array, Realization


def without_feedthrough(plant: Plant) -> Realization:
    """The plant's system with ``D22 = 0``."""
    D = plant.system.D.copy()
    D[plant.nz :, plant.nw :] = 0.0
    return replace(plant.system, D=D)


def with_feedthrough(M: Realization, D22: Array) -> Realization:
    """Adapt a controller, or a generator, for ``D22 = 0`` by subtracting ``D22 u`` from ``y``.

    ``-D22`` undoes it. Raises `numpy.linalg.LinAlgError` if that loop is not well posed.
    """
    if not D22.any():
        return M
    (outputs, inputs), (nmeas, ncon) = M.shape, D22.shape
    doubled = M.select(np.r_[:outputs, :ncon], np.r_[:inputs, :nmeas])
    return doubled.lft(Realization.static(-D22))
