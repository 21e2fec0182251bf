"""A sparse realization in which integrators are exact.

The integrators are split off first. The rest is made block diagonal by the method of Bavely and
Stewart, "An algorithm for computing reducing subspaces by block diagonalization", which leaves
close poles together where parting them would be ill conditioned.
"""

import numpy as np
import scipy.linalg as sla
import slycot

from robustl1.systems.realization import Array, Realization

# A mode that changes by less than this share in a sample is an integrator.
_AT_REST = 1e-12
# The largest entry of a transformation that parts two blocks. Each digit of it costs one of seven.
_MOST_COUPLING = 30.0
# An entry this far below the largest of its kind is what rounding left of a zero.
_ZERO = 1e-15


def sparse_forms(K: Realization) -> list[Realization]:
    """Realizations of ``K`` with balanced states, the sparsest first."""
    given, count = _integrators_first(K.equilibrated())
    forms = [given] if given.order - count < 2 else [given, _block_diagonal(given, count)]
    return sorted((form.equilibrated() for form in forms), key=_products)


def _products(K: Realization) -> int:
    return sum(map(np.count_nonzero, (K.A - np.eye(K.order), K.B, K.C)))


def _changed(K: Realization, into: Array, back: Array) -> Realization:
    return Realization(into @ K.A @ back, into @ K.B, K.C @ back, K.D)


def _integrators_first(K: Realization) -> tuple[Realization, int]:
    """The same with so many leading states that only add up inputs and earlier such states."""
    n = K.order
    for k in range(n):
        change, T = (K.A - np.eye(n))[k:, k:], np.eye(n)
        if (idle := np.flatnonzero(~change.any(axis=1))).size:
            T[[k, k + idle[0]]] = T[[k + idle[0], k]]
            K = _changed(K, T, T.T)
            continue
        left, sizes, _ = np.linalg.svd(change)
        if sizes[-1] > _AT_REST * max(1.0, sizes[0]):
            return K, k
        T[k:, k:] = left[:, ::-1].T
        K = _changed(K, T, T.T)
        K.A[k, k:] = np.eye(1, n - k)
    return K, n


def _block_diagonal(K: Realization, count: int) -> Realization:
    A, Z = sla.schur(K.A[count:, count:])
    A, X, *_ = slycot.mb03rd(len(A), A, Z, jobx="U", sort="S", pmax=_MOST_COUPLING)
    back = sla.block_diag(np.eye(count), X)
    found = _changed(K, np.linalg.inv(back), back)
    found.A[count:, count:] = A * (np.abs(A) > _ZERO * np.abs(A).max())
    return found
