"""Records in *chunks* of one shape, so that no array grows as records times columns.

A chunk's records are of one cohort, and mostly share a few units. So it gives *local* numbers to
the few slots and the few columns of X that it meets, and its work is in proportion to its scores.
Its local columns are the indicators of its cells, then the *rest* of its covariates, and then y.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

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
from jaxvam.solvers.padding import Padding, pad

LARGEST_CHUNK = {"cpu": 4096, "gpu": 65536}  # records, which 16 bits must number
SMALLEST_CHUNK = 64
MOST_PADDING = 1.25  # the records with padding, over those without

SlotEffects = Float[Array, "slots window _columns"]
Scores = Float[Array, "records places _columns"]


class Chunk(NamedTuple):
    """Some records, with their scores, covariates and links. Padding has no scores or weight."""

    cohort: Int[Array, ""]
    pattern: Int[Array, " records"]
    cell: Int[Array, "records places"]  # each score's local cell, from 1; or 0
    rest: Float[Array, "records places rest_and_y"]
    to_columns: Float[Array, "local fixed_and_y"]  # `columns` times this is [X, y]
    slot_unit: Int[Array, " slots"]
    slot_channel: Int[Array, " slots"]
    from_slots: CSR  # the links' weights, with a row for each record and subject
    to_slots: CSR  # its transpose
    to_patterns: CSR  # sums records by pattern
    # Only without noise:
    link_record: UInt16[Array, " links"] | Tree = None  # in the order of `from_slots`
    by_tie: Int[Array, " links"] | Tree = None  # those links, sorted by tie
    indptr: Int[Array, " tie_bounds"] | Tree = None  # where each tie begins among those
    # Only with noise, where nearly every record may have its own pattern, so those are local too:
    patterns: Int[Array, " local_patterns"] | None = None
    slot_tie: Int[Array, " slots"] | None = None

    @property
    def columns(self) -> Float[Array, "records places local"]:
        return dense_columns(self.cell, self.rest, len(self.to_columns))

    @property
    def target_rows(self) -> tuple:
        """Return the rows to which its sums by unit, pattern, tie and pair add. See `ChunkSums`."""
        return self.slot_unit, self.patterns, self.slot_tie, None

    @property
    def to_ties(self) -> CSR:
        """Return the matrix that weights values by link, and sums them by tie."""
        weights = take(self.from_slots.values, self.by_tie)
        return self.from_slots._replace(values=weights, indices=self.by_tie, indptr=self.indptr)

    def times(self, weights: Float[Array, " fixed_and_y"]) -> Float[Array, "records places"]:
        """Return [X, y] times these weights, without writing the cells' indicators out."""
        n_cells = len(self.to_columns) - self.rest.shape[-1]
        of_cells, of_rest = jnp.split(self.to_columns @ weights, [n_cells])
        return take(jnp.pad(of_cells, (1, 0)), self.cell.astype(jnp.int32)) + self.rest @ of_rest

    def weigh(self, precisions: Precisions, scores: Scores) -> Scores:
        """Multiply each record's columns by its R⁻¹."""
        return small_matmul(take(precisions, self.pattern), scores)

    def slot_loadings(self, loadings: Float[Array, "cohorts channels *rest"]) -> Array:
        return take(of_cohort(loadings, self.cohort), self.slot_channel)

    def by_channel(self, values: Float[Array, "slots k"], n_channels: int) -> Array:
        """Put each slot's values in its channel's columns, so that a product replaces a gather."""
        is_channel = self.slot_channel[:, None] == jnp.arange(n_channels, dtype=np.int32)
        return (is_channel[:, :, None] * values[:, None, :]).reshape(len(values), -1)

    def spread(self, effects: SlotEffects) -> Scores:
        """Return, for each score, the weighted sum of the effects of its record's slots."""
        return (self.from_slots @ effects).reshape(*self.cell.shape, -1)

    def collect(self, scores: Scores) -> SlotEffects:
        """Return, for each slot, the weighted sum of its scores: the transpose of `spread`."""
        n_rows = len(self.from_slots.indptr) - 1
        return self.to_slots @ scores.reshape(n_rows, -1, scores.shape[-1])


def of_cohort(by_cohort: Float[Array, "cohorts *rest"], cohort: Int[Array, ""]) -> Array:
    if len(by_cohort) == 1:
        return by_cohort[0]
    return lax.dynamic_index_in_dim(by_cohort, cohort, keepdims=False)


