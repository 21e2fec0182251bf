"""The structured singular value of matrices and frequency responses, and what proves it."""

from collections.abc import Mapping
from typing import Any

import control as ct
import numpy as np

from robustl1.engines.mu import pointwise_bounds
from robustl1.errors import OptionError, PlantError
from robustl1.matlab.arguments import Struct
from robustl1.matlab.frequency_responses import usual_frequencies
from robustl1.matlab.lti import arithmetic
from robustl1.matlab.lti import operands as forms
from robustl1.matlab.lti.classes import gives_models
from robustl1.runtime import options
from robustl1.solvers.mu import MuBlock, MuStructure
from robustl1.systems.convert import real_array

# Of the frequencies of a model's picture, about so many are analysed.
_POINTS = 150


def _structure(blk: Any) -> MuStructure:
    """From the rows ``[rows, cols]``, ``[n, 0]`` and ``[-n, 0]``, or from those of `lftdata`."""
    if isinstance(blk, list) and blk and all(isinstance(each, Mapping) for each in blk):
        sizes = [(*each["Size"], each["Occurrences"], each["Type"] == "ureal") for each in blk]
        return MuStructure(tuple(MuBlock(*size) for size in sizes))
    table, found = np.atleast_2d(real_array(blk, "blk")), []
    for row in table.tolist():
        first, second = row if len(row) == 2 else (0, 0)
        known = (first > 0 and second >= 0) or (first < 0 and (second == 0 or row == [-1, 1]))
        if not known or first % 1 or second % 1:
            raise OptionError(
                "Each row of blk must be [rows, cols] for a full block, [n, 0] for a repeated "
                f"complex number, or [-n, 0] for a real one, not {row}."
            )
        options.within_size_limit("The block", first**2 + second**2, "Check blk.")
        repeated = MuBlock(copies=int(abs(first)), real=first < 0)
        found.append(MuBlock(int(first), int(second)) if first > 0 and second else repeated)
    return MuStructure(tuple(found))


@gives_models
def mussv(M: Any, blk: Any, opts: str = "") -> tuple[Any, Struct]:
    """Bound the structured singular value of a matrix, or of a response at each frequency.

    Parameters
    ----------
    M : model or array_like
        The response, or a complex matrix. A model with states gets frequencies of its own.
    blk : array_like or list
        One row a block: ``[rows, cols]`` for a full complex one, ``[n, 0]`` for a repeated complex
        number, and ``[-n, 0]`` for a repeated real one. Or the third result of `lftdata`.
    opts : str
        MATLAB's letters. ``"U"`` leaves the lower bound at 0. The others pick a display or an
        algorithm there.

    Returns
    -------
    bounds : FrequencyResponseData or ndarray
        The upper and the lower bound, as two columns.
    info : dict
        ``Delta`` has the size ``1 / lower`` and makes ``I - M Delta`` singular. ``Dr``, ``Dc`` and
        ``G`` prove the upper bound: ``M' Dr M + j (G M - M' G') <= upper^2 Dc``.

    Examples
    --------
    >>> from robustl1.matlab import mussv
    >>> mussv([[0, 10], [0.1, 0]], [[1, 1], [1, 1]])[0].round(4)
    array([1., 1.])
    """
    if not isinstance(opts, str) or set(opts) - set("afGUgimpsdxoNcCw0123456789"):
        raise OptionError(f"opts must be letters such as 's' or 'U', not {opts!r}.")
    if arithmetic.is_uncertain(M := arithmetic.operand(M, "M")):
        raise PlantError("M is uncertain. Pass the first result of lftdata, or use robstab.")
    if forms.is_model(M) and not isinstance(M, ct.FRD):
        w = usual_frequencies([M])
        gains = np.linalg.norm(forms.at_frequencies(M, w), axis=(1, 2))
        is_peak = np.r_[True, (gains[1:-1] > gains[:-2]) & (gains[1:-1] > gains[2:]), True]
        w = np.union1d(w[:: len(w) // _POINTS + 1], w[is_peak][:_POINTS])
        M = forms.from_responses(forms.at_frequencies(M, w), w, M.dt)
    data, structure = isinstance(M, ct.FRD), _structure(blk)
    stack = forms.at_frequencies(M, M.omega) if data else np.array(M, complex, ndmin=2)[None]
    if stack.shape[1:] != (len(structure.z), len(structure.w)) or not np.isfinite(stack).all():
        raise PlantError(
            f"M must be finite and {len(structure.z)} by {len(structure.w)}, to close a loop with "
            f"the blocks. It is {' by '.join(map(str, stack.shape[1:]))}."
        )
    found = pointwise_bounds(stack, structure, 0 if "U" in opts else 3)
    none = np.zeros(stack.shape[:0:-1])
    bounds = [[[upper.value, lower.value if lower else 0.0]] for upper, lower in found]
    tables = {
        "Delta": [structure.matrix(lower.blocks) if lower else none for _, lower in found],
        "Dr": [upper.Dz for upper, _ in found],
        "Dc": [upper.Dw for upper, _ in found],
        "G": [upper.G for upper, _ in found],
    }

    def shown(values: Any) -> Any:
        return forms.from_responses(np.array(values), M.omega, M.dt) if data else values[0]

    info = Struct({name: shown(values) for name, values in tables.items()}, bnds=shown(bounds))
    return info.bnds if data else np.array(bounds[0][0]), info


@gives_models
def mussvextract(info: Any) -> tuple[Any, Struct, Struct]:
    """Take the witness and the scalings out of the second result of `mussv`.

    Parameters
    ----------
    info : dict
        That result.

    Returns
    -------
    VDelta : FrequencyResponseData or ndarray
        The witness of the lower bound.
    VSigma : dict
        ``DLeft`` and ``DRight``: the norm of ``DLeft M inv(DRight)`` is the upper bound. With real
        blocks it is empty, since that bound needs ``G`` too.
    VLmi : dict
        ``Dr``, ``Dc``, ``Gcr`` and ``Grc``, with ``M' Dr M + j (Gcr M - M' Grc) <= upper^2 Dc``.

    Examples
    --------
    >>> from robustl1.matlab import inv, mussv, mussvextract, norm
    >>> M = [[0, 10], [0.1, 0]]
    >>> VSigma = mussvextract(mussv(M, [[1, 1], [1, 1]])[1])[1]
    >>> round(norm(VSigma.DLeft @ M @ inv(VSigma.DRight)), 4)
    1.0
    """
    if not isinstance(info, Mapping) or "Dr" not in info:
        raise OptionError("info must be the second result of mussv.")
    grid = forms.grid_of(info["G"])
    Dr, Dc, G = (
        info[name] if grid is None else forms.at_frequencies(info[name], grid)
        for name in ("Dr", "Dc", "G")
    )

    def shown(values: Any) -> Any:
        return values if grid is None else forms.from_responses(values, grid, info["G"].dt)

    def root(D: Any) -> Any:
        """The factor of ``D = R' R``, with the last scaling 1."""
        return shown(np.linalg.cholesky(D / Dc[..., -1:, -1:].real).conj().swapaxes(-1, -2))

    sigma = Struct() if G.any() else Struct(DLeft=root(Dr), DRight=root(Dc))
    lmi = Struct(Dr=info["Dr"], Dc=info["Dc"], Gcr=info["G"], Grc=shown(G.conj().swapaxes(-1, -2)))
    return info["Delta"], sigma, lmi
