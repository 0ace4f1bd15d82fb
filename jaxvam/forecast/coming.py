"""The *coming year*, which follows the roster's last tests: see `Roster.coming_year`.

Each of its tests takes its fixed effects from a *reference year*: the latest that had that test.
A *prior* is an earlier score: one subject, so many tested years back (see `roster.history`).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvam.annotations import Label
from jaxvam.data.rows import Sittings
from jaxvam.errors import DataError
from jaxvam.families.lagged.priors import USUAL_SHARE, about_means, true_covariance
from jaxvam.roster.derived_columns import PriorValues
from jaxvam.roster.history import earlier_scores, earlier_years
from jaxvam.roster.keys import RowCodes
from jaxvam.roster.roster import STRAY_SHARE, Roster
from jaxvam.tables.times import possible_times
from jaxvam.tables.years import year_key


class ComingPriors(NamedTuple):
    """The true earlier scores of rows of the coming year, given those that were observed."""

    mean: PriorValues  # NaN where the prior has no slope
    covariance: Float[np.ndarray, "rows priors priors"]
    columns: Int[np.ndarray, "rows priors"]  # the place of each one's slope in X, or -1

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
        lags = _lags(roster, 1).T
        is_usual &= counts > USUAL_SHARE * roster.tests.count(roster.observations)
        is_usual &= (lags[:, :-1] == lags[:, [roster.coming_year]])[:, None]
    return is_usual


def reference_years(roster: Roster) -> Int[np.ndarray, "subjects stages"]:
    """Return the reference year of each of the coming year's tests, or -1 if it has none."""
    return np.where(usual_years(roster), np.arange(len(roster.tests.years)), -1).max(2)


def coming_priors(roster: Roster, rows: Sittings, reference: RowCodes) -> ComingPriors:
    """Infer the true earlier scores of rows of the coming year, which have these reference years.

    Their distribution is taken from the fit's *peers*: the scores that share the reference test's
    slopes. It is then conditioned on the earlier scores that each row's student has.
    """
    scores, errors = roster.scores, roster.prior_errors
    assert errors is not None
    n_priors = errors.columns.shape[2]
    n_back = n_priors // roster.tests.n_subjects
    years = earlier_years(roster, n_back)
    lags = _lags(roster, n_back)
    y = np.append(roster.observations.y, np.nan)
    of_scores = earlier_scores(roster, years)
    observed = y[earlier_scores(roster, years, rows)]
    mean = np.full(observed.shape, np.nan)
    covariance = np.zeros((*observed.shape, n_priors))
    columns = np.full(observed.shape, -1)
    tests = np.column_stack([rows.subject, rows.stage, reference])
    for subject, stage, year in np.unique(tests[reference >= 0], axis=0):
        peers = np.flatnonzero((scores.subject == subject) & (scores.stage == stage))
        slopes_by_gap = errors.columns[:, subject]
        slopes = slopes_by_gap[errors.gap[peers[scores.year[peers] == year][0]]]
        peers = peers[(slopes_by_gap == slopes).all(1)[errors.gap[peers]]]
        peer_year = scores.year[peers]
        is_present = (of_scores[peers] >= 0) & (slopes >= 0)
        means, centred = about_means(y[of_scores[peers]], is_present, peer_year)
        centre = means[(peer_year == year).argmax()]
        true = true_covariance(centred, is_present, errors.variances[peers], slopes >= 0)
        # A score's own error is large at a test's ends, which is no reason to doubt that the
        # student lies there. So each prior has its usual error.
        usual_errors = errors.variances[peers].sum(0) / is_present.sum(0).clip(1)
        # Around a year without tests, a prior may lie less far back than its slope's did.
        n_alike = np.sum(is_present & (lags[peer_year] == lags[roster.coming_year]), axis=0)
        chosen = (rows.subject == subject) & (rows.stage == stage) & (reference >= 0)
        usable = np.where(2 * n_alike > is_present.sum(0), observed[chosen], np.nan)
        shift, covariance[chosen] = _given_observed(true, usable - centre, usual_errors)
        mean[chosen] = np.where(slopes >= 0, centre + shift, np.nan)
        columns[chosen] = slopes
    return ComingPriors(mean, covariance, columns)


def _lags(roster: Roster, n_back: int) -> Float[np.ndarray, "years_and_next priors"]:
    """Return how long before each year each of its priors was taken, or NaN if it has none."""
    taken = np.append(roster.tests.times, np.nan)[earlier_years(roster, n_back)]
    return (roster.times_and_next[:, None] - taken).round(2)


def _given_observed(
    true: Float[np.ndarray, "priors priors"], observed: PriorValues, error_variances: np.ndarray
) -> tuple[PriorValues, Float[np.ndarray, "rows priors priors"]]:
    """Return the mean and covariance of each row's centred true priors. NaN is not observed."""
    is_present = ~np.isnan(observed)
    with_observed = true * is_present[:, :, None]
    noise = np.where(is_present, error_variances, 1.0)[:, :, None] * np.eye(len(true))
    gain = np.linalg.solve(with_observed * is_present[:, None, :] + noise, with_observed)
    return (np.nan_to_num(observed)[:, None] @ gain)[:, 0], true - with_observed.mT @ gain
