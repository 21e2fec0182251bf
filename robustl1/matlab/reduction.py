"""Models with fewer states."""

from typing import Any

import control as ct
import numpy as np
import slycot

from robustl1.errors import OptionError, PlantError
from robustl1.matlab.arguments import Struct, plain
from robustl1.matlab.lti import arithmetic, properties
from robustl1.matlab.lti import operands as forms
from robustl1.matlab.lti.classes import gives_models
from robustl1.matlab.models import ss
from robustl1.matlab.settings import TRUNCATION, translated
from robustl1.models.algebra import Expression, expression
from robustl1.models.form import Form, State
from robustl1.models.model import UncertainModel
from robustl1.runtime import options
from robustl1.runtime.silence import silenced
from robustl1.systems.convert import MAX_STATES, TimeBase, is_discrete, realize, to_statespace
from robustl1.systems.modes import minimal
from robustl1.systems.origin import without_hidden_integrators
from robustl1.systems.realization import Array, Realization
from robustl1.systems.transfer import connected_part
from robustl1.systems.weighting import is_empty

# MATLAB counts a pole this near the stability boundary as unstable, and keeps it.
_OFFSET = 1e-8


def with_other_states(sys: UncertainModel, change: Any, dt: TimeBase) -> Any:
    """A model with a function applied to its system. Its blocks and its names stay."""
    form = sys._expression.form
    blocks = [symbol for symbol in form.symbols if not isinstance(symbol, State)]
    value = Expression((Form.system(change(form.realization())).closed(blocks),), dt)
    return forms.with_names(UncertainModel(value), forms.names_of(sys))


def _reduced(sys: Any, reduce: Any) -> Any:
    if isinstance(sys, UncertainModel):
        return with_other_states(sys, reduce, sys.dt)
    return properties.named_like(reduce(realize(sys)), getattr(sys, "dt", None), sys)


@gives_models
@arithmetic.for_each
def minreal(sys: Any, tol: float | None = None, verbose: bool = False) -> Any:
    """Remove hidden modes, or cancel poles against zeros.

    Parameters
    ----------
    sys : model
        The model.
    tol : float, optional
        python-control's tolerance. Without it, a state-space model loses only the modes whose
        removal is checked to leave its response as it was.
    verbose : bool
        Whether to print how many states were removed.

    Returns
    -------
    model

    Examples
    --------
    >>> from robustl1.matlab import minreal, ss
    >>> minreal(ss([[-1, 0], [0, -2]], [1, 0], [1, 1], 0)).nstates
    1
    """
    tol = None if is_empty(tol) else options.positive("tol", plain(tol))
    discrete = is_discrete(sys)

    def reduce(system: Realization) -> Realization:
        if tol:
            return realize(to_statespace(system, 0).minreal(tol))
        return minimal(without_hidden_integrators(system, discrete), discrete)

    if isinstance(sys, ct.TransferFunction):
        return forms.with_names(ct.TransferFunction.minreal(sys, tol), forms.names_of(sys))
    small = _reduced(sys, reduce)
    if verbose:
        print(f"{getattr(sys, 'nstates', 0) - small.nstates} state(s) removed.")
    return small


@gives_models
@arithmetic.for_each
def sminreal(sys: Any) -> Any:
    """Remove the states that no path joins to both an input and an output.

    Parameters
    ----------
    sys : model
        The model.

    Returns
    -------
    StateSpace or UncertainModel

    Examples
    --------
    >>> from robustl1.matlab import append, sminreal, ss
    >>> sminreal(append(ss(-1, 1, 1, 0), ss(-2, 1, 1, 0))[0, 0]).A
    array([[-1.]])
    """
    return _reduced(sys, connected_part)


