"""A design as device arrays, and the passes over its students."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.annotations import Tree
from jaxvam.model.design import Design
from jaxvam.model.pairs import Pairs
from jaxvam.solvers import shards
from jaxvam.solvers.base import Vectors
from jaxvam.solvers.csr import CSR, to_csr
from jaxvam.solvers.linalg import small_matmul, sum_by, take

# Students are taken in chunks, so that memory does not grow as students times parameters. Every
# chunk adds to an array over all slots, so none need be smaller than that.
SMALLEST_CHUNK = {"cpu": 4096, "gpu": 65536}

Precisions = Float[Array, "patterns years years"]
Loadings = Float[Array, "channels years width"]
SlotEffects = Float[Array, "slots years _columns"]
Scores = Float[Array, "students years _columns"]


class Chunk(NamedTuple):
    """Some students with their links. Padding has no scores and no weight."""

    columns: Float[Array, "students years fixed_and_y"]
    pattern: Int[Array, " students"]
    from_slots: CSR  # link weights, students by slots
    to_slots: CSR  # its transpose
    to_patterns: CSR  # sums students by pattern
    link_student: Int[Array, " links"]
    link_unit: Int[Array, " links"]
    to_channels: CSR  # sums weighted links by pattern and channel

    def weigh(self, precisions: Precisions, scores: Scores) -> Scores:
        return small_matmul(take(precisions, self.pattern), scores)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """One shard's data. See `model.design` for slots, and `model.pairs` for pairs and cells."""

    chunks: Chunk  # stacked along a first axis
    patterns: Float[Array, "patterns years"]
    pattern_count: Float[Array, " patterns"]
    slot_unit: Int[Array, " slots"]
    slot_channel: Int[Array, " slots"]
    cells: Int[Array, "cells 3"]
    pair_row: Int[Array, " pairs"]
    pair_column: Int[Array, " pairs"]
    to_pairs: CSR  # counts, pairs by cells
    to_cells: CSR  # its transpose, with a pair of different units counted for both triangles
    n_units: int = field(metadata={"static": True})
    n_shards: int = field(metadata={"static": True})

    def of_slots(self, by_unit: Array) -> Array:
        return by_unit if len(self.slot_unit) == self.n_units else take(by_unit, self.slot_unit)

    def sum_slots(self, by_slot: Array) -> Array:
        is_one_each = len(self.slot_unit) == self.n_units
        return by_slot if is_one_each else sum_by(self.slot_unit, by_slot, self.n_units)

    def to_slots(self, loadings: Loadings, latent: Vectors) -> SlotEffects:
        return small_matmul(take(loadings, self.slot_channel), self.of_slots(latent))

    def to_units(self, loadings: Loadings, totals: SlotEffects) -> Vectors:
        return self.sum_slots(small_matmul(take(loadings, self.slot_channel).mT, totals))

    def sum_chunks(self, function: Callable[[Chunk, Tree], tuple], extra: Tree = None) -> tuple:
        """`function` gives (what to sum over all chunks and shards, what to keep for each)."""
        inputs = (self.chunks, extra)
        function = jax.jit(function)  # so that finding the shapes does not trace it twice
        first = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape), function.eval_shape(*first)[0])

        def add(sums: Tree, inputs: tuple) -> tuple:
            terms, kept = function(*inputs)
            return jax.tree.map(lax.add, sums, terms), kept

        kept: Tree
        sums, kept = lax.scan(add, zeros, inputs)
        return shards.total(sums, self.n_shards), kept

    def project(
        self, precisions: Precisions, columns_of: Callable[[Chunk], Scores]
    ) -> tuple[Float[Array, "n n"], SlotEffects]:
        """For n columns F, made chunk by chunk: F'R⁻¹F and slot totals of R⁻¹F."""

        def products(chunk: Chunk, _: None) -> tuple:
            columns = columns_of(chunk)
            weighed = chunk.weigh(precisions, columns)
            flat = weighed.reshape(-1, weighed.shape[-1])
            return (columns.reshape(flat.shape).T @ flat, chunk.to_slots @ weighed), None

        return self.sum_chunks(products)[0]


