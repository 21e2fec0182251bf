"""Control laws that are affine in purified outputs, after Ben-Tal, Boyd and Nemirovski."""

from robustl1.designs.purified.affine import AffineLaw
from robustl1.designs.purified.design import PurifiedOutputLaw
from robustl1.designs.purified.finite import FiniteHorizonDesign
from robustl1.designs.purified.finite_result import FiniteHorizonResult
from robustl1.designs.purified.result import PurifiedResult

__all__ = [
    "AffineLaw",
    "FiniteHorizonDesign",
    "FiniteHorizonResult",
    "PurifiedOutputLaw",
    "PurifiedResult",
]
