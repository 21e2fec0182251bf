"""Whether a form has a value everywhere in the ranges of its parameters.

It has one unless ``I - A S`` is singular, with the states and delays open, since they pass nothing
on at once. Branch and bound proves that for a box where ``|A|``, taken about the box's centre, has
a spectral radius below 1. Along a line, the singular points are found exactly, as eigenvalues.
"""

import heapq
import itertools

import numpy as np

from robustl1.errors import PlantError
from robustl1.models.form import Form, Parameter, inverse
from robustl1.systems.realization import Array, reachability

# A singular point this near a range, beside its width, is in it but for rounding.
_EDGE = 1e-12
# Rounding turns a double root into a complex pair with about this angle.
_DOUBLE_ROOT = 1e-7
# The boxes that are examined, nearest to singular first. They take about half a second.
_MOST_BOXES = 2000


def require_well_posed(form: Form) -> None:
    """Raise `PlantError`, with the values at fault, if a division by zero lies in the ranges."""
    parameters, (z, w) = form.having(Parameter), form.channels(form.positions(Parameter))
    A = form.M[z][:, w]
    if not A.any():
        return
    linked = reachability(A)
    for loop in np.unique(linked & linked.T, axis=0):
        copies = [parameters[i] for i in np.flatnonzero(loop)]
        distinct = list(dict.fromkeys(copies))
        owner = np.array([distinct.index(p) for p in copies])
        ends = np.array([p.deviation(np.array(p.range)) for p in distinct])
        point = _singular_point(A[loop][:, loop], owner, ends.mean(axis=1))
        if point is not None:
            values = (p.nominal + p.radius * x for p, x in zip(distinct, point, strict=True))
            where = ", ".join(
                f"{p.name} = {0 if abs(value) < _DOUBLE_ROOT * p.radius else value:.6g}"
                for p, value in zip(distinct, values, strict=True)
            )
            raise PlantError(
                f"The model is not well posed at {where}, which the range of "
                f"{' and '.join(p.name for p in distinct)} allows: it divides by zero there, or "
                "closes a loop of gain 1 without dynamics. Narrow the range."
            )


def _singular_point(A: Array, owner: Array, middle: Array) -> Array | None:
    """A point within 1 of ``middle`` at which ``I - A diag(point[owner])`` is singular."""
    count, eye = itertools.count(), np.eye(len(A))
    boxes = [(0.0, next(count), middle, np.ones(len(middle)))]
    for _ in range(_MOST_BOXES):
        if not boxes:
            break
        _, _, centre, radii = heapq.heappop(boxes)
        try:
            local = inverse(eye - A * centre[owner]) @ A * radii[owner]
        except np.linalg.LinAlgError:
            return centre
        sizes, vectors = np.linalg.eig(np.abs(local))
        if np.abs(sizes).max() < 1 - _EDGE:
            continue
        # Towards the corner at which the determinant falls fastest, and along each axis
        slopes = np.bincount(owner, local.diagonal())
        for direction in [np.where(slopes < 0, -1.0, 1.0), *np.eye(len(middle))]:
            roots = np.linalg.eigvals(local * direction[owner])
            real = roots.real[np.abs(roots.imag) <= _DOUBLE_ROOT * np.abs(roots)]
            if np.abs(real).max(initial=0.0) >= 1 - _EDGE:
                return centre + direction * radii / real[np.argmax(np.abs(real))]
        if len(middle) == 1:
            break
        if radii.max() < _DOUBLE_ROOT:
            return centre
        # Split the parameter that has the largest share in the spectral radius.
        transposed = np.linalg.eig(np.abs(local).T)
        right, left = (v[:, np.argmax(s.real)] for s, v in ((sizes, vectors), transposed))
        step = np.eye(len(middle))[np.argmax(np.bincount(owner, np.abs(left * right)) * radii)]
        for half in (centre - step * radii / 2, centre + step * radii / 2):
            size = np.linalg.slogdet(eye - A * half[owner])[1]
            heapq.heappush(boxes, (size, next(count), half, radii * (1 - step / 2)))
    return None
