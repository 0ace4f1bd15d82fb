"""Strongly linked units, such as a school and its teachers, gathered into dense blocks of one size.

What lies within a block is inverted exactly, so probes are left only the links between blocks.
Two units are linked with strength n₁₂² / (n₁₁n₂₂), where n counts the students that they share, and
two clusters with the sum of that over their units. Clusters grow by heavy-edge matching.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy import sparse

from jaxvam.data.keys import numbered
from jaxvam.model.pairs import Pairs

BLOCK_BUDGET = 400_000  # numbers in all the blocks
LEAST_CAPACITY = 64  # effects in a block, however large the roster
NEARLY_AS_STRONG = 0.5
USUAL = 0.99  # of the effects


class Packing(NamedTuple):
    """Each effect's row, where block b has the rows from b × size."""

    rows: Int[np.ndarray, " effects"]
    block: Int[np.ndarray, " units"]
    n_blocks: int  # of each shard
    size: int


def block_capacity(pairs: Pairs) -> int:
    """The most effects in a block. A roster of some hundreds has one block, and is exact."""
    return min(pairs.n_effects, max(BLOCK_BUDGET // pairs.n_effects, LEAST_CAPACITY, pairs.width))


def pack_units(pairs: Pairs, parent: Int[np.ndarray, " units"], n_shards: int) -> Packing:
    """Effects keep their order within a block, so H's lower triangle is the blocks' too."""
    links, room = _strengths(pairs), block_capacity(pairs)
    family = _families(parent, pairs.sizes, room)
    cluster, sizes = _clusters(links, family, pairs.sizes, room)
    # All blocks are padded to the largest, so a rare large cluster is formed again, smaller.
    usual = int(np.quantile(np.repeat(sizes, sizes), USUAL, method="higher"))
    usual = max(usual, int(np.bincount(family, pairs.sizes).max()))
    if usual < sizes.max():
        split = numbered(np.where(sizes[cluster] > usual, len(sizes) + family, cluster))[1]
        cluster, sizes = _clusters(links, split, pairs.sizes, usual)
    is_one = pairs.n_effects == block_capacity(pairs)
    block = _fill_blocks(sizes, pairs.n_effects if is_one else sizes.max())[cluster]
    n_blocks = block.max() // n_shards + 1
    block = block % n_shards * n_blocks + block // n_shards  # so that shards get like shares
    of_effect = np.repeat(block, pairs.sizes)
    filled, order = np.bincount(of_effect), np.argsort(of_effect, kind="stable")
    size, rows = int(filled.max()), np.empty(pairs.n_effects, np.int32)
    rows[order] = np.flatnonzero(np.arange(size) < filled[:, None])
    return Packing(rows, block, int(n_blocks), size)


def _families(
    parent: Int[np.ndarray, " units"], sizes: Int[np.ndarray, " units"], room: int
) -> Int[np.ndarray, " units"]:
    """A teacher's lasting part and yearly ones, if a block can hold them.

    Only their sums are well determined, so apart they would make the standard errors noisy.
    """
    alone = np.arange(len(parent))
    head = np.where(parent < 0, alone, parent)
    return numbered(np.where(np.bincount(head, sizes)[head] <= room, head, alone))[1]


def _strengths(pairs: Pairs) -> sparse.coo_array:
    n, shared = pairs.n_units, pairs.shared
    # The jitter breaks ties, among which a regular roster would match one pair a round.
    own = (1 + shared[:n]) * np.random.default_rng(0).uniform(1, 1.001, n)
    row, column = pairs.row[n:], pairs.column[n:]
    return sparse.coo_array((shared[n:] ** 2 / (own[row] * own[column]), (row, column)), (n, n))


def _clusters(
    links: sparse.coo_array,
    cluster: Int[np.ndarray, " units"],
    of_units: Int[np.ndarray, " units"],
    room: int,
) -> tuple[Int[np.ndarray, " units"], Int[np.ndarray, " _"]]:
    """Merge in rounds, until no linked clusters fit in a block together. Also gives their sizes."""
    sizes = np.bincount(cluster, of_units).astype(int)
    row, column = cluster[links.row], cluster[links.col]
    while (fits := (row != column) & (links.data > 0) & (sizes[row] + sizes[column] <= room)).any():
        sides = (np.maximum(row, column)[fits], np.minimum(row, column)[fits])
        links = sparse.csr_array((links.data[fits], sides), (len(sizes),) * 2).tocoo()
        merged = _match(links, sizes, room)
        cluster, sizes = merged[cluster], np.bincount(merged, sizes).astype(int)
        row, column = merged[links.row], merged[links.col]
    return cluster, sizes


def _match(links: sparse.coo_array, sizes: np.ndarray, room: int) -> Int[np.ndarray, " clusters"]:
    """Two clusters that are each other's strongest link merge, and others of theirs follow.

    Without the followers, a school would gain only one teacher a round.
    """
    own, strength = np.arange(len(sizes)), np.zeros(len(sizes))
    ways = ((links.row, links.col), (links.col, links.row))
    for one, _ in ways:
        np.maximum.at(strength, one, links.data)
    best = np.where(strength > 0, len(sizes), own)
    for one, other in ways:
        is_best = links.data == strength[one]
        np.minimum.at(best, one[is_best], other[is_best])
    is_mutual = best[best] == own
    joins = is_mutual[best] & (strength >= NEARLY_AS_STRONG * strength[best])
    leader = np.where(joins, np.minimum(best, best[best]), own)
    order = np.lexsort((-strength, ~is_mutual, leader))
    total = np.cumsum(sizes[order])
    before = (total - sizes[order])[np.searchsorted(leader[order], leader[order])]
    left_out = order[total - before > room]
    leader[left_out] = left_out
    return numbered(leader)[1].astype(np.int32)


def _fill_blocks(sizes: np.ndarray, room: int) -> Int[np.ndarray, " clusters"]:
    """Each block takes the largest clusters left while they fit, and then the smallest."""
    waiting, block = deque(np.argsort(sizes, kind="stable").tolist()), np.empty(len(sizes), int)
    n_blocks = 0
    while waiting:
        free = room
        for end, take in ((-1, waiting.pop), (0, waiting.popleft)):
            while waiting and sizes[waiting[end]] <= free:
                free -= sizes[waiting[end]]
                block[take()] = n_blocks
        n_blocks += 1
    return block
