"""A continuous plant under sampled control, as discrete plants that bound it from both sides."""

from robustl1.systems.lifting.channels import LiftedChannels
from robustl1.systems.lifting.curves import CurveCell, Point
from robustl1.systems.lifting.parts import LiftedPlant, Parts
from robustl1.systems.lifting.period import LiftedPeriod

__all__ = [
    "CurveCell",
    "LiftedChannels",
    "LiftedPeriod",
    "LiftedPlant",
    "Parts",
    "Point",
]
