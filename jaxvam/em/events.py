"""What a record's events add to the likelihood, given its scores and the effects.

An event is a yes if its mean, the record's own part b'ε + δ and a standard normal add up to more
than 0; see `model.probit`. Given the scores' residuals e, the record's part is normal, with a mean
c'e and a deviation s. Divided by √(1 + s²), the events' *means* are η = Ju − A[−β, 1], and each is
a yes with the chance Φ(η). Several events share the record's part, which quadrature integrates.

A number lacks the standard normal, so it is divided by s alone. It stands in A's column of y, which
makes η minus its standardised residual, and its density is φ(η) / s.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxvam.annotations import AnyArray
from jaxvam.em.chunks import dense_columns
from jaxvam.em.event_chunks import EventChunk
from jaxvam.em.patterns import Patterns
from jaxvam.em.q import Theta
from jaxvam.model.structure import Structure
from jaxvam.model.term_layout import EVENT
from jaxvam.model.terms import Loadings
from jaxvam.solvers.linalg import small_matmul, sum_by, take

FAR = 15.0  # below minus this, Φ is taken from its asymptotic series
ROOT_TWO_PI = math.sqrt(2 * math.pi)

Means = Float[Array, "records events"]
Latent = Float[Array, "units width"]


class Tables(NamedTuple):
    """All that the events need of θ. The last two fields are None if the model has no slopes b."""

    loadings: Float[Array, "terms width"]  # from a unit's u to its effect on an event
    scale: Float[Array, " patterns"]  # 1 / √(1 + s²); for a number, 1 / s
    spread: Float[Array, " patterns"]  # s; 0 where a record has one yes or no; log s for a number
    gain: Float[Array, "patterns places"] | None  # c, times the scale
    through_scores: Float[Array, "ties width"] | None  # that, times a link's loadings on scores


def tables_at(structure: Structure, patterns: Patterns | None, theta: Theta) -> Tables:
    """Return the `Tables` at θ, conditioning each pattern's part on its scores' residuals."""
    probit = structure.probit
    assert probit is not None
    ways = [(term, term.way_to(EVENT) if term.event_subjects else None) for term in structure.terms]
    loadings = Loadings(ways, structure.width).at(theta, jnp)
    covariance, variance = probit.student_part(structure.residual, theta, jnp)
    variance = jnp.full(1 if patterns is None else len(patterns.cohort), variance)
    gain = through_scores = None
    if patterns is not None and covariance is not None:
        covariance = take(patterns.measures @ covariance, patterns.cohort)
        gain = (patterns.precisions_at(structure, theta)[0] * covariance[:, None]).sum(-1)
        variance = (variance - (gain * covariance).sum(-1)).clip(0)
    scale = lax.rsqrt(probit.noise + variance)
    if patterns is not None and gain is not None:
        gain = scale[:, None] * gain
        tie_loadings = patterns.tie_loadings(patterns.loadings_at(structure, theta))
        tie_gain = take(gain.reshape(-1, tie_loadings.shape[1]), patterns.tie_subject)
        through_scores = (tie_gain[..., None] * tie_loadings).sum(1)
    if probit.is_number:
        spread = -jnp.log(scale)
    else:
        spread = jnp.sqrt(variance.clip(1e-30)) if probit.intercept else jnp.zeros_like(variance)
    return Tables(loadings, scale, spread, gain, through_scores)


class Predictor:
    """A chunk's linear predictor η = Ju − A[−β, 1], at one θ.

    J is `jacobian`, with a block for each contact. A is `columns` times `to_columns`.
    """

    def __init__(self, chunk: EventChunk, tables: Tables) -> None:
        self.chunk = chunk
        scale = take(tables.scale, chunk.pattern)
        weight = take(scale, chunk.record)[:, None] * chunk.weight
        self.jacobian = weight[:, :, None] * take(tables.loadings, chunk.term)[:, None]
        self.covariates = dense_columns(chunk.cell, chunk.rest, len(chunk.to_columns))
        self.columns = self.covariates * scale[:, None, None]
        self.to_columns = chunk.to_columns
        if tables.gain is None or tables.through_scores is None:
            return
        # The term c'e, where e = [X, y][−β, 1] − Zu, adds to both J and A.
        by_link = chunk.link_weight[:, None] * take(tables.through_scores, chunk.link_tie)
        self.jacobian -= sum_by(chunk.link_contact, by_link, len(weight))[:, None]
        cell, rest, to_columns = chunk.score_columns
        self.score_columns = dense_columns(cell, rest, len(to_columns))
        gain = take(tables.gain, chunk.pattern)[:, :, None]
        gained = (gain * self.score_columns).sum(1, keepdims=True).repeat(chunk.sign.shape[1], 1)
        self.columns = jnp.concatenate([self.columns, -gained], -1)
        self.to_columns = jnp.vstack([chunk.to_columns, to_columns])

    def means(self, latent: Latent, beta: Float[Array, " fixed"]) -> Means:
        of_effects = self.j_times(latent)
        return of_effects - (self.columns * (self.to_columns @ jnp.append(-beta, 1.0))).sum(-1)

    def j_times(self, latent: Latent) -> Means:
        by_contact = small_matmul(self.jacobian, take(latent[:, :, None], self.chunk.unit))
        return sum_by(self.chunk.record, by_contact, len(self.chunk.sign))[:, :, 0]

    def j_transpose_times(self, columns: Float[Array, "records events k"]) -> Array:
        """Return J' times each column, by contact."""
        return small_matmul(self.jacobian.mT, take(columns, self.chunk.record))

    def mean_covariance(self, inverse: Array) -> Float[Array, "records events events"]:
        """Return a matrix for each record whose symmetric part is J H⁻¹ J', given H⁻¹'s blocks."""
        chunk = self.chunk
        left = small_matmul(take(self.jacobian, chunk.row), take(inverse, chunk.pair))
        products = small_matmul(left, take(self.jacobian, chunk.column).mT)
        products = chunk.multiplicity[:, None, None] * products
        return sum_by(take(chunk.record, chunk.row), products, len(chunk.sign))


