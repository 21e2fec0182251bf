"""The routes and the time limits of plants with many states."""

import control as ct
import numpy as np
import pytest
import scipy.linalg as sla
from reference import random_plant

import robustl1 as rl
from robustl1.engines.riccati import bounds
from robustl1.runtime import budget
from robustl1.systems.convert import realize
from robustl1.systems.riccati import regular_feedback


@pytest.mark.parametrize("direct", [0.0, 1.0])
def test_doubling_gives_the_gain_of_the_qz_algorithm(direct, monkeypatch):
    side = realize(random_plant(0, n=100, nz=3, pole_radius=1.05)).select(slice(3), [-1])
    A, B, C, D = side.A, side.B, side.C, direct * side.D
    X = sla.solve_discrete_are(A, B, C.T @ C, D.T @ D, s=C.T @ D)
    monkeypatch.delattr("slycot.sb02od")
    F = regular_feedback(type(side)(A, B, C, D)).F
    expected = -np.linalg.solve(D.T @ D + B.T @ X @ B, D.T @ C + B.T @ X @ A)
    np.testing.assert_allclose(F, expected, atol=1e-8 * np.abs(expected).max())


def test_crossings_by_elimination_are_those_of_the_pencil(monkeypatch):
    P = random_plant(1, n=8, nz=3, nw=2)
    side = realize(ct.ss(P.A - np.eye(8), P.B, P.C[:3], P.D[:3]))
    level = np.mean([bounds._uncancelled_gain(side, 2, f, 1.0) for f in (0.0, np.inf)])
    expected = bounds._crossings(side, 2, level)
    monkeypatch.setattr(bounds, "_LARGE", 1)
    monkeypatch.delattr(sla, "eigvals")
    assert expected.size and bounds._crossings(side, 2, level) == pytest.approx(expected)


DESIGNS = [rl.hinfsyn, rl.h2syn, lambda *P, **options: rl.L1Design(*P).solve(**options)]


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("states", [60, 110])
def test_work_that_would_overrun_is_not_begun(design, states, monkeypatch, ticking_clock):
    """With 60 states the loop is too large for so slow a machine, and with 110 the plant too."""
    monkeypatch.setattr(budget, "_seconds_per_cube", lambda: 1e-4)
    P = random_plant(0, n=states, pole_radius=1.05)
    with pytest.raises(rl.SolverError, match=r"time_limit.*Raise time_limit"):
        design(P, 1, 1, time_limit=0.1)


def test_verify_leaves_open_what_would_overrun(monkeypatch):
    result = rl.h2syn(random_plant(0, n=55, pole_radius=1.05), 1, 1)
    monkeypatch.setattr(budget, "_seconds_per_cube", lambda: 1e-4)
    assert rl.verify(result)["stability"].status == "undecided"
