"""Finite programs of a given size: their solvers, their bounds and their verdicts."""

import tracemalloc

import control as ct
import pytest
from reference import long_impulse

import robustl1 as rl


def servo():
    return rl.augw(ct.tf([1], [1, -1.2], 0.1), ct.tf([0.5, -0.25], [1, -0.95], 0.1), 0.1)


def test_an_envelope_over_a_long_horizon_needs_little_memory():
    design = rl.L1Design(servo(), subject_to=rl.Envelope("step", -0.3, 0.6, outputs=0))
    design.solve(taps=3)  # so that imports do not count
    tracemalloc.start()
    result = design.solve(taps=3, horizon=4000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000**2 * 8 / 4  # a quarter of a dense Toeplitz matrix
    step = long_impulse(result.closed_loop)[0, 0].cumsum()
    assert step.min() >= -0.3 - 1e-7 and step.max() == pytest.approx(0.6, abs=1e-6)
