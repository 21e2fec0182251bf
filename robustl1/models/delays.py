"""Delays: moving them to the inputs, sampling them exactly, and approximating them.

A delayed input that is held changes once within a period, so the period is integrated in pieces:
Astrom and Wittenmark, "Computer-Controlled Systems", section 2.3. A delay between two dynamic parts
is first moved to the inputs, which is possible unless it lies in a loop.
"""

import itertools
import math
from fractions import Fraction
from functools import cache

import numpy as np

from robustl1.errors import PlantError
from robustl1.models.form import Delay, Form, Parameter, State, diagonal, inverse, product
from robustl1.systems.convert import MAX_STATES, zero_order_hold
from robustl1.systems.realization import Array, Realization, reachability

# Lengths in samples are fractions with at most this denominator, which makes 0.3 / 0.1 whole.
_RESOLUTION = 10**9

#: An input, and the samples by which it is late
Tap = tuple[int, Fraction]


class DelayInLoop(PlantError):
    """A delay lies in a feedback loop that has no finite sampled model."""


def in_samples(length: float, dt: float) -> Fraction:
    """A length of time in samples, within the size limit."""
    if not length / dt <= MAX_STATES:
        raise PlantError(
            f"A delay of {length:g} lasts {length / dt:.6g} samples of dt={dt:g}, beyond the size "
            f"limit of {MAX_STATES} states. Raise dt, or approximate the delay with pade(order)."
        )
    return Fraction(length / dt).limit_denominator(_RESOLUTION)


def delay_range(symbol: Delay) -> tuple[float, float]:
    """The shortest and the longest length. It is monotone in each parameter, which it uses once."""
    if symbol.formula is None:
        return symbol.length, symbol.length
    ends = [
        [(p, Form.constant(p.deviation(x))) for x in p.range]
        for p in symbol.formula.having(Parameter)
    ]
    lengths = [
        symbol.formula.substituted(dict(corner)).M.item() for corner in itertools.product(*ends)
    ]
    return min(lengths), max(lengths)


def _lengths(form: Form, dt: float) -> dict[int, Fraction]:
    """The samples of each delay, by its position."""
    return {i: in_samples(s.length, dt) for i, s in enumerate(form.symbols) if isinstance(s, Delay)}


def shift(samples: int) -> Form:
    """``z^-samples``."""
    return Form.system(Realization.fir(np.eye(1, samples + 1, samples)[None]))


def pade(length: Form, order: int) -> Form:
    """The diagonal Pade approximant of a delay whose length may be uncertain.

    With ``p = 2 / (s length)``, it is ``(1 - t) / (1 + t)`` for ``t = 1 / (p + 1 / (3 p + ...))``,
    which is Lambert's fraction for ``tanh(1 / p)``. Its ladder is well scaled at any order.
    """
    odd = 2.0 * np.arange(order) + 1
    couplings = 1 / np.sqrt(odd[:-1] * odd[1:])
    ladder = np.diag(couplings, 1) - np.diag(couplings, -1)
    ladder[0, 0] = 1.0
    F = 2 * np.linalg.inv(ladder)
    system = Form.constant(np.block([[-F, F[:, :1]], [F[:1], (-1.0) ** order]]))
    return (diagonal(*[length.inverse()] * order, Form.constant(1.0)) @ system).integrated(order)


def links(form: Form) -> Array:
    """Whether symbol ``j`` feeds symbol ``i`` directly."""
    found = np.zeros((len(form.symbols),) * 2, dtype=bool)
    rows, cols = np.nonzero(form.parts[0])
    found[form.owners[0][rows], form.owners[1][cols]] = True
    return found


