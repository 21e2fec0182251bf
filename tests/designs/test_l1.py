import dataclasses
import pickle
import sys

import control as ct
import numpy as np
import pytest
import scipy.optimize
import threadpoolctl
from reference import long_impulse, plain_impulse, plain_l1, radius, random_plant

import robustl1 as rl
from robustl1.solvers.splitting import Splitting


def checked(result, P=None):
    """Assert the promise of a result, by means that share no code with it."""
    P = result.plant if P is None else P
    loop = P.lft(result.controller, result.plant.ncon, result.plant.nmeas)
    assert radius(loop) < 1
    assert np.allclose(
        loop.A, result.closed_loop.A, rtol=1e-6, atol=1e-9 * abs(loop.A).max(initial=0)
    )
    assert result.gamma == pytest.approx(plain_l1(loop), rel=2e-5, abs=result.info.floor)
    assert result.gamma >= plain_l1(loop) * (1 - 1e-8) - result.info.floor
    assert 0 <= result.lower_bound <= result.gamma
    assert result.status != "optimal" or result.gap <= result.info.tol
    return result


def optimal(P, nmeas=None, ncon=None, **options):
    result = rl.L1Design(P, nmeas, ncon).solve(**options)
    assert result.status == "optimal"
    return checked(result, P if isinstance(P, ct.StateSpace) else None)


def textbook_optimum(P, taps=70, horizon=130):
    """The l1 norm that a long FIR Q reaches on a stable plant with one control and one sensor."""
    h = plain_impulse(P, horizon)
    nz, nw = h.shape[0] - 1, h.shape[1] - 1
    paths = [np.convolve(h[i, -1], h[-1, j])[:horizon] for i in range(nz) for j in range(nw)]
    M = np.vstack([scipy.linalg.toeplitz(path, np.zeros(taps)) for path in paths])
    count, rows = len(M), np.kron(np.eye(nz), np.ones(nw * horizon))
    A = np.block(
        [
            [M, -np.eye(count), np.zeros((count, 1))],
            [-M, -np.eye(count), np.zeros((count, 1))],
            [np.zeros((nz, taps)), rows, -np.ones((nz, 1))],
        ]
    )
    b = np.concatenate([-h[:nz, :nw].ravel(), h[:nz, :nw].ravel(), np.zeros(nz)])
    return scipy.optimize.linprog(np.eye(A.shape[1])[-1], A, b, bounds=(None, None)).fun


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("disturbance_rejection", 922.983), ("multiblock", 71.1146), ("third_order", 3.01155)],
)
def test_published_optima_are_bracketed(name, optimum):
    result = optimal(getattr(rl.examples, name)(), tol=1e-3)
    assert result.bound_scope == "all"
    assert result.lower_bound <= optimum * (1 + 2e-6)
    assert result.gamma >= optimum * (1 - 2e-6)


def test_one_interpolation_constraint_has_its_closed_form():
    # S(2) = 1 at the plant's zero, so |W S|_1 >= W(2), and a constant W S reaches it.
    P = rl.augw(ct.tf([1, -2], [1, -0.3], 1), ct.tf([1, 0], [1, -0.5], 1))
    result = optimal(P, tol=1e-4)
    assert result.lower_bound <= 4 / 3 <= result.gamma


@pytest.mark.parametrize("seed", range(12))
def test_random_plants_keep_the_promise(seed):
    rng = np.random.default_rng(seed)
    nz, nw, nmeas, ncon = rng.integers(1, [4, 4, 3, 3])
    P = random_plant(seed, 3, nz + ncon, nw, nmeas, ncon, rng.choice([0.7, 1.3]), d22=seed % 2)
    result = optimal(P, nmeas, ncon)
    assert result.bound_scope == "all"
    rivals = [rl.h2syn(P, nmeas, ncon), rl.L1Design(P, nmeas, ncon).solve(tol=2e-3)]
    assert all(result.lower_bound <= plain_l1(rival.closed_loop) for rival in rivals)


@pytest.mark.parametrize("seed", range(4))
def test_bracket_agrees_with_a_plain_linear_program(seed):
    P = random_plant(seed, pole_radius=0.6)
    result, reached = optimal(P, 1, 1, tol=2e-3), textbook_optimum(P)
    assert result.lower_bound <= reached * (1 + 1e-7)
    assert result.gamma == pytest.approx(reached, rel=5e-3)


