"""A design as device arrays, and the passes over its records."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int
from scipy import sparse

from jaxvam.annotations import Tree
from jaxvam.em.chunks import Chunk, build_chunks
from jaxvam.em.patterns import Patterns, build_patterns
from jaxvam.model.design import Design
from jaxvam.model.pairs import Band, Pairs
from jaxvam.solvers import shards
from jaxvam.solvers.csr import CSR, to_csr
from jaxvam.solvers.linalg import add_at


class Parts(NamedTuple):
    """What a pass over the records gives."""

    summed: Tree = None
    by_unit: Tree = None  # a chunk gives it by slot
    kept: Tree = None  # for each chunk


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Counts:
    """One band of H's pairs, and what fills it."""

    row: Int[Array, " pairs"]
    column: Int[Array, " pairs"]
    to_pairs: CSR  # pairs by cells
    to_cells: CSR  # its transpose, with a pair of different units counted for both triangles
    to_children: CSR | None  # units by pairs: each one's pair with its parent
    shape: tuple[int, int] = field(metadata={"static": True})  # of a block


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """One shard's data. See `model.pairs` for pairs and cells."""

    chunks: Chunk  # stacked along a first axis
    patterns: Patterns
    bands: tuple[Counts, ...]
    n_units: int = field(metadata={"static": True})
    n_shards: int = field(metadata={"static": True})

    def sum_chunks(self, function: Callable[[Chunk, Tree], Parts], extra: Tree = None) -> Parts:
        """Join the chunks' parts, over all shards. `extra` has something for each chunk."""
        inputs = (self.chunks, extra)
        function = jax.jit(function)  # so that finding the shapes does not trace it twice
        first = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
        shapes = function.eval_shape(*first)
        zeros = (
            jax.tree.map(lambda x: jnp.zeros(x.shape), shapes.summed),
            jax.tree.map(lambda x: jnp.zeros((self.n_units, *x.shape[1:])), shapes.by_unit),
        )

        def add(sums: Tree, inputs: tuple) -> tuple:
            parts, unit = function(*inputs), inputs[0].slot_unit
            by_unit = jax.tree.map(lambda a, b: add_at(a, unit, b), sums[1], parts.by_unit)
            return (jax.tree.map(lax.add, sums[0], parts.summed), by_unit), parts.kept

        kept: Tree
        sums, kept = lax.scan(add, zeros, inputs)
        summed, by_unit = shards.total(sums, self.n_shards)
        return Parts(summed, by_unit, kept)


def build_problem(
    design: Design, pairs: Pairs, pair_shares: list[list[Band]], shard: int, platform: str
) -> Problem:
    """`pair_shares` has each shard's bands of pairs of different units."""
    n_shards = len(pair_shares)
    parent = design.units.parent if design.structure.has_lasting else None
    bands = tuple(
        _build_counts(pairs, shares, shard, pairs.n_units if n == 0 else 0, parent)
        for n, shares in enumerate(zip(*pair_shares, strict=True))
    )
    chunks = build_chunks(design, shard, n_shards, platform)
    return Problem(chunks, build_patterns(design, pairs), bands, pairs.n_units, n_shards)


def _build_counts(
    pairs: Pairs,
    shares: Sequence[Band],
    shard: int,
    n_own: int,
    parent: Int[np.ndarray, " units"] | None,
) -> Counts:
    """The band begins with `n_own` own blocks. Each shard has a part of their counts."""

    def entries_of(shard: int) -> np.ndarray:
        spans = (shards.share(n_own, shard, len(shares))[0], shares[shard].pairs)
        return np.searchsorted(pairs.entry_pair, [(span.start, span.stop) for span in spans])

    n_entries = max(int(np.diff(entries_of(other)).sum()) for other in range(len(shares)))
    pair, cell, count = (
        np.concatenate([values[start:stop] for start, stop in entries_of(shard)])
        for values in (pairs.entry_pair, pairs.entry_cell, pairs.entry_count)
    )
    band, is_other = shares[shard], pair >= pairs.n_units
    pair[is_other] -= band.pairs.start - n_own
    shape = (n_own + band.length, pairs.cells.shape[1])
    row, column = (
        np.concatenate([side[:n_own], shards.pad(side[band.pairs], band.length)])
        for side in (pairs.row, pairs.column)
    )
    to_children = None
    if parent is not None:
        found = np.flatnonzero(parent[column] == row)
        entries = (np.ones(len(found)), (column[found], found))
        to_children = to_csr(sparse.coo_array(entries, (len(parent), len(row))), len(parent))
    arrays: list[Tree] = [
        row,
        column,
        to_csr(sparse.coo_array((count, (pair, cell)), shape), n_entries),
        to_csr(sparse.coo_array((count * (1 + is_other), (cell, pair)), shape[::-1]), n_entries),
        to_children,
        (band.rows, band.columns),
    ]
    return Counts(*arrays)
