"""The ratings model's correction for error where teachers have slopes on an earlier score.

The usual correction leaves the earlier scores' errors in the residuals. Teachers' slopes would take
those up, and undo it. So each earlier score is moved towards its class's mean instead, to where the
true score is expected to lie. That is known as regression calibration.
"""

import numpy as np
from jaxtyping import Float

from jaxvam.families.lagged.priors import Priors
from jaxvam.options.reading import PRIOR_SLOPE
from jaxvam.roster.derived_columns import class_mean
from jaxvam.roster.roster import Roster

MOST_ERROR = 0.6  # the largest share of any combination of earlier scores that is taken to be error
RIDGE = 1e-9  # keeps the covariance of a few students invertible


def is_calibrated(roster: Roster) -> bool:
    """Tell whether X holds the expected true earlier scores, and not the observed ones."""
    return roster.is_for_ratings and PRIOR_SLOPE in roster.options.slopes


def expected_true_scores(roster: Roster, priors: Priors) -> Float[np.ndarray, "scores priors"]:
    """Return the mean of each true earlier score, given the observed ones and class means."""
    from scipy.linalg import eigh  # slow to load

    scores = roster.scores
    counts = priors.reason < 0
    values = np.where(counts[:, None], priors.values, np.nan)
    class_means = np.column_stack([class_mean(roster, scores, column) for column in values.T])
    # The scores are standardised, so a student without a class is moved towards 0.
    centred = np.nan_to_num(values - np.nan_to_num(class_means))
    score_set = priors.score_sets(roster)
    for number in np.unique(score_set[counts]):
        rows = np.flatnonzero(counts & (score_set == number))
        observed = centred[rows].T @ centred[rows] / len(rows) + RIDGE * np.eye(centred.shape[1])
        error_shares, combinations = eigh(np.diag(priors.variances[rows].mean(0)), observed)
        to_error = combinations * error_shares.clip(0, MOST_ERROR) @ combinations.T @ observed
        values[rows] -= centred[rows] @ to_error
    return values
