"""Records in chunks, so that no array grows as records times columns.

A chunk's records are of one cohort, and mostly of a few schools. So it numbers afresh the few
slots and the few columns of X that it meets, and its work is in proportion to its scores.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt16
from scipy import sparse

from jaxvam.annotations import Tree
from jaxvam.data.keys import distinct, numbered
from jaxvam.em.patterns import Precisions
from jaxvam.model.design import Design
from jaxvam.solvers.csr import CSR, to_csr
from jaxvam.solvers.linalg import small_matmul, take
from jaxvam.solvers.padding import Padding
from jaxvam.solvers.shards import pad

LARGEST_CHUNK = {"cpu": 4096, "gpu": 65536}  # records, which 16 bits must number
SMALLEST_CHUNK, MOST_PADDING = 64, 1.25

SlotEffects = Float[Array, "slots window _columns"]
Scores = Float[Array, "records places _columns"]


class Chunk(NamedTuple):
    """Padding has no scores and no weight."""

    cohort: Int[Array, ""]
    pattern: Int[Array, " records"]
    cell: Int[Array, "records places"]  # among the chunk's own, from 1; or 0
    rest: Float[Array, "records places rest_and_y"]
    to_columns: Float[Array, "own fixed_and_y"]  # `columns` times this is [X, y]
    slot_unit: Int[Array, " slots"]
    slot_channel: Int[Array, " slots"]
    from_slots: CSR  # link weights, records and subjects by slots
    to_slots: CSR  # its transpose
    to_patterns: CSR  # sums records by pattern
    # Without noise:
    link_record: UInt16[Array, " links"] | Tree = None  # in the order of `from_slots`
    by_tie: Int[Array, " links"] | Tree = None  # those links in the order of their ties
    indptr: Int[Array, " tie_bounds"] | Tree = None  # of each tie among those
    # With it, nearly every record may have its own pattern, so those are numbered afresh too.
    patterns: Int[Array, " own_patterns"] | None = None
    slot_tie: Int[Array, " slots"] | None = None

    @property
    def columns(self) -> Float[Array, "records places own"]:
        return written_out(self.cell, self.rest, len(self.to_columns))

    @property
    def rows(self) -> tuple:
        """See `Parts`."""
        return self.slot_unit, self.patterns, self.slot_tie, None

    @property
    def to_ties(self) -> CSR:
        """Sums weighted links by tie."""
        return CSR(take(self.from_slots.values, self.by_tie), self.by_tie, self.indptr)

    def weigh(self, precisions: Precisions, scores: Scores) -> Scores:
        return small_matmul(take(precisions, self.pattern), scores)

    def of_cohort(self, by_cohort: Float[Array, "cohorts *rest"]) -> Float[Array, "*rest"]:
        return of_cohort(by_cohort, self.cohort)

    def of_slots(self, loadings: Float[Array, "cohorts channels *rest"]) -> Array:
        return take(self.of_cohort(loadings), self.slot_channel)

    def by_channel(
        self, values: Float[Array, "slots k"], n_channels: int
    ) -> Float[Array, "slots _"]:
        """Each slot's values in its channel's place. One product then serves for a large gather."""
        is_channel = self.slot_channel[:, None] == jnp.arange(n_channels, dtype=np.int32)
        return (is_channel[:, :, None] * values[:, None, :]).reshape(len(values), -1)

    def spread(self, effects: SlotEffects) -> Scores:
        """What each score receives from its slots."""
        return (self.from_slots @ effects).reshape(*self.cell.shape, -1)

    def collect(self, scores: Scores) -> SlotEffects:
        """The transpose of `spread`."""
        n_rows = len(self.from_slots.indptr) - 1
        return self.to_slots @ scores.reshape(n_rows, -1, scores.shape[-1])


def of_cohort(by_cohort: Float[Array, "cohorts *rest"], cohort: Int[Array, ""]) -> Array:
    if len(by_cohort) == 1:
        return by_cohort[0]
    return lax.dynamic_index_in_dim(by_cohort, cohort, keepdims=False)


def written_out(
    cell: Int[Array, "records places"], rest: Float[Array, "records places rest"], n_own: int
) -> Float[Array, "records places own"]:
    n_cells = n_own - rest.shape[-1]
    is_cell = cell[:, :, None] == np.append(1 + np.arange(n_cells), [-1] * rest.shape[-1])
    return is_cell + jnp.pad(rest, ((0, 0), (0, 0), (n_cells, 0)))


def own_cells(
    cell: Int[np.ndarray, "records places"],
    scale: Float[np.ndarray, " cells"],
    first: int,
    n_cells: int,
    rest: Int[np.ndarray, " rest"],
    n_columns: int,
) -> tuple[Int[np.ndarray, "records places"], Float[np.ndarray, "own fixed_and_y"]]:
    """A chunk's `cell` and `to_columns`. In X, the cells begin at `first`."""
    cells = np.flatnonzero(np.bincount(cell.ravel())[1:])
    own_number = np.zeros(len(scale) + 1, np.int16)
    own_number[cells + 1] = 1 + np.arange(len(cells))
    to_columns = np.zeros((n_cells + len(rest), n_columns))
    to_columns[np.arange(len(cells)), first + cells] = scale[cells]
    to_columns[n_cells + np.arange(len(rest)), rest] = 1.0
    return own_number[cell], to_columns


