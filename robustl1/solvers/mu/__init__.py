"""Bounds on the structured singular value of constant matrices."""

from robustl1.solvers.mu.lower import Witness, aligned, destabilizing, random_direction
from robustl1.solvers.mu.structure import MuBlock, MuStructure
from robustl1.solvers.mu.upper import UpperBound, upper_bounds

__all__ = [
    "MuBlock",
    "MuStructure",
    "UpperBound",
    "Witness",
    "aligned",
    "destabilizing",
    "random_direction",
    "upper_bounds",
]
