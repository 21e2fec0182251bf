"""A robust design problem in well-scaled units, and the finite programs that stand in for it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as sla

from robustl1.analysis import perron
from robustl1.analysis.l1 import peak_gain, settled_response
from robustl1.analysis.robustness import loop_norms
from robustl1.certificates.duality import Factors
from robustl1.engines.scalings.objective import Objective
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array, Realization
from robustl1.systems.scaling import scaled_channels
from robustl1.systems.youla import Youla, normalized_youla

# Samples of the responses of all channels to all entries of Q
_MOST_SAMPLES = 1 << 22


@dataclass(frozen=True, eq=False)
class Verified:
    """A stabilizing controller, with the channel norms and the objective of its own loop."""

    value: float
    K: Realization
    norms: Array
    youla: Youla
    #: The taps of its Q, unless that is zero or no longer a finite impulse response.
    taps: Array | None = None


@dataclass(frozen=True, eq=False)
class RobustProblem:
    """A plant and its objective. ``plain`` defines the Q of ``taps`` and ``q_bound``."""

    plant: Plant
    plain: Youla
    objective: Objective

    def verify(self, youla: Youla, Q: Realization | None = None) -> Verified | None:
        """Measure the controller of ``Q`` on the user's plant; ``None`` unless it stabilizes."""
        K = youla.controller(Q)
        if (loop := self.plant.close(K)) is None:
            return None
        norms = loop_norms(loop)
        return Verified(self.objective(self.objective.layout.row_norms(norms)), K, norms, youla)

    def verify_taps(self, youla: Youla, taps: Array | None) -> Verified | None:
        """Likewise for the taps of Q."""
        if taps is None or not taps.any():
            return self.verify(youla)
        taps = taps[:, :, : np.flatnonzero(taps.any(axis=(0, 1)))[-1] + 1]
        found = self.verify(youla, Realization.fir(taps))
        return found and replace(found, taps=taps)

    def q_norm(self, K: Realization) -> float:
        """The l1 norm that ``q_bound`` limits."""
        return peak_gain(self.plain.parameter(K))

    def stability(self) -> "RobustProblem":
        """The problem without the performance block, in the same Q."""
        layout = self.objective.layout
        kept = 1.0 * layout.uncertain[layout.z], 1.0 * layout.uncertain[layout.w]
        plain = replace(self.plain, plant=scaled_channels(self.plain.plant, *kept))
        return RobustProblem(
            scaled_channels(self.plant, *kept), plain, Objective(layout.without_performance())
        )


class Model:
    """The problem rescaled so that a first design has balanced norms and an objective of 1.

    Scalings ``d`` of the model are ``d * balance`` to the user, and objectives ``t * unit``.
    """

    def __init__(self, problem: RobustProblem, first: Verified, unit: float) -> None:
        self.problem, self.unit = problem, unit
        layout, levels = problem.objective.layout, problem.objective.levels(unit)
        R = layout.row_norms(first.norms) / levels[:, None]
        square = R[perron.spectral_radius(R, layout)[2]]
        # The diagonal stops the balancing of a reducible matrix, which would go on for ever.
        self.balance = np.ones(layout.size)
        for _ in range(3):
            even = square * self.balance / self.balance[:, None] + 0.1 * np.eye(layout.size)
            self.balance *= sla.matrix_balance(even, permute=False, separate=True)[1][0]
        self._scales = 1 / (levels * self.balance[layout.z]), self.balance[layout.w]
        self.plant = scaled_channels(problem.plant, *self._scales)

    @cached_property
    def plain(self) -> Factors:
        """The factors for the Q that the user's options speak of."""
        youla = self.problem.plain
        return Factors(replace(youla, plant=scaled_channels(youla.plant, *self._scales)))

    @cached_property
    def normalized(self) -> Factors:
        """The factors about the H2-optimal loop, for which a short Q goes furthest."""
        return Factors(normalized_youla(self.plant))

    def row_norms(self, design: Verified) -> Array:
        """The row norms of a verified design, in the model's units."""
        return self.problem.objective.layout.row_norms(np.outer(*self._scales) * design.norms)


def settling(factors: Factors, tol: float) -> int:
    """How long the loop goes on after the last tap of Q, until only ``tol`` of it is left."""
    youla = factors.youla
    H, U, V = (settling_time(part, tol) for part in (youla.H, youla.U, youla.V))
    return min(max(H, U + V), _MOST_SAMPLES // (youla.H.D.size * max(1, math.prod(youla.shape))))


def settling_time(system: Realization, tol: float) -> int:
    """The number of samples after which each row has at most ``tol`` of its sum left."""
    return settled_response(system, tol, 1 << 20)[0].shape[2] if system.D.size else 1
