import pickle

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from reference import long_impulse, plain_impulse, random_plant

import robustl1 as rl
from robustl1.runtime.budget import Budget, OutOfTime

# name, blocks, optimum, value of D-K iteration from D = I
EXAMPLES = [
    ("three_blocks", 3, 2.92476, 2.9310),
    ("dk_stall_2", 2, 0.581482, 1.086072),
    ("dk_stall_3", 3, 2.424517, 3.448215),
    ("scaling_outside_box", 2, 0.52963, None),
]


def example(name, size):
    return rl.RobustL1BB(getattr(rl.examples, name)(), blocks=[1] * size)


def plain_radius(loop):
    return max(abs(np.linalg.eigvals(abs(long_impulse(loop)).sum(axis=2))))


def scaled_optimum(P, rows, cols, controls=1, taps=15, horizon=50):
    """The least l1 norm of diag(rows) T diag(cols) for a stable plant, by one plain program."""
    h, nz, nw = plain_impulse(P, horizon), len(rows), len(cols)
    offset = (np.outer(rows, cols)[:, :, None] * h[:nz, :nw]).ravel()

    def effect(i, j, a, b):
        kernel = rows[i] * cols[j] * np.convolve(h[i, nw + a], h[nz + b, j])[:horizon]
        return scipy.linalg.toeplitz(kernel, np.zeros(taps))

    entries = list(np.ndindex(controls, controls))
    M = np.block([[effect(i, j, *entry) for entry in entries] for i, j in np.ndindex(nz, nw)])
    m, n = M.shape
    sums = np.kron(np.eye(nz), np.ones(nw * horizon))
    return scipy.optimize.linprog(
        np.eye(n + 2 * m + 1)[-1],
        A_ub=np.hstack([np.zeros((nz, n)), sums, sums, -np.ones((nz, 1))]),
        b_ub=np.zeros(nz),
        A_eq=np.hstack([-M, np.eye(m), -np.eye(m), np.zeros((m, 1))]),
        b_eq=offset,
        bounds=[(None, None)] * n + [(0, None)] * (2 * m + 1),
        method="highs-ipm",
    ).fun


@pytest.mark.parametrize(("name", "size", "optimum", "local"), EXAMPLES)
def test_recomputed_optima(name, size, optimum, local):
    design = example(name, size)
    result = design.solve(tol=1e-3)
    assert (result.status, result.bound_scope) == ("optimal", "all")
    assert result.lower_bound <= optimum <= result.gamma * (1 + 3e-5)
    assert result.gamma == pytest.approx(plain_radius(result.plant.lft(result.controller)))
    assert result.controller.nstates <= result.plant.nstates + 12
    assert result.info.history[-1][1:] == (result.lower_bound, result.gamma)
    if local:
        stalled = design.solve(method="dk", tol=1e-3)
        assert stalled.gamma == pytest.approx(local, rel=1e-4)
        assert (stalled.status, stalled.lower_bound) == ("feasible", 0)


def test_scalings_of_the_published_example():
    result = example("three_blocks", 3).solve(tol=1e-3)
    assert result.scalings == pytest.approx([1, 0.3738, 1], rel=5e-3)
    norms = abs(long_impulse(result.closed_loop)).sum(axis=2)
    assert norms @ result.scalings / result.scalings == pytest.approx(result.gamma)


@pytest.mark.parametrize("method", ["cones", "mccormick"])
def test_the_bound_covers_scalings_outside_any_box(method):
    result = example("scaling_outside_box", 2).solve(method=method, tol=1e-3)
    assert result.status == "optimal" and result.lower_bound < 0.52964 and result.gamma < 0.5302


