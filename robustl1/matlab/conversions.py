"""Taking models apart, and converting between their descriptions."""

from typing import Any

import numpy as np

from robustl1.errors import OptionError, PlantError
from robustl1.files import assembly
from robustl1.matlab.arguments import Struct, plain
from robustl1.matlab.lti import operands as forms
from robustl1.matlab.lti import properties
from robustl1.matlab.lti.arithmetic import model_of
from robustl1.matlab.lti.classes import adopted
from robustl1.models.model import UncertainModel
from robustl1.runtime import options
from robustl1.systems.convert import real_array, realize
from robustl1.systems.pencils import Improper
from robustl1.systems.realization import Array
from robustl1.systems.transfer import entry, exact_poles, expanded, zeros_poles_gain


def _as_vectors(sys: Any, form: str | None) -> bool:
    return options.choice("form", form, ("v", None)) == "v" and forms.shape_of(sys) == (1, 1)


def ssdata(sys: Any) -> tuple[Array, Array, Array, Array]:
    """Return the nominal matrices of a model, without continuous delays. Its ``Ts`` is apart.

    Parameters
    ----------
    sys : model or array_like
        The model.

    Returns
    -------
    A, B, C, D : ndarray

    Examples
    --------
    >>> from robustl1.matlab import ssdata, tf
    >>> A, B, C, D = ssdata(tf(1, [1, 2]))
    >>> A
    array([[-2.]])
    """
    system = forms.fixed_system(properties.rational_part(sys))
    if system.powers:
        realize(sys)  # its error gives the degrees
    A, B, C, D = (np.array(getattr(system.proper, m)) for m in "ABCD")
    return A, B, C, D


def tfdata(sys: Any, form: str | None = None) -> tuple[Any, Any]:
    """Return the numerators and denominators of a model, each pair padded to one length.

    Parameters
    ----------
    sys : model or array_like
        The model.
    form : {"v"}, optional
        Return two vectors for a model of one channel, and not two lists of rows.

    Returns
    -------
    num, den : list of list of ndarray, or ndarray

    Examples
    --------
    >>> from robustl1.matlab import tf, tfdata
    >>> tfdata(tf(1, [1, 2]), "v")
    (array([0., 1.]), array([1., 2.]))
    """
    num, den = properties.polynomials(sys)
    return (num[0][0], den[0][0]) if _as_vectors(sys, form) else (num, den)


def zpkdata(sys: Any, form: str | None = None) -> tuple[Any, Any, Any]:
    """Return the zeros, poles and gain of each channel of a model.

    Parameters
    ----------
    sys, form
        As for `tfdata`.

    Returns
    -------
    z, p : list of list of ndarray, or ndarray
    k : ndarray or float

    Examples
    --------
    >>> from robustl1.matlab import tf, zpkdata
    >>> zpkdata(tf([2, 6], [1, 2]), "v")
    (array([-3.]), array([-2.]), 2.0)
    """
    z, p, k = properties.roots_and_gains(sys := model_of(sys))
    return (z[0][0], p[0][0], k.item()) if _as_vectors(sys, form) else (z, p, k)


def frdata(sys: Any, form: str | None = None) -> tuple[Array, Array]:
    """Return the responses and the frequencies of frequency response data.

    Parameters
    ----------
    sys, form
        As for `tfdata`.

    Returns
    -------
    response : ndarray
        Outputs by inputs by frequencies.
    w : ndarray

    Examples
    --------
    >>> from robustl1.matlab import frd, frdata
    >>> frdata(frd([1, 1j], [1, 2]), "v")
    (array([1.+0.j, 0.+1.j]), array([1., 2.]))
    """
    if (grid := forms.grid_of(sys)) is None:
        raise PlantError("sys is no frequency response data. Use freqresp(sys, w).")
    response = np.moveaxis(forms.at_frequencies(sys, grid), 0, 2)
    return response[0, 0] if _as_vectors(sys, form) else response, grid.copy()


