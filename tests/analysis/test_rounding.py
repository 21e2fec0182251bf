"""No norm is below its value in exact arithmetic, or far above it, however ill-conditioned."""

import pickle
from dataclasses import replace
from fractions import Fraction

import control as ct
import exact
import numpy as np
import pytest
import scipy.linalg as sla
import scipy.signal

import robustl1 as rl
from robustl1 import matlab
from robustl1.analysis.budgeted_gain import budgeted_gains
from robustl1.analysis.frequency import frequency_peak, h2_gain
from robustl1.analysis.l1 import channel_norms, peak_gain
from robustl1.specifications.terms import Loop, Signals
from robustl1.systems.convert import realize, realize_exactly
from robustl1.systems.plant import check_plant
from robustl1.systems.realization import Realization

# The references are summed in double precision from samples that are right to the last bit.
NOISE = 1 - 1e-13


def assert_bounds(value, truth, rel=1e-6):
    assert truth * NOISE <= value <= truth * (1 + rel)


def check_discrete(system, reference, state_unit=1.0):
    """Every gain of a realization, against those of a stable system in high precision."""
    h = exact.impulse(reference, int(100 + 32 / (1 - exact.radius(reference[0]))))
    outputs, inputs = (tuple(f"s{i}" for i in range(size)) for size in system.shape)
    signals, sizes = Signals(outputs, inputs, ("x",), True), abs(h)

    def measured(gain):
        return gain._term(signals).measure(Loop(system))

    assert_bounds(peak_gain(system), sizes.sum(axis=(1, 2)).max())
    assert (channel_norms(system) >= sizes.sum(axis=2) * NOISE).all()
    assert_bounds(measured(rl.H2Gain()), exact.h2(reference))
    assert_bounds(measured(rl.PeakGain(norms=(1, np.inf))), sizes.max())
    assert_bounds(measured(rl.PeakGain(norms=(2, np.inf))), np.linalg.norm(h, axis=(1, 2)).max())
    largest = np.sort(sizes)[:, :, -3:].sum(axis=(1, 2)).max()
    assert_bounds(budgeted_gains(system, np.array([[3.0]]))[0].sum(axis=1).max(), largest)
    limits = rl.Envelope("step", 0, 0)._limits(signals)
    excursion = max(limit.terms[0][1].measure(Loop(system)) for limit in limits)
    assert_bounds(excursion, abs(h.cumsum(axis=2)).max())
    A, _, C, _ = reference
    free = exact.impulse((A, A[:, :1], C, C[:, :1]), h.shape[2])
    assert_bounds(measured(rl.InitialStateGain()), state_unit * abs(free).max())

    spectrum = np.fft.rfft(h, 4 * h.shape[2]).transpose(2, 0, 1)
    gains = np.linalg.norm(spectrum, 2, axis=(1, 2))
    peak, frequency = frequency_peak(system, True)
    assert gains.max() * NOISE <= peak
    reached = np.linalg.norm(h @ np.exp(-1j * frequency * np.arange(h.shape[2])), 2)
    assert_bounds(peak, reached)
    edge = len(gains) // 50
    band = measured(rl.HinfGain(band=(np.pi * edge / (len(gains) - 1), np.pi)))
    assert gains[edge:].max() - 1e-13 * peak <= band <= gains[edge:].max() * 1.01 + 1e-8 * peak


@pytest.mark.parametrize(
    "order, cutoff",
    [(4, 0.01), (6, 0.01), (8, 0.012), (8, 0.006), (12, 0.04), (16, 0.08), (20, 0.1)],
)
@pytest.mark.parametrize("kind", ["low", "high"])
def test_butterworth_filters(order, cutoff, kind):
    b, a = scipy.signal.butter(order, cutoff, kind)
    G = ct.tf(3 * b, 3 * a, True)
    reference = exact.matrices(G)
    if (radius := exact.radius(reference[0])) >= 1:
        assert rl.l1norm(G) == rl.hinfnorm(G) == rl.H2Gain()(G) == np.inf
        assert not matlab.isstable(G)
    elif radius < 0.999:
        check_discrete(realize_exactly(G), reference, state_unit=1.5)  # 3 over a power of two
        l1 = abs(exact.impulse(reference, int(32 / (1 - radius)))).sum()
        for norm in (rl.l1norm(G), rl.PeakGain()(G), rl.robustness(G, [1]).spectral_radius):
            assert_bounds(norm, l1)
        assert_bounds(rl.equalized_level(G, steps=int(60 / (1 - radius))), l1, rel=1e-4)
    if radius < 1:
        assert_bounds(matlab.norm(G), exact.h2(reference))


