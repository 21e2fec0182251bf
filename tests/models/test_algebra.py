import copy
import operator
import pickle

import control as ct
import machines
import numpy as np
import pytest

import robustl1 as rl

s = ct.tf("s")
POINTS = np.array([0.3 + 0.7j, -0.2 + 2.1j])
OPERATORS = [operator.add, operator.sub, operator.mul, operator.truediv]


def response(system, point):
    return np.reshape(system(point), (system.noutputs, system.ninputs))


def random_tree(rng, leaves, depth):
    """A function of the leaves' values, made of + - * / and **."""
    if depth == 0:
        name = rng.choice(leaves)
        return lambda values: values[name]
    left, right = (random_tree(rng, leaves, rng.integers(depth)) for _ in range(2))
    if rng.random() < 0.15:
        exponent = int(rng.choice([-2, -1, 2, 3]))
        return lambda values: left(values) ** exponent
    operate, weight = OPERATORS[rng.integers(4)], rng.uniform(0.5, 2)
    return lambda values: operate(left(values), weight * right(values))


def random_parameters(rng):
    nominal = dict(zip("abc", rng.uniform(1, 3, 3) * 10.0 ** rng.integers(-1, 2, 3), strict=True))
    ranges = {n: (v * rng.uniform(0.8, 1), v * rng.uniform(1, 1.3)) for n, v in nominal.items()}
    models = {n: rl.ureal(n, v, range=ranges[n]) for n, v in nominal.items()}
    return models, {name: rng.uniform(*ends) for name, ends in ranges.items()}


def at(model, values):
    return model.at({name: values[name] for name in model.repeats})


@pytest.mark.parametrize("seed", range(4))
def test_at_equals_plain_numbers_for_random_rational_expressions(seed):
    rng, compared = np.random.default_rng(seed), 0
    for _ in range(25):
        (models, values), tree = random_parameters(rng), random_tree(rng, list("abc"), 4)
        try:
            model = tree(models)
        except rl.PlantError as error:
            assert "not well posed" in str(error)
            continue
        compared += 1
        assert float(at(model, values)) == pytest.approx(tree(values), rel=1e-8, abs=1e-12)
        nominal = {name: float(p.nominal) for name, p in models.items()}
        assert float(model.nominal) == pytest.approx(tree(nominal), rel=1e-8, abs=1e-12)
    assert compared >= 18


@pytest.mark.parametrize("seed", range(4))
def test_random_expressions_with_systems_and_powers_of_s(seed):
    rng, compared = np.random.default_rng(seed), 0
    G, H = ct.tf([1, 3], [1, 2, 5]), ct.ss(-2, 1, 1.5, 0.5)
    for _ in range(15):
        (models, values), tree = random_parameters(rng), random_tree(rng, list("abcGHs"), 3)
        try:
            model = tree(models | {"G": rl.uss(G), "H": rl.uss(H), "s": rl.uss(s)})
            if "improper" in repr(model):
                model = model / (s + 1) ** 9 * 1
                tree = lambda v, tree=tree: tree(v) / (v["s"] + 1) ** 9  # noqa: E731
        except rl.PlantError as error:
            assert "not well posed" in str(error)
            continue
        compared += 1
        for z in POINTS:
            wanted = tree(values | {"G": G(z), "H": H(z), "s": z})
            assert at(model, values)(z) == pytest.approx(wanted, rel=1e-6)
    assert compared >= 10


@pytest.mark.parametrize("operate", OPERATORS)
@pytest.mark.parametrize(
    "other", [2.5, np.float64(3), np.array([[2.0]]), ct.tf([1, 3], [1, 2]), ct.ss(-1, 1, 2, 1), s]
)
def test_operands_of_every_kind_on_either_side(operate, other):
    model, z = rl.ureal("k", 2) * ct.tf([1, 4], [1, 1]), POINTS[0]
    value = other(z) if callable(other) else np.ravel(other)[0]
    assert operate(model, other)(z) == pytest.approx(operate(model(z), value))
    assert operate(other, model)(z) == pytest.approx(operate(value, model(z)))


