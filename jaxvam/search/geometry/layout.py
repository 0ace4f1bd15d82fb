"""Index tables that let a chart treat all the blocks of θ in one array operation.

The blocks are set along the diagonal of one matrix: a factor as it is, and any other number as a
factor with a single entry. Each direction of a chart is an entry (i, j) of that matrix, with i ≥ j.
"""

from typing import NamedTuple

import numpy as np

from jaxvam.model.blocks import Block
from jaxvam.model.parameters import bounded_parameters, free_spans
from jaxvam.model.structure import Structure


class Axes(NamedTuple):
    """A factor or a bounded number, which may lose rank, and where its directions lie."""

    block: Block
    span: slice


def is_whole_residual(structure: Structure, block: Block) -> bool:
    """Tell whether the block belongs to an R with no other part, so that it may not vanish."""
    return block in structure.residual.own and structure.residual.student is None


def _places(block: Block, is_lower: bool) -> np.ndarray:
    """Return the row and column of each of a block's entries, or of those in its lower triangle."""
    shape = (block.rows, block.columns if block.kind == "factor" else block.rows)
    if block.kind != "factor":
        return np.argwhere(np.eye(*shape))
    return np.argwhere(np.tri(*shape) if is_lower else np.ones(shape))


class Layout:
    def __init__(self, structure: Structure) -> None:
        blocks = structure.blocks
        spans = free_spans(structure)
        corners = np.cumsum([0, *(block.rows for block in blocks)])
        placed = list(zip(blocks, corners, strict=False))
        # The row and column of each direction, and then of each entry of θ.
        self.i, self.j = np.vstack([_places(block, True) + at for block, at in placed]).T
        self.row, self.column = np.vstack([_places(block, False) + at for block, at in placed]).T

        # Saved fits hold a rank for each of these, in this order.
        self.axes = [Axes(block, spans[block]) for block in blocks if block.kind == "factor"]
        for entry, n in zip(structure.bounded, bounded_parameters(structure), strict=True):
            self.axes.append(Axes(Block("bounded", int(entry), 1), slice(n, n + 1)))
        self.owner = np.full(structure.n_free, -1)  # each direction's place in `axes`, if any
        self.is_square = np.zeros(structure.n_free, bool)
        self.bends = np.zeros(structure.n_free, bool)  # see `Chart.bend`
        for n, (block, span) in enumerate(self.axes):
            self.owner[span] = n
            self.is_square[span] = block.rows == block.columns
            self.bends[span] = self.is_square[span] & (not is_whole_residual(structure, block))
        # A factor of a single column has one direction along itself, and the others across it.
        self.is_across = ~self.is_square & (self.i != self.j)

        # These tables number the directions from 1, and hold 0 where there is none.
        i, j = self.i, self.j
        number = np.zeros((corners[-1], corners[-1]), np.int32)
        number[i, j] = (1 + np.arange(len(i))) * (self.owner >= 0)
        self.joining_rows = np.maximum(number, number.T)[i][:, i] * (j[:, None] == j)
        self.left_partner = number[j][:, j] * (i[:, None] == i)
        self.right_partner = number[i][:, j] * (j[:, None] == i)
        self.diagonal = np.flatnonzero(i == j)[np.searchsorted(j[i == j], j)]  # direction (j, j)
