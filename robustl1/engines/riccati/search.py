"""The searches for an H-infinity and for an H2 controller. Each candidate is measured."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from robustl1.analysis.frequency import frequency_peak, h2_gain
from robustl1.analysis.l1 import ROUND_UP
from robustl1.engines.riccati.bounds import h2_bound, hinf_bound, refuted
from robustl1.engines.riccati.problem import Regularization, RiccatiProblem
from robustl1.errors import SolverError
from robustl1.runtime.search import OutOfTime, Search
from robustl1.systems.realization import Realization
from robustl1.systems.truncation import without_fast_modes

# The share of tol that is spent on staying away from the optimum, where poles run off to infinity.
_BACK_OFF = 0.8
# A controller pole this many times faster than every plant pole is worth an attempt to avoid it.
_FAST = 1e3


@dataclass(frozen=True)
class Candidate:
    """A stabilizing controller, its measured norm, and where it came from."""

    controller: Realization
    gain: float
    added: Regularization
    level: float = math.inf
    generator: Realization | None = None
    #: Whether very fast modes were replaced by their static gain.
    trimmed: bool = False


class _Synthesis:
    """What both searches share. ``best`` is complete whenever one is cut short."""

    def __init__(self, problem: RiccatiProblem, search: Search) -> None:
        self.problem, self.search = problem, search
        self.best: Candidate | None = None
        self.attempts = 0
        self._pace = 0.0  # seconds of the last attempt that gave a controller

    def norm(self, loop: Realization) -> float:
        raise NotImplementedError

    def measure(self, K: Realization) -> float:
        loop = self.problem.plant.close(K)
        with np.errstate(all="ignore"):
            gain = math.inf if loop is None else self.norm(loop)
        return gain if gain >= 0 else math.inf

    def attempt(self, level: float, added: Regularization) -> Candidate | None:
        """The central controller at a level, if there is one and it stabilizes the plant."""
        if self.best is not None:
            self.search.checkpoint(self._pace / 2)
        self.attempts, started = self.attempts + 1, self.search.elapsed
        M = self.problem.generator(level, added)
        if M is None:
            return None
        K = self.problem.central(M)
        gain = self.measure(K)
        self._pace = self.search.elapsed - started
        return Candidate(K, gain, added, level, M) if gain < math.inf else None

    def keep(self, candidate: Candidate | None) -> None:
        if candidate and (self.best is None or candidate.gain < self.best.gain):
            self.best = candidate
            self.search.record(upper=candidate.gain)

    def stabilize(self) -> None:
        """Find a first controller, whatever the clock says."""
        usual = list(self.problem.regularizations())
        heavy = [Regularization(size, size, True) for size in (1.0, 1e-2, 1e2, 1e-4, 1e4)]
        for added in [*usual[:2], *heavy, *usual[2::3]]:
            self.keep(self.attempt(math.inf, added))
            if self.best:
                break
        nothing = Realization.static(np.zeros((self.problem.plant.ncon, self.problem.plant.nmeas)))
        if (gain := self.measure(nothing)) < math.inf:
            self.keep(Candidate(nothing, gain, Regularization()))
        if self.best is None:
            raise SolverError(
                "No stabilizing controller could be verified for P: an unstable mode is barely "
                "reachable or barely visible, or the plant is very stiff. Rescale or reduce it."
            )

    def settle_floor(self, scale: float, first: float) -> None:
        """With nothing refuted, a norm far below the plant's ``scale`` counts as zero.

        Slow poles inflate that scale, so the norm must also be far below the ``first`` loop's.
        """
        if self.search.lower == 0:
            usual = min(scale, max(10 * first, 1e-2 * scale))
            self.search.floor = min(0.1 * self.search.tol, 1e-3) * usual


class H2Synthesis(_Synthesis):
    """The LQG controller, regularized no less than ``tol`` demands."""

    def norm(self, loop: Realization) -> float:
        """The H2 norm. The shift has cancelled any feedthrough, up to rounding."""
        if self.problem.shift is not None:
            loop = replace(loop, D=0 * loop.D)
        return h2_gain(loop, self.problem.plant.discrete) * ROUND_UP

    def run(self) -> None:
        """Search until the gap is closed or nothing is left to try."""
        self.stabilize()
        self.search.checkpoint()
        with np.errstate(all="ignore"):
            bound = h2_bound(self.problem, self.search.tol)
        scale = self.problem.open_loop_gain(h2=True) or self.search.upper
        self.search.record(lower=bound if bound > 1e-5 * scale else 0.0)
        self.settle_floor(scale, self.search.upper)
        for gentle in (False, True):
            for added in self.problem.regularizations(gentle=gentle):
                if self.search.closed:
                    return
                self.keep(self.attempt(math.inf, added))


class HinfSynthesis(_Synthesis):
    """Bisection on the level, with the largest regularization that still meets it."""

    _secured = math.inf

    def norm(self, loop: Realization) -> float:
        """The H-infinity norm."""
        return frequency_peak(loop, self.problem.plant.discrete)[0]

    def meet(
        self, level: float, choices: Iterable[Regularization] | None = None, slack: float = 0.0
    ) -> Candidate | None:
        """The first central controller for ``level`` whose measured norm is below it.

        Near the optimum that norm all but equals the level, so rounding needs some ``slack``.
        """
        for added in self.problem.regularizations() if choices is None else choices:
            candidate = self.attempt(level, added)
            if candidate and candidate.gain <= level * (1 + slack):
                return candidate
        return None

    def reach(self, gamma: float) -> Candidate | None:
        """`meet` with every regularization, unless the level is proved to be out of reach."""
        choices = self.problem.regularizations()
        if found := self.meet(gamma, islice(choices, 1)):
            return found
        with np.errstate(all="ignore"):
            if refuted(self.problem, 1.001 * gamma):
                return None
        return self.meet(gamma, choices) or self.meet(
            gamma, self.problem.regularizations(gentle=True)
        )

    def run(self, gamma: float | None = None) -> None:
        """Find the central controller for ``gamma``; failing that, or without it, the optimum."""
        search = self.search
        if gamma is not None:
            self.keep(self.meet(gamma, islice(self.problem.regularizations(), 1)))
        met = self.best is not None
        if not met:
            self.stabilize()
        if gamma is not None and not met and (found := self.reach(gamma)):
            self.best, met = found, True
            search.record(upper=found.gain)
        scale, first = self.problem.open_loop_gain() or search.upper, search.upper
        hinf_bound(
            self.problem, search, 1e-8 * scale, (lambda level: None) if met else self._secure
        )
        self.settle_floor(scale, first)
        if not met:
            self._descend(math.inf if gamma is None or gamma <= search.lower else gamma)
            self._slow_down(math.inf if gamma is None else gamma)

    def _secure(self, level: float) -> None:
        """Once time is short, follow the bisection down with controllers."""
        search = self.search
        short = search.remaining < max(search.time_limit / 2, 4 * self._pace)
        if short and level * (1 + search.tol) < min(search.upper, self._secured):
            self._secured = level
            choices = islice(self.problem.regularizations(), 0, None, 4)
            self.keep(self.meet(level * (1 + search.tol / 2), choices))

    def _descend(self, needed: float) -> None:
        search = self.search
        target = max(search.lower * (1 + _BACK_OFF * search.tol), search.floor)
        target = min(target, needed)
        if search.upper <= target:
            return
        slack = min(0.1 * search.tol, needed / target - 1)
        for gentle in (False, True):
            if found := self.meet(target, self.problem.regularizations(gentle=gentle), slack):
                self.keep(found)
                return
        # The bound is not sharp, or the optimum needs more precision than there is.
        choices, low, high = list(self.problem.regularizations()), target, search.upper
        while high > low * (1 + search.tol / 4) and not (search.closed and high <= needed):
            level = math.sqrt(low * high)
            if found := self.meet(level, choices, 0.1 * search.tol):
                self.keep(found)
                choices, high = choices[choices.index(found.added) :], found.gain
            else:
                low = level

    def _slow_down(self, needed: float) -> None:
        """Trade what is left of the tolerance for the removal of very fast poles."""
        best, search = self.best, self.search
        fast = _FAST * self.problem.plant.system.radius
        if best is None or self.problem.plant.discrete or not best.controller.radius > fast > 0:
            return
        allowed = max(best.gain, min(max(search.lower * (1 + search.tol), search.floor), needed))
        for candidate in self._slower(best, fast):
            if candidate.gain <= allowed:
                self.best = candidate
                self.search.record(upper=candidate.gain)
                return

    def _slower(self, best: Candidate, fast: float) -> Iterator[Candidate]:
        """Controllers like ``best`` with slower poles, whatever their norm."""

        def trimmed(source: Candidate | None) -> Iterator[Candidate]:
            if source and (K := without_fast_modes(source.controller, fast)):
                yield Candidate(K, self.measure(K), source.added, source.level, trimmed=True)

        yield from trimmed(best)
        # Closer to the optimum a runaway pole is faster still, and so matters less.
        if closer := self.search.lower * (1 + 0.1 * self.search.tol):
            yield from trimmed(self.attempt(closer, best.added) or self.meet(closer))
        if not best.added.size:
            other = self.meet(best.level, self.problem.regularizations(gentle=True))
            if other and other.controller.radius < best.controller.radius / 3:
                yield other


def optimum(problem: RiccatiProblem, tol: float, seconds: float) -> tuple[Candidate, float]:
    """The best controller found in so many seconds, and the lower bound."""
    search = Search("hinfsyn", tol=tol, time_limit=max(seconds, 1e-6), progress=False)
    synthesis = HinfSynthesis(problem, search)
    with suppress(OutOfTime):
        synthesis.run()
    assert synthesis.best is not None
    return synthesis.best, search.lower
