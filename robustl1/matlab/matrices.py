"""Matrices and polynomials. A row or a column works wherever a list does."""

from functools import reduce
from typing import Any

import numpy as np
import scipy.linalg as sla

from robustl1.errors import OptionError, PlantError
from robustl1.files.objects import ModelArray
from robustl1.matlab.arguments import number, numbers, plain
from robustl1.matlab.lti import arithmetic, blocks
from robustl1.matlab.lti import operands as forms
from robustl1.matlab.lti.classes import gives_models
from robustl1.matlab.poles import pole
from robustl1.runtime import options
from robustl1.systems.realization import Array


def _shape(rows: Any, cols: Any) -> tuple[int, int]:
    rows, cols = plain(rows), plain(cols)
    if cols is None:
        rows, cols = rows if np.shape(rows) == (2,) else (rows, rows)
    shape = options.count("rows", rows, minimum=0), options.count("cols", cols, minimum=0)
    options.within_size_limit("The matrix", float(shape[0]) * shape[1], "Make it smaller.")
    return shape


def eye(rows: Any, cols: int | None = None) -> Array:
    """Build an identity matrix.

    Parameters
    ----------
    rows : int or (int, int)
        The number of rows, or the shape.
    cols : int, optional
        The number of columns. By default the matrix is square.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from robustl1.matlab import eye
    >>> eye(1, 2)
    array([[1., 0.]])
    """
    return np.eye(*_shape(rows, cols))


def zeros(rows: Any, cols: int | None = None) -> Array:
    """Build a matrix of zeros. The zeros of a system are ``zero(sys)``.

    Parameters
    ----------
    rows, cols
        As for `eye`.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from robustl1.matlab import zeros
    >>> zeros(2).shape
    (2, 2)
    """
    return np.zeros(_shape(rows, cols))


def ones(rows: Any, cols: int | None = None) -> Array:
    """Build a matrix of ones.

    Parameters
    ----------
    rows, cols
        As for `eye`.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from robustl1.matlab import ones
    >>> ones(1, 2)
    array([[1., 1.]])
    """
    return np.ones(_shape(rows, cols))


def size(x: Any, dim: int | None = None) -> Any:
    """Give the numbers of rows and columns, or of outputs and inputs. A flat list is a row.

    Parameters
    ----------
    x : model or array_like
        An array of models has their number as its third size.
    dim : int, optional
        Give only one size, counted from 1.

    Returns
    -------
    tuple of int, or int

    Examples
    --------
    >>> from robustl1.matlab import size, ss
    >>> size([1, 2, 3]), size(ss(-1, [1, 2], 1, 0), 2)
    ((1, 3), 2)
    """
    if isinstance(x, ModelArray):
        shape = (*x[0].shape, len(x))
    elif isinstance(x, str):
        shape = (1, len(x))
    elif arithmetic.holds_models(x):
        shape = arithmetic.operand(x).shape
    else:
        found = np.array(x, dtype=object).shape if isinstance(x, list | tuple) else np.shape(x)
        shape = (0, 0) if found == (0,) else (1,) * (2 - len(found)) + found
    if dim is None:
        return shape
    index = options.count("dim", dim) - 1
    return shape[index] if index < len(shape) else 1


def length(x: Any) -> int:
    """Give the largest size, or 0 for an empty matrix.

    Parameters
    ----------
    x : model or array_like
        The value.

    Returns
    -------
    int

    Examples
    --------
    >>> from robustl1.matlab import length, ones
    >>> length(ones(1, 5))
    5
    """
    return max(shape) if min(shape := size(x)) else 0


@gives_models
def diag(v: Any, k: int = 0) -> Any:
    """Build a diagonal matrix from a vector, or take the diagonal of a matrix.

    Parameters
    ----------
    v : array_like
        A list, a row or a column, which may hold models; or a matrix.
    k : int
        The diagonal, counted upward from the main one.

    Returns
    -------
    ndarray or model

    Examples
    --------
    >>> from robustl1.matlab import diag, ones
    >>> diag(ones(2, 1))
    array([[1., 0.],
           [0., 1.]])
    """
    if arithmetic.holds_models(v):
        whole = arithmetic.operand(v)
        if k or min(whole.shape) > 1:
            raise OptionError("Of models, diag takes a row or a column, and no k. Use sys[i, i].")
        return arithmetic.join(
            None, *(arithmetic.select(whole, at) for at in np.ndindex(whole.shape))
        )
    values = np.atleast_1d(plain(numbers("v", v)))
    if values.ndim == 1:
        _shape(len(values) + abs(k), None)
    return np.diag(values, k)


def conv(*polynomials: Any) -> Array:
    """Multiply polynomials, which is to convolve their coefficients.

    Parameters
    ----------
    *polynomials : array_like
        Lists, rows or columns. Their entries may be uncertain.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from robustl1.matlab import conv
    >>> conv([1, 1], [1, 2])
    array([1., 3., 2.])
    """
    arrays = (np.asarray(p) if arithmetic.holds_models(p) else numbers("p", p) for p in polynomials)
    vectors = [np.atleast_1d(plain(array)) for array in arrays]
    if len(vectors) < 2 or any(v.ndim > 1 or not v.size for v in vectors):
        raise OptionError("conv takes two or more vectors of coefficients.")
    return reduce(np.convolve, vectors, np.ones(1))


