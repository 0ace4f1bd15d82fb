"""Whether effects that are pooled, or that share a lasting part, are of tests on one scale."""

import numpy as np
from scipy import sparse

from jaxvam.errors import Message
from jaxvam.roster.roster import Roster

# A ratio of the scores' deviations. Those of one vertical scale, in SGPdata, reach 1.7.
OTHER_SCALE = 1.8
LEAST_SCORES, BEYOND_CHANCE = 10, 3.0  # for a deviation; and in its standard errors


def _contrast(roster: Roster, pooled: sparse.csr_array) -> str | None:
    """Two tests on different scales that one row has both of, in words."""
    if roster.is_for_ratings or np.diff(pooled.indptr).max(initial=0) < 2:
        return None
    test, n_tests = roster.tests.number(roster.scores), pooled.shape[1]
    counts = np.bincount(test, minlength=n_tests)
    means = np.bincount(test, roster.scores.y, n_tests) / counts.clip(1)
    deviation = np.sqrt(
        np.bincount(test, (roster.scores.y - means[test]) ** 2, n_tests) / counts.clip(1)
    )
    slack = np.exp(BEYOND_CHANCE / np.sqrt(2 * counts.clip(1)))
    is_usable = (counts >= LEAST_SCORES) & (deviation > 0)
    wide, narrow = (pooled.T @ pooled).nonzero()
    wide, narrow = (each[is_usable[wide] & is_usable[narrow]] for each in (wide, narrow))
    ratios = (deviation / slack)[wide] / (deviation * slack)[narrow]
    if not np.any(ratios > OTHER_SCALE):
        return None

    first, second = (
        f"{deviation[code]:.3g} in {roster.tests.name(code)}"
        for code in (wide[ratios.argmax()], narrow[ratios.argmax()])
    )
    return f"on different scales: the scores' deviation is {first}, and {second}"


def pooling_warnings(roster: Roster, tests: sparse.csr_array) -> list[Message]:
    """`tests` has a row for each rating."""
    if (found := _contrast(roster, tests)) is None:
        return []
    return [
        Message(
            "different-scales",
            f"Ratings pool tests that are {found}. The wider scale then counts for more. Fit with "
            "standardize='z' or 'nce'.",
        )
    ]


def lasting_warnings(roster: Roster) -> list[Message]:
    by_subject = np.eye(roster.tests.n_subjects, dtype=bool).repeat(
        len(roster.tests.stages) * len(roster.tests.years), 1
    )
    if (found := _contrast(roster, sparse.csr_array(by_subject))) is None:
        return []
    return [
        Message(
            "different-scales",
            f"lasting=True gives a teacher's lasting effect one size in all tests, but they are "
            f"{found}. Fit with standardize='z' or 'nce'.",
        )
    ]
