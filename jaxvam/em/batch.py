"""Many E-steps on one roster at once, each with its own θ and scores."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxvam.annotations import AnyArray
from jaxvam.em.estep import e_step
from jaxvam.em.problem import Problem
from jaxvam.model.structure import Structure
from jaxvam.solvers.base import Solver
from jaxvam.solvers.linalg import take


class Posteriors(NamedTuple):
    loglik: Float[AnyArray, " batch"]
    score: Float[AnyArray, "batch theta"]
    beta: Float[AnyArray, "batch fixed"]
    beta_cov: Float[AnyArray, "batch fixed fixed"]
    mean: Float[AnyArray, "batch units width"]
    own_cov: Float[AnyArray, "batch units width reach"]
    shift: Float[AnyArray, "batch units width fixed"]


def e_steps(
    structure: Structure,
    problem: Problem,
    solver: Solver,
    places: Int[Array, "chunks records places"],
    thetas: Float[Array, "batch theta"],
    scores: Float[Array, "batch scores"],
) -> Posteriors:
    """`places` has the number of the score in each place of the chunks, from 1; or 0."""

    def one(theta: Array, y: Array) -> tuple[Array, ...]:
        rest = problem.chunks.rest.at[..., -1].set(take(jnp.pad(y, (1, 0)), places))
        own = replace(problem, chunks=problem.chunks._replace(rest=rest))
        found, _ = e_step(structure, own, solver, theta)
        latent = (found.mean, found.own_cov, found.solved[:, :, :-1])
        return found.logliks[0], found.score, found.beta, found.beta_cov, *latent

    return Posteriors(*jax.vmap(one)(thetas, scores))
