"""Each student's earlier scores.

A *prior* is a subject and a number of its tests back, such as last year's reading. Among a row's
priors the subject varies slowest, and the latest test comes first.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvam.data.rows import Observations, Sittings
from jaxvam.roster.roster import STRAY_SHARE, Roster

LEAST_OF_COHORT = 0.02  # a test that a smaller share of a cohort took is none of its priors
OFF_THE_PATH = 0.99  # in years; students whose first grades lie further apart are of two cohorts


def first_years(roster: Roster, scores: Sittings) -> Int[np.ndarray, " students"]:
    """Return the year of each student's first among these scores, or one past the last year."""
    first_year = np.full(len(roster.students), len(roster.tests.years), np.int32)
    np.minimum.at(first_year, scores.student, scores.year)
    return first_year


def earlier_years(roster: Roster, n_back: int) -> Int[np.ndarray, "years_and_next priors"]:
    """Return the year of each prior, for each year and the one to come, or -1 if there is none."""
    scores = roster.observations
    n_years = len(roster.tests.years)
    by_subject = []
    for subject in range(roster.tests.n_subjects):
        counts = np.bincount(scores.year[scores.subject == subject], minlength=n_years)
        tested = np.flatnonzero(_are_tested(counts))
        position = np.searchsorted(tested, np.arange(n_years + 1))[:, None] - 1 - np.arange(n_back)
        by_subject.append(np.append(tested, -1)[position.clip(-1)])
    return np.hstack(by_subject)


def _are_tested(counts: Int[np.ndarray, "*tests years"]) -> Bool[np.ndarray, "*tests years"]:
    """Tell which years have more than stray scores, beside the years before and after them."""
    most_before = np.maximum.accumulate(counts, axis=-1)
    most_after = np.maximum.accumulate(counts[..., ::-1], axis=-1)[..., ::-1]
    return counts > STRAY_SHARE * np.minimum(most_before, most_after)


def prior_years(roster: Roster) -> Int[np.ndarray, "stages years_and_next priors"]:
    """Return the year of each of the lagged model's priors, or -1 if there is none.

    The plain lagged model takes each subject's last tested years. The ratings model takes the last
    tests that the cohort had in it, however long ago. With terms, a subject's first prior is the
    start of the year itself.
    """
    tests = roster.tests
    n_back = min(roster.options.prior or 1, len(tests.years))
    shape = (len(tests.stages), len(tests.years) + 1, tests.n_subjects, n_back)
    if roster.is_for_ratings:
        years = _last_years_of_cohorts(roster, n_back)
    else:
        years = np.broadcast_to(earlier_years(roster, n_back).reshape(shape[1:]), shape)
    if roster.starts is not None:
        has_start = np.pad(_are_tested(tests.count(roster.starts)), ((0, 0), (0, 0), (0, 1)))
        own_year = np.where(has_start, np.arange(shape[1]), -1).transpose(1, 2, 0)
        years = np.concatenate([own_year[..., None], years], axis=-1)
    return years.reshape(*shape[:2], -1).astype(np.int8)


def _last_years_of_cohorts(
    roster: Roster, n_back: int
) -> Int[np.ndarray, "stages years_and_next subjects n_back"]:
    tests = roster.tests
    counts = tests.count(roster.observations)
    is_tested = _are_tested(counts)
    began = roster.times_and_next - tests.stage_times[:, None]
    years = np.full((*began.shape, tests.n_subjects, n_back), -1)
    for stage, year in np.ndindex(began.shape):
        is_of_cohort = abs(began[:, :year] - began[stage, year]) <= OFF_THE_PATH
        of_cohort = (counts * is_tested)[:, :, :year] * (is_of_cohort | (tests.grades is None))
        is_taken = of_cohort.sum(1) > LEAST_OF_COHORT * of_cohort.max(initial=0)
        for subject, by_year in enumerate(is_taken):
            latest = np.flatnonzero(by_year)[::-1][:n_back]
            years[stage, year, subject, : len(latest)] = latest
    return years


def prior_lags(roster: Roster) -> Float[np.ndarray, "stages years_and_next priors"]:
    """Return how many years before each test each of its priors was taken, or NaN for none."""
    taken = np.append(roster.tests.times, np.nan)[prior_years(roster)]
    return (roster.times_and_next[:, None] - taken).round(2)


