"""Published plants, built from their physical parameters."""

from robustl1.examples._hard_soft import two_masses, two_masses_blocks, two_masses_scalings
from robustl1.examples._nominal import (
    active_suspension,
    disturbance_rejection,
    multiblock,
    third_order,
)
from robustl1.examples._purified import (
    double_pendulum,
    double_pendulum_prefeedback,
    supply_chain,
    supply_chain_prefeedback,
)
from robustl1.examples._robust import dk_stall_2, dk_stall_3, scaling_outside_box, three_blocks

__all__ = [
    "active_suspension",
    "disturbance_rejection",
    "dk_stall_2",
    "dk_stall_3",
    "double_pendulum",
    "double_pendulum_prefeedback",
    "multiblock",
    "scaling_outside_box",
    "supply_chain",
    "supply_chain_prefeedback",
    "third_order",
    "three_blocks",
    "two_masses",
    "two_masses_blocks",
    "two_masses_scalings",
]
