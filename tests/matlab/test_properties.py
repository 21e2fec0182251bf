"""An assignment takes effect or raises, and names connect models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import robustl1 as rl
from robustl1 import matlab as m

X = 0.4 + 1.1j
s = m.tf("s")


@pytest.mark.parametrize("kind", [m.tf, m.ss, lambda G: m.ureal("k", 1, "PlusMinus", 0.1) * G])
def test_a_delay_takes_effect(kind):
    G = kind(2 / (s + 1))
    G.u, G.y = "valve", "flow"
    G.InputDelay = 5
    G.inputdelay, G.OutputDelay = 1.5, 0.5
    assert (G.InputDelay, G.u, G.OutputName) == (1.5, ["valve"], ["flow"])
    assert G(X) == pytest.approx(2 * np.exp(-2 * X) / (X + 1))
    crossover = np.sqrt(3)
    assert m.margin(G)[1] == pytest.approx(120 - np.degrees(2 * crossover))
    assert_allclose(m.tfdata(G, "v"), [[0, 2], [1, 1]])
    G.InputDelay = G.OutputDelay = 0
    assert m.isstable(m.feedback(G, 1))


def test_discrete_delays_and_sample_times():
    G = m.ss(0.5, [1, 2], 1, 0)
    G.Ts = 0.1
    G.InputDelay = [1, 3]
    assert_allclose(G(X), [[1 / X / (X - 0.5), 2 / X**3 / (X - 0.5)]])
    assert G.dt == G.Ts == 0.1
    assert m.tf([1, 2], 1, 0.1, "Variable", "z^-1")(X) == pytest.approx(1 + 2 / X)


def test_numbers_take_effect():
    G, H = m.ss(-1, 1, 1, 0), m.tf(1, [1, 1])
    before = G * 2
    G.a, G.D, H.num, H.Denominator = -2, 3, [1, 0], [[1, 4]]
    assert_allclose([(G * 2)(X), H(X), before(X)], [2 / (X + 2) + 6, X / (X + 4), 2 / (X + 1)])
    G.A[0, 0] = -5
    assert (G * 2)(X) == pytest.approx(2 / (X + 5) + 6)


def test_the_models_of_a_design_have_properties_too():
    result = m.mixsyn(1 / (s + 1), m.makeweight(10, 1, 0.5), 0.1)
    K = result.controller
    K.InputDelay = 0.1
    assert K.delays == (0.1,)


def test_elements_keep_the_kind_of_their_range():
    k, d = m.ureal("k", 10, "Percent", 20), m.ultidyn("d", [1, 1])
    k.NominalValue, d.Bound = 20, 0.5
    assert (k.Range.tolist(), d.Bound) == ([16, 24], 0.5)
    assert (k * d).Uncertainty.k.Range.tolist() == [16, 24]
    assert m.ss(-k, 1, 1, 0).A.Nominal == -20


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("InputDealy", 2, "Did you mean InputDelay"),
        ("Colour", 2, "not a property"),
        ("TimeUnit", "minutes", "cannot be set"),
        ("InputGroup", {}, "Index by names"),
        ("InputDelay", -1, "at least 0"),
        ("InputName", ["a", "b"], "needs 1"),
        ("Ts", -2, "Ts must be"),
        ("A", 1, "cannot be set"),
    ],
)
def test_other_assignments_raise_and_change_nothing(name, value, cause):
    G = 1 / (s + 1)
    with pytest.raises(rl.RobustL1Error, match=cause):
        setattr(G, name, value)
    assert G(X) == pytest.approx(1 / (X + 1))


def test_internal_delays_cannot_be_set():
    loop = m.feedback(m.exp(-s) / s, 1)
    with pytest.raises(rl.PlantError, match="internal"):
        loop.InputDelay = 0
    with pytest.raises(AttributeError, match="cannot be set"):
        rl.delay(1).InputDelay = 2


def test_connect_takes_channels_and_open_inputs():
    G = m.ss(m.append(1 / (s + 1), 2 / (s + 1)), u="u", y="y")
    junctions = m.sumblk("u(1) = r - 2*y(2) + w"), m.sumblk("%u = y(1)", ["u(2)"])
    with pytest.warns(rl.RobustL1Warning, match="Nothing drives w"):
        loop = m.connect(G, *junctions, "r", ["y(2)", "u"])
    assert_allclose(m.dcgain(loop).ravel(), [0.4, 0.2, 0.2])
    numbered = m.connect(G, [[1, -2, -2], [2, 1, 0]], 1, 2)
    assert numbered(X) == pytest.approx(loop(X)[0, 0])


def test_sysic_builds_what_augw_does():
    G = m.ss([[-1, 2], [0, 3]], m.eye(2), [[1, 0], [1, 1]], 0) * (1 * m.eye(2) + m.ultidyn("d", 2))
    Wp = 3 / (s + 1) * m.eye(2)
    space = {
        "G": G,
        "Wp": Wp,
        "sysic": m.sysic,
        "systemnames": "G Wp",
        "inputvar": "[ r{2}; u(2) ]",
        "outputvar": "[Wp; 0.5*u(1); u(2) - 5e-1 * u([2]); r(1:2) - G]",
        "input_to_G": "[ u ]",
        "input_to_Wp": "[-G(1, 2) + r]",
        "sysoutname": "P",
        "cleanupsysic": "yes",
    }
    exec("sysic()", space)
    assert "inputvar" not in space and space["P"].repeats == {"d": 1}
    value = {"d": [[0.1, 0.2], [0.3, 0.4]]}
    assert_allclose(
        m.usubs(space["P"], value)(X), m.usubs(m.augw(G, Wp, 0.5), value)(X), atol=1e-12
    )
    with pytest.raises(rl.PlantError, match="input_to_G has 1 channel"):
        m.sysic(G=G, systemnames="G", inputvar="u", input_to_G="u", outputvar="G")


def test_loopsens():
    P, C = m.ss([[-1, 2], [0, 3]], [[1], [2]], m.eye(2), 0), m.horzcat(1 / s, 4)
    loops, p, c = m.loopsens(P, C), P(X), C(X)
    Si, So = np.linalg.inv(1 + c @ p), np.linalg.inv(np.eye(2) + p @ c)
    expected = {"Si": Si, "Ti": 1 - Si, "Li": c @ p, "So": So, "To": p @ c @ So, "Lo": p @ c}
    for name, value in (expected | {"PSi": p @ Si, "CSo": c @ So}).items():
        assert_allclose(loops[name](X), value.squeeze() if value.size == 1 else value)
    assert len(loops.Poles) == 3 and loops.Stable == (loops.Poles.real < 0).all()
