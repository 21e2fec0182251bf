"""Proving a result's claims again, in ball arithmetic."""

from robustl1.verification.proof import verify
from robustl1.verification.report import Claim, Verification
from robustl1.verification.statement import Statement, statement_of

__all__ = ["Claim", "Statement", "Verification", "statement_of", "verify"]
