import pickle
import warnings

import control as ct
import flint
import numpy as np
import pytest
import scipy.linalg as sla
import scipy.stats
from reference import long_impulse, random_plant

import robustl1 as rl
from robustl1.certificates.bound import ALL, Bound
from robustl1.engines.riccati import bounds, h2, hinf
from robustl1.runtime.budget import Budget
from robustl1.systems import riccati_game as game

s = ct.tf("s")


def plant_in(dt, seed, zero=(), **sizes):
    """An unstable plant with every D block, less those named in ``zero``."""
    sizes = {"n": 3, "nz": 3, "nw": 3, "nmeas": 2, "ncon": 2} | sizes
    P = random_plant(seed, pole_radius=1.2, d22=True, **sizes)
    D, nz, nw = P.D.copy(), sizes["nz"], sizes["nw"]
    blocks = {"11": np.s_[:nz, :nw], "12": np.s_[:nz, nw:], "21": np.s_[nz:, :nw]}
    for name in zero:
        D[blocks[name]] = 0
    return rl.GeneralizedPlant(ct.ss(P.A, P.B, P.C, D, dt), sizes["nmeas"], sizes["ncon"])


def parts(P):
    nz, nw = P.noutputs - P.nmeas, P.ninputs - P.ncon
    B, C, D = P.B, P.C, P.D
    return P.A, B[:, :nw], B[:, nw:], C[:nz], C[nz:], D[:nz, :nw], D[:nz, nw:], D[nz:, :nw]


def loop_norm(P, K):
    loop = P.lft(K, P.ncon, P.nmeas)
    poles = loop.poles()
    assert np.all(abs(poles) < 1 if P.dt else poles.real < 0)
    return ct.linfnorm(loop)[0]


