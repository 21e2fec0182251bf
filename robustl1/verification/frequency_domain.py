"""Enclosures of the H2 and H-infinity norms of a stable discrete system, in ball arithmetic.

By the bounded-real lemma (Boyd, El Ghaoui, Feron and Balakrishnan, "Linear Matrix Inequalities in
System and Control Theory"), the H-infinity norm is below ``g`` if some symmetric ``X`` has

    [[X - A' X A - C' C, -A' X B - C' D], [-B' X A - D' C, g^2 I - B' X B - D' D]] > 0.

``X`` is found by doubling on the Riccati equation, and the inequality is checked by elimination.
"""

import math
from collections.abc import Iterator

import numpy as np

from robustl1.systems.multiprecision import (
    EPS,
    Balls,
    BallSystem,
    balls,
    check_ball_time,
    rounded,
    solve,
)
from robustl1.systems.realization import TINY
from robustl1.verification.exact import Interval, Powers, identity, root, squared_norm

# Doubling takes one step for each bit of the slowest pole, and of the margin above the norm.
_MOST_DOUBLINGS = 200


def h2(system: BallSystem, powers: Powers, feedthrough: bool) -> Iterator[Interval]:
    """The H2 norm. What follows ``m`` samples is the same sum, seen through ``A^m``."""
    _, B, C, D = system
    direct, seen = squared_norm(D) * int(feedthrough), squared_norm(C)
    if powers.order == 0:
        yield root(direct)
        return
    for W, power in powers.gramians(B * B.transpose()):
        if (left := squared_norm(power)) < 0.5:
            energy = direct + powers.product(C, W, C.transpose()).trace()
            rest = seen * left * W.trace() / (1 - left)
            yield root(energy)[0], root(energy + rest)[1]
            if rest < EPS**2 * energy or rest < TINY:
                return


def gain_below(system: BallSystem, angle: float) -> float:
    """A lower bound on the largest singular value at ``exp(j angle)``."""
    import flint

    check_ball_time(system.A.nrows(), 6)  # a complex elimination
    A, B, C, D = map(flint.acb_mat, system)
    z, eye = flint.acb(0, angle).exp(), flint.acb_mat(identity(A.nrows()))
    G = D + C * solve(eye * z - A, B) if A.nrows() else D
    middle = np.array([complex(entry) for entry in G.entries()]).reshape(G.nrows(), G.ncols())
    if not np.isfinite(middle).all():
        return 0.0
    v = flint.acb_mat([[complex(entry)] for entry in np.linalg.svd(middle)[2][0].conj()])
    return root(_energy(G * v) / _energy(v))[0]


def _energy(v: Balls) -> Balls:
    return squared_norm(v.real) + squared_norm(v.imag)


def is_bounded_real(system: BallSystem, level: float, powers: Powers) -> bool:
    """Whether the H-infinity norm of a stable system is proved to be below ``level``."""
    import flint

    if not 0 < level < math.inf:
        return level == math.inf
    system = _unit_sized(system, level)
    A, B, C, D = system
    # The Riccati equation is solved with this to spare, so that the inequality is strict.
    spare = flint.arb(2) ** -(flint.ctx.prec // 2)
    try:
        X = _riccati(system, spare, powers)
    except np.linalg.LinAlgError:
        return False
    At, Bt, Ct, Dt = (M.transpose() for M in system)
    corner = X - powers.product(At, X, A) - Ct * C
    side, last = -(Bt * X * A + Dt * C), identity(B.ncols()) - Bt * X * B - Dt * D
    rows = [
        left + right
        for pair in ((last, side), (side.transpose(), corner))
        for left, right in zip(*(M.tolist() for M in pair), strict=True)
    ]
    return _is_positive_definite(np.array(rows, dtype=object), powers)


def _unit_sized(system: BallSystem, level: float) -> BallSystem:
    """The system over ``level``, with ``B`` and ``C`` of one size."""
    A, B, C, D = system
    sizes = [float(np.abs(rounded(M)[0]).max(initial=0.0)) or 1.0 for M in (B, C)]
    share = math.sqrt(sizes[1] / level) / math.sqrt(sizes[0])
    return BallSystem(A, B * share, C / share / level, D / level)


def _riccati(system: BallSystem, spare: Balls, powers: Powers) -> Balls:
    """The limit of ``X <- A' X (I - G X)^-1 A + Q``, on midpoints. It needs no proof."""
    A, B, C, D = system
    n, Dt = A.nrows(), D.transpose()
    if n == 0:
        return A
    eye, inputs = identity(n), identity(B.ncols())
    inverse = solve(inputs * (1 - spare) - Dt * D, inputs)
    A, G = (A + B * inverse * Dt * C).mid(), (B * inverse * B.transpose()).mid()
    X = (C.transpose() * (C + D * inverse * Dt * C) + eye * spare).mid()
    for _ in range(_MOST_DOUBLINGS):
        check_ball_time(n, 3)
        try:
            moved = (eye - powers.product(G, X)).solve(eye, algorithm="approx").mid()
        except ZeroDivisionError:
            break
        forward, At = powers.product(moved, A).mid(), A.transpose()
        G, X = G + powers.product(A, moved, G, At), X + powers.product(At, X, forward)
        A, G, X = powers.product(A, forward).mid(), G.mid(), X.mid()
        # Above the norm, X only grows. Its first fall shows that the level is too low.
        if squared_norm(A) < spare**2 or not all(X[i, i] > 0 for i in range(n)):
            break
    return ((X + X.transpose()) / 2).mid()


def _is_positive_definite(M: np.ndarray, powers: Powers) -> bool:
    """Whether every pivot of the elimination is proved positive."""
    while len(M):
        powers.budget.checkpoint()
        if not M[0, 0] > 0:
            return False
        M = M[1:, 1:] - np.outer(M[1:, 0] / M[0, 0], M[1:, 0])
    return True


def series(outer: BallSystem, inner: BallSystem) -> BallSystem:
    """``outer @ inner``."""
    first, second = _embeddings(outer, inner)
    A = _diagonal(outer, inner) + first * outer.B * inner.C * second.transpose()
    C = outer.C * first.transpose() + outer.D * inner.C * second.transpose()
    return BallSystem(A, first * outer.B * inner.D + second * inner.B, C, outer.D * inner.D)


def difference(one: BallSystem, other: BallSystem) -> BallSystem:
    """``one - other``."""
    first, second = _embeddings(one, other)
    B, C = (
        first * one.B + second * other.B,
        one.C * first.transpose() - other.C * second.transpose(),
    )
    return BallSystem(_diagonal(one, other), B, C, one.D - other.D)


def _embeddings(one: BallSystem, other: BallSystem) -> tuple[Balls, Balls]:
    eye = np.eye(one.A.nrows() + other.A.nrows())
    return balls(eye[:, : one.A.nrows()]), balls(eye[:, one.A.nrows() :])


def _diagonal(one: BallSystem, other: BallSystem) -> Balls:
    first, second = _embeddings(one, other)
    return first * one.A * first.transpose() + second * other.A * second.transpose()
