"""A design as device arrays, and the passes over its records."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxvam.annotations import Tree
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
