"""Hard specifications for every uncertainty, and soft ones on average.

After Calafiore and Dabbene, "Control design with hard/soft performance specifications: a
Q-parameter randomization approach".
"""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import stdtrit

from robustl1.analysis.frequency import frequency_peak
from robustl1.designs.hard_soft.result import HardSoftResult
from robustl1.designs.hinf.parameterization import family, member
from robustl1.engines.randomized.dk_iteration import fit_scalings
from robustl1.engines.randomized.dynamic_scalings import Scalings, check_scalings, scaled_plant
from robustl1.engines.randomized.parameters import Parameters
from robustl1.engines.randomized.search import SoftSearch, fresh_costs
from robustl1.engines.randomized.soft import BATCHED, COSTS, Cost, SoftCost, SoftPlant
from robustl1.errors import InfeasibleError, OptionError, PlantError, SolverError
from robustl1.results import Info, loop_fields, search_fields
from robustl1.runtime import options
from robustl1.runtime.parallel import Seed, check_jobs, generator
from robustl1.runtime.search import Search
from robustl1.systems.ball import Ball
from robustl1.systems.batch import Batch
from robustl1.systems.bilinear import bilinear
from robustl1.systems.blocks import Block, check_blocks
from robustl1.systems.convert import to_statespace
from robustl1.systems.generalized import Partition
from robustl1.systems.plant import Plant, check_plant
from robustl1.systems.realization import Array, Realization

_MOST_ORDER = 50


