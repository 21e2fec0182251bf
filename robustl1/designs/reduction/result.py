"""The result whose controller can be made smaller."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from robustl1.analysis.l1 import peak_gain
from robustl1.certificates.bound import ALL, Bound, Scope
from robustl1.errors import InfeasibleError, OptionError
from robustl1.results import Result, loop_fields
from robustl1.runtime import options
from robustl1.search import Candidate, Driver, Engine, Outcome, Score, Standing, Status
from robustl1.systems.convert import realize
from robustl1.systems.plant import Plant, check_plant
from robustl1.systems.realization import Realization
from robustl1.tuning import Reducer, SmoothedObjective

# The origin of the controller that a reduction starts from
_ORIGINAL = "original"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ReducibleResult(Result):
    """A `Result` of a discrete-time design, with `reduce` for a smaller controller.

    Examples
    --------
    >>> import robustl1 as rl
    >>> isinstance(rl.L1Design(rl.examples.multiblock()).solve(), rl.ReducibleResult)
    True
    """

    def reduce(
        self,
        *,
        order: int | None = None,
        tol: float | None = None,
        time_limit: float = 60,
        progress: bool | None = None,
    ) -> Self:
        """Find a smaller controller, by truncation and then local tuning.

        The new loop is stable and meets every limit of the design, and ``gamma`` is measured on
        it. The search is local: a better controller of the same order may exist.

        Parameters
        ----------
        order : int, optional
            The most states that the controller may have.
        tol : float, optional
            Instead of ``order``: find the lowest order at which ``gamma`` rises by no more than
            this fraction, and every verdict that is met stays so. If there is none, the controller
            stays as it is.
        time_limit : float
            Seconds. Then the smallest verified controller so far is returned.
        progress : bool, optional
            Show a progress bar. By default it appears after 2 s, on a terminal or in a notebook.

        Returns
        -------
        ReducibleResult
            A new result of the same class. ``lower_bound`` and ``bound_scope`` still speak of
            the original problem, so ``gap`` includes what the reduction costs.

        Raises
        ------
        InfeasibleError
            If no controller of ``order`` was found. The message names the lowest that was, and
            ``proved`` is false.

        Examples
        --------
        >>> import robustl1 as rl
        >>> result = rl.L1Design(rl.examples.disturbance_rejection()).solve()
        >>> small = result.reduce(tol=0.05)
        >>> small.controller.nstates < 15, small.gamma <= 1.05 * result.gamma
        (True, True)
        """
        if (order is None) == (tol is None):
            raise OptionError(
                "reduce takes exactly one of order and tol: reduce(order=4) for four states, or "
                "reduce(tol=0.05) for the lowest order that raises gamma by at most 5%."
            )
        driver = Driver("reduce", tol=self.info.tol, time_limit=time_limit, progress=progress)
        if order is not None:
            order = options.count("order", order, minimum=0)
            return self if order >= self.controller.nstates else self._reduce(driver, order, 0.0)
        target = max(self.gamma * (1 + options.positive("tol", tol)), self.info.floor)
        return self._reduce(driver, None, target)

    def _measure(self, plant: Plant, K: Realization, loop: Realization) -> float:
        """The objective of a stable loop, rounded up; ``inf`` if it breaks a limit."""
        return peak_gain(loop)

    def _rebuilt(self, plant: Plant, K: Realization, loop: Realization) -> dict[str, Any]:
        """The fields that a subclass adds, for another controller."""
        return {}

    def _lost(self, plant: Plant, K: Realization, loop: Realization) -> list[str]:
        """The verdicts that this result meets, and a loop that `_measure` has seen does not."""
        return []

    def _smoothed_objective(self) -> SmoothedObjective:
        """The smooth stand-in for `_measure` that tuning follows."""
        return SmoothedObjective()

    def _tuned_plant(self, plant: Plant) -> Plant:
        """The plant whose channels `_smoothed_objective` reads. It has the same controllers."""
        return plant

    @property
    def _plant(self) -> Plant:
        """The plant to tune on. It holds any integrators that the controller must keep."""
        return check_plant(self.plant, check_modes=False)

    @property
    def _keeps_limits(self) -> bool:
        """Whether this result's own controller keeps every limit."""
        return True

    @property
    def _bound_notes(self) -> list[str]:
        """What the lower bound takes for granted, which a reduced result must still say."""
        return []

    def _reduce(self, driver: Driver, order: int | None, target: float) -> Self:
        """Reduce to ``order`` or, without one, as far as ``gamma <= target`` allows."""
        plant = self._plant
        fixed = 0 if plant.integrator is None else plant.integrator.order
        free = None if order is None else max(order - fixed, 0)
        engine = partial(self._reduction, plant, free, target)
        verify = partial(self._score, plant, order is None)
        with np.errstate(all="ignore"):
            outcome = driver.run(engine, verify, self._bound().scope)
        best = outcome.design()
        if order is not None and best.controller.order + fixed > order:
            cut = " before the search was cut short; raise time_limit" if outcome.stopped else ""
            raise InfeasibleError(
                f"order={order}: no controller that stabilizes the loop and meets the design's "
                f"limits was found{cut}. The lowest order that worked is "
                f"{best.controller.order + fixed}, with gamma {best.value:.6g}. Ask for that, "
                "or use reduce(tol=...).",
                proved=False,
            )
        return self._reduced(plant, outcome)

    def _bound(self) -> Bound:
        """The lower bound of this result, whose proof is not kept."""
        scopes = {"all": ALL, "q_bound": Scope(self.info.q_bound)}
        scope = scopes.get(self.bound_scope, Scope(self.info.q_bound, "the original family"))
        return Bound(self.lower_bound, scope, "none")

    def _reduction(
        self, plant: Plant, order: int | None, target: float, standing: Standing
    ) -> Engine[Status]:
        K, in_scope = plant.own_controller(realize(self.controller)), self.bound_scope == "all"
        yield Candidate(K, _ORIGINAL, must_keep_limits=False, in_scope=in_scope)
        yield self._bound()
        if K.order > (order or 0):
            tuned, smoothed = self._tuned_plant(plant), self._smoothed_objective()
            reducer = Reducer(tuned, smoothed, standing, in_scope=in_scope)
            yield from reducer.within(target) if order is None else reducer.to_order(order)
        return "feasible"

    def _score(self, plant: Plant, keep_verdicts: bool, candidate: Candidate) -> Score | None:
        """The verifier. Its measurement is the loop, unless that is this result's own."""
        if candidate.origin == _ORIGINAL:
            return Score(self.gamma, None, self._keeps_limits, self.info.floor)
        loop = plant.close(candidate.controller)
        if loop is None:
            return None
        value = self._measure(plant, candidate.controller, loop)
        if keep_verdicts and value < math.inf and self._lost(plant, candidate.controller, loop):
            value = math.inf
        return Score(value, loop, value < math.inf, self.info.floor)

    def _reduced(self, plant: Plant, outcome: Outcome) -> Self:
        best, before = outcome.design(), self.controller.nstates
        fields: dict[str, Any] = {}
        notes = ["No smaller controller was found within tol."]
        if best.origin != _ORIGINAL:
            K, loop = best.controller, best.measurement
            fields = loop_fields(plant, K) | self._rebuilt(plant, K, loop)
            notes = [f"Reduced from order {before}, where gamma was {self.gamma:.6g}."]
            if lost := " and ".join(self._lost(plant, K, loop)):
                notes.append(f"At this order, {lost} is no longer met. reduce(tol=...) keeps it.")
            if outcome.bound.scope.kind != "all" and outcome.bound.value > 0:
                notes.append("The reduced controller may lie outside the scope of the lower bound.")
        info: dict[str, Any] = {
            **outcome.info,
            "method": "truncation and tuning",
            "solver": "L-BFGS",
            "program_value": None,
            "taps": None,
            "horizon": None,
            "notes": (*notes, *outcome.info["notes"], *self._bound_notes),
        }
        return replace(self, **fields, **outcome.claims, info=replace(self.info, **info))
