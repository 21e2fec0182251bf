"""A triangular model of a stable system, with a bound on how far the exact system is from it.

In the model's coordinates the exact system is ``(T + E, B + F, C + G, D + H)``. The errors hold the
radii of the given entries and the residual of the Schur form. By Schur's test ``E = P X Q`` with
``|X|_2 <= 1``, where ``P^2`` and ``Q^2`` are weighted row and column sums of ``|E|``. The system is
stable, by the small-gain theorem (Desoer and Vidyasagar, "Feedback Systems: Input-Output
Properties"), if

    v = sum |Q T^k P| < 1,

and ``E`` then moves the l1 norm of a channel by at most ``sum |c T^k P| sum |Q T^k b| / (1 - v)``.
That bounds the change of every other gain too. Each sum comes from Gramians, by Cauchy-Schwarz on
spans of time that double. In continuous time the sums are integrals.

Measuring the model rounds as well. That is charged to the same errors, at ``sqrt(n) eps`` for each
product (Higham and Mary, "A New Approach to Probabilistic Rounding Error Analysis").
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as sla
from numpy.typing import ArrayLike

from robustl1.runtime.budget import EIGENVALUES, check_time
from robustl1.systems.multiprecision import EPS
from robustl1.systems.powers import Span, spans
from robustl1.systems.realization import Array, Realization, SchurForm, growth
from robustl1.systems.twofold import leading_part

# The largest loop gain v that is accepted. The rest of the way to 1 covers its own rounding.
_SMALL_GAIN = 0.25
# The sums are raised by this factor, for their tails and for sampling an integral.
_SAFETY = 1.125
# A first-order estimate of a pole's error is trusted after it is multiplied by this.
_FIRST_ORDER = 10.0
# The rows of a triangular matrix that are multiplied at once
_BLOCK = 96
#: Up to this order, a pass in ball arithmetic costs about as much as a measurement.
CHEAP_ORDER = 40
#: No tolerance asks for a smaller share of rounding errors in a gain than this.
LEAST_SHARE = 1e-9


class SignalBounds(NamedTuple):
    """What the bounds need of the outputs, or of the inputs, which are the transpose's outputs."""

    #: The diagonal of ``P``.
    weights: Array
    #: For each output, the l1 and l2 norms of ``|c T^k P|``.
    l1: Array
    l2: Array
    #: For each output, a bound on ``|g Q^-1|``.
    slack: Array

    def select(self, chosen: Any) -> SignalBounds:
        """Some of the outputs."""
        return SignalBounds(self.weights, self.l1[chosen], self.l2[chosen], self.slack[chosen])

    def scaled(self, factors: Array) -> SignalBounds:
        """The outputs times positive factors."""
        return SignalBounds(
            self.weights, factors * self.l1, factors * self.l2, factors * self.slack
        )