def test_the_papers_relaxation_gives_its_table():
    result = example("three_blocks", 3).solve(method="mccormick", taps=25, horizon=50, tol=0.15)
    found = {
        tuple(np.round([*row.low, row.high[0]], 3)): row.lower_bound
        for row in result.info.relaxations
    }
    # Rows 1, 4 and 7 of Table I. The upper end of d2 has no effect on them, and where it is cut
    # depends on multipliers that are not unique.
    printed = {(0.01, 0.01, 100): 0.9353, (1, 0.01, 100): 2.55, (0.01, 0.01, 0.1): 9.3534}
    for box, value in printed.items():
        assert 0.992 * value < found[box] < 0.997 * value
    assert result.info.table().splitlines()[0].split()[:3] == ["It.", "low", "high"]
    with pytest.raises(rl.OptionError, match="mccormick"):
        example("dk_stall_2", 2).solve().info.table()


@pytest.mark.parametrize(("seed", "size", "controls"), [(0, 2, 1), (1, 3, 1), (2, 2, 2), (1, 3, 2)])
def test_no_sampled_scaling_beats_the_bound(seed, size, controls):
    P = random_plant(seed, nz=size, nw=size, nmeas=controls, ncon=controls, pole_radius=0.5)
    result = rl.RobustL1BB(P, controls, controls, blocks=[1] * size).solve()
    assert (result.status, result.bound_scope) == ("optimal", "all")
    rng = np.random.default_rng(seed)
    for spread in (0.0, 0.05, 0.3, 1.0):
        d = np.maximum(result.scalings, 1e-3) * 10 ** rng.normal(0, spread, size)
        value = scaled_optimum(P, 1 / d, d, controls)
        assert value >= result.lower_bound
        assert spread or value <= 1.01 * result.gamma


@pytest.mark.parametrize("seed", range(3))
def test_methods_agree_on_unstable_plants_with_non_square_blocks(seed):
    P = random_plant(seed, nz=3, nw=3, pole_radius=1.3, d22=True)
    design = rl.RobustL1BB(P, 1, 1, blocks=[rl.DynamicBlock(2, 1), rl.DynamicBlock(1, 2)])
    results = [design.solve(method=method, tol=0.03) for method in ("cones", "mccormick", "dk")]
    assert [result.status for result in results] == ["optimal", "optimal", "feasible"]
    assert max(each.lower_bound for each in results) <= min(each.gamma for each in results)
    norms = abs(long_impulse(P.lft(results[0].controller, 1, 1))).sum(axis=2)
    R = np.column_stack([norms[:, :2].sum(axis=1), norms[:, 2]])
    radii = [max(abs(np.linalg.eigvals(R[[0, row]]))) for row in (1, 2)]
    assert results[0].gamma == pytest.approx(max(radii))


@pytest.mark.parametrize(
    ("name", "block", "optimum"), [("multiblock", 2, 71.1146), ("third_order", 1, 3.01155)]
)
def test_one_block_is_the_nominal_problem(name, block, optimum):
    result = rl.RobustL1BB(getattr(rl.examples, name)(), blocks=[block]).solve()
    assert (result.status, result.bound_scope) == ("optimal", "all")
    assert result.lower_bound <= optimum <= result.gamma * (1 + 1e-5)


def test_a_slow_zero_in_a_square_plant():
    P = random_plant(1, nmeas=2, ncon=2, pole_radius=0.6)
    result = rl.RobustL1BB(P, 2, 2, blocks=[1, 1]).solve()
    d = result.scalings
    assert result.status == "optimal"
    assert result.lower_bound <= scaled_optimum(P, 1 / d, d, 2) <= 1.01 * result.gamma


def test_units_do_not_matter():
    P = rl.examples.dk_stall_3()
    left, right = np.array([[1e9], [1e3], [1e-2], [1e4]]), np.array([1e-6, 1, 1e5, 1e-7])
    skewed = ct.ss(P.A, P.B * right, left * P.C, left * P.D * right, 1)
    result = rl.RobustL1BB(skewed, 1, 1, blocks=[1, 1, 1]).solve()
    assert result.status == "optimal" and result.lower_bound <= 2424.46 <= result.gamma


