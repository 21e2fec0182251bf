"""The search for a controller of a fixed structure, beside the bound for all controllers."""

from robustl1.engines.structured.problem import Scenario, StructuredProblem
from robustl1.engines.structured.search import RestartOptions, structured_search, worst_score
from robustl1.engines.structured.worst import WorstValues

__all__ = [
    "RestartOptions",
    "Scenario",
    "StructuredProblem",
    "WorstValues",
    "structured_search",
    "worst_score",
]
