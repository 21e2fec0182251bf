"""The budgeted gain of a given system, against programs over the disturbance itself."""

import control as ct
import cvxpy as cp
import numpy as np
import pytest
from reference import long_impulse, random_plant

from robustl1.analysis.budgeted_gain import (
    budgeted_gains,
    ellipsoidal_sums,
    largest_sums,
    saturation_levels,
    worst_disturbance,
)
from robustl1.specifications.budgeted_gain import BudgetTerm
from robustl1.systems.convert import realize
from robustl1.tuning.costs import term_cost
from robustl1.tuning.response_samples import Samples


def worst_output(h, budget, ellipsoid):
    d = cp.Variable(len(h))
    spent = cp.norm(d, 2) <= budget**0.5 if ellipsoid else cp.norm(d, 1) <= budget
    limits = [cp.abs(d) <= 1] + [spent] * bool(np.isfinite(budget))
    return cp.Problem(cp.Maximize(h @ d), limits).solve(solver="CLARABEL")


@pytest.mark.parametrize("ellipsoid", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_gain_is_the_worst_output_over_the_set(seed, ellipsoid):
    system = random_plant(seed, nz=1, nw=2)
    budgets = np.array([[0.3, 1.0, 2.6], [7.0, 5e4, np.inf]])
    T = long_impulse(system)
    expected = np.reshape(
        [worst_output(T[at], budgets[at], ellipsoid) for at in np.ndindex(2, 3)], (2, 3)
    )
    gains, norms = budgeted_gains(realize(system), budgets, ellipsoid)
    np.testing.assert_allclose(gains, expected, rtol=1e-6)
    np.testing.assert_allclose(norms, abs(T).sum(axis=2), rtol=1e-7)
    d = worst_disturbance(T, budgets, ellipsoid)
    assert abs(d).max() <= 1
    assert np.all((abs(d) ** (1 + ellipsoid)).sum(axis=2) <= budgets * (1 + 1e-12))
    assert np.all(gains >= (T * d).sum(axis=2))
    np.testing.assert_allclose((T * d).sum(axis=2), expected, rtol=1e-6)


@pytest.mark.parametrize("pole", [0.5, 0.9999, 1 - 1e-6, 1 - 1e-8])
def test_slow_pole_has_its_closed_form(pole):
    gain = budgeted_gains(realize(ct.tf([1], [1, -pole], True)), np.array([[2.5]]))[0][0, 0]
    assert 1 <= gain / (1 + pole + 0.5 * pole**2) <= 1 + 1e-6


@pytest.mark.parametrize("pole", [0.5, -0.9999, 0.99999])
def test_unit_ellipsoid_gives_the_h2_norm(pole):
    gain = budgeted_gains(realize(ct.tf([1], [1, -pole], True)), np.array([[1.0]]), True)[0][0, 0]
    assert 1 <= gain * (1 - pole**2) ** 0.5 <= 1 + 1e-6


def test_late_hump_is_not_missed():
    # k p^k peaks at k = 2e5, beyond the first cut of the response
    pole = 1 - 5e-6
    system = realize(ct.ss([[pole, 1], [0, pole]], [[0], [1]], [[1, 0]], 0, True))
    peak = 2e5 * pole ** (2e5 - 1)
    assert budgeted_gains(system, np.array([[3.0]]))[0][0, 0] == pytest.approx(3 * peak, rel=1e-6)


@pytest.mark.parametrize("sums", [largest_sums, ellipsoidal_sums])
def test_zero_and_short_responses(sums):
    T = np.array([[[0.0, 0.0, 0.0], [3.0, 0.0, -1.0]]])
    for budget in (2.0, 2.5, 3.0, np.inf):
        np.testing.assert_allclose(sums(T, np.full((1, 2), budget)), [[0, 4]])


def test_partial_sort_of_a_long_response_changes_nothing():
    T = np.random.default_rng(0).standard_normal((2, 1, 5000))
    ranked = -np.sort(-abs(T[:, 0]))
    expected = ranked[0, :4].sum() + ranked[0, 4] / 2, ranked[1, :90].sum()
    np.testing.assert_allclose(largest_sums(T, np.array([[4.5], [90]]))[:, 0], expected)


def test_wide_samples_count_as_repeated_ones():
    rng = np.random.default_rng(1)
    sizes, widths = rng.random((2, 2, 8)), rng.integers(1, 5, 8)
    budgets = np.array([[0.5, 3.0], [9.5, np.inf]])
    np.testing.assert_allclose(
        saturation_levels(sizes, budgets, widths.astype(float)),
        saturation_levels(sizes.repeat(widths, axis=2), budgets),
    )


def test_smooth_ellipsoidal_cost_has_the_right_value_and_gradient():
    rng = np.random.default_rng(2)
    T, step = rng.standard_normal((2, 2, 2, 12))
    budgets = np.array([[2.0, 5.5], [np.inf, 0.5]])
    term = BudgetTerm(name="gain", rows=(0, 1), cols=(0, 1), budgets=budgets, ellipsoid=True)

    def cost(values):
        return term_cost(1.0, term)(Samples(values, np.arange(12.0), np.ones(12)), 0.5)

    assert cost(T).value == pytest.approx(ellipsoidal_sums(T, budgets).sum(axis=1).max())
    slope = (cost(T + 1e-6 * step).smooth - cost(T - 1e-6 * step).smooth) / 2e-6
    assert slope == pytest.approx(np.sum(cost(T).slopes * step), rel=1e-5)
