"""What a result claims about continuous time, as inequalities on the loops of lifted plants."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from robustl1.analysis.between_samples import BetweenSamples, PeakBounds
from robustl1.analysis.perron import BlockLayout
from robustl1.specifications.continuous import is_peak
from robustl1.specifications.terms import Terms
from robustl1.systems.realization import Array
from robustl1.verification.claims import Quantity, Statement, SumClaim

_LIFTING = "lifting", "the matrix exponentials of the lifted plant are taken as they were computed"
_CUT_SHORT = "between_samples", "the time ran out before it was measured"
_LATE = "a disturbance arrives through several delays, which has no proof in ball arithmetic"


def in_continuous_time(statement: Statement, result: Any) -> Statement:
    """A statement about the samples, as it must be for a design that sampled its plant."""
    claims: list[SumClaim | tuple[str, str]] = [*statement.inequalities]
    if hasattr(result, "_bounds"):
        claims = [*_restated(statement.inequalities, result)]
    if isinstance(found := result._between, BetweenSamples):
        # A measurement that was cut short is not kept, so the result does not state it.
        kept = hasattr(result, "_kept_between")
        claims.append(_between_claim(found, result) if kept else _CUT_SHORT)
    inequalities = tuple(claim for claim in claims if isinstance(claim, SumClaim))
    others = [claim for claim in claims if not isinstance(claim, SumClaim)]
    lifted = any("upper_left" in term.data for claim in inequalities for term in claim.terms)
    return Statement(
        inequalities, (*others, *statement.others, *[_LIFTING] * lifted), statement.start
    )


def _lifted(quantity: Quantity, bounds: PeakBounds) -> Quantity:
    """The same gain of the user's channels, read from all channels of a lifted loop."""
    assert bounds.proof is not None
    errors, cols = bounds.upper.errors, list(quantity.cols)
    rows, data = np.isin(errors, quantity.rows), dict(quantity.data)
    for side, (left, right, direct) in zip(("lower", "upper"), bounds.proof[1:], strict=True):
        data |= {
            f"{side}_left": left[rows],
            f"{side}_right": right[:, cols],
            f"{side}_direct": direct[rows][:, cols],
        }
    if "z" in data:
        data["z"] = data["z"][np.searchsorted(quantity.rows, errors[rows])]
    channels = tuple(range(left.shape[1])), tuple(range(len(right)))
    return Quantity(f"lifted_{quantity.kind}", *channels, quantity.weight, data)


def _claim(
    name: str, bound: float | str, terms: Sequence[Quantity], bounds: PeakBounds
) -> SumClaim | tuple[str, str]:
    if bounds.proof is None:
        return name, _LATE
    return SumClaim(name, bound, tuple(_lifted(q, bounds) for q in terms), bounds.proof.plant)


def _restated(claims: Sequence[SumClaim], result: Any) -> Iterator[SumClaim | tuple[str, str]]:
    """A sum of peak gains and other terms is proved in two parts, which are on different loops."""
    problem, bounds = result._problem, result._bounds
    sums = filter(None, [problem.objective, *(limit.terms for limit in problem.limits)])
    for claim in claims:
        if claim.terms[0].kind == "robust":
            yield _claim(claim.name, claim.bound, claim.terms, bounds)
            continue
        terms = next(sums)
        peaks = _peaks(terms) if result._counts_between else []
        others = tuple(q for q, (_, t) in zip(claim.terms, terms, strict=True) if not is_peak(t))
        if not peaks or not others:
            yield _claim(claim.name, claim.bound, peaks, bounds) if peaks else claim
            continue
        share = sum(q.weight * bounds.upper.peak(q.rows, _weights(q, bounds)) for q in peaks)
        bound = getattr(result, claim.bound) if isinstance(claim.bound, str) else claim.bound
        yield _claim(f"{claim.name}: its peak gains", share, peaks, bounds)
        rest = math.nextafter(bound - share, -math.inf)
        yield replace(claim, name=f"{claim.name}: its other terms", bound=rest, terms=others)


def _peaks(terms: Terms) -> list[Quantity]:
    return [Quantity("peak", t.rows, t.cols, weight) for weight, t in terms if is_peak(t)]


def _weights(quantity: Quantity, bounds: PeakBounds) -> Array:
    return np.bincount(quantity.cols, minlength=bounds.upper.values.shape[1]).astype(float)


def _between_claim(found: BetweenSamples, result: Any) -> SumClaim | tuple[str, str]:
    name, (nz, nw) = "between_samples", result.closed_loop.D.shape
    terms = [Quantity("peak", tuple(range(nz)), tuple(range(nw)))]
    if hasattr(result, "_structure"):
        layout = BlockLayout.of(result._structure)
        goal = layout.performance if result._gain else None
        data = {"z": layout.z, "w": layout.w, "performance": goal}
        terms = [replace(terms[0], kind="robust", data=data)]
    elif len(getattr(result, "plants", ())) > 1:
        return name, "it is the largest of several plants"
    elif hasattr(result, "_problem"):
        terms = _peaks(result._problem.objective)
        if len(terms) < len(result._problem.objective):
            return name, "it adds terms that count at the samples to its peak gains"
    elif len(result.vertex_levels) > 1:
        return name, "it is the largest of several vertices"
    return _claim(name, name, terms, found.bounds)
