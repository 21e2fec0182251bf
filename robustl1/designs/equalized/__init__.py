"""Fixed-order controllers that keep the error within a level from any admissible past."""

from robustl1.analysis.equalized import equalized_level
from robustl1.designs.equalized.design import EqualizedDesign
from robustl1.designs.equalized.result import EqualizedResult
from robustl1.designs.equalized.sweep import OrderSweep
from robustl1.solvers.quasi_robust import QuasiRobustSolution, quasi_robust_lp

__all__ = [
    "EqualizedDesign",
    "EqualizedResult",
    "OrderSweep",
    "QuasiRobustSolution",
    "equalized_level",
    "quasi_robust_lp",
]
