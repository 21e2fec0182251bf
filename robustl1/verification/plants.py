"""The plants on which margins and integrating weights are proved, from the user's own numbers."""

from dataclasses import replace
from typing import Any

import numpy as np

from robustl1.systems.convert import realize
from robustl1.systems.extension import integrating_weights
from robustl1.systems.plant import check_plant
from robustl1.systems.realization import Array, Realization


def without_weights(P: Any) -> tuple[Realization, Array] | None:
    """The plant that has the inputs of its integrating weights as last errors, if it has any.

    The second value says how the other errors see the sums of those.
    """
    plant = check_plant(P, check_modes=False, allow_continuous=True)
    if (weights := integrating_weights(plant)) is None:
        return None
    s, at = weights.rest, [plant.nz] * len(weights.summed)
    C, D = np.hsplit(weights.summed, [s.order])
    system = Realization(s.A, s.B, np.insert(s.C, at, C, 0), np.insert(s.D, at, D, 0))
    return replace(plant.units, states=np.ones(s.order)).inverse.plant(system), weights.seen


def probed(P: Any, at: str) -> Realization:
    """A plant whose closed loop is ``S - I``, for the loop opened at its input or its output."""
    apart = without_weights(P)
    system = realize(P) if apart is None else apart[0]
    G = system.select(slice(-P.nmeas, None), slice(-P.ncon, None))
    return _probed_input(G) if at == "input" else _probed_input(G.T).T


def _probed_input(G: Realization) -> Realization:
    """``[[0, I], [G, G]]``."""
    nu = G.shape[1]
    D = np.block([[np.zeros((nu, nu)), np.eye(nu)], [G.D, G.D]])
    return Realization(G.A, np.hstack([G.B, G.B]), np.pad(G.C, ((nu, 0), (0, 0))), D)