def build_problem(
    design: Design, pairs: Pairs, pair_shares: list[tuple[slice, int]], shard: int, platform: str
) -> Problem:
    """`pair_shares` has each shard's pairs of different units, with their padded length."""
    n_units, n_shards = pairs.n_units, len(pair_shares)

    def entries_of(shard: int) -> np.ndarray:
        spans = (shards.share(n_units, shard, n_shards)[0], pair_shares[shard][0])
        return np.searchsorted(pairs.entry_pair, [(span.start, span.stop) for span in spans])

    n_entries = max(int(np.diff(entries_of(other)).sum()) for other in range(n_shards))
    entries = np.concatenate([np.arange(*bounds) for bounds in entries_of(shard)])
    chosen, n_other = pair_shares[shard]
    pair, cell, count = (
        a[entries] for a in (pairs.entry_pair, pairs.entry_cell, pairs.entry_count)
    )
    is_other = pair >= n_units
    pair[is_other] -= chosen.start - n_units
    shape = (n_units + n_other, len(pairs.cells))

    def pair_side(side: np.ndarray) -> np.ndarray:
        return np.concatenate([side[:n_units], shards.pad(side[chosen], n_other)])

    smallest = SMALLEST_CHUNK.get(platform, SMALLEST_CHUNK["gpu"])
    arrays: list[Tree] = [
        _build_chunks(design, shard, n_shards, max(smallest, len(design.units.slot_unit))),
        design.patterns.astype(float),
        np.bincount(design.pattern, minlength=len(design.patterns)).astype(float),
        design.units.slot_unit.astype(np.int32),
        design.units.slot_channel.astype(np.int32),
        pairs.cells.astype(np.int32),
        pair_side(pairs.row),
        pair_side(pairs.column),
        to_csr(sparse.coo_array((count, (pair, cell)), shape), n_entries),
        to_csr(sparse.coo_array((count * (1 + is_other), (cell, pair)), shape[::-1]), n_entries),
        n_units,
        n_shards,
    ]
    return Problem(*arrays)


def _build_chunks(design: Design, shard: int, n_shards: int, largest: int) -> Chunk:
    links, units = design.informative_links, design.units
    n_students, n_patterns = links.shape[0], len(design.patterns)
    n_channels = len(design.structure.channels)
    n_chunks = -(-n_students // (largest * n_shards))
    size = -(-n_students // (n_chunks * n_shards))
    bounds = np.minimum(np.arange(n_chunks * n_shards + 1) * size, n_students)
    n_links = max(1, int(np.diff(links.indptr[bounds]).max()))

    def build(number: int) -> Chunk:
        students = slice(bounds[number], bounds[number + 1])
        own, pattern = links[students], shards.pad(design.pattern[students], size)
        own.resize((size, links.shape[1]))
        student = np.repeat(np.arange(size), np.diff(own.indptr))
        channel = pattern[student] * n_channels + units.slot_channel[own.indices]
        to_patterns = (np.ones(size), (pattern, np.arange(size)))
        to_channels = (own.data, (channel, np.arange(own.nnz)))
        arrays = (
            shards.pad(design.columns[students], size),
            pattern.astype(np.int32),
            to_csr(own, n_links),
            to_csr(own.T, n_links),
            to_csr(sparse.coo_array(to_patterns, (n_patterns, size)), size),
            shards.pad(student.astype(np.int32), n_links),
            shards.pad(units.slot_unit[own.indices].astype(np.int32), n_links),
            to_csr(sparse.coo_array(to_channels, (n_patterns * n_channels, n_links)), n_links),
        )
        return Chunk._make(arrays)

    chunks = [build(shard * n_chunks + number) for number in range(n_chunks)]
    return jax.tree.map(lambda *parts: np.stack(parts), *chunks)
