"""MATLAB's ss, tf and zpk objects."""

import sys

import control as ct
import matfiles as mf
import numpy as np
import pytest
from numpy.testing import assert_allclose

import robustl1 as rl

A, B = np.array([[0.5, 0.1], [0, -0.3]]), np.array([[1.0, 0], [2, 1]])
C, D = np.array([[1.0, 0], [0, 1], [1, 1]]), np.array([[0, 1.0], [0, 0], [2, 0]])
Z = 0.3 + 0.9j


@pytest.fixture(params=["v7", "v7.3"])
def load(request, tmp_path):
    return lambda **variables: rl.loadmat(
        mf.save_objects(tmp_path / "data.mat", variables, request.param)
    )


def response(E=None):
    return C @ np.linalg.solve(Z * (np.eye(2) if E is None else E) - A, B) + D


def test_models_keep_numbers_sample_times_and_names(load):
    names = {"inputs": ["w", "u"], "outputs": ["z(1)", "z(2)", "y"], "states": ["x", "v"]}
    loaded = load(
        P=mf.ss(A, B, C, D, Ts=0.1, **names),
        G=mf.tf([[[0, 2], [1, 1]]], [[[1, 3], [1, 4]]], inputs=["a", "b"]),
        K=mf.zpk([0.5], [0.1 + 0.2j, 0.1 - 0.2j], 3, Ts=-1),
        gain=mf.ss([], [], [], [[1, 2]]),
        s=mf.fields(inner=mf.cells([[mf.ss(-1, 1, 1, 0), mf.numbers(4)]])),
        label=mf.strings(["car"]),
    )
    P, G, K = loaded["P"], loaded["G"], loaded["K"]
    assert all(np.array_equal(*pair) for pair in zip(ct.ssdata(P), (A, B, C, D), strict=True))
    assert [P.input_labels, P.output_labels, P.state_labels] == list(names.values())
    assert (P.dt, G.dt) == (0.1, 0) and K.dt is True and G.input_labels == ["a", "b"]
    assert_allclose(G(Z), [[2 / (Z + 3), (Z + 1) / (Z + 4)]])
    assert_allclose(K(Z), 3 * (Z - 0.5) / ((Z - 0.1) ** 2 + 0.04))
    assert loaded["gain"].D.tolist() == [[1, 2]] and loaded["label"] == "car"
    assert loaded["s"]["inner"][0].poles() == -1 and loaded["s"]["inner"][1] == 4


def test_names_that_python_control_refuses(load):
    P = load(P=mf.ss(A, B, C, D, inputs=["car.force", ""], outputs=["y", "y", "y"]))["P"]
    assert P.input_labels == ["car_force", "u[1]"] and P.output_labels == ["y", "y_1", "y_2"]


def test_discrete_delays_and_descriptors_are_exact(load):
    E = np.array([[1e-9, 2e-9], [0, 1e6]])
    loaded = load(
        P=mf.ss(A, B, C, D, Ts=1, delays={"Input": [[2], [0]], "Output": [[0], [1], [3]]}),
        G=mf.tf([[[1], [2]]], [[[1, 3], [1]]], Ts=1, delays={"IO": [1, 2], "Output": 1}),
        K=mf.zpk([], [0.5], 2, Ts=1, delays={"Input": 3}),
        F=mf.ss(A, B, C, D, E),
    )
    assert_allclose(loaded["P"](Z), response() / Z ** np.add.outer([0, 1, 3], [2, 0]))
    assert_allclose(loaded["G"](Z), [[1 / (Z + 3) / Z**2, 2 / Z**3]])
    assert_allclose(loaded["K"](Z), 2 / (Z - 0.5) / Z**3)
    assert_allclose(loaded["F"](Z), response(E))


