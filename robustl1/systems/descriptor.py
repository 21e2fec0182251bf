"""From ``E x' = A x + B u, y = C x + D u`` to a system without ``E``, which may be singular.

The units of the equations, the states and time are undone first. Then `robustl1.systems.pencils`
removes the algebraic states, and the model is proper if no derivative of ``u`` reaches ``y``.
"""

import numpy as np
import scipy.linalg as sla

from robustl1.errors import PlantError
from robustl1.systems import pencils
from robustl1.systems.realization import Array, Realization

# Dividing by a singular value above this share of the largest leaves six digits. Between it and
# rounding, the rank is in doubt.
_CLEAR = 1e-10
_NEARLY_SINGULAR = (
    "The descriptor matrix E is singular to ten digits but not to rounding, so the number of "
    "states is in doubt. Set its negligible entries to zero, or scale the equations."
)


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
    even = E / rows / cols
    values = np.linalg.svd(even, compute_uv=False)
    if np.any((pencils.ROUNDING * values[0] < values) & (values < _CLEAR * values[0])):
        raise PlantError(_NEARLY_SINGULAR)
    try:
        found = pencils.solved(even, Realization(A, B, C, system.D))
    except np.linalg.LinAlgError:
        raise PlantError(
            "The descriptor matrix E is singular, and so is s E - A for every s: the equations do "
            "not determine the states. Check the model for a missing equation."
        ) from None
    if found.powers:
        raise PlantError(
            "The descriptor matrix E is singular, and the model is improper: its output depends on "
            "derivatives, or future values, of its input. Add a fast pole, or give it as a "
            "transfer function."
        )
    return found.proper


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
