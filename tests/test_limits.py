"""Oversized input is refused by name, before it is allocated. docs/limits.md lists the limits."""

import itertools
import sys
import tracemalloc

import control as ct
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import robustl1 as rl

N = 10**9
P, G = rl.examples.multiblock(), ct.tf(1, [1, -0.5], 1)
FIR = ct.tf(np.ones(6000), np.eye(1, 6000)[0], 1)
BIG = np.broadcast_to(1.0, (10**5, 10**5))
ROW, COLUMN = np.ones((1, 10**4)), np.ones((10**4, 1))
WIDE, TALL = ct.ss([], [], [], ROW, 1), ct.ss([], [], [], COLUMN, 1)


def nested(wrap, levels, value=1.0):
    for _ in range(levels):
        value = wrap(value)
    return value


DEEP, DOUBLING = nested(lambda x: [x], 2000), nested(lambda x: [x, x], 40)
STRUCTS = nested(lambda x: {"a": x}, 300)
DELAYED = {"A": 0.5, "B": np.ones((1, 40)), "C": 1, "Ts": 0.1, "InputDelay": 1000}

CALLS = {
    "delays": lambda: rl.system_from_matrices(DELAYED),
    "missing D": lambda: rl.system_from_matrices({"A": 0.5, "B": ROW, "C": COLUMN}),
    "missing blocks": lambda: rl.system_from_matrices(
        {"A": 0.5, "B1": ROW, "B2": 1, "C1": COLUMN, "C2": 1}
    ),
    "sparse": lambda: rl.system_from_matrices({"A": scipy.sparse.eye(10**5), "B": 1, "C": 1}),
    "structs": lambda: rl.system_from_matrices(STRUCTS),
    "l1norm": lambda: rl.l1norm(FIR),
    "hinfnorm": lambda: rl.hinfnorm(BIG),
    "controller": lambda: rl.margins(G, FIR),
    "loops": lambda: rl.margins(WIDE, TALL),
    "augw": lambda: rl.augw(TALL, 1),
    "weight": lambda: rl.augw(G, DOUBLING),
    "partition": lambda: rl.GeneralizedPlant(P, range(N), 1),
    "table": lambda: rl.uss(DEEP),
    "uss": lambda: rl.uss(0.5, ROW, COLUMN, 0),
    "product": lambda: rl.uss(TALL) * WIDE,
    "delay": lambda: rl.delay(ROW[0]),
    "range": lambda: rl.ureal("k", 1, range=range(N)),
    "channels": lambda: rl.PeakGain(DEEP),
    "sum": lambda: nested(lambda gain: gain + gain, 40, rl.PeakGain()),
    "envelope": lambda: rl.Envelope(range(N), 0, 1),
    "limits": lambda: rl.L1Design(P, subject_to=itertools.repeat(rl.PeakGain() <= 5)),
    "taps": lambda: rl.L1Design(P).solve(taps=10**400),
    "orders": lambda: rl.EqualizedDesign(rl.examples.third_order(), order=3).sweep(range(N)),
    "vertices": lambda: rl.EqualizedDesign([P] * 10**5, order=3),
    "plants": lambda: rl.StructuredDesign([P] * 10**5, structure=rl.PID("pi")),
    "restarts": lambda: rl.StructuredDesign(P, structure=rl.PID("pi")).solve(restarts=N),
    "order": lambda: rl.FixedOrder(N),
    "pattern": lambda: rl.StaticGain(BIG),
    "steps": lambda: rl.FiniteHorizonDesign([P] * 10**5, 1, 1, disturbance=1),
    "save array": lambda: rl.savemat("a.mat", {"a": BIG}),
    "save range": lambda: rl.savemat("a.mat", {"a": range(N)}),
    "save lists": lambda: rl.savemat("a.mat", {"a": DOUBLING}),
    "save structs": lambda: rl.savemat("a.mat", {"a": STRUCTS}),
}


@pytest.mark.parametrize("call", CALLS)
def test_refused_before_it_is_allocated(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tracemalloc.start()
    try:
        with pytest.raises(rl.RobustL1Error, match="limit"):
            CALLS[call]()
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_a_bound_on_q_that_would_overflow():
    with pytest.raises(rl.OptionError, match=r"q_bound.*1e\+100"):
        rl.L1Design(P).solve(q_bound=1e300)
    free = rl.L1Design(P).solve()
    assert rl.L1Design(P).solve(q_bound=1e99).gamma == pytest.approx(free.gamma, rel=0.02)


def test_a_deep_file_is_not_called_damaged(tmp_path):
    usual = sys.getrecursionlimit()
    sys.setrecursionlimit(10 * usual)
    try:
        scipy.io.savemat(tmp_path / "a.mat", {"x": STRUCTS, "y": 2.0})
    finally:
        sys.setrecursionlimit(usual)
    with pytest.raises(rl.FileError, match=r"nested too deeply: x .* 200 levels"):
        rl.loadmat(tmp_path / "a.mat")
    assert rl.loadmat(tmp_path / "a.mat", names="y") == {"y": 2}


def test_the_deepest_value_that_is_saved_is_loaded(tmp_path):
    value = nested(lambda x: {"a": x}, 200)
    rl.savemat(tmp_path / "a.mat", {"x": value})
    assert rl.loadmat(tmp_path / "a.mat") == {"x": value}


@pytest.mark.parametrize(
    "value", [scipy.sparse.eye(10**4), {"robustl1_type": "ss", "format_version": 1}]
)
def test_savemat_says_what_loadmat_will_refuse(tmp_path, value):
    with pytest.warns(rl.RobustL1Warning, match=r"a\.mat was written, but loadmat will refuse"):
        rl.savemat(tmp_path / "a.mat", {"v": value})
    assert "v" in scipy.io.loadmat(tmp_path / "a.mat")
    with pytest.raises(rl.FileError):
        rl.loadmat(tmp_path / "a.mat")