def dense_columns(
    cell: Int[Array, "records places"], rest: Float[Array, "records places rest"], n_local: int
) -> Float[Array, "records places local"]:
    """Write out a chunk's local columns: an indicator for each cell, and then `rest`."""
    n_cells = n_local - rest.shape[-1]
    is_cell = cell[:, :, None] == np.append(1 + np.arange(n_cells), [-1] * rest.shape[-1])
    return is_cell + jnp.pad(rest, ((0, 0), (0, 0), (n_cells, 0)))


def local_cells(
    cell: np.ndarray, scale: Float[np.ndarray, " cells"], first: int, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Number locally the cells that occur. Cells count from 1, and 0 is none.

    Also return a matrix of this `shape` from the local indicators to X, whose own indicators begin
    at column `first` and are multiplied by `scale`.
    """
    present = np.flatnonzero(np.bincount(cell.ravel())[1:])
    local_number = np.zeros(len(scale) + 1, np.int16)
    local_number[present + 1] = 1 + np.arange(len(present))
    to_columns = np.zeros(shape)
    to_columns[np.arange(len(present)), first + present] = scale[present]
    return local_number[cell], to_columns


def count_local_columns(design: Design, chosen: Int[np.ndarray, " records"]) -> tuple[int, int]:
    """Return how many cells, and how many other columns of X, these records' scores meet."""
    grid = design.records.grid[chosen]
    scores = grid[grid >= 0]
    n_cells = np.count_nonzero(np.bincount(design.x.cell[scores] + 1)[1:])
    return int(n_cells), len(design.x.met(scores))


def local_columns(
    design: Design, chosen: Int[np.ndarray, " records"], size: int, n_cells: int, n_rest: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return `cell`, `rest` and `to_columns` of a chunk of these records, padded to `size`."""
    x = design.x
    n_columns = design.n_fixed + 1
    grid = design.records.grid[chosen]
    record, place = np.nonzero(grid >= 0)
    scores = grid[record, place]
    cell = np.zeros((size, grid.shape[1]), int)
    cell[record, place] = x.cell[scores] + 1
    cell, from_cells = local_cells(cell, x.counts**-0.5, 0, (n_cells, n_columns))
    rest = np.zeros((*cell.shape, n_rest + 1))
    rest[record, place, -1] = design.y[scores]
    from_rest = np.zeros((n_rest + 1, n_columns))
    from_rest[-1, -1] = 1.0
    if len(met := x.met(scores)):
        basis, triangle = np.linalg.qr(x.centred(scores, met))  # orthonormal, for accuracy
        rest[record, place, : len(triangle)] = basis
        from_rest[: len(triangle), design.event_columns.stop : -1] = triangle @ design.to_rest[met]
    return cell, rest, np.vstack([from_cells, from_rest])


def largest_chunk(platform: str) -> int:
    return LARGEST_CHUNK.get(platform, LARGEST_CHUNK["gpu"])


def _scored_records_in_order(design: Design) -> Int[np.ndarray, " scored"]:
    """Return the records with scores, by cohort, and so that neighbours tend to share units."""
    records, links = design.records, design.links
    scored = np.flatnonzero(records.patterns.sum(1)[records.pattern])
    # Units with nearby IDs often share records, so sort by a slot's relative rank in its channel.
    channel = design.units.slot_channel
    rank = np.arange(len(channel)) - np.searchsorted(channel, channel)
    relative_rank = rank / np.bincount(channel)[channel]
    first_slot = np.append(links.indices, [0])[links.indptr[scored]]
    return scored[np.argsort(records.cohort[scored] + relative_rank[first_slot], kind="stable")]


def split_into_chunks(
    records: Int[np.ndarray, " n"], cohort: Int[np.ndarray, " all"], largest: int, n_shards: int = 1
) -> list[Int[np.ndarray, " _"]]:
    """Cut records, sorted by cohort, into the largest chunks that need little padding.

    No chunk spans two cohorts. Empty chunks are added so that every shard gets as many.
    """
    cohorts = np.split(records, np.flatnonzero(np.diff(cohort[records])) + 1)
    sizes = np.array([len(members) for members in cohorts])
    n_parts = -(-sizes.max() // largest)  # of the largest cohort
    while True:
        size = -(-sizes.max() // n_parts)
        n_chunks = -(-np.sum(-(-sizes // size)) // n_shards) * n_shards
        if n_chunks * size <= MOST_PADDING * len(records) or size <= SMALLEST_CHUNK:
            break
        n_parts += 1
    chunks = [members[n : n + size] for members in cohorts for n in range(0, len(members), size)]
    return chunks + [records[:0]] * (n_chunks - len(chunks))


def build_chunks(
    design: Design, shard: int, n_shards: int, platform: str, padding: Padding
) -> Chunk:
    """Return one shard's chunks as host arrays, stacked along a first axis."""
    records, units = design.records, design.units
    largest = largest_chunk(platform)
    members = split_into_chunks(_scored_records_in_order(design), records.cohort, largest, n_shards)
    n_subjects = records.timetable.n_subjects
    slot_subject = units.of_slots("subject")

    def lengths(chosen: np.ndarray) -> tuple[int, ...]:
        slots = design.links[chosen].indices
        n_patterns = len(distinct(records.pattern[chosen]))
        n_columns = count_local_columns(design, chosen)
        return len(chosen), len(slots), len(numbered(slots)[0]), n_patterns, *n_columns

    longest = np.max([(1, 1, 1, 1, 0, 0), *map(lengths, members)], 0).tolist()
    size, n_links, n_slots = map(padding.length, ("records", "links", "slots"), longest[:3])
    n_local_patterns, n_cells, n_rest = longest[3:]
    n_patterns = padding.length("patterns", len(records.patterns))
    n_ties = padding.length("ties", design.ties.shape[1])
    if units.noise is not None:
        n_patterns = padding.length("local patterns", n_local_patterns)

    def build(chosen: np.ndarray) -> Chunk:
        links = design.links[chosen]
        pattern = pad(records.pattern[chosen], size, np.int32)
        slots, local_slot = numbered(links.indices)
        record = np.repeat(np.arange(len(chosen)), np.diff(links.indptr))
        row = record * n_subjects + slot_subject[links.indices]
        weights = sparse.csr_array((links.data, (row, local_slot)), (size * n_subjects, n_slots))
        if units.noise is None:
            local_pattern = pattern
            record = np.repeat(np.arange(weights.shape[0]) // n_subjects, np.diff(weights.indptr))
            tie = design.tie_of(pattern[record], slots[weights.indices])
            by_tie = np.argsort(tie.astype(np.min_scalar_type(n_ties)), kind="stable")
            optional: Tree = {
                "link_record": pad(record, n_links, np.uint16),
                "by_tie": pad(by_tie, n_links, np.int32),
                "indptr": np.append(0, np.bincount(tie, minlength=n_ties).cumsum()).astype("i4"),
            }
        else:
            patterns, local_pattern = numbered(pattern[: len(chosen)])
            slot_tie = design.tie_of(np.full(len(slots), pattern[0]), slots)
            optional = {
                "patterns": pad(patterns, n_patterns, np.int32),
                "slot_tie": pad(slot_tie, n_slots, np.int32),
            }
        to_patterns = (np.ones(size), (pad(local_pattern, size), np.arange(size)))
        return cast(Any, Chunk)(  # NumPy's arrays stand in until they are placed
            records.pattern_cohort[pattern[0]].astype(np.int32),
            pattern,
            *local_columns(design, chosen, size, n_cells, n_rest),
            slot_unit=pad(units.slot_unit[slots], n_slots, np.int32),
            slot_channel=pad(units.slot_channel[slots], n_slots, np.int32),
            from_slots=to_csr(weights, n_links),
            to_slots=to_csr(weights.T, n_links),
            to_patterns=to_csr(sparse.coo_array(to_patterns, (n_patterns, size)), size),
            **optional,
        )

    return stack_chunks(build, members[shard::n_shards])


def stack_chunks(build: Callable[[np.ndarray], Tree], members: list[np.ndarray]) -> Tree:
    """Stack what `build` makes of each chunk's records, without ever holding two copies of all."""
    leaves, layout = jax.tree.flatten(build(members[0]))
    stacks = [np.empty((len(members), *leaf.shape), leaf.dtype) for leaf in leaves]
    for n, chosen in enumerate(members):
        leaves = jax.tree.leaves(build(chosen)) if n else leaves
        for stack, leaf in zip(stacks, leaves, strict=True):
            stack[n] = leaf
    return jax.tree.unflatten(layout, stacks)
