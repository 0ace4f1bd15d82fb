"""Many E-steps on one roster at once, each with its own θ and scores."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxvam.em.estep import e_step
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
) -> tuple[Float[Array, " batch"], Float[Array, "batch theta"], Given]:
    """The log-likelihoods, their scores, and the rest.

    `places` has the number of the score in each place of the chunks, from 1; or 0.
    """

    def one(theta: Array, y: Array) -> tuple[Array, Array, Given]:
        rest = problem.chunks.rest.at[..., -1].set(take(jnp.pad(y, (1, 0)), places))
        own = replace(problem, chunks=problem.chunks._replace(rest=rest))
        found, _ = e_step(structure, own, solver, theta)
        return found.logliks[0], found.score, found.given(theta)

    return jax.vmap(one)(thetas, scores)
