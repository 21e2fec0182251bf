"""The peak-to-peak optimal controller, and the optimum of any other convex specification."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from robustl1.designs.reduction import ContinuousReducible, SpecifiedReducible
from robustl1.engines.finite import check_program_options
from robustl1.engines.lifted import check_between_samples, solve_between_samples
from robustl1.engines.routing import solve_problem
from robustl1.results import Plotter
from robustl1.search import Driver
from robustl1.specifications.algebra import Constraint, Objective
from robustl1.specifications.fields import specified_fields
from robustl1.specifications.initial import check_initial
from robustl1.specifications.pictures import specification_plots
from robustl1.specifications.problem import check_problem
from robustl1.systems.generalized import Partition
from robustl1.systems.plant import check_plant


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class L1Result(SpecifiedReducible):
    """The result of `L1Design`. It is a `Result` that can also `reduce` its controller.

    ``plot("specifications")`` shows each gain over time or frequency, beside its limit.

    Attributes
    ----------
    specifications : tuple
        The gains of the objective and then the limits, each with ``name``, ``weight``,
        ``limit``, ``achieved``, ``program_value`` and ``met``. It prints as a table.

    Examples
    --------
    >>> import robustl1 as rl
    >>> design = rl.L1Design(rl.examples.multiblock(), subject_to=[rl.PeakGain("e2") <= 20])
    >>> limit = design.solve().specifications[1]
    >>> limit.name, limit.achieved <= limit.limit
    ("PeakGain('e2')", True)
    """

    _title = "L1Design"
    _between_remedy = "Use solve(between_samples=True), or a shorter dt."

    def _plots(self) -> dict[str, Plotter]:
        return super()._plots() | specification_plots(self._problem, self._loop)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ContinuousL1Result(ContinuousReducible, L1Result):
    """The `L1Result` of ``solve(between_samples=True)``."""


class L1Design:
    """The stabilizing controller with the least peak-to-peak gain, or other convex objective.

    The peak-to-peak gain, or l1 norm, is the largest ``max |z|`` that a disturbance with
    ``max |w| <= 1`` can cause. The plant may be unstable, and ``D12`` and ``D21`` may have any
    rank.

    Parameters
    ----------
    P : StateSpace, TransferFunction, GeneralizedPlant or UncertainModel
        The plant, with inputs ``[w, u]`` and outputs ``[z, y]``, for the feedback ``u = K y``.
    nmeas, ncon : int, str or list of str, optional
        The numbers of measurements and controls, or their names. A `GeneralizedPlant` knows them.
    minimize : gain or weighted sum of gains, optional
        Built from `PeakGain`, `IntegratedError`, `H2Gain`, `HinfGain` and `InitialStateGain`. The
        default is ``PeakGain()``, the l1 norm of the whole loop.
    subject_to : list of constraints
        Limits such as ``PeakGain("u") <= 2`` or ``DiskMargin() >= 0.6``, and any `Envelope`.
    dt : float, optional
        The period at which to sample a continuous plant, by zero-order hold.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> G = ct.tf([1], [1, -1.2], 0.1)
    >>> P = rl.augw(G, ct.tf([0.5, -0.25], [1, -0.95], 0.1), 0.1)
    >>> K, CL, gamma, info = rl.L1Design(P).solve()
    >>> round(gamma, 1)
    1.1
    >>> limits = [rl.PeakGain(1) <= 0.25, rl.HinfGain(0) <= 0.7]
    >>> round(rl.L1Design(P, minimize=rl.PeakGain(0), subject_to=limits).solve().gamma, 1)
    1.2
    """

    def __init__(
        self,
        P: Any,
        nmeas: Partition = None,
        ncon: Partition = None,
        *,
        minimize: Objective | None = None,
        subject_to: Iterable[Constraint] | Constraint = (),
        dt: float | None = None,
    ) -> None:
        plant = check_plant(P, nmeas, ncon, dt=dt, check_modes=False)
        self._problem = check_problem(plant, minimize, subject_to)

    def solve(
        self,
        *,
        tol: float = 1e-2,
        time_limit: float = 60,
        taps: int | None = None,
        horizon: int | None = None,
        q_bound: float | None = None,
        tap_bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        solver: str | None = None,
        progress: bool | None = None,
        initial: Any = None,
        between_samples: bool = False,
    ) -> L1Result:
        """Search for the optimum, and prove how close to it the controller is.

        Parameters
        ----------
        tol : float
            Stop at this relative gap between ``gamma`` and ``lower_bound``.
        time_limit : float
            Seconds. Then, or on Ctrl-C, the best verified design so far is returned.
        taps : int, optional
            Give the Youla parameter Q this many coefficients. For a stable plant,
            ``Q = K (I - P22 K)^-1``. The lower bound is then for such a Q only.
        horizon : int, optional
            Count only the samples ``0 ... horizon - 1`` of the loop. With ``taps``, this is the
            published finite program, whose optimum is ``info.program_value``. ``gamma`` is still
            measured over infinite time, and a warning names any limit that is exceeded later.
        q_bound : float, optional
            A bound on the l1 norm of Q.
        tap_bounds : (lower, upper), optional
            Bounds on single coefficients of Q. Each is ``None``, a number, or an array that
            broadcasts to ``(ncon, nmeas, taps)``. It needs ``taps``.
        solver : {"clarabel", "highs", "mosek"}, optional
            Solve finite programs with this solver and no other. HiGHS takes linear programs
            only. By default, peak gains with sizes left out need no such solver.
        progress : bool, optional
            Show a progress bar. By default it appears after 2 s, on a terminal or in a notebook.
        initial : StateSpace, TransferFunction or Result, optional
            A controller that stabilizes the plant, for ``u = K y``. If it keeps the limits, the
            result is never worse. Plots show it beside the new one.
        between_samples : bool
            For a plant that is sampled with ``dt=``: let ``w`` change, and watch ``z``, at all
            times. Each ``PeakGain`` with the default norms, in ``gamma``, ``lower_bound`` and the
            limits, is then that of continuous time. All else stays that of the sampled loop.

        Returns
        -------
        L1Result

        Raises
        ------
        InfeasibleError
            If the limits conflict. It names them, and says how far they must move.
        SolverError
            If ``solver`` is missing, unlicensed or unsuited, or if the time ran out before any
            controller kept the limits.

        Examples
        --------
        >>> import robustl1 as rl
        >>> design = rl.L1Design(rl.examples.disturbance_rejection())
        >>> result = design.solve()
        >>> result.lower_bound <= 922.984 and result.gamma >= 922.982
        True
        >>> round(design.solve(taps=30, horizon=60).info.program_value, 3)
        929.685
        """
        driver = Driver("L1Design", tol=tol, time_limit=time_limit, progress=progress)
        chosen = check_program_options(
            self._problem.plant,
            taps=taps,
            horizon=horizon,
            q_bound=q_bound,
            tap_bounds=tap_bounds,
            solver=solver,
        )
        start = check_initial(initial, self._problem.plant)
        if check_between_samples(between_samples, self._problem.plant):
            outcome = solve_between_samples(self._problem, chosen, driver, start)
            return ContinuousL1Result.of(self._problem, outcome)
        outcome = solve_problem(self._problem, chosen, driver, initial=start)
        return L1Result(**specified_fields(self._problem, outcome), _problem=self._problem)
