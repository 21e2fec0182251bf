"""Responses over frequency. Those that draw return their numbers too."""

from collections.abc import Callable
from typing import Any

import control as ct
import control.matlab
import numpy as np

from robustl1.errors import OptionError
from robustl1.matlab.arguments import numbers, plain
from robustl1.matlab.drawing import Automatic, Curves, Groups, Styled, draw, parse
from robustl1.matlab.graphics import held_rows, mark_as_one
from robustl1.matlab.lti import operands as forms
from robustl1.matlab.lti import properties
from robustl1.matlab.lti.arithmetic import for_each, model_of
from robustl1.matlab.plot_options import mark, takes_options
from robustl1.matlab.poles import dcgain
from robustl1.models.delays import only_shifts
from robustl1.runtime import options
from robustl1.systems.realization import Array
from robustl1.systems.transfer import exact_poles

# The frequencies of a picture, and those beside each resonance, in multiples of its half-width
_POINTS, _BESIDE = 1000, np.linspace(-4, 4, 16)
# A picture reaches this factor beyond the roots. One this far above the poles does not count.
_BEYOND, _FAR = 10.0, 1e8
# The most channels whose zeros are looked at for a range of frequencies
_FEW_CHANNELS = 16
# A root this near the stability boundary is on it.
_ON_AXIS = 1e-10
# The phase of a delayed loop is followed on so many frequencies, from this factor below the lowest.
_FOLLOWED, _BELOW = 4000, 1e4


def features(model: Any) -> Array:
    """The poles and zeros that shape a response, as rates in continuous time."""
    if np.prod(model.shape) > _FEW_CHANNELS:
        zeros, poles = np.zeros(0), exact_poles(forms.fixed_system(model).proper, bool(model.dt))
    else:
        tables = properties.roots_and_gains(model)[:2]
        zeros, poles = (np.concatenate([r for row in table for r in row]) for table in tables)
    if model.dt:
        zeros, poles = (np.log(r[r != 0].astype(complex)) / model.dt for r in (zeros, poles))
    zeros = zeros[np.abs(zeros) < _FAR * (np.abs(poles).max(initial=0.0) or np.inf)]
    rates = np.concatenate([zeros, poles, [-1 / each for each in forms.delays_of(model)]])
    return rates[np.abs(rates) > np.finfo(float).eps ** 0.75 * np.abs(rates).max(initial=0.0)]


def _common_range(models: list[Any]) -> tuple[float, float]:
    """Whole decades that show the features of all systems, up to each Nyquist frequency."""
    limits = []
    for model in models:
        if isinstance(model, ct.FRD):
            limits += [*model.omega[model.omega > 0]]
            continue
        if (rates := np.abs(features(model))).size:
            ends = np.log10([rates.min() / _BEYOND, rates.max() * _BEYOND])
            limits += [*10 ** ends.round()]
        if model.dt:
            limits += [np.pi / model.dt, 0.1 / model.dt]
    return (min(limits), max(limits)) if limits else (1 / _BEYOND, _BEYOND)


def _frequencies(model: Any, w: Any) -> Array:
    """The given frequencies, or those that resolve a model in the range ``{wmin, wmax}``."""
    if not (isinstance(w, set | tuple) and len(w) == 2):
        return forms.frequencies(w)
    low, high = sorted(options.positive("A frequency limit", limit) for limit in w)
    if isinstance(model, ct.FRD):
        return model.omega[(low <= model.omega) & (model.omega <= high)]
    nyquist = np.pi / model.dt if model.dt else np.inf
    low, high = min(low, nyquist / 10), min(high, nyquist)
    rates = features(model)
    rates = rates[np.abs(rates.real) < rates.imag / _BEYOND]
    beside = (rates.imag[:, None] + rates.real[:, None] * _BESIDE).ravel()
    beside = beside[(low < beside) & (beside < high) & ~np.isin(beside, rates.imag)]
    return np.unique(np.append(np.geomspace(low, high, _POINTS), beside))


def usual_frequencies(models: list[Any], wider: float = 1.0) -> Array:
    """Those that resolve all models, over the range of a picture or one that is ``wider``."""
    low, high = _common_range(models)
    return np.unique(np.concatenate([_frequencies(m, (low / wider, high * wider)) for m in models]))


