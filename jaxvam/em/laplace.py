"""The E-step of a model with events: Laplace's method over the units' effects.

Near a point, a record's events act as further scores with a precision of their own. So the usual
E-step is repeated, as Newton's method, until û and β stand still at the *mode*. The log-likelihood
is then that of the scores and events at û, less (û'û + log det H) / 2.

H depends on the events' means, and so on u and β. The derivative of −log det H / 2 in either is its
*tilt*, and enters the equations of β and θ. docs/method.md derives them, under "Events".

For an outcome that is a number, the log-density is quadratic and has no tilt. So the first step
ends at the mode, and the log-likelihood is exact.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxvam.annotations import AnyArray, Tree
from jaxvam.em import estep
from jaxvam.em.estep import Equations, EStep, Workspace, form_equations
from jaxvam.em.event_chunks import EventChunk
from jaxvam.em.events import Latent, Predictor, Tables, log_probability, tables_at
from jaxvam.em.moments import Side, reduce_to_moments
from jaxvam.em.problem import ChunkSums, Problem
from jaxvam.em.q import Theta, q_function
from jaxvam.model.structure import Structure
from jaxvam.solvers.base import Blocks, Signs, Solver
from jaxvam.solvers.cg.solver import DATA_TOLERANCE
from jaxvam.solvers.linalg import cross_product, small_matmul, symmetric_blocks_times, take

# The length of a last Newton step, in standard errors. The error left is some 20 times less.
SETTLED = {"exact": 1e-3, "cg": 0.5}
MOST_STEPS = 60
ADJOINT_TOLERANCE = 1e-3

Beta = Float[Array, " fixed"]


class Mode(NamedTuple):
    """A point on the way to the mode, from which the search for it can begin."""

    latent: Float[AnyArray, "units width"]
    beta: Float[AnyArray, " fixed"]
    solved: Float[AnyArray, "units width fixed_and_y"]  # CG's warm start
    slack: Float[AnyArray, ""]  # the search may end with a step of this share of its first


class _NewtonStep(NamedTuple):
    end: Mode
    system: estep.Solved
    tilt: Latent
    logliks: Float[Array, " probes"]
    length: Float[Array, ""]  # in standard errors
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
    """Stand in for `e_step`, searching from `start`. With no mode, the log-likelihood is NaN."""
    tables = tables_at(structure, problem.patterns, theta)
    scores = form_equations(structure, problem, theta)

    @jax.jit  # so that finding the shapes does not trace it twice
    def newton_step(point: Tree, enough: Array, number: Array) -> _NewtonStep:
        equations = _add_events(problem, tables, scores.equations, point.latent, point.beta)
        system = estep.solve_equations(solver, equations, point.solved, signs)
        gram, solved = system.gram, system.solved
        tilt, beta_tilt = _tilts(problem, tables, system.inverse[0], point.latent, point.beta)
        through_latent = jnp.tensordot(tilt, solved[:, :, :-1], 2)
        beta = system.beta_cov @ (gram[:-1, -1] + beta_tilt - through_latent)
        to_residual = jnp.append(-beta, 1.0)
        latent = solved @ to_residual
        change, beta_change = latent - point.latent, beta - point.beta
        deviance = scores.deviance + system.logdets + to_residual @ gram @ to_residual
        logliks = -deviance / 2 + (tilt * change).sum() + beta_tilt @ beta_change
        length = jnp.sqrt((change**2).sum() + beta_change @ gram[:-1, :-1] @ beta_change)
        if structure.probit and structure.probit.is_number:
            length = jnp.zeros_like(length)  # no way is left to go
        enough = jnp.where(number == 0, jnp.maximum(enough, point.slack * length), enough)
        end = Mode(latent, beta, solved, point.slack)
        return _NewtonStep(end, system, tilt, logliks, length, enough, number + 1)

    settled = jnp.array(SETTLED["exact" if signs is None else "cg"], float)
    blank = jax.tree.map(jnp.zeros_like, newton_step.eval_shape(start, settled, jnp.zeros((), int)))
    last = lax.while_loop(
        lambda step: (step.length > step.enough) & (step.number < MOST_STEPS),
        lambda step: newton_step(step.end, step.enough, step.number),
        blank._replace(end=start, length=jnp.inf, enough=settled),
    )
    latent, beta, solved, _ = last.end
    system = last.system
    adjoint, solve_error = solver.solve(system.factor, last.tilt[:, :, None], ADJOINT_TOLERANCE)
    score, _, residuals = _gradients(
        structure, problem, theta, latent, beta, system.inverse, adjoint[:, :, 0]
    )
    posterior = EStep(
        logliks=jnp.where(last.length <= last.enough, last.logliks, jnp.nan),
        score=score,
        beta=beta,
        beta_score=jnp.zeros_like(beta),
        beta_cov=system.beta_cov,
        stated_cov=system.beta_cov,
        x_gram=system.x_gram,
        mean=latent,
        unit_cov=estep.unit_covariances(problem, system.inverse),
        solved=solved,
        moments=None,
        loglik_error=last.length**2,
        solve_error=jnp.maximum(system.solve_error, solve_error),
    )
    return posterior, Workspace(system.factor, scores.precisions, *residuals)


def _add_events(
    problem: Problem, tables: Tables, scores: Equations | None, latent: Latent, beta: Beta
) -> Equations:
    """Add to the scores' equations the events' log-probability, as a quadratic about this point."""

    def sum_chunk(chunk: EventChunk) -> ChunkSums:
        predictor = Predictor(chunk, tables)
        columns, jacobian = predictor.columns, predictor.jacobian
        means = predictor.means(latent, beta)
        value, slope, precision = log_probability(chunk, tables.spread, problem.events.nodes, means)
        # The working response of a GLM, times its precision, is one more local column of y.
        working = slope + (precision * means[:, None]).sum(-1)
        weighted = jnp.concatenate([small_matmul(precision, columns), working[:, :, None]], -1)
        upper = cross_product(columns, weighted)
        constant = ((slope + working) * means).sum() - 2 * value.sum()
        gram = jnp.vstack([upper, jnp.append(upper[:, -1], constant)])
        to_columns = jnp.vstack([predictor.to_columns, jnp.eye(len(beta) + 1)[-1]])
        rhs = predictor.j_transpose_times(weighted) @ to_columns
        weighted_jacobian = small_matmul(take(precision, chunk.record), jacobian)
        blocks = small_matmul(take(jacobian, chunk.row).mT, take(weighted_jacobian, chunk.column))
        blocks *= (chunk.multiplicity > 0)[:, None, None]
        return ChunkSums(to_columns.T @ gram @ to_columns, by_unit=rhs, by_pair=blocks)

    sums = problem.sum_events(sum_chunk)
    events = Equations(sums.total, sums.by_unit, (sums.by_pair,))
    return events if scores is None else jax.tree.map(jnp.add, scores, events)


def _tilts(
    problem: Problem, tables: Tables, inverse: Array, latent: Latent, beta: Beta
) -> tuple[Latent, Beta]:
    """Return the derivatives of −log det H / 2 in u and in β, given the blocks of H⁻¹."""

    def sum_chunk(chunk: EventChunk) -> ChunkSums:
        predictor = Predictor(chunk, tables)
        covariance = predictor.mean_covariance(inverse)

        def half_trace(means: Array) -> Array:  # it changes as −log det H / 2 does
            precision = log_probability(chunk, tables.spread, problem.events.nodes, means).precision
            return -(precision * covariance).sum() / 2

        tilt = jax.grad(half_trace)(predictor.means(latent, beta))[:, :, None]
        beta_tilt = (tilt * predictor.columns).sum((0, 1)) @ predictor.to_columns[:, :-1]
        return ChunkSums(beta_tilt, by_unit=predictor.j_transpose_times(tilt)[:, :, 0])

    sums = problem.sum_events(sum_chunk)
    return sums.by_unit, sums.total


def _gradients(
    structure: Structure,
    problem: Problem,
    theta: Theta,
    latent: Latent,
    beta: Beta,
    inverse: Blocks,
    adjoint: Latent,
) -> tuple[Theta, Beta, tuple]:
    """Return the log-likelihood's gradients in θ and in β, and V⁻¹r for the `Workspace`.

    They are the gradients of ℓ(û) − tr(H⁻¹H) / 2 + adjoint'∂ℓ/∂u, with û, H⁻¹ and the adjoint held.
    The adjoint is H⁻¹ times the tilt, and its term allows for the move of û.
    """
    tables, pull_back = jax.vjp(partial(tables_at, structure, problem.patterns), theta)

    def sum_chunk(chunk: EventChunk) -> ChunkSums:
        def objective(tables: Tables, beta: Beta) -> Array:
            predictor = Predictor(chunk, tables)
            means = predictor.means(latent, beta)
            local = log_probability(chunk, tables.spread, problem.events.nodes, means)
            move = (local.slope * predictor.j_times(adjoint)).sum()
            trace = (local.precision * predictor.mean_covariance(inverse[0])).sum()
            return local.value.sum() + move - trace / 2

        return ChunkSums(jax.grad(objective, (0, 1))(tables, beta))

    tables_score, beta_score = problem.sum_events(sum_chunk).total
    (score,) = pull_back(tables_score)
    _, equations, loadings, precisions = form_equations(structure, problem, theta)
    if equations is None:
        return score, beta_score, (None, None)
    # The scores' part is Q's, for the mean û + adjoint and the covariance H⁻¹ − adjoint adjoint'.
    (band,) = problem.bands
    outer = take(adjoint, band.row)[:, :, None] * take(adjoint, band.column)[:, None]
    side = Side(jnp.append(-beta, 1.0)[:, None], (latent + adjoint)[:, :, None])
    moments, residuals, _ = reduce_to_moments(
        problem, precisions, loadings, (inverse[0] - outer,), side, side
    )
    score += jax.grad(q_function, argnums=2)(structure, problem.patterns, theta, moments)
    of_effects = jnp.tensordot(equations.rhs, side.latent, ([0, 1], [0, 1]))
    return score, beta_score + (equations.gram @ side.to_residual - of_effects)[:-1, 0], residuals


def laplace_changes(
    structure: Structure,
    problem: Problem,
    solver: Solver,
    factor: Tree,
    theta: Theta,
    mode: Mode,
    directions: Float[Array, "directions theta_and_fixed"],
) -> Float[Array, "directions theta_and_fixed"]:
    """Return the derivative of the gradient in (θ, β) along each direction, with û following.

    This is minus the observed information. `factor` is the solver's at the `mode`.
    """
    (band,) = problem.bands

    def solve_h(blocks: Blocks, rhs: Latent) -> Latent:
        """Solve with the factor in hand, but with derivatives that follow H = I + `blocks`."""

        def times_h(x: Latent) -> Latent:
            product = symmetric_blocks_times(band.row, band.column, blocks[0], x[..., None])
            return x + product[..., 0]

        def solve(_: Callable, rhs: Array) -> Array:
            return solver.solve(factor, rhs[:, :, None], DATA_TOLERANCE).value[:, :, 0]

        return lax.custom_linear_solve(times_h, rhs, solve, symmetric=True)

    def gradient(theta_and_beta: Array) -> Array:
        theta, beta = jnp.split(theta_and_beta, [structure.size])
        tables = tables_at(structure, problem.patterns, theta)
        scores = form_equations(structure, problem, theta).equations
        # From the mode, one Newton step has the mode's derivative.
        _, rhs, blocks = _add_events(problem, tables, scores, jnp.asarray(mode.latent), beta)
        latent = solve_h(blocks, rhs @ jnp.append(-beta, 1.0))
        blocks = _add_events(problem, tables, scores, latent, beta).blocks
        inverse = solver.invert(blocks, jnp.zeros_like(latent)[:, :, None], None, None).inverse
        adjoint = solve_h(blocks, _tilts(problem, tables, inverse[0], latent, beta)[0])
        gradients = _gradients(structure, problem, theta, latent, beta, inverse, adjoint)
        return jnp.concatenate(gradients[:2])

    point = jnp.concatenate([theta, mode.beta])
    return jax.vmap(lambda direction: jax.jvp(gradient, (point,), (direction,))[1])(directions)
