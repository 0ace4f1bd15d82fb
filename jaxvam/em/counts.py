"""The fixed counts from which each E-step fills H, without a pass over the records.

Each cell has a small *table* L'R⁻¹L, and each block of H is a sum of counts times tables. A *count*
belongs to a pair of units and a cell. It sums, over that cell's records, the product of the weights
of the record's links to the two units.

With noise, each record may have a precision of its own. The tables then leave out R⁻¹, and a count
is a weighted sum of the patterns' precisions, made afresh in each E-step.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.data.fixed_columns import compact
from jaxvam.data.keys import numbered
from jaxvam.model.design import Design
from jaxvam.model.pairs import Band, Pairs
from jaxvam.solvers.csr import CSR, to_csr
from jaxvam.solvers.padding import Padding, pad

LINKS_AT_ONCE = 200_000


class _Entries(NamedTuple):
    """The parts that each pattern adds to the counts."""

    pair: Int[np.ndarray, " entries"]
    cell: Int[np.ndarray, " entries"]
    pattern: Int[np.ndarray, " entries"]
    weight: Float[np.ndarray, " entries"]


class Weights(NamedTuple):
    """The weights that make the counts under noise, in the order of `Counts.to_pairs`."""

    from_patterns: CSR  # counts by (pattern, subject, subject)
    to_patterns: CSR  # its transpose
    pair: Int[jax.Array, " counts"]
    by_cell: Int[jax.Array, " counts"]  # the count of each entry of `Counts.to_cells`


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Counts:
    """One band of H's pairs, and the counts that fill it. With `weights`, these counts are 1."""

    row: Int[jax.Array, " pairs"]
    column: Int[jax.Array, " pairs"]
    to_pairs: CSR  # the counts, as pairs by cells
    to_cells: CSR  # its transpose, with a pair of different units counted for both triangles
    to_related: CSR | None  # picks the pairs of `Units.related_pairs`, in its order
    shape: tuple[int, int] = field(metadata={"static": True})  # of a block
    weights: Weights | None = None


def build_counts(
    design: Design, pairs: Pairs, row_units: Int[np.ndarray, " _"], padding: Padding
) -> tuple[Counts, ...]:
    """Return each band's counts, for the pairs whose row is among `row_units`, which ascend."""
    shape = (len(pairs.row), padding.length("cells", design.cells.shape[1]))
    entries = _entries(design, pairs, row_units)
    if design.units.noise is not None:
        return tuple(_bands_with_weights(design, pairs, entries, shape, padding))
    triples = ((part.pair, part.cell, part.weight) for part in entries)
    pair, cell, count = map(np.concatenate, zip(*triples, strict=True))
    counts = sparse.csr_array((count, (pair, cell)), shape)
    del pair, cell, count
    return tuple(_band(design, pairs, band, counts[band.pairs], padding) for band in pairs.bands)


