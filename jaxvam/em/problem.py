"""A design as device arrays, and the passes over its records."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxvam.annotations import AnyArray, Tree
from jaxvam.em.chunks import Chunk
from jaxvam.em.counts import Counts
from jaxvam.em.event_chunks import EventChunk, Events
from jaxvam.em.patterns import Patterns
from jaxvam.solvers import shards
from jaxvam.solvers.linalg import add_at


class ChunkSums(NamedTuple):
    """What a pass over the records adds up, or one chunk's part of that.

    A chunk gives its parts by local row, such as by slot, and its `target_rows` place them.
    """

    total: Tree = None
    by_unit: Tree = None
    by_pattern: Tree = None
    by_tie: Tree = None
    by_pair: Tree = None
    stacked: Tree = None  # not summed, but kept for each chunk


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """One shard's data: all that the E-step needs besides θ, the `Structure` and a solver."""

    chunks: Chunk | Tree  # stacked along a first axis; None without scores, as are the patterns
    patterns: Patterns | Tree
    bands: tuple[Counts, ...]  # see `model.pairs`
    n_units: int = field(metadata={"static": True})
    n_shards: int = field(metadata={"static": True})
    # Any β that is held fixed (see `search.held_beta`), and the covariance to state for it.
    held: tuple[Float[AnyArray, " fixed"], Float[AnyArray, "fixed fixed"]] | None = None
    events: Events | Tree = None
    # Whether an E-step solves for the residuals of the held β alone. See `em.columns`.
    is_lean: bool = field(default=False, metadata={"static": True})

    def of_residuals(self) -> "Problem":
        """Return the problem whose scores are the residuals of the held β, and which has no X."""
        assert self.held is not None
        to_residual = jnp.append(-jnp.asarray(self.held[0]), 1.0)
        residuals = lax.map(lambda chunk: chunk.times(to_residual)[..., None], self.chunks)
        chunks = self.chunks._replace(
            cell=jnp.zeros_like(self.chunks.cell),
            rest=residuals,
            to_columns=jnp.ones((len(residuals), 1, 1)),
        )
        held = (jnp.zeros(0), jnp.zeros((0, 0)))
        return replace(self, chunks=chunks, held=held, is_lean=False)

    def sum_chunks(self, function: Callable[..., ChunkSums], *by_chunk: Array) -> ChunkSums:
        """Add up `function(chunk, ...)` on all shards. It also gets its row of each `by_chunk`."""
        lengths = (self.n_units, len(self.patterns.scored), len(self.patterns.tie_channel), None)
        return self._sum(function, (self.chunks, *by_chunk), lengths)

    def sum_events(self, function: Callable[[EventChunk], ChunkSums]) -> ChunkSums:
        """Add up `function(chunk)` over the chunks of records that have events."""
        lengths = (self.n_units, None, None, len(self.bands[0].row))
        return self._sum(function, (self.events.chunks,), lengths)

    def _sum(self, function: Callable, inputs: tuple, lengths: tuple[int | None, ...]) -> ChunkSums:
        """Scan over chunks. `lengths` are those of the sums by unit, pattern, tie and pair."""
        function = jax.jit(function)  # so that finding the shapes does not trace it twice
        one_chunk = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
        *shapes, _ = function.eval_shape(*one_chunk)

        def zeros(shapes: Tree, n: int | None) -> Tree:
            return jax.tree.map(lambda x: jnp.zeros((n, *x.shape[1:]) if n else x.shape), shapes)

        def add(sums: Tree, parts: Tree, rows: Array | None) -> Tree:
            add_leaf = lax.add if rows is None else lambda a, b: add_at(a, rows, b)
            return jax.tree.map(add_leaf, sums, parts)

        def add_chunk(sums: Tree, arguments: tuple) -> Tree:
            *parts, kept = function(*arguments)
            return tuple(map(add, sums, parts, (None, *arguments[0].target_rows))), kept

        sums, kept = lax.scan(add_chunk, tuple(map(zeros, shapes, (None, *lengths))), inputs)
        return ChunkSums._make((*shards.total(sums, self.n_shards), kept))
