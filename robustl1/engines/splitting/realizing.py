"""From the many taps of a window's ``Q`` to a verified controller of modest order."""

import math

from robustl1.engines.splitting.iteration import PrimalDualIteration
from robustl1.runtime.budget import Budget
from robustl1.search import Candidate, Engine, Standing, Steps
from robustl1.systems.compression import MAX_ORDER, compress
from robustl1.systems.realization import Realization

# The order at which compression starts
_FIRST_ORDER = 32
# The time to verify a loop grows about with this power of its order.
_VERIFICATION_POWER = 2.0
# A refit takes at most the larger of these steps and this share of all so far.
_REFIT_STEPS, _REFIT_SHARE = 100, 1 / 3
# After so many steps, a refit's own bound shows whether it can succeed.
_TELLING_STEPS = 24
# Compression may use all of the room within the limits but this share.
_KEPT_ROOM = 0.1


class Realizer:
    """Compresses the best iterates of one iteration, from the order that last sufficed."""

    def __init__(self, iteration: PrimalDualIteration, standing: Standing) -> None:
        self._iteration, self._standing, self._order = iteration, standing, _FIRST_ORDER
        self._verified_order = _FIRST_ORDER
        #: Whether the last design was too sensitive to rounding to be verified.
        self.unverifiable = False

    def offer(self, goal: float, budget: Budget, *, thorough: bool) -> Engine[float]:
        """Verify a ``Q`` that reaches ``goal``; return by how much it is worse than it looked.

        A ``thorough`` attempt goes to higher orders, and refits the models that fall short.
        """
        iteration, seen, steps = self._iteration, {}, []
        assert iteration.primal is not None

        def excess(Q: Realization) -> float:
            seen[Q] = value, usage = iteration.values(Q)
            return max(value / goal - 1, usage - 1 + _KEPT_ROOM * iteration.solver.margin)

        def refit(model: Realization) -> Realization:
            fitted, taken = self._refit(model, goal, budget)
            steps.append(taken)
            return fitted

        most = min(self._affordable_order(), (4 if thorough else 2) * self._order)
        Q = compress(
            iteration.primal.sequence,
            excess,
            first=min(self._order, most),
            most=most,
            keep_trying=lambda: budget.remaining > 0,
            refit=refit if thorough or iteration.solver.program.limits else None,
        )
        passed, formulation = excess(Q) <= 0, iteration.formulation
        self._order = max(_FIRST_ORDER, Q.order if passed else most)
        value, usage = seen[Q]
        if not passed and (usage > 1 or value >= self._standing.upper):
            return 0.0
        verified = yield Candidate(formulation.factors.youla.controller(Q.scaled(formulation.unit)))
        self._verified_order = max(_FIRST_ORDER, Q.order)
        if not self._standing.closed:
            yield Steps(sum(steps))
        self.unverifiable = verified is None
        if verified is None:  # no window mends a loop that rounding spoils
            return 0.0
        return math.inf if passed and not verified.feasible else verified.value - value

    def _affordable_order(self) -> int:
        """The highest order that there is time to verify."""
        times = self._standing.budget.remaining / max(self._standing.verify_seconds, 1e-9)
        return int(
            min(MAX_ORDER, self._verified_order * max(1, times) ** (1 / _VERIFICATION_POWER))
        )

    def _refit(self, model: Realization, goal: float, budget: Budget) -> tuple[Realization, int]:
        """The best ``Q`` with the poles of a model, as far as that promises to reach ``goal``."""
        refit, window = self._iteration.refitting(model)
        steps = max(_REFIT_STEPS, _REFIT_SHARE * self._iteration.iterations)
        while refit.iterations < steps and budget.remaining > 0:
            refit.advance(budget)
            hopeless = refit.iterations >= _TELLING_STEPS and refit.dual.value > goal
            if hopeless or (refit.primal and refit.primal.value <= goal * (1 - 1e-5)):
                break
        return window.realize(refit.primal.sequence) if refit.primal else model, refit.iterations
