"""Uncertain models, in MATLAB's call forms."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from robustl1.errors import OptionError, warn
from robustl1.files.objects import ModelArray
from robustl1.matlab.arguments import Struct, numbers, plain, split_pairs
from robustl1.matlab.lti import arithmetic, blocks, properties
from robustl1.matlab.lti import operands as forms
from robustl1.matlab.lti.classes import adopted, gives_models
from robustl1.matlab.models import frd, ss, with_properties
from robustl1.matlab.mu_problem import normalized
from robustl1.models import elements
from robustl1.models.algebra import Expression
from robustl1.models.form import Form, Parameter, diagonal
from robustl1.models.model import UncertainModel
from robustl1.models.values import random_values
from robustl1.runtime import options
from robustl1.runtime.parallel import Seed, generator


@gives_models
def ureal(name: str, nominal: float, *pairs: Any, **settings: Any) -> Any:
    """Create a real parameter, as `robustl1.ureal` does.

    Parameters
    ----------
    name : str
        Parameters of one name are one parameter.
    nominal : float
        The nominal value.
    *pairs, **settings
        ``PlusMinus``, ``Percentage`` or ``Range``. By default, the first is 1.

    Returns
    -------
    UncertainModel

    Examples
    --------
    >>> from robustl1.matlab import ureal
    >>> k = ureal("k", 80, "Percentage", 25)
    >>> k.Range, (2 * k).NominalValue
    (array([ 60., 100.]), 160.0)
    """
    value = plain(nominal)
    # The default range must be one that rounding can tell from the value.
    start = elements.ureal(
        name, value, plusminus=1.0 if not pairs and not settings else abs(value) or 1.0
    )
    given = _element_properties(pairs, settings)
    if not {"PlusMinus", "Percentage", "Range"} & set(given):
        given["PlusMinus"] = 1.0
    return blocks.changed(start, given)


def _element_properties(pairs: tuple[Any, ...], settings: dict[str, Any]) -> dict[str, Any]:
    leading, given = with_properties(pairs, settings, 0)
    if leading:
        raise OptionError(f"{leading[0]!r:.40} must be the name of a property, with its value.")
    return {name: plain(value) for name, value in given.items()}


@gives_models
def ultidyn(name: str, shape: Any = (1, 1), *pairs: Any, **settings: Any) -> Any:
    """Create unknown stable dynamics of bounded gain, as `robustl1.ultidyn` does.

    Parameters
    ----------
    name : str
        Blocks of one name are one block.
    shape : (int, int) or int
        The numbers of outputs and inputs.
    *pairs, **settings
        ``Bound``, which is 1 by default.

    Returns
    -------
    UncertainModel

    Examples
    --------
    >>> from robustl1.matlab import ultidyn
    >>> ultidyn("Delta", [1, 2], "Bound", 0.5).Bound
    0.5
    """
    sizes = numbers("shape", shape).ravel().tolist()
    start = elements.ultidyn(name, sizes[0] if len(sizes) == 1 else sizes)
    return blocks.changed(start, _element_properties(pairs, settings))


@gives_models
def uss(*args: Any, **settings: Any) -> Any:
    """Build an uncertain state-space model. `ss` does so too, if an entry is uncertain.

    Parameters
    ----------
    *args, **settings
        As for `ss`.

    Returns
    -------
    UncertainModel or StateSpace
        The latter if nothing is uncertain.

    Examples
    --------
    >>> from robustl1.matlab import ureal, uss
    >>> uss(-ureal("a", 2), 1, 1, 0).NominalValue.A
    array([[-2.]])
    """
    return ss(*args, **settings)


@gives_models
def umat(matrix: Any) -> Any:
    """Build an uncertain matrix from rows of numbers and parameters.

    Parameters
    ----------
    matrix : list of lists
        The rows.

    Returns
    -------
    UncertainModel or ndarray
        The latter if nothing is uncertain.

    Examples
    --------
    >>> from robustl1.matlab import umat, ureal
    >>> umat([[0, 1], [-ureal("k", 2), 0]]).NominalValue
    array([[ 0.,  1.],
           [-2.,  0.]])
    """
    found = arithmetic.operand(matrix, "matrix")
    return properties.duplicate(found) if found is matrix and forms.is_model(found) else found


def ufrd(sys: Any, w: Any) -> Any:
    """Give an uncertain model frequencies, at which its nominal value and its samples are data.

    The robustness analyses draw their curves at these frequencies, and still cover all others.

    Parameters
    ----------
    sys : model
        The model.
    w : array_like
        The frequencies in rad/s.

    Returns
    -------
    UncertainModel or FrequencyResponseData

    Examples
    --------
    >>> from robustl1.matlab import tf, ufrd, ureal
    >>> ufrd(tf(ureal("k", 2), [1, 1]), [0, 1]).NominalValue.ResponseData[0, 0]
    array([2.+0.j, 1.-1.j])
    """
    return frd(sys, w)


@gives_models
@arithmetic.for_each
def usubs(sys: Any, *values: Any, **named: Any) -> Any:
    """Give some uncertain blocks values. The others stay uncertain.

    Parameters
    ----------
    sys : model
        The model. Names that it does not have are left out, as in MATLAB.
    *values
        A dict, such as the worst case from `wcgain`; a list of dicts; or pairs ``'name', value``.
        A value may be ``"NominalValue"``, or for a parameter, a list of numbers.
    **named
        More values.

    Returns
    -------
    model, or list of them

    Examples
    --------
    >>> from robustl1.matlab import ureal, usubs
    >>> usubs(ureal("k", 2) * ureal("m", 3), "k", 4, "m", "NominalValue")
    12.0
    """
    leading, pairs = split_pairs(values)
    if len(leading) == 1 and isinstance(leading[0], list):
        return ModelArray(usubs(sys, each, **pairs, **named) for each in leading[0])
    if not all(isinstance(each, Mapping) for each in leading):
        raise OptionError("usubs takes dicts of values, or pairs of a name and a value.")
    own, chosen = forms.as_expression(sys).blocks, {}
    if missing := [name for name in pairs | named if name not in own]:
        warn(f"usubs leaves {', '.join(missing)} out: the model has no block of that name.")
    for name, value in (
        {k: v for each in leading for k, v in each.items()} | pairs | named
    ).items():
        if name not in own:
            continue
        if isinstance(value, str):
            options.choice(f"Text for {name}", value.lower(), ("nominalvalue", "nominal", "nom"))
            value = getattr(own[name], "nominal", 0.0)
        if isinstance(own[name], Parameter) and not forms.is_model(value) and np.size(value) > 1:
            value = ModelArray(np.ravel(value).tolist())
        chosen[name] = value

    def substitute(*picked: Any) -> Any:
        return blocks.substituted(sys, dict(zip(chosen, picked, strict=True)), others=False)

    return arithmetic.for_each(substitute)(*chosen.values())


@gives_models
def usample(sys: Any, count: int | None = None, *, values: bool = False, seed: Seed = None) -> Any:
    """Draw random models. Parameters are uniform, and unknown dynamics are of first order.

    Parameters
    ----------
    sys : model
        The uncertain model.
    count : int, optional
        The length of an array of models. Without it, one model is returned.
    values : bool
        Also return the values of the blocks, as MATLAB's second output does.
    seed : int or numpy.random.Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    model, or list of them

    Examples
    --------
    >>> from robustl1.matlab import dcgain, tf, ureal, usample
    >>> gains = dcgain(usample(tf(ureal("k", 2), [1, 1]), 20, seed=0))
    >>> 1 <= min(gains) < max(gains) <= 3
    True
    """
    model, rng = forms.as_expression(sys), generator(seed)
    number = 1 if count is None else options.count("count", plain(count))
    options.within_size_limit(
        "The models", number * (model.terms[0].M.size + 100.0), "Lower count."
    )
    drawn = [Struct(random_values(model, rng)) for _ in range(number)]
    found = ModelArray(blocks.substituted(sys, each) for each in drawn)
    both = (found[0], drawn[0]) if count is None else (found, drawn)
    return (adopted(both[0]), both[1]) if values else both[0]


def gridureal(sys: Any, *grids: Any, values: bool = False) -> Any:
    """Give real parameters equally spaced values over their ranges. Other blocks stay uncertain.

    Parameters
    ----------
    sys : model
        The uncertain model.
    *grids
        A count, for all parameters at once; or pairs of a name, or a list of names, and a count.
        The parameters of one pair rise together, and all pairs are combined.
    values : bool
        Also return the values, as MATLAB's second output does.

    Returns
    -------
    list of models

    Examples
    --------
    >>> from robustl1.matlab import gridureal, ureal
    >>> gridureal(ureal("k", 2) * ureal("m", 3), "k", 3, "m", 2)
    [2.0, 4.0, 6.0, 4.0, 8.0, 12.0]
    """
    model = forms.as_expression(sys)
    own = {name: block for name, block in model.blocks.items() if isinstance(block, Parameter)}
    grids = (list(own), *grids) if len(grids) == 1 else grids
    groups = [np.ravel(names).tolist() for names in grids[::2]]
    if not grids or len(grids) % 2 or not all(g and set(g) <= set(own) for g in groups):
        raise OptionError(
            "gridureal takes a count, or pairs of names and a count. The real parameters are "
            f"{', '.join(own) or 'none'}."
        )
    counts = [options.count("The count", plain(count)) for count in grids[1::2]]
    size = math.prod(counts) * (model.terms[0].M.size + 100.0)
    options.within_size_limit("The models", size, "Lower the counts.")
    points = [
        Struct(
            (name, np.linspace(*own[name].range, count).item(i))
            for names, count, i in zip(groups, counts, at[::-1], strict=True)
            for name in names
        )
        for at in np.ndindex(*counts[::-1])
    ]
    return (usubs(sys, points), points) if values else usubs(sys, points)


@gives_models
def lftdata(sys: Any) -> tuple[Any, Any, list[Struct], list[Any]]:
    """Split a model into a fixed part and normalized blocks: ``sys = lft(Delta, M)``.

    Parameters
    ----------
    sys : model
        The uncertain model.

    Returns
    -------
    M : model or ndarray
        The fixed part, whose first channels are those of the blocks.
    Delta : UncertainModel
        The blocks along a diagonal, sorted by name. Each is 0 at its nominal value, and has the
        size 1 at the ends of its range.
    blkstruct : list of dict
        The ``Name``, ``Size``, ``Type`` and ``Occurrences`` of each, which `mussv` takes.
    normunc : list
        The normalized blocks.

    Examples
    --------
    >>> from robustl1.matlab import lftdata, ureal
    >>> M, Delta, blkstruct, _ = lftdata(ureal("k", 5, "PlusMinus", 2))
    >>> float(M[0, 1] * M[1, 0]), float(M[1, 1]), blkstruct[0].Name
    (2.0, 5.0, 'k')
    """
    value = forms.as_expression(sys)
    form, counts = normalized(value)
    M = forms.from_expression(Expression((form,), value.dt))
    if (grid := forms.grid_of(sys)) is not None:
        M = blocks.on_grid(M, grid)
    elif value.dt is None and not form.symbols:
        M = form.M
    units, described = [], []
    for block, count in counts.items():
        real, name = isinstance(block, Parameter), f"{block.name}Normalized"
        size = [block.rows, block.cols]
        units.append(elements.ureal(name, 0.0) if real else elements.ultidyn(name, size))
        kind = "ureal" if real else "ultidyn"
        described.append(Struct(Name=block.name, Size=size, Type=kind, Occurrences=count))
    copies: list[Form] = [
        unit._expression.form
        for unit, count in zip(units, counts.values(), strict=True)
        for _ in range(count)
    ]
    return M, UncertainModel(Expression((diagonal(*copies),))), described, units
