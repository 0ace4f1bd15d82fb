"""The whole error of each test's scores, which the ratings model corrects its slopes for.

A test's published errors leave out good and bad days, so they are too small. Three successive
years of one subject show the whole error of the middle one. If true scores depend on the past only
through the last year, it is var(y₂) − cov(y₁, y₂) cov(y₂, y₃) / cov(y₁, y₃).

All variances here are shares of a test's variance, since the scores are standardised.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxvam.data.rows import Observations
from jaxvam.data.tests import Tests
from jaxvam.errors import Message
from jaxvam.roster.history import earlier_scores, earlier_years
from jaxvam.roster.roster import Roster

# What is assumed before the scores are seen, as a mean and a deviation: for the error beyond the
# published one, and for the whole error where none is published.
BEYOND_PUBLISHED = (0.03, 0.03)
WITHOUT_PUBLISHED = (0.15, 0.06)
METHOD_ERROR = 0.015  # the three-year estimate may be this far off, however many students there are
LEAST_STUDENTS, LEAST_COVARIANCE = 30, 0.2  # for three years to tell anything
# The variance of that estimate from one student, with reliabilities and correlations of 0.85.
STUDENT_VARIANCE = 0.15
LARGEST_SHARE = 0.5

ByScore = Float[np.ndarray, " scores"]
BySubject = Float[np.ndarray, " subjects"]


def with_total_errors(roster: Roster) -> tuple[Roster, Message]:
    """Return the roster with each score given its test's usual error, and a note on its source.

    A `reliability` that the user gave is taken as the whole. One error serves all of a test's
    scores, because a score's own error depends on it, and would mute those who moved furthest.
    """
    if roster.options.reliability is not None:
        return roster, Message("reading", "Earlier scores are corrected for the given reliability.")
    scores = roster.scores
    published = _published_shares(roster.tests, scores)
    mean, deviation = WITHOUT_PUBLISHED if scores.error is None else BEYOND_PUBLISHED
    shown, variance = _shown_by_three_years(roster, published)
    weight = deviation**2 / (deviation**2 + variance + METHOD_ERROR**2)
    beyond_published = mean + weight * (shown - mean)

    def with_error(table: Observations, published: ByScore) -> Observations:
        share = np.clip(published + beyond_published[table.subject], 0.0, LARGEST_SHARE)
        return replace(table, error=np.sqrt(share))

    starts = roster.starts and with_error(
        roster.starts, _published_shares(roster.tests, roster.starts)
    )
    observations = with_error(scores, published)
    note = _note(roster, np.asarray(observations.error) ** 2, bool(weight.any()))
    return replace(roster, observations=observations, starts=starts), note


def _published_shares(tests: Tests, scores: Observations) -> ByScore:
    """Return the mean square of the published errors of each score's test, or zeros without any.

    The highest and lowest scores are left out. Their published errors are very large, although a
    ceiling or a floor adds no noise to them. A test without errors takes its subject's mean.
    """
    if scores.error is None:
        return np.zeros(len(scores))
    test = tests.number(scores)
    lowest, highest = np.repeat([[np.inf], [-np.inf]], len(tests), axis=1)
    np.minimum.at(lowest, test, scores.y)
    np.maximum.at(highest, test, scores.y)
    is_used = (scores.y > lowest[test]) & (scores.y < highest[test]) & np.isfinite(scores.error)
    sums = tests.total(scores, np.where(is_used, scores.error, 0.0) ** 2)
    n_used = tests.total(scores, is_used)
    of_subject = sums.sum((1, 2), keepdims=True) / n_used.sum((1, 2), keepdims=True).clip(1)
    by_test = np.where(2 * n_used > tests.count(scores), sums / n_used.clip(1), of_subject)
    return by_test.ravel()[test]


def _shown_by_three_years(roster: Roster, published: ByScore) -> tuple[BySubject, BySubject]:
    """Estimate each subject's error beyond the published one, and that estimate's variance."""
    scores = roster.scores
    earlier = earlier_scores(roster, earlier_years(roster, 2)).reshape(len(scores), -1, 2)
    earlier = earlier[np.arange(len(scores)), scores.subject]
    with_both = np.flatnonzero((earlier >= 0).all(1))
    test = roster.tests.number(scores)[with_both]
    order = np.argsort(test, kind="stable")
    sums, n_students = np.zeros((2, roster.tests.n_subjects))
    for third in np.split(with_both[order], np.flatnonzero(np.diff(test[order])) + 1):
        if len(third) < LEAST_STUDENTS:
            continue
        second, first = earlier[third].T
        covariance = np.cov(scores.y[np.stack([first, second, third])])
        if covariance[0, 2] < LEAST_COVARIANCE:
            continue
        error = covariance[1, 1] - covariance[0, 1] * covariance[1, 2] / covariance[0, 2]
        subject = scores.subject[third[0]]
        sums[subject] += len(third) * (error - published[second].mean())
        n_students[subject] += len(third)
    with np.errstate(divide="ignore"):
        return sums / n_students.clip(1), STUDENT_VARIANCE / n_students


def _note(roster: Roster, share: ByScore, has_three_years: bool) -> Message:
    """Say which reliability each subject's errors come to, and how that was found."""
    subject, subjects = roster.scores.subject, roster.tests.subjects
    reliabilities = 1 - np.bincount(subject, share) / np.bincount(subject).clip(1)
    where = [""] if subjects is None else [f" in {name}" for name in subjects]
    figures = ", ".join(f"{r:.2f}{name}" for r, name in zip(reliabilities, where, strict=False))
    source = "The data gives no errors"
    if roster.scores.error is not None:
        source = f"The errors in column {roster.options.error!r} leave out good and bad days"
    basis = "estimated from three successive years" if has_three_years else "taken to be as usual"
    text = (
        f"Earlier scores are corrected for a reliability of {figures}. {source}, so the whole "
        f"error is {basis}. If the reliability is known, give it as reliability=."
    )
    return Message("reading", text)
