import control as ct
import numpy as np
import pytest
from reference import random_plant

from robustl1.systems.plant import check_plant
from robustl1.systems.realization import Realization
from robustl1.systems.units import typical_gains


def in_other_units(P, seed):
    rng = np.random.default_rng(seed)
    rows, cols, states = (10 ** rng.uniform(-6, 6, n) for n in (P.noutputs, P.ninputs, P.nstates))
    A, B, C = P.A * states / states[:, None], P.B / states[:, None], P.C * states
    return ct.ss(A, B * cols, rows[:, None] * C, rows[:, None] * P.D * cols, P.dt)


@pytest.mark.parametrize("seed", range(8))
def test_the_scaled_plant_does_not_depend_on_the_users_units(seed):
    P = random_plant(seed, n=4, nmeas=2, ncon=2, d22=True)
    first, second = (check_plant(S, 2, 2) for S in (P, in_other_units(P, seed)))
    z = 1.1j
    assert abs(np.log2(abs(first.P22.evaluate(z) / second.P22.evaluate(z)))).max() <= 2
    assert abs(np.log2(abs(first.system.A / second.system.A))).max() <= 4


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.exact_plant
def test_scaling_does_not_round(seed):
    P = in_other_units(random_plant(seed, d22=True), seed)
    plant = check_plant(P, 1, 1)
    assert all((getattr(plant.generalized(), m) == getattr(P, m)).all() for m in "ABCD")
    K = Realization.static(0.1)
    user = plant.controller_statespace(K).D.item()
    expected = P.D[0, 0] + P.D[0, 2] * user / (1 - P.D[2, 2] * user) * P.D[2, 0]
    assert plant.loop(K).D[0, 0] == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(8))
def test_a_state_that_an_input_never_reaches_gives_no_gain(seed):
    rng = np.random.default_rng(seed)
    A = 3 * np.tril(rng.standard_normal((6, 6)))
    gains = typical_gains(Realization(A, np.eye(6), np.eye(6), np.zeros((6, 6))), False)
    assert ((gains > 0) == (A != 0)).all()
