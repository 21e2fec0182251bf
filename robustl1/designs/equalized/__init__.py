"""Fixed-order controllers that keep the error within a level from any admissible past."""

from robustl1.analysis.equalized import equalized_level
from robustl1.designs.equalized.design import EqualizedDesign
from robustl1.designs.equalized.result import EqualizedResult
from robustl1.designs.equalized.sweep import OrderSweep

__all__ = [
    "EqualizedDesign",
    "EqualizedResult",
    "OrderSweep",
    "equalized_level",
]
