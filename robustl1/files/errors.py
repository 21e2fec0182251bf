"""What stands for a file, or one variable of it, that cannot be used."""

from dataclasses import dataclass

from robustl1.errors import RobustL1Error


class FileError(RobustL1Error, OSError, ValueError):
    """A file is missing, damaged, too large or of the wrong kind, or cannot be written.

    Examples
    --------
    >>> import robustl1 as rl
    >>> try:
    ...     rl.loadmat("no_such_file.mat")
    ... except rl.FileError as error:
    ...     print(error)
    no_such_file.mat does not exist. ...
    """


class MissingFileError(FileError, FileNotFoundError):
    """A `FileError` that ``except FileNotFoundError`` catches too."""


@dataclass(frozen=True)
class UnsupportedObject:
    """What `loadmat` returns in place of a value that it cannot convert.

    Attributes
    ----------
    classname : str
        The class of the value in MATLAB or Octave.
    reason : str
        The cause, and the remedy.

    Examples
    --------
    >>> import robustl1 as rl
    >>> variables = {"Ts": 0.1, "data": rl.UnsupportedObject("frd", "Fit a model to it.")}
    >>> [name for name, v in variables.items() if isinstance(v, rl.UnsupportedObject)]
    ['data']
    """

    classname: str
    reason: str
