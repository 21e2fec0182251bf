"""Peak-to-peak design against disturbances that are at their worst for a few samples only."""

from robustl1.analysis.probability import FailureProbability
from robustl1.designs.flexible.design import FlexibleL1
from robustl1.designs.flexible.result import FlexibleResult
from robustl1.designs.flexible.tradeoff import Tradeoff
from robustl1.solvers.quasi_robust import QuasiRobustSolution, quasi_robust_lp

__all__ = [
    "FailureProbability",
    "FlexibleL1",
    "FlexibleResult",
    "QuasiRobustSolution",
    "Tradeoff",
    "quasi_robust_lp",
]
