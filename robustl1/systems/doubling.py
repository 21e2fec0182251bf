"""The doubling algorithm for a discrete Riccati equation. It takes matrix products only."""

import numpy as np

from robustl1.systems.realization import Array, flush


def doubling(A: Array, G: Array, Q: Array) -> Array:
    """The limit of ``X <- A' X (I + G X)^-1 A + Q`` from 0, in steps of twice the length each.

    The caller checks it, because there may be no limit.
    """
    X = Q
    with np.errstate(all="ignore"):
        for _ in range(50):
            WA, WG = np.hsplit(np.linalg.solve(np.eye(len(A)) + G @ X, np.hstack([A, G])), 2)
            A, G, X = flush(A @ WA), G + A @ WG @ A.T, X + A.T @ X @ WA
            if not np.linalg.norm(A) > 1e-9:
                break
    return (X + X.T) / 2