def at_inputs(form: Form, dt: float) -> tuple[Form, list[Tap], list[tuple[int, Fraction]]]:
    """An equal form without delays, whose inputs are the returned taps of those of ``form``.

    A symbol has one copy for each lag with which the outputs read it. The last list gives the
    position in ``form``, and that lag, of each copy.
    """
    feeds, count = links(form), len(form.symbols)
    reach = reachability(feeds)
    lengths = _lengths(form, dt)
    for i, length in lengths.items():
        if (feeds[i] & reach[:, i]).any():
            raise DelayInLoop(
                f"The delay of {float(length * dt):g} lies in a feedback loop, so the sampled "
                "model has no finite order. Approximate it with model.pade(order), or sample the "
                "plant before you close the loop."
            )
    (_, B, C, D), zero = form.parts, Fraction(0)
    read = np.unique(form.owners[1][C.any(axis=0)])
    unseen = np.flatnonzero(~reach[read].any(axis=0))
    roots = [*read, *(i for i in unseen if isinstance(form.symbols[i], State))]
    copies = dict.fromkeys((int(i), zero) for i in roots)
    pending = list(copies)
    while pending:
        i, lag = pending.pop()
        new = [(int(j), lag + lengths.get(i, zero)) for j in np.flatnonzero(feeds[i])]
        pending += [copy for copy in new if copy not in copies]
        copies |= dict.fromkeys(new)
        if len(copies) > count + 2 * MAX_STATES:
            raise PlantError(
                "The delays combine in too many ways to be sampled exactly. Approximate them with "
                "model.pade(order)."
            )
    order = sorted(copies)
    z, w = form.channels(i for i, _ in order)
    whole = Form(tuple(form.symbols[i] for i, _ in order), np.zeros((0, 0)))
    # Each row reads the signals that are as late as it is.
    row_lags = [order[k][1] + lengths.get(order[k][0], zero) for k in whole.owners[0]]
    row_lags += [zero] * len(D)
    rows = form.M[[*z, *range(len(B), len(form.M))]]
    driving = rows[:, C.shape[1] :]
    taps = sorted({(int(j), row_lags[i]) for i, j in zip(*np.nonzero(driving), strict=True)})
    col_lags = [order[k][1] for k in whole.owners[1]] + [lag for _, lag in taps]
    code = {lag: k for k, lag in enumerate({*row_lags, *col_lags})}
    same = np.equal.outer([code[lag] for lag in row_lags], [code[lag] for lag in col_lags])
    whole = Form(whole.symbols, rows[:, [*w, *(C.shape[1] + j for j, _ in taps)]] * same)
    wires = dict.fromkeys(whole.positions(Delay), Form.constant(1.0))
    return whole.replaced(wires), taps, [copy for copy in order if copy[0] not in lengths]


def only_shifts(form: Form, entrywise: bool) -> bool:
    """Whether each entry has one delay or, without ``entrywise``, each input and each output."""
    try:
        rational, taps, _ = at_inputs(form, max(delay.length for delay in form.having(Delay)))
    except DelayInLoop:
        return False
    A, B, C, D = (M != 0 for M in rational.parts)
    entries = [(i, *taps[k]) for i, k in np.argwhere(D | C @ reachability(A) @ B)]
    if len({(i, j) for i, j, _ in entries}) < len(entries):
        return False
    if entrywise or not entries:
        return True
    rows, cols, lags = (np.array(part) for part in zip(*entries, strict=True))
    sums = np.hstack([np.eye(form.shape[0])[rows], np.eye(form.shape[1])[cols]])
    fitted = sums @ np.linalg.lstsq(sums, lags.astype(float))[0]
    return bool(np.abs(fitted - lags).max() < 1 / _RESOLUTION)


def sampled(form: Form, dt: float, *, fewest_states: bool = True) -> Form:
    """A form of states and fixed delays behind a zero-order hold, exactly."""
    try:
        direct = _by_smaller_side(form, dt)
    except DelayInLoop:
        return _with_shifts(form, dt)
    if not fewest_states or not form.having(Delay):
        return direct
    return min(direct, _with_shifts(form, dt), key=lambda found: len(found.symbols))