@dataclass(frozen=True, eq=False)
class Enclosure:
    """A stable system in real Schur form, and how far an exact system is from it."""

    triangular: Realization
    poles: Array
    outputs: SignalBounds
    inputs: SignalBounds
    #: The l1 and l2 norms of ``|Q T^k P|``. The first is the small gain ``v``.
    gain: float
    energy: float
    #: A bound on ``H``, and on the l1 norm of any error that ``outputs`` and ``inputs`` leave out.
    direct: Array

    @cached_property
    def model(self) -> Realization:
        """`triangular`, knowing that it is its own Schur form."""
        return self.triangular.with_poles(self.poles)

    @cached_property
    def error(self) -> Array:
        """For each channel, a bound on the l1 norm of the difference from the exact system."""
        return self.error_within(self.outputs.l1, self.inputs.l1)

    def error_within(self, y: Array, x: Array) -> Array:
        """The error where ``|c (z I - T)^-1 P| <= y`` and ``|Q (z I - T)^-1 b| <= x``."""
        g, f, v = self.outputs.slack[:, None], self.inputs.slack, self.gain
        return self.direct + g * x + (y[:, None] + g * v) * (f + (x + v * f) / (1 - v))

    @property
    def h2_error(self) -> Array:
        """A bound on the H2 norm of each difference, apart from `direct`."""
        return self._mixed_error(self.inputs.l1, self.gain)

    @property
    def sample_error(self) -> Array:
        """A bound on the largest sample of each difference, in discrete time."""
        return self.direct + self._mixed_error(self.inputs.l2, self.energy)

    def _mixed_error(self, x: Array, v: float) -> Array:
        g, f = self.outputs.slack[:, None], self.inputs.slack
        seen = self.outputs.l2[:, None] + g * self.energy
        return g * self.inputs.l2 + seen * (f + (x + v * f) / (1 - self.gain))

    def decay(self, x: Array) -> Array:
        """A bound on the l1 norm of each output of the model, from each column of states."""
        return self.outputs.l1[:, None] * lengths(x / self.outputs.weights[:, None])

    @property
    def T(self) -> Enclosure:
        """The enclosure of the transposed system. Reversing the states keeps it triangular."""
        s = self.triangular.T
        flipped = Realization(s.A[::-1, ::-1].copy(), s.B[::-1].copy(), s.C[:, ::-1].copy(), s.D)
        one, two = (
            side._replace(weights=side.weights[::-1]) for side in (self.inputs, self.outputs)
        )
        return Enclosure(flipped, self.poles[::-1], one, two, self.gain, self.energy, self.direct.T)

    def select(self, rows: Any = slice(None), cols: Any = slice(None)) -> Enclosure:
        """The enclosure of some outputs and inputs."""
        return replace(
            self,
            triangular=self.triangular.select(rows, cols),
            outputs=self.outputs.select(rows),
            inputs=self.inputs.select(cols),
            direct=self.direct[rows][:, cols],
        )

    def scaled(self, rows: ArrayLike = 1.0, cols: ArrayLike = 1.0) -> Enclosure:
        """The enclosure of ``diag(rows) @ system @ diag(cols)``."""
        left, right = np.abs(np.ravel(rows)), np.abs(np.ravel(cols))
        return replace(
            self,
            triangular=self.triangular.scaled(rows, cols),
            outputs=self.outputs.scaled(left),
            inputs=self.inputs.scaled(right),
            direct=left[:, None] * self.direct * right,
        )

    def suffices(self, error: ArrayLike, value: ArrayLike, tol: float) -> bool:
        """Whether rounding is so small a share of some values that a better model is not worth it.

        The share grows with the order, because the bound and the cost of that model both do.
        """
        share = max(tol, LEAST_SHARE * max(1.0, len(self.poles) / CHEAP_ORDER) ** 4)
        return bool(np.all(np.asarray(error) <= share * np.asarray(value)))


def lengths(M: Array) -> Array:
    """The 2-norm of each column, in any units: no square overflows or underflows."""
    return np.hypot.reduce(M, axis=0, initial=0.0)


def schur_errors(system: Realization, radii: Realization, form: SchurForm) -> Realization:
    """Entrywise bounds on ``E``, ``F``, ``G`` and ``H``."""
    even, radii = system.rescaled_states(form.scale), radii.rescaled_states(form.scale)
    model, Z, n = form.system, form.Z, system.order
    check_time(n, 16)
    sizes, unit = np.abs(Z), (n + 2) * EPS / 2
    # [E, F] = Z^-1 ([A Z, B] - Z [T, B_model]), in which the difference is all rounding error.
    head, tail, doubt = _split_product(Z, np.hstack([model.A, model.B]))
    other_head, other_tail, other_doubt = _split_product(even.A, Z)
    head[:, :n] -= other_head
    head[:, n:] -= even.B
    tail[:, :n] -= other_tail
    doubt[:, :n] += other_doubt + radii.A @ sizes
    doubt[:, n:] += radii.B
    residual = head + tail
    doubt += unit * (np.abs(head) + np.abs(tail))
    errors = np.abs(Z.T @ residual) + sizes.T @ doubt
    if np.count_nonzero(Z) > n:  # Z' is the inverse of Z only to rounding error
        defect = np.abs(Z.T @ Z - np.eye(n)).sum(axis=1).max() + n * unit
        errors += 2 * defect * errors.max(axis=0)
    G = (unit * np.abs(even.C) + radii.C) @ sizes
    return Realization(errors[:, :n], errors[:, n:], G, radii.D)


