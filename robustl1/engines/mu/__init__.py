"""The structured singular value of frequency responses, and its peak over all frequencies."""

from robustl1.engines.mu.pointwise import pointwise_bounds
from robustl1.engines.mu.sweep import MuPeak, mu_peak

__all__ = ["MuPeak", "mu_peak", "pointwise_bounds"]
