"""Batches of dense factorisations that cannot deadlock XLA's threads.

On the CPU, jaxlib splits a large batch among the threads of the pool that it runs in, and blocks
until they are done. When every thread holds such a call, as two may on two cores, none ever ends.
So there a batch goes in pieces too small to be split.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvam.annotations import Tree

LEAST_SPLIT = 200_000  # flops; kMinWorkPerTask in jaxlib's lapack_kernels.cc


def one_by_one(function: Callable[..., Tree], *stacked: Array) -> Tree:
    """`vmap`, but on the CPU a loop, whose work also stays in the cache."""
    return lax.platform_dependent(
        *stacked,
        cpu=lambda *every: lax.map(lambda own: function(*own), every),
        default=jax.vmap(function),
    )


def unsplit(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """For a function of matrices with the same leading axes and rows. It holds under `vmap` too."""

    @jax.custom_batching.custom_vmap
    def guarded(*matrices: Array) -> Tree:
        *batch, rows, columns = matrices[-1].shape
        piece = max(1, (LEAST_SPLIT - 1) // max(1, rows**2 * max(rows, columns)))
        if math.prod(batch) <= piece:
            return function(*matrices)

        def in_pieces(*matrices: Array) -> Tree:
            flat = [each.reshape(-1, *each.shape[-2:]) for each in matrices]
            found = lax.map(lambda own: function(*own), flat, batch_size=piece)
            return jax.tree.map(lambda each: each.reshape(*batch, *each.shape[1:]), found)

        return lax.platform_dependent(*matrices, cpu=in_pieces, default=function)

    @guarded.def_vmap
    def _(size: int, is_batched: list[bool], *matrices: Array) -> Tree:
        whole = [
            each if has_axis else jnp.broadcast_to(each, (size, *each.shape))
            for each, has_axis in zip(matrices, is_batched, strict=True)
        ]
        found = guarded(*whole)
        return found, jax.tree.map(lambda _: True, found)

    return guarded
