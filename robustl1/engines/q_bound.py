"""A bound on the l1 norm of the Youla parameter, whether the user or a search chose it.

With zeros on the unit circle the optimum needs an ever larger Q, and a dual sequence proves a bound
only for a bounded one. This is the restriction of Khammash, "A new approach to the solution of the
l1 control problem: the scaled-Q method".
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustl1.analysis.l1 import peak_gain
from robustl1.certificates.bound import Scope
from robustl1.search import Candidate, Score, Verified, Verifier
from robustl1.specifications.problem import Problem
from robustl1.systems.rank import NEARLY_PARALLEL, NO_EFFECT, PROBE_POINTS, input_effects
from robustl1.systems.realization import Array, Realization
from robustl1.systems.youla import Youla, plain_youla

#: A ball this many times the size of a design's Q counts as much wider.
MUCH_WIDER = 16.0
# The accuracy of the norm of Q, which decides whether a design keeps the user's bound
_NORM_TOL = 1e-7


@dataclass(frozen=True, eq=False)
class QBall:
    """The controllers whose parameter in ``youla`` has an l1 norm of at most ``radius``.

    ``plain`` is the parameterization that the user's ``q_bound`` speaks of.
    """

    plain: Youla
    youla: Youla
    radius: float
    #: Whether widening reaches every direction of Q that has an effect. Else it gives no verdict.
    complete: bool = True

    @staticmethod
    def given(plain: Youla, q_bound: float) -> QBall:
        """The ball that the user asked for."""
        return QBall(plain, plain, q_bound)

    @staticmethod
    def automatic(plain: Youla, gain: float) -> QBall:
        """A ball that can change the loop by about ``gain``, in every direction of Q.

        It does not depend on the units of ``u`` and ``y``, nor on how nearly parallel they act.
        The errors and disturbances of ``plain`` should be scaled as the objective weighs them.
        """
        left, right = _whitening(plain.U), _whitening(plain.V.T).T
        own = replace(plain, Ru=plain.Ru @ left, Ry=right @ plain.Ry)
        return QBall(plain, own, gain or 1.0, not plain.has_weak_direction)

    @property
    def is_automatic(self) -> bool:
        """Whether a search chose it."""
        return self.youla is not self.plain

    def norm(self, K: Realization) -> float:
        """The norm of a stabilizing controller's parameter, rounded up."""
        Q = self.youla.parameter(K)
        return peak_gain(Q, tol=_NORM_TOL) if Q.is_stable() else math.inf

    def around(self, K: Realization, factor: float) -> QBall:
        """The ball, widened if need be to ``factor`` times the norm of a controller's Q."""
        norm = self.norm(K)
        return replace(self, radius=max(self.radius, factor * norm)) if norm < math.inf else self

    def scope(self, design: Verified | None = None) -> Scope:
        """What a bound for this ball covers. A ``design`` deep inside can make it a verdict."""
        if not self.is_automatic:
            return Scope(self.radius)
        deep = design is not None and MUCH_WIDER * self.norm(design.controller) <= self.radius
        return self._own_scope(design.value if design and deep else math.inf)

    def widened_scope(self) -> Scope:
        """The same, once a much wider ball has been solved and has gained little."""
        return self._own_scope(0.0)

    def _own_scope(self, tighter_value: float) -> Scope:
        scope = Scope(self._plain_radius, tighter_value=tighter_value, holds_for=self._contains)
        return (
            scope
            if self.complete
            else replace(scope, tighter_value=math.inf, cause=NEARLY_PARALLEL)
        )

    def _contains(self, design: Verified) -> bool:
        return self.norm(design.controller) <= self.radius

    @cached_property
    def _plain_radius(self) -> float:
        """The radius of a ball of plain parameters that lies within this one, to two digits."""
        left = np.linalg.solve(self.youla.Ru, self.plain.Ru)
        right = np.linalg.solve(self.youla.Ry.T, self.plain.Ry.T).T
        radius = self.radius / np.linalg.norm(left, np.inf) / np.linalg.norm(right, np.inf)
        digit = 10.0 ** (math.floor(math.log10(radius)) - 1)
        return float(f"{math.floor(radius / digit) * digit:.2g}")


def verifier(problem: Problem, scope: Scope) -> Verifier:
    """`Problem.score`, which also refuses a controller beyond the ``q_bound`` of a scope."""
    if scope.q_bound is None:
        return problem.score
    ball = QBall.given(plain_youla(problem.exposed), scope.q_bound)

    def score(candidate: Candidate) -> Score | None:
        found = problem.score(candidate)
        if found and ball.norm(candidate.controller) > ball.radius:
            return found._replace(value=math.inf, feasible=False)
        return found

    return score


def _whitening(factor: Realization) -> Array:
    """A square ``W`` such that ``factor @ W`` has a typical gain of 1 in every input direction."""
    # An input whose gain is only rounding error must not be scaled up to 1.
    values, columns = factor.evaluate(PROBE_POINTS), input_effects(factor)[0]
    sizes = np.linalg.norm(values / columns, axis=(1, 2))
    if not sizes.min() > NO_EFFECT:
        return np.diag(1 / columns)
    # Every frequency counts equally, and their geometric mean sets the size.
    even = values / columns / sizes[:, None, None] * np.exp(np.log(sizes).mean())
    stacked = np.concatenate([even.real, even.imag]).reshape(-1, len(columns))
    _, gains, directions = np.linalg.svd(stacked / math.sqrt(len(sizes)))
    gains = np.append(gains, np.zeros(len(columns) - len(gains)))
    gains[gains < NO_EFFECT * gains[0]] = gains[0]
    return directions.T / gains @ directions / columns[:, None]
