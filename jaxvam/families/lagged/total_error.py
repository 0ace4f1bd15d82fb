"""The whole error of each test's scores, which the ratings model corrects its slopes for.

A test's published errors leave out good and bad days, so they are too small. Three successive
years of one subject show the whole error of the middle one. If true scores depend on the past only
through the last year, it is var(y₂) − cov(y₁, y₂) cov(y₂, y₃) / cov(y₁, y₃).

All variances here are shares of a test's variance, since the scores are standardised.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxvam.errors import Message
from jaxvam.roster.history import earlier_scores, earlier_years
from jaxvam.roster.roster import Roster

# What is assumed before the scores are seen, as a mean and a deviation: for the error beyond the
# published one, and for the whole error where none is published.
BEYOND_PUBLISHED = (0.03, 0.03)
WITHOUT_PUBLISHED = (0.15, 0.06)
METHOD_ERROR = 0.015  # by which three years may mislead, however many students there are
LEAST_STUDENTS, LEAST_COVARIANCE = 30, 0.2  # for three years to tell anything
LARGEST_SHARE = 0.5


def with_total_errors(roster: Roster) -> tuple[Roster, Message]:
    """Give each score its test's usual error, and say what that rests on.

    A `reliability` that the user gave is taken as the whole. One error serves all of a test's
    scores, because a score's own depends on the score, and would mute those who moved furthest.
    """
    if roster.options.reliability is not None:
        return roster, Message("reading", "Earlier scores are corrected for the given reliability.")
    test = roster.tests.number(roster.scores)
    published = _published_shares(roster)[test]
    mean, deviation = WITHOUT_PUBLISHED if roster.scores.error is None else BEYOND_PUBLISHED
    shown, variance = _shown_by_three_years(roster, published)
    trust = deviation**2 / (deviation**2 + variance + METHOD_ERROR**2)
    added = mean + trust * (shown - mean)
    share = np.clip(published + added[roster.scores.subject], 0.0, LARGEST_SHARE)
    observations = replace(roster.observations, error=np.sqrt(share))
    return replace(roster, observations=observations), _note(roster, share, bool(trust.any()))


def _published_shares(roster: Roster) -> Float[np.ndarray, " tests"]:
    """Return the mean square of each test's published errors, or zeros if there are none.

    The highest and lowest scores are left out. Their published errors are very large, although a
    ceiling or a floor adds no noise to them. A test without errors takes its subject's mean.
    """
    test = roster.tests.number(roster.scores)
    n_tests = roster.tests.n_subjects * len(roster.tests.stages) * len(roster.tests.years)
    if roster.scores.error is None:
        return np.zeros(n_tests)
    lowest, highest = np.full(n_tests, np.inf), np.full(n_tests, -np.inf)
    np.minimum.at(lowest, test, roster.scores.y)
    np.maximum.at(highest, test, roster.scores.y)
    is_used = (
        (roster.scores.y > lowest[test])
        & (roster.scores.y < highest[test])
        & np.isfinite(roster.scores.error)
    )
    squares = np.where(is_used, roster.scores.error, 0.0) ** 2
    sums = np.bincount(test, squares, n_tests).reshape(roster.tests.n_subjects, -1)
    counts = np.bincount(test, minlength=n_tests).reshape(sums.shape)
    n_used = np.bincount(test, is_used, n_tests).reshape(sums.shape)
    of_subject = sums.sum(1, keepdims=True) / n_used.sum(1, keepdims=True).clip(1)
    return np.where(2 * n_used > counts, sums / n_used.clip(1), of_subject).ravel()


def _shown_by_three_years(
    roster: Roster, published: Float[np.ndarray, " scores"]
) -> tuple[Float[np.ndarray, " subjects"], Float[np.ndarray, " subjects"]]:
    """Estimate each subject's error beyond the published one, and that estimate's variance."""
    earlier = earlier_scores(roster, earlier_years(roster, 2))
    earlier = earlier.reshape(len(roster.scores.y), -1, 2)[
        np.arange(len(roster.scores.y)), roster.scores.subject
    ]
    third = np.flatnonzero((earlier >= 0).all(1))
    test = roster.tests.number(roster.scores)[third]
    order = np.argsort(test, kind="stable")
    sums, precisions = np.zeros((2, roster.tests.n_subjects))
    for scores in np.split(third[order], np.flatnonzero(np.diff(test[order])) + 1):
        if len(scores) < LEAST_STUDENTS:
            continue
        second, first = earlier[scores].T
        covariance = np.cov(roster.scores.y[np.stack([first, second, scores])])
        if covariance[0, 2] < LEAST_COVARIANCE:
            continue
        error = covariance[1, 1] - covariance[0, 1] * covariance[1, 2] / covariance[0, 2]
        sums[roster.scores.subject[scores[0]]] += len(scores) * (error - published[second].mean())
        precisions[roster.scores.subject[scores[0]]] += len(scores)
    # With reliabilities and correlations near 0.85, one student's part has a variance near 0.15.
    with np.errstate(divide="ignore"):
        return sums / precisions.clip(1), 0.15 / precisions


def _note(roster: Roster, share: Float[np.ndarray, " scores"], has_three_years: bool) -> Message:
    reliabilities = 1 - np.bincount(roster.scores.subject, share) / np.bincount(
        roster.scores.subject
    ).clip(1)
    where = (
        [""] if roster.tests.subjects is None else [f" in {name}" for name in roster.tests.subjects]
    )
    figures = ", ".join(f"{r:.2f}{name}" for r, name in zip(reliabilities, where, strict=False))
    if roster.scores.error is None and has_three_years:
        basis = (
            "The data gives no errors, so that is estimated from how the scores of three "
            "successive years agree. If the test's own is known, give it as reliability="
        )
    elif roster.scores.error is None:
        basis = (
            "The data gives no errors, and has no three successive years to show them, so that is "
            "assumed, as usual for a state's test. If it is known, give it as reliability="
        )
    else:
        source = "three successive years show" if has_three_years else "is usual"
        basis = (
            f"That is the errors in column {roster.options.error!r}, and what {source} for good "
            "and bad days"
        )
    return Message(
        "reading", f"Earlier scores are corrected for a reliability of {figures}. {basis}."
    )
