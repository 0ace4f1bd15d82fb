"""The equation for a β whose covariates are measured with error, in NumPy's or JAX's operations.

With W the covariates as observed, β solves W'V⁻¹r + Cβ = 0, where C is what their errors add to
W'V⁻¹W. A normal prior on some slopes may add to that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxvam.model.specification import SlopeShrinkage
from jaxvam.search.geometry.arrays import Array, namespace

TOO_LARGE_ERRORS = (
    "The measurement errors are as large as all that tells the earlier scores apart, so their "
    "true slopes cannot be found. Leave out persistence=, for the ratings model, which allows "
    "for that. Or check error= or reliability=, which may overstate them."
)

Matrix = Float[Array, "fixed fixed"]


class Equation(NamedTuple):
    """The left side of β's equation, and minus its derivative, on the orthonormal columns of X."""

    value: Float[Array, " fixed"]
    slope: Matrix


def slope_equation(
    beta_score: Array,
    inverse_gram: Array,
    beta: Array,
    basis: Array,
    added: Array | None,
    prior: SlopeShrinkage | None,
) -> Equation:
    """Return the equation as it stands at β, given W'V⁻¹r and the inverse of W'V⁻¹W there.

    Those two are on the orthonormal columns, and `basis` leads from them to the user's. `beta` is
    on the user's, and so is `added`, which is C, or None if no covariate has an error.
    """
    xp = namespace(basis)
    value = xp.asarray(beta_score)
    inverse_gram = xp.asarray(inverse_gram)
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
