"""A system in double precision that remembers the exact system that it stands for.

Its stability is proved, and its gains are bounded, through an `Enclosure`. Where double precision
gives none, or too loose a one, the states are first scaled by their Gramians. Then the exact system
is formed in higher precision, moved to better coordinates there, and rounded again. Those are the
output-normal coordinates of Moore, "Principal Component Analysis in Linear Systems", in which
``A' A + C' C = I``: no state grows, and no output is a small difference of large terms. Twice the
working precision is enough for most first changes, and ball arithmetic serves the rest.
"""

from __future__ import annotations

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Iterator
from itertools import takewhile
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from robustl1.runtime.budget import has_time, overdue
from robustl1.systems.enclosure import CHEAP_ORDER, Enclosure, enclose, is_hopeless, schur_errors
from robustl1.systems.fractional import LinearFraction, split
from robustl1.systems.memo import remembered
from robustl1.systems.multiprecision import EPS, WORK_PER_BIT, BallSystem, balls, precision
from robustl1.systems.powers import Span, observability_root, spans
from robustl1.systems.realization import Array, Realization, SchurForm, schur_form
from robustl1.systems.twofold import Twofold, transformed

#: Forms a system in ball arithmetic, at the current precision.
Recipe = Callable[[], BallSystem]
#: Forms its matrix ``[[A, B], [C, D]]`` in twice the working precision.
QuickRecipe = Callable[[], Twofold]
#: Selects, scales or transposes a system, an enclosure or balls alike.
View = Callable[[Any], Any]

#: Bits of ball arithmetic: 53 for the result, and the rest to survive a condition number of 1e25.
BITS = 224
# A pass gains up to 7 digits, and no loop that was designed in double precision lacks 40.
_MOST_PASSES = 6
# Passes times the cube of the order. It keeps a large system within seconds.
_MOST_WORK = 2.5e8
# Every state is seen at least this well, so that the new coordinates keep half of their digits.
_LEAST_SEEN = 1e-7
# A pass that lowers the errors by less than this factor is the last.
_WORTHWHILE = 4.0
# Radii of this relative size add little to the rounding of the Schur form that follows.
_SHARP = 8 * EPS
# A radius this small only covers underflow, in an input or an output that is zero.
_NOTHING = 1e-200
# The work of a pass: its products of matrices of doubles and, in ball arithmetic, of balls
_PASS, _BALL_PRODUCTS = 250, 7


class _StabilityProof:
    """The search for ever tighter enclosures of one system, in one time base."""

    def __init__(self, source: _Source, discrete: bool) -> None:
        system, radii = source.system, source.radii
        self.best: Enclosure | None = None
        self._recipe, self._quick, self._discrete = source.recipe, source.quick, discrete
        self._changes: list[Array] = []
        self._passes = int(np.clip(_MOST_WORK / max(1, system.order) ** 3, 1, _MOST_PASSES))
        #: The form from which to go on, if that can help.
        self._form: SchurForm | None = None
        self._unscaled: tuple[Realization, Realization] | None = system, radii
        if system.is_finite() and radii.is_finite():
            self._attempt(lambda: self._enclose(system, radii, system.schur))
        while self.best is None and self.improve():
            pass

    def improve(self) -> bool:
        """Take one more step, unless none can help or the time is up."""
        form = self._form
        if form is None or len(self._changes) >= self._passes:
            return False
        order = form.system.order
        if order > CHEAP_ORDER and (overdue() or not has_time(order, _PASS)):
            return False
        self._form = None
        if self._unscaled is None:
            self._attempt(lambda: self._refine(form))
        else:
            (system, radii), self._unscaled = self._unscaled, None
            self._attempt(
                lambda: self._enclose(system, radii, _rescaled(system, form, self._discrete))
            )
            self._form = self._form or form
        return True

    @staticmethod
    def _attempt(step: Callable[[], None]) -> None:
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            step()

    def _refine(self, form: SchurForm) -> None:
        self._changes.append(_normalizing(form, self._discrete))
        if self._quick and len(self._changes) == 1:
            with contextlib.suppress(np.linalg.LinAlgError):
                whole = transformed(self._quick(), self._changes[0] * form.scale, form.scale)
                system, radii = (split(M, len(form.scale)) for M in whole.rounded())
                if _is_sharp(system, radii):
                    self._enclose(system, radii, schur_form(system, np.ones(system.order)))
                    return
        for bits in (BITS, 2 * BITS, 4 * BITS, 8 * BITS):
            if not has_time(len(form.scale), _PASS + _BALL_PRODUCTS * WORK_PER_BIT * bits):
                return
            with precision(bits):
                change = functools.reduce(operator.mul, map(balls, reversed(self._changes)))
                system, radii = self._recipe().transformed(change).rounded()
            if system.is_finite() and radii.A.max() <= EPS * np.abs(system.A).max():
                self._enclose(system, radii, schur_form(system, np.ones(system.order)))
                return

    def _enclose(self, system: Realization, radii: Realization, form: SchurForm) -> None:
        if system.order == 0:
            self.best = enclose(form, radii, self._discrete)
            return
        errors = schur_errors(system, radii, form)
        found = enclose(form, errors, self._discrete)
        if found is None:
            if self.best is None and errors.is_finite():
                hopeless = is_hopeless(form, errors, form.pole_scales(system), self._discrete)
                self._form = None if hopeless else form
            return
        progress = math.inf if self.best is None else _progress(self.best, found)
        if progress > 1:
            self.best = found
        if progress > _WORTHWHILE:
            self._form = form


