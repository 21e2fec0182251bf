import pickle

import control as ct
import numpy as np
import pytest
import scipy.optimize
import scipy.signal
from reference import plain_l1, radius, random_plant

import robustl1 as rl


def plain_level(sys):
    """Equation (11) from scipy's polynomials."""
    parts = [scipy.signal.ss2tf(sys.A, sys.B, sys.C, sys.D, j) for j in range(sys.ninputs)]
    margin = 1 - abs(parts[0][1][1:]).sum()
    return sum(abs(b).sum(axis=1) for b, _ in parts).max() / margin if margin > 0 else np.inf


def solve(P, order, **options):
    return rl.EqualizedDesign(P, order=order).solve(**options)


def first_order(pole, gain=1.0, noise=0.2):
    return ct.ss(pole, [[1, gain]], [[1], [0], [1]], [[0, 0], [0, 0.5], [noise, 0]], 1)


def test_level_in_closed_form():
    assert rl.equalized_level(ct.tf([1, -2, 0.5], [2, 0.4, -0.6], 1)) == pytest.approx(3.5)
    assert rl.equalized_level(ct.tf([1, -2, 3], [1, 0, 0], 1), steps=7) == pytest.approx(6)
    assert rl.equalized_level([[1, -2], [0, 1]]) == pytest.approx(3)
    for den in ([1, -1.2, 0.36], [1, -1], [1, -2]):
        assert rl.equalized_level(ct.tf([1], den, 1)) == np.inf
    assert rl.equalized_level(ct.tf([1], [1, -2], 1), steps=5000) == np.inf


@pytest.mark.parametrize("steps", [3, 4, 6, 9, 30])
def test_steps_against_elimination_by_hand(steps):
    a, b = np.poly([0.6, 0.5 + 0.3j, 0.5 - 0.3j]), np.array([1, -2, 0.3, 0.7])
    left, right = np.pad(a, (0, steps - 3)), np.pad(b, (0, steps - 3))
    for k in range(1, steps - 2):
        right[k : k + 4] -= left[k] * b
        left[k : k + 4] -= left[k] * a
    margin = 1 - abs(left[1:]).sum()
    wanted = abs(right).sum() / margin if margin > 0 else np.inf
    assert rl.equalized_level(ct.tf(b, a, 1), steps=steps) == pytest.approx(wanted)


def test_many_steps_reach_the_l1_norm_despite_clustered_poles():
    sys = ct.ss(0.9 * np.eye(8) + 0.1 * np.eye(8, k=-1), np.eye(8, 2), np.ones((1, 8)), 0, 1)
    assert rl.equalized_level(sys, steps=3000) == pytest.approx(plain_l1(sys), rel=1e-8)


@pytest.mark.parametrize(
    ("order", "level"),
    [
        (1, 46.2941),
        (2, 5.0010),
        (3, 3.8008),
        (4, 3.42193),
        (6, 3.15312),
        (8, 3.06466),
        (16, 3.01155),
    ],
)
def test_published_example(order, level):
    P = rl.examples.third_order()
    result = solve(P, order, tol=1e-5)
    assert result.gamma == pytest.approx(level, rel=2e-5)
    assert (result.status, result.bound_scope) == ("optimal", "order")
    assert result.controller.nstates == order
    assert result.l1_norm == pytest.approx(plain_l1(P.lft(result.controller)), rel=1e-6)
    assert rl.equalized_level(result.closed_loop) == pytest.approx(result.gamma)


@pytest.mark.parametrize("seed", range(6))
def test_no_admissible_past_and_no_disturbance_passes_the_level(seed):
    P = random_plant(seed, pole_radius=0.6 + 0.15 * seed, d22=seed % 2)
    result = solve(P, 2 + seed % 2)
    loop = P.lft(result.controller)
    assert radius(loop) < 1
    # gamma is that of the exact loop, and this one is rounded.
    assert plain_level(loop) == pytest.approx(result.gamma, rel=1e-6)
    assert result.lower_bound <= result.gamma <= result.lower_bound * 1.0001
    assert result.l1_norm <= result.gamma
    # The worst case of any later output, over the state and all disturbances, as a linear program
    n, steps = loop.nstates, loop.nstates + 4
    x, rows = np.eye(n, n + 2 * steps), []
    for k in range(steps):
        w = np.eye(2, n + 2 * steps, n + 2 * k)
        rows.append(loop.C @ x + loop.D @ w)
        x = loop.A @ x + loop.B @ w
    worst = 0.0
    for error in np.array(rows).transpose(1, 0, 2):
        past, bounds = np.vstack([error[:n], -error[:n]]), [(-1e6, 1e6)] * n + [(-1, 1)] * 2 * steps
        for later in error[n:]:
            found = scipy.optimize.linprog(
                -later, past, np.full(2 * n, result.gamma), bounds=bounds
            )
            worst = max(worst, -found.fun)
    assert worst <= result.gamma * (1 + 1e-6)
    assert worst >= result.l1_norm * 0.9


@pytest.mark.parametrize("solver", ["highs", "clarabel"])
@pytest.mark.parametrize(
    "vertices",
    [
        [first_order(1.3)],
        [first_order(0.9, 0.8), first_order(1.4, 1.3, 0.4), first_order(0.5, 1.1)],
    ],
)
def test_static_gain_against_a_scan(vertices, solver):
    def level(gain):
        return max(plain_level(P.lft(ct.ss([], [], [], gain, 1))) for P in vertices)

    best = scipy.optimize.minimize_scalar(level, bounds=(-1.2, -0.5), options={"xatol": 1e-9}).fun
    best = min(best, *map(level, np.linspace(-2.3, 0, 47)))
    result = solve(vertices, 0, solver=solver)
    assert result.lower_bound <= best
    assert result.gamma == pytest.approx(level(result.controller.D))
    assert result.gamma <= best * (1 + 1e-6)
    assert result.gap < 1e-3