@pytest.mark.parametrize("seed", range(4))
def test_coordinates_and_units_change_the_bracket_only_as_they_must(seed):
    P = random_plant(seed, n=4, nz=3, nw=3, nmeas=2, ncon=2, pole_radius=1.2, d22=True)
    T = np.random.default_rng(seed).standard_normal((4, 4)) * np.logspace(-3, 3, 4)[:, None]
    left, right = np.diag([1e5, 1e5, 1e5, 1e3, 1e-3]), np.diag([1, 1, 1, 1e-3, 1e3])
    inverse = np.linalg.inv(T)
    other = ct.ss(T @ P.A @ inverse, T @ P.B @ right, left @ P.C @ inverse, left @ P.D @ right, 1)
    first, second = optimal(P, 2, 2), rl.L1Design(other, 2, 2).solve()
    assert second.status == "optimal"
    assert max(first.lower_bound, second.lower_bound / 1e5) <= min(first.gamma, second.gamma / 1e5)
    assert second.gamma == pytest.approx(plain_l1(second.closed_loop), rel=1e-6)


@pytest.mark.parametrize("side", ["rows", "cols"])
def test_channels_that_differ_by_a_million(side):
    P = random_plant(5, nz=3, nw=3, pole_radius=1.1)
    scales = np.diag([1e6, 1, 1e6, 1])
    B, C = (P.B, scales @ P.C) if side == "rows" else (P.B @ scales, P.C)
    D = scales @ P.D if side == "rows" else P.D @ scales
    assert optimal(ct.ss(P.A, B, C, D, 1), 1, 1).bound_scope == "all"


def test_duplicated_controls_and_sensors_change_nothing():
    P = random_plant(7, pole_radius=1.2)
    twice = [0, 1, 2, 2]
    doubled = optimal(ct.ss(P.A, P.B[:, twice], P.C[twice], P.D[np.ix_(twice, twice)], 1), 2, 2)
    single = optimal(P, 1, 1)
    assert doubled.bound_scope == "all"
    assert max(single.lower_bound, doubled.lower_bound) <= min(single.gamma, doubled.gamma)


@pytest.mark.parametrize("seed", range(3))
def test_no_feedthrough_at_all(seed):
    P = random_plant(seed, n=4, nmeas=2, ncon=2, nz=3, nw=3, pole_radius=1.1)
    assert optimal(ct.ss(P.A, P.B, P.C, 0, 1), 2, 2).bound_scope == "all"


def test_static_plant_has_a_static_answer():
    # max(|1 + k|, |2 k|) is least at k = -1/3
    result = optimal(ct.ss([], [], [], [[1, 1], [0, 2], [1, 0]]), 1, 1, tol=1e-4)
    assert result.lower_bound <= 2 / 3 <= result.gamma
    assert result.controller.nstates == 0


def test_controls_without_effect_leave_the_open_loop():
    P = ct.ss(0.5, [[1, 0]], [[1], [1]], 0, 1)
    assert optimal(P, 1, 1).gamma == pytest.approx(2)


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_an_optimum_of_zero_ends_on_a_floor_that_scales(scale):
    P = ct.ss(0.5, [[1, 0]], [[scale], [0]], [[0, scale], [1, 0]], 1)
    result = optimal(P, 1, 1)
    assert result.gamma <= result.info.floor == pytest.approx(1e-6 * scale, rel=1e-9, abs=0)
    assert result.gap == 0


def test_an_optimum_that_needs_infinite_gain_is_approached():
    result = rl.L1Design(rl.augw(ct.tf([1, 0.5], [1, -0.5], 1), 1)).solve()
    assert result.status == "optimal"
    assert plain_l1(result.closed_loop) < 1e-5


def test_transfer_function_plant_with_a_repeated_unstable_pole():
    P = rl.examples.multiblock()
    assert optimal(ct.tf(P), 1, 1).gamma == pytest.approx(71.1146, rel=0.01)


@pytest.mark.parametrize("G", [ct.tf(1, [1, 0]), ct.tf(1, [1, 1, 0]), ct.tf(1, [1, 0, 0])])
def test_integrators(G):
    # S(inf) = 1 and S(1) = 0, so no controller brings |S|_1 below 2.
    result = checked(rl.L1Design(rl.augw(G, 1, 0.1), dt=0.25).solve(tol=0.02))
    assert result.status == "optimal"
    assert result.controller.dt == 0.25
    assert 2 <= result.gamma < 2.25


def q_norm(result):
    P = result.plant
    return plain_l1(ct.feedback(result.controller, P[P.noutputs - 1, P.ninputs - 1], sign=1))


