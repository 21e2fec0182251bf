"""A continuous plant with delays, rewritten so that no delay lies between two of its states.

A state may run ahead of the clock by any fixed time, which moves delays from its outputs to its
inputs. That is the retiming of Leiserson and Saxe, "Retiming Synchronous Circuitry". A signal that
is free or watched at all times may be shifted too, since no peak changes by that.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from robustl1.errors import PlantError
from robustl1.systems.realization import Array, Realization, reachability

#: Matrices by their delay in periods. The signals that they give are added.
Taps = dict[Fraction, Array]

NOW = Fraction(0)
# A delay within 5e-10 periods of a simple fraction is that fraction, rounded.
_DENOMINATOR = 10**9
# More distinct path delays than this come only from a loop, or from an unreasonable model.
_MOST_PATHS = 200


class Tapped(NamedTuple):
    """``x' = A x + sum B[d] v(t - d)``, with the outputs ``sum C[d] x(t - d) + D[d] v(t - d)``.

    A watched output reads the states without delay, and so does the first tap of a free input.
    No held input and no sampled output has a negative delay.
    """

    A: Array
    B: Taps
    C: Taps
    D: Taps


class _Edge(NamedTuple):
    """``target(t)`` has a part ``gain * source(t - delay)``. Both count the states first."""

    target: int
    source: int
    delay: Fraction
    gain: float


@dataclass(frozen=True, eq=False)
class ContinuousPlant:
    """The user's plant before it was sampled, with the inputs ``[w, u]`` and outputs ``[z, y]``.

    ``system`` has one further leading input and output for each of ``delays``, in seconds. That
    input is that output, delayed.
    """

    system: Realization
    nmeas: int
    ncon: int
    period: float
    delays: tuple[float, ...] = ()

    @property
    def nw(self) -> int:
        """The number of disturbances."""
        return self.system.shape[1] - len(self.delays) - self.ncon

    @property
    def nz(self) -> int:
        """The number of errors."""
        return self.system.shape[0] - len(self.delays) - self.nmeas

    def reordered(self, inputs: Sequence[int], outputs: Sequence[int]) -> ContinuousPlant:
        """The plant with these of its inputs and outputs, in turn."""
        count = len(self.delays)
        rows, cols = ([*range(count), *(count + i for i in side)] for side in (outputs, inputs))
        return replace(self, system=self.system.select(rows, cols))

    def tapped(
        self, inputs: Sequence[int], outputs: Sequence[int], free: range, watched: range
    ) -> Tapped:
        """The plant between some channels. ``free`` and ``watched`` are positions among those.

        Raises `PlantError` if the delays cannot be moved out of the dynamics.
        """
        system = self.reordered(inputs, outputs).system
        if not self.delays:
            return Tapped(system.A, {NOW: system.B}, {NOW: system.C}, {NOW: system.D})
        delays = [Fraction(d / self.period).limit_denominator(_DENOMINATOR) for d in self.delays]
        graph = _Graph(list(_edges(system, delays)), system.order, (len(outputs), len(inputs)))
        for roots in graph.shifts(free, watched):
            if (found := graph.retimed(*roots, free, watched)) is not None:
                return found
        raise PlantError(
            "An unstable or integrating mode of P is read through different delays, so the time "
            "between samples cannot be bounded. Replace a delay by control.pade."
        )


def _edges(system: Realization, delays: list[Fraction]) -> Iterator[_Edge]:
    """The paths that pass no state, with the delay channels eliminated."""
    n, count = system.order, len(delays)
    whole = np.block([[system.A, system.B], [system.C, system.D]])
    inner = np.arange(n, n + count)
    rows, cols = (np.delete(np.arange(size), inner) for size in whole.shape)
    found: Taps = defaultdict(lambda: np.zeros((len(rows), len(cols))))
    found[NOW] += whole[np.ix_(rows, cols)]
    entering: Taps = {NOW: whole[np.ix_(inner, cols)]}
    for _ in range(count):
        leaving: Taps = defaultdict(lambda: np.zeros((count, len(cols))))
        for delay, M in entering.items():
            for channel in np.flatnonzero(M.any(axis=1)):
                leaving[delay + delays[channel]][channel] += M[channel]
        for delay, M in leaving.items():
            found[delay] += whole[np.ix_(rows, inner)] @ M
        entering = {delay: whole[np.ix_(inner, inner)] @ M for delay, M in leaving.items()}
        if len(entering) > _MOST_PATHS:
            break
    if any(M.any() for M in entering.values()):
        raise _delay_in_loop()
    for delay, M in found.items():
        for target, source in np.argwhere(M).tolist():
            yield _Edge(target, source, delay, M[target, source])


def _delay_in_loop() -> PlantError:
    return PlantError(
        "P has a delay inside a continuous feedback loop, so the time between samples cannot be "
        "bounded. Replace that delay by control.pade."
    )


class _Graph:
    """The signal flow of a plant. A signal with the lead ``p`` stands for ``signal(t + p)``."""

    def __init__(self, edges: list[_Edge], order: int, shape: tuple[int, int]) -> None:
        self.edges, self.order, self.shape = edges, order, shape
        self.into: dict[int, list[_Edge]] = defaultdict(list)
        self.A = np.zeros((order, order))
        links = np.zeros((order, order))
        for edge in edges:
            self.into[edge.target].append(edge)
            if max(edge.target, edge.source) < order:
                links[edge.target, edge.source] = 1.0
                self.A[edge.target, edge.source] += edge.gain * (not edge.delay)
        paths = reachability(links)
        if any(e.delay and max(e[:2]) < order and paths[e.source, e.target] for e in edges):
            raise _delay_in_loop()

    def shifts(
        self, free: range, watched: range
    ) -> Iterator[tuple[list[Fraction], list[Fraction] | None]]:
        """Leads of the outputs to try, best first, with those of the states if they are known."""
        for joined in (free, range(0)):
            if (leads := self._consistent_leads(joined, free, watched)) is not None:
                yield leads
        yield [NOW] * self.shape[0], None
        yield self._least_delays(), None

    def _consistent_leads(
        self, joined: range, free: range, watched: range
    ) -> tuple[list[Fraction], list[Fraction]] | None:
        """Leads that leave no delay between states, watched outputs and ``joined`` inputs."""
        n, outputs = self.order, self.shape[0]
        neighbours: dict[int, list[tuple[int, Fraction]]] = defaultdict(list)
        lowest: dict[int, Fraction] = {}
        highest: dict[int, Fraction] = {}
        for target, source, delay, _ in self.edges:
            shifts = target < n or target - n in watched
            if source >= n and source - n not in free:
                if shifts:
                    highest[target] = min(delay, highest.get(target, delay))
            elif source < n and not shifts:
                lowest[source] = max(-delay, lowest.get(source, -delay))
            elif source < n or (target < n and source - n in joined):
                node = source if source < n else source + outputs
                neighbours[node].append((target, delay))
                neighbours[target].append((node, -delay))
        leads: dict[int, Fraction] = {}
        for root in range(n + outputs):
            if root in leads:
                continue
            part, waiting = {root: NOW}, [root]
            while waiting:
                node = waiting.pop()
                for other, delay in neighbours[node]:
                    if other not in part:
                        part[other] = part[node] + delay
                        waiting.append(other)
                    elif part[other] != part[node] + delay:
                        return None
            above = [lowest[k] - lead for k, lead in part.items() if k in lowest]
            below = [highest[k] - lead for k, lead in part.items() if k in highest]
            offset = min([max([NOW, *above]), *below])
            if any(offset < least for least in above):
                return None
            leads |= {node: lead + offset for node, lead in part.items()}
        return [leads[n + i] for i in range(outputs)], [leads[k] for k in range(n)]

    def _least_delays(self) -> list[Fraction]:
        """For each output, the delay of its quickest path from an input."""
        least: dict[int, Fraction] = {}
        changed = True
        while changed:
            changed = False
            for target, source, delay, _ in self.edges:
                before = NOW if source >= self.order else least.get(source)
                if before is not None and (target not in least or before + delay < least[target]):
                    least[target], changed = before + delay, True
        return [least.get(self.order + i, NOW) for i in range(self.shape[0])]

    def _copies(self, output_leads: list[Fraction]) -> list[tuple[int, Fraction]]:
        """Each state that some output reads, once for every lead at which it is read."""
        n = self.order
        found: set[tuple[int, Fraction]] = set()
        waiting = [(n + i, lead) for i, lead in enumerate(output_leads)]
        while waiting:
            target, lead = waiting.pop()
            new = {(e.source, lead - e.delay) for e in self.into[target] if e.source < n} - found
            found |= new
            waiting += new
        return sorted(found)

    def retimed(
        self,
        output_leads: list[Fraction],
        state_leads: list[Fraction] | None,
        free: range,
        watched: range,
    ) -> Tapped | None:
        """The plant with these leads; ``None`` if that needs two copies of a lasting mode."""
        n, (outputs, inputs) = self.order, self.shape
        states = self._copies(output_leads) if state_leads is None else [*enumerate(state_leads)]
        twice = np.flatnonzero(np.bincount([k for k, _ in states], minlength=n) > 1)
        copied = self.A[np.ix_(twice, twice)]
        if not Realization(copied, copied, copied, copied).is_stable(discrete=False):
            return None
        index, order = {state: k for k, state in enumerate(states)}, len(states)
        A = np.zeros((order, order))
        B, C, D = (
            _zero_taps(*shape) for shape in ((order, inputs), (outputs, order), (outputs, inputs))
        )
        for (state, lead), k in index.items():
            for _, source, delay, gain in self.into[state]:
                if source < n:
                    A[k, index[source, lead - delay]] += gain
                else:
                    B[delay - lead][k, source - n] += gain
        for i, lead in enumerate(output_leads):
            own = lead if i in watched else NOW
            for _, source, delay, gain in self.into[n + i]:
                if source >= n:
                    D[delay - own][i, source - n] += gain
                else:
                    read = lead - delay if state_leads is None else state_leads[source]
                    C[delay + read - own][i, index[source, read]] += gain
        return Tapped(A, _from_first_tap(B, free), dict(C), dict(D))


def _zero_taps(rows: int, cols: int) -> Taps:
    return defaultdict(lambda: np.zeros((rows, cols)), {NOW: np.zeros((rows, cols))})


def _from_first_tap(B: Taps, free: range) -> Taps:
    """The taps with each free input shifted, so that its first one has no delay."""
    shifted = _zero_taps(*B[NOW].shape)
    for j in range(B[NOW].shape[1]):
        own = [delay for delay, M in B.items() if M[:, j].any()]
        for delay in own:
            shifted[delay - min(own) if j in free else delay][:, j] = B[delay][:, j]
    return dict(shifted)
