"""Q, the expected complete-data log-likelihood, as a function of θ and a few small moments.

With r = y − Xβ and u ~ N(0, I), the density of u does not depend on θ, and up to a constant −2Q =
log det R + E[(r − Zu)' R⁻¹ (r − Zu)]. By Fisher's identity, its gradient at the E-step's own θ is
the log-likelihood's gradient. Under REML, β is latent too and the expectations cover it.
"""

from typing import NamedTuple

from jax import Array
from jaxtyping import Float

from jaxvam.em.patterns import Patterns
from jaxvam.model.structure import Structure

Theta = Float[Array, " theta"]


class Moments(NamedTuple):
    """Posterior expectations, summed over the records of each pattern, tie or cell."""

    residual: Float[Array, "patterns places places"]  # E[r r']
    cross: Float[Array, "ties places width"]  # E[r u'] over links
    latent: Float[Array, "cells width width"]  # E[u u'] over pairs of links


class WeightedMoments(NamedTuple):
    """The moments of a model with noise, in which plain `Moments` would take too much memory.

    These have the E-step's L or R⁻¹ multiplied in. So R's part of Q holds L at the E-step's θ, and
    L's part holds R. The gradient there is the same, and so is the M-step of either.
    """

    residual: Float[Array, "patterns places places"]  # E[(r − Zu)(r − Zu)']
    cross: Float[Array, "ties window width"]  # E[R⁻¹r u']
    latent: Float[Array, "both_stages cells width width"]  # E[u u'] times each entry of R⁻¹


def q_function(
    structure: Structure, patterns: Patterns, theta: Theta, moments: Moments | WeightedMoments
) -> Float[Array, ""]:
    """Return Q at θ, up to a constant, for the posterior that gave these moments."""
    precisions, logdets = patterns.precisions_at(structure, theta)
    loadings = patterns.loadings_at(structure, theta)
    if isinstance(moments, Moments):
        by_tie, by_cell = patterns.tables(precisions, loadings)
    else:
        by_tie, by_cell = patterns.tie_loadings(loadings), patterns.tables_by_stages(loadings)
    squares = (precisions * moments.residual).sum() - 2 * (by_tie * moments.cross).sum()
    squares += (by_cell * moments.latent).sum()
    return -0.5 * (patterns.n_records @ logdets + squares)
