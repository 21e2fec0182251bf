"""The responses as pictures that return a handle, and the map of poles and zeros."""

from collections.abc import Callable
from typing import Any

import control.matlab
import numpy as np

from robustl1.matlab import graphics
from robustl1.matlab.drawing import parse
from robustl1.matlab.frequency_responses import bode, nyquist, sigma
from robustl1.matlab.lti.arithmetic import holds_models
from robustl1.matlab.plot_options import AxesHandle, gca
from robustl1.matlab.poles import pole, zero
from robustl1.matlab.time_responses import impulse, step
from robustl1.plots.canvas import finish


def _with_handle(response: Callable[..., Any]) -> Callable[..., AxesHandle]:
    def draw(*args: Any) -> AxesHandle:
        response(*args)
        return gca()

    name = draw.__name__ = draw.__qualname__ = f"{response.__name__}plot"
    draw.__doc__ = f"""Draw what `{response.__name__}` does, and return a handle for `setoptions`.

    Parameters
    ----------
    *args
        As for `{response.__name__}`, with or without plot options such as `bodeoptions`.

    Returns
    -------
    object
        As for `gca`.

    Examples
    --------
    >>> from robustl1.matlab import {name}, tf
    >>> h = {name}(tf(1, [1, 1]), "r--")
    """
    return draw


bodeplot, sigmaplot, nyquistplot, stepplot, impulseplot = map(
    _with_handle, (bode, sigma, nyquist, step, impulse)
)


def pzmap(*args: Any, plot: bool = True, **settings: Any) -> Any:
    """Draw and return poles, as crosses, and zeros, as circles.

    Parameters
    ----------
    *args, plot
        Systems as for `step`. Of a line style, the colour counts.
    **settings
        With any of those of `control.pole_zero_plot`, or a plain list of systems,
        python-control draws the map.

    Returns
    -------
    p, z : ndarray
        Those of the first system.

    Examples
    --------
    >>> from robustl1.matlab import pzmap, tf
    >>> pzmap(tf([1, 3], [1, 2]))
    (array([-2.+0.j]), array([-3.+0.j]))
    """
    if settings or (args and type(args[0]) in (list, tuple) and holds_models(args[0])):
        return control.matlab.pzmap(*args, plot=plot, **settings)
    styled, _ = parse(args, 0, plot)
    first = styled[0].models[0]
    if plot:
        axes = graphics.panels(1, 1)
        panel = axes[0, 0]
        for number, (models, style) in enumerate(styled, len(graphics.entries(panel))):
            colour = "".join(letter for letter in style if letter in "rgbcmykw")
            for find, marker in ((pole, "x"), (zero, "o")):
                points = np.concatenate([find(model) for model in models])
                lines = graphics.styled_lines(
                    panel, points.real, points.imag, colour + marker, f"C{number % 10}"
                )
                lines[0].set_fillstyle("none")
                graphics.mark_as_one(lines, find is pole)
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
        edge = panel.plot(circle.real, circle.imag) if first.dt else [panel.axvline(0)]
        edge[0].set(color="grey", linestyle=":")
        graphics.mark_as_one(edge, False)
        panel.set(xlabel="Real part", ylabel="Imaginary part")
        finish(axes, "Poles and zeros")
    return pole(first), zero(first)
