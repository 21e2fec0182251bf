"""A bound on the l1 norm of Q, as one more limited block of the loop."""

import math
from dataclasses import replace

from robustl1.analysis.l1 import peak_gain
from robustl1.certificates.duality import Factors
from robustl1.engines.splitting.iteration import Formulation
from robustl1.engines.splitting.rows import Stack
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Realization
from robustl1.systems.riccati import input_effects
from robustl1.systems.youla import normalized_youla, plain_youla


class QScope:
    """The controllers whose plain Youla parameter has a norm of at most ``radius``."""

    def __init__(self, plant: Plant, stack: Stack, radius: float, chosen: bool) -> None:
        self.radius = radius
        #: Whether the user chose the radius.
        self.chosen = chosen
        self.plain = plain_youla(plant)
        self._stack = stack
        #: The same parameterization, for the rows of the stack.
        self.factors = Factors(replace(self.plain, plant=stack.plant(self.plain.plant)))
        youla = self.factors.youla
        self._left, self._right = (float(input_effects(s)[0].max()) for s in (youla.U, youla.V.T))

    def norm(self, K: Realization) -> float:
        """The norm of a stabilizing controller's ``Q``, rounded up."""
        Q = self.plain.parameter(K)
        return peak_gain(Q, tol=1e-5) if Q.is_stable() else math.inf

    def natural_radius(self, gain: float) -> float:
        """The size of a ``Q`` that changes the loop by about ``gain``."""
        return gain / (self._left * self._right)

    def formulation(self, gain: float) -> Formulation:
        """The problem with ``Q`` as a last block, scaled to compare with an objective ``gain``.

        That block also regularizes the factors, so zeros on the unit circle do no harm.
        """
        weight = max(1e-2, math.sqrt(self.natural_radius(gain) / self.radius))
        rows, cols = weight * self._left, weight * self._right
        youla = normalized_youla(self.factors.youla.observed(rows, cols))
        unit = youla.h2_norm or 1.0
        program = self._stack.program(unit, self.plain.shape, self.radius * rows * cols)
        return Formulation(Factors(youla), program, unit)
