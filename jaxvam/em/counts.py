"""The fixed counts that fill H.

A cell's table is L'R⁻¹L, and each block of H is a sum of counts times tables. A count is the
summed product of the link weights of the students who have that pair of units and that cell.

With noise, each record may have a precision of its own. A count is then a sum of those, weighted
so, and is made afresh in each E-step.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.annotations import Tree
from jaxvam.data.fixed_columns import compact
from jaxvam.data.keys import numbered
from jaxvam.model.design import Design
from jaxvam.model.pairs import Band, Pairs
from jaxvam.solvers.csr import CSR, to_csr
from jaxvam.solvers.padding import Padding
from jaxvam.solvers.shards import pad

LINKS_AT_ONCE = 200_000


class Entries(NamedTuple):
    pair: Int[np.ndarray, " entries"]
    cell: Int[np.ndarray, " entries"]
    pattern: Int[np.ndarray, " entries"]
    weight: Float[np.ndarray, " entries"]


class Weights(NamedTuple):
    """Counts are in the order of `Counts.to_pairs`, whose own values are then 1."""

    from_patterns: CSR  # counts by the patterns' pairs of subjects
    to_patterns: CSR  # its transpose
    pair: Int[jax.Array, " counts"]
    by_cell: Int[jax.Array, " counts"]  # the count of each entry of `Counts.to_cells`


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Counts:
    """One band of H's pairs, and what fills it."""

    row: Int[jax.Array, " pairs"]
    column: Int[jax.Array, " pairs"]
    to_pairs: CSR  # pairs by cells
    to_cells: CSR  # its transpose, with a pair of different units counted for both triangles
    to_children: CSR | None  # picks the pairs of `Units.related_pairs`, in its order
    shape: tuple[int, int] = field(metadata={"static": True})  # of a block
    weights: Weights | None = None


def build_counts(
    design: Design, pairs: Pairs, own: Int[np.ndarray, " _"], padding: Padding
) -> tuple[Counts, ...]:
    """Of the pairs whose row is among the `own` units, which ascend."""
    shape = (len(pairs.row), padding("cells", design.cells.shape[1]))
    if design.units.noise is not None:
        return _with_weights(design, pairs, _entries(design, pairs, own), shape, padding)
    entries = ((each.pair, each.cell, each.weight) for each in _entries(design, pairs, own))
    pair, cell, count = map(np.concatenate, zip(*entries, strict=True))
    counts = sparse.csr_array((count, (pair, cell)), shape)
    del pair, cell, count
    return tuple(_of_band(design, pairs, band, counts[band.pairs], padding) for band in pairs.bands)


