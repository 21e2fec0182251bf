"""Loops and their gains in decimals of 100 digits. It shares no code with the toolbox."""

import functools
from decimal import Decimal, localcontext

import control as ct
import numpy as np

decimals = np.vectorize(lambda x: Decimal(float(x)), otypes=[object])


def precise(function):
    @functools.wraps(function)
    def wrapped(*arguments):
        with localcontext(prec=100, Emax=10**9, Emin=-(10**9)):
            return function(*arguments)

    return wrapped


def solve(M, R):
    """Gaussian elimination with pivoting."""
    both, n = np.hstack([M, R]), len(M)
    for i in range(n):
        pivot = max(range(i, n), key=lambda k: abs(both[k, i]))
        both[[i, pivot]] = both[[pivot, i]]
        both[i] = both[i] / both[i, i]
        for k in set(range(n)) - {i}:
            both[k] = both[k] - both[k, i] * both[i]
    return both[:, n:]


@precise
def matrices(sys):
    """A, B, C, D of a state-space system or a SISO transfer function."""
    if isinstance(sys, ct.StateSpace):
        return tuple(decimals(M) for M in (sys.A, sys.B, sys.C, sys.D))
    num, den = sys.num[0][0], sys.den[0][0]
    num, den = decimals(np.pad(num, (len(den) - len(num), 0))), decimals(den)
    num, den, n = num / den[0], den / den[0], len(den) - 1
    A = decimals(np.eye(n, k=-1))
    A[0] = -den[1:]
    return A, decimals(np.eye(n, 1)), (num[1:] - num[0] * den[1:])[None], num[None, :1]


@precise
def loop(P, K):
    """A, B, C, D of P with u = K y."""
    (A, B, C, D), (a, b, c, d) = matrices(P), matrices(K)
    n, m, nz, nw = len(A), len(a), len(D) - d.shape[1], D.shape[1] - len(d)

    def zero(*shape):
        return decimals(np.zeros(shape))

    y = np.hstack([C[nz:], zero(d.shape[1], m), D[nz:, :nw]])
    u = d @ y + np.hstack([zero(len(d), n), c, zero(len(d), nw)])
    u = solve(decimals(np.eye(len(d))) - d @ D[nz:, nw:], u)
    top = np.hstack([A, zero(n, m), B[:, :nw]]) + B[:, nw:] @ u
    X = np.vstack([top, np.hstack([zero(m, n), a, zero(m, nw)]) + b @ (y + D[nz:, nw:] @ u)])
    Z = np.hstack([C[:nz], zero(nz, m), D[:nz, :nw]]) + D[:nz, nw:] @ u
    return X[:, : n + m], X[:, n + m :], Z[:, : n + m], Z[:, n + m :]


@precise
def radius(A):
    """The spectral radius, as the 2^60-th root of the size of A^(2^60)."""
    log = Decimal(0)
    for k in range(60):
        if (size := abs(A).max()) == 0:
            return 0.0
        log, A = log + size.ln() / 2**k, (A / size) @ (A / size)
    return float(log.exp())


@precise
def impulse(system, length):
    """Markov parameters, rounded at the very end, as (outputs, inputs, samples)."""
    A, x, C, D = system
    response = [D]
    for _ in range(length - 1):
        response.append(C @ x)
        x = A @ x
    return np.stack(response, axis=2).astype(float)


@precise
def at(system, point):
    """The transfer matrix at a complex point."""
    (A, B, C, D), eye = system, np.eye(len(system[0]))
    real, imaginary = decimals(point.real * eye) - A, decimals(point.imag * eye)
    X = solve(np.block([[real, -imaginary], [imaginary, real]]), np.vstack([B, 0 * B]))
    return (C @ X[: len(A)] + D).astype(float) + 1j * (C @ X[len(A) :]).astype(float)


@precise
def discrete_twin(system, rate):
    """The bilinear map of a continuous system, scaled to keep its stability and H2 norm."""
    (A, B, C, D), rate = system, Decimal(rate)
    eye = decimals(np.eye(len(A)))
    inverse = solve(rate * eye - A, eye)
    return 2 * rate * inverse - eye, (2 * rate).sqrt() * inverse @ B, C, D


@precise
def h2(system):
    """The H2 norm of a stable discrete system."""
    A, B, C, D = system
    W = B @ B.T
    while abs(A).max() > Decimal("1e-50"):
        W, A = W + A @ W @ A.T, A @ A
    return float((np.trace(C @ W @ C.T) + (D * D).sum()).sqrt())


@precise
def sampled(system, period):
    """The zero-order hold of a continuous system."""
    A, B, C, D = system
    M = np.vstack([np.hstack([A, B]), 0 * np.hstack([B.T, D.T @ D])]) * Decimal(period) / 2**100
    increment = M + M @ M / 2 + M @ M @ M / 6
    for _ in range(100):
        increment = 2 * increment + increment @ increment
    n = len(A)
    return increment[:n, :n] + decimals(np.eye(n)), increment[:n, n:], C, D
