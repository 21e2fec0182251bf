"""A plant's polynomials in rational arithmetic, where no cancellation loses a digit.

Every double is an integer over a power of two. With ``h`` the Markov parameters of ``P``,
``d = det(I - A / z)``, ``n = d h`` and ``n_bar = n11 h22 - n12 h21``, each cut at the order of
``P``. The integer arithmetic is that of FLINT, which is imported on first use.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from robustl1.systems.polynomials import PlantPolynomials
from robustl1.systems.realization import Array, Realization

# Products of machine words that may be spent, which is a fraction of a second
_MOST_WORK = 5e8

#: The exact value of each double of an array.
fractions: Callable[[Any], Any] = np.frompyfunc(Fraction, 1, 1)


def integers(M: Array) -> tuple[Array, int]:
    """Python integers, and the ``shift >= 0`` for which ``M = integers / 2^shift`` exactly."""
    mantissas, exponents = np.frexp(M)
    shift = 53 - int(exponents[M != 0].min(initial=53))
    moves = np.where(M != 0, exponents - 53 + shift, 0)
    return np.ldexp(mantissas, 53).astype(np.int64).astype(object) << moves.astype(object), shift


def integer_matrix(M: Array) -> Any:
    """An array of Python integers as a `flint.fmpz_mat`."""
    import flint

    return flint.fmpz_mat(M.shape[0], M.shape[1], M.ravel().tolist())


def exact_polynomials(system: Realization, degree: int) -> PlantPolynomials | None:
    """`PlantPolynomials.of` as arrays of fractions, or ``None`` if that would take too long."""
    import flint

    n, system = system.order, system.equilibrated()
    whole, shift = integers(np.block([[system.A, system.B], [system.C, system.D]]))
    labels = connected_components(system.A != 0, connection="strong")[1]
    words, sizes = 1 + shift / 64, np.bincount(labels).astype(float)
    work = n * n * np.count_nonzero(system.A) * system.shape[1] * words**2 + words * sum(sizes**4)
    if work > _MOST_WORK:
        return None
    # A is block triangular, so a dead time costs nothing.
    d = flint.fmpz_poly([1])
    for block in (np.flatnonzero(labels == label) for label in range(len(sizes))):
        d *= flint.fmpz_poly(integer_matrix(whole[np.ix_(block, block)]).charpoly().coeffs()[::-1])
    A, x, C = map(integer_matrix, (whole[:n, :n], whole[:n, n:], whole[n:, :n]))
    samples = [whole[n:, n:].ravel().tolist()]
    for _ in range(n):
        samples.append((C * x).entries())
        x = A * x
    h = dict(
        zip(
            np.ndindex(system.shape),
            map(flint.fmpz_poly, map(list, zip(*samples, strict=True))),
            strict=True,
        )
    )
    nz, nw = system.shape[0] - 1, system.shape[1] - 1

    def coefficients(polynomial: Any, factors: int) -> list[Fraction]:
        """Undo the shift, which each delay and each of so many factors ``h`` has brought in."""
        found = [Fraction(int(polynomial[k]), 1 << shift * (k + factors)) for k in range(n + 1)]
        return found + [Fraction(0)] * (degree - n)

    numerators = {at: d * response for at, response in h.items()}
    n_bar = [
        numerators[i, j] * h[nz, nw] - numerators[i, nw] * h[nz, j] for i, j in np.ndindex(nz, nw)
    ]
    return PlantPolynomials(
        np.array(coefficients(d, 0)),
        np.array([coefficients(each, 1) for each in numerators.values()]).reshape(
            nz + 1, nw + 1, -1
        ),
        np.array([coefficients(each, 2) for each in n_bar]).reshape(nz, nw, -1),
    )