def test_zeros_on_the_unit_circle_get_a_bounded_scope():
    design = rl.L1Design(rl.examples.active_suspension())
    result = checked(design.solve(tol=0.02))
    assert (result.status, result.bound_scope) == ("optimal", "q_bound")
    assert "unit circle" in repr(result)
    assert result.gamma < 1.2280  # what 100 taps reach
    assert q_norm(result) <= result.info.q_bound
    rival = design.solve(taps=60, horizon=120, q_bound=result.info.q_bound)
    assert result.lower_bound <= rival.gamma


def test_a_given_q_bound_holds_and_matches_the_finite_program():
    P = random_plant(2, pole_radius=0.6)
    design = rl.L1Design(P, 1, 1)
    free = design.solve()
    bound = q_norm(free) / 2
    result = checked(design.solve(q_bound=bound))
    assert (result.status, result.bound_scope, result.info.q_bound) == ("optimal", "q_bound", bound)
    assert q_norm(result) <= bound
    assert free.gamma < result.lower_bound <= design.solve(q_bound=bound, taps=20).gamma


@pytest.mark.parametrize("seed", range(4))
def test_peak_limits_hold_and_match_the_finite_program(seed):
    P = random_plant(seed, nz=3, pole_radius=0.6)
    rows = abs(long_impulse(rl.L1Design(P, 1, 1).solve().closed_loop)).sum(axis=(1, 2))
    row = int(rows.argmin())
    least = rl.L1Design(P, 1, 1, minimize=rl.PeakGain(row)).solve().gamma
    limit = (least + rows[row]) / 2
    design = rl.L1Design(P, 1, 1, subject_to=[rl.PeakGain(row) <= limit])
    result = checked(design.solve())
    assert (result.status, result.info.method) == ("optimal", "splitting")
    assert plain_l1(result.closed_loop[row, :]) <= limit
    assert result.lower_bound <= design.solve(taps=30).gamma
    with pytest.raises(rl.InfeasibleError, match=r"cannot be met.*enough to move"):
        rl.L1Design(P, 1, 1, subject_to=[rl.PeakGain(row) <= least / 2]).solve()


def test_time_limit_returns_a_verified_design():
    result = checked(rl.L1Design(rl.examples.third_order()).solve(tol=1e-12, time_limit=1e-3))
    assert result.status == "time_limit"


def test_ctrl_c_returns_the_best_design_with_a_warning(monkeypatch):
    run, calls = Splitting.run, []

    def interrupted(self, count):
        calls.append(count)
        if len(calls) > 40:
            raise KeyboardInterrupt
        return run(self, count)

    monkeypatch.setattr(Splitting, "run", interrupted)
    with pytest.warns(rl.RobustL1Warning, match="interrupted"):
        result = checked(rl.L1Design(rl.examples.disturbance_rejection()).solve(tol=1e-9))
    assert result.status == "interrupted"
    assert 900 < result.lower_bound <= 922.984 <= result.gamma < 950


@pytest.mark.parametrize(
    "options",
    [{"tol": 0}, {"tol": "small"}, {"time_limit": -1}, {"progress": "yes"}, {"taps": 10**7}],
)
def test_bad_options_are_named(options):
    with pytest.raises(rl.OptionError, match=next(iter(options))):
        rl.L1Design(rl.examples.multiblock()).solve(**options)


def test_misspelt_option_is_an_error():
    with pytest.raises(TypeError, match="tolerance"):
        rl.L1Design(rl.examples.multiblock()).solve(tolerance=0.1)


def test_result_is_immutable_repeatable_and_pickles():
    P = rl.examples.multiblock()
    before = P.A.copy()
    design = rl.L1Design(P)
    result = design.solve()
    K, CL, gamma, info = result
    assert (K, CL, gamma, info) == (
        result.controller,
        result.closed_loop,
        result.gamma,
        result.info,
    )
    assert (K.input_labels, K.output_labels, K.dt) == (["y"], ["u"], 1)
    assert (CL.input_labels, CL.output_labels) == (["d1", "d2"], ["e1", "e2"])
    assert np.array_equal(P.A, before)
    assert design.solve().gamma == gamma
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.gamma = 0
    copy = pickle.loads(pickle.dumps(result))
    assert repr(copy) == repr(result)
    assert np.array_equal(copy.controller.A, K.A)
    assert f"{gamma:.6g}" in result._repr_html_()
    _, lower, upper = np.array(info.history).T
    assert (lower[-1], upper[-1]) == (result.lower_bound, gamma)
    assert np.all(np.diff(lower) >= 0) and np.all(np.diff(upper) <= 0)


