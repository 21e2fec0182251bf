"""The gains and limits in which every convex design is stated."""

from robustl1.specifications.envelope import Envelope
from robustl1.specifications.gains import H2Gain, InitialStateGain, PeakGain
from robustl1.specifications.hinf import HinfGain

__all__ = ["Envelope", "H2Gain", "HinfGain", "InitialStateGain", "PeakGain"]
