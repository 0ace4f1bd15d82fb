"""Between the records and H: its blocks, and from its inverse the moments of Q."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxvam.em.chunks import Chunk
from jaxvam.em.counts import Counts
from jaxvam.em.patterns import Loadings, Precisions
from jaxvam.em.problem import Parts, Problem
from jaxvam.em.q import Moments, WeighedMoments
from jaxvam.solvers import shards
from jaxvam.solvers.base import Blocks, Vectors
from jaxvam.solvers.linalg import small_matmul, take, widened

PAIRS_AT_ONCE = 4096

Kept = tuple[Array, Array]  # V⁻¹r, by record and by slot


class Side(NamedTuple):
    """A second moment in β is a sum over the parts of a left side times those of a right one.

    The first part of either gives the residual.
    """

    to_residual: Float[Array, "fixed_and_y parts"]
    latent: Vectors  # the mean of u that goes with each


def data_blocks(problem: Problem, precisions: Precisions, loadings: Loadings) -> Blocks:
    """Z'R⁻¹Z on the pattern."""
    patterns = problem.patterns

    def of_band(band: Counts) -> Array:
        rows, columns = band.shape
        if band.weights is None:
            return band.to_pairs @ tables[:, :rows, :columns]

        def add(total: Array, of_stages: tuple[Array, Array]) -> tuple[Array, None]:
            return total + band.to_pairs._replace(values=of_stages[0]) @ of_stages[1], None

        by_stages = (_counts(band, precisions, loadings), tables[:, :, :rows, :columns])
        return lax.scan(add, jnp.zeros((len(band.row), rows, columns)), by_stages)[0]

    has_noise = patterns.noise is not None
    tables = patterns.products(loadings) if has_noise else patterns.tables(precisions, loadings)[1]
    first, *rest = map(of_band, problem.bands)
    if problem.n_shards > 1:
        own = slice(problem.n_units)
        first = first.at[own].set(shards.total(first[own], problem.n_shards))
    return first, *rest


def _counts(
    band: Counts, precisions: Precisions, loadings: Loadings
) -> Float[Array, "both_stages counts"]:
    assert band.weights is not None
    window = loadings.shape[2]
    n_subjects = precisions.shape[-1] // window
    by_subjects = precisions.reshape(-1, n_subjects, window, n_subjects, window).swapaxes(2, 3)
    return (band.weights.from_patterns @ by_subjects.reshape(-1, window**2)).T


def reduce_to_moments(
    problem: Problem,
    precisions: Precisions,
    loadings: Loadings,
    inverse: Blocks,
    left: Side,
    right: Side,
) -> tuple[Moments | WeighedMoments, Kept, Precisions | None]:
    """The last is `EStep.precision_sums`."""
    if problem.patterns.noise is not None:
        return _weighed_moments(problem, precisions, loadings, inverse, left, right)

    def of_chunk(chunk: Chunk, _: None) -> Parts:
        columns, own_left = chunk.columns, chunk.to_columns @ left.to_residual
        residual, latent = columns @ own_left[:, :1], take(right.latent, chunk.slot_unit)
        effects = small_matmul(chunk.of_slots(loadings), latent[:, :, :1])
        weighed = chunk.weigh(precisions, residual - chunk.spread(effects))
        first = second = residual
        if own_left.shape[1] > 1:  # sum over the chunk's own columns, which are fewer
            first, second = columns, columns @ (own_left @ (chunk.to_columns @ right.to_residual).T)
            latent = latent @ own_left.T
        by_link = _outer(
            take(first, chunk.link_record.astype(jnp.int32)), take(latent, chunk.from_slots.indices)
        )
        sums = (chunk.to_patterns @ _outer(first, second), chunk.to_ties @ by_link)
        return Parts(None, None, (weighed, chunk.collect(weighed)), *sums)

    def of_band(band: Counts, covariances: Array) -> Array:
        sums = band.to_cells @ (covariances + _products(band, left, right))
        return widened(sums, (len(sums), *[loadings.shape[-1]] * 2))

    _, _, kept, squares, cross, _ = problem.sum_chunks(of_chunk)
    latent = functools.reduce(jnp.add, map(of_band, problem.bands, inverse))
    return Moments(squares, cross, shards.total(latent, problem.n_shards)), kept, None


