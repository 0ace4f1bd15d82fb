"""The CG solver's cost, and its index arrays for one pattern."""

import numpy as np
from scipy import sparse

from jaxvam.annotations import Tree
from jaxvam.model.pairs import Band, Pairs
from jaxvam.solvers import shards
from jaxvam.solvers.base import Cost
from jaxvam.solvers.cg.blocks import block_room, pack_units
from jaxvam.solvers.cg.inverse import PAIRS_AT_ONCE
from jaxvam.solvers.cg.solver import CGSolver

PROBE_BUDGET = 15_000_000  # probes times numbers in H


def pair_share(pairs: Pairs, shard: int, n_shards: int) -> list[Band]:
    """This shard's pairs of different units. Each band is padded alike on all shards."""
    bands = []
    for band in pairs.other_bands:
        part, length = shards.share(band.length, shard, n_shards)
        chosen = slice(band.pairs.start + part.start, band.pairs.start + part.stop)
        bands.append(
            band._replace(pairs=chosen, length=-(-length // PAIRS_AT_ONCE) * PAIRS_AT_ONCE)
        )
    return bands


def count_probes(pairs: Pairs, asked: int | None) -> int:
    """More where they are cheap: small districts also have the worst-conditioned schools."""
    return asked or int(np.clip(PROBE_BUDGET // pairs.n_nonzero, 16, 128))


def cg_cost(pairs: Pairs, n_columns: int, n_shards: int, flops_per_second: float) -> Cost:
    """`n_columns` counts the probes, the covariates and the parameters."""
    by_effect = 40.0 * n_columns + 32.0 * block_room(pairs)
    memory = 16.0 * pairs.n_padded + 48.0 * pairs.n_nonzero + by_effect * pairs.n_effects
    # Some 15 steps, at a tenth of the speed of dense algebra.
    flops = 15 * 10 * 4.0 * pairs.n_nonzero * n_columns
    return Cost(flops / flops_per_second / n_shards, memory / n_shards)


def plan_cg(pairs: Pairs, n_probes: int, shard: int, n_shards: int) -> CGSolver:
    order, packing = np.arange(pairs.n_units), pack_units(pairs)
    bands = pair_share(pairs, shard, n_shards)
    n_rows = shards.share(packing.n_blocks, 0, n_shards)[1] * n_shards * packing.size
    source, row, column = pairs.scalar_entries(order, bands)
    row, column = packing.rows[row], packing.rows[column]
    kept = row // packing.size != column // packing.size
    # Counting from 1 keeps the first entry from being dropped as a zero.
    entries = (source[kept].astype(np.int32) + 1, (row[kept], column[kept]))
    half = sparse.csr_array(entries, shape=(n_rows, n_rows))
    matrix = half + half.T
    is_between = packing.block[pairs.row] != packing.block[pairs.column]
    n_between = is_between * pairs.sizes[pairs.row] * pairs.sizes[pairs.column]
    n_values = 1 + 2 * max(
        sum(int(n_between[band.pairs].sum()) for band in pair_share(pairs, other, n_shards))
        for other in range(n_shards)
    )
    places = np.full(n_rows, pairs.n_units * pairs.width, np.int32)
    places[packing.rows] = pairs.effect_places(order)
    numbers = np.full(pairs.n_units * pairs.width, n_rows, np.int32)
    numbers[places[packing.rows]] = packing.rows
    arrays: list[Tree] = [
        tuple(
            tuple(shards.pad(side[band.pairs], band.length) for side in (pairs.row, pairs.column))
            for band in bands
        ),
        shards.pad(matrix.data - 1, n_values),
        shards.pad(matrix.indices.astype(np.int32), n_values),
        matrix.indptr.astype(np.int32),
        places,
        numbers.reshape(pairs.n_units, pairs.width),
        packing.size,
        pairs.n_effects,
        n_probes,
        n_shards,
    ]
    return CGSolver(*arrays)
