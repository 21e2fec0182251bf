"""Expressions of models, against the same expressions of their values at complex points."""

import copy
import operator
import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import robustl1 as rl
from robustl1 import matlab as m

POINTS = np.array([0.4 + 1.1j, -0.3 + 0.2j, 2.1 - 0.9j])
s = m.tf("s")


def values(model):
    if isinstance(model, np.ndarray):
        return np.tile(model, (len(POINTS), 1, 1))
    return np.stack([np.atleast_2d(model(point)) for point in POINTS])


def leaf(rng, size, Ts):
    kind, x = rng.integers(7), m.tf("z", Ts) if Ts else s
    if kind == 0:
        return rng.normal(size=(size, size))
    if kind == 1:
        return x * rng.normal(size=(size, size)) - rng.normal(size=(size, size))
    if kind < 4:
        lengths = rng.integers(1, 3, (size, size)), rng.integers(2, 4, (size, size))
        num, den = ([[rng.normal(size=n) for n in row] for row in table] for table in lengths)
        return m.tf(num, den, Ts)
    n = size + rng.integers(3)
    A, B, C, D = (rng.normal(size=shape) for shape in ((n, n), (n, size), (size, n), (size, size)))
    model = m.ss(A, B, C, D * (kind == 4), Ts)
    return m.tf(model) if kind == 6 else model


def expression(rng, size, Ts, depth):
    """A random model, and its values, computed apart."""
    if not depth:
        model = leaf(rng, size, Ts)
        return model, values(model)
    kind = rng.integers(7)
    a, x = expression(rng, size, Ts, depth - 1)
    scalar = kind in (2, 3) and rng.random() < 0.3
    b, y = expression(rng, 1 if scalar else size, Ts, depth - 1)
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        a = m.tf(a)
    times = operator.mul if scalar else operator.matmul
    return [
        lambda: (a + b, x + y),
        lambda: (a - b, x - y),
        lambda: (a * b, times(x, y)),
        lambda: (a / b, times(x, np.linalg.inv(y))),
        lambda: (m.inv(a) + b, np.linalg.inv(x) + y),
        lambda: (m.feedback(a, b), np.linalg.solve(np.eye(size) + x @ y, x)),
        lambda: (m.append(a, 2, b)[: -size - 1, : -size - 1] + 0 * b, x),
    ][kind]()


@pytest.mark.parametrize("seed", range(60))
def test_random_expressions(seed):
    rng = np.random.default_rng(seed)
    model, expected = expression(rng, 1 + seed % 3, 0.1 * (seed % 2), 2)
    assert_allclose(values(model), expected, rtol=1e-6, atol=1e-6 * np.abs(expected).max())


def test_the_resolvent_gives_the_model_back():
    rng = np.random.default_rng(0)
    A, B, C = rng.normal(size=(6, 6)), rng.normal(size=(6, 2)), rng.normal(size=(2, 6))
    G = C * m.inv(s * m.eye(6) - A) * B
    assert_allclose(values(G), values(m.ss(A, B, C, 0)), rtol=1e-9)
    assert m.order(G) == 6 and isinstance(G, ct.TransferFunction)


def test_an_inverse_has_the_zeros_as_poles_whatever_the_relative_degrees():
    G = m.ss(m.append((s + 3) / (s + 1) ** 2, 1 / (s + 2) ** 3)) * [[1, 2], [3, 4]]
    assert_allclose(values(m.inv(G)), np.linalg.inv(values(G)), rtol=1e-9)
    assert m.pole(m.inv(G)) == pytest.approx([-3]) == m.tzero(G)
    assert isinstance(m.inv(G) / (s + 9) ** 3, ct.StateSpace) and not m.isproper(m.inv(G))


@pytest.mark.parametrize("plant", [m.tf, m.ss])
@pytest.mark.parametrize("controller", [m.tf, m.ss])
def test_a_quotient_is_the_loop_itself(plant, controller):
    G, K = plant(1 / (s * (s - 1))), controller(20 * (s + 1) / (s + 10))
    for got, loop in (
        (G / (1 + G * K), m.feedback(G, K)),
        (G * K / (1 + G * K), m.feedback(G * K)),
    ):
        assert m.isstable(got) and m.order(got) == 3
        assert_allclose(values(got), values(loop))


def test_a_cancelled_unstable_pole_stays_in_a_quotient():
    G, K = m.ss(1 / (s - 1)), m.ss((s - 1) / (s + 2))
    assert not m.isstable(G * K / (1 + G * K))
    assert not m.isstable(m.feedback(G * (1 / G / s), 1))


def test_equal_machines_are_two_machines():
    first, second = m.ss(1, 1, 1, 0), m.ss(1, 1, 1, 0)
    assert m.vertcat(first, second).nstates == 2 and m.vertcat(first, first).nstates == 1
    assert (m.append(first, first) * [[1], [1]]).nstates == 2


@pytest.mark.parametrize("seed", range(20))
def test_conversion_invents_no_zero(seed):
    rng = np.random.default_rng(seed)
    zeros, poles = -rng.uniform(1, 9, seed % 3), -rng.uniform(1, 9, 4)
    A, B, C, D = m.ssdata(m.zpk(zeros, poles, 7))
    T = np.linalg.qr(rng.normal(size=(4, 4)))[0] * 10 ** rng.uniform(-3, 3, 4)
    G = m.ss(np.linalg.solve(T, A @ T), np.linalg.solve(T, B), C @ T, D)
    for model in (G, m.tf(G)):
        z, _, k = m.zpkdata(model, "v")
        assert_allclose([*np.sort(z), k], [*np.sort(zeros), 7], rtol=1e-7)


