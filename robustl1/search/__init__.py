"""The core of every design: engines yield events to one driver, and one incumbent judges them."""

from robustl1.search.driver import Driver, subsearch
from robustl1.search.events import Candidate, Conflict, Engine, Note, Report, Steps, Verified
from robustl1.search.incumbent import Outcome, Progress, Score, Standing, Status, Verifier

__all__ = [
    "Candidate",
    "Conflict",
    "Driver",
    "Engine",
    "Note",
    "Outcome",
    "Progress",
    "Report",
    "Score",
    "Standing",
    "Status",
    "Steps",
    "Verified",
    "Verifier",
    "subsearch",
]
