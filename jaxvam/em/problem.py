"""A design as device arrays, and the passes over its students."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxvam.model.design import Design
from jaxvam.model.pairs import Pairs
from jaxvam.solvers import shards
from jaxvam.solvers.base import Vectors
from jaxvam.solvers.linalg import add_at, small_matmul, sum_by, take

# Small chunks stay in a CPU's cache. A GPU wants few, large kernels.
CHUNK_SIZE = {"cpu": 96, "gpu": 32768}

Precisions = Float[Array, "patterns years years"]
Loadings = Float[Array, "channels years width"]
SlotEffects = Float[Array, "slots years columns"]
Scores = Float[Array, "students years columns"]


class Chunk(NamedTuple):
    """Some students with their links. Padding has no scores and no weight."""

    columns: Float[Array, "students years fixed+1"]
    pattern: Int[Array, " students"]
    link_student: Int[Array, " links"]
    link_slot: Int[Array, " links"]
    link_weight: Float[Array, " links"]

    def receive(self, scores: Scores, effects: SlotEffects) -> Scores:
        """`scores`, plus what each student gets from the linked slots."""
        weighted = self.link_weight[:, None, None] * take(effects, self.link_slot)
        return add_at(scores, self.link_student, weighted)

    def by_link(self, scores: Scores) -> Float[Array, "links years columns"]:
        return self.link_weight[:, None, None] * take(scores, self.link_student)

    def weigh(self, precisions: Precisions, scores: Scores) -> Scores:
        return small_matmul(take(precisions, self.pattern), scores)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """One shard's data. See `model.design` for slots, and `model.pairs` for cells and entries."""

    chunks: Chunk  # stacked along a first axis
    patterns: Float[Array, "patterns years"]
    pattern_count: Float[Array, " patterns"]
    slot_unit: Int[Array, " slots"]
    slot_channel: Int[Array, " slots"]
    cells: Int[Array, "cells 3"]
    pair_row: Int[Array, " pairs"]
    pair_column: Int[Array, " pairs"]
    entry_pair: Int[Array, " entries"]
    entry_cell: Int[Array, " entries"]
    entry_count: Float[Array, " entries"]
    n_units: int = field(metadata={"static": True})
    n_shards: int = field(metadata={"static": True})

    def to_slots(self, loadings: Loadings, latent: Vectors) -> SlotEffects:
        return small_matmul(take(loadings, self.slot_channel), take(latent, self.slot_unit))

    def to_units(self, loadings: Loadings, totals: SlotEffects) -> Vectors:
        latent = small_matmul(take(loadings, self.slot_channel).mT, totals)
        return sum_by(self.slot_unit, latent, self.n_units)

    def project(
        self, precisions: Precisions, columns_of: Callable[[Chunk, Any], Scores], extra: Any, n: int
    ) -> tuple[Float[Array, "n n"], Float[Array, "fixed+1 n"], SlotEffects]:
        """For n columns F, made chunk by chunk: F'R⁻¹F, [X, y]'R⁻¹F and slot totals of R⁻¹F."""
        n_data = self.chunks.columns.shape[-1]

        def add(sums: tuple, inputs: tuple) -> tuple:
            chunk = inputs[0]
            columns = columns_of(*inputs)
            weighed = chunk.weigh(precisions, columns)
            return (
                sums[0] + columns.reshape(-1, n).T @ weighed.reshape(-1, n),
                sums[1] + chunk.columns.reshape(-1, n_data).T @ weighed.reshape(-1, n),
                add_at(sums[2], chunk.link_slot, chunk.by_link(weighed)),
            ), None

        shapes = ((n, n), (n_data, n), (len(self.slot_unit), precisions.shape[1], n))
        zeros = tuple(map(jnp.zeros, shapes))
        return shards.total(lax.scan(add, zeros, (self.chunks, extra))[0], self.n_shards)


def build_problem(
    design: Design, pairs: Pairs, own_pairs: tuple[slice, int], shard: int, n_shards: int,
    platform: str,
) -> Problem:  # fmt: skip
    """`own_pairs` are this shard's pairs of different units, with their padded length."""
    chosen, n_other = own_pairs
    n_units = pairs.n_units
    own_units, _ = shards.share(n_units, shard, n_shards)
    bounds = np.searchsorted(
        pairs.entry_pair, [own_units.start, own_units.stop, chosen.start, chosen.stop]
    )
    entries = np.r_[bounds[0] : bounds[1], bounds[2] : bounds[3]]
    entry_pair = pairs.entry_pair[entries]
    entry_pair[bounds[1] - bounds[0] :] -= chosen.start - n_units
    n_entries = len(entries)
    if n_shards > 1:
        # Shapes must agree between shards, which are built apart: pad to the most any can have.
        ends = np.searchsorted(pairs.entry_pair, np.arange(len(pairs.row) + 1))
        windows = ((ends[: n_units + 1], -(-n_units // n_shards)), (ends[n_units:], n_other))
        n_entries = sum(
            int((e[min(w, len(e) - 1) :] - e[: max(len(e) - w, 1)]).max()) for e, w in windows
        )

    def pair_side(side: np.ndarray) -> np.ndarray:
        return np.concatenate([side[:n_units], shards.pad(side[chosen], n_other)])

    arrays: list[Any] = [
        _build_chunks(design, shard, n_shards, CHUNK_SIZE.get(platform, CHUNK_SIZE["gpu"])),
        design.patterns.astype(float),
        np.bincount(design.pattern, minlength=len(design.patterns)).astype(float),
        design.units.slot_unit.astype(np.int32),
        design.units.slot_channel.astype(np.int32),
        pairs.cells.astype(np.int32),
        pair_side(pairs.row),
        pair_side(pairs.column),
        shards.pad(entry_pair, n_entries),
        shards.pad(pairs.entry_cell[entries], n_entries),
        shards.pad(pairs.entry_count[entries], n_entries),
        n_units,
        n_shards,
    ]
    return Problem(*arrays)


def _build_chunks(design: Design, shard: int, n_shards: int, largest: int) -> Chunk:
    links = design.informative_links
    n_students = links.shape[0]
    n_chunks = -(-n_students // (largest * n_shards))
    size = -(-n_students // (n_chunks * n_shards))
    first_link = links.indptr[np.minimum(np.arange(n_chunks * n_shards + 1) * size, n_students)]
    n_links = max(1, np.diff(first_link).max())

    students = slice(shard * n_chunks * size, (shard + 1) * n_chunks * size)
    first_link = first_link[shard * n_chunks : (shard + 1) * n_chunks + 1]
    own = slice(first_link[0], first_link[-1])
    is_link = np.arange(n_links) < np.diff(first_link)[:, None]

    def by_chunk(values: np.ndarray) -> np.ndarray:
        return shards.pad(values, n_chunks * size).reshape(n_chunks, size, *values.shape[1:])

    def links_by_chunk(values: np.ndarray, dtype: type) -> np.ndarray:
        table: np.ndarray = np.zeros(is_link.shape, dtype)
        table[is_link] = values[own]
        return table

    return Chunk._make(
        (
            by_chunk(design.columns[students]),
            by_chunk(design.pattern[students].astype(np.int32)),
            links_by_chunk(
                np.repeat(np.arange(n_students) % size, np.diff(links.indptr)), np.int32
            ),
            links_by_chunk(links.indices, np.int32),
            links_by_chunk(links.data, float),
        )
    )
