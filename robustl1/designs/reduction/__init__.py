"""Smaller controllers: closed-loop balanced truncation, local tuning, and verification."""

from robustl1.designs.reduction.continuous import ContinuousReducible
from robustl1.designs.reduction.result import ReducibleResult
from robustl1.designs.reduction.specified import SpecifiedReducible

__all__ = ["ContinuousReducible", "ReducibleResult", "SpecifiedReducible"]
