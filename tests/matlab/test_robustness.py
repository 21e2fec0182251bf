"""Mu, against closed forms, SLICOT, and Skogestad and Postlethwaite's distillation column."""

import numpy as np
import pytest
import slycot
from numpy.testing import assert_allclose

import robustl1 as rl
from robustl1 import matlab as m

s = m.tf("s")


def random_matrix(rng, rows, cols):
    return rng.normal(size=(rows, cols)) + 1j * rng.normal(size=(rows, cols))


@pytest.mark.parametrize("seed", range(6))
def test_mussv_agrees_with_slicot_and_proves_both_bounds(seed):
    rng = np.random.default_rng(seed)
    M, real = random_matrix(rng, 5, 5), seed % 3
    blk = [[-1, 0]] * real + [[1, 1]] * (3 - real) + [[2, 2]]
    units = np.repeat(10 ** rng.uniform(-4, 4, 4), [1, 1, 1, 2])
    (upper, lower), info = m.mussv(M := M * units[:, None] / units, blk)
    kinds = np.array([1] * real + [2] * (4 - real))
    reference = slycot.ab13md(M / units[:, None] * units, np.array([1, 1, 1, 2]), kinds)[0]
    assert upper == pytest.approx(reference, rel=3e-3) and 0.8 * upper < lower <= upper * (1 + 1e-8)
    assert np.abs(np.linalg.eigvals(M @ info.Delta) - 1).min() < 1e-7
    assert np.linalg.norm(info.Delta, 2) == pytest.approx(1 / lower)
    assert not info.Delta.diagonal()[:real].imag.any()
    cross = 1j * info.G @ M
    left = M.conj().T @ info.Dr @ M + cross + cross.conj().T
    assert np.linalg.eigvals(np.linalg.solve(info.Dc, left)).real.max() == pytest.approx(upper**2)


def test_mussv_of_single_blocks():
    M = random_matrix(np.random.default_rng(0), 3, 3)
    assert_allclose(m.mussv(M, [3, 0])[0], np.abs(np.linalg.eigvals(M)).max(), rtol=1e-4)
    assert_allclose(m.mussv(M[:2], [3, 2])[0], np.linalg.norm(M[:2], 2), rtol=1e-6)
    assert_allclose(m.mussv([[2, 5], [0, -3]], [-2, 0])[0], 3, rtol=1e-4)
    assert m.mussv(1 + 1j, [-1, 0])[0].tolist() == [0, 0]


def column(weight):
    G = np.array([[87.8, -86.4], [108.2, -109.6]]) / (75 * s + 1)
    Delta = m.blkdiag(m.ultidyn("d1", [1, 1]), m.ultidyn("d2", [1, 1]))
    return G, m.ss(G) * (m.eye(2) + (s + 0.2) / (0.5 * s + 1) * Delta), weight * m.eye(2)


def test_the_distillation_column_has_its_published_peaks():
    G, uncertain, Wp = column((s / 2 + 0.05) / s)
    loop = Wp * m.loopsens(uncertain, 0.7 * m.inv(G) / s).So
    M, _, blocks, _ = m.lftdata(m.ufrd(loop, m.logspace(-3, 3, 121)))
    stability = m.mussv(M[:2, :2], blocks)[0]
    performance = m.mussv(M, [[1, 1], [1, 1], [2, 2]])[0]
    assert_allclose([m.norm(stability[0, i], m.inf) for i in (0, 1)], 0.526, atol=1e-3)
    assert_allclose([m.norm(performance[0, i], m.inf) for i in (0, 1)], 5.78, atol=1e-2)
    assert 1 / m.robstab(loop)[0].UpperBound == pytest.approx(0.526, abs=1e-3)
    assert 1 / m.robustperf(loop)[0].UpperBound == pytest.approx(5.78, abs=1e-2)
    assert m.wcgain(loop)[0].LowerBound == pytest.approx(44.93, rel=5e-3)  # theirs is on a grid


@pytest.mark.parametrize("pole", [0, 1e-5])
def test_musyn_gives_the_column_robust_performance(pole):
    _, uncertain, Wp = column((s / 2 + 0.05) / (s + pole))
    K, bound, _ = m.musyn(m.augw(uncertain, Wp), 2, 2)
    loops = m.loopsens(uncertain, K)
    M = m.freqresp(m.lftdata(Wp * loops.So)[0], m.logspace(-5, 4, 46))
    peak = max(
        slycot.ab13md(x, np.array([1, 1, 2]), np.full(3, 2))[0] for x in M.transpose(2, 0, 1)
    )
    assert loops.Stable and 0.98 * bound < peak <= bound < 1.1


