import control as ct
import pytest
from reference import plain_l1

import robustl1 as rl

P = rl.augw(ct.tf([1], [1, -1.2], 0.1), ct.tf([0.5, -0.25], [1, -0.95], 0.1), 0.1)
PI = ct.tf([0.7, -0.6], [1, -1], 0.1)


@pytest.mark.parametrize("design", [rl.L1Design(P), rl.FlexibleL1(P, budget=3)])
def test_the_result_is_never_worse_than_the_start(design):
    best = design.solve(tol=1e-4)
    again = design.solve(initial=best, tol=0.5)
    assert again.gamma <= best.gamma * (1 + 1e-9)
    assert again.initial_controller(2j) == pytest.approx(best.controller(2j))


def test_with_no_time_the_start_is_returned(ticking_clock):
    result = rl.L1Design(P, subject_to=[rl.DiskMargin() >= 0.5]).solve(initial=PI, time_limit=1e-3)
    assert result.gamma <= plain_l1(P.lft(ct.ss(PI), 1, 1)) * (1 + 1e-6)


def test_a_start_beyond_the_limits_is_named_and_not_returned():
    result = rl.L1Design(P, subject_to=[rl.DiskMargin() >= 1.0]).solve(initial=PI, tol=0.1)
    assert "does not keep DiskMargin() >= 1" in repr(result) and result.margins.disk >= 1


def test_a_start_with_and_without_integral_action():
    design = rl.L1Design(P, minimize=rl.IntegratedError(0))
    plain = ct.ss([], [], [], 0.7, 0.1)
    assert "lacks the integral action" in repr(design.solve(initial=plain))
    reached = rl.L1Design(P, minimize=rl.IntegratedError(0)).solve(initial=PI)
    area = rl.IntegratedError(0)(P.lft(ct.ss(PI), 1, 1))
    assert f"reaches {area:.6g}" in repr(reached) and reached.gamma < area


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"initial": -PI}, rl.PlantError, "does not stabilize.*sign"),
        ({"initial": ct.tf(1, [1, 1])}, rl.PlantError, "continuous"),
        ({"initial": ct.ss([], [], [], [[1, 1]], 0.1)}, rl.PlantError, "1 by 2"),
        ({"initial": PI, "taps": 4}, rl.OptionError, "Leave out initial"),
    ],
)
def test_a_bad_start_is_named(options, error, words):
    with pytest.raises(error, match=words):
        rl.L1Design(P).solve(**options)
