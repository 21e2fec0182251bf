"""H-infinity and H2 controllers from Riccati equations."""

from robustl1.engines.riccati.central import Derivation
from robustl1.engines.riccati.h2 import cancelling_gain, h2_score, minimize_h2
from robustl1.engines.riccati.hinf import hinf_score, minimize_hinf
from robustl1.engines.riccati.level import Level, meet_level, parameterize
from robustl1.engines.riccati.problem import RiccatiProblem

__all__ = [
    "Derivation",
    "Level",
    "RiccatiProblem",
    "cancelling_gain",
    "h2_score",
    "hinf_score",
    "meet_level",
    "minimize_h2",
    "minimize_hinf",
    "parameterize",
]
