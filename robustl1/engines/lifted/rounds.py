"""Solve a lifted problem, measure its controller in continuous time, and refine the parts.

With disturbances that are constant on parts of the period, and errors that are watched at a few
phases, every gain is too low. So each bound and each conflict of the lifted problem holds in
continuous time, for all controllers at this sample time. Its designs count only as measured there.
This is the exchange method of Hettich and Kortanek, "Semi-Infinite Programming: Theory, Methods,
and Applications".
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import NamedTuple

from robustl1.errors import OptionError
from robustl1.runtime import options
from robustl1.runtime.budget import Budget, OutOfTime
from robustl1.search import (
    Candidate,
    Engine,
    Note,
    Outcome,
    Report,
    Standing,
    Status,
    Steps,
    Verified,
    Verifier,
    subsearch,
)
from robustl1.systems.lifting import Parts
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Realization

# The first round only finds the parts that matter. It has this gap, and this share of the time.
_ROUGH_TOL, _ROUGH_TIME = 0.1, 0.3
# The shares of the gap for a lifted search, and for each of two where limits must be tightened
_SEARCH_TOL, _SHARED_TOL = 0.65, 0.4
# The shares of the gap that the parts may lose, and that a measurement may add
_PARTS_TOL, _MEASURED_TOL = 0.25, 0.08
# A round that leaves the gap open makes the next one this much more exact.
_SHARPER = 0.5
# By then the parts are 100 times as exact as the gap asks, so they are not what keeps it open.
_MOST_ROUNDS = 9
# Limits are tightened this many times in a round, each time with twice the room.
_MOST_TIGHTENINGS = 3
# The verifications for which a lifted search leaves time
_RESERVED_VERIFICATIONS = 4
# A long search hands over its best design this often, in seconds, so that Ctrl-C loses little.
_HANDOVER = 2.0


class Search(NamedTuple):
    """An engine for a lifted problem, and the verifier of that problem."""

    start: Callable[[Standing], Engine[Status | None]]
    verify: Verifier


class LiftedProblem(ABC):
    """A problem in continuous time, whose controllers are also those of its lifted plants."""

    #: Whether some limit is a gain in continuous time
    limited: bool = False
    #: Whether the user has fixed a program or a local method, whose own answer is wanted
    local: bool = False

    @abstractmethod
    def fewest_parts(self) -> Parts:
        """The parts to start from."""

    @abstractmethod
    def refined(self, parts: Parts, K: Realization, accuracy: float) -> Parts:
        """Parts on which the gains of a controller are within ``accuracy`` of the true ones."""

    @abstractmethod
    def measure_to(self, accuracy: float) -> None:
        """Set how far above the truth the verifier may be."""

    @abstractmethod
    def relaxed(self, parts: Parts, tol: float) -> Search:
        """The search on some parts."""

    def tightened(self, parts: Parts, tol: float, broken: Verified, room: float) -> Search | None:
        """The same with limits lowered by what the parts miss of ``broken``, and by ``room``."""
        return None

    def concluded(self, outcome: Outcome) -> Engine[None]:
        """Take over what else a lifted search has found."""
        yield Report(**outcome.facts)


def check_between_samples(between_samples: bool, plant: Plant) -> bool:
    """Check the option of ``solve``."""
    if options.flag("between_samples", between_samples) and plant.continuous is None:
        raise OptionError(
            "between_samples=True needs the continuous plant, and P is discrete. Pass the "
            "continuous plant with dt=, or leave between_samples out."
        )
    return bool(between_samples)


def refine_parts(problem: LiftedProblem, standing: Standing) -> Engine[Status | None]:
    """The engine."""
    rounds = _Rounds(problem, standing, problem.fewest_parts())
    status = yield from rounds.run()
    for note in rounds.notes:
        yield Note(note)
    return status


@dataclass
class _Rounds:
    problem: LiftedProblem
    standing: Standing
    parts: Parts
    #: Those of the last search
    notes: tuple[str, ...] = ()
    #: The last design that a search handed over before its end
    interim: Verified | None = None

    def run(self) -> Engine[Status | None]:
        problem, standing, sharpness = self.problem, self.standing, 1.0
        for number in range(_MOST_ROUNDS):
            tol = standing.tol * (_SHARED_TOL if problem.limited else _SEARCH_TOL)
            rough = number == 0 and not problem.local and tol < _ROUGH_TOL
            tol = _ROUGH_TOL if rough else tol * math.sqrt(sharpness)
            share = _ROUGH_TIME if rough else 0.5 if problem.limited else 1.0
            accuracy, before = _PARTS_TOL * standing.tol * sharpness, self.parts
            problem.measure_to(_MEASURED_TOL * standing.tol * sharpness)
            found, design = yield from self._solve(
                problem.relaxed(self.parts, tol), tol, share, True
            )
            if standing.infeasible or (standing.closed and not problem.local):
                return None
            late = bool(found.stopped) or found.status == "time_limit"
            if design is None and not (rough and late):
                return "time_limit" if late else None
            for attempt in range(_MOST_TIGHTENINGS + 1):
                if design is None:
                    break
                self.parts = problem.refined(self.parts, design.controller, accuracy)
                if design.feasible or attempt == _MOST_TIGHTENINGS:
                    break
                room = (tol if rough else accuracy) / 4 * 2**attempt
                if search := problem.tightened(self.parts, tol, design, room):
                    design = (yield from self._solve(search, tol, _ROUGH_TIME if rough else 1.0))[1]
            if standing.closed:
                return None
            if not rough and late:
                return "time_limit"
            if not rough and found.status != "optimal" and self.parts == before:
                return "feasible" if found.status == "feasible" else None
            if not rough and not problem.local and (self.parts == before or number > 1):
                sharpness *= _SHARPER
            yield Steps(0)
        return "feasible" if problem.local else None

    def _solve(
        self, search: Search, tol: float, share: float, proves: bool = False
    ) -> Engine[tuple[Outcome, Verified | None]]:
        """Run a search from the best design so far, and verify its answer in continuous time."""
        standing, local = self.standing, self.problem.local
        budget = standing.budget.less(_RESERVED_VERIFICATIONS * standing.verify_seconds)
        found = yield from self._handing_over(search, tol, budget.share(share), proves)
        if proves:
            yield from self.problem.concluded(found)
            yield from found.proofs
            # The last note of a search within its own bound on Q is written anew for this one.
            whole = found.bound.scope.contains(standing.scope)
            self.notes = found.info["notes"][: None if whole else -1]
        if found.best is None:
            return found, None
        ceiling = None
        if local and not found.stopped:
            ceiling = math.inf
        elif self.interim is not None and standing.best is self.interim:
            ceiling = (1 + tol) * standing.upper  # the search has since lowered the order
        return found, (yield Candidate(found.best.controller, ceiling=ceiling))

    def _handing_over(
        self, search: Search, tol: float, budget: Budget, proves: bool
    ) -> Engine[Outcome]:
        """`subsearch`, with the inner design and bound passed on now and then."""
        outer, inner = self.standing, []

        def start(own: Standing) -> Engine[Status | None]:
            inner.append(own)
            if outer.best is not None and not self.problem.local:
                yield Candidate(outer.best.controller)
            return (yield from search.start(own))

        label, passed, due = "a lifted problem", None, _HANDOVER
        steps = subsearch(label, start, search.verify, tol=tol, budget=budget, scope=outer.scope)
        with closing(steps):
            try:
                event = next(steps)
                while True:
                    try:
                        yield event
                    except OutOfTime as late:
                        event = steps.throw(late)
                        continue
                    best = inner[0].best
                    if (
                        best
                        and best is not passed
                        and (budget.elapsed > due or outer.best is passed is None)
                    ):
                        passed, self.interim = best, (yield Candidate(best.controller))
                        due = budget.elapsed + max(_HANDOVER, 10 * outer.verify_seconds)
                    if proves and inner[0].lower > outer.lower:
                        yield inner[0].whole_bound
                    done = not proves and outer.closed
                    event = steps.throw(OutOfTime()) if done else next(steps)
            except StopIteration as end:
                return end.value
