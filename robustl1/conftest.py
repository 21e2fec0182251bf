"""Names that the examples in docstrings take for granted."""

from collections.abc import Iterator
from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import robustl1 as rl


@pytest.fixture(autouse=True)
def _usual_names(doctest_namespace: dict[str, Any]) -> Iterator[None]:
    plt.switch_backend("agg")
    doctest_namespace.update(ct=ct, np=np, rl=rl)
    yield
    plt.close("all")