def _weighed_moments(
    problem: Problem,
    precisions: Precisions,
    loadings: Loadings,
    inverse: Blocks,
    left: Side,
    right: Side,
) -> tuple[WeighedMoments, Kept, Precisions | None]:
    window, width = loadings.shape[2:]
    n_subjects, of_cells = precisions.shape[-1] // window, problem.patterns.of_cells(loadings)

    def of_chunk(chunk: Chunk, _: None) -> Parts:
        def parts_of(side: Side) -> tuple[Array, Array, Array]:
            residual = chunk.columns @ (chunk.to_columns @ side.to_residual)
            latent = take(side.latent, chunk.slot_unit)
            effects = small_matmul(chunk.of_slots(loadings), latent)
            return residual, residual - chunk.spread(effects), latent

        residual, first, latent = parts_of(left)
        second, latent = parts_of(right)[1:] if right is not left else (first, latent)
        weighed = chunk.weigh(precisions, first[:, :, :1])
        cross = _outer(chunk.collect(chunk.weigh(precisions, residual)), latent)
        squares = of_means = chunk.to_patterns @ _outer(first, second)
        if right is not left:
            of_means = chunk.to_patterns @ _outer(first[:, :, :1], first[:, :, :1])
        return Parts(None, None, (weighed, chunk.collect(weighed)), (squares, of_means), cross)

    def of_band(band: Counts, covariances: Array) -> tuple[Array, Array]:
        weights = band.weights
        assert weights is not None
        second, to_cells = covariances + _products(band, left, right), band.to_cells
        latent = lax.map(
            lambda own: (
                to_cells._replace(values=to_cells.values * take(own, weights.by_cell)) @ second
            ),
            _counts(band, precisions, loadings),
        )
        both_triangles = covariances * (1 + (band.row != band.column))[:, None, None]
        row, column = (
            take(side[:, :, :n], band.to_pairs.indices)
            for side, n in zip(of_cells, band.shape, strict=True)
        )
        of_effects = _outer(small_matmul(row, take(both_triangles, weights.pair)), column)
        spread = (weights.to_patterns @ of_effects).reshape(-1, *[n_subjects] * 2, window, window)
        return widened(latent, (*latent.shape[:2], width, width)), spread

    _, _, kept, (squares, of_means), cross, _ = problem.sum_chunks(of_chunk)
    parts = zip(*map(of_band, problem.bands, inverse), strict=True)
    latent, spread = shards.total([functools.reduce(jnp.add, p) for p in parts], problem.n_shards)
    squares += spread.swapaxes(2, 3).reshape(squares.shape)
    sums = None
    if problem.held is not None:
        explained = small_matmul(small_matmul(precisions, squares - of_means), precisions)
        sums = (
            problem.patterns.n_records[:, None, None] * precisions - (explained + explained.mT) / 2
        )
    return WeighedMoments(squares, cross, latent), kept, sums


def _outer(a: Array, b: Array) -> Array:
    return small_matmul(a, b.mT)


def _products(band: Counts, left: Side, right: Side) -> Float[Array, "pairs rows columns"]:
    """Of the means of each pair's units."""
    rows, columns = left.latent[:, : band.shape[0]], right.latent[:, : band.shape[1]]

    def of_pairs(pair: tuple[Array, Array]) -> Array:
        return _outer(take(rows, pair[0]), take(columns, pair[1]))

    pairs = (band.row, band.column)
    if rows.shape[-1] == 1:
        return of_pairs(pairs)
    return lax.map(of_pairs, pairs, batch_size=PAIRS_AT_ONCE)
