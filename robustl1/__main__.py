"""The command line: design a controller for the plant in a MAT-file."""

import argparse
import contextlib
import re
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import control as ct

import robustl1 as rl
from robustl1 import matlab
from robustl1.files.matrices import matrix_sets
from robustl1.files.objects import ModelArray
from robustl1.files.paths import with_suffix
from robustl1.files.reading import MODEL_CLASSES

_STRUCTURES = ("p", "pi", "pd", "pid", "static")
# The most models that a message names
_LISTED = 20


def _structured(
    P: Any, nmeas: Any, ncon: Any, *, structure: list[str], dt: float | None, opts: dict[str, Any]
) -> rl.Result:
    for option in ("solver", "between_samples"):
        if opts.pop(option) is not None:
            flag = option.replace("_", "-")
            raise rl.OptionError(f"--design structured does not take --{flag}. Leave it out.")
    blocks = [rl.StaticGain() if name == "static" else rl.PID(name) for name in structure]
    design = rl.StructuredDesign(
        P, nmeas, ncon, structure=blocks if blocks[1:] else blocks[0], dt=dt
    )
    return design.solve(**{name: value for name, value in opts.items() if value is not None})


# Each design's function, and the option that states its problem
_DESIGNS: dict[str, tuple[Any, str | None]] = {
    "l1": (matlab.l1syn, None),
    "flexible": (matlab.flexiblesyn, "budget"),
    "robust": (matlab.robustl1syn, "blocks"),
    "equalized": (matlab.equalizedsyn, "order"),
    "purified": (matlab.purifiedsyn, "order"),
    "structured": (_structured, "structure"),
    "hinf": (matlab.hinfsyn, None),
    "h2": (matlab.h2syn, None),
}

_OPTION_WORDS = {
    r"Pass (dt|pattern)=": r"Pass --\1 ",
    r"\bTs=": "--Ts ",
    r'dtype="(\w+)"': r"--c-type \1",
    r"names=\[\.\.\.\]": "--plant NAME",
    r"^variables has no": "The file has no model and no",
    r"Pass a dict that.*": "Save an ss, tf or zpk object, or matrices named A, B, C, D and Ts.",
}


def _signals(text: str) -> int | list[str]:
    return int(text) if text.lstrip("-").isdecimal() else text.split(",")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m robustl1",
        description="Design a verified controller u = K y for the plant in a MAT-file.",
        epilog="The exit status is 0 if there is a controller, 1 if not, and 2 for a usage error.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("file", help="a MAT-file with a model, or with matrices A, B, C, D, Ts or A, B1, B2, ...")
    add("--nmeas", type=_signals, help="the number of measurements y, or their names a,b")
    add("--ncon", type=_signals, help="the number of controls u, or their names a,b")
    add("-o", "--output", metavar="FILE", help="where to save K, CL, gamma and result")
    add("--plant", metavar="NAME", help="the variable, field or model G(2), if there are several")
    add("--pattern", default="*", help="how plain matrices are named: 'P*' for PA, PB, ...")
    add("--Ts", type=float, help="the sample time of plain matrices that were saved without one")
    add("--dt", type=float, help="sample a continuous plant at this period, by zero-order hold")
    add(
        "--between-samples",
        action="store_const",
        const=True,
        help="for l1 and robust, with --dt: count the peaks between samples too",
    )
    add("--design", choices=_DESIGNS, default="l1", help="the design (default: l1)")
    add("--budget", type=float, help="for flexible: the budget of worst-case samples")
    add("--blocks", type=int, nargs="+", metavar="N", help="for robust: the sizes of the blocks")
    add("--order", type=int, help="for equalized and purified: the order")
    add(
        "--structure",
        nargs="+",
        choices=_STRUCTURES,
        help="for structured: one block, or one a loop",
    )
    add("--export-c", metavar="FOLDER", help="write the controller there, as C99")
    add("--c-name", metavar="NAME", help="the name of that code (default: law)")
    add("--c-type", choices=("float32", "float64"), help="its numbers (default: float32)")
    add("--tol", type=float, help="stop at this relative gap (default: 0.01)")
    add("--time-limit", type=float, metavar="SECONDS", help="stop by then (default: 60)")
    add("--solver", help="highs, clarabel or mosek")
    add("--arguments", metavar="FILE", help="read all arguments from a UTF-8 file, one a line")
    add("--version", action="version", version=f"robustl1 {rl.__version__}")
    return parser


def _members(models: list[Any], start: str) -> Iterator[tuple[str, Any]]:
    for k, item in enumerate(models, 1):
        yield from (
            _members(item, f"{start}{k},") if isinstance(item, list) else [(f"{start}{k})", item)]
        )


