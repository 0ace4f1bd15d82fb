"""The year after the roster's last tests: see `Roster.coming_year`.

Each of its tests takes its fixed effects from a *reference* year: the latest that has that test.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxvam.annotations import Label
from jaxvam.data.rows import Sittings
from jaxvam.errors import DataError
from jaxvam.families.lagged.priors import USUAL_SHARE, about_means, given_observed, true_covariance
from jaxvam.roster.history import earlier_scores, earlier_years
from jaxvam.roster.roster import STRAY_SHARE, Roster
from jaxvam.tables.times import possible_times
from jaxvam.tables.years import year_key

Codes = Int[np.ndarray, " rows"]


class ComingPriors(NamedTuple):
    """The true earlier scores of rows of that year, given those that were observed."""

    mean: Float[np.ndarray, "rows priors"]  # NaN where there is no slope
    covariance: Float[np.ndarray, "rows priors priors"]
    columns: Int[np.ndarray, "rows priors"]  # of the slopes in X, or -1

    def variance(self, beta: Float[np.ndarray, " fixed"]) -> Float[np.ndarray, " rows"]:
        slopes = np.append(beta, 0.0)[self.columns]
        return np.einsum("np,npq,nq->n", slopes, self.covariance, slopes)


def is_next_year(roster: Roster, label: Label) -> bool:
    if roster.coming_year < len(roster.tests.years):
        return False
    told = possible_times(
        [year_key(each) for each in (*roster.tests.years[: roster.last_tested + 1], label)]
    )
    steps = [np.diff(times) for times in told]
    return any(
        np.all(own > 0) and np.isclose(own[-1], 1 if 1 in own[:-1] else min(own[:-1], default=1))
        for own in steps
    )


def require_grades(roster: Roster) -> None:
    if roster.tests.grades is None:
        raise DataError(
            "Next year's test is known only from older cohorts that have taken it, and this fit "
            "has one cohort. Fit several, with grade=.",
            code="not-in-fit",
        )


def _spans(roster: Roster, n_back: int) -> Float[np.ndarray, "years_and_next priors"]:
    """How far back each prior lies."""
    times = roster.times_and_next
    return (
        times[:, None] - np.append(roster.tests.times, np.nan)[earlier_years(roster, n_back)]
    ).round(2)


def usual_years(roster: Roster) -> np.ndarray:
    """By subject, stage and year: whether that test can stand for next year's."""
    counts = roster.tests.count(roster.scores)
    is_usual = counts > STRAY_SHARE * counts.max(2, keepdims=True)
    if roster.is_lagged:
        spans = _spans(roster, 1).T
        is_usual &= counts > USUAL_SHARE * roster.tests.count(roster.observations)
        is_usual &= (spans[:, :-1] == spans[:, [roster.coming_year]])[:, None]
    return is_usual


def reference_years(roster: Roster) -> Int[np.ndarray, "subjects stages"]:
    """-1 where there is none."""
    return np.where(usual_years(roster), np.arange(len(roster.tests.years)), -1).max(2)


def last_students(roster: Roster) -> tuple[Codes, Codes]:
    """Those of the last year, and the stage that each goes on to; -1 if the roster lacks it."""
    stage, last = np.full(len(roster.students), -1), roster.last_tested
    for rows in (roster.teachers, roster.observations):
        own = rows.year == last
        stage[rows.student[own]] = rows.stage[own]
    students = np.flatnonzero(stage >= 0)
    times = pd.Index(roster.tests.stage_times)
    return students, times.get_indexer(times + 1)[stage[students]]


def coming_priors(roster: Roster, rows: Sittings, reference: Codes) -> ComingPriors:
    errors = roster.prior_errors
    assert errors is not None
    n_priors = errors.columns.shape[2]
    years = earlier_years(roster, n_priors // roster.tests.n_subjects)
    spans, scores = (
        _spans(roster, n_priors // roster.tests.n_subjects),
        np.append(roster.observations.y, np.nan),
    )
    fitted, wanted = earlier_scores(roster, years), earlier_scores(roster, years, rows)
    found = ComingPriors(
        np.full(wanted.shape, np.nan),
        np.zeros((*wanted.shape, n_priors)),
        np.full(wanted.shape, -1),
    )
    tests = np.column_stack([rows.subject, rows.stage, reference])
    for subject, stage, year in np.unique(tests[reference >= 0], axis=0):
        own = np.flatnonzero((rows.subject == subject) & (rows.stage == stage) & (reference >= 0))
        group = np.flatnonzero((roster.scores.subject == subject) & (roster.scores.stage == stage))
        columns = errors.columns[errors.gap[group[roster.scores.year[group] == year][0]], subject]
        group = group[(errors.columns[:, subject] == columns).all(1)[errors.gap[group]]]
        is_present = (fitted[group] >= 0) & (columns >= 0)
        means, centred = about_means(scores[fitted[group]], is_present, roster.scores.year[group])
        true = true_covariance(centred, is_present, errors.variances[group], columns >= 0)
        mean = means[(roster.scores.year[group] == year).argmax()]
        # Around a year without tests, a prior may lie less far back than its slope's did.
        is_alike = 2 * (
            is_present & (spans[roster.scores.year[group]] == spans[roster.coming_year])
        ).sum(0)
        is_seen = (wanted[own] >= 0) & (is_alike > is_present.sum(0))
        usual = errors.variances[group].sum(0) / is_present.sum(0).clip(1)
        gaps, found.covariance[own] = given_observed(
            true, scores[wanted[own]] - mean, is_seen, usual
        )
        found.mean[own], found.columns[own] = np.where(columns >= 0, mean + gaps, np.nan), columns
    return found
