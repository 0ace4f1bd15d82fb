"""The pattern of H = I + Z'R⁻¹Z, and the fixed counts that fill it.

H has a block for each pair of units that share a student. A *cell* is a pair of channels and a
pattern of scored years; its table is L' R⁻¹ L. Each block is a sum of counts times tables.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.model.design import Design


@dataclass(frozen=True)
class Pairs:
    """The lower triangle of H by blocks: every unit with itself, then the pairs by row."""

    sizes: Int[np.ndarray, " units"]  # the length of each unit's latent vector
    row: Int[np.ndarray, " pairs"]
    column: Int[np.ndarray, " pairs"]
    cells: Int[np.ndarray, "cells 3"]  # the row's channel, the column's channel, the pattern
    entry_pair: Int[np.ndarray, " entries"]  # ascending
    entry_cell: Int[np.ndarray, " entries"]
    entry_count: Float[np.ndarray, " entries"]  # summed products of link weights

    @property
    def n_units(self) -> int:
        return len(self.sizes)

    @property
    def n_effects(self) -> int:
        return int(self.sizes.sum())

    @property
    def width(self) -> int:
        return int(self.sizes.max())

    @property
    def n_nonzero(self) -> int:
        """Numbers in the stored blocks of H, without padding."""
        return int(self.sizes[self.row] @ self.sizes[self.column])

    def graph(self) -> sparse.csr_array:
        """Which units share a student; symmetric, with an empty diagonal."""
        row, column = self.row[self.n_units :], self.column[self.n_units :]
        lower = sparse.csr_array((np.ones(len(row)), (row, column)), shape=(self.n_units,) * 2)
        return lower + lower.T

    def effect_places(self, order: np.ndarray) -> Int[np.ndarray, " effects"]:
        """Where the effects of the units in `order` lie in a flat (units, width) array."""
        within = np.arange(self.width)
        return (order[:, None] * self.width + within)[within < self.sizes[order, None]]

    def scalar_entries(
        self, order: np.ndarray, chosen: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each real number of the chosen blocks: its place among them, its row and its column.

        Effects are numbered unit by unit in `order`. A diagonal block gives both triangles.
        """
        first = np.empty(self.n_units, np.int32)
        first[order] = np.cumsum(self.sizes[order]) - self.sizes[order]
        row, column = self.row[chosen], self.column[chosen]
        within = np.arange(self.width, dtype=np.int32)
        exists = within < self.sizes[:, None]
        real = exists[row][:, :, None] & exists[column][:, None, :]
        rows = np.broadcast_to((first[row, None] + within)[:, :, None], real.shape)[real]
        columns = np.broadcast_to((first[column, None] + within)[:, None, :], real.shape)[real]
        return np.flatnonzero(real), rows, columns


def _numbered(keys: Int[np.ndarray, " n"]) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys and each key's place among them; by a table, not a sort, if it is small."""
    if keys.max(initial=0) >= 4 * len(keys):
        return np.unique(keys, return_inverse=True)
    is_used = np.bincount(keys) > 0
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[keys]


def count_pairs(design: Design) -> Pairs:
    links, units = design.informative_links, design.units
    n_units, n_patterns = len(units.sizes), len(design.patterns)
    n_channels = len(design.structure.channels)

    # Splitting each slot by its students' pattern makes one sparse product give all counts.
    pattern = np.repeat(design.pattern, np.diff(links.indptr))
    groups, group = _numbered(links.indices * np.int64(n_patterns) + pattern)
    split = sparse.csr_array((links.data, group, links.indptr), shape=(links.shape[0], len(groups)))
    counts = (split.T.tocsr() @ links).tocoo()
    group_slot, group_pattern = np.divmod(groups, n_patterns)
    row, column = units.slot_unit[group_slot][counts.row], units.slot_unit[counts.col]
    lower = np.flatnonzero(row >= column)
    row, column, group = row[lower], column[lower], counts.row[lower]

    key = np.where(row == column, row, (row + 1) * n_units + column)
    order = np.argsort(key, kind="stable")
    key = key[order]
    is_new = (np.diff(key, prepend=-1) > 0) & (key >= n_units)
    other_row, other_column = np.divmod(key[is_new] - n_units, n_units)

    shape = (n_channels, n_channels, n_patterns)
    channels = (units.slot_channel[group_slot][group], units.slot_channel[counts.col[lower]])
    cell_key = np.ravel_multi_index((*channels, group_pattern[group]), shape)[order]
    cells, cell = _numbered(cell_key)
    return Pairs(
        sizes=units.sizes,
        row=np.concatenate([np.arange(n_units), other_row]).astype(np.int32),
        column=np.concatenate([np.arange(n_units), other_column]).astype(np.int32),
        cells=np.column_stack(np.unravel_index(cells, shape)),
        entry_pair=np.where(key < n_units, key, n_units - 1 + np.cumsum(is_new)).astype(np.int32),
        entry_cell=cell.astype(np.int32),
        entry_count=counts.data[lower][order],
    )
