"""Time-invariant and nearly time-invariant purified-output laws."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from robustl1.certificates.bound import Scope
from robustl1.designs.purified.result import PurifiedResult
from robustl1.engines.finite import ProgramShape, YoulaLoops, best_taps
from robustl1.errors import OptionError, PlantError
from robustl1.runtime import options
from robustl1.runtime.parallel import one_blas_thread
from robustl1.search import Driver, Engine, Report, Standing, Status
from robustl1.solvers.backend import check_solver
from robustl1.specifications.algebra import Constraint, Objective
from robustl1.specifications.fields import specified_fields
from robustl1.specifications.initial import check_controller
from robustl1.specifications.problem import check_problem
from robustl1.systems.generalized import Partition
from robustl1.systems.plant import Plant, check_plant
from robustl1.systems.realization import Realization
from robustl1.systems.youla import plain_youla, unit_gains

# A pole this close to the unit circle may lie on it, but for rounding.
_MARGINAL = 1e-9


class PurifiedOutputLaw:
    """The best law that feeds back a given number of past purified outputs.

    The purified output ``v = y - y_hat`` is what the measurements show beyond a model of the
    stabilized plant that is driven by the controls alone. The law is
    ``u(t) = prefeedback(y) + H_0 v(t) + ... + H_(order-1) v(t - order + 1)``. Any taps ``H_s``
    keep the loop stable, and every gain is convex in them (Ben-Tal, Boyd and Nemirovski).

    Parameters
    ----------
    P : StateSpace, TransferFunction, GeneralizedPlant or UncertainModel
        The plant, with inputs ``[w, u]`` and outputs ``[z, y]``.
    nmeas, ncon : int, str or list of str, optional
        The measurements and the controls. A `GeneralizedPlant` knows them.
    order : int
        The number of taps. 0 is the pre-feedback alone.
    minimize : gain or weighted sum of gains, optional
        The default is ``PeakGain()``, the l1 norm of the whole loop.
    subject_to : list of constraints
        Limits such as ``PeakGain("u") <= 2``, and envelopes.
    settling_time : int
        The number of first samples that have taps of their own. Gains in time and envelopes
        include that start; `H2Gain` and `HinfGain` are those of the settled loop.
    prefeedback : matrix or LTI system, optional
        A controller from ``y`` to ``u`` that stabilizes the plant. An unstable plant gets an
        observer-based one by default, and ``v`` is then that observer's innovation.
    dt : float, optional
        The period at which to sample a continuous plant.

    Examples
    --------
    >>> import robustl1 as rl
    >>> design = rl.PurifiedOutputLaw(
    ...     rl.examples.supply_chain(),
    ...     order=2,
    ...     minimize=rl.HinfGain("x", entrywise=True),
    ...     prefeedback=rl.examples.supply_chain_prefeedback(),
    ... )
    >>> round(design.solve().gamma, 2)
    2.75
    """

    def __init__(
        self,
        P: Any,
        nmeas: Partition = None,
        ncon: Partition = None,
        *,
        order: int,
        minimize: Objective | None = None,
        subject_to: Iterable[Constraint] | Constraint = (),
        settling_time: int = 0,
        prefeedback: Any = None,
        dt: float | None = None,
    ) -> None:
        self._order = options.count("order", order, minimum=0)
        self._settling = options.count("settling_time", settling_time, minimum=0)
        plant = check_plant(P, nmeas, ncon, dt=dt, check_modes=False)
        self._problem = check_problem(plant, minimize, subject_to)
        self._prefeedback = None if prefeedback is None else _check_prefeedback(prefeedback, plant)

    def solve(
        self,
        *,
        tol: float = 1e-2,
        time_limit: float = 60,
        horizon: int | None = None,
        method: str | None = None,
        solver: str | None = None,
        progress: bool | None = None,
    ) -> PurifiedResult:
        """Find the best taps.

        Parameters
        ----------
        tol : float
            The relative gap to the best law of this order and settling time.
        time_limit : float
            Seconds. Then, or on Ctrl-C, the best verified law so far is returned.
        horizon : int, optional
            Count only the samples ``0 ... horizon - 1`` in the program, as the paper does with
            ``horizon = T+ + 1``. The result still shows the gains over infinite time, and warns
            if one exceeds its limit. By default every limit holds for ever.
        method : {"exchange", "sdp"}, optional
            How an `HinfGain` is held at all frequencies: by adding each peak to a grid until none
            is left (the default), or by the exact semidefinite form, which is slower.
        solver : {"clarabel", "highs", "mosek"}, optional
            HiGHS solves linear programs only.
        progress : bool, optional
            Show a progress bar. By default it appears after 2 s, on a terminal or in a notebook.

        Returns
        -------
        PurifiedResult

        Raises
        ------
        InfeasibleError
            If it is proved that no law of this order keeps the limits. It says how far they must
            move.
        SolverError
            If no such law was found, without that proof.

        Examples
        --------
        >>> import robustl1 as rl
        >>> design = rl.PurifiedOutputLaw(
        ...     rl.examples.double_pendulum(),
        ...     order=8,
        ...     minimize=rl.PeakGain("x"),
        ...     prefeedback=rl.examples.double_pendulum_prefeedback(),
        ... )
        >>> round(design.solve(horizon=41).info.program_value, 4)
        1.7384
        """
        driver = Driver("PurifiedOutputLaw", tol=tol, time_limit=time_limit, progress=progress)
        method = options.choice("method", method, [None, "exchange", "sdp"]) or "exchange"
        solver = check_solver(solver)
        plant = self._problem.plant
        unknowns = float(plant.ncon * plant.nmeas * self._order)
        options.within_size_limit(
            f"A law of order {self._order} and settling_time {self._settling}",
            unknowns**2 * (1 + self._settling),
            "Lower them.",
        )
        sizes = ProgramShape(
            taps=self._order,
            horizon=self._check_horizon(horizon),
            settling=self._settling if self._order else 0,
            semidefinite=method == "sdp",
        )
        loops = self._loops()

        def engine(standing: Standing) -> Engine[Status | None]:
            yield Report(method=method, solver=solver or "clarabel")
            return (yield from best_taps(self._problem, loops, sizes, solver, standing))

        scope = Scope(family=f"law of order {self._order}")
        with one_blas_thread():
            outcome = driver.run(engine, self._problem.score, scope)
        law = outcome.design().origin
        return PurifiedResult(
            **specified_fields(self._problem, outcome),
            taps=law.taps,
            early_taps=law.early_taps,
            _problem=self._problem,
            _first_controllers=law.start,
            _stabilizer=loops.controller(),
        )

    def _check_horizon(self, horizon: int | None) -> int | None:
        if horizon is not None and options.count("horizon", horizon) <= self._settling:
            raise OptionError(
                f"horizon={horizon} ends before the law settles at settling_time={self._settling}, "
                "so the settled taps would not count. Raise horizon, or leave it out."
            )
        return None if horizon is None else int(horizon)

    def _loops(self) -> YoulaLoops:
        plant = self._problem.exposed
        if self._prefeedback is not None:
            plant = _stabilized(plant, self._prefeedback)
        # The taps are those of the paper, in the units of v and u.
        Ru, Ry = unit_gains(plant)
        youla = replace(plain_youla(plant), Ru=Ru, Ry=Ry)
        return YoulaLoops(youla, self._prefeedback)


def _check_prefeedback(prefeedback: Any, plant: Plant) -> Realization:
    K = plant.own_controller(check_controller(prefeedback, plant, "prefeedback"))
    try:
        radius = plant.system.lft(K).radius
        cause = f"leaves a pole of modulus {radius:.6g}"
    except np.linalg.LinAlgError:
        radius, cause = np.inf, "makes an algebraic loop that has no solution"
    if not radius < 1 - _MARGINAL:
        raise PlantError(
            f"prefeedback does not stabilize P: it {cause}. Check its sign, which is that of "
            "u = K y, and that it has any integrators that the problem needs, or leave it out "
            "to get a stabilizer automatically."
        )
    return K


def _stabilized(plant: Plant, K: Realization) -> Plant:
    """The plant with ``u = K y + u_new``, whose control is ``u_new``."""
    outputs, inputs = plant.system.shape
    rows, cols = (
        [*range(outputs), *range(plant.nz, outputs)],
        [*range(inputs), *range(plant.nw, inputs)],
    )
    return replace(plant, system=plant.system.select(rows, cols).lft(K))
