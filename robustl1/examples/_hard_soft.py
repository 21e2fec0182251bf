"""The example of Calafiore and Dabbene, "Control design with hard/soft performance specifications".

Its full title goes on: "a Q-parameter randomization approach".
"""

import control as ct
import numpy as np

from robustl1.systems.blocks import Block, PerformanceBlock, RealParameter
from robustl1.systems.generalized import GeneralizedPlant

__all__ = ["two_masses", "two_masses_blocks", "two_masses_scalings"]


def two_masses() -> GeneralizedPlant:
    """Two unit masses on springs, with uncertain masses and stiffness (Calafiore and Dabbene, 5).

    The control pushes the first mass, and the position of the second is measured.

    Returns
    -------
    GeneralizedPlant
        In continuous time. Two performance channels and three real parameters come first. The
        soft channel goes from ``force`` on the second mass to its ``position``.

    Examples
    --------
    >>> import robustl1 as rl
    >>> rl.examples.two_masses().input_labels
    ['load', 'noise', 'w_mass1', 'w_mass2', 'w_spring', 'force', 'u']
    """
    stiffness, damping, spread, size, corner = 1.0, 0.001, 0.2, 0.8199, 400.0
    x2, v2, v1, x1, filtered, load, noise, mass1, mass2, spring, force, u = np.eye(12)
    link = stiffness * (x1 - x2) + damping * (v1 - v2) + size * spring
    acceleration1 = -stiffness * x1 - damping * v1 - link + size * mass1 + u
    acceleration2 = link + size * (load + mass2 + force)
    motion = np.array([v2, acceleration2, acceleration1, v1, size * noise - corner * filtered])
    outputs = {
        "error": 0.05 * x2,
        "effort": 5 * u,
        "z_mass1": spread * acceleration1,
        "z_mass2": spread * acceleration2,
        "z_spring": spread * (x1 - x2),
        "position": x2,
        "y": x2 + size * noise - 0.99 * corner * filtered,
    }
    # The published figures belong to the matrices as printed, with four decimals.
    CD = np.array(list(outputs.values())).round(4)
    system = ct.ss(
        motion[:, :5],
        motion[:, 5:],
        CD[:, :5],
        CD[:, 5:],
        0,
        inputs=["load", "noise", "w_mass1", "w_mass2", "w_spring", "force", "u"],
        outputs=list(outputs),
        states=["x2", "v2", "v1", "x1", "noise_filter"],
    )
    return GeneralizedPlant(system, 1, 1)


def two_masses_blocks() -> list[Block]:
    """The hard channels of `two_masses`.

    Returns
    -------
    list
        Two performance blocks, and the real parameters of both masses and of the spring.

    Examples
    --------
    >>> import robustl1 as rl
    >>> len(rl.examples.two_masses_blocks())
    5
    """
    return [PerformanceBlock()] * 2 + [RealParameter()] * 3


def two_masses_scalings() -> list[float | ct.TransferFunction]:
    """The published D scalings of `two_masses`.

    Returns
    -------
    list
        One number or first-order system a block.

    Examples
    --------
    >>> import robustl1 as rl
    >>> rl.examples.two_masses_scalings()[:2]
    [1.216, 0.0141]
    """
    masses = ct.tf([0.02671, 1.009], [1, 0.000449], 0), ct.tf([0.07547, 1.017], [1, 8.556e-5], 0)
    return [1.216, 0.0141, *masses, 1.0]