class LogProbability(NamedTuple):
    value: Float[Array, " records"]
    slope: Means
    precision: Float[Array, "records events events"]  # minus the second derivative


def log_probability(
    chunk: EventChunk, spread: Array, nodes: Float[AnyArray, "2 nodes"] | None, means: Means
) -> LogProbability:
    """Return the log-probability of each record's events, and its derivatives in their means.

    `spread` is that of `Tables`. The part that yeses and noes have in common is integrated over
    `nodes`. Without nodes the events are numbers, and the result is their log-density.
    """
    spread = take(spread, chunk.pattern)
    if nodes is None:
        density = -(means**2) / 2 - spread[:, None] - math.log(ROOT_TWO_PI)
        is_event = chunk.sign  # 1, or 0 in the padding
        return LogProbability((is_event * density).sum(1), -is_event * means, is_event[:, :, None])
    shared = spread[:, None, None]
    sign = chunk.sign[:, :, None]
    stretch = jnp.sqrt(1 + shared**2)
    points = sign * (stretch * means[:, :, None] + shared * nodes[0])  # records, events, nodes
    factors, exponents, ratios = probability(points)
    exponents = (sign**2 * exponents).sum(1)
    largest = lax.stop_gradient(exponents.max(-1))
    weights = lax.stop_gradient(jnp.where(sign == 0, 1.0, factors)).prod(1) * nodes[1]
    weights *= jnp.exp(exponents - largest[:, None])
    value = jnp.log(weights.sum(-1)) + largest
    # The derivatives are moments, over the nodes' posterior, of the derivatives at each node.
    posterior = weights[:, None] / weights.sum(-1)[:, None, None]
    slopes = stretch * sign * ratios
    slope = (posterior * slopes).sum(-1)
    curvature = (posterior * slopes * stretch * sign * (ratios + points)).sum(-1)
    precision = curvature[:, :, None] * np.eye(curvature.shape[1])
    if nodes.shape[1] > 1:
        gaps = slopes - slope[:, :, None]
        precision -= ((posterior * gaps)[:, :, None] * gaps[:, None]).sum(-1)
    return LogProbability(value, slope, precision)


@jax.custom_jvp
def probability(x: Array) -> tuple[Array, Array, Array]:
    """Return f, g and φ(x) / Φ(x), where Φ(x) = f exp(g), so that products need no logarithm.

    It takes one erfc and one exp, however often it is differentiated.
    """
    is_far = x < -FAR
    far = jnp.minimum(x, -FAR)
    series = (1 - (1 - (3 - (15 - 105 / far**2) / far**2) / far**2) / far**2) / (-far * ROOT_TWO_PI)
    factor = jnp.where(is_far, series, lax.erfc(-x / math.sqrt(2)) / 2)
    density = jnp.where(is_far, 1.0, jnp.exp(-(x**2) / 2)) / ROOT_TWO_PI
    return factor, jnp.where(is_far, -(x**2) / 2, 0.0), density / factor


@probability.defjvp
def _probability_jvp(primals: tuple, tangents: tuple) -> tuple:
    """Put all of Φ's change into the exponent, and none into the factor."""
    (x,), (change,) = primals, tangents
    *_, ratio = values = probability(x)
    return values, (jnp.zeros_like(x), ratio * change, -ratio * (ratio + x) * change)
