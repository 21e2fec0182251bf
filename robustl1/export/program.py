"""One step of a controller as a list of linear assignments.

The C code is printed from this list, and the controller that is checked is computed from it, so
the two cannot differ.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from robustl1.systems.realization import Array, Realization


class Summand(NamedTuple):
    """A coefficient times a variable. A coefficient with a ``name`` is declared as a constant."""

    coefficient: float
    variable: str
    name: str = ""


class Assignment(NamedTuple):
    """``target`` becomes a sum of products. A state has that sum added to it."""

    target: str
    products: tuple[Summand, ...]


@dataclass(frozen=True)
class StepProgram:
    """The variables are the ``states``, ``y[j]``, ``u[i]``, and any others that it assigns."""

    #: What each state is, by its variable
    states: Mapping[str, str]
    shape: tuple[int, int]
    assignments: tuple[Assignment, ...]

    @property
    def coefficients(self) -> Array:
        """All of them."""
        return np.array([p.coefficient for each in self.assignments for p in each.products])

    def rounded(self, dtype: Any) -> "StepProgram":
        """The program with its coefficients as a type holds them. Any that vanish are left out."""

        def held(products: tuple[Summand, ...]) -> tuple[Summand, ...]:
            near = (p._replace(coefficient=float(dtype(p.coefficient))) for p in products)
            return tuple(p for p in near if p.coefficient)

        lines = tuple(line._replace(products=held(line.products)) for line in self.assignments)
        return replace(self, assignments=lines)

    def realization(self) -> Realization:
        """What it computes, if its sums are exact."""
        (ncon, nmeas), n = self.shape, len(self.states)
        names = [*self.states, *(f"y[{j}]" for j in range(nmeas))]
        rows = dict(zip(names, np.eye(n + nmeas), strict=True))
        for target, products in self.assignments:
            start = rows[target] if target in self.states else np.zeros(n + nmeas)
            rows[target] = start + sum(p.coefficient * rows[p.variable] for p in products)
        M = np.array([rows[name] for name in (*self.states, *(f"u[{i}]" for i in range(ncon)))])
        return Realization(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:])


def state_space_program(K: Realization) -> StepProgram:
    """In the delta form ``x += (A - I) x + B y``, which keeps the digits of slow poles.

    See Middleton and Goodwin, "Improved finite word length characteristics in digital control
    using delta operators". An integrator has no coefficient in it that could round.
    """
    n, (ncon, nmeas) = K.order, K.shape
    states, change = [f"state->x[{i}]" for i in range(n)], K.A - np.eye(n)
    names = [*states, *(f"y[{j}]" for j in range(nmeas))]

    def line(target: str, row: Array) -> Assignment:
        return Assignment(target, tuple(Summand(float(row[k]), names[k]) for k in row.nonzero()[0]))

    lines = [line(f"u[{i}]", row) for i, row in enumerate(np.hstack([K.C, K.D]))]
    lines += [line(f"dx{i}", row) for i, row in enumerate(np.hstack([change, K.B]))]
    lines += [Assignment(state, (Summand(1.0, f"dx{i}"),)) for i, state in enumerate(states)]
    kinds = ["a state" if row.any() else "an integrator" for row in change]
    return StepProgram(dict(zip(states, kinds, strict=True)), (ncon, nmeas), tuple(lines))


def pid_program(parameters: Mapping[str, Any], loops: int, dt: float) -> StepProgram | None:
    """The program of a PID on each loop, if the gains of a structured result are those."""
    states, lines = {}, list[Assignment]()
    for i in range(loops):
        end = f"[{i}]" if "kp" not in parameters else ""
        kp, ki, kd, tf = (parameters.get(name + end) for name in ("kp", "ki", "kd", "tf"))
        if kp is None:
            return None
        y, tag = f"y[{i}]", str(i) * (loops > 1)
        terms = [Summand(kp, y, f"kp{tag}")]
        if ki is not None:
            states[integral := f"state->integral{tag}"] = "the integral term"
            lines.append(Assignment(integral, (Summand(ki * dt, y, f"ki_dt{tag}"),)))
            terms.append(Summand(1.0, integral))
        if kd is not None and tf is not None:
            states[lagging := f"state->filtered{tag}"] = f"{y} behind the derivative's filter"
            lead = f"lead{tag}"
            lines.append(Assignment(lead, (Summand(1.0, y), Summand(-1.0, lagging))))
            lines.append(Assignment(lagging, (Summand(dt / (tf + dt), lead, f"filter{tag}"),)))
            terms.append(Summand(kd / (tf + dt), lead, f"kd_over_lag{tag}"))
        lines.append(Assignment(f"u[{i}]", tuple(terms)))
    return StepProgram(states, (loops, loops), tuple(lines))
