"""The best controller that is found in a fixed structure, beside the bound for all controllers."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from robustl1.designs.structured.result import StructuredResult, structured_result
from robustl1.engines.structured import (
    RestartOptions,
    Scenario,
    StructuredProblem,
    WorstValues,
    structured_search,
    worst_score,
)
from robustl1.errors import PlantError
from robustl1.models import signals
from robustl1.models.model import UncertainModel
from robustl1.runtime import options
from robustl1.runtime.parallel import Seed, check_jobs, generator, one_blas_thread
from robustl1.search import Driver
from robustl1.specifications.algebra import Constraint, Objective
from robustl1.specifications.initial import check_controller
from robustl1.systems.convert import common_time_base
from robustl1.systems.generalized import Partition
from robustl1.systems.plant import check_plant
from robustl1.tuning import FixedStructure, usual_restarts


class StructuredDesign:
    """A PID, a static gain or another fixed structure, tuned to any specifications.

    The search is local, from many random starts. The lower bound is for all controllers, so the
    result's ``gap`` is the most that the structure costs.

    Parameters
    ----------
    P : StateSpace, TransferFunction, GeneralizedPlant, UncertainModel or list of plants
        The plant, with inputs ``[w, u]`` and outputs ``[z, y]``, for the feedback ``u = K y``.
        With a list, the objective is the worst over the plants, and the limits hold on each. With
        an uncertain model, the worst values are searched and added until none is worse.
    nmeas, ncon : int, str or list of str, optional
        The numbers of measurements and controls, or their names. A `GeneralizedPlant` knows them.
    structure : PID, StaticGain, FixedOrder or list of them
        A list is a decentralized controller, with one block on the diagonal each.
    minimize : gain or weighted sum of gains, optional
        As for `L1Design`. The default is ``PeakGain()``.
    subject_to : list of constraints
        As for `L1Design`.
    dt : float, optional
        The period at which to sample a continuous plant, by zero-order hold.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> P = ct.ss(0.9, [[0.1, 0.1]], [[1], [1]], 0, 0.5, inputs=["load", "u"], outputs=["e", "y"])
    >>> goal, limits = rl.IntegratedError("e", "load"), [rl.DiskMargin() >= 0.8]
    >>> pi = rl.PID("pi")
    >>> design = rl.StructuredDesign(P, 1, 1, structure=pi, minimize=goal, subject_to=limits)
    >>> result = design.solve()
    >>> list(result.parameters), result.margins.disk >= 0.8
    (['kp', 'ki'], True)
    """

    def __init__(
        self,
        P: Any,
        nmeas: Partition = None,
        ncon: Partition = None,
        *,
        structure: FixedStructure | Sequence[FixedStructure],
        minimize: Objective | None = None,
        subject_to: Iterable[Constraint] | Constraint = (),
        dt: float | None = None,
    ) -> None:
        given = {"P": P}
        if isinstance(P, list | tuple):
            given = {f"P[{i}]": plant for i, plant in enumerate(options.listed("P", P))}
        if not given:
            raise PlantError("P is an empty list. Pass a plant, or a list of plants.")
        plants = {
            name: check_plant(plant, nmeas, ncon, dt=dt, check_modes=False, name=name)
            for name, plant in given.items()
        }
        uncertain = isinstance(P, UncertainModel) and bool(P.repeats)
        first = replace(next(iter(plants.values())), dt=common_time_base(plants))
        if isinstance(subject_to, Iterable) and not isinstance(subject_to, str):
            subject_to = options.listed("subject_to", subject_to)  # it is read for each plant
        self._problem = problem = StructuredProblem(first, structure, minimize, subject_to)
        self._model = None
        self._scenarios: tuple[Scenario, ...]
        if uncertain:
            model = UncertainModel(signals.partitioned(P._expression, nmeas, ncon, "P"))
            self._model = WorstValues(problem, model, dt)
            nominal = {name: parameter.nominal for name, parameter in P.parameters.items()}
            self._scenarios = (self._model.scenario(nominal),)
        else:
            self._scenarios = tuple(problem.scenario(p, name) for name, p in plants.items())

    def solve(
        self,
        *,
        tol: float = 1e-2,
        time_limit: float = 60,
        initial: Any = None,
        restarts: int | None = None,
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> StructuredResult:
        """Tune the structure, and prove how much better any controller could do.

        Parameters
        ----------
        tol : float
            The accuracy of the lower bound. The status is ``"optimal"`` if the gap is within it,
            and otherwise ``"feasible"``.
        time_limit : float
            Seconds. Then, or on Ctrl-C, the best verified design so far is returned.
        initial : StateSpace, TransferFunction or Result, optional
            A controller of the structure, for ``u = K y``, as one more start. If it keeps the
            limits, the result is never worse. Plots show it beside the new one.
        restarts : int, optional
            The number of random starts. By default 4, and 2 for each gain, up to 24.
        seed : int, numpy.random.Generator or None
            A seed gives the same result for any ``n_jobs``, unless the time runs out.
        n_jobs : int, optional
            The number of joblib workers for the restarts; -1 for all.
        progress : bool, optional
            Show a progress bar. By default it appears after 2 s, on a terminal or in a notebook.

        Returns
        -------
        StructuredResult

        Raises
        ------
        InfeasibleError
            If it is proved that no controller of any structure keeps the limits.
        SolverError
            If none of this structure was found. The message says how close the search came, and
            whether other controllers keep the limits.

        Examples
        --------
        >>> import control as ct
        >>> import robustl1 as rl
        >>> P = ct.ss(1.5, [[1, 1]], [[1], [1]], 0, True)
        >>> result = rl.StructuredDesign(P, 1, 1, structure=rl.StaticGain()).solve()
        >>> result.status, result.parameters["K"].round(2)
        ('optimal', array([[-1.5]]))
        """
        driver = Driver("StructuredDesign", tol=tol, time_limit=time_limit, progress=progress)
        problem, K, theta = self._problem, None, None
        if initial is not None:
            K = check_controller(getattr(initial, "controller", initial), problem.first, "initial")
            theta = problem.parameters_of(K)
        if restarts is None:
            restarts = usual_restarts(problem.law)
        count = options.count(
            "restarts", restarts, minimum=int(initial is None), limit=options.MAX_ITEMS
        )
        chosen = RestartOptions(count, generator(seed), check_jobs(n_jobs), theta)
        engine = partial(structured_search, problem, self._scenarios, self._model, chosen)
        with one_blas_thread():
            outcome = driver.run(engine, partial(worst_score, problem))
        return structured_result(problem, outcome, K, self._model is not None)
