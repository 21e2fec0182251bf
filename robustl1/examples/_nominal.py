"""The plants of two papers on nominal l1 design.

Cadotte, Mannor, Michalska and Boulet, "Design of l1-Optimal Controllers with Robustness versus
Performance Tradeoff"; Blanchini and Sznaier, "A Convex Optimization Approach to Fixed-Order
Controller Design for Disturbance Rejection in SISO Systems".
"""

import control as ct
import numpy as np

from robustl1.systems.convert import realize, to_statespace
from robustl1.systems.generalized import GeneralizedPlant
from robustl1.systems.realization import Realization

__all__ = ["active_suspension", "disturbance_rejection", "multiblock", "third_order"]

# fmt: off
_PLANT_ZEROS = [
    0.5512, 0.462, 0.3792, 0.9442, 1.056, 1.237, -1.232, -1.1, -1.018, -0.7043,
    -0.6447, -0.6313, -0.4931, -0.321, -2.005, -2.12, -2.325, -0.1821, -0.1132, 0.08599,
]
_PLANT_POLES = [
    -0.2324, -0.2589, -0.1661, -0.1436, -0.1202, -0.3634, -0.5239, -0.7253, 0.2581, 0.2678,
    0.3019, 0.3166, 0.1837, 0.1103, 0.08584, 0.5852, 0.6474, 0.7175, 0.7548, 0.03123,
]
_FILTER_ZEROS = [
    1.521, 1.227, 0.9131, 0.8892, 0.6682, 0.5869, 0.5246, 0.4855, 0.4801, 2.309,
    -0.6962, -0.7829, -1.107, -0.2512, -0.07832, -0.03844, -0.01179, -0.005005, 0.05594, 0.007524,
]
_FILTER_POLES = [
    0.3303, 0.3085, 0.4023, 0.4631, 0.522, 0.5655, 0.1367, 0.1289, 0.06518, 0.02852,
    -0.3045, -0.3737, -0.6868, -0.6875, -0.727, -0.7551, -0.7611, -0.1459, -0.09422, -0.0189,
]
# fmt: on


def _cascade(zeros: list[float], poles: list[float]) -> Realization:
    """First-order sections in series, each pole with its nearest zero in rank."""
    system = Realization.static(1.0)
    for zero, pole in zip(sorted(zeros), sorted(poles), strict=True):
        system = Realization(*(np.array([[v]]) for v in (pole, 1.0, pole - zero, 1.0))) @ system
    return system


def _wired(
    parts: list[Realization], feeds: list[list[float]], sums: list[list[float]]
) -> Realization:
    """Systems side by side, between a matrix that feeds them and one that adds their outputs."""
    return Realization.static(sums) @ Realization.diagonal(*parts) @ Realization.static(feeds)


def disturbance_rejection() -> GeneralizedPlant:
    """Two random stable systems of order 20, with ``e = y = W d + P u`` (Cadotte et al., VI-A).

    Returns
    -------
    GeneralizedPlant
        Inputs ``[d, u]`` and outputs ``[e, u, y]``. The l1 optimum is 922.983.

    Examples
    --------
    >>> import robustl1 as rl
    >>> rl.examples.disturbance_rejection().nstates
    40
    """
    W, P = _cascade(_FILTER_ZEROS, _FILTER_POLES), _cascade(_PLANT_ZEROS, _PLANT_POLES)
    system = _wired(
        [W, P, Realization.static(1.0)], [[1, 0], [0, 1], [0, 1]], [[1, 1, 0], [0, 0, 1], [1, 1, 0]]
    )
    return GeneralizedPlant(to_statespace(system, 1, ["d", "u"], ["e", "u", "y"]), 1, 1)


def active_suspension() -> GeneralizedPlant:
    """A quarter car on a rough road, sampled by Tustin's rule at 1 s (Cadotte et al., VI-B).

    The road level ``d`` is in units of 0.1 m, the body's displacement ``e`` in 0.1 m and the
    force output ``u`` in 450 N. The measurement is the suspension's deflection. Zeros on the
    unit circle keep the optimum from being attained.

    Returns
    -------
    GeneralizedPlant
        Inputs ``[d, u]`` and outputs ``[e, u, y]``.

    Examples
    --------
    >>> import robustl1 as rl
    >>> rl.examples.active_suspension().output_labels
    ['e', 'u', 'y']
    """
    body, wheel, spring, tyre, damper = 300.0, 50.0, 3000.0, 30000.0, 600.0
    A = [
        [0, 0, 1, 0],
        [0, 0, 0, 1],
        [-spring / body, spring / body, -damper / body, damper / body],
        [spring / wheel, -(spring + tyre) / wheel, damper / wheel, -damper / wheel],
    ]
    B = [[0, 0], [0, 0], [0, 1 / body], [0.1 * tyre / wheel, -1 / wheel]]
    C = [[10, 0, 0, 0], [0, 0, 0, 0], [1, -1, 0, 0]]
    D = [[0, 0], [0, 1 / 450], [0, 0]]
    car = ct.ss(A, B, C, D, 0, inputs=["d", "u"], outputs=["e", "u", "y"])
    return GeneralizedPlant(car.sample(1, "tustin"), 1, 1)


def multiblock() -> GeneralizedPlant:
    """An unstable plant with an output disturbance and sensor noise (Cadotte et al., VI-C).

    Returns
    -------
    GeneralizedPlant
        Inputs ``[d1, d2, u]`` and outputs ``[e1, e2, y]``. The l1 optimum is 71.1146.

    Examples
    --------
    >>> import robustl1 as rl
    >>> rl.examples.multiblock().nstates
    4
    """
    P = realize(ct.tf([-0.5, 1], [0.1, -1.05, 0.5], 1))
    W1, W2 = realize(ct.tf([0.4, 0], [1, -0.6], 1)), realize(ct.tf([1, -0.75], [1, -0.25], 1))
    system = _wired(
        [P, W1, W2, Realization.static(0.1)],
        [[0, 0, 1], [1, 0, 0], [0, 1, 0], [0, 0, 1]],
        [[1, 1, 0, 0], [0, 0, 0, 1], [-1, -1, -1, 0]],
    )
    return GeneralizedPlant(to_statespace(system, 1, ["d1", "d2", "u"], ["e1", "e2", "y"]), 1, 1)


def third_order() -> GeneralizedPlant:
    """An unstable plant whose l1-optimal controller has order 16 (Blanchini and Sznaier, VI).

    They take it from Diaz-Bobillo and Dahleh. It has a zero at 1.002.

    Returns
    -------
    GeneralizedPlant
        Inputs ``[w, u]`` and outputs ``[e, y]``. The l1 optimum is 3.01155.

    Examples
    --------
    >>> import robustl1 as rl
    >>> rl.examples.third_order().nstates
    3
    """
    A = [[2.7, -23.5, 4.6], [1, 0, 0], [0, 1, 0]]
    B = [[1, 1], [0, 0], [0, 0]]
    C = [[1, -2.5, 1.501], [1, 0, 0]]
    return GeneralizedPlant(ct.ss(A, B, C, 0, 1, inputs=["w", "u"], outputs=["e", "y"]), 1, 1)