def _split_product(X: Array, Y: Array) -> tuple[Array, Array, Array]:
    """``X Y`` as an exact head and a small tail, and a bound on the tail's error.

    The heads of the factors are so short that their product does not round.
    """
    X_head, Y_head = leading_part(X, 1, len(Y)), leading_part(Y, 0, len(Y))
    left, right = np.hstack([X_head, X - X_head]), np.vstack([Y - Y_head, Y])
    return X_head @ Y_head, left @ right, (len(Y) + 1) * EPS * (np.abs(left) @ np.abs(right))


def enclose(form: SchurForm, errors: Realization, discrete: bool) -> Enclosure | None:
    """The enclosure around a Schur form, or ``None`` unless it proves stability."""
    model, poles = form.system, form.poles
    if not np.all(growth(poles, np.abs(poles), discrete) < 0):
        return None
    if not (poles.any() or np.tril(errors.A).any()):
        return _enclose_finite(form, errors)
    doubling = list(spans(model.A, discrete))
    unit = math.sqrt(model.order) * EPS
    # A slow state amplifies its errors most, so those that it shares count toward the faster one.
    weights = 1 / np.sqrt(1 - np.abs(poles) if discrete else -poles.real)
    rows, cols = _squaring_errors(doubling, weights)
    left = np.sqrt((errors.A @ weights + unit * rows) / weights)
    right = np.sqrt((weights @ errors.A + unit * cols) / weights)
    last = doubling[-1].step
    rest = max(np.linalg.norm(last * w / w[:, None]) for w in (left, 1 / right))
    (y, y2), (v, v2) = _sums(doubling, model.C, left, right, transposed=False)
    if not (v <= _SMALL_GAIN and rest <= (_SAFETY - 1) / 4):
        return None
    (x, x2), _ = _sums(doubling, model.B.T, right, left, transposed=True)
    f = lengths((errors.B + unit * np.abs(model.B)) / left[:, None])
    g = lengths(((errors.C + unit * np.abs(model.C)) / right).T)
    sides, direct = (
        (SignalBounds(left, y, y2, g), SignalBounds(right, x, x2, f)),
        errors.D + unit * np.abs(model.D),
    )
    enclosure = Enclosure(model, poles, *sides, v, v2, direct)
    return enclosure if np.isfinite(enclosure.error).all() else None


def _squaring_errors(doubling: list[Span], weights: Array) -> tuple[Array, Array]:
    """Weighted row and column sums of what the squarings round, per unit of time and roundoff."""
    # A sample rounds the state itself, and a doubled increment has a linear term.
    rows = cols = weights * (doubling[0].increment is None)
    linear = 2 * (weights - rows)
    for span in doubling:
        M = np.abs(span.step if span.increment is None else span.increment)
        rows = rows + M @ ((M @ weights + linear) / (2 * span.width))
        cols = cols + ((weights @ M + linear) / (2 * span.width)) @ M
    return rows, cols


