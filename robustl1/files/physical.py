"""Physical models in files: MATLAB's delay properties, and the struct of an `UncertainModel`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from robustl1.errors import PlantError
from robustl1.files import values
from robustl1.models.algebra import Expression, checked
from robustl1.models.elements import delay, ultidyn, ureal, uss
from robustl1.models.form import Delay, Dynamics, Form, Parameter, State
from robustl1.models.model import UncertainModel, simplest
from robustl1.systems.convert import real_array
from robustl1.systems.realization import Array, Realization

Struct = dict[str, Any]

# Delays that differ by this share are equal but for rounding.
_SAME_DELAY = 1e-13


def with_internal_delays(system: Any, lengths: Array) -> UncertainModel:
    """Close the last channels of a system through delays, in MATLAB's units."""
    if len(lengths) >= min(system.ninputs, system.noutputs):
        raise PlantError("InternalDelay has more entries than the model has channels for.")
    return uss(system).lft(delay(lengths * float(system.dt or 1)))


def with_delays(system: Any, lengths: Array, entries: Any = None) -> UncertainModel:
    """A continuous system with one delay for each entry.

    Unless those are sums of input and output delays, ``entries`` must give each entry alone.
    """
    before = lengths.min(axis=0)
    after = (lengths - before)[:, 0]
    if np.abs(before + after[:, None] - lengths).max() <= _SAME_DELAY * lengths.max():
        return delay(after) * system * delay(before)
    if entries is None:
        raise PlantError(
            "IODelay does not split into input and output delays. Give the model as a transfer "
            "function."
        )
    return uss(
        [
            [entries(i, j) * delay(length) for j, length in enumerate(row)]
            for i, row in enumerate(lengths)
        ]
    )


def finished(model: Any, inputs: Sequence[str], outputs: Sequence[str]) -> Any:
    """The model with its names, or a python-control system if it needs no blocks."""
    return simplest(uss(model, inputs=inputs, outputs=outputs)._expression)


def form_fields(form: Form) -> Struct:
    """``H``, whose last channels are closed through ``blocks``."""
    blocks, system = form.having(Parameter | Dynamics | Delay), form.realization()
    nz, nw = np.subtract(system.shape, form.shape)
    H = system.select(np.roll(range(system.shape[0]), -nz), np.roll(range(system.shape[1]), -nw))
    return {
        "H": {m: getattr(H, m) for m in "ABCD"},
        "blocks": values.cell([_block_fields(block) for block in blocks], rows=len(blocks)),
    }


def _block_fields(block: Parameter | Dynamics | Delay) -> Struct:
    if isinstance(block, Parameter):
        ends = np.array([block.range])
        return {"kind": "ureal", "name": block.name, "nominal": block.nominal, "range": ends}
    if isinstance(block, Dynamics):
        shape = np.array([[block.rows, block.cols]], dtype=float)
        return {"kind": "ultidyn", "name": block.name, "shape": shape, "bound": block.bound}
    formula = {"formula": form_fields(block.formula)} if block.formula else {}
    return {"kind": "delay", "length": block.length, **formula}


def read_form(struct: Struct) -> Form:
    """The form that `form_fields` described."""
    blocks = [_read_block(block) for block in struct["blocks"].flat]
    A, B, C, D = (real_array(struct["H"][m], f"H.{m}") for m in "ABCD")
    H = Realization(A, B, C, D) if A.size else Realization.static(D)
    nz, nw = sum(block.cols for block in blocks), sum(block.rows for block in blocks)
    if nz >= H.shape[0] or nw >= H.shape[1]:
        raise PlantError("its blocks leave H no input or no output")
    leading = H.select(np.roll(range(H.shape[0]), nz), np.roll(range(H.shape[1]), nw))
    return Form.system(leading).closed(blocks)


def _read_block(struct: Struct) -> Any:
    """A symbol, checked as if the user had created it."""
    if struct["kind"] == "ureal":
        model = ureal(struct["name"], struct["nominal"].item(), range=struct["range"])
    elif struct["kind"] == "ultidyn":
        model = ultidyn(struct["name"], struct["shape"], struct["bound"].item())
    elif struct["kind"] != "delay":
        raise PlantError(f"it has a block of the unknown kind {struct['kind']!r}")
    elif "formula" in struct:
        model = delay(checked(Expression((read_form(struct["formula"]),))))
    else:
        model = delay(struct["length"].item())
    return model._expression.form.symbols[0]


def state_names(model: UncertainModel) -> list[str]:
    """The names that the states were given. The others are empty."""
    return [state.name for state in model._expression.form.having(State)]


def read_model(struct: Struct, dt: Any, names: Struct) -> UncertainModel:
    """The model of a struct, with the time base and the signal names that were read from it."""
    given = {key: [values.text(name) for name in cell.flat] for key, cell in names.items()}
    form, states = read_form(struct), iter(given["statename"])
    form = form.renamed(
        lambda symbol: (
            replace(symbol, name=next(states, "")) if isinstance(symbol, State) else symbol
        )
    )
    counts = {key: struct[key].item() for key in ("nmeas", "ncon") if key in struct}
    return uss(
        Expression((form,), dt), inputs=given["inputname"], outputs=given["outputname"], **counts
    )
