"""Affine laws for a time-varying plant whose trajectories must stay in boxes."""

from robustl1.engines.tubes.problem import GROUPS, SLACK, TubeProblem
from robustl1.engines.tubes.program import best_affine_law
from robustl1.engines.tubes.response import AffineGains, BoxCases, respond, split_gains

__all__ = [
    "GROUPS",
    "SLACK",
    "AffineGains",
    "BoxCases",
    "TubeProblem",
    "best_affine_law",
    "respond",
    "split_gains",
]
