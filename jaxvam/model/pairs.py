"""The pattern of H = I + Z'R⁻¹Z, and the fixed counts that fill it.

H has a block for each pair of units that share a student. A *cell* is two ties of one
pattern; its table is L' R⁻¹ L. Each block is a sum of counts times tables.

Blocks are held in *bands*, each padded to one shape. Every band adds to the time of compiling, so
a small H has one, and a large H one for each shape that is common.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.model.design import Design
from jaxvam.model.records import numbered

SMALL = 2_000_000  # numbers in padded blocks, below which one band is best
WORTH_A_BAND = 0.04  # the share of those that a further band must save


class Band(NamedTuple):
    pairs: slice
    length: int  # with padding
    rows: int
    columns: int

    @property
    def size(self) -> int:
        return self.length * self.rows * self.columns


@dataclass(frozen=True)
class Pairs:
    """The lower triangle of H by blocks: every unit with itself, then the other pairs.

    The units' own blocks begin the first band, which is the widest.
    """

    sizes: Int[np.ndarray, " units"]  # the length of each unit's latent vector
    row: Int[np.ndarray, " pairs"]
    column: Int[np.ndarray, " pairs"]
    cells: Int[np.ndarray, "2 cells"]  # the row's tie and the column's
    entry_pair: Int[np.ndarray, " entries"]  # ascending
    entry_cell: Int[np.ndarray, " entries"]
    entry_count: Float[np.ndarray, " entries"]  # summed products of link weights
    bands: tuple[Band, ...]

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

    @property
    def n_padded(self) -> int:
        return sum(band.size for band in self.bands)

    @property
    def other_bands(self) -> list[Band]:
        """The bands without the units' own blocks."""
        first, n = self.bands[0], self.n_units
        return [
            first._replace(pairs=slice(n, first.length), length=first.length - n),
            *self.bands[1:],
        ]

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
        self, order: np.ndarray, bands: Sequence[Band] | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each real number of the bands: its place in them laid end to end, its row and its column.

        Effects are numbered unit by unit in `order`. A diagonal block gives both triangles.
        """
        first = np.empty(self.n_units, np.int32)
        first[order] = np.cumsum(self.sizes[order]) - self.sizes[order]
        within = np.arange(self.width, dtype=np.int32)
        exists, number = within < self.sizes[:, None], first[:, None] + within
        places, rows, columns, offset = [], [], [], 0
        for band in bands or self.bands:
            row = (self.row[band.pairs], slice(band.rows), None)
            column = (self.column[band.pairs], None, slice(band.columns))
            real = exists[row] & exists[column]
            places.append(offset + np.flatnonzero(real))
            rows.append(np.broadcast_to(number[row], real.shape)[real])
            columns.append(np.broadcast_to(number[column], real.shape)[real])
            offset += band.size
        return np.concatenate(places), np.concatenate(rows), np.concatenate(columns)


def _in_bands(pairs: Pairs) -> Pairs:
    """The same pairs, each in the smallest band that holds it."""
    side = pairs.width + 1
    shape = pairs.sizes[pairs.row] * side + pairs.sizes[pairs.column]
    shape[: pairs.n_units] = side**2 - 1
    counts, (rows, columns) = np.bincount(shape), np.divmod(np.arange(side**2), side)
    holds, area = (rows[:, None] >= rows) & (columns[:, None] >= columns), rows * columns
    chosen, band_of = [side**2 - 1], np.zeros(side**2, np.int8)
    while True:
        gains = holds * (area[chosen][band_of] - area[:, None]).clip(0)
        best = int((gains @ counts).argmax())
        if gains[best] @ counts < WORTH_A_BAND * (area[chosen][band_of] @ counts):
            break
        band_of[gains[best] > 0] = len(chosen)
        chosen.append(best)
    band = band_of[shape]
    order = np.argsort(band, kind="stable")
    entries = np.argsort(band[pairs.entry_pair], kind="stable")
    ends = np.bincount(band, minlength=len(chosen)).cumsum().tolist()
    bands = [
        Band(slice(start, end), end - start, *divmod(own, side))
        for own, start, end in zip(chosen, [0, *ends], ends, strict=False)
        if end > start
    ]
    return replace(
        pairs,
        row=pairs.row[order],
        column=pairs.column[order],
        entry_pair=np.argsort(order).astype(np.int32)[pairs.entry_pair[entries]],
        entry_cell=pairs.entry_cell[entries],
        entry_count=pairs.entry_count[entries],
        bands=tuple(bands),
    )


def count_pairs(design: Design) -> Pairs:
    pairs = _in_one_band(design)
    return pairs if pairs.n_padded < SMALL or pairs.width == 1 else _in_bands(pairs)


def _in_one_band(design: Design) -> Pairs:
    links, units = design.links, design.units
    n_units, n_patterns, n_ties = (
        len(units.sizes),
        len(design.records.patterns),
        design.ties.shape[1],
    )

    # Splitting each slot by its students' pattern makes one sparse product give all counts.
    pattern = np.repeat(design.records.pattern, np.diff(links.indptr))
    groups, group = numbered(links.indices * np.int64(n_patterns) + pattern)
    split = sparse.csr_array((links.data, group, links.indptr), shape=(links.shape[0], len(groups)))
    counts = (split.T.tocsr() @ links).tocoo()
    group_slot, group_pattern = np.divmod(groups, n_patterns)
    row, column = units.slot_unit[group_slot][counts.row], units.slot_unit[counts.col]
    lower = np.flatnonzero(row >= column)
    row, column, group = row[lower], column[lower], counts.row[lower]

    other_slot, count = counts.col[lower], counts.data[lower]
    if len(child := np.flatnonzero(units.parent >= 0)):  # these pairs are needed, linked or not
        row, column = np.append(row, units.parent[child]), np.append(column, child)
        group, other_slot = (np.pad(each, (0, len(child)), "edge") for each in (group, other_slot))
        count = np.pad(count, (0, len(child)))

    key = np.where(row == column, row, (row + 1) * n_units + column)
    order = np.argsort(key, kind="stable")
    key = key[order]
    is_new = (np.diff(key, prepend=-1) > 0) & (key >= n_units)
    other_row, other_column = np.divmod(key[is_new] - n_units, n_units)

    row_tie = design.tie_of(group_pattern, group_slot)[group].astype(np.int64)
    column_tie = design.tie_of(group_pattern[group], other_slot)
    cells, cell = numbered((row_tie * n_ties + column_tie)[order])
    n_pairs, width = n_units + len(other_row), design.structure.width
    return Pairs(
        sizes=units.sizes,
        row=np.concatenate([np.arange(n_units), other_row]).astype(np.int32),
        column=np.concatenate([np.arange(n_units), other_column]).astype(np.int32),
        cells=np.stack(np.divmod(cells, max(1, n_ties))),
        entry_pair=np.where(key < n_units, key, n_units - 1 + np.cumsum(is_new)).astype(np.int32),
        entry_cell=cell.astype(np.int32),
        entry_count=count[order],
        bands=(Band(slice(0, n_pairs), n_pairs, width, width),),
    )
