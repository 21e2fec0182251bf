"""The file format, and the writing of it."""

import os
import pickle
from dataclasses import asdict, dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any, ClassVar

import control as ct
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from reference import plain_l1, random_plant

import robustl1 as rl
from robustl1.search import Progress

VERSION_1 = Path(__file__).parents[1] / "data" / "format_1.mat"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "design.mat"


def assert_same_system(loaded, original):
    assert type(loaded) is type(original)
    assert loaded.dt == original.dt and (loaded.dt is True) == (original.dt is True)
    for labels in ("input_labels", "output_labels", "state_labels"):
        assert getattr(loaded, labels) == getattr(original, labels)
    if isinstance(original, ct.StateSpace):
        for name in "ABCD":
            assert_array_equal(getattr(loaded, name), getattr(original, name), strict=True)
    else:
        assert_array_equal(loaded(0.3 + 2j), original(0.3 + 2j))


@pytest.mark.parametrize(
    "system",
    [
        random_plant(0),
        ct.ss(-1, 1, 1, 0, inputs="Kraft", outputs="Höhe", states="θ"),
        ct.ss(0.5, 1, 1, 0, True),
        ct.ss([], [], [], [[1, 2]]),
        ct.ss([], [], [], [[1], [2]], 0.1),
        ct.tf([1, 0], [1]),
        ct.tf([[[1], [2, 1]]], [[[1, 0.5], [1, 0]]], 0.1, inputs=["a", "b"]),
        rl.examples.multiblock(),
    ],
    ids=range(8),
)
def test_systems_come_back_equal(path, system):
    rl.savemat(path, {"G": system, "inside": {"cell": [system, "text"]}})
    loaded = rl.loadmat(path)
    assert_same_system(loaded["G"], system)
    assert_same_system(loaded["inside"]["cell"][0], system)


@dataclass(frozen=True, kw_only=True)
class RicherInfo(rl.Info):
    nodes: int


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RicherResult(rl.Result):
    _title: ClassVar[str] = "Richer design"

    scalings: Any
    cube: Any
    Q: Any
    mixed: Any
    rule: Any
    _private: int = 0

    @property
    def margin(self):
        return 1 / self.gamma

    def _details(self):
        return [("scalings", "two of them"), ("remark", "")]

    def __repr__(self):
        return super().__repr__() + "\n    a table"


MIXED = {
    "nothing": None,
    "order": 3,
    "seed": 2**127 + 1,
    "states": np.array([2**63 + 1], dtype=np.uint64),
    "met": True,
    "pole": 1 - 2j,
    "far": np.inf,
    "empty": ((), [], "", {}),
    "names": ("e", "u"),
    "sizes": ((1, 2), (3, 4.5)),
    "ragged": [[1], [2, 3], None, False],
    "by_channel": {("e", "d[0]"): 0.5, 3: "x"},
    "flags": [True, False],
}


def richer_result():
    """A result with every kind of field. The fixture of format version 1 was saved from it."""
    P = rl.augw(ct.tf([1], [1, -1.5], 0.1), 1, 0.5)
    K = ct.ss([], [], [], 1.5, 0.1, inputs="y[0]", outputs="u[0]")
    history = (Progress(0.0, 0.0, np.inf), Progress(0.25, 2.0, 2.5))
    return RicherResult(
        controller=K,
        closed_loop=ct.ss(P.lft(K)),
        plant=P,
        gamma=2.5,
        lower_bound=2.0,
        bound_scope="q_bound",
        status="feasible",
        info=RicherInfo(
            method="deadbeat",
            solver="",
            seconds=0.25,
            tol=0.01,
            history=history,
            taps=4,
            q_bound=10.0,
            notes=("A note.",),
            nodes=7,
        ),
        scalings=np.array([1.0, 0.5]),
        cube=np.arange(6).reshape(2, 3, 1),
        Q=ct.tf([1, 2], [1, 0], 0.1),
        mixed=MIXED | {"block": rl.DynamicBlock(2, 1)},
        rule=print,
    )


