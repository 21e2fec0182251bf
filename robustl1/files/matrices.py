"""A system from matrices that were saved one by one."""

import numbers
import os
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from robustl1.errors import OptionError, PlantError, RobustL1Warning
from robustl1.files import assembly
from robustl1.files.errors import UnsupportedObject
from robustl1.files.loading import loadmat
from robustl1.systems.generalized import GeneralizedPlant
from robustl1.systems.realization import Array

_OTHER_PERIODS = "dt", "tsam", "sampletime", "sample_time"


def system_from_matrices(
    variables: Mapping[str, Any] | str | os.PathLike[str],
    *,
    pattern: str = "*",
    Ts: float | None = None,
) -> Any:
    """Make a system of plain ``A, B, C, D``, or of ``A, B1, B2, C1, C2, D11, ..., D22``.

    The names may have any letter case. A ``D`` that is missing, empty or 0 is zeros of the right
    size. ``Ts``, ``E``, ``nmeas``, ``ncon``, ``InputName``, ``OutputName``, ``StateName``,
    ``InputDelay``, ``OutputDelay`` and ``IODelay`` are used if they are there.

    Parameters
    ----------
    variables : dict, str or path
        What `loadmat` returned, one struct of it, or the name of a MAT-file. If the matrices
        are inside the only struct that has them, they are found there.
    pattern : str
        How the matrices are named, with ``*`` for the usual name: ``"K*"`` reads ``KA, KB, ...``
        and ``"*d"`` reads ``Ad, Bd, ...``.
    Ts : float, optional
        The sample time that the matrices have: 0 for continuous time, -1 for an unspecified
        period. By default it is the variable ``Ts``, and without one the system is continuous.

    Returns
    -------
    StateSpace or UncertainModel
        A `GeneralizedPlant` if the matrices come in blocks, or with ``nmeas`` and ``ncon``. An
        `UncertainModel` if they have continuous delays.

    Raises
    ------
    PlantError
        If a matrix is missing or has the wrong size, ``E`` is singular, or a discrete delay is not
        a whole number of samples.

    Examples
    --------
    >>> import robustl1 as rl
    >>> P = rl.system_from_matrices({"a": 0.5, "b1": 1, "b2": 2, "c1": 1, "c2": 3, "Ts": -1})
    >>> P.input_labels, P.output_labels, P.dt
    (['w[0]', 'u[0]'], ['z[0]', 'y[0]'], True)
    """
    if isinstance(variables, str | os.PathLike):
        variables = loadmat(variables)
    if not isinstance(variables, Mapping):
        raise OptionError(
            "variables must be a dict such as loadmat returns, or the name of a MAT-file, not "
            f"{type(variables).__name__}."
        )
    if not isinstance(pattern, str) or pattern.count("*") != 1:
        raise OptionError(
            f"pattern must hold one *, as 'K*' does for KA, KB, ..., not {pattern!r}."
        )
    places = matrix_sets(variables, pattern)
    if len(places) > 1:
        raise PlantError(
            f"variables holds matrices in several structs: {', '.join(places)}. Pass one of them."
        )
    found = _Names(next(iter(places.values()), _nearest(variables, pattern)), pattern)
    # Beside A1, the matrices B1 and C1 may be those of another model.
    partitioned = any(map(found.has, ("B2", "D11", "D12", "D21"))) or not found.has("A1")
    blocks = found.has("B1", "C1") and partitioned
    A, B, C, D, counts = _joined_blocks(found) if blocks else _whole_matrices(found)
    system = assembly.state_matrices(A, B, C, D, _descriptor(found, len(assembly.matrix(A, "A"))))
    if Ts is None:
        Ts = _sample_time(found, _Names(variables, pattern))
    properties = {n.lower(): found.setting(n, ()) for n in assembly.NAMES + assembly.DELAYS}
    model = assembly.state_space(system, assembly.time_base(Ts), properties)
    return model if None in counts else GeneralizedPlant(model, *counts)


def matrix_sets(variables: Mapping[str, Any], pattern: str = "*") -> dict[str, Mapping[str, Any]]:
    """The outermost structs that hold a model's matrices, by dotted name; ``""`` is the top."""
    names = _Names(variables, pattern)
    if names.has("A") and (names.has("B", "C") or names.has("B1", "C1")):
        return {"": variables}
    return {
        f"{name}.{inner}".rstrip("."): struct
        for name, value in variables.items()
        if isinstance(value, Mapping)
        for inner, struct in matrix_sets(value, pattern).items()
    }


def _nearest(variables: Mapping[str, Any], pattern: str) -> Mapping[str, Any]:
    """Of a set that is incomplete, the struct with ``A``, so that an error names what it lacks."""
    structs = (variables, *(value for value in variables.values() if isinstance(value, Mapping)))
    return next((struct for struct in structs if _Names(struct, pattern).has("A")), variables)


