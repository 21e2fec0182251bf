import pickle
from dataclasses import dataclass, replace

import control as ct
import numpy as np
import pytest
from reference import plain_impulse, plain_l1, radius, random_plant

import robustl1 as rl
from robustl1.analysis.l1 import peak_gain
from robustl1.designs.reduction import ReducibleResult
from robustl1.results import loop_fields
from robustl1.specifications.budgeted_gain import BudgetedGain
from robustl1.specifications.problem import check_problem
from robustl1.systems.convert import realize
from robustl1.systems.plant import check_plant
from robustl1.systems.realization import Realization
from robustl1.tuning import smoothed_problem
from robustl1.tuning.response_samples import sample_response
from robustl1.tuning.smoothing import PeakCost, PenalizedLimit, SmoothedObjective


def lqg_result(P, nmeas=1, ncon=1, kind=ReducibleResult, **fields):
    """A result that no design of the toolbox had a part in."""
    plant = check_plant(P, nmeas, ncon)
    A, _, B, _, C, _, _, _, D = plant.matrices
    F = ct.dlqr(A, B, np.eye(len(A)), np.eye(ncon))[0]
    L = ct.dlqr(A.T, C.T, np.eye(len(A)), np.eye(nmeas))[0].T
    K = Realization(A - B @ F - L @ C + L @ D @ F, L, -F, np.zeros((ncon, nmeas)))
    fields = {"gamma": peak_gain(plant.close(K)), "lower_bound": 0, "bound_scope": "all"} | fields
    info = rl.Info(method="lqg", solver="", seconds=0, tol=0.01)
    return kind(**loop_fields(plant, K), status="feasible", info=info, **fields)


def check(small, P):
    loop = ct.ss(P).lft(small.controller, small.controller.noutputs, small.controller.ninputs)
    assert radius(loop) < 1
    assert plain_l1(loop) <= small.gamma <= plain_l1(loop) * (1 + 1e-6)
    assert small.lower_bound <= small.gamma


def slow_loop(seed, pole_radius):
    return realize(random_plant(seed, n=4, nz=1, nw=2, pole_radius=pole_radius))


@pytest.mark.parametrize("dense", [4, 5, 9])
def test_samples_are_those_of_the_plain_recursion(dense):
    loop = slow_loop(0, 0.98)
    samples, _ = sample_response(loop, dense, 20)
    plain = plain_impulse(loop, samples.times.max() + 1)
    assert samples.values == pytest.approx(plain[:, :, samples.times], abs=1e-10)
    assert PeakCost()(samples, 1e-3).value == pytest.approx(abs(plain).sum((1, 2)).max(), rel=0.1)


