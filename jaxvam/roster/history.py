"""Each student's earlier scores.

A *prior* is a subject and a number of tested years back, such as last year's reading. Among a
row's priors the subject varies slowest, and the latest year comes first.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvam.data.rows import Sittings
from jaxvam.roster.roster import STRAY_SHARE, Roster


def earlier_years(roster: Roster, n_back: int) -> Int[np.ndarray, "years_and_next priors"]:
    """Return the year of each prior, for each year and the one to come, or -1 if there is none."""
    scores = roster.observations
    n_years = len(roster.tests.years)
    by_subject = []
    for subject in range(roster.tests.n_subjects):
        counts = np.bincount(scores.year[scores.subject == subject], minlength=n_years)
        most_before = np.maximum.accumulate(counts)
        most_after = np.maximum.accumulate(counts[::-1])[::-1]
        tested = np.flatnonzero(counts > STRAY_SHARE * np.minimum(most_before, most_after))
        position = np.searchsorted(tested, np.arange(n_years + 1))[:, None] - 1 - np.arange(n_back)
        by_subject.append(np.append(tested, -1)[position.clip(-1)])
    return np.hstack(by_subject)


def scores_in_years(
    roster: Roster, years: Int[np.ndarray, "_years priors"], rows: Sittings
) -> Int[np.ndarray, "rows priors"]:
    """Return each row's priors as positions among the observations, or -1 where one is missing.

    `years` is as `earlier_years` gives it.
    """
    scores = roster.observations
    n_subjects = roster.tests.n_subjects
    # The extra student and year are where a code of -1 finds no score.
    shape = (len(roster.students) + 1, len(roster.tests.years) + 1, n_subjects)
    by_cell = np.full(shape, -1, np.int32)
    by_cell[scores.student, scores.year, scores.subject] = np.arange(len(scores))
    subject = np.arange(n_subjects).repeat(years.shape[1] // n_subjects)
    return by_cell[rows.student[:, None], years[rows.year], subject]


def earlier_scores(
    roster: Roster, years: Int[np.ndarray, "_years priors"], rows: Sittings | None = None
) -> Int[np.ndarray, "rows priors"]:
    """Return the usable priors of these rows, or of the scores, as `scores_in_years` does.

    A student who repeats or skips a grade took other tests than the classmates did. Standardised
    scores of different tests cannot be compared, so there such a prior is taken to be missing.
    """
    rows = roster.scores if rows is None else rows
    earlier = scores_in_years(roster, years, rows)
    if roster.tests.scales is not None:
        earlier[are_off_the_path(roster, rows, earlier)] = -1
    return earlier


def are_off_the_path(
    roster: Roster, rows: Sittings, earlier: Int[np.ndarray, "rows priors"]
) -> Bool[np.ndarray, "rows priors"]:
    """Tell which earlier scores are from before a repeated or skipped grade."""
    tests, scores = roster.tests, roster.observations
    if tests.grades is None:
        return np.zeros(earlier.shape, bool)
    began = (tests.times[scores.year] - tests.stage_times[scores.stage]).astype(np.float32)
    row_began = roster.times_and_next[rows.year] - tests.stage_times[rows.stage]
    return (earlier >= 0) & (abs(began[earlier] - row_began.astype(np.float32)[:, None]) > 0.99)


def latest_scores(roster: Roster) -> Float[np.ndarray, " scores"]:
    """Return, for each score, the student's last one in that subject, in its test's deviations.

    Where that is missing, the mean of the other subjects stands in, and without any it is NaN.
    """
    test = roster.tests.number(roster.observations)
    counts = np.bincount(test).clip(1)
    centred = roster.observations.y - (np.bincount(test, roster.observations.y) / counts)[test]
    deviation = np.sqrt(np.bincount(test, centred**2) / counts)
    earlier = earlier_scores(roster, earlier_years(roster, 1))
    with np.errstate(invalid="ignore"):
        standardised = np.append(centred / deviation[test], np.nan)
        latest = standardised[earlier[np.arange(len(earlier)), roster.scores.subject]]
        others = standardised[earlier[np.isnan(latest)]]
        latest[np.isnan(latest)] = np.nansum(others, 1) / np.isfinite(others).sum(1)
    return latest
