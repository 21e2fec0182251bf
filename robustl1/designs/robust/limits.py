"""The limits of a robust design, which hold for its nominal loop."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from robustl1.specifications.algebra import Constraint, Limit
from robustl1.specifications.problem import Problem, check_problem
from robustl1.specifications.terms import Signals, Term
from robustl1.systems.plant import Plant


class _OnOwnChannels(Constraint):
    """A constraint that does not see the first errors and disturbances of a plant."""

    def __init__(self, stated: Constraint, rows: int, cols: int) -> None:
        self._stated, self._rows, self._cols = stated, rows, cols

    def _limits(self, signals: Signals) -> list[Limit]:
        rows, cols = self._rows, self._cols
        sizes = None if signals.sizes is None else signals.sizes[rows:, cols:]
        outputs, inputs = signals.outputs[rows:], signals.inputs[cols:]
        limits = self._stated._limits(replace(signals, outputs=outputs, inputs=inputs, sizes=sizes))
        return [replace(c, terms=tuple((w, self._moved(t)) for w, t in c.terms)) for c in limits]

    def _moved(self, term: Term) -> Term:
        rows, cols = (i + self._rows for i in term.rows), (j + self._cols for j in term.cols)
        return replace(term, rows=tuple(rows), cols=tuple(cols))

    def __repr__(self) -> str:
        return repr(self._stated)


def check_limits(plant: Plant, subject_to: Any, opened: tuple[int, int]) -> Problem:
    """The limits as a problem without an objective. Its plant may have gained channels.

    The first ``opened`` errors and disturbances were made for the blocks of a physical model. The
    limits count the model's own channels, as they would in `L1Design`, if it has any.
    """
    if any(opened) and opened[0] < plant.nz and opened[1] < plant.nw:
        several = isinstance(subject_to, Iterable) and not isinstance(subject_to, str)
        subject_to = [
            _OnOwnChannels(entry, *opened) if isinstance(entry, Constraint) else entry
            for entry in (subject_to if several else [] if subject_to is None else [subject_to])
        ]
    problem = check_problem(plant, None, subject_to)
    stated = problem.stated and replace(problem.stated, objective=())
    return replace(problem, objective=(), stated=stated)
