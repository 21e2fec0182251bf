"""Plants for robust l1 design. Every block is scalar.

The first is from Khammash, Salapaka and Van Voorhis, "Robust Synthesis in l1: A Globally Optimal
Solution". The others came out of a random search for plants that mislead simpler methods.
"""

import control as ct

from robustl1.examples._nominal import _wired
from robustl1.systems.convert import realize, to_statespace
from robustl1.systems.generalized import GeneralizedPlant
from robustl1.systems.realization import Realization

__all__ = ["dk_stall_2", "dk_stall_3", "scaling_outside_box", "three_blocks"]


def three_blocks() -> GeneralizedPlant:
    """A delayed plant with two perturbations and a performance goal (Khammash et al., VII).

    With ``v = u + W w``, the measurement is ``y = P v + w1 + W w2``. The interconnection is a
    reconstruction, and its optimum is 0.4% below the published 2.9370.

    Returns
    -------
    GeneralizedPlant
        Inputs ``[w1, w2, w, u]`` and outputs ``[z1, z2, z, y] = [y, v, y, y]``. With
        ``blocks=[1, 1, 1]`` the optimum is 2.92476, at the scalings ``(1, 0.3738, 1)``.

    Examples
    --------
    >>> import robustl1 as rl
    >>> rl.examples.three_blocks().input_labels
    ['w1', 'w2', 'w', 'u']
    """
    P = realize(ct.tf([1, 2], [1, 0, -0.25, 0, 0], 1))
    W = realize(ct.tf([0.02, -0.04, 0.02], [1, 1.56, 0.64], 1))
    one = Realization.static(1.0)
    # From [w1, w2, w, u] to [w1 + W w2, v], and from those to the outputs
    filters = _wired(
        [one, W, W, one],
        [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]],
        [[1, 1, 0, 0], [0, 0, 1, 1]],
    )
    process = _wired(
        [one, P, one], [[1, 0], [0, 1], [0, 1]], [[1, 1, 0], [0, 0, 1], [1, 1, 0], [1, 1, 0]]
    )
    system = to_statespace(process @ filters, 1, ["w1", "w2", "w", "u"], ["z1", "z2", "z", "y"])
    return GeneralizedPlant(system, 1, 1)


def dk_stall_2() -> GeneralizedPlant:
    """A first-order plant on which D-K iteration stops at 1.086, and so misses robustness.

    Returns
    -------
    GeneralizedPlant
        With ``blocks=[1, 1]`` the optimum is 0.581482.

    Examples
    --------
    >>> import robustl1 as rl
    >>> rl.examples.dk_stall_2().nstates
    1
    """
    D = [[0.5, -0.6, -0.4], [-0.6, 0.5, 0.2], [0.3, -0.9, 0]]
    return GeneralizedPlant(ct.ss(0.1, [[0.4, 0, 0.3]], [[-0.5], [0.6], [0.2]], D, 1), 1, 1)


def dk_stall_3() -> GeneralizedPlant:
    """A second-order plant on which D-K iteration stops at 3.448.

    Returns
    -------
    GeneralizedPlant
        With ``blocks=[1, 1, 1]`` the optimum is 2.42443.

    Examples
    --------
    >>> import robustl1 as rl
    >>> rl.examples.dk_stall_3().nstates
    2
    """
    A = [[0.2, 0], [0, 0.2]]
    B = [[-0.8, -0.2, -0.9, -0.3], [0.4, -0.3, 0, 0]]
    C = [[-0.8, -0.8], [-0.4, 0.1], [-0.8, 0.8], [0.7, 0.1]]
    D = [[0, -0.2, 0.3, -0.9], [0.2, 0.1, -0.7, -0.6], [-0.9, 0.5, 0.4, -0.2], [0.9, -0.2, -0.4, 0]]
    return GeneralizedPlant(ct.ss(A, B, C, D, 1), 1, 1)


def scaling_outside_box() -> GeneralizedPlant:
    """A first-order plant whose best scaling tends to zero, so that no box of scalings holds it.

    Returns
    -------
    GeneralizedPlant
        With ``blocks=[1, 1]`` the optimum is 0.52963. Scalings within ``[0.01, 100]`` reach
        only 0.5367.

    Examples
    --------
    >>> import robustl1 as rl
    >>> rl.examples.scaling_outside_box().nstates
    1
    """
    D = [[-0.1, 0, -0.8], [0.8, -0.5, -0.8], [-0.7, 0.5, 0]]
    return GeneralizedPlant(ct.ss(-0.3, [[-0.5, 0.1, 0.1]], [[-0.2], [-0.4], [0.1]], D, 1), 1, 1)
