"""The pieces on which the lower bound of a robust design rests."""

import numpy as np
import pytest
from reference import long_impulse, random_plant

from robustl1.analysis.perron import BlockLayout
from robustl1.certificates.duality import Factors
from robustl1.engines.scalings.projection import Projector
from robustl1.engines.scalings.scope import implied_q_bound
from robustl1.runtime.search import Search
from robustl1.solvers.weighted_l1 import FiniteLoop, WeightedL1
from robustl1.systems.plant import check_plant
from robustl1.systems.realization import Realization
from robustl1.systems.youla import normalized_youla


def setting(seed, size=2, controls=1):
    P = random_plant(seed, nz=size, nw=size, nmeas=controls, ncon=controls, pole_radius=1.1)
    plant = check_plant(P, controls, controls)
    return plant, Factors(normalized_youla(plant))


def response(plant, factors, taps):
    K = factors.youla.controller(Realization.fir(taps))
    return long_impulse(plant.loop_statespace(plant.system.lft(K)))


def search():
    return Search("test", tol=0.01, time_limit=60, progress=False)


def folded(X, size):
    later = [X[:, :, size + (r - size) % 2 :: 2].sum(axis=2, keepdims=True) for r in (0, 1)]
    return X[:, :, :size], later


@pytest.mark.parametrize("size", [4, 5])
def test_a_folded_tail_holds_the_sums_of_the_true_one(size):
    plant, factors = setting(0, 3, 2)
    taps = np.random.default_rng(0).standard_normal((2, 2, 12))
    loop = FiniteLoop(factors, size, size)
    loop.fold_tail()
    first, later = folded(taps, size)
    q = np.concatenate([first, later[size % 2], later[1 - size % 2]], axis=2)
    first, later = folded(response(plant, factors, taps), size)
    expected = np.concatenate([first, *later], axis=2).ravel()
    assert loop.H + loop.M @ q.ravel() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_the_diagonal_bounds_q(seed):
    plant, factors = setting(seed)
    rng, layout = np.random.default_rng(seed), BlockLayout(np.arange(2), np.arange(2))
    for frequency in np.linspace(0, np.pi, 5):
        taps = rng.uniform(1, 100) * np.cos(frequency * np.arange(30))[None, None]
        levels = np.diag(abs(response(plant, factors, taps)).sum(axis=2))
        assert abs(taps).sum() <= implied_q_bound(factors.youla, layout, levels)
    assert implied_q_bound(setting(seed, 2, 2)[1].youla, layout, np.ones(2)) is None


@pytest.mark.parametrize("rows", [[1, 0.5, 2], [1, 0, 0.01]])
@pytest.mark.parametrize("cols", [[1, 2, 1], [0, 1, 0]])
def test_both_proofs_come_close_to_a_real_design_and_never_pass_it(rows, cols):
    plant, factors = setting(1, 3, 1)
    rows, cols = np.array(rows, dtype=float), np.array(cols, dtype=float)

    def solve(horizon, q_bound):
        program = WeightedL1(
            FiniteLoop(factors, 60, horizon), q_bound, "highs", search(), soft=False
        )
        return program.solve(np.outer(rows, cols))

    cost = rows @ abs(response(plant, factors, solve(150, None).Q)).sum(axis=2) @ cols
    projector = Projector(plant)
    assert 0.98 * cost < projector.from_dual(rows, cols, solve(60, 1e4).G, cost) <= cost
    assert 0.98 * cost <= projector.by_splitting(rows, cols, 0.98 * cost, search())[0] <= cost
    bound, rival = projector.by_splitting(rows, cols, 1.02 * cost, search())
    assert bound == 0 and rows @ rival @ cols < 1.02 * cost
