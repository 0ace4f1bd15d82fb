"""How many threads the BLAS may use, and threads for programs too small to share out themselves.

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

# A BLAS's limit may be the whole process's, so the user's own is kept once for all threads.
_lock = threading.Lock()
_blocks: dict[int, list[bool]] = {}  # by thread: for each open block, whether it wants several
_users: dict[str, tuple[threadpoolctl.LibController, int]] = {}  # by the library's path


@functools.cache
def _blas_pools(has_cholmod: bool) -> threadpoolctl.ThreadpoolController:
    """Looking for the libraries is slow, so look again only once CHOLMOD has brought its own."""
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def blas_threads(several: bool = False) -> Iterator[None]:
    """One thread, or with `several` as many as there were before any such block was open."""
    thread = threading.get_ident()
    with _lock:
        _blocks.setdefault(thread, []).append(several)
        _set_limit(several)
    try:
        yield
    finally:
        with _lock:
            _blocks[thread].pop()
            _set_limit(_blocks[thread][-1] if _blocks[thread] else True)
            if not _blocks[thread]:
                del _blocks[thread]
            if not _blocks:
                _users.clear()


def _set_limit(several: bool) -> None:
    for pool in _blas_pools("sksparse.cholmod" in sys.modules).lib_controllers:
        _users.setdefault(pool.filepath, (pool, pool.num_threads))
    for pool, n_threads in _users.values():
        pool.set_num_threads(n_threads if several else 1)
        # From threadpoolctl 3.8, a thread that sets OpenBLAS's limit shuts the others out.
        getattr(pool, "clear_controlling_thread", lambda: None)()


def usable_cores() -> int:
    """Within the process's affinity, and any container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *map(math.ceil, cpu_quotas())])


def on_threads(function: Callable[[T], U], items: Sequence[T], n_threads: int) -> list[U]:
    if n_threads == 1 or len(items) == 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(n_threads) as pool:
        return list(pool.map(function, items))
