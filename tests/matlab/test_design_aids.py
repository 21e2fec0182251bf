"""Equations, covers, loop shaping and Kalman filters, against other formulations."""

import numpy as np
import pytest
import scipy.linalg as sla
from numpy.testing import assert_allclose

import robustl1 as rl
from robustl1 import matlab as m

s = m.tf("s")
W = np.geomspace(1e-2, 1e2, 9)


def random_plant(seed, n=3, inputs=2, outputs=2, Ts=0):
    rng = np.random.default_rng(seed)
    sizes = (n, n), (n, inputs), (outputs, n)
    return m.ss(*(0.6 * rng.normal(size=size) for size in sizes), 0, Ts)


def same(first, second, rtol=1e-8):
    assert_allclose(m.freqresp(first, W), m.freqresp(second, W), rtol, 1e-12)


def test_equations_give_the_loop_with_each_state_once():
    G, K = random_plant(0) * m.ureal("g", 1, "Percentage", 10), random_plant(1)
    r, y, M = m.icsignal(2), m.icsignal(2), m.iconnect()
    u = K * (r - y)
    M.Input, M.Output, M.Equation = r, m.vertcat(y[1], 2 * u), [m.equate(G * u, y)]
    fixed = m.usubs(G, "g", 1.1)
    expected = m.vertcat(m.feedback(fixed * K, m.eye(2))[1, :], 2 * m.feedback(K, fixed))
    same(m.usubs(M.System, "g", 1.1), expected)
    assert m.order(M.System) == 6
    M.Equation = []
    with pytest.raises(rl.PlantError, match="0 equation"):
        _ = M.System


def test_series_by_channels_and_one_index():
    G, H = random_plant(0), random_plant(1)
    same(m.series(G, H, [2], [1]), H[:, 0] * G[1, :])
    same(G[0, :][1], G[0, 1])
    same(G[:, 0][1], G[1, 0])


def test_tustins_rule_and_eigenvalues_of_uncertain_models():
    G = m.ss([[0, 1], [-m.ureal("k", 2), -3]], [0, 1], [1, 0], 0)
    same(m.usubs(m.c2d(G, 0.1, "prewarp", 5), k=3), m.c2d(m.usubs(G, k=3), 0.1, "prewarp", 5))
    assert_allclose(np.sort(m.eig(G.A)), [-2, -1])


def test_a_transfer_matrix_keeps_the_poles_that_its_channels_share():
    rng = np.random.default_rng(0)
    A = np.diag(-np.append(np.geomspace(1e-3, 1e3, 29), 0))
    G = m.ss(A, rng.normal(size=(30, 3)), rng.normal(size=(2, 30)), 0)
    assert m.ss(m.zpk(G)).nstates == 30
    assert_allclose(m.hsvd(m.tf(m.zpk(G)))[:8], m.hsvd(G)[:8], 1e-6)
    same(m.balred(m.zpk(G), 5), m.balred(G, 5), 1e-6)


@pytest.mark.parametrize(("kind", "Ts"), [("InputMult", 0), ("OutputMult", 0.05), ("Additive", 0)])
def test_a_cover_holds_every_plant_tightly(kind, Ts):
    k, lag = m.ureal("k", 1, "Percentage", 20), m.ureal("lag", 0.2, "Percentage", 50)
    family = m.vertcat(m.horzcat(k / (lag * s + 1), 0.3 / (s + 1)), m.horzcat(0, 2 / (s + 2)))
    plants, nominal = m.gridureal(family, "k", 2, "lag", 2), family.NominalValue
    plants, nominal = (m.c2d(each, Ts) if Ts else each for each in (plants, nominal))
    P, info = m.ucover(plants, nominal, 2, [], kind)
    changes = {
        "InputMult": lambda G: m.inv(nominal) * (G - nominal),
        "OutputMult": lambda G: (G - nominal) * m.inv(nominal),
        "Additive": lambda G: G - nominal,
    }
    deltas = [m.inv(info.W1) * changes[kind](G) for G in plants]
    sizes = np.max([m.sigma(D, W[:-1], plot=False)[0][0] for D in deltas], axis=0)
    assert sizes.max() < 1.001 and sizes.min() > 0.7
    assert m.isstable(info.W1) and m.isstable(m.inv(info.W1))
    same(m.usubs(P, info.DeltaName, deltas[0]), plants[0], 1e-6)


def test_a_fit_of_gains_finds_the_minimum_phase_system():
    G = (s - 2) * (s**2 + s + 9) / (s + 0.1) / (s**2 + 4 * s + 100)
    same(m.fitmagfrd(m.frd(G, m.logspace(-3, 3, 80)), 3), G * (s + 2) / (s - 2), 1e-3)


