"""The sparsity pattern of H = I + Z'R⁻¹Z: a block for each pair of units that share a record.

Blocks are held in *bands*: arrays in which every block is padded to one shape. Each band adds to
the time of compiling, so a small H has one, and a large H one for each shape that is common.
The *flat bands* are all of them laid end to end.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxvam.model.design import Design
from jaxvam.model.hubs import find_hubs, usual_hub_size

SMALL = 2_000_000  # numbers in padded blocks, below which one band is best
WORTH_A_BAND = 0.04  # the share of the padded numbers that a further band must save
EVENT_SHARE = 0.5  # a record's events tie its units about as much as half a link does


class Band(NamedTuple):
    pairs: slice
    length: int  # the number of pairs, with padding
    rows: int  # of each block
    columns: int

    @property
    def size(self) -> int:
        return self.length * self.rows * self.columns


@dataclass(frozen=True)
class Pairs:
    """The blocks of H's lower triangle: every unit with itself, then the other pairs.

    So the diagonal blocks begin the first band, which is the widest.
    """

    sizes: Int[np.ndarray, " units"]  # the length of each unit's latent vector
    row: Int[np.ndarray, " pairs"]
    column: Int[np.ndarray, " pairs"]
    shared: Float[np.ndarray, " pairs"]  # the records in common, weighted by both units' links
    bands: tuple[Band, ...]
    hub: Int[np.ndarray, " units"]  # see `model.hubs`

    @cached_property
    def hub_size(self) -> int:
        return usual_hub_size(self.hub, self.sizes)

    @property
    def n_units(self) -> int:
        return len(self.sizes)

    @property
    def n_effects(self) -> int:
        return int(self.sizes.sum())

    @cached_property
    def width(self) -> int:
        return int(self.sizes.max())

    @property
    def n_nonzero(self) -> int:
        """Return how many numbers the blocks hold, without padding."""
        return int(self.sizes[self.row] @ self.sizes[self.column])

    @property
    def n_padded(self) -> int:
        return sum(band.size for band in self.bands)

    @property
    def n_diagonal(self) -> int:
        """Return how many numbers at the start of the flat bands are the diagonal blocks'."""
        return self.n_units * self.width**2

    @property
    def longest_row(self) -> int:
        """Return an upper bound on the nonzeros in a row of H."""
        lower = np.bincount(self.row, self.sizes[self.column])
        return int(np.max(lower + np.bincount(self.column, self.sizes[self.row])))

    def subset(self, is_kept: Bool[np.ndarray, " pairs"], lengths: list[int]) -> "Pairs":
        """Return the kept pairs, which must include the diagonal, in bands padded to `lengths`."""
        ends = np.cumsum([np.count_nonzero(is_kept[band.pairs]) for band in self.bands]).tolist()
        bands = (
            band._replace(pairs=slice(start, end), length=length)
            for band, start, end, length in zip(self.bands, [0, *ends], ends, lengths, strict=False)
        )
        return self._taken(is_kept, tuple(bands))

    def _taken(self, chosen: np.ndarray, bands: tuple[Band, ...]) -> "Pairs":
        taken = {name: getattr(self, name)[chosen] for name in ("row", "column", "shared")}
        return replace(self, bands=bands, **taken)

    def padded_units(self, band: Band) -> tuple[np.ndarray, np.ndarray]:
        """Return the row and column unit of each of a band's pairs, padded with zeros."""
        spare = (0, band.length - (band.pairs.stop - band.pairs.start))
        return np.pad(self.row[band.pairs], spare), np.pad(self.column[band.pairs], spare)

    def numbers(self) -> sparse.csr_array:
        """Return a matrix of units by units that holds the number of each pair."""
        entries = (np.arange(len(self.row), dtype=np.int32), (self.row, self.column))
        return sparse.csr_array(entries, (self.n_units,) * 2)

    def graph(self) -> sparse.csr_array:
        """Return a symmetric matrix with a 1 wherever two different units share a record."""
        row, column = self.row[self.n_units :], self.column[self.n_units :]
        lower = sparse.csr_array((np.ones(len(row)), (row, column)), shape=(self.n_units,) * 2)
        return lower + lower.T

    def effect_places(self, order: np.ndarray) -> Int[np.ndarray, " effects"]:
        """Return where the effects of the units in `order` lie in a flat (units, width) array."""
        within = np.arange(self.width)
        return (order[:, None] * self.width + within)[within < self.sizes[order, None]]

    def scalar_entries(self, order: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each entry of H that the bands hold: its place in the flat bands, row and column.

        Effects are numbered unit by unit in `order`. A diagonal block gives both triangles.
        """
        first = np.empty(self.n_units, np.int32)
        first[order] = np.cumsum(self.sizes[order]) - self.sizes[order]
        within = np.arange(self.width, dtype=np.int32)
        exists = within < self.sizes[:, None]
        number = first[:, None] + within
        places, rows, columns = [], [], []
        offset = 0
        for band in self.bands:
            row = (self.row[band.pairs], slice(band.rows), None)
            column = (self.column[band.pairs], None, slice(band.columns))
            real = exists[row] & exists[column]
            places.append(offset + np.flatnonzero(real))
            rows.append(np.broadcast_to(number[row], real.shape)[real])
            columns.append(np.broadcast_to(number[column], real.shape)[real])
            offset += band.size
        return np.concatenate(places), np.concatenate(rows), np.concatenate(columns)


def count_pairs(design: Design) -> Pairs:
    """Find the pairs of units that share a record, and split them into bands if H is large."""
    pairs = _in_one_band(design)
    needs_one_band = pairs.n_padded < SMALL or pairs.width == 1 or design.events is not None
    return pairs if needs_one_band else _split_into_bands(pairs)


def _in_one_band(design: Design) -> Pairs:
    links, units = design.links, design.units
    n_units = len(units.sizes)
    unit = units.slot_unit.astype(np.int32)[links.indices]
    weights = sparse.csr_array((np.abs(links.data), unit, links.indptr), (links.shape[0], n_units))
    if design.events is not None:
        weights = sparse.vstack([weights, design.events.contacts.sign() * EVENT_SHARE], "csr")
    shared = weights.T.tocsr() @ weights
    later, earlier, _ = units.related_pairs()
    if len(later):  # the E-step reports these pairs' covariances, even if they share no record
        least = np.full(len(later), np.finfo(float).tiny)
        shared += sparse.csr_array((least, (later, earlier)), shared.shape)
    lower = sparse.tril(shared, -1, "csr").tocoo()
    row = np.concatenate([np.arange(n_units), lower.row], dtype=np.int32)
    column = np.concatenate([np.arange(n_units), lower.col], dtype=np.int32)
    band = Band(slice(0, len(row)), len(row), design.structure.width, design.structure.width)
    in_common = np.append(shared.diagonal(), lower.data)
    return Pairs(units.sizes, row, column, in_common, (band,), find_hubs(units, shared))


def _split_into_bands(pairs: Pairs) -> Pairs:
    """Add the band that saves most padding, while that is worth it; then sort the pairs by band."""
    side = pairs.width + 1
    shape = pairs.sizes[pairs.row] * side + pairs.sizes[pairs.column]  # one number for each shape
    shape[: pairs.n_units] = widest = side**2 - 1
    counts = np.bincount(shape)
    rows, columns = np.divmod(np.arange(side**2), side)
    area = rows * columns
    can_hold = (rows[:, None] >= rows) & (columns[:, None] >= columns)
    band_shapes = [widest]
    band_of_shape = np.zeros(side**2, np.int8)
    while True:
        padded_area = area[band_shapes][band_of_shape]
        savings = can_hold * (padded_area - area[:, None]).clip(0)
        best = int((savings @ counts).argmax())
        if savings[best] @ counts < WORTH_A_BAND * (padded_area @ counts):
            break
        band_of_shape[savings[best] > 0] = len(band_shapes)
        band_shapes.append(best)
    band = band_of_shape[shape]
    ends = np.bincount(band, minlength=len(band_shapes)).cumsum().tolist()
    bands = [
        Band(slice(start, end), end - start, *divmod(band_shape, side))
        for band_shape, start, end in zip(band_shapes, [0, *ends], ends, strict=False)
        if end > start
    ]
    return pairs._taken(np.argsort(band, kind="stable"), tuple(bands))
