"""MATLAB's options: the builders, and what each option does here."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from robustl1.errors import OptionError, warn
from robustl1.matlab.arguments import Struct, given, plain, split_pairs
from robustl1.systems.weighting import is_empty

Options = Mapping[str, Any] | None
#: For each of MATLAB's names, the keyword that takes its value. ``None`` marks an option that only
#: picks a display or an equivalent algorithm, and so is accepted.
Meanings = Mapping[str, str | None]


def _accepted(names: str) -> dict[str, None]:
    return dict.fromkeys(names.split())


RICCATI: Meanings = {"RelTol": "tol", "TolGam": "tol", "Gmin": "gmin", "Gmax": "gmax"} | _accepted(
    "Display Method AbsTol AutoScale Regularize LimitGain LimitRS TolRS S0"
)
DK_ITERATION: Meanings = {
    "TargetPerf": "target",
    "FitOrder": "order",
    "AutoScalingOrder": "order",
    "MixedMU": "mixed",
    "InitialController": "initial",
} | _accepted(
    "Display DisplayWhileAutoIter MaxIter NumberOfAutoIterations TolPerf FullDG FrequencyGrid "
    "FrequencyVector AutoIter AutoIterSmartTerminate AutoIterSmartTerminateTol "
    "StartingIterationNumber UseParallel"
)
ANALYSIS: Meanings = {"Sensitivity": "sensitivity", "VaryFrequency": "curves"} | _accepted(
    "Display MussvOptions Mussv SensitivityPercent VaryUncertainty MaxOverFrequency AbsTol RelTol "
    "LowerBoundOnly MaxCnt MaxTime NTimes Meth"
)
SAMPLING: Meanings = {"Method": "method", "PrewarpFrequency": "prewarp"}
TRUNCATION: Meanings = dict.fromkeys(("StateElimMethod", "StateProjection"), "method") | _accepted(
    "AbsTol RelTol SepTol"
)


class OptionSet(Struct):
    """What an options builder returns. It refuses a name that is no option."""

    def __init__(self, meanings: Meanings | None = None, values: Options = None) -> None:
        vars(self)["_meanings"] = meanings or {}
        for name, value in (values or {}).items():
            self[name] = value

    def __setitem__(self, name: str, value: Any) -> None:
        known = _matlab_name(name, vars(self)["_meanings"])
        if known is None:
            raise _unknown(name, list(vars(self)["_meanings"]))
        super().__setitem__(known, value)


def _matlab_name(name: str, meanings: Meanings) -> str | None:
    """As in MATLAB, case does not matter, and a name may be cut short."""
    found = [each for each in meanings if each.lower().startswith(str(name).lower())]
    exact = [each for each in found if len(each) == len(name)]
    return (exact or found)[0] if exact or len(found) == 1 else None


def _unknown(name: str, known: Sequence[str]) -> OptionError:
    return OptionError(f"There is no option {name!r}. Choose from {', '.join(known)}.")


def translated(
    meanings: Meanings, args: Sequence[Any], keywords: Options = None, own: Sequence[str] = ()
) -> dict[str, Any]:
    """Keywords from option sets, pairs and keywords. The names in ``own`` pass as they are."""
    sets, pairs = split_pairs([arg for arg in args if arg is not None])
    found = {}
    for options in (*sets, pairs, keywords or {}):
        if not is_empty(options) and not isinstance(options, Mapping):
            raise OptionError(f"opts must be a dict such as {{'tol': 1e-3}}, not {options!r:.40}.")
        for name, value in given({} if is_empty(options) else options).items():
            known = None if name in own else _matlab_name(name, meanings)
            if known is None and name not in own:
                raise _unknown(name, [*own, *meanings])
            if keyword := name if known is None else meanings[known]:
                found[keyword] = plain(value)
    return found


def solve_options(
    solve: Callable[..., Any],
    args: Sequence[Any],
    keywords: Options,
    meanings: Meanings | None = None,
) -> dict[str, Any]:
    """`translated`, with the keywords of ``solve`` allowed too."""
    parameters = inspect.signature(solve).parameters.values()
    own = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    return translated(meanings or {}, args, keywords, own)


def warn_unused(option: str, instead: str) -> None:
    """Say that an option which would change MATLAB's result does not change this one."""
    warn(f"{option} has no effect here: {instead}.")


def _builder(name: str, users: str, meanings: Meanings, example: str) -> Callable[..., OptionSet]:
    def build(*pairs: Any, **options: Any) -> OptionSet:
        leading, named = split_pairs(pairs)
        if leading:
            raise OptionError(f"{name} takes pairs of a name and a value, not {leading[0]!r:.40}.")
        return OptionSet(meanings, named | options)

    build.__name__ = build.__qualname__ = name
    build.__doc__ = f"""Collect options for {users}.

    Parameters
    ----------
    *pairs, **options
        Pairs ``'Name', value``, or keywords. More can be assigned later. The names are
        {", ".join(meanings)}.

    Returns
    -------
    dict
        Its entries are attributes too.

    Examples
    --------
    >>> from robustl1.matlab import {name}
    >>> {name}({example})
    {{{example.replace(",", ":")}}}
    """
    return build


hinfsynOptions = _builder("hinfsynOptions", "`hinfsyn` and `mixsyn`", RICCATI, "'RelTol', 0.001")
h2synOptions = _builder("h2synOptions", "`h2syn`", RICCATI, "'AutoScale', 'off'")
musynOptions, dksynOptions, dkitopt = (
    _builder(name, "`musyn` and `dksyn`", DK_ITERATION, "'FitOrder', 2")
    for name in ("musynOptions", "dksynOptions", "dkitopt")
)
robOptions, robuststabOptions, robustperfOptions, robopt, wcOptions, wcgainOptions = (
    _builder(name, "the robustness analyses", ANALYSIS, "'Sensitivity', 'on'")
    for name in (
        *("robOptions", "robuststabOptions", "robustperfOptions", "robopt"),
        *("wcOptions", "wcgainOptions"),
    )
)
c2dOptions = _builder("c2dOptions", "`c2d`", SAMPLING, "'Method', 'tustin'")
balredOptions = _builder("balredOptions", "`balred`", TRUNCATION, "'StateProjection', 'Truncate'")
