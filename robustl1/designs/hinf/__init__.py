"""H-infinity and H2 synthesis by Riccati equations, in both time bases."""

from robustl1.designs.hinf.parameterization import HinfParameterization
from robustl1.designs.hinf.synthesis import h2syn, hinfsyn, mixsyn
from robustl1.systems.ball import random_stable_system

__all__ = ["HinfParameterization", "h2syn", "hinfsyn", "mixsyn", "random_stable_system"]
