"""Hard specifications for every uncertainty, and soft ones on average.

After Calafiore and Dabbene, "Control design with hard/soft performance specifications: a
Q-parameter randomization approach".
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.special import stdtrit

from robustl1.certificates.bound import ALL, NO_BOUND, Scope
from robustl1.designs.hard_soft.result import HardSoftResult
from robustl1.designs.hinf import controller_of, find_generator
from robustl1.engines.randomized import (
    BATCHED,
    COSTS,
    CostChoice,
    ParameterLaw,
    Scalings,
    SoftCost,
    SoftPlant,
    SoftSearch,
    check_scalings,
    dk_iteration,
    dk_score,
    fresh_costs,
    needs_scalings,
    scaled_plant,
    search_ball,
)
from robustl1.engines.riccati import Level, hinf_score
from robustl1.errors import OptionError, PlantError, SolverError
from robustl1.models.channels import check_uncertain_plant
from robustl1.results import Info, loop_fields
from robustl1.runtime import options
from robustl1.runtime.parallel import Seed, check_jobs, generator
from robustl1.search import Candidate, Conflict, Driver, Engine, Score, Standing, Status
from robustl1.systems.blocks import Block
from robustl1.systems.convert import to_statespace
from robustl1.systems.generalized import Partition
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Array, Realization

# A descent takes a difference for each of the order^2 coordinates of Q.
_MOST_ORDER = 50
# The default numbers of fresh samples, for a cost that is evaluated in batches and for any other.
_MANY_SAMPLES, _FEW_SAMPLES = 4000, 500
# The samples on which feedthrough is looked for, and those that the plot shows.
_PROBED, _SHOWN = 8, 40


class HardSoftRandomized:
    """Minimize an average cost among the controllers that meet a robust H-infinity specification.

    The hard channels keep ``|D T D^-1| < gamma``, so the loop is stable, and the performance
    blocks are met, for every uncertainty up to ``1 / gamma``. The cost of the soft channel is
    averaged over the real parameters. With none, this is a mixed design such as H2/H-infinity.

    Parameters
    ----------
    P : StateSpace, TransferFunction or UncertainModel
        A continuous or discrete plant with inputs ``[w, u]`` and outputs ``[z, y]``.
    nmeas, ncon : int, str or list of str, optional
        The measurements and the controls. A `GeneralizedPlant` knows them.
    blocks : list of DynamicBlock, RealParameter, PerformanceBlock or int, optional
        The hard channels, which lead ``w`` and ``z``. The rest is the soft channel. A real
        parameter is uniform within ``1 / gamma``, or follows its distribution, cut off there.
        An `UncertainModel` brings its own blocks, whose ranges count as 1. Any here follow them.
    gamma : float
        The bound on the scaled hard norm.
    scalings : "auto", None or list
        ``"auto"`` finds dynamic scalings by D-K iteration. ``None`` uses none. A list has one
        number, or stable and stably invertible system, a block.
    cost : {"l1", "energy", "h2", "hinf"} or callable
        The l1 norm of the soft loop, the integral of its squared impulse response, the root of
        that, or its H-infinity norm. A function takes the loop as a `control.StateSpace` and
        returns a number of at least 0.

    Examples
    --------
    >>> import robustl1 as rl
    >>> design = rl.HardSoftRandomized(
    ...     rl.examples.two_masses(),
    ...     blocks=rl.examples.two_masses_blocks(),
    ...     scalings=rl.examples.two_masses_scalings(),
    ...     cost="energy",
    ... )
    >>> result = design.solve(order=1, seed=0, samples=200)
    >>> result.gamma < 1, result.soft_cost < result.central_soft_cost
    (True, True)
    """

    def __init__(
        self,
        P: Any,
        nmeas: Partition = None,
        ncon: Partition = None,
        *,
        blocks: Sequence[Block | int] | None = None,
        gamma: float = 1.0,
        scalings: Any = "auto",
        cost: CostChoice = "l1",
    ) -> None:
        plant, structure = check_uncertain_plant(
            P, nmeas, ncon, blocks, cover=False, allow_continuous=True
        )
        self._plant, self._structure = plant, structure
        if structure.nw == plant.nw or structure.nz == plant.nz:
            raise PlantError(
                f"blocks cover {structure.nw} of {plant.nw} channel(s) of w and {structure.nz} of "
                f"{plant.nz} of z, which leaves no soft channel. Add its input and its output to "
                "P after the hard ones."
            )
        if not callable(cost) and not (isinstance(cost, str) and cost in COSTS):
            raise OptionError(
                f"cost must be one of {', '.join(map(repr, COSTS))}, or a function of the soft "
                f"loop, not {cost!r}."
            )
        self._gamma, self._cost = options.positive("gamma", gamma), cost
        self._scalings = check_scalings(scalings, structure, plant)
        if self._scalings is None and not needs_scalings(structure):
            self._scalings = check_scalings(None, structure, plant)
        self._law = ParameterLaw(structure, 1 / self._gamma)
        self._hard = plant.restricted(list(range(structure.nz)), list(range(structure.nw)))
        self._soft = SoftPlant.of(plant, structure)

    def solve(
        self,
        *,
        order: int = 3,
        method: str = "refine",
        seed: Seed = None,
        pole_radius: float | None = None,
        samples: int | None = None,
        accuracy: float = 0.1,
        level: float = 0.1,
        confidence: float = 0.99,
        tol: float = 1e-2,
        time_limit: float = 60.0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> HardSoftResult:
        """Search the ball of Q for a low mean cost. ``Q = 0`` is always a candidate.

        Parameters
        ----------
        order : int
            The order of Q, from 0. It adds to the order of the scaled plant.
        method : {"refine", "random"}
            Local descent from several random points, or the published random search. Only the
            second carries a probabilistic guarantee; the first finds much better controllers.
        seed : int or numpy.random.Generator, optional
            A seed gives the same result for any ``n_jobs``, unless the time runs out.
        pole_radius : float, optional
            A bound in rad/s on the poles of Q, before Tustin's map in discrete time. The default
            follows the bandwidth of the soft loop.
        samples : int, optional
            The number of fresh samples behind the reported costs: by default 4000, and 500 for
            ``"hinf"`` or a function.
        accuracy, level, confidence : float
            For ``"random"``: epsilon, alpha and 1 - delta of Lemma 2, which set the sample sizes.
        tol : float
            For ``"refine"``: a descent ends when a step gains less than ``tol / 10000``.
        time_limit : float
            Seconds, after which the best verified design is returned. Ctrl-C does the same.
        n_jobs : int, optional
            The number of joblib workers; -1 for all. Any backend serves, Dask included.
        progress : bool, optional
            Show a progress bar. By default it appears after 2 s on a terminal or in a notebook.

        Returns
        -------
        HardSoftResult

        Raises
        ------
        InfeasibleError
            If ``gamma`` is proved to be out of reach with your scalings.
        SolverError
            If it was not reached without such a proof, as with scalings from D-K iteration. Both
            messages give the best level that was reached.

        Examples
        --------
        >>> import control as ct
        >>> import robustl1 as rl
        >>> P = ct.ss(-1, [[1, 0, 1, 1]], [[0.5], [0], [1], [1]],
        ...           [[0, 0, 0, 0], [0, 0, 0, 0.5], [0, 0, 0, 0], [0, 1, 0, 0]])
        >>> design = rl.HardSoftRandomized(P, 1, 1, blocks=[2], cost="h2")
        >>> design.solve(method="random", seed=0).guarantee.candidates
        51
        """
        driver = Driver("HardSoftRandomized", tol=tol, time_limit=time_limit, progress=progress)
        order = options.count("order", order, minimum=0)
        if order > _MOST_ORDER:
            raise OptionError(f"order={order} is beyond the size limit of {_MOST_ORDER}. Lower it.")
        options.choice("method", method, ["refine", "random"])
        if pole_radius is not None:
            pole_radius = options.positive("pole_radius", pole_radius)
        if samples is None:
            samples = _MANY_SAMPLES if self._cost in BATCHED else _FEW_SAMPLES
        samples = options.count("samples", samples, minimum=2)
        options.within_size_limit("samples", samples * (self._law.count + 2), "Lower it.")
        share = partial(options.positive, below=1.0)
        lemma = share("accuracy", accuracy), share("level", level), share("confidence", confidence)
        check_jobs(n_jobs)
        searching, checking = generator(generator(seed).integers(2**63, size=4).tolist()).spawn(2)

        scalings, scaled, M, notes = self._hard_design(driver)
        cost, fresh = SoftCost(self._soft, M, self._cost), self._law.stratified(samples, checking)
        ball = search_ball(cost, fresh[:_PROBED], order, self._gamma, pole_radius)
        search = SoftSearch(cost, ball, self._law, n_jobs)
        improve = partial(search.random, lemma=lemma) if method == "random" else search.refine

        def engine(standing: Standing) -> Engine[Status]:
            yield Conflict(NO_BOUND, "", self._unverified)
            yield Candidate(ball.centre, math.inf)
            if driver.stopped != "interrupted":
                yield from improve(standing, search.budget(driver.budget, fresh), searching)
            return "feasible"

        outcome = driver.run(engine, partial(self._score, M, scaled))
        Q, (K, gamma) = outcome.design().controller, outcome.design().measurement
        costs = _estimate(driver, fresh_costs(cost, [Q, ball.centre], fresh, driver.budget, n_jobs))
        info: dict[str, Any] = {
            **outcome.info,
            "method": method,
            "solver": "l-bfgs" if method == "refine" else "sampling",
            "seconds": driver.budget.elapsed,
            "history": tuple(p for p in outcome.info["history"] if p.upper_bound < math.inf),
            "notes": (*notes, *self._law.notes),
        }
        return HardSoftResult(
            **loop_fields(self._plant, K),
            gamma=gamma,
            lower_bound=0.0,
            bound_scope="order",
            status=driver.stopped or outcome.status,
            info=Info(**info),
            soft_cost=float(costs[0].mean()),
            soft_cost_interval=_interval(costs[0]),
            central_soft_cost=float(costs[1].mean()),
            central_soft_cost_interval=_interval(costs[1]),
            samples=costs.shape[1],
            guarantee=outcome.facts.get("guarantee"),
            Q=to_statespace(Q, self._plant.dt),
            central_controller=self._plant.controller_statespace(M.lft(ball.centre)),
            scaled_plant=scaled.generalized(),
            _blocks=self._structure.blocks,
            _scalings=scalings,
            _soft=self._soft,
            _shown=fresh[: _SHOWN if self._law.count else 1],
        )

    def _hard_design(self, driver: Driver) -> tuple[Scalings, Plant, Realization, list[str]]:
        """The scalings, the scaled plant, the generator of its controllers, and notes."""
        scalings, norm, scope = self._scalings, "scaled hard norm", ALL
        try:
            if scalings is None:
                engine = partial(dk_iteration, self._hard, self._structure, self._gamma)
                scalings = driver.run(engine, dk_score).design().measurement
                norm += " with the scalings that D-K iteration found"
                scope = Scope(family="those that meet gamma with the scalings found")
            scaled = scaled_plant(self._hard, self._structure, scalings)
            level = Level(self._gamma, norm, scope)
            return scalings, scaled, *find_generator(scaled, level, driver)
        except SolverError:
            if driver.stopped == "interrupted":
                raise KeyboardInterrupt from None
            if driver.stopped == "time_limit":
                raise SolverError(
                    f"time_limit={driver.budget.seconds:g} ran out before D-K iteration reached "
                    f"gamma={self._gamma:g}. Raise either of them, or pass scalings."
                ) from None
            raise

    def _score(self, M: Realization, scaled: Plant, candidate: Candidate) -> Score | None:
        """Verify the hard specification for a Q. The objective is the cost that the search saw."""
        K = controller_of(M, candidate.controller)
        if K is None or self._plant.close(K) is None:
            return None
        hard = hinf_score(scaled, Candidate(K))
        if hard is None:
            return None
        # A cost of 0 on some samples is no proved optimum.
        cost = max(candidate.origin, math.ulp(0.0))
        return Score(cost, (K, hard.value), hard.value < self._gamma)

    @property
    def _unverified(self) -> str:
        return (
            f"gamma={self._gamma:g} is too close to the optimum for any controller to be verified. "
            "Raise it a little."
        )


def _estimate(driver: Driver, blocks: Iterator[Array]) -> Array:
    """The first block of costs, and as many more as time and Ctrl-C allow."""
    taken = [next(blocks)]
    if driver.stopped != "interrupted":
        with driver.supervising():
            for block in blocks:
                taken.append(block)
    return np.hstack(taken)


def _interval(costs: Array) -> tuple[float, float]:
    """Student's 95% interval for the mean."""
    mean = float(costs.mean())
    if len(costs) == 1 or math.isinf(mean):
        return mean, mean
    half = float(stdtrit(len(costs) - 1, 0.975) * costs.std(ddof=1)) / math.sqrt(len(costs))
    return mean - half, mean + half