def test_continuous_and_internal_delays_are_kept(load):
    lags = [[0.5, 0], [0, 1.5]]
    loaded = load(
        P=mf.ss(
            A, B, C, D, inputs=["w", "u"], delays={"Input": [[0.2], [0]], "Output": [[0], [1], [3]]}
        ),
        G=mf.tf([[[1], [2]], [[3], [1, 0]]], [[[1, 3]] * 2] * 2, delays={"IO": lags, "Output": 1}),
        K=mf.zpk([], [-0.5], 2, delays={"Input": 0.3}),
        L=mf.ss(A, B, C, D, delays={"Internal": 0.7, "Input": 0.1}),
        Ld=mf.ss(A, B, C, D, Ts=0.1, delays={"Internal": 2}),
    )
    H = response()
    assert_allclose(loaded["P"](Z), H * np.exp(-Z * np.add.outer([0, 1, 3], [0.2, 0])))
    assert loaded["P"].input_labels == ["w", "u"] and loaded["P"].nstates == 2
    assert_allclose(
        loaded["G"](Z), np.array([[1, 2], [3, Z]]) / (Z + 3) * np.exp(-Z * np.add(lags, 1))
    )
    assert_allclose(loaded["K"](Z), 2 / (Z + 0.5) * np.exp(-0.3 * Z))
    for name, inner, outer in ("L", np.exp(0.7 * Z), np.exp(0.1 * Z)), ("Ld", Z**2, 1):
        wanted = (H[:2, :1] + H[:2, 1:] * H[2, 0] / (inner - H[2, 1])) / outer
        assert_allclose(loaded[name](Z), wanted)


def test_clustered_roots_are_not_expanded(load):
    poles = 0.999 * np.exp(0.01j * np.arange(-6, 7))
    zeros = np.array([0.9, 0.5 + 0.5j, 0.5 - 0.5j])
    G = load(G=mf.zpk(zeros, poles, 1e-12, Ts=1, delays={"Input": 1}))["G"]
    assert abs(np.roots(np.poly(poles))).max() > 1 > abs(G.poles()).max()
    z = np.exp(0.02j)
    assert_allclose(G(z), 1e-12 * np.prod(z - zeros) / np.prod(z - poles) / z, rtol=1e-8)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: mf.ss(-1, 1, 1, 0, delays={"Input": -0.2}), "InputDelay must hold"),
        (lambda: mf.ss(-1, 1, 1, 0, delays={"Internal": 2}), "InternalDelay has more"),
        (lambda: mf.ss(0, 1, 1, 0, Ts=1, delays={"Input": 1e9}), "size limit"),
        (lambda: mf.ss(np.eye(2), B, C, D, [[0, 1], [0, 0]]), "E is singular.*improper"),
        (lambda: mf.ss(1j, 1, 1, 0), "complex"),
        (lambda: mf.opaque("ss", Other_=mf.numbers(1)), "unknown release"),
        (lambda: mf.opaque("pid", Kp=mf.numbers(1)), r"\(pid\).*ss\("),
        (lambda: mf.opaque("frd", Response=mf.numbers(1)), r"\(frd\)"),
    ],
)
def test_unsupported_object_is_named_and_stops_nothing(load, make, cause):
    with pytest.warns(rl.RobustL1Warning, match=cause) as caught:
        loaded = load(bad=make(), s=mf.fields(bad=make()), good=mf.ss(-1, 1, 1, 0))
    assert "bad" in str(caught[0].message) and "s.bad" in str(caught[0].message)
    assert isinstance(loaded["bad"], rl.UnsupportedObject) and loaded["s"]["bad"] == loaded["bad"]
    assert loaded["good"].poles() == -1


def test_time_unit_is_reported(load):
    with pytest.warns(rl.RobustL1Warning, match="G counts time in minutes"):
        assert load(G=mf.ss(0, 1, 1, 0, Ts=2, TimeUnit_=np.array(["minutes"])))["G"].dt == 2


def test_without_matio(tmp_path, monkeypatch):
    table = mf.opaque("frd", Response=mf.numbers(1))
    variables = {"G": mf.ss(-1, 1, 1, 0), "F": table, "s": mf.fields(F=table), "x": mf.numbers(2)}
    path = mf.save_objects(tmp_path / "data.mat", variables)
    monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(rl.FileError, match=r"G, with a MATLAB ss.*robustl1\[mat\].*ssdata"):
        rl.loadmat(path)
    with pytest.warns(rl.RobustL1Warning, match=r"(?s)F \(frd\).*s\.F"):
        assert rl.loadmat(path, names=["F", "s", "x"])["x"] == 2


