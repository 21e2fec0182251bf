"""No design claims what another statement of its problem refutes. See ``audit.py``."""

from dataclasses import replace

import control as ct
import numpy as np
import pytest
from audit import DESIGNS, Answer, Problem, audit
from disguises import awkward_plant, disguised

import robustl1 as rl

# Problems of the long run that have shown a fault
ONCE_FALSE = {
    56: "a raw LinAlgError from a preconditioner, beside a zero on the unit circle",
    313: "an integrated error that rounding had lowered by a billionth",
    501: "an H2 bound from a Riccati equation that squared the condition of D12",
    587: "a bound for taps whose weakest direction fell below the rounding level",
    733: "an H-infinity level called impossible, though two sensors together have no zero",
    739: "limits called impossible, though two actuators together have no zero",
    1110: "a bound over a finite horizon that ignored the difference of two sensors",
    2197: "a raw LinAlgError from the large gains on two sensors with feedthrough",
    2737: "a bound that passed the optimum by the rounding errors which large gains amplify",
    4298: "an H-infinity bound that ignored the feedthrough of the difference of two actuators",
}


@pytest.mark.parametrize("number", [*range(3 * len(DESIGNS)), *ONCE_FALSE])
@pytest.mark.exact_plant
def test_a_random_problem_has_no_false_claim(number):
    assert audit(number, seconds=0.2).faults == []


def test_the_audit_finds_a_gamma_that_is_too_low(monkeypatch):
    solve = rl.L1Design.solve

    def boastful(design, **options):
        result = solve(design, **options)
        return replace(result, gamma=result.lower_bound)

    monkeypatch.setattr(rl.L1Design, "solve", boastful)
    assert any("below the truth" in fault or "REFUTED" in fault for fault in audit(0).faults)


@pytest.mark.parametrize(
    "false", [Answer("optimal", 0.7, 0.6), Answer("error", bound=np.inf), Answer("", 2, 0, True)]
)
def test_the_audit_finds_a_bound_that_another_statement_refutes(false):
    problem = Problem(0, 1.0, [Answer("optimal", 0.5, 0.499), false])
    problem.compare()
    assert len(problem.faults) == 1


SOLVERS = {
    "L1Design": lambda *plant: rl.L1Design(*plant).solve(time_limit=2),
    "FlexibleL1": lambda *plant: rl.FlexibleL1(*plant, budget=2).solve(time_limit=2),
    "RobustL1BB": lambda *plant: rl.RobustL1BB(*plant, blocks=[1, 1]).solve(time_limit=2),
    "hinfsyn": rl.hinfsyn,
    "h2syn": rl.h2syn,
}


def actuators_at(angle):
    mixed = np.eye(4)
    mixed[2:, 3] = 0.7, angle
    return awkward_plant("plain", 2, controls=2) * ct.ss([], [], [], mixed, 1)


@pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)
@pytest.mark.parametrize("angle", [1e-11, 1e-13])
def test_actuators_that_barely_differ_get_no_verdict_as_if_they_were_one(solve, angle):
    apart, near = solve(actuators_at(1), 1, 2), solve(actuators_at(angle), 1, 2)
    assert near.bound_scope != "all" or near.lower_bound <= apart.gamma
    assert near.status != "optimal" or near.gamma <= 1.02 * apart.gamma


def test_the_summary_names_actuators_that_barely_differ():
    for solve in SOLVERS["L1Design"], rl.h2syn:
        assert "nearly parallel" in repr(solve(actuators_at(1e-13), 1, 2))


@pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)
def test_actuators_that_differ_by_rounding_keep_their_certificate(solve):
    P = actuators_at(0)
    one = solve(P[:, :3], 1, 1)
    both = solve(disguised(P, np.random.default_rng(0), [1, 1], [1, 1]), 1, 2)
    assert (both.status, both.bound_scope) == ("optimal", "all")
    assert both.lower_bound <= one.gamma and one.lower_bound <= both.gamma


@pytest.mark.parametrize("distance", [1e-5, 1e-7, 1e-8])
@pytest.mark.parametrize("second", [[1.0], [1.0, 0.7]], ids=["parallel", "other dynamics"])
def test_actuators_that_nearly_share_a_zero_can_remove_it(distance, second):
    # Either actuator alone has a zero near 2, and an optimum above 1. Together they cancel all
    # but the first sample of the response, which is 0.1.
    near = np.polymul([1, -2 + distance], second)
    numerators = [[[0.1, 1, 0, 0], [1, -2, 0], np.pad(near, (0, 3 - len(near)))], [[1], [0], [0]]]
    P = ct.ss(ct.tf(numerators, [[[1, -0.5, 0.06, 0]] * 3, [[1]] * 3], 1))
    assert rl.L1Design(P[:, :2], 1, 1).solve().lower_bound > 1
    result = rl.L1Design(P, 1, 2).solve(time_limit=1)
    assert result.bound_scope != "all" or result.lower_bound <= 0.1
