import pickle

import control as ct
import machines
import numpy as np
import pytest

import robustl1 as rl
from robustl1.models.channels import opened

s, z = ct.tf("s"), ct.tf([1, 0], [1], 0.1)


def tank(a, b):
    """A discrete plant with noise, and with a weight on the control."""
    return rl.uss(a, [[0.1, 0, b]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 0.1], [0, 0.01, 0]], 0.1)


@pytest.mark.parametrize(
    "design",
    [
        lambda P: rl.L1Design(P, 1, 1).solve(),
        lambda P: rl.L1Design(P, 1, 1).solve().reduce(order=0),
        lambda P: rl.FlexibleL1(P, 1, 1, budget=2).solve(),
        lambda P: rl.PurifiedOutputLaw(P, 1, 1, order=3).solve(),
        lambda P: rl.FiniteHorizonDesign([P] * 4, 1, 1).solve(),
        lambda P: rl.hinfsyn(P, 1, 1),
        lambda P: rl.h2syn(P, 1, 1),
        lambda P: rl.mixsyn(P[2, 2], 1, 0.1),
    ],
)
def test_nominal_designs_use_the_nominal_model_and_say_so(design):
    P = tank(rl.ureal("a", 0.8, range=(0.7, 1.1)), 1)
    found, plain = design(P), design(P.nominal)
    assert found.gamma == pytest.approx(plain.gamma, rel=1e-6)
    assert sum("nominal model only, with a = 0.8" in note for note in found.info.notes) == 1
    assert "nominal model only" in repr(found) and "nominal" not in repr(plain)


def test_a_delayed_plant_is_sampled_exactly_or_refused():
    P = rl.augw(rl.delay(1.3) / (2 * s + 1), 1 / (s + 0.1), 0.1)
    result = rl.L1Design(P, dt=0.5).solve()
    assert rl.l1norm(P.sample(0.5).lft(result.controller)) == pytest.approx(result.gamma, rel=1e-6)
    assert rl.margins(P, result.controller, dt=0.5).disk == pytest.approx(result.margins.disk)
    for design in rl.L1Design, rl.hinfsyn:
        with pytest.raises(rl.PlantError, match=r"dt=.*pade"):
            design(P)


def test_norms_drop_only_the_delays_that_leave_them_unchanged():
    G, d = ct.tf([1, -1], [1, 1, 4]), rl.delay
    table = rl.uss([[d(1) * G, G], [G, G]])
    assert rl.l1norm(table) == pytest.approx(2 * rl.l1norm(G), rel=1e-5)
    assert rl.hinfnorm(d([1, 2]) * rl.uss([[G, G], [G, G]])) == pytest.approx(2 * rl.hinfnorm(G))
    for norm, model in (rl.hinfnorm, table), (rl.l1norm, (1 - d(1)) * G):
        with pytest.raises(rl.PlantError, match="pade"):
            norm(model)


@pytest.mark.parametrize(
    "machine", [machines.quarter_car, machines.dc_motor, machines.cart_pendulum]
)
def test_the_opened_plant_gives_back_the_model(machine):
    P = rl.uss(*machine(lambda name, v, percent=0: rl.ureal(name, v, percent=(-5, 20))))
    system, blocks = opened(P._expression)
    deltas = np.random.default_rng(0).uniform(-1, 1, len(blocks))
    Delta = np.diag(np.repeat(deltas, [block.repeat for block in blocks]))
    M, n = system(3j), len(Delta)
    found = M[n:, n:] + M[n:, :n] @ Delta @ np.linalg.solve(
        np.eye(n) - M[:n, :n] @ Delta, M[:n, n:]
    )
    values = {b.name: b.value(delta) for b, delta in zip(blocks, deltas, strict=True)}
    assert found == pytest.approx(P.at(values)(3j), rel=1e-7)


@pytest.mark.parametrize(
    ("build", "width"),
    [
        (lambda d, k: d / (s + 1), 1.2),
        (lambda d, k: 1 / (s + 1) * d, 1.2),
        (lambda d, k: k * d / (s + 1), 1.2),
        (lambda d, k: 1 / (s + 1) * d / k * (1 + k), 1.2),
        (lambda d, k: 1 / (k * s + 1) * d, 3),
        (lambda d, k: d, 3),
    ],
)
def test_the_cover_of_an_uncertain_delay_holds_every_length(build, width):
    model = build(rl.delay(rl.ureal("theta", 1, range=(1, 1.5))), rl.ureal("k", 2, percent=10))
    points = 1j * np.geomspace(1e-3, 300, 30)
    M = opened(model._expression).system(points).transpose(2, 0, 1)
    n = M.shape[1] - 2  # with k = 2.2, these channels are closed by the identity
    ends, inner = [0, -1], slice(1, -1)
    closed = np.linalg.solve(np.eye(n) - M[:, inner, inner], M[:, inner][:, :, ends])
    (_, into), (out, middle) = (M[:, ends][:, :, ends] + M[:, ends, inner] @ closed).transpose(
        1, 2, 0
    )
    for theta in 1, 1.2, 1.5:
        values = {"theta": theta} | ({"k": 2.2} if n else {})
        share = np.abs(model.at(values)(points) - middle) / np.abs(into * out)
        assert share.max() <= 1
    assert share[0] == pytest.approx(1 / width, rel=1e-3)


