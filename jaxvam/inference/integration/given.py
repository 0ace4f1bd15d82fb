"""What is known of β and the effects at each draw of θ: normals, and so a mixture."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxvam.em.estep import Posterior, Workspace, e_step
from jaxvam.engine.batches import count_threads, room_for_e_steps
from jaxvam.engine.engine import Engine
from jaxvam.inference.findings import with_beta_uncertain
from jaxvam.inference.integration.mixture import Mixture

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
    """Every entry of β, and then `Units.every_effect`."""
    design, parts = engine.design, []
    for own, found, _ in _e_steps(engine, thetas):
        beta, beta_cov = np.asarray(found.beta), np.asarray(found.beta_cov)
        covariance = with_beta_uncertain(found.own_cov, found.solved[..., :-1], beta_cov[:, None])
        effects = design.units.effect_moments(
            *design.units.every_effect, own, np.asarray(found.mean), covariance
        )
        parts.append(np.concatenate([design.users_beta(beta, beta_cov), effects], axis=2))
    return Mixture(*np.concatenate(parts, axis=1))


def in_sums(
    engine: Engine, thetas: Thetas, fixed: Float[np.ndarray, "n fixed"], effects: sparse.csr_array
) -> Mixture:
    """Sums of β and `Units.every_effect`, with a row of these weights for each."""
    design, parts = engine.design, []
    offset, on_basis = fixed @ design.beta_offset, fixed @ design.beta_basis
    for theta in thetas:
        point, workspace = engine.evaluate(theta)
        found, latent = point.posterior, effects @ design.units.effect_loadings(theta)
        mean, shift = np.asarray(found.mean), np.asarray(found.solved)[:, :, :-1]
        through_beta = on_basis - latent @ shift.reshape(mean.size, -1)
        variance = (through_beta @ np.asarray(found.beta_cov) * through_beta).sum(1)
        if latent.nnz:
            rhs = latent.toarray().T.reshape(*mean.shape, -1)
            variance += (rhs * engine.solve(workspace, rhs)).sum((0, 1))
        parts.append([offset + on_basis @ np.asarray(found.beta) + latent @ mean.ravel(), variance])
    return Mixture(*np.stack(parts, axis=1))
