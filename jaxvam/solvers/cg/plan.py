"""The CG solver's cost, and its index arrays for one pattern."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Int
from scipy import sparse

from jaxvam.annotations import Tree
from jaxvam.errors import DataError
from jaxvam.model.pairs import Band, Pairs
from jaxvam.solvers import shards
from jaxvam.solvers.base import Cost
from jaxvam.solvers.cg.blocks import Packing, block_capacity
from jaxvam.solvers.cg.inverse import PAIRS_AT_ONCE
from jaxvam.solvers.cg.runs import plan_runs
from jaxvam.solvers.cg.solver import CGSolver

LARGEST_INDEX = 2**30  # twice that must fit in 32 bits


def count_at_once(pairs: Pairs, platform: str) -> int:
    return min(
        PAIRS_AT_ONCE.get(platform, PAIRS_AT_ONCE["gpu"]),
        max(len(pairs.row) + 1, PAIRS_AT_ONCE["cpu"]),
    )


def pair_share(
    pairs: Pairs, packing: Packing, shard: int, at_once: int
) -> tuple[Pairs, Int[np.ndarray, " _"]]:
    """This shard's pairs, and its own units. Bands are padded alike on all, and end in a zero."""
    owner, is_own_block = packing.block // packing.n_blocks, pairs.row == pairs.column
    of_pair = np.where(is_own_block, -1, owner[pairs.row])
    counts = (np.bincount(of_pair[band.pairs] + 1, minlength=2) for band in pairs.bands)
    lengths = [int(n[0] + n[1:].max()) // at_once * at_once + at_once for n in counts]
    return pairs.part(is_own_block | (of_pair == shard), lengths), np.flatnonzero(owner == shard)


def cg_work(pairs: Pairs, n_columns: int, n_directions: int) -> float:
    """Of one iteration: some 5 steps, whose operations cost 8 times those of dense algebra."""
    return 5 * 8 * 4.0 * pairs.n_nonzero * (n_columns + n_directions)


def cg_cost(
    pairs: Pairs,
    n_columns: int,
    n_directions: int,
    n_shards: int,
    flops_per_second: float,
    platform: str,
) -> Cost:
    """`n_columns` counts the probes and the E-step's other right-hand sides."""
    memory = (
        16.0 * pairs.n_nonzero + (48.0 * n_columns + 9.0 * block_capacity(pairs)) * pairs.n_effects
    )
    if platform != "cpu":  # all blocks are factored at once, and many pairs are estimated at once
        memory += 40.0 * block_capacity(pairs) * pairs.n_effects
        memory += (
            40.0 * count_at_once(pairs, platform) * pairs.width * (n_columns + 2 * pairs.width)
        )
    flops = cg_work(pairs, n_columns, n_directions)
    return Cost(flops / flops_per_second / n_shards, memory / n_shards)


def plan_cg(
    share: Pairs,
    packing: Packing,
    longest_row: int,
    n_probes: int,
    shard: int,
    n_shards: int,
    at_once: int,
) -> CGSolver:
    if share.n_padded > LARGEST_INDEX:
        raise DataError(
            f"One device would hold {share.n_padded:,} numbers of H, and the limit is "
            f"{LARGEST_INDEX:,}. Use a simpler persistence model (rGP, VP), or more machines.",
            code="too-large",
        )
    n_own, n_flat = packing.n_blocks * packing.size, share.n_units * share.width
    places = np.full(n_own * n_shards, n_flat, np.int32)
    places[packing.rows] = share.effect_places(np.arange(share.n_units))
    numbers = np.full((share.n_units, share.width), len(places), np.int32)
    numbers.ravel()[places[packing.rows]] = packing.rows
    source, indices, indptr = _between_blocks(share, packing, numbers, places)
    arrays: list[Tree] = [
        tuple(
            tuple(shards.pad(side[band.pairs], band.length) for side in (share.row, share.column))
            for band in share.bands
        ),
        _within_blocks(share, packing, numbers, shard),
        source,
        indices,
        indptr,
        plan_runs(indptr, longest_row),
        places[shard * n_own :][:n_own],
        numbers,
        share.n_effects,
        n_probes,
        n_shards,
        at_once,
    ]
    return CGSolver(*arrays)


def _with_starts(share: Pairs) -> Iterator[tuple[Band, np.ndarray, np.ndarray, np.ndarray]]:
    """Each band with its pairs' rows, their columns, and where their blocks begin, end to end."""
    offset = 0
    for band in share.bands:
        row, column = share.row[band.pairs], share.column[band.pairs]
        yield (
            band,
            row,
            column,
            offset + band.rows * band.columns * np.arange(len(row), dtype=np.int32),
        )
        offset += band.size


def _within_blocks(
    share: Pairs, packing: Packing, numbers: Int[np.ndarray, "units width"], shard: int
) -> Int[np.ndarray, "blocks triangle"]:
    """The lower triangles of the shard's blocks, row by row."""
    size, block = packing.size, packing.block - shard * packing.n_blocks
    source = np.full((packing.n_blocks, size * (size + 1) // 2), share.n_padded - 1, np.int32)
    is_real, within = np.arange(share.width) < share.sizes[:, None], numbers % size
    row_start = block[:, None] * source.shape[1] + within * (within + 1) // 2
    is_own = (block >= 0) & (block < packing.n_blocks)
    for band, row, column, start in _with_starts(share):
        inside = is_own[row] & (block[row] == block[column])
        row, column, start = row[inside], column[inside], start[inside]
        for i, j in np.ndindex(band.rows, band.columns):
            real = is_real[row, i] & is_real[column, j] & ((row != column) | (j <= i))
            source.ravel()[(row_start[row, i] + within[column, j])[real]] = (
                start[real] + i * band.columns + j
            )
    return source


def _between_blocks(
    share: Pairs, packing: Packing, numbers: Int[np.ndarray, "units width"], places: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Both triangles by rows: each entry's source, its column, and the rows' bounds.

    It is laid out for each unit's first effect, and the rows of the others follow from that.
    """
    parts = []
    for band, row, column, start in _with_starts(share):
        between = packing.block[row] != packing.block[column]
        row, column, start = row[between], column[between], start[between]
        for unit, other, down, across in (
            (row, column, band.columns, 1),
            (column, row, 1, band.columns),
        ):
            for j in range(share.sizes[other].max(initial=1)):
                real = j < share.sizes[other]
                step = np.full(np.count_nonzero(real), down, np.int16)
                parts.append((unit[real], numbers[other[real], j], start[real] + j * across, step))
    unit, index, first, step = map(np.concatenate, zip(*parts, strict=True))
    del parts
    order = (np.arange(len(unit), dtype=np.int32), (unit, index))
    by_unit = sparse.csr_array(order, (share.n_units + 1, len(places)))
    of_row, effect = np.divmod(places, share.width)
    rows = by_unit[of_row]
    source = first[rows.data] + step[rows.data] * np.repeat(effect, np.diff(rows.indptr))
    source, indices = (each if rows.nnz else np.zeros(1) for each in (source, rows.indices))
    source, indices, indptr = (
        each.astype(np.int32, copy=False) for each in (source, indices, rows.indptr)
    )
    return source, indices, indptr