def get(sys: Any, name: str | None = None) -> Any:
    """Return a property of a model, or its main ones.

    Parameters
    ----------
    sys : model
        The model.
    name : str, optional
        The property.

    Returns
    -------
    object, or dict of them

    Examples
    --------
    >>> from robustl1.matlab import get, tf
    >>> get(tf(1, [1, 2], 0.1), "Ts"), list(get(tf(2)))[:2]
    (0.1, ['Numerator', 'Denominator'])
    """
    if not forms.is_model(sys):
        raise PlantError(f"get takes a model, not {sys!r:.40}.")
    if name is None:
        if forms.grid_of(sys) is not None:
            own = ["Frequency", "ResponseData"]
        elif isinstance(sys, UncertainModel):
            own = ["NominalValue", "Uncertainty"]
        else:
            own = ["Numerator", "Denominator"] if forms.is_polynomial(sys) else [*"ABCD"]
        return Struct({each: get(sys, each) for each in (*own, "Ts", "InputName", "OutputName")})
    if (known := properties.canonical(str(name))) is None:
        properties.refuse_unknown(str(name))
    try:
        return adopted(properties.read(sys, str(known)))
    except AttributeError as error:
        raise OptionError(str(error)) from None


def ss2tf(A: Any, B: Any, C: Any, D: Any, iu: int | None = None) -> tuple[Array, Array]:
    """Compute the polynomials of state-space matrices, for one input.

    Parameters
    ----------
    A, B, C, D : array_like
        The matrices.
    iu : int, optional
        The input, counted from 1 as in MATLAB. It is needed if there are several.

    Returns
    -------
    num : ndarray
        One row an output, or a vector for a single output.
    den : ndarray
        The characteristic polynomial of ``A``.

    Examples
    --------
    >>> from robustl1.matlab import ss2tf
    >>> ss2tf(-2, 1, 3, 0)
    (array([0., 3.]), array([1., 2.]))
    """
    system = assembly.state_matrices(A, B, C, D)
    inputs = system.shape[1]
    if (iu is None and inputs > 1) or (column := options.count("iu", plain(iu or 1))) > inputs:
        raise OptionError(f"iu must be the number of an input, from 1 to {inputs}.")
    poles, rows = exact_poles(system, False), []
    for i in range(system.shape[0]):
        zeros, own, gain = zeros_poles_gain(entry(Improper(system), i, column - 1), False)
        hidden = list(poles)
        for pole in own:
            hidden.pop(int(np.argmin(np.abs(np.array(hidden) - pole))))
        num = expanded(np.append(zeros, hidden), gain)
        rows.append(np.pad(num, (len(poles) + 1 - len(num), 0)))
    return rows[0] if len(rows) == 1 else np.array(rows), expanded(poles)


def tf2ss(num: Any, den: Any) -> tuple[Array, Array, Array, Array]:
    """Compute the controller canonical form of polynomials, with MATLAB's order of states.

    Parameters
    ----------
    num : array_like
        The numerator, or one a row for several outputs.
    den : array_like
        The denominator.

    Returns
    -------
    A, B, C, D : ndarray

    Examples
    --------
    >>> from robustl1.matlab import tf2ss
    >>> tf2ss(1, [1, 3, 2])[0]
    array([[-3., -2.],
           [ 1.,  0.]])
    """
    den = np.trim_zeros(real_array(den, "den").ravel(), "f")
    num, n = np.atleast_2d(real_array(plain(num), "num")), len(den) - 1
    if n < 0 or num[:, : -n - 1].any():
        raise PlantError(
            "den must be non-zero, and of at least the degree of num. Add a fast pole."
        )
    options.within_size_limit("The matrices", n * n, "Reduce the model first.")
    num, den = np.pad(num, ((0, 0), (n + 1, 0)))[:, -n - 1 :] / den[0], den / den[0]
    A = np.eye(n, k=-1)
    A[:1] = -den[1:]
    return A, np.eye(n, 1), num[:, 1:] - num[:, :1] * den[1:], num[:, :1]
