"""A problem to specifications, with its peak gains in continuous time."""

from dataclasses import replace
from functools import partial

from robustl1.analysis.between_samples import ACCURACY
from robustl1.certificates.bound import Scope
from robustl1.engines.finite import ProgramOptions
from robustl1.engines.lifted.rounds import LiftedProblem, Search, refine_parts
from robustl1.engines.q_bound import verifier
from robustl1.engines.routing import choose_engine, from_initial
from robustl1.errors import OptionError
from robustl1.runtime.parallel import one_blas_thread
from robustl1.search import Driver, Outcome, Verified
from robustl1.specifications.continuous import (
    ContinuousPeaks,
    check_liftable,
    is_peak,
    tightened_limits,
)
from robustl1.specifications.initial import Initial
from robustl1.specifications.problem import Problem
from robustl1.systems.lifting import Parts
from robustl1.systems.realization import Realization


def solve_between_samples(
    problem: Problem, chosen: ProgramOptions, driver: Driver, initial: Initial | None
) -> Outcome:
    """Run the search. The measurement of its design is a `ContinuousMeasurement`."""
    _check(problem, chosen)
    scope = Scope(chosen.q_bound)
    with one_blas_thread():
        peaks, sampled = ContinuousPeaks(problem, design=True), verifier(problem, scope)
        engine = partial(refine_parts, _Specified(peaks, chosen.solver, scope))
        return driver.run(
            partial(from_initial, initial, engine),
            lambda candidate: peaks.score(candidate, sampled(candidate)),
            scope,
        )


def _check(problem: Problem, chosen: ProgramOptions) -> None:
    plant = problem.plant.user
    if not any(map(is_peak, problem.terms)):
        raise OptionError(
            "between_samples=True changes peak-to-peak gains only, and this problem has none. Add "
            "a PeakGain, or leave between_samples out."
        )
    if chosen.taps is not None or chosen.horizon is not None:
        raise OptionError(
            "taps and horizon fix a finite program on the samples, which between_samples=True "
            "does not solve. Leave out both sizes, and use reduce for a small controller."
        )
    if chosen.q_bound is not None and not plant.system.is_stable():
        raise OptionError(
            "With between_samples=True, q_bound needs a stable plant, since the Q of any other "
            "depends on how its period is divided. Leave q_bound out, or limit the gain to u."
        )
    check_liftable(problem)


class _Specified(LiftedProblem):
    def __init__(self, peaks: ContinuousPeaks, solver: str | None, scope: Scope) -> None:
        self._peaks, self._solver, self._scope = peaks, solver, scope
        self.limited = any(is_peak(term) for c in peaks.problem.limits for _, term in c.terms)

    def fewest_parts(self) -> Parts:
        return Parts.fewest(self._peaks.lifted)

    def refined(self, parts: Parts, K: Realization, accuracy: float) -> Parts:
        peaks, goals = self._peaks, self._peaks.goals(accuracy)
        return peaks.meter.refined_parts(
            parts, peaks.problem.plant.user_controller(K), lambda _: goals
        )

    def measure_to(self, accuracy: float) -> None:
        self._peaks.accuracy = min(accuracy, ACCURACY)

    def relaxed(self, parts: Parts, tol: float) -> Search:
        return self._search(self._peaks.on_parts(parts))

    def tightened(self, parts: Parts, tol: float, broken: Verified, room: float) -> Search | None:
        problem = self._peaks.on_parts(parts)
        if (seen := problem.verify(broken.controller)) is None:
            return None
        limits = tightened_limits(seen, broken.measurement, room)
        return self._search(replace(problem, limits=limits))

    def _search(self, problem: Problem) -> Search:
        problem, engine = choose_engine(problem, self._solver, None)
        return Search(engine, verifier(problem, self._scope))
