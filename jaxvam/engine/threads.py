"""How many threads the BLAS may use, and threads for programs too small to share out themselves.

After even a tiny product, OpenBLAS's threads spin for a tenth of a second, on the cores that
XLA needs next. So a fit runs the BLAS on one thread, except for a large sparse factor.
"""

import contextlib
import functools
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import TypeVar

import threadpoolctl

T = TypeVar("T")
U = TypeVar("U")

_users_threads: ContextVar[dict[str, int] | None] = ContextVar("users_threads", default=None)


@functools.cache
def _blas_pools(has_cholmod: bool) -> threadpoolctl.ThreadpoolController:
    """Looking for the libraries is slow, so look again only once CHOLMOD has brought its own."""
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def blas_threads(several: bool = False) -> Iterator[None]:
    """One thread, or with `several` as many as there were outside the outermost such block."""
    pools = _blas_pools("sksparse.cholmod" in sys.modules)
    users = _users_threads.get() or {lib.prefix: lib.num_threads for lib in pools.lib_controllers}
    token = _users_threads.set(users)
    try:
        with pools.limit(limits=users if several else 1):
            yield
    finally:
        _users_threads.reset(token)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_threads(function: Callable[[T], U], items: Sequence[T], n_threads: int) -> list[U]:
    if n_threads == 1 or len(items) == 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(n_threads) as pool:
        return list(pool.map(function, items))
