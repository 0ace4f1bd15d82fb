"""The β of a model whose noise depends on β, because some covariates are measured with error.

Two steps alternate. With W the covariates as observed, β solves W'V⁻¹r + Cβ = 0, where C is what
their errors add to W'V⁻¹W. Then the variance parameters θ are optimised with that β held. V's scale
cancels in the first step, so a few such *turns* are enough.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxvam.em.estep import EStep
from jaxvam.engine.engine import Engine, Point
from jaxvam.errors import DataError
from jaxvam.model.specification import SlopeShrinkage
from jaxvam.search.geometry.arrays import Array, namespace
from jaxvam.search.geometry.scales import Scales, Theta
from jaxvam.search.optimise import Optimum, optimise_again
from jaxvam.search.run import BadStart

SETTLED = 2e-3  # the most that β may still move, in its standard errors
MOST_TURNS = 30
TOO_LARGE_ERRORS = (
    "The measurement errors are as large as all that tells the earlier scores apart, so their "
    "true slopes cannot be found. Leave out persistence=, for the ratings model, which allows "
    "for that. Or check error= or reliability=, which may overstate them."
)


class Equation(NamedTuple):
    """The left side of β's equation, and minus its derivative, on the orthonormal columns of X."""

    value: Float[Array, " fixed"]
    slope: Float[Array, "fixed fixed"]


def with_first_beta(engine: Engine, theta: Theta) -> Engine:
    """Return an engine that holds a first β: that of least squares, corrected by one E-step."""
    design = engine.design
    least_squares = engine.holding(design.beta_offset, np.zeros_like(design.beta_basis))
    return _solve_for_beta(least_squares, least_squares.evaluate(theta)[0])[0]


def settle_beta(engine: Engine, scales: Scales, optimum: Optimum) -> tuple[Engine, Optimum]:
    """Take turns until β stops moving. Return the last optimum, and the engine that holds its β."""
    for turn in range(MOST_TURNS + 1):
        next_engine, move = _solve_for_beta(engine, optimum.point)
        if (turn and move < SETTLED) or not optimum.converged:
            return engine, optimum
        if turn == MOST_TURNS or len(optimum.history) >= engine.options.max_iter:
            break
        engine = next_engine
        try:
            optimum = optimise_again(engine, scales, optimum)
        except BadStart:
            raise DataError(TOO_LARGE_ERRORS, code="bad-error") from None
    return engine, optimum._replace(converged=False, stalled=turn == MOST_TURNS)


def slope_equation(
    posterior: EStep, beta: Array, basis: Array, added: Array | None, prior: SlopeShrinkage | None
) -> Equation:
    """Return the equation that β must solve, at an E-step that held it. NumPy or JAX may do this.

    `beta` is on the user's columns, and `basis` leads to those from the orthonormal ones. `added`
    is C on the user's columns, or None if no covariate has an error.
    """
    xp = namespace(basis)
    value = xp.asarray(posterior.beta_score)
    inverse_gram = xp.asarray(posterior.beta_cov)
    slope = xp.linalg.inv(inverse_gram)
    if added is not None:
        if prior:
            added = _steadied(added, inverse_gram, basis, prior.most_error)
        value = value + basis.T @ added @ beta
        slope = slope - basis.T @ added @ basis
    if prior:
        shrunk = np.array(prior.columns, int)
        prior_root = basis[shrunk] / prior.deviation
        value = value - prior_root.T @ beta[shrunk] / prior.deviation
        slope = slope + prior_root.T @ prior_root
    return Equation(value, slope)


def _steadied(added: Array, inverse_gram: Array, basis: Array, most_error: float) -> Array:
    """Limit the errors' share of every combination of the earlier scores to `most_error`.

    Two years' scores in one subject differ by little but their errors. Corrected in full, the slope
    on that difference would be mostly noise, and sampling alone could leave it no variance at all.
    Classes hardly differ in such a combination, so correcting it in part costs next to no fairness.
    """
    xp = namespace(basis)
    whitening = basis @ xp.linalg.cholesky(inverse_gram)
    cap = _capped if xp is np else _differentiably_capped
    back = xp.linalg.inv(whitening)
    return back.T @ cap(whitening.T @ added @ whitening, most_error) @ back


def _capped(matrix: Array, most: float) -> Array:
    """Return a symmetric matrix with every eigenvalue above `most` lowered to that."""
    values, vectors = namespace(matrix).linalg.eigh(matrix)
    return vectors * values.clip(max=most) @ vectors.T


_differentiably_capped = jax.custom_jvp(_capped, nondiff_argnums=(1,))


@_differentiably_capped.defjvp
def _capped_change(most: float, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Differentiate by divided differences, since JAX's rule fails where eigenvalues are equal."""
    values, vectors = jnp.linalg.eigh(*primals)
    capped = values.clip(max=most)
    is_below = values < most
    straddles = is_below[:, None] != is_below
    gaps = jnp.where(straddles, values[:, None] - values, 1.0)
    slopes = jnp.where(straddles, (capped[:, None] - capped) / gaps, is_below)
    change = vectors @ (slopes * (vectors.T @ tangents[0] @ vectors)) @ vectors.T
    return vectors * capped @ vectors.T, change


def _solve_for_beta(engine: Engine, point: Point) -> tuple[Engine, float]:
    """Return an engine that holds the β of this E-step, and how many standard errors β moved."""
    noise = engine.design.units.noise
    basis = engine.design.beta_basis
    beta = engine.held_beta
    assert noise is not None and beta is not None
    posterior = point.posterior
    # The equation's variance, for a sandwich covariance, is first its slope without the errors.
    spread = slope_equation(posterior, beta, basis, None, noise.shrinkage).slope
    added = None
    if noise.is_corrected:
        precision_sums = np.asarray(posterior.precision_sums)[: len(noise.score_variances)]
        added, extra = noise.corrections(beta, precision_sums)
        spread = spread + basis.T @ extra @ basis
    value, slope = slope_equation(posterior, beta, basis, added, noise.shrinkage)
    if not np.isfinite(slope).all() or np.linalg.eigvalsh(slope)[0] <= 0:
        raise DataError(TOO_LARGE_ERRORS, code="bad-error")
    inverse = basis @ np.linalg.inv(slope)
    step = inverse @ value
    covariance = inverse @ spread @ inverse.T
    move = float(np.abs(step / np.sqrt(np.diag(covariance))).max())
    return engine.holding(beta + step, covariance), move
