"""Octave's text format, in files that are written here without Octave."""

import numpy as np
import pytest

import robustl1 as rl

TEXT = """# Created by Octave 9.2.0
# name: A
# type: matrix
# rows: 2
# columns: 2
 0.5 -1e-3
 NA Inf


# name: label
# type: sq_string
# elements: 1
# length: 5
Höhe


# name: Ts
# type: float scalar
0.10000000149011612


"""


@pytest.fixture
def load(tmp_path):
    def run(content, **options):
        (tmp_path / "a.mat").write_bytes(content.encode() if isinstance(content, str) else content)
        return rl.loadmat(tmp_path / "a.mat", **options)

    return run


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", " \n"])
def test_line_ends_and_encodings(load, encoding, line_end):
    found = load(TEXT.replace("\n", line_end).encode(encoding))
    np.testing.assert_equal(
        found, {"A": [[0.5, -1e-3], [np.nan, np.inf]], "label": "Höhe", "Ts": 0.1}
    )


def test_the_code_page_of_windows(load):
    assert load(TEXT.replace("length: 5", "length: 4").encode("cp1252"))["label"] == "Höhe"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (" NA Inf", " NA", "in A, there are 3 of the 4"),
        (" NA Inf", " NA Inf 1", "more than the 4"),
        ("0.5", "0,5", "more than the 4"),
        ("0.5", "half", "'half' is no number"),
        ("rows: 2", "rows: -2", "no size"),
        ("length: 5", "length: 3", "in label, the text is not 3"),
        ("rows: 2", "rows: 2000000000", "too large"),
        ("matrix\n# rows: 2", "cell\n# rows: 2000000", "too large"),
        ("float scalar\n", "range\n0 1e12 ", "too large"),
    ],
)
def test_bad_text_is_refused(load, old, new, cause):
    with pytest.raises(rl.FileError, match=cause):
        load(TEXT.replace(old, new))


def test_a_number_that_may_be_cut_short_is_reported(load):
    with pytest.warns(rl.RobustL1Warning, match="cut short"):
        load(TEXT.rstrip()[:-5])


def test_what_is_not_wanted_is_not_counted(load):
    huge = "# name: S\n# type: sparse matrix\n# nnz: 1\n# rows: 99999\n# columns: 99999\n1 1 2\n"
    assert load(huge + TEXT, names="label") == {"label": "Höhe"}


def test_nesting_is_limited(load):
    level = "# name: c\n# type: cell\n# rows: 1\n# columns: 1\n"
    with pytest.raises(rl.FileError, match="limit of 200 levels"):
        load(level * 201 + "# name: x\n# type: scalar\n1\n")