def placed(seed, dt, speed):
    """An unstable plant, and the observer-based controller that puts its poles at ``-speed``."""
    rng, n = np.random.default_rng(seed), 3 + seed % 3
    A, B, C = rng.normal(size=(n, n)), rng.normal(size=(n, 3)), rng.normal(size=(3, n))
    P = ct.ss(A, B, C, np.diag([0, 0, 0.1 * (seed % 2)]))
    P, poles = (ct.c2d(P, dt) if dt else P), -speed * np.linspace(1, 2, n)
    shift, unit = (np.eye(n), dt) if dt else (0, 1)
    A, b, c = (P.A - shift) / unit, P.B[:, 2:], P.C[2:]
    F, L = ct.place_acker(A, b / unit, poles), unit * ct.place_acker(A.T, c.T, poles)
    F, L = np.reshape(F, (1, n)), np.reshape(L, (n, 1))
    return P, ct.ss(P.A - b @ F - L @ (c - P.D[2, 2] * F), L, -F, 0, dt)


def closed(P, K):
    plant = check_plant(P, 1, 1, allow_continuous=True)
    return plant.close(plant.units.controller(realize(K)))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("speed", [10, 20, 150])
@pytest.mark.exact_plant
def test_fast_sampled_loops_of_high_gain(seed, speed):
    P, K = placed(seed, 0.002, speed)
    loop, reference = closed(P, K), exact.loop(P, K)
    radius = exact.radius(reference[0])
    assert (loop is not None) == (radius < 1)
    if radius < 0.998:
        check_discrete(loop, reference)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("speed", [10, 40, 100])
@pytest.mark.exact_plant
def test_continuous_loops_of_high_gain(seed, speed):
    P, K = placed(seed, 0, speed)
    loop, reference = closed(P, K), exact.loop(P, K)
    twin = exact.discrete_twin(reference, speed)
    assert (loop is not None) == (exact.radius(twin[0]) < 1)
    if loop is None:
        return
    assert_bounds(h2_gain(loop, False), exact.h2(twin))
    peak, frequency = frequency_peak(loop, False)
    assert_bounds(peak, np.linalg.norm(exact.at(reference, 1j * frequency), 2))
    sweep = (exact.at(reference, 1j * w) for w in speed * np.geomspace(0.01, 10, 25))
    assert max(np.linalg.norm(G, 2) for G in sweep) <= peak
    if exact.radius(twin[0]) < 0.5:
        held = exact.sampled(reference, 0.02 / speed)
        areas = abs(exact.impulse(held, 2500)).sum(axis=(1, 2)).max()
        assert_bounds(peak_gain(loop, False, 1e-6), areas, rel=1e-2)
        term = rl.InitialStateGain()._term(Signals(("a", "b"), ("c", "d"), ("x",), 0))
        free = exact.impulse((held[0], held[0][:, :1], held[2], held[2][:, :1]), 2500)
        assert_bounds(term.measure(Loop(loop, discrete=False)), abs(free).max(), rel=1e-2)


@pytest.mark.parametrize("fast", [1e4, 1e8, 1e12, 1e16])
@pytest.mark.parametrize("slow", [[1, 1], [1, 3, 2], [1, 6, 11, 6]])
def test_positive_systems_with_a_wide_spread_of_poles(slow, fast):
    G = ct.tf(7, np.convolve(slow, [1 / fast, 1]))
    assert_bounds(rl.hinfnorm(G), 7 / slow[-1])
    assert_bounds(rl.l1norm(G), 7 / slow[-1], rel=3e-6)
    assert_bounds(rl.H2Gain()(G), exact.h2(exact.discrete_twin(exact.matrices(G), 1e3)))


def test_a_continuous_peak_between_any_samples_counts():
    a, b = 1e6, 2e6  # the response (exp(-a t) - exp(-b t)) / (b - a) peaks at 1 / (4 a)
    G = ct.ss([[-a, 1, 0], [0, -b, 0], [0, 0, -1e-3]], np.ones((3, 1)), [[1, 0, 1]], 0)
    assert_bounds(rl.InitialStateGain(states=1)(G), 1 / (4 * a))


@pytest.mark.parametrize("seed", range(8))
def test_a_flat_response_in_poor_coordinates_keeps_its_highest_hump(seed):
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-2, 4, 3)
    G = ct.ss([], [], [], 1.0)
    for w, hump in zip(rates, 10 ** rng.uniform(-7, -4, 3), strict=True):
        G = G * ct.ss([[-w, -w], [w, 0]], [[w], [0]], [[-2 - hump, 0]], 1)
    U, V = (np.linalg.qr(rng.normal(size=(6, 6)))[0] for _ in range(2))
    T = U * np.geomspace(1, 1e4, 6) @ V
    G = ct.ss(np.linalg.solve(T, G.A @ T), np.linalg.solve(T, G.B), G.C @ T, G.D)
    reference, (peak, frequency) = exact.matrices(G), matlab.hinfnorm(G)
    sweep = np.append(np.geomspace(1e-4, 1e6, 101), rates)
    assert max(abs(exact.at(reference, 1j * w)).item() for w in sweep) <= peak
    assert_bounds(peak, abs(exact.at(reference, 1j * min(frequency, 1e30))).item(), rel=1e-7)


