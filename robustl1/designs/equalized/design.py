"""Fixed-order design for the equalized level.

Blanchini and Sznaier, "A Convex Optimization Approach to Fixed-Order Controller Design for
Disturbance Rejection in SISO Systems".
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from robustl1.designs.equalized.ranges import check_polytope
from robustl1.designs.equalized.result import EqualizedResult, equalized_result, solve_order
from robustl1.designs.equalized.sweep import OrderSweep
from robustl1.designs.l1 import L1Design
from robustl1.engines.equalized import Polytope, equalized_synthesis, order_scope
from robustl1.errors import OptionError, SolverError, warn
from robustl1.runtime import options
from robustl1.runtime.budget import Budget
from robustl1.runtime.parallel import check_jobs, parallel_map
from robustl1.search import Driver
from robustl1.solvers.backend import check_solver
from robustl1.systems.generalized import Partition

# The most seconds that a sweep spends on its reference line.
_REFERENCE_SECONDS = 10.0
# A time limit must be positive, even when no time is left.
_LEAST_SECONDS = 1e-3
# A level of so many times the l1 optimum gets a note. That optimum is found to this gap, and time.
_FAR_ABOVE, _COMPARISON_TOL, _COMPARISON_SECONDS = 2.0, 0.05, 1.0


class EqualizedDesign:
    """Find the controller of a given order whose loop has the least equalized level.

    Once the error has stayed within that level for as many samples as the loop has states, it
    stays there under every disturbance with ``max |w| <= 1``, whatever the initial state. The
    problem is convex at every order, and zeros on the unit circle do no harm.

    Parameters
    ----------
    P : StateSpace or TransferFunction, a list of them, or UncertainModel
        The plant, with inputs ``[w, u]`` and outputs ``[z, y]``. A list holds the vertices of a
        polytope, for which one controller is found. A model gives the corners of its ranges, and
        the result says whether the level holds between them.
    nmeas, ncon : int or str
        1, or the names of the one measurement and the one control.
    order : int
        The number of states of the controller. It may be 0, or below the plant's.
    dt : float, optional
        Sample a continuous plant with this period, by zero-order hold.

    See Also
    --------
    equalized_level : The level of a given system.

    Examples
    --------
    >>> import robustl1 as rl
    >>> result = rl.EqualizedDesign(rl.examples.third_order(), order=3).solve()
    >>> round(result.gamma, 4), result.controller.nstates, result.bound_scope
    (3.8008, 3, 'order')
    """

    def __init__(
        self,
        P: Any,
        nmeas: Partition = 1,
        ncon: Partition = 1,
        *,
        order: int,
        dt: float | None = None,
    ) -> None:
        self._order = options.count("order", order, minimum=0)
        self._polytope = check_polytope(P, nmeas, ncon, dt)

    def __repr__(self) -> str:
        count, degree = len(self._polytope.vertices), self._polytope.degree
        plants = "a plant" if count == 1 else f"{count} vertex plants"
        return f"EqualizedDesign of order {self._order} for {plants} of order {degree}"

    def solve(
        self,
        *,
        tol: float = 1e-2,
        time_limit: float = 60,
        solver: str | None = None,
        progress: bool | None = None,
    ) -> EqualizedResult:
        """Solve the linear program, measure the loop, and prove a lower bound for the order.

        Parameters
        ----------
        tol : float
            The largest gap at which the status is ``"optimal"``. The programs are cheap, so they
            are always solved to about 1e-6.
        time_limit : float
            Seconds. Then the best verified design so far is returned.
        solver : {"highs", "clarabel", "mosek"}, optional
            The solver of the linear programs. By default HiGHS, and Clarabel at high orders.
        progress : bool, optional
            Show a progress bar. By default it appears after 2 s, on a terminal or in a notebook.

        Returns
        -------
        EqualizedResult

        Raises
        ------
        InfeasibleError
            If it is proved that no controller of this order has a finite level. The message
            names the lowest order that has one.
        SolverError
            If none was found, without such a proof.

        Examples
        --------
        >>> import robustl1 as rl
        >>> rl.EqualizedDesign(rl.examples.third_order(), order=2).solve().status
        'optimal'
        """
        driver = Driver("EqualizedDesign", tol=tol, time_limit=time_limit, progress=progress)
        solver = check_solver(solver)
        outcome = solve_order(self._polytope, self._order, solver, driver)
        result = equalized_result(self._polytope, solver, outcome)
        if (reached := self._far_better(result, driver)) is None:
            return result
        note = (
            f"This level is more than {_FAR_ABOVE:g} times the l1 optimum, which is at most "
            f"{reached:.4g}. To tune a low order for the l1 norm itself, use "
            f"rl.StructuredDesign(P, structure=rl.FixedOrder({self._order}))."
        )
        return replace(result, info=replace(result.info, notes=(*result.info.notes, note)))

    def _far_better(self, result: EqualizedResult, driver: Driver) -> float | None:
        """An l1 norm that some controller has, if one is found that is far below the level."""
        if result.gamma <= result.info.floor:
            return None
        reached = result.l1_norm
        if len(self._polytope.vertices) == 1 and not driver.stopped and driver.budget.remaining:
            budget = driver.budget.share(at_most=_COMPARISON_SECONDS)
            reached = min(reached, self._l1_optimum(_COMPARISON_TOL, budget)[1])
        return reached if reached < result.gamma / _FAR_ABOVE else None

    def sweep(
        self,
        orders: Iterable[int] | None = None,
        *,
        tol: float = 1e-2,
        time_limit: float = 60,
        solver: str | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> OrderSweep:
        """Solve the problem at several orders, and find the l1 optimum to compare with.

        Parameters
        ----------
        orders : iterable of int, optional
            By default, 0 up to the design's order.
        tol : float
            As for `solve`. It is also the gap to which the l1 optimum is found.
        time_limit : float
            Seconds for the whole sweep. Orders that were not reached are left out, with a warning.
        solver : {"highs", "clarabel", "mosek"}, optional
            As for `solve`.
        n_jobs : int, optional
            The number of workers, as in joblib.
        progress : bool, optional
            As for `solve`.

        Returns
        -------
        OrderSweep

        Examples
        --------
        >>> import robustl1 as rl
        >>> sweep = rl.EqualizedDesign(rl.examples.third_order(), order=3).sweep()
        >>> sweep.levels.round(2)
        array([  inf, 46.29,  5.  ,  3.8 ])
        """
        driver = Driver("EqualizedDesign.sweep", tol=tol, time_limit=time_limit, progress=progress)
        wanted = _check_orders(range(self._order + 1) if orders is None else orders)
        solver = check_solver(solver)
        design = partial(_design_within, self._polytope, solver, driver.tol, driver.budget)
        designs = parallel_map(design, wanted, check_jobs(n_jobs))
        results: dict[int, EqualizedResult | None] = {}
        optimum = 0.0, math.inf
        with driver.supervising():
            for order, (result, stopped) in zip(wanted, designs, strict=True):
                if result is not None or not stopped:
                    results[order] = result
                if stopped == "interrupted":
                    break
                driver.budget.checkpoint()
            else:
                optimum = self._l1_optimum(tol, driver.budget.share(at_most=_REFERENCE_SECONDS))
        if len(results) < len(wanted) and driver.stopped == "time_limit":
            warn(
                f"The sweep reached {len(results)} of {len(wanted)} orders within "
                f"time_limit={time_limit:g}. Raise time_limit for the rest."
            )
        reached = [r.l1_norm for r in results.values() if r is not None and optimum[1] < math.inf]
        best = min([optimum[1], *reached])
        return OrderSweep(results=results, l1_lower_bound=optimum[0], l1_optimum=best)

    def _l1_optimum(self, tol: float, budget: Budget) -> tuple[float, float]:
        vertices = self._polytope.vertices
        share = max(budget.remaining / len(vertices), _LEAST_SECONDS)
        try:
            found = [
                L1Design(plant.generalized()).solve(tol=tol, time_limit=share, progress=False)
                for plant in vertices
            ]
        except SolverError:
            return 0.0, math.inf
        lower = max(r.lower_bound * (r.bound_scope == "all") for r in found)
        return lower, max(r.gamma for r in found)


def _check_orders(orders: Any) -> list[int]:
    try:
        given = [] if isinstance(orders, str) else options.listed("orders", orders)
    except TypeError:
        given = []
    if not given:
        raise OptionError(f"orders must be a list of orders such as range(1, 9), not {orders!r}.")
    return sorted({options.count("Each of orders", order, minimum=0) for order in given})


def _design_within(
    polytope: Polytope, solver: str | None, tol: float, budget: Budget, order: int
) -> tuple[EqualizedResult | None, str | None]:
    """The design at one order if one was found, and why the search was cut short if it was."""
    driver = Driver("EqualizedDesign.sweep", tol=tol, time_limit=budget.share(), progress=False)
    engine = partial(equalized_synthesis, polytope, order, solver)
    outcome = driver.run(engine, polytope.verify, order_scope(order))
    return equalized_result(polytope, solver, outcome) if outcome.best else None, outcome.stopped
