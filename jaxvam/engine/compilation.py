"""Jitting and compiling the pure functions of `em`. A *program* is one compiled function."""

import contextlib
import functools
import gc
import math
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Literal, cast

import jax
from jax import Device
from jax.stages import Wrapped
from jax.tree_util import PyTreeDef

from jaxvam.annotations import Tree
from jaxvam.engine.choose import Choice
from jaxvam.engine.devices import SPLIT, WHOLE, local_devices, mesh_of
from jaxvam.engine.lockstep import in_lockstep
from jaxvam.engine.memory import share_of_memory_maps
from jaxvam.engine.programs import SHARDING
from jaxvam.model.design import Design
from jaxvam.model.structure import Structure
from jaxvam.options.fitting import RunOptions

# Compilation is most of a small fit. XLA's older code generator takes half the time, and without
# LLVM's optimiser a third of that again, for code that runs about half as fast.
Effort = Literal["quick", "least", "large"]
Options = dict[str, bool | int | str]
OLDER_GENERATOR: Options = {"xla_cpu_use_fusion_emitters": False}
OPTIONS: dict[Effort, list[Options]] = {
    "quick": [OLDER_GENERATOR],
    "least": [OLDER_GENERATOR, {"xla_backend_optimization_level": 0}],
    # By default XLA makes arrays long before they are needed, so that more may run at once.
    "large": [
        OLDER_GENERATOR,
        {"xla_backend_optimization_level": 1},
        {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"},
    ],
}
# From these predicted seconds of an iteration on, memory sets the pace.
LARGE = {"cholmod": math.inf, "dense": 0.2, "cg": 0.1}
# From either of these sizes on, six iterations repay LLVM's optimiser.
BRIEF_WORK = 4e6  # records × places × parameters
BRIEF_EVENTS = 10_000  # records × events²
MOST_MAPS = 0.5  # a share of the memory maps that Linux allows a process


def choose_effort(design: Design, options: RunOptions, choice: Choice, is_only_fit: bool) -> Effort:
    """Return how hard XLA should optimise: no harder than the iterations will repay."""
    if choice.cost.seconds >= LARGE[choice.name]:
        return "large"
    work = design.records.grid.size * design.structure.n_free
    is_brief = options.method != "em" and work * options.n_starts < BRIEF_WORK
    if design.events is not None:
        is_brief &= design.events.grid.size * design.events.grid.shape[1] < BRIEF_EVENTS
    return "least" if is_only_fit and is_brief else "quick"


@functools.cache
def _compiler_options(effort: Effort, device: Device) -> Options | None:
    """Return the effort's options that this JAX knows: later ones lack the older generator."""
    known: Options = {}
    for option in OPTIONS[effort] if device.platform == "cpu" else []:
        with contextlib.suppress(jax.errors.JaxRuntimeError), jax.default_device(device):
            jax.jit(lambda: (), compiler_options=option).lower().compile()
            known |= option
    return known or None


@functools.lru_cache(maxsize=256)
def compiled(
    function: Callable, structure: Structure, effort: Effort, devices: tuple[Device, ...]
) -> Wrapped:
    """Jit `function` with `structure` as its first argument, to run on all the devices."""
    bound = functools.update_wrapper(functools.partial(function, structure), function)
    options = _compiler_options(effort, local_devices(list(devices))[0])
    if len(devices) == 1:
        # So that it takes NumPy arrays as they are: `device_put` costs as much as a small E-step.
        sharding = jax.sharding.make_single_device_sharding(devices[0])
        return jax.jit(bound, in_shardings=sharding, compiler_options=options)
    n_split, results = SHARDING[function]

    def sharded(*arguments: Tree) -> Tree:
        layout = (SPLIT,) * n_split + (WHOLE,) * (len(arguments) - n_split)
        mesh = mesh_of(list(devices))
        mapped = jax.shard_map(
            bound, mesh=mesh, in_specs=layout, out_specs=results, check_vma=False
        )
        return mapped(*arguments)

    jitted = jax.jit(sharded, compiler_options=options)
    if len({device.process_index for device in devices}) == 1:
        return jitted
    return cast(Wrapped, in_lockstep(jitted, function.__name__, devices[0].platform))


def forget_programs_if_crowded() -> None:
    """Drop all programs if memory maps run short. Each takes hundreds, and XLA would crash."""
    if share_of_memory_maps() > MOST_MAPS:
        compiled.cache_clear()
        _compile_ahead.cache_clear()
        gc.collect()


def compile_ahead(jitted: Wrapped, device: Device, *arguments: Tree) -> tuple[Tree, Future]:
    """Start compiling for such arguments, and return the results' shapes without waiting.

    XLA needs no GIL, so the next function can be traced meanwhile. JAX keeps the program for
    the first call, and that is also where a failure shows.
    """
    leaves, tree = jax.tree.flatten(arguments)
    types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    return _compile_ahead(cast(Hashable, jitted), device, tree, types)


@functools.lru_cache(maxsize=256)
def _compile_ahead(
    jitted: Wrapped, device: Device, tree: PyTreeDef, types: tuple
) -> tuple[Tree, Future]:
    sharding = jax.sharding.make_single_device_sharding(device)
    shapes = (jax.ShapeDtypeStruct(shape, dtype, sharding=sharding) for shape, dtype in types)
    lowered = jitted.lower(*tree.unflatten(shapes))

    def finish() -> None:
        with jax.enable_x64(True):
            lowered.compile()

    pool = ThreadPoolExecutor(1)
    compiling = pool.submit(finish)
    pool.shutdown(wait=False)
    return lowered.out_info, compiling