def _sums(
    doubling: list[Span], C: Array, inner: Array, outer: Array, transposed: bool
) -> tuple[tuple[Array, Array], tuple[float, float]]:
    """The l1 and l2 norms of ``|c T^k P|`` for each row of ``C``, and of ``|Q T^k P|``.

    ``P`` and ``Q`` have the diagonals ``inner`` and ``outer``.
    """
    units = lengths(C.T)
    C, W = C / np.where(units > 0, units, 1.0)[:, None], np.diag(inner**2 * doubling[0].width)
    seen, diagonals = [C @ W], [W.diagonal().copy()]
    for span in doubling[:-1]:
        added = _congruence(span.step, W, transposed)
        W += added
        seen.append(C @ added)
        diagonals.append(added.diagonal().copy())
    widths = np.array([span.width for span in doubling[:1] + doubling[:-1]])
    energies = np.abs(
        np.column_stack([(np.array(seen) * C).sum(axis=2), np.array(diagonals) @ outer**2])
    )
    l1, l2 = _SAFETY * np.sqrt(widths) @ np.sqrt(energies), _SAFETY * np.sqrt(energies.sum(axis=0))
    return (units * l1[:-1], units * l2[:-1]), (float(l1[-1]), float(l2[-1]))


def _congruence(T: Array, W: Array, transposed: bool) -> Array:
    """``T W T'``, or ``T' W T``, for a quasi-triangular ``T`` and a symmetric ``W``.

    A large product leaves out the zeros and one triangle, which are three quarters of the work.
    """
    n = len(T)
    if n < 2 * _BLOCK:
        return T.T @ W @ T if transposed else T @ W @ T.T
    check_time(n, 1)
    if transposed:  # with the states reversed, the transpose is quasi-triangular too
        return _congruence(T.T[::-1, ::-1].copy(), W[::-1, ::-1].copy(), False)[::-1, ::-1]
    half, whole = np.zeros((n, n)), np.empty((n, n))
    for start in range(0, n, _BLOCK):
        rows, end, reach = slice(start, start + _BLOCK), start + _BLOCK, max(start - 1, 0)
        half[rows, reach:] = T[rows, reach:] @ W[reach:, reach:]
        whole[:end, rows] = half[:end, reach:] @ T[rows, reach:].T
        whole[rows, :start] = whole[:start, rows].T
    return whole


def _enclose_finite(form: SchurForm, errors: Realization) -> Enclosure | None:
    """The enclosure of a system without feedback, whose errors can be followed entry by entry."""
    model, n = form.system, form.system.order
    unit, T = n * EPS, np.abs(model.A)
    terms = max(np.count_nonzero(T, axis=axis).max(initial=0) for axis in (0, 1))
    E = errors.A + terms * EPS * T
    F, G = errors.B + unit * np.abs(model.B), errors.C + unit * np.abs(model.C)
    error = errors.D + unit * np.abs(model.D)
    if n:
        paths = np.eye(n) - T - E
        X = sla.solve_triangular(paths, np.abs(model.B) + F, check_finite=False)
        Y = sla.solve_triangular(paths, (np.abs(model.C) + G).T, "T", check_finite=False).T
        error = error + G @ X + Y @ F + Y @ E @ X
    if not np.isfinite(error).all():
        return None
    outputs, inputs = (SignalBounds(np.ones(n), *np.zeros((3, count))) for count in model.shape)
    return Enclosure(model, form.poles, outputs, inputs, 0.0, 0.0, error)


def is_hopeless(form: SchurForm, errors: Realization, scales: Array, discrete: bool) -> bool:
    """Whether some pole is on or beyond the boundary by more than its error, to first order.

    More digits would not change that. ``scales`` are those of `Realization.pole_scales`.
    """
    check_time(len(scales), EIGENVALUES)
    poles, left, right = sla.eig(form.system.A, left=True, check_finite=False)
    moved = (np.abs(left) * (errors.A @ np.abs(right))).sum(axis=0)
    doubt = _FIRST_ORDER * moved / np.abs((left.conj() * right).sum(axis=0))
    nearest = np.abs(poles[:, None] - form.poles).argmin(axis=1)
    return bool(np.any(growth(poles, scales[nearest], discrete) >= doubt))
