"""What a record's events add to the likelihood, given its scores and the effects.

Given the scores' residuals e, the student's part is normal, with a mean c'e and a deviation s. Over
√(1 + s²), the events' means are η = Ju − A[−β, 1], and each is a yes with the chance Φ(η).
Several events share the student's part, which is integrated by quadrature.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxvam.annotations import AnyArray
from jaxvam.em.chunks import written_out
from jaxvam.em.event_chunks import EventChunk
from jaxvam.em.patterns import Patterns
from jaxvam.em.q import Theta
from jaxvam.model.structure import Structure
from jaxvam.model.term_layout import EVENT
from jaxvam.model.terms import Loadings
from jaxvam.solvers.linalg import small_matmul, sum_by, take

FAR = 15.0  # below minus this, Φ is taken from its series
ROOT_TWO_PI = math.sqrt(2 * math.pi)

Means = Float[Array, "records events"]
Latent = Float[Array, "units width"]


class Tables(NamedTuple):
    """All that the events need of θ. Those of c are None where there is no b."""

    loadings: Float[Array, "terms width"]
    scale: Float[Array, " patterns"]  # 1 / √(1 + s²)
    shared: Float[Array, " patterns"]  # s; or 0 where a record has one event
    gain: Float[Array, "patterns places"] | None  # c, times the scale
    carried: Float[Array, "ties width"] | None  # that, times a link's loadings


def tables_at(structure: Structure, patterns: Patterns | None, theta: Theta) -> Tables:
    probit = structure.probit
    assert probit is not None
    ways = [(t, t.way_to(EVENT) if t.event_subjects else None) for t in structure.terms]
    loadings = Loadings(ways, structure.width).at(theta, jnp)
    if patterns is None:
        return Tables(loadings, jnp.ones(1), jnp.zeros(1), None, None)
    covariance, variance = probit.student_part(structure.residual, theta, jnp)
    left, gain, carried = jnp.full(len(patterns.cohort), variance), None, None
    if covariance is not None:
        own = take(patterns.measures @ covariance, patterns.cohort)
        precisions = patterns.precisions(structure.residual.covariance(theta, jnp))[0]
        gain = (precisions * own[:, None]).sum(-1)
        left = (left - (gain * own).sum(-1)).clip(0)
    scale = lax.rsqrt(1 + left)
    if gain is not None:
        gain, to_scores = scale[:, None] * gain, patterns.in_windows(structure.loadings(theta, jnp))
        window, width = to_scores.shape[2:]
        of_ties = take(to_scores.reshape(-1, window, width), patterns.tie_channel)
        carried = (take(gain.reshape(-1, window), patterns.tie_subject)[..., None] * of_ties).sum(1)
    shared = jnp.sqrt(left.clip(1e-30)) if probit.intercept else jnp.zeros_like(left)
    return Tables(loadings, scale, shared, gain, carried)


def rows_of(chunk: EventChunk, tables: Tables) -> Float[Array, "contacts events width"]:
    """J."""
    scale = take(take(tables.scale, chunk.pattern), chunk.record)
    rows = (scale[:, None] * chunk.weight)[:, :, None] * take(tables.loadings, chunk.term)[:, None]
    if tables.carried is None:
        return rows
    by_link = chunk.link_weight[:, None] * take(tables.carried, chunk.link_tie)
    return rows - sum_by(chunk.link_contact, by_link, len(rows))[:, None]


def score_columns(chunk: EventChunk) -> Float[Array, "records places own"]:
    assert chunk.score_cell is not None and chunk.score_rest is not None
    assert chunk.to_score_columns is not None
    return written_out(chunk.score_cell, chunk.score_rest, len(chunk.to_score_columns))


def columns_of(
    chunk: EventChunk, tables: Tables
) -> tuple[Float[Array, "records events own"], Float[Array, "own fixed_and_y"]]:
    """A, as the product of these two."""
    own = written_out(chunk.cell, chunk.rest, len(chunk.to_columns))
    own *= take(tables.scale, chunk.pattern)[:, None, None]
    if tables.gain is None:
        return own, chunk.to_columns
    assert chunk.to_score_columns is not None
    scores = score_columns(chunk)
    gained = (take(tables.gain, chunk.pattern)[:, :, None] * scores).sum(1, keepdims=True)
    return (
        jnp.concatenate([own, -gained.repeat(own.shape[1], 1)], -1),
        jnp.vstack([chunk.to_columns, chunk.to_score_columns]),
    )


def by_record(chunk: EventChunk, values: Float[Array, "contacts *rest"]) -> Array:
    return sum_by(chunk.record, values, len(chunk.sign))


def received(chunk: EventChunk, rows: Array, latent: Float[Array, "units width k"]) -> Array:
    """J times each column: records by events by k."""
    return by_record(chunk, small_matmul(rows, take(latent, chunk.unit)))


def collected(chunk: EventChunk, rows: Array, columns: Float[Array, "records events k"]) -> Array:
    """J' times each column, by contact."""
    return small_matmul(rows.mT, take(columns, chunk.record))


