"""A pytest plugin, so that it also covers the examples in docstrings."""

import os
import time

import pytest

# Parallel test workers inherit these, and would otherwise fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"


@pytest.fixture(autouse=True)
def _close_figures():
    import matplotlib.pyplot as plt

    yield
    plt.close("all")


@pytest.fixture(autouse=True, scope="session")
def _processor_time():
    """Time limits count this process's own work, so that other programs do not use them up."""
    from robustl1.runtime.budget import use_clock

    with use_clock(time.process_time):
        yield


@pytest.fixture
def ticking_clock():
    """A clock that moves 1 ms whenever it is read, so that a time limit ends at the same step."""
    from robustl1.runtime.budget import use_clock

    ticks = iter(range(10**12))
    with use_clock(lambda: next(ticks) / 1000):
        yield


def pytest_addoption(parser):
    parser.addoption(
        "--jitter",
        type=int,
        metavar="SEED",
        help="change the last bits of every plant, as another processor's rounding would",
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "exact_plant: it needs the plant's own bits, so no --jitter")


@pytest.fixture(autouse=True)
def _jitter(request, monkeypatch):
    seed = request.config.getoption("--jitter")
    if seed is None or request.node.get_closest_marker("exact_plant"):
        return
    import numpy as np

    from robustl1.systems import plant

    def moved(M):
        # Equal entries stay equal and powers of two stay exact, so that structure survives.
        fraction = np.frexp(abs(M))[0]
        steps = (fraction.view(np.uint64) * np.uint64(2 * seed + 2654435761) >> np.uint64(20)) % 5
        return np.where(fraction > 0.5, M + (steps - 2.0) * np.spacing(M), M)

    def partition(*arguments, exact=plant.partition):
        system, *rest = exact(*arguments)
        return plant.Realization(*(moved(getattr(system, m)) for m in "ABCD")), *rest

    monkeypatch.setattr(plant, "partition", partition)
