"""The searches of hard/soft design: D-K iteration for the scalings, and then a search for Q."""

from robustl1.engines.randomized.dk_iteration import dk_iteration, dk_score, needs_scalings
from robustl1.engines.randomized.dynamic_scalings import Scalings, check_scalings, scaled_plant
from robustl1.engines.randomized.parameters import Guarantee, ParameterLaw
from robustl1.engines.randomized.soft import BATCHED, COSTS, CostChoice, SoftCost, SoftPlant
from robustl1.engines.randomized.soft_search import SoftSearch, fresh_costs, search_ball

__all__ = [
    "BATCHED",
    "COSTS",
    "CostChoice",
    "Guarantee",
    "ParameterLaw",
    "Scalings",
    "SoftCost",
    "SoftPlant",
    "SoftSearch",
    "check_scalings",
    "dk_iteration",
    "dk_score",
    "fresh_costs",
    "needs_scalings",
    "scaled_plant",
    "search_ball",
]
