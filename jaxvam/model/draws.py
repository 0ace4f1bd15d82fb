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

    def latent(self, rng: np.random.Generator) -> Float[np.ndarray, "units width"]:
        return rng.standard_normal((len(self.units.sizes), self.units.structure.width))

    def draw(self, rng: np.random.Generator) -> Float[np.ndarray, " scores"]:
        """The scores less Xβ. Their u is what `latent` gives for the same generator."""
        values = self.units.received(self.links, self.loadings, self.latent(rng))
        for scores, root in self.roots:
            values[scores] += by_record(np.matmul, root, rng.standard_normal(scores.shape))
        return values
