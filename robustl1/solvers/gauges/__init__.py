"""Convex functions of a block of the loop, each with its proximal step and its dual."""

from robustl1.solvers.gauges.base import Gauge, Line
from robustl1.solvers.gauges.envelope import EnvelopeGauge
from robustl1.solvers.gauges.largest import FrequencyGauge, LargestNormGauge
from robustl1.solvers.gauges.rows import BudgetGauge, EllipsoidGauge, PeakGauge

__all__ = [
    "BudgetGauge",
    "EllipsoidGauge",
    "EnvelopeGauge",
    "FrequencyGauge",
    "Gauge",
    "LargestNormGauge",
    "Line",
    "PeakGauge",
]
