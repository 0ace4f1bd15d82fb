"""Joint draws of β and the latent vectors u from their normal posterior at one θ.

Given β, the precision of u is H = I + Z'R⁻¹Z. With independent standard normals e and f, the vector
e + Z'R^(-1/2)f has the covariance H, and so H⁻¹ times it has the covariance H⁻¹. A draw thus takes
one solve, which every solver can do, and no factor of H.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxvam.annotations import Tree
from jaxvam.engine.engine import Engine
from jaxvam.engine.forms import FEW_ROWS, batch_size, solve_batch
from jaxvam.inference.matrices import ScoreMatrices
from jaxvam.model.given import Given


def departures(
    engine: Engine,
    matrices: ScoreMatrices,
    given: Given,
    factor: Tree,
    n_draws: int,
    rng: np.random.Generator,
) -> Iterator[tuple[Float[np.ndarray, " fixed"], Float[np.ndarray, " latent"]]]:
    """Yield draws of β and of u, less their means. `factor` is that of H at `given.theta`."""
    theta = np.asarray(given.theta)
    z_transposed = matrices.z(theta).T
    precision_root = matrices.of_residuals(theta, _inverse_root)
    beta_root = _root(np.asarray(given.beta_cov))
    n_latent, n_scores = z_transposed.shape
    shift = np.asarray(given.shift).reshape(n_latent, -1)
    size = batch_size(n_latent, FEW_ROWS // 4)
    for first in range(0, n_draws, size):
        betas = []
        columns = []
        for _ in range(min(size, n_draws - first)):
            betas.append(beta_root @ rng.standard_normal(len(beta_root)))
            of_scores = z_transposed @ (precision_root @ rng.standard_normal(n_scores))
            columns.append(rng.standard_normal(n_latent) + of_scores)
        given_beta = solve_batch(engine, factor, np.column_stack(columns), size)
        engine.require_solved()
        yield from zip(betas, given_beta.T - np.array(betas) @ shift.T, strict=True)


def _inverse_root(covariance: Float[np.ndarray, "*records m m"], _: np.ndarray) -> np.ndarray:
    """Return a matrix F for which FF' is the inverse of the covariance."""
    return np.triu(np.linalg.inv(np.linalg.cholesky(covariance)).mT)


def _root(covariance: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """Return F with FF' = covariance, even where nearly collinear terms would fail a Cholesky."""
    deviations = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(deviations, deviations))
    return deviations[:, None] * (vectors * np.sqrt(values.clip(0)) @ vectors.T)
