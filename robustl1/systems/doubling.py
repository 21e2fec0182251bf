"""The doubling algorithm for a discrete Riccati equation. It takes matrix products only.

After Anderson, "Second-order convergent algorithms for the steady-state Riccati equation".
"""

import numpy as np

from robustl1.runtime.budget import check_time
from robustl1.systems.realization import Array, flush

# A horizon of 2^50 samples outlasts any pole that double precision can tell from 1.
_DOUBLINGS = 50
# The next step would change X by the square of this.
_DEAD = 1e-9


def doubling(A: Array, G: Array, Q: Array) -> Array:
    """The limit of ``X <- A' X (I + G X)^-1 A + Q`` from 0, in steps of twice the length each.

    The caller checks it, because there may be no limit.
    """
    X = Q
    with np.errstate(all="ignore"):
        for _ in range(_DOUBLINGS):
            check_time(len(A), 10)
            WA, WG = np.hsplit(np.linalg.solve(np.eye(len(A)) + G @ X, np.hstack([A, G])), 2)
            A, G, X = flush(A @ WA), G + A @ WG @ A.T, X + A.T @ X @ WA
            if not np.linalg.norm(A) > _DEAD:
                break
    return (X + X.T) / 2
