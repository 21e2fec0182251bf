"""Branch and bound over the scalings of structured uncertainty."""

from robustl1.engines.scalings.context import Method, RobustOptions
from robustl1.engines.scalings.mccormick import BoxRelaxation
from robustl1.engines.scalings.objective import RobustObjective
from robustl1.engines.scalings.problem import RobustProblem, measure_limits
from robustl1.engines.scalings.regions import ScalingRegions
from robustl1.engines.scalings.synthesis import robust_synthesis

__all__ = [
    "BoxRelaxation",
    "Method",
    "RobustObjective",
    "RobustOptions",
    "RobustProblem",
    "ScalingRegions",
    "measure_limits",
    "robust_synthesis",
]
