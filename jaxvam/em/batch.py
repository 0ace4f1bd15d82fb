"""Many E-steps on one problem at once, each with its own θ and its own scores y."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxvam.em.estep import e_step
from jaxvam.em.information import average_information
from jaxvam.em.problem import Problem
from jaxvam.model.given import Given
from jaxvam.model.structure import Structure
from jaxvam.solvers.base import Solver
from jaxvam.solvers.linalg import take


def e_steps(
    structure: Structure,
    problem: Problem,
    solver: Solver,
    places: Int[Array, "chunks records places"],
    thetas: Float[Array, "batch theta"],
    scores: Float[Array, "batch scores"],
    directions: Float[Array, "batch directions theta"],
) -> tuple[Array, Array, Array, Given]:
    """Return each log-likelihood, its gradient, its average information and the posterior.

    `places` has the number of the score in each place of the chunks, from 1, or 0 for none.
    The solver must be exact.
    """

    def one(theta: Array, y: Array, directions: Array) -> tuple:
        rest = problem.chunks.rest.at[..., -1].set(take(jnp.pad(y, (1, 0)), places))
        with_y = replace(problem, chunks=problem.chunks._replace(rest=rest))
        posterior, workspace = e_step(structure, with_y, solver, theta)
        average = average_information(
            structure, with_y, solver, workspace, theta, posterior, directions, jnp.zeros(())
        )
        return posterior.logliks[0], posterior.score, average.matrix, posterior.given(theta)

    return jax.vmap(one)(thetas, scores, directions)
