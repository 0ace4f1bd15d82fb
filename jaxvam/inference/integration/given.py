"""What is known of β and the effects at each draw of θ: normals, and so a mixture."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float

from jaxvam.em.estep import Posterior, Workspace, e_step
from jaxvam.engine.batches import count_threads, room_for_e_steps
from jaxvam.engine.engine import Engine
from jaxvam.engine.forms import solved_forms
from jaxvam.inference.effects import Effects, Latent, prediction_cov
from jaxvam.inference.findings import Sums
from jaxvam.inference.integration.mixture import Mixture
from jaxvam.inference.sums import Given, through_beta

DRAWS_AT_ONCE = 64

Thetas = Float[np.ndarray, "draws theta"]


def _e_steps(engine: Engine, thetas: Thetas) -> Iterator[tuple[Thetas, Posterior, list[Workspace]]]:
    """A few draws at a time, with their posteriors stacked."""
    size = int(np.clip(room_for_e_steps(engine), 1, DRAWS_AT_ONCE))
    for own in np.split(thetas, range(size, len(thetas), size)):
        inputs = [(theta, None, None, None) for theta in own]
        roster = (engine.problem, engine.solver)
        found = engine.run_each(e_step, roster, inputs, count_threads(engine))
        posteriors = (posterior._replace(moments=None) for posterior, _ in found)
        yield own, jax.tree.map(lambda *each: np.stack(each), *posteriors), [w for _, w in found]


def each_alone(engine: Engine, thetas: Thetas) -> Mixture:
    """Every entry of β, and then `Effects`."""
    design, effects, parts = engine.design, Effects(engine.design.units), []
    for own, found, _ in _e_steps(engine, thetas):
        beta, beta_cov = np.asarray(found.beta), np.asarray(found.beta_cov)
        covariance = prediction_cov(design.units, found.own_cov, found.solved[..., :-1], beta_cov)
        moments = effects.moments(Latent(own, np.asarray(found.mean), covariance))
        parts.append(np.concatenate([design.users_beta(beta, beta_cov), moments], axis=2))
    return Mixture(*np.concatenate(parts, axis=1))


def in_sums(engine: Engine, thetas: Thetas, sums: Sums) -> Mixture:
    design, effects, parts = engine.design, Effects(engine.design.units), []
    offset = 0.0 if sums.fixed is None else sums.fixed @ design.beta_offset
    fixed = None if sums.fixed is None else sums.fixed @ design.beta_basis
    for own, found, workspaces in _e_steps(engine, thetas):
        every = (own, found.beta, found.beta_cov, found.mean, found.solved[..., :-1])
        for given, workspace in zip(map(Given, *every), workspaces, strict=True):
            latent = sums.effects @ effects.loadings(given.theta)
            variance = solved_forms(engine, workspace, latent) + through_beta(given, latent, fixed)
            mean = latent @ given.mean.ravel() + offset
            parts.append([mean if fixed is None else mean + fixed @ given.beta, variance])
    means, variances = np.stack(parts, axis=1)
    if sums.unseen is not None:
        variances += thetas**2 @ sums.unseen.T
    return Mixture(means, variances.clip(0))
