"""Threads: how many the BLAS may use, how many cores there are, and running calls side by side.

After even a tiny product, OpenBLAS's threads spin for a tenth of a second, on the cores that
XLA needs next. So a fit runs the BLAS on one thread, except for a large sparse factor.
"""

import contextlib
import functools
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import threadpoolctl

from jaxvam.engine.cgroups import cpu_quotas

T = TypeVar("T")
U = TypeVar("U")

# A BLAS's limit may be the whole process's. If fits on two threads each restored what they found,
# as threadpoolctl's own context does, the user's program could be left with one thread for good.
_lock = threading.Lock()
_open_blocks: dict[int, list[bool]] = {}  # by thread: `several` of each block
_user_limits: dict[str, tuple[threadpoolctl.LibController, int]] = {}  # by library


@functools.cache
def _blas_pools(has_cholmod: bool) -> threadpoolctl.ThreadpoolController:
    """Find the BLAS libraries. That is slow, so it is repeated only when CHOLMOD brings its own."""
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def blas_threads(several: bool = False) -> Iterator[None]:
    """Give the BLAS one thread in this block or, with `several`, as many as the user allowed."""
    thread = threading.get_ident()
    with _lock:
        _open_blocks.setdefault(thread, []).append(several)
        _set_limit(several)
    try:
        yield
    finally:
        with _lock:
            _open_blocks[thread].pop()
            _set_limit(_open_blocks[thread][-1] if _open_blocks[thread] else True)
            if not _open_blocks[thread]:
                del _open_blocks[thread]
            if not _open_blocks:
                _user_limits.clear()


def _set_limit(several: bool) -> None:
    for pool in _blas_pools("sksparse.cholmod" in sys.modules).lib_controllers:
        _user_limits.setdefault(pool.filepath, (pool, pool.num_threads))
    for pool, n_threads in _user_limits.values():
        pool.set_num_threads(n_threads if several else 1)
        # From threadpoolctl 3.8, a thread that sets OpenBLAS's limit shuts the others out.
        getattr(pool, "clear_controlling_thread", lambda: None)()


def usable_cores() -> int:
    """Return how many cores the process may use, within its affinity and any container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *map(math.ceil, cpu_quotas())])


def on_threads(function: Callable[[T], U], items: Sequence[T], n_threads: int) -> list[U]:
    """Return `function` of each item, computed on up to `n_threads` threads."""
    if n_threads == 1 or len(items) == 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(n_threads) as pool:
        return list(pool.map(function, items))
