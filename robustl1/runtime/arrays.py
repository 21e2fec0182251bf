"""The check of an array-valued option."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robustl1.errors import OptionError
from robustl1.runtime import options


def real_values(
    name: str,
    values: Any,
    shape: tuple[int, ...] | None = None,
    *,
    minimum: float = -math.inf,
    infinite: bool = False,
) -> NDArray[np.float64]:
    """Check real numbers of at least ``minimum``, and broadcast them to ``shape``."""
    size = max(options.entries(values), math.prod(shape or ()))
    options.within_size_limit(name, size, "Pass a smaller array.")
    try:
        array = np.asarray(values.toarray() if hasattr(values, "toarray") else values)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "iuf":
        raise OptionError(f"{name} must be a real number or an array of them, not {values!r:.60}.")
    bad = np.isnan(array) | (array < minimum) | (np.isinf(array) & (not infinite))
    if bad.any():
        wanted = ("a number" if infinite else "finite") + f" and at least {minimum:g}" * (
            minimum > -math.inf
        )
        raise OptionError(f"{name} holds {array[bad].flat[0]:g}. Every entry must be {wanted}.")
    try:
        return np.array(array if shape is None else np.broadcast_to(array, shape), dtype=float)
    except ValueError:
        raise OptionError(
            f"{name} has the shape {array.shape}. Pass one number, or an array of shape {shape}."
        ) from None
