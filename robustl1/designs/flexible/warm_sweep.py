"""The published finite program at one budget after another, without building any controller.

It is Theorem 4.2 of Cadotte et al. The gains of each loop are read from ``H + U Q V``, with a bound
on what the cut factors and rounding leave out.
"""

from dataclasses import dataclass, replace

import numpy as np

from robustl1.analysis.budgeted_gain import largest_sums
from robustl1.analysis.l1 import ROUND_UP, channel_norms, settled_response
from robustl1.certificates.bound import Bound
from robustl1.certificates.multipliers import LAW_ROUNDING
from robustl1.designs.flexible.problem import FlexibleProblem
from robustl1.designs.flexible.result import FlexibleResult
from robustl1.engines.finite import TapLaw, YoulaLoops, program_scope
from robustl1.runtime import options
from robustl1.search import Candidate, Driver, Engine, Report, Standing, Status, Steps
from robustl1.solvers.budget_program import BudgetProgram
from robustl1.systems.convolution import convolve
from robustl1.systems.realization import Array, Realization
from robustl1.systems.toeplitz import product_matrix
from robustl1.systems.youla import plain_youla

# How far a measured gain may be from the program's, and how much a tail may add to it.
_AGREEMENT = 1e-6
# Beyond this loop gain, rounding in the controller moves the real loop away from ``H + U Q V``.
_SENSITIVE = 1e6
# The rounding of a convolution, relative to that of the absolute values.
_ROUNDING = 1e-15
# A factor is cut at twice the time in which it falls to this share, or after twice so many samples.
_SETTLED, _LONGEST = 1e-9, 250_000


@dataclass(frozen=True, eq=False)
class FinitePoint:
    """The optimal taps at one budget, and the gains of their loop over infinite time."""

    flexible: FlexibleProblem
    loops: YoulaLoops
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
        problem, chosen = self.flexible.problem(self.budget), self.flexible.chosen
        scope = program_scope(chosen)
        within = {term: self.program_value / weight for weight, term in problem.objective}
        law = TapLaw(self.taps, np.zeros((0, *self.taps.shape)), within_horizon=within)

        def replay(standing: Standing) -> Engine[Status]:
            yield Report(method="linear program", solver="highs", program_value=self.program_value)
            yield Report(taps=chosen.taps, horizon=chosen.horizon)
            yield Steps()
            yield Bound(self.lower_bound, scope, "multipliers")
            yield Candidate(self.loops.controller(Realization.fir(self.taps)), law)
            return "feasible"

        driver = Driver("FlexibleL1", tol=self.tol, time_limit=np.inf, progress=False)
        result = self.flexible.result(
            self.budget, problem, driver.run(replay, problem.score, scope)
        )
        return replace(
            result, info=replace(result.info, seconds=self.seconds + result.info.seconds)
        )


def is_plain_program(flexible: FlexibleProblem) -> bool:
    """Whether `WarmSweep` takes a design: both sizes given, and nothing but the objective."""
    chosen = flexible.chosen
    further = flexible.base.limits or chosen.q_bound or chosen.tap_bounds or flexible.ellipsoid
    return bool(chosen.taps and chosen.horizon and not further and chosen.solver in (None, "highs"))


class WarmSweep:
    """One linear program, re-solved from its last basis."""

    def __init__(self, flexible: FlexibleProblem) -> None:
        plant, taps, horizon = flexible.base.plant, flexible.chosen.taps, flexible.chosen.horizon
        assert taps is not None and horizon is not None
        options.within_size_limit(
            f"A program with {taps} taps and a horizon of {horizon}",
            2.0 * horizon * plant.nz * plant.nw * (taps * plant.ncon * plant.nmeas + 10),
            "Lower the sizes, or leave them out.",
        )
        self._flexible, self._loops = flexible, YoulaLoops(plain_youla(plant))
        self._shape, self._horizon = (*self._loops.shape, taps), horizon
        H, U, V = self._loops.factors.responses(horizon)
        self._units = np.repeat(self._loops.entry_units, taps)
        slopes = product_matrix(U, V, taps) * self._units
        self._program = BudgetProgram(H, slopes, shared=flexible.shared)
        youla = self._loops.youla
        self._factors = [_cut(system) for system in (youla.H, youla.U, youla.V)]
        # N of the coprime factors P22 = N M^-1, through which the controller feeds Q back
        _, _, _, _, C2, _, _, _, D22 = youla.plant.matrices
        N = Realization(youla.U.A, youla.U.B, C2 + D22 @ youla.F, D22 @ youla.Ru)
        self._feedback, self._direct = channel_norms(N, tol=0.1), N.D

    def solve(self, budget: Array, driver: Driver) -> FinitePoint | None:
        """The optimum at a budget, or ``None`` if this shortcut cannot vouch for it."""
        solved = self._program.solve(budget, driver.budget.remaining)
        if solved is None:
            return None
        taps, value = (solved.q * self._units).reshape(self._shape), solved.value
        if self._is_sensitive(taps):
            return None
        T, error = self._loop(taps)
        gains = largest_sums(T, budget)
        within = largest_sums(T[:, :, : self._horizon], budget).sum(axis=1).max()
        loose = error.sum(axis=1).max() > _AGREEMENT * gains.sum(axis=1).max()
        if loose or within > value * (1 + _AGREEMENT):
            return None
        conservative = self._flexible.shared and len(T) > 1 and np.isfinite(budget).any()
        return FinitePoint(
            self._flexible,
            self._loops,
            budget,
            taps,
            program_value=value,
            lower_bound=0.0 if conservative else solved.lower_bound * (1 - LAW_ROUNDING),
            # No disturbance within [-1, 1] makes more of the error than its absolute sum.
            channel_gains=(gains + error) * ROUND_UP,
            l1_norm=float((np.abs(T).sum(axis=2) + error).sum(axis=1).max()) * ROUND_UP,
            seconds=driver.budget.elapsed,
            tol=driver.tol,
        )

    def _is_sensitive(self, taps: Array) -> bool:
        """Whether the controller has a huge loop gain around Q, or a nearly infinite one."""
        Ry = self._loops.youla.Ry
        gain = (self._feedback @ np.abs(taps).sum(axis=2) @ np.abs(Ry)).sum(axis=1).max()
        algebraic = np.eye(len(self._direct)) + self._direct @ taps[:, :, 0] @ Ry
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
        return T, tails + _ROUNDING * left @ Q @ right


def _cut(system: Realization) -> tuple[Array, Array]:
    """A response until it is lost in rounding, and a bound on each channel's sum from there on."""
    length = 2 * settled_response(system, _SETTLED, _LONGEST)[0].shape[2] + 2
    s = system.triangular
    x = np.linalg.matrix_power(s.A, length - 1) @ s.B
    rest = Realization(s.A, x, s.C, np.zeros(s.shape))
    return system.impulse(length), channel_norms(rest, tol=0.1)
