"""The gains, measured on given loops."""

import itertools

import control as ct
import numpy as np
import pytest
from reference import long_impulse, plain_l1, random_plant

import robustl1 as rl

NORMS = [(np.inf, np.inf), (2, np.inf), (3, np.inf), (1, np.inf), (1, 1), (1, 2), (1, 1.5), (2, 2)]


def swept(sys, frequencies, entrywise=False):
    values = sys(np.exp(1j * frequencies * sys.dt) if sys.dt else 1j * frequencies, squeeze=False)
    return abs(values).max() if entrywise else np.linalg.norm(values, 2, axis=(0, 1)).max()


def matrix_norm(M, p, r):
    if p == 1:
        return max(np.linalg.norm(column, r) for column in M.T)
    if r == np.inf:
        return max(np.linalg.norm(row, 1 if p == np.inf else p / (p - 1)) for row in M)
    return np.linalg.norm(M, 2)


@pytest.mark.parametrize("seed", range(3))
def test_gains_equal_plain_sums(seed):
    loop = random_plant(seed, n=4)
    h = long_impulse(loop)
    assert rl.PeakGain()(loop) == pytest.approx(plain_l1(loop), rel=1e-7)
    assert rl.PeakGain([2, 0], 1)(loop) == pytest.approx(abs(h[[0, 2], 1]).sum(1).max(), rel=1e-7)
    assert rl.H2Gain(slice(2))(loop) == pytest.approx(np.linalg.norm(h[:2]), rel=1e-8)
    free = [loop.C @ np.linalg.matrix_power(loop.A, t) for t in range(100)]
    for p, r in NORMS:
        history = matrix_norm(h.reshape(3, -1), p, r)
        assert rl.PeakGain(norms=(p, r))(loop) == pytest.approx(history, rel=1e-7)
        initial = max(matrix_norm(M[:, :3], p, r) for M in free)
        assert rl.InitialStateGain(states=slice(3), norms=(p, r))(loop) == pytest.approx(initial)


def test_initial_state_gain_is_reached_at_a_corner():
    loop = random_plant(5, n=3, pole_radius=0.95)
    peaks = [
        abs(ct.initial_response(loop, np.arange(200), corner).outputs[0]).max()
        for corner in itertools.product((-1, 1), repeat=3)
    ]
    assert rl.InitialStateGain(0)(loop) == pytest.approx(max(peaks))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("entrywise", [False, True])
def test_weighted_gain_on_a_band_equals_a_fine_sweep(seed, entrywise):
    loop, target = (ct.ss(random_plant(s, pole_radius=0.97), dt=0.5) for s in (seed, seed + 9))
    unstable = ct.ss(1.5, 1, 1, 0.3, 0.5)
    right = np.random.default_rng(seed).standard_normal((3, 3))
    band = (0.4 * seed, 2.0 + seed)
    gain = rl.HinfGain(entrywise=entrywise, band=band, target=target, left=unstable, right=right)
    error = target - ct.append(unstable, unstable, unstable) * loop * right
    sweep = swept(error, np.linspace(*band, 3000), entrywise)
    assert sweep <= gain(loop) <= sweep * (1 + 1e-3)


def test_a_narrow_resonance_counts_only_within_the_band():
    r, w = 1 - 1e-6, 1.2345
    loop = ct.ss(ct.tf([1e-3], [1, -2 * r * np.cos(w), r * r], True))
    peak = 1e-3 / ((1 - r * r) * np.sin(w))
    assert rl.HinfGain(band=(1, 1.5))(loop) == pytest.approx(peak, rel=1e-6)
    assert rl.HinfGain(band=(1.3, 9))(loop) == pytest.approx(abs(loop(np.exp(1.3j))), rel=1e-7)


def test_continuous_loops():
    loop = ct.ss([[0, 1], [-1, -0.2]], [[0], [1]], [[1, 0]], 0)
    assert rl.HinfGain()(loop) == pytest.approx(1 / (0.2 * np.sqrt(0.99)))
    assert rl.HinfGain(band=(0.5, np.inf))(loop) == pytest.approx(1 / (0.2 * np.sqrt(0.99)))
    assert rl.HinfGain(band=(2, np.inf))(loop) == pytest.approx(abs(loop(2j)))
    assert rl.H2Gain()(loop) == pytest.approx(np.sqrt(2.5))
    assert rl.PeakGain()(ct.tf(2, [1, 4])) == pytest.approx(0.5, rel=1e-5)
    free = ct.initial_response(loop, np.linspace(0, 3, 3001), [1, 1]).outputs
    assert rl.InitialStateGain()(loop) == pytest.approx(free.max(), rel=1e-5)


