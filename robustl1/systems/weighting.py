"""The mixed-sensitivity generalized plant."""

from typing import Any

import numpy as np

from robustl1.errors import PlantError
from robustl1.systems.channels import signal_names
from robustl1.systems.convert import common_time_base, realize, to_statespace
from robustl1.systems.generalized import GeneralizedPlant
from robustl1.systems.realization import Realization


def is_empty(value: Any) -> bool:
    """Whether an argument was left out, as ``None`` or as MATLAB's ``[]``."""
    if isinstance(value, np.ndarray):
        return value.size == 0
    return value is None or (isinstance(value, list | tuple) and len(value) == 0)


def realize_weight(weight: Any, name: str, width: int, signal: str) -> Realization:
    """A weight on ``width`` channels: a scalar one repeats, and a flat list is a diagonal."""
    flat = isinstance(weight, list | tuple) and not isinstance(weight[0], list | tuple | np.ndarray)
    if flat or (isinstance(weight, np.ndarray) and weight.ndim == 1):
        system = Realization.diagonal(*(realize(w, f"{name}[{i}]") for i, w in enumerate(weight)))
    else:
        system = realize(weight, name)
    if system.shape == (1, 1):
        return Realization.diagonal(*[system] * width)
    if system.shape[1] != width:
        raise PlantError(
            f"{name} has {system.shape[1]} input(s), but it weights {signal}, which has {width} "
            f"channel(s). Give it {width} input(s), or make it scalar."
        )
    return system


def named_parts(weights: dict[str, Any]) -> dict[str, Any]:
    """Weights by name, with each list of diagonal entries spread out."""
    parts = {}
    for name, weight in weights.items():
        if isinstance(weight, list | tuple):
            parts.update({f"{name}[{i}]": entry for i, entry in enumerate(weight)})
        else:
            parts[name] = weight
    return parts


def augw(G: Any, W1: Any = None, W2: Any = None, W3: Any = None) -> GeneralizedPlant:
    """Build the generalized plant of a mixed-sensitivity problem.

    With the reference ``w`` and the measurement ``y = w - G u``, the errors are ``z1 = W1 y``,
    ``z2 = W2 u`` and ``z3 = W3 G u``. The closed loop is ``[W1 S; W2 K S; W3 T]``, and
    ``control.feedback(G * K)`` is the usual tracking loop.

    Parameters
    ----------
    G : StateSpace or TransferFunction
        The model, continuous or discrete. Its states appear once in the result.
    W1, W2, W3 : system, number, matrix or list, optional
        Weights on the error, the control and the output. A scalar weight applies to every
        channel, and a flat list gives one weight a channel. ``None`` or ``[]`` leaves the
        output out.

    Returns
    -------
    GeneralizedPlant

    Raises
    ------
    PlantError
        If a weight is improper, or has the wrong size or another sample time.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> G = ct.tf([1], [1, -1.2], 0.1)
    >>> P = rl.augw(G, ct.tf([0.5, -0.25], [1, -0.95], 0.1), 0.1)
    >>> P.input_labels, P.output_labels
    (['w[0]', 'u[0]'], ['z1[0]', 'z2[0]', 'y[0]'])
    """
    model = realize(G, "G")
    ny, nu = model.shape
    given = {name: W for name, W in {"W1": W1, "W2": W2, "W3": W3}.items() if not is_empty(W)}
    if not given:
        raise PlantError("W1, W2 and W3 are all empty, so there is no error z. Give at least one.")
    dt = common_time_base({"G": G, **named_parts(given)})

    # The unweighted signals y, u and G u, as rows of [C, D] over [x, w, u]
    Gu = np.hstack([model.C, np.zeros((ny, ny)), model.D])
    y = np.eye(ny, Gu.shape[1], k=model.order) - Gu
    u = np.eye(nu, Gu.shape[1], k=model.order + ny)
    signals = {"W1": (y, "the error"), "W2": (u, "the control"), "W3": (Gu, "the output of G")}
    weights = {
        name: realize_weight(W, name, len(signals[name][0]), signals[name][1])
        for name, W in given.items()
    }
    CD = np.vstack([*(signals[name][0] for name in weights), y])
    B = np.hstack([np.zeros((model.order, ny)), model.B])
    unweighted = Realization(model.A, B, CD[:, : model.order], CD[:, model.order :])
    P = Realization.diagonal(*weights.values(), Realization.static(np.eye(ny))) @ unweighted

    outputs = [n for name, W in weights.items() for n in signal_names(f"z{name[1]}", W.shape[0])]
    parts = {**weights, "G": model}
    states = [n for name, part in parts.items() for n in signal_names(f"{name}_x", part.order)]
    inputs = signal_names("w", ny) + signal_names("u", nu)
    system = to_statespace(P, dt, inputs, outputs + signal_names("y", ny), states)
    return GeneralizedPlant(system, ny, nu)
