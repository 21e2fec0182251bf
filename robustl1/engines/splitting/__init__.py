"""Every convex specification with automatic sizes, by operator splitting on FFT windows."""

from robustl1.engines.splitting.engine import formulate, splitting
from robustl1.engines.splitting.formulation import Formulation
from robustl1.engines.splitting.iteration import WarmStart
from robustl1.engines.splitting.stacking import splits

__all__ = ["Formulation", "WarmStart", "formulate", "splits", "splitting"]