def _is_sharp(system: Realization, radii: Realization) -> bool:
    """Whether the radii are only the rounding of ``A``, of each input and of each output."""
    pairs = (system.A, radii.A, None), (system.B, radii.B, 0), (system.C, radii.C, 1)
    return system.is_finite() and all(
        np.all(radius.max(axis=axis) <= _SHARP * np.abs(M).max(axis=axis) + _NOTHING)
        for M, radius, axis in pairs
    )


def _progress(old: Enclosure, new: Enclosure) -> float:
    """The geometric mean of the factors by which the rows' errors fell."""
    before, after = (e.error.sum(axis=1) for e in (old, new))
    counted = (before > 0) & (after > 0)
    return float(np.exp(np.log(before / after)[counted].mean())) if counted.any() else 0.0


def _doubling(form: SchurForm, discrete: bool) -> list[Span]:
    """Spans until the model has died or, if rounding has pushed a pole out, starts to diverge."""
    rate = np.log(np.abs(form.poles).max()) if discrete else form.poles.real.max()
    longest = min(1 / rate if rate > 0 else math.inf, 1 / EPS if discrete else math.inf)
    every = spans(form.system.A, discrete)
    return [
        next(every),
        *takewhile(lambda s: s.width <= longest and np.isfinite(s.step).all(), every),
    ]


def _reachability_root(model: Realization, doubling: list[Span]) -> Array:
    transposed = [span._replace(step=span.step.T) for span in doubling]
    return observability_root(model.A.T, _unit_rows(model.B.T), transposed)


def _rescaled(system: Realization, form: SchurForm, discrete: bool) -> SchurForm:
    """The Schur form after each state is scaled to be reached as well as it is seen.

    Unlike the balancing of entries, this does not depend on the system's gain.
    """
    model, doubling = form.system, _doubling(form, discrete)
    roots = (
        _reachability_root(model, doubling),
        observability_root(model.A, _unit_rows(model.C), doubling),
    )
    reached, seen = (np.linalg.norm(root @ form.Z.T, axis=0) for root in roots)
    ratios = (reached + EPS * reached.max()) / (seen + EPS * seen.max())
    if not np.all((ratios > 0) & (ratios < math.inf)):
        raise np.linalg.LinAlgError("The response is zero, or overflows.")
    return schur_form(system, form.scale * 2 ** np.round(np.log2(ratios) / 2))


def _normalizing(form: SchurForm, discrete: bool) -> Array:
    """The matrix that takes the states to nearly output-normal ones, the fastest first."""
    model, n, doubling = form.system, form.system.order, _doubling(form, discrete)
    C, reached = _unit_rows(model.C), _reachability_root(model, doubling)
    # Each output is weighted by its own response, so that a small one keeps its digits.
    sizes = np.linalg.norm(C @ reached.T, axis=1) + _LEAST_SEEN * np.linalg.norm(reached)
    weights = sizes.min(initial=np.inf) / sizes if sizes.all() else np.ones(len(C))
    rows = np.vstack([weights[:, None] * C, _LEAST_SEEN * np.eye(n)])
    R = observability_root(model.A, rows, doubling)
    # The QR algorithm keeps the digits of small poles if the matrix is graded downward.
    change = (R @ form.Z.T / form.scale)[np.argsort(-np.abs(form.poles), kind="stable")]
    if not np.isfinite(change).all():
        raise np.linalg.LinAlgError("The response overflows.")
    return change


def _unit_rows(M: Array) -> Array:
    sizes = np.abs(M).max(axis=1, keepdims=True, initial=0.0)
    return M / np.where(sizes > 0, sizes, 1.0)


def _twofold(system: Realization) -> Twofold:
    return Twofold.of(np.block([[system.A, system.B], [system.C, system.D]]))


class _Source:
    """What all views of one system share."""

    def __init__(
        self,
        system: Realization,
        radii: Realization,
        recipe: Recipe,
        quick: QuickRecipe | None = None,
    ) -> None:
        self.system, self.radii, self.recipe, self.quick = system, radii, recipe, quick
        self.proofs: dict[bool, _StabilityProof] = {}

    def proof(self, discrete: bool) -> _StabilityProof:
        if discrete not in self.proofs:
            self.proofs[discrete] = _StabilityProof(self, discrete)
        return self.proofs[discrete]


