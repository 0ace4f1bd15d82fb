"""What is known of β and the effects at each draw of θ: normals, and so a mixture."""

from collections.abc import Iterator
from operator import itemgetter
from typing import NamedTuple, cast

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
from jaxvam.inference.effects import Effects, Latent, prediction_cov
from jaxvam.inference.findings import Sums
from jaxvam.inference.integration.mixture import Mixture
from jaxvam.inference.sums import Given, through_beta
from jaxvam.model.structure import Structure
from jaxvam.solvers.base import Solver

DRAWS_A_CALL, MOST_CALLS_AT_ONCE = 8, 16

Thetas = Float[np.ndarray, "draws theta"]


class _Found(NamedTuple):
    given: Given
    own_cov: Float[np.ndarray, "draws units width reach"]
    factor: Tree


def _at_each(structure: Structure, problem: Problem, solver: Solver, thetas: Array) -> _Found:
    """The E-step without its score, which is most of its time."""

    def one(theta: Array) -> Tree:
        found, workspace = e_step(structure, problem, solver, theta)
        given: Tree = (theta, found.beta, found.beta_cov, found.mean, found.solved[:, :, :-1])
        return _Found(Given(*given), cast(np.ndarray, found.own_cov), workspace.factor)

    return jax.lax.map(one, thetas)


def _e_steps(engine: Engine, thetas: Thetas) -> Iterator[_Found]:
    """Some draws at a time, stacked. β is on the design's basis."""
    room, sampled = room_for_e_steps(engine), engine.with_beta_integrated()
    size = int(np.clip(room, 1, DRAWS_A_CALL))
    at_once = size * int(np.clip(room // size, 1, MOST_CALLS_AT_ONCE))
    for own in np.split(thetas, range(at_once, len(thetas), at_once)):
        calls = np.resize(own, (-(-len(own) // size), size, own.shape[1]))
        roster, n_threads = (engine.problem, engine.solver), count_threads(engine, size)
        parts = sampled.run_each(_at_each, roster, [(each,) for each in calls], n_threads)
        padded = jax.tree.map(lambda *each: np.concatenate(each), *parts)
        given, own_cov, factor = jax.tree.map(itemgetter(slice(len(own))), padded)
        real = np.s_[:, : len(engine.design.units.sizes)]
        given = given._replace(mean=given.mean[real], shift=given.shift[real])
        yield _Found(given, own_cov[real], factor)


def each_alone(engine: Engine, thetas: Thetas) -> Mixture:
    """Every entry of β, and then `Effects`."""
    design, effects, parts = engine.design, Effects(engine.design.units), []
    for given, own_cov, _ in _e_steps(engine, thetas):
        covariance = prediction_cov(design.units, own_cov, given.shift, given.beta_cov)
        moments = effects.moments(Latent(given.theta, given.mean, covariance))
        parts.append(np.concatenate([design.users_beta(given.beta, given.beta_cov), moments], 2))
    return Mixture(*np.concatenate(parts, axis=1))


def in_sums(engine: Engine, thetas: Thetas, sums: Sums) -> Mixture:
    design, effects, parts = engine.design, Effects(engine.design.units), []
    offset = 0.0 if sums.fixed is None else sums.fixed @ design.beta_offset
    fixed = None if sums.fixed is None else sums.fixed @ design.beta_basis
    for found in _e_steps(engine, thetas):
        for n in range(len(found.own_cov)):
            given, _, factor = jax.tree.map(itemgetter(n), found)
            latent = sums.effects @ effects.loadings(given.theta)
            variance = exact_forms(engine, factor, latent) + through_beta(given, latent, fixed)
            mean = latent @ given.mean.ravel() + offset
            parts.append([mean if fixed is None else mean + fixed @ given.beta, variance])
    means, variances = np.stack(parts, axis=1)
    if sums.unseen is not None:
        variances += np.array([effects.own_variances(theta) for theta in thetas]) @ sums.unseen.T
    return Mixture(means, variances.clip(0))
