import functools
import math
from dataclasses import replace

import control as ct
import numpy as np
import pytest
import scipy.io
from reference import plain_impulse, plain_l1, random_plant

import robustl1 as rl

G = ct.tf([1], [1, -1.2], 0.1)
LAG = ct.tf([0.5, -0.25], [1, -0.95], 0.1)
SMALL = random_plant(3, pole_radius=0.7)
CONTINUOUS = ct.ss(SMALL.A, SMALL.B, SMALL.C, [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
HARD_SOFT = ct.ss(
    -1,
    [[1, 0, 1, 1]],
    [[0.5], [0], [1], [1]],
    [[0, 0, 0, 0], [0, 0, 0, 0.5], [0, 0, 0, 0], [0, 1, 0, 0]],
)
LOOSE = [
    rl.H2Gain(0) <= 50,
    rl.PeakGain(1) + 0.123456 * rl.H2Gain() <= 90,
    rl.HinfGain(entrywise=True) <= 80,
    rl.HinfGain(0, target=0.1 * np.ones((1, 2)), left=ct.tf([0.5], [1, -0.5], 1)) <= 70,
    rl.PeakGain(norms=(2, 2)) <= 60,
    rl.PeakGain(slice(0, 1), norms=(1, np.inf)) <= 60,
    rl.InitialStateGain(states=[0, 2]) <= 70,
    rl.Envelope([[1, 0.5, 2], [0, -1, 1]], -90, [90, 80]),
]


def robust(**options):
    P, blocks = rl.uncertain_plant(G, 0.2, 0.05, at_input=0.1)
    return rl.RobustL1BB(P, blocks=blocks).solve(**options)


def vertex(pole):
    return ct.ss(pole, [[1, 1]], [[1], [1]], 0, 1)


DESIGNS = {
    "l1": lambda: rl.L1Design(rl.examples.multiblock()).solve(),
    "limits": lambda: rl.L1Design(SMALL, 1, 1, subject_to=LOOSE).solve(),
    "active limit": lambda: rl.L1Design(
        rl.augw(G, LAG, 0.1), minimize=rl.PeakGain(0), subject_to=[rl.HinfGain(0) <= 0.7]
    ).solve(),
    "sum": lambda: rl.L1Design(SMALL, 1, 1, minimize=rl.H2Gain(0) + 0.3 * rl.HinfGain(1)).solve(),
    "reduced": lambda: rl.L1Design(rl.augw(G, LAG, 0.1)).solve().reduce(order=2),
    "budget": lambda: rl.FlexibleL1(SMALL, 1, 1, budget=2.5).solve(),
    "ellipsoid": lambda: rl.FlexibleL1(SMALL, 1, 1, budget=2.5, ellipsoid=True).solve(),
    "radius": robust,
    "worst case": lambda: robust(method="worst_case"),
    "equalized": lambda: rl.EqualizedDesign(rl.examples.third_order(), order=3).solve(),
    "polytope": lambda: rl.EqualizedDesign([vertex(1.1), vertex(1.4)], 1, 1, order=1).solve(),
    "purified": lambda: rl.PurifiedOutputLaw(SMALL, 1, 1, order=2).solve(),
    "settling": lambda: rl.PurifiedOutputLaw(
        SMALL, 1, 1, order=2, settling_time=2, minimize=rl.InitialStateGain(), subject_to=LOOSE
    ).solve(),
    "hard and soft": lambda: rl.HardSoftRandomized(HARD_SOFT, 1, 1, blocks=[2], cost="h2").solve(
        order=0, seed=0
    ),
    "hinfsyn": lambda: rl.hinfsyn(SMALL, 1, 1),
    "h2syn": lambda: rl.h2syn(SMALL, 1, 1),
    "continuous hinfsyn": lambda: rl.hinfsyn(CONTINUOUS, 1, 1),
    "continuous h2syn": lambda: rl.h2syn(CONTINUOUS, 1, 1),
}


@functools.cache
def solved(name):
    return DESIGNS[name]()


def statuses(report):
    return [(claim.name, claim.status) for claim in report.claims]


def reloaded(result, folder, released=False):
    rl.savemat(folder / "result.mat", result)
    if released:
        struct = scipy.io.loadmat(folder / "result.mat", mat_dtype=True)["result"]
        kept = {name: struct[name][0, 0] for name in struct.dtype.names if "statement" not in name}
        scipy.io.savemat(folder / "result.mat", {"result": kept}, long_field_names=True)
    return rl.loadmat(folder / "result.mat")["result"]


@pytest.mark.parametrize("name", DESIGNS)
def test_every_design_is_proved_and_a_lowered_gamma_is_refuted(name, tmp_path):
    result = solved(name)
    report = rl.verify(result)
    assert report, report
    assert report["stability"].status == report["gamma"].status == "proved"
    assert set(report.not_covered) <= {"lower_bound", "soft_cost", "between the vertices"}
    assert "lower_bound" in report.not_covered and "not covered" in repr(report)
    loaded = reloaded(result, tmp_path)
    assert statuses(rl.verify(loaded)) == statuses(report)
    for original in (result, loaded):
        false = rl.verify(replace(original, gamma=result.gamma * (1 - 1e-6)))
        assert not false and false["gamma"].status == "refuted"


@pytest.mark.parametrize("name", DESIGNS)
def test_a_file_without_a_statement_has_its_gamma_recovered(name, tmp_path):
    loaded = reloaded(solved(name), tmp_path, released=True)
    report = rl.verify(loaded)
    assert report, report
    assert report["gamma"].status == ("not covered" if name == "settling" else "proved")
    if name == "limits":
        covered = [claim.name for claim in report.claims if claim.status == "proved"]
        assert len(covered) == 7 and len(report.not_covered) == 4
    if name != "settling":
        assert not rl.verify(replace(loaded, gamma=loaded.gamma * 0.999))


@pytest.mark.parametrize("name", ["l1", "radius", "equalized", "continuous hinfsyn"])
def test_a_changed_controller_is_caught(name):
    result = solved(name)
    K = result.controller
    for factor in (1.05, -30):
        changed = ct.ss(K.A, K.B, factor * K.C, factor * K.D, K.dt)
        report = rl.verify(replace(result, controller=changed))
        assert not report and report["gamma"].status == "refuted"
        poles = result.plant.lft(changed).poles()
        stable = (abs(poles) < 1).all() if K.dt else (poles.real < 0).all()
        assert report["stability"].status == ("proved" if stable else "refuted")


@pytest.mark.parametrize("name", ["limits", "settling"])
def test_enclosures_hold_what_the_design_measured(name):
    result = solved(name)
    limits = rl.verify(result).claims[2:-1]
    for claim, row in zip(limits[:-2], result.specifications[1:], strict=False):
        assert claim.enclosure[0] <= row.achieved and claim.enclosure[1] <= claim.bound
    # Any limit that is set just below its value is refuted, and just above it is proved.
    problem, loop = result._problem, result._problem.plant.close(controller_of(result))
    values = problem.measure(loop, getattr(result, "_start", ())).values
    for change, status in ((-1e-6, "refuted"), (1e-6, "proved")):
        achieved = [sum(w * values[term] for w, term in c.terms) for c in problem.limits]
        moved = [
            replace(c, bound=value + change * abs(value), slack=0.0)
            for c, value in zip(problem.limits, achieved, strict=True)
        ]
        report = rl.verify(replace(result, _problem=replace(problem, limits=tuple(moved))))
        assert {claim.status for claim in report.claims[2:-1]} == {status}


def controller_of(result):
    from robustl1.systems.convert import realize

    return result._problem.plant.units.controller(realize(result.controller))


def test_the_enclosures_hold_plain_sums():
    result = solved("l1")
    lower, upper = rl.verify(result)["gamma"].enclosure
    assert lower * (1 - 1e-12) <= plain_l1(result.closed_loop) <= upper * (1 + 1e-12)
    result = solved("h2syn")
    lower, upper = rl.verify(result)["gamma"].enclosure
    energy = np.linalg.norm(plain_impulse(result.closed_loop, 2000))
    assert lower * (1 - 1e-12) <= energy <= upper * (1 + 1e-12)


def open_loop(pole, gamma):
    """A result whose loop is 1 / (z - pole)."""
    plant = rl.GeneralizedPlant(vertex(pole), 1, 1)
    result = rl.L1Design(vertex(0.5), 1, 1).solve()
    return replace(result, plant=plant, controller=ct.ss([], [], [], 0.0, 1), gamma=gamma)


def test_a_slow_pole_is_decided_to_nine_digits():
    exact = 2.0**17
    assert rl.verify(open_loop(1 - 1 / exact, exact * (1 + 1e-9)))
    assert rl.verify(open_loop(1 - 1 / exact, exact * (1 - 1e-9)))["gamma"].status == "refuted"


def test_poles_at_the_boundary_are_told_apart():
    assert rl.verify(open_loop(1 - 2.0**-53, math.inf))["stability"].status == "proved"
    assert rl.verify(open_loop(1 + 2.0**-52, 1.0))["stability"].status == "refuted"
    marginal = rl.verify(open_loop(1.0, 1.0))
    assert not marginal and marginal["stability"].status == "undecided"


def test_a_proof_that_is_cut_short_is_not_true(ticking_clock):
    report = rl.verify(open_loop(1 - 2.0**-40, 2.0**40), time_limit=0.5)
    assert not report and report["stability"].status == "proved"
    assert report["gamma"].status == "undecided" and "time_limit" in report["gamma"].note


def test_a_limit_within_a_band_is_refuted_or_named():
    result = rl.L1Design(SMALL, 1, 1, subject_to=[rl.HinfGain(band=(2, 3)) <= 1e3]).solve()
    assert rl.verify(result).claims[2].status == "proved"
    problem, value = result._problem, result.specifications[1].achieved
    assert rl.hinfnorm(result.closed_loop) > 1.01 * value
    for factor, status in ((0.999, "refuted"), (1.001, "not covered")):
        limits = (replace(problem.limits[0], bound=factor * value),)
        report = rl.verify(replace(result, _problem=replace(problem, limits=limits)))
        assert report.claims[2].status == status


@pytest.mark.parametrize("pole", [1, 1.5])
def test_a_finite_horizon(pole):
    steps = [ct.ss(pole, [[1, 1 - 0.1 * t]], 1, 0, 1) for t in range(6)]
    design = rl.FiniteHorizonDesign(
        steps, 1, 1, disturbance=(0, 1), control_limits=1.6 * pole - 0.8
    )
    result = design.solve()
    names = [("gamma", "proved"), ("control_limits", "proved"), ("lower_bound", "not covered")]
    assert statuses(rl.verify(result)) == names
    assert rl.verify(replace(result, gamma=result.gamma * (1 - 1e-8)))["gamma"].status == "refuted"
    law = rl.AffineLaw(steps, 1, 1, h=result.law.h - 3, H=result.law.H)
    assert rl.verify(replace(result, law=law))["control_limits"].status == "refuted"


def test_the_precision_of_other_users_of_flint_is_left_alone():
    import flint

    before = flint.ctx.prec
    assert rl.verify(solved("hinfsyn")) and flint.ctx.prec == before


def test_bad_arguments():
    result = solved("l1")
    with pytest.raises(rl.OptionError, match="solve returns"):
        rl.verify(result.closed_loop)
    with pytest.raises(rl.OptionError, match="time_limit"):
        rl.verify(result, time_limit=-1)
    with pytest.raises(rl.PlantError, match="measurement"):
        rl.verify(replace(result, controller=ct.ss([], [], [], np.eye(2))))
    with pytest.raises(KeyError, match="gamma"):
        rl.verify(result)["gain"]


@pytest.mark.parametrize("design", [rl.hinfsyn, rl.h2syn, lambda *P: rl.L1Design(*P).solve()])
def test_a_loop_that_is_exactly_zero(design):
    result = design(ct.ss(1.5, [[0, 1]], [[1], [1]], 0, 1), 1, 1)
    assert result.gamma == 0 and rl.verify(result)["gamma"].enclosure == (0, 0)


def test_a_gain_between_samples_that_was_cut_short_is_not_claimed(ticking_clock):
    P = ct.ss([[0, 1], [-100, -1]], [[0, 0], [100, 100]], [[1, 0], [1, 0]], 0)
    result = rl.L1Design(P, 1, 1, dt=0.05).solve()
    assert "between_samples" in rl.verify(result, time_limit=1e-4).not_covered
    assert rl.verify(result)["between_samples"].status == "proved"
