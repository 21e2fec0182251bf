"""H-infinity and H2 synthesis by Riccati equations, in both time bases."""

from robustl1.designs.hinf.parameterization import (
    HinfParameterization,
    controller_of,
    find_generator,
)
from robustl1.designs.hinf.synthesis import h2syn, hinfsyn, mixsyn
from robustl1.systems.hinf_ball import random_stable_system

__all__ = [
    "HinfParameterization",
    "controller_of",
    "find_generator",
    "h2syn",
    "hinfsyn",
    "mixsyn",
    "random_stable_system",
]
