"""Finite programs: the best Youla parameter with so many taps, by a conic solver."""

from robustl1.engines.finite.exchange import TapLaw
from robustl1.engines.finite.fir import ProgramShape
from robustl1.engines.finite.fixed import best_taps, finite_program
from robustl1.engines.finite.growing import growing_programs
from robustl1.engines.finite.options import ProgramOptions, check_program_options, program_scope
from robustl1.engines.finite.youla_loops import YoulaLoops

__all__ = [
    "ProgramOptions",
    "ProgramShape",
    "TapLaw",
    "YoulaLoops",
    "best_taps",
    "check_program_options",
    "finite_program",
    "growing_programs",
    "program_scope",
]
