"""Purified-output laws, against the paper and against step-by-step simulation."""

import pickle

import control as ct
import cvxpy as cp
import numpy as np
import pytest
from reference import random_plant

import robustl1 as rl

Z2X, Z2U = rl.InitialStateGain("x"), rl.InitialStateGain("u")
D2X, D2U = rl.PeakGain("x"), rl.PeakGain("u")
HX, HU = rl.HinfGain("x", entrywise=True), rl.HinfGain("u", entrywise=True)
exceeds_later = pytest.mark.filterwarnings("ignore:The limits were imposed")


def pendulum(order=8, **problem):
    K = rl.examples.double_pendulum_prefeedback()
    return rl.PurifiedOutputLaw(
        rl.examples.double_pendulum(), order=order, prefeedback=K, **problem
    )


@pytest.mark.parametrize(
    ("order", "value"), [(0, 23.0686), (1, 5.12559), (2, 2.75196), (4, 2.44450), (8, 2.37473)]
)
def test_supply_chain_table(order, value):
    P, K = rl.examples.supply_chain(), rl.examples.supply_chain_prefeedback()
    result = rl.PurifiedOutputLaw(P, order=order, minimize=HX, prefeedback=K).solve(tol=1e-4)
    assert (result.status, result.bound_scope) == ("optimal", "order")
    assert result.gamma == pytest.approx(value, rel=1e-4)
    assert result.lower_bound <= value * (1 + 2e-6)
    assert result.taps.shape == (3, 3, order)


@exceeds_later
@pytest.mark.parametrize(
    ("minimize", "limited", "horizon", "value"),
    [
        (D2X, False, 41, 1.73839),
        (D2X, False, None, 1.76622),
        (Z2X, True, 41, 25.7515),
        (Z2U, True, 41, 161.577),
        (D2U, True, 41, 2.40822),
        (HX, True, 41, 1.40281),
        (HU, True, 41, 1.34172),
    ],
)
def test_pendulum_table(minimize, limited, horizon, value):
    design = pendulum(minimize=minimize, subject_to=[D2X <= 1.9] * limited)
    result = design.solve(tol=1e-4, horizon=horizon)
    assert result.info.program_value == pytest.approx(value, rel=5e-5)
    assert result.lower_bound <= result.info.program_value <= result.gamma * (1 + 1e-6)


def test_aggregated_gain_warns_of_what_its_horizon_misses():
    aggregate = Z2X / 25.8 + Z2U / 161.3 + D2U / 2.46 + HX / 1.64 + HU / 1.48
    design = pendulum(minimize=aggregate, subject_to=[D2X <= 1.9])
    with pytest.warns(rl.RobustL1Warning, match=r"PeakGain\('x'\) is 1.91\d* against 1.9"):
        result = design.solve(tol=1e-4, horizon=51)
    assert result.info.program_value == pytest.approx(6.59836, rel=1e-5)
    achieved = [row.achieved for row in result.specifications]
    assert achieved == pytest.approx([31.60, 197.78, 4.089, 1.820, 2.043, 1.914], rel=1e-3)
    limit = result.specifications[-1]
    assert (limit.limit, limit.met, result.status) == (1.9, False, "feasible")
    assert limit.program_value == pytest.approx(1.9)
    assert "EXCEEDED" in repr(result) and "EXCEEDED" in result._repr_html_()


@exceeds_later
def test_finite_horizon_adjustment():
    limits = [D2X <= 1.9, D2U <= 4.2, HX <= 1.87, HU <= 2.09]
    result = pendulum(minimize=Z2X + Z2U, subject_to=limits, settling_time=20).solve(horizon=51)
    assert result.info.program_value == pytest.approx(3.472, rel=2e-3)
    assert HU(result.closed_loop) <= 2.09
    assert result.plot().axes.shape == (3, 2)


