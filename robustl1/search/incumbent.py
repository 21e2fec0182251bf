"""The best verified design, the proved bounds, and the verdict. Nothing else decides them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from robustl1.certificates.bound import NO_BOUND, Bound, Scope, relative_gap
from robustl1.errors import InfeasibleError, SolverError, warn
from robustl1.runtime.budget import Budget
from robustl1.search.events import Candidate, Conflict, Event, Note, Report, Steps, Verified

Status = Literal["optimal", "time_limit", "stalled", "interrupted", "feasible"]

# A bound for a restriction of the search's own gets a note only if it cuts the gap to this share.
_WORTH_SHOWING = 0.5
# The facts of a search that are fields of `Info`
_INFO_FACTS = "method", "solver", "program_value", "taps", "horizon"


class Progress(NamedTuple):
    """Both bounds at one moment of a search."""

    seconds: float
    lower_bound: float
    upper_bound: float


class Score(NamedTuple):
    """What a verifier measured on a stable loop. See `Verified`."""

    value: float
    measurement: Any = None
    feasible: bool = True
    floor: float = 0.0


#: Closes the loop around the user's plant and measures it; ``None`` unless it is proved stable.
Verifier = Callable[[Candidate], Score | None]


@dataclass(frozen=True, eq=False)
class Outcome:
    """How a search ended."""

    best: Verified | None
    bound: Bound
    #: The best bound for the whole scope, which alone can show something to be impossible.
    whole_bound: Bound
    status: Status
    #: Why the search was cut short, if it was.
    stopped: Status | None
    #: All that the engine reported.
    facts: Mapping[str, Any]
    #: The arguments of `Info`.
    info: Mapping[str, Any]
    #: The error that stands for the outcome if there is no design.
    failure: InfeasibleError | SolverError
    #: What a search with more limits can take over: the bounds, and any conflict.
    proofs: tuple[Event, ...]

    def design(self) -> Verified:
        """The best design. Without one, raise `InfeasibleError` if that is proved, or else not."""
        if self.best is None:
            raise self.failure
        return self.best

    @property
    def claims(self) -> dict[str, Any]:
        """The arguments of a `Result` that say how good its design is."""
        return {
            "gamma": float(self.design().value),
            "lower_bound": float(self.bound.value),
            "bound_scope": self.bound.scope.kind,
            "status": self.status,
        }


class Standing:
    """What an engine may know of its search. It can read all of this, and change none.

    ``scope`` is the set of controllers that the user asked about. With a ``threshold``, the only
    question is on which side of it the optimum lies.
    """

    def __init__(
        self, tol: float, budget: Budget, scope: Scope, threshold: float | None = None
    ) -> None:
        self.budget, self.scope = budget, scope
        self._tol, self.threshold = tol, threshold
        self._best: Verified | None = None
        #: The bounds for the whole scope, rising, and those for the search's own restrictions.
        self._bounds: list[Bound] = [NO_BOUND]
        self._restricted: list[Bound] = []
        self._conflict: Conflict | None = None
        self._steps, self._verify_seconds = 0, 0.0

    @property
    def best(self) -> Verified | None:
        """The design that would be returned now."""
        return self._best

    @property
    def upper(self) -> float:
        """The objective of the best design."""
        return math.inf if self._best is None else self._best.value

    @property
    def lower(self) -> float:
        """The best bound for the whole scope."""
        return self._bounds[-1].value

    @property
    def whole_bound(self) -> Bound:
        """`lower`, with what proves it."""
        return self._bounds[-1]

    @property
    def floor(self) -> float:
        """An objective this small counts as an optimum of zero."""
        return 0.0 if self._best is None else self._best.floor

    @property
    def gap(self) -> float:
        """The relative gap between `lower` and `upper`."""
        return relative_gap(self.lower, self.upper, self.floor)

    @property
    def tol(self) -> float:
        """The gap to aim for. While a threshold lies within the gap, that may be narrower."""
        if self.threshold is not None and self.lower <= self.threshold < self.upper:
            return min(self._tol, (1 - self.threshold / self.upper) / 2)
        return self._tol

    @property
    def closed(self) -> bool:
        """Whether the question of the search is settled."""
        if self.threshold is not None and self.upper < self.threshold:
            return True
        return self._best is not None and self._best.feasible and self._settles(self.bound)

    @property
    def bound(self) -> Bound:
        """The bound that a result would show."""
        whole = self._bounds[-1]
        whole = Bound(whole.value, self.scope, whole.certificate)
        if not self._restricted or self._settles(whole):
            return whole
        # A restriction of the search's own is shown only once a much wider one has gained little.
        return max(filter(self._settles, self._usable), key=lambda b: b.value, default=whole)

    @property
    def _usable(self) -> list[Bound]:
        """A design outside a restriction may beat its bound, which then says nothing of use."""
        return [bound for bound in self._restricted if self.lower < bound.value <= self.upper]

    @property
    def infeasible(self) -> bool:
        """Whether it is proved that no controller in the scope keeps the limits."""
        usage = self._conflict.usage if self._conflict else NO_BOUND
        return usage.value > 1 and usage.scope.contains(self.scope)

    @property
    def steps(self) -> int:
        """The steps that the engine has taken."""
        return self._steps

    @property
    def verify_seconds(self) -> float:
        """How long the last verification took."""
        return self._verify_seconds

    def _settles(self, bound: Bound) -> bool:
        """Whether a bound shows the best design to be optimal."""
        upper = self.upper
        if not bound.scope.contains(self.scope):
            upper = max(upper, bound.scope.tighter_value)
        return relative_gap(bound.value, upper, self.floor) <= self.tol


class Incumbent(Standing):
    """Takes the events of an engine, and gives the outcome."""

    def __init__(
        self,
        label: str,
        verify: Verifier,
        tol: float,
        budget: Budget,
        scope: Scope,
        threshold: float | None = None,
    ) -> None:
        super().__init__(tol, budget, scope, threshold)
        self._label, self._verify = label, verify
        #: The verified design with the least objective, among those in the scope and the limits.
        self._least: Verified | None = None
        self._reserve: Candidate | None = None
        self._history: list[Progress] = []
        self._estimates: list[Progress] = []
        self._notes: list[str] = []
        self._facts: dict[str, Any] = {}

    def take(self, event: Event) -> Verified | None:
        """Act on one event."""
        match event:
            case Candidate(in_reserve=True):
                self._reserve = event
            case Candidate():
                return self._offer(event)
            case Bound():
                self._prove(event)
            case Steps(steps, estimate):
                self._steps += steps
                if estimate is not None:
                    self._estimates.append(Progress(self.budget.elapsed, *estimate))
            case Note(text):
                self._notes.append(text)
            case Report():
                self._facts |= event.facts
            case Conflict():
                self._conflict = event
        return None

    def _offer(self, candidate: Candidate) -> Verified | None:
        began = self.budget.elapsed
        score = self._verify(candidate)
        self._verify_seconds = self.budget.elapsed - began
        if score is None or math.isnan(score.value):
            return None
        verified = Verified(candidate.controller, candidate.origin, *score)
        if verified.feasible and candidate.in_scope:
            if self._least is None or verified.value < self._least.value:
                self._least = verified
            self._drop_refuted_bounds(verified)
        if self._prefers(verified, candidate):
            self._best = verified
            self._record(self.lower)
        return verified

    def _prefers(self, verified: Verified, candidate: Candidate) -> bool:
        if not verified.feasible and candidate.must_keep_limits:
            return False
        if candidate.ceiling is not None:
            return verified.value <= candidate.ceiling
        best = self._best
        rank = not verified.feasible, verified.value
        return best is None or rank < (not best.feasible, best.value)

    def _prove(self, bound: Bound) -> None:
        if not bound.value > self.lower:
            return
        whole = bound.scope.contains(self.scope)
        if self._least is None or not self._refutes(self._least, bound):
            (self._bounds if whole else self._restricted).append(bound)
        if whole:
            self._record(self.lower)

    def _drop_refuted_bounds(self, design: Verified) -> None:
        self._restricted = [b for b in self._restricted if not self._refutes(design, b)]
        if self._refutes(design, self._bounds[-1]):
            self._forget_bounds_above(design.value)

    def _refutes(self, design: Verified, bound: Bound) -> bool:
        """Whether a design that is known to be in a bound's scope beats it. That is reported."""
        scope = bound.scope
        if bound.value <= design.value:
            return False
        if not scope.contains(self.scope) and not (scope.holds_for and scope.holds_for(design)):
            return False
        self._contradiction(
            f"a lower bound of {bound.value:.9g} was refuted by a verified design that reaches "
            f"{design.value:.9g}"
        )
        return True

    def _forget_bounds_above(self, value: float) -> None:
        self._bounds = [NO_BOUND, *(bound for bound in self._bounds[1:] if bound.value <= value)]
        self._history = [
            step._replace(lower_bound=min(step.lower_bound, self.lower)) for step in self._history
        ]

    def _contradiction(self, what: str) -> None:
        text = f"In {self._label}, {what}. That proof is dropped. This is a bug: please report it."
        self._notes.append(text)
        warn(text)

    def _record(self, lower: float) -> None:
        if not self._history or self._history[-1][1:] != (lower, self.upper):
            self._history.append(Progress(self.budget.elapsed, lower, self.upper))

    def conclude(self, stopped: Status | None, unclosed: Status) -> Outcome:
        """The verdict. ``unclosed`` is the status of a whole search that leaves the gap open."""
        if self._best is None and self._reserve is not None:
            self._offer(self._reserve)
        if self.lower > self.upper:
            self._notes.append(
                f"This controller beats the lower bound of {self.lower:.6g}, whose scope or limits "
                "it does not keep."
            )
            self._forget_bounds_above(0.0)
        if self.infeasible and self._least is not None and self._least.value < math.inf:
            self._contradiction("limits that were proved to conflict are kept by a verified design")
        bound = self.bound
        if not bound.scope.contains(self.scope):
            self._notes.append(self._restriction_note(bound.scope))
            self._record(bound.value)
        elif not self.closed and self._usable:
            best = max(self._usable, key=lambda bound: bound.value)
            if relative_gap(best.value, self.upper) < _WORTH_SHOWING * self.gap:
                self._notes.append(self._restricted_bound_note(best))
        status = "optimal" if self.closed else stopped or unclosed
        info = {
            **{name: self._facts[name] for name in _INFO_FACTS if name in self._facts},
            "seconds": self.budget.elapsed,
            "tol": self._tol,
            "floor": float(self.floor),
            "iterations": self._steps,
            "history": tuple(self._history),
            "estimates": tuple(self._estimates),
            "q_bound": bound.scope.q_bound,
            "notes": tuple(dict.fromkeys(self._notes)),
        }
        whole, failure = self._bounds[-1], self._failure(status)
        cause = Report(restriction=self._facts.get("restriction"))
        proofs: tuple[Event, ...] = whole, bound, cause
        proofs += (self._conflict,) if self._conflict else ()
        return Outcome(
            self._best, bound, whole, status, stopped, self._facts, info, failure, proofs
        )

    def _cause(self, scope: Scope) -> str:
        return scope.cause or self._facts.get("restriction") or "The search restricted itself"

    def _restriction_note(self, scope: Scope) -> str:
        whole = "all controllers" if self.scope.kind == "all" else "the problem as stated"
        return (
            f"{self._cause(scope)}. A much wider bound on Q gains less than tol. For {whole}, the "
            f"bound is {self.lower:.6g}."
        )

    def _restricted_bound_note(self, bound: Bound) -> str:
        scope = bound.scope
        within = scope.family or f"q_bound={scope.q_bound:g}"
        return f"{self._cause(scope)}. With {within}, no controller gets below {bound.value:.6g}."

    def _failure(self, status: Status) -> InfeasibleError | SolverError:
        if self._conflict is not None:
            if self.infeasible:
                return InfeasibleError(self._conflict.if_proved)
            return SolverError(self._conflict.otherwise)
        remedies = {"time_limit": "Raise time_limit", "interrupted": "Let it run longer"}
        return SolverError(
            f"{self._label} ended ({status}) before it had a verified controller that keeps its "
            f"limits. {remedies.get(status, 'Try other sizes or another solver')}, or "
            "loosen any limits."
        )
