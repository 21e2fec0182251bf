"""Systems from plain matrices."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import robustl1 as rl

rng = np.random.default_rng(0)
A, B, C, D = (rng.standard_normal(shape) for shape in [(3, 3), (3, 4), (5, 3), (5, 4)])
PLAIN = {"A": A, "B": B, "C": C, "D": D}
BLOCKS = {"A": A, "B1": B[:, :3], "B2": B[:, 3:], "C1": C[:3], "C2": C[3:]}
BLOCKS |= {"D11": D[:3, :3], "D12": D[:3, 3:], "D21": D[3:, :3], "D22": D[3:, 3:]}


def assert_matrices(system, feedthrough=D):
    for name, expected in (PLAIN | {"D": feedthrough}).items():
        assert_array_equal(getattr(system, name), expected, strict=True)


@pytest.mark.parametrize("matrices", [PLAIN, BLOCKS])
@pytest.mark.parametrize("case", [str.upper, str.lower])
@pytest.mark.parametrize("in_struct", [False, True])
def test_from_a_file(tmp_path, matrices, case, in_struct):
    variables = {case(name): value for name, value in (matrices | {"Ts": 0.2}).items()}
    scipy.io.savemat(tmp_path / "p.mat", {"car": variables} if in_struct else variables)
    system = rl.system_from_matrices(tmp_path / "p.mat")
    assert_matrices(system)
    assert system.dt == 0.2 and isinstance(system, rl.GeneralizedPlant) == (matrices is BLOCKS)


@pytest.mark.parametrize("zero", [{"D": 0}, {"D": np.zeros((0, 0))}, {}])
def test_zero_feedthrough(zero):
    system = rl.system_from_matrices({"A": scipy.sparse.csc_array(A), "B": B, "C": C} | zero)
    assert_matrices(system, 0 * D + 0)


def test_blocks_as_compleib_names_them():
    names = {"B2": "B", "C2": "C"}
    P = rl.system_from_matrices({names.get(k, k): M for k, M in BLOCKS.items() if k != "D22"})
    assert (P.nmeas, P.ncon) == (2, 1)
    assert_matrices(P, np.block([[D[:3]], [D[3:, :3], np.zeros((2, 1))]]))


def test_constants_of_the_other_case_are_not_matrices():
    assert_matrices(rl.system_from_matrices({"a": 1.0, "b": 2.0, "d": 0.1, **PLAIN}))


def test_patterns():
    renamed = {f"K{name}": M for name, M in PLAIN.items()} | {"Ts": 0.5}
    with pytest.raises(rl.PlantError, match=r"pattern='K\*'"):
        rl.system_from_matrices(renamed)
    assert rl.system_from_matrices(renamed, pattern="K*").dt == 0.5
    assert_matrices(rl.system_from_matrices({f"{k}d": M for k, M in PLAIN.items()}, pattern="*d"))


def test_sample_times():
    assert rl.system_from_matrices(PLAIN).dt == 0
    assert rl.system_from_matrices(PLAIN | {"Ts": -1}).dt is True
    assert rl.system_from_matrices(PLAIN | {"Ts": 1}).dt is not True
    assert rl.system_from_matrices(PLAIN | {"Ts": 1}, Ts=0).dt == 0
    assert rl.system_from_matrices({"car": PLAIN, "Ts": 0.1}).dt == 0.1


def test_descriptor_delays_names_and_partition():
    E, z = np.diag([1.0, 2, 3]), 0.2 + 1j
    lags = np.add.outer([0, 1, 0, 2, 0], [1, 0, 0, 3])
    more = {"E": E, "Ts": 1, "ioDelay": lags, "InputName": list("pqru"), "nmeas": 2.0, "ncon": 1.0}
    P = rl.system_from_matrices(PLAIN | more)
    assert_allclose(P(z), (C @ np.linalg.solve(z * E - A, B) + D) / z**lags)
    assert (P.input_labels, P.nmeas) == (list("pqru"), 2)
    with pytest.warns(rl.RobustL1Warning, match="E is not 3 by 3"):
        assert_matrices(rl.system_from_matrices(PLAIN | {"E": 210e9}))


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"s": {"A": A, "Bu": B, "C": C}}, "no matrix B: it holds A, Bu, C"),
        ({"A": A, "C": C}, "no matrix B"),
        ({"one": PLAIN, "two": PLAIN}, "several structs: one, two"),
        (PLAIN | {"A": B}, "must be square"),
        (PLAIN | {"B": B.T}, "B is 4 by 3"),
        (PLAIN | {"D": 2}, "D is 1 by 1"),
        (BLOCKS | {"D21": D}, "D21 is 5 by 4"),
        (PLAIN | {"B": [], "C": [], "D": []}, "0 input"),
        (PLAIN | {"A": A * np.nan}, "NaN"),
        (PLAIN | {"A": "text"}, "not an array of numbers"),
        (PLAIN | {"A": np.zeros((3, 3, 2))}, "3 dimensions"),
        (PLAIN | {"C": rl.UnsupportedObject("sym", "Why.")}, "C is a sym object"),
        (PLAIN | {"Ts": -0.5}, "Ts must be"),
        (PLAIN | {"A": np.eye(3), "E": np.eye(3, k=1)}, "E is singular.*improper"),
        (PLAIN | {"InternalDelay": 0.1}, "do not say where"),
        (PLAIN | {"InputDelay": 0.5, "Ts": 1}, "whole number"),
        (PLAIN | {"IODelay": np.eye(5, 4), "Ts": 1}, "does not split"),
        (PLAIN | {"InputName": ["a", "b"]}, "InputName has 2"),
    ],
)
def test_refusals(variables, cause):
    with pytest.raises(rl.PlantError, match=cause):
        rl.system_from_matrices(variables)


def test_no_block_is_dropped():
    short = {"A": A, "B1": B[:, :3], "B": B[:, 3:], "C1": C[:3], "C": C[3:]}
    assert_matrices(rl.system_from_matrices(short), np.zeros_like(D))
    assert_matrices(rl.system_from_matrices(short | {"D": D}))
    three = {name: BLOCKS[name] for name in ("D11", "D12", "D21")}
    assert_matrices(rl.system_from_matrices(short | three | {"D": D[3:, 3:]}))
    with pytest.raises(rl.PlantError, match="D is 2 by 1"):
        rl.system_from_matrices(short | {"D": D[3:, 3:]})


def test_a_second_model_is_not_read_as_blocks():
    assert_matrices(rl.system_from_matrices(PLAIN | {"A1": 2 * A, "B1": 2 * B, "C1": 2 * C}))


@pytest.mark.parametrize("name", ["dt", "SampleTime"])
def test_a_period_by_another_name_is_not_lost_in_silence(name):
    with pytest.warns(rl.RobustL1Warning, match=f"{name} = 0.1. Pass Ts=0.1"):
        assert rl.system_from_matrices({"model": PLAIN, name: 0.1}).dt == 0
    assert rl.system_from_matrices(PLAIN | {name: 0.1}, Ts=0.1).dt == 0.1


@pytest.mark.parametrize(
    ("matrices", "stray"), [("ABC", "d"), ("ABC", "e"), ("abc", "D"), ("abc", "E"), ("Abc", "e")]
)
def test_a_variable_in_the_other_case_does_not_change_the_plant(matrices, stray):
    with pytest.warns(rl.RobustL1Warning, match=f"{stray} was left out"):
        G = rl.system_from_matrices(dict(zip(matrices, (0.5, 1, 2), strict=True)) | {stray: 3})
    assert G(2) == pytest.approx(2 / 1.5)


def test_constants_of_a_workspace_are_no_matrices():
    constants = {"a": 1, "b1": 2, "c1": 3, "d": 4, "e": 5, "d12": 6}
    assert_matrices(rl.system_from_matrices({"A": A, "B": B, "C": C} | constants), 0 * D)
    assert_matrices(rl.system_from_matrices({"A": 9.81, "a": A, "b": B, "c": C, "d": D}))
    assert_matrices(rl.system_from_matrices({"A": A, "b": B, "c": C, "d": D}))


def test_singular_descriptor_matrix():
    given = {"A": [[-1, 1], [0, -2]], "B": [0, 4], "C": [[3, 1]], "E": np.diag([2, 0])}
    G = rl.system_from_matrices(given | {"StateName": ["x", "algebraic"]})
    assert G.nstates == 1 and G(1j) == pytest.approx(6 / (2j + 1) + 2)


def test_a_sample_time_in_single_precision(tmp_path):
    variables = {"A": 0.5, "B1": 1, "B2": 1, "C1": 1, "C2": 1, "Ts": np.float32(0.1)}
    scipy.io.savemat(tmp_path / "a.mat", variables)
    P = rl.system_from_matrices(variables)
    assert P.dt == rl.system_from_matrices(tmp_path / "a.mat").dt == 0.1
    with pytest.raises(rl.PlantError, match=r"dt=0\.1, but dt=0\.10000000149"):
        rl.L1Design(P, dt=np.float32(0.1))
