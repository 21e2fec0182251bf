"""Linear fractional forms: a constant matrix in feedback with a diagonal of symbols.

The form is ``D + C S (I - A S)^-1 B``, where ``S`` holds one copy of a symbol after another. A
symbol is a parameter, unknown dynamics, a delay, or the integrator of one state, so that one
algebra serves them all. The rules are those of Zhou, Doyle and Glover, "Robust and Optimal
Control", chapter 10.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from robustl1.runtime import options
from robustl1.systems.realization import Array, Realization, reachability

#: A sum this small beside its terms is zero but for rounding.
CANCELLED = 3e-14


@dataclass(frozen=True)
class _Scalar:
    rows: ClassVar[int] = 1
    cols: ClassVar[int] = 1


@dataclass(frozen=True)
class Parameter(_Scalar):
    """A real constant within ``range``. Its symbol stands for ``(value - nominal) / radius``."""

    name: str
    nominal: float
    range: tuple[float, float]

    @property
    def radius(self) -> float:
        """Half the width of the range."""
        return (self.range[1] - self.range[0]) / 2

    def deviation(self, value: Any) -> Any:
        """What the symbol is at a physical value."""
        return (value - self.nominal) / self.radius

    def value(self, position: float) -> float:
        """The physical value at a position in the range, which runs from -1 to 1."""
        return float((self.range[0] * (1 - position) + self.range[1] * (1 + position)) / 2)

    def __str__(self) -> str:
        return f"{self.name} = {self.nominal:.6g} in [{self.range[0]:.6g}, {self.range[1]:.6g}]"


@dataclass(frozen=True)
class Dynamics:
    """An unknown stable system of gain at most ``bound``. Its symbol has gain at most 1."""

    name: str
    rows: int
    cols: int
    bound: float

    def __str__(self) -> str:
        return f"{self.name}: {self.rows} by {self.cols} dynamics of gain at most {self.bound:.6g}"


@dataclass(frozen=True)
class Delay(_Scalar):
    """A delay. If it is uncertain, ``length`` is the nominal value of ``formula``."""

    length: float
    formula: Form | None = None


@dataclass(frozen=True)
class State(_Scalar):
    """``1 / s`` or ``1 / z``. Copies of one state of one system have the same ``key``."""

    key: str
    name: str = field(default="", compare=False)


Symbol = Parameter | Dynamics | Delay | State


def product(left: Array, right: Array, plus: Any = 0.0) -> Array:
    """``left @ right + plus``, with an exact zero wherever the terms cancel."""
    options.within_size_limit("The product", len(left) * right.shape[-1], "Use a smaller model.")
    total = left @ right + plus
    total[np.abs(total) < CANCELLED * (np.abs(left) @ np.abs(right) + np.abs(plus))] = 0.0
    return total


def inverse(S: Array) -> Array:
    """The inverse, with its exact zeros. Raises `numpy.linalg.LinAlgError` if there is none.

    A matrix counts as singular if rounding its entries could make it so, whatever its scaling.
    """
    if S.shape[0] != S.shape[1]:
        raise np.linalg.LinAlgError("The matrix is not square.")
    rows = np.arange(len(S))
    if not S.diagonal().all():
        rows = maximum_bipartite_matching(scipy.sparse.csr_array(S), perm_type="row")
    # In block triangular form, no pivot mixes equations that do not depend on each other.
    cols = np.argsort(-reachability(S[rows]).sum(axis=1), kind="stable")
    X = np.zeros(S.shape)
    X[np.ix_(cols, rows[cols])] = np.linalg.inv(S[np.ix_(rows[cols], cols)])
    if not np.sum(np.abs(X) * np.abs(S).T) * CANCELLED < 1:
        raise np.linalg.LinAlgError("The matrix is singular but for rounding.")
    return X


@dataclass(frozen=True, eq=False)
class Form:
    """``M`` maps ``[w, inputs]`` to ``[z, outputs]``, and the symbols map ``z`` to ``w``."""

    symbols: tuple[Symbol, ...]
    M: Array

    @staticmethod
    def constant(gain: Any) -> Form:
        """A matrix."""
        return Form((), np.atleast_2d(np.asarray(gain, dtype=float)))

    @staticmethod
    def of(symbol: Symbol, gain: float = 1.0, offset: float = 0.0) -> Form:
        """``offset + gain * symbol``."""
        rows, cols = symbol.rows, symbol.cols
        M = np.zeros((cols + rows, rows + cols))
        M[:cols, rows:], M[cols:, :rows], M[cols:, rows:] = (
            np.eye(cols),
            gain * np.eye(rows),
            offset,
        )
        return Form((symbol,), M)

    @staticmethod
    def system(system: Realization, names: Sequence[str] = ()) -> Form:
        """A system with the given names of states."""
        whole = np.block([[system.A, system.B], [system.C, system.D]])
        return Form.constant(whole).integrated(system.order, names)

    @cached_property
    def key(self) -> str:
        """A digest that equal forms share."""
        symbols = [(s.length, s.formula and s.formula.key) if isinstance(s, Delay) else s
                   for s in self.symbols]  # fmt: skip
        text = repr((symbols, self.M.shape)).encode()
        return hashlib.sha256(text + (self.M + 0.0).tobytes()).hexdigest()[:24]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Form) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    @cached_property
    def owners(self) -> tuple[Array, Array]:
        """For each channel of ``z``, and of ``w``, the position of its symbol."""
        positions = np.arange(len(self.symbols))
        sizes = np.array([(s.cols, s.rows) for s in self.symbols], dtype=int).reshape(-1, 2)
        return np.repeat(positions, sizes[:, 0]), np.repeat(positions, sizes[:, 1])

    @property
    def parts(self) -> tuple[Array, Array, Array, Array]:
        """``A, B, C, D``."""
        nz, nw = map(len, self.owners)
        return self.M[:nz, :nw], self.M[:nz, nw:], self.M[nz:, :nw], self.M[nz:, nw:]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs."""
        if not self.symbols:
            return self.M.shape[0], self.M.shape[1]
        return self.M.shape[0] - len(self.owners[0]), self.M.shape[1] - len(self.owners[1])

    @property
    def T(self) -> Form:
        """The transposed form, over the transposed symbols."""
        flipped = (
            replace(s, rows=s.cols, cols=s.rows) if isinstance(s, Dynamics) else s
            for s in self.symbols
        )
        return Form(tuple(flipped), self.M.T)

    def having(self, kind: Any) -> list[Any]:
        """Every copy of the symbols of a class."""
        return [symbol for symbol in self.symbols if isinstance(symbol, kind)]

    def positions(self, kind: Any) -> list[int]:
        """Where the symbols of a class are."""
        return [i for i, symbol in enumerate(self.symbols) if isinstance(symbol, kind)]

    def channels(self, positions: Iterable[int]) -> tuple[list[int], list[int]]:
        """The channels of ``z``, and of ``w``, of some symbols in turn."""
        edges = [np.searchsorted(o, np.arange(len(self.symbols) + 1)).tolist() for o in self.owners]
        z: list[int] = []
        w: list[int] = []
        for i in positions:
            z += range(edges[0][i], edges[0][i + 1])
            w += range(edges[1][i], edges[1][i + 1])
        return z, w

    def opened(self, positions: Sequence[int]) -> Form:
        """Without some symbols, whose channels lead the inputs and outputs in the given order."""
        taken = set(positions)
        kept = [i for i in range(len(self.symbols)) if i not in taken]
        z, w = self.channels([*kept, *positions])
        rows, cols = [*z, *range(len(z), self.M.shape[0])], [*w, *range(len(w), self.M.shape[1])]
        return Form(tuple(self.symbols[i] for i in kept), self.M[rows][:, cols])

    def closed(self, symbols: Iterable[Symbol]) -> Form:
        """With further symbols on the leading inputs and outputs. It undoes `opened`."""
        return Form((*self.symbols, *symbols), self.M)

    def integrated(self, order: int, names: Sequence[str] = ()) -> Form:
        """The system whose matrix ``[[A, B], [C, D]]`` this is, with new states."""
        names = names or [""] * order
        return self.closed(State(f"{self.key}.{i}", names[i]) for i in range(order))

    def realization(self) -> Realization:
        """The system of the states, whose leading channels are those of the other symbols."""
        others = self.positions(Parameter | Dynamics | Delay)
        return Realization(*self.opened(others).parts)

    def select(self, rows: Any = slice(None), cols: Any = slice(None)) -> Form:
        """Some outputs and inputs, each a slice or a list of indices."""
        (nz, nw), (outputs, inputs) = map(len, self.owners), self.shape
        rows, cols = nz + np.arange(outputs)[rows], nw + np.arange(inputs)[cols]
        return Form(self.symbols, self.M[np.r_[:nz, rows]][:, np.r_[:nw, cols]])

    def mapped(self, left: Array | None = None, right: Array | None = None) -> Form:
        """``left @ self @ right`` for constant matrices."""
        M, (nz, nw) = self.M, map(len, self.owners)
        if left is not None:
            M = np.vstack([M[:nz], product(left, M[nz:])])
        if right is not None:
            M = np.hstack([M[:, :nw], product(M[:, nw:], right)])
        return Form(self.symbols, M)

    def scaled(self, factor: float) -> Form:
        """``factor * self``."""
        return self.mapped(factor * np.eye(self.shape[0]))

    def __matmul__(self, first: Form) -> Form:
        (A, B, C, D), nz = self.parts, len(first.owners[0])
        through = product(np.vstack([B, D]), first.M[nz:])
        M = np.zeros((len(through) + nz, A.shape[1] + first.M.shape[1]))
        rows, n = np.r_[: len(A), len(A) + nz : len(M)], A.shape[1]
        M[rows, :n], M[rows, n:] = np.vstack([A, C]), through
        M[len(A) : len(A) + nz, n:] = first.M[:nz]
        return Form(self.symbols + first.symbols, M)

    def __add__(self, other: Form) -> Form:
        outputs, inputs = self.shape
        gather, spread = np.tile(np.eye(outputs), 2), np.tile(np.eye(inputs), (2, 1))
        return diagonal(self, other).mapped(gather, spread)

    def inverse(self) -> Form:
        """Raises `numpy.linalg.LinAlgError` unless ``D`` is invertible."""
        A, B, C, D = self.parts
        X = inverse(D)
        BX = product(B, X)
        return Form(self.symbols, np.block([[product(-BX, C, A), BX], [product(-X, C), X]]))

    def wired(self, feed: Array, loop: Array, gather: Array) -> Form:
        """From ``v`` to ``gather @ outputs``, with ``inputs = feed @ v + loop @ outputs``.

        Raises `numpy.linalg.LinAlgError` if that loop is not well posed.
        """
        (_, _, C, D), nw = self.parts, len(self.owners[1])
        X = inverse(product(-loop, D, np.eye(len(loop))))
        inputs = product(X, np.hstack([product(loop, C), feed]))
        direct = np.pad(self.M[:, :nw], ((0, 0), (0, feed.shape[1])))
        return Form(self.symbols, product(self.M[:, nw:], inputs, direct)).mapped(gather)

    def star(self, lower: Form, nu: int, ny: int) -> Form:
        """Redheffer's star product, over the last ``nu`` inputs and ``ny`` outputs of this form."""
        (p1, m1), (p2, m2) = self.shape, lower.shape
        loop = np.zeros((m1 + m2, p1 + p2))
        loop[m1 - nu : m1, p1 : p1 + nu], loop[m1 : m1 + ny, p1 - ny : p1] = np.eye(nu), np.eye(ny)
        feed = np.eye(m1 + m2)[:, np.r_[: m1 - nu, m1 + ny : m1 + m2]]
        gather = np.eye(p1 + p2)[np.r_[: p1 - ny, p1 + nu : p1 + p2]]
        return diagonal(self, lower).wired(feed, loop, gather)

    def substituted(self, values: Mapping[Any, Form]) -> Form:
        """With a form in place of every copy of some symbols."""
        return self.replaced({i: values[s] for i, s in enumerate(self.symbols) if s in values})

    def replaced(self, values: Mapping[int, Form]) -> Form:
        """With a form in place of the symbols at some positions. Its symbols come last."""
        if not values:
            return self
        inner, outer = diagonal(*values.values()), self.opened(list(values))
        (nw, nz), (outputs, inputs) = inner.shape, outer.shape
        return outer.select(np.r_[nz:outputs, :nz], np.r_[nw:inputs, :nw]).star(inner, nw, nz)

    def renamed(self, rename: Callable[[Symbol], Symbol]) -> Form:
        """The same matrix over other symbols."""
        return Form(tuple(map(rename, self.symbols)), self.M)


