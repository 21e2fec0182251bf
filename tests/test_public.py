"""Every public name is documented in full, has an example, and is in the reference."""

import dataclasses
import inspect
import re
from functools import cached_property
from pathlib import Path

import pytest

import robustl1 as rl
from robustl1 import matlab

DOCS = Path(__file__).parent.parent / "docs"


def exports(module):
    names = getattr(module, "__all__", [name for name in vars(module) if name[0] != "_"])
    found = {f"{module.__name__}.{name}": getattr(module, name) for name in names}
    return {path: item for path, item in found.items() if not inspect.ismodule(item)}


def is_ours(item):
    return getattr(item, "__module__", "").startswith("robustl1.")


def members(cls):
    """The public methods and properties that robustl1 gives a class, inherited ones included."""
    for name in dir(cls):
        if name[0] != "_" or name == "__call__":
            member = inspect.getattr_static(cls, name)
            if isinstance(member, property | cached_property):
                getter = member.fget if isinstance(member, property) else member.func
                if is_ours(getter):
                    yield name, member
            elif callable(getattr(cls, name)) and is_ours(getattr(cls, name)):
                yield name, getattr(cls, name)


def is_alias(path, method):
    """Whether a method only points to another of its class, which is checked in its place."""
    target = re.fullmatch(r"Short for `(\w+)`\.", method.__doc__ or "")
    return bool(target) and f"{path.rpartition('.')[0]}.{target[1]}" in MEMBERS


def documented(item, *titles):
    """The names that the given numpydoc sections of a docstring describe."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(item) or "", flags=re.MULTILINE)
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    text = "".join(sections.get(title, "") + "\n" for title in titles)
    entries = re.findall(r"^(\S[^:\n]*).*\n +\S", text, flags=re.MULTILINE)
    return {name.strip(" *\\") for entry in entries for name in entry.split(",")}


EXPORTS = exports(rl) | exports(rl.examples) | exports(matlab)
OURS = {path: item for path, item in EXPORTS.items() if is_ours(item)}
CLASSES = {path: item for path, item in OURS.items() if inspect.isclass(item)}
MEMBERS = {f"{path}.{name}": item for path, cls in CLASSES.items() for name, item in members(cls)}
CALLABLES = OURS | {
    path: item for path, item in MEMBERS.items() if callable(item) and not is_alias(path, item)
}


def test_the_walk_reaches_every_kind_of_name():
    assert {
        "robustl1.l1norm",
        "robustl1.L1Design.solve",
        "robustl1.PeakGain.evaluate",
        "robustl1.Perturbation.__call__",
        "robustl1.AffineLaw.from_output_feedback",
        "robustl1.examples.multiblock",
        "robustl1.matlab.l1syn",
    } <= set(CALLABLES)
    assert "robustl1.Result.gap" in MEMBERS
    assert documented(rl.augw, "Parameters") == {"G", "W1", "W2", "W3"}


def test_nothing_foreign_leaks_into_the_package():
    assert [path for path in exports(rl) | exports(rl.examples) if path not in OURS] == []


def test_every_name_has_a_docstring():
    assert [path for path, item in (OURS | MEMBERS).items() if not item.__doc__] == []


def test_every_function_class_and_method_has_an_example():
    example = re.compile(r"^ *Examples\n *-{8}\n.*>>> ", re.MULTILINE | re.DOTALL)
    assert [path for path, item in CALLABLES.items() if not example.search(item.__doc__)] == []


def arguments(item):
    if inspect.isclass(item) and not inspect.isfunction(item.__init__):
        return set()
    names = inspect.signature(item.__init__ if inspect.isclass(item) else item).parameters
    return {name for name in names if name != "self" and name[0] != "_"}


def described(item):
    """The fields of a record may be listed as attributes, also by the class that declares them."""
    if inspect.isclass(item) and (dataclasses.is_dataclass(item) or issubclass(item, Exception)):
        return set().union(*(documented(cls, "Parameters", "Attributes") for cls in item.__mro__))
    return documented(item, "Parameters")


def test_every_argument_is_documented():
    missing = {path: arguments(item) - described(item) for path, item in CALLABLES.items()}
    assert {path: names for path, names in missing.items() if names} == {}


def test_every_documented_argument_exists():
    stale = {
        path: documented(item, "Parameters") - arguments(item) for path, item in CALLABLES.items()
    }
    assert {path: names for path, names in stale.items() if names} == {}


@pytest.fixture(scope="module")
def reference():
    return "".join(page.read_text(encoding="utf-8") for page in DOCS.glob("reference/*.md"))


def test_the_reference_has_exactly_the_public_names(reference):
    assert sorted(re.findall(r"^::: (\S+)", reference, flags=re.MULTILINE)) == sorted(OURS)
    borrowed = [path.rpartition(".")[2] for path in EXPORTS if path not in OURS]
    assert [name for name in borrowed if f"`{name}`" not in reference] == []
