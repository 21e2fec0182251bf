"""An uncertain delay as a fixed one, and a block of bounded gain beside it.

For a range of width ``h`` and mean ``m``, ``exp(-theta s) - exp(-m s)`` is ``s`` times a causal
pulse of area at most ``h / 2``. So it equals ``W Delta`` with ``W = (2 c + h / 2) s / (c s + 1)``,
where the impulse response of ``Delta`` has a total weight of at most 1, for any ``c``. That bounds
all its induced norms. A small ``c`` is tight for a smooth signal, but magnifies a jump.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robustl1.models.delays import delay_range, links
from robustl1.models.form import Delay, Dynamics, Form, Parameter, State, product
from robustl1.systems.realization import reachability

# ``c / h`` beside a state, where the cover is then 20% wider than the range, and elsewhere
_SHARP, _SOFT = 0.05, 0.5


class Cover(NamedTuple):
    """What the block of an uncertain delay stands for."""

    range: tuple[float, float]
    parameters: tuple[str, ...]
    #: ``W`` is that of a range so many times as wide with ``c = 0``, which is ``1 + 4 c / h``.
    widening: float


def with_covered_delays(form: Form) -> tuple[Form, dict[Dynamics, Cover]]:
    """The form with a cover for each uncertain delay, and what each new block stands for."""
    covers: dict[Dynamics, Cover] = {}
    while uncertain := [
        i for i in form.positions(Delay) if getattr(form.symbols[i], "formula", None)
    ]:
        position = uncertain[0]
        symbol = form.having(Delay)[form.positions(Delay).index(position)]
        low, high = delay_range(symbol)
        early, late = _moved_upstream(form, position), _moved_upstream(form.T, position)
        before = _is_smooth(early, position)
        after = not before and _is_smooth(late, position)
        form, share = (early, _SHARP) if before else (late.T, _SHARP) if after else (form, _SOFT)
        names = tuple(p.name for p in symbol.formula.having(Parameter))
        block = Dynamics(f"delay({', '.join(names)})", 1, 1, 1.0)
        covered = Cover((low, high), names, 1 + 4 * share)
        while covers.setdefault(block, covered) != covered:
            block = replace(block, name=block.name + "'")
        weight = _weight(high - low, share)
        cover = weight @ Form.of(block) if after else Form.of(block) @ weight
        form = form.replaced({position: Form.of(Delay((low + high) / 2)) + cover})
    return form, covers


def _weight(width: float, share: float) -> Form:
    rate, gain = 1 / (share * width), 2 + 1 / (2 * share)
    return Form.constant([[-rate, rate], [-gain, gain]]).integrated(1)


def _is_smooth(form: Form, position: int) -> bool:
    """Whether a delay reads states alone, directly or through fixed delays."""
    feeds = links(form)
    feeds[form.positions(State)] = False
    sources = np.flatnonzero(reachability(feeds)[position]).tolist()
    others = [form.symbols[i] for i in sources if i != position]
    delays = [i for i in sources if isinstance(form.symbols[i], Delay)]
    fixed = all(isinstance(s, State) or (isinstance(s, Delay) and not s.formula) for s in others)
    return fixed and not form.parts[1][form.channels(delays)[0]].any()


def _moved_upstream(form: Form, position: int) -> Form:
    """The form with a delay moved before every parameter that is simply in series with it."""
    (z_delay,), (w_delay,) = form.channels([position])
    M, parameters = form.M.copy(), form.positions(Parameter)
    for i in parameters * len(parameters):
        (z,), (w,) = form.channels([i])
        # The parameter's own loop is driven by ``signal``, and only the delay may read it.
        signal, read = (np.where(np.arange(M.shape[1]) == w, 0.0, M[row]) for row in (z, z_delay))
        if not signal.any() or set(np.flatnonzero(M[:, w])) - {z} != {z_delay}:
            continue
        pivot = np.argmax(np.abs(signal))
        direct, through = read[pivot] / signal[pivot], M[z_delay, w]
        if product(np.array([[-direct]]), signal[None], read[None]).any() or signal[w_delay]:
            continue
        M[z_delay], M[z] = signal, M[z] - signal
        M[:, w] += through * M[:, w_delay]
        M[:, w_delay] *= direct
        M[z, w_delay] = 1.0
    return Form(form.symbols, M)
