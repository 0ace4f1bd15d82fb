"""What events add to the average information. See `em.information` and `em.events`.

A direction that moves J has a column of F, as one that moves the scores' loadings has. One that
moves b, τ or R has a column G too, for the change of the events' means at u = 0. The deviation that
a record's events share is nearly orthogonal to both, and adds the square of its score.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxvam.em import events
from jaxvam.em.chunks import written_out
from jaxvam.em.estep import EStep
from jaxvam.em.event_chunks import EventChunk
from jaxvam.em.problem import Parts, Problem
from jaxvam.em.q import Theta
from jaxvam.model.structure import Structure
from jaxvam.solvers.linalg import small_matmul, sum_by, take


class Projected(NamedTuple):
    gram: Float[Array, "n n"]  # F'R⁻¹F
    with_data: Float[Array, "fixed_and_y n"]  # [X, y]'R⁻¹F
    rhs: Float[Array, "units width n"]  # Z'R⁻¹F


class EventChanges:
    """Of the directions, the first `n_linked` move J, and the last `n_means` have a G."""

    def __init__(
        self, structure: Structure, problem: Problem, theta: Theta, posterior: EStep,
        directions: Float[Array, "directions theta"], n_linked: int,
    ) -> None:  # fmt: skip
        assert problem.events is not None and structure.probit is not None
        self.problem, self.nodes, self.posterior = problem, problem.events.nodes, posterior
        n_of_terms = n_linked - sum(block.n_free for block in structure.probit.blocks)
        self.n_means = len(directions) - n_of_terms
        tables_at = partial(events.tables_at, structure, problem.patterns)
        self.tables, changes = jax.vmap(
            lambda direction: jax.jvp(tables_at, (theta,), (direction,)), out_axes=(None, -1)
        )(directions)
        self.linked = jax.tree.map(lambda each: each[..., :n_linked], changes)
        self.of_means = jax.tree.map(lambda each: each[..., n_of_terms:], changes)

    def pulled(self) -> Float[Array, "units width linked"]:
        """dJ' times the events' slopes."""

        def of_chunk(chunk: EventChunk, _: None) -> Parts:
            slope = take(self._local(chunk, self.tables.shared).slope, chunk.record)
            own, carried = self._row_change(chunk)
            weighed = (chunk.weight * slope).sum(1)[:, None, None] * own
            return Parts(by_unit=weighed - slope.sum(1)[:, None, None] * carried)

        return self.problem.sum_events(of_chunk).by_unit

    def projected(self, pulled: Float[Array, "units width linked"]) -> Projected:
        """For F's linked columns and then G's. `pulled` is of the scores and events together."""
        tables = self.tables

        def of_chunk(chunk: EventChunk, _: None) -> Parts:
            rows, (columns, wide) = events.rows_of(chunk, tables), events.columns_of(chunk, tables)
            local, by_shared = jax.jvp(
                partial(self._local, chunk), (tables.shared,), (jnp.ones_like(tables.shared),)
            )
            latent = take(self.posterior.mean, chunk.unit)[:, :, None]
            own, carried = ((each * latent).sum(1)[:, None] for each in self._row_change(chunk))
            linked = small_matmul(rows, take(pulled, chunk.unit)) + chunk.weight[..., None] * own
            linked = events.by_record(chunk, linked - carried)
            both = jnp.concatenate([linked, self._mean_change(chunk, wide)], -1)
            weighed = small_matmul(local.precision, both)
            shared = by_shared.value[:, None] * take(self.of_means.shared, chunk.pattern)
            gram = _inner(both, weighed) + jnp.pad(shared.T @ shared, (pulled.shape[-1], 0))
            sums = (gram, wide.T @ _inner(columns, weighed))
            return Parts(sums, events.collected(chunk, rows, weighed))

        (gram, with_data), rhs, *_ = self.problem.sum_events(of_chunk)
        return Projected(gram, with_data, rhs)

    def _local(self, chunk: EventChunk, shared: Float[Array, " patterns"]) -> events.Local:
        rows, found = events.rows_of(chunk, self.tables), self.posterior
        means = events.means_of(chunk, rows, self.tables, found.mean, found.beta)
        return events.local_at(chunk, shared, self.nodes, means)

    def _row_change(self, chunk: EventChunk) -> tuple[Float[Array, "contacts width linked"], ...]:
        """dJ is the contacts' weights times the first, less the second."""
        pattern, change = take(chunk.pattern, chunk.record), self.linked
        own = take(self.tables.scale, pattern)[:, None, None] * take(change.loadings, chunk.term)
        own += (
            take(self.tables.loadings, chunk.term)[..., None] * take(change.scale, pattern)[:, None]
        )
        if change.carried is None:
            return own, jnp.zeros_like(own)
        by_link = chunk.link_weight[:, None, None] * take(change.carried, chunk.link_tie)
        return own, sum_by(chunk.link_contact, by_link, len(own))

    def _mean_change(
        self, chunk: EventChunk, wide: Float[Array, "own fixed_and_y"]
    ) -> Float[Array, "records events means"]:
        own = written_out(chunk.cell, chunk.rest, len(chunk.to_columns))
        weights = jnp.split(wide @ jnp.append(-self.posterior.beta, 1.0), [own.shape[-1]])
        scale = take(self.of_means.scale, chunk.pattern)
        change = -(own * weights[0]).sum(-1)[:, :, None] * scale[:, None]
        if self.of_means.gain is None:
            return change
        residuals = (events.score_columns(chunk) * weights[1]).sum(-1)[:, :, None]
        return change + (residuals * take(self.of_means.gain, chunk.pattern)).sum(1, keepdims=True)


def _inner(a: Float[Array, "*rows m"], b: Float[Array, "*rows n"]) -> Float[Array, "m n"]:
    return a.reshape(-1, a.shape[-1]).T @ b.reshape(-1, b.shape[-1])
