"""Filling H's blocks from the records, and reducing H⁻¹ to the moments that Q needs."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxvam.em.chunks import Chunk
from jaxvam.em.counts import Counts
from jaxvam.em.patterns import Loadings, Precisions
from jaxvam.em.problem import ChunkSums, Problem
from jaxvam.em.q import Moments, WeightedMoments
from jaxvam.solvers import shards
from jaxvam.solvers.base import Blocks, Vectors
from jaxvam.solvers.linalg import pad_to, small_matmul, take

PAIRS_AT_ONCE = 4096

Residuals = tuple[Array, Array]  # V⁻¹r for each chunk: by record, and summed by slot


class Side(NamedTuple):
    """One side of the product E[aa'] = left right', where a = [−β, 1] and r = [X, y]a.

    The first column of either is the mean of a. Under REML, further ones carry β's covariance.
    """

    to_residual: Float[Array, "fixed_and_y parts"]
    latent: Vectors  # the mean of u that goes with each column


def data_blocks(problem: Problem, precisions: Precisions, loadings: Loadings) -> Blocks:
    """Return the blocks of Z'R⁻¹Z, as sums of counts times tables. See `em.counts`."""
    if problem.patterns.noise is None:
        _, tables = problem.patterns.tables(precisions, loadings)
    else:
        tables = problem.patterns.tables_by_stages(loadings)

    def fill(band: Counts) -> Array:
        band_tables = tables[..., : band.shape[0], : band.shape[1]]
        if band.weights is None:
            return band.to_pairs @ band_tables

        def add(total: Array, of_two_stages: tuple[Array, Array]) -> tuple[Array, None]:
            counts, table = of_two_stages
            return total + band.to_pairs._replace(values=counts) @ table, None

        by_stages = (_weighted_counts(band, precisions, loadings.shape[2]), band_tables)
        return lax.scan(add, jnp.zeros((len(band.row), *band.shape)), by_stages)[0]

    first, *others = map(fill, problem.bands)
    if problem.n_shards > 1:  # every shard needs all the diagonal blocks
        diagonal = slice(problem.n_units)
        first = first.at[diagonal].set(shards.total(first[diagonal], problem.n_shards))
    return first, *others


def _weighted_counts(band: Counts, precisions: Precisions, window: int) -> Array:
    """Return a band's counts under noise, with a row for each two stages of the window."""
    assert band.weights is not None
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
) -> tuple[Moments | WeightedMoments, Residuals, Precisions | None]:
    """Return the moments that Q needs, V⁻¹r, and `EStep.precision_sums`.

    The posterior of u has the covariance `inverse`, and the means in `left` and `right`.
    """
    if problem.patterns.noise is not None:
        return _weighted_moments(problem, precisions, loadings, inverse, left, right)

    def sum_chunk(chunk: Chunk) -> ChunkSums:
        columns = chunk.columns
        local_left = chunk.to_columns @ left.to_residual
        residual = columns @ local_left[:, :1]
        latent = take(right.latent, chunk.slot_unit)
        effects = small_matmul(chunk.slot_loadings(loadings), latent[:, :, :1])
        weighted = chunk.weigh(precisions, residual - chunk.spread(effects))  # R⁻¹(r − Zû) = V⁻¹r
        first = second = residual  # E[rr'] is first second', and E[ru'] is first latent'
        if local_left.shape[1] > 1:  # sum over the chunk's local columns, which are fewer
            first = columns
            second = columns @ (local_left @ (chunk.to_columns @ right.to_residual).T)
            latent = latent @ local_left.T
        link_first = take(first, chunk.link_record.astype(jnp.int32))
        by_link = _outer(link_first, take(latent, chunk.from_slots.indices))
        return ChunkSums(
            by_pattern=chunk.to_patterns @ _outer(first, second),
            by_tie=chunk.to_ties @ by_link,
            stacked=(weighted, chunk.collect(weighted)),
        )

    def sum_band(band: Counts, covariances: Array) -> Array:
        by_cell = band.to_cells @ (covariances + _products_of_means(band, left, right))
        return pad_to(by_cell, (len(by_cell), *[loadings.shape[-1]] * 2))

    sums = problem.sum_chunks(sum_chunk)
    latent = functools.reduce(jnp.add, map(sum_band, problem.bands, inverse))
    moments = Moments(sums.by_pattern, sums.by_tie, shards.total(latent, problem.n_shards))
    return moments, sums.stacked, None


