"""The records that have events, in chunks. See `em.chunks` and `model.event_design`.

Each has a precision of its own, so H is filled from each pair of a record's contacts.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.annotations import AnyArray
from jaxvam.em.chunks import count_columns, deal, largest_chunk, own_cells, own_columns, stacked
from jaxvam.model.design import Design
from jaxvam.model.pairs import Pairs
from jaxvam.solvers.padding import Padding
from jaxvam.solvers.shards import pad


class EventChunk(NamedTuple):
    """Padding has no sign and no weight."""

    cohort: Int[Array, ""]
    pattern: Int[Array, " records"]
    sign: Float[Array, "records events"]
    cell: Int[Array, "records events"]  # as `Chunk.cell`
    rest: Float[Array, "records events rest"]
    to_columns: Float[Array, "own fixed_and_y"]
    # The same for the scores, where their residuals bear on the events.
    score_cell: Int[Array, "records places"] | None
    score_rest: Float[Array, "records places rest_and_y"] | None
    to_score_columns: Float[Array, "own_of_scores fixed_and_y"] | None
    record: Int[Array, " contacts"]
    unit: Int[Array, " contacts"]
    term: Int[Array, " contacts"]
    weight: Float[Array, "contacts events"]
    link_contact: Int[Array, " links"]  # of the links to scores
    link_tie: Int[Array, " links"]
    link_weight: Float[Array, " links"]
    row: Int[Array, " pairs"]  # a contact
    column: Int[Array, " pairs"]
    pair: Int[Array, " pairs"]  # in H
    times: Float[Array, " pairs"]  # 2 for a pair that stands in both triangles

    @property
    def rows(self) -> tuple:
        """See `Parts`."""
        return self.unit, None, None, self.pair


class Events(NamedTuple):
    chunks: EventChunk  # stacked along a first axis
    nodes: Float[AnyArray, "2 nodes"]  # of a standard normal, and their weights


def quadrature(n_nodes: int) -> Float[np.ndarray, "2 nodes"]:
    """Gauss and Hermite's, less the nodes that are too far out to matter."""
    from scipy.special import roots_hermitenorm

    nodes, weights = roots_hermitenorm(n_nodes)
    kept = weights > 1e-14
    return np.stack([nodes[kept], weights[kept] / weights[kept].sum()])


def build_events(
    design: Design, pairs: Pairs, n_nodes: int, platform: str, padding: Padding
) -> Events:
    events, records, units = design.events, design.records, design.units
    assert events is not None and design.structure.probit is not None
    has_slopes, n_columns = design.structure.probit.slopes is not None, design.n_fixed + 1
    dealt = deal(
        np.argsort(records.cohort[events.record], kind="stable"),
        records.cohort[events.record],
        largest_chunk(platform) // 2,
    )
    links, n_contacts = design.links[events.record], np.diff(events.contacts.indptr)
    numbers = (np.arange(len(pairs.row), dtype=np.int32), (pairs.row, pairs.column))
    number = sparse.csr_array(numbers, (pairs.n_units,) * 2)
    cell = events.spread(events.cell + 1)

    def extent(chosen: np.ndarray) -> Int[np.ndarray, " 7"]:
        own, n_links = n_contacts[chosen], links[chosen].nnz * has_slopes
        columns = (
            np.count_nonzero(np.unique(cell[chosen])),
            *count_columns(design, events.record[chosen]),
        )
        return np.array([len(chosen), own.sum(), n_links, own @ (own + 1) // 2, *columns])

    *most, n_cells, n_score_cells, n_score_rest = np.max(list(map(extent, dealt)), axis=0).tolist()
    size, length, n_links, n_pairs = (
        padding(f"events' {name}", max(n, 1))
        for name, n in zip(("records", "contacts", "links", "pairs"), most, strict=True)
    )
    first_cell, first_rest = design.event_columns.start, design.event_columns.stop
    own_rest = np.arange(first_cell + len(events.cell_scale), first_rest)

    def indices(values: np.ndarray, length: int) -> np.ndarray:
        return pad(values.astype(np.int32), length)

    def build(chosen: np.ndarray) -> EventChunk:
        contacts, record = events.contacts[chosen].tocoo(), events.record[chosen]
        pattern, unit = records.pattern[record], contacts.col
        own, to_own = own_cells(
            pad(cell[chosen], size), events.cell_scale, first_cell, n_cells, own_rest, n_columns
        )
        of_scores: tuple = (None, None, None)
        if has_slopes:
            of_scores = own_columns(design, record, size, n_score_cells, n_score_rest)
        linked = links[chosen if has_slopes else []].tocoo()
        link_contact = np.searchsorted(
            contacts.row.astype(np.int64) * pairs.n_units + unit,
            linked.row.astype(np.int64) * pairs.n_units + units.slot_unit[linked.col],
        )
        # Units ascend within a record, so a contact and each before it are in H's lower triangle.
        n_before = np.arange(len(unit)) - np.searchsorted(contacts.row, contacts.row)
        row = np.repeat(np.arange(len(unit)), n_before + 1)
        column = row - (np.arange(len(row)) - np.searchsorted(row, row))
        pair = number[unit[row], unit[column]] if len(row) else row
        arrays = (
            records.pattern_cohort[pattern[0]].astype(np.int32),
            indices(pattern, size),
            pad(events.spread(events.sign, chosen), size),
            own,
            pad(events.spread(events.rest, chosen), size),
            to_own,
            *of_scores,
            *(indices(each, length) for each in (contacts.row, unit, units.term[unit])),
            pad(events.weights[contacts.data - 1], length),
            indices(link_contact, n_links),
            indices(design.tie_of(pattern[linked.row], linked.col), n_links),
            pad(linked.data, n_links),
            *(indices(each, n_pairs) for each in (row, column, pair)),
            pad(1.0 + (row != column), n_pairs),
        )
        return EventChunk._make(arrays)

    return Events(stacked(build, dealt), quadrature(n_nodes))
