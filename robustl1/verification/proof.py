"""`verify`: each claim of a result is enclosed until it is proved or refuted."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from robustl1.designs.purified import FiniteHorizonResult
from robustl1.errors import OptionError, PlantError
from robustl1.results import Result
from robustl1.runtime import options
from robustl1.runtime.budget import Budget, OutOfTime
from robustl1.specifications.envelope import typical_bound
from robustl1.specifications.problem import NEGLIGIBLE
from robustl1.systems.convert import common_time_base, realize
from robustl1.systems.multiprecision import EPS, precision
from robustl1.systems.realization import Realization
from robustl1.verification.claims import Statement, SumClaim
from robustl1.verification.exact import Interval, TooFewBits, Undecided
from robustl1.verification.finite_horizon import LIMITS, tube_values
from robustl1.verification.loops import ExactLoop, NotCovered
from robustl1.verification.plants import without_weights
from robustl1.verification.report import Claim, Verdict, Verification
from robustl1.verification.statement import statement_of

# A proof that fails for lack of digits is tried again with the next number of bits.
_BITS = (160, 480, 1440)
_LOWER_BOUND = Claim("lower_bound", "not covered", note="it is a claim about all other controllers")
# Stating the claims may measure the gain between samples, which must leave time for the proofs.
_STATING_SHARE = 0.3
_TIME = "the time ran out; raise time_limit"


def verify(result: Any, *, time_limit: float = 60) -> Verification:
    """Prove a result's stability, ``gamma`` and limits again, in ball arithmetic.

    The proof starts from the numbers in ``result.plant`` and ``result.controller``, and shares no
    bound with the design's own check. It holds in exact arithmetic. The report names what it does
    not cover, such as the lower bound.

    Parameters
    ----------
    result : Result or FiniteHorizonResult
        From any design, from ``reduce``, or from `loadmat`.
    time_limit : float
        Seconds. A claim that is still open then is reported as undecided.

    Returns
    -------
    Verification
        True if every claim that was tried is proved.

    Examples
    --------
    >>> import dataclasses
    >>> import robustl1 as rl
    >>> design = rl.L1Design(rl.examples.multiblock(), subject_to=[rl.PeakGain("e2") <= 20])
    >>> result = design.solve()
    >>> rl.verify(result)
    Verification: proved
      claim                 status       at most ...
      stability             proved ...
      gamma                 proved ...
      PeakGain('e2') <= 20  proved ...
      lower_bound           not covered ...
    >>> rl.verify(dataclasses.replace(result, gamma=70.0))["gamma"].status
    'refuted'
    """
    seconds = math.inf if time_limit == math.inf else options.positive("time_limit", time_limit)
    budget = Budget(seconds)
    if not isinstance(result, Result | FiniteHorizonResult):
        raise OptionError(
            f"result must be what a design's solve returns, not {type(result).__name__}. To "
            "measure a loop of your own, use l1norm, hinfnorm or a gain."
        )
    with budget.in_force(), budget.as_deadline(), np.errstate(all="ignore"):
        if isinstance(result, FiniteHorizonResult):
            return Verification((*_finite_horizon(result, budget), _LOWER_BOUND))
        K = realize(result.controller, "controller")
        with budget.share(_STATING_SHARE).in_force():
            statement = statement_of(result)
        return Verification((*_claims(result, statement, K, budget), _LOWER_BOUND))


def verify_substitute(result: Result, K: Realization, tol: float, budget: Budget) -> Verification:
    """Prove a result's claims for another controller, each loosened by the share ``tol``."""
    statement = statement_of(result)
    if statement.start:
        raise PlantError(
            "This law varies in time at its start, so no one controller has its claims. Design "
            "it with settling_time=0, or pass result.controller for the settled law alone."
        )
    claims = (claim for claim in statement.inequalities if claim.name != "between_samples")
    loosened = replace(statement, inequalities=tuple(_loosened(c, result, tol) for c in claims))
    with budget.in_force(), np.errstate(all="ignore"):
        return Verification(tuple(_claims(result, loosened, K, budget)))


def _loosened(claim: SumClaim, result: Result, tol: float) -> SumClaim:
    """A verdict of robustness stays as it is, and an envelope moves by a share of its bounds."""
    if claim.name.startswith("robust_"):
        return claim
    bound = float(getattr(result, claim.bound) if isinstance(claim.bound, str) else claim.bound)
    size, data = bound, claim.terms[0].data
    if claim.terms[0].kind == "envelope":
        size = typical_bound(data["lower"], data["upper"]) or result.gamma
    elif isinstance(claim.bound, str) and bound <= result.info.floor:
        size = result.info.floor / NEGLIGIBLE  # an optimum of zero, against the open loop
    return replace(claim, bound=bound + tol * size)


def _verdict(enclosure: Interval, bound: float) -> Verdict:
    if enclosure[1] <= bound:
        return "proved"
    return "refuted" if not enclosure[0] <= bound else "undecided"