def _entries(design: Design, pairs: Pairs, own: Int[np.ndarray, " _"]) -> Iterator[Entries]:
    """A few units at a time, since a record has the square of its links."""
    units, order = design.units, np.argsort(design.records.pattern, kind="stable")
    links, pattern = design.links[order], design.records.pattern[order]
    by_slot, slot_unit = links.T.tocsr(), units.slot_unit.astype(np.int32)
    numbers = (np.arange(len(pairs.row), dtype=np.int32), (pairs.row, pairs.column))
    number = sparse.csr_array(numbers, (pairs.n_units,) * 2)
    slots = np.argsort(slot_unit, kind="stable")
    slots = slots[np.isin(slot_unit[slots], own)]
    n_before = np.diff(by_slot.indptr)[slots].cumsum()
    for some in np.split(slots, np.flatnonzero(np.diff(n_before // LINKS_AT_ONCE)) + 1):
        # With a row for each slot and pattern, one sparse product gives all counts.
        taught = by_slot[some]
        slot, of_link = np.repeat(some, np.diff(taught.indptr)), pattern[taught.indices]
        starts = np.flatnonzero(np.diff(slot, prepend=-1) | np.diff(of_link, prepend=-1))
        bounds = np.append(starts, [taught.nnz]).astype(np.int32)
        split = sparse.csr_array((taught.data, taught.indices, bounds), (len(starts), len(order)))
        found, slot, of_row = (split @ links).tocoo(), slot[starts], of_link[starts]
        lower = np.flatnonzero(slot_unit[slot][found.row] >= slot_unit[found.col])
        group, other = found.row[lower], found.col[lower]
        rows, row = np.unique(slot_unit[slot], return_inverse=True)
        pair = number[rows][row[group], slot_unit[other]] if len(lower) else group
        offset = design.cell_offsets[design.tie_of(of_row, slot)]
        cell = offset[group] + design.tie_of(of_row[group], other)
        yield Entries(pair, cell, of_row[group], found.data[lower])


def _with_weights(
    design: Design,
    pairs: Pairs,
    entries: Iterator[Entries],
    shape: tuple[int, int],
    padding: Padding,
) -> tuple[Counts, ...]:
    n_subjects, channels = design.records.timetable.n_subjects, design.structure.channels
    row, column = np.array([each.subject for _, each in channels])[design.ties[1]][design.cells]
    subjects, n_columns = (
        row * n_subjects + column,
        padding("patterns", len(design.kinds)) * n_subjects**2,
    )

    def of_counts(some: Entries) -> tuple[np.ndarray, sparse.csr_array]:
        keys, count = numbered(some.pair.astype(np.int64) * shape[1] + some.cell)
        where = (count, some.pattern * n_subjects**2 + subjects[some.cell])
        return keys, compact(sparse.coo_array((some.weight, where), (len(keys), n_columns)))

    # A count is of two slots, and all of a slot's entries come at once.
    parts = list(map(of_counts, entries))
    keys = np.concatenate([own for own, _ in parts])
    weights = sparse.vstack([own for _, own in parts], "csr")
    del parts
    numbers = sparse.csr_array((np.arange(1, len(keys) + 1), np.divmod(keys, shape[1])), shape)
    found = []
    for band in pairs.bands:
        own = numbers[band.pairs]
        by_count, own.data = weights[own.data - 1], np.arange(1.0, own.nnz + 1)
        by_cell, pair = (
            own.T.tocsr().data - 1,
            np.repeat(np.arange(own.shape[0]), np.diff(own.indptr)),
        )
        counts = _of_band(design, pairs, band, own.sign(), padding)
        n_counts, n_weights = (
            len(counts.to_pairs.values),
            padding(f"weights of {counts.shape}", by_count.nnz),
        )
        by_count.resize(n_counts, n_columns)
        arrays = [to_csr(each, n_weights) for each in (by_count, by_count.T)]
        indices = [pad(each.astype(np.int32), n_counts) for each in (pair, by_cell)]
        found.append(replace(counts, weights=Weights._make([*arrays, *indices])))
    return tuple(found)


def _related(
    design: Design, row: Int[np.ndarray, " pairs"], column: Int[np.ndarray, " pairs"], n_wanted: int
) -> sparse.coo_array:
    """Return a matrix that picks, from a band's pairs, those of two parts of one class's effect."""
    later, earlier, number = design.units.related_pairs()
    shape = (len(design.units.sizes),) * 2
    places = sparse.csr_array((np.arange(1, len(row) + 1), (row, column)), shape)
    place = places[later, earlier] - 1 if len(number) else number
    is_here = place >= 0
    entries = (np.ones(is_here.sum()), (number[is_here], place[is_here]))
    return sparse.coo_array(entries, (n_wanted, len(row)))


def _of_band(
    design: Design, pairs: Pairs, band: Band, counts: sparse.csr_array, padding: Padding
) -> Counts:
    row, column = (pad(side[band.pairs], band.length) for side in (pairs.row, pairs.column))
    counts.resize(band.length, counts.shape[1])
    by_cell = counts.T.tocsr()
    by_cell.data *= 1 + (row != column)[by_cell.indices].astype(np.int8)
    to_children = None
    if design.structure.parent_parts:
        n_wanted = padding("units", pairs.n_units) * len(design.structure.related_parts)
        to_children = to_csr(_related(design, row, column, n_wanted), n_wanted)
    shape = (band.rows, band.columns)
    n_counts = padding(f"counts of {shape}", counts.nnz)
    arrays: list[Tree] = [
        row,
        column,
        to_csr(counts, n_counts),
        to_csr(by_cell, n_counts),
        to_children,
        shape,
    ]
    return Counts(*arrays)