def _leaves(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{prefix}{name}.")
        elif isinstance(value, ModelArray):
            yield from _members(value, f"{prefix}{name}(")
        else:
            yield prefix + name, value.plant if isinstance(value, rl.Result) else value


def _find_plant(args: argparse.Namespace) -> Any:
    """The model that ``--plant`` names, or else the only one in the file."""
    variables = rl.loadmat(
        args.file, names=re.split(r"[.(]", args.plant)[0] if args.plant else None
    )
    if args.plant and isinstance(next(iter(variables.values())), Mapping):
        with contextlib.suppress(rl.FileError):
            variables |= rl.loadmat(args.file, names="Ts")
    found = {
        name: value
        for name, value in _leaves(variables)
        if isinstance(value, ct.LTI)
        # A workspace holds the parameters and blocks of its models too.
        or (isinstance(value, rl.UncertainModel) and (value.nstates or value.delays or args.plant))
        # A model that was refused must not leave the field to its weights.
        or (isinstance(value, rl.UnsupportedObject) and value.classname in MODEL_CLASSES)
    }
    found |= matrix_sets(variables, args.pattern)
    if args.plant is not None:
        if args.plant not in found:
            raise rl.PlantError(f"{args.plant} in {args.file} is not a model. Correct --plant.")
        found = {args.plant: found[args.plant]}
    if len(found) > 1:
        names = [name or "plain matrices (--plant '')" for name in found]
        listed = ", ".join(names[:_LISTED]) + ", ..." * (len(names) > _LISTED)
        raise rl.PlantError(f"{args.file} holds several models: {listed}. Choose with --plant.")
    name, plant = next(iter(found.items()), ("", variables))
    if isinstance(plant, rl.UnsupportedObject):
        raise rl.PlantError(f"{name} in {args.file} cannot be used. {plant.reason}")
    if isinstance(plant, Mapping):
        # A struct without a sample time takes the one beside it.
        beside = {key: value for key, value in variables.items() if key.lower() == "ts"}
        inside = plant if any(key.lower() == "ts" for key in plant) else {**plant, **beside}
        return rl.system_from_matrices(inside, pattern=args.pattern, Ts=args.Ts)
    if args.Ts is not None:
        raise rl.OptionError(f"{name} has its own sample time, so leave --Ts out. --dt samples it.")
    return plant


def _run(args: argparse.Namespace) -> None:
    if args.output is not None:
        output = with_suffix(args.output)
        if not output.parent.is_dir():
            raise rl.FileError(f"The folder {output.parent} does not exist. Correct --output.")
        if output.resolve() in (Path(args.file).resolve(), with_suffix(args.file).resolve()):
            raise rl.FileError(f"--output would replace the plant's file {output}. Name another.")
    function, needed = _DESIGNS[args.design]
    problem = {needed: getattr(args, needed)} if needed else {}
    plant = _find_plant(args)
    if args.design not in ("hinf", "h2"):
        problem["dt"] = args.dt
    elif args.dt is not None:
        plant = matlab.c2d(matlab.ss(plant), args.dt)
    opts = {"tol": args.tol, "time_limit": args.time_limit, "solver": args.solver}
    opts["between_samples"] = args.between_samples
    result = function(plant, args.nmeas, args.ncon, **problem, opts=opts)
    print(result)
    if args.output is not None:
        K, CL, gamma, _ = result
        rl.savemat(output, {"K": K, "CL": CL, "gamma": gamma, "result": result})
    if args.export_c is not None:
        print(rl.export_c(result, args.export_c, args.c_name or "law", args.c_type or "float32"))


def _from_file(parser: argparse.ArgumentParser, argv: Sequence[str]) -> Sequence[str]:
    """The lines of the file of ``--arguments``. No shell has seen them, so none needs quotes."""
    if len(argv) != 2 or argv[0] != "--arguments":
        return argv
    try:
        return [line for line in Path(argv[1]).read_text("utf-8-sig").split("\n") if line]
    except (OSError, UnicodeError) as error:
        parser.error(f"{argv[1]} cannot be read: {error}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = _parser()
    args = parser.parse_args(_from_file(parser, sys.argv[1:] if argv is None else argv))
    if args.arguments is not None:
        parser.error("--arguments FILE takes the place of all other arguments")
    needed = _DESIGNS[args.design][1]
    for option in ("budget", "blocks", "order", "structure"):
        if (getattr(args, option) is None) == (option == needed):
            verb = "needs" if option == needed else "does not take"
            parser.error(f"--design {args.design} {verb} --{option}")
    if args.export_c is None and (args.c_name or args.c_type):
        parser.error("--c-name and --c-type need --export-c")
    with warnings.catch_warnings():
        warnings.simplefilter("always", rl.RobustL1Warning)
        warnings.showwarning = lambda text, *_, **__: _report("warning", text)
        try:
            _run(args)
        except rl.RobustL1Error as error:
            _report("error", error)
            return 1
    return 0


def _report(kind: str, cause: object) -> None:
    """Print a message whose remedy names the option, where it named a Python keyword."""
    message = str(cause)
    for pattern, words in _OPTION_WORDS.items():
        message = re.sub(pattern, words, message)
    print(f"{kind}: {message}", file=sys.stderr)


if __name__ == "__main__":
    sys.exit(main())