def test_progress_bar_appears_on_request_or_on_a_slow_terminal(capsys, monkeypatch):
    design = rl.L1Design(rl.examples.multiblock())
    design.solve(progress=True)
    assert "L1Design" in capsys.readouterr().err
    monkeypatch.setattr("robustl1.runtime.progress._DELAY", 0.0)
    design.solve()
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    design.solve()
    assert "L1Design" in capsys.readouterr().err


def test_plots_show_the_loop():
    import matplotlib.pyplot as plt

    result = rl.L1Design(rl.examples.multiblock()).solve()
    drawn = result.plot().axes[0, 0].lines[1].get_ydata()
    assert drawn == pytest.approx(plain_impulse(result.closed_loop, len(drawn))[0, 1])
    error = result.plot("worst_case").axes[1, 0].lines[0].get_ydata()
    assert error.max() == pytest.approx(result.gamma, rel=2e-3)
    for kind in ("impulse", "worst_case", "frequency", "convergence"):
        ax = plt.subplots()[1]
        plot = result.plot(kind, ax=ax)
        assert isinstance(plot, ct.ControlPlot) and plot.figure is ax.figure and ax.lines
    with pytest.raises(rl.OptionError, match="worst_case"):
        result.plot("bode")


def test_a_control_whose_effect_is_rounding_noise_gets_no_huge_gain():
    # The second control drives only a state that z does not see, hidden by a change of basis.
    T = np.random.default_rng(0).standard_normal((3, 3))
    A, B = np.diag([1.1, 0.5, 0.9]), np.array([[1, 1, 0], [1, -1, 0], [1, 0, 1]])
    C, D = np.array([[1, 1, 0], [0, 0, 0], [1, 0, 1]]), [[0, 0, 0], [0, 0.3, 0], [0.2, 0, 0]]
    plain = optimal(ct.ss(A, B, C, D, 1), 1, 2)
    hidden = optimal(ct.ss(T @ A @ np.linalg.inv(T), T @ B, C @ np.linalg.inv(T), D, 1), 1, 2)
    assert max(plain.lower_bound, hidden.lower_bound) <= min(plain.gamma, hidden.gamma)
    assert abs(hidden.controller.D).max() < 100


def test_a_gain_too_large_for_python_control_is_pointed_out():
    P = random_plant(1, pole_radius=1.2)
    units = np.diag([1, 1, 1e-12])
    result = rl.L1Design(ct.ss(P.A, P.B @ units, P.C, P.D @ units, 1), 1, 1).solve()
    assert result.gamma == pytest.approx(optimal(P, 1, 1).gamma, rel=0.01)
    assert "other units" in repr(result)


def test_budgeted_steps_converge_on_a_slow_plant():
    A = [[0.97, 0.2, 0], [-0.2, 0.97, 0.1], [0, 0, 1.02]]
    R = random_plant(4, nz=4, nw=4, nmeas=2, ncon=2)
    P = ct.ss(A, R.B * 0.1, R.C, R.D * 0.1, 1)
    assert rl.FlexibleL1(P, 2, 2, budget=5).solve(tol=3e-3).status == "optimal"


def test_the_floor_exists_when_the_open_loop_is_zero():
    P = ct.ss(1.5, [[0, 1]], [[1], [1]], [[0, 0], [1, 0]], 1)
    result = optimal(P, 1, 1)
    assert 0 < result.info.floor < 1e-6 < result.lower_bound


@pytest.mark.parametrize(
    ("P", "optimum"),
    [
        # The plant's zero fixes W S at z = -1 to W(-1).
        (rl.augw(ct.tf([1, 1], [1, -0.5], 1), ct.tf([1, 0], [1, -0.5], 1)), 2 / 3),
        # S(inf) = 1 and S(1) = 0, and the gain K = 1 reaches S = 1 - 1/z.
        (rl.augw(ct.tf(1, [1, -1], 1), 1, 0.5), 2.0),
    ],
)
def test_simple_zeros_at_plus_or_minus_one_keep_the_scope_of_all_controllers(P, optimum):
    result = optimal(P)
    assert result.bound_scope == "all"
    assert result.lower_bound <= optimum <= result.gamma


def test_a_limit_on_a_plant_that_no_disturbance_enters():
    P = ct.ss(1.2, [[0, 1]], [[1], [2], [1]], 0, 1)
    result = checked(rl.L1Design(P, 1, 1, subject_to=[rl.PeakGain(0) <= 1]).solve())
    assert (result.status, result.gamma) == ("optimal", 0)


def test_the_users_blas_threads_come_back():
    with threadpoolctl.threadpool_limits(2, user_api="blas"):
        before = threadpoolctl.threadpool_info()
        rl.L1Design(rl.examples.multiblock()).solve()
        assert threadpoolctl.threadpool_info() == before
