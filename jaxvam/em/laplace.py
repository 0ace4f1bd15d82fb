"""The E-step of a model with events: Laplace's method over the units' effects.

Near a point, a record's events act as further scores with a precision of their own. So the usual
E-step is repeated until û and β stand still. The log-likelihood is then that of the scores and
events at û, less (û'û + log det H) / 2. As H depends on the events' means, the determinant *tilts*
the equations of β and θ.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxvam.annotations import AnyArray, Tree
from jaxvam.em import events
from jaxvam.em.estep import (
    Equations,
    EStep,
    Solved,
    Workspace,
    of_scores,
    own_blocks,
    solve_equations,
)
from jaxvam.em.event_chunks import EventChunk
from jaxvam.em.events import Latent, Tables
from jaxvam.em.moments import Side, reduce_to_moments
from jaxvam.em.problem import Parts, Problem
from jaxvam.em.q import Theta, q_function
from jaxvam.model.structure import Structure
from jaxvam.solvers.base import Blocks, Signs, Solver
from jaxvam.solvers.cg.solver import DATA_TOLERANCE
from jaxvam.solvers.linalg import small_matmul, sum_by, take

# The length of a last move, in standard errors. What it leaves is some twenty times less.
SETTLED = {"exact": 1e-3, "cg": 0.5}
MOST_MOVES, LEAN_TOLERANCE = 60, 1e-3

Beta = Float[Array, " fixed"]


class Mode(NamedTuple):
    """Where the search for û and β begins."""

    latent: Float[AnyArray, "units width"]
    beta: Float[AnyArray, " fixed"]
    solved: Float[AnyArray, "units width fixed_and_y"]  # CG's warm start
    slack: Float[AnyArray, ""]  # the search may end with a move of this share of its first


class Move(NamedTuple):
    end: Mode
    found: Solved
    tilt: Latent  # the derivative of −log det H / 2 in u
    logliks: Float[Array, " probes"]
    length: Float[Array, ""]
    enough: Float[Array, ""]  # the length at which to stop
    number: Array


def laplace_step(
    structure: Structure,
    problem: Problem,
    solver: Solver,
    theta: Theta,
    no_beta: None,
    start: Mode,
    signs: Signs | None = None,
) -> tuple[EStep, Workspace]:
    """In place of `e_step`. The log-likelihood is NaN if no mode is found."""
    tables = events.tables_at(structure, problem.patterns, theta)
    scores = of_scores(structure, problem, theta)

    def move(at: Tree, enough: Array, number: Array) -> Move:
        equations = _with_events(problem, tables, scores.equations, at.latent, at.beta)
        found = solve_equations(problem, solver, equations, at.solved, signs)
        tilt, of_beta = _tilts(problem, tables, found.inverse[0], at.latent, at.beta)
        shift = found.solved[:, :, :-1]
        pull = found.gram[:-1, -1] + of_beta - jnp.tensordot(tilt, shift, 2)
        beta = found.beta_cov @ pull
        to_residual = jnp.append(-beta, 1.0)
        latent = found.solved @ to_residual
        change, beta_change = latent - at.latent, beta - at.beta
        deviance = scores.deviance + found.logdets + to_residual @ found.gram @ to_residual
        logliks = -deviance / 2 + (tilt * change).sum() + of_beta @ beta_change
        length = jnp.sqrt((change**2).sum() + beta_change @ found.gram[:-1, :-1] @ beta_change)
        enough = jnp.where(number == 0, jnp.maximum(enough, at.slack * length), enough)
        end = Mode(latent, beta, found.solved, at.slack)
        return Move(end, found, tilt, logliks, length, enough, number + 1)

    move = jax.jit(move)  # so that finding the shapes does not trace it twice
    settled = jnp.array(SETTLED["exact" if signs is None else "cg"], float)
    blank = jax.tree.map(jnp.zeros_like, move.eval_shape(start, settled, jnp.zeros((), int)))
    last = lax.while_loop(
        lambda now: (now.length > now.enough) & (now.number < MOST_MOVES),
        lambda now: move(now.end, now.enough, now.number),
        blank._replace(end=start, length=jnp.inf, enough=settled),
    )
    (latent, beta, solved, _), found = last.end, last.found
    lean, solve_error = solver.solve(found.factor, last.tilt[:, :, None], LEAN_TOLERANCE)
    score, _, kept = _scores(structure, problem, theta, latent, beta, found.inverse, lean[:, :, 0])
    posterior = EStep(
        logliks=jnp.where(last.length <= last.enough, last.logliks, jnp.nan),
        score=score,
        beta=beta,
        beta_score=jnp.zeros_like(beta),
        beta_cov=found.beta_cov,
        stated_cov=found.beta_cov,
        x_gram=found.plain_gram[:-1, :-1],
        mean=latent,
        unit_cov=own_blocks(problem, found.inverse),
        solved=solved,
        moments=None,
        loglik_error=last.length**2,
        solve_error=jnp.maximum(found.solve_error, solve_error),
    )
    return posterior, Workspace(found.factor, scores.precisions, *kept)


def _with_events(
    problem: Problem, tables: Tables, scores: Equations | None, latent: Latent, beta: Beta
) -> Equations:
    """With the events' log-probability as a quadratic about this point."""
    assert problem.events is not None
    nodes = problem.events.nodes

    def of_chunk(chunk: EventChunk, _: None) -> Parts:
        rows, (columns, wide) = events.rows_of(chunk, tables), events.columns_of(chunk, tables)
        means = events.means_of(chunk, rows, tables, latent, beta)
        value, slope, precision = events.local_at(chunk, tables.shared, nodes, means)
        working = slope + (precision * means[:, None]).sum(-1)  # joins the column of y
        weighed = jnp.concatenate([small_matmul(precision, columns), working[:, :, None]], -1)
        upper = columns.reshape(-1, len(wide)).T @ weighed.reshape(-1, len(wide) + 1)
        constant = ((slope + working) * means).sum() - 2 * value.sum()
        gram = jnp.vstack([upper, jnp.append(upper[:, -1], constant)])
        wide = jnp.vstack([wide, jnp.eye(wide.shape[1])[-1]])
        rhs = events.collected(chunk, rows, weighed) @ problem.in_bundles(wide, chunk.cohort)
        pulled = small_matmul(take(precision, chunk.record), rows)
        blocks = small_matmul(take(rows, chunk.row).mT, take(pulled, chunk.column))
        return Parts(wide.T @ gram @ wide, rhs, by_pair=blocks * (chunk.times > 0)[:, None, None])

    found = problem.sum_events(of_chunk)
    own = Equations(found.summed, found.by_unit, (found.by_pair,))
    return own if scores is None else jax.tree.map(jnp.add, scores, own)


