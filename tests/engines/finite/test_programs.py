"""Finite programs of a given size: their solvers, their bounds and their verdicts."""

import tracemalloc

import control as ct
import numpy as np
import pytest
from disguises import KINDS, awkward_plant, dead_time, disguised
from reference import long_impulse

import robustl1 as rl
from robustl1.certificates.multipliers import DualBound
from robustl1.solvers import conic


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


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "unstable"])
@pytest.mark.parametrize("seed", range(3))
def test_other_units_and_coordinates_give_the_same_optimum(kind, seed):
    P, rng, results = awkward_plant(kind, seed, 2), np.random.default_rng(seed), []
    minimize = [rl.PeakGain(0), rl.H2Gain(0), rl.PeakGain(0, norms=(np.pi, np.inf))][seed]
    limited = [rl.H2Gain(1), rl.HinfGain(1), rl.PeakGain(1)][seed]
    level = 1.1 * limited(P[:2, :2])
    for *rows, col in np.ones(3), 10 ** rng.uniform(-6, 6, 3):
        plant, limit = disguised(P, rng, rows, [col, col]), limited <= level * rows[1] * col
        result = rl.L1Design(plant, 1, 2, minimize=minimize, subject_to=limit).solve(taps=3)
        assert result.status == "optimal"
        results.append(np.array([result.lower_bound, result.gamma]) / rows[0] / col)
    assert max(bound for bound, _ in results) <= min(gamma for _, gamma in results)


@pytest.mark.parametrize("settling", [0, 2])
@pytest.mark.parametrize("angle", [1e-4, 1e-8, 1e-11])
def test_the_bound_covers_the_weak_direction_of_nearly_parallel_actuators(angle, settling):
    # z = [u1 + u2, w + u1 + (1 + angle) u2] and y = w, so Q = [1, -1] / angle cancels w.
    P = ct.ss([], [], [], [[0, 1, 1], [1, 1, 1 + angle], [1, 0, 0]], 1)
    result = rl.PurifiedOutputLaw(P, 1, 2, order=1, settling_time=settling).solve()
    assert result.lower_bound == 0 and result.gamma < 1e-3


def test_a_direction_too_weak_to_use_is_not_taken_for_none():
    P = ct.ss([], [], [], [[0, 1, 1], [1, 1, 1 + 2e-13], [1, 0, 0]], 1)
    assert rl.L1Design(P, 1, 2).solve(taps=1).lower_bound == 0


def test_a_solver_that_stops_early_gives_no_false_bound(monkeypatch):
    solve = conic.ConicSolver._clarabel

    def careless(self, budget, settings):
        return solve(self, budget, dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), 0.05))

    monkeypatch.setattr(conic.ConicSolver, "_clarabel", careless)
    result = rl.L1Design(rl.examples.active_suspension()).solve(taps=40, horizon=60)
    assert result.lower_bound <= 1.251989 < result.info.program_value


def test_a_solver_that_fails_at_full_accuracy_gets_a_second_chance(monkeypatch):
    solve = conic.ConicSolver._clarabel

    def fragile(self, budget, settings):
        if "tol_feas" not in settings:
            raise rl.SolverError("failed")
        return solve(self, budget, settings)

    monkeypatch.setattr(conic.ConicSolver, "_clarabel", fragile)
    result = rl.L1Design(servo(), minimize=rl.H2Gain()).solve(taps=40)
    assert result.status == "optimal"
    assert result.gamma == pytest.approx(rl.h2syn(servo()).gamma, rel=1e-2)


def test_ctrl_c_returns_the_best_verified_design(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(conic, "dual_bound", interrupt)
    with pytest.warns(rl.RobustL1Warning, match="interrupted"):
        result = rl.L1Design(servo(), minimize=rl.HinfGain()).solve(taps=4)
    assert (result.status, result.lower_bound) == ("interrupted", 0)
    assert result.gamma == pytest.approx(rl.hinfnorm(result.closed_loop))


def test_a_conflict_needs_a_proof(monkeypatch):
    # The plant's delay leaves the first sample of the weighted error at 0.5.
    design = rl.L1Design(servo(), subject_to=rl.PeakGain(0) <= 0.4)
    with pytest.raises(rl.InfeasibleError, match="no Q of 3 taps keeps"):
        design.solve(taps=3)
    with pytest.raises(rl.InfeasibleError, match="no controller keeps"):
        design.solve(horizon=8)
    monkeypatch.setattr(conic, "dual_bound", lambda program, y, x: DualBound(-np.inf, 0 * y))
    with pytest.raises(rl.SolverError, match=r"not proved.*It is enough to move PeakGain\(0\)"):
        design.solve(taps=3)


def test_taps_that_a_horizon_leaves_to_the_search_give_no_verdict():
    # T = Q, so the target z^-6 is met by Q = z^-6, which no four taps can do.
    P = ct.ss([], [], [], [[0, 1], [1, 0]], 1)
    error = rl.HinfGain(target=ct.tf(1, np.eye(7)[0], 1))
    with pytest.raises(rl.SolverError, match="not proved"):
        rl.L1Design(P, 1, 1, subject_to=error <= 0.5).solve(horizon=4)
    assert rl.L1Design(P, 1, 1, minimize=error).solve(horizon=4).status == "feasible"
    assert rl.L1Design(P, 1, 1, minimize=error).solve(taps=4, horizon=4).status == "optimal"


def test_a_horizon_alone_can_prove_the_optimum_over_all_controllers():
    result = rl.L1Design(rl.examples.multiblock()).solve(horizon=40)
    assert (result.status, result.bound_scope) == ("optimal", "all")
    assert result.lower_bound <= 71.1146 <= result.gamma


@pytest.mark.parametrize("settling", [0, 3])
def test_a_long_dead_time(settling):
    design = rl.PurifiedOutputLaw(dead_time(200, 0.99), 1, 1, order=2, settling_time=settling)
    result = design.solve()
    assert result.status == "optimal"
    assert result.gamma == pytest.approx(sum(0.99 ** np.arange(201)), rel=1e-5)


def test_a_tight_term_does_not_hide_the_taps_that_another_needs():
    # z = [u1 + u2, w + 1e-7 (u1 - u2) + u1 + u2] and y = w: only the weak direction cancels w.
    P = ct.ss([], [], [], [[0, 1, 1], [1, 1 + 1e-7, 1 - 1e-7], [1, 0, 0]], 1)
    design = rl.L1Design(P, 1, 2, minimize=rl.PeakGain(1), subject_to=rl.PeakGain(0) <= 1e-7)
    result = design.solve(taps=1)
    assert result.lower_bound == 0 and result.gamma < 1e-3


def test_a_one_sided_envelope_that_no_taps_keep_is_refuted():
    # The plant's delay leaves the first sample at 0.5, and later ones may fall without end.
    design = rl.L1Design(servo(), subject_to=rl.Envelope("step", upper=0.4, outputs=0))
    with pytest.raises(rl.InfeasibleError, match=r"outward by 0\.10"):
        design.solve(taps=20)