def diagonal(*forms: Form) -> Form:
    """Independent forms side by side."""
    inner = np.array([[len(side) for side in form.owners] for form in forms])
    outer = np.array([form.shape for form in forms])
    starts, ends = np.cumsum(inner, axis=0) - inner, np.cumsum(outer, axis=0) + inner.sum(axis=0)
    M = np.zeros(ends[-1])
    for form, (z, w), (nz, nw), (i, j) in zip(forms, starts, inner, ends, strict=True):
        (A, B, C, D), (outputs, inputs) = form.parts, form.shape
        M[z : z + nz, w : w + nw], M[z : z + nz, j - inputs : j] = A, B
        M[i - outputs : i, w : w + nw], M[i - outputs : i, j - inputs : j] = C, D
    return Form(tuple(symbol for form in forms for symbol in form.symbols), M)


def places(table: Sequence[Sequence[Any]]) -> list[tuple[int, int, Any]]:
    """The top row and the left column of each entry of a block matrix, with that entry."""
    found, top = [], 0
    for row in table:
        left = 0
        for entry in row:
            found.append((top, left, entry))
            left += entry.shape[1]
        top += row[0].shape[0]
    return found


def assembled(entries: Sequence[tuple[int, int, Form]], shape: tuple[int, int]) -> Form:
    """A matrix of zeros with forms put in at their `places`."""
    whole, parts = np.zeros(shape), []
    rows, cols = [*range(shape[0])], [*range(shape[1])]
    for top, left, form in entries:
        height, width = form.shape
        if form.symbols:
            parts.append(form)
            rows += range(top, top + height)
            cols += range(left, left + width)
        else:
            whole[top : top + height, left : left + width] = form.M
    gather, spread = np.eye(shape[0])[:, rows], np.eye(shape[1])[cols]
    return diagonal(Form.constant(whole), *parts).mapped(gather, spread)


def extent(table: Sequence[Sequence[Any]]) -> tuple[int, int]:
    """The shape of a block matrix."""
    return sum(row[0].shape[0] for row in table), sum(entry.shape[1] for entry in table[0])


def stacked(table: Sequence[Sequence[Form]]) -> Form:
    """A block matrix. Each row may be divided in its own way."""
    return assembled(places(table), extent(table))
