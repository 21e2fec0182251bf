import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

import robustl1 as rl


def scenarios(n, budget):
    """Every corner of the set of deviations."""
    shares = np.clip(budget - np.arange(n), 0, 1)
    corners = set(itertools.permutations(shares))
    return np.array(
        [np.multiply(c, s) for c in corners for s in itertools.product((-1, 1), repeat=n)]
    )


@pytest.mark.parametrize("solver", [None, "clarabel"])
@pytest.mark.parametrize("seed", range(4))
def test_against_every_scenario_written_out(seed, solver):
    rng = np.random.default_rng(seed)
    c, A, b = rng.standard_normal(4), rng.standard_normal((4, 4)), rng.uniform(1, 2, 4)
    deviation, budget = rng.random((4, 4)) * (rng.random((4, 4)) < 0.8), [0, 1.5, 2.3, np.inf]
    rows = [A[i] + deviation[i] * scenarios(4, budget[i]) for i in range(4)]
    plain = linprog(-c, np.vstack(rows), np.repeat(b, list(map(len, rows))), bounds=(-3, 5))
    found = rl.quasi_robust_lp(
        c, A, b[:, None], deviation=deviation, budget=budget, lower=-3, upper=5, solver=solver
    )
    assert found.value == pytest.approx(-plain.fun, rel=1e-6)
    assert found.slack == pytest.approx(b - [(row @ found.x).max() for row in rows], abs=1e-9)
    signs = np.array(list(itertools.product((-1, 1), repeat=4)))
    failures = [np.mean((A[i] + deviation[i] * signs) @ found.x > b[i] + 1e-6) for i in range(4)]
    assert np.all(failures <= found.violation_bound)


def test_no_deviation_is_the_nominal_program():
    assert rl.quasi_robust_lp([1], [[2]], [4], deviation=0, budget=1).value == pytest.approx(2)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"budget": -1}, rl.OptionError, "budget holds -1"),
        ({"deviation": [1, 2, 3]}, rl.OptionError, "deviation has the shape"),
        ({"deviation": np.nan}, rl.OptionError, "deviation holds nan"),
        ({"lower": 5}, rl.InfeasibleError, "Lower budget"),
        ({"lower": 1, "upper": 0}, rl.InfeasibleError, "lower <= upper"),
        ({"budget": 0}, rl.OptionError, "without end"),
    ],
)
def test_errors(changes, error, message):
    with pytest.raises(error, match=message):
        rl.quasi_robust_lp([1, 2], [[1, 1]], [3], **{"deviation": 1, "budget": 1} | changes)


@pytest.mark.parametrize("units", [[1e-6, 1e6], [1e-12, 1e-12], [1e9, 1]])
def test_the_units_of_x_do_not_matter(units):
    # With one deviation at a time, x1 + x2 + max(x) <= 6, and x >= 1 holds at the optimum (2, 2).
    A, deviation = np.array([[1, 1], [-1, 0], [0, -1]]) / units, np.eye(3, 1) / units
    found = rl.quasi_robust_lp(A[0], A, [6, -1, -1], deviation=deviation, budget=1)
    assert found.x / units == pytest.approx([2, 2]) and found.value == pytest.approx(4)