def _over_frequency(
    styled: list[Styled], w: Any, measure: Callable[[Any, Array], Array]
) -> tuple[Groups, Automatic | None]:
    def over(span: Any) -> Groups:
        def curves(model: Any) -> Curves:
            return Curves(x := _frequencies(model, span), measure(model, x))

        return [([curves(model) for model in models], style) for models, style in styled]

    if w is not None:
        return over(w), None
    ends = _common_range([each.models[0] for each in styled])
    return over(ends), Automatic(ends, over)


def _show(
    found: tuple[Groups, Automatic | None],
    shown: Callable[[Array], Array],
    rows: list[str],
    cols: Any,
    title: str,
    ax: Any,
) -> None:
    def scaled(groups: Groups) -> Groups:
        return [([c._replace(y=shown(c.y)) for c in group], style) for group, style in groups]

    groups, own = found
    automatic = own and Automatic(own.ends, lambda ends: scaled(own.curves(ends)))
    axes = draw(scaled(groups), rows, cols, (title, "Frequency [rad/s]"), ax, automatic)
    for (i, _), panel in np.ndenumerate(axes):
        panel.set_xscale("log")
        mark(panel, "phase" if i % 2 and rows[-1].endswith("[deg]") else "gain")


def _first(found: tuple[Groups, Automatic | None]) -> Curves:
    """The curves whose numbers are returned."""
    return found[0][0][0][0]


def _decibels(gain: Array) -> Array:
    return 20 * np.log10(np.where(gain > 0, gain, np.nan))


def _angles(roots: Array, points: Array, discrete: bool) -> Array:
    """The sum of the angles from the roots to points on the stability boundary, without jumps."""
    roots, points = roots.astype(complex)[None], points[:, None]
    if not discrete:
        turned = np.pi + np.angle(roots - points)
        return np.where(
            roots.real > _ON_AXIS * np.abs(roots), turned, np.angle(points - roots)
        ).sum(axis=1)
    # Here the points are angles. An outer root starts where a continuous unstable one does.
    z = np.exp(1j * points)
    with np.errstate(all="ignore"):
        outer = np.angle(1 - z / roots) + np.where(
            roots.real > 0, np.pi + np.angle(roots), np.angle(-roots)
        )
    inner = points + np.angle(1 - roots / z)
    return np.where(np.abs(roots) > 1 + _ON_AXIS, outer, inner).sum(axis=1)


def phase_of(model: Any, w: Array, response: Array) -> Array:
    """The phase in radians, on MATLAB's branch, for a response of ``(outputs, inputs, w)``.

    That is the angle of the gain, 0 or 180 degrees, plus those from the zeros, less those from the
    poles, each continuous from its limit of 90 degrees at high frequencies.
    """
    angles = np.angle(response)
    if isinstance(model, ct.FRD):
        return np.unwrap(angles)
    zeros, poles, gains = properties.roots_and_gains(model)
    guess, points = np.zeros(angles.shape), w * model.dt if model.dt else 1j * w
    for i, j in np.ndindex(gains.shape):
        above, below = (_angles(roots[i][j], points, bool(model.dt)) for roots in (zeros, poles))
        guess[i, j] = np.pi * (gains[i, j] < 0) + above - below
    if forms.delays_of(model):
        guess += _lag(model, w)
    # At a root on the boundary, the response has no angle of its own.
    defined = np.isfinite(response) & (response != 0)
    return np.where(defined, angles + 2 * np.pi * np.round((guess - angles) / (2 * np.pi)), guess)


def _lag(model: Any, w: Array) -> Array:
    """The phase that the delays add, followed from a low frequency."""
    low = min(np.abs(w[w != 0]).min(initial=1.0), 1 / sum(model.delays)) / _BELOW
    form = forms.nominal_value(model).terms[0]
    shifts = only_shifts(form, True)
    path = (
        np.array([low])
        if shifts
        else np.union1d(np.abs(w), np.geomspace(low, np.abs(w).max() + low, _FOLLOWED))
    )
    with np.errstate(all="ignore"):
        ratio = forms.at_points(model, 1j * path) / forms.fixed_system(model).evaluate(1j * path)
    lag = np.unwrap(np.angle(np.nan_to_num(np.moveaxis(ratio, 0, 2), nan=1.0)))
    return lag / low * w if shifts else lag[:, :, np.searchsorted(path, np.abs(w))] * np.sign(w)


def _response(model: Any, w: Array) -> Array:
    return np.moveaxis(forms.at_frequencies(model, w), 0, 2)