@pytest.mark.parametrize("Ts", [0, 0.05])
@pytest.mark.parametrize("integrators", [1, 2])
@pytest.mark.parametrize("kind", [m.tf, m.ss])
def test_cancelled_integrators_spoil_nothing(kind, integrators, Ts):
    L = kind((s + 0.2) ** (integrators - 1) * 3 / (s**integrators * (s + 2)))
    L = m.c2d(L, Ts) if Ts else L
    S, loop = m.inv(1 + L), m.feedback(L, 1)
    assert [m.dcgain(L), m.dcgain(-L), m.dcgain(1 / L)] == [np.inf, -np.inf, pytest.approx(0)]
    assert m.dcgain(L * S) == pytest.approx(1, rel=1e-6)
    assert m.stepinfo(L * S).Overshoot == pytest.approx(m.stepinfo(loop).Overshoot, rel=1e-4)
    assert m.norm(m.ss(L) * S, m.inf) == pytest.approx(m.norm(loop, m.inf), rel=1e-6)


def test_a_weak_integrator_still_integrates():
    assert m.dcgain(m.ss(1e-12 / s) + m.ss(1e7 / (s + 1e4))) == np.inf
    assert_allclose(m.dcgain(m.ss(m.append(1 / s, 2 / (s + 1)))), [[np.inf, 0], [0, 2]])


def test_a_product_that_polynomials_would_ruin_is_realized():
    G = m.c2d(1 / (s + 1) ** 2, 1e-3)
    assert m.isstable(G * G * G * G) and m.dcgain(G * G * G * G) == pytest.approx(1, rel=1e-6)


def test_states_are_in_matlabs_order():
    first, second = m.ss(-1, 1, 1, 0), m.ss(-2, 1, 1, 0)
    for model in (first * second, first + second, m.feedback(first, second)):
        assert model.A.diagonal().tolist() == [-1, -2]


def test_tables_indices_and_blocks():
    G = m.tf([[1 / (s + 1), 0], [2, s / (s + 2)]])
    assert_allclose(values(G[[1, 1, 0], :]), values(G)[:, [1, 1, 0]])
    W = m.tf(0)
    W[0, 0], W[1, 1], W[1, 0] = 1 / (s + 1), s / (s + 2), 2
    assert_allclose(values(W), values(G))
    assert_allclose(values(m.diag([1 / s, 3])), values(m.blkdiag(1 / s, 3)))
    assert_allclose(values(m.series(G, [[1, 2]])), np.array([[1, 2]]) @ values(G))


def test_frequency_response_data_takes_precedence():
    w, G, K = m.logspace(-1, 1, 5), m.ss(1 / (s + 1)), 2 / s
    loop = m.feedback(m.frd(G, w) * K, 1)
    assert_allclose(loop.ResponseData, m.freqresp(m.feedback(G * K, 1), w))
    assert_allclose((1j / (1 + m.frd(G, w))).ResponseData[0, 0], 1j / (1 + G(1j * w)))
    assert_allclose(abs(loop).ResponseData[0, 0], m.bode(loop, plot=False)[0])
    assert m.norm(loop, m.inf)[1] == 1
    with pytest.raises(rl.PlantError, match="one grid"):
        loop + m.frd(G, 2 * w)


def test_models_survive_copies_and_python_control():
    G = m.ss(-1, 1, 1, 0, InputName="u")
    for twin in (pickle.loads(pickle.dumps(G)), copy.deepcopy(G), G.copy()):
        twin.u = "other"
        assert (G.u, twin.u, twin(1)) == (["u"], ["other"], G(1))
    assert ct.feedback(G, 1 / s)(1) == pytest.approx(1 / 3)
    assert ct.interconnect([G], inplist=["u"], outlist=["y[0]"])(1) == pytest.approx(0.5)
    assert pickle.loads(pickle.dumps(1 / s))(2) == 0.5


def test_rows_and_columns_work_as_lists():
    row, column = np.array([[1.0, 2.0]]), np.array([[1.0], [2.0]])
    for v in (row, column):
        assert_allclose(m.diag(v), [[1, 0], [0, 2]])
        assert_allclose(m.conv(v, v), [1, 4, 4])
        assert_allclose([m.tf(1, v)(1), m.zpk([], -v, 1)(1), m.filt(v, 1)(1)], [1 / 3, 1 / 6, 3])
        assert m.eye(v).shape == m.size(m.zeros(v)) == m.ultidyn("d", v).shape == (1, 2)
        assert m.ureal("k", 1.5, "Range", v).Range.tolist() == [1, 2]
        assert m.bode(1 / s, v, plot=False)[0].tolist() == [1, 0.5]
        assert_allclose(m.lsim(1 / s, v, v, "foh", plot=False)[0], [0, 1.5])
        assert_allclose(
            np.sort(m.eig(np.eye(2, k=1) - [[0], [1]] @ m.place(np.eye(2, k=1), [[0], [1]], -v))),
            [-2, -1],
        )
        assert (m.length(v), m.roots(v).tolist()) == (2, [-2])
    assert m.colon(0, 0.1, 0.3).size == 4 and m.colon(3, -1, 1).tolist() == [3, 2, 1]


def test_no_name_hides_a_built_in():
    import builtins

    assert set(m.__all__) & set(dir(builtins)) == set()
