"""A state-space system that remembers its partition."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np

from robustl1.errors import PlantError
from robustl1.runtime import options
from robustl1.systems.channels import channel_indices, signal_names
from robustl1.systems.convert import realize, to_statespace

Partition = int | str | Sequence[str] | None


class GeneralizedPlant(ct.StateSpace):
    """A plant with inputs ``[w, u]`` and outputs ``[z, y]``, for the feedback ``u = K y``.

    It is a `control.StateSpace` in every other respect, and can be pickled.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        The plant. It is copied. Signals that have python-control's default names are
        renamed ``w``, ``u``, ``z`` and ``y``. An `UncertainModel` gives one with that partition.
    nmeas : int, str or list of str
        The number of measurements ``y``, which are the last outputs, or their names. Named
        signals are moved to the end.
    ncon : int, str or list of str
        Likewise the controls ``u`` among the inputs.

    Attributes
    ----------
    nmeas, ncon : int
        The numbers of measurements and controls.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> sys = ct.ss(0.5, [[1, 1]], [[1], [1]], 0, dt=1, inputs=["force", "wind"],
    ...             outputs=["sensor", "error"])
    >>> P = rl.GeneralizedPlant(sys, "sensor", "force")
    >>> P.input_labels, P.output_labels, P.nmeas
    (['wind', 'force'], ['error', 'sensor'], 1)
    """

    def __new__(cls, sys: Any = None, nmeas: Partition = None, ncon: Partition = None) -> Any:
        """Leave an uncertain model what it is, since a state-space system would lose its blocks."""
        if hasattr(sys, "_partitioned"):
            return sys._partitioned(nmeas, ncon)
        return super().__new__(cls)

    def __init__(self, sys: Any, nmeas: Partition = None, ncon: Partition = None) -> None:
        system, self.nmeas, self.ncon, inputs, outputs = partition(sys, nmeas, ncon, "sys")
        states = sys.state_labels if isinstance(sys, ct.StateSpace) and sys.nstates else None
        super().__init__(
            system.A,
            system.B,
            system.C,
            system.D,
            sys.dt,
            inputs=inputs,
            outputs=outputs,
            remove_useless_states=False,
            **({"states": states} if states else {}),
        )

    def sample(self, Ts: float, *args: Any, **kwargs: Any) -> GeneralizedPlant:
        """Sample the plant, keeping its partition.

        Parameters
        ----------
        Ts : float
            The sample time.
        *args, **kwargs
            As for `control.StateSpace.sample`.

        Returns
        -------
        GeneralizedPlant

        Examples
        --------
        >>> import control as ct
        >>> import robustl1 as rl
        >>> rl.augw(ct.tf(1, [1, 1]), 1, 0.1).sample(0.1, "tustin").nmeas
        1
        """
        return GeneralizedPlant(super().sample(Ts, *args, **kwargs), self.nmeas, self.ncon)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (PackedSystem(self), self.nmeas, self.ncon)


class PackedSystem:
    """A `control.StateSpace` as data that can be pickled, which the class itself cannot."""

    def __init__(self, system: ct.StateSpace) -> None:
        self.system = realize(system)
        self.dt = system.dt
        self.names = system.input_labels, system.output_labels, system.state_labels

    def unpack(self) -> ct.StateSpace:
        """An equal system."""
        return to_statespace(self.system, self.dt, *self.names)


def _rebuild(packed: PackedSystem, nmeas: int, ncon: int) -> GeneralizedPlant:
    return GeneralizedPlant(packed.unpack(), nmeas, ncon)


def partition(
    P: Any, nmeas: Partition, ncon: Partition, name: str
) -> tuple[Any, int, int, list[str], list[str]]:
    """Realize ``P`` with ``y`` and ``u`` last; also return their counts and all signal names."""
    if not isinstance(P, ct.StateSpace | ct.TransferFunction):
        raise PlantError(
            f"{name} must be a python-control StateSpace or TransferFunction, not "
            f"{type(P).__name__}. Build one with control.ss, control.tf or robustl1.augw."
        )
    system = realize(P, name)
    if isinstance(P, GeneralizedPlant):
        nmeas = P.nmeas if nmeas is None else nmeas
        ncon = P.ncon if ncon is None else ncon
    found = arrangement(P.input_labels, P.output_labels, nmeas, ncon, name)
    return system.select(*found[:2]), *found[2:]


def arrangement(
    inputs: list[str],
    outputs: list[str],
    nmeas: Partition,
    ncon: Partition,
    name: str,
    bare: bool = False,
) -> tuple[list[int], list[int], int, int, list[str], list[str]]:
    """The order of outputs and of inputs with ``y`` and ``u`` last, their counts, and the names.

    With ``bare``, these may be all the signals.
    """
    rows, ny, outputs = _arrange(nmeas, outputs, "nmeas", "outputs", "z", "y")
    cols, nu, inputs = _arrange(ncon, inputs, "ncon", "inputs", "w", "u")
    if (ny >= len(rows) or nu >= len(cols)) and not (bare and (ny, nu) == (len(rows), len(cols))):
        missing = ["no disturbance w"] * (nu >= len(cols)) + ["no error z"] * (ny >= len(rows))
        raise PlantError(
            f"{name} has {len(cols)} input(s) and {len(rows)} output(s), so ncon={nu} and "
            f"nmeas={ny} leave {' and '.join(missing)}. Pass a generalized plant with inputs "
            "[w, u] and outputs [z, y]; robustl1.augw(G, W1, W2) builds one from a model G."
        )
    return rows, cols, ny, nu, inputs, outputs


def _arrange(
    chosen: Partition, labels: list[str], option: str, side: str, first: str, last: str
) -> tuple[list[int], int, list[str]]:
    total = len(labels)
    options.check_table(option, chosen)
    if isinstance(chosen, numbers.Real) and not isinstance(chosen, bool):
        count = int(float(chosen)) if float(chosen).is_integer() else 0
        order = list(range(total))
    elif chosen is not None and np.asarray(chosen).dtype.kind == "U":
        picked = channel_indices(chosen, labels, option)
        count, order = len(picked), [i for i in range(total) if i not in picked] + picked
    else:
        count = 0
    if count < 1:
        raise PlantError(
            f"{option} must be the number of {side} that form {last} (at least 1), or their "
            f"names, not {chosen!r}. It can be left out only for a GeneralizedPlant."
        )
    if labels == signal_names(last, total):
        return order, count, signal_names(first, total - count) + signal_names(last, count)
    return order, count, [labels[i] for i in order]
