"""The gains and limits in which every convex design is stated."""

from robustl1.specifications.envelope import Envelope
from robustl1.specifications.gains import H2Gain, InitialStateGain, PeakGain
from robustl1.specifications.hinf import HinfGain
from robustl1.specifications.integrated import IntegratedError
from robustl1.specifications.margins import DelayMargin, DiskMargin

__all__ = [
    "DelayMargin",
    "DiskMargin",
    "Envelope",
    "H2Gain",
    "HinfGain",
    "InitialStateGain",
    "IntegratedError",
    "PeakGain",
]
