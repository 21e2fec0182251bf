"""Griffe extensions, for what it cannot read from the source as it is."""

import inspect
import re
from typing import Any

import griffe

from robustl1 import matlab

_CHOICES = re.compile(r"^(\w[\w, ]* : )\{(.+)\}", re.MULTILINE)


class PlainChoices(griffe.Extension):
    """Turns each of numpydoc's sets of choices into plain text before the docstring is parsed.

    Griffe drops the quotes of ``{"a", "b"}``, and shows the first choice as the default whatever
    the signature says.
    """

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Rewrite the docstring of one object."""
        if obj.docstring:
            obj.docstring.value = _CHOICES.sub(r"\1one of \2", obj.docstring.value)


class BuiltFunctions(griffe.Extension):
    """Adds the functions of `robustl1.matlab` that a factory builds, such as `hinfsynOptions`."""

    def on_module_members(self, *, mod: griffe.Module, **_: Any) -> None:
        """Give each such function of one module its signature and its docstring."""
        for name in matlab.__all__:
            function, member = getattr(matlab, name), mod.members.get(name)
            if getattr(function, "__module__", "") != mod.path or (member and member.is_function):
                continue
            parameters = (
                griffe.Parameter(each.name, kind=griffe.ParameterKind[each.kind.name.lower()])
                for each in inspect.signature(function).parameters.values()
            )
            text = griffe.Docstring(function.__doc__, parser="numpy")
            built = griffe.Function(name, parameters=griffe.Parameters(*parameters), docstring=text)
            mod.set_member(name, built)
