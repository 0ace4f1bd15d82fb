"""The CG solver's predicted cost, and the index arrays that it needs for one sparsity pattern."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np
from jaxtyping import Int
from scipy import sparse

from jaxvam.errors import DataError
from jaxvam.model.pairs import Band, Pairs
from jaxvam.solvers.base import Cost
from jaxvam.solvers.cg.blocks import Packing, block_capacity
from jaxvam.solvers.cg.runs import plan_runs
from jaxvam.solvers.cg.solver import CGSolver

LARGEST_INDEX = 2**30  # twice that must fit in 32 bits
PAIRS_AT_ONCE = {"cpu": 1024, "gpu": 65536}  # what stays in a cache; what keeps a card busy

EffectRows = Int[np.ndarray, "units width"]


def pairs_at_once(pairs: Pairs, platform: str) -> int:
    """Return how many pairs of the selected inverse are estimated in one batch."""
    most = PAIRS_AT_ONCE.get(platform, PAIRS_AT_ONCE["gpu"])
    return min(most, max(len(pairs.row) + 1, PAIRS_AT_ONCE["cpu"]))


def shard_pairs(
    pairs: Pairs, packing: Packing, shard: int, at_once: int
) -> tuple[Pairs, Int[np.ndarray, " _"]]:
    """Return the pairs that a shard holds, and the units in its blocks.

    It holds every diagonal block, and the pairs whose row is one of its units. On all shards a band
    is padded to the same whole number of batches of `at_once` pairs, and so as to end in a zero.
    """
    unit_shard = packing.block // packing.n_blocks
    is_diagonal = pairs.row == pairs.column
    pair_shard = np.where(is_diagonal, -1, unit_shard[pairs.row])
    counts = (np.bincount(pair_shard[band.pairs] + 1, minlength=2) for band in pairs.bands)
    lengths = [int(n[0] + n[1:].max()) // at_once * at_once + at_once for n in counts]
    is_held = is_diagonal | (pair_shard == shard)
    return pairs.subset(is_held, lengths), np.flatnonzero(unit_shard == shard)


def cg_work(pairs: Pairs, n_columns: int) -> float:
    """Return the work of solving for `n_columns` right-hand sides, in flops of dense algebra."""
    return 5 * 8 * 4.0 * pairs.n_nonzero * n_columns  # some 5 steps, at an eighth of the speed


def cg_cost(
    pairs: Pairs, n_columns: int, n_directions: int, n_shards: int, speed: float, platform: str
) -> Cost:
    """Predict the cost of an iteration on each of `n_shards` devices of `speed` flops a second.

    The E-step solves for `n_columns`, probes included, and the information for `n_directions`.
    """
    capacity = block_capacity(pairs)
    memory = 16.0 * pairs.n_nonzero + (48.0 * n_columns + 9.0 * capacity) * pairs.n_effects
    if platform != "cpu":  # all blocks are factored at once, and many pairs are estimated at once
        per_pair = pairs.width * (n_columns + 2 * pairs.width)
        memory += 40.0 * (capacity * pairs.n_effects + pairs_at_once(pairs, platform) * per_pair)
    return Cost(cg_work(pairs, n_columns + n_directions) / speed / n_shards, memory / n_shards)


def plan_cg(
    pairs: Pairs,
    packing: Packing,
    longest_row: int,
    n_probes: int,
    shard: int,
    n_shards: int,
    at_once: int,
) -> CGSolver:
    """Return one shard's solver, for the `pairs` that `shard_pairs` gave it."""
    if pairs.n_padded > LARGEST_INDEX:
        raise DataError(
            f"One device would hold {pairs.n_padded:,} numbers of H, and the limit is "
            f"{LARGEST_INDEX:,}. Use a simpler persistence model (rGP, VP), or more machines.",
            code="too-large",
        )
    n_rows = packing.n_blocks * packing.size
    row_effects = np.full(n_rows * n_shards, pairs.n_units * pairs.width, np.int32)
    row_effects[packing.rows] = pairs.effect_places(np.arange(pairs.n_units))
    effect_rows = np.full((pairs.n_units, pairs.width), len(row_effects), np.int32)
    effect_rows.ravel()[row_effects[packing.rows]] = packing.rows
    link_source, indices, indptr = _between_blocks(pairs, packing, effect_rows, row_effects)
    return cast(
        Any, CGSolver
    )(  # NumPy's arrays stand in until they are placed
        pair_units=tuple(map(pairs.padded_units, pairs.bands)),
        block_source=_within_blocks(pairs, packing, effect_rows, shard),
        link_source=link_source,
        indices=indices,
        indptr=indptr,
        runs=plan_runs(indptr, longest_row),
        row_effects=row_effects[shard * n_rows :][:n_rows],
        effect_rows=effect_rows,
        n_effects=pairs.n_effects,
        n_probes=n_probes,
        n_shards=n_shards,
        pairs_at_once=at_once,
    )