def _with_shifts(form: Form, dt: float) -> Form:
    """Whole samples are shifts where they follow the hold or precede the sampler, in loops too."""
    moved: Array = np.asarray(reachability(links(form))[:, form.positions(State)].any(axis=1))
    pieces = {}
    for i, length in _lengths(form, dt).items():
        whole, part = divmod(length, 1)
        if whole and part:
            first, second = Form.of(Delay(whole * dt)), Form.of(Delay(float(part) * dt))
            pieces[i] = first @ second if moved[i] else second @ first
    form = form.replaced(pieces)
    lags = {s: in_samples(s.length, dt) for s in form.having(Delay)}
    between = np.array(
        [isinstance(s, State) or lags.get(s, 0) % 1 != 0 for s in form.symbols], bool
    )
    reach = reachability(links(form))
    outside = np.flatnonzero(~(reach[:, between].any(axis=1) & reach[between].any(axis=0))).tolist()
    closed = _by_smaller_side(form.opened(outside), dt).closed(form.symbols[i] for i in outside)
    return closed.substituted({s: shift(int(lag)) for s, lag in lags.items()})


def _by_smaller_side(form: Form, dt: float) -> Form:
    """With the delays at the inputs or, if that takes fewer states, at the outputs."""
    if not form.having(Delay):
        names = [state.name for state in form.having(State)]
        return Form.system(zero_order_hold(form.realization(), dt), names)
    sides = [at_inputs(side, dt) for side in (form, form.T)]
    sizes = [sum(depths(taps, n)) for (_, taps, _), n in zip(sides, form.shape[::-1], strict=True)]
    if min(sizes) > MAX_STATES:
        raise PlantError(
            f"At dt={dt:g} the delays need {min(sizes)} states, beyond the size limit of "
            f"{MAX_STATES}. Raise dt, or approximate them with pade(order)."
        )
    if sizes[1] < sizes[0]:
        return Form.system(_held(*sides[1], form.shape[0], dt).T)
    names = [state.name for state in form.having(State)] + [""] * sizes[0]
    return Form.system(_held(*sides[0], form.shape[1], dt), names)


def depths(taps: list[Tap], inputs: int) -> list[int]:
    """How many past samples of each input the taps read."""
    return [max((math.ceil(lag) for j, lag in taps if j == i), default=0) for i in range(inputs)]


def _held(
    form: Form, taps: list[Tap], copies: list[tuple[int, Fraction]], inputs: int, dt: float
) -> Realization:
    """Sample the result of `at_inputs`. The states are the latest copies, then the past inputs."""
    system, deep = form.realization(), depths(taps, inputs)
    n, past = system.order, sum(deep)
    paths = reachability(system.A)
    hold = cache(lambda samples: zero_order_hold(system, float(samples) * dt))
    # Every signal is a matrix of rows over [copies, past inputs, inputs].
    eye, starts = np.eye(n + past + inputs), n + np.cumsum([0, *deep])

    def column(j: int, lag: int) -> int:
        return starts[j] + lag - 1 if lag > 0 else n + past + j

    def tapped(time: Fraction) -> Array:
        return eye[[column(j, math.ceil(lag - time)) for j, lag in taps]]

    @cache
    def after(samples: Fraction) -> Array:
        """The copies so much later. Those that would need future inputs are not used."""
        changes = {lag % 1 + k for _, lag in taps for k in range(math.ceil(samples))}
        X = eye[:n]
        for start, end in itertools.pairwise(
            sorted({Fraction(0), samples} | {t for t in changes if t < samples})
        ):
            step = hold(end - start)
            X = (step.A * paths) @ X + (step.B * (paths @ (system.B != 0))) @ tapped(start)
        return X

    # A copy that lags less follows from the one that lags most, and from the inputs since.
    latest = {i: k for k, (i, _) in enumerate(copies)}
    kept, known = list(latest.values()), np.zeros_like(eye)
    for k, (i, lag) in enumerate(copies):
        if k != latest[i]:
            known[k] = after(copies[latest[i]][1] - lag)[latest[i]]
    free = [*kept, *range(n, len(eye))]
    aged = eye[[column(j, lag) for j in range(inputs) for lag in range(deep[j])]]
    outputs = system.C @ eye[:n] + system.D @ tapped(Fraction(0))
    M = np.vstack([after(Fraction(1))[kept], aged, outputs])
    M = product(M, inverse(eye - known)[:, free]) if known.any() else M[:, free]
    order = len(kept) + past
    return Realization(M[:order, :order], M[:order, order:], M[order:, :order], M[order:, order:])
