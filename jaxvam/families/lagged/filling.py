"""Fills in a missing earlier score, or *prior*, by its regression on the student's others."""

import numpy as np
from jaxtyping import Bool, Float

from jaxvam.data.keys import numbered
from jaxvam.roster.derived_columns import PriorValues
from jaxvam.roster.keys import RowCodes

LEAST_SPREAD = 1e-3  # the least eigenvalue of the true priors' covariance, once that is scaled

Matrix = Float[np.ndarray, "priors priors"]
RowPriors = Bool[np.ndarray, "rows priors"]
PriorMask = Bool[np.ndarray, " priors"]


def fill_in(
    values: PriorValues, variances: PriorValues, is_present: RowPriors, year: RowCodes
) -> tuple[PriorValues, RowCodes, list[np.ndarray]]:
    """Fill in one group's missing priors. Those that none of its scores has become NaN.

    This returns the values, each score's pattern of present priors, and each pattern's `_tables`.
    """
    has_slope = np.asarray(is_present.any(0))
    means, centred = about_means(values, is_present, year)
    true = true_covariance(centred, is_present, variances, has_slope)
    pattern = np.zeros(len(values), int)
    for column in is_present.T[::-1]:
        pattern = numbered(2 * pattern + column)[1]
    tables = []
    for number in range(pattern.max() + 1):
        rows = np.flatnonzero(pattern == number)
        tables.append(_tables(true, is_present[rows[0]], has_slope))
        means[rows] += centred[rows] @ tables[-1][0].T
    return np.where(is_present, values, np.where(has_slope, means, np.nan)), pattern, tables


def _tables(true: Matrix, is_present: PriorMask, has_slope: PriorMask) -> np.ndarray:
    """Return the matrix that takes centred present priors to all, and the covariance left over.

    A missing prior gets its regression on the `true` others, whose errors it then carries too.
    """
    present = np.flatnonzero(is_present)
    missing = np.flatnonzero(has_slope & ~is_present)
    between = true[np.ix_(present, missing)]
    slopes = np.linalg.solve(true[np.ix_(present, present)], between).T
    fill, left = np.zeros((2, *true.shape))
    fill[present, present] = 1.0
    fill[np.ix_(missing, present)] = slopes
    left[np.ix_(missing, missing)] = true[np.ix_(missing, missing)] - slopes @ between
    return np.stack([fill, left])


def about_means(
    values: PriorValues, is_present: RowPriors, year: RowCodes
) -> tuple[PriorValues, PriorValues]:
    """Return each prior's mean in the row's year, or else in all, and the values less those means.

    A value that is not present is taken to be at its mean.
    """
    values = np.where(is_present, values, 0.0)
    means = np.tile(values.sum(0) / is_present.sum(0).clip(1), (len(values), 1))
    for code in np.unique(year):
        rows = year == code
        counts = is_present[rows].sum(0)
        means[rows] = np.where(counts > 0, values[rows].sum(0) / counts.clip(1), means[rows])
    return means, (values - means) * is_present


def true_covariance(
    centred: PriorValues, is_present: RowPriors, variances: PriorValues, has_slope: PriorMask
) -> Matrix:
    """Return the covariance of the true priors: the observed ones', less that of the errors."""
    counts = is_present.T.astype(float) @ is_present
    observed = centred.T @ centred / counts.clip(1)
    noise = np.diag(variances.sum(0) / counts.diagonal().clip(1))
    deviation = np.sqrt(np.where(has_slope & (observed.diagonal() > 0), observed.diagonal(), 1.0))
    scale = np.outer(deviation, deviation)
    # Pairs rest on different students, so the whole need not be a covariance until it is clipped.
    eigenvalues, vectors = np.linalg.eigh((observed - noise) / scale)
    return vectors * eigenvalues.clip(LEAST_SPREAD) @ vectors.T * scale
