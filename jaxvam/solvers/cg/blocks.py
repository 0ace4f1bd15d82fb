"""The blocks of CG's preconditioner: strongly linked units, packed into dense blocks of one size.

What lies within a block is inverted exactly, so probes need estimate only the links between blocks.
Two units are linked with strength n₁₂² / (n₁₁n₂₂), where n counts the records that they share. They
are merged into *clusters* by heavy-edge matching, and the clusters are then packed into blocks.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy import sparse

from jaxvam.data.keys import numbered
from jaxvam.model.pairs import Pairs

BLOCK_BUDGET = 400_000  # numbers in all the blocks together
LEAST_CAPACITY = 64  # effects in a block, however large the design
# A hub and its parts are all but confounded, so probes are noisy unless one block holds them all.
MOST_FOR_A_HUB = 256
NEARLY_AS_STRONG = 0.5  # a cluster joins a merger if its link has this share of the merger's
USUAL = 0.99  # the share of effects whose clusters decide the blocks' size

ByUnit = Int[np.ndarray, " units"]


class Packing(NamedTuple):
    """The preconditioner's order of rows, in which block b has `size` rows from b × size."""

    rows: Int[np.ndarray, " effects"]  # the row of each effect
    block: ByUnit
    n_blocks: int  # on each shard
    size: int


def block_capacity(pairs: Pairs) -> int:
    """Return the most effects in a block. Up to some 600 fit in one block, and CG is then exact."""
    least = max(LEAST_CAPACITY, min(pairs.hub_size, MOST_FOR_A_HUB))
    return min(pairs.n_effects, max(BLOCK_BUDGET // pairs.n_effects, least, pairs.width))


def pack_units(pairs: Pairs, parents: Sequence[ByUnit], n_shards: int) -> Packing:
    """Assign the units to blocks. Each of `parents` names a unit to keep each one with, or is -1.

    Effects keep their order within a block, so H's lower triangle is the blocks' too.
    """
    links = _link_strengths(pairs)
    capacity = block_capacity(pairs)
    seed = _seed_clusters(parents, pairs.sizes, capacity)
    cluster, sizes = _merge_clusters(links, seed, pairs.sizes, capacity)
    # All blocks are padded to the largest, so a rare large cluster is formed again, smaller.
    usual = int(np.quantile(np.repeat(sizes, sizes), USUAL, method="higher"))
    usual = max(usual, int(np.bincount(seed, pairs.sizes).max()))
    if usual < sizes.max():
        seed = numbered(np.where(sizes[cluster] > usual, len(sizes) + seed, cluster))[1]
        cluster, sizes = _merge_clusters(links, seed, pairs.sizes, usual)
    block = _fill_blocks(sizes, capacity if capacity == pairs.n_effects else sizes.max())[cluster]
    n_blocks = block.max() // n_shards + 1
    block = block % n_shards * n_blocks + block // n_shards  # dealt in turn, for even shards
    effect_block = np.repeat(block, pairs.sizes)
    n_filled = np.bincount(effect_block)
    is_filled = np.arange(n_filled.max()) < n_filled[:, None]
    rows = np.empty(pairs.n_effects, np.int32)
    rows[np.argsort(effect_block, kind="stable")] = np.flatnonzero(is_filled)
    return Packing(rows, block, int(n_blocks), int(n_filled.max()))


def _seed_clusters(parents: Sequence[ByUnit], sizes: ByUnit, capacity: int) -> ByUnit:
    """Put each parent in one cluster with its children, if a block can hold them all.

    Only the sum of a parent and a child is well determined, so apart they would make the standard
    errors noisy. Each array of `parents` joins whole clusters of the one before.
    """
    seed = np.arange(len(sizes))
    for parent in parents:
        head = np.where(parent < 0, seed, seed[parent])
        seed = np.where(np.bincount(head, sizes)[head] <= capacity, head, seed)
    return numbered(seed)[1]


def _link_strengths(pairs: Pairs) -> sparse.coo_array:
    n = pairs.n_units
    # The jitter breaks ties, among which a regular design would match one pair a round.
    diagonal = (1 + pairs.shared[:n]) * np.random.default_rng(0).uniform(1, 1.001, n)
    row, column = pairs.row[n:], pairs.column[n:]
    strength = pairs.shared[n:] ** 2 / (diagonal[row] * diagonal[column])
    return sparse.coo_array((strength, (row, column)), (n, n))


def _merge_clusters(
    links: sparse.coo_array, cluster: ByUnit, unit_sizes: ByUnit, capacity: int
) -> tuple[ByUnit, Int[np.ndarray, " _"]]:
    """Merge linked clusters while they fit. Return each unit's cluster, and the clusters' sizes."""
    sizes = np.bincount(cluster, unit_sizes).astype(int)
    row, column = cluster[links.row], cluster[links.col]
    while True:
        fits = (row != column) & (links.data > 0) & (sizes[row] + sizes[column] <= capacity)
        if not fits.any():
            return cluster, sizes
        ends = (np.maximum(row, column)[fits], np.minimum(row, column)[fits])
        links = sparse.csr_array((links.data[fits], ends), (len(sizes),) * 2).tocoo()  # sums them
        merged = _match(links, sizes, capacity)
        cluster = merged[cluster]
        sizes = np.bincount(merged, sizes).astype(int)
        row, column = merged[links.row], merged[links.col]


def _match(links: sparse.coo_array, sizes: np.ndarray, capacity: int) -> np.ndarray:
    """Return each cluster's number after one round of merging.

    Two clusters that are each other's strongest link merge. Others whose strongest link is to one
    of the two follow, or a hub such as a school would gain only one unit a round.
    """
    itself = np.arange(len(sizes))
    both_ways = ((links.row, links.col), (links.col, links.row))
    strength = np.zeros(len(sizes))
    for source, _ in both_ways:
        np.maximum.at(strength, source, links.data)
    partner = np.where(strength > 0, len(sizes), itself)
    for source, target in both_ways:
        is_strongest = links.data == strength[source]
        np.minimum.at(partner, source[is_strongest], target[is_strongest])
    is_mutual = partner[partner] == itself
    joins = is_mutual[partner] & (strength >= NEARLY_AS_STRONG * strength[partner])
    leader = np.where(joins, np.minimum(partner, partner[partner]), itself)
    # A merger takes its two founders, and then followers by strength until it is full.
    order = np.lexsort((-strength, ~is_mutual, leader))
    total = np.cumsum(sizes[order])
    before = (total - sizes[order])[np.searchsorted(leader[order], leader[order])]
    left_out = order[total - before > capacity]
    leader[left_out] = left_out
    return numbered(leader)[1].astype(np.int32)


def _fill_blocks(sizes: np.ndarray, capacity: int) -> Int[np.ndarray, " clusters"]:
    """Return each cluster's block. A block takes the largest clusters left, then the smallest."""
    waiting = deque(np.argsort(sizes, kind="stable").tolist())
    block = np.empty(len(sizes), int)
    n_blocks = 0
    while waiting:
        free = capacity
        for end, pop in ((-1, waiting.pop), (0, waiting.popleft)):
            while waiting and sizes[waiting[end]] <= free:
                free -= sizes[waiting[end]]
                block[pop()] = n_blocks
        n_blocks += 1
    return block
