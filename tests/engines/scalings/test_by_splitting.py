"""The search by splitting, against that by linear programs and against plain sums."""

import math

import control as ct
import numpy as np
import pytest
from reference import long_impulse, random_plant
from scipy.optimize import linprog

import robustl1 as rl
from robustl1.analysis.perron import BlockLayout
from robustl1.engines.scalings import synthesis
from robustl1.engines.scalings.copies import LimitedLoops
from robustl1.engines.scalings.cuts import proved_cuts
from robustl1.engines.scalings.relaxation import Relaxation
from robustl1.runtime.budget import Budget
from robustl1.systems.plant import check_plant
from robustl1.systems.realization import Realization
from robustl1.systems.youla import plain_youla


@pytest.fixture
def splitting(monkeypatch):
    """Solves by splitting, however small the problem."""

    def solve(design, **options):
        with monkeypatch.context() as patch:
            patch.setattr(synthesis, "prefers_splitting", lambda context: True)
            return design.solve(time_limit=math.inf, **options)

    return solve


@pytest.mark.parametrize(
    ("name", "size", "optimum"),
    [("dk_stall_2", 2, 0.581482), ("scaling_outside_box", 2, 0.52963), ("dk_stall_3", 3, 2.424517)],
)
def test_known_optima(splitting, name, size, optimum):
    result = splitting(rl.RobustL1BB(getattr(rl.examples, name)(), blocks=[1] * size))
    assert (result.status, result.bound_scope, result.info.solver) == (
        "optimal",
        "all",
        "splitting",
    )
    assert result.lower_bound <= optimum <= result.gamma * (1 + 3e-5)
    assert result.plot("regions").axes[0, 0].collections


@pytest.mark.parametrize("seed", range(3))
def test_both_searches_agree_on_unstable_plants_with_non_square_blocks(splitting, seed):
    P = random_plant(seed, nz=3, nw=3, pole_radius=1.3, d22=True)
    design = rl.RobustL1BB(P, 1, 1, blocks=[rl.DynamicBlock(2, 1), rl.DynamicBlock(1, 2)])
    results = splitting(design, tol=0.02), design.solve(solver="highs", tol=1e-3)
    assert [result.status for result in results] == ["optimal", "optimal"]
    assert max(each.lower_bound for each in results) <= min(each.gamma for each in results)


def test_the_worst_case_gain(splitting):
    P, blocks = rl.uncertain_plant(ct.tf([1], [1, -1.2], 1), 1, at_input=0.5)
    result = splitting(rl.RobustL1BB(P, blocks=blocks), method="worst_case")
    # The loop of least |T|_1 = 1.2 also has the least |S|_1 = 2.2.
    assert result.status == "optimal"
    assert result.lower_bound <= 2.2 / (1 - 0.5 * 1.2) <= result.gamma * (1 + 1e-6)


def test_an_optimum_at_the_boundary_of_the_scalings(splitting):
    # Nothing leads from the second block to the first, so the radius is that of the first alone.
    P = rl.examples.third_order()
    both = ct.append(ct.ss(P.A, P.B, P.C, P.D, 1), ct.ss([], [], [], 0.0, 1))[[0, 2, 1], [0, 2, 1]]
    both.D[1, 0] = 5.0
    result = splitting(rl.RobustL1BB(both, 1, 1, blocks=[1, 1]))
    assert result.status == "optimal" and result.lower_bound <= 3.01156 <= result.gamma * 1.00001


def test_large_blocks_go_to_splitting_in_any_units():
    P = random_plant(3, nz=5, nw=5, nmeas=2, ncon=2, pole_radius=0.7)
    d = np.array([1e5, 1e5, 1e-3, 1e-3, 1e-3, 1, 1])
    other = ct.ss(P.A, P.B * d, P.C / d[:, None], P.D * d / d[:, None], 1)
    first, second = (
        rl.RobustL1BB(plant, 2, 2, blocks=[2, 3]).solve(time_limit=math.inf) for plant in (P, other)
    )
    assert (first.status, second.status, first.info.solver) == ("optimal", "optimal", "splitting")
    assert max(first.lower_bound, second.lower_bound) <= min(first.gamma, second.gamma)


@pytest.mark.parametrize("edges", [[[1, 0], [0, 1]], [[1, 0.2], [0, 0.5]], [[1, 2], [0.5, 0.3]]])
def test_every_controller_obeys_the_cuts_of_a_rough_dual(edges):
    plant = check_plant(random_plant(1, nz=3, nw=3, pole_radius=1.2), 1, 1)
    youla, layout = plain_youla(plant), BlockLayout(np.array([0, 1, 1]), np.array([0, 0, 1]))
    loops, edges = LimitedLoops(youla, (), layout, np.eye(3), np.eye(3)), np.array(edges, float)
    relaxation = Relaxation(loops, 1 / edges.sum(0)[layout.z], edges, 0.01, None, truncated=True)
    list(relaxation.iterate(lambda lower, upper: lower > 0.95 * upper, 400, Budget()))
    cuts = proved_cuts(relaxation, 1e-3)
    assert max(cut.costs.sum() for cut in cuts) > 0.9 * relaxation.estimates[1]
    system = plant.system
    for y, costs in cuts:
        for v, cost in zip(edges, costs, strict=True):
            # The best controller for these very weights, from a program on the stacked channels
            weights = np.outer(y, v[layout.w]).ravel()
            assert cost <= least_weighted_sum(youla, system, weights) * (1 + 1e-6)


def least_weighted_sum(youla, system, weights, taps=25, length=200):
    def loop(Q):
        closed = system.lft(youla.controller(Realization.fir(Q[None, None])))
        return (closed.impulse(length).reshape(len(weights), -1) * weights[:, None]).ravel()

    H = loop(np.zeros(taps))
    M = np.column_stack([loop(Q) - H for Q in np.eye(taps)])
    return -linprog(-H, A_eq=M.T, b_eq=np.zeros(taps), bounds=(-1, 1)).fun


def test_a_search_without_time_has_a_verified_design():
    P = random_plant(3, nz=5, nw=5, nmeas=2, ncon=2, pole_radius=0.7)
    result = rl.RobustL1BB(P, 2, 2, blocks=[2, 3]).solve(time_limit=1e-9)
    R = np.add.reduceat(abs(long_impulse(result.closed_loop)).sum(axis=2), [0, 2], axis=1)
    radii = [max(abs(np.linalg.eigvals(R[[i, j]]))) for i in (0, 1) for j in (2, 3, 4)]
    assert result.status == "time_limit" and result.gamma == pytest.approx(max(radii))
