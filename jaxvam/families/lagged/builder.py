"""The builder of the lagged family, which sets each score against the student's earlier ones.

The earlier scores are columns of X, so a score counts only if it has some. The *ratings model* is
this family's fullest member: its scores are standardised, its slopes are always corrected for the
errors of the earlier scores, and the effects of earlier classes fade.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from jaxvam.data.covariate_errors import CovariateErrors
from jaxvam.errors import DataError
from jaxvam.families.baseline import classes_without_past
from jaxvam.families.components import build_components, build_on
from jaxvam.families.lagged import account
from jaxvam.families.lagged.calibration import MOST_ERROR, is_calibrated
from jaxvam.families.lagged.context import leading_scores
from jaxvam.families.lagged.earlier_classes import find_earlier_links
from jaxvam.families.lagged.predictors import rated_subjects
from jaxvam.families.lagged.prior_slopes import with_slopes
from jaxvam.families.lagged.priors import Priors, find_priors
from jaxvam.families.lagged.scales import standardised
from jaxvam.families.lagged.total_error import with_total_errors
from jaxvam.model.specification import MixedModel, SlopeShrinkage
from jaxvam.options.fitting import ModelOptions
from jaxvam.options.reading import PRIOR_SLOPE
from jaxvam.roster.build import Reading
from jaxvam.roster.derived_columns import with_formula_columns
from jaxvam.roster.formula.estimable import checked_regression, with_regression
from jaxvam.roster.history import leading_priors
from jaxvam.roster.roster import TEACHER, Roster
from jaxvam.tables.ids import recode
from jaxvam.tables.table import listing

CONTEXT_DEVIATION = 0.15  # of the normal distribution that shrinks each slope on context to 0

ScoreMask = Bool[np.ndarray, " observations"]


def with_fixed_effects(reading: Reading) -> Roster:
    """Return the roster with the scores that count, and an X that holds their earlier scores."""
    roster, formula, rows = reading.roster, reading.formula, reading.rows
    if reading.is_for_ratings:
        roster, note = with_total_errors(standardised(roster))
        rows.table.notes.append(note)
    priors = find_priors(roster)
    roster = _with_prior_slope(roster, priors)
    has_covariates = rows.scores.values[formula.covariates].notna().all(axis=1).to_numpy()
    counts = (priors.reason < 0) & has_covariates
    _require_rated_subjects(roster, counts)
    values, of_derived = with_formula_columns(
        roster, formula, rows.scores.values, priors.values, counts
    )
    values = values[counts].reset_index(drop=True)
    regression = checked_regression(rows.table, formula, values, rows.scores.row[counts])
    regression = regression._replace(y=roster.observations.y[counts])
    regression, columns = with_slopes(rows.table, roster, formula, regression, priors, counts)
    priors = priors._replace(values=np.empty((0, 0)))  # X has them now, and they are large

    unrated = account.unrated_tests(roster, priors, counts)
    rows.table.notes += account.notes_on_predictors(roster, priors)
    rows.table.notes.append(account.note_on_counting(priors, counts))
    rows.table.notes += account.notes_on_unrated(roster, unrated)
    encoding = {"leading": priors.leading().tolist(), "unrated": list(map(list, unrated.items()))}
    roster = _with_counted_scores(roster, priors, counts, columns)
    return with_regression(roster, formula, regression, of_derived | encoding)


def build_model(roster: Roster, options: ModelOptions) -> MixedModel:
    """Return the model, in which a student's residuals correlate only within a year and stage."""
    components = build_components(roster, options, classes_without_past(roster))
    # A baseline class has no score that counts, and so no effect on one.
    components = [component for component in components if not component.is_baseline]
    shrinkage = None
    if roster.is_for_ratings:
        leading = leading_priors(roster)
        for n, component in enumerate(components):
            stays = component.grouping not in (TEACHER, roster.options.section)
            earlier = find_earlier_links(roster, component.links, roster.scores, leading, stays)
            components[n] = replace(component, earlier=earlier)
        context = tuple(roster.fixed.encoding["context"])
        shrinkage = SlopeShrinkage(MOST_ERROR, context, CONTEXT_DEVIATION)
    model = build_on(roster, options, _one_cohort_a_year(roster), components)
    return replace(model, covariate_errors=_remaining_errors(roster), shrinkage=shrinkage)


def _one_cohort_a_year(roster: Roster) -> Int[np.ndarray, "years stages"]:
    """Return cohorts that keep a student's years apart, as the earlier scores already tie them."""
    codes = np.arange(roster.tests.cohorts.size).reshape(roster.tests.cohorts.shape)
    # Without grades a stage is a year, and the codes go by the year alone.
    return codes // len(roster.tests.stages) if roster.tests.grades is None else codes


def _remaining_errors(roster: Roster) -> CovariateErrors | None:
    """Return the errors of the earlier scores in X, or None if all are present and exact."""
    errors = roster.prior_errors
    if errors is None or not (errors.variances.any() or errors.left.any()):
        return None
    if is_calibrated(roster):  # the errors are out of X already
        return replace(errors, variances=np.zeros_like(errors.variances))
    return errors


def _with_prior_slope(roster: Roster, priors: Priors) -> Roster:
    """Give the teachers' links the covariate of `slopes="prior()"`, which is 0 where unknown."""
    if PRIOR_SLOPE not in roster.options.slopes:
        return roster
    latest = np.append(leading_scores(roster, priors), np.nan)[roster.scores_of(roster.teachers)]
    slopes = roster.teachers.slopes.copy()
    slopes[:, roster.options.slopes.index(PRIOR_SLOPE)] = np.nan_to_num(latest)
    teachers = replace(roster.teachers, slopes=slopes)
    return replace(roster, memberships=roster.memberships | {TEACHER: teachers})


def _require_rated_subjects(roster: Roster, counts: ScoreMask) -> None:
    """Refuse a subject with no score that counts. The ratings model needs only one with some."""
    subjects = roster.tests.subjects
    n_counted = np.bincount(roster.observations.subject[counts], minlength=roster.tests.n_subjects)
    is_lacking = rated_subjects(roster) & (n_counted == 0)
    if is_lacking.any() and not (roster.is_for_ratings and counts.any()):
        which = "" if subjects is None else f" of {listing(subjects[is_lacking])}"
        raise DataError(
            f"No score{which} has the earlier scores and the covariates that it needs. Leave out "
            "persistence=, for the ratings model, which rests a subject on others where it must. "
            "Or name the subjects to rate with rate=.",
            code="no-earlier-scores",
        )


def _with_counted_scores(
    roster: Roster,
    priors: Priors,
    counts: ScoreMask,
    columns: Int[np.ndarray, "groups subjects priors"],
) -> Roster:
    """Keep only the scores that count. `columns` has the place of each slope in X."""
    observations = replace(roster.observations, error=None)
    starts = roster.starts and replace(roster.starts, error=None)
    # The ratings model leaves a score's own error in the residual, which it then cannot exceed.
    scores = (observations if roster.is_for_ratings else roster.observations).take(counts)
    errors = CovariateErrors(
        priors.gap[counts], priors.variances[counts], columns[priors.gap_group], *priors.tables
    )
    row_score = recode(roster.origin.row_score, np.where(counts, counts.cumsum() - 1, -1))
    traits = {
        name: replace(trait, values=trait.values[counts]) for name, trait in roster.traits.items()
    }
    return replace(
        roster,
        observations=observations,
        starts=starts,
        counted=scores,
        prior_errors=errors,
        origin=replace(roster.origin, row_score=row_score),
        traits=traits,
    )
