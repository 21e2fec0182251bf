"""A Griffe extension that keeps numpydoc's sets of choices as they are written.

Griffe drops the quotes of ``{"a", "b"}``, and shows the first choice as the default whatever the
signature says.
"""

import re
from typing import Any

import griffe

_CHOICES = re.compile(r"^(\w[\w, ]* : )\{(.+)\}", re.MULTILINE)


class PlainChoices(griffe.Extension):
    """Turns each set of choices into plain text before the docstring is parsed."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Rewrite the docstring of one object."""
        if obj.docstring:
            obj.docstring.value = _CHOICES.sub(r"\1one of \2", obj.docstring.value)
