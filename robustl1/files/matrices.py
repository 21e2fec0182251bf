"""A system from matrices that were saved one by one."""

import numbers
import os
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from robustl1.errors import OptionError, PlantError, RobustL1Warning, warn
from robustl1.files import assembly, container
from robustl1.files.errors import UnsupportedObject
from robustl1.files.loading import loadmat
from robustl1.runtime import options
from robustl1.systems.convert import check_system_size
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

    The names may be in capitals or not, but a ``d`` or ``e`` beside ``A, B, C`` is another
    variable, and is left out. A ``D`` that is missing, empty or 0 is zeros of the right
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
        If a matrix is missing or has the wrong size, a singular ``E`` makes the model improper, or
        a discrete delay is not a whole number of samples. Also if the model, with its delays, has
        more than 5000 states or 50 million numbers.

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
    _warn_of_strays(found, blocks, system.shape, np.shape(assembly.matrix(A, "A")))
    if Ts is None:
        Ts = _sample_time(found, _Names(variables, pattern))
    properties = {n.lower(): found.setting(n, ()) for n in assembly.NAMES + assembly.DELAYS}
    properties["statename"] = assembly.kept_names(system, A, properties["statename"])
    model = assembly.state_space(system, assembly.time_base(Ts), properties)
    return model if None in counts else GeneralizedPlant(model, *counts)


def matrix_sets(variables: Mapping[str, Any], pattern: str = "*") -> dict[str, Mapping[str, Any]]:
    """The outermost structs that hold a model's matrices, by dotted name; ``""`` is the top."""
    found, seen = {}, set()
    waiting: list[tuple[tuple[str, ...], Mapping[str, Any]]] = [((), variables)]
    while waiting:
        path, struct = waiting.pop()
        if len(path) > container.MAX_DEPTH:
            raise OptionError(
                f"variables is nested beyond the limit of {container.MAX_DEPTH} levels. Pass the "
                "dict that holds the matrices."
            )
        if _Names(struct, pattern).is_complete:
            found[".".join(path)] = struct
        elif id(struct) not in seen:
            seen.add(id(struct))
            inner = [((*path, str(k)), v) for k, v in struct.items() if isinstance(v, Mapping)]
            waiting += reversed(inner)
    return found


def _nearest(variables: Mapping[str, Any], pattern: str) -> Mapping[str, Any]:
    """Of a set that is incomplete, the struct with ``A``, so that an error names what it lacks."""
    structs = (variables, *(value for value in variables.values() if isinstance(value, Mapping)))
    return next((struct for struct in structs if _Names(struct, pattern).has("A")), variables)


class _Names:
    """Variables under their textbook names, in the letter case of the model's matrices.

    A workspace may hold constants a, d and e beside the matrices A, B, C, or E beside a, b, c.
    """

    def __init__(self, variables: Mapping[str, Any], pattern: str) -> None:
        self.variables, self.pattern = variables, pattern
        cases = [
            case
            for names in (("A", "B", "C"), ("A", "B1", "C1"))
            for case in (str.upper, str.lower)
            if all(pattern.replace("*", case(name)) in variables for name in names)
        ]
        capitals = pattern.replace("*", "A") in variables
        self._case = next(iter(cases), str.upper if capitals else str.lower)
        # Otherwise the cases are mixed, as in A, b, c, d.
        self._one_case = bool(cases)

    @property
    def is_complete(self) -> bool:
        return self.has("A") and (self.has("B", "C") or self.has("B1", "C1"))

    def spelled(self, name: str) -> str:
        return self.pattern.replace("*", self._case(name))

    def any_case(self, name: str) -> str | None:
        wanted = self.spelled(name)
        alike = (key for key in self.variables if str(key).lower() == wanted.lower())
        return wanted if wanted in self.variables else next(alike, None)

    def _key(self, name: str) -> str | None:
        key, like_A = self.any_case(name), self.spelled("A") in self.variables
        strict = self._one_case or (name == "E" and like_A)
        return None if strict and key != self.spelled(name) else key

    def has(self, *names: str) -> bool:
        return all(self._key(name) is not None for name in names)

    def _value(self, key: str | None, default: Any) -> Any:
        value = default if key is None else self.variables[key]
        if isinstance(value, UnsupportedObject):
            raise PlantError(f"{key} is a {value.classname} object. {value.reason}")
        return value

    def get(self, name: str) -> Any:
        return self._value(self._key(name), ())

    def setting(self, name: str, default: Any) -> Any:
        """A value that is not a matrix, and so need not follow their pattern or their case."""
        keys = (self.pattern.replace("*", name), name)
        plain = _Names(self.variables, "*")
        for key in keys:
            found = key if key in self.variables else plain.any_case(key)
            if found is not None:
                return self._value(found, default)
        return default

    def need(self, *names: str) -> Any:
        """The first of ``names`` that is there."""
        for key in (*map(self._key, names), *map(self.any_case, names)):
            if key is not None:
                return self._value(key, ())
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
    check_system_size("The model", len(A), sum(map(len, C)), sum(M.shape[1] for M in B))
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


def _warn_of_strays(
    found: _Names, blocks: bool, shape: tuple[int, int], square: tuple[int, ...]
) -> None:
    """Name the variables that were left out for their letter case alone."""
    sizes = {"D": shape[0] * shape[1], "E": square[0] * square[1]}
    for name in (*sizes, *(("D11", "D12", "D21", "D22") if blocks else ())):
        key = found.any_case(name)
        if key is None or found.has(name):
            continue
        value = found.variables[key]
        numeric = isinstance(value, numbers.Real | np.ndarray | list)
        if numeric and sizes.get(name) in (None, options.entries(value)) and np.any(value):
            warn(
                f"{key} was left out, because its letter case is not that of {found.spelled('A')}. "
                f"If it belongs to the model, rename it {found.spelled(name)}."
            )


def _descriptor(found: _Names, order: int) -> Any:
    E = found.get("E")
    if options.entries(E) in (0, order**2):
        return E
    warnings.warn(
        f"E is not {order} by {order}, so it is no descriptor matrix and was left out.",
        RobustL1Warning,
        stacklevel=3,
    )
    return ()
