"""From the many taps of a window's ``Q`` to a verified controller of modest order."""

import math

from robustl1.engines.splitting.iteration import Iterate, PrimalDualIteration
from robustl1.runtime.budget import Budget
from robustl1.search import Candidate, Engine, Standing, Steps, Verified
from robustl1.specifications.problem import Measurement
from robustl1.systems.compression import MAX_ORDER, compress
from robustl1.systems.realization import Realization
from robustl1.systems.youla import plain_youla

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
# A mixture has the states of both designs, so it must close this share of the gap, in this share of
# the time.
_WORTH_MIXING, _MIXING_TIME = 0.25, 0.3
# A mixture stays this far within the limits, for the rounding of its measurement.
_ROUNDING = 1e-6


class Realizer:
    """Compresses the best iterates of one iteration, from the order that last sufficed."""

    def __init__(self, iteration: PrimalDualIteration, standing: Standing) -> None:
        self._iteration, self._standing, self._order = iteration, standing, _FIRST_ORDER
        self._verified_order = self._sufficient_order = _FIRST_ORDER
        #: Whether the last design was too sensitive to rounding to be verified.
        self.unverifiable = False

    def offer(
        self, iterate: Iterate, goal: float, budget: Budget, *, thorough: bool
    ) -> Engine[float]:
        """Verify a model that reaches ``goal``; return by how much it is worse than it looked.

        A ``thorough`` attempt goes to higher orders, and refits the models that fall short.
        """
        iteration, seen, steps = self._iteration, {}, []
        margin = iteration.solver.margin
        allowed = 1 - _KEPT_ROOM * margin if iterate.usage <= 1 else iterate.usage + margin

        def excess(Q: Realization) -> float:
            seen[Q] = value, usage = iteration.values(Q)
            return max(value / goal - 1, usage - allowed)

        def refit(model: Realization) -> Realization:
            fitted, taken = self._refit(model, goal, budget)
            steps.append(taken)
            return fitted

        most = min(self._affordable_order(), (4 if thorough else 2) * self._order)
        taps, tail = iteration.taps(iterate)
        # The next model costs about as much as all before it.
        whole = self._standing.budget
        began = whole.elapsed
        Q = compress(
            taps,
            excess,
            tail=tail,
            # A refit often does at a low order what truncation alone does at none.
            first=min(self._sufficient_order if thorough else self._order, most),
            most=most,
            keep_trying=lambda: budget.remaining > 0 and whole.allows(whole.elapsed - began),
            refit=refit if thorough and iterate.usage <= 1 and iteration.periodic else None,
        )
        passed, formulation = excess(Q) <= 0, iteration.formulation
        self._order = max(_FIRST_ORDER, Q.order if passed else most)
        if passed:
            self._sufficient_order = self._order
        value, usage = seen[Q]
        if not passed and not self._worth_verifying(Q, value, usage):
            return 0.0
        verified = yield Candidate(formulation.factors.youla.controller(Q.scaled(formulation.unit)))
        self._verified_order = max(_FIRST_ORDER, Q.order)
        if not self._standing.closed:
            yield Steps(sum(steps))
        self.unverifiable = verified is None
        if verified is None:  # no window mends a loop that rounding spoils
            return 0.0
        if not verified.feasible and isinstance(verified.measurement, Measurement):
            yield from self._mix(verified, verified.measurement.usage)
        return math.inf if usage <= 1 and not verified.feasible else verified.value - value

    def _worth_verifying(self, Q: Realization, value: float, usage: float) -> bool:
        """Whether a model that falls short still improves on the best design, mixed if need be."""
        if not self._mixed_value(value, usage) < self._standing.upper:
            return False
        return usage <= 1 or self._standing.best is None or self._may_mix(Q.order, value, usage)

    def _may_mix(self, order: int, value: float, usage: float) -> bool:
        """Whether a mixture closes a fair part of the gap, and is quick enough to verify."""
        standing, states = self._standing, self._iteration.formulation.stacked.source.system.order
        if standing.best is None:
            return False
        gain = standing.upper - self._mixed_value(value, usage)
        order += 3 * states + standing.best.controller.order
        quick = order <= self._affordable_order(_MIXING_TIME)
        return quick and gain > _WORTH_MIXING * standing.gap * standing.upper

    def _share(self, usage: float) -> float:
        """How much of the best design brings one that is beyond the limits within them."""
        best = self._standing.best
        if usage <= 1 or best is None or not isinstance(best.measurement, Measurement):
            return 0.0 if usage <= 1 else 1.0
        return min(1.0, (usage - 1 + _ROUNDING) / max(usage - best.measurement.usage, _ROUNDING))

    def _mixed_value(self, value: float, usage: float) -> float:
        """A bound on the objective of that mixture, since every gain is convex in Q."""
        share, upper = self._share(usage), self._standing.upper
        return value + share * (upper - value) if 0 < share < 1 else upper if share else value

    def _mix(self, beyond: Verified, usage: float) -> Engine[None]:
        """Verify that mixture, if it promises to close a fair part of the gap."""
        standing, share = self._standing, self._share(usage)
        if standing.best is not None and self._may_mix(self._verified_order, beyond.value, usage):
            youla = plain_youla(self._iteration.formulation.stacked.source)
            first, second = (
                youla.parameter(design.controller) for design in (beyond, standing.best)
            )
            yield Candidate(youla.controller(first.scaled(1 - share) + second.scaled(share)))

    def _affordable_order(self, share: float = 1.0) -> int:
        """The highest order that a share of the time suffices to verify."""
        times = share * self._standing.budget.remaining / max(self._standing.verify_seconds, 1e-9)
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
