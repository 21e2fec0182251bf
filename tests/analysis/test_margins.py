import math

import control as ct
import numpy as np
import pytest
import scipy.linalg as sla

import robustl1 as rl

s, z = ct.tf("s"), ct.tf([1, 0], [1], 0.1)


def growth(L, factors=1.0):
    """Below 0 if the negative feedback around ``L diag(factors)`` is stable."""
    F = np.eye(L.ninputs) * factors
    poles = np.linalg.eigvals(L.A - L.B @ F @ np.linalg.solve(np.eye(len(F)) + L.D @ F, L.C))
    return np.abs(poles).max() - 1 if L.dt else poles.real.max()


def delayed(L, samples):
    """``L`` with so many samples of delay on each input."""
    lines = [
        ct.ss(np.eye(k, k=-1), np.eye(k, 1), np.eye(1, k, k - 1), 0, L.dt)
        if k
        else ct.ss([], [], [], 1, L.dt)
        for k in np.atleast_1d(samples)
    ]
    return L * ct.append(*lines)


def random_loop(rng, dt, loops=1):
    """A loop gain, often unstable or with feedthrough, whose negative feedback is stable."""
    n = rng.integers(1, 9)
    A = rng.normal(size=(n, n))
    poles = np.linalg.eigvals(A)
    if dt:
        A *= rng.uniform(0.3, 0.99) / np.abs(poles).max()
    else:
        A -= (poles.real.max() + 10 ** rng.uniform(-2, 0.5)) * np.eye(n)
    B, C = rng.normal(size=(n, loops)), rng.normal(size=(loops, n)) * 10 ** rng.uniform(-1.5, 0)
    D = rng.normal(size=(loops, loops)) * rng.choice([0, 0, 0.3])
    inverse = np.linalg.inv(np.eye(loops) - D)
    return ct.ss(A + B @ inverse @ C, B @ inverse, inverse @ C, inverse @ D, dt)


def numbers(margins):
    return [*margins.gain, margins.phase, margins.delay]


@pytest.mark.parametrize(
    ("L", "expected"),
    [
        (1 / s, [0, math.inf, 90, math.pi / 2]),
        (2 / (s - 1), [0.5, math.inf, 60, math.pi / 3 / 3**0.5]),
        (0.5 / (s + 1), [0, math.inf, math.inf, math.inf]),
        (1 / (s + 1), [0, math.inf, math.inf, math.inf]),
        (-0.25 / (s + 1), [0, 4, math.inf, math.inf]),
        ((s + 1) / 2**0.5 / s**2, [0, math.inf, 45, math.pi / 4]),
        (2 * (s + 2) / (s + 1), [0, math.inf, math.inf, 0]),
        (-0.5 * s / (s + 1), [0, 2, math.inf, math.inf]),
        (1 / (z - 1), [0, 2, 60, 0.1]),
        (0.25 / z**40, [0, 4, math.inf, math.inf]),
        (ct.tf(3, 1, 0.1), [0, math.inf, math.inf, 0]),
    ],
)
def test_closed_forms(L, expected):
    assert numbers(rl.margins(L, -1)) == pytest.approx(expected, rel=1e-6)


def test_a_delay_that_ends_on_the_boundary_is_not_promised():
    margins = rl.margins(1 / (z - 1), -1)
    assert margins.delay < 0.1
    assert "0.99 samples" in repr(margins)


def test_a_conditionally_stable_loop_has_both_gain_margins():
    # Routh: s^3 + k (s + 1)^2 needs k > 1/2. The crossings of the lagged loop solve a quadratic.
    assert rl.margins((s + 1) ** 2 / s**3, -2).gain == pytest.approx((0.25, math.inf))
    L = 2 * (s + 1) ** 2 / s**3 / (s / 20 + 1) ** 2
    expected = [1 / abs(L(1j * w)) for w in sorted(np.roots([1, -19, 20]))]
    assert rl.margins(L, -1).gain == pytest.approx(expected, rel=1e-6)


def test_a_resonance_that_barely_crosses_over_sets_the_delay():
    damping, w = 1e-5, 300.0
    bump = 2 * damping * w * s / (s**2 + 2 * damping * w * s + w**2)
    assert rl.margins(1.000001 * bump, -1).delay == pytest.approx(math.pi / w, rel=1e-3)
    assert rl.margins(0.999999 * bump, -1).delay == math.inf


@pytest.mark.parametrize("seed", range(20))
def test_one_continuous_loop_agrees_with_python_control(seed):
    L = random_loop(np.random.default_rng(seed), 0)
    _, phases, _, _, crossovers, _ = ct.stability_margins(L, returnall=True)
    margins = rl.margins(L, -1)
    assert margins.phase == pytest.approx(np.abs(phases).min(initial=np.inf), rel=1e-5)
    delay = (np.radians(phases % 360) / crossovers).min(initial=np.inf) if abs(L.D) < 1 else 0
    assert margins.delay == pytest.approx(delay, rel=1e-5)
    assert margins.disk == pytest.approx(1 / ct.linfnorm(ct.feedback(1, L) - 0.5)[0], rel=1e-6)