def test_degenerate_plants():
    P = rl.examples.dk_stall_3()
    idle = ct.ss(P.A, P.B * [1, 1, 1, 0], P.C, P.D * [1, 1, 1, 0], 1)
    for method in ("cones", "mccormick"):
        result = rl.RobustL1BB(idle, 1, 1, blocks=[1, 1, 1]).solve(method=method, tol=0.1)
        assert result.status == "optimal"
        assert result.gamma == pytest.approx(plain_radius(P[:3, :3]))
    # Doing nothing is perfectly robust when the plant is stable and nothing is asked for.
    P, blocks = rl.uncertain_plant(ct.tf([1], [1, -0.5], 1), at_input=0.1, at_output=0.1)
    result = rl.RobustL1BB(P, blocks=blocks).solve()
    assert (result.status, result.gamma) == ("optimal", 0)


def test_zeros_on_the_unit_circle_narrow_the_scope():
    P, blocks = rl.uncertain_plant(ct.tf([1], [1, -1], 1), at_output=0.4)
    result = rl.RobustL1BB(P, blocks=blocks).solve()
    # T(1) = 1 for every stabilizing controller, and T = 1/z attains it.
    assert result.gamma == pytest.approx(0.4, rel=1e-2) and result.lower_bound <= 0.4
    assert result.bound_scope == "q_bound" and result.info.q_bound > 0


def test_an_integrator_does_not_send_the_search_into_a_corner():
    G, W = ct.tf([1], [1, 1, 0]).sample(0.5), ct.tf([0.15, 0.15], [1, 0.05]).sample(0.5)
    P, blocks = rl.uncertain_plant(G, W, 0.05, at_input=0.1, at_output=0.1)
    result = rl.RobustL1BB(P, blocks=blocks).solve()
    assert result.status == "optimal" and result.info.iterations < 200
    assert rl.l1norm(ct.feedback(G * result.controller)) < np.inf


def test_given_sizes_and_q_bound():
    P, design = rl.examples.dk_stall_3(), example("dk_stall_3", 3)
    result = design.solve(taps=2, horizon=30, tol=1e-3)
    d = result.scalings
    expected = scaled_optimum(P, 1 / d, d, taps=2, horizon=30)
    assert result.info.program_value == pytest.approx(expected, rel=1e-3)
    assert (result.info.taps, result.info.horizon) == (2, 30) and result.lower_bound <= 2.4245
    Q = ct.feedback(result.controller, P[3, 3], sign=1)
    assert abs(plain_impulse(Q, 20)[:, :, 2:]).max() < 1e-9

    result = design.solve(q_bound=0.1)
    assert (result.status, result.bound_scope, result.info.q_bound) == ("optimal", "q_bound", 0.1)
    assert abs(long_impulse(ct.feedback(result.controller, P[3, 3], sign=1))).sum() <= 0.1 + 1e-6
    assert result.lower_bound > 2.43


def test_the_worst_case_gain_is_minimized():
    P, blocks = rl.uncertain_plant(ct.tf([1], [1, -0.5], 1), ct.tf([0.3, 0], [1, -0.8], 1), 0.1,
                                   at_input=0.5)  # fmt: skip
    design = rl.RobustL1BB(P, blocks=blocks)
    best, usual = design.solve(method="worst_case", tol=1e-3), design.solve(tol=1e-3)
    N = abs(long_impulse(best.closed_loop)).sum(axis=2)
    assert best.status == "optimal"
    assert best.gamma == pytest.approx(max(N[1:, 1] + N[1:, 0] * N[0, 1] / (1 - N[0, 0])))
    assert best.lower_bound <= usual.robustness.worst_case_gain
    # Dividing the errors by the least worst-case gain makes the least spectral radius 1.
    rows = np.array([[1], [1 / best.gamma], [1 / best.gamma], [1]])
    edge = rl.RobustL1BB(ct.ss(P.A, P.B, rows * P.C, rows * P.D, 1), 1, 1, blocks=blocks)
    assert edge.solve(tol=1e-3).gamma == pytest.approx(1, abs=2e-3)


