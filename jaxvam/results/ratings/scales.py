"""Warnings that effects which are pooled, or share a lasting part, are on different scales."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxvam.data.rows import Observations
from jaxvam.data.tests import Tests
from jaxvam.errors import Message
from jaxvam.results.pooling import centred, group_means
from jaxvam.roster.roster import Roster

# A ratio of the scores' deviations. Those of one vertical scale, in SGPdata, reach 1.7.
OTHER_SCALE = 1.8
LEAST_SCORES = 10  # of a test, for its deviation
BEYOND_CHANCE = 3.0  # in standard errors


class Deviations(NamedTuple):
    """The standard deviation of each test's scores, between limits that allow for chance."""

    estimate: Float[np.ndarray, " tests"]
    at_least: Float[np.ndarray, " tests"]  # 0 for a test with too few scores
    at_most: Float[np.ndarray, " tests"]  # infinite for such a test


def score_deviations(
    tests: Tests, scores: Observations, least_scores: int, n_errors: float
) -> Deviations:
    """Return each test's deviation, with limits that lie `n_errors` standard errors from it."""
    test = tests.number(scores)
    counts = np.bincount(test, minlength=len(tests))
    deviation = np.sqrt(group_means(centred(scores.y, test) ** 2, test, None, len(tests)))
    slack = np.exp(n_errors / np.sqrt(2 * counts.clip(1)))
    is_usable = (counts >= least_scores) & (deviation > 0)
    at_least = np.where(is_usable, deviation / slack, 0.0)
    return Deviations(deviation, at_least, np.where(is_usable, deviation * slack, np.inf))


def pooling_warnings(
    roster: Roster, pooled: sparse.csr_array, opening: str = "Ratings pool tests"
) -> list[Message]:
    """Warn if a row of `pooled`, which is of ratings by tests, has tests on different scales."""
    tests = roster.tests
    if tests.scales is not None or np.diff(pooled.indptr).max(initial=0) < 2:
        return []
    deviations = score_deviations(tests, roster.scores, LEAST_SCORES, BEYOND_CHANCE)
    wide, narrow = (pooled.T @ pooled).nonzero()
    ratios = deviations.at_least[wide] / deviations.at_most[narrow]
    if not np.any(ratios > OTHER_SCALE):
        return []
    first, second = (
        f"{deviations.estimate[test]:.3g} in {tests.name(test)}"
        for test in (wide[ratios.argmax()], narrow[ratios.argmax()])
    )
    text = (
        f"{opening}, but they are on different scales: the scores' deviation is {first}, and "
        f"{second}. The wider scale then counts for more. Fit with standardize='z' or 'nce'."
    )
    return [Message("different-scales", text)]


def lasting_warnings(roster: Roster) -> list[Message]:
    """Warn if the tests of one subject, which share a lasting part, are on different scales."""
    n_subjects, n_stages, n_years = roster.tests.shape
    by_subject = np.eye(n_subjects, dtype=bool).repeat(n_stages * n_years, 1)
    opening = "lasting=True gives a teacher's lasting effect one size in all tests"
    return pooling_warnings(roster, sparse.csr_array(by_subject), opening)