@pytest.mark.parametrize("dt", [0, 0.5])
@pytest.mark.parametrize("seed", range(25))
def test_gain_margins_are_where_stability_ends(seed, dt):
    L = random_loop(np.random.default_rng(seed), dt)
    low, high = rl.margins(L, -1).gain
    inside = np.geomspace(max(low * (1 + 1e-6), 1e-4), min(high * (1 - 1e-6), 1e4), 60)
    assert max(growth(L, factor) for factor in inside) < 0
    assert low == 0 or growth(L, low * (1 - 1e-5)) > 0
    assert high == math.inf or growth(L, high * (1 + 1e-5)) > 0


@pytest.mark.parametrize("loops", [1, 2, 3])
@pytest.mark.parametrize("seed", range(25))
def test_every_whole_delay_within_the_margin_is_survived(seed, loops):
    rng = np.random.default_rng(seed)
    L = random_loop(rng, 0.5, loops)
    for plant in (L, ct.c2d(random_loop(rng, 0, loops), 0.02)):
        margins = rl.margins(plant, -np.eye(loops))
        assert margins.stable == (growth(plant) < 0)
        most = int(min(margins.delay / plant.dt, 25))
        for k in range(1, most + 1):
            assert (
                growth(delayed(plant, rng.permutation([k, *rng.integers(0, k + 1, loops - 1)]))) < 0
            )


@pytest.mark.parametrize("gain", [0.03, 0.1, 0.3, 0.7])
def test_the_next_whole_delay_is_not_survived(gain):
    L = ct.ss(gain / (z - 1))
    samples = int(rl.margins(L, -1).delay / 0.1)
    assert growth(delayed(L, samples)) < 0 < growth(delayed(L, samples + 1))


@pytest.mark.parametrize("dt", [0, 0.5])
@pytest.mark.parametrize("seed", range(10))
def test_several_loops_survive_independent_changes(seed, dt):
    rng = np.random.default_rng(seed)
    loops = 2 + seed % 3
    L, eye = random_loop(rng, dt, loops), np.eye(loops)
    margins = rl.margins(L, -eye)
    S = ct.feedback(ct.ss([], [], [], eye, dt), L)
    assert margins.disk == pytest.approx(1 / ct.linfnorm(S - eye / 2)[0], rel=1e-6)
    assert margins.phase >= math.degrees(2 * math.atan(margins.disk / 2)) * (1 - 1e-6)
    for _ in range(30):
        assert growth(L, rng.choice(np.clip(margins.gain, 1e-3, 1e3), loops)) < 0
        assert growth(L, np.exp(1j * np.radians(margins.phase) * rng.choice([-1, 1], loops))) < 0


def test_the_spinning_satellite_is_fragile_only_in_both_loops_at_once():
    G = ct.ss([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], 0)
    margins = rl.margins(G, -np.eye(2))
    assert margins.disk == pytest.approx(0.0997, abs=1e-4)
    assert margins.gain == pytest.approx((0.905, 1.105), abs=1e-3)
    assert growth(G, np.array([0.89, 1.11])) > 0


@pytest.mark.parametrize("at", ["input", "output"])
@pytest.mark.parametrize("seed", range(10))
def test_only_the_disk_margin_depends_on_units(seed, at):
    rng = np.random.default_rng(seed)
    loops = 1 + seed % 2
    G = random_loop(rng, 0.5 * (seed % 3 > 0), loops)
    K = ct.ss(-0.5 * np.eye(loops), np.eye(loops), 1e-4 * np.eye(loops), -np.eye(loops), G.dt)
    u, y, x = (10 ** rng.uniform(-8, 8, size) for size in (loops, loops, G.nstates))
    A, B, C = G.A * x / x[:, None], G.B * u / x[:, None], G.C * x / y[:, None]
    other = ct.ss(A, B, C, G.D * u / y[:, None], G.dt)
    law = ct.ss(K.A, K.B * y, K.C / u[:, None], K.D * y / u[:, None], G.dt)
    expected = rl.margins(G, K, at=at)
    assert expected.stable
    assert numbers(rl.margins(other, law, at=at)) == pytest.approx(numbers(expected), rel=1e-5)


def test_one_way_coupling_costs_no_gain_margin():
    coupled = ct.ss(np.diag([0.0, 0.0]), np.eye(2), [[1, 1e9], [0, 1]], 0)
    margins = rl.margins(coupled, -np.eye(2))
    assert margins.disk < 1e-8
    assert margins.phase == pytest.approx(90, rel=1e-5)


def test_the_two_sides_of_a_plant_differ():
    G = ct.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0)
    K = -np.array([[1, 2**0.5]])
    at_input, at_output = rl.margins(G, K), rl.margins(G, K, at="output")
    assert (at_input.loops, at_output.loops) == (1, 2)
    assert at_input.phase == pytest.approx(ct.margin((2**0.5 * s + 1) / s**2)[1])
    S = ct.feedback(ct.ss([], [], [], np.eye(2)), G * -K)
    assert at_output.disk == pytest.approx(1 / ct.linfnorm(S - np.eye(2) / 2)[0], rel=1e-6)


