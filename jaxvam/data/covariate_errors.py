"""What a model must know of covariates that are measured with error, and are sometimes missing."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int


@dataclass(frozen=True)
class CovariateErrors:
    """The errors in some columns of X, such as a student's earlier scores.

    Where such a covariate is missing, X holds its regression on those that are present. Scores of
    one *gap* lack the same covariates, and those of one subject among them have the same slopes.
    """

    gap: Int[np.ndarray, " scores"]
    variances: Float[np.ndarray, "scores covariates"]  # of the present covariates' errors
    columns: Int[np.ndarray, "gaps subjects covariates"]  # each slope's column in X, or -1
    fill: Float[np.ndarray, "gaps covariates covariates"]  # takes centred present covariates to all
    left: Float[np.ndarray, "gaps covariates covariates"]  # the covariance that `fill` leaves