def _entries(design: Design, pairs: Pairs, row_units: np.ndarray) -> Iterator[_Entries]:
    """Yield the entries of a few slots at a time, since a record adds the square of its links."""
    order = np.argsort(design.records.pattern, kind="stable")
    links, record_pattern = design.links[order], design.records.pattern[order]
    by_slot = links.T.tocsr()
    slot_unit = design.units.slot_unit.astype(np.int32)
    pair_numbers = pairs.numbers()
    slots = np.argsort(slot_unit, kind="stable")
    slots = slots[np.isin(slot_unit[slots], row_units)]
    n_links_so_far = np.diff(by_slot.indptr)[slots].cumsum()
    for batch in np.split(slots, np.flatnonzero(np.diff(n_links_so_far // LINKS_AT_ONCE)) + 1):
        # With a row for each *group*, a slot and a pattern, one sparse product gives all entries.
        linked = by_slot[batch]
        slot = np.repeat(batch, np.diff(linked.indptr))
        pattern = record_pattern[linked.indices]
        starts = np.flatnonzero(np.diff(slot, prepend=-1) | np.diff(pattern, prepend=-1))
        slot, pattern = slot[starts], pattern[starts]
        bounds = np.append(starts, [linked.nnz]).astype(np.int32)
        groups = sparse.csr_array((linked.data, linked.indices, bounds), (len(starts), len(order)))
        products = (groups @ links).tocoo()
        lower = np.flatnonzero(slot_unit[slot][products.row] >= slot_unit[products.col])
        group, other_slot = products.row[lower], products.col[lower]
        units, unit = np.unique(slot_unit[slot], return_inverse=True)
        pair = pair_numbers[units][unit[group], slot_unit[other_slot]] if len(lower) else group
        offset = design.cell_offsets[design.tie_of(pattern, slot)]
        cell = offset[group] + design.tie_of(pattern[group], other_slot)
        yield _Entries(pair, cell, pattern[group], products.data[lower])


def _bands_with_weights(
    design: Design, pairs: Pairs, entries: Iterator, shape: tuple[int, int], padding: Padding
) -> Iterator[Counts]:
    """Yield each band for a model with noise, keeping every pattern's part of a count apart."""
    n_subjects = design.records.timetable.n_subjects
    channel_subject = np.array([channel.subject for _, channel in design.structure.channels])
    row_subject, column_subject = channel_subject[design.ties[1]][design.cells]
    cell_subjects = row_subject * n_subjects + column_subject
    n_columns = padding.length("patterns", len(design.kinds)) * n_subjects**2

    def keys_and_weights(part: _Entries) -> tuple[np.ndarray, sparse.csr_array]:
        keys, count = numbered(part.pair.astype(np.int64) * shape[1] + part.cell)
        where = (count, part.pattern * n_subjects**2 + cell_subjects[part.cell])
        return keys, compact(sparse.coo_array((part.weight, where), (len(keys), n_columns)))

    # A count is of two slots, and all of a slot's entries come at once, so no key recurs.
    parts = list(map(keys_and_weights, entries))
    keys = np.concatenate([part[0] for part in parts])
    weights = sparse.vstack([part[1] for part in parts], "csr")
    del parts
    all_numbers = sparse.csr_array((np.arange(1, len(keys) + 1), np.divmod(keys, shape[1])), shape)
    for band in pairs.bands:
        numbers = all_numbers[band.pairs]
        band_weights = weights[numbers.data - 1]
        numbers.data = np.arange(1.0, numbers.nnz + 1)
        by_cell = numbers.T.tocsr().data - 1
        pair = np.repeat(np.arange(numbers.shape[0]), np.diff(numbers.indptr))
        counts = _band(design, pairs, band, numbers.sign(), padding)
        n_counts = len(counts.to_pairs.values)
        n_weights = padding.length(f"weights of {counts.shape}", band_weights.nnz)
        band_weights.resize(n_counts, n_columns)
        matrices = [to_csr(matrix, n_weights) for matrix in (band_weights, band_weights.T)]
        indices = [pad(index, n_counts, np.int32) for index in (pair, by_cell)]
        yield replace(counts, weights=Weights._make([*matrices, *indices]))


def _band(
    design: Design, pairs: Pairs, band: Band, counts: sparse.csr_array, padding: Padding
) -> Counts:
    row, column = pairs.padded_units(band)
    counts.resize(band.length, counts.shape[1])
    by_cell = counts.T.tocsr()
    by_cell.data *= 1 + (row != column)[by_cell.indices].astype(np.int8)
    to_related = None
    if design.structure.parent_parts:
        n_related = padding.length("units", pairs.n_units) * len(design.structure.related_parts)
        to_related = _pick_related(design, row, column, n_related)
    shape = (band.rows, band.columns)
    n_counts = padding.length(f"counts of {shape}", counts.nnz)
    to_pairs, to_cells = to_csr(counts, n_counts), to_csr(by_cell, n_counts)
    return Counts(row, column, to_pairs, to_cells, to_related, shape)  # type: ignore[arg-type]


def _pick_related(design: Design, row: np.ndarray, column: np.ndarray, n_related: int) -> CSR:
    """Return a matrix that picks, from a band's pairs, those of two parts of one effect."""
    later, earlier, number = design.units.related_pairs()
    shape = (len(design.units.sizes),) * 2
    places = sparse.csr_array((np.arange(1, len(row) + 1), (row, column)), shape)
    place = places[later, earlier] - 1 if len(number) else number
    is_here = place >= 0
    entries = (np.ones(is_here.sum()), (number[is_here], place[is_here]))
    return to_csr(sparse.coo_array(entries, (n_related, len(row))), n_related)
