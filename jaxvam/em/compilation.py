"""Jitted forms of the pure functions, and the settings that they run under."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import threadpoolctl

from jaxvam.model.structure import Structure
from jaxvam.solvers import shards

# XLA's older code generator compiles in half the time, which is most of a small fit. Its
# scatters are slower, so the dense and CG solvers keep the default unless the problem is tiny.
QUICK_COMPILATION = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _quick_options() -> dict[str, Any] | None:
    """Later versions of JAX have dropped that generator, and refuse the option."""
    try:
        jax.jit(lambda: (), compiler_options=QUICK_COMPILATION).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return QUICK_COMPILATION


@functools.lru_cache(maxsize=256)
def compiled(
    function: Callable, structure: Structure, is_quick: bool = False, sharding: tuple | None = None
) -> Any:
    """`function` for one model, jitted.

    `sharding` makes it one program on each of several devices. It holds the devices, how many
    leading arguments are split among them, and the layout of the results.
    """
    bound = functools.update_wrapper(functools.partial(function, structure), function)
    if sharding is None:
        return jax.jit(bound, compiler_options=_quick_options() if is_quick else None)
    devices, n_split, results = sharding

    def sharded(*arguments: Any) -> Any:
        layout = (shards.SPLIT,) * n_split + (shards.WHOLE,) * (len(arguments) - n_split)
        mesh = shards.mesh_of(list(devices))
        mapped = jax.shard_map(
            bound, mesh=mesh, in_specs=layout, out_specs=results, check_vma=False
        )
        return mapped(*arguments)

    return jax.jit(sharded)


@functools.cache
def _thread_pools(has_cholmod: bool) -> threadpoolctl.ThreadpoolController:
    """Looking for the libraries is slow, so look again only once CHOLMOD has brought its own."""
    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def running(blas_threads: int | None) -> Iterator[None]:
    """Float64, for this thread only. Idle BLAS threads spin against XLA's, so they are limited."""
    pools = _thread_pools("sksparse.cholmod" in sys.modules)
    with jax.enable_x64(True), pools.limit(limits=blas_threads, user_api="blas"):
        yield
