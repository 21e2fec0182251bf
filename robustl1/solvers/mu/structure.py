"""The block structure of a perturbation ``w = Delta z`` around a matrix ``z = M w``."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as sla

from robustl1.systems.realization import Array


@dataclass(frozen=True)
class MuBlock:
    """Some copies of one complex matrix, or of one real number."""

    rows: int = 1
    cols: int = 1
    copies: int = 1
    real: bool = False
    #: Whether it keeps the size 1 while the others grow to ``1 / mu``, as in a worst-case gain
    fixed: bool = False


@dataclass(frozen=True)
class MuStructure:
    """Blocks along the diagonal."""

    blocks: tuple[MuBlock, ...]

    @cached_property
    def owners(self) -> Array:
        """The block of each copy."""
        return np.repeat(range(len(self.blocks)), [block.copies for block in self.blocks])

    @cached_property
    def w(self) -> Array:
        """The copy that drives each channel of ``w``."""
        return np.repeat(range(len(self.owners)), [self.blocks[i].rows for i in self.owners])

    @cached_property
    def z(self) -> Array:
        """The copy that reads each channel of ``z``."""
        return np.repeat(range(len(self.owners)), [self.blocks[i].cols for i in self.owners])

    @cached_property
    def fixed(self) -> Array:
        """Whether each copy is of a fixed block."""
        return np.array([self.blocks[i].fixed for i in self.owners])

    def parts(self, vector: Array, side: Array) -> list[Array]:
        """A vector over the channels of one side, as one matrix a block, with one row a copy."""
        owners = self.owners[side]
        return [vector[owners == i].reshape(b.copies, -1) for i, b in enumerate(self.blocks)]

    def matrix(self, values: Sequence[Array]) -> Array:
        """``Delta``, from the value of each block."""
        return np.asarray(sla.block_diag(*(values[i] for i in self.owners)))