class HardSoftRandomized:
    """Minimize an average cost among the controllers that meet a robust H-infinity specification.

    The hard channels keep ``|D T D^-1| < gamma``, so the loop is stable, and the performance
    blocks are met, for every uncertainty up to ``1 / gamma``. The cost of the soft channel is
    averaged over the real parameters. With none, this is a mixed design such as H2/H-infinity.

    Parameters
    ----------
    P : StateSpace or TransferFunction
        A continuous or discrete plant with inputs ``[w, u]`` and outputs ``[z, y]``.
    nmeas, ncon : int, str or list of str, optional
        The measurements and the controls. A `GeneralizedPlant` knows them.
    blocks : list of DynamicBlock, RealParameter, PerformanceBlock or int
        The hard channels, which lead ``w`` and ``z``. The rest is the soft channel. A real
        parameter is uniform within ``1 / gamma``, or follows its distribution, cut off there.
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
        blocks: Sequence[Block | int],
        gamma: float = 1.0,
        scalings: Any = "auto",
        cost: Cost = "l1",
    ) -> None:
        self._plant = plant = check_plant(P, nmeas, ncon, allow_continuous=True).in_units(None)
        self._structure = structure = check_blocks(blocks, plant.nw, plant.nz, cover=False)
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
        self._parameters = Parameters(structure, 1 / self._gamma)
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
            If ``gamma`` cannot be reached. The message gives the best level that can.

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
        search = Search("HardSoftRandomized", tol=tol, time_limit=time_limit, progress=progress)
        order = options.count("order", order, minimum=0)
        if order > _MOST_ORDER:
            raise OptionError(f"order={order} is beyond the size limit of {_MOST_ORDER}. Lower it.")
        options.choice("method", method, ["refine", "random"])
        if pole_radius is not None:
            pole_radius = options.positive("pole_radius", pole_radius)
        if samples is None:
            samples = 4000 if self._cost in BATCHED else 500
        samples = options.count("samples", samples, minimum=2)
        options.within_size_limit("samples", samples * (self._parameters.count + 2), "Lower it.")
        lemma = {"accuracy": accuracy, "level": level, "confidence": confidence}
        lemma = {name: options.positive(name, value, below=1.0) for name, value in lemma.items()}
        check_jobs(n_jobs)
        searching, checking = generator(generator(seed).integers(2**63, size=4).tolist()).spawn(2)

        scalings, scaled, M, notes = self._hard_design(search)
        cost = SoftCost(self._soft, M, self._cost)
        fresh = self._parameters.stratified(samples, checking)
        ball = self._ball(cost, fresh[:8], order, pole_radius)
        zero = Realization.static(np.zeros((ball.outputs, ball.inputs)))
        started = time.perf_counter()
        trial = cost.table(cost.loops(fresh[:16]), [zero])
        needed = 3 * (time.perf_counter() - started) * len(fresh) / trial.size
        reserve = min(needed, search.remaining / 4)
        soft = SoftSearch(cost, ball, self._parameters, search, n_jobs, reserve)
        with search:
            if search.stopped == "interrupted":
                pass  # during the D-K iteration, so the central controller is the answer
            elif method == "random":
                soft.random(searching, **lemma)
            else:
                soft.refine(searching)

        Q, K, gamma = self._verified([*(Q for _, Q in soft.found), zero], M, scaled)
        costs = fresh_costs(cost, [Q, zero], fresh, search, n_jobs)
        dt = self._plant.dt
        return HardSoftResult(
            **loop_fields(self._plant, K),
            gamma=gamma,
            lower_bound=0.0,
            bound_scope="order",
            status=search.stopped or "feasible",
            info=Info(
                method=method,
                solver="l-bfgs" if method == "refine" else "sampling",
                iterations=soft.tasks,
                notes=(*notes, *self._parameters.notes),
                **search_fields(search),
            ),
            soft_cost=float(costs[0].mean()),
            soft_cost_interval=_interval(costs[0]),
            central_soft_cost=float(costs[1].mean()),
            central_soft_cost_interval=_interval(costs[1]),
            samples=costs.shape[1],
            guarantee=soft.guarantee if soft.guarantee and Q is soft.found[0][1] else None,
            Q=to_statespace(Q, dt),
            central_controller=self._plant.controller_statespace(M.lft(zero)),
            scaled_plant=scaled.generalized(),
            _scalings=scalings,
            _soft=self._soft,
            _shown=fresh[: 40 * bool(self._parameters.count) or 1],
        )

    def _hard_design(self, search: Search) -> tuple[Scalings, Plant, Realization, list[str]]:
        """The scalings, the scaled plant, the generator of its controllers, and notes."""
        scalings, what = self._scalings, "scaled hard norm"
        if scalings is None:
            scalings = fit_scalings(self._hard, self._structure, self._gamma, search)
            what += " with the scalings that D-K iteration found"
        scaled = scaled_plant(self._hard, self._structure, scalings)
        try:
            return scalings, scaled, *family(scaled, self._gamma, search.remaining, what)
        except InfeasibleError:
            if search.stopped == "interrupted":
                raise KeyboardInterrupt from None
            if search.stopped == "time_limit":
                raise SolverError(
                    f"time_limit={search.time_limit:g} ran out before D-K iteration reached "
                    f"gamma={self._gamma:g}. Raise either of them, or pass scalings."
                ) from None
            raise

    def _ball(self, cost: SoftCost, parameters: Array, order: int, radius: float | None) -> Ball:
        """The set of Q to search."""
        plant = self._plant
        shape = plant.ncon, plant.nmeas
        zero = Batch.static(np.zeros((1, *shape)))
        if radius is None:
            (loop,) = cost.loops(0 * parameters[:1]).lft(zero)
            loop = bilinear(loop, to_discrete=False, rate=2 / plant.dt) if plant.dt else loop
            radius = 8 * _bandwidth(loop)
        ball = Ball(order, *shape, self._gamma, radius, plant.dt)
        if plant.discrete or self._cost not in ("energy", "h2"):
            return ball
        loops = cost.loops(parameters)
        if loops.lft(zero).D.any():
            raise PlantError(
                f"The soft loop has feedthrough, so in continuous time cost={self._cost!r} is "
                'infinite. Make the soft channel strictly proper, or use cost="l1" or "hinf".'
            )
        direct = Batch.static(replace(ball, order=0).draw(np.random.default_rng(0)).D[None])
        return replace(ball, strictly_proper=bool(loops.lft(direct).D.any()))

    def _verified(
        self, Qs: list[Realization], M: Realization, scaled: Plant
    ) -> tuple[Realization, Realization, float]:
        """The first Q whose controller is measured to meet the hard specification."""
        for Q in Qs:
            K = member(M, Q, self._plant)
            if K and (loop := scaled.close(K)):
                gain = frequency_peak(loop, scaled.discrete)[0]
                if gain < self._gamma:
                    return Q, K, gain
        raise SolverError(
            f"gamma={self._gamma:g} is too close to the optimum for any controller to be verified. "
            "Raise it a little."
        )


def _bandwidth(loop: Realization) -> float:
    """The centre, on a logarithmic axis, of the energy of a continuous loop's dynamics."""
    if loop.order == 0:
        return 1.0
    poles = np.abs(loop.poles)
    rates = np.geomspace(poles.min() / 3, poles.max() * 3, 400)
    energy = rates * np.sum(np.abs(loop.evaluate(1j * rates) - loop.D) ** 2, axis=(1, 2))
    return float(np.exp(np.average(np.log(rates), weights=energy + 1e-300)))


def _interval(costs: Array) -> tuple[float, float]:
    """Student's 95% interval for the mean."""
    mean = float(costs.mean())
    if len(costs) == 1 or math.isinf(mean):
        return mean, mean
    half = float(stdtrit(len(costs) - 1, 0.975) * costs.std(ddof=1)) / math.sqrt(len(costs))
    return mean - half, mean + half