def simulate(P, K, result, x0, w):
    """Equation (5.30) with feedthrough, for several cases at once. ``K`` is a system."""
    nw, ny = len(w), K.ninputs
    B1, B2, C1, C2 = P.B[:, :nw], P.B[:, nw:], P.C[:-ny], P.C[-ny:]
    D11, D12, D21, D22 = P.D[:-ny, :nw], P.D[:-ny, nw:], P.D[-ny:, :nw], P.D[-ny:, nw:]

    def step(x, xk, now, added):
        u = K.C @ xk + K.D @ (C2 @ x + D21 @ now) + added
        u = np.linalg.solve(np.eye(len(u)) - K.D @ D22, u)
        y = C2 @ x + D21 @ now + D22 @ u
        return P.A @ x + B1 @ now + B2 @ u, K.A @ xk + K.B @ y, y, C1 @ x + D11 @ now + D12 @ u

    real, model = (x0, np.zeros((K.nstates, x0.shape[1]))), (0 * x0, np.zeros((K.nstates, 1)))
    v, z = [], []
    for t in range(w.shape[2]):
        now, none = w[:, :, t], np.zeros((K.noutputs, 1))
        v.insert(0, step(*real, now, none)[2] - step(*model, 0 * now, none)[2])
        H = result.early_taps[t] if t < len(result.early_taps) else result.taps
        added = sum(H[:, :, s] @ v[s] for s in range(min(len(v), H.shape[2])))
        *real, _, errors = step(*real, now, added)
        model = step(*model, 0 * now, added)[:2]
        z.append(errors)
    return np.stack(z, axis=2)


@pytest.mark.parametrize(("settling", "dynamic"), [(0, False), (0, True), (3, False), (4, True)])
def test_every_gain_equals_a_simulation_of_the_law(settling, dynamic):
    P = random_plant(3, nmeas=2, pole_radius=1.1 if dynamic else 0.6, d22=True)
    K = ct.ss([], [], [], [[0.05, -0.02]], 1)
    if dynamic:
        K = rl.PurifiedOutputLaw(P, 2, 1, order=0).solve().controller
    gains = [rl.PeakGain(), rl.InitialStateGain(), rl.PeakGain(norms=(2, 2)), rl.H2Gain(0)]
    gains.append(rl.HinfGain(1))
    envelope = rl.Envelope([[1, -1, 0.5]], -50, 50, 0, 1)
    problem = {"minimize": sum(gains), "subject_to": [envelope], "settling_time": settling}
    result = rl.PurifiedOutputLaw(P, 2, 1, order=2, prefeedback=K, **problem).solve(tol=1e-3)
    assert result.status == "optimal"

    N = 150
    impulses = np.eye(2 * N).reshape(2, N, 2 * N).transpose(0, 2, 1)
    z = simulate(P, K, result, np.zeros((3, 2 * N)), impulses)
    free = simulate(P, K, result, np.eye(3), np.zeros((2, 3, N)))
    settled = z[:, [settling, N + settling], settling:]
    signal = np.pad([1, -1, 0.5], (0, N - 3), mode="edge")
    expected = [
        abs(z).sum(axis=1).max(),
        abs(free).sum(axis=1).max(),
        np.linalg.norm(z, 2, axis=(0, 1)).max(),
        np.linalg.norm(settled[0]),
        np.linalg.norm(np.fft.rfft(settled[1], 1 << 15), axis=0).max(),
        abs(signal @ z[0, N:]).max() - 50,
    ]
    assert [row.achieved for row in result.specifications] == pytest.approx(expected, rel=1e-5)
    assert result.gamma == pytest.approx(sum(expected[:5]), rel=1e-5)
    assert sum(gains)(pickle.loads(pickle.dumps(result))) == pytest.approx(result.gamma)


@pytest.mark.parametrize("settling", [0, 3])
def test_law_simulates_in_python_control(settling):
    design = pendulum(order=3, minimize=Z2X + D2X + 0.1 * Z2U, settling_time=settling)
    result = design.solve()
    P, K = result.plant, ct.ss([], [], [], rl.examples.double_pendulum_prefeedback(), 0.25)
    w, x0 = np.random.default_rng(0).standard_normal((1, 1, 30)), np.array([[1.0, 0, -1, 2]]).T
    z = simulate(P, K, result, x0, w)[:, 0]
    plant = ct.ss(P.A, P.B, P.C[5:], 0, 0.25, inputs=["d", "u[0]"], outputs=["y[0]", "y[1]"])
    loop = ct.interconnect([plant, result.law], inputs="d", outputs="u[0]")
    start = np.pad(x0[:, 0], (0, loop.nstates - 4))
    response = ct.input_output_response(loop, 0.25 * np.arange(30), w[0], start, squeeze=False)
    assert response.outputs[0] == pytest.approx(z[4], rel=1e-5)


