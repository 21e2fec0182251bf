"""Designing as if ``D22`` were zero, and making up for it in the controller."""

from dataclasses import replace

import numpy as np

from robustl1.systems.realization import Array, Realization


def without_feedthrough(system: Realization, nz: int, nw: int) -> Realization:
    """A plant with ``nz`` errors and ``nw`` disturbances, with ``D22 = 0``."""
    D = system.D.copy()
    D[nz:, nw:] = 0.0
    return replace(system, D=D)


def with_feedthrough(M: Realization, D22: Array) -> Realization:
    """Adapt a controller, or a generator, for ``D22 = 0`` by subtracting ``D22 u`` from ``y``.

    ``-D22`` undoes it. Raises `numpy.linalg.LinAlgError` if that loop is not well posed.
    """
    if not D22.any():
        return M
    (outputs, inputs), (nmeas, ncon) = M.shape, D22.shape
    doubled = M.select(np.r_[:outputs, :ncon], np.r_[:inputs, :nmeas])
    # Nearly parallel sensors get large opposite gains, which cancel in one of these products only.
    direct = M.D[:ncon, :nmeas]
    at_y, at_u = np.eye(nmeas) + D22 @ direct, np.eye(ncon) + direct @ D22
    if np.abs(at_u).max() < np.abs(at_y).max():
        return doubled.T.lft(Realization.static(-D22.T)).T
    return doubled.lft(Realization.static(-D22))
