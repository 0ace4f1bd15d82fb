"""The information about θ along given directions: observed, or average."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxvam.annotations import AnyArray, Tree
from jaxvam.em.chunks import Chunk
from jaxvam.em.estep import EStep, Workspace, e_step
from jaxvam.em.event_information import EventChanges, Projected
from jaxvam.em.patterns import Loadings
from jaxvam.em.problem import Parts, Problem
from jaxvam.em.q import Theta
from jaxvam.model.structure import Structure
from jaxvam.solvers.base import Solver, Vectors
from jaxvam.solvers.linalg import small_matmul, take

NUMBERS_AT_ONCE, COLUMN_STEP = 4_000_000, 8  # sparse products are quickest in such steps

Directions = Float[Array, "directions theta"]


class AverageInformation(NamedTuple):
    matrix: Float[AnyArray, "directions directions"]
    beta_change: Float[AnyArray, "directions fixed"]  # the derivative of β̂
    overlap: Float[AnyArray, "with_fixed with_fixed"]  # [F, X]'R⁻¹[F, X]
    solve_error: Float[Array, ""]


def average_information(
    structure: Structure,
    problem: Problem,
    solver: Solver,
    workspace: Workspace,
    theta: Theta,
    posterior: EStep,
    directions: Directions,
    tolerance: Float[AnyArray, ""],
) -> AverageInformation:
    """F'PF / 2, where column a of F is (dV/da) V⁻¹r, and P is V⁻¹ with X projected out.

    It is the mean of the observed and the expected information wherever V is linear in the
    parameters (Gilmour, Thompson and Cullis 1995), and takes one solve for each direction.
    With events it is (F + G)'P(F + G) − F'PF / 2; see `em.event_information`.
    The directions are a chart's: those that move the loadings, and then those that move R.
    """
    n_linked = len(directions) - sum(block.n_free for block in structure.residual.blocks)
    patterns, (linked, others) = problem.patterns, jnp.split(directions, [n_linked])

    def changes(function: Callable, directions: Directions) -> tuple[Array, Array]:
        return jax.vmap(
            lambda direction: jax.jvp(partial(function, xp=jnp), (theta,), (direction,)),
            out_axes=(None, -1),
        )(directions)

    events = structure.probit and EventChanges(
        structure, problem, theta, posterior, directions, n_linked
    )
    pulled: Tree = events.pulled() if events else 0.0
    found = None
    if structure.has_scores:
        loadings, change = map(patterns.in_windows, changes(structure.loadings, linked))
        of_own = patterns.in_places(changes(structure.residual.covariance, others)[1])
        pulled += _pulled(problem, workspace, change)
        parts = _project(problem, workspace, posterior.mean, pulled, loadings, change, of_own)
        found = Projected(*parts)
    n = len(directions)
    to_directions = np.eye(n)
    if events:
        found = _joined(found, events.projected(pulled), n_linked, n)
        to_directions = np.vstack([to_directions, to_directions[n - events.n_means :]])
    assert found is not None

    through_h, solve_error = _solved_gram(solver, workspace.factor, found.rhs, tolerance)
    with_x = (found.with_data - jnp.tensordot(posterior.solved, found.rhs, ([0, 1], [0, 1])))[:-1].T
    beta_change = -with_x @ posterior.beta_cov
    products = found.gram - through_h + beta_change @ with_x.T
    matrix = to_directions.T @ products @ to_directions - products[:n, :n] / 2
    own, beside = (found.gram @ to_directions).T, found.with_data[:-1] @ to_directions
    overlap = jnp.block([[own @ to_directions, beside.T], [beside, posterior.x_gram]])
    return AverageInformation(
        (matrix + matrix.T) / 2, to_directions.T @ beta_change, overlap, solve_error
    )


def _joined(scores: Projected | None, events: Projected, n_linked: int, n: int) -> Projected:
    """F's `n` columns and then G's. The events have none of R's in F, and the scores none of G."""
    if scores is None:
        return events
    every = np.eye(n + len(events.gram) - n_linked)

    def placed(found: Projected, places: np.ndarray) -> Projected:
        found = Projected._make(each @ places for each in found)
        return found._replace(gram=places.T @ found.gram)

    of_events = np.delete(every, slice(n_linked, n), 0)
    return jax.tree.map(jnp.add, placed(scores, every[:n]), placed(events, of_events))


