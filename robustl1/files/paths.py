"""The check of the argument ``path``."""

import os
from pathlib import Path
from typing import Any

from robustl1.errors import OptionError


def checked_path(path: Any) -> Path:
    """The argument ``path`` as a `Path`."""
    if not isinstance(path, str | os.PathLike) or not Path(path).name or "\0" in str(path):
        raise OptionError(f"path must be the name of a file, not {path!r}.")
    return Path(os.path.expanduser(path))


def with_suffix(path: Any) -> Path:
    """The argument ``path``, with ``.mat`` if it has no suffix."""
    file = checked_path(path)
    return file if file.suffix else file.with_name(f"{file.name}.mat")
