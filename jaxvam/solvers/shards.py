"""One program on several devices: each holds a shard of the students and of the pairs."""

import numpy as np
from jax import Array, lax

from jaxvam.annotations import Tree

AXIS = "shard"


def total(values: Tree, n_shards: int) -> Tree:
    return lax.psum(values, AXIS) if n_shards > 1 else values


def own_rows(whole: Array, n_shards: int) -> Array:
    if n_shards == 1:
        return whole
    length = len(whole) // n_shards
    return lax.dynamic_slice_in_dim(whole, lax.axis_index(AXIS) * length, length)


def all_rows(own: Array, n_shards: int) -> Array:
    return lax.all_gather(own, AXIS, tiled=True) if n_shards > 1 else own


def total_own_rows(whole: Array, n_shards: int) -> Array:
    return lax.psum_scatter(whole, AXIS, tiled=True) if n_shards > 1 else whole


def share(length: int, shard: int, n_shards: int) -> tuple[slice, int]:
    """One shard's part of a range, and the length that every part is padded to."""
    padded = max(1, -(-length // n_shards))
    return slice(min(length, shard * padded), min(length, (shard + 1) * padded)), padded


def pad(values: np.ndarray, length: int) -> np.ndarray:
    padded = np.zeros((length, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    return padded
