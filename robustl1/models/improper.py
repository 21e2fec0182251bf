"""Sums, products and inverses of forms that may be improper, as ``m s^2 + c s + k`` is.

Such a value is a tuple of terms: a proper form, and then the coefficients of ``s``, ``s^2`` and so
on, which have no states. In discrete time, read ``z`` for ``s``.
"""

from collections.abc import Iterable
from itertools import zip_longest

import numpy as np

from robustl1.models.form import Delay, Form, State, stacked
from robustl1.models.repetitions import reduced
from robustl1.systems.pencils import Improper
from robustl1.systems.realization import Array

Terms = tuple[Form, ...]


def tidy(terms: Iterable[Form]) -> Terms:
    """Reduced terms, without leading coefficients that are zero."""
    found = [reduced(term) for term in terms]
    while len(found) > 1 and not found[-1].M.any():
        found.pop()
    return tuple(found)


def is_fixed(terms: Terms) -> bool:
    """Whether a value has neither uncertain blocks nor delays."""
    return all(isinstance(symbol, State) for term in terms for symbol in term.symbols)


def fixed_value(terms: Terms) -> Improper:
    """A value without uncertain blocks as arrays, with its delays set to zero."""
    forms = [t.substituted(dict.fromkeys(t.having(Delay), Form.constant(1.0))) for t in terms]
    return Improper(forms[0].realization(), [form.M for form in forms[1:]])


def terms_of(system: Improper) -> Terms:
    """The value of some arrays."""
    return Form.system(system.proper), *map(Form.constant, system.powers)


def zeros(outputs: int, inputs: int) -> Form:
    """A matrix of zeros."""
    return Form.constant(np.zeros((outputs, inputs)))


def add(first: Terms, second: Terms) -> Terms:
    """The sum of two values of one shape."""
    return tidy(a + b for a, b in zip_longest(first, second, fillvalue=zeros(*first[0].shape)))


def multiply(left: Terms, right: Terms) -> Terms:
    """The product ``left @ right``."""
    total = _times_proper(left, right[0])
    if len(right) > 1:
        powers = (zeros(*right[0].shape), *right[1:])
        total = add(total, _transposed(_times_proper(_transposed(powers), left[0].T)))
        for i, coefficient in enumerate(left[1:], 1):
            shift = [zeros(*total[0].shape)] * i
            total = add(total, (*shift, *(coefficient @ term for term in powers)))
    return total


def _transposed(terms: Terms) -> Terms:
    return tuple(term.T for term in terms)


def _times_proper(left: Terms, G: Form) -> Terms:
    """The derivatives of the outputs of ``G`` are read from its states, which appear once."""
    degree, outputs = len(left) - 1, G.shape[0]
    if degree == 0:
        return tidy([left[0] @ G])
    states = G.having(State)
    n, S = len(states), G.opened(G.positions(State))
    A, readers = (
        reduced(S.select(slice(n), slice(n))),
        [reduced(S.select(slice(n, None), slice(n)))],
    )
    for _ in range(degree - 1):
        readers.append(reduced(readers[-1] @ A))
    rows = [[Form.constant(np.eye(n + outputs))], *([C, zeros(outputs, outputs)] for C in readers)]
    derivatives = reduced(stacked(rows) @ S)
    markov = derivatives.select(slice(n, None), slice(n, None))
    proper = stacked([left]) @ derivatives.closed(states)
    powers = (
        stacked([left[j:]]) @ markov.select(slice(outputs * (degree + 1 - j)))
        for j in range(1, degree + 1)
    )
    return tidy([proper, *powers])


def invert(terms: Terms, discrete: bool) -> Terms:
    """The inverse of a square value. Raises `numpy.linalg.LinAlgError` if none is found.

    A strictly proper value with blocks is first multiplied by ``s + a``, or by ``z``, until it is
    not. Each such factor leaves a hidden stable mode.
    """
    if is_fixed(terms):
        try:  # the states stay what they are, so that they can merge with their copies
            return tidy([_proper_inverse(terms)])
        except np.linalg.LinAlgError:
            return terms_of(fixed_value(terms).inverse())
    size, system = terms[0].shape[0], terms[0].realization()
    eye = Form.constant(np.eye(size))
    lead = eye.scaled(0.0 if discrete else system.radius or 1.0), eye
    for count in range(system.order + 1):
        if len(terms) > 1 or terms[0].parts[3].any():
            result = tidy([_proper_inverse(terms)])
            for _ in range(count):
                result = multiply(result, lead)
            return result
        terms = multiply(lead, terms)
    raise np.linalg.LinAlgError("The value is zero, or has a delay in every path.")


def _proper_inverse(terms: Terms) -> Form:
    """The companion form, in which every coefficient appears once."""
    degree, size = len(terms) - 1, terms[0].shape[0]
    if degree == 0:
        return terms[0].inverse()
    order = degree * size
    lower = [*(term.scaled(-1.0) for term in terms[:-1]), Form.constant(np.eye(size))]
    rows = [
        Form.constant(np.eye(order - size, order + size, size)),
        terms[-1].inverse() @ stacked([lower]),
        Form.constant(np.eye(size, order + size)),
    ]
    return stacked([[row] for row in rows]).integrated(order)


def evaluate(terms: Terms, point: complex) -> Array:
    """The nominal value at a complex point."""
    total = np.zeros(terms[0].shape, dtype=complex)
    for power, term in enumerate(terms):
        # The equation of a state is multiplied by s, so that it holds at s = 0 too.
        known = term.positions(State | Delay)
        (z, w), (A, B, C, D) = term.channels(known), term.parts
        symbols = [term.symbols[i] for i in known]
        left = np.diag([1.0 if isinstance(s, Delay) else point for s in symbols])
        right = np.array(
            [np.exp(-point * s.length) if isinstance(s, Delay) else 1.0 for s in symbols]
        )
        try:
            signals = np.linalg.solve(left - right[:, None] * A[z][:, w], right[:, None] * B[z])
        except np.linalg.LinAlgError:
            return total + np.inf
        total += point**power * (D + C[:, w] @ signals)
    return total
