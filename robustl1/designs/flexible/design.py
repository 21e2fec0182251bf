"""The controller with the least peak error for disturbances on a budget.

Cadotte, Mannor, Michalska and Boulet, "Design of l1-Optimal Controllers with Robustness versus
Performance Tradeoff".
"""

from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from robustl1.analysis.probability import Event, failure_probability
from robustl1.designs.flexible.problem import FlexibleProblem, check_budget
from robustl1.designs.flexible.result import FlexibleResult
from robustl1.designs.flexible.selection import smallest_budget
from robustl1.designs.flexible.sweep import sweep
from robustl1.designs.flexible.tradeoff import Tradeoff
from robustl1.engines.finite import check_program_options
from robustl1.errors import OptionError
from robustl1.runtime import options
from robustl1.runtime.parallel import Seed, check_jobs, generator
from robustl1.search import Driver
from robustl1.specifications.algebra import Constraint
from robustl1.specifications.initial import check_initial
from robustl1.specifications.problem import check_problem
from robustl1.systems.generalized import Partition
from robustl1.systems.plant import check_plant

Method = Literal["exact", "shared"]
TapBounds = tuple[ArrayLike | None, ArrayLike | None] | None

# A longer list of budgets is a mistake, such as an endless iterator.
_MOST_BUDGETS = 10_000
# Bisection to a finer resolution would only follow the errors of the solver.
_FINEST = 1e-9