def _tilts(
    problem: Problem, tables: Tables, inverse: Array, latent: Latent, beta: Beta
) -> tuple[Latent, Beta]:
    """The derivatives of −log det H / 2 in u and in β."""
    assert problem.events is not None
    nodes = problem.events.nodes

    def of_chunk(chunk: EventChunk, _: None) -> Parts:
        rows, (columns, wide) = events.rows_of(chunk, tables), events.columns_of(chunk, tables)
        spread = events.mean_covariance(chunk, rows, inverse)

        def determinant(means: Array) -> Array:
            precision = events.local_at(chunk, tables.shared, nodes, means).precision
            return -(precision * spread).sum() / 2

        tilt = jax.grad(determinant)(events.means_of(chunk, rows, tables, latent, beta))
        of_beta = (tilt[:, :, None] * columns).sum((0, 1)) @ wide[:, :-1]
        return Parts(of_beta, events.collected(chunk, rows, tilt[:, :, None])[:, :, 0])

    found = problem.sum_events(of_chunk)
    return found.by_unit, found.summed


def _scores(
    structure: Structure,
    problem: Problem,
    theta: Theta,
    latent: Latent,
    beta: Beta,
    inverse: Blocks,
    lean: Latent,
) -> tuple[Theta, Beta, tuple]:
    """Of θ and of β; and the scores' V⁻¹r, by record and by slot.

    They are the gradient of ℓ(û) − tr(H⁻¹H) / 2 + lean'∂ℓ/∂u, with û, H⁻¹ and `lean` held. That
    is H⁻¹ times the tilt, and the last term allows for the move of û.
    """
    assert problem.events is not None
    nodes = problem.events.nodes
    tables, to_theta = jax.vjp(partial(events.tables_at, structure, problem.patterns), theta)

    def of_chunk(chunk: EventChunk, _: None) -> Parts:
        def height(tables: Tables, beta: Beta) -> Array:
            rows = events.rows_of(chunk, tables)
            means = events.means_of(chunk, rows, tables, latent, beta)
            value, slope, precision = events.local_at(chunk, tables.shared, nodes, means)
            moved = events.received(chunk, rows, lean[:, :, None])[:, :, 0]
            spread = events.mean_covariance(chunk, rows, inverse[0])
            return value.sum() + (slope * moved).sum() - (precision * spread).sum() / 2

        return Parts(jax.grad(height, (0, 1))(tables, beta))

    of_tables, beta_score = problem.sum_events(of_chunk).summed
    (score,), scores = to_theta(of_tables), of_scores(structure, problem, theta)
    if scores.equations is None:
        return score, beta_score, (None, None)
    # The scores' part is Q's, for a posterior with the mean û + lean.
    (band,), (gram, rhs, _) = problem.bands, scores.equations
    spread = inverse[0] - take(lean, band.row)[:, :, None] * take(lean, band.column)[:, None]
    to_residual, leaning = jnp.append(-beta, 1.0)[:, None], (latent + lean)[:, :, None]
    side = Side(to_residual, leaning)
    moments, kept, _ = reduce_to_moments(
        problem, scores.precisions, scores.loadings, (spread,), side, side
    )
    score += jax.grad(q_function, argnums=2)(structure, problem.patterns, theta, moments)
    rhs = rhs if problem.shared_rhs is None else problem.shared_rhs.untied(rhs)
    of_effects = jnp.tensordot(rhs, leaning, ([0, 1], [0, 1]))
    return score, beta_score + (gram @ to_residual - of_effects)[:-1, 0], kept


