"""Robust l1 analysis and globally optimal synthesis (Khammash, Salapaka and Van Voorhis)."""

from robustl1.analysis.perturbation import Perturbation
from robustl1.analysis.robustness import Robustness, robustness
from robustl1.designs.robust.design import RobustL1BB
from robustl1.designs.robust.result import RobustInfo, RobustResult
from robustl1.models.weighted import uncertain_plant

__all__ = [
    "Perturbation",
    "RobustInfo",
    "RobustL1BB",
    "RobustResult",
    "Robustness",
    "robustness",
    "uncertain_plant",
]