class _Names:
    """Variables under their textbook names, whatever their letter case."""

    def __init__(self, variables: Mapping[str, Any], pattern: str) -> None:
        self.variables, self.pattern = variables, pattern

    def _key(self, name: str) -> str | None:
        # A workspace may hold a constant a beside the matrix A, or C beside the matrices a, b, c.
        capitals = self.pattern.replace("*", "A") in self.variables
        wanted = self.pattern.replace("*", name if capitals else name.lower())
        alike = (key for key in self.variables if str(key).lower() == wanted.lower())
        return wanted if wanted in self.variables else next(alike, None)

    def has(self, *names: str) -> bool:
        return all(self._key(name) is not None for name in names)

    def get(self, name: str, default: Any = ()) -> Any:
        key = self._key(name)
        value = default if key is None else self.variables[key]
        if isinstance(value, UnsupportedObject):
            raise PlantError(f"{key} is a {value.classname} object. {value.reason}")
        return value

    def setting(self, name: str, default: Any) -> Any:
        """A value that is not a matrix, and so need not follow the pattern."""
        return self.get(name) if self.has(name) else _Names(self.variables, "*").get(name, default)

    def need(self, *names: str) -> Any:
        """The first of ``names`` that is there."""
        for name in names:
            if self.has(name):
                return self.get(name)
        keys = [str(key) for key in self.variables]
        patterns = [
            repr(key[: at.start()] + "*" + key[at.end() :])
            for key in keys
            for at in re.finditer("[Aa]", key)
            if matrix_sets(self.variables, key[: at.start()] + "*" + key[at.end() :])
        ]
        held = [
            f"{key} (a struct of {', '.join(map(str, value))})"
            if isinstance(value, Mapping)
            else key
            for key, value in zip(keys, self.variables.values(), strict=True)
        ]
        remedy = "Pass a dict that gives the matrices their usual names, as {'A': ..., 'B': ...}"
        raise PlantError(
            f"variables has no matrix {self.pattern.replace('*', names[0])}: it holds "
            f"{', '.join(held) or 'nothing'}. "
            + (f"Pass pattern={' or '.join(patterns)}." if patterns else f"{remedy}.")
        )


def _whole_matrices(found: _Names) -> tuple[Any, ...]:
    counts = found.setting("nmeas", None), found.setting("ncon", None)
    return found.need("A"), found.need("B"), found.need("C"), found.get("D"), counts


def _joined_blocks(found: _Names) -> tuple[Any, ...]:
    A = assembly.matrix(found.need("A"), "A")
    # The COMPleib collection writes B and C for B2 and C2.
    B = [
        assembly.matrix(found.need(*names), names[0], rows=len(A))
        for names in (["B1"], ["B2", "B"])
    ]
    C = [
        assembly.matrix(found.need(*names), names[0], cols=len(A))
        for names in (["C1"], ["C2", "C"])
    ]
    D = [
        [
            assembly.matrix(found.get(f"D{i}{j}"), f"D{i}{j}", len(rows), cols.shape[1])
            for j, cols in enumerate(B, 1)
        ]
        for i, rows in enumerate(C, 1)
    ]
    whole: Array = np.block(D)
    direct = np.any(found.get("D"))
    if direct and not any(found.has(f"D{i}{j}") for i in "12" for j in "12"):
        whole = assembly.matrix(found.get("D"), "D", *whole.shape)
    elif direct and not found.has("B2") and not found.has("D22"):
        whole[len(C[0]) :, B[0].shape[1] :] = assembly.matrix(found.get("D"), "D", *D[1][1].shape)
    return A, np.hstack(B), np.vstack(C), whole, (len(C[1]), B[1].shape[1])


def _sample_time(*places: _Names) -> Any:
    """The first ``Ts``, or else continuous time. A period by another name is not guessed at."""
    for place in places:
        if (Ts := place.setting("Ts", None)) is not None:
            return Ts
    for name, period in (pair for place in places for pair in place.variables.items()):
        if str(name).lower() in _OTHER_PERIODS and isinstance(period, numbers.Real) and period:
            warnings.warn(
                f"There is no Ts, so the system is continuous, although there is {name} = "
                f"{period:g}. Pass Ts={period:g} if the matrices are discrete, and Ts=0 if not.",
                RobustL1Warning,
                stacklevel=3,
            )
            break
    return 0


def _descriptor(found: _Names, order: int) -> Any:
    E = found.get("E")
    if np.size(E) in (0, order**2):
        return E
    warnings.warn(
        f"E is not {order} by {order}, so it is no descriptor matrix and was left out.",
        RobustL1Warning,
        stacklevel=3,
    )
    return ()
