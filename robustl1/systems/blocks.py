"""Uncertainty blocks, and the channels that they occupy."""

import numbers
from dataclasses import dataclass
from typing import Any, ClassVar

from robustl1.errors import OptionError, PlantError
from robustl1.runtime import options


@dataclass(frozen=True)
class _FullBlock:
    #: Whether any time-varying system may occur, which makes the small-gain test necessary too.
    exact: ClassVar[bool] = True

    rows: int = 1
    cols: int = 1

    def __post_init__(self) -> None:
        for side in ("rows", "cols"):
            object.__setattr__(self, side, options.count(side, getattr(self, side)))


class DynamicBlock(_FullBlock):
    """An unknown causal system of gain at most 1, from channels of ``z`` to channels of ``w``.

    Parameters
    ----------
    rows : int
        The number of channels of ``w`` that it drives.
    cols : int
        The number of channels of ``z`` that it reads.

    Examples
    --------
    >>> import robustl1 as rl
    >>> rl.DynamicBlock(2, 1)
    DynamicBlock(rows=2, cols=1)
    """


class PerformanceBlock(_FullBlock):
    """The disturbances and errors whose gain must stay small whatever the uncertainty does.

    Parameters
    ----------
    rows : int
        The number of disturbances, which are channels of ``w``.
    cols : int
        The number of errors, which are channels of ``z``.

    Examples
    --------
    >>> import robustl1 as rl
    >>> rl.PerformanceBlock()
    PerformanceBlock(rows=1, cols=1)
    """


@dataclass(frozen=True)
class RealParameter:
    """An unknown real constant ``delta``, acting as ``w = delta z`` on one or more channels.

    Parameters
    ----------
    repeat : int
        The number of channels of ``w``, and of ``z``, that it occupies.
    distribution : frozen scipy.stats distribution, optional
        How it is drawn in randomized designs. The default is uniform.

    Examples
    --------
    >>> import robustl1 as rl
    >>> rl.RealParameter(repeat=2).rows
    2
    """

    exact: ClassVar[bool] = False

    repeat: int = 1
    distribution: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "repeat", options.count("repeat", self.repeat))
        if self.distribution is not None and not hasattr(self.distribution, "ppf"):
            raise OptionError(
                "distribution must be a frozen scipy.stats distribution such as "
                f"scipy.stats.uniform(-1, 2), not {self.distribution!r}."
            )

    @property
    def rows(self) -> int:
        """The number of channels of ``w``."""
        return self.repeat

    @property
    def cols(self) -> int:
        """The number of channels of ``z``."""
        return self.repeat


Block = DynamicBlock | PerformanceBlock | RealParameter


@dataclass(frozen=True)
class Structure:
    """Checked blocks, with the channels of ``w`` and of ``z`` that each occupies."""

    blocks: tuple[Block, ...]
    w: tuple[slice, ...]
    z: tuple[slice, ...]

    @property
    def exact(self) -> bool:
        """Whether no block is covered conservatively."""
        return all(block.exact for block in self.blocks)

    @property
    def nw(self) -> int:
        """The number of leading channels of ``w`` that the blocks cover."""
        return int(self.w[-1].stop)

    @property
    def nz(self) -> int:
        """The number of leading channels of ``z`` that the blocks cover."""
        return int(self.z[-1].stop)


def check_blocks(blocks: Any, nw: int, nz: int, *, cover: bool) -> Structure:
    """Lay ``blocks`` on the leading channels; with ``cover``, they must take up all of them."""
    entries = [blocks] if isinstance(blocks, Block | numbers.Integral) else blocks
    if isinstance(entries, str) or not hasattr(entries, "__len__") or len(entries) == 0:
        raise OptionError(f"blocks must be a list of at least one block, not {blocks!r}.")
    checked = tuple(_block(entry, i) for i, entry in enumerate(options.listed("blocks", entries)))
    w, z, rows, cols = [], [], 0, 0
    for block in checked:
        w.append(slice(rows, rows := rows + block.rows))
        z.append(slice(cols, cols := cols + block.cols))
    if rows > nw or cols > nz or (cover and (rows, cols) != (nw, nz)):
        raise PlantError(
            f"blocks cover {rows} channel(s) of w and {cols} of z, but the system has {nw} of w "
            f"and {nz} of z. Correct the block sizes (rows counts w, cols counts z), or nmeas "
            "and ncon."
        )
    return Structure(checked, tuple(w), tuple(z))


def _block(entry: object, position: int) -> Block:
    if isinstance(entry, Block):
        return entry
    if isinstance(entry, numbers.Real):
        size = options.count(f"blocks[{position}]", entry)
        return DynamicBlock(size, size)
    raise OptionError(
        f"blocks[{position}] must be a DynamicBlock, RealParameter, PerformanceBlock or a whole "
        f"number, not {entry!r}."
    )
