"""One program on several devices: each holds a shard of the students and of the pairs."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "shard"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()


def total(values: Any, n_shards: int) -> Any:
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


def place(build: Callable[[int], Any], devices: list[Any]) -> Any:
    """Put `build(shard)` on each device of this process. Shards are stacked along axis 0."""
    if len(devices) == 1:
        return jax.device_put(build(0), devices[0])
    sharding = NamedSharding(mesh_of(devices), SPLIT)

    def join(*parts: Array) -> Array:
        shape = (len(parts[0]) * len(devices), *parts[0].shape[1:])
        return jax.make_array_from_single_device_arrays(shape, sharding, list(parts))

    local = [
        jax.device_put(build(shard), device)
        for shard, device in enumerate(devices)
        if device.process_index == jax.process_index()
    ]
    return jax.tree.map(join, *local)


def replicate(values: Any, devices: list[Any]) -> Any:
    """Give every device the host arrays among `values`, which all processes hold alike."""

    def put(value: Any) -> Array:
        if not isinstance(value, np.ndarray | np.generic):
            return value
        if len(devices) == 1:
            return jax.device_put(value, devices[0])
        sharding = NamedSharding(mesh_of(devices), WHOLE)
        return jax.make_array_from_callback(value.shape, sharding, np.asarray(value).__getitem__)

    return jax.tree.map(put, values)


def mesh_of(devices: list[Any]) -> Mesh:
    return Mesh(np.array(devices), (AXIS,))
