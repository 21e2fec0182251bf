"""Certified peak-to-peak controller design on python-control."""

from robustl1 import examples
from robustl1.analysis.frequency import hinfnorm
from robustl1.analysis.l1 import l1norm, worst_case_input
from robustl1.analysis.margins import Margins, margins
from robustl1.designs.equalized import EqualizedDesign, EqualizedResult, OrderSweep, equalized_level
from robustl1.designs.flexible import (
    FailureProbability,
    FlexibleL1,
    FlexibleResult,
    QuasiRobustSolution,
    Tradeoff,
    quasi_robust_lp,
)
from robustl1.designs.hard_soft import HardSoftRandomized, HardSoftResult
from robustl1.designs.hinf import HinfParameterization, h2syn, hinfsyn, mixsyn, random_stable_system
from robustl1.designs.l1 import L1Design, L1Result
from robustl1.designs.purified import (
    AffineLaw,
    FiniteHorizonDesign,
    FiniteHorizonResult,
    PurifiedOutputLaw,
    PurifiedResult,
)
from robustl1.designs.reduction import ReducibleResult
from robustl1.designs.robust import (
    Perturbation,
    RobustInfo,
    RobustL1BB,
    Robustness,
    RobustResult,
    robustness,
    uncertain_plant,
)
from robustl1.designs.structured import (
    PID,
    FixedOrder,
    StaticGain,
    StructuredDesign,
    StructuredResult,
)
from robustl1.designs.worst_values import WorstCase, worst_case
from robustl1.errors import (
    InfeasibleError,
    OptionError,
    PlantError,
    RobustL1Error,
    RobustL1Warning,
    SolverError,
)
from robustl1.export import ExportedCode, export_c
from robustl1.files import FileError, UnsupportedObject, loadmat, savemat, system_from_matrices
from robustl1.models.elements import delay, ultidyn, ureal, uss
from robustl1.models.model import UncertainModel
from robustl1.models.weighted import augw
from robustl1.results import Info, Result
from robustl1.specifications import (
    DelayMargin,
    DiskMargin,
    Envelope,
    H2Gain,
    HinfGain,
    InitialStateGain,
    IntegratedError,
    PeakGain,
)
from robustl1.systems.blocks import DynamicBlock, PerformanceBlock, RealParameter
from robustl1.systems.generalized import GeneralizedPlant
from robustl1.verification import Claim, Verification, verify

__version__ = "0.1.0"

__all__ = [
    "PID",
    "AffineLaw",
    "Claim",
    "DelayMargin",
    "DiskMargin",
    "DynamicBlock",
    "Envelope",
    "EqualizedDesign",
    "EqualizedResult",
    "ExportedCode",
    "FailureProbability",
    "FileError",
    "FiniteHorizonDesign",
    "FiniteHorizonResult",
    "FixedOrder",
    "FlexibleL1",
    "FlexibleResult",
    "GeneralizedPlant",
    "H2Gain",
    "HardSoftRandomized",
    "HardSoftResult",
    "HinfGain",
    "HinfParameterization",
    "InfeasibleError",
    "Info",
    "InitialStateGain",
    "IntegratedError",
    "L1Design",
    "L1Result",
    "Margins",
    "OptionError",
    "OrderSweep",
    "PeakGain",
    "PerformanceBlock",
    "Perturbation",
    "PlantError",
    "PurifiedOutputLaw",
    "PurifiedResult",
    "QuasiRobustSolution",
    "RealParameter",
    "ReducibleResult",
    "Result",
    "RobustInfo",
    "RobustL1BB",
    "RobustL1Error",
    "RobustL1Warning",
    "RobustResult",
    "Robustness",
    "SolverError",
    "StaticGain",
    "StructuredDesign",
    "StructuredResult",
    "Tradeoff",
    "UncertainModel",
    "UnsupportedObject",
    "Verification",
    "WorstCase",
    "augw",
    "delay",
    "equalized_level",
    "examples",
    "export_c",
    "h2syn",
    "hinfnorm",
    "hinfsyn",
    "l1norm",
    "loadmat",
    "margins",
    "mixsyn",
    "quasi_robust_lp",
    "random_stable_system",
    "robustness",
    "savemat",
    "system_from_matrices",
    "ultidyn",
    "uncertain_plant",
    "ureal",
    "uss",
    "verify",
    "worst_case",
    "worst_case_input",
]