def test_singular_descriptor_model(load):
    E = np.diag([2.0, 0])
    G = load(G=mf.ss(A, B, C, D, E, states=["x", "algebraic"]))["G"]
    assert G.nstates == 1
    assert_allclose(G(Z), C @ np.linalg.solve(Z * E - A, B) + D)


def test_arrays_of_models(load):
    models = [mf.ss(-k, 1, 1, 0, inputs=["force"]) for k in range(6)]
    found = load(line=mf.model_array(models, (6, 1)), grid=mf.model_array(models, (2, 3)))
    assert [G.A.item() for G in found["line"]] == [0, -1, -2, -3, -4, -5]
    assert [[G.A.item() for G in row] for row in found["grid"]] == [[0, -1, -2], [-3, -4, -5]]
    assert found["grid"][1][2].input_labels == ["force"]


def test_the_layout_with_parent_classes(tmp_path):
    variables = {
        "G": mf.older(mf.ss(-1, 1, 2, 0, delays={"Input": 0.3}), ["valve"]),
        "s": mf.fields(H=mf.older(mf.tf([[[1]]], [[[1, 2]]], Ts=0.1), ["u"])),
    }
    found = rl.loadmat(mf.save_objects(tmp_path / "old.mat", variables))
    assert found["G"].input_labels == ["valve"] and found["s"]["H"].dt == 0.1
    assert_allclose(found["G"](Z), 2 * np.exp(-0.3 * Z) / (Z + 1))
    assert_allclose(found["s"]["H"](Z), 1 / (Z + 2))


def uncertain(kind):
    """``y = (1 + d [1; 2]) u / (s + k)`` for ``k`` in [1, 5], in MATLAB's normalized form."""
    gain, skew = np.sqrt(2 / 3), 1 / 3  # k = 2 + delta / gain^2 / (1 - skew delta / gain^2)
    direct = [[0, 0, 0], [0, skew / gain**2, 0], [1, 0, 0], [2, 0, 0]]
    system = mf.ss(-2, [1, -1 / gain, 3], [[1], [1 / gain], [0], [0]], direct)
    scaling = np.block([[np.zeros((1, 2)), 1 / 3], [np.eye(2), np.zeros((2, 1))]])
    blocks = [
        (mf.ureal("k", 2, [-1, 3]), 2, [[0, gain], [gain, -skew]]),
        (mf.ultidyn("d", [1, 2], 3, kind), [0, 0], scaling),
    ]
    return mf.uss(system, blocks, InputName_=mf.strings(["force"]))


def test_uncertain_models(load):
    found = load(G=uncertain("G"), k=mf.ureal("k", 2, [-1, 3]))
    G = found["G"]
    assert G.parameters["k"].range == found["k"].parameters["k"].range == (1, 5)
    assert (G.dynamics["d"].bound, G.input_labels, G.repeats) == (3, ["force"], {"k": 1, "d": 1})
    for k in (1, 2, 4.5):
        assert_allclose(G.at(k=k, d=np.array([[0.5, -1]]))(Z), (1 + 0.5 - 2) / (Z + k))


def test_an_unknown_block_leaves_the_nominal_model(load):
    with pytest.warns(rl.RobustL1Warning, match=r"G is loaded as its nominal model.*d \(ultidyn"):
        G = load(G=uncertain("P"))["G"]
    assert isinstance(G, ct.StateSpace) and G(Z) == pytest.approx(1 / (Z + 2))


def test_the_states_of_delays_count_against_the_size_limit(load, monkeypatch):
    monkeypatch.setattr("robustl1.runtime.options.MAX_ENTRIES", 1_000_000)
    models = [mf.ss(0.5, 1, 1, 0, Ts=1, delays={"Input": 500}) for _ in range(5)]
    with pytest.raises(rl.FileError, match="too large: with G"):
        load(G=mf.model_array(models, (5, 1)))