def _bands_with_starts(pairs: Pairs) -> Iterator[tuple[Band, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield each band with its pairs' rows, their columns, and their starts in the flat bands."""
    offset = 0
    for band in pairs.bands:
        row, column = pairs.row[band.pairs], pairs.column[band.pairs]
        area = band.rows * band.columns
        yield band, row, column, offset + area * np.arange(len(row), dtype=np.int32)
        offset += band.size


def _within_blocks(
    pairs: Pairs, packing: Packing, effect_rows: EffectRows, shard: int
) -> Int[np.ndarray, "blocks triangle"]:
    """Return where in the flat bands each entry of M's lower triangles is, row by row."""
    size = packing.size
    source = np.full((packing.n_blocks, size * (size + 1) // 2), pairs.n_padded - 1, np.int32)
    block = packing.block - shard * packing.n_blocks
    is_held = (block >= 0) & (block < packing.n_blocks)
    exists = np.arange(pairs.width) < pairs.sizes[:, None]
    in_block = effect_rows % size
    row_start = block[:, None] * source.shape[1] + in_block * (in_block + 1) // 2
    for band, row, column, start in _bands_with_starts(pairs):
        inside = is_held[row] & (block[row] == block[column])
        row, column, start = row[inside], column[inside], start[inside]
        for i, j in np.ndindex(band.rows, band.columns):
            is_lower = exists[row, i] & exists[column, j] & ((row != column) | (j <= i))
            target = (row_start[row, i] + in_block[column, j])[is_lower]
            source.ravel()[target] = start[is_lower] + i * band.columns + j
    return source


def _between_blocks(
    pairs: Pairs, packing: Packing, effect_rows: EffectRows, row_effects: np.ndarray
) -> list[np.ndarray]:
    """Return C in compressed rows, with each entry's place in the flat bands instead of its value.

    Only the row of each unit's first effect is laid out. Its other rows have the same columns, and
    their values lie a fixed stride further on in the bands.
    """
    parts = []
    for band, row, column, start in _bands_with_starts(pairs):
        between = packing.block[row] != packing.block[column]
        row, column, start = row[between], column[between], start[between]
        triangles = ((row, column, band.columns, 1), (column, row, 1, band.columns))
        for unit, other, down, across in triangles:
            for j in range(pairs.sizes[other].max(initial=1)):
                has = j < pairs.sizes[other]
                stride = np.full(np.count_nonzero(has), down, np.int16)
                first = start[has] + j * across
                parts.append((unit[has], effect_rows[other[has], j], first, stride))
    unit, index, first, stride = map(np.concatenate, zip(*parts, strict=True))
    del parts
    entries = (np.arange(len(unit), dtype=np.int32), (unit, index))
    by_unit = sparse.csr_array(entries, (pairs.n_units + 1, len(row_effects)))
    row_unit, row_effect = np.divmod(row_effects, pairs.width)
    rows = by_unit[row_unit]
    source = first[rows.data] + stride[rows.data] * np.repeat(row_effect, np.diff(rows.indptr))
    arrays = (source, rows.indices) if rows.nnz else (np.zeros(1), np.zeros(1))
    return [array.astype(np.int32, copy=False) for array in (*arrays, rows.indptr)]
