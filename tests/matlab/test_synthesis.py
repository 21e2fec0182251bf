"""Each call form reaches its design, with its arguments in MATLAB's order."""

import numpy as np
import pytest
from reference import plain_l1

import robustl1 as rl
from robustl1 import matlab as m

G = m.tf(1, [1, -1.2], 0.1)
W1 = m.tf([0.5, -0.25], [1, -0.95], 0.1)


def test_l1mixsyn_bounds_the_weighted_sensitivities():
    K, _, gamma, info = m.l1mixsyn(G, W1, 0.1, [], {"tol": 0.5, "time_limit": 30}, tol=1e-3)
    S = m.feedback(1, G * K)
    control = m.feedback(K, G)
    assert max(plain_l1(W1 * S), plain_l1(0.1 * control)) == pytest.approx(gamma, rel=1e-6)
    assert info.tol == 1e-3


def test_l1syn_takes_the_sizes_of_the_published_program():
    result = m.l1syn(rl.examples.active_suspension(), 1, 1, [], taps=40, horizon=60)
    assert result.info.program_value == pytest.approx(1.251989, rel=1e-5)


def test_a_continuous_plant_is_sampled_or_refused():
    P = m.augw(m.tf(1, [1, 1]), 1, 0.1)
    assert m.l1syn(P, [], [], dt=0.5).controller.dt == 0.5
    with pytest.raises(rl.PlantError, match="dt="):
        m.l1syn(P)


@pytest.mark.parametrize("Ts", [0, 0.1, -1])
def test_mixsyn_and_its_levels(Ts):
    model, weight = m.tf(1, [1, -1.2], Ts), m.makeweight(10, 0.3, 0.5, Ts)
    K, CL, best, _ = m.mixsyn(model, weight, 0.1, [])
    assert K.dt == model.dt and m.isstable(m.feedback(model * K, 1))
    assert m.norm(m.lft(m.augw(model, weight, 0.1, []), K), m.inf) == pytest.approx(best)
    assert m.norm(CL, m.inf) == pytest.approx(best)
    assert m.mixsyn(model, weight, 0.1, [], [0, np.inf]).gamma == best
    for level in (2 * best, [2 * best, 3 * best]):
        assert 1.005 * best < m.mixsyn(model, weight, 0.1, [], level).gamma <= 2 * best
    with pytest.raises(rl.InfeasibleError):
        m.mixsyn(model, weight, 0.1, [], [0, best / 2])


def test_options():
    P = m.augw(G, W1, 0.1)
    assert m.hinfsyn(P, 1, 1, {"tol": 0.1}).info.tol == 0.1
    opts = m.hinfsynOptions("Display", "on", Method="LMI")
    opts.reltol = 0.05
    for args in ([opts], [[], opts], ["Display", "off", "TOLGAM", 0.05], [0, 10, 0.05, 2]):
        assert m.hinfsyn(P, 1, 1, *args).info.tol == 0.05
    best = m.hinfsyn(P, np.ones((1, 1)), 1).gamma
    for args in (["GMIN", 2 * best], [2 * best, 3 * best, 1e-3], [np.array([[2 * best, 9]])]):
        assert 1.005 * best < m.hinfsyn(P, 1, 1, *args).gamma <= 2 * best
    with pytest.raises(rl.OptionError, match=r"no option 'Gmax'.*tol"):
        m.h2syn(P, 1, 1, {"Gmax": 0.1})
    with pytest.raises(rl.OptionError, match="no option 'Reltoll'"):
        opts.Reltoll = 1
    with pytest.raises(rl.OptionError, match="opts must be a dict"):
        m.l1syn(P, 1, 1, 0.1)
    with pytest.raises(rl.OptionError, match="gmin <= gmax"):
        m.hinfsyn(P, 1, 1, [2, 1])


UNCERTAIN = m.ss(-1, [[0.3, 1, 1]], [1, 1, 1], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
DESIGNS = {
    "l1": lambda: m.l1syn(m.augw(G, W1, 0.1), subject_to=[rl.PeakGain("z2") <= 1]),
    "flexible": lambda: m.flexiblesyn(m.augw(G, W1, 0.1), 1, 1, 2),
    "robust": lambda: m.robustl1syn(rl.examples.multiblock(), 1, 1, [1, 1], tol=0.1),
    "equalized": lambda: m.equalizedsyn(rl.examples.third_order(), 1, 1, 4),
    "purified": lambda: m.purifiedsyn(m.augw(m.tf(1, [1, -0.5], 1), 1, 0.1), 1, 1, 3),
    "hardsoft": lambda: m.hardsoftsyn(
        UNCERTAIN, 1, 1, [rl.RealParameter()], 1, {"order": 0}, seed=0
    ),
    "hinf": lambda: m.hinfsyn(UNCERTAIN, 1, 1),
    "h2": lambda: m.h2syn(UNCERTAIN, 1, 1),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_every_design_goes_through_a_file(design, tmp_path):
    result = DESIGNS[design]()
    m.save(tmp_path / "design", "result")
    loaded = m.load(tmp_path / "design")["result"]
    assert repr(loaded) == repr(result) and loaded.info.history == result.info.history
    assert np.array_equal(loaded.controller.A, result.controller.A)
    assert m.isstable(m.lft(loaded.plant, loaded.controller))
    for name, value in vars(result).items():
        if isinstance(value, float | np.ndarray) and not name.startswith("_"):
            np.testing.assert_array_equal(getattr(loaded, name), value, strict=True)


def test_hardsoftsyn_tells_no_scalings_from_the_default():
    P, blocks = rl.examples.two_masses(), rl.examples.two_masses_blocks()
    with pytest.raises(rl.InfeasibleError, match=r"10\.54"):
        m.hardsoftsyn(P, 1, 1, blocks, scalings=None)


def test_a_search_that_ends_far_from_its_bound_warns():
    with pytest.warns(rl.RobustL1Warning, match="is not ruled out"):
        assert m.l1syn(rl.examples.multiblock(), time_limit=1e-9).status == "time_limit"


def test_one_very_fast_pole_of_a_weight_does_not_hide_the_others():
    s = m.tf("s")
    plant, fast = 1 / (s * s + s + 1), m.makeweight(0.01, [500 * np.pi, 0.02], 100)
    slow = m.makeweight(100, [6 * np.pi, 0.02], 0.01)
    for effort in (0.3 / (s + 1) ** 2, 0.01):
        result = m.mixsyn(plant, slow, effort, fast)
        points = 1j * np.logspace(-3, 7, 2000)
        K, L = result.controller(points), result.controller(points) * plant(points)
        rows = np.array([slow(points), (effort * s**0)(points) * K, fast(points) * L]) / (1 + L)
        assert result.status == "optimal" and result.gamma < 0.31
        assert np.linalg.norm(rows, axis=0).max() == pytest.approx(result.gamma, rel=0.01)