class FlexibleL1:
    """The controller with the least peak error when the disturbance is rarely at its worst.

    The l1 norm is reached only if every sample of the disturbance has the worst sign. Here each
    disturbance keeps ``|w(k)| <= 1`` and also ``sum |w(k)| <= budget``, so a channel counts only
    its ``budget`` largest impulse response samples. That gain is lower, and a random disturbance
    exceeds it with a small probability, which the result can estimate and bound.

    Parameters
    ----------
    P : StateSpace, TransferFunction, GeneralizedPlant or UncertainModel
        The plant, as for `L1Design`.
    nmeas, ncon : int, str or list of str, optional
        The numbers of measurements and controls, or their names. A `GeneralizedPlant` knows them.
    budget : float or array_like
        A positive real number, one a disturbance, or one a channel (errors by disturbances).
        ``inf`` gives the l1 norm.
    ellipsoid : bool
        Limit ``sum w(k)^2`` instead, as Ben-Tal and Nemirovski do. The gain is higher, and the
        probability of failure is below ``exp(-budget / 2)`` however long the response is.
    subject_to : list of constraints
        Limits such as ``PeakGain("u") <= 2``, and any `Envelope`. They have no budget, so
        ``PeakGain() <= 5`` caps the true worst case.
    dt : float, optional
        The period at which to sample a continuous plant, by zero-order hold.

    Examples
    --------
    >>> import robustl1 as rl
    >>> result = rl.FlexibleL1(rl.examples.disturbance_rejection(), budget=14).solve()
    >>> result.gamma < 750 and result.l1_norm > 922
    True
    >>> bool(result.failure_probability(seed=0).estimate.max() < 0.01)
    True
    """

    def __init__(
        self,
        P: Any,
        nmeas: Partition = None,
        ncon: Partition = None,
        *,
        budget: ArrayLike,
        ellipsoid: bool = False,
        subject_to: Iterable[Constraint] | Constraint = (),
        dt: float | None = None,
    ) -> None:
        plant = check_plant(P, nmeas, ncon, dt=dt, check_modes=False)
        self._budget = check_budget("budget", budget, plant)
        self._ellipsoid = options.flag("ellipsoid", ellipsoid)
        self._base = check_problem(plant, None, subject_to)

    def solve(
        self,
        *,
        tol: float = 1e-2,
        time_limit: float = 60,
        taps: int | None = None,
        horizon: int | None = None,
        q_bound: float | None = None,
        tap_bounds: TapBounds = None,
        solver: str | None = None,
        method: Method = "exact",
        progress: bool | None = None,
        initial: Any = None,
    ) -> FlexibleResult:
        """Search for the least budgeted gain, and prove how close to it the controller is.

        Parameters
        ----------
        tol, time_limit, taps, horizon, q_bound, tap_bounds, solver, progress, initial
            As for `L1Design.solve`.
        method : {"exact", "shared"}
            ``"shared"`` solves Theorem 4.2 as printed, with one multiplier a disturbance for
            all errors. With several errors, that minimizes only an upper bound on the gain.

        Returns
        -------
        FlexibleResult

        Raises
        ------
        InfeasibleError, SolverError
            As for `L1Design.solve`.

        Examples
        --------
        >>> import robustl1 as rl
        >>> design = rl.FlexibleL1(rl.examples.active_suspension(), budget=15)
        >>> round(design.solve(taps=40, horizon=60).info.program_value, 4)
        1.1139
        >>> round(design.solve(taps=40, horizon=60, method="shared").info.program_value, 4)
        1.1661
        """
        driver = Driver("FlexibleL1", tol=tol, time_limit=time_limit, progress=progress)
        flexible = self._flexible(taps, horizon, q_bound, tap_bounds, solver, method)
        return flexible.solve(
            self._budget, driver, initial=check_initial(initial, self._base.plant)
        ).result

    def tradeoff(
        self,
        budgets: Iterable[ArrayLike],
        *,
        tol: float = 1e-2,
        time_limit: float = 60,
        taps: int | None = None,
        horizon: int | None = None,
        q_bound: float | None = None,
        tap_bounds: TapBounds = None,
        solver: str | None = None,
        method: Method = "exact",
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Tradeoff:
        """Design at each of several budgets, starting each search where the last one ended.

        Parameters
        ----------
        budgets : list
            Each entry takes the place of the design's own ``budget``.
        time_limit : float
            Seconds for the whole sweep. Budgets that are not reached in time, or before Ctrl-C,
            are left out with a warning.
        tol, taps, horizon, q_bound, tap_bounds, solver, method, progress
            As for `solve`.
        n_jobs : int, optional
            The number of workers, as in joblib. Each takes 16 neighbouring budgets at a time, or
            32 of the published linear program.

        Returns
        -------
        Tradeoff
            The results, their values as columns, and a `Tradeoff.plot`.

        Examples
        --------
        >>> import robustl1 as rl
        >>> design = rl.FlexibleL1(rl.examples.disturbance_rejection(), budget=14)
        >>> tradeoff = design.tradeoff(range(1, 31), taps=30, horizon=60)
        >>> round(float(tradeoff.program_values[13]), 3)
        739.98
        """
        driver = Driver("tradeoff", tol=tol, time_limit=time_limit, progress=progress)
        flexible = self._flexible(taps, horizon, q_bound, tap_bounds, solver, method)
        several = np.iterable(budgets) and not isinstance(budgets, str)
        checked = [
            check_budget(f"budgets[{k}]", budget, self._base.plant.user)
            for k, budget in zip(range(_MOST_BUDGETS + 1), budgets if several else (), strict=False)
        ]
        if not 0 < len(checked) <= _MOST_BUDGETS:
            raise OptionError(
                f"budgets must list 1 to {_MOST_BUDGETS} budgets, such as range(1, 31), not "
                f"{budgets!r:.60}."
            )
        return sweep(flexible, checked, driver, progress, check_jobs(n_jobs))

    def smallest_budget(
        self,
        probability: float,
        *,
        event: Event = "one_sided",
        duration: int | None = None,
        distribution: Any = None,
        guaranteed: bool = False,
        samples: int = 10_000,
        seed: Seed = None,
        confidence: float = 0.95,
        resolution: float = 0.02,
        tol: float = 1e-2,
        time_limit: float = 60,
        taps: int | None = None,
        horizon: int | None = None,
        q_bound: float | None = None,
        tap_bounds: TapBounds = None,
        solver: str | None = None,
        method: Method = "exact",
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> FlexibleResult:
        """Find the smallest budget whose design fails no more often than a given probability.

        The budget is one number for all channels, found by bisection; the design's own plays no
        part. Each budget has its own controller, so the probability need not fall steadily: the
        returned design passes, and one at most ``resolution`` below it does not.

        Parameters
        ----------
        probability : float
            The most that any channel's probability of failure may be. It is compared with the
            upper end of the confidence interval.
        guaranteed : bool
            Compare it with the proved ``bound`` instead, which takes a larger budget.
        resolution : float
            The relative accuracy of the budget.
        event, duration, distribution, samples, seed, confidence, n_jobs
            As for `FlexibleResult.failure_probability`.
        time_limit : float
            Seconds for the whole search. Then the smallest budget that has passed is returned.
        tol, taps, horizon, q_bound, tap_bounds, solver, method, progress
            As for `solve`.

        Returns
        -------
        FlexibleResult
            The design at that budget, which is its field ``budget``.

        Raises
        ------
        InfeasibleError
            If no budget is enough, as for a distribution that reaches far beyond ``[-1, 1]``.
            That rests on samples and on the designs that were tried, so its ``proved`` is false.

        Examples
        --------
        >>> import robustl1 as rl
        >>> design = rl.FlexibleL1(rl.examples.disturbance_rejection(), budget=14)
        >>> result = design.smallest_budget(1e-3, taps=30, horizon=60, samples=2000, seed=0)
        >>> bool(14 < result.budget[0, 0] < 18)
        True
        """
        driver = Driver("smallest_budget", tol=tol, time_limit=time_limit, progress=False)
        flexible = self._flexible(taps, horizon, q_bound, tap_bounds, solver, method)
        probability = options.positive("probability", probability, below=1.0)
        resolution = max(options.positive("resolution", resolution, below=1.0), _FINEST)
        guaranteed = options.flag("guaranteed", guaranteed)
        sampling: dict[str, Any] = {
            "event": event,
            "duration": duration,
            "distribution": distribution,
            "samples": 2 if guaranteed else samples,
            # The same random numbers at every budget keep the comparison steady.
            "seed": int(generator(seed).integers(2**62)),
            "confidence": confidence,
            "n_jobs": n_jobs,
        }
        # A loop that cannot fail checks these options before any design is solved.
        empty = failure_probability(np.zeros((1, 1, 1)), 1.0, 1.0, **sampling)
        if guaranteed and np.isnan(empty.bound).any():
            raise OptionError(f"guaranteed=True needs the bound. {empty.notes[0]} Leave it out.")

        def risk(result: FlexibleResult) -> float:
            failure = result.failure_probability(**sampling)
            return float((failure.bound if guaranteed else failure.upper).max())

        return smallest_budget(flexible, risk, probability, resolution, driver, progress)

    def _flexible(
        self, taps: Any, horizon: Any, q_bound: Any, tap_bounds: Any, solver: Any, method: Any
    ) -> FlexibleProblem:
        shared = options.choice("method", method, ("exact", "shared", None)) == "shared"
        if shared and self._ellipsoid:
            raise OptionError(
                'method="shared" is the linear program of Cadotte et al., which has no ellipsoid. '
                "Leave method out."
            )
        chosen = check_program_options(
            self._base.plant,
            taps=taps,
            horizon=horizon,
            q_bound=q_bound,
            tap_bounds=tap_bounds,
            solver=solver,
        )
        return FlexibleProblem(self._base, self._ellipsoid, shared, chosen)
