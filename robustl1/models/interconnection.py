"""Closing loops around physical models: a wiring, the star product and feedback."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from robustl1.errors import PlantError
from robustl1.models import improper
from robustl1.models.algebra import (
    Expression,
    Names,
    apart,
    checked,
    describe_sizes,
    joined_names,
    shared_time_base,
    times_identity,
)
from robustl1.systems.realization import Array

_ILL_POSED = (
    "The connection is not well posed: the feedthrough around a loop has gain 1. Check the signs, "
    "or add dynamics to the loop."
)


def wired(parts: Expression, feed: Array, loop: Array, gather: Array) -> Expression:
    """`Form.wired`, for fixed improper values too."""
    try:
        if len(parts.terms) > 1 and improper.is_fixed(parts.terms):
            terms = improper.terms_of(improper.fixed_value(parts.terms).wired(feed, loop, gather))
        else:
            terms = improper.tidy([parts.form.wired(feed, loop, gather)])
    except np.linalg.LinAlgError:
        raise PlantError(_ILL_POSED) from None
    return checked(Expression(terms, parts.dt))


def star(upper: Expression, lower: Expression, nu: int, ny: int) -> Expression:
    """The star product over the last ``nu`` inputs and ``ny`` outputs of ``upper``."""
    dt, (p1, m1), (p2, m2) = shared_time_base(upper, lower), upper.shape, lower.shape
    if nu > min(m1, p2) or ny > min(p1, m2) or m1 + m2 == nu + ny or p1 + p2 == nu + ny:
        raise PlantError(
            f"{describe_sizes(upper, lower)}, so nu={nu} and ny={ny} do not leave an input and an "
            "output. Make one model larger than the other, or lower the counts."
        )
    try:
        form = upper.form.star(apart((lower.form,), upper.terms)[0], nu, ny)
    except np.linalg.LinAlgError:
        raise PlantError(_ILL_POSED) from None

    def left(*sides: tuple[Names, range]) -> Names:
        return joined_names(
            [names and tuple(names[i] for i in kept) for names, kept in sides if kept]
        )

    inputs = left((upper.inputs, range(m1 - nu)), (lower.inputs, range(ny, m2)))
    outputs = left((upper.outputs, range(p1 - ny)), (lower.outputs, range(nu, p2)))
    return checked(Expression(improper.tidy([form]), dt, inputs, outputs))


def feedback(
    forward: Expression,
    back: Expression,
    sign: float,
    feedin: Sequence[int],
    feedout: Sequence[int],
) -> Expression:
    """``back`` in a loop from some outputs of ``forward`` to some of its inputs."""
    nu, ny = len(feedin), len(feedout)
    if back.shape == (1, 1) and nu == ny:
        back = replace(
            back, terms=times_identity(back, nu), inputs=None, outputs=None, factors=None
        )
    if back.shape != (nu, ny):
        raise PlantError(
            f"The return path is {back.shape[0]} by {back.shape[1]}, but the loop needs it {nu} "
            f"by {ny}. Correct the sizes."
        )
    outputs, inputs = map(np.eye, forward.shape)
    form = forward.form.mapped(
        np.vstack([outputs, outputs[list(feedout)]]),
        np.hstack([inputs, sign * inputs[:, list(feedin)]]),
    )
    loop = star(Expression((form,), forward.dt), back, nu, ny)
    return replace(loop, inputs=forward.inputs, outputs=forward.outputs)
