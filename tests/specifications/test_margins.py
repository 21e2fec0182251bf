import dataclasses
import re

import control as ct
import numpy as np
import pytest
from reference import radius, random_plant

import robustl1 as rl
from robustl1.specifications.margins import delay_cover

CIRCLE = np.exp(1j * np.linspace(1e-4, np.pi, 3000))
UNSTABLE = rl.augw(ct.tf([1], [1, -1.2], 0.1), ct.tf([0.5, -0.25], [1, -0.95], 0.1), 0.1)


def model(result):
    return result.plant[-result.plant.nmeas :, -result.plant.ncon :]


def swept_disk_margin(result, at="input"):
    G, K = (np.moveaxis(s(CIRCLE, squeeze=False), 2, 0) for s in (model(result), result.controller))
    L = K @ G if at == "input" else G @ K
    eye = np.eye(L.shape[1])
    return 1 / np.linalg.norm(np.linalg.inv(eye - L) - eye / 2, 2, axis=(1, 2)).max()


def delayed(samples, dt):
    """One dead time a channel."""
    return ct.append(*(ct.ss(ct.tf(1, [1] + [0] * k, dt)) for k in samples))


def survives(result, samples, at="input"):
    G, lag = model(result), delayed(samples, result.plant.dt)
    return radius(ct.feedback(G * lag if at == "input" else lag * G, result.controller, 1)) < 1


@pytest.mark.parametrize("at", ["input", "output"])
@pytest.mark.parametrize("seed", [0, 3])
def test_disk_margin_holds_on_a_sweep_and_binds(seed, at):
    P = random_plant(seed, nmeas=2, ncon=2, d22=seed > 0)
    free = rl.L1Design(P, 2, 2).solve()
    least = max(1.2, 1.5 * swept_disk_margin(free, at))
    result = rl.L1Design(P, 2, 2, subject_to=[rl.DiskMargin(at) >= least]).solve()
    row = result.specifications[1]
    assert result.status == "optimal" and result.gamma >= free.lower_bound
    assert (row.limit, row.met) == (pytest.approx(least), True)
    assert least <= row.achieved == pytest.approx(swept_disk_margin(result, at), rel=1e-3)
    assert rl.margins(result.plant, result.controller, at=at).disk >= least * (1 - 1e-6)
    assert result.closed_loop.D.shape == (2, 2) and result.plant.D.shape == P.D.shape
    assert rl.verify(result)


def test_disk_margin_agrees_with_the_interconnection_by_hand():
    G, W = ct.tf([1], [1, -1.2], 0.1), ct.tf([0.5, -0.25], [1, -0.95], 0.1)
    by_hand = rl.L1Design(
        rl.augw(G, W, 0.1, 1),
        minimize=rl.PeakGain([0, 1]),
        subject_to=[rl.HinfGain(2, target=0.5) <= 1 / 0.9],  # S - 1/2 = 1/2 - T
    ).solve(taps=120)
    result = rl.L1Design(UNSTABLE, subject_to=[rl.DiskMargin() >= 0.9]).solve(tol=3e-3)
    assert result.lower_bound <= by_hand.gamma == pytest.approx(result.gamma, rel=5e-3)


def test_an_unattainable_margin_names_the_best_one():
    # S(1.2) = 0 and S(inf) = 1, so Pick's condition gives the least |S - 1/2|.
    best = 2 * (1.2 - np.sqrt(1.2**2 - 1))
    with pytest.raises(rl.InfeasibleError, match=r"DiskMargin\(\) >= 1\.5") as caught:
        rl.L1Design(UNSTABLE, subject_to=[rl.DiskMargin() >= 1.5]).solve()
    advice = float(re.search(r"move DiskMargin\(\) to ([\d.]*\d)", str(caught.value))[1])
    assert caught.value.proved and 0.98 * best < advice < best
    result = rl.L1Design(UNSTABLE, subject_to=[rl.DiskMargin() >= advice]).solve(tol=0.2)
    assert swept_disk_margin(result) >= advice


def test_an_unattainable_delay_margin_names_one_that_works():
    with pytest.raises(rl.InfeasibleError, match="sufficient condition") as caught:
        rl.L1Design(UNSTABLE, subject_to=[rl.DelayMargin() >= 3.0]).solve()
    advice = float(re.search(r"move DelayMargin\(\) to ([\d.]*\d)", str(caught.value))[1])
    result = rl.L1Design(UNSTABLE, subject_to=[rl.DelayMargin() >= advice]).solve(tol=0.2)
    assert advice >= 0.1 and survives(result, [round(advice / 0.1)])
    with pytest.raises(rl.InfeasibleError):
        rl.L1Design(UNSTABLE, subject_to=[rl.DelayMargin() >= advice + 0.1]).solve()