def means_of(
    chunk: EventChunk, rows: Array, tables: Tables, latent: Latent, beta: Float[Array, " fixed"]
) -> Means:
    """η."""
    columns, wide = columns_of(chunk, tables)
    of_effects = received(chunk, rows, latent[:, :, None])[:, :, 0]
    return of_effects - (columns * (wide @ jnp.append(-beta, 1.0))).sum(-1)


def mean_covariance(
    chunk: EventChunk, rows: Array, inverse: Float[Array, "pairs width width"]
) -> Float[Array, "records events events"]:
    """J H⁻¹ J', as far as a symmetric matrix can tell."""
    left = small_matmul(take(rows, chunk.row), take(inverse, chunk.pair))
    products = chunk.times[:, None, None] * small_matmul(left, take(rows, chunk.column).mT)
    return sum_by(take(chunk.record, chunk.row), products, len(chunk.sign))


class Local(NamedTuple):
    """The events' log-probability, and its derivatives in η."""

    value: Float[Array, " records"]
    slope: Means
    precision: Float[Array, "records events events"]  # minus the second derivative


def local_at(
    chunk: EventChunk,
    shared: Float[Array, " patterns"],
    nodes: Float[AnyArray, "2 nodes"],
    means: Means,
) -> Local:
    shared, sign = take(shared, chunk.pattern)[:, None, None], chunk.sign[:, :, None]
    stretch = jnp.sqrt(1 + shared**2)
    points = sign * (stretch * means[:, :, None] + shared * nodes[0])
    factors, exponents, ratios = probability(points)
    exponents = (sign**2 * exponents).sum(1)
    largest = lax.stop_gradient(exponents.max(-1))
    weights = lax.stop_gradient(jnp.where(sign == 0, 1.0, factors)).prod(1) * nodes[1]
    weights *= jnp.exp(exponents - largest[:, None])
    value, weights = (
        jnp.log(weights.sum(-1)) + largest,
        weights[:, None] / weights.sum(-1)[:, None, None],
    )
    slopes = stretch * sign * ratios
    slope = (weights * slopes).sum(-1)
    own = (weights * slopes * stretch * sign * (ratios + points)).sum(-1)
    precision = own[:, :, None] * np.eye(own.shape[1])
    if nodes.shape[1] > 1:
        gaps = slopes - slope[:, :, None]
        precision -= ((weights * gaps)[:, :, None] * gaps[:, None]).sum(-1)
    return Local(value, slope, precision)


@jax.custom_jvp
def probability(x: Array) -> tuple[Array, Array, Array]:
    """Φ as a factor and an exponent, so that a product of several needs no logarithm; and φ / Φ.

    It takes one erfc and one exp, however often it is differentiated.
    """
    is_far, far = x < -FAR, jnp.minimum(x, -FAR)
    series = (1 - (1 - (3 - (15 - 105 / far**2) / far**2) / far**2) / far**2) / (-far * ROOT_TWO_PI)
    factor = jnp.where(is_far, series, lax.erfc(-x / math.sqrt(2)) / 2)
    density = jnp.where(is_far, 1.0, jnp.exp(-(x**2) / 2)) / ROOT_TWO_PI
    return factor, jnp.where(is_far, -(x**2) / 2, 0.0), density / factor


@probability.defjvp
def _probability_jvp(primals: tuple, tangents: tuple) -> tuple:
    """The exponent takes all of the change."""
    (x,), (change,) = primals, tangents
    *_, ratio = found = probability(x)
    return found, (jnp.zeros_like(x), ratio * change, -ratio * (ratio + x) * change)