def roots(p: Any) -> Array:
    """Compute the roots of a polynomial.

    Parameters
    ----------
    p : array_like
        The coefficients, in descending powers.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from robustl1.matlab import roots
    >>> roots([[1, 3, 2]])
    array([-2., -1.])
    """
    vector = np.atleast_1d(plain(numbers("p", p)))
    if vector.ndim > 1 or not np.isfinite(vector).all():
        raise OptionError("p must be one vector of finite coefficients.")
    return np.roots(vector)


def eig(A: Any, B: Any = None, *, vectors: bool = False) -> Any:
    """Compute eigenvalues, or the poles of a model.

    Parameters
    ----------
    A : model or array_like
        A square matrix, or a model. Of an uncertain one, the nominal value is taken.
    B : array_like, optional
        The second matrix of ``A v = lambda B v``.
    vectors : bool
        Return ``V, D``, as MATLAB's ``[V, D] = eig(A)`` does.

    Returns
    -------
    ndarray, or two
        Those of a symmetric matrix are real, and rise.

    Examples
    --------
    >>> from robustl1.matlab import eig
    >>> eig([[2, 1], [1, 2]])
    array([1., 3.])
    """
    if arithmetic.holds_models(A) and arithmetic.is_uncertain(A := arithmetic.operand(A)):
        A = blocks.substituted(A, {})
    if forms.is_model(A) and B is None and not vectors:
        return pole(A)
    matrices = [arithmetic.operand(M, "Each matrix") for M in ([A] if B is None else [A, B])]
    if any(forms.is_model(M) or M.shape != matrices[0].shape[::-1] for M in matrices):
        raise PlantError("eig takes one model, or square matrices of one size.")
    if not np.isfinite(matrices).all():
        raise PlantError("The matrix has NaN or Inf in it. Check how it was computed.")
    symmetric = B is None and np.array_equal(matrices[0], matrices[0].conj().T)
    values, V = sla.eigh(*matrices) if symmetric else sla.eig(*matrices)
    values = values if values.imag.any() else values.real
    return (V, np.diag(values)) if vectors else values


@gives_models
def inv(sys: Any) -> Any:
    """Invert a square model or matrix. The result may be improper.

    Parameters
    ----------
    sys : model or array_like
        It must not be singular at every frequency.

    Returns
    -------
    model or ndarray

    Examples
    --------
    >>> from robustl1.matlab import dcgain, eye, inv, tf
    >>> dcgain(inv(tf("s") * eye(2) - [[-1, 1], [0, -2]]))
    array([[1. , 0.5],
           [0. , 0.5]])
    """
    return arithmetic.invert(sys)


def _scalars(*values: Any) -> list[Any]:
    return [plain(numbers("Each end", value)) for value in values]


def _count(num: Any) -> int:
    count = options.count("num", plain(num), minimum=0)
    _shape(count, 1)
    return count


def linspace(start: Any, stop: Any, num: Any = 100, *more: Any, **settings: Any) -> Any:
    """Give equally spaced numbers.

    Parameters
    ----------
    start, stop : float
        The first and the last.
    num : int
        How many. The default is MATLAB's, and not NumPy's 50.
    *more, **settings
        As for `numpy.linspace`.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from robustl1.matlab import linspace
    >>> linspace(0, 1, 3.0)
    array([0. , 0.5, 1. ])
    """
    start, stop = _scalars(start, stop)
    return np.linspace(start, stop, _count(num), *more, **settings)


def logspace(start: Any, stop: Any, num: Any = 50, *more: Any, **settings: Any) -> Any:
    """Give numbers whose logarithms are equally spaced.

    Parameters
    ----------
    start, stop : float
        The powers of ten of the first and the last. As in MATLAB, ``stop = pi`` ends at ``pi``.
    num : int
        How many.
    *more, **settings
        As for `numpy.logspace`.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from robustl1.matlab import logspace
    >>> logspace(-1, 1, 3)
    array([ 0.1,  1. , 10. ])
    """
    start, stop = _scalars(start, stop)
    stop = np.log10(np.pi) if np.array_equal(stop, np.pi) else stop
    return np.logspace(start, stop, _count(num), *more, **settings)


def colon(first: float, *rest: float) -> Array:
    """Give MATLAB's ``first:last`` or ``first:step:last``, which include the last.

    Parameters
    ----------
    first, *rest : float
        The first number, perhaps the step, and the last.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from robustl1.matlab import colon
    >>> colon(0, 0.1, 0.3)
    array([0. , 0.1, 0.2, 0.3])
    """
    if len(rest) not in (1, 2):
        raise OptionError("colon takes first, last or first, step, last.")
    first, step, last = (number("Each argument", x) for x in (first, *(1, *rest)[-2:]))
    steps = (last - first) / step if step else -1.0
    # MATLAB too counts a last number that rounding has put just beyond the end.
    count = np.floor(steps + 4 * np.finfo(float).eps * max(abs(first), abs(last)) / abs(step or 1))
    return np.asarray(first + step * np.arange(_count(max(count + 1, 0))))