def test_level_holds_inside_a_covered_polytope():
    result = solve([first_order(0.9, 0.8), first_order(1.4, 1.2)], 2)
    assert result.covers == ("matrices", "coefficients")
    assert "every convex combination" in repr(result)
    assert result.gamma == max(result.vertex_levels)
    assert result.gamma == pytest.approx(rl.equalized_level(result.closed_loop), rel=1e-9)
    for t in np.linspace(0, 1, 7):
        inner = first_order(0.9 + 0.5 * t, 0.8 + 0.4 * t)
        assert plain_level(inner.lft(result.controller)) <= result.gamma


def test_a_product_of_parameters_is_not_covered():
    result = solve([first_order(0.9, 0.8, 0.1), first_order(1.1, 1.2, 0.3)], 1)
    assert result.covers == ()
    assert "vertices only" in result.guarantee


def test_zeros_on_the_unit_circle():
    P = rl.examples.active_suspension()
    result = solve(P, 20)
    assert result.status == "optimal"
    assert plain_l1(P.lft(result.controller)) <= result.gamma < solve(P, 10).gamma


def test_an_optimum_at_infinite_gain_is_approached_causally():
    P = ct.ss([], [], [], [[1, 1], [1, 1]], 1)  # the loop is 1 / (1 - K)
    result = solve(P, 0)
    assert result.gamma == pytest.approx(abs(1 / (1 - result.controller.D[0, 0])))
    assert result.gamma < 1e-4


def test_an_optimum_of_zero():
    result = solve(ct.ss(0.5, [[1, 1]], [[1], [0]], [[0, 0], [1, 0]], 1), 1)
    assert (result.status, result.gamma < 1e-12) == ("optimal", True)


@pytest.mark.parametrize(("error", "control"), [(1e8, 1), (1e-8, 1e6), (1, 1e-9)])
def test_units_do_not_matter(error, control):
    P = rl.examples.third_order()
    result = solve(ct.ss(P.A, P.B * [1, control], P.C * [[error], [1]], 0, 1), 4)
    assert result.gamma == pytest.approx(3.42193 * error, 1e-5, 0)
    assert result.status == "optimal"


def test_reduce_solves_again_and_survives_pickling():
    result = pickle.loads(pickle.dumps(solve(rl.examples.third_order(), 16)))
    assert result.reduce(order=4).gamma == pytest.approx(3.42193, rel=1e-5)
    small = result.reduce(tol=0.05)
    assert (small.controller.nstates, small.status) == (6, "optimal")
    assert small.reduce(tol=1e-4).controller.nstates == 6


def test_sweep_falls_to_the_l1_optimum():
    import joblib

    design = rl.EqualizedDesign(rl.examples.third_order(), order=3)
    with joblib.parallel_config(backend="threading"):
        sweep = design.sweep([16, 0, 2, 4, 8], n_jobs=2)
    assert list(sweep.orders) == [0, 2, 4, 8, 16]
    assert sweep.results[0] is None
    assert np.all(np.diff(sweep.levels) < 0)
    assert sweep.l1_lower_bound <= sweep.levels[-1] == pytest.approx(sweep.l1_optimum, rel=1e-2)
    lines = sweep.plot().lines[0, 0]
    assert list(lines[0].get_ydata()) == list(sweep.levels[1:])
    assert lines[2].get_ydata()[0] == sweep.l1_optimum
    with pytest.warns(rl.RobustL1Warning, match="time_limit"):
        assert len(design.sweep(range(50), time_limit=1e-3).results) < 50


def test_errors_name_the_remedy():
    P = rl.examples.third_order()
    with pytest.raises(rl.InfeasibleError, match="lowest order that works is 1,"):
        solve(P, 0)
    with pytest.raises(rl.InfeasibleError, match="too far apart"):
        solve([first_order(2, 1), first_order(2, -1)], 1, time_limit=1)
    with pytest.raises(rl.SolverError, match="time_limit"):
        solve(P, 3, time_limit=1e-9)
    wide = random_plant(0, ncon=2)
    for arguments in ((wide, 1, 2), (rl.GeneralizedPlant(wide, 1, 2),)):
        with pytest.raises(rl.PlantError, match="reduce"):
            rl.EqualizedDesign(*arguments, order=2)
    for vertices, message in (
        ([], "empty"),
        ([P, first_order(1)], "same channels"),
        ([P, ct.ss(P.A, P.B, P.C, P.D, 2)], "one sample time"),
        ([P, "P"], r"P\[1\]"),
    ):
        with pytest.raises(rl.PlantError, match=message):
            rl.EqualizedDesign(vertices, order=2)
    for call in (
        lambda: solve(P, -1),
        lambda: solve(P, 10**6),
        lambda: rl.EqualizedDesign(P, order=1).sweep(5),
        lambda: rl.equalized_level(P, steps=2),
    ):
        with pytest.raises(rl.OptionError, match="order"):
            call()
    with pytest.raises(rl.PlantError, match="continuous"):
        rl.equalized_level(ct.tf(1, [1, 1]))