def test_matrices_of_models_multiply_invert_and_close_loops():
    rng, k, z = np.random.default_rng(0), rl.ureal("k", 2, percent=5), POINTS[0]
    d, D = rl.ultidyn("d", (2, 3), bound=0.1), 0.02 * rng.standard_normal((2, 3))
    G, K = (ct.ss(*(rng.standard_normal(n) for n in [(2, 2), (2, m), (p, 2), (p, m)]))
            for p, m in [(2, 3), (3, 2)])  # fmt: skip
    model, X = k * G + d / k, rng.standard_normal((3, 2))
    value, gain, eye = 2.1 * G(z) + D / 2.1, K(z), np.eye(2)
    for found, wanted in [
        (model * X, value @ X),
        (X @ model, X @ value),
        (K * model, gain @ value),
        ((model * K) ** -2, np.linalg.matrix_power(value @ gain, -2)),
        (X / (eye + model * K), X @ np.linalg.inv(eye + value @ gain)),
        (ct.feedback(model, K), np.linalg.solve(eye + value @ gain, value)),
        (model.feedback(K, 1), np.linalg.solve(eye - value @ gain, value)),
        (ct.series(K, model), value @ gain),
        (model[1, [2, 0]], value[[1]][:, [2, 0]]),
        (
            model.lft(0.3),
            value[:1, :2] + value[:1, 2:] * 0.3 / (1 - 0.3 * value[1, 2]) * value[1:, :2],
        ),
        (
            rl.uss([[model, 1 + 0 * X[:2]], [X.T, k * eye]]),
            np.block([[value, eye + eye[::-1]], [X.T, 2.1 * eye]]),
        ),
        (np.array([[k, 1]], dtype=object) * model, np.array([[2.1, 1]]) @ value),
    ]:
        assert response(found.at(k=2.1, d=D), z) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("machine", "repeats"),
    [
        (machines.oscillator, {"k": 1, "m": 1}),
        (machines.dc_motor, {"J": 1, "K": 2, "R": 1}),
        (machines.quarter_car, {"mb": 1, "bs": 1, "ks": 1, "kt": 1}),
        (machines.two_mass_drive, {"Jm": 1, "Jl": 1, "Tc": 1}),
        (machines.buck, {"Vin": 1, "L": 1, "C": 1}),
        (machines.quadruple_tank, {"g1": 1, "g2": 1, "k1": 1, "k2": 1}),
        (machines.cart_pendulum, None),
    ],
)
def test_machines_have_the_fewest_repeats_and_keep_their_matrices(machine, repeats):
    P, rng = rl.uss(*machine()), np.random.default_rng(1)
    assert repeats is None or P.repeats == repeats
    values = {name: rng.uniform(*p.range) for name, p in P.parameters.items()}
    for name, wanted in zip("ABCD", machine(machines.numbers(**values)), strict=True):
        np.testing.assert_allclose(getattr(P.at(values), name), wanted, rtol=1e-11, atol=0)


def test_a_factor_of_a_column_appears_once_however_it_is_written():
    a, b, C = (rl.ureal(name, 2e-9, percent=10) for name in "abC")
    assert rl.uss([[a / C], [1 / C * b], [3 / C]]).repeats == {"C": 1, "a": 1, "b": 1}
    assert (a * b / a).repeats == {"b": 1}
    assert (a - a).repeats == {}


def test_polynomials_in_s_give_one_state_a_power():
    m, c, k = (rl.ureal(name, 2, percent=10) for name in "mck")
    G = (c * s + k) / (m * s**2 + c * s + k)
    assert G.nstates == 2
    assert G.at(m=2.1, c=1.9)(1j) == pytest.approx((1.9j + 2) / (-2.1 + 1.9j + 2))
    assert (1 / (m * s**2 + c * s + k)).repeats == {"c": 1, "k": 1, "m": 1}
    A = rl.uss([[0, 1], [-k, -c]])
    resolvent = (s * np.eye(2) - A) ** -1
    assert resolvent.nstates == 2
    assert resolvent(1j) == pytest.approx(np.linalg.inv(1j * np.eye(2) - A.nominal.D))
    with pytest.raises(rl.PlantError, match="improper"):
        _ = (m * s + 1).nominal


def test_a_system_used_twice_keeps_one_set_of_states():
    G = rl.ureal("k", 2) / (s - rl.ureal("a", 1, percent=10))
    assert rl.uss([[G, G], [0, 1], [G, G]]).nstates == 1
    assert rl.uss([[G, G], [0, 1], [G, G]]).repeats == {"a": 1, "k": 1}
    assert (G / (1 + 5 * G)).nominal.poles() == pytest.approx([-9])


def test_no_unstable_mode_is_hidden():
    G = rl.uss(ct.tf(1, [1, -1]))
    assert (rl.ureal("k", 2) * G * ct.tf([1, -1], [1, 1])).nominal.poles().real.max() > 0.99
    internal_model = rl.uss(ct.tf([1, -1], [1, 1])).feedback(G, 1)
    assert (1 - (G * internal_model).feedback()).nominal.poles().real.max() > 0.99
    assert rl.uss([[1, 0], [0, -rl.ureal("a", 2)]], [0, 1], [0, 1], 0).nstates == 2


@pytest.mark.parametrize(
    ("build", "where"),
    [
        (lambda a, b: 1 / (a - 1.5), "a = 1.5"),
        (lambda a, b: 1 / (a - 1), "a = 1"),
        (lambda a, b: 1 / (a * a - 3 * a + 2.25), "a = 1.5"),
        (lambda a, b: 1 / (a * b - 11.5), "a = .*, b = "),
        (lambda a, b: 1 / ((a - 1.3) ** 2 + (b - 3.4) ** 2), "a = 1.3.*, b = 3.4"),
        (lambda a, b: (a / 2.5).feedback(1, 1), "a = 2.5"),
        (lambda a, b: 1 / ((a - 1.5) * s + b), "a = 1.5"),
        (lambda a, b: rl.uss([[a, b], [1, 2]]) ** -1, "a = .*, b = "),
    ],
)
def test_a_range_that_divides_by_zero_is_refused(build, where):
    with pytest.raises(rl.PlantError, match=f"not well posed at {where}"):
        build(rl.ureal("a", 2), rl.ureal("b", 3))