def test_a_robust_design_holds_over_the_physical_ranges():
    a, b = rl.ureal("a", 1.0, range=(0.9, 1.2)), rl.ureal("b", 1, percent=10)
    P = tank(a, b)
    result = rl.RobustL1BB(P, 1, 1).solve(tol=0.05)
    assert (result.robust_stability, result.robust_performance) == ("met", "met")
    assert result.plant.input_labels[:2] == ["w_a", "w_b"]
    assert "a in [0.9, 1.2], b in [0.9, 1.1]" in repr(result) and "a = 1.05" in repr(result)
    corners = [P.at(a=x, b=y) for x in (0.9, 1.2) for y in (0.9, 1.1)]
    gains = [rl.l1norm(plant.lft(result.controller)) for plant in corners + P.draw(10, seed=0)]
    assert max(gains) <= result.robustness.worst_case_gain
    report = rl.robustness(P.lft(result.controller))
    assert report.worst_case_gain == pytest.approx(result.robustness.worst_case_gain)
    assert rl.verify(result) and repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert result.plot("regions").axes[0, 0].get_xlabel() == "d(a) / d(performance)"


def test_the_stability_margin_is_given_in_physical_values():
    loop = rl.uss(rl.ureal("a", 0.3, range=(0.1, 0.3)), 1, 1, 0, True)
    assert "proved stable for  a in [-0.59, 0.99]" in repr(rl.robustness(loop))


def test_time_invariant_dynamics_are_never_called_impossible():
    G = (1 + 2 * rl.ultidyn("d")) / (z - 2)
    result = rl.RobustL1BB(G, 1, 1).solve()
    assert result.lower_bound > 1 and result.robust_stability == "undecided"
    assert result.robust_performance is None


def test_given_blocks_follow_those_of_the_model():
    G = rl.ureal("k", 1, percent=5) / (z - 1.2)
    P, blocks = rl.uncertain_plant(G, 0.2, at_input=0.1)
    found = rl.RobustL1BB(P, blocks=blocks).solve(method="dk").robustness.blocks
    assert (found[0].name, list(found[1:])) == ("k", blocks)
    with pytest.raises(rl.OptionError, match="blocks is missing"):
        rl.RobustL1BB(P.nominal)


def test_hard_soft_finds_its_blocks_and_speaks_in_physical_values():
    a = rl.ureal("a", 1, range=(0.5, 2))
    P = rl.uss(a, [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    result = rl.HardSoftRandomized(P, 1, 1, cost="h2", scalings=None).solve(
        order=0, seed=0, samples=50
    )
    assert "a in [0.5, 2]" in repr(result)
    for values in {}, {"a": 0.5}, {"a": 2}:
        loop = P.at(values).lft(result.controller)
        assert loop.poles().real.max() < 0
        assert result.soft_loop(values)(1j) == pytest.approx(loop(1j), rel=1e-5)
    with pytest.raises(rl.OptionError, match="by name"):
        result.soft_loop([1.0])


def lag(gain, rate):
    return rl.uss(-rate, [[1, gain]], [[1], [1]], 0)


@pytest.mark.parametrize(
    ("build", "dt", "covered"),
    [
        (lambda a, b: tank(a, b), None, True),
        (lambda a, b: tank(0.9 / a, b / a), None, True),
        (lambda a, b: tank(a * a, b), None, False),
        (lambda a, b: lag(a * b, 1), 0.5, True),
        (lambda a, b: lag(a * b * rl.delay(0.2), 1), 0.5, True),
        (lambda a, b: lag(b, a), 0.5, False),
    ],
)
def test_an_equalized_design_covers_the_ranges_only_where_that_is_sound(build, dt, covered):
    P = build(rl.ureal("a", 1, percent=10), rl.ureal("b", 1, range=(0.9, 1.2)))
    result = rl.EqualizedDesign(P, order=1, dt=dt).solve()
    assert ("ranges" in result.covers) == covered
    assert ("only at the corners" in repr(result)) != covered
    plants = [P.at(values) for values in result.vertex_values] + P.draw(15, seed=0) * covered
    levels = [
        rl.equalized_level((G.sample(dt) if dt else G).lft(result.controller)) for G in plants
    ]
    assert max(levels) == pytest.approx(result.gamma, rel=1e-6)


def test_unknown_dynamics_have_no_vertices():
    with pytest.raises(rl.PlantError, match="no set of vertices"):
        rl.EqualizedDesign(tank(0.5, 1 + 0.1 * rl.ultidyn("d")), order=1)
