"""Proving a result's claims again, in ball arithmetic."""

from robustl1.verification.claims import Statement
from robustl1.verification.plants import without_weights
from robustl1.verification.proof import verify, verify_substitute
from robustl1.verification.report import Claim, Verification
from robustl1.verification.statement import statement_of

__all__ = [
    "Claim",
    "Statement",
    "Verification",
    "statement_of",
    "verify",
    "verify_substitute",
    "without_weights",
]
