"""Each kind of specification, against a finite program that is written out in cvxpy."""

import control as ct
import cvxpy as cp
import numpy as np
import pytest
from reference import plain_impulse, random_plant
from scipy.linalg import toeplitz

import robustl1 as rl

TAPS, HORIZON, TOL = 30, 60, 5e-3
P = random_plant(0, pole_radius=0.5)
FREQUENCIES = np.linspace(0, np.pi, 241)
LAG = ct.tf([0.5], [1, -0.5], 1)


class FiniteLoop:
    """``P11 + P12 Q P21`` for the stable plant, with its state as three further inputs."""

    def __init__(self):
        self.q = cp.Variable(TAPS)
        B, D = np.hstack([P.B, P.A]), np.hstack([P.D, P.C])
        self.h = plain_impulse(ct.ss(P.A, B, P.C, D, 1), HORIZON)

    def through(self, *responses):
        product = np.eye(HORIZON, TAPS)
        for response in responses:
            product = toeplitz(response, np.zeros(HORIZON)) @ product
        return product @ self.q

    def __getitem__(self, channel):
        i, j = channel
        return self.h[i, j] + self.through(self.h[i, 2], self.h[2, j])

    @property
    def T(self):
        """``S - 1``, for the loop opened at the control."""
        return self.through(self.h[2, 2])

    def peak(self, rows=(0, 1), cols=(0, 1)):
        return cp.max(cp.hstack([sum(cp.norm1(self[i, j]) for j in cols) for i in rows]))


def at(response, frequencies=FREQUENCIES):
    return np.exp(-1j * np.outer(frequencies, np.arange(HORIZON))) @ response


def highest(*spectra):
    parts = [part(spectrum) for spectrum in spectra for part in (cp.real, cp.imag)]
    return cp.max(cp.norm(cp.vstack(parts), axis=0))


GAINS = {
    "peak": (rl.PeakGain(0, 1), lambda T: T.peak([0], [1])),
    "h2": (rl.H2Gain(0), lambda T: cp.norm(cp.hstack([T[0, 0], T[0, 1]]))),
    "hinf": (rl.HinfGain(1), lambda T: highest(at(T[1, 0]), at(T[1, 1]))),
    "entrywise": (
        rl.HinfGain(1, entrywise=True),
        lambda T: cp.maximum(highest(at(T[1, 0])), highest(at(T[1, 1]))),
    ),
    "band": (
        rl.HinfGain(0, band=(0.5, 1.5)),
        lambda T: highest(*(at(T[0, j], np.linspace(0.5, 1.5, 80)) for j in (0, 1))),
    ),
    "weight and target": (
        rl.HinfGain(0, 0, left=LAG, target=2),
        lambda T: highest(2 - cp.multiply(LAG(np.exp(1j * FREQUENCIES)), at(T[0, 0]))),
    ),
    "initial state": (
        rl.InitialStateGain(0),
        lambda T: cp.max(sum(cp.abs(T[0, j]) for j in (3, 4, 5))),
    ),
}


def optimum(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)


def agrees(finite, **problem):
    result = rl.L1Design(P, 1, 1, **problem).solve(tol=TOL)
    assert (result.status, result.bound_scope) == ("optimal", "all")
    assert result.lower_bound <= finite * (1 + 5e-4)  # the grid misses a little of each peak
    assert result.gamma == pytest.approx(finite, rel=2 * TOL)


def binding(T, value):
    """A level halfway between the least ``value`` and that of the l1 optimum."""
    optimum(T.peak())
    free = value.value
    least = optimum(value, T.peak() <= 2 * T.peak().value)
    assert least < 0.97 * free
    return (free + least) / 2


@pytest.mark.parametrize("kind", GAINS)
def test_a_gain_in_a_sum(kind):
    (gain, written), T = GAINS[kind], FiniteLoop()
    agrees(optimum(T.peak() + 3 * written(T)), minimize=rl.PeakGain() + 3 * gain)


@pytest.mark.parametrize("kind", GAINS)
def test_a_gain_as_a_limit(kind):
    (gain, written), T = GAINS[kind], FiniteLoop()
    level = binding(T, written(T))
    agrees(optimum(T.peak(), written(T) <= level), subject_to=gain <= level)


def test_an_envelope():
    T = FiniteLoop()
    late = cp.max(cp.abs(cp.cumsum(T[0, 0])[3:]))
    level = binding(T, late)
    bound = np.array([1e3, 1e3, 1e3, level])
    agrees(optimum(T.peak(), late <= level), subject_to=rl.Envelope("step", -bound, bound, 0, 0))


def test_a_disk_margin():
    T = FiniteLoop()
    gain = highest(at(T.T) + 0.5)
    level = binding(T, gain)
    agrees(optimum(T.peak(), gain <= level), subject_to=rl.DiskMargin() >= 1 / level)


def test_a_delay_margin():
    T = FiniteLoop()
    gain = highest(cp.multiply(1.9 - np.exp(-1j * FREQUENCIES), at(T.T)))
    optimum(T.peak())
    assert gain.value > 1.05
    agrees(optimum(T.peak(), gain <= 1), subject_to=rl.DelayMargin(gain_change=0.9) >= 1)


def test_an_integrated_error():
    lag = ct.ss(0.5, [[0.5, 0.5]], [[1], [0], [1]], [[0, 0], [0, 1], [0, 0]], 1)
    G, q = toeplitz(plain_impulse(lag, HORIZON)[0, 0], np.zeros(HORIZON)), cp.Variable(TAPS)
    effort = G[:, :TAPS] @ q
    area = cp.norm1(cp.cumsum(G[:, 0] + G @ effort))
    finite = optimum(area, cp.norm1(effort) <= 1.3, cp.sum(q) == -1)
    design = rl.L1Design(
        lag, 1, 1, minimize=rl.IntegratedError(0), subject_to=rl.PeakGain(1) <= 1.3
    )
    result = design.solve(tol=TOL)
    assert result.lower_bound <= finite * (1 + 1e-6) and result.gamma <= finite * (1 + 2 * TOL)
    assert finite <= result.gamma * (1 + TOL)