def laplace_changes(
    structure: Structure,
    problem: Problem,
    solver: Solver,
    factor: Tree,
    theta: Theta,
    mode: Mode,
    directions: Float[Array, "directions theta_and_fixed"],
) -> Float[Array, "directions theta_and_fixed"]:
    """The derivative of the scores of θ and β, with û following. `factor` is that at the mode."""

    def solved(blocks: Blocks, rhs: Latent) -> Latent:
        def solve(_: Callable, rhs: Array) -> Array:
            return solver.solve(factor, rhs[:, :, None], DATA_TOLERANCE).value[:, :, 0]

        return lax.custom_linear_solve(
            partial(_times_h, problem, blocks[0]), rhs, solve, symmetric=True
        )

    def scores(both: Array) -> Array:
        theta, beta = jnp.split(both, [structure.size])
        tables = events.tables_at(structure, problem.patterns, theta)
        with_events = partial(
            _with_events, problem, tables, of_scores(structure, problem, theta).equations
        )
        # From the mode, one Newton step has the mode's derivative.
        _, rhs, blocks = with_events(jnp.asarray(mode.latent), beta)
        rhs = rhs if problem.shared_rhs is None else problem.shared_rhs.untied(rhs)
        latent = solved(blocks, rhs @ jnp.append(-beta, 1.0))
        blocks = with_events(latent, beta).blocks
        inverse = solver.invert(blocks, jnp.zeros_like(latent)[:, :, None], None, None).inverse
        lean = solved(blocks, _tilts(problem, tables, inverse[0], latent, beta)[0])
        return jnp.concatenate(_scores(structure, problem, theta, latent, beta, inverse, lean)[:2])

    at = jnp.concatenate([theta, mode.beta])
    return jax.vmap(lambda direction: jax.jvp(scores, (at,), (direction,))[1])(directions)


def _times_h(problem: Problem, blocks: Float[Array, "pairs width width"], x: Latent) -> Latent:
    (band,) = problem.bands
    half = blocks * jnp.where(band.row == band.column, 0.5, 1.0)[:, None, None]
    below = sum_by(band.row, (half * take(x, band.column)[:, None]).sum(2), len(x))
    return x + below + sum_by(band.column, (half * take(x, band.row)[:, :, None]).sum(1), len(x))
