"""MATLAB reads TeX anywhere in a text. matplotlib does so only between two ``$``."""

import re
from typing import Any

import numpy as np

_COMMAND = r"\\[A-Za-z]+"
# A command such as \mu, or an index or a power of one character, one command or one group
_MARKUP = re.compile(rf"(?:{_COMMAND}|(?<=\S)[_^](?:\{{[^{{}}]+\}}|{_COMMAND}|[A-Za-z0-9]))+")


def rendered(text: Any, interpreter: str = "tex") -> str:
    """A text, or a list of its lines, as matplotlib must get it. Unknown TeX shows as typed."""
    whole = text if isinstance(text, str) else "\n".join(map(str, np.ravel(text)))
    mode = str(interpreter).lower()
    if mode == "none" or not _parses(whole):
        return whole.replace("$", r"\$")
    if mode == "latex" or "$" in whole:
        return whole
    return _MARKUP.sub(lambda m: f"${m[0]}$" if _parses(f"${m[0]}$") else m[0], whole)


def _parses(text: str) -> bool:
    from matplotlib.mathtext import MathTextParser

    try:
        for line in text.splitlines():
            if line.count("$") > 1:
                MathTextParser("path").parse(line)
    except ValueError:
        return False
    return True
