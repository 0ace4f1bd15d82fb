"""Scores drawn from a model on its own roster."""

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxvam.model.units import Units, by_record


class Sampler:
    """Of Zu + ε at one θ, for `links` as `Units.link_matrix` gives them."""

    def __init__(
        self,
        units: Units,
        links: sparse.csr_array,
        theta: Float[np.ndarray, " theta"],
        beta: Float[np.ndarray, " fixed"],
    ) -> None:
        self.units, self.links, self.loadings = units, links, units.structure.loadings(theta)
        blocks = units.residual_blocks(units.structure.residual.covariance(theta), beta)
        self.roots = [(scores, np.linalg.cholesky(block)) for _, scores, _, block in blocks]

    def draw(
        self, rng: np.random.Generator
    ) -> tuple[Float[np.ndarray, " scores"], Float[np.ndarray, "units width"]]:
        """The scores less Xβ, and the u behind them."""
        latent = rng.standard_normal((len(self.units.sizes), self.units.structure.width))
        values = self.units.received(self.links, self.loadings, latent)
        for scores, root in self.roots:
            values[scores] += by_record(np.matmul, root, rng.standard_normal(scores.shape))
        return values, latent
