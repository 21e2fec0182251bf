"""`UncertainModel`: the one kind of object that holds parameters, unknown dynamics and delays."""

from __future__ import annotations

import functools
import numbers
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import control as ct
import numpy as np

from robustl1.errors import OptionError, PlantError
from robustl1.models import algebra, delays, improper, interconnection, signals
from robustl1.models.algebra import Expression, expression
from robustl1.models.form import Delay, Dynamics, Form, Parameter, State
from robustl1.models.values import evaluated, random_values, statespace
from robustl1.runtime import options
from robustl1.runtime.parallel import Seed, generator
from robustl1.systems.channels import channel_indices
from robustl1.systems.convert import MAX_STATES, TimeBase, describe_time_base

_OPERANDS = numbers.Number, np.ndarray, list, tuple, ct.StateSpace, ct.TransferFunction


def _operators(operate: Callable[[Any, Any], Expression]) -> tuple[Any, Any]:
    """A binary operator of models, and its reflection."""

    def method(first: Any, second: Any) -> Any:
        if not all(isinstance(x, (UncertainModel, *_OPERANDS)) for x in (first, second)):
            return NotImplemented
        return UncertainModel(operate(first, second))

    return method, lambda second, first: method(first, second)


def _both(first: Any, second: Any) -> tuple[Expression, Expression]:
    return expression(first, "The first operand"), expression(second, "The second operand")


def _difference(first: Any, second: Any) -> Expression:
    minuend, subtrahend = _both(first, second)
    return algebra.add(minuend, algebra.multiply(expression(-1, "-1"), subtrahend))


def _quotient(first: Any, second: Any) -> Expression:
    dividend = expression(first, "The dividend")
    return algebra.multiply(dividend, algebra.reciprocal(second, "The divisor"), shared=True)


