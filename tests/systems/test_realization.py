import control as ct
import numpy as np
import pytest
from reference import plain_impulse

import robustl1 as rl
from robustl1.systems.convert import realize


def chain(samples):
    return ct.ss(np.eye(samples, k=-1), np.eye(samples, 1), np.eye(samples)[-1:], 0, 0.01)


RESONANCE = ct.c2d(ct.ss([[-200, -1e6], [1, 0]], [[1], [0]], [[0, 1e6]], 0), 0.01)
LAG = ct.ss(0.9, 1, 0.1, 0, 0.01)


@pytest.mark.parametrize("samples", [45, 200])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("where", ["before", "behind", "between", "polynomial"])
def test_a_delay_changes_no_norm(samples, unit, where):
    G, delay = unit * LAG * RESONANCE, chain(samples)
    delayed = {
        "before": lambda: G * delay,
        "behind": lambda: delay * G,
        "between": lambda: unit * LAG * delay * RESONANCE,
        "polynomial": lambda: (
            unit * ct.tf(LAG * RESONANCE) * ct.tf(1, np.eye(1, samples + 1)[0], 0.01)
        ),
    }[where]()
    h = plain_impulse(G, 1024).ravel()
    assert np.count_nonzero(realize(delayed).poles) == 3
    assert rl.l1norm(delayed) == pytest.approx(abs(h).sum(), rel=1e-6)
    assert rl.H2Gain()(delayed) == pytest.approx(np.linalg.norm(h), rel=1e-6)
    assert rl.hinfnorm(delayed) == pytest.approx(abs(np.fft.fft(h)).max(), rel=1e-6)
    assert rl.PeakGain(norms=(1, np.inf))(delayed) == pytest.approx(abs(h).max(), rel=1e-6)


@pytest.mark.parametrize("slow", [[1, 1], [1, 3, 2], [1, 0.2, 1]])
@pytest.mark.parametrize("fast", [1e-8, 1e-16])
def test_a_fast_pole_hides_no_slow_one(slow, fast):
    F = ct.tf([1, 3], np.convolve(slow, [fast, 1]))
    system = realize(F)
    assert system.order == len(slow) and system.is_stable(discrete=False)
    assert system.evaluate([0, 1j]).ravel() == pytest.approx(F([0, 1j]), rel=1e-6)
    both = realize(ct.tf([[[1, 3], [1]]], [[F.den[0][0], F.den[0][0]]]))
    assert both.evaluate([0]).ravel() == pytest.approx(np.array([3, 1]) / slow[-1], rel=1e-6)


def test_a_rotated_integrator_is_not_stable():
    for seed in range(50):
        Z = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
        G = ct.ss(Z @ np.diag([0, -1, -50]) @ Z.T, np.ones((3, 1)), np.ones((1, 3)), 0)
        assert not realize(G).is_stable(discrete=False)
