"""Q, the expected complete-data log-likelihood, as a function of θ and a few small moments.

With r = y − Xβ and u ~ N(0, I), the prior does not depend on θ, and up to a constant
−2Q = log det R + E[(r − Zu)' R⁻¹ (r − Zu)]. By Fisher's identity, its gradient at the E-step's
own θ is the score. Under REML, β is latent too and the expectations cover it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxvam.em.problem import Loadings, Precisions
from jaxvam.model.structure import Structure
from jaxvam.solvers.linalg import spd_inverse, take

Theta = Float[Array, " theta"]


class Moments(NamedTuple):
    """Sums over students, by pattern of scored years."""

    patterns: Float[Array, "patterns years"]
    n_students: Float[Array, " patterns"]
    cells: Int[Array, "cells 3"]
    residual: Float[Array, "patterns years years"]  # E[r r']
    cross: Float[Array, "patterns channels years width"]  # E[r u'] over links
    latent: Float[Array, "cells width width"]  # E[u u'] over pairs of links


def pattern_precisions(
    covariance: Float[Array, "years years"], patterns: Float[Array, "patterns years"]
) -> tuple[Precisions, Float[Array, " patterns"]]:
    """The inverse of R on each pattern's years, zero elsewhere, and its log det R."""
    both = patterns[:, :, None] * patterns[:, None, :]
    inverse, logdets = spd_inverse(both * covariance + (1 - both) * jnp.eye(len(covariance)))
    return both * inverse, logdets


def cell_tables(
    weighted: Float[Array, "patterns channels years width"],
    loadings: Loadings,
    cells: Int[Array, "cells 3"],
) -> Float[Array, "cells width width"]:
    """L' R⁻¹ L for each cell, given `weighted` = R⁻¹L."""
    right = take(
        weighted.reshape(-1, *loadings.shape[1:]), cells[:, 2] * len(loadings) + cells[:, 1]
    )
    return take(loadings, cells[:, 0]).mT @ right


def weigh_loadings(precisions: Precisions, loadings: Loadings) -> Array:
    return jnp.einsum("pst,ctk->pcsk", precisions, loadings)


def q_function(structure: Structure, theta: Theta, moments: Moments) -> Float[Array, ""]:
    loadings = structure.loadings(theta, jnp)
    covariance = structure.residual.covariance(theta, jnp)
    precisions, logdets = pattern_precisions(covariance, moments.patterns)
    weighted = weigh_loadings(precisions, loadings)
    squares = (
        (precisions * moments.residual).sum()
        - 2 * (weighted * moments.cross).sum()
        + (cell_tables(weighted, loadings, moments.cells) * moments.latent).sum()
    )
    return -0.5 * (moments.n_students @ logdets + squares)
