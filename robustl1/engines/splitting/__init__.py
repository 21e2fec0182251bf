"""Every convex specification with automatic sizes, by operator splitting on FFT windows."""

from robustl1.engines.splitting.endings import of_relaxation
from robustl1.engines.splitting.engine import formulate, splitting
from robustl1.engines.splitting.formulation import MAX_WINDOW, REGULARIZATION, Formulation
from robustl1.engines.splitting.iteration import PrimalDualIteration, WarmStart
from robustl1.engines.splitting.stacking import StackedProblem, splits

__all__ = [
    "MAX_WINDOW",
    "REGULARIZATION",
    "Formulation",
    "PrimalDualIteration",
    "StackedProblem",
    "WarmStart",
    "formulate",
    "of_relaxation",
    "splits",
    "splitting",
]
