"""A robust design problem, its verifier, and the same problem in well-scaled units."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg as sla

from robustl1.analysis import perron
from robustl1.analysis.induced import PEAKS
from robustl1.analysis.l1 import loop_norms
from robustl1.certificates.duality import Factors
from robustl1.engines.scalings.copies import LimitedLoops
from robustl1.engines.scalings.objective import RobustObjective
from robustl1.search import Candidate, Score
from robustl1.specifications.algebra import Limit
from robustl1.specifications.gains import PeakTerm
from robustl1.specifications.problem import Measurement, Problem
from robustl1.specifications.terms import Loop
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array, Realization
from robustl1.systems.scaling import scaled_channels
from robustl1.systems.youla import Youla, normalized_youla

# A channel this far below its own size has been cancelled, to the accuracy of a linear program.
_CANCELLED = 1e-7
# Added to the diagonal, this stops the balancing of a reducible matrix, which would never end.
_DIAGONAL = 0.1
# LAPACK stops short of balance, so it is called this many times.
_BALANCING_PASSES = 3


class FiniteParameter(NamedTuple):
    """The origin of a controller whose Q is a finite impulse response."""

    youla: Youla
    taps: Array


@dataclass(frozen=True, eq=False)
class RobustProblem:
    """A plant and its objective. ``plain`` defines the Q of ``taps`` and ``q_bound``.

    Unless it is ``exact``, the objective only covers the user's uncertainty conservatively.
    ``nominal`` has the limits, if there are any. Its plant starts with the channels of ``plant``,
    or with more, of which ``kept`` marks those.
    """

    plant: Plant
    plain: Youla
    objective: RobustObjective
    exact: bool = True
    nominal: Problem | None = None
    kept: tuple[Array, Array] | None = None
    _measured: WeakKeyDictionary[Realization, Array | None] = field(
        default_factory=WeakKeyDictionary, init=False
    )

    @cached_property
    def central(self) -> Realization:
        """The controller for ``Q = 0``."""
        return self.plain.controller()

    def verify(self, candidate: Candidate) -> Score | None:
        """The verifier. Its measurement is the matrix of the loop's channel norms."""
        norms = self._norms(candidate.controller)
        if norms is None:
            return None
        # The optimum counts as zero only if every channel that matters has itself been cancelled.
        left = np.where(norms > _CANCELLED * self._channel_sizes, norms, 0.0)
        floor = self.floor if self.objective.is_zero(left) else 0.0
        feasible = True
        if self.nominal is not None:
            loop = self.nominal.plant.close(candidate.controller)
            feasible = loop is not None and measure_limits(self.nominal, loop).feasible
        return Score(self.objective.of_channels(norms), norms, feasible, floor)

    def within(self, q_bound: float) -> "RobustProblem":
        """The problem with a bound on Q as the last of its limits."""
        assert self.nominal is not None
        plant = self.nominal.exposed
        observed = replace(self.plain, plant=plant).observed()
        rows, cols = tuple(range(plant.nz, observed.nz)), tuple(range(plant.nw, observed.nw))
        term = PeakTerm(name="|Q|_1", rows=rows, cols=cols, norms=PEAKS)
        limits = *self.nominal.limits, Limit(term.name, ((1.0, term),), q_bound, q_bound)
        return replace(self, nominal=Problem(observed, (), limits))

    @cached_property
    def floor(self) -> float:
        """The largest objective that can count as zero."""
        norms = self._norms(self.central)
        R = self.objective.layout.row_norms(self._channel_sizes if norms is None else norms)
        return _CANCELLED * self.objective.scale(R)

    @cached_property
    def _channel_sizes(self) -> Array:
        sizes, norms = np.maximum(*self.plant.channel_sizes), self._norms(self.central)
        return sizes if norms is None else np.minimum(sizes, norms)

    def _norms(self, K: Realization) -> Array | None:
        if K not in self._measured:
            loop = self.plant.close(K)
            norms = None if loop is None else loop_norms(loop)
            self._measured[K] = norms if norms is None or np.isfinite(norms).all() else None
        return self._measured[K]

    def stability(self) -> "RobustProblem":
        """The problem without the performance block, in the same Q."""
        layout = self.objective.layout
        kept = 1.0 * layout.uncertain[layout.z], 1.0 * layout.uncertain[layout.w]
        plant, objective = scaled_channels(self.plant, *kept), layout.without_performance()
        plain = replace(self.plain, plant=plant)
        return RobustProblem(plant, plain, RobustObjective(objective), True, self.nominal, kept)


