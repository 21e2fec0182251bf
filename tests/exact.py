"""Loops and their gains with 100 digits. It shares no code with the toolbox.

A system is A, B, C, D as arrays of FLINT numbers, of which only the midpoints are used.
"""

import functools

import control as ct
import flint
import numpy as np
from flint import arb, arb_mat

BITS = 340
numbers = np.vectorize(lambda x: arb(float(x)), otypes=[object])


def precise(function):
    @functools.wraps(function)
    def wrapped(*arguments):
        before, flint.ctx.prec = flint.ctx.prec, BITS
        try:
            return function(*arguments)
        finally:
            flint.ctx.prec = before

    return wrapped


def packed(M):
    return arb_mat(*M.shape, list(M.flat)).mid()


def unpacked(M, dtype=object):
    return np.array(M.mid().entries(), dtype=dtype).reshape(M.nrows(), M.ncols())


def eye(n):
    return numbers(np.eye(n))


def solve(M, R):
    return unpacked(packed(M).solve(packed(R), algorithm="approx"))


@precise
def matrices(sys):
    """A, B, C, D of a state-space system or a SISO transfer function."""
    if isinstance(sys, ct.StateSpace):
        return tuple(numbers(M) for M in (sys.A, sys.B, sys.C, sys.D))
    num, den = sys.num[0][0], sys.den[0][0]
    num, den = numbers(np.pad(num, (len(den) - len(num), 0))), numbers(den)
    num, den, n = num / den[0], den / den[0], len(den) - 1
    A = numbers(np.eye(n, k=-1))
    A[0] = -den[1:]
    return A, numbers(np.eye(n, 1)), (num[1:] - den[1:] * num[0])[None], num[None, :1]


@precise
def loop(P, K):
    """A, B, C, D of P with u = K y."""
    (A, B, C, D), (a, b, c, d) = matrices(P), matrices(K)
    n, m, nz, nw = len(A), len(a), len(D) - d.shape[1], D.shape[1] - len(d)

    def zero(*shape):
        return numbers(np.zeros(shape))

    y = np.hstack([C[nz:], zero(d.shape[1], m), D[nz:, :nw]])
    u = d @ y + np.hstack([zero(len(d), n), c, zero(len(d), nw)])
    u = solve(eye(len(d)) - d @ D[nz:, nw:], u)
    top = np.hstack([A, zero(n, m), B[:, :nw]]) + B[:, nw:] @ u
    X = np.vstack([top, np.hstack([zero(m, n), a, zero(m, nw)]) + b @ (y + D[nz:, nw:] @ u)])
    Z = np.hstack([C[:nz], zero(nz, m), D[:nz, :nw]]) + D[:nz, nw:] @ u
    return X[:, : n + m], X[:, n + m :], Z[:, : n + m], Z[:, n + m :]


def _roots_of_powers(A):
    """Logarithms of bounds on the spectral radius: the 2^k-th root of the norm of A^(2^k)."""
    A = packed(A)
    for k in range(61):
        size = sum((entry * entry for entry in A.entries()), arb(0)).mid()
        yield float(size.log() / 2 ** (k + 1)) if size > 0 else -np.inf
        A = (A * A).mid()


@precise
def radius(A):
    """The spectral radius."""
    return float(np.exp(list(_roots_of_powers(A))[-1]))


@precise
def is_stable(A):
    """Whether the spectral radius is below 1."""
    return any(log < 0 for log in _roots_of_powers(A))


@precise
def impulse(system, length):
    """Markov parameters, rounded at the very end, as (outputs, inputs, samples)."""
    A, B, C, D = system
    doublings = int(length).bit_length() // 2
    A, row, x, rows, cols = packed(A), packed(C), packed(B), [], []
    for _ in range(2**doublings):
        rows.append(unpacked(row))
        row = (row * A).mid()
    for _ in range(doublings):
        A = (A * A).mid()
    for _ in range(length // len(rows) + 1):
        cols.append(unpacked(x))
        x = (A * x).mid()
    h = unpacked(packed(np.vstack(rows)) * packed(np.hstack(cols)), float)
    h = h.reshape(len(rows), len(D), len(cols), -1).transpose(1, 3, 2, 0).reshape(*D.shape, -1)
    return np.dstack([D.astype(float), h[:, :, : length - 1]])


@precise
def at(system, point):
    """The transfer matrix at a complex point."""
    (A, B, C, D), one = system, np.eye(len(system[0]))
    real, imaginary = numbers(point.real * one) - A, numbers(point.imag * one)
    X = solve(np.block([[real, -imaginary], [imaginary, real]]), np.vstack([B, 0 * B]))
    return (C @ X[: len(A)] + D).astype(float) + 1j * (C @ X[len(A) :]).astype(float)


@precise
def discrete_twin(system, rate):
    """The bilinear map of a continuous system, scaled to keep its stability and H2 norm."""
    (A, B, C, D), rate, one = system, arb(rate), eye(len(system[0]))
    inverse = solve(one * rate - A, one)
    return inverse * (2 * rate) - one, inverse @ B * (2 * rate).sqrt(), C, D


@precise
def h2(system):
    """The H2 norm of a stable discrete system."""
    A, B, C, D = map(packed, system)
    W = B * B.transpose()
    while any(abs(entry) > 1e-50 for entry in A.entries()):
        W, A = (W + A * W * A.transpose()).mid(), (A * A).mid()
    return float((C * W * C.transpose() + D * D.transpose()).trace().mid()) ** 0.5


@precise
def sampled(system, period):
    """The zero-order hold of a continuous system."""
    A, B, C, D = system
    M = np.vstack([np.hstack([A, B]), 0 * np.hstack([B.T, D.T @ D])]) * arb(period)
    held, n = unpacked(packed(M).exp()), len(A)
    return held[:n, :n], held[:n, n:], C, D


@precise
def characteristic_polynomial(A):
    """Its coefficients, from the highest power down."""
    return np.array(packed(A).charpoly().coeffs()[::-1], dtype=float)