def test_envelope_equals_a_simulation():
    loop = random_plant(2, pole_radius=0.9)
    signal = np.random.default_rng(0).standard_normal((2, 5))
    upper = np.array([[1.0, 2, 3, 4, 5, 6, 7, 0.5], [9] * 8])
    held = np.pad(signal, ((0, 1), (0, 395)), mode="edge") * [[1], [1], [0]]
    y = ct.forced_response(loop, np.arange(400), held).outputs[:2]
    excess = max((y - np.pad(upper, ((0, 0), (0, 392)), mode="edge")).max(), (-1 - y).max())
    assert rl.Envelope(signal, -1, upper, [0, 1], [0, 1])(loop) == pytest.approx(excess)
    steps = ct.step_response(loop, np.arange(400)).outputs
    assert rl.Envelope("step", None, 1)(loop) == pytest.approx(steps.max() - 1)


def test_sums_and_scaling():
    loop, a, b = random_plant(0), rl.PeakGain(0), rl.H2Gain(1)
    expected = 2 * a(loop) + b(loop) / 4
    for total in (2 * a + b / 4, sum([a, a, np.float64(0.25) * b]), (8 * a + b + 0 * a) * 0.25):
        assert total.evaluate(loop) == pytest.approx(expected)
    assert repr(np.float64(3) >= 2 * a + b) == "2 * PeakGain(0) + H2Gain(1) <= 3"


def test_an_unstable_loop_has_infinite_gains():
    loop = random_plant(0, pole_radius=1.1)
    gains = rl.PeakGain(), rl.H2Gain(), rl.HinfGain(), rl.InitialStateGain(), rl.Envelope("step", 0)
    assert [gain(loop) for gain in gains] == [np.inf] * 5


def pendulum(**problem):
    return rl.L1Design(rl.examples.double_pendulum(), **problem)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pendulum(minimize=rl.PeakGain("q")), r"unknown channel 'q'.*x\[0\].*u\[0\]"),
        (lambda: pendulum(subject_to=[rl.H2Gain("x", 3) <= 1]), "inputs of H2Gain.*from d"),
        (lambda: rl.PeakGain() - 2 * rl.H2Gain("u"), r"H2Gain\('u'\) has the negative weight"),
        (lambda: -0.5 * rl.PeakGain("x"), r"PeakGain\('x'\) has the negative weight -0.5"),
        (lambda: rl.PeakGain() * rl.PeakGain(), "finite number"),
        (lambda: rl.PeakGain() + 1, "another gain"),
        (lambda: rl.PeakGain() >= 1, "upper limit only"),
        (lambda: rl.PeakGain() <= -1, "positive number"),
        (lambda: rl.PeakGain() <= np.nan, "positive number"),
        (lambda: bool(rl.PeakGain() <= 1), "no truth value"),
        (lambda: rl.PeakGain(norms=(np.inf, 2)), "NP-hard"),
        (lambda: rl.PeakGain(norms=2), "two numbers"),
        (lambda: rl.HinfGain(band=(2, 1)), "low <= high"),
        (lambda: pendulum(minimize=rl.HinfGain(band=(20, 30))), "Nyquist"),
        (lambda: pendulum(minimize=rl.HinfGain(left=np.eye(2))), "left .* is 2 by 2.*any by 5"),
        (lambda: pendulum(minimize=rl.HinfGain(target=1)), "target .* must be 5 by 1"),
        (lambda: pendulum(minimize=rl.HinfGain(left=ct.tf(1, [1, 1]))), "left is continuous"),
        (lambda: pendulum(minimize=rl.HinfGain(right=ct.tf(1, [1, -1], 0.25))), "boundary"),
        (lambda: pendulum(minimize=rl.PeakGain() <= 1), "subject_to"),
        (lambda: pendulum(minimize=0 * rl.PeakGain()), "no positive weight"),
        (lambda: pendulum(subject_to=[rl.PeakGain()]), r"subject_to\[0\] must be a limit"),
        (lambda: rl.Envelope("ramp", 0, 1), 'signal .* "step" or an array'),
        (lambda: rl.Envelope("step", [0, 2], 1), "exceeds upper at sample 1"),
        (lambda: rl.Envelope("step"), "empty"),
        (lambda: pendulum(subject_to=rl.Envelope(np.ones((2, 3)), 0, 1)), "2 row.* 1 input"),
        (lambda: rl.Envelope("step", 0, 1)(ct.tf(1, [1, 1])), "discrete time"),
        (lambda: rl.InitialStateGain()(ct.tf(1, [1, 0.5], 1)), "needs states"),
    ],
)
def test_bad_specifications_are_named(call, message):
    with pytest.raises(rl.RobustL1Error, match=message):
        call()
