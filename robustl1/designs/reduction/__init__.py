"""Smaller controllers: closed-loop balanced truncation, local tuning, and verification."""

from robustl1.designs.reduction.result import ReducibleResult

__all__ = ["ReducibleResult"]