@pytest.mark.parametrize("norms", [(np.inf, np.inf), (2, np.inf), (1, 1), (1, 3), (2, 2)])
@pytest.mark.parametrize("settling", [0, 2])
def test_programs_agree_with_measurements_for_every_induced_norm(norms, settling):
    P = random_plant(1, n=2, nw=1, pole_radius=0.4)
    objective = rl.PeakGain(norms=norms) + rl.InitialStateGain(norms=norms)
    design = rl.PurifiedOutputLaw(P, 1, 1, order=2, minimize=objective, settling_time=settling)
    result = design.solve(tol=1e-3)
    assert result.info.program_value == pytest.approx(result.gamma, rel=2e-4)
    assert result.gamma < 0.999 * objective(ct.ss(P.A, P.B[:, :1], P.C[:2], P.D[:2, :1], 1))


@pytest.mark.filterwarnings("ignore:invalid value")  # from the bound propagation of cvxpy
def test_settling_program_equals_one_written_step_by_step():
    P, N = random_plant(4, n=2, nz=1, nw=1, pole_radius=0.7), 8
    H = cp.Variable((3, 2))
    x = free = np.eye(2, 2 + N)
    v, initial, peak = [], [], []
    for t, w in enumerate(np.eye(N, 2 + N, 2)[:, None]):
        v.insert(0, P.C[1:] @ free + P.D[1, 0] * w)
        u = sum(H[min(t, 2), s] * v[s] for s in range(min(t + 1, 2)))
        z = (P.C[:1] @ x + P.D[0, 0] * w + P.D[0, 1] * u)[0]
        x, free = P.A @ x + P.B[:, :1] @ w + P.B[:, 1:] @ u, P.A @ free + P.B[:, :1] @ w
        initial.append(cp.norm1(z[:2]))
        peak.append(cp.norm1(z[2:]))
    value = cp.Problem(cp.Minimize(cp.maximum(*initial) + cp.maximum(*peak))).solve("HIGHS")
    objective = rl.InitialStateGain() + rl.PeakGain()
    design = rl.PurifiedOutputLaw(P, 1, 1, order=2, minimize=objective, settling_time=2)
    assert design.solve(horizon=N).info.program_value == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize(
    "gain",
    [
        rl.HinfGain(),
        rl.HinfGain(entrywise=True),
        rl.HinfGain(0, band=(0, 1)),
        rl.HinfGain(band=(2, 4)),
        rl.HinfGain(inputs=0, band=(0.5, 1.5)),
        rl.HinfGain(0, 0, target=ct.tf(1, [1, -0.5], 1), left=ct.tf([1, 0], [1, 0.3], 1), right=2),
    ],
    ids=repr,
)
def test_semidefinite_form_agrees_with_the_default(gain):
    P = random_plant(2, n=2, nmeas=2)
    design = rl.PurifiedOutputLaw(P, 2, 1, order=2, minimize=gain + 0.05 * rl.H2Gain())
    exchange, exact = design.solve(tol=1e-5), design.solve(tol=1e-4, method="sdp")
    assert exact.info.method == "sdp"
    assert exact.gamma == pytest.approx(exchange.gamma, rel=2e-5)


def test_limits_hold_for_ever_without_a_horizon():
    result = pendulum(minimize=D2U, subject_to=[D2X <= 1.9, HX <= 1.8]).solve(tol=1e-4)
    assert result.status == "optimal" and result.gamma > 2.40822
    assert 1.899 < rl.l1norm(result.closed_loop[:4, :]) <= 1.9
    assert max(rl.hinfnorm(result.closed_loop[i, 0]) for i in range(4)) <= 1.8


def test_an_automatic_stabilizer_approaches_the_optimum_over_all_controllers():
    P = rl.examples.multiblock()
    gammas = [rl.PurifiedOutputLaw(P, order=k).solve(tol=1e-4).gamma for k in (0, 2, 8, 40)]
    assert gammas == sorted(gammas, reverse=True)
    assert gammas[-1] == pytest.approx(71.1146, rel=1e-3)