class UncertainModel:
    """A linear model with uncertain parameters, unknown dynamics or delays.

    `ureal`, `ultidyn`, `delay` and `uss` make one. It combines with numbers, arrays, python-control
    systems and other models through ``+ - * / **``, where ``*`` and ``@`` are the matrix product.
    ``model[outputs, inputs]`` takes indices, slices or names. A parameter that is used twice is
    one parameter. Intermediate results may be improper, as in ``1 / (m * s**2 + k)``.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> s, tau = ct.tf("s"), rl.ureal("tau", 10, percent=20)
    >>> rl.delay(3) * 2 / (tau * s + 1)
    UncertainModel: 1 output(s), 1 input(s), 1 state(s), continuous (dt=0)
      tau = 10 in [8, 12], 1 time(s)
      delay of 3, 1 time(s)
    """

    # NumPy must hand its operators over, and must not take a model for a sequence.
    __array_ufunc__ = None
    __iter__ = None

    def __init__(self, _expression: Expression) -> None:
        if not isinstance(_expression, Expression):
            raise OptionError("Build an UncertainModel with ureal, ultidyn, delay or uss.")
        self._expression = _expression

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(
                f"{name} cannot be set. Use update_names, or for MATLAB's properties, "
                "robustl1.matlab.uss(model)."
            )
        super().__setattr__(name, value)

    __add__, __radd__ = _operators(lambda a, b: algebra.add(*_both(a, b)))
    __sub__, __rsub__ = _operators(_difference)
    __mul__, __rmul__ = _operators(lambda a, b: algebra.multiply(*_both(a, b)))
    __matmul__, __rmatmul__ = __mul__, __rmul__
    __truediv__, __rtruediv__ = _operators(_quotient)

    def __neg__(self) -> UncertainModel:
        return -1 * self

    def __pos__(self) -> UncertainModel:
        return self

    def __pow__(self, exponent: int) -> UncertainModel:
        return UncertainModel(algebra.power(self._expression, exponent))

    def __getitem__(self, key: Any) -> UncertainModel:
        if not isinstance(key, tuple) or len(key) != 2:
            raise OptionError("Index a model by outputs and inputs, as in model[0, :].")
        rows = channel_indices(key[0], self.output_labels, "The first index")
        cols = channel_indices(key[1], self.input_labels, "The second index")
        return UncertainModel(signals.selected(self._expression, rows, cols))

    def __float__(self) -> float:
        raise TypeError(
            "An uncertain model is not a number. Put it into robustl1.uss, or combine it with "
            "s = control.tf('s'). For its nominal value, use float(model.nominal)."
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs."""
        return self._expression.shape

    @property
    def noutputs(self) -> int:
        """The number of outputs."""
        return self.shape[0]

    @property
    def ninputs(self) -> int:
        """The number of inputs."""
        return self.shape[1]

    @property
    def nstates(self) -> int:
        """The number of states, without any for continuous delays."""
        return len(self._expression.terms[0].having(State))

    @property
    def dt(self) -> TimeBase:
        """The time base, as in python-control. It is ``None`` if any fits."""
        return self._expression.dt

    @property
    def input_labels(self) -> list[str]:
        """The names of the inputs."""
        return signals.labels(self._expression)[0]

    @property
    def output_labels(self) -> list[str]:
        """The names of the outputs."""
        return signals.labels(self._expression)[1]

    @property
    def nmeas(self) -> int | None:
        """The number of measurements, if `uss` or `augw` set it."""
        return (self._expression.partition or (None, None))[0]

    @property
    def ncon(self) -> int | None:
        """The number of controls, if `uss` or `augw` set it."""
        return (self._expression.partition or (None, None))[1]

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The real parameters by name, each with its ``nominal`` value and its ``range``."""
        return {n: b for n, b in self._expression.blocks.items() if isinstance(b, Parameter)}

    @property
    def dynamics(self) -> dict[str, Dynamics]:
        """The unknown dynamics by name, each with its ``rows``, ``cols`` and ``bound``."""
        return {n: b for n, b in self._expression.blocks.items() if isinstance(b, Dynamics)}

    @property
    def repeats(self) -> dict[str, int]:
        """How often each of these appears in the linear fractional form, outside of delays."""
        counts = Counter(
            b.name for t in self._expression.terms for b in t.having(Parameter | Dynamics)
        )
        return {name: counts[name] for name in self._expression.blocks}

    @property
    def delays(self) -> tuple[float, ...]:
        """The nominal length of every delay."""
        return tuple(sorted(d.length for t in self._expression.terms for d in t.having(Delay)))

    @property
    def nominal(self) -> Any:
        """The model at its nominal values: a `control.StateSpace`, unless it has delays."""
        return self.at()

    def at(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Any:
        """Give the uncertain blocks values. Those that are left out take their nominal ones.

        Parameters
        ----------
        values : dict, optional
            A number for a parameter, in its own units, and a system or matrix for unknown
            dynamics. They may lie outside their ranges.
        **named
            The same, as keywords.

        Returns
        -------
        StateSpace or UncertainModel
            The latter if delays are left. ``float`` turns a constant scalar into a number.

        Examples
        --------
        >>> import robustl1 as rl
        >>> k, m = rl.ureal("k", 80, percent=25), rl.ureal("m", 2, range=(1, 4))
        >>> float((k / m).at(k=90))
        45.0
        """
        if values is not None and not isinstance(values, Mapping):
            raise OptionError(f"at takes values by name, as in at(k=90), not {values!r}.")
        return simplest(evaluated(self._expression, {**(values or {}), **named}))

    def draw(self, count: int, seed: Seed = None) -> list[Any]:
        """Evaluate the model at random values.

        Parameters
        ----------
        count : int
            The number of models. Parameters are uniform in their ranges, and unknown dynamics
            are of first order.
        seed : int or numpy.random.Generator, optional
            Makes the draw repeatable.

        Returns
        -------
        list
            What `at` returns.

        Examples
        --------
        >>> import robustl1 as rl
        >>> all(60 <= float(k) <= 100 for k in rl.ureal("k", 80, percent=25).draw(20, seed=0))
        True
        """
        count, rng = options.count("count", count), generator(seed)
        options.within_size_limit(
            "The models", count * (self._expression.form.M.size + 100), "Lower count."
        )
        return [self.at(random_values(self._expression, rng)) for _ in range(count)]

    def sample(self, dt: float) -> ct.StateSpace:
        """Sample the model by zero-order hold, exactly, with whole or fractional delays.

        Parameters
        ----------
        dt : float
            The sample time.

        Returns
        -------
        StateSpace

        Raises
        ------
        PlantError
            If a delay lies in a loop with dynamics, or the model is uncertain. Holding the signals
            of its blocks would leave out the physical plants, so pass ``dt=`` to the design.

        Examples
        --------
        >>> import control as ct
        >>> import robustl1 as rl
        >>> G = (rl.delay(1.3) * ct.tf(1, [2, 1])).sample(0.5)
        >>> G.nstates, ct.step_response(G, 2).outputs.round(4)
        (4, array([0.    , 0.    , 0.    , 0.0952, 0.2953]))
        """
        dt, model = options.positive("dt", dt), self._expression
        if model.dt:
            raise PlantError(
                f"The model is already {describe_time_base(model.dt)}. Use it as it is."
            )
        if model.blocks:
            raise PlantError(
                f"The model depends on {', '.join(model.blocks)} between samples, which a sampled "
                "model cannot show. Pass the continuous model and dt= to the design, or sample "
                "model.nominal or model.at(...)."
            )
        return statespace(replace(model, terms=(delays.sampled(model.form, dt),), dt=dt))

    def pade(self, order: int) -> Any:
        """Replace every delay by its Pade approximant.

        Parameters
        ----------
        order : int
            The states of each. The phase is right to 1 degree up to about ``order / delay``
            radians per unit of time, from order 3 on.

        Returns
        -------
        StateSpace or UncertainModel
            The latter if uncertain blocks are left.

        Examples
        --------
        >>> import robustl1 as rl
        >>> rl.delay(2).pade(1).poles()
        array([-1.+0.j])
        """
        order, model = options.count("order", order), self._expression
        found = model.form.having(Delay)
        if order * len(found) > MAX_STATES:
            raise OptionError(f"order={order} needs more than {MAX_STATES} states. Lower it.")
        forms = {d: delays.pade(d.formula or Form.constant(d.length), order) for d in found}
        try:
            form = model.form.substituted(forms)
        except np.linalg.LinAlgError:
            raise PlantError(
                f"With order={order}, the feedthrough around a loop has gain 1. Try {order + 1}."
            ) from None
        return simplest(replace(model, dt=0 if found else model.dt).with_form(form))

    def feedback(self, other: Any = 1, sign: float = -1) -> UncertainModel:
        """Close a loop with ``other`` in the return path, as `control.feedback` does.

        Parameters
        ----------
        other : UncertainModel, system, number or matrix
            A scalar stands for that multiple of the identity.
        sign : {-1, 1}
            Negative or positive feedback.

        Returns
        -------
        UncertainModel

        Examples
        --------
        >>> import robustl1 as rl
        >>> round(float(rl.ureal("k", 2).feedback().at(k=3)), 6)
        0.75
        """
        if not isinstance(sign, numbers.Real) or sign not in (1, -1):
            raise OptionError(f"sign must be -1 or 1, not {sign!r}.")
        back, (outputs, inputs) = expression(other, "other"), map(range, self.shape)
        return UncertainModel(
            interconnection.feedback(self._expression, back, sign, inputs, outputs)
        )

    def lft(self, other: Any, nu: int = -1, ny: int = -1) -> UncertainModel:
        """Close ``u = other y`` around the last inputs and outputs, as a `StateSpace` does.

        Parameters
        ----------
        other : UncertainModel, system, number or matrix
            The lower system, with the same time base.
        nu, ny : int, optional
            The numbers of inputs and outputs to connect. By default, as many as possible.

        Returns
        -------
        UncertainModel

        Examples
        --------
        >>> import robustl1 as rl
        >>> P = rl.uss([[0, 1], [1, rl.ureal("k", 2)]])
        >>> float(P.lft(-1).at(k=3))
        -0.25
        """
        lower = expression(other, "other")
        nu = min(self.ninputs, lower.shape[0]) if nu == -1 else options.count("nu", nu, minimum=0)
        ny = min(self.noutputs, lower.shape[1]) if ny == -1 else options.count("ny", ny, minimum=0)
        return UncertainModel(interconnection.star(self._expression, lower, nu, ny))

    def update_names(self, *, inputs: Any = None, outputs: Any = None) -> None:
        """Rename the signals in place, as python-control's systems do.

        Parameters
        ----------
        inputs, outputs : str or list of str, optional
            One name for several signals gives ``name[0], name[1], ...``.

        Examples
        --------
        >>> import robustl1 as rl
        >>> G = rl.delay(2)
        >>> G.update_names(inputs="valve")
        >>> G.input_labels
        ['valve']
        """
        self._expression = signals.named(self._expression, inputs, outputs)

    def __call__(self, points: Any) -> Any:
        """Evaluate the nominal transfer function, with its exact delays.

        Parameters
        ----------
        points : complex or array_like
            Values of ``s`` or ``z``.

        Returns
        -------
        complex or ndarray
            Outputs by inputs by points. The first two axes are left out for one channel.

        Examples
        --------
        >>> import numpy as np
        >>> import robustl1 as rl
        >>> round(float(np.angle(rl.delay(2)(0.5j))), 6)
        -1.0
        """
        where, terms = np.asarray(points, dtype=complex), self._expression.terms
        response = np.reshape(
            [improper.evaluate(terms, s) for s in where.flat], (-1, *self.shape)
        ).transpose(1, 2, 0)
        return response.reshape((() if self.shape == (1, 1) else self.shape) + where.shape)[()]

    def _partitioned(self, nmeas: Any, ncon: Any) -> UncertainModel:
        """What `GeneralizedPlant` makes of a model."""
        return UncertainModel(signals.partitioned(self._expression, nmeas, ncon, "sys"))

    def __repr__(self) -> str:
        model = self._expression
        sizes = f"{self.noutputs} output(s), {self.ninputs} input(s), {self.nstates} state(s)"
        remarks = [describe_time_base(self.dt)] * (self.dt is not None)
        remarks += ["improper"] * (len(model.terms) > 1)
        rows = [
            f"{model.blocks[name]}, " + (f"{count} time(s)" if count else "in a delay")
            for name, count in self.repeats.items()
        ]
        rows += [f"delay of {d:.6g}, {count} time(s)" for d, count in Counter(self.delays).items()]
        return "\n  ".join([", ".join([f"UncertainModel: {sizes}", *remarks]), *rows])


def simplest(model: Expression) -> Any:
    """A python-control system if no block is left, and else a model."""
    if model.form.having(Parameter | Dynamics | Delay):
        return UncertainModel(model)
    return statespace(model)


def _defer_to_models(divide: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    @functools.wraps(divide)
    def deferring(self: Any, other: Any) -> Any:
        return NotImplemented if isinstance(other, UncertainModel) else divide(self, other)

    return deferring


# Unlike its other operators, python-control's division of a transfer function raises TypeError for
# an operand that it does not know, so ``s / m`` would never reach a model. Only that case changes.
ct.TransferFunction.__truediv__ = _defer_to_models(ct.TransferFunction.__truediv__)