def test_ranges_that_only_come_close_are_accepted():
    a, b = rl.ureal("a", 2), rl.ureal("b", 3)
    assert float((1 / (a * b - 12.001)).at(a=3, b=4)) == pytest.approx(-1000)
    assert float((1 / ((a - 1.3) ** 2 + (b - 3.4) ** 2 + 0.01)).at(a=1.3, b=3.4)) == pytest.approx(
        100
    )
    assert float((1 / rl.ureal("m", 1, range=(1e-6, 1e3))).at(m=1e-6)) == pytest.approx(1e6)


def test_one_name_has_one_meaning():
    k = rl.ureal("k", 2, percent=10)
    assert (k + rl.ureal("k", 2, percent=10)).repeats == {"k": 1}
    for other in rl.ureal("k", 2, percent=20), rl.ultidyn("k"), rl.delay(rl.ureal("k", 3)):
        with pytest.raises(rl.PlantError, match="'k' has two meanings"):
            k * other
        with pytest.raises(rl.PlantError, match="'k' has two meanings"):
            rl.uss([[k, other]])


def test_names_and_partition_survive():
    P = rl.uss(*machines.oscillator(), inputs=["u", "load"], outputs=["y", "e"], states=["x", "v"])
    assert P["e", "load"].nominal.input_labels == ["load"]
    plant = rl.GeneralizedPlant(2 * P, "y", "u")
    assert (plant.input_labels, plant.nmeas, plant.repeats) == (["load", "u"], 1, P.repeats)
    assert (plant.nominal.ncon, plant.nominal.state_labels) == (1, ["x", "v"])
    assert plant.lft(-0.1).output_labels == ["e"]
    for twin in pickle.loads(pickle.dumps(plant)), copy.deepcopy(plant):
        assert (twin - plant).repeats.keys() <= {"k", "m"}
        assert (twin - plant).nstates == 2


def test_draws_are_seeded_and_within_the_bounds():
    d = rl.ultidyn("d", (2, 3), bound=0.5)
    draws = d.draw(10, seed=0)
    assert 0.2 < max(map(rl.l1norm, draws)) <= 0.5
    assert max(map(rl.hinfnorm, draws)) <= 0.5
    assert np.array_equal(draws[3].D, d.draw(10, seed=0)[3].D)
    values = [float(k) for k in rl.ureal("k", 1, range=(0.9, 3)).draw(200, seed=1)]
    assert 0.9 <= min(values) < 1 and 2.9 < max(values) <= 3


def test_augw_of_a_model_is_augw_of_its_values():
    G = rl.ureal("k", 2) * ct.tf(1, [1, -1]) * (1 + 0.1 * rl.ultidyn("d"))
    P, plain = (rl.augw(g, ct.tf(1, [1, 0.1]), 0.2, 0.5) for g in (G, G.at(k=2.5, d=-1)))
    assert (P.repeats, P.nstates, P.output_labels) == ({"d": 1, "k": 1}, 2, plain.output_labels)
    assert P.at(k=2.5, d=-1)(1j) == pytest.approx(plain(1j))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda k: rl.ureal("k", 5, range=(1, 2)), "hold the nominal value"),
        (lambda k: rl.ureal("k", 0, percent=5), "must rise"),
        (lambda k: rl.ureal("k", 1, percent=5, range=(0, 2)), "only one"),
        (lambda k: rl.ureal("k", np.nan), "finite"),
        (lambda k: rl.ureal(3, 1), "some text"),
        (lambda k: rl.ultidyn("d", (1, 0)), "whole number"),
        (lambda k: rl.delay(-1), "at least 0"),
        (lambda k: rl.delay(k - 1.5), "at least 0"),
        (lambda k: 1 / rl.delay(1), "prediction"),
        (lambda k: k**0.5, "whole number"),
        (lambda k: k.at(m=1), "Choose from k"),
        (lambda k: k.at(k=[1, 2]), "one number"),
        (lambda k: (1 / k).at(k=0), "not well posed at k=0"),
        (lambda k: k * ct.tf(1, [1, 1]) + ct.tf(1, [1, 1], 0.1), "one sample time"),
        (lambda k: rl.uss([[k, 1]]) * np.eye(3), "cannot be multiplied"),
        (lambda k: rl.uss([[k, 1]]) + np.eye(2), "cannot be added"),
        (lambda k: rl.uss([[k, 1], [1]]), "do not fit"),
        (lambda k: rl.uss(k, [[1], [1]], 1, 0), "B is 2 by 1"),
        (lambda k: rl.uss(k / s, 1, 1, 0), "entry with states"),
        (lambda k: rl.uss(k, 1, 1, 0, inputs=["a", "b"]), "1 different name"),
        (lambda k: k * np.nan, "NaN"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(rl.RobustL1Error, match=message):
        call(rl.ureal("k", 2))


def test_assignments_are_not_ignored():
    with pytest.raises(AttributeError):
        rl.delay(1).InputDelay = 2
