"""The published finite program at one budget after another, without building any controller."""

import time
from dataclasses import dataclass, replace

import numpy as np

from robustl1.analysis.budget import largest_sums
from robustl1.analysis.l1 import ROUND_UP, channel_norms, settled_response
from robustl1.designs.flexible.result import FlexibleResult
from robustl1.designs.flexible.statement import Statement
from robustl1.engines.finite.fixed import absolute_floor
from robustl1.engines.finite.loops import Family
from robustl1.engines.finite.outcome import ConicOutcome
from robustl1.engines.finite.refine import Design
from robustl1.runtime import options
from robustl1.runtime.search import Search
from robustl1.solvers.budget_program import BudgetProgram
from robustl1.systems.convolution import convolve
from robustl1.systems.realization import Array, Realization
from robustl1.systems.toeplitz import product_matrix
from robustl1.systems.youla import plain_youla

# How far HiGHS may overstate an optimum, and how much a tail may add to a measured gain.
_ERROR = 1e-6
# Beyond this loop gain, rounding in the controller moves the real loop away from ``H + U Q V``.
_SENSITIVE = 1e6


@dataclass(frozen=True, eq=False)
class FinitePoint:
    """The optimal taps at one budget, and the gains of their loop over infinite time."""

    statement: Statement
    family: Family
    budget: Array
    taps: Array
    program_value: float
    lower_bound: float
    channel_gains: Array
    l1_norm: float
    seconds: float
    tol: float

    @property
    def gamma(self) -> float:
        """The budgeted gain."""
        return float(self.channel_gains.sum(axis=1).max())

    def result(self) -> FlexibleResult:
        """Build the controller, and verify it on the user's plant."""
        problem, chosen = self.statement.problem(self.budget), self.statement.chosen
        search = Search("FlexibleL1", tol=self.tol, time_limit=np.inf, progress=False)
        search.floor = absolute_floor(problem, self.gamma)
        search.record(lower=self.lower_bound)
        outcome = ConicOutcome(
            "linear program",
            "highs",
            scope="order",
            unclosed="feasible",
            iterations=1,
            program_value=self.program_value,
            taps=chosen.taps,
            horizon=chosen.horizon,
            truncated=True,
        )
        K = self.family.controller(Realization.fir(self.taps))
        if (measurement := problem.verify(K)) is not None:
            values = {term: self.program_value / weight for weight, term in problem.objective}
            outcome.keep(Design(K, measurement, taps=self.taps, program=values))
        fields = self.statement.fields(self.budget, problem, outcome, search)
        fields["info"] = replace(fields["info"], seconds=self.seconds + search.elapsed)
        return FlexibleResult(**fields)


def is_plain_program(statement: Statement) -> bool:
    """Whether `FiniteSweep` takes a design: both sizes given, and nothing but the objective."""
    chosen = statement.chosen
    further = statement.base.limits or chosen.q_bound or chosen.tap_bounds or statement.ellipsoid
    return bool(chosen.taps and chosen.horizon and not further and chosen.solver in (None, "highs"))


class FiniteSweep:
    """One linear program, re-solved from its last basis."""

    def __init__(self, statement: Statement) -> None:
        plant, taps, horizon = statement.base.plant, statement.chosen.taps, statement.chosen.horizon
        assert taps is not None and horizon is not None
        options.within_size_limit(
            f"A program with {taps} taps and a horizon of {horizon}",
            2.0 * horizon * plant.nz * plant.nw * (taps * plant.ncon * plant.nmeas + 10),
            "Lower the sizes, or leave them out.",
        )
        self._statement, self._family = statement, Family(plain_youla(plant))
        self._shape, self._horizon = (*self._family.shape, taps), horizon
        H, U, V = self._family.factors.responses(horizon)
        self._program = BudgetProgram(H, product_matrix(U, V, taps), shared=statement.shared)
        youla = self._family.youla
        self._factors = [_cut(system) for system in (youla.H, youla.U, youla.V)]
        # N of the coprime factors P22 = N M^-1, through which the controller feeds Q back
        _, _, _, _, C2, _, _, _, D22 = youla.plant.matrices
        N = Realization(youla.U.A, youla.U.B, C2 + D22 @ youla.F, D22 @ youla.Ru)
        self._feedback, self._direct = np.abs(youla.Ry) @ channel_norms(N, tol=0.1), youla.Ry @ N.D

    def solve(self, budget: Array, search: Search) -> FinitePoint | None:
        """The optimum at a budget, or ``None`` if this shortcut cannot vouch for it."""
        start = time.perf_counter()
        solved = self._program.solve(budget, search.remaining)
        if solved is None:
            return None
        taps, value = solved[0].reshape(self._shape), solved[1]
        if self._is_sensitive(taps):
            return None
        T, error = self._loop(taps)
        gains = largest_sums(T, budget)
        within = largest_sums(T[:, :, : self._horizon], budget).sum(axis=1).max()
        loose = error.sum(axis=1).max() > _ERROR * gains.sum(axis=1).max()
        if loose or within > value * (1 + _ERROR):
            return None
        conservative = self._statement.shared and len(T) > 1 and np.isfinite(budget).any()
        return FinitePoint(
            self._statement,
            self._family,
            budget,
            taps,
            program_value=value,
            lower_bound=0.0 if conservative else min(value, within) * (1 - _ERROR),
            # No disturbance within [-1, 1] makes more of the error than its absolute sum.
            channel_gains=(gains + error) * ROUND_UP,
            l1_norm=float((np.abs(T).sum(axis=2) + error).sum(axis=1).max()) * ROUND_UP,
            seconds=time.perf_counter() - start,
            tol=search.tol,
        )

    def _is_sensitive(self, taps: Array) -> bool:
        """Whether the controller has a huge loop gain around Q, or a nearly infinite one."""
        gain = (self._feedback @ np.abs(taps).sum(axis=2)).sum(axis=1).max()
        algebraic = np.eye(len(self._direct)) + self._direct @ taps[:, :, 0]
        return bool(gain > _SENSITIVE or np.linalg.norm(algebraic, -2) < 1 / _SENSITIVE)

    def _loop(self, taps: Array) -> tuple[Array, Array]:
        """``H + U Q V`` for the cut factors, and each channel's l1 distance from the true loop."""
        (H, after_H), (U, after_U), (V, after_V) = self._factors
        length = max(H.shape[2], U.shape[2] + taps.shape[2] + V.shape[2])
        T = convolve(U, convolve(taps, V, taps.shape[2] + V.shape[2]), length)
        T[:, :, : H.shape[2]] += H
        left, Q, right = (np.abs(M).sum(axis=2) for M in (U, taps, V))
        tails = after_H + after_U @ Q @ (right + after_V) + left @ Q @ after_V
        # The three factors can be far larger than their product, and so can its rounding errors.
        return T, tails + 1e-15 * left @ Q @ right


def _cut(system: Realization) -> tuple[Array, Array]:
    """A response until it is lost in rounding, and a bound on each channel's sum from there on."""
    length = 2 * settled_response(system, 1e-9, 250_000)[0].shape[2] + 2
    s = system.triangular
    x = np.linalg.matrix_power(s.A, length - 1) @ s.B
    rest = Realization(s.A, x, s.C, np.zeros(s.shape))
    return system.impulse(length), channel_norms(rest, tol=0.1)