def unstable_design(uncertainty, weight, block=None):
    """With a pole at 1.2, the least |T|_1 is 1.2: robust stability needs uncertainty < 1/1.2."""
    P, blocks = rl.uncertain_plant(ct.tf([1], [1, -1.2], 1), weight, at_input=uncertainty)
    return rl.RobustL1BB(P, blocks=[block or blocks[0], blocks[1]])


def test_verdicts():
    def verdicts(result):
        return result.robust_stability, result.robust_performance

    assert verdicts(unstable_design(0.1, 0.1).solve()) == ("met", "met")
    assert verdicts(unstable_design(0.8, 1).solve()) == ("met", "impossible")
    hopeless = unstable_design(0.9, 1).solve()
    assert verdicts(hopeless) == ("impossible", "impossible")
    assert "impossible for any controller" in repr(hopeless)
    real = unstable_design(0.9, 1, rl.RealParameter()).solve()
    assert verdicts(real) == ("undecided", "undecided") and "conservatively" in repr(real)
    assert verdicts(example("dk_stall_2", 2).solve(method="dk")) == ("undecided", None)
    assert verdicts(example("dk_stall_3", 3).solve()) == ("impossible", None)

    # The loop of least |T|_1 also has the least |S|_1, which is 2.2.
    narrow = unstable_design(0.8, 1).solve(method="worst_case")
    assert narrow.lower_bound <= 2.2 / (1 - 0.8 * 1.2) <= narrow.gamma * (1 + 1e-6)
    with pytest.raises(rl.InfeasibleError, match="needs robust stability"):
        unstable_design(0.9, 1).solve(method="worst_case")


@pytest.mark.parametrize("stop", [OutOfTime, KeyboardInterrupt])
def test_a_search_cut_short_has_a_design_and_a_useful_bound(monkeypatch, recwarn, stop):
    design = rl.RobustL1BB(random_plant(0, nz=5, nw=5, pole_radius=0.6), 1, 1, blocks=[1] * 5)
    calls = []

    def checkpoint(self, reserve=0.0):
        if len(calls) == limit:
            raise stop
        calls.append(None)

    monkeypatch.setattr(Budget, "checkpoint", checkpoint)
    limit = -1
    whole = design.solve(tol=1e-3)
    limit = len(calls) // 2
    calls.clear()
    result = design.solve(tol=1e-3)
    assert result.status == ("time_limit" if stop is OutOfTime else "interrupted")
    assert len(recwarn) == (stop is KeyboardInterrupt)
    assert 0.7 * whole.gamma < result.lower_bound <= whole.gamma
    assert result.gamma == pytest.approx(plain_radius(result.closed_loop))


@pytest.mark.parametrize("options", [{}, {"method": "dk"}, {"taps": 5}])
def test_no_time_at_all_still_gives_a_verified_design(options):
    result = example("three_blocks", 3).solve(time_limit=1e-9, **options)
    assert result.status == "time_limit"
    assert result.gamma == pytest.approx(plain_radius(result.closed_loop))


def test_another_solver():
    result = example("dk_stall_2", 2).solve(solver="clarabel")
    assert (result.status, result.info.solver) == ("optimal", "clarabel")
    assert result.lower_bound <= 0.581482 <= result.gamma * (1 + 1e-5)


def test_results_pickle_and_reduce():
    result = pickle.loads(pickle.dumps(example("three_blocks", 3).solve()))
    small = result.reduce(tol=0.005)
    assert small.controller.nstates < result.controller.nstates
    assert small.gamma == pytest.approx(plain_radius(small.closed_loop))
    assert small.robustness.spectral_radius == pytest.approx(small.gamma)
    assert small.gamma <= 1.005 * result.gamma