def lmi_optimum(P):
    """The conditions of Gahinet and Apkarian, which hold for singular plants too."""
    import cvxpy as cp

    A, B1, B2, C1, C2, D11, D12, D21 = parts(P)
    R, S = (cp.Variable(A.shape, symmetric=True) for _ in range(2))
    gamma, eye = cp.Variable(), np.eye(len(A))
    constraints = [cp.bmat([[R, eye], [eye, S]]) >> 0]
    for X, a, b, c, d, free in (
        (R, A, B1, C1, D11, np.vstack([B2, D12])),
        (S, A.T, C1.T, B1.T, D11.T, np.vstack([C2.T, D21.T])),
    ):
        nz, nw = d.shape
        if P.dt:
            top = [[a @ X @ a.T - X, a @ X @ c.T], [c @ X @ a.T, c @ X @ c.T - gamma * np.eye(nz)]]
        else:
            top = [[a @ X + X @ a.T, X @ c.T], [c @ X, -gamma * np.eye(nz)]]
        N = sla.null_space(free.T)
        side = N.T @ np.vstack([b, d])
        constraints.append(
            cp.bmat([[N.T @ cp.bmat(top) @ N, side], [side.T, -gamma * np.eye(nw)]]) << 0
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return cp.Problem(cp.Minimize(gamma), constraints).solve(solver="CLARABEL")


@pytest.mark.parametrize("dt", [0, 0.5])
@pytest.mark.parametrize("zero", [(), ("12",), ("21",), ("11", "12", "21")])
@pytest.mark.parametrize("seed", range(2))
def test_both_bounds_enclose_the_optimum_of_the_linear_matrix_inequalities(dt, zero, seed):
    P = plant_in(dt, seed, zero, n=5)
    result, optimum = rl.hinfsyn(P), lmi_optimum(P)
    assert result.status == "optimal"
    assert result.lower_bound <= optimum * (1 + 1e-5)
    assert result.gamma == pytest.approx(optimum, rel=1.1e-2)
    assert result.gamma == pytest.approx(loop_norm(P, result.controller), rel=1e-5)
    assert result.controller.dt == dt
    assert any("regularized" in note for note in result.info.notes) == bool(zero and not dt)


@pytest.mark.parametrize("dt", [0, True])
def test_redundant_controls_and_measurements(dt):
    P = plant_in(dt, 3, nz=2, nw=1, ncon=3, nmeas=2)
    # A measured disturbance and a spare control make it as easy as can be.
    result = rl.hinfsyn(P)
    assert result.status == "optimal"
    assert loop_norm(P, result.controller) <= result.info.floor


@pytest.mark.parametrize("dt", [0, True])
@pytest.mark.parametrize("synthesis", [rl.hinfsyn, rl.h2syn])
def test_units_do_not_matter(dt, synthesis):
    P = plant_in(dt, 5, ("11", "21"))
    t, rows = np.array([1e4, 1, 1e-3]), np.array([[1e3]] * 3 + [[1e-4], [1e2]])
    cols = np.array([1e2] * 3 + [1e4, 1e-3])
    A, B, C = P.A * t / t[:, None], P.B / t[:, None] * cols, rows * P.C * t
    plain, scaled = synthesis(P), synthesis(ct.ss(A, B, C, rows * P.D * cols, dt), 2, 2)
    assert scaled.status == "optimal"
    assert scaled.lower_bound == pytest.approx(1e5 * plain.lower_bound, rel=1e-3)


def test_unpenalized_control():
    A, B = [[-0.01, -0.992], [0, -0.75]], [[0.992, 0], [0, 1]]
    result = rl.hinfsyn(ct.ss(A, B, [[1, -0.8], [0, -1]], [[0.8, 0], [1, 0]]), 1, 1)
    assert result.lower_bound <= 0.8 <= result.gamma <= 0.809
    assert "D12" in result.info.notes[0]


def test_double_integrator_without_noise():
    A, B = [[0, 1, 0], [0, 0, 0], [0, 0, -100]], [[0, 0], [1, 1], [0, 1]]
    C, D = [[1, 0, 0], [0, 0, -990], [1, 0, 0]], [[0, 0], [0, 10], [0, 0]]
    P = rl.GeneralizedPlant(ct.ss(A, B, C, D), 1, 1)
    result = rl.hinfsyn(P)
    assert result.status == "optimal"
    assert loop_norm(P, result.controller) < 0.305
    assert "D21" in result.info.notes[0]


def test_right_half_plane_zero_fixes_the_weighted_sensitivity():
    # S = 1 at the zero, so the optimum is |W1(2)|.
    result = rl.mixsyn((2 - s) / (s + 1) ** 2, (0.1 * s + 1) / (s + 0.1))
    assert result.lower_bound <= 1.2 / 2.1 <= result.gamma
    assert result.status == "optimal"


@pytest.mark.parametrize(
    ("G", "W1"),
    [(s / (s + 1), 3 / (s + 1)), (ct.tf([1, -1], [1, 0.5], 1), ct.tf([1.5, 0], [1, -0.5], 1))],
)
def test_zero_on_the_boundary_fixes_the_sensitivity_there(G, W1):
    result = rl.mixsyn(G, W1)
    assert result.lower_bound <= 3 <= result.gamma
    assert result.status == "optimal"


@pytest.mark.parametrize("G", [1 / s**2, ct.tf([1], [1, 0, -1], 1), 1 / (s**2 + 1)])
def test_model_with_poles_on_the_boundary(G):
    result = rl.mixsyn(G, 0.5, 0.3)
    assert result.status == "optimal"
    assert ("unit circle" if G.dt else "imaginary axis") in result.info.notes[0]
    assert loop_norm(result.plant, result.controller) == pytest.approx(result.gamma, rel=1e-5)


def test_state_that_relaxes_to_an_integrator_gives_no_false_bound():
    A, B = [[0, 0], [0, 1.0546]], [[0, 0, -0.0623, 0], [-1.9435, 0, 0, -0.5618]]
    C = [[0, -1.6201], [0.3106, 0], [0, 0], [0, -0.6684], [0, 0], [0.7002, 0]]
    D = np.zeros((6, 4))
    D[1, 1:], D[2, 2] = [0.4854, 0.5326, -1.0786], 0.1079
    result = rl.hinfsyn(ct.ss(A, np.insert(B, 1, [-1.5112, 0], 1), C, np.insert(D, 1, 0, 1)), 3, 3)
    assert result.status == "optimal"
    assert result.lower_bound == pytest.approx(2.618, rel=1e-3)


def test_discrete_mixed_sensitivity():
    G = ct.tf([1], [1, -1.2], 0.1)
    K, _, gamma, _ = rl.mixsyn(G, ct.tf([0.5, -0.25], [1, -0.95], 0.1), 0.1, tol=1e-5)
    assert gamma == pytest.approx(0.6093, abs=1e-4)
    assert K.dt == 0.1
    assert max(abs(ct.feedback(G * K).poles())) < 1


def test_backing_off_keeps_the_poles_slow():
    G, W1 = ct.tf([200], [0.025, 1.0025, 10.1, 1]), ct.tf([2 / 3, 10], [1, 0.001])
    asked = rl.mixsyn(G, W1, 1, gamma=1.5)
    assert asked.gamma == pytest.approx(1.481, abs=1e-3)
    assert max(abs(asked.controller.poles())) == pytest.approx(56, abs=1)
    assert asked.status == "feasible"
    for tol, fastest in ((1e-2, 1e3), (1e-4, 1e2), (1e-5, 1e2)):
        result = rl.mixsyn(G, W1, 1, tol=tol)
        assert result.status == "optimal"
        assert result.lower_bound == pytest.approx(1.3659, abs=2e-4)
        assert max(abs(result.controller.poles())) < fastest


@pytest.mark.parametrize("seed", range(4))
def test_a_runaway_pole_is_dropped_whatever_the_rounding(seed):
    P = rl.augw(ct.tf([200], [0.025, 1.0025, 10.1, 1]), ct.tf([2 / 3, 10], [1, 0.001]), 1)
    rng = np.random.default_rng(seed)
    moved = (M * (1 + 2e-16 * rng.integers(-2, 3, M.shape)) for M in (P.A, P.B, P.C, P.D))
    assert max(abs(rl.hinfsyn(ct.ss(*moved), 1, 1, tol=1e-5).controller.poles())) < 100


def test_improper_weight_is_named():
    with pytest.raises(rl.PlantError, match="W3 is improper"):
        rl.mixsyn(1 / (s + 1) ** 2, (0.5 * s + 1) / (s + 0.01), 0.1, s)


def test_plant_without_performance_channels():
    with pytest.raises(rl.PlantError, match="no disturbance w and no error z"):
        rl.hinfsyn(1 / (s + 1) ** 3, 1, 1)


def test_duplicated_integrators_are_named():
    A = np.kron(np.eye(4), [[0, 1], [0, 0]])
    B, C = np.kron(np.tile(np.eye(2), (2, 1)), [[0], [1]]), np.kron(np.eye(2), [1, 0, 1, 0])
    with pytest.raises(rl.PlantError, match=r"s = 0.*duplicated.*8 states.*has 2"):
        rl.hinfsyn(ct.ss(A, B, C, 0), 1, 1)


def test_hidden_integrator_is_named():
    A = np.diag([0, -0.033, 0, 0, -0.001, -100])
    A[0, 1], A[1, 2], A[2, 3], A[3, 1], A[3, 2], A[4, 2] = 1, -3.3, 1, 0.033, 13, 0.0042
    B = [[0, 0], [0, 0.33], [0, 0], [0, -0.33], [0.0042, 0], [0, 0.54]]
    C = [[0, 0, 1.8e-5, 0, 0.0042, 0], [0, 0, 0, 0, 0, 0.54], [0, 0, -1, 0, 0, 0]]
    with pytest.raises(rl.PlantError, match=r"not detectable.*s = 0, carried by state x\[0\]"):
        rl.hinfsyn(ct.ss(A, B, C, [[1.8e-5, 0], [0, -0.003], [-1, 0]]), 1, 1)


def test_duplicated_stable_modes_stay_out_of_the_controller():
    P = rl.augw(1 / (s + 1), 1 / (s + 0.1), 0.2)
    twice = 0.5 * ct.ss(P) + 0.5 * ct.ss(P)
    result = rl.hinfsyn(twice, 1, 1)
    assert (twice.nstates, result.controller.nstates) == (4, 2)
    assert "2 duplicated" in result.info.notes[0]
    assert result.gamma == pytest.approx(rl.hinfsyn(P).gamma, rel=1e-2)


def test_static_plant_meets_parrotts_bound():
    result = rl.hinfsyn(ct.ss([], [], [], [[1, 2, 0], [3, 4, 1], [0, 1, 0]]), 1, 1, tol=1e-6)
    assert result.gamma == pytest.approx(np.sqrt(10), rel=2e-6)


def test_unreachable_gamma_reports_the_best_one():
    P = ct.ss(-1, [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    for call in (rl.hinfsyn, rl.HinfParameterization):  # the optimum is sqrt(3) - 1
        with pytest.raises(rl.InfeasibleError, match=r"No controller reaches.*norm is 0\.73"):
            call(P, 1, 1, gamma=0.7)
    assert rl.hinfsyn(P, 1, 1, 0.7321).gamma <= 0.7321


@pytest.mark.parametrize("synthesis", [rl.hinfsyn, rl.h2syn])
def test_time_limit_still_gives_a_verified_controller(synthesis, ticking_clock):
    P = plant_in(0, 0, ("11", "12"))
    result = synthesis(P, time_limit=1e-6)
    assert result.status == "time_limit"
    assert loop_norm(P, result.controller) < np.inf


def test_interrupt_returns_the_controller_so_far(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(hinf, "hinf_bounds", interrupt)
    with pytest.warns(rl.RobustL1Warning, match="interrupted"):
        result = rl.hinfsyn(plant_in(0, 0))
    assert result.status == "interrupted"
    assert loop_norm(result.plant, result.controller) == pytest.approx(result.gamma, rel=1e-6)


@pytest.mark.parametrize("option", [{"gamma": -1}, {"tol": 0}, {"time_limit": "long"}])
def test_bad_options_are_named(option):
    with pytest.raises(rl.OptionError, match=next(iter(option))):
        rl.hinfsyn(plant_in(0, 0), **option)


def test_huge_gamma_gives_the_h2_controller():
    P = plant_in(True, 0)
    assert rl.hinfsyn(P, gamma=1e300).controller(1j) == pytest.approx(rl.h2syn(P).controller(1j))


def test_result_pickles_and_plots():
    result = pickle.loads(pickle.dumps(rl.hinfsyn(plant_in(0, 0))))
    curve = result.plot().axes[0, 0].lines[0].get_ydata()
    assert max(curve) == pytest.approx(result.gamma, rel=1e-2)


@pytest.mark.parametrize("seed", range(3))
def test_continuous_h2_agrees_with_slicot(seed):
    P = plant_in(0, seed, ("11",))
    result = rl.h2syn(P)
    assert result.gamma == pytest.approx(ct.norm(P.lft(ct.h2syn(P, 2, 2)), 2), rel=1e-7)
    assert result.gap < 2e-5
    assert not result.info.notes


@pytest.mark.parametrize("zero", [(), ("12", "21")])
def test_discrete_h2_agrees_with_least_squares_over_long_filters(zero):
    P = plant_in(1, 1, zero, nz=2, nw=2, nmeas=1, ncon=1)
    P = rl.GeneralizedPlant(ct.ss(0.5 * P.A, P.B, P.C, P.D, 1), 1, 1)
    h, length = long_impulse(P), 200
    through = [[np.convolve(h[i, 2], h[2, j])[:length] for j in range(2)] for i in range(2)]
    M = np.vstack([sla.toeplitz(c, np.zeros(80)) for row in through for c in row])
    optimum = np.sqrt(np.linalg.lstsq(M, h[:2, :2, :length].ravel())[1][0])
    result = rl.h2syn(P)
    assert result.gamma == pytest.approx(optimum, rel=1e-5)
    assert result.lower_bound == pytest.approx(optimum, rel=2e-5)


def test_cheap_control_h2_pays_for_the_unstable_zero():
    # With z = w / (s + 1) + u (s - 2) / (s + 1)^2, the value 1/3 at s = 2 stays: norm 2/3.
    P = ct.combine_tf([[1 / (s + 1), (s - 2) / (s + 1) ** 2], [1, 0]])
    result = rl.h2syn(P, 1, 1)
    assert result.lower_bound == pytest.approx(2 / 3, rel=1e-4)
    assert 2 / 3 <= result.gamma <= 2 / 3 / 0.99
    assert "regularized" in result.info.notes[0]


def test_h2_cancels_feedthrough_if_it_can():
    result = rl.h2syn(ct.ss(-1, [[1, 0.3]], [[1], [0.5]], [[0.7, 3], [2, 0.1]]), 1, 1)
    assert abs(result.plant.lft(result.controller).D).max() < 1e-14
    assert ct.norm(result.closed_loop, 2) == pytest.approx(result.gamma, abs=1e-7)
    with pytest.raises(rl.InfeasibleError, match="D11"):
        rl.h2syn(plant_in(0, 0))


@pytest.mark.parametrize("dt", [0, 0.1, True])
@pytest.mark.parametrize("strictly_proper", [False, True])
def test_random_systems_lie_inside_the_ball(dt, strictly_proper):
    rng, norms = np.random.default_rng(0), []
    for order in [0, 1, 2, 3, 6] * 8:
        outputs, inputs = rng.integers(1, 4, 2)
        Q = rl.random_stable_system(
            order, outputs, inputs, gamma=3, dt=dt, strictly_proper=strictly_proper, seed=rng
        )
        assert (Q.nstates, Q.noutputs, Q.ninputs, Q.dt) == (order, outputs, inputs, dt)
        assert Q.D.any() != strictly_proper
        assert np.all(abs(Q.poles()) < 1)  # by the default radius, in continuous time too
        assert dt or np.all(Q.poles().real < 0)
        norms.append(ct.linfnorm(Q)[0] if order else np.linalg.norm(Q.D, 2))
    assert 1.5 < max(norms) < 3


def test_random_gains_are_uniform_and_seeded():
    rng = np.random.default_rng(0)
    radii = [np.linalg.norm(rl.random_stable_system(0, 2, 2, seed=rng).D, 2) for _ in range(400)]
    assert scipy.stats.kstest(np.array(radii) ** 4, "uniform").pvalue > 0.01
    assert np.array_equal(*(rl.random_stable_system(2, seed=4).A for _ in range(2)))


@pytest.mark.parametrize("dt", [0, 0.2])
@pytest.mark.parametrize("zero", [(), ("12", "21")])
@pytest.mark.parametrize("seed", range(3))
def test_every_q_in_the_ball_gives_a_controller_that_meets_gamma(dt, zero, seed):
    P = plant_in(dt, seed, zero, nmeas=1 + seed % 2, ncon=2 - seed // 2)
    gamma = 1.3 * rl.hinfsyn(P).gamma
    controllers = rl.HinfParameterization(P, gamma=gamma)
    for order in range(4):
        Q = rl.random_stable_system(order, P.ncon, P.nmeas, dt=dt, seed=order)
        edge = Q * (gamma / rl.hinfnorm(Q))
        assert loop_norm(P, controllers.controller(0.999 * edge)) < gamma
        if not controllers.notes:  # no controller is left out: just outside the ball, gamma fails
            outside = P.lft(
                controllers.generator.lft(1.02 * edge, P.ncon, P.nmeas), P.ncon, P.nmeas
            )
            assert rl.hinfnorm(outside) > gamma


def test_generator_is_that_of_the_lemma_on_a_regular_plant():
    A, b1, B2, c1, C2 = ([[0, 1], [1, -1]], [[1], [2]], [[0], [1]], [[1, 1]], [[1, 0]])
    A, b1, B2, c1, C2, gamma = *map(np.array, (A, b1, B2, c1, C2)), 12.0
    R = np.diag([-(gamma**2), 1])
    X = sla.solve_continuous_are(A, np.hstack([b1, B2]), c1.T @ c1, R)
    Y = sla.solve_continuous_are(A.T, np.vstack([c1, C2]).T, b1 @ b1.T, R)
    Z = np.linalg.inv(np.eye(2) - Y @ X / gamma**2)
    A_K = A + (b1 @ b1.T / gamma**2 - B2 @ B2.T) @ X - Z @ Y @ C2.T @ C2
    lemma = ct.ss(
        A_K, np.hstack([Z @ Y @ C2.T, Z @ B2]), np.vstack([-B2.T @ X, -C2]), 1 - np.eye(2)
    )
    D = [[0, 0, 0], [0, 0, 1], [0, 1, 0]]
    P = ct.ss(A, np.hstack([b1, 0 * b1, B2]), np.vstack([c1, 0 * c1, C2]), D)
    generator = rl.HinfParameterization(P, 1, 1, gamma=gamma).generator
    np.testing.assert_allclose(generator([0.3j, 2j]), lemma([0.3j, 2j]), rtol=1e-8)


@pytest.mark.parametrize(
    ("Q", "message"),
    [
        (5, "norm of 5"),
        (1 / (s - 1), "unstable"),
        ([[0, 0]], "size"),
        (ct.tf(1, [1, 0], 1), "sample"),
    ],
)
def test_bad_q_is_refused(Q, message):
    controllers = rl.HinfParameterization(rl.augw(1 / (s + 1), 0.5, 0.5), gamma=2)
    with pytest.raises(rl.PlantError, match=message):
        controllers.controller(Q)


@pytest.mark.parametrize(("dt", "zero"), [(0, ()), (1, ()), (1, ("12", "21"))])
def test_doubling_agrees_with_the_matrix_inequalities(dt, zero, monkeypatch):
    def refuse(*args, **kwargs):
        raise np.linalg.LinAlgError

    P = plant_in(dt, 1, zero)
    optimum = lmi_optimum(P)
    monkeypatch.setattr(game, "_LARGE", 0)
    monkeypatch.setattr(game.slycot, "sb02od", refuse)
    monkeypatch.setattr(game.sla, "solve_discrete_are" if dt else "solve_continuous_are", refuse)
    K = rl.HinfParameterization(P, gamma=1.002 * optimum).controller()
    assert loop_norm(P, K) == pytest.approx(optimum, rel=2e-3)


@pytest.mark.parametrize("dt", [0, 1])
def test_a_short_search_lowers_the_norm_while_it_raises_the_bound(dt, monkeypatch):
    monkeypatch.setattr(Budget, "remaining", 1.0)  # of 60 s, and it never runs out
    monkeypatch.setattr(hinf.HinfSearch, "descend", lambda *args: iter(()))
    P = plant_in(dt, 0)
    result = rl.hinfsyn(P)
    assert result.lower_bound <= 1.0001 * lmi_optimum(P)
    assert loop_norm(P, result.controller) <= result.gamma <= 1.02 * result.lower_bound


def test_h2_cancels_feedthrough_whatever_the_units_of_u_and_y():
    P = plant_in(0, 0, nz=2, nw=2)
    units = np.array([1, 1, 1e-6, 1e6])
    scaled = ct.ss(P.A, P.B * units, units[:, None] * P.C, units[:, None] * P.D * units)
    assert rl.h2syn(scaled, 2, 2).gamma == pytest.approx(rl.h2syn(P).gamma, rel=1e-6)


def test_a_zero_optimum_ends_on_a_floor_that_is_stated_and_follows_tol():
    P = ct.ss(-1e-4, [[1, 1]], [[1], [1]], 0)
    result = rl.hinfsyn(P, 1, 1)
    assert (result.status, result.lower_bound) == ("optimal", 0)
    assert loop_norm(result.plant, result.controller) <= result.gamma <= result.info.floor
    assert rl.hinfsyn(P, 1, 1, tol=1e-5).gamma <= 1.001e-3 * result.info.floor
    assert "counts as zero" in result.info.notes[-1]


def exact_gain(P, K, frequency):
    """The gain of a loop with one ``w``, ``u`` and ``y``, computed in 200 bits."""

    def response(S):
        A, B, C, D = (flint.acb_mat(M.tolist()) for M in (S.A, S.B, S.C, S.D))
        return C * (flint.acb_mat((1j * frequency * np.eye(S.nstates)).tolist()) - A).solve(B) + D

    with flint.ctx.workprec(200):
        G, k, y = response(P), response(K)[0, 0], P.noutputs - 1
        u = k * G[y, 0] / (1 - k * G[y, 1])
        return np.linalg.norm([complex(G[i, 0] + G[i, 1] * u) for i in range(y)])


def test_gamma_covers_a_flat_peak_of_an_ill_conditioned_loop():
    rng = np.random.default_rng(178)
    n, _ = rng.integers(1, 7), rng.integers(1, 4, 4)
    A, B, C, D = (rng.normal(size=shape) for shape in [(n, n), (n, 2), (4, n), (4, 2)])
    A, D[:3, 1] = np.triu(A) / np.sqrt(n), 0
    A[0, 0] = 0
    result = rl.hinfsyn(ct.ss(A, B, C, D), 1, 1)
    peak = max(exact_gain(result.plant, result.controller, f) for f in np.geomspace(1e-3, 1e3, 400))
    assert peak <= result.gamma <= peak * (1 + 1e-4)


def test_a_level_that_is_only_not_reached_is_no_verdict(monkeypatch):
    monkeypatch.setattr(bounds, "_refuted", lambda *_: None)
    monkeypatch.setattr(bounds, "_frequency_bound", lambda *_: 0.0)
    P = ct.ss(-1, [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    for call in (rl.hinfsyn, rl.HinfParameterization):
        with pytest.raises(rl.SolverError, match=r"No controller was found.*norm is 0\.73"):
            call(P, 1, 1, gamma=0.7)


def test_a_level_just_below_the_optimum_is_refuted():
    P = ct.ss(-1, [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    with pytest.raises(rl.InfeasibleError) as error:
        rl.hinfsyn(P, 1, 1, (np.sqrt(3) - 1) * (1 - 3e-5))
    assert error.value.proved


def test_a_level_that_time_did_not_allow_gives_a_warning(ticking_clock):
    P = plant_in(0, 0, ("11", "12"))
    level = rl.hinfsyn(P, tol=1e-4).gamma
    with pytest.warns(rl.RobustL1Warning, match="before it reached"):
        result = rl.hinfsyn(P, gamma=level, time_limit=1e-6)
    assert (result.status, result.gamma > level) == ("time_limit", True)


def test_a_bound_that_a_design_refutes_is_reported(monkeypatch):
    monkeypatch.setattr(h2, "h2_bound", lambda *_: Bound(1e3, ALL, "riccati"))
    with pytest.warns(rl.RobustL1Warning, match="refuted"):
        result = rl.h2syn(plant_in(0, 0, ("11",)))
    assert (result.lower_bound, result.status) == (0, "stalled")


@pytest.mark.parametrize("synthesis", [rl.hinfsyn, rl.h2syn])
def test_a_large_channel_that_is_cancelled_does_not_hide_a_small_one(synthesis):
    # u1 cancels w1 exactly. The second loop is regular, and alone it has a norm near 0.7.
    small = ct.ss(-1, [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    large = ct.ss(-1, [[1, 1]], [[1e12], [0]], [[0, 0], [1, 0]])
    order = [0, 2, 3, 1, 4]
    result = synthesis(ct.append(large, small)[order, order], 2, 2)
    optimum = synthesis(small, 1, 1).gamma
    assert result.info.floor < 1e-2 * optimum
    assert result.status != "optimal" or result.gamma < 1.02 * optimum


def test_h2_does_not_hide_the_feedthrough_of_the_open_loop():
    # Without feedback the loop would be w + 0.001 w / (s + 1), whose dynamic part is the smaller.
    result = rl.h2syn(ct.ss(-1, [[1e-3, 1]], [[1], [0]], [[1, 1], [1, 0]]), 1, 1)
    assert result.controller.D.item() == pytest.approx(-1)
    assert any("D11" in note for note in result.info.notes)


def test_h2_sees_a_small_feedthrough_beside_a_large_one():
    P = ct.ss(-1, [[1, 1]], [[1], [1], [1]], [[1, 1], [1e-14, 0], [1, 0]])
    with pytest.raises(rl.InfeasibleError, match="D11"):
        rl.h2syn(P, 1, 1)


@pytest.mark.parametrize("seed", range(6))
def test_discrete_h2_bound_ignores_a_control_without_effect(seed):
    # The last state is the controller's own scratch memory: u2 writes it and y2 reads it.
    P = random_plant(seed, n=3)
    memory = ct.ss(0, 1, 1, 0, P.dt)
    rotation = np.linalg.qr(np.random.default_rng(seed).standard_normal((4, 4)))[0]
    result = rl.h2syn(ct.similarity_transform(ct.append(P, memory), rotation), 2, 2)
    assert result.lower_bound == pytest.approx(rl.h2syn(P, 1, 1).gamma, rel=1e-4)


def test_h2_backs_off_where_the_optimal_loop_cannot_be_verified():
    A = [[2, 1, 3, 1], [1, 0, -2, -2], [2, 1, 1, -2], [2, 2, 1, -1]]
    P = ct.ss(A, np.eye(4)[[3, 2]].T, np.eye(4)[[3, 1]], 0).sample(0.005)
    result = rl.h2syn(P, 1, 1)
    K = result.controller
    with flint.ctx.workprec(2000):
        a, b, c, k, g, h, d = (
            flint.arb_mat(M.tolist()) for M in (P.A, P.B[:, 1:], P.C[1:], K.A, K.B, K.C, K.D)
        )
        blocks = [[a + b * d * c, b * h], [g * c, k]]
        power = flint.arb_mat(
            np.block([[np.array(M.tolist()) for M in r] for r in blocks]).tolist()
        )
        for _ in range(50):
            power = (power * power).mid()
        assert all(abs(entry) < 1e-3 for entry in power.entries())


def test_a_long_dead_time_leaves_the_first_samples_of_the_error():
    # Feedback acts 201 samples late, by when the weighted error has died: 0.1 / sqrt(1 - 0.81).
    delay = ct.ss(np.eye(200, k=-1), np.eye(200, 1), np.eye(200)[-1:], 0, 1)
    P = rl.augw(ct.ss(0.5, 1, 1, 0, 1) * delay, ct.tf([0.1, 0], [1, -0.9], 1), 0.1)
    result = rl.h2syn(P)
    assert result.status == "optimal"
    assert result.gamma == pytest.approx(0.1 / np.sqrt(0.19), rel=1e-6)


def test_a_dead_time_meets_the_bound_of_nehari():
    # No controller changes the first 46 samples of W S. Any others can be made, as u is free.
    delay = ct.ss(np.eye(45, k=-1), np.eye(45, 1), np.eye(45)[-1:], 0, 1)
    result = rl.mixsyn(ct.ss(0.5, 1, 1, 0, 1) * delay, ct.tf([0.1, 0], [1, -0.9], 1))
    optimum = np.linalg.norm(sla.toeplitz(0.1 * 0.9 ** np.arange(46), np.zeros(46)), 2)
    assert result.lower_bound <= optimum <= result.gamma
    assert result.status == "optimal"


def test_the_generator_is_in_the_users_units():
    P = plant_in(0, 0)
    units = np.array([1, 1, 1, 1e-5, 1e4])
    P = ct.ss(P.A, P.B * units, units[:, None] * P.C, units[:, None] * P.D * units)
    controllers = rl.HinfParameterization(P, 2, 2, gamma=2 * rl.hinfsyn(P, 2, 2).gamma)
    Q = np.array([[0.3, -0.2], [0.1, 0.4]])
    M = controllers.generator(1j)
    K = M[:2, :2] + M[:2, 2:] @ Q @ np.linalg.solve(np.eye(2) - M[2:, 2:] @ Q, M[2:, :2])
    np.testing.assert_allclose(controllers.controller(Q)(1j), K, rtol=1e-7)