def assert_same_result(loaded, original):
    assert isinstance(loaded, rl.Result)
    for name in ("controller", "closed_loop", "plant", "Q"):
        assert_same_system(getattr(loaded, name), getattr(original, name))
    for name in ("gamma", "lower_bound", "gap", "bound_scope", "status", "margin"):
        assert getattr(loaded, name) == getattr(original, name)
    for name in asdict(original.info):
        assert repr(getattr(loaded.info, name)) == repr(getattr(original.info, name))
    assert_array_equal(loaded.scalings, original.scalings, strict=True)
    assert_array_equal(loaded.cube, original.cube, strict=True)
    assert repr(loaded.mixed) == repr(MIXED | {"block": SimpleNamespace(rows=2, cols=1)})
    with pytest.raises(AttributeError, match="'rule' is not in the file"):
        _ = loaded.rule


def test_result_survives_saving_pickling_and_saving_again(path):
    result = original = richer_result()
    for _ in range(2):
        rl.savemat(path, result)
        result = pickle.loads(pickle.dumps(rl.loadmat(path)["result"]))
        assert_same_result(result, original)
        assert repr(result) == repr(original)
    assert scipy.io.loadmat(path, simplify_cells=True)["result"]["omitted"] == "rule"
    assert result.plot("convergence").axes.size


def test_format_version_1_still_opens():
    loaded = rl.loadmat(VERSION_1)
    result = loaded["result"]
    assert (result.gamma, result.lower_bound, result.bound_scope) == (2.5, 2.0, "q_bound")
    assert plain_l1(result.plant.lft(result.controller)) == pytest.approx(2.5)
    assert_same_result(result, richer_result())
    # The file has the summary that it was saved with, which lacks the margins.
    lines = repr(richer_result()).splitlines()
    assert repr(result).splitlines() == [line for line in lines if "margin" not in line]
    assert_same_system(loaded["gain"], ct.ss([], [], [], [[1, 2]]))
    assert_same_system(loaded["G"], ct.ss(0.5, 1, 2, 0, True, states="level"))


def test_other_programs_see_plain_matrices(path):
    rl.savemat(path, {"K": ct.ss(0.5, 1, 2, 3, True), "G": ct.tf(2, [1, 3]), "n": np.arange(3)})
    raw = scipy.io.loadmat(path, simplify_cells=True)
    assert [raw["K"][key] for key in ("A", "B", "C", "D", "Ts")] == [0.5, 1, 2, 3, -1]
    assert raw["K"]["format_version"] == 1 and raw["n"].dtype == float
    assert raw["G"]["den"].tolist() == [1, 3] and raw["G"]["A"] == -3


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 2.0, "robustl1_type": "new"}, "K in .* version 2.*Upgrade"),
        ({"B": np.eye(2)}, "changed after it was saved: B is 2 by 2"),
    ],
)
def test_later_and_edited_files(path, change, cause):
    rl.savemat(path, {"K": ct.ss(0.5, 1, 2, 3)})
    scipy.io.savemat(path, {"K": scipy.io.loadmat(path, simplify_cells=True)["K"] | change})
    with pytest.raises(rl.FileError, match=cause):
        rl.loadmat(path)


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"_K": 1}, "'_K', which MATLAB refuses"),
        ({"s": {"f": [print]}}, r"s\.f\[0\] is a builtin"),
        ({"F": ct.frd([1, 2], [1, 2])}, "F is a FrequencyResponseData"),
        ([1, 2], "must be a dict"),
    ],
)
def test_refusals_write_nothing(path, variables, cause):
    with pytest.raises(rl.OptionError, match=cause):
        rl.savemat(path, variables)
    assert not any(path.parent.iterdir())


@pytest.mark.parametrize("failure", [OSError(28, "No space left"), KeyboardInterrupt()])
def test_failed_write_keeps_the_old_file(path, monkeypatch, failure):
    def fail(descriptor):
        raise failure

    rl.savemat(path, {"x": 1})
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises((rl.FileError, KeyboardInterrupt)):
        rl.savemat(path, {"x": 2})
    assert list(path.parent.iterdir()) == [path] and rl.loadmat(path) == {"x": 1}


def test_paths(path):
    rl.savemat(path.with_suffix(""), {"x": 1})
    path.chmod(0o600)
    (path.parent / "link.mat").symlink_to(path)
    rl.savemat(path.parent / "link.mat", {"x": 2})
    assert rl.loadmat(path) == {"x": 2} and path.stat().st_mode & 0o777 == 0o600
    with pytest.raises(rl.FileError, match="folder exists"):
        rl.savemat(path.parent / "missing" / "x.mat", {})
