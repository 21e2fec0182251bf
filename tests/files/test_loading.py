"""Plain variables, and files that cannot be read."""

import gzip
import struct
import sys
import zlib

import matfiles as mf
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import robustl1 as rl

DOUBLE, SPARSE, CELL = 6, 5, 1


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data.mat"


@pytest.mark.parametrize("compress", [False, True])
def test_values_take_python_forms(path, compress):
    variables = {
        "x": 2.5,
        "row": [[1.0, 2.0]],
        "z": [[1 + 2j, 3]],
        "counts": np.array([[1, 2]], dtype=np.int32),
        "flag": True,
        "text": "plant",
        "nothing": np.zeros((0, 0)),
        "s": {"inner": {"k": 3.0}},
        "c": mf.cells([["a", 1.0]]),
        "table": mf.cells([[1.0, 2.0], [3.0, "d"]]),
        "people": np.array([[(1.0,), (2.0,)]], dtype=[("age", object)]),
    }
    scipy.io.savemat(path, variables, do_compression=compress)
    loaded = rl.loadmat(path)
    assert list(loaded) == list(variables)
    assert (loaded["x"], loaded["text"], loaded["flag"]) == (2.5, "plant", True)
    assert loaded["row"].tolist() == [[1, 2]] and loaded["z"].tolist() == [[1 + 2j, 3]]
    assert loaded["counts"].dtype == np.int32 and loaded["nothing"].shape == (0, 0)
    assert loaded["s"] == {"inner": {"k": 3}} and loaded["c"] == ["a", 1]
    assert loaded["table"] == [[1, 2], [3, "d"]] and loaded["people"] == [{"age": 1}, {"age": 2}]


@pytest.mark.parametrize("order", "<>")
def test_packed_sparse_and_complex_numbers_in_both_byte_orders(path, order):
    packed = [(2, "u1", [[200, 1], [2, 3]])]
    sparse = [(5, "i4", [1, 0]), (5, "i4", [0, 1, 1, 2]), (9, "f8", [2.5, -1])]
    packed_sparse = [*sparse[:2], (2, "u1", [200, 7])]
    variables = [
        mf.array("A", DOUBLE, (2, 2), packed, order),
        mf.array("B", DOUBLE, (1, 2), [(9, "f8", [0.1, 0.2])], order),
        mf.array("S", SPARSE, (2, 3), sparse, order, nonzeros=2),
        mf.array("T", SPARSE, (2, 3), packed_sparse, order, nonzeros=2),
        mf.array("Z", DOUBLE, (1, 1), [(2, "u1", [1]), (1, "i1", [-2])], order, flags=0x800),
    ]
    loaded = rl.loadmat(mf.write(path, variables, order))
    assert (-loaded["A"] * 2).tolist() == [[-400, -2], [-4, -6]]
    assert loaded["B"].tolist() == [[0.1, 0.2]] and loaded["Z"] == 1 - 2j
    assert loaded["S"].tolist() == [[0, 0, -1], [2.5, 0, 0]]
    assert loaded["T"].tolist() == [[0, 0, 7], [200, 0, 0]]
    assert all(loaded[name].dtype == np.dtype(float) for name in "ABST")


def test_version_4(path):
    scipy.io.savemat(path, {"A": np.eye(2), "S": scipy.sparse.eye(2) * 3, "t": "hi"}, format="4")
    loaded = rl.loadmat(path)
    assert loaded["A"].tolist() == [[1, 0], [0, 1]] and loaded["t"] == "hi"
    assert loaded["S"].tolist() == [[3, 0], [0, 3]]


def test_version_7_3(path):
    variables = {
        "s": mf.fields(A=mf.numbers([[1, 2], [3, 4]]), name=np.array(["car"])),
        "S": scipy.sparse.csc_array([[0, 2.0], [0, 0]]),
        "c": mf.cells([[mf.numbers(1), mf.numbers([])]]),
    }
    loaded = rl.loadmat(mf.save_objects(path, variables, "v7.3"))
    assert loaded["s"]["A"].tolist() == [[1, 2], [3, 4]] and loaded["s"]["name"] == "car"
    assert loaded["S"].tolist() == [[0, 2], [0, 0]] and loaded["c"][0] == 1


def test_version_7_3_says_what_to_install(path, monkeypatch):
    mf.save_objects(path, {"A": np.eye(2)}, "v7.3")
    monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(rl.FileError, match=r"7\.3.*robustl1\[mat\].*-v7"):
        rl.loadmat(path)


