"""What the responses share: their list of systems and styles, and where and how they draw."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from robustl1.errors import OptionError
from robustl1.matlab import graphics
from robustl1.matlab.lti import arithmetic, blocks
from robustl1.matlab.lti import operands as forms
from robustl1.matlab.lti.operands import is_model
from robustl1.models.values import random_values
from robustl1.plots.canvas import axes_grid, finish, plain
from robustl1.systems.realization import Array
from robustl1.systems.weighting import is_empty

# The random models that are drawn beside an uncertain one's nominal, as in MATLAB
_SAMPLES = 20


class Styled(NamedTuple):
    """The fixed models of one argument, which share a line style. The first is returned."""

    models: list[Any]
    style: str


class Curves(NamedTuple):
    """One model's lines. ``y`` has the shape ``(rows, cols, points, ...)``, and ``x`` may too."""

    x: Array
    y: Array
    stairs: bool = False


def parse(args: Sequence[Any], most: int, plot: bool) -> tuple[list[Styled], list[Any]]:
    """Split ``sys1, 'r--', sys2, ..., rest`` into styled systems and ``most`` further arguments."""
    styled: list[Styled] = []
    rest = list(args)
    while rest and arithmetic.holds_models(rest[0]):
        given = rest.pop(0)
        is_style = rest and isinstance(rest[0], str) and rest[0] not in ("zoh", "foh")
        models = [
            each for one in ([given] if is_model(given) else given) for each in _fixed(one, plot)
        ]
        styled.append(Styled(models, rest.pop(0) if is_style else ""))
    if not styled or len(rest) > most:
        raise OptionError(
            "The arguments must be systems, each with or without a line style, and then at most "
            f"{most} more. Turn a matrix into a system with ss(D)."
        )
    if not plot:
        styled = [Styled(styled[0].models[:1], "")]
    return styled, [None if is_empty(arg) else arg for arg in rest] + [None] * (most - len(rest))


def _fixed(model: Any, samples: bool) -> list[Any]:
    """A model or, of an uncertain one, the nominal and some random ones."""
    model = arithmetic.operand(model)
    if not arithmetic.is_uncertain(model):
        return [model]
    rng = np.random.default_rng(0)
    values = [{}, *(random_values(model._expression, rng) for _ in range(_SAMPLES * samples))]
    found = [blocks.substituted(model, each) for each in values]
    return [m if is_model(m) else forms.from_expression(forms.as_expression(m)) for m in found]


def draw(
    curves: Sequence[tuple[Sequence[Curves], str]],
    rows: Sequence[str],
    cols: Sequence[str],
    labels: tuple[str, str],
    ax: Any,
) -> Any:
    """Draw groups of curves, each in its style. ``labels`` are the title and that of the x axis."""
    shape = [max(each.y.shape[axis] for group, _ in curves for each in group) for axis in (0, 1)]
    axes = graphics.panels(*shape) if ax is None else axes_grid(ax, *shape)
    earlier = len(graphics.entries(axes[0, 0]))
    for number, (group, style) in enumerate(curves, earlier):
        for index, (x, y, stairs) in enumerate(group):
            for i, j in np.ndindex(y.shape[:2]):
                along = x[i, j] if x.ndim > 1 else x
                lines = graphics.styled_lines(axes[i, j], along, y[i, j], style, f"C{number % 10}")
                for line in lines:
                    line.set_drawstyle("steps-post" if stairs else "default")
                    line.set_alpha(0.35 if index else 1.0)
                first = index == 0 and (i == j == 0 or axes[i, j] is not axes[0, 0])
                graphics.mark_as_one(lines, first)
                if len(curves) > 1 and index == i == j == 0:
                    lines[0].set_label(f"sys{number + 1}")
    for panel, name in zip(axes[:, 0], rows, strict=False):
        panel.set_ylabel(plain(name))
    for panel, name in zip(axes[0], cols if shape[1] > 1 else (), strict=False):
        panel.set_title(plain(f"From {name}"))
    for panel in axes[-1]:
        panel.set_xlabel(labels[1])
    finish(axes, labels[0])
    return axes
