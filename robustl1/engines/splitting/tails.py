"""The iteration for peak gains with slow modes that do not oscillate, or with zeros at ``z = 1``.

A periodic window would have to outlast such a mode many times. Here the loop, ``Q`` and the dual
each end in a tail of Kautz functions instead, whose cost grows with the logarithm of its length.

A zero at 1, as an integrator gives it, is the limit of a slow mode. The factors then get a notch
there, which is narrowed only if the gap asks for it, and the dual ends in a constant.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from robustl1.certificates.prover import ON_CIRCLE, Dual
from robustl1.engines.splitting import endings
from robustl1.engines.splitting.formulation import Formulation
from robustl1.engines.splitting.iteration import Iterate, PrimalDualIteration
from robustl1.solvers.tail_window import EndlessWindow, RelaxedTailWindow, TailWindow
from robustl1.solvers.window import Window
from robustl1.systems.kautz import KautzBasis
from robustl1.systems.realization import Array
from robustl1.systems.youla import Youla

# A mode that turns by at most so many radians while it falls by e is smooth enough for a tail.
_SMOOTH = 3.0
# A tail pays if a smooth mode's time constant is this share of the window, so many samples, and
# this many times that of any other mode.
_OF_WINDOW, _LEAST_SAMPLES, _OF_OTHERS = 1 / 8, 24, 1.5
# Functions for each factor of e in time: at first, and at most; and the factor of a refinement
_FIRST_DENSITY, _MOST_DENSITY, _REFINEMENT = 5.0, 15.0, 2**0.5
# The most functions. Their products take the fourth power of this in work.
_MOST_FUNCTIONS = 120
# What a polynomial of this degree leaves of the head's last quarter is too quick for the tail.
_DEGREE = 2
# A head is also too short if so many steps leave this gap. An oscillation then outlasts it.
_PATIENCE, _FAR_GAP = 400, 0.03
# A notch is at first this share of the rate of the slowest mode, and narrows by the second factor.
# It leaves a closed-loop pole of twice its width. A Riccati solver resolves none below the last.
_NOTCH_SHARE, _NARROWING, _NARROWEST = 0.5, 6.0, 1.5e-6
# A notch that raises the H2 norm by this factor hurries a mode that the controls barely move.
_COSTLY = 2.0
# A proof divides a dual by a discount. The dual's time constants stay below this share of its.
_OF_DISCOUNT = 0.15


def _modes(youla: Youla) -> tuple[Array, Array]:
    """The rates at which the modes of the factors decay, and which of them are smooth."""
    poles = np.append(youla.U.poles, youla.V.poles)
    return 1 - np.abs(poles), np.abs(np.angle(poles)) <= _SMOOTH * (1 - np.abs(poles))


def _time_constants(youla: Youla) -> tuple[float, float]:
    """The longest of the smooth modes, and of the others, in samples."""
    rates, smooth = _modes(youla)
    return 1 / rates[smooth].min(initial=1.0), 1 / rates[~smooth].min(initial=1.0)


def _takes_tail(formulation: Formulation) -> bool:
    program, shape = formulation.program, formulation.factors.youla.shape
    return program.covered and program.separable and formulation.ball is None and all(shape)


def needs_tail(formulation: Formulation, length: int) -> bool:
    """Whether a tail serves a problem better than a periodic window that is longer than this."""
    if not (_takes_tail(formulation) and formulation.factors.youla.is_inner):
        return False
    smooth, others = _time_constants(formulation.factors.youla)
    return smooth > max(_OF_WINDOW * length, _LEAST_SAMPLES, _OF_OTHERS * others)


def _slowest_beside_zeros(formulation: Formulation) -> float | None:
    """The longest time constant off the unit circle, if all zeros on it are at 1."""
    if (discounted := formulation.prover.discounted) is None:
        return None
    (rates, smooth), discount = _modes(discounted[0]), 1 - discounted[1]
    on_circle = rates < ON_CIRCLE * discount
    if not on_circle.any() or np.any(on_circle & ~smooth):
        return None
    return 1 / float((rates[~on_circle] - discount).min(initial=1.0))


def with_notch(formulation: Formulation) -> Formulation | None:
    """A problem whose factors have zeros on the circle, for `TailIteration`, if that takes it."""
    if not _takes_tail(formulation) or (slowest := _slowest_beside_zeros(formulation)) is None:
        return None
    width = _NOTCH_SHARE / max(slowest, formulation.least_length)
    while True:
        found = formulation.notched(max(width, _NARROWEST))
        if found is not None and found.unit <= _COSTLY * formulation.unit:
            return found
        if width <= _NARROWEST:
            return None
        width /= _NARROWING**2


class TailIteration(PrimalDualIteration):
    """The iteration on a `TailWindow`, or if ``truncated`` on its relaxation."""

    periodic = False

    def __init__(
        self,
        formulation: Formulation,
        window: int | Window,
        tol: float,
        *,
        truncated: bool = False,
        density: float = _FIRST_DENSITY,
    ) -> None:
        self._density = density
        super().__init__(formulation, window, tol, truncated=truncated)

    @staticmethod
    def after(before: PrimalDualIteration) -> TailIteration:
        """Go on from a periodic window. Its dual goes on along its plateau, if it has one."""
        found = TailIteration(before.formulation, before.length, before.tol)
        old, window, half = before.solver.window, found.solver.window, before.length // 2
        G = window.resized(before.now.G[:, :, :half], window.length)
        if (level := endings.plateau(before.now.G)) is not None:
            slowest = _time_constants(found.formulation.factors.youla)[0]
            G[:, :, half:] = level * np.exp(-window.instants[half:] / slowest)
        Q = window.nearest(window.carried(before.now.T, old))
        found.start_from(Q, G, before.solver.step, before.solver.times)
        found.iterations, found.pace = before.iterations, before.pace * found.size / before.size
        for K in before.known:
            found.know(K)
        return found

    @property
    def window(self) -> TailWindow | EndlessWindow:
        """The window of the solver."""
        assert isinstance(self.solver.window, TailWindow | EndlessWindow)
        return self.solver.window

    @property
    def length(self) -> int:
        """The samples in the head."""
        return self.window.head

    def _window(self, length: int) -> Window:
        formulation = self.formulation
        if self.truncated and formulation.notch:
            return self._endless_window(length)
        youla = formulation.factors.youla
        window = self._tail_window(youla, length, max(length, _time_constants(youla)[0]))
        return RelaxedTailWindow(window) if self.truncated else window

    def _tail_window(self, youla: Youla, head: int, longest: float) -> TailWindow:
        range_of_times = max(math.e, 2 * self._density * longest / head)
        density = min(self._density, _MOST_FUNCTIONS / math.log(range_of_times))
        basis = KautzBasis.spanning(max(1.0, min(head / 2, longest) / density), longest, density)
        return TailWindow(youla, basis, head, self.formulation.unit, self._precision(head))

    def _endless_window(self, head: int) -> Window:
        """The relaxation, on factors whose notch is far narrower than its dual can tell."""
        formulation, discounted = self.formulation, self.formulation.prover.discounted
        longest = max(head, _slowest_beside_zeros(formulation) or 0.0)
        longest = min(longest, _OF_DISCOUNT / (1 - discounted[1])) if discounted else longest
        narrow = formulation.notched(_NARROWEST) or formulation.notched(_NARROWING**2 * _NARROWEST)
        window = self._tail_window((narrow or formulation).factors.youla, head, longest)
        steady = formulation.factors.steady[0]
        return EndlessWindow(RelaxedTailWindow(window), steady, formulation.unit)

    @property
    def horizon_too_short(self) -> bool:
        """See `PrimalDualIteration`."""
        N = self.length
        smooth = np.linalg.qr(np.vander(np.linspace(-1, 1, N // 4), _DEGREE + 1))[0]
        now, late, calm = self.now, slice(3 * N // 4, N), self.now.T.copy()
        calm[:, :, late] = calm[:, :, late] @ smooth @ smooth.T
        value, usage = self.solver.program.values(calm)
        quick = abs(now.upper - value) + now.multiplier * abs(now.usage - usage)
        stuck = self.solver.steps_here > _PATIENCE and self.gap > _FAR_GAP
        return stuck or (not self.settling and self._misses(quick))

    def grow(self, finer: bool = False) -> None:
        """Double the head. A ``finer`` tail has more functions, and a narrower notch."""
        formulation, width = self.formulation, self.formulation.notch / _NARROWING
        if finer:
            self._density = min(_REFINEMENT * self._density, _MOST_DENSITY)
            if width > _NARROWEST and not self.truncated:
                formulation = formulation.notched(width) or formulation
        self._move(formulation, 2 * self.length, 1.0, self.solver.times)
        self.pace *= 2

    def relaxation(self) -> PrimalDualIteration:
        """See `PrimalDualIteration`."""
        formulation, own, solver, G = self.formulation, self.window, self.solver, self.dual.sequence
        start: int | Window = self.length
        if isinstance(own, TailWindow) and not formulation.notch:
            start = RelaxedTailWindow(own)
        relaxed = TailIteration(formulation, start, self.tol, truncated=True, density=self._density)
        window = relaxed.window
        T, carried = window.carried(self.now.T, own), window.carried(G, own, dual=True)
        if formulation.notch:  # by the time of the notch, the dual has come to its constant
            constant = G[:, :, [np.searchsorted(own.instants, 1 / formulation.notch) - 1]]
            late = window.instants >= min(1 / formulation.notch, window.instants[-1])
            carried[:, :, late] = constant
        relaxed.start_bound(window.nearest(T), carried, solver)
        relaxed.pace = self.pace
        return relaxed

    def duals(self) -> Iterator[Dual]:
        """See `PrimalDualIteration`. Only the relaxation's is nearly blind to every Q."""
        if self.truncated or not self.formulation.notch:
            G, window = self.dual.sequence.astype(float), self.window
            level = G[:, :, -1] if isinstance(window, EndlessWindow) else None
            yield Dual(window.dual_coordinates(G), tail=window.basis, level=level)

    def taps(self, iterate: Iterate) -> tuple[Array, KautzBasis | None]:
        """See `PrimalDualIteration`."""
        assert isinstance(self.window, TailWindow)
        return self.window.tap_coordinates(iterate.sequence), self.window.tap_basis