def _weighted_moments(
    problem: Problem,
    precisions: Precisions,
    loadings: Loadings,
    inverse: Blocks,
    left: Side,
    right: Side,
) -> tuple[WeightedMoments, Residuals, Precisions | None]:
    """Do what `reduce_to_moments` does, for a model with noise. Below, ε = r − Zu."""
    window, width = loadings.shape[2:]
    n_subjects = precisions.shape[-1] // window
    row_loadings, column_loadings = problem.patterns.cell_loadings(loadings)

    def sum_chunk(chunk: Chunk) -> ChunkSums:
        def r_u_and_epsilon(side: Side) -> tuple[Array, Array, Array]:
            residual = chunk.columns @ (chunk.to_columns @ side.to_residual)
            latent = take(side.latent, chunk.slot_unit)
            effects = small_matmul(chunk.slot_loadings(loadings), latent)
            return residual, latent, residual - chunk.spread(effects)

        residual, _, first = of_left = r_u_and_epsilon(left)
        _, latent, second = of_left if right is left else r_u_and_epsilon(right)
        mean = first[:, :, :1]
        weighted = chunk.weigh(precisions, mean)
        cross = _outer(chunk.collect(chunk.weigh(precisions, residual)), latent)
        squares = chunk.to_patterns @ _outer(first, second)
        squared_means = squares if right is left else chunk.to_patterns @ _outer(mean, mean)
        residuals = (weighted, chunk.collect(weighted))
        return ChunkSums(by_pattern=(squares, squared_means), by_tie=cross, stacked=residuals)

    def sum_band(band: Counts, covariances: Array) -> tuple[Array, Array]:
        """Return its part of the weighted E[uu'] by cell, and of Z H⁻¹ Z' by pattern."""
        weights, to_cells = band.weights, band.to_cells
        assert weights is not None
        second_moments = covariances + _products_of_means(band, left, right)

        def sum_by_cell(counts: Array) -> Array:
            values = to_cells.values * take(counts, weights.by_cell)
            return to_cells._replace(values=values) @ second_moments

        latent = lax.map(sum_by_cell, _weighted_counts(band, precisions, window))
        both_triangles = covariances * (1 + (band.row != band.column))[:, None, None]
        row = take(row_loadings[:, :, : band.shape[0]], band.to_pairs.indices)
        column = take(column_loadings[:, :, : band.shape[1]], band.to_pairs.indices)
        by_count = _outer(small_matmul(row, take(both_triangles, weights.pair)), column)
        spread = (weights.to_patterns @ by_count).reshape(-1, *[n_subjects] * 2, window, window)
        return pad_to(latent, (*latent.shape[:2], width, width)), spread

    sums = problem.sum_chunks(sum_chunk)
    squares, squared_means = sums.by_pattern
    parts = zip(*map(sum_band, problem.bands, inverse), strict=True)
    latent, spread = shards.total([functools.reduce(jnp.add, p) for p in parts], problem.n_shards)
    squares += spread.swapaxes(2, 3).reshape(squares.shape)
    precision_sums = None
    if problem.held is not None:  # a record's block of V⁻¹ is R⁻¹ − R⁻¹Cov(ε)R⁻¹
        lost = small_matmul(small_matmul(precisions, squares - squared_means), precisions)
        n_records = problem.patterns.n_records[:, None, None]
        precision_sums = n_records * precisions - (lost + lost.mT) / 2
    return WeightedMoments(squares, sums.by_tie, latent), sums.stacked, precision_sums


def _outer(a: Array, b: Array) -> Array:
    return small_matmul(a, b.mT)


def _products_of_means(band: Counts, left: Side, right: Side) -> Float[Array, "pairs rows columns"]:
    """Return what the means of each pair's two units add to their block of E[uu']."""
    rows, columns = left.latent[:, : band.shape[0]], right.latent[:, : band.shape[1]]

    def products(units: tuple[Array, Array]) -> Array:
        return _outer(take(rows, units[0]), take(columns, units[1]))

    if rows.shape[-1] == 1:
        return products((band.row, band.column))
    return lax.map(products, (band.row, band.column), batch_size=PAIRS_AT_ONCE)