def _decide(name: str, bound: float, enclose: Callable[[int], Iterator[Interval]]) -> Claim:
    """Narrow an enclosure until it decides a claim, with more bits as needed."""
    best: Interval | None = None
    note = "the claim is too close to the exact value to tell"
    for bits in _BITS:
        try:
            with precision(bits):
                for lower, upper in enclose(bits):
                    least, most = best or (-math.inf, math.inf)
                    best = float(np.fmax(least, lower)), float(np.fmin(most, upper))
                    if (verdict := _verdict(best, bound)) != "undecided":
                        return Claim(name, verdict, bound, best)
            break
        except TooFewBits:
            continue
        except np.linalg.LinAlgError:
            note = "the loop may not be well posed"
        except NotCovered as reason:
            return Claim(name, "not covered", bound, best, str(reason))
        except (OutOfTime, Undecided) as reason:
            return Claim(name, "undecided", bound, best, str(reason) or _TIME)
    return Claim(name, "undecided", bound, best, note)


class _Loops:
    """The loops of one controller, each formed once for a plant and a precision."""

    def __init__(self, result: Result, K: Realization, start: tuple[Realization, ...]) -> None:
        self.discrete = bool(
            common_time_base({"plant": result.plant, "controller": result.controller})
        )
        self.plant, self._K = realize(result.plant, "plant"), K
        if self._K.shape != (result.plant.ncon, result.plant.nmeas):
            raise PlantError(
                f"controller is {self._K.shape[0]} by {self._K.shape[1]}, but the plant has "
                f"{result.plant.ncon} control(s) and {result.plant.nmeas} measurement(s). Pass a "
                "result as its design returned it."
            )
        self._weights = None
        if self.discrete and (apart := without_weights(result.plant)) is not None:
            self.plant, self._weights = apart
        self._start = start if all(step.order == self._K.order for step in start) else None
        self._known: dict[tuple[Realization, int], ExactLoop] = {}
        self.remarks: list[str] = []

    def _loop(self, plant: Realization | None, bits: int, budget: Budget) -> ExactLoop:
        budget.checkpoint()
        key = plant or self.plant, bits
        if key not in self._known:
            start, weights = self._start or (), None if plant else self._weights
            self._known[key] = ExactLoop(key[0], self._K, start, self.discrete, weights)
        loop = self._known[key]
        loop.powers.budget, loop.remarks = budget, self.remarks
        return loop

    def radius(self, budget: Budget, bits: int) -> Iterator[Interval]:
        """The spectral radius."""
        yield self._loop(None, bits, budget).powers.decision[1]

    def sums(self, claim: SumClaim, bound: float, budget: Budget, bits: int) -> Iterator[Interval]:
        """The weighted sum of an inequality. Its widest term is narrowed first."""
        if self._start is None:
            raise Undecided("the controller does not fit the time-varying start of the law")
        loop, weights = self._loop(claim.plant, bits, budget), [t.weight for t in claim.terms]
        if not loop.powers.stable:
            yield math.inf, math.inf
            return
        terms = {i: loop.enclosures(t, bound / t.weight) for i, t in enumerate(claim.terms)}
        known = np.tile([-math.inf if t.kind == "envelope" else 0.0 for t in claim.terms], (2, 1))
        known[1] = math.inf
        rounding = 0.0 if weights == [1.0] else (len(weights) + 1) * EPS
        while terms:
            i = max(terms, key=lambda i: weights[i] * (known[1, i] - known[0, i]))
            try:
                known[:, i] = next(terms[i])
            except (StopIteration, TooFewBits):
                del terms[i]
                continue
            lower, upper = known @ weights
            yield lower * (1 - rounding), upper * (1 + rounding)
        raise TooFewBits


def _claims(
    result: Result, statement: Statement, K: Realization, budget: Budget
) -> Iterator[Claim]:
    loops = _Loops(result, K, statement.start)
    stability = _decide("stability", 1 - EPS / 2, partial(loops.radius, budget))
    radius = stability.enclosure if loops.discrete else None
    yield Claim("stability", stability.status, None, radius, stability.note)
    for number, inequality in enumerate(statement.inequalities):
        name, bound = inequality.name, inequality.bound
        bound = float(getattr(result, bound) if isinstance(bound, str) else bound)
        if stability.status == "undecided":
            yield Claim(name, "undecided", bound, note="it needs stability")
            continue
        # The earlier claims matter more, and leave their powers to the later ones.
        share = budget.share(2 / (len(statement.inequalities) - number + 1))
        loops.remarks.clear()
        claim = _decide(name, bound, partial(loops.sums, inequality, bound, share))
        yield Claim(
            name, claim.status, bound, claim.enclosure, claim.note or "".join(loops.remarks[:1])
        )
    yield from (Claim(name, "not covered", note=why) for name, why in statement.others)


def _finite_horizon(result: FiniteHorizonResult, budget: Budget) -> Iterator[Claim]:
    known: dict[int, dict[str, Interval]] = {}

    def enclose(name: str, bits: int) -> Iterator[Interval]:
        if bits not in known:
            known[bits] = tube_values(result, budget)
        yield known[bits][name]
        raise TooFewBits

    yield _decide("gamma", result.gamma, partial(enclose, "gamma"))
    for name, limits in zip(LIMITS, result._limits, strict=True):
        if np.isfinite(limits).any():
            yield _decide(name, 0.0, partial(enclose, name))
