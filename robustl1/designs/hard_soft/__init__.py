"""Robust H-infinity specifications, with an average cost minimized inside them."""

from robustl1.designs.hard_soft.design import HardSoftRandomized
from robustl1.designs.hard_soft.result import HardSoftResult

__all__ = ["HardSoftRandomized", "HardSoftResult"]
