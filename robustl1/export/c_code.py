"""The text of the header and of the source file."""

import re
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from robustl1.export.program import Assignment, StepProgram, Summand

#: The C type, the NumPy type and the suffix of a literal, for each ``dtype``
TYPES: dict[str, tuple[str, Any, str]] = {
    "float32": ("float", np.float32, "f"),
    "float64": ("double", np.float64, ""),
}
_WIDTH = 96


def identifier(text: str) -> str:
    """A name that is valid, and not reserved, at the start of a C identifier."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_")
    return name if name[:1].isalpha() else f"law_{name}".rstrip("_")


def _comment(lines: Sequence[str]) -> str:
    """Any text as one comment. Nothing in it can end that, open another, or join lines."""
    plain = (re.sub(r"[^ -~]|\\", "_", line) for line in lines)
    safe = (re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", line) for line in plain)
    wrapped = (part for line in safe for part in textwrap.wrap(line, _WIDTH - 3) or [""])
    return "\n".join(["/*", *(f" * {part}".rstrip() for part in wrapped), " */"])


def header(name: str, program: StepProgram, dtype: str, description: Sequence[str]) -> str:
    """The header, with a ``description`` as its first comment."""
    kind, macro, (ncon, nmeas) = TYPES[dtype][0], name.upper(), program.shape
    members = [state.removeprefix("state->") for state in program.states]
    if any("[" in member for member in members):
        members = [f"x[{len(members)}]"]
    fields = "\n".join(f"    {kind} {member};" for member in members or ["unused"])
    return f"""{_comment(description)}
#ifndef ROBUSTL1_{macro}_H
#define ROBUSTL1_{macro}_H

#define {macro}_MEASUREMENTS {nmeas}
#define {macro}_CONTROLS {ncon}

#ifdef __cplusplus
extern "C" {{
#endif

typedef struct {{
{fields}
}} {name}_state;

/* Puts the controller at rest. Call it before the first step. */
void {name}_reset({name}_state *state);

/* Takes this sample's measurements, and gives this sample's controls. y and u must not overlap. */
void {name}_step({name}_state *state, const {kind} *y, {kind} *u);

#ifdef __cplusplus
}}
#endif

#endif
"""


def source(name: str, program: StepProgram, dtype: str) -> str:
    """The source file."""
    kind, zero = TYPES[dtype][0], _literal(0.0, dtype)
    products = [product for line in program.assignments for product in line.products]
    resets = [f"{state} = {zero};" for state in program.states or ["state->unused"]]
    read = {product.variable for product in products}
    steps = [
        f"const {kind} {p.name} = {_literal(p.coefficient, dtype)};" for p in products if p.name
    ]
    steps += ["(void)state;"] * (not program.states)
    steps += ["(void)y;"] * (not any(variable.startswith("y[") for variable in read))
    for line in program.assignments:
        if line.target in program.states or line.target.startswith("u[") or line.target in read:
            steps += _statement(line, program, dtype)
    reset, step = ("\n".join(f"    {line}" for line in lines) for lines in (resets, steps))
    return f"""/* Written by robustl1. See {name}.h. */
#include "{name}.h"

void {name}_reset({name}_state *state)
{{
{reset}
}}

void {name}_step({name}_state *state, const {kind} *y, {kind} *u)
{{
{step}
}}
"""


def _literal(value: float, dtype: str) -> str:
    """The shortest digits that read back as the same number of that type."""
    _, cast, suffix = TYPES[dtype]
    return str(cast(value)) + suffix


def _statement(line: Assignment, program: StepProgram, dtype: str) -> Iterator[str]:
    start = f"const {TYPES[dtype][0]} {line.target} ="
    if line.target in program.states or line.target.startswith("u["):
        start = f"{line.target} {'+=' if line.target in program.states else '='}"
    terms = [_term(product, dtype) for product in line.products] or [_literal(0.0, dtype)]
    terms[0] = terms[0].removeprefix("+ ").replace("- ", "-", 1)
    for term in terms:
        if len(start) + len(term) > _WIDTH - 6:
            yield start
            start = "   "
        start += f" {term}"
    yield f"{start};"


def _term(product: Summand, dtype: str) -> str:
    size, variable = abs(product.coefficient), product.variable
    if product.name:
        return f"+ {product.name} * {variable}"
    sign = "+" if product.coefficient > 0 else "-"
    return f"{sign} {variable}" if size == 1 else f"{sign} {_literal(size, dtype)} * {variable}"
