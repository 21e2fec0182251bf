"""The classes of the models that `robustl1.matlab` returns.

Each is python-control's, or `UncertainModel`, with MATLAB's operators and properties added.
"""

import numbers
from collections.abc import Callable
from functools import wraps
from typing import Any, ClassVar, ParamSpec

import control as ct
import numpy as np

from robustl1.files.objects import ModelArray
from robustl1.matlab.lti import arithmetic, properties
from robustl1.matlab.lti import operands as forms
from robustl1.models.model import UncertainModel
from robustl1.results import Result
from robustl1.systems.generalized import GeneralizedPlant, PackedSystem

_Arguments = ParamSpec("_Arguments")
_OPERANDS = numbers.Number, np.ndarray, list, tuple, ct.LTI, UncertainModel


def adopted(value: Any) -> Any:
    """Give new models, alone or in containers and results, the classes of this module, in place."""
    if isinstance(value, Result):
        for part in (value.controller, value.closed_loop, value.plant):
            adopted(part)
    elif isinstance(value, dict | list | tuple):
        for part in value.values() if isinstance(value, dict) else value:
            adopted(part)
        return Models(value) if type(value) is ModelArray else value
    elif forms.is_model(value) and not isinstance(value, _Matlab):
        cls = next(new for old, new in _CLASSES.items() if isinstance(value, old))
        object.__setattr__(value, "__class__", cls)
    return value


def gives_models(function: Callable[_Arguments, Any]) -> Callable[_Arguments, Any]:
    """Let a function return its new models `adopted`."""

    @wraps(function)
    def call(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> Any:
        return adopted(function(*args, **keywords))

    return call


def _operators(operate: Callable[[Any, Any], Any]) -> tuple[Any, Any]:
    def method(first: Any, second: Any) -> Any:
        if not (isinstance(first, _OPERANDS) and isinstance(second, _OPERANDS)):
            return NotImplemented
        return adopted(operate(first, second))

    return method, lambda second, first: method(first, second)


class _Operators:
    # NumPy must hand its operators over.
    __array_ufunc__: ClassVar[None] = None

    __add__, __radd__ = _operators(arithmetic.add)
    __sub__, __rsub__ = _operators(arithmetic.subtract)
    __mul__, __rmul__ = _operators(arithmetic.multiply)
    __matmul__, __rmatmul__ = __mul__, __rmul__
    __truediv__, __rtruediv__ = _operators(arithmetic.divide)

    def __neg__(self) -> Any:
        return adopted(arithmetic.negate(self))

    def __pos__(self) -> Any:
        return 1 * self

    def __pow__(self, exponent: Any) -> Any:
        return adopted(arithmetic.power(self, exponent))


class Models(_Operators, ModelArray):
    """An array of models. ``models[k]`` is one of them, and ``models[i, j]`` a channel of each."""

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, tuple):
            return Models(model[key] for model in self)
        found = super().__getitem__(key)
        return Models(found) if isinstance(key, slice) else found


def _inherited(name: str) -> Callable[..., Any]:
    """A method of the base class that returns a model."""

    def method(self: Any, *args: Any, **keywords: Any) -> Any:
        return adopted(getattr(super(_Matlab, self), name)(*args, **keywords))

    return method


class _Matlab(_Operators):
    feedback, lft, minreal, sample = map(_inherited, ("feedback", "lft", "minreal", "sample"))

    def copy(self, name: str | None = None, use_prefix_suffix: bool = True) -> Any:
        """An independent model. In Python, ``H = G`` only gives one model a second name."""
        twin = properties.duplicate(self)
        if isinstance(twin, ct.LTI):
            twin.name = twin._name_or_default(name)
        return adopted(twin)

    def __getitem__(self, key: Any) -> Any:
        return adopted(arithmetic.select(self, key))

    def __setitem__(self, key: Any, value: Any) -> None:
        self._become(arithmetic.assigned(self, key, value))

    def __getattr__(self, name: str) -> Any:
        # python-control asks for lower-case attributes to tell kinds of systems apart.
        known = properties.canonical(name) if name[0].isupper() or name in _LOWER_CASE else None
        if known is None:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return adopted(properties.read(self, known))

    def __setattr__(self, name: str, value: Any) -> None:
        plain = name[0] == "_" or (name in vars(self) and name not in "ABCD")
        if not plain and (known := properties.canonical(name)):
            self._become(properties.changed(self, {known: value}))
            return
        if not plain and not hasattr(type(self), name):
            properties.refuse_unknown(name, own_allowed=True)
        super().__setattr__(name, value)

    def _become(self, other: Any) -> None:
        """Turn into another model, which may be of another kind: a delay has no state space."""
        if other is not self:
            object.__setattr__(self, "__class__", type(adopted(other)))
            object.__setattr__(self, "__dict__", dict(vars(other)))


_LOWER_CASE = {*"abcdeuyzpk", "num", "den", "ioDelay", "ioDelayMatrix", "ts"}


class StateSpace(_Matlab, ct.StateSpace):
    """A `control.StateSpace` with MATLAB's operators and properties."""

    def __float__(self) -> float:
        if self.nstates or self.D.size > 1:
            raise TypeError("Only a scalar gain is a number. For the steady gain, use dcgain.")
        return float(self.D.item())

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpacked, (PackedSystem(self), self.name)


def _unpacked(packed: PackedSystem, name: str) -> StateSpace:
    system = packed.unpack()
    system.name = name
    return adopted(system)


class PartitionedPlant(_Matlab, GeneralizedPlant):
    """A `GeneralizedPlant` with MATLAB's operators and properties."""


class TransferFunction(_Matlab, ct.TransferFunction):
    """A `control.TransferFunction` with MATLAB's operators and properties."""


class FrequencyResponseData(_Matlab, ct.FRD):
    """A `control.FrequencyResponseData` with MATLAB's operators and properties."""

    def __abs__(self) -> Any:
        sizes = np.abs(np.moveaxis(self.frdata, 2, 0))
        return adopted(forms.from_responses(sizes, self.omega, self.dt))


class Uncertain(_Matlab, UncertainModel):
    """An `UncertainModel` with MATLAB's operators and properties."""


_CLASSES = {
    GeneralizedPlant: PartitionedPlant,
    ct.StateSpace: StateSpace,
    ct.TransferFunction: TransferFunction,
    ct.FRD: FrequencyResponseData,
    UncertainModel: Uncertain,
}