def measure_limits(problem: Problem, loop: Realization) -> Measurement:
    """What a stable loop achieves in a problem that has limits only."""
    whole = Loop(loop)
    return Measurement(problem, {term: term.measure(whole) for term in problem.terms}, whole)


class BalancedProblem:
    """The problem rescaled so that a loop with these ``norms`` is balanced, at an objective of 1.

    Its scalings ``d`` are ``d * scalings`` to the user, and its objectives ``t * unit``. The
    method is that of Osborne, "On pre-conditioning of matrices". It starts from the plant's own
    gains, so that it ends at the same problem in any units, even where the loop has zeros. D-K
    iteration is defined in the user's units, and starts ``from_identity`` instead.
    """

    def __init__(self, problem: RobustProblem, norms: Array, from_identity: bool = False) -> None:
        self.problem, objective, layout = problem, problem.objective, problem.objective.layout
        value = objective.of_channels(norms)
        if math.isinf(value):  # a worst-case gain without robust stability
            objective = RobustObjective(layout)
            value = objective.of_channels(norms)
        self.unit = max(value, problem.floor) or 1.0
        levels = objective.levels(self.unit)
        gains = layout.row_norms(np.maximum(*problem.plant.channel_sizes)) / levels[:, None]
        gains = np.maximum.reduceat(gains, np.searchsorted(layout.z, np.arange(layout.size)))
        R = layout.row_norms(norms) / levels[:, None]
        critical = R[perron.spectral_radius(R, layout)[2]]
        identity, self.scalings = np.eye(layout.size), np.ones(layout.size)
        stages = gains * (1 - identity), critical + _DIAGONAL * identity
        for square in stages[from_identity:]:
            for _ in range(_BALANCING_PASSES):
                even = square * self.scalings / self.scalings[:, None]
                self.scalings *= sla.lapack.dgebal(even, scale=1, permute=0)[3]
        self._factors = 1 / (levels * self.scalings[layout.z]), self.scalings[layout.w]
        self.plant = scaled_channels(problem.plant, *self._factors)

    @cached_property
    def plain(self) -> Factors:
        """The factors for the Q that the user's options speak of."""
        return Factors(replace(self.problem.plain, plant=self.plant))

    @cached_property
    def normalized(self) -> Factors:
        """The factors about the H2-optimal loop, for which a short Q goes furthest."""
        try:
            return Factors(normalized_youla(self.plant))
        except np.linalg.LinAlgError:
            return self.plain

    @cached_property
    def loops(self) -> LimitedLoops:
        """The loops that keep the limits, with the blocks' channels in these units."""
        problem, nominal = self.problem, self.problem.nominal
        (left, right), layout = map(np.diag, self._factors), problem.objective.layout
        if nominal is None:
            return LimitedLoops(problem.plain, (), layout, left, right)
        if problem.kept is not None:
            rows, cols = (np.diag(kept)[kept > 0] for kept in problem.kept)
            left, right = left @ rows, cols.T @ right
        youla = replace(problem.plain, plant=nominal.exposed)
        return LimitedLoops(youla, nominal.limits, layout, left, right)

    def row_norms(self, norms: Array) -> Array:
        """The row norms in these units, for channel norms in the user's."""
        return self.problem.objective.layout.row_norms(np.outer(*self._factors) * norms)
