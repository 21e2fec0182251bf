"""Local tuning of a controller of a fixed order, and the search for a low order."""

from robustl1.tuning.costs import smoothed_problem
from robustl1.tuning.reduction import Reducer
from robustl1.tuning.smoothing import PeakCost, SmoothedObjective

__all__ = ["PeakCost", "Reducer", "SmoothedObjective", "smoothed_problem"]
