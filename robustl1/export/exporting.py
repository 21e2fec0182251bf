"""`export_c`: choose a form, round it, prove the loop again, and write the files."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import control as ct
import numpy as np

from robustl1.analysis.l1 import loop_norms
from robustl1.errors import OptionError, PlantError
from robustl1.export import c_code
from robustl1.export.forms import sparse_forms
from robustl1.export.program import StepProgram, pid_program, state_space_program
from robustl1.files import FileError
from robustl1.files.paths import checked_path
from robustl1.results import Result
from robustl1.runtime import options
from robustl1.runtime.budget import Budget
from robustl1.systems.convert import is_discrete, realize, to_statespace
from robustl1.systems.realization import Array, Realization
from robustl1.systems.rounded import feedback
from robustl1.verification import Verification, verify_substitute, without_weights


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ExportedCode:
    """What `export_c` wrote.

    Attributes
    ----------
    header, source : pathlib.Path
        The two files.
    controller : StateSpace
        The controller that the code is, with its rounded coefficients and its states.
    verification : Verification or None
        For a result: the proof of its claims for that controller, within ``tol``.
    state_peaks, output_peaks : ndarray or None
        For a result: the largest size of each state and each control, from rest, while every
        disturbance of the design stays within ``[-1, 1]``. For `RobustL1BB` they are those of the
        nominal loop.

    Examples
    --------
    >>> import tempfile
    >>> import control as ct
    >>> import robustl1 as rl
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     code = rl.export_c(ct.tf([1, -0.9], [1, -1], 0.1), folder)
    >>> code.header.name, code.controller.A
    ('law.h', array([[1.]]))
    """

    header: Path
    source: Path
    controller: ct.StateSpace
    verification: Verification | None
    state_peaks: Array | None
    output_peaks: Array | None

    def __repr__(self) -> str:
        proof = "no loop was checked" if self.verification is None else "the loop is proved again"
        return f"ExportedCode: {self.header} and {self.source.name}; {proof}"


def export_c(
    result_or_controller: Any,
    folder: Any,
    name: str = "law",
    dtype: Any = "float32",
    *,
    tol: float = 1e-3,
    time_limit: float = 60,
) -> ExportedCode:
    """Write a discrete controller as C99, with no allocation and no dependencies.

    ``law.h`` declares the type ``law_state``, ``law_reset(law_state *)`` and
    ``law_step(law_state *, const float *y, float *u)``. An integrator stays exact.

    Parameters
    ----------
    result_or_controller : Result, StateSpace, TransferFunction, number or matrix
        The controller in ``u = K y``. For a result, the loop is closed again with the rounded
        coefficients, and the header says how large each state and control can get.
    folder : str or path
        Where to write. It is made if need be, and files of the same names are replaced.
    name : str
        The name of the files, and the start of every identifier. Other characters than letters
        and digits become underscores.
    dtype : {"float32", "float64"}
        ``float`` or ``double``.
    tol : float
        The share by which rounding may raise ``gamma`` or pass a limit.
    time_limit : float
        Seconds for that proof.

    Returns
    -------
    ExportedCode

    Raises
    ------
    PlantError
        If the controller is continuous, or if rounding costs stability or more than ``tol``.
        Nothing is written then.

    Examples
    --------
    >>> import tempfile
    >>> import robustl1 as rl
    >>> result = rl.L1Design(rl.examples.multiblock()).solve()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     bool(rl.export_c(result, folder, name="pump").verification)
    True
    """
    budget = Budget(options.positive("time_limit", time_limit, infinite=True))
    folder, tol, dtype = checked_path(folder), options.positive("tol", tol), _check_type(dtype)
    if not isinstance(name, str) or not name.strip():
        raise OptionError(f'name must be a text such as "law", not {name!r}.')
    result = result_or_controller if isinstance(result_or_controller, Result) else None
    given = result_or_controller if result is None else result.controller
    K = realize(given, "the controller")
    if isinstance(given, ct.LTI) and not is_discrete(given, "the controller") and K.order:
        raise PlantError(
            "The controller is continuous, and code runs at a sample time. Design with dt=, or "
            'pass K.sample(dt, "tustin") after checking it with rl.margins(P, K, dt=dt).'
        )
    dt, names = getattr(given, "dt", None) or True, _signal_names(given, K)
    programs = _programs(K, getattr(result, "parameters", {}), float(dt), dtype)
    program, report = (
        (next(programs), None) if result is None else _proved(result, programs, dtype, tol, budget)
    )
    exact = program.realization()
    peaks = None if result is None else _peaks(result, exact)
    lines = [*_signals(program, dt, names, peaks), "", *_assurance(result, report, dtype, tol)]
    name = c_code.identifier(name)
    header, source = folder / f"{name}.h", folder / f"{name}.c"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        header.write_text(c_code.header(name, program, dtype, lines), encoding="ascii")
        source.write_text(c_code.source(name, program, dtype), encoding="ascii")
    except OSError as error:
        raise FileError(f"Cannot write to {folder}: {error.strerror}. Choose another.") from None
    return ExportedCode(
        header=header,
        source=source,
        controller=to_statespace(exact, dt, *names),
        verification=report,
        state_peaks=None if peaks is None else peaks[: exact.order],
        output_peaks=None if peaks is None else peaks[exact.order :],
    )


def _check_type(dtype: Any) -> str:
    named = dtype.__name__ if dtype in (np.float32, np.float64) else dtype
    return options.choice("dtype", named, c_code.TYPES)


def _signal_names(given: Any, K: Realization) -> tuple[list[str], list[str]]:
    """Those of the measurements and of the controls, unless they are python-control's defaults."""
    own = [f"y[{j}]" for j in range(K.shape[1])], [f"u[{i}]" for i in range(K.shape[0])]
    labels = getattr(given, "input_labels", own[0]), getattr(given, "output_labels", own[1])
    return own if (labels[0][0], labels[1][0]) == ("u[0]", "y[0]") else labels


