"""From ``E x' = A x + B u, y = C x + D u`` to a system without ``E``, which may be singular.

The algebraic states are removed by the staircase of Van Dooren, "The computation of Kronecker's
canonical form of a singular pencil". Each step can leave one more derivative of ``u``, and the
model is proper if none of them reaches ``y``. In discrete time, read a shift for a derivative.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as sla

from robustl1.errors import PlantError
from robustl1.systems.realization import Array, Realization

# Relative to a scaled matrix, a singular value below the first is rounding. Dividing by one above
# the second leaves six digits. Between them, the rank is in doubt.
_ROUNDING, _CLEAR = 1e-12, 1e-10
# A derivative of u has cancelled if this share of its terms is left.
_CANCELLED = 1e-10
_NEARLY_SINGULAR = (
    "The descriptor matrix E is singular to ten digits but not to rounding, so the number of "
    "states is in doubt. Set its negligible entries to zero, or scale the equations."
)


class _Input(NamedTuple):
    """How one derivative of ``u`` enters, and the sizes of the terms that were summed for that."""

    B: Array
    D: Array
    #: For each input, a bound on the length of the terms of its column of ``B``.
    B_terms: Array
    D_terms: Array


def explicit(system: Realization, E: Array) -> Realization:
    """The same transfer matrix without ``E``. An invertible ``E`` leaves the states as they are."""
    rows = _largest(E, 1)[:, None]
    cols = _largest(E / rows, 0)
    even = E / rows / cols
    if np.linalg.cond(even) < 1 / _CLEAR:
        AB = np.linalg.solve(even, np.hstack([system.A, system.B]) / rows) / cols[:, None]
        return Realization(AB[:, : len(E)], AB[:, len(E) :], system.C, system.D)
    rows, cols = _pencil_scales(system, E)
    A, B, C = system.A / rows / cols, system.B / rows, system.C / cols
    return _deflated(Realization(A, B, C, system.D), E / rows / cols)


def _largest(M: Array, axis: int) -> Array:
    """The size of each row or column as a power of two, or 1 where it is zero."""
    sizes = np.abs(M).max(axis=axis, initial=0.0)
    return np.where(sizes > 0, np.ldexp(0.5, np.frexp(sizes)[1]), 1.0)


def _pencil_scales(system: Realization, E: Array) -> tuple[Array, Array]:
    """Divisors for the rows and the columns that undo the units of equations, states and time."""
    cols, rate = _fitted_units(system, E)
    E, A = np.abs(E), np.abs(system.A) / rate
    # The fit gives a negligible entry as much weight as any, which this step takes back.
    rows = _largest((E + A) / cols, 1)
    cols = _largest((E + A) / rows[:, None], 0)
    # The equation of a fast state must not look algebraic.
    rows = np.where(E.any(axis=1), _largest(E / cols, 1), rows)[:, None]
    return rows, cols * _largest(E / rows / cols, 0)


def _fitted_units(system: Realization, E: Array) -> tuple[Array, float]:
    """Least squares for ``log |entry| = row + column``, with a further term ``rate`` in ``A``.

    Returns the factors of the states, and the rate. See Ward, "Balancing the generalized
    eigenvalue problem".
    """
    n = len(E)
    whole = np.abs(np.block([[system.A, system.B], [system.C, 0 * system.D]]))
    counts, logs = (whole > 0).astype(float), np.log2(np.where(whole > 0, whole, 1.0))
    in_A, total_A = np.append(counts.sum(axis=1), counts.sum(axis=0)), logs.sum()
    counts[:n, :n] += E != 0
    logs[:n, :n] += np.log2(np.where(E != 0, np.abs(E), 1.0))
    normal = np.block([[np.diag(counts.sum(1)), counts], [counts.T, np.diag(counts.sum(0))]])
    normal = np.block([[normal, in_A[:, None]], [in_A, np.count_nonzero(whole)]])
    right = np.concatenate([logs.sum(axis=1), logs.sum(axis=0), [total_A]])
    units = 2.0 ** np.round(sla.lstsq(normal, right, _CLEAR, lapack_driver="gelsy")[0])
    return units[len(whole) : len(whole) + n], float(units[-1])


def _deflated(system: Realization, E: Array) -> Realization:
    A, C, reach = system.A, system.C, np.linalg.norm(system.C, axis=1)
    inputs = [_Input(system.B, system.D, np.linalg.norm(system.B, axis=0), np.abs(system.D))]
    none = _Input(*(0 * part for part in inputs[0]))
    unit, size = np.linalg.norm(E, 2), np.linalg.norm(A, 2)
    while len(E):
        U, values, _ = np.linalg.svd(E)
        rank = int(np.count_nonzero(values > _ROUNDING * unit))
        if rank and values[rank - 1] < _CLEAR * unit:
            raise PlantError(_NEARLY_SINGULAR)
        if rank == len(E):
            break
        # The equations 0 = A2 x + B2 u fix the states along ``fixed``, and leave the others free.
        dynamic, algebraic = U[:, :rank].T, U[:, rank:].T
        W, pivots, V = np.linalg.svd(algebraic @ A)
        if not pivots[-1] > _ROUNDING * size:
            raise PlantError(
                "The descriptor matrix E is singular, and so is s E - A for every s: the equations "
                "do not determine the states. Check the model for a missing equation."
            )
        fixed, free = V[: len(pivots)].T, V[len(pivots) :].T
        solution = -(fixed / pivots) @ W.T @ algebraic
        inputs = _substituted(inputs, none, dynamic, solution, (E, A, C), reach)
        E, A, C = dynamic @ E @ free, dynamic @ A @ free, C @ free
    A = np.linalg.solve(E, A)
    # s^k (sI - A)^-1 B is s^(k-1) B + s^(k-1) (sI - A)^-1 A B, from the highest derivative down.
    B, terms = np.zeros((len(A), system.shape[1])), none.B_terms
    stretch = 1 / np.linalg.svd(E, compute_uv=False).min() if len(E) else 0.0
    for power, entering in reversed(list(enumerate(inputs))):
        D, D_terms = entering.D + C @ B, entering.D_terms + np.outer(reach, terms)
        if power and np.any(np.abs(D) > _CANCELLED * D_terms):
            raise PlantError(
                "The descriptor matrix E is singular, and the model is improper: its output "
                "depends on derivatives, or future values, of its input. Add a fast pole, or give "
                "it as a transfer function."
            )
        terms = stretch * entering.B_terms + np.linalg.norm(np.abs(A) @ np.abs(B), axis=0)
        B = np.linalg.solve(E, entering.B) + A @ B
    # A feedthrough that is only rounding would make the H2 norm infinite.
    noise = np.abs(D) <= system.order * np.finfo(float).eps * D_terms
    return Realization(A, B, C, np.where(noise, system.D, D))


def _substituted(
    inputs: list[_Input],
    none: _Input,
    dynamic: Array,
    solution: Array,
    matrices: tuple[Array, Array, Array],
    reach: Array,
) -> list[_Input]:
    """The inputs of the ``dynamic`` equations, once the fixed states are ``solution @ B u``."""
    E, A, C = matrices
    gain = np.linalg.norm(solution, 2)
    direct, delayed = np.linalg.norm(A @ solution, 2), np.linalg.norm(E, 2) * gain
    found, lower = [], none._replace(B=np.zeros((len(E), none.B.shape[1])))
    for entering in [*inputs, lower]:
        states = solution @ entering.B
        found.append(
            _Input(
                dynamic @ (entering.B + A @ states - E @ solution @ lower.B),
                entering.D + C @ states,
                entering.B_terms * (1 + direct) + lower.B_terms * delayed,
                entering.D_terms + gain * np.outer(reach, entering.B_terms),
            )
        )
        lower = entering
    return found
