"""H⁻¹ on the pattern of H, from the blocks' exact inverse and the probes.

Write H = M + C, where M = LL' is what lies within blocks, and D for the units' own blocks. Then

    H⁻¹ = M⁻¹ − M⁻¹CM⁻¹ + L⁻ᵀ E A⁻¹ E L⁻¹,        with A = I + E = L⁻¹HL⁻ᵀ.

The first term is zero between blocks and the second within them. Of the second, D⁻¹CD⁻¹ is exact,
and probes estimate the rest, (M⁻¹ − D⁻¹) C (M⁻¹ + D⁻¹)/2 plus its transpose. Every estimated entry
is thus in proportion to both units' loadings, so the score stays true where a variance vanishes.

A unit's own block then follows from H H⁻¹ = I. The score is a small difference between own blocks
and others wherever effects are confounded, and in this way their noise cancels too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxvam.solvers import shards
from jaxvam.solvers.base import Blocks, Vectors
from jaxvam.solvers.linalg import add_at, small_matmul, take, widened

PAIRS_AT_ONCE = 512

Sides = tuple[Int[Array, " _pairs"], Int[Array, " _pairs"]]  # a band's row and column units


class Parts(NamedTuple):
    """An estimated term is ab' + ba', for its two sets of vectors a and b."""

    own: Float[Array, "units width width"]  # D⁻¹
    within: Float[Array, "rows size"]  # M⁻¹, block under block
    between: tuple[Vectors, Vectors]
    everywhere: tuple[Vectors, Vectors]


def in_blocks(
    numbers: Int[Array, "units width"], sides: Sides, shape: tuple[int, ...], size: int
) -> tuple[tuple[Array, Array], Bool[Array, " pairs"]]:
    """Where the pairs' entries lie in the blocks, and which pairs have both units in one.

    Padding and the other pairs are given places out of bounds.
    """
    rows, columns = take(numbers[:, : shape[1]], sides[0]), take(numbers[:, : shape[2]], sides[1])
    is_inside = rows[:, :1] // size == columns // size
    return (rows[:, :, None], jnp.where(is_inside, columns % size, size)[:, None]), is_inside[:, 0]


def selected_inverse(
    parts: Parts,
    numbers: Int[Array, "units width"],
    bands: Blocks,
    sides: tuple[Sides, ...],
    n_shards: int,
) -> Blocks:
    """`bands` holds this shard's pairs of different units. They are taken a few at a time."""
    vectors = jnp.stack([*parts.between, *parts.everywhere], axis=2)

    def add_pairs(linked: Array, batch: tuple[Array, Sides]) -> tuple[Array, Array]:
        band, (row, column) = batch
        n_pairs, n_rows, n_columns = band.shape
        places, is_inside = in_blocks(numbers, (row, column), band.shape, parts.within.shape[1])
        exact = small_matmul(take(parts.own[:, :n_rows, :n_rows], row), band)
        exact = small_matmul(exact, take(parts.own[:, :n_columns, :n_columns], column))
        within = parts.within.at[places].get(mode="fill", fill_value=0)
        is_used = ~is_inside[:, None] | (jnp.arange(4) >= 2)
        left = take(vectors, row)[:, :n_rows] * is_used[:, None, :, None]
        right = take(vectors, column)[:, :n_columns].reshape(n_pairs, n_columns, 2, 2, -1)[
            :, :, :, ::-1
        ]
        inverse = jnp.where(is_inside[:, None, None], within, -exact)
        inverse += left.reshape(n_pairs, n_rows, -1) @ right.reshape(n_pairs, n_columns, -1).mT
        for unit, a, b in ((row, band, inverse.mT), (column, band.mT, inverse)):
            linked = add_at(linked, unit, widened(small_matmul(a, b), (n_pairs, *linked.shape[1:])))
        return linked, inverse

    linked, others = jnp.zeros_like(parts.own), []  # Σⱼ Hᵢⱼ (H⁻¹)ⱼᵢ, over the other units j
    for band, side in zip(bands, sides, strict=True):
        batches = jax.tree.map(lambda x: x.reshape(-1, PAIRS_AT_ONCE, *x.shape[1:]), (band, side))
        linked, inverse = lax.scan(add_pairs, linked, batches)
        others.append(inverse.reshape(band.shape))
    added = small_matmul(parts.own, shards.total(linked, n_shards))
    return jnp.concatenate([parts.own - (added + added.mT) / 2, others[0]]), *others[1:]