@pytest.mark.parametrize("Ts", [0, 0.1])
@pytest.mark.parametrize("seed", range(4))
def test_a_real_spike_is_found(seed, Ts):
    """One real gain destabilizes at one frequency alone, which no grid holds."""
    rng = np.random.default_rng(seed)
    L = m.ss(m.zpk([], -rng.uniform(1, 5, 2), 1) / (s**2 + 0.02 * s + rng.uniform(1, 50)))
    L = m.c2d(L, Ts) if Ts else L
    limits = [m.allmargin(sign * L).GainMargin.min(initial=np.inf) for sign in (1, -1)]
    margin, values, _ = m.robstab(m.feedback(m.ureal("k", 0) * L, 1))
    assert 0.99 * min(limits) < margin.LowerBound <= min(limits)
    assert_allclose([margin.UpperBound, abs(values.k)], min(limits), rtol=1e-6)


def spring_loop():
    k, mass = m.ureal("k", 2, "Percentage", 30), m.ureal("m", 3, "Range", [2.5, 4])
    G = m.ss([[0, 1], [-k / mass, -1 / mass]], [[0], [1 / mass]], [[1, 0]], 0)
    return G * (1 + 0.3 * s / (s + 5) * m.ultidyn("d", [1, 1]))


def test_witnesses_do_what_they_claim():
    S = m.feedback(1, spring_loop() * m.pid(6, 2, 5, 0.05))
    margin, values, _ = m.robstab(S)
    assert 1 < 0.97 * margin.UpperBound < margin.LowerBound
    assert np.abs(m.pole(m.usubs(S, values)) - 1j * margin.CriticalFrequency).min() < 1e-5
    gain, worst, _ = m.wcgain(S)
    assert m.norm(m.usubs(S, worst), m.inf) == pytest.approx(gain.LowerBound)
    assert 1.4 <= worst.k + 1e-9 <= 2.6 + 2e-9 and m.norm(worst.d, m.inf) < 1 + 1e-6
    assert max(m.norm(m.usample(S, 30, seed=0), m.inf)) <= gain.UpperBound < 1.02 * gain.LowerBound
    allowed = m.robgain(S, gain.LowerBound)[0]
    assert 0.97 < allowed.LowerBound <= 1 <= allowed.UpperBound * (1 + 1e-6) < 1.01
    assert m.robgain(S, 0.5)[0].UpperBound == 0


def test_a_repeated_parameter_is_one_parameter():
    p = m.ureal("p", 0)
    margin = m.robstab(m.ss([[-1, 4 * p], [-4 * p, -1]], [[1], [0]], [[1, 0]], 0))[0]
    assert margin.LowerBound > 100


def test_unstable_loops_claim_nothing():
    k = m.ureal("k", 1.5)
    assert m.robstab(k / (s - 1))[0].UpperBound == 0
    assert m.wcgain(m.feedback(k / (s - 1), 1))[0].LowerBound == np.inf
    assert m.robstab(k / (s + 1))[0].LowerBound == np.inf
    assert (
        "nominal system is unstable" in m.robuststab(m.feedback(m.ss(k / s) * m.ss(s / (s + 1))))[2]
    )


def test_lftdata_usubs_and_usample():
    G, point = spring_loop(), 0.3 + 1j
    M, Delta, blocks, _ = m.lftdata(G)
    assert [block.Name for block in blocks] == ["d", "k", "m"]
    ends = m.usubs(m.lft(Delta, M), kNormalized=1, mNormalized=-1, dNormalized=0.5)
    assert ends(point) == pytest.approx(m.usubs(G, "k", 2.6, "m", 2.5, "d", 0.5)(point))
    assert list(m.usubs(G, "d", 0).Uncertainty) == ["k", "m"]
    assert m.dcgain(m.usubs(G, "k", [1, 2])) == pytest.approx([1, 0.5])
    models, values = m.usample(G, 3, values=True, seed=1)
    assert_allclose([each(point) for each in models], [g(point) for g in m.usubs(G, values)])
    assert len(m.feedback(2 * models, 1)) == 3


def test_curves_and_sensitivities_on_request():
    S, w = m.feedback(1, spring_loop() * 0.5), m.logspace(-1, 1, 9)
    margin, _, report, info = m.robustperf(m.ufrd(S, w), m.robopt("Sensitivity", "on"))
    assert info.MussvBnds.Frequency.tolist() == w.tolist() and "sensitivity to k" in report
    assert m.norm(info.MussvBnds[0, 0], m.inf) <= 1 / margin.LowerBound


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: m.mussv(np.eye(2), [1, 1]), "must be finite and 1 by 1"),
        (lambda: m.mussv(np.eye(2), [-2, 2]), "Each row of blk"),
        (lambda: m.mussv(m.tf(m.ureal("k", 1), [1, 1]), [[1, 1]]), "lftdata"),
        (lambda: m.robstab(1 / s), "Nothing in sys is uncertain"),
        (lambda: m.robstab(m.exp(-s) * spring_loop()), "pade"),
        (lambda: m.robstab(m.ureal("k", 0, "Range", [0, 1]) / (s + 1)), "end of its range"),
        (lambda: m.wcgain(spring_loop(), "Speed", 1), "no option 'Speed'"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(rl.RobustL1Error, match=cause):
        call()