def _programs(K: Realization, gains: Any, dt: float, dtype: str) -> Iterator[StepProgram]:
    """Rounded programs for the controller, in the order of preference."""
    pid, cast = pid_program(gains, K.shape[0], dt), c_code.TYPES[dtype][1]
    for program in [pid] if pid else map(state_space_program, sparse_forms(K)):
        sizes, limits = np.abs(program.coefficients), np.finfo(cast)
        if sizes.max(initial=0.0) > limits.max or 0 < sizes.max(initial=0.0) < limits.tiny:
            raise PlantError(
                f"A coefficient of {sizes.max():.1e} is beyond the range of {dtype}. Use "
                'dtype="float64", or give u and y other units.'
            )
        yield program.rounded(cast)


def _proved(
    result: Result, programs: Iterator[StepProgram], dtype: str, tol: float, budget: Budget
) -> tuple[StepProgram, Verification]:
    """The first program with which the result's claims still hold."""
    for program in programs:
        report = verify_substitute(result, program.realization(), tol, budget.share())
        if report:
            return program, report
    failed = [claim for claim in report.claims if claim.status == "refuted"]
    if not failed:
        raise PlantError(
            "The loop with the rounded coefficients could not be proved, so nothing was written. "
            "Raise time_limit, use a controller of lower order from reduce, or pass "
            "result.controller to export it unchecked."
        )
    lost = (
        "stability" if failed[0].name == "stability" else f"{failed[0].name} by more than {tol=:g}"
    )
    remedies = 'use dtype="float64", ' * (dtype == "float32") + "raise tol, " * ("tol" in lost)
    raise PlantError(
        f"With its coefficients in {dtype}, the loop loses {lost}, so nothing was written. To "
        f"mend that, {remedies}ask for a margin with rl.DiskMargin, or lower the order with reduce."
    )


def _peaks(result: Result, K: Realization) -> Array:
    """The peak gain from the disturbances to each state and control, on the worst plant."""
    n, (ncon, nmeas), peaks = K.order, K.shape, []
    showing = Realization(K.A, K.B, np.vstack([np.eye(n), K.C]), np.pad(K.D, ((n, 0), (0, 0))))
    for plant in getattr(result, "plants", [result.plant]):
        P = (without_weights(plant) or [realize(plant)])[0].select(slice(-nmeas, None))
        # The states are further controls that drive nothing, and all controls are the errors.
        B, D = (np.insert(M, [-ncon] * n, 0.0, axis=1) for M in (P.B, P.D))
        D = np.vstack([np.eye(n + ncon, D.shape[1], D.shape[1] - n - ncon), D])
        loop = feedback(Realization(P.A, B, np.pad(P.C, ((n + ncon, 0), (0, 0))), D), showing)
        peaks.append(loop_norms(loop)[:, _disturbances(result)].sum(axis=1))
    return np.max(peaks, axis=0)


def _disturbances(result: Result) -> list[int]:
    """The inputs of the loop, without those of uncertainty blocks if there are others."""
    layout = getattr(getattr(result, "robustness", None), "_layout", None)
    if layout is None or layout.performance is None:
        return list(range(result.closed_loop.ninputs))
    return np.flatnonzero(layout.w == layout.performance).tolist()


def _signals(
    program: StepProgram, dt: Any, names: tuple[list[str], list[str]], peaks: Array | None
) -> Iterator[str]:
    yield "A discrete controller, written by robustl1."
    yield ""
    yield "Sample time: not specified." if dt is True else f"Sample time: {dt:.15g} s."
    yield "Sign: u = K y. The code adds no minus, so pass y as it was in the design."
    yield ""
    yield from (f"y[{j}]  {label}" for j, label in enumerate(names[0]))
    shown = {**program.states, **{f"u[{i}]": label for i, label in enumerate(names[1])}}
    for k, (variable, label) in enumerate(shown.items()):
        yield f"{variable}  {label}" + ("" if peaks is None else f", at most {_up(peaks[k]):.4g}")


def _up(value: float) -> float:
    """Rounded up to four digits."""
    digit = 10.0 ** (math.floor(math.log10(value)) - 3) if 0 < value < math.inf else 0.0
    return math.ceil(value / digit) * digit if digit else value


def _assurance(
    result: Result | None, report: Verification | None, dtype: str, tol: float
) -> Iterator[str]:
    if result is None or report is None:
        yield "No loop was checked, because the controller came without its plant."
        return
    verdict = getattr(result, "robust_stability", None)
    inputs = ", ".join(result.closed_loop.input_labels[j] for j in _disturbances(result))
    where = "the nominal plant, without its uncertainty" if verdict else "the design's plant"
    yield f"These sizes hold from rest, on {where}, with {inputs} within [-1, 1]."
    proved = {
        plant: ", ".join(claim.name for claim in claims if claim.status == "proved")
        for plant, claims in report._by_plant().items()
    }
    own = proved.pop("")
    yield (
        f"The design has gamma = {result.gamma:.6g}. With the coefficients in {dtype}, these "
        f"claims about its loop are proved to within {100 * tol:g}%: {own}."
    )
    for plant, names in proved.items():
        yield f"At {plant}: {'the same' if own == f'stability, {names}' else names}."
    if verdict not in (None, "met"):
        yield "The design did NOT prove robust stability."
    for claim in report.claims:
        if claim.status == "not covered":
            yield f"Not checked again: {claim.name}, since {claim.note}."
    yield (
        "The rounding of each step's arithmetic, saturation and the time to compute are not "
        "covered."
    )
