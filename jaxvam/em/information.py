"""The information about θ along given directions: average, or observed.

The average information is F'PF / 2, where F has a column (dV)V⁻¹r for each direction, and P is V⁻¹
with X projected out. A direction moves either the loadings or R, and those of the loadings come
first. For them, F = Z dZ'V⁻¹r + dZ û, since Z'V⁻¹r = û; we call dZ'V⁻¹r the *pull* on the latent
vectors. For the others, F = dR V⁻¹r.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxvam.annotations import AnyArray, Tree
from jaxvam.em.chunks import Chunk, of_cohort
from jaxvam.em.estep import EStep, Workspace, e_step
from jaxvam.em.event_information import EventChanges, Products
from jaxvam.em.patterns import Loadings
from jaxvam.em.problem import ChunkSums, Problem
from jaxvam.em.q import Theta
from jaxvam.model.structure import Structure
from jaxvam.solvers.base import Solver, Vectors
from jaxvam.solvers.linalg import cross_product, small_matmul, take, with_derivatives

NUMBERS_AT_ONCE = 4_000_000
COLUMN_STEP = 8  # sparse products are quickest for multiples of so many columns

Directions = Float[Array, "directions theta"]
LoadingChange = Float[Array, "cohorts channels window width loading"]
ResidualChange = Float[Array, "cohorts places places residual"]
Pull = Float[Array, "units width loading"]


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
    """Return the average information F'PF / 2, from the E-step at θ and one solve per direction.

    It is the mean of the observed and the expected information wherever V is linear in the
    parameters (Gilmour, Thompson and Cullis 1995). With events it is (F + G)'P(F + G) − F'PF / 2;
    see `em.event_information`. `tolerance` is that of CG's solves.
    """
    problem = problem.of_residuals() if problem.is_lean else problem
    n = len(directions)
    n_loading = n - sum(block.n_free for block in structure.residual.blocks)
    events = None
    if structure.probit:
        events = EventChanges(structure, problem, theta, posterior, directions, n_loading)
    pull: Tree = events.latent_pull() if events else 0.0
    products: Tree = None
    if structure.has_scores:
        loadings_at = partial(problem.patterns.loadings_at, structure)
        loadings, change = with_derivatives(loadings_at, theta, directions[:n_loading])
        of_r = _residual_changes(structure, problem, theta, directions[n_loading:])
        pull += _latent_pull(problem, workspace, change)
        products = _products(problem, workspace, posterior.mean, pull, loadings, change, *of_r)
    to_directions = np.eye(n)  # adds each direction's columns of F and G
    if events:
        products = _add_products(products, events.products(pull), n_loading, n)
        to_directions = np.vstack([to_directions, to_directions[n - events.n_means :]])

    gram, with_data, rhs = products
    through_h, solve_error = _solved_gram(solver, workspace.factor, rhs, tolerance)
    f_v_x = (with_data - jnp.tensordot(posterior.solved, rhs, ([0, 1], [0, 1])))[:-1].T  # F'V⁻¹X
    beta_change = -f_v_x @ posterior.beta_cov
    f_p_f = gram - through_h + beta_change @ f_v_x.T
    matrix = to_directions.T @ f_p_f @ to_directions - f_p_f[:n, :n] / 2
    x_r_f = with_data[:-1] @ to_directions
    f_r_f = (gram @ to_directions).T @ to_directions
    overlap = jnp.block([[f_r_f, x_r_f.T], [x_r_f, posterior.x_gram]])
    beta_change = to_directions.T @ beta_change
    return AverageInformation((matrix + matrix.T) / 2, beta_change, overlap, solve_error)


def _residual_changes(
    structure: Structure, problem: Problem, theta: Theta, directions: Directions
) -> list[ResidualChange]:
    """Return the derivatives of R, and those of its part that precision weights do not divide."""
    parts = (structure.residual.covariance, structure.residual.student_covariance)
    changes = (with_derivatives(partial(part, xp=jnp), theta, directions)[1] for part in parts)
    return list(map(problem.patterns.in_places, changes))


def _add_products(scores: Products | None, events: Products, n_loading: int, n: int) -> Products:
    """Add the scores' and the events' products, on F's `n` columns and then G's.

    The events lack R's columns of F, and the scores lack all of G.
    """
    if scores is None:
        return events
    identity = np.eye(n + len(events.gram) - n_loading)

    def embed(products: Products, places: np.ndarray) -> Products:
        gram, with_data, rhs = (matrix @ places for matrix in products)
        return Products(places.T @ gram, with_data, rhs)

    event_places = np.delete(identity, slice(n_loading, n), 0)
    return jax.tree.map(jnp.add, embed(scores, identity[:n]), embed(events, event_places))


def _solved_gram(
    solver: Solver, factor: Tree, rhs: Vectors, tolerance: Float[AnyArray, ""]
) -> tuple[Float[Array, "columns columns"], Float[Array, ""]]:
    """Return rhs'H⁻¹rhs and the solves' error. A large `rhs` is solved some columns at a time."""
    n_units, width, n_columns = rhs.shape
    n_steps = max(1, NUMBERS_AT_ONCE // (COLUMN_STEP * n_units * width))
    size = min(n_columns, COLUMN_STEP * n_steps)

    def gram_rows(batch: Array) -> tuple[Array, Array]:
        solved, solve_error = solver.solve(factor, batch, tolerance)
        return cross_product(solved, rhs), solve_error

    if size == n_columns:
        return gram_rows(rhs)
    # The last batch overlaps the one before, so that all have one shape.
    starts = np.arange(0, n_columns, size).clip(max=n_columns - size)
    rows, errors = lax.map(lambda n: gram_rows(lax.dynamic_slice_in_dim(rhs, n, size, -1)), starts)
    distinct = np.unique(starts[:, None] + np.arange(size), return_index=True)[1]
    return rows.reshape(-1, n_columns)[distinct], errors.max()


def _latent_pull(problem: Problem, workspace: Workspace, loading_change: LoadingChange) -> Pull:
    """Return the scores' part of dZ'V⁻¹r."""
    _, n_channels, _, width, n_loading = loading_change.shape

    def sum_chunk(chunk: Chunk, slot_totals: Array) -> ChunkSums:
        change = of_cohort(loading_change, chunk.cohort).reshape(-1, width * n_loading)
        by_slot = chunk.by_channel(slot_totals[:, :, 0], n_channels) @ change
        return ChunkSums(by_unit=by_slot.reshape(-1, width, n_loading))

    return problem.sum_chunks(sum_chunk, workspace.slot_totals).by_unit


def _products(
    problem: Problem,
    workspace: Workspace,
    mean: Float[Array, "units width"],
    pull: Pull,
    loadings: Loadings,
    loading_change: LoadingChange,
    residual_change: ResidualChange,
    undivided_change: ResidualChange,
) -> Products:
    """Return the scores' F'R⁻¹F, [X, y]'R⁻¹F and Z'R⁻¹F, a chunk at a time.

    F's loading columns are sums over links, so their products are taken over slots, which are
    fewer than records. They make the `upper` rows of F'R⁻¹F, and R's columns its `corner`.
    """
    n_places, n_residual = residual_change.shape[2:]
    _, n_channels, _, width, n_loading = loading_change.shape

    def times(dr: Array, residual: Array) -> Float[Array, "records places residual"]:
        return (residual @ dr.reshape(n_places, -1)).reshape(-1, n_places, n_residual)

    def sum_chunk(chunk: Chunk, weighted_residual: Array) -> ChunkSums:
        slot_loadings = chunk.slot_loadings(loadings)
        slot_mean = chunk.by_channel(take(mean, chunk.slot_unit), n_channels)
        dl = of_cohort(loading_change, chunk.cohort).swapaxes(1, 2).reshape(n_channels * width, -1)
        effects = small_matmul(slot_loadings, take(pull, chunk.slot_unit))
        effects += (slot_mean @ dl).reshape(effects.shape)
        of_loadings = chunk.weigh(workspace.precisions, chunk.spread(effects))  # R⁻¹F

        residual = weighted_residual[:, :, 0]
        dr = of_cohort(residual_change, chunk.cohort)
        if problem.patterns.weights is None:
            of_r = chunk.weigh(workspace.precisions, times(dr, residual))  # R⁻¹F
            corner = cross_product(dr.reshape(-1, n_residual), _sum_of_outer(residual, of_r))
        else:  # see `model.noise.weighted`
            scale = take(problem.patterns.weights, chunk.pattern) ** -0.5
            undivided = of_cohort(undivided_change, chunk.cohort)
            f = times(dr - undivided, scale * residual) * scale[:, :, None]
            f += times(undivided, residual)
            of_r = chunk.weigh(workspace.precisions, f)
            corner = cross_product(f, of_r)

        columns = chunk.columns
        upper, with_data, by_slot = [], [], []
        for weighted in (of_loadings, of_r):
            totals = chunk.collect(weighted)
            upper.append(cross_product(dl.reshape(-1, n_loading), _sum_of_outer(slot_mean, totals)))
            with_data.append(chunk.to_columns.T @ cross_product(columns, weighted))
            by_slot.append(small_matmul(slot_loadings.mT, totals))
        return ChunkSums((upper, corner, with_data), by_unit=jnp.concatenate(by_slot, -1))

    sums = problem.sum_chunks(sum_chunk, workspace.weighted_residual)
    upper, corner, with_data = sums.total
    upper = jnp.hstack(upper)  # so far only (dZ û)'R⁻¹F; now add (Z pull)'R⁻¹F
    for k in range(width):  # XLA makes a transposed copy, so not of the whole at once
        upper += pull[:, k].T @ sums.by_unit[:, k]
    gram = jnp.block([[upper], [upper[:, -n_residual:].T, corner]])
    return Products(gram, jnp.hstack(with_data), sums.by_unit)


def _sum_of_outer(a: Float[Array, "n i"], b: Float[Array, "n j k"]) -> Float[Array, "_ k"]:
    """Return Σₙ a[n, i] b[n, j, k], with a row for each i and j."""
    return (a.T @ b.reshape(len(b), -1)).reshape(-1, b.shape[-1])


def score_changes(
    structure: Structure, problem: Problem, solver: Solver, theta: Theta, directions: Directions
) -> tuple[Directions, Float[Array, "directions fixed"]]:
    """Return the derivatives of the gradient and of β̂ along each direction, through the E-step.

    The gradient's derivative is minus the observed information. The Hessian of Q would hold the
    moments fixed, and overstate the information (Oakes 1999).
    """

    def score_and_beta(theta: Theta) -> tuple[Theta, Array]:
        posterior, _ = e_step(structure, problem, solver, theta)
        return posterior.score, posterior.beta

    along = partial(jax.jvp, score_and_beta, (theta,))
    return jax.vmap(lambda direction: along((direction,))[1])(directions)
