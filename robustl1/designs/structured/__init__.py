"""Controllers of a fixed structure, such as a PID, and what that structure costs."""

from robustl1.designs.structured.design import StructuredDesign
from robustl1.designs.structured.result import StructuredResult
from robustl1.tuning import PID, FixedOrder, StaticGain

__all__ = ["PID", "FixedOrder", "StaticGain", "StructuredDesign", "StructuredResult"]
