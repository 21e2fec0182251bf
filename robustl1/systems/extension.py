"""A user's plant with what some specifications need besides: integrators, and further channels.

The extended plant remembers the user's, and results show that one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as sla

from robustl1.errors import PlantError
from robustl1.systems.channels import signal_names
from robustl1.systems.integral_action import (
    Integrator,
    SteadyRelation,
    steady_relation,
    unseen_integrators,
)
from robustl1.systems.modes import unstabilizable_mode
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array, Realization

# A state with so small a share of a unit vector has it from rounding.
_NO_PART = 1e-9


def with_errors(plant: Plant, C: Array, D: Array, name: str) -> tuple[Plant, tuple[int, ...]]:
    """The plant with further errors after its own, and their indices."""
    s, nz = plant.system, plant.nz
    system = Realization(
        s.A, s.B, *(np.insert(M, [nz] * len(C), new, 0) for M, new in ((s.C, C), (s.D, D)))
    )
    outputs = *plant.z_names, *signal_names(name, len(C)), *plant.outputs[nz:]
    extended = replace(plant, system=system, outputs=outputs, origin=plant.user)
    return extended, tuple(range(nz, nz + len(C)))


def with_disturbances(plant: Plant, B: Array, D: Array, name: str) -> tuple[Plant, tuple[int, ...]]:
    """The plant with further disturbances after its own, and their indices."""
    s, nw, count = plant.system, plant.nw, B.shape[1]
    B, D = (np.insert(M, [nw] * count, new, 1) for M, new in ((s.B, B), (s.D, D)))
    inputs = *plant.w_names, *signal_names(name, count), *plant.inputs[nw:]
    extended = replace(plant, system=Realization(s.A, B, s.C, D), inputs=inputs, origin=plant.user)
    return extended, tuple(range(nw, nw + count))


def with_probe(plant: Plant, at: str) -> tuple[Plant, tuple[int, ...], tuple[int, ...]]:
    """The plant with a block of ``S - I``, for the loop opened at its ``"input"`` or ``"output"``.

    The block is in the user's units, since that matters to a gain across several loops.
    """
    s, nz, nw = plant.system, plant.nz, plant.nw
    units = plant.units.controls if at == "input" else plant.units.sensors
    units = units / 2 ** np.round(np.log2(units).mean())
    if at == "input":  # the probe is added to u, and u is watched
        plant, cols = with_disturbances(plant, s.B[:, nw:] / units, s.D[:, nw:] / units, "probe")
        watched = np.zeros((plant.ncon, s.order)), np.eye(plant.ncon, len(plant.inputs), plant.nw)
    else:  # the probe is added to y, and y is watched before that
        added = np.eye(len(s.D), plant.nmeas, -nz) / units
        plant, cols = with_disturbances(plant, np.zeros((s.order, plant.nmeas)), added, "probe")
        watched = s.C[nz:], np.insert(s.D[nz:], [nw] * plant.nmeas, 0.0, 1)
    C, D = (units[:, None] * M for M in watched)
    plant, rows = with_errors(plant, C, D, f"probed_{at}")
    return plant, rows, cols


def with_integrator(plant: Plant, integrator: Integrator, cause: str) -> Plant:
    """The plant behind the integrators of its controller. ``cause`` says what asks for them."""
    states = *plant.states, *signal_names("integrator", integrator.order)
    system = integrator.after(plant.system)
    plant = replace(plant, system=system, states=states, origin=plant.user, integrator=integrator)
    if integrator.order and unstabilizable_mode(plant.P22, True):
        raise PlantError(
            f"{cause} needs {integrator.order} integrator(s), but the controls cannot hold that "
            "many measurements at zero in steady state. Ask it of fewer errors, or add an actuator."
        )
    return plant


class IntegratingWeights(NamedTuple):
    """A plant whose errors also hold running sums that no measurement sees."""

    rest: Realization
    #: The signals that are summed, as rows of ``[C, D]`` of the rest.
    summed: Array
    #: How each error sees the sums.
    seen: Array
    relation: SteadyRelation


def integrating_weights(plant: Plant) -> IntegratingWeights | None:
    """Take apart a plant whose errors integrate signals that its measurements fix at rest.

    Such a weight is no physical state, and only an integrator in the controller keeps it bounded.
    """
    s = plant.system
    hidden = unseen_integrators(s.A, s.C[plant.nz :])
    if not hidden.size:
        return None
    # A weight has states of its own as a rule, and the others then keep their coordinates.
    own = np.abs(hidden).max(axis=1) > _NO_PART
    if own.sum() == hidden.shape[1]:
        hidden, kept = np.eye(s.order)[:, own], np.eye(s.order)[:, ~own]
    else:
        kept = sla.null_space(hidden.T)
    rest = Realization(kept.T @ s.A @ kept, kept.T @ s.B, s.C @ kept, s.D)
    summed = hidden.T @ np.hstack([s.A @ kept, s.B])
    relation = steady_relation(rest, summed, plant.nmeas)
    return relation and IntegratingWeights(rest, summed, s.C[: plant.nz] @ hidden, relation)
