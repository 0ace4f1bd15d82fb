"""The *coming year*, which follows the roster's last tests: see `Roster.coming_year`.

Each of its tests takes its fixed effects from a *reference year*: the latest that had that test.
A *prior* is an earlier score: one subject, so many tests back (see `roster.history`).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvam.annotations import Label
from jaxvam.data.rows import Sittings
from jaxvam.errors import DataError
from jaxvam.families.lagged.filling import about_means, true_covariance
from jaxvam.families.lagged.paths import USUAL_SHARE
from jaxvam.roster.derived_columns import PriorValues
from jaxvam.roster.history import prior_lags, prior_scores
from jaxvam.roster.keys import RowCodes
from jaxvam.roster.roster import STRAY_SHARE, Roster
from jaxvam.tables.times import possible_times
from jaxvam.tables.years import year_key


class ComingPriors(NamedTuple):
    """The true earlier scores of rows of the coming year, given those that were observed."""

    mean: PriorValues  # NaN where the prior has no slope
    covariance: Float[np.ndarray, "rows priors priors"]
    columns: Int[np.ndarray, "rows priors"]  # the place of each one's slope in X, or -1
    path_mean: RowCodes  # the place of the mean of the row's path in X, or -1
    leading: RowCodes  # the prior that tells most of the row, or -1 if it has no slopes

    def variance(self, beta: Float[np.ndarray, " fixed"]) -> Float[np.ndarray, " rows"]:
        """Return what the uncertainty of the earlier scores adds to each prediction's variance."""
        slopes = np.append(beta, 0.0)[self.columns]
        return np.einsum("np,npq,nq->n", slopes, self.covariance, slopes)


def is_next_year(roster: Roster, label: Label) -> bool:
    """Tell whether a year that the roster lacks comes one usual step after its last tests."""
    if roster.coming_year < len(roster.tests.years):
        return False
    years = [*roster.tests.years[: roster.last_tested + 1], label]
    for steps in map(np.diff, possible_times([year_key(year) for year in years])):
        usual_step = 1 if 1 in steps[:-1] else min(steps[:-1], default=1)
        if np.all(steps > 0) and np.isclose(steps[-1], usual_step):
            return True
    return False


def require_grades(roster: Roster) -> None:
    if roster.tests.grades is None:
        raise DataError(
            "Next year's test is known only from older cohorts that have taken it, and this fit "
            "has one cohort. Fit several, with grade=.",
            code="not-in-fit",
        )