def test_the_level_of_a_loop_whose_coefficients_cancel():
    big = 2.0**24 + 1  # the trace and the determinant are small differences of the entries
    A = [[big, 1], [-big * big + big / 4 - 0.5, 0.25 - big]]
    a = [Fraction(x) for x in np.ravel(A)]
    trace, determinant = a[0] + a[3], a[0] * a[3] - a[1] * a[2]
    G = ct.ss(A, [[0], [1]], [[1, 0]], 0, True)
    assert abs(trace) + abs(determinant) < 1
    assert_bounds(rl.equalized_level(G), float(1 / (1 - abs(trace) - abs(determinant))))


def large_loop(taps):
    """A slow plant under the controller of an FIR Q, with a direct gain of 1e8."""
    rng, pole = np.random.default_rng(0), 1 - 1e-6
    q = rng.normal(size=taps) * 0.99 ** np.arange(taps)
    G = Realization(
        np.diag([pole, 0.5]), np.array([[1e-6], [1]]), np.ones((1, 2)), np.zeros((1, 1))
    )
    Q = Realization.fir(q[None, None]).scaled(1e8)
    # K feeds Q with y minus the output of its own copy of G.
    B, C = np.hstack([0 * G.B, 1e-8 * G.B]), np.vstack([0 * G.C, -G.C])
    model = Realization(G.A, B, C, np.eye(2)[::-1])
    P = ct.ss(G.A, B, np.vstack([G.C, G.C]), [[0, 0], [1, 0]], 1)
    K = model.lft(Q)
    slow = np.polyval(q[::-1], 1 / pole) * pole ** (2 * taps - 1)
    h = np.convolve(q, 1e-6 * pole ** np.arange(2 * taps) + 0.5 ** np.arange(2 * taps))
    return P, ct.ss(K.A, K.B, K.C, K.D, 1), abs(h[: 2 * taps]).sum() + abs(slow) * pole


def test_a_large_loop_with_a_slow_pole_and_a_huge_direct_gain():
    P, K, norm = large_loop(550)
    assert_bounds(peak_gain(closed(P, K)), norm, rel=1e-4)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_an_exact_cancellation_measures_as_about_zero(dt):
    G = ct.ss([[-0.3, 0.4], [-0.4, -0.3]], [[1], [0.7]], [[0.9, 0.2]], 0, dt)
    P = ct.ss(
        G.A,
        np.hstack([G.B, G.B]),
        [*G.C, [0, 0]],
        [[0, 0], [1, 0]],
        dt,
    )
    twice = ct.ss(sla.block_diag(G.A, G.A), np.vstack([G.B, G.B]), np.hstack([G.C, -G.C]), 0, dt)
    loop = closed(P, ct.ss([], [], [], -1.0, dt))
    for system in (loop, realize(twice)):
        gains = (
            peak_gain(system, bool(dt)),
            h2_gain(system, bool(dt)),
            frequency_peak(system, bool(dt))[0],
        )
        assert max(gains) < 1e-12


def test_views_of_a_loop_keep_its_bound_and_a_changed_copy_stands_for_itself():
    P, K = placed(4, 0.002, 40)
    loop, h = closed(P, K), abs(exact.impulse(exact.loop(P, K), 1000)).sum(axis=2)
    view = pickle.loads(pickle.dumps(loop.T.scaled([2, -3], [5, 7]).select([1])))
    assert_bounds(peak_gain(view), 3 * (5 * h[0, 1] + 7 * h[1, 1]))
    assert peak_gain(replace(loop, A=0 * loop.A, C=0 * loop.C, D=np.eye(2))) == pytest.approx(1)


def test_an_ill_posed_loop_is_refused():
    P = ct.ss(0.5, [[1, 1]], [[1], [1]], [[0, 0], [0, 0.25]], 1)
    assert closed(P, ct.ss([], [], [], 4.0, 1)) is None


@pytest.mark.parametrize("damping, rel", [(1e-2, 1e-6), (1e-5, 1e-3)])
def test_the_first_swing_of_a_barely_damped_oscillator(damping, rel):
    G = ct.ss([[-damping, 1], [-1, -damping]], [[0], [1]], [[1, 0]], 0)
    instant = np.arctan(1 / damping)
    assert_bounds(
        rl.InitialStateGain(states=1)(G), np.exp(-damping * instant) * np.sin(instant), rel
    )


@pytest.mark.parametrize("b, c", [(1e-100, 1e-100), (1e200, 1e-200), (1e170, 1e100)])
def test_extreme_units(b, c):
    G = ct.ss(0.5, b, c, 0, 1)
    for norm, truth in ((rl.l1norm, 2), (rl.hinfnorm, 2), (rl.H2Gain(), 0.75**-0.5)):
        assert_bounds(norm(G), truth * b * c)
