"""What a nominal design or analysis makes of a physical model."""

from typing import Any

from robustl1.errors import PlantError
from robustl1.models.delays import only_shifts
from robustl1.models.form import Delay, Form
from robustl1.models.model import UncertainModel
from robustl1.models.values import statespace
from robustl1.systems.realization import Realization


def nominal_system(
    model: Any, dt: float | None, name: str, *, entrywise: bool | None = None
) -> Any:
    """The nominal system, which is sampled at ``dt`` if it has delays. Other values pass.

    For a norm, ``entrywise`` says which delays leave it unchanged, and so are dropped: one in every
    entry, or else those of whole inputs and outputs.
    """
    if not isinstance(model, UncertainModel):
        return model
    system = model.nominal
    if not isinstance(system, UncertainModel):
        return system
    form = system._expression.form
    if entrywise is not None and only_shifts(form, entrywise):
        wires = dict.fromkeys(form.having(Delay), Form.constant(1.0))
        return statespace(system._expression.with_form(form.substituted(wires)))
    if dt is None:
        raise PlantError(
            f"{name} is continuous and has a delay of {max(system.delays):g}, so it has no finite "
            f"order. Sample it exactly, with dt= or {name}.nominal.sample(dt), or approximate the "
            f"delay with {name}.pade(order)."
        )
    return system.sample(dt)


def delay_channels(model: Any) -> tuple[Realization, tuple[float, ...]] | None:
    """A continuous nominal system with a leading channel for each delay, and their lengths."""
    nominal = model.nominal if isinstance(model, UncertainModel) else None
    if not isinstance(nominal, UncertainModel):
        return None
    form = nominal._expression.form
    return form.realization(), tuple(delay.length for delay in form.having(Delay))


def nominal_notes(model: Any) -> tuple[str, ...]:
    """The note that a result is for the nominal values alone, if the model has others."""
    if not isinstance(model, UncertainModel) or not model.repeats:
        return ()
    values = [f"{name} = {p.nominal:.6g}" for name, p in model.parameters.items()]
    values += [f"{name} = 0" for name in model.dynamics]
    return (
        f"This is for the nominal model only, with {', '.join(values)}. Check the ranges with "
        "rl.worst_case, or design for them with rl.RobustL1BB.",
    )
