"""Finding the devices, and putting arrays on them."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array, Device
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxvam.annotations import AnyArray, Tree
from jaxvam.engine import peers
from jaxvam.engine.memory import as_memory_error
from jaxvam.engine.shapes import grown, largest, shapes_of
from jaxvam.errors import DataError
from jaxvam.solvers.shards import AXIS

SPLIT = PartitionSpec(AXIS)  # each device has its own part of the first axis
WHOLE = PartitionSpec()  # each device has the whole array


def find_devices(device: str) -> list[Device]:
    """Return the devices of all processes for `device=`, or refuse if there is none."""
    try:
        return jax.devices(None if device == "auto" else device)
    except RuntimeError as error:
        raise DataError(
            f"device={device!r} was asked for, and JAX finds none ({error}). A GPU needs Linux or "
            'WSL 2; pip install ".[cuda]" or ".[cuda13]" in a clone of jaxvam; and a card for each '
            "process, which nvidia-smi lists (in Docker, with --gpus all), and which neither "
            "JAX_PLATFORMS nor CUDA_VISIBLE_DEVICES hides. Or use device='cpu'.",
            code="no-device",
        ) from error


def local_devices(devices: list[Device]) -> list[Device]:
    """Return those of `devices` that belong to this process."""
    return [device for device in devices if device.process_index == jax.process_index()]


@as_memory_error()
def place(build: Callable[[int], Tree], devices: list[Device]) -> Tree:
    """Put the arrays of `build(shard)` on each device, where `shard` is the device's position.

    Each process builds only its own devices' shards. With several devices, the shards are padded
    to one shape, and each array of the result joins them along its first axis.
    """
    local = local_devices(devices)
    shards = [build(devices.index(device)) for device in local]
    if len(devices) > 1:
        by_process = peers.gather("the shards' shapes", [shapes_of(shard) for shard in shards])
        padded_shapes = largest([shapes for process in by_process for shapes in process])
        shards = [grown(shard, padded_shapes) for shard in shards]
    structure = jax.tree.structure(shards[0])
    arrays_by_device = [jax.tree.leaves(shard) for shard in shards]
    del shards
    for device, arrays in zip(local, arrays_by_device, strict=True):
        for position in range(len(arrays)):  # one by one, so that the host's copies are freed
            arrays[position] = jax.device_put(arrays[position], device).block_until_ready()
    if len(devices) == 1:
        return jax.tree.unflatten(structure, arrays_by_device[0])

    def join(*parts: Array) -> Array:
        shape = (len(parts[0]) * len(devices), *parts[0].shape[1:])
        sharding = NamedSharding(mesh_of(devices), SPLIT)
        return jax.make_array_from_single_device_arrays(shape, sharding, list(parts))

    return jax.tree.unflatten(structure, list(map(join, *arrays_by_device)))


def replicate(values: Tree, devices: list[Device]) -> Tree:
    """Copy to every device the NumPy arrays among `values`, which all processes hold alike."""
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
