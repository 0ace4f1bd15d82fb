"""H⁻¹ on the pattern of H, from the blocks' exact inverse and the probes.

Write H = M + C, where M = LL' is what lies within blocks, and D for the units' own blocks. Then

    H⁻¹ = M⁻¹ − M⁻¹CM⁻¹ + L⁻ᵀ E A⁻¹ E L⁻¹,        with A = I + E = L⁻¹HL⁻ᵀ.

The first term is zero between blocks and the second within them. Of the second, D⁻¹CD⁻¹ is exact,
and probes estimate the rest, (M⁻¹ − D⁻¹) C (M⁻¹ + D⁻¹)/2 plus its transpose. Every estimated entry
is thus in proportion to both units' loadings, so the score stays true where a variance vanishes.

A unit's own block then follows from H H⁻¹ = I. The score is a small difference between own blocks
and others wherever effects are confounded, and in this way their noise cancels too.
"""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxvam.solvers import shards
from jaxvam.solvers.base import Blocks, Vectors
from jaxvam.solvers.linalg import add_at, small_matmul, take, widened

PAIRS_AT_ONCE = {"cpu": 1024, "gpu": 65536}  # what stays in a cache; what keeps a card busy

Sides = tuple[Int[Array, " _pairs"], Int[Array, " _pairs"]]  # a band's row and column units


class Parts(NamedTuple):
    """An estimated term is the probes' mean of (ab' + ba')/2."""

    own: Float[Array, "units width width"]  # D⁻¹
    within: Float[Array, "blocks size size"]  # this shard's M⁻¹
    probes: tuple[Vectors, ...]  # a and b of the term between blocks, and of the one everywhere


def selected_inverse(
    parts: Parts,
    numbers: Int[Array, "units width"],
    flat: Float[Array, " entries"],
    like: Blocks,
    sides: tuple[Sides, ...],
    n_shards: int,
    at_once: int,
) -> Blocks:
    """`flat` has this shard's bands, end to end. Their pairs are taken a few at a time."""
    n_probes, size = parts.probes[0].shape[-1], parts.within.shape[-1]
    within = parts.within.reshape(-1, size)
    # 2(ab' + ba') = (a + b)(a + b)' − (a − b)(a − b)'. Single precision suits an estimate.
    a, b, c, d = parts.probes
    vectors = jnp.concatenate([a + b, a - b, c + d, c - d], -1, jnp.float32)
    weights = np.repeat(np.array([1, -1, 1, -1], np.float32) / (4 * n_probes), n_probes)
    is_everywhere = np.arange(len(weights)) >= 2 * n_probes

    def add_pairs(shape: tuple[int, ...], linked: Array, batch: tuple) -> tuple[Array, Array]:
        (first, row, column), (n_pairs, n_rows, n_columns) = batch, shape
        band = lax.dynamic_slice_in_dim(flat, first, math.prod(shape)).reshape(shape)
        band *= (row != column)[:, None, None]
        rows, columns = take(numbers[:, :n_rows], row), take(numbers[:, :n_columns], column)
        is_inside = (rows[:, :1] // size == columns[:, :1] // size)[:, :, None]
        place = (rows % len(within) * size)[:, :, None] + columns[:, None] % size
        is_real = jnp.maximum(rows[:, :, None], columns[:, None]) < n_shards * len(within)
        inside = is_real * take(within.ravel(), place)
        exact = small_matmul(take(parts.own[:, :n_rows, :n_rows], row), band)
        exact = small_matmul(exact, take(parts.own[:, :n_columns, :n_columns], column))
        left = take(vectors[:, :n_rows], row) * jnp.where(is_everywhere | ~is_inside, weights, 0)
        estimated = left @ take(vectors[:, :n_columns], column).mT
        inverse = jnp.where(is_inside, inside, -exact) + estimated
        for unit, a, b in ((row, band, inverse.mT), (column, band.mT, inverse)):
            linked = add_at(linked, unit, widened(small_matmul(a, b), (n_pairs, *linked.shape[1:])))
        return linked, inverse

    linked = jnp.zeros_like(parts.own)  # Σⱼ Hᵢⱼ (H⁻¹)ⱼᵢ, over the other units j
    found, offset = [], 0
    for band, side in zip(like, sides, strict=True):
        shape = (at_once, *band.shape[1:])
        firsts = jnp.arange(offset, offset + band.size, math.prod(shape), jnp.int32)
        batches = (firsts, *(each.reshape(-1, at_once) for each in side))
        linked, inverse = lax.scan(partial(add_pairs, shape), linked, batches)
        found.append(inverse.reshape(band.shape))
        offset += band.size
    added = small_matmul(parts.own, shards.total(linked, n_shards))
    own = parts.own - (added + added.mT) / 2
    return lax.dynamic_update_slice_in_dim(found[0], own, 0, 0), *found[1:]
