import os

import matplotlib.pyplot as plt
import pytest

# Parallel test workers inherit this, and would otherwise fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def _headless_figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")