@pytest.mark.parametrize("budgets", [None, 7.5])
@pytest.mark.parametrize("pole_radius", [0.3, 0.99])
def test_adjoint_gradient_matches_differences(pole_radius, budgets):
    loop = slow_loop(1, pole_radius)
    M = np.block([[loop.A, loop.B], [loop.C, loop.D]])
    smoothed = SmoothedObjective(
        (PeakCost([[1, 2, 0.5]], budgets),), (PenalizedLimit((PeakCost([[1], [0]]),), 3, 3),)
    )

    def cost(M):
        moved = Realization(M[:4, :4], M[:4, 4:], M[4:, :4], M[4:, 4:])
        samples, adjoint = sample_response(moved, 5, 20)
        goal, penalty = smoothed(samples, 0.05, 10.0)
        return goal.smooth + penalty.smooth, adjoint(goal.slopes + penalty.slopes)

    step = 1e-8 * np.random.default_rng(0).standard_normal(M.shape)
    difference = (cost(M + step)[0] - cost(M - step)[0]) / 2
    assert np.sum(cost(M)[1] * step) == pytest.approx(difference, rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_tol_is_kept_on_unstable_plants_with_feedthrough(seed):
    P = random_plant(seed, n=6, nmeas=2, ncon=1 + seed % 2, pole_radius=1.1, d22=True)
    result = lqg_result(P, 2, 1 + seed % 2)
    small = result.reduce(tol=0.05)
    check(small, P)
    assert small.gamma <= 1.05 * result.gamma
    assert small.controller.nstates < 6
    assert pickle.loads(pickle.dumps(small)).gamma == small.gamma


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Limited(ReducibleResult):
    limit: float
    second: float = 0.0

    def _measure(self, plant, K, loop):
        return peak_gain(loop.select([0])) if peak_gain(loop.select([1])) <= self.limit else np.inf

    def _rebuilt(self, plant, K, loop):
        return {"second": peak_gain(loop.select([1]))}

    def _smoothed_objective(self):
        limit = PenalizedLimit((PeakCost([[0], [1]]),), self.limit, self.limit)
        return SmoothedObjective((PeakCost([[1], [0]]),), (limit,))


def test_hooks_keep_a_limit_and_rebuild_fields():
    P = random_plant(3, n=5)
    loop = lqg_result(P).closed_loop
    result = lqg_result(P, kind=Limited, limit=plain_l1(loop[1, :]), gamma=plain_l1(loop[0, :]))
    small = result.reduce(order=2)
    assert small.controller.nstates == 2
    assert small.second == pytest.approx(plain_l1(small.closed_loop[1, :]))
    assert small.second <= result.limit
    assert small.gamma == pytest.approx(plain_l1(small.closed_loop[0, :]))


LOW_PASS = ct.tf([0.5], [1, -0.5], 1)
GAINS = {
    "peak": lambda: 2 * rl.PeakGain(1) + rl.H2Gain(0, 1),
    "budget": lambda: BudgetedGain(np.full((2, 2), 2.5)),
    "hinf": lambda: rl.HinfGain(),
    "entrywise": lambda: rl.HinfGain(entrywise=True, band=(0.5, 2)),
    "weighted": lambda: rl.HinfGain(0, 1, target=LOW_PASS, left=LOW_PASS),
    "initial": lambda: rl.InitialStateGain(),
    "initial energy": lambda: rl.InitialStateGain(norms=(2, 2)),
    "energy to peak": lambda: rl.PeakGain(norms=(2, np.inf)),
    "impulse to energy": lambda: rl.PeakGain(norms=(1, 2)),
    "envelope": lambda: rl.Envelope("step", -0.1, [0.3, 0.2, 0.1], 0),
}


@pytest.mark.parametrize("name", GAINS)
def test_each_cost_matches_its_specification_and_its_gradient(name):
    plant = check_plant(random_plant(2), 1, 1)
    loop = plant.close(Realization.static(0.0))
    given = (rl.PeakGain(), GAINS[name]()) if name == "envelope" else (GAINS[name](),)
    problem = check_problem(plant, *given)
    smoothed, measured = smoothed_problem(problem), problem.measure(loop)
    costs = smoothed.limits[0].costs if smoothed.limits else smoothed.objective
    wanted = measured.values[problem.terms[-1]] if smoothed.limits else measured.objective
    wide = Realization(
        loop.A, np.hstack([loop.B, np.eye(3)]), loop.C, np.pad(loop.D, [(0, 0), (0, 3)])
    )
    samples = sample_response(wide, 7, 20)[0]

    def total(step, part):
        return sum(
            cost(replace(samples, values=samples.values + step), 0.1)[part] for cost in costs
        )

    assert total(0, 0) == pytest.approx(wanted, rel=1e-2)
    step = 1e-7 * samples.values * np.random.default_rng(0).standard_normal(samples.values.shape)
    difference = (total(step, 1) - total(-step, 1)) / 2
    assert np.sum(total(0, 2) * step) == pytest.approx(difference, rel=1e-4)


@pytest.fixture(scope="module")
def third_order():
    return rl.L1Design(rl.examples.third_order()).solve()


def test_tuning_beats_the_best_equalized_controller_of_its_order(third_order):
    small = third_order.reduce(order=2)
    check(small, rl.examples.third_order())
    assert type(small) is type(third_order)
    assert small.gamma < 3.1 < rl.EqualizedDesign(small.plant, order=2).solve().l1_norm
    assert (small.lower_bound, small.bound_scope) == (third_order.lower_bound, "all")
    assert small.specifications[0].achieved == small.gamma
    assert small.controller.input_labels == ["y"]


def test_an_unstable_truncation_is_recovered(third_order):
    small = third_order.reduce(order=1)
    check(small, rl.examples.third_order())
    assert small.status == "feasible"


def test_an_impossible_order_names_one_that_works(third_order):
    # A static gain moves one coefficient of the polynomial, and another is 4.6.
    with pytest.raises(rl.InfeasibleError, match="lowest order that worked is 1,") as error:
        third_order.reduce(order=0)
    assert not error.value.proved


def test_static_gain_against_a_scan():
    P = ct.ss(1.3, [[1, 1]], [[1], [0], [1]], [[0, 0], [0, 0.5], [0.2, 0]], 1)
    best = min(plain_l1(P.lft(ct.ss([], [], [], k, 1))) for k in np.linspace(-1.6, -1, 61))
    assert lqg_result(P).reduce(order=0).gamma == pytest.approx(best, rel=2e-3)


@pytest.mark.parametrize(
    "limit",
    [rl.PeakGain("e2") <= 7, rl.HinfGain("e1") <= 41, rl.Envelope("step", -14, 14, "e1", "d1")],
)
def test_an_active_limit_is_kept(limit):
    P = rl.examples.multiblock()
    result = rl.L1Design(P, minimize=rl.PeakGain("e1"), subject_to=[limit]).solve()
    small = result.reduce(tol=0.05)
    loop = P.lft(small.controller)
    assert small.controller.nstates <= 3 < result.controller.nstates
    assert plain_l1(loop[0, :]) <= small.gamma <= 1.05 * result.gamma
    row = small.specifications[1]
    plain = {
        "Peak": plain_l1(loop[1, :]),
        "Hinf": ct.linfnorm(loop[0, :])[0],
        "Enve": abs(plain_impulse(loop, 5000)[0, 0].cumsum()).max() - 14,
    }[row.name[:4]]
    assert plain == pytest.approx(row.achieved, abs=1e-4)
    assert plain <= row.limit + 1e-5


def test_a_loop_with_large_transients_and_an_unchanged_answer_on_every_run():
    result = rl.L1Design(rl.examples.disturbance_rejection()).solve()
    small = result.reduce(order=12)
    check(small, result.plant)
    assert small.gamma <= 1.05 * result.gamma
    assert result.reduce(order=12).gamma == small.gamma


def test_a_bound_for_a_family_is_dropped_when_a_controller_outside_beats_it():
    result = lqg_result(random_plant(1, n=5))
    small = replace(result, lower_bound=result.gamma, bound_scope="order").reduce(order=3)
    assert small.lower_bound == 0 < small.gamma < result.gamma
    assert "beats the lower bound" in repr(small)
    assert small.status == "feasible"


def test_a_refuted_bound_for_all_controllers_is_reported():
    result = lqg_result(random_plant(1, n=5))
    with pytest.warns(rl.RobustL1Warning, match="refuted"):
        small = replace(result, lower_bound=result.gamma).reduce(order=3)
    assert (small.lower_bound, small.status) == (0, "feasible")


def test_a_bound_for_a_given_q_bound_keeps_its_scope_after_reduction():
    narrow = rl.L1Design(rl.examples.third_order()).solve(q_bound=100)
    small = narrow.reduce(tol=0.2)
    assert (small.bound_scope, small.info.q_bound) == ("q_bound", 100)
    assert small.lower_bound == narrow.lower_bound and small.controller.nstates < 3


@pytest.mark.parametrize("gain", [rl.PeakGain, rl.InitialStateGain])
def test_the_units_of_u_and_y_do_not_matter(gain):
    P = random_plant(2, n=3)
    rows, cols = np.array([[1], [1], [1e-6]]), np.array([1, 1, 1e5])
    other = ct.ss(P.A, P.B * cols, rows * P.C, rows * P.D * cols, P.dt)
    plain, scaled = (
        rl.L1Design(plant, 1, 1, minimize=gain()).solve().reduce(order=0) for plant in (P, other)
    )
    assert scaled.gamma == pytest.approx(plain.gamma, rel=1e-2)


def test_time_limit_and_interrupt_return_a_verified_controller(
    third_order, monkeypatch, ticking_clock
):
    late = third_order.reduce(tol=0.05, time_limit=1e-9)
    assert (late.gamma, late.controller.nstates) == (
        third_order.gamma,
        third_order.controller.nstates,
    )
    with pytest.raises(rl.InfeasibleError, match="raise time_limit"):
        third_order.reduce(order=2, time_limit=1e-9)

    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("robustl1.tuning.tuner.descend", interrupt)
    with pytest.warns(rl.RobustL1Warning, match="interrupted"):
        check(third_order.reduce(order=4), third_order.plant)


def test_static_plants_and_optima_of_zero():
    static = rl.L1Design(ct.ss([], [], [], [[1, 1], [0, 2], [1, 0]], 1), 1, 1).solve()
    assert static.reduce(tol=0.1).gamma == static.gamma
    assert static.reduce(order=5) is static
    exact = rl.L1Design(ct.ss(0.5, [[1, 1]], [[1], [0]], [[0, 0], [1, 0]], 1), 1, 1).solve()
    assert exact.reduce(tol=0.1).gap == 0
    assert exact.reduce(order=0).gamma < 1e-2


@pytest.mark.parametrize(
    "options",
    [{}, {"order": 2, "tol": 0.1}, {"order": -1}, {"order": 1.5}, {"tol": 0}, {"tol": "5%"}],
)
def test_bad_options(third_order, options):
    with pytest.raises(rl.OptionError, match=r"order|tol"):
        third_order.reduce(**options)


def test_a_long_dead_time():
    delay = ct.ss(np.eye(45, k=-1), np.eye(45, 1), np.eye(45)[-1:], 0, 0.01)
    G = ct.ss(ct.tf([1e6], [1, 200, 1e6])).sample(0.01) * delay
    result = rl.L1Design(rl.augw(G, ct.tf([0.1, 0], [1, -0.9], 0.01), 0.1)).solve()
    small = result.reduce(order=3)
    check(small, result.plant)
    assert small.gamma <= 1.02 * result.gamma