@pytest.mark.parametrize("change", [0, 0.1, 0.6])
@pytest.mark.parametrize("samples", [0.3, 1, 2, 3.5, 10, 200])
def test_the_cover_of_a_delay_holds_at_every_frequency(samples, change):
    z = np.exp(1j * np.geomspace(1e-6, np.pi, 20000))
    cover = np.abs(delay_cover(samples, change).evaluate(z)[:, 0, 0])
    for k in range(max(int(samples), 1) + 1):
        for gain in 1 - change, 1 + change:
            assert np.all(np.abs(gain * z**-k - 1) <= cover * (1 + 1e-9))


@pytest.mark.parametrize(("options", "safe"), [({}, True), ({"gain_change": 0}, False)])
def test_the_delay_is_survived_together_with_a_change_of_gain(options, safe):
    G, P = ct.ss(0.9, 0.1, 1, 0, 0.1), ct.ss(0.9, [[0.1, 0.1]], [[1], [1]], 0, 0.1)
    limit = rl.DelayMargin(**options) >= 0.1
    K = rl.L1Design(P, 1, 1, minimize=rl.IntegratedError(), subject_to=limit).solve().controller
    radii = [radius(ct.feedback(gain * G * delayed([1], 0.1), K, 1)) for gain in (0.9, 1, 1.1)]
    assert radii[1] < 1 and (max(radii) < 1) == safe


@pytest.mark.parametrize("at", ["input", "output"])
def test_delay_margin_survives_every_combination_of_delays(at):
    P = random_plant(1, nmeas=2, ncon=2, pole_radius=0.95)
    combinations = list(np.ndindex(4, 4))
    free = rl.L1Design(P, 2, 2).solve()
    assert not all(survives(free, samples, at) for samples in combinations)
    result = rl.L1Design(P, 2, 2, subject_to=[rl.DelayMargin(at) >= 3 * P.dt]).solve(tol=0.03)
    assert all(survives(result, samples, at) for samples in combinations)
    assert rl.margins(result.plant, result.controller, at=at).delay >= 3 * P.dt
    assert "sufficient condition" in repr(result) and rl.verify(result)


def test_reduce_keeps_both_margins():
    limits = [rl.DiskMargin() >= 0.7, rl.DelayMargin() >= 0.1]
    result = rl.L1Design(UNSTABLE, subject_to=limits).solve()
    for small in (result.reduce(tol=0.05), result.reduce(order=1)):
        assert small.controller.nstates < result.controller.nstates
        assert swept_disk_margin(small) >= 0.7 and survives(small, [1])
        assert "sufficient condition" in repr(small)


@pytest.mark.parametrize(
    "solve",
    [
        lambda limits: rl.FlexibleL1(UNSTABLE, budget=3, subject_to=limits).solve(),
        lambda limits: rl.PurifiedOutputLaw(UNSTABLE, order=8, subject_to=limits).solve(),
        lambda limits: rl.L1Design(UNSTABLE, subject_to=limits).solve(taps=8),
        lambda limits: rl.L1Design(UNSTABLE, subject_to=limits).solve(solver="clarabel", tol=0.05),
    ],
)
def test_every_design_with_limits_takes_margins(solve):
    result = solve([rl.DiskMargin() >= 0.7, rl.DelayMargin() >= 0.1])
    assert swept_disk_margin(result) >= 0.7 and survives(result, [1])
    assert result.closed_loop.D.shape == (2, 1) and rl.verify(result)


def test_a_saved_margin_is_proved_again_and_a_false_one_refuted(tmp_path):
    result = rl.L1Design(UNSTABLE, subject_to=[rl.DiskMargin() >= 0.8]).solve()
    rl.savemat(tmp_path / "a.mat", {"result": result})
    loaded = rl.loadmat(tmp_path / "a.mat")["result"]
    assert rl.verify(loaded)["DiskMargin() >= 0.8"].status == "proved"
    fragile = dataclasses.replace(result, controller=rl.L1Design(UNSTABLE).solve().controller)
    assert rl.verify(fragile)["DiskMargin() >= 0.8"].status == "refuted"


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: rl.DiskMargin() <= 0.5, "lower limit only"),
        (lambda: rl.DelayMargin() >= -1, "positive number"),
        (lambda: rl.DiskMargin("middle"), "input"),
        (lambda: rl.DelayMargin(gain_change=1), "gain_change"),
        (lambda: rl.L1Design(UNSTABLE, minimize=rl.DiskMargin()), "minimize must be a gain"),
        (lambda: rl.L1Design(UNSTABLE, subject_to=[rl.DiskMargin()]), r"subject_to\[0\]"),
    ],
)
def test_bad_margins_are_named(build, words):
    with pytest.raises(rl.OptionError, match=words):
        build()