@pytest.mark.parametrize("damping", [1e-9, 1e-12])
def test_rounding_errors_count_against_the_margins(damping):
    # The loop's poles solve s^2 + (4 f - 1) damping s + 1 = 0 for the factor f.
    G = ct.ss([[0, 1], [-1, damping]], [[0], [1]], [[0, 4 * damping]], 0)
    margins = rl.margins(G, -1)
    assert 0.25 <= margins.gain[0] < 0.3
    assert 70 < margins.phase <= math.degrees(math.acos(0.25))


def test_a_long_dead_time():
    k, n = 0.002, 300
    crossover = 2 * math.asin(k / 2)
    phase = math.pi / 2 - (n + 0.5) * crossover
    highest = 2 * math.sin(math.pi / (4 * n + 2)) / k
    margins = rl.margins(delayed(ct.ss(1 / (z - 1)), n), -k)
    expected = [0, highest, math.degrees(phase), 0.1 * phase / crossover]
    assert numbers(margins) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("G", "K"),
    [
        (1 / (s - 1), -0.5),
        (1 / s, 0),
        (ct.tf(1, 1), 1),
        (ct.ss(np.diag([-1, 1]), [[1], [0]], [[1, 0]], 0), -1),
        (1 / (s - 1), -(s - 1) / (s + 1)),
    ],
)
def test_an_unstable_loop_has_no_margins(G, K):
    margins = rl.margins(G, K)
    assert [margins.stable, margins.disk, *numbers(margins)] == [False, 0, 1, 1, 0, 0]
    assert "unstable" in repr(margins)


def test_the_integrator_of_a_weight_is_outside_the_loop():
    P = ct.ss([[-1, 0], [1, 0]], [[0, 1], [1, 0]], [[0, 1], [1, 0]], [[0, 0], [1, 0]])
    assert numbers(rl.margins(P, -2 / s)) == pytest.approx(numbers(rl.margins(1 / (s + 1), -2 / s)))


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize(
    ("rates", "stable", "integrates"),
    [
        ([-0.5], True, False),
        ([-1e-8, -0.5], True, False),
        ([1e-8, -0.5], False, False),
        ([0, -0.5], False, True),
        ([0, 0, 0, -0.5], False, True),
        ([0, 0.1], False, False),
    ],
)
def test_integrators_are_told_from_unstable_poles(rates, stable, integrates, dt):
    n = len(rates)
    A = np.diag(rates) + np.eye(n, k=1) + bool(dt) * np.eye(n)
    Q = sla.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    K = ct.ss(Q @ A @ Q.T, np.ones((n, 1)), np.ones((1, n)), 0, dt)
    margins = rl.margins(ct.tf(1, [1, 0.5], dt), K)
    assert (margins.controller_stable, margins.controller_integrates) == (stable, integrates)


def test_a_slow_pole_beside_a_fast_one_is_no_integrator():
    K = ct.ss(np.diag([-1e15, -0.1]), [[1], [1]], [[1, -1]], 0)
    assert rl.margins(1 / (s + 1), K).controller_stable


def test_signals_are_found_by_shape_name_or_partition():
    names = {"inputs": ["force", "wind"], "outputs": ["sensor", "error"]}
    P = ct.ss(-1, [[2, 1]], [[3], [1]], [[0.1, 0], [0, 0]], **names)
    K = ct.tf(-1, [1, 0], inputs="sensor", outputs="force")
    expected = rl.margins(ct.ss(-1, 2, 3, 0.1), -1 / s)
    assert rl.margins(P, K) == expected
    assert rl.margins(P, -1 / s, "sensor", "force") == expected
    assert rl.margins(rl.GeneralizedPlant(P, "sensor", "force"), -1 / s) == expected
    assert rl.margins(P[::-1, ::-1], -1 / s) == expected


def test_a_continuous_plant_is_sampled_for_a_discrete_controller():
    assert numbers(rl.margins(1 / s, ct.tf(-10, 1, 0.1), dt=0.1)) == pytest.approx([0, 2, 60, 0.1])
    assert rl.margins(ct.tf(1, [1, -1], True), -1).delay == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        ((1 / s, -1 / z), {}, "Pass dt=0.1"),
        ((1 / s, -1 / z), {"dt": 0.2}, "one sample time"),
        ((1 / s, -1 / s), {"dt": 0.2}, "one sample time"),
        ((1 / z, -1 / s), {}, "one sample time"),
        ((1 / z, -1), {"dt": 0.2}, "one sample time"),
        ((1 / s, -1), {"dt": -1}, "positive"),
        ((1 / s, -1), {"at": "u"}, "'input', 'output'"),
        ((1 / s, np.ones((2, 1))), {}, "K must map y to u"),
        ((1 / s, -1, 2, 1), {}, "only 1"),
        ((1 / s, math.nan), {}, "NaN"),
        ((1 / s, "PI"), {}, "K must be"),
        ((None, -1), {}, "P must be"),
    ],
)
def test_bad_input_is_named(arguments, keywords, message):
    with pytest.raises(rl.RobustL1Error, match=message):
        rl.margins(*arguments, **keywords)
