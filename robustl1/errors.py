"""The exceptions and the warning of the toolbox."""

import inspect
import warnings


class RobustL1Error(Exception):
    """Base of every error that robustl1 raises.

    Examples
    --------
    >>> import robustl1 as rl
    >>> try:
    ...     rl.l1norm("not a system")
    ... except rl.RobustL1Error as error:
    ...     print(type(error).__name__)
    PlantError
    """


class PlantError(RobustL1Error, ValueError):
    """A system, weight or partition cannot be used as given.

    Examples
    --------
    >>> import robustl1 as rl
    >>> issubclass(rl.PlantError, ValueError)
    True
    """


class OptionError(RobustL1Error, ValueError):
    """An argument has a value that makes no sense, or asks for too large a problem.

    Examples
    --------
    >>> import robustl1 as rl
    >>> issubclass(rl.OptionError, ValueError)
    True
    """


class InfeasibleError(RobustL1Error, ValueError):
    """No controller of the requested kind meets the requested limits.

    Attributes
    ----------
    args : tuple
        The message.
    proved : bool
        Whether that is proved, as it always is for ``solve``. It is false where a local search,
        such as ``reduce``, only failed to find one.

    Examples
    --------
    >>> import robustl1 as rl
    >>> issubclass(rl.InfeasibleError, ValueError), rl.InfeasibleError("none").proved
    (True, True)
    """

    def __init__(self, *args: object, proved: bool = True) -> None:
        super().__init__(*args)
        self.proved = proved


class SolverError(RobustL1Error, RuntimeError):
    """A numerical solver is missing or unlicensed, or gave no usable answer.

    Examples
    --------
    >>> import robustl1 as rl
    >>> issubclass(rl.SolverError, RuntimeError)
    True
    """


class RobustL1Warning(UserWarning):
    """A result was returned, but it is not all that was asked for.

    Examples
    --------
    >>> import robustl1 as rl
    >>> issubclass(rl.RobustL1Warning, UserWarning)
    True
    """


def warn(message: str) -> None:
    """Give a `RobustL1Warning` that points at the first caller outside the toolbox."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("robustl1.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RobustL1Warning, stacklevel=level)
