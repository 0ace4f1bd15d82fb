"""A design as device arrays, and the passes over its records."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxvam.annotations import AnyArray, Tree
from jaxvam.em.bundles import Bundles
from jaxvam.em.chunks import Chunk
from jaxvam.em.counts import Counts
from jaxvam.em.patterns import Patterns
from jaxvam.solvers import shards
from jaxvam.solvers.linalg import add_at


class Parts(NamedTuple):
    """What a pass over the records gives."""

    summed: Tree = None
    by_unit: Tree = None  # a chunk gives it by slot
    kept: Tree = None  # for each chunk
    by_pattern: Tree = None
    by_tie: Tree = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """One shard's data. See `model.pairs` for pairs and bands."""

    chunks: Chunk  # stacked along a first axis
    patterns: Patterns
    bands: tuple[Counts, ...]
    bundles: Bundles | None
    n_units: int = field(metadata={"static": True})
    n_shards: int = field(metadata={"static": True})
    # Where the noise depends on β, that is held, with the covariance to state for it.
    held: tuple[Float[AnyArray, " fixed"], Float[AnyArray, "fixed fixed"]] | None = None

    def sum_chunks(self, function: Callable[[Chunk, Tree], Parts], extra: Tree = None) -> Parts:
        """Join the chunks' parts, over all shards. `extra` has something for each chunk."""
        inputs = (self.chunks, extra)
        function = jax.jit(function)  # so that finding the shapes does not trace it twice
        first = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
        shapes = function.eval_shape(*first)
        lengths = (None, self.n_units, len(self.patterns.scored), len(self.patterns.tie_channel))

        def zeros(shapes: Tree, n: int | None) -> Tree:
            return jax.tree.map(lambda x: jnp.zeros((n, *x.shape[1:]) if n else x.shape), shapes)

        def added(sums: Tree, parts: Tree, rows: Array | None) -> Tree:
            add = lax.add if rows is None else lambda a, b: add_at(a, rows, b)
            return jax.tree.map(add, sums, parts)

        def to_sum(parts: Parts) -> tuple:
            return parts.summed, parts.by_unit, parts.by_pattern, parts.by_tie

        def add(sums: Tree, inputs: tuple) -> tuple:
            parts, chunk = function(*inputs), inputs[0]
            rows = (None, chunk.slot_unit, chunk.patterns, chunk.ties)
            return tuple(map(added, sums, to_sum(parts), rows)), parts.kept

        kept: Tree
        sums, kept = lax.scan(add, tuple(map(zeros, to_sum(shapes), lengths)), inputs)
        summed, by_unit, *others = shards.total(sums, self.n_shards)
        return Parts(summed, by_unit, kept, *others)
