"""Local tuning of the parameters of a controller, and the search for a low order."""

from robustl1.tuning.costs import smoothed_problem
from robustl1.tuning.laws import Blocks, Placed, TunableLaw
from robustl1.tuning.reduction import Reducer
from robustl1.tuning.restarts import Tuned, fine_descent, race, usual_restarts
from robustl1.tuning.smoothing import PeakCost, SmoothedObjective
from robustl1.tuning.structures import PID, FixedOrder, FixedStructure, StaticGain
from robustl1.tuning.tuner import TunedPlant, Tuner

__all__ = [
    "PID",
    "Blocks",
    "FixedOrder",
    "FixedStructure",
    "PeakCost",
    "Placed",
    "Reducer",
    "SmoothedObjective",
    "StaticGain",
    "TunableLaw",
    "Tuned",
    "TunedPlant",
    "Tuner",
    "fine_descent",
    "race",
    "smoothed_problem",
    "usual_restarts",
]
