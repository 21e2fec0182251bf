"""`RobustL1BB`: the controller that is globally best against structured uncertainty."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, cast, get_args

import numpy as np

from robustl1.analysis.perron import BlockLayout
from robustl1.certificates.bound import Scope
from robustl1.designs.robust.limits import check_limits
from robustl1.designs.robust.result import RobustResult, robust_result
from robustl1.designs.robust.sampled import continuous_robust_result
from robustl1.engines.finite import check_program_options
from robustl1.engines.lifted import (
    ContinuousRobustProblem,
    LimitedUncertainty,
    check_between_samples,
)
from robustl1.engines.scalings import (
    Method,
    RobustObjective,
    RobustOptions,
    RobustProblem,
    robust_synthesis,
)
from robustl1.errors import OptionError
from robustl1.models.channels import check_uncertain_plant
from robustl1.models.model import UncertainModel
from robustl1.runtime import options
from robustl1.runtime.parallel import one_blas_thread
from robustl1.search import Driver, Outcome, Verifier
from robustl1.specifications.algebra import Constraint
from robustl1.specifications.continuous import check_liftable
from robustl1.systems.blocks import Block
from robustl1.systems.generalized import Partition
from robustl1.systems.youla import plain_youla


class RobustL1BB:
    """Globally optimal robust l1 design, by branch and bound (Khammash, Salapaka, Van Voorhis).

    Each block is any causal system of peak gain at most 1, time-varying or nonlinear. The design
    minimizes the spectral radius of the loop's channel norms, which is ``|D^-1 T D|_1`` for the
    best scalings ``D``. Below 1 the loop is robustly stable, and the worst-case gain of a
    `PerformanceBlock` is below 1. Real and repeated parameters are covered conservatively.

    Parameters
    ----------
    P : StateSpace, TransferFunction, GeneralizedPlant or UncertainModel
        The plant, with inputs ``[w, u]`` and outputs ``[z, y]``. It may be unstable.
    nmeas, ncon : int, str or list of str, optional
        The measurements ``y`` and controls ``u``. A `GeneralizedPlant` knows them.
    blocks : list of DynamicBlock, RealParameter, PerformanceBlock or int, optional
        They cover all of ``w`` and ``z``, in order. `uncertain_plant` returns them with ``P``.
        An `UncertainModel` brings its own, and its ``w`` and ``z`` are by default the performance
        block.
    subject_to : limit or list of limits, optional
        Limits on the nominal loop, as for `L1Design`: gains, envelopes and margins.
    dt : float, optional
        The sample time, for a continuous plant. The uncertainty still acts at all times, so the
        verdicts hold for that plant. They do not if you sample it beforehand.

    Raises
    ------
    PlantError
        If the blocks do not match the channels, or no controller stabilizes the plant.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> P, blocks = rl.uncertain_plant(ct.tf([1], [1, -1.2], 0.1), 0.2, 0.05, at_input=0.1)
    >>> result = rl.RobustL1BB(P, blocks=blocks).solve()
    >>> result.status, result.robust_performance
    ('optimal', 'met')
    >>> gentle = rl.RobustL1BB(P, blocks=blocks, subject_to=[rl.DiskMargin() >= 0.9]).solve()
    >>> gentle.status, gentle.margins.disk >= 0.9
    ('optimal', True)
    """

    def __init__(
        self,
        P: Any,
        nmeas: Partition = None,
        ncon: Partition = None,
        *,
        blocks: Sequence[Block | int] | None = None,
        subject_to: Iterable[Constraint] | Constraint = (),
        dt: float | None = None,
    ) -> None:
        plant, self._structure = check_uncertain_plant(
            P, nmeas, ncon, blocks, cover=True, dt=dt, check_modes=False
        )
        opened = 0, 0
        if isinstance(P, UncertainModel):
            opened = len(plant.outputs) - P.noutputs, len(plant.inputs) - P.ninputs
        self._nominal = check_limits(plant, subject_to, opened)
        # The channels of the blocks, behind any integrators that the limits ask for
        self._plant = self._nominal.plant.restricted([*range(plant.nz)], [*range(plant.nw)])
        self._layout = BlockLayout.of(self._structure)
        if plant.continuous is not None:
            check_liftable(self._nominal)

    def solve(
        self,
        *,
        method: str | None = None,
        tol: float = 1e-2,
        time_limit: float = 60,
        taps: int | None = None,
        horizon: int | None = None,
        q_bound: float | None = None,
        solver: str | None = None,
        progress: bool | None = None,
        between_samples: bool = False,
    ) -> RobustResult:
        """Find the controller, and prove a bound for all scalings.

        Parameters
        ----------
        method : {"cones", "mccormick", "dk", "worst_case"}, optional
            ``"cones"``, the default, branches on cones of scalings. ``"mccormick"`` is the
            paper's much slower relaxation on boxes, whose history is ``info.table()``. ``"dk"``
            is the local D-K iteration from ``D = I``, which proves no bound. ``"worst_case"``
            minimizes the worst-case gain of the `PerformanceBlock`, which is then ``gamma``.
        tol : float
            Stop at this relative gap.
        time_limit : float
            Seconds. Then, or on Ctrl-C, the best verified design is returned with its bound.
        taps, horizon : int, optional
            Minimize, to within ``tol``, exactly the program in which Q has ``taps`` coefficients
            and the first ``horizon`` samples count. The lower bound, which is for any Q, then
            counts as many samples. Alone, ``taps`` counts the whole loop, and ``horizon`` takes
            half as many taps. By default the sizes are found automatically.
        q_bound : float, optional
            A bound on the l1 norm of Q, which is ``K (I - P22 K)^-1`` for a stable plant.
        solver : {"highs", "clarabel", "mosek"}, optional
            Use linear programs only, on this solver. By default HiGHS solves them while they are
            small, and splitting takes over from there. ``subject_to`` needs splitting, so it goes
            with none of ``solver``, ``taps``, ``horizon`` and ``method="mccormick"``.
        progress : bool, optional
            Show both bounds in a progress bar. By default it appears after 2 s, on a terminal
            or in a notebook.
        between_samples : bool
            For a plant that is sampled with ``dt=``: count the `PerformanceBlock` and the peak
            limits in continuous time too, as the uncertainty always is.

        Returns
        -------
        RobustResult

        Raises
        ------
        InfeasibleError
            If the limits are proved to conflict, or if ``method="worst_case"`` and robust
            stability is proved to be impossible.
        SolverError
            If no such design was found, and there is no such proof.

        Examples
        --------
        >>> import robustl1 as rl
        >>> design = rl.RobustL1BB(rl.examples.dk_stall_2(), blocks=[1, 1])
        >>> round(design.solve(method="dk").gamma, 2), round(design.solve(tol=1e-3).gamma, 2)
        (1.09, 0.58)
        """
        driver = Driver("RobustL1BB", tol=tol, time_limit=time_limit, progress=progress)
        chosen = self._options(method, solver, driver.tol, taps, horizon, q_bound)
        objective = RobustObjective(self._layout, chosen.method == "worst_case")
        exact, nominal = self._structure.exact, self._nominal if self._nominal.limits else None
        problem = RobustProblem(self._plant, plain_youla(self._plant), objective, exact, nominal)
        if nominal is not None and chosen.q_bound is not None:
            problem = problem.within(chosen.q_bound)
        between, settings = check_between_samples(between_samples, self._plant), (driver, chosen)
        if self._plant.continuous is None:
            outcome = _run(partial(robust_synthesis, problem, chosen), problem.verify, *settings)
            return robust_result(self._nominal, objective, self._structure, outcome, chosen.q_bound)
        stated = LimitedUncertainty(self._nominal, self._layout, between)
        lifted = ContinuousRobustProblem(
            problem, stated, chosen, "gain" if objective.gain else "radius"
        )
        outcome = _run(lifted.search, lifted.verify, *settings)
        return continuous_robust_result(stated, objective, self._structure, outcome, chosen.q_bound)

    def _options(
        self,
        method: str | None,
        solver: str | None,
        tol: float,
        taps: int | None,
        horizon: int | None,
        q_bound: float | None,
    ) -> RobustOptions:
        chosen = options.choice("method", method, [None, *get_args(Method)]) or "cones"
        if chosen == "worst_case" and self._layout.performance is None:
            raise OptionError(
                'method="worst_case" minimizes the gain of a PerformanceBlock, and blocks has '
                "none. Add one, or leave method out."
            )
        sizes = check_program_options(
            self._plant, taps=taps, horizon=horizon, q_bound=q_bound, tap_bounds=None, solver=solver
        )
        taps, horizon = sizes.taps, sizes.horizon
        if taps is not None and horizon is not None and horizon < taps:
            raise OptionError(
                f"horizon={horizon} is shorter than taps={taps}, so the last taps would not "
                "count. Raise horizon, or leave it out."
            )
        programs = {
            "taps": taps,
            "horizon": horizon,
            "solver": sizes.solver,
            'method="mccormick"': chosen == "mccormick",
        }
        if self._nominal.limits and (given := [name for name, on in programs.items() if on]):
            raise OptionError(
                f"{' and '.join(given)} cannot be used with subject_to: the linear programs of the "
                "paper hold no limits. Leave out one or the other."
            )
        return RobustOptions(cast(Method, chosen), sizes.solver, tol, taps, horizon, sizes.q_bound)


def _run(engine: Any, verify: Verifier, driver: Driver, chosen: RobustOptions) -> Outcome:
    with np.errstate(over="ignore", under="ignore"), one_blas_thread():
        outcome = driver.run(engine, verify, Scope(chosen.q_bound))
    if math.isinf(outcome.design().value) and outcome.status in ("stalled", "feasible"):
        raise outcome.failure
    return outcome