def prior_scores(roster: Roster, rows: Sittings) -> Int[np.ndarray, "rows priors"]:
    """Return the rows' priors in the lagged model, as positions in `Roster.past`, or -1."""
    years = prior_years(roster)[rows.stage, rows.year]
    earlier = _find(roster, roster.observations, rows, years)
    if roster.starts is not None:
        of_starts = slice(None, None, years.shape[1] // roster.tests.n_subjects)
        start = _find(roster, roster.starts, rows, years[:, of_starts])
        earlier[:, of_starts] = np.where(start >= 0, len(roster.observations) + start, -1)
    return _on_the_path(roster, rows, earlier)


def scores_in_years(
    roster: Roster, years: Int[np.ndarray, "_years priors"], rows: Sittings
) -> Int[np.ndarray, "rows priors"]:
    """Return each row's priors as positions among the observations, or -1 where one is missing.

    `years` is as `earlier_years` gives it.
    """
    return _find(roster, roster.observations, rows, years[rows.year])


def _find(
    roster: Roster, scores: Observations, rows: Sittings, years: Int[np.ndarray, "rows priors"]
) -> Int[np.ndarray, "rows priors"]:
    n_subjects = roster.tests.n_subjects
    # The extra student and year are where a code of -1 finds no score.
    shape = (len(roster.students) + 1, len(roster.tests.years) + 1, n_subjects)
    by_cell = np.full(shape, -1, np.int32)
    by_cell[scores.student, scores.year, scores.subject] = np.arange(len(scores))
    subject = np.arange(n_subjects).repeat(years.shape[1] // n_subjects)
    return by_cell[rows.student[:, None], years, subject]


def earlier_scores(
    roster: Roster, years: Int[np.ndarray, "_years priors"], rows: Sittings | None = None
) -> Int[np.ndarray, "rows priors"]:
    """Return the usable priors of these rows, or of the scores, as `scores_in_years` does."""
    rows = roster.scores if rows is None else rows
    return _on_the_path(roster, rows, scores_in_years(roster, years, rows))


def _on_the_path(
    roster: Roster, rows: Sittings, earlier: Int[np.ndarray, "rows priors"]
) -> Int[np.ndarray, "rows priors"]:
    """Make the ratings model's priors from before a repeated or skipped grade missing, in place.

    Such a student took other tests than the classmates did, and standardised scores of different
    tests cannot be compared.
    """
    if roster.is_for_ratings:
        earlier[are_off_the_path(roster, rows, earlier)] = -1
    return earlier


def are_off_the_path(
    roster: Roster, rows: Sittings, earlier: Int[np.ndarray, "rows priors"]
) -> Bool[np.ndarray, "rows priors"]:
    """Tell which earlier scores are from before a repeated or skipped grade."""
    tests, scores = roster.tests, roster.past
    if tests.grades is None:
        return np.zeros(earlier.shape, bool)
    began = (tests.times[scores.year] - tests.stage_times[scores.stage]).astype(np.float32)
    row_began = roster.times_and_next[rows.year] - tests.stage_times[rows.stage]
    years_apart = abs(began[earlier] - row_began.astype(np.float32)[:, None])
    return (earlier >= 0) & (years_apart > OFF_THE_PATH)


def leading_priors(roster: Roster) -> Int[np.ndarray, " scores"]:
    """Return the prior that tells most of each score that counts, in the ratings model.

    It is the latest in the score's own subject, if that subject is tested every year.
    """
    assert roster.prior_errors is not None
    by_gap = np.array(roster.fixed.encoding["leading"], np.int16)
    return by_gap[roster.prior_errors.gap, roster.scores.subject]


def latest_scores(roster: Roster) -> Float[np.ndarray, " scores"]:
    """Return, for each score, the student's last one in that subject, in its test's deviations.

    Where that is missing, the mean of the other subjects stands in, and without any it is NaN. The
    ratings model takes each score's leading prior instead.
    """
    if roster.is_for_ratings and roster.is_lagged:
        earlier = prior_scores(roster, roster.scores)
        leading = earlier[np.arange(len(earlier)), leading_priors(roster)]
        return np.append(roster.past.y, np.nan)[leading]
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
