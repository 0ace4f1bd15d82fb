"""Batches of dense factorisations that cannot deadlock XLA's threads.

On the CPU, jaxlib splits a large batch among the threads of the pool that it runs in, and blocks
until they are done. When every thread holds such a call, as two may on two cores, none ever ends.
So on the CPU a batch goes in pieces too small to be split.
"""

import math
from collections.abc import Callable

import jax
from jax import Array, lax

from jaxvam.annotations import Tree

LEAST_SPLIT = 200_000  # flops; kMinWorkPerTask in jaxlib's lapack_kernels.cc


def one_by_one(function: Callable[..., Tree], *stacked: Array) -> Tree:
    """Map `function` over the arrays' first axis: in a loop on the CPU, and elsewhere by `vmap`."""
    return lax.platform_dependent(
        *stacked,
        cpu=lambda *arrays: lax.map(lambda slices: function(*slices), arrays),
        default=jax.vmap(function),
    )


def in_safe_pieces(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Wrap a function of a batch of matrices, so that on the CPU it sees only small batches.

    The wrapper also protects the batch axes that `vmap` adds.
    """

    @jax.custom_batching.custom_vmap
    def guarded(matrices: Array) -> Tree:
        *batch, n, _ = matrices.shape
        piece = max(1, (LEAST_SPLIT - 1) // max(1, n**3))
        if math.prod(batch) <= piece:
            return function(matrices)

        def in_pieces(matrices: Array) -> Tree:
            results = lax.map(function, matrices.reshape(-1, n, n), batch_size=piece)
            return jax.tree.map(lambda result: result.reshape(*batch, *result.shape[1:]), results)

        return lax.platform_dependent(matrices, cpu=in_pieces, default=function)

    @guarded.def_vmap
    def _(size: int, is_batched: list[bool], matrices: Array) -> Tree:
        results = guarded(matrices)
        return results, jax.tree.map(lambda _: is_batched[0], results)

    return guarded
