"""Collective operations for one compiled function that runs on several devices.

Each device holds a *shard*: some of the records, and some of the pairs of units.
"""

from jax import Array, lax

from jaxvam.annotations import Tree

AXIS = "shard"


def total(values: Tree, n_shards: int) -> Tree:
    """Return the sum of `values` over all shards."""
    return lax.psum(values, AXIS) if n_shards > 1 else values


def all_rows(local_rows: Array, n_shards: int) -> Array:
    """Return the rows of every shard, one shard after another."""
    return lax.all_gather(local_rows, AXIS, tiled=True) if n_shards > 1 else local_rows


def total_local_rows(values: Array, n_shards: int) -> Array:
    """Sum `values` over all shards, and return the rows of that sum which this shard holds."""
    return lax.psum_scatter(values, AXIS, tiled=True) if n_shards > 1 else values
