"""CG's estimate of the selected inverse of H, from the preconditioner and the probes.

Write H = M + C, where M = LL' is what lies within the preconditioner's blocks and C is the rest,
and write D for the units' diagonal blocks. Then

    H⁻¹ = M⁻¹ − M⁻¹CM⁻¹ + L⁻ᵀ E A⁻¹ E L⁻¹,        with A = I + E = L⁻¹HL⁻ᵀ.

The first term is exact, and is zero between blocks. The second is zero within them. Of the second,
D⁻¹CD⁻¹ is exact, and probes estimate the rest, (M⁻¹ − D⁻¹) C (M⁻¹ + D⁻¹)/2 plus its transpose. They
also estimate the third, the *remainder*. Every estimated entry is thus in proportion to both units'
loadings, so the likelihood's gradient stays true where a variance vanishes.

A unit's diagonal block then follows from H H⁻¹ = I. Wherever effects are confounded, the gradient
is a small difference between diagonal blocks and others, and in this way their noise cancels too.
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
from jaxvam.solvers.linalg import add_at, pad_to, small_matmul, take

PairUnits = tuple[Int[Array, " _pairs"], Int[Array, " _pairs"]]  # a band's rows and columns


class InverseTerms(NamedTuple):
    """The terms of H⁻¹. One that is given as (a, b) is the probes' mean of (ab' + ba')/2."""

    unit_inverses: Float[Array, "units width width"]  # D⁻¹
    block_inverses: Float[Array, "blocks size size"]  # this shard's blocks of M⁻¹
    between_blocks: tuple[Vectors, Vectors]
    remainder: tuple[Vectors, Vectors]


def selected_inverse(
    terms: InverseTerms,
    effect_rows: Int[Array, "units width"],
    flat_h: Float[Array, " entries"],
    like: Blocks,
    pair_units: tuple[PairUnits, ...],
    n_shards: int,
    pairs_at_once: int,
) -> Blocks:
    """Return H⁻¹ at this shard's pairs, in bands shaped as `like`.

    `flat_h` has the bands of H − I end to end. The other arguments are fields of `CGSolver`.
    """
    unit_inverses, block_inverses, (a, b), (c, d) = terms
    n_probes = a.shape[-1]
    size = block_inverses.shape[-1]
    n_rows = len(block_inverses) * size
    # 2(ab' + ba') = (a + b)(a + b)' − (a − b)(a − b)'. Single precision suits an estimate.
    vectors = jnp.concatenate([a + b, a - b, c + d, c - d], -1, jnp.float32)
    weights = np.repeat(np.array([1, -1, 1, -1], np.float32) / (4 * n_probes), n_probes)
    is_remainder = np.arange(len(weights)) >= 2 * n_probes

    def invert_batch(shape: tuple[int, ...], sums: Array, batch: tuple) -> tuple[Array, Array]:
        start, row, column = batch
        n_pairs, height, width = shape
        h = lax.dynamic_slice_in_dim(flat_h, start, math.prod(shape)).reshape(shape)
        h *= (row != column)[:, None, None]
        rows, columns = take(effect_rows[:, :height], row), take(effect_rows[:, :width], column)
        in_one_block = (rows[:, :1] // size == columns[:, :1] // size)[:, :, None]
        place = (rows % n_rows * size)[:, :, None] + columns[:, None] % size
        is_real = jnp.maximum(rows[:, :, None], columns[:, None]) < n_shards * n_rows
        within = is_real * take(block_inverses.ravel(), place)
        between = small_matmul(take(unit_inverses[:, :height, :height], row), h)
        between = small_matmul(between, take(unit_inverses[:, :width, :width], column))
        left = take(vectors[:, :height], row) * jnp.where(is_remainder | ~in_one_block, weights, 0)
        estimated = left @ take(vectors[:, :width], column).mT
        inverse = jnp.where(in_one_block, within, -between) + estimated
        for unit, first, second in ((row, h, inverse.mT), (column, h.mT, inverse)):
            products = pad_to(small_matmul(first, second), (n_pairs, *sums.shape[1:]))
            sums = add_at(sums, unit, products)
        return sums, inverse

    sums = jnp.zeros_like(unit_inverses)  # for unit i, Σⱼ Hᵢⱼ (H⁻¹)ⱼᵢ over the other units j
    bands = []
    offset = 0
    for band, units in zip(like, pair_units, strict=True):
        shape = (pairs_at_once, *band.shape[1:])
        starts = jnp.arange(offset, offset + band.size, math.prod(shape), jnp.int32)
        batches = (starts, *(side.reshape(-1, pairs_at_once) for side in units))
        sums, inverse = lax.scan(partial(invert_batch, shape), sums, batches)
        bands.append(inverse.reshape(band.shape))
        offset += band.size
    correction = small_matmul(unit_inverses, shards.total(sums, n_shards))
    diagonal = unit_inverses - (correction + correction.mT) / 2
    return lax.dynamic_update_slice_in_dim(bands[0], diagonal, 0, 0), *bands[1:]
