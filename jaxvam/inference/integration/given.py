"""What is known of β and the effects at each draw of θ: normals, and so a mixture."""

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxvam.engine.engine import Engine
from jaxvam.inference.findings import with_beta_uncertain
from jaxvam.inference.integration.mixture import Mixture

Thetas = Float[np.ndarray, "draws theta"]


def each_alone(engine: Engine, thetas: Thetas) -> Mixture:
    """Every entry of β, and then `Units.every_effect`."""
    design, parts = engine.design, []
    for theta in thetas:
        found = engine.evaluate(theta)[0].posterior
        beta_cov, shift = np.asarray(found.beta_cov), np.asarray(found.solved)[:, :, :-1]
        latent = np.asarray(found.mean), with_beta_uncertain(found.own_cov, shift, beta_cov)
        effects = design.units.effect_moments(
            *design.units.every_effect, theta[None], *(each[None] for each in latent)
        )
        fixed = design.users_beta(np.asarray(found.beta), beta_cov)
        parts.append(np.hstack([fixed, np.concatenate(effects)]))
    return Mixture(*np.stack(parts, axis=1))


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
