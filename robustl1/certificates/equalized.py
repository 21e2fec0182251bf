"""Proofs that no controller of an order has a smaller equalized level, or a finite one.

With ``u = q y / p``, each polynomial of the loop is ``a p + b q`` for a pair ``(a, b)`` of the
plant's: (23) of Blanchini and Sznaier, "A Convex Optimization Approach to Fixed-Order Controller
Design for Disturbance Rejection in SISO Systems". So the loops form a subspace. If ``(G, -F)`` is
orthogonal to it, then ``<G, n> = <F, d>`` for every loop ``n / d``. If also ``F[0] >= |F[k]|``,

    F[0] margin <= <F, d> = <G, n> <= level margin sum_i max |G_i|,    margin = d[0] - |d[1:]|_1.

With ``G = 0`` this is Farkas' lemma: no margin is positive. Several vertices add up, if ``d[0]``
has one sign at all of them, as it does for a loop that is well posed between them.
"""

from fractions import Fraction

import numpy as np

from robustl1.certificates.duality import Affine, Inequality
from robustl1.certificates.subspace import ROUNDING, Subspace
from robustl1.runtime.budget import Budget
from robustl1.systems.exact_polynomials import integer_matrix, integers
from robustl1.systems.realization import Array

# Up to this condition number, double precision finds a subspace to about 1e-8.
_WELL_CONDITIONED = 1e6
# One step of orthogonalization removes this much of the condition number, and so many are taken.
_RESOLVED, _MOST_STEPS = 1e13, 8
# Binary places of the coefficients in those steps. They leave 100 after the last one.
_PLACES = 450
# Ranks are found modulo this prime. It would have to divide a determinant to give a wrong one.
_PRIME = 2**62 - 57
# The grid on which multipliers are tried in exact arithmetic
_GRID = 2**10


def sylvester(pairs: Array, order: int) -> Array:
    """The matrix from ``[p, q]`` to every ``a p + b q``, for ``pairs[k] = (a, b)`` of any type."""
    count, _, length = pairs.shape
    M = np.zeros((count, length + order, 2, order + 1), dtype=pairs.dtype)
    for delay in range(order + 1):
        M[:, delay : delay + length, :, delay] = pairs.transpose(0, 2, 1)
    return M.reshape(count * (length + order), -1)


def loop_subspace(pairs: Array, order: int, budget: Budget, error: float = 0.0) -> Subspace:
    """The range of `sylvester` for pairs of fractions, however ill-conditioned it is.

    While rounding hides directions, the matrix is multiplied, in integers, by the transform that
    would make its rounded copy orthonormal. The true matrix may be ``error`` away, in the 2-norm.
    """
    M = sylvester(pairs.astype(float), order)
    W, condition = _orthonormalizing(M)
    if condition <= _WELL_CONDITIONED or error:
        return _subspace(M, W, error)
    kept = _independent_columns(pairs, order)
    M, exact, shift, error = M[:, kept], None, _PLACES, np.sqrt(M.size) * 2.0**-_PLACES
    W, condition = _orthonormalizing(M)
    for _ in range(_MOST_STEPS):
        if condition <= _WELL_CONDITIONED:
            break
        budget.checkpoint()
        if exact is None:
            fixed = np.frompyfunc(lambda value: round(value * 2**_PLACES), 1, 1)(pairs)
            exact = integer_matrix(sylvester(fixed, order)[:, kept])
        factor, more = integers(W)
        exact, shift, error = (
            exact * integer_matrix(factor),
            shift + more,
            error * np.linalg.norm(W),
        )
        M = np.array([int(entry) / (1 << shift) for entry in exact.entries()]).reshape(M.shape)
        W, condition = _orthonormalizing(M)
    return _subspace(M, W, error)


def _subspace(M: Array, W: Array, error: float) -> Subspace:
    found = Subspace.spanned_by(M, W)
    stretch = float(np.linalg.norm(W, 2)) if error else 0.0
    return Subspace(found.basis, found.error + error * stretch)


def _orthonormalizing(M: Array) -> tuple[Array, float]:
    """A square ``W`` that makes ``M W`` as orthonormal as rounding allows, and the condition."""
    sizes = np.linalg.norm(M, axis=0)
    sizes[sizes == 0] = 1.0
    _, values, Vt = np.linalg.svd(np.linalg.qr(M / sizes, mode="r"))
    values = np.maximum(np.pad(values, (0, len(Vt) - len(values))), values[0] / _RESOLVED)
    return Vt.T / values / sizes[:, None], float(values[0] / values[-1])


def _independent_columns(pairs: Array, order: int) -> Array:
    import flint

    def residue(value: Fraction) -> int:
        return value.numerator * pow(value.denominator, -1, _PRIME) % _PRIME

    M = sylvester(np.vectorize(residue, otypes=[object])(pairs), order)
    echelon, rank = flint.nmod_mat(integer_matrix(M), _PRIME).rref()
    pivots: list[int] = []
    for column in range(M.shape[1]):
        if len(pivots) < rank and int(echelon[len(pivots), column]):
            pivots.append(column)
    return np.array(pivots)


def level_bound(
    loops: Subspace, multipliers: Array, vertices: int, errors: int, length: int
) -> float:
    """A lower bound on the level of every loop, from any multipliers of its coefficients.

    The numerators come first, by vertex and error, and then the denominators of ``length``
    coefficients. Without ``errors``, the bound is ``inf`` if no level is finite, and else 0.
    """
    y = loops.orthogonal_part(multipliers)
    G, F = np.split(y, [len(y) - vertices * length])
    F = F.reshape(vertices, length)
    F = F * np.sign(F[:, 0].sum())
    slack = loops.leak(y) + ROUNDING * (1 + errors) * float(np.abs(y).max())
    if not np.all(F[:, 0] - slack > np.abs(F[:, 1:]).max(axis=1, initial=0.0) + slack):
        return 0.0
    peaks = np.abs(G).reshape(vertices, errors, -1).max(axis=2) if errors else np.zeros(vertices)
    return min(
        Inequality(float(first), slack).bound(Affine(float(np.sum(peak))), Affine(errors, 1.0))
        for first, peak in zip(F[:, 0], peaks, strict=True)
    )


def is_exact_farkas(denominators: Array, order: int, multipliers: Array) -> bool:
    """Whether multipliers, rounded to a coarse grid, prove exactly that no margin is positive.

    That serves a best margin of exactly 0, as integrators give, which leaves no room for slack.
    """
    F = multipliers.reshape(len(denominators), -1)
    F = np.round(_GRID * np.sign(F[:, 0].sum()) * F / (np.abs(F).max() or 1.0)).astype(int)
    if not F.any() or np.any(F[:, 0] < np.abs(F).max(axis=1)):
        return False
    F, length = F.astype(object), denominators.shape[2]
    return not any(
        (F[:, None, delay : delay + length] * denominators).sum(axis=(0, 2)).any()
        for delay in range(order + 1)
    )
