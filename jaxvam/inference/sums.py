"""What the uncertainty of β adds to the variances of sums of effects."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

ROWS_AT_ONCE = 50_000


class Given(NamedTuple):
    """What an E-step knows of β and of u; or several, stacked."""

    theta: Float[np.ndarray, "*n theta"]
    beta: Float[np.ndarray, "*n fixed"]
    beta_cov: Float[np.ndarray, "*n fixed fixed"]
    mean: Float[np.ndarray, "*n units width"]
    shift: Float[np.ndarray, "*n units width fixed"]


def through_beta(
    given: Given, latent: sparse.csr_array, fixed: Float[np.ndarray, "n fixed"] | None
) -> Float[np.ndarray, " n"]:
    """The part of the variance of each a'β + b'u that comes of β's, for rows b of `latent`."""
    shift, parts = given.shift.reshape(given.mean.size, -1), []
    for first in range(0, max(1, latent.shape[0]), ROWS_AT_ONCE):
        rows = slice(first, first + ROWS_AT_ONCE)
        gap = (latent if latent.shape[0] <= ROWS_AT_ONCE else latent[rows]) @ shift
        gap = gap if fixed is None else gap - fixed[rows]
        parts.append((gap @ given.beta_cov * gap).sum(1))
    return np.concatenate(parts)
