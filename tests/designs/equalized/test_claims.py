"""Bounds and verdicts hold for the user's problem, in any units."""

import re

import control as ct
import numpy as np
import pytest
from disguises import KINDS, awkward_plant, disguised

import robustl1 as rl
from robustl1.systems import exact_polynomials
from robustl1.systems.plant import Plant


def solve(P, order):
    return rl.EqualizedDesign(P, order=order).solve(time_limit=np.inf)


def delayed(pole, samples):
    """``x+ = pole x + w + u`` with a dead time at ``u``. It is measured without noise."""
    A = np.eye(samples + 1, k=-1)
    A[-1, -1] = pole
    last = np.eye(samples + 1)[-1]
    return ct.ss(A, np.column_stack([last, last[::-1]]), [last, last], 0, 1)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "parallel"])
@pytest.mark.parametrize("seed", range(3))
def test_units_and_coordinates_change_no_claim(kind, seed):
    rng = np.random.default_rng(seed)
    P, (z, w) = awkward_plant(kind, seed), 10 ** rng.uniform(-6, 6, 2)
    first, second = solve(P, 3), solve(disguised(P, rng, [z, z], [w, w]), 3)
    assert (first.status, second.status) == ("optimal", "optimal")
    assert second.gamma == pytest.approx(z * w * first.gamma, rel=1e-3, abs=0)
    assert second.lower_bound <= z * w * first.gamma and z * w * first.lower_bound <= second.gamma


def test_vertices_of_very_different_gain_share_one_controller():
    # With u = K y the pole is 0.5 + gain K, and K = 0 leaves the level at 2.
    vertices = [ct.ss(0.5, [[1, gain]], [[1], [1]], 0, 1) for gain in (1e6, 3e6)]
    result = solve(vertices, 0)
    assert result.controller.D[0, 0] == pytest.approx(-0.25e-6, rel=1e-5)
    assert result.lower_bound <= 4 / 3 <= result.gamma and result.status == "optimal"


def test_a_large_error_that_is_cancelled_hides_no_other():
    # u = -w cancels the first error, and the second has the level 2 whatever u does.
    P = ct.ss(0.5, [[1, 0]], [[0], [1], [0]], [[2.0**40, 2.0**40], [0, 0], [1, 0]], 1)
    result = solve(P, 0)
    assert result.info.floor == 0 and result.lower_bound <= 2 <= result.gamma
    assert result.status != "optimal" or result.gamma < 2.03


@pytest.mark.parametrize(("pole", "samples"), [(1.0, 12), (1.01, 50), (0.9, 200)])
def test_a_dead_time_against_the_deadbeat_loop(pole, samples):
    # No controller changes the first samples of the response, and one ends it there.
    result, least = solve(delayed(pole, samples), samples), (pole ** np.arange(samples + 1)).sum()
    assert result.status == "optimal" and result.lower_bound <= least <= result.gamma


@pytest.mark.parametrize("pole", [1.0, 1.1])
def test_a_proved_lowest_order(pole):
    # Below this order the controller cannot reach the coefficients that the pole leaves.
    with pytest.raises(rl.InfeasibleError, match="lowest order that works is 12,") as error:
        solve(delayed(pole, 12), 2)
    assert error.value.proved


def test_a_hidden_slow_weight_is_proved_to_need_states():
    P = rl.augw(ct.tf([1], [1, -0.5], 1), ct.tf([1], np.poly([0.75] * 3), 1), 0.1)
    with pytest.raises(rl.InfeasibleError, match="lowest order that works") as error:
        solve(P, 2)
    lowest = int(re.search(r"order=(\d+) or more", str(error.value))[1])
    assert solve(P, lowest).status == "optimal"


def test_a_failed_search_proves_nothing(monkeypatch):
    P, close = rl.examples.third_order(), Plant.close
    result = solve(P, 4)
    monkeypatch.setattr(Plant, "close", lambda plant, K: close(plant, K) if K.order > 2 else None)
    with pytest.raises(rl.SolverError, match="at which one was found is 3,"):
        solve(P, 1)
    with pytest.raises(rl.InfeasibleError, match="at which one was found is 3,") as error:
        solve(P, 0)
    assert error.value.proved
    with pytest.raises(rl.InfeasibleError) as error:
        result.reduce(order=2)
    assert not error.value.proved


@pytest.mark.parametrize("dt", [0.1, 0.02])
def test_a_fast_sampled_plant_has_the_deadbeat_controller(dt):
    # Order 3 places all poles of a minimal plant of order 4 at the origin, and order 2 cannot.
    G = ct.ss(ct.tf([1, 2], np.poly([1, 2, -1, -3]))).sample(dt)
    P = ct.ss(G.A, np.hstack([G.B, G.B]), np.vstack([G.C, G.C]), 0, dt)
    assert solve(P, 3).status == "optimal"


def test_a_large_plant_is_proved_from_rounded_polynomials(monkeypatch):
    monkeypatch.setattr(exact_polynomials, "_MOST_WORK", 0)
    result = solve(rl.examples.third_order(), 4)
    assert result.status == "optimal" and result.lower_bound <= 3.421932 <= result.gamma * 1.000001
    with pytest.raises(rl.InfeasibleError, match="lowest order that works is 1,"):
        solve(rl.examples.third_order(), 0)
    # The best margin is exactly 0 here, which rounded polynomials cannot show.
    with pytest.raises(rl.SolverError, match="at which one was found is 12,"):
        solve(delayed(1.0, 12), 2)