@pytest.mark.parametrize("method", ["cones", "mccormick"])
@pytest.mark.parametrize(("name", "size"), [("scaling_outside_box", 2), ("three_blocks", 3)])
def test_plots(name, size, method):
    result = example(name, size).solve(method=method, tol=0.05)
    assert "stability margin" in result.plot().axes[0, 0].get_title()
    (patches,) = result.plot("regions").axes[0, 0].collections
    assert patches.get_label().startswith("ruled out")


def test_the_default_plot_shows_the_loop_under_uncertainty():
    G = ct.tf([1], [1, -0.5], 0.1)
    P, blocks = rl.uncertain_plant(G, 0.2, at_output=0.3)
    result = rl.RobustL1BB(P, blocks=blocks).solve()
    responses, guarantee = result.plot().axes[0]
    drawn = [line.get_ydata()[:5] for line in responses.lines]
    for gain in (0.7, 1.0, 1.3):
        error = 0.2 * ct.feedback(1, gain * ct.ss(G) * result.controller)
        expected = ct.step_response(error, 0.1 * np.arange(5)).outputs
        assert any(np.allclose(line, expected) for line in drawn)
    report, (sizes, gains) = result.robustness, guarantee.lines[0].get_data()
    assert gains[0] == pytest.approx(report.nominal_gain)
    assert np.interp(1, sizes, gains) == pytest.approx(report.worst_case_gain, rel=1e-3)


def test_bad_input():
    P = rl.examples.three_blocks()
    with pytest.raises(rl.PlantError, match=r"cover 2 channel.* has 3 of w"):
        rl.RobustL1BB(P, blocks=[1, 1])
    design = rl.RobustL1BB(P, blocks=[1, 1, 1])
    for options, message in [
        ({"method": "fast"}, "method must be"),
        ({"method": "worst_case"}, "PerformanceBlock"),
        ({"taps": 9, "horizon": 3}, "horizon=3"),
        ({"taps": 10**6}, "size limit"),
        ({"q_bound": -1}, "q_bound"),
    ]:
        with pytest.raises(rl.OptionError, match=message):
            design.solve(**options)
    with pytest.raises(rl.OptionError, match="two or three blocks"):
        design.solve(method="dk").plot("regions")


def test_an_optimum_of_infinite_gain_gives_a_controller_that_can_be_closed():
    # With a biproper minimum-phase G, high gain makes S = 0 and T = 1: the radius is the weight.
    P, blocks = rl.uncertain_plant(ct.tf([1, -0.2], [1, -0.5], 1), 1, at_input=0.1)
    result = rl.RobustL1BB(P, blocks=blocks).solve()
    assert result.lower_bound <= 0.1 <= result.gamma <= 0.101
    assert plain_radius(P.lft(result.controller)) == pytest.approx(result.gamma, rel=1e-6)


def test_dk_iteration_keeps_q_short_under_a_slow_weight():
    G = ct.ss(ct.tf([900], [1, 0, -900]) * ct.tf([1], [0.002, 1])).sample(0.005)
    weight = 0.05 * ct.ss(ct.tf([0.1, 3], [1, 3])).sample(0.005)
    P, blocks = rl.uncertain_plant(G, weight, at_input=0.25, at_output=0.03)
    result = rl.RobustL1BB(P, blocks=blocks).solve(method="dk")
    assert result.status == "feasible" and result.info.taps < 50


def test_a_result_can_be_analyzed_and_says_what_it_is():
    result = example("dk_stall_2", 2).solve()
    assert rl.robustness(result, [1, 1]).spectral_radius == pytest.approx(result.gamma)
    assert repr(result).startswith("RobustL1BB: optimal") and "(spectral radius)" in repr(result)
    assert "but by the unreduced one" in repr(result.reduce(order=0))
