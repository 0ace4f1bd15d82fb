"""The records that have events, in chunks like those of `em.chunks`.

A *contact* is a record and a unit that bears on its events. Each record's events have a precision
of their own, so they fill H from every pair of the record's contacts, and not from counts.
"""

from typing import Any, NamedTuple, cast

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxvam.annotations import AnyArray, Tree
from jaxvam.em import chunks
from jaxvam.model.design import Design
from jaxvam.model.pairs import Pairs
from jaxvam.solvers.padding import Padding, pad


class EventChunk(NamedTuple):
    """Some records, with their events and contacts. Padding has no sign and no weight."""

    pattern: Int[Array, " records"]
    sign: Float[Array, "records events"]  # 1 for a yes or a number, and -1 for a no
    cell: Int[Array, "records events"]  # these three hold the events' covariates, as in `Chunk`
    rest: Float[Array, "records events rest"]
    to_columns: Float[Array, "local fixed_and_y"]
    score_columns: Tree  # the same three for the scores if their residuals bear on events; or None
    record: Int[Array, " contacts"]
    unit: Int[Array, " contacts"]
    term: Int[Array, " contacts"]
    weight: Float[Array, "contacts events"]
    link_contact: Int[Array, " links"]  # for the records' links to scores
    link_tie: Int[Array, " links"]
    link_weight: Float[Array, " links"]
    row: Int[Array, " pairs"]  # the two contacts of each pair within a record
    column: Int[Array, " pairs"]
    pair: Int[Array, " pairs"]  # the number of their units' pair in H
    multiplicity: Float[Array, " pairs"]  # 2 for a pair that stands in both triangles

    @property
    def target_rows(self) -> tuple:
        """Return the rows to which its sums by unit, pattern, tie and pair add. See `ChunkSums`."""
        return self.unit, None, None, self.pair


class Events(NamedTuple):
    chunks: EventChunk  # stacked along a first axis
    nodes: Float[AnyArray, "2 nodes"] | None  # see `quadrature`; a number has no need of one


def quadrature(n_nodes: int) -> Float[np.ndarray, "2 nodes"]:
    """Return Gauss–Hermite nodes and weights for a standard normal, less the negligible ones."""
    from scipy.special import roots_hermitenorm

    nodes, weights = roots_hermitenorm(n_nodes)
    kept = weights > 1e-14
    return np.stack([nodes[kept], weights[kept] / weights[kept].sum()])


def build_events(
    design: Design, pairs: Pairs, n_nodes: int, platform: str, padding: Padding
) -> Events:
    """Return the design's events as stacked chunks of host arrays, with their quadrature."""
    events, records, units = design.events, design.records, design.units
    assert events is not None and design.structure.probit is not None
    uses_residuals = design.structure.probit.slopes is not None
    cohort = records.cohort[events.record]
    largest = chunks.largest_chunk(platform) // 2
    members = chunks.split_into_chunks(np.argsort(cohort, kind="stable"), cohort, largest)
    links = design.links[events.record]
    contact_counts = np.diff(events.contacts.indptr)
    pair_numbers = pairs.numbers()
    cell = events.spread(events.cell + 1)

    def lengths(chosen: np.ndarray) -> tuple:
        counts = contact_counts[chosen]
        n_links = links[chosen].nnz if uses_residuals else 0
        n_cells = np.count_nonzero(np.unique(cell[chosen]))
        of_scores = chunks.count_local_columns(design, events.record[chosen])
        return len(chosen), counts.sum(), n_links, counts @ (counts + 1) // 2, n_cells, *of_scores

    longest = np.max([(1, 1, 1, 1, 0, 0, 0), *map(lengths, members)], 0).tolist()
    axes = (f"events' {axis}" for axis in ("records", "contacts", "links", "pairs"))
    size, n_contacts, n_links, n_pairs = map(padding.length, axes, longest[:4])
    n_cells, *n_score_columns = longest[4:]
    n_columns = design.n_fixed + 1
    first_cell = design.event_columns.start
    from_rest = np.eye(n_columns)[first_cell + len(events.cell_scale) : design.event_columns.stop]
    rest = events.rest
    if events.y is not None:  # a number belongs to the column of y, as a score does
        rest = np.column_stack([rest, events.y])
        from_rest = np.vstack([from_rest, np.eye(n_columns)[-1]])

    def build(chosen: np.ndarray) -> EventChunk:
        contacts = events.contacts[chosen].tocoo()
        unit = contacts.col
        record = events.record[chosen]
        pattern = records.pattern[record]
        local_cell, from_cells = chunks.local_cells(
            pad(cell[chosen], size), events.cell_scale, first_cell, (n_cells, n_columns)
        )
        score_columns = None
        if uses_residuals:
            score_columns = chunks.local_columns(design, record, size, *n_score_columns)
        linked = links[chosen if uses_residuals else []].tocoo()
        link_contact = np.searchsorted(
            contacts.row.astype(np.int64) * pairs.n_units + unit,
            linked.row.astype(np.int64) * pairs.n_units + units.slot_unit[linked.col],
        )
        # Units ascend within a record, so a contact and each before it are in H's lower triangle.
        n_before = np.arange(len(unit)) - np.searchsorted(contacts.row, contacts.row)
        row = np.repeat(np.arange(len(unit)), n_before + 1)
        column = row - (np.arange(len(row)) - np.searchsorted(row, row))
        pair = pair_numbers[unit[row], unit[column]] if len(row) else row
        return cast(Any, EventChunk)(  # NumPy's arrays stand in until they are placed
            # Without scores there are no patterns, and the events' tables have a single row.
            pattern=pad(pattern if design.structure.has_scores else 0 * pattern, size, np.int32),
            sign=pad(events.spread(events.sign, chosen), size),
            cell=local_cell,
            rest=pad(events.spread(rest, chosen), size),
            to_columns=np.vstack([from_cells, from_rest]),
            score_columns=score_columns,
            record=pad(contacts.row, n_contacts, np.int32),
            unit=pad(unit, n_contacts, np.int32),
            term=pad(units.term[unit], n_contacts, np.int32),
            weight=pad(events.weights[contacts.data - 1], n_contacts),
            link_contact=pad(link_contact, n_links, np.int32),
            link_tie=pad(design.tie_of(pattern[linked.row], linked.col), n_links, np.int32),
            link_weight=pad(linked.data, n_links),
            row=pad(row, n_pairs, np.int32),
            column=pad(column, n_pairs, np.int32),
            pair=pad(pair, n_pairs, np.int32),
            multiplicity=pad(1.0 + (row != column), n_pairs),
        )

    nodes = None if design.structure.probit.is_number else quadrature(n_nodes)
    return Events(chunks.stack_chunks(build, members), nodes)