def _solved_gram(
    solver: Solver, factor: Tree, rhs: Vectors, tolerance: Float[AnyArray, ""]
) -> tuple[Float[Array, "columns columns"], Float[Array, ""]]:
    """rhs'H⁻¹rhs, and the solves' solve_error. A large one is solved some columns at a time."""
    flat, n_columns = rhs.reshape(-1, rhs.shape[-1]), rhs.shape[-1]
    size = min(n_columns, COLUMN_STEP * max(1, NUMBERS_AT_ONCE // (COLUMN_STEP * len(flat))))

    def with_all(some: Array) -> tuple[Array, Array]:
        solved, solve_error = solver.solve(factor, some, tolerance)
        return solved.reshape(len(flat), size).T @ flat, solve_error

    if size == n_columns:
        return with_all(rhs)
    # The last batch overlaps the one before, so that all have one shape.
    firsts = np.arange(0, n_columns, size).clip(max=n_columns - size)
    rows, misses = lax.map(lambda n: with_all(lax.dynamic_slice_in_dim(rhs, n, size, -1)), firsts)
    found = np.unique(firsts[:, None] + np.arange(size), return_index=True)[1]
    return rows.reshape(-1, n_columns)[found], misses.max()


def _pulled(
    problem: Problem,
    workspace: Workspace,
    loading_change: Float[Array, "cohorts channels window width linked"],
) -> Float[Array, "units width linked"]:
    """dZ'V⁻¹r."""
    _, n_channels, _, width, n_linked = loading_change.shape

    def pull(chunk: Chunk, totals: Array) -> Parts:
        change = chunk.of_cohort(loading_change).reshape(-1, width * n_linked)
        by_slot = chunk.by_channel(totals[:, :, 0], n_channels) @ change
        return Parts(by_unit=by_slot.reshape(-1, width, n_linked))

    return problem.sum_chunks(pull, workspace.slot_totals).by_unit


def _project(
    problem: Problem,
    workspace: Workspace,
    mean: Float[Array, "units width"],
    pulled: Float[Array, "units width linked"],
    loadings: Loadings,
    loading_change: Float[Array, "cohorts channels window width linked"],
    residual_change: Float[Array, "cohorts places places own"],
) -> tuple[Float[Array, "n n"], Float[Array, "fixed_and_y n"], Float[Array, "units width n"]]:
    """F'R⁻¹F, [X, y]'R⁻¹F and Z'R⁻¹F, without forming F.

    Its first columns are d(ZZ')V⁻¹r = dZ û + Z dZ'V⁻¹r, since Z'V⁻¹r = û. They are sums over links,
    so their products are taken over slots, which are fewer than records. The others are dR V⁻¹r.
    """
    n_places, n_own = residual_change.shape[2:]
    _, n_channels, _, width, n_linked = loading_change.shape

    def of_chunk(chunk: Chunk, weighed_residual: Array) -> Parts:
        loading, own_mean = (
            chunk.of_slots(loadings),
            chunk.by_channel(take(mean, chunk.slot_unit), n_channels),
        )
        of_linked = chunk.of_cohort(loading_change).swapaxes(1, 2).reshape(own_mean.shape[1], -1)
        effects = small_matmul(loading, take(pulled, chunk.slot_unit))
        effects += (own_mean @ of_linked).reshape(effects.shape)
        linked = chunk.weigh(workspace.precisions, chunk.spread(effects))

        residual, of_own = weighed_residual[:, :, 0], chunk.of_cohort(residual_change)
        own = (residual @ of_own.reshape(n_places, -1)).reshape(-1, n_places, n_own)
        own = chunk.weigh(workspace.precisions, own)
        corner = of_own.reshape(-1, n_own).T @ _inner(residual, own).reshape(-1, n_own)

        columns, upper, with_data, by_slot = chunk.columns.reshape(residual.size, -1), [], [], []
        for weighed in (linked, own):
            totals, n = chunk.collect(weighed), weighed.shape[-1]
            upper.append(
                of_linked.reshape(-1, n_linked).T @ _inner(own_mean, totals).reshape(-1, n)
            )
            with_data.append(chunk.to_columns.T @ _inner(columns, weighed.reshape(-1, n)))
            by_slot.append(small_matmul(loading.mT, totals))
        return Parts((upper, corner, with_data), jnp.concatenate(by_slot, -1))

    (upper, corner, with_data), rhs, *_ = problem.sum_chunks(of_chunk, workspace.weighed_residual)
    upper = jnp.hstack(upper)
    for k in range(width):  # XLA makes a transposed copy, so not of the whole at once
        upper += pulled[:, k].T @ rhs[:, k]
    return jnp.block([[upper], [upper[:, -n_own:].T, corner]]), jnp.hstack(with_data), rhs


def _inner(narrow: Float[Array, "n k"], wide: Float[Array, "n *rest"]) -> Float[Array, "k _"]:
    return narrow.T @ wide.reshape(len(wide), -1)


def score_changes(
    structure: Structure,
    problem: Problem,
    solver: Solver,
    theta: Theta,
    directions: Directions,
) -> tuple[Directions, Float[Array, "directions fixed"]]:
    """The derivative of the score *through* the E-step, which is minus the observed information.

    The Hessian of Q would hold the moments fixed, and overstate the information (Oakes 1999).
    Also returns the derivative of β̂.
    """

    def scores(theta: Theta) -> tuple[Theta, Array]:
        posterior, _ = e_step(structure, problem, solver, theta)
        return posterior.score, posterior.beta

    return jax.vmap(lambda direction: jax.jvp(scores, (theta,), (direction,))[1])(directions)
