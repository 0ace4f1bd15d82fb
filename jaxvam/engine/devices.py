"""Finding the devices, and putting arrays on them."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array, Device
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxvam.annotations import AnyArray, Tree
from jaxvam.errors import DataError
from jaxvam.solvers.shards import AXIS

SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()


def find_devices(device: str) -> list[Device]:
    try:
        return jax.devices(None if device == "auto" else device)
    except RuntimeError as error:
        raise DataError(
            f"device={device!r} was asked for, and JAX finds none. For an NVIDIA GPU, in a clone "
            "of jaxvam: pip install \".[cuda]\". Or use device='cpu'."
        ) from error


def place(build: Callable[[int], Tree], devices: list[Device]) -> Tree:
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


def replicate(values: Tree, devices: list[Device]) -> Tree:
    """Give every device the host arrays among `values`, which all processes hold alike."""
    if len(devices) == 1:
        return values

    def put(value: AnyArray) -> Array:
        if not isinstance(value, np.ndarray | np.generic):
            return value
        sharding = NamedSharding(mesh_of(devices), WHOLE)
        return jax.make_array_from_callback(value.shape, sharding, np.asarray(value).__getitem__)

    return jax.tree.map(put, values)


def mesh_of(devices: list[Device]) -> Mesh:
    return Mesh(np.array(devices), (AXIS,))