def _balanced(sys: Any, order: int, match_dc: bool) -> tuple[Realization, Array]:
    """SLICOT's reduction of the stable part, and the Hankel singular values."""
    system, discrete = forms.states_of(sys).equilibrated(), is_discrete(sys)
    (p, m), n = system.shape, system.order
    if not n:
        return system, np.zeros(0)
    A, B, C, D = (np.array(M) for M in (system.A, system.B, system.C, system.D))
    settings = {"alpha": 1 - _OFFSET if discrete else -_OFFSET, "nr": min(order, n), "tol": 0.0}
    head = "D" if discrete else "C", "B", "N", n, m, p
    try:
        with silenced():
            if match_dc:
                settings["tol1"] = settings.pop("tol")
                _, A, B, C, D, stable, values = slycot.ab09nd(*head, A, B, C, D, **settings)
            else:
                _, A, B, C, stable, values = slycot.ab09md(*head, A, B, C, **settings)
    except slycot.exceptions.SlycotError as error:
        raise PlantError(f"sys cannot be balanced ({error}). Try minreal first.") from None
    return Realization(A, B, C, D), np.append(np.full(n - stable, np.inf), values[:stable])


@gives_models
@arithmetic.for_each
def balred(sys: Any, order: int, *opts: Any, **settings: Any) -> Any:
    """Reduce a model by balancing. Its unstable modes stay, and so does its steady gain.

    It knows nothing of the loop. For a designed controller, ``result.reduce()`` keeps that stable.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        The model.
    order : int
        The number of states. A model that needs fewer gets fewer.
    *opts, **settings
        `balredOptions` or its pairs. ``StateProjection="Truncate"`` keeps the gain at high
        frequencies instead.

    Returns
    -------
    StateSpace or TransferFunction

    Examples
    --------
    >>> from robustl1.matlab import balred, dcgain, ss, zpk
    >>> small = balred(ss(zpk([], [-1, -10, -20], 200)), 1)
    >>> small.nstates, round(dcgain(small), 9)
    (1, 1.0)
    """
    method = str(translated(TRUNCATION, opts, settings).get("method", "MatchDC")).lower()
    options.choice("StateProjection", method, ("matchdc", "truncate"))
    order = options.count("order", plain(order), minimum=0)
    small, values = _balanced(sys, order, method == "matchdc")
    if (unstable := int(np.isinf(values).sum())) > order:
        raise OptionError(f"sys has {unstable} unstable mode(s), which must stay. Raise order.")
    model = properties.named_like(small, getattr(sys, "dt", None), sys)
    return (
        forms.from_expression(expression(model, "sys"), True) if forms.is_polynomial(sys) else model
    )


def balancmr(sys: Any, order: int) -> tuple[Any, Struct]:
    """Reduce a model by balanced truncation, as MATLAB's ``reduce`` does by default.

    Parameters
    ----------
    sys, order
        As for `balred`.

    Returns
    -------
    small : StateSpace
    info : dict
        With the Hankel singular values ``StabSV``, and ``ErrorBound`` on the gain of the error.

    Examples
    --------
    >>> from robustl1.matlab import balancmr, hinfnorm, zpk
    >>> G = zpk([], [-1, -10, -20], 200)
    >>> small, info = balancmr(G, 2)
    >>> hinfnorm(G - small) <= info.ErrorBound * (1 + 1e-6)
    True
    """
    small, values = balred(ss(sys), order, StateProjection="Truncate"), hsvd(sys)
    bound = 2 * float(values[small.nstates :].sum())
    return small, Struct(ErrorBound=bound, StabSV=values[np.isfinite(values)])


def hsvd(sys: Any) -> Array:
    """Compute the Hankel singular values, which say how much each balanced state matters.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        The model.

    Returns
    -------
    ndarray
        In falling order, with ``inf`` for each unstable mode.

    Examples
    --------
    >>> from robustl1.matlab import hsvd, tf
    >>> hsvd(tf(1, [1, 1])).round(9)
    array([0.5])
    """
    return _balanced(sys, MAX_STATES, False)[1]
