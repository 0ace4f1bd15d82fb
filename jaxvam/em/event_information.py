"""What events add to the average information. See `em.information`, and `em.events` for notation.

A direction in θ that moves J has a column of F, as one that moves the scores' loadings has. One
that moves b, δ's deviation or R has a column of G too: the change of the events' means at u = 0.
The deviation s is nearly orthogonal to both, and adds the square of its gradient. For a number that
square is what the density's factor 1 / s adds.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxvam.em.estep import EStep
from jaxvam.em.event_chunks import EventChunk
from jaxvam.em.events import Predictor, log_probability, tables_at
from jaxvam.em.problem import ChunkSums, Problem
from jaxvam.em.q import Theta
from jaxvam.model.structure import Structure
from jaxvam.solvers.linalg import cross_product, small_matmul, sum_by, take, with_derivatives


class Products(NamedTuple):
    """The products of some columns F with themselves, with the data and with Z."""

    gram: Float[Array, "n n"]  # F'R⁻¹F
    with_data: Float[Array, "fixed_and_y n"]  # [X, y]'R⁻¹F
    rhs: Float[Array, "units width n"]  # Z'R⁻¹F


class EventChanges:
    """The events' changes along directions, of which the first `n_loading` move J."""

    def __init__(
        self,
        structure: Structure,
        problem: Problem,
        theta: Theta,
        posterior: EStep,
        directions: Float[Array, "directions theta"],
        n_loading: int,
    ) -> None:
        assert structure.probit is not None
        self.problem = problem
        self.posterior = posterior
        n_of_terms = n_loading - sum(block.n_free for block in structure.probit.blocks)
        self.n_means = len(directions) - n_of_terms  # the last ones, which have a column of G
        tables = partial(tables_at, structure, problem.patterns)
        self.tables, changes = with_derivatives(tables, theta, directions)
        self.changes_of_j = jax.tree.map(lambda change: change[..., :n_loading], changes)
        self.changes_of_means = jax.tree.map(lambda change: change[..., n_of_terms:], changes)

    def latent_pull(self) -> Float[Array, "units width loading"]:
        """Return the events' part of dZ'V⁻¹r, which is dJ' times their log-probability's slope."""

        def sum_chunk(chunk: EventChunk) -> ChunkSums:
            means = Predictor(chunk, self.tables).means(self.posterior.mean, self.posterior.beta)
            slope = log_probability(chunk, self.tables.spread, self.problem.events.nodes, means)[1]
            slope = take(slope, chunk.record)
            direct, through_scores = self._jacobian_change(chunk)
            pull = (chunk.weight * slope).sum(1)[:, None, None] * direct
            return ChunkSums(by_unit=pull - slope.sum(1)[:, None, None] * through_scores)

        return self.problem.sum_events(sum_chunk).by_unit

    def products(self, pull: Float[Array, "units width loading"]) -> Products:
        """Return the events' products for F's loading columns and G's, given all of dZ'V⁻¹r."""
        spread = self.tables.spread

        def sum_chunk(chunk: EventChunk) -> ChunkSums:
            predictor = Predictor(chunk, self.tables)
            means = predictor.means(self.posterior.mean, self.posterior.beta)
            at_spread = partial(
                log_probability, chunk, nodes=self.problem.events.nodes, means=means
            )
            local, by_spread = jax.jvp(at_spread, (spread,), (jnp.ones_like(spread),))
            latent = take(self.posterior.mean, chunk.unit)[:, :, None]
            changes = self._jacobian_change(chunk)
            direct, through_scores = ((change * latent).sum(1)[:, None] for change in changes)
            f = small_matmul(predictor.jacobian, take(pull, chunk.unit))
            f = f + chunk.weight[..., None] * direct - through_scores  # J dZ'V⁻¹r + dJ û
            f = sum_by(chunk.record, f, len(chunk.sign))
            f_and_g = jnp.concatenate([f, self._mean_change(predictor)], -1)
            weighted = small_matmul(local.precision, f_and_g)
            s_score = by_spread.value[:, None] * take(self.changes_of_means.spread, chunk.pattern)
            gram = cross_product(f_and_g, weighted) + jnp.pad(s_score.T @ s_score, (f.shape[-1], 0))
            with_data = predictor.to_columns.T @ cross_product(predictor.columns, weighted)
            return ChunkSums((gram, with_data), by_unit=predictor.j_transpose_times(weighted))

        sums = self.problem.sum_events(sum_chunk)
        return Products._make((*sums.total, sums.by_unit))

    def _jacobian_change(self, chunk: EventChunk) -> tuple[Array, Array]:
        """Return dJ by contact, in two parts: it is the weight times the first, less the second."""
        tables, change = self.tables, self.changes_of_j
        pattern = take(chunk.pattern, chunk.record)
        direct = take(tables.scale, pattern)[:, None, None] * take(change.loadings, chunk.term)
        direct += (
            take(tables.loadings, chunk.term)[..., None] * take(change.scale, pattern)[:, None]
        )
        if change.through_scores is None:
            return direct, jnp.zeros_like(direct)
        by_link = chunk.link_weight[:, None, None] * take(change.through_scores, chunk.link_tie)
        return direct, sum_by(chunk.link_contact, by_link, len(direct))

    def _mean_change(self, predictor: Predictor) -> Float[Array, "records events means"]:
        """Return G, the change of −A[−β, 1]."""
        change, pattern = self.changes_of_means, predictor.chunk.pattern
        weights = predictor.to_columns @ jnp.append(-self.posterior.beta, 1.0)
        of_events, of_scores = jnp.split(weights, [predictor.covariates.shape[-1]])
        unscaled = -(predictor.covariates * of_events).sum(-1)[:, :, None]
        g = unscaled * take(change.scale, pattern)[:, None]
        if change.gain is None:
            return g
        residuals = (predictor.score_columns * of_scores).sum(-1)[:, :, None]
        return g + (residuals * take(change.gain, pattern)).sum(1, keepdims=True)
