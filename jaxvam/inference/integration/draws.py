"""What is known of β and the effects at each draw of θ: normals, and so a mixture."""

from collections.abc import Iterator
from operator import itemgetter

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxvam.annotations import Tree
from jaxvam.em.estep import e_step
from jaxvam.em.problem import Problem
from jaxvam.engine.batches import count_threads, room_for_e_steps
from jaxvam.engine.engine import Engine
from jaxvam.engine.forms import exact_forms
from jaxvam.inference.effects import Effects
from jaxvam.inference.findings import Sums
from jaxvam.inference.integration.mixture import Mixture
from jaxvam.model.given import Given
from jaxvam.model.structure import Structure
from jaxvam.solvers.base import Solver

DRAWS_A_CALL, MOST_CALLS_AT_ONCE = 8, 16

Thetas = Float[np.ndarray, "draws theta"]


def _at_each(
    structure: Structure, problem: Problem, solver: Solver, thetas: Array
) -> tuple[Given, Tree]:
    """The E-step and its factor, without its score, which is most of its time."""

    def one(theta: Array) -> tuple[Given, Tree]:
        found, workspace = e_step(structure, problem, solver, theta)
        return found.given(theta), workspace.factor

    return jax.lax.map(one, thetas)


def _e_steps(engine: Engine, thetas: Thetas) -> Iterator[tuple[Given, Tree]]:
    """Some draws at a time, stacked. β is on the design's basis."""
    room, sampled = room_for_e_steps(engine), engine.with_beta_integrated()
    size = int(np.clip(room, 1, DRAWS_A_CALL))
    at_once = size * int(np.clip(room // size, 1, MOST_CALLS_AT_ONCE))
    for own in np.split(thetas, range(at_once, len(thetas), at_once)):
        calls = np.resize(own, (-(-len(own) // size), size, own.shape[1]))
        roster, n_threads = (engine.problem, engine.solver), count_threads(engine, size)
        parts = sampled.run_each(_at_each, roster, [(each,) for each in calls], n_threads)
        padded = jax.tree.map(lambda *each: np.concatenate(each), *parts)
        given, factor = jax.tree.map(itemgetter(slice(len(own))), padded)
        yield given.without_padding(engine.design.units), factor


def each_alone(engine: Engine, thetas: Thetas) -> Mixture:
    """Every entry of β, and then `Effects`."""
    design, effects = engine.design, Effects(engine.design.units)
    parts = [
        np.concatenate([design.users_beta(given.beta, given.beta_cov), effects.moments(given)], 2)
        for given, _ in _e_steps(engine, thetas)
    ]
    return Mixture(*np.concatenate(parts, axis=1))


def in_sums(engine: Engine, thetas: Thetas, sums: Sums) -> Mixture:
    design, effects, parts = engine.design, Effects(engine.design.units), []
    offset = 0.0 if sums.fixed is None else sums.fixed @ design.beta_offset
    fixed = None if sums.fixed is None else sums.fixed @ design.beta_basis
    for found in _e_steps(engine, thetas):
        for n in range(len(found[0].theta)):
            given, factor = jax.tree.map(itemgetter(n), found)
            latent = sums.effects @ effects.loadings(given.theta)
            mean, variance = given.moments(latent, fixed, exact_forms(engine, factor, latent))
            if sums.unseen is not None:
                variance += sums.unseen @ effects.new_variances(given.theta)
            parts.append([mean + offset, variance])
    return Mixture(*np.stack(parts, axis=1))