class Rounded(Realization):
    """A `Realization` whose stability and gains are those of the exact system behind it.

    `select`, `scaled` and `T` keep that link. Sums, products and `dataclasses.replace` give a plain
    `Realization`, which stands for its own numbers.
    """

    _source: _Source
    _views: tuple[View, ...]

    def __new__(cls, *_: Any, **matrices: Array) -> Any:
        """Only `dataclasses.replace` passes matrices by name."""
        return Realization(**matrices) if matrices else super().__new__(cls)

    def __init__(self, system: Realization, source: _Source, views: tuple[View, ...] = ()) -> None:
        super().__init__(system.A, system.B, system.C, system.D)
        vars(self).update(_source=source, _views=views)

    @staticmethod
    def of(system: Realization) -> Rounded:
        """A system as it is, taking plain numbers to be exact."""
        if isinstance(system, Rounded):
            return system
        radii = Realization(*(np.zeros(M.shape) for M in (system.A, system.B, system.C, system.D)))
        recipes = functools.partial(BallSystem.of, system), functools.partial(_twofold, system)
        return Rounded(system, _Source(system, radii, *recipes))

    @staticmethod
    def from_balls(recipe: Recipe) -> Rounded:
        """The system that a recipe forms."""
        with precision(BITS):
            system, radii = recipe().rounded()
        return Rounded(system, _Source(system, radii, recipe))

    @staticmethod
    def from_fraction(fraction: LinearFraction) -> Rounded:
        """Raises `numpy.linalg.LinAlgError` unless the fraction is proved to be well posed."""
        if not all(np.isfinite(M).all() for M in (fraction.M, fraction.L, fraction.S, fraction.R)):
            raise np.linalg.LinAlgError("The system has an entry that is not finite.")
        try:
            with np.errstate(all="ignore"):
                system, radii = fraction.rounded()
        except np.linalg.LinAlgError:
            return Rounded.from_balls(fraction.balls)
        return Rounded(system, _Source(system, radii, fraction.balls, fraction.twofold))

    def _viewed(self, whole: Any) -> Any:
        return functools.reduce(lambda part, view: view(part), self._views, whole)

    def _with(self, view: View) -> Rounded:
        plain = view(Realization(self.A, self.B, self.C, self.D))
        return Rounded(plain, self._source, (*self._views, view))

    @property
    def T(self) -> Rounded:
        """The transposed system."""
        return self._with(operator.attrgetter("T"))

    def select(self, rows: Any = slice(None), cols: Any = slice(None)) -> Rounded:
        """The subsystem of some outputs and inputs."""
        return self._with(operator.methodcaller("select", rows, cols))

    def scaled(self, rows: ArrayLike = 1.0, cols: ArrayLike = 1.0) -> Rounded:
        """The system ``diag(rows) @ self @ diag(cols)``."""
        return self._with(operator.methodcaller("scaled", rows, cols))

    def balls(self) -> BallSystem:
        """The exact system, at the current precision."""
        return self._viewed(self._source.recipe())

    @property
    def pattern(self) -> Realization:
        """Matrices that are nonzero wherever the exact ones may be."""
        s, r = self._source.system, self._source.radii
        return self._viewed(Realization(*(np.abs(getattr(s, m)) + getattr(r, m) for m in "ABCD")))

    def is_stable(self, discrete: bool = True) -> bool:
        """Whether every mode of the exact system is proved to decay."""
        return self._source.proof(discrete).best is not None

    def enclosures(self, discrete: bool) -> Iterator[Enclosure]:
        """Ever tighter enclosures, each computed on demand; none unless the system is stable."""
        proof, last = self._source.proof(discrete), None
        while proof.best is not None:
            if proof.best is not last:
                last = proof.best
                yield self._viewed(last)
            elif not proof.improve():
                return

    def _proved(self) -> Enclosure | None:
        return next((proof.best for proof in self._source.proofs.values() if proof.best), None)

    @property
    def triangular(self) -> Realization:
        """The most accurate Schur form so far."""
        best = self._proved()
        return super().triangular if best is None else self._viewed(best).triangular

    @property
    def poles(self) -> NDArray[np.complex128]:
        """The eigenvalues of `triangular`."""
        best = self._proved()
        return super().poles if best is None else self._viewed(best).poles


def enclosures(system: Realization, discrete: bool) -> Iterator[Enclosure]:
    """`Rounded.enclosures`, for any realization."""
    return Rounded.of(system).enclosures(discrete)


@remembered
def feedback(P: Realization, K: Realization) -> Rounded:
    """``P.lft(K)``. Raises `numpy.linalg.LinAlgError` unless it is proved to be well posed."""
    return Rounded.from_fraction(LinearFraction.feedback(P, K))


def stable_feedback(P: Realization, K: Realization, discrete: bool) -> Rounded | None:
    """``P.lft(K)``, or ``None`` unless it is proved to be well posed and internally stable."""
    try:
        loop = feedback(P, K)
    except np.linalg.LinAlgError:
        return None
    return loop if loop.is_stable(discrete) else None
