"""The lagged model's view of a roster: each score's earlier ones, with the missing ones filled in.

A *prior* is a subject and a number of years back (see `roster.history`). The scores of a *group*
are of one stage, in years whose earlier tests lie equally far back. Within a group, those of a
*gap* lack the same priors, and those of a *set* are of one subject, and so share their slopes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvam.data.keys import numbered
from jaxvam.errors import DataError
from jaxvam.roster.derived_columns import PriorValues
from jaxvam.roster.history import earlier_scores, earlier_years, scores_in_years
from jaxvam.roster.keys import RowCodes
from jaxvam.roster.roster import Roster

USUAL_SHARE = 0.2  # a prior gets a slope if a larger share of students has it; fewer are repeaters
LEAST_SPREAD = 1e-3  # the least eigenvalue of the true priors' covariance, once that is scaled

REASONS = (  # for which a score does not count
    "had no earlier score in the years that prior= reaches",
    "had none of the earlier scores that are usual in their grade",
    "lacked the latest earlier score in their own subject",
    "lacked one of the earlier scores",
    "followed a repeated or skipped grade",
)
COUNTS, NONE_AT_ALL, NONE_USUAL, LACKS_OWN, LACKS_ONE, OFF_THE_PATH = range(-1, len(REASONS))

Matrix = Float[np.ndarray, "priors priors"]
RowPriors = Bool[np.ndarray, "rows priors"]
TestPriors = Bool[np.ndarray, "stages years priors"]
PriorMask = Bool[np.ndarray, " priors"]


class Priors(NamedTuple):
    """The earlier scores of all the roster's scores."""

    values: Float[np.ndarray, "scores priors"]  # filled in; NaN where the group has no slope
    variances: Float[np.ndarray, "scores priors"]  # of the present priors' errors
    reason: Int[np.ndarray, " scores"]  # a position in `REASONS`, or -1 for a score that counts
    gap: Int[np.ndarray, " scores"]
    gap_group: Int[np.ndarray, " gaps"]
    tables: Float[np.ndarray, "2 gaps priors priors"]  # `fill` and `left` of `CovariateErrors`
    bridged: dict[int, list[int]]  # by group, its years if they follow one without tests

    def score_sets(self, roster: Roster) -> Int[np.ndarray, " scores"]:
        """Return the number of each score's set, by group and then by subject."""
        return self.gap_group[self.gap] * roster.tests.n_subjects + roster.scores.subject


def find_priors(roster: Roster) -> Priors:
    """Find each score's earlier ones, decide whether it counts, and fill in those that it lacks."""
    scores = roster.scores
    years = earlier_years(roster, min(roster.options.prior or 1, len(roster.tests.years)))[:-1]
    earlier = earlier_scores(roster, years)
    values = np.append(scores.y, np.nan)[earlier]
    errors = np.zeros(len(scores)) if scores.error is None else scores.error
    variances = np.append(errors**2, 0.0)[earlier]
    has_prior = earlier >= 0
    del earlier, errors
    reason = np.where(has_prior.any(1), np.int8(COUNTS), np.int8(NONE_AT_ALL))
    if roster.is_for_ratings:
        had_any = (scores_in_years(roster, years, scores) >= 0).any(1)
        reason[had_any & (reason == NONE_AT_ALL)] = OFF_THE_PATH

    is_usual = _usual_priors(roster, has_prior)
    gap = np.zeros(len(scores), np.int32)
    gap_group: list[int] = []
    tables: list[np.ndarray] = []
    bridged = {}
    for group, (rows, bridged_years) in enumerate(_groups(roster, years, is_usual)):
        n_possible = (years >= 0)[scores.year[rows]].sum(0)
        has_slope = has_prior[rows].sum(0) > USUAL_SHARE * n_possible
        rows = rows[reason[rows] == COUNTS]
        is_expected = has_slope & is_usual[scores.stage[rows], scores.year[rows]]
        reason[rows] = _reasons(roster, rows, has_prior[rows] & has_slope, is_expected)
        rows = rows[reason[rows] == COUNTS]
        if not len(rows):
            continue
        is_present = has_prior[rows] & has_slope
        variances[rows] *= is_present
        values[rows], pattern, by_pattern = _fill_in(
            values[rows], variances[rows], is_present, scores.year[rows]
        )
        gap[rows] = len(tables) + pattern
        tables += by_pattern
        gap_group += [group] * len(by_pattern)
        bridged[group] = bridged_years
    if not tables:
        raise DataError(
            "Setting scores against earlier ones (prior=) needs students with scores in two years, "
            "and no score here has the earlier ones that it needs. Check that a student keeps one "
            "ID from year to year, and that where= leaves the earlier years and grades in. Or fit "
            "the paper's model, with persistence='GP' and no prior=.",
            code="no-earlier-scores",
        )
    return Priors(values, variances, reason, gap, np.array(gap_group), np.stack(tables, 1), bridged)


def _usual_priors(roster: Roster, has_prior: RowPriors) -> TestPriors:
    """Tell which priors more than a few of the scores of each stage and year have."""
    shape = roster.tests.shape[1:]
    test = np.ravel_multi_index((roster.scores.stage, roster.scores.year), shape)
    n_scores = np.bincount(test, minlength=np.prod(shape))
    n_with_prior = np.column_stack([np.bincount(test, has, len(n_scores)) for has in has_prior.T])
    return (n_with_prior > USUAL_SHARE * n_scores[:, None]).reshape(*shape, -1)


def _groups(
    roster: Roster, prior_years: Int[np.ndarray, "years priors"], is_usual: TestPriors
) -> Iterator[tuple[RowCodes, list[int]]]:
    """Yield each group's scores, and its years unless it is its stage's ordinary, first group."""
    times, scores = roster.tests.times, roster.scores
    for stage, usual in enumerate(is_usual):
        lags = np.where(usual, (times[:, None] - times[prior_years]).round(2), np.nan)
        # A year that lacks some priors, as the data's second does, joins any that has the others.
        groups: list[list[int]] = []
        for year in sorted(np.flatnonzero(usual.any(1)).tolist(), key=lambda y: -usual[y].sum()):
            alike = [years for years in groups if not np.any(abs(lags[years] - lags[year]) > 0)]
            if alike:
                alike[0].append(year)
            else:
                groups.append([year])
        excess_lags = lags - np.where(usual, lags, np.inf).min(0)
        groups.sort(key=lambda years: (np.nanmax(excess_lags[years]), min(years)))
        groups.append(np.flatnonzero(~usual.any(1)).tolist())
        for position, years in enumerate(groups):
            rows = np.flatnonzero((scores.stage == stage) & np.isin(scores.year, years))
            if len(rows):
                yield rows, sorted(years) if position else []


def _reasons(
    roster: Roster, rows: RowCodes, is_present: RowPriors, is_expected: RowPriors
) -> RowCodes:
    """Return `COUNTS` for the scores that have the priors that `needs_prior=` asks, or why not."""
    reason = np.full(len(rows), COUNTS)
    if roster.options.needs_prior == "all":
        reason[(is_expected & ~is_present).any(1)] = LACKS_ONE
    elif roster.options.needs_prior == "own":
        n_back = is_present.shape[1] // roster.tests.n_subjects
        in_subject = roster.scores.subject[rows, None] * n_back + np.arange(n_back)
        latest = in_subject[:, 0] + np.take_along_axis(is_expected, in_subject, 1).argmax(1)
        reason[~is_present[np.arange(len(rows)), latest]] = LACKS_OWN
    return np.where(is_present.any(1), reason, NONE_USUAL)


def _fill_in(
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