def test_initial_states_are_in_the_users_coordinates():
    P, scale = random_plant(6, pole_radius=1.2), np.array([1e3, 1, 1e-3])
    scaled = ct.similarity_transform(P, np.diag(scale))
    result = rl.PurifiedOutputLaw(scaled, 1, 1, order=3, minimize=rl.InitialStateGain()).solve()
    loop = result.closed_loop
    peaks = [abs(loop.C @ np.linalg.matrix_power(loop.A, t)[:, :3]).sum(1) for t in range(200)]
    assert result.gamma == pytest.approx(np.max(peaks)) and result.status == "optimal"


def test_conflicting_limits_are_named_with_advice_that_works():
    limits = [D2X <= 1.8, D2U <= 2, HU <= 50]
    with pytest.raises(rl.InfeasibleError, match="no law of order 8") as caught:
        pendulum(minimize=Z2X, subject_to=limits).solve()
    message = str(caught.value)
    assert "HinfGain" not in message
    x, u = (float(message.split(f"{gain!r} to ")[1].split()[0]) for gain in (D2X, D2U))
    assert pendulum(minimize=HX, subject_to=[x >= D2X, u >= D2U]).solve().status == "optimal"
    with pytest.raises(rl.InfeasibleError):
        pendulum(minimize=HX, subject_to=[0.99 * x >= D2X, 0.99 * u >= D2U]).solve()


def test_a_time_invariant_law_can_be_reduced():
    result = pendulum(order=6, minimize=D2X + D2U + Z2X / 10).solve()
    small = result.reduce(order=6, time_limit=1)
    assert small.controller.nstates <= 6 and small.taps.shape == (1, 2, 0)
    assert small.gamma == pytest.approx((D2X + D2U + Z2X / 10)(small))
    with pytest.raises(rl.OptionError, match="time-varying start"):
        pendulum(order=2, minimize=Z2X, settling_time=2).solve().reduce(order=1)


def test_time_limit_returns_the_prefeedback():
    result = pendulum(minimize=D2X).solve(time_limit=1e-6)
    assert result.status == "time_limit" and not result.taps.any()
    assert result.gamma == pytest.approx(pendulum(order=0, minimize=D2X).solve().gamma)
    with pytest.raises(rl.SolverError, match="Raise time_limit"):
        pendulum(subject_to=[D2X <= 1.9]).solve(time_limit=1e-6)


def test_frequency_gains_of_several_laws_share_one_axis():
    ax = pendulum(order=0, minimize=HX).solve().plot("frequency_gains").axes[0, 0]
    result = pendulum(order=2, minimize=HX).solve()
    result.plot("frequency_gains", ax=ax)
    assert [line.get_label() for line in ax.lines] == ["order 0", "order 2"]
    assert ax.lines[1].get_ydata().max() == pytest.approx(result.gamma, rel=1e-4)


def with_prefeedback(K):
    return rl.PurifiedOutputLaw(rl.examples.double_pendulum(), order=1, prefeedback=K)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: with_prefeedback([[0.7, 1.8]]), "prefeedback does not stabilize.*modulus 1"),
        (lambda: with_prefeedback([[1.0]]), "prefeedback is 1 by 1.*1 by 2"),
        (lambda: with_prefeedback(ct.ss(0, [[1, 1]], 1, 0, 1)), "prefeedback is sampled at dt=1"),
        (lambda: pendulum(order=-1), "order"),
        (lambda: pendulum(settling_time=1.5), "settling_time"),
        (lambda: pendulum(settling_time=9).solve(horizon=9), "horizon=9 ends before"),
        (lambda: pendulum().solve(method="grid"), "method"),
        (lambda: pendulum(minimize=HX).solve(solver="highs"), "linear programs only"),
        (lambda: pendulum(order=10**9).solve(), "size limit"),
        (lambda: pendulum(settling_time=10**9).solve(), "size limit"),
        (lambda: pendulum().solve(horizon=10**9), "size limit"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(rl.RobustL1Error, match=message):
        call()


def test_the_summary_says_what_gamma_is():
    P = rl.examples.double_pendulum()
    for minimize, label in [(None, "peak-to-peak gain"), (rl.H2Gain("x"), "H2Gain('x')")]:
        text = repr(rl.PurifiedOutputLaw(P, order=1, minimize=minimize).solve())
        assert text.startswith("PurifiedOutputLaw: ") and f"({label})" in text
