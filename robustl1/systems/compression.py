"""Low-order versions of a long FIR ``Q``, by balanced truncation.

A shift register is input-normal, so balanced truncation projects it onto the leading right
singular vectors of its Hankel matrix. A projection of the shift is stable for any orthonormal
basis, so those vectors may be approximate: a randomized range finder supplies them. The same holds
if the register ends in a chain of Kautz functions, whose coordinates are then the last taps.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.linalg as sla

from robustl1.systems.convolution import correlate
from robustl1.systems.kautz import KautzBasis
from robustl1.systems.realization import Array, Realization

#: The highest order that is tried.
MAX_ORDER = 512
_BASIS_ENTRIES = 20_000_000
_DENSE_ENTRIES = 1 << 20


Products = tuple[Callable[[Array], Array], Callable[[Array], Array]]


def _hankel(taps: Array) -> Products:
    """Products with the Hankel matrix of ``taps`` and with its transpose."""
    outputs, inputs, length = taps.shape
    if taps.size * length <= _DENSE_ENTRIES:
        padded = np.concatenate([taps, np.zeros_like(taps)], axis=2)
        blocks = np.lib.stride_tricks.sliding_window_view(padded, length, axis=2)[:, :, :length]
        matrix = blocks.transpose(0, 2, 1, 3).reshape(outputs * length, inputs * length)
        return matrix.dot, matrix.T.dot

    def product(sequence: Array, X: Array) -> Array:
        columns = X.T.reshape(X.shape[1], -1, length)
        step = max(1, _DENSE_ENTRIES // len(X))
        pieces = [
            correlate(columns[k : k + step].transpose(1, 0, 2), sequence)
            for k in range(0, len(columns), step)
        ]
        return np.concatenate(pieces).reshape(X.shape[1], -1).T

    return lambda X: product(taps.transpose(1, 0, 2), X), lambda Y: product(taps, Y)


def _hankel_with_tail(taps: Array, tail: KautzBasis) -> Products:
    """The same in the coordinates of a head and a tail."""
    head = taps.shape[2] - len(tail)
    longer = tail.unrolled(taps, head)
    # The coordinates of the tail, after it is advanced by each sample of the head and each function
    advanced, step = taps[:, :, None, head:], tail.shift
    while advanced.shape[2] < head:
        advanced, step = np.concatenate([advanced, advanced @ step], axis=2), step @ step
    last = np.tensordot(longer[:, :, 2 * head :], tail.products, (2, 1))
    edge = np.concatenate([advanced[:, :, :head], last], axis=2)

    def product(corner: Callable[[Array], Array], edge: Array, X: Array) -> Array:
        X = X.reshape(edge.shape[1], -1, X.shape[1])
        padded = np.concatenate([X[:, :head], np.zeros_like(X[:, :head])], axis=1)
        top = corner(padded.reshape(-1, X.shape[2])).reshape(len(edge), 2 * head, -1)[:, :head]
        top = top + np.tensordot(edge[:, :, :head], X[:, head:], ((1, 3), (0, 1)))
        bottom = np.tensordot(edge, X, ((1, 2), (0, 1)))
        return np.concatenate([top, bottom], axis=1).reshape(-1, X.shape[2])

    forward, backward = _hankel(longer[:, :, : 2 * head])
    return partial(product, forward, edge), partial(product, backward, edge.swapaxes(0, 1))


def balanced_model(taps: Array, order: int, tail: KautzBasis | None = None) -> Realization:
    """A stable model of at most ``order`` states, sorted so that `leading` truncates it."""
    outputs, inputs, length = taps.shape
    if outputs < inputs:
        return balanced_model(taps.transpose(1, 0, 2), order, tail).T
    taps, length = taps.astype(float), length - 1
    order = min(order, inputs * length)
    if order == 0:
        return Realization.static(taps[:, :, 0])
    forward, backward = _hankel_with_tail(taps[:, :, 1:], tail) if tail else _hankel(taps[:, :, 1:])
    probes = np.random.default_rng(0).standard_normal((inputs * length, order))
    # Between the two products, a triangular factor keeps the columns apart at a third of the cost.
    spread = sla.lu(forward(probes), permute_l=True, overwrite_a=True, check_finite=False)[0]
    basis = sla.qr(backward(spread), mode="economic", overwrite_a=True, check_finite=False)[0]
    image = forward(basis)
    basis = basis @ np.linalg.eigh(image.T @ image)[1][:, ::-1]
    shaped = basis.reshape(inputs, length, order)
    head = length - len(tail or ())
    A = sum(register[1:head].T @ register[: head - 1] for register in shaped)
    for register in shaped if tail else ():
        assert tail is not None
        moved = tail.shift @ register[head:] + np.outer(tail.start, register[head - 1])
        A = A + register[head:].T @ moved
    C = taps[:, :, 1:].reshape(outputs, -1) @ basis
    return Realization(np.asarray(A), shaped[:, 0].T.copy(), C, taps[:, :, 0])


def leading(model: Realization, order: int) -> Realization:
    """The truncation of a `balanced_model` to its first states. It is stable."""
    return Realization(model.A[:order, :order], model.B[:order], model.C[:, :order], model.D)


def _models(taps: Array, tail: KautzBasis | None, first: int, most: int) -> Iterator[Realization]:
    exact = min(taps.shape[:2]) * (taps.shape[2] - 1)
    most = min(most, exact, _BASIS_ENTRIES // (max(taps.shape[:2]) * taps.shape[2]))
    order = first
    while order < most:
        yield balanced_model(taps, order, tail)
        order *= 2
    yield balanced_model(taps, most, tail)


def compress(
    taps: Array,
    excess: Callable[[Realization], float],
    *,
    tail: KautzBasis | None = None,
    first: int = 32,
    most: int = MAX_ORDER,
    keep_trying: Callable[[], bool] = lambda: True,
    refit: Callable[[Realization], Realization] | None = None,
) -> Realization:
    """A low-order ``Q`` with ``excess(Q) <= 0``, or else the one with the least excess.

    Models of ``first`` states, then twice as many and so on, are tried while ``keep_trying()``.
    The first that passes is cut down by bisection, to within a fifth of its lowest order. One
    that fails gets a second chance through ``refit``.
    """
    best, least = Realization.static(taps[:, :, 0]), np.inf
    failed = -1
    for model in _models(taps, tail, first, most):
        value = excess(model)
        if (
            value > 0
            and refit
            and keep_trying()
            and (better := excess(fit := refit(model))) < value
        ):
            model, value = fit, better
            if value <= 0:
                return model
        if value < least:
            best, least = model, value
        if value <= 0 or not keep_trying():
            break
        failed = model.order * 3 // 4
    model = best
    while least <= 0 and best.order - failed > max(1, best.order // 5):
        candidate = leading(model, (failed + best.order) // 2)
        if excess(candidate) <= 0:
            best = candidate
        else:
            failed = candidate.order
    return best