def usual_years(roster: Roster) -> Bool[np.ndarray, "subjects stages years"]:
    """Tell which tests can stand for the coming year's, in their subject and stage.

    Such a test has more than stray scores. In the lagged model, enough of them must count, and
    their earlier scores must lie as far back as the coming year's will.
    """
    counts = roster.tests.count(roster.scores)
    is_usual = counts > STRAY_SHARE * counts.max(2, keepdims=True)
    if roster.is_lagged:
        lags = prior_lags(roster)
        in_own_subject = lags[:, :, :: lags.shape[2] // roster.tests.n_subjects].transpose(2, 0, 1)
        is_usual &= counts > USUAL_SHARE * roster.tests.count(roster.observations)
        is_usual &= ~(abs(in_own_subject[..., :-1] - in_own_subject[..., [roster.coming_year]]) > 0)
    return is_usual


def reference_years(roster: Roster) -> Int[np.ndarray, "subjects stages"]:
    """Return the reference year of each of the coming year's tests, or -1 if it has none."""
    return np.where(usual_years(roster), np.arange(len(roster.tests.years)), -1).max(2)


def nearest_gaps(roster: Roster, rows: Sittings, reference: RowCodes) -> RowCodes:
    """Return, for each row, the gap in its reference year whose priors are most like its own.

    That places the row's student on a path (see `families.lagged.paths`). It is -1 where the fit
    has no slopes for the row's subject on that path, or it is a course that the student has taken.
    """
    scores, errors = roster.scores, roster.prior_errors
    assert errors is not None
    has_prior = prior_scores(roster, rows) >= 0
    is_present = errors.fill.diagonal(axis1=1, axis2=2) > 0
    has_slope = errors.columns.max(1) >= 0
    gap = np.full(len(rows), -1)
    for stage, year in np.unique(np.column_stack([rows.stage, reference])[reference >= 0], axis=0):
        n_scores = np.bincount(errors.gap[(scores.stage == stage) & (scores.year == year)])
        gaps = np.argsort(-n_scores, kind="stable")[: np.count_nonzero(n_scores)]
        chosen = (rows.stage == stage) & (reference == year)
        has = has_prior[chosen].astype(float)
        # The path is told by all of its slopes; within it, the gap by the priors that are present.
        differences = has @ ~has_slope[gaps].T + (1 - has) @ has_slope[gaps].T
        within_path = has @ ~is_present[gaps].T + (1 - has) @ is_present[gaps].T
        gap[chosen] = gaps[(differences * (has.shape[1] + 1) + within_path).argmin(1)]
    has_slopes = errors.columns[gap, rows.subject] >= 0
    row = np.arange(len(rows))
    by_subject = (len(rows), roster.tests.n_subjects, -1)
    rests_on_own = has_slopes.reshape(by_subject)[row, rows.subject].any(1)
    just_taken = has_prior & (prior_lags(roster)[rows.stage, rows.year] <= 1)
    has_finished = just_taken.reshape(by_subject)[row, rows.subject].any(1) & ~rests_on_own
    return np.where((gap >= 0) & has_slopes.any(1) & ~has_finished, gap, -1)


def coming_priors(roster: Roster, rows: Sittings, reference: RowCodes) -> ComingPriors:
    """Infer the true earlier scores of rows of the coming year, which have these reference years.

    Their distribution is taken from the fit's *peers*: the scores that share their slopes. It is
    then conditioned on the earlier scores that each row's student has.
    """
    scores, errors, encoding = roster.scores, roster.prior_errors, roster.fixed.encoding
    assert errors is not None
    lags = prior_lags(roster)
    y = np.append(roster.past.y, np.nan)
    of_scores = prior_scores(roster, scores)
    observed = y[prior_scores(roster, rows)]
    gap = nearest_gaps(roster, rows, reference)
    columns = np.where(gap[:, None] >= 0, errors.columns[gap, rows.subject], -1)
    mean = np.full(observed.shape, np.nan)
    covariance = np.zeros((*observed.shape, observed.shape[1]))
    last_slope = errors.columns.max(2)  # which tells one set of slopes from all others
    of_rows = np.column_stack([columns.max(1), reference])
    for last, year in np.unique(of_rows[gap >= 0], axis=0):
        chosen = (of_rows == (last, year)).all(1)
        slopes, stage = columns[chosen][0], rows.stage[chosen][0]
        peers = np.flatnonzero(last_slope[errors.gap, scores.subject] == last)
        peer_year = scores.year[peers]
        is_present = (of_scores[peers] >= 0) & (slopes >= 0)
        means, centred = about_means(y[of_scores[peers]], is_present, peer_year)
        centre = means[(peer_year == year).argmax()]
        true = true_covariance(centred, is_present, errors.variances[peers], slopes >= 0)
        # A score's own error is large at a test's ends, which is no reason to doubt that the
        # student lies there. So each prior has its usual error.
        usual_errors = errors.variances[peers].sum(0) / is_present.sum(0).clip(1)
        # Around a year without tests, a prior may lie less far back than its slope's did.
        is_alike = lags[stage, peer_year] == lags[stage, roster.coming_year]
        n_alike = np.sum(is_present & is_alike, axis=0)
        usable = np.where(2 * n_alike > is_present.sum(0), observed[chosen], np.nan)
        shift, covariance[chosen] = _given_observed(true, usable - centre, usual_errors)
        mean[chosen] = np.where(slopes >= 0, centre + shift, np.nan)
    path_mean, leading = (
        np.where(gap >= 0, np.array(encoding[name])[gap, rows.subject], -1)
        for name in ("path_means", "leading")
    )
    return ComingPriors(mean, covariance, columns, path_mean, leading)


def _given_observed(
    true: Float[np.ndarray, "priors priors"], observed: PriorValues, error_variances: np.ndarray
) -> tuple[PriorValues, Float[np.ndarray, "rows priors priors"]]:
    """Return the mean and covariance of each row's centred true priors. NaN is not observed."""
    is_present = ~np.isnan(observed)
    with_observed = true * is_present[:, :, None]
    noise = np.where(is_present, error_variances, 1.0)[:, :, None] * np.eye(len(true))
    gain = np.linalg.solve(with_observed * is_present[:, None, :] + noise, with_observed)
    return (np.nan_to_num(observed)[:, None] @ gain)[:, 0], true - with_observed.mT @ gain
