"""A design as device arrays, and the passes over its records."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxvam.annotations import AnyArray, Tree
from jaxvam.em.chunks import Chunk, of_cohort
from jaxvam.em.counts import Counts
from jaxvam.em.event_chunks import EventChunk, Events
from jaxvam.em.patterns import Patterns
from jaxvam.em.shared_rhs import SharedRhs
from jaxvam.solvers import shards
from jaxvam.solvers.linalg import add_at


class Parts(NamedTuple):
    """What a pass over the records gives. A chunk's `rows` place its parts of the sums by row."""

    summed: Tree = None
    by_unit: Tree = None  # a chunk gives it by slot
    kept: Tree = None  # for each chunk
    by_pattern: Tree = None
    by_tie: Tree = None
    by_pair: Tree = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """One shard's data. See `model.pairs` for pairs and bands."""

    chunks: Chunk | Tree  # stacked along a first axis; None without scores, as are the patterns
    patterns: Patterns | Tree
    bands: tuple[Counts, ...]
    shared_rhs: SharedRhs | None
    n_units: int = field(metadata={"static": True})
    n_shards: int = field(metadata={"static": True})
    # Where the noise depends on β, that is held, with the covariance to state for it.
    held: tuple[Float[AnyArray, " fixed"], Float[AnyArray, "fixed fixed"]] | None = None
    events: Events | None = None

    def in_bundles(
        self, to_columns: Float[Array, "own fixed_and_y"], cohort: Int[Array, ""]
    ) -> Array:
        """The way from a chunk's own columns to the right-hand sides."""
        if self.shared_rhs is None:
            return to_columns
        chosen = of_cohort(self.shared_rhs.column, cohort)
        return to_columns.at[:, chosen].get(mode="fill", fill_value=0)

    def sum_events(self, function: Callable[[EventChunk, None], Parts]) -> Parts:
        assert self.events is not None
        lengths = (self.n_units, None, None, len(self.bands[0].row))
        return self._sum(function, (self.events.chunks, None), (None, *lengths))

    def sum_chunks(self, function: Callable[[Chunk, Tree], Parts], extra: Tree = None) -> Parts:
        """Join the chunks' parts, over all shards. `extra` has something for each chunk."""
        lengths = (self.n_units, len(self.patterns.scored), len(self.patterns.tie_channel), None)
        return self._sum(function, (self.chunks, extra), (None, *lengths))

    def _sum(self, function: Callable, inputs: tuple, lengths: tuple[int | None, ...]) -> Parts:
        function = jax.jit(function)  # so that finding the shapes does not trace it twice
        first = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
        shapes = function.eval_shape(*first)

        def zeros(shapes: Tree, n: int | None) -> Tree:
            return jax.tree.map(lambda x: jnp.zeros((n, *x.shape[1:]) if n else x.shape), shapes)

        def added(sums: Tree, parts: Tree, rows: Array | None) -> Tree:
            add = lax.add if rows is None else lambda a, b: add_at(a, rows, b)
            return jax.tree.map(add, sums, parts)

        def to_sum(parts: Parts) -> tuple:
            return parts.summed, parts.by_unit, parts.by_pattern, parts.by_tie, parts.by_pair

        def add(sums: Tree, inputs: tuple) -> tuple:
            parts, rows = function(*inputs), (None, *inputs[0].rows)
            return tuple(map(added, sums, to_sum(parts), rows)), parts.kept

        kept: Tree
        sums, kept = lax.scan(add, tuple(map(zeros, to_sum(shapes), lengths)), inputs)
        summed, by_unit, *others = shards.total(sums, self.n_shards)
        return Parts(summed, by_unit, kept, *others)
