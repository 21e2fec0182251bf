"""The plants of Ben-Tal, Boyd and Nemirovski.

Their paper is "Control of Uncertainty-Affected Discrete Time Linear Systems via Convex
Programming".
"""

import numpy as np

from robustl1.systems.channels import signal_names
from robustl1.systems.convert import to_statespace, zero_order_hold
from robustl1.systems.generalized import GeneralizedPlant
from robustl1.systems.realization import Array, Realization

__all__ = [
    "double_pendulum",
    "double_pendulum_prefeedback",
    "supply_chain",
    "supply_chain_prefeedback",
]


def _states_and_controls(A: Array, B: Array, nmeas: int) -> Realization:
    """Inputs ``[d, u]`` and outputs ``[x, u, y]``, where ``y`` is the leading states."""
    n, ncon = len(A), B.shape[1] - 1
    C = np.vstack([np.eye(n), np.zeros((ncon, n)), np.eye(nmeas, n)])
    D = np.zeros((len(C), 1 + ncon))
    D[n : n + ncon, 1:] = np.eye(ncon)
    return Realization(A, B, C, D)


def _named(system: Realization, dt: float, nmeas: int) -> GeneralizedPlant:
    controls = signal_names("u", system.shape[1] - 1)
    outputs = signal_names("x", system.order) + controls + signal_names("y", nmeas)
    named = to_statespace(system, dt, ["d", *controls], outputs)
    return GeneralizedPlant(named, nmeas, len(controls))


def supply_chain() -> GeneralizedPlant:
    """Three warehouses in a row, whose orders arrive after two periods (Ben-Tal et al., 5.1).

    The demand ``d`` draws on the first warehouse, each orders from the next, and the last orders
    from a factory. The first three states are the inventories, which are measured. The others
    are orders on their way.

    Returns
    -------
    GeneralizedPlant
        Inputs ``[d, u[i]]`` and outputs ``[x[i], u[i], y[i]]``.

    Examples
    --------
    >>> import robustl1 as rl
    >>> P = rl.examples.supply_chain()
    >>> P.nstates, P.nmeas, P.ncon
    (9, 3, 3)
    """
    A, B = np.zeros((9, 9)), np.zeros((9, 4))
    for stock in range(3):
        arriving, ordered = 3 + 2 * stock, 4 + 2 * stock
        A[stock, stock] = A[stock, arriving] = A[arriving, ordered] = 1.0
        B[stock, stock], B[ordered, 1 + stock] = -1.0, 1.0
    return _named(_states_and_controls(A, B, 3), 1, 3)


def supply_chain_prefeedback() -> Array:
    """The gain with which Ben-Tal et al. stabilize `supply_chain`.

    Returns
    -------
    ndarray
        ``K`` in ``u = K y``.

    Examples
    --------
    >>> import robustl1 as rl
    >>> rl.examples.supply_chain_prefeedback().shape
    (3, 3)
    """
    return np.array(
        [[-1.0135, 0.2766, 0.1059], [-1.7559, -0.0140, 0.5248], [-1.1766, 0.1833, 0.0528]]
    )


def double_pendulum() -> GeneralizedPlant:
    """Two unit masses joined by a unit spring, sampled at 0.25 s (Ben-Tal et al., 5.2).

    The control pushes the first mass, whose position and velocity are measured. The disturbance
    pulls the second. The states are the position and velocity of each mass in turn.

    Returns
    -------
    GeneralizedPlant
        Inputs ``[d, u[0]]`` and outputs ``[x[i], u[0], y[i]]``.

    Examples
    --------
    >>> import robustl1 as rl
    >>> rl.examples.double_pendulum().output_labels
    ['x[0]', 'x[1]', 'x[2]', 'x[3]', 'u[0]', 'y[0]', 'y[1]']
    """
    A = np.array([[0.0, 1, 0, 0], [-1, 0, 1, 0], [0, 0, 0, 1], [1, 0, -1, 0]])
    B = np.array([[0.0, 0], [0, 1], [0, 0], [-1, 0]])
    return _named(zero_order_hold(_states_and_controls(A, B, 2), 0.25), 0.25, 2)


def double_pendulum_prefeedback() -> Array:
    """The gain with which Ben-Tal et al. stabilize `double_pendulum`.

    Returns
    -------
    ndarray
        ``K`` in ``u = K y``.

    Examples
    --------
    >>> import robustl1 as rl
    >>> rl.examples.double_pendulum_prefeedback()
    array([[-0.695 , -1.7831]])
    """
    return np.array([[-0.6950, -1.7831]])