@pytest.mark.parametrize("seed", range(2))
def test_loop_shaping_reaches_the_closed_form_optimum(seed):
    G, W1 = random_plant(seed, outputs=1), (s + 1) / (s + 0.1)
    K, CL, gamma, info = m.ncfsyn(G, W1, 2)
    A, B, C, _ = m.ssdata(2 * G * W1)
    X = sla.solve_continuous_are(A, B, C.T @ C, np.eye(2))
    Z = sla.solve_continuous_are(A.T, C.T, B @ B.T, np.eye(1))
    assert gamma == pytest.approx(np.sqrt(1 + np.linalg.eigvals(X @ Z).real.max()), rel=1e-3)
    assert m.isstable(m.feedback(G, K, +1)) and CL.shape == (3, 3)
    assert m.ncfmargin(info.Gs, info.Ks, +1) == pytest.approx(1 / gamma)


@pytest.mark.parametrize(("Ts", "form"), [(0, "delayed"), (0.1, "current")])
def test_the_lqg_regulator_is_the_h2_optimum(Ts, form):
    G = random_plant(2, Ts=Ts)
    A, B, C, _ = m.ssdata(G)
    D = m.blkdiag(m.zeros(3), m.vertcat(m.horzcat(m.zeros(2), m.eye(2)), m.eye(2, 4)))
    P = m.ss(A, m.horzcat(m.eye(3, 5), B), m.vertcat(m.eye(5, 3), C), D, Ts)
    same(m.lqg(G, m.eye(5), m.eye(5), form), m.h2syn(P, 2, 2).controller, 1e-6)


def test_the_filters_errors_have_the_stated_covariance():
    rng = np.random.default_rng(3)
    A, B, C, D = 0.3 * rng.normal(size=(2, 2)), *(rng.normal(size=z) for z in [(2, 2)] * 3)
    root = rng.normal(size=(3, 3))
    V = root @ root.T
    kest, _, _, _, Z, _ = m.kalman(m.ss(A, B, C, D, -1), V[0, 0], V[1:, 1:], V[:1, 1:])
    u, noise = m.eye(1, 4), m.horzcat(m.zeros(3, 1), root)
    driven = m.vertcat(u, noise[:1])
    x, y = m.ss(A, B, m.eye(2), 0, -1) * driven, m.ss(A, B, C, D, -1) * driven + noise[1:]
    error = m.impulse(x - kest[2:, :] * m.vertcat(u, y), 200, plot=False)[0]
    assert_allclose(np.einsum("tik,tjk->ij", error, error), Z, atol=1e-9)


def test_the_scalings_of_mussv_reach_its_bound():
    G = random_plant(4, inputs=3, outputs=3)
    bounds, info = m.mussv(G, [[1, 1], [2, 2]])
    Delta, scalings, _ = m.mussvextract(info)
    scaled = scalings.DLeft * m.frd(G, bounds.Frequency) * m.inv(scalings.DRight)
    assert_allclose(m.sigma(scaled, plot=False)[0][0], bounds.ResponseData[0, 0].real, 1e-6)
    assert m.sigma(m.eye(3) - G * Delta, plot=False)[0][-1].max() < 1e-6


def test_the_lower_curve_follows_the_upper_one_with_mixed_blocks():
    L = m.ureal("k", 2) / (s**2 + m.ureal("c", 1, "Percentage", 30) * s + 1)
    margins = m.robustperf(0.4 * m.feedback(1, L), W)[3].Bounds
    gaps = margins[:, 1] / margins[:, 0]
    assert np.isfinite(gaps).all() and np.median(gaps) < 1.001


def test_a_witness_needs_no_part_of_the_dynamics():
    A = [[-1, 0.5], [0.3, -2]] + m.ureal("p", 0) * np.array([[2.0, 1], [-1, 1]])
    G = m.ss(A, m.eye(2), m.eye(2), 0) * m.inv(m.eye(2) + 0.3 * m.ultidyn("d", 2))
    margin, values, _ = m.robstab(G)
    assert margin.UpperBound < 1.01 * margin.LowerBound
    assert m.pole(m.usubs(G, values)).real.max() == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("junk", ["text", {}, [[1], [1, 2]]], ids=str)
def test_what_is_no_number_is_refused_by_name(junk):
    calls = [m.margin, m.freqresp, m.eig, m.roots, m.diag, m.exp, m.pid, m.stepinfo, m.zpkdata]
    calls += [m.pade, m.ncfsyn, m.damp, lambda x: m.colon(0, x), lambda x: m.evalfr(x, 1j)]
    for call in calls:
        with pytest.raises(rl.RobustL1Error):
            call(junk)
