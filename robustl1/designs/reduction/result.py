"""The result whose controller can be made smaller."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from robustl1.analysis.l1 import peak_gain
from robustl1.errors import InfeasibleError, OptionError
from robustl1.results import Result, loop_fields
from robustl1.runtime import options
from robustl1.runtime.search import Progress, Search, relative_gap
from robustl1.systems.convert import realize
from robustl1.systems.plant import Plant, check_plant
from robustl1.systems.realization import Realization
from robustl1.tuning.reduction import Reducer
from robustl1.tuning.smoothing import SmoothedObjective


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
            this fraction. If there is none, the controller stays as it is.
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
            If no controller of ``order`` was found. The message names the lowest that was.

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
        search = Search("reduce", tol=self.info.tol, time_limit=time_limit, progress=progress)
        search.floor = self.info.floor
        if order is not None:
            order = options.count("order", order, minimum=0)
            return self if order >= self.controller.nstates else self._reduce(search, order, 0.0)
        target = max(self.gamma * (1 + options.positive("tol", tol)), self.info.floor)
        return self._reduce(search, None, target)

    def _measure(self, plant: Plant, K: Realization, loop: Realization) -> float:
        """The objective of a stable loop, rounded up; ``inf`` if it breaks a limit."""
        return peak_gain(loop)

    def _rebuilt(self, plant: Plant, K: Realization, loop: Realization) -> dict[str, Any]:
        """The fields that a subclass adds, for another controller."""
        return {}

    def _guide(self) -> SmoothedObjective:
        """The smooth stand-in for `_measure` that tuning follows."""
        return SmoothedObjective()

    def _reduce(self, search: Search, order: int | None, target: float) -> Self:
        """Reduce to ``order`` or, without one, as far as ``gamma <= target`` allows."""
        plant = check_plant(self.plant, check_modes=False).in_units(None)
        reducer = Reducer(
            plant,
            realize(self.controller),
            self.gamma,
            lambda K, loop: self._measure(plant, K, loop),
            self._guide(),
            search,
        )
        with search, np.errstate(all="ignore"):
            if order is None:
                reducer.within(target)
            else:
                reducer.to_order(order)
        K, gamma = reducer.best, reducer.gamma
        if order is not None and K.order > order:
            cut = " before the search was cut short; raise time_limit" if search.stopped else ""
            raise InfeasibleError(
                f"order={order}: no controller that stabilizes the loop and meets the design's "
                f"limits was found{cut}. The lowest order that worked is {K.order}, with gamma "
                f"{gamma:.6g}. Ask for that, or use reduce(tol=...)."
            )
        # A bound for a family still holds for that family, though K may lie outside and beat it.
        lower = min(self.lower_bound, gamma)
        before = self.controller.nstates
        notes = [
            f"Reduced from order {before}, where gamma was {self.gamma:.6g}."
            if K.order < before
            else "No smaller controller was found within tol."
        ]
        if self.bound_scope != "all" and lower > 0 and K.order < before:
            notes.append("The reduced controller may lie outside the scope of the lower bound.")
        info = replace(
            self.info,
            method="truncation and tuning",
            solver="L-BFGS",
            seconds=search.elapsed,
            iterations=reducer.iterations,
            history=(Progress(0.0, lower, self.gamma), Progress(search.elapsed, lower, gamma)),
            estimates=(),
            program_value=None,
            taps=None,
            horizon=None,
            notes=tuple(notes),
        )
        closed = lower == self.lower_bound and relative_gap(lower, gamma, info.floor) <= info.tol
        return replace(
            self,
            **loop_fields(plant, K),
            **({} if reducer.loop is None else self._rebuilt(plant, K, reducer.loop)),
            gamma=gamma,
            lower_bound=lower,
            status="optimal" if closed else search.stopped or "feasible",
            info=info,
        )
