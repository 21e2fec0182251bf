"""MATLAB's rule that a transfer function and a state-space model combine in state space.

python-control turns ``G * K`` into polynomials if ``G`` is a transfer function, which ruins a
controller of high order.
"""

from collections.abc import Callable
from typing import Any

import control as ct

from robustl1.systems.convert import realize, to_statespace


def _copy(sys: ct.TransferFunction, cls: type) -> Any:
    names = {"inputs": sys.input_labels, "outputs": sys.output_labels}
    return cls(sys.num_array, sys.den_array, sys.dt, **names)


def _operator(name: str) -> Callable[..., Any]:
    def operate(self: ct.TransferFunction, *others: Any) -> Any:
        pairs = zip(self.num_array.flat, self.den_array.flat, strict=True)
        proper = all(len(num) <= len(den) for num, den in pairs)
        if proper and "div" not in name and any(isinstance(s, ct.StateSpace) for s in others):
            return getattr(to_statespace(realize(self), self.dt), name)(*others)
        # python-control's reflected operators swap their operands, and would come back here.
        return yielding(getattr(_copy(self, ct.TransferFunction), name)(*others))

    return operate


class TransferFunction(ct.TransferFunction):
    """A `control.TransferFunction` that yields to state-space models in sums and products."""

    __add__ = _operator("__add__")
    __radd__ = _operator("__radd__")
    __sub__ = _operator("__sub__")
    __rsub__ = _operator("__rsub__")
    __mul__ = _operator("__mul__")
    __rmul__ = _operator("__rmul__")
    __truediv__ = _operator("__truediv__")
    __rtruediv__ = _operator("__rtruediv__")
    __pow__ = _operator("__pow__")
    __neg__ = _operator("__neg__")
    __getitem__ = _operator("__getitem__")


def yielding(value: Any) -> Any:
    """Give a transfer function MATLAB's precedence. Other values pass unchanged."""
    return _copy(value, TransferFunction) if type(value) is ct.TransferFunction else value
