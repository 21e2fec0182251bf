"""Linear programs in the polynomials of a controller."""

from robustl1.engines.equalized.orders import design_or_explain, lowest_order
from robustl1.engines.equalized.polytope import Polytope, check_vertices
from robustl1.engines.equalized.synthesis import equalized_synthesis, order_scope

__all__ = [
    "Polytope",
    "check_vertices",
    "design_or_explain",
    "equalized_synthesis",
    "lowest_order",
    "order_scope",
]
