"""Searches for the optimum in continuous time, through ever finer lifted plants."""

from robustl1.engines.lifted.robust import (
    ContinuousRobustProblem,
    LimitedUncertainty,
    RobustMeasurement,
)
from robustl1.engines.lifted.rounds import check_between_samples
from robustl1.engines.lifted.specified import solve_between_samples

__all__ = [
    "ContinuousRobustProblem",
    "LimitedUncertainty",
    "RobustMeasurement",
    "check_between_samples",
    "solve_between_samples",
]