def _row_names(model: Any, units: list[str]) -> list[str]:
    names = {"dB": "Gain", "deg": "Phase"}
    outputs = [""] if model.noutputs == 1 else model.output_labels
    return [f"{name or names[unit]} [{unit}]" for name in outputs for unit in units]


@takes_options
def bode(*args: Any, plot: bool = True, ax: Any = None) -> tuple[Array, Array, Array]:
    """Draw and return gains and phases over frequency.

    Parameters
    ----------
    *args
        Systems as for `step` and, if wanted, the frequencies in rad/s or ``{wmin, wmax}``.
    plot, ax
        As for `step`. The gain is drawn in dB.

    Returns
    -------
    mag, phase : ndarray
        The first system's absolute gain and its phase in degrees, as ``(outputs, inputs,
        frequencies)``, or as vectors for one channel. The phase is on MATLAB's branch, whatever the
        frequencies: ``1 / s**3`` has -270 degrees.
    w : ndarray

    Examples
    --------
    >>> from robustl1.matlab import bode, tf
    >>> mag, phase, w = bode(tf(1, [1, 1]), [1, 10])
    >>> phase.round(1)
    array([-45. , -84.3])
    """
    styled, (w,) = parse(args, 1, plot)

    def measure(model: Any, frequencies: Array) -> Array:
        response = _response(model, frequencies)
        return np.stack([np.abs(response), np.degrees(phase_of(model, frequencies, response))])

    found, first = _over_frequency(styled, w, measure), styled[0].models[0]
    # Held axes that show only gains have no place for a phase.
    units = ["dB"] if plot and ax is None and held_rows() == first.noutputs else ["dB", "deg"]

    def shown(both: Array) -> Array:
        parts = [_decibels(both[0]), both[1]][: len(units)]
        return np.stack(parts, axis=1).reshape(-1, *both.shape[2:])

    if plot:
        _show(found, shown, _row_names(first, units), first.input_labels, "Bode diagram", ax)
    frequencies, (gain, phase), _ = _first(found)
    return (
        (gain[0, 0], phase[0, 0], frequencies)
        if first.shape == (1, 1)
        else (gain, phase, frequencies)
    )


@takes_options
def bodemag(*args: Any, plot: bool = True, ax: Any = None) -> tuple[Array, Array]:
    """Draw and return gains over frequency.

    Parameters
    ----------
    *args, plot, ax
        As for `bode`.

    Returns
    -------
    mag, w : ndarray
        As for `bode`.

    Examples
    --------
    >>> from robustl1.matlab import bodemag, tf
    >>> bodemag(tf(5, [1, 3]), [4, 4e9])[0].round(6)
    array([1., 0.])
    """
    styled, (w,) = parse(args, 1, plot)
    found = _over_frequency(styled, w, lambda model, x: np.abs(_response(model, x)))
    first, (frequencies, gain, _) = styled[0].models[0], _first(found)
    if plot:
        _show(found, _decibels, _row_names(first, ["dB"]), first.input_labels, "Bode diagram", ax)
    return gain[0, 0] if first.shape == (1, 1) else gain, frequencies


@takes_options
def sigma(*args: Any, plot: bool = True, ax: Any = None) -> tuple[Array, Array]:
    """Draw and return singular values over frequency.

    Parameters
    ----------
    *args, plot, ax
        As for `bode`. A last 1, 2 or 3 takes ``inv(H)``, ``I + H`` or ``I + inv(H)``.

    Returns
    -------
    sv : ndarray
        The first system's singular values, with one column a frequency and the largest on top.
    w : ndarray

    Examples
    --------
    >>> from robustl1.matlab import sigma, ss
    >>> sigma(ss([[3, 4]]), [1, 10])[0]
    array([[5., 5.]])
    """
    styled, (w, kind) = parse(args, 2, plot)
    if kind is not None and options.count("The type", plain(kind)) > 3:
        raise OptionError(f"The type must be 1, 2 or 3, not {kind!r}.")

    def measure(model: Any, frequencies: Array) -> Array:
        response = forms.at_frequencies(model, frequencies)
        finite = np.isfinite(response).all(axis=(1, 2))
        H = np.linalg.pinv(response[finite]) if kind in (1, 3) else response[finite]
        gains = np.full((len(frequencies), min(model.shape)), np.inf)
        gains[finite] = np.linalg.svd(H + (kind in (2, 3)) * np.eye(*H.shape[1:]), compute_uv=False)
        return gains

    found = _over_frequency(styled, w, measure)
    if plot:
        _show(
            found,
            lambda gains: _decibels(gains)[None, None],
            ["Gain [dB]"],
            [],
            "Singular values",
            ax,
        )
    return _first(found).y.T, _first(found).x


