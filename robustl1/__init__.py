"""Certified peak-to-peak controller design on python-control."""
# ruff: noqa: F401, F403

from robustl1 import examples
from robustl1.analysis.frequency import hinfnorm
from robustl1.analysis.l1 import l1norm, worst_case_input
from robustl1.designs.equalized import *
from robustl1.designs.flexible import *
from robustl1.designs.hard_soft import *
from robustl1.designs.hinf import *
from robustl1.designs.l1 import *
from robustl1.designs.purified import *
from robustl1.designs.reduction import *
from robustl1.designs.robust import *
from robustl1.errors import (
    InfeasibleError,
    OptionError,
    PlantError,
    RobustL1Error,
    RobustL1Warning,
    SolverError,
)
from robustl1.files import *
from robustl1.results import Info, Result
from robustl1.specifications import *
from robustl1.systems.blocks import DynamicBlock, PerformanceBlock, RealParameter
from robustl1.systems.generalized import GeneralizedPlant
from robustl1.systems.weighting import augw

__version__ = "0.1.0"