def test_names_and_suffix(path):
    scipy.io.savemat(path, {"a": 1.0, "b": 2.0})
    assert rl.loadmat(path.with_suffix(""), names="b") == {"b": 2}
    with pytest.raises(rl.FileError, match=r"no variable c\. It holds a, b"):
        rl.loadmat(path, names=["c"])
    with pytest.raises(rl.OptionError, match="names must be"):
        rl.loadmat(path, names=3)


def test_bad_paths(path):
    with pytest.raises(FileNotFoundError, match="does not exist") as caught:
        rl.loadmat(path)
    assert isinstance(caught.value, rl.RobustL1Error)
    path.mkdir()
    with pytest.raises(rl.FileError, match="not a regular file"):
        rl.loadmat(path)
    with pytest.raises(rl.OptionError, match="path must be"):
        rl.loadmat(None)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"Octave-1-L\0\1\0\0\0A", "Octave's own binary"),
        (gzip.compress(b"# Created by Octave"), "gzip"),
        (b"\x89HDF\r\n\x1a\n" + bytes(200), "plain HDF5"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b" 1.0 2.0\n 3.0 4.0\n", "text file"),
        (b"\xff\xd8\xff\xe0" * 50, "unknown kind"),
        (b"", "empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_kinds_of_file(path, content, cause):
    path.write_bytes(content)
    with pytest.raises(rl.FileError, match=cause):
        rl.loadmat(path)


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_every_truncation_is_noticed(path, options):
    scipy.io.savemat(path, {"A": np.arange(9.0).reshape(3, 3)}, **options)
    whole = path.read_bytes()
    for length in set(range(4, len(whole))) - {128}:  # a bare header is an empty workspace
        path.write_bytes(whole[:length])
        with pytest.raises(rl.FileError, match="truncated"):
            rl.loadmat(path)


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_truncated_objects(path, version):
    whole = mf.save_objects(path, {"G": mf.ss(-1, 1, 1, 0)}, version).read_bytes()
    for length in range(130, len(whole), len(whole) // 40):
        path.write_bytes(whole[:length])
        with pytest.raises(rl.FileError, match="truncated"):
            rl.loadmat(path)


@pytest.mark.filterwarnings("ignore::robustl1.RobustL1Warning")
@pytest.mark.parametrize("compress", [False, True])
def test_a_changed_byte_gives_values_or_a_file_error(path, compress):
    variables = {"s": {"A": np.eye(2), "c": mf.cells([["a", 1j]])}, "S": scipy.sparse.eye(3)}
    scipy.io.savemat(path, variables, do_compression=compress)
    whole, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for _ in range(300):
        changed = bytearray(whole)
        changed[rng.integers(128, len(whole))] = rng.integers(256)
        path.write_bytes(changed)
        try:
            assert isinstance(rl.loadmat(path), dict)
        except rl.FileError:
            refused += 1
    assert refused > 50


def _compressed(variable):
    data = zlib.compress(variable)
    return struct.pack("<II", 15, len(data)) + data


@pytest.mark.parametrize(
    "huge",
    [
        mf.array("huge", DOUBLE, (10**5, 10**5), [(9, "f8", [0])]),
        _compressed(mf.array("huge", DOUBLE, (10**5, 10**5), [(9, "f8", [0])])),
        mf.array("huge", SPARSE, (10**9, 1), [(5, "i4", []), (5, "i4", [0, 0]), (9, "f8", [])]),
        mf.array("huge", CELL, (10**4, 10**3), []),
    ],
    ids=["dense", "compressed", "sparse", "cell"],
)
def test_oversized_variable(path, huge):
    mf.write(path, [huge, mf.array("x", DOUBLE, (1, 1), [(9, "f8", [2])])])
    with pytest.raises(rl.FileError, match=r"too large: with huge.*names="):
        rl.loadmat(path)
    assert rl.loadmat(path, names=["x"]) == {"x": 2}


def test_oversized_version_7_3(path):
    mf.save_objects(path, {"x": mf.numbers(2)}, "v7.3")
    with pytest.importorskip("h5py").File(path, "a") as file:
        huge = file.create_dataset("huge", (10**5, 10**5), "f8", chunks=(100, 100))
        huge.attrs["MATLAB_class"] = np.bytes_("double")
    with pytest.raises(rl.FileError, match="too large: with huge"):
        rl.loadmat(path)
    assert rl.loadmat(path, names=["x"]) == {"x": 2}
