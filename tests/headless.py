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