def _whole_curves(styled: list[Styled]) -> Groups:
    """Each system has its own frequencies. A curve that stays finite reaches the real axis."""
    groups: list[Any] = []
    for each in styled:
        model = each.models[0]
        low, high = _common_range([model])
        is_finite = isinstance(model, ct.FRD) or np.isfinite(dcgain(model)).all()
        ends = low / _BEYOND**2 if is_finite else low, high
        groups += _over_frequency([each], ends, _response)[0]
    return groups


@takes_options
def nyquist(*args: Any, plot: bool = True, ax: Any = None, **settings: Any) -> Any:
    """Draw and return responses in the complex plane, with their mirror images.

    Parameters
    ----------
    *args, plot, ax
        As for `bode`.
    **settings
        With any of those of `control.nyquist_plot`, python-control draws the diagram.

    Returns
    -------
    real, imag, w : ndarray
        In the shapes that `bode` gives.

    Examples
    --------
    >>> from robustl1.matlab import nyquist, tf
    >>> nyquist(tf(2, [1, 1]), [0, 1])[:2]
    (array([2., 1.]), array([ 0., -1.]))
    """
    if settings:
        return control.matlab.nyquist(*args, plot=plot, ax=ax, **settings)
    styled, (w,) = parse(args, 1, plot)
    groups = _whole_curves(styled) if w is None else _over_frequency(styled, w, _response)[0]
    first, (frequencies, response, _) = styled[0].models[0], groups[0][0][0]

    def mirrored(curves: Curves) -> Curves:
        whole = np.dstack([curves.y.conj()[:, :, ::-1], np.nan * curves.y[:, :, :1], curves.y])
        return Curves(whole.real, whole.imag)

    if plot:
        both = [([mirrored(each) for each in group], style) for group, style in groups]
        rows = ["Imaginary part"] if first.noutputs == 1 else first.output_labels
        for panel in draw(
            both, rows, first.input_labels, ("Nyquist diagram", "Real part"), ax
        ).flat:
            mark_as_one(panel.plot(-1, 0, "r+"), False)
    response = response[0, 0] if first.shape == (1, 1) else response
    return response.real, response.imag, frequencies


@for_each
def freqresp(sys: Any, w: Any = None) -> Array:
    """Compute the complex response at some frequencies.

    Parameters
    ----------
    sys : model
        Of an uncertain model, the nominal one is taken.
    w : array_like, optional
        The frequencies in rad/s. By default, those that `bode` would take. Complex ones are
        points, as for `evalfr`.

    Returns
    -------
    ndarray
        Outputs by inputs by frequencies.

    Examples
    --------
    >>> from robustl1.matlab import freqresp, tf
    >>> freqresp(tf(2, [1, 1]), [0, 1])
    array([[[2.+0.j, 1.-1.j]]])
    """
    sys = model_of(sys)
    if w is not None and np.iscomplexobj(numbers("w", w)):
        return np.moveaxis(forms.at_points(sys, np.ravel(w)), 0, 2)
    return _response(sys, usual_frequencies([sys]) if w is None else forms.frequencies(w))


@for_each
def evalfr(sys: Any, x: Any, squeeze: bool | None = None) -> Any:
    """Evaluate a model at complex points.

    Parameters
    ----------
    sys : model
        Of an uncertain model, the nominal one is taken.
    x : complex or array_like
        Values of ``s`` or ``z``.
    squeeze : bool, optional
        As in python-control.

    Returns
    -------
    complex or ndarray

    Examples
    --------
    >>> from robustl1.matlab import evalfr, tf
    >>> complex(evalfr(tf(2, [1, 1]), 1j))
    (1-1j)
    """
    sys, x = model_of(sys), plain(numbers("x", x))
    if isinstance(sys, ct.LTI):
        return sys(x, squeeze=squeeze)
    values = np.asarray(sys(x))
    if squeeze is None:
        return values[()]
    return values.squeeze()[()] if squeeze else values.reshape(*sys.shape, *np.shape(x))
