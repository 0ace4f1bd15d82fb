"""Finding the devices, and putting arrays on them."""

import ctypes
import os
import re
import sys
from collections.abc import Callable
from importlib import metadata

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
    """Return the devices of all processes for `device=`, or refuse with the reason for none."""
    try:
        return jax.devices(None if device == "auto" else device)
    except RuntimeError as error:
        raise DataError(
            f"device={device!r} was asked for, and JAX finds none. {_why_no_gpu()} Or use "
            "device='cpu'.",
            code="no-device",
        ) from error


def local_devices(devices: list[Device]) -> list[Device]:
    """Return those of `devices` that belong to this process."""
    return [device for device in devices if device.process_index == jax.process_index()]


def _why_no_gpu() -> str:
    if sys.platform != "linux":
        return "JAX supports NVIDIA GPUs only on Linux; on Windows, run under WSL 2."
    plugins = [name for name in metadata.entry_points(group="jax_plugins").names if "cuda" in name]
    if not plugins:
        return 'For an NVIDIA GPU, in a clone of jaxvam: pip install ".[cuda]", or ".[cuda13]".'
    if (allowed := os.environ.get("JAX_PLATFORMS")) and not re.search("cuda|gpu", allowed):
        return f"JAX_PLATFORMS={allowed} hides it: unset that."
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return (
            "JAX's CUDA plugin is installed, but NVIDIA's driver is not: libcuda.so.1 cannot be "
            "loaded. Install the driver or, in Docker, give --gpus all."
        )
    if (card := jax.config.read("jax_cuda_visible_devices")) != "all":
        return (
            f"This process was to take card {card} of its machine, counted from 0. Start no more "
            "processes on a machine than it has cards."
        )
    return (
        "JAX's CUDA plugin and NVIDIA's driver are installed, but no card could be used. Check "
        f"that nvidia-smi lists one, with a CUDA version for {plugins[0]} or later, and that "
        "CUDA_VISIBLE_DEVICES does not hide it."
    )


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
