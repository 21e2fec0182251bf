"""Linear programs that are protected against a budget of deviating coefficients.

Bertsimas and Sim, "The Price of Robustness"; Theorem 3.3 of Cadotte, Mannor, Michalska and Boulet.
Row ``i`` is protected if ``A[i] x + budget z + sum(p) <= b[i]`` for some ``z, p >= 0`` with
``z + p[j] >= deviation[i, j] |x[j]|``.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from robustl1.analysis.binomial import binomial_bound
from robustl1.errors import InfeasibleError, OptionError, SolverError
from robustl1.runtime import options
from robustl1.runtime.arrays import real_values
from robustl1.solvers.backend import check_solver, solve_program
from robustl1.systems.realization import Array
from robustl1.systems.units import equilibrate


@dataclass(frozen=True, kw_only=True, eq=False)
class QuasiRobustSolution:
    """The answer of `quasi_robust_lp`.

    Attributes
    ----------
    x : ndarray
        The maximizer.
    value : float
        ``c @ x``.
    slack : ndarray
        What is left of each row under its worst deviation within the budget, measured on ``x``.
        It is negative by no more than the solver's tolerance.
    violation_bound : ndarray
        A bound on the probability that each row fails, if all its uncertain coefficients deviate
        independently and symmetrically.

    Examples
    --------
    >>> import robustl1 as rl
    >>> rl.quasi_robust_lp([1], [[1]], [3], deviation=0.5, budget=1).x
    array([2.])
    """

    x: Array
    value: float
    slack: Array
    violation_bound: Array


def quasi_robust_lp(
    c: ArrayLike,
    A: ArrayLike,
    b: ArrayLike,
    *,
    deviation: ArrayLike,
    budget: ArrayLike,
    lower: ArrayLike = -math.inf,
    upper: ArrayLike = math.inf,
    solver: str | None = None,
    time_limit: float = 60,
) -> QuasiRobustSolution:
    """Maximize ``c @ x`` subject to ``A @ x <= b``, where a few entries of each row may deviate.

    Parameters
    ----------
    c : array_like
        The objective, of length ``n``. It is maximized.
    A, b : array_like
        The nominal constraints, ``m`` by ``n`` and of length ``m``.
    deviation : array_like
        How far each entry of ``A`` can move either way; 0 where it is certain.
    budget : array_like
        How many entries of a row may deviate at once: one number, or one a row. A fraction lets
        one more entry deviate in part. 0 gives the nominal program, ``inf`` the worst case.
    lower, upper : array_like
        Bounds on ``x``. By default there are none.
    solver : {"highs", "clarabel", "mosek"}, optional
        The default is HiGHS.
    time_limit : float
        Seconds, after which `SolverError` is raised.

    Returns
    -------
    QuasiRobustSolution

    Raises
    ------
    InfeasibleError
        If no ``x`` is protected to that degree. ``proved`` is false where only the solver says so.

    Examples
    --------
    >>> import robustl1 as rl
    >>> for budget in (0, 1, 2):
    ...     found = rl.quasi_robust_lp([1, 1], [[1, 1]], [6], deviation=1, budget=budget, lower=0)
    ...     print(round(found.value, 6))
    6.0
    4.0
    3.0
    """
    import cvxpy as cp

    A = np.atleast_2d(real_values("A", A))
    if A.ndim != 2 or not A.size:
        raise OptionError(f"A must be a matrix with one row a constraint, not of shape {A.shape}.")
    m, n = A.shape
    c, b = _vector("c", c, n), _vector("b", b, m)
    lower, upper = _vector("lower", lower, n, True), _vector("upper", upper, n, True)
    deviation = real_values("deviation", deviation, (m, n), minimum=0.0)
    counts = np.count_nonzero(deviation, axis=1)
    budget = np.minimum(real_values("budget", budget, (m,), minimum=0.0, infinite=True), counts)
    solver = check_solver(solver) or "highs"
    time_limit = options.positive("time_limit", time_limit, infinite=True)
    if np.any((lower > upper) | (lower == math.inf) | (upper == -math.inf)):
        raise InfeasibleError("lower and upper leave no value for x. Make lower <= upper.")

    sizes, units = _scales(np.abs(A) + deviation, b)
    x = cp.Variable(n, bounds=[lower / units, upper / units])
    used, rules = scipy.sparse.csr_array(A * units / sizes[:, None]) @ x, []
    rows, cols = np.nonzero(deviation)
    if len(rows):
        z, p = cp.Variable(m, nonneg=True), cp.Variable(len(rows), nonneg=True)
        gather = scipy.sparse.csr_array((np.ones(len(rows)), (rows, range(len(rows)))), (m, p.size))
        used = used + cp.multiply(budget, z) + gather @ p  # (3)
        moves = cp.multiply(deviation[rows, cols] * units[cols] / sizes[rows], cp.abs(x)[cols])
        rules.append(z[rows] + p >= moves)  # (4) and (5)
    objective = cp.Maximize(c * units / (np.abs(c * units).max() or 1.0) @ x)
    outcome = solve_program(cp.Problem(objective, [used <= b / sizes, *rules]), solver, time_limit)
    if outcome == "infeasible":
        raise InfeasibleError(
            "No x within lower and upper meets A x <= b under this budget. Lower budget or "
            "deviation, or relax b.",
            proved=False,
        )
    if outcome == "unbounded":
        raise OptionError("c @ x can grow without end. Bound x with lower and upper.")
    if outcome == "time_limit":
        raise SolverError(f"The program was not solved within time_limit={time_limit:g}. Raise it.")
    best = np.clip(units * np.asarray(x.value), lower, upper)
    ranked = np.sort(deviation * np.abs(best), axis=1)[:, ::-1]
    worst = (ranked * np.clip(budget[:, None] - np.arange(n), 0, 1)).sum(axis=1)
    return QuasiRobustSolution(
        x=best,
        value=float(c @ best),
        slack=b - A @ best - worst,
        violation_bound=np.array(list(map(binomial_bound, counts, budget))),
    )


def _scales(entries: Array, b: Array) -> tuple[Array, Array]:
    """Sizes of the rows and units of ``x`` that suit a solver, whose tolerances are absolute.

    The largest entry of each row and column becomes about 1, and so does the median of ``|b|``.
    """
    rows, cols = equilibrate(entries)
    sides = np.sort(np.abs(b * rows)[b != 0])
    typical = 2 ** np.round(np.log2(sides[(len(sides) - 1) // 2])) if len(sides) else 1.0
    return typical / rows, typical * cols


def _vector(name: str, values: ArrayLike, length: int, infinite: bool = False) -> Array:
    """A column, as MATLAB writes it, is a vector too."""
    flat = np.squeeze(real_values(name, values, infinite=infinite))
    return real_values(name, flat, (length,), infinite=infinite)
