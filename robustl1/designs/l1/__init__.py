"""Peak-to-peak optimal design."""

from robustl1.designs.l1.design import L1Design, L1Result

__all__ = ["L1Design", "L1Result"]
