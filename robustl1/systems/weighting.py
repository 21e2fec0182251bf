"""Weights and other arguments that may be left out."""

from typing import Any

import numpy as np


def is_empty(value: Any) -> bool:
    """Whether an argument was left out, as ``None`` or as MATLAB's ``[]``."""
    if isinstance(value, np.ndarray):
        return value.size == 0
    return value is None or (isinstance(value, list | tuple) and len(value) == 0)