def largest_chunk(platform: str) -> int:
    return LARGEST_CHUNK.get(platform, LARGEST_CHUNK["gpu"])


def count_columns(design: Design, chosen: Int[np.ndarray, " records"]) -> tuple[int, int]:
    """The cells and the other columns of X that their scores meet."""
    grid = design.records.grid[chosen]
    scores = grid[grid >= 0]
    n_cells = np.count_nonzero(np.bincount(design.x.cell[scores] + 1)[1:])
    return int(n_cells), len(design.x.met(scores))


def own_columns(
    design: Design, chosen: Int[np.ndarray, " records"], size: int, n_cells: int, n_rest: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A chunk's `cell`, `rest` and `to_columns`. For accuracy, its own columns are orthonormal."""
    x, grid = design.x, design.records.grid[chosen]
    scores, (record, place) = grid[grid >= 0], np.nonzero(grid >= 0)
    cell, rest = np.zeros((size, grid.shape[1]), int), np.zeros((size, grid.shape[1], n_rest + 1))
    cell[record, place], rest[record, place, -1] = x.cell[scores] + 1, design.y[scores]
    cell, of_cells = own_cells(
        cell, x.counts**-0.5, 0, n_cells, np.zeros(0, int), design.n_fixed + 1
    )
    of_rest = np.zeros((n_rest + 1, design.n_fixed + 1))
    of_rest[-1, -1] = 1.0
    if len(own := x.met(scores)):
        basis, corner = np.linalg.qr(x.centred(scores, own))
        rest[record, place, : len(corner)] = basis
        of_rest[: len(corner), design.event_columns.stop : -1] = corner @ design.to_rest[own]
    return cell, rest, np.vstack([of_cells, of_rest])


def _in_order(design: Design) -> Int[np.ndarray, " scored"]:
    """The scored records, by cohort and school."""
    records, links = design.records, design.links
    scored = np.flatnonzero(records.patterns.sum(1)[records.pattern])
    # IDs often go school by school, and then a slot's rank within its channel tells its school.
    channel = design.units.slot_channel
    rank = (np.arange(len(channel)) - np.searchsorted(channel, channel)) / np.bincount(channel)[
        channel
    ]
    first_slot = np.append(links.indices, [0])[links.indptr[scored]]
    return scored[np.argsort(records.cohort[scored] + rank[first_slot], kind="stable")]


def deal(
    chosen: Int[np.ndarray, " n"], cohort: Int[np.ndarray, " all"], largest: int, n_shards: int = 1
) -> list[Int[np.ndarray, " _"]]:
    """The records of each chunk. Every shard gets as many chunks; some may be empty."""
    cohorts = np.split(chosen, np.flatnonzero(np.diff(cohort[chosen])) + 1)
    sizes = np.array([len(own) for own in cohorts])
    parts = -(-sizes.max() // largest)
    while True:
        size = -(-sizes.max() // parts)
        n_chunks = -(-np.sum(-(-sizes // size)) // n_shards) * n_shards
        if n_chunks * size <= MOST_PADDING * len(chosen) or size <= SMALLEST_CHUNK:
            break
        parts += 1
    chunks = [own[n : n + size] for own in cohorts for n in range(0, len(own), size)]
    return chunks + [chosen[:0]] * (n_chunks - len(chunks))


def build_chunks(
    design: Design, shard: int, n_shards: int, platform: str, padding: Padding
) -> Chunk:
    """One shard's chunks, stacked along a first axis."""
    records, units = design.records, design.units
    dealt = deal(_in_order(design), records.cohort, largest_chunk(platform), n_shards)
    n_subjects, slot_subject = records.timetable.n_subjects, units.of_slots("subject")

    def extent(chosen: np.ndarray) -> tuple[int, ...]:
        slots, n_own = design.links[chosen].indices, len(distinct(records.pattern[chosen]))
        return (
            len(chosen),
            len(slots),
            len(numbered(slots)[0]),
            n_own,
            *count_columns(design, chosen),
        )

    *most, n_own, n_cells, n_rest = np.max([(1, 1, 1, 1, 0, 0), *map(extent, dealt)], 0).tolist()
    size, n_links, n_slots = map(padding, ("records", "links", "slots"), most)
    n_patterns, n_ties = (
        padding("patterns", len(records.patterns)),
        padding("ties", design.ties.shape[1]),
    )
    if units.noise is not None:
        n_patterns = padding("own patterns", n_own)

    def indices(values: np.ndarray, length: int) -> np.ndarray:
        return pad(values.astype(np.int32), length)

    def build(chosen: np.ndarray) -> Chunk:
        links, pattern = design.links[chosen], pad(records.pattern[chosen], size)
        record = np.repeat(np.arange(len(chosen)), np.diff(links.indptr))
        slots, slot = numbered(links.indices)
        row = record * n_subjects + slot_subject[links.indices]
        weights = sparse.csr_array((links.data, (row, slot)), (size * n_subjects, n_slots))
        if units.noise is None:
            record = np.repeat(np.arange(weights.shape[0]) // n_subjects, np.diff(weights.indptr))
            tie, own_pattern = design.tie_of(pattern[record], slots[weights.indices]), pattern
            by_tie = np.argsort(tie.astype(np.min_scalar_type(n_ties)), kind="stable")
            bounds = np.append(0, np.bincount(tie, minlength=n_ties).cumsum()).astype(np.int32)
            last: list = [pad(record.astype(np.uint16), n_links), indices(by_tie, n_links), bounds]
            last += [None, None]
        else:
            patterns, own_pattern = numbered(pattern[: len(chosen)])
            slot_tie = indices(design.tie_of(np.full(len(slots), pattern[0]), slots), n_slots)
            last = [None, None, None, indices(patterns, n_patterns), slot_tie]
        to_patterns = (np.ones(size), (pad(own_pattern, size), np.arange(size)))
        arrays = (
            records.pattern_cohort[pattern[0]].astype(np.int32),
            pattern.astype(np.int32),
            *own_columns(design, chosen, size, n_cells, n_rest),
            indices(units.slot_unit[slots], n_slots),
            indices(units.slot_channel[slots], n_slots),
            to_csr(weights, n_links),
            to_csr(weights.T, n_links),
            to_csr(sparse.coo_array(to_patterns, (n_patterns, size)), size),
            *last,
        )
        return Chunk._make(arrays)

    return stacked(build, dealt[shard::n_shards])


def stacked(build: Callable[[np.ndarray], Tree], dealt: list[Int[np.ndarray, " _"]]) -> Tree:
    leaves, tree = jax.tree.flatten(build(dealt[0]))
    wholes = [np.empty((len(dealt), *leaf.shape), leaf.dtype) for leaf in leaves]
    for n, chosen in enumerate(dealt):
        for whole, leaf in zip(
            wholes, jax.tree.leaves(build(chosen)) if n else leaves, strict=True
        ):
            whole[n] = leaf
    return jax.tree.unflatten(tree, wholes)
