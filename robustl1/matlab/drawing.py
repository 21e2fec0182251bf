"""What the responses share: their list of systems and styles, and where and how they draw."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from robustl1.errors import OptionError
from robustl1.matlab import graphics
from robustl1.matlab.lti import arithmetic, blocks
from robustl1.matlab.lti import operands as forms
from robustl1.matlab.lti.operands import is_model
from robustl1.matlab.models import ss, tf
from robustl1.models.values import random_values
from robustl1.plots.canvas import axes_grid, finish, plain
from robustl1.runtime import options
from robustl1.systems.realization import Array
from robustl1.systems.weighting import is_empty

# The random models that are drawn beside an uncertain one's nominal, as in MATLAB
_SAMPLES = 20
# The attribute that this module keeps on a first panel
_AUTOMATIC = "_robustl1_automatic"


class Styled(NamedTuple):
    """The fixed models of one argument, which share a line style. The first is returned."""

    models: list[Any]
    style: str


class Curves(NamedTuple):
    """One model's lines. ``y`` has the shape ``(rows, cols, points, ...)``, and ``x`` may too."""

    x: Array
    y: Array
    stairs: bool = False


#: Groups of curves, each with its style
Groups = Sequence[tuple[Sequence[Curves], str]]


class Automatic(NamedTuple):
    """A range that the user left open, and the curves over any other."""

    ends: tuple[float, float]
    curves: Callable[[tuple[float, float]], Groups]


def _with_model(args: Sequence[Any], needed: int) -> list[Any]:
    """The old forms start with ``num, den``, or with ``A, B, C, D`` and perhaps an input."""
    if len(args) < 2 + needed or any(arithmetic.holds_models(arg) for arg in args):
        return list(args)
    if len(args) < 4 + needed:
        return [tf(*args[:2]), *args[2:]]
    model, rest = ss(*args[:4]), list(args[4:])
    if rest and not needed and np.size(rest[0]) == 1 and not isinstance(rest[0], set):
        model = model[:, options.count("The input", np.ravel(rest.pop(0)).item()) - 1]
    return [model, *rest]


def parse(
    args: Sequence[Any], most: int, plot: bool, needed: int = 0
) -> tuple[list[Styled], list[Any]]:
    """Split ``sys1, 'r--', sys2, ..., rest`` into styled systems and ``most`` further arguments.

    The first ``needed`` of those cannot be left out.
    """
    styled: list[Styled] = []
    rest = _with_model(args, needed)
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


def _channels(curves: Curves) -> Iterator[tuple[int, int, Array, Array]]:
    for i, j in np.ndindex(curves.y.shape[:2]):
        yield i, j, curves.x[i, j] if curves.x.ndim > 1 else curves.x, curves.y[i, j]


def _share_range(held: list[tuple[Automatic, list[Any]]]) -> None:
    """Let the lines of all responses in one axes cover the ranges of the others too."""
    ends = min(own.ends[0] for own, _ in held), max(own.ends[1] for own, _ in held)
    for k, (own, lines) in enumerate(held):
        if own.ends == ends:
            continue
        held[k] = own._replace(ends=ends), lines
        channels = (c for group, _ in own.curves(ends) for each in group for c in _channels(each))
        for (_, _, x, y), same in zip(channels, lines, strict=True):
            for line, values in zip(same, y.reshape(len(x), -1).T, strict=True):
                graphics.put(line, x, values)
        for panel in {line.axes for same in lines for line in same} - {None}:
            panel.relim()
            panel.autoscale_view()


def draw(
    curves: Groups,
    rows: Sequence[str],
    cols: Sequence[str],
    labels: tuple[str, str],
    ax: Any,
    automatic: Automatic | None = None,
) -> Any:
    """Draw groups of curves, each in its style. ``labels`` are the title and that of the x axis."""
    shape = [max(each.y.shape[axis] for group, _ in curves for each in group) for axis in (0, 1)]
    axes = graphics.panels(*shape) if ax is None else axes_grid(ax, *shape)
    earlier, drawn = len(graphics.entries(axes[0, 0])), []
    for number, (group, style) in enumerate(curves, earlier):
        for index, each in enumerate(group):
            for i, j, x, y in _channels(each):
                drawn.append(
                    lines := graphics.styled_lines(axes[i, j], x, y, style, f"C{number % 10}")
                )
                for line in lines:
                    line.set_drawstyle("steps-post" if each.stairs else "default")
                    line.set_alpha(0.35 if index else 1.0)
                first = index == 0 and (i == j == 0 or axes[i, j] is not axes[0, 0])
                graphics.mark_as_one(lines, first)
                if len(curves) > 1 and index == i == j == 0:
                    lines[0].set_label(f"sys{number + 1}")
    if automatic and ax is None:
        held = vars(axes[0, 0]).setdefault(_AUTOMATIC, {}).setdefault(labels[1], [])
        held[:] = [*(pair for pair in held if pair[1][0][0].axes), (automatic, drawn)]
        _share_range(held)
    if earlier and ax is None:  # the texts may be the user's by now
        return axes
    for panel, name in zip(axes[:, 0], rows, strict=False):
        panel.set_ylabel(plain(name))
    for panel, name in zip(axes[0], cols if shape[1] > 1 else (), strict=False):
        panel.set_title(plain(f"From {name}"))
    for panel in axes[-1]:
        panel.set_xlabel(labels[1])
    finish(axes, labels[0])
    return axes
