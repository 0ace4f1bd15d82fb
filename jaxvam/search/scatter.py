"""Random starts: some terms of a point, drawn afresh."""

from collections.abc import Collection

import numpy as np

from jaxvam.model.persistence import Term
from jaxvam.search.geometry.scales import Scales, Theta

DEVIATION, SPREAD = 0.25, 0.6  # of an effect, in deviations of the scores; and of its logarithm


def scattered(
    theta: Theta, terms: Collection[Term], scales: Scales, rng: np.random.Generator
) -> Theta:
    """Each term's loadings point anywhere, so that an α may be negative, or large."""
    theta = theta.copy()
    for term in terms:
        for _, block in term.multipliers:
            own = block.index[:, 0]
            sizes = np.exp(rng.uniform(*np.log(scales.persistence_sizes[:, own])))
            current, *later = rng.standard_normal(1 + block.rows)
            theta[own] = sizes * later / current
    for term in terms:
        factor = rng.standard_normal((term.factor.rows, term.factor.columns))
        factor *= DEVIATION * rng.lognormal(0, SPREAD) / np.linalg.norm(factor, 2)
        theta[term.factor.index] = scales.matrix_at(term.factor, theta) @ factor
    return scales.lifted(theta)
