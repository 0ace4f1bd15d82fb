"""The builder of the lagged family, which sets each score against the student's earlier ones.

The earlier scores are columns of X, so a score counts only if it has some. The *ratings model* is
this family's fullest member: its scores are standardised, its slopes are always corrected for the
errors of the earlier scores, and the effects of earlier classes fade.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from jaxvam.data.covariate_errors import CovariateErrors
from jaxvam.errors import DataError, Message
from jaxvam.families.baseline import classes_without_past
from jaxvam.families.components import build_components, build_on
from jaxvam.families.lagged.calibration import MOST_ERROR, is_calibrated
from jaxvam.families.lagged.earlier_classes import find_earlier_links
from jaxvam.families.lagged.first_tests import leave_out_subjects_without_past
from jaxvam.families.lagged.prior_slopes import with_slopes
from jaxvam.families.lagged.priors import REASONS, Priors, find_priors
from jaxvam.families.lagged.scales import standardised
from jaxvam.families.lagged.total_error import with_total_errors
from jaxvam.model.specification import MixedModel, SlopeShrinkage
from jaxvam.options.fitting import ModelOptions
from jaxvam.options.reading import PRIOR_SLOPE
from jaxvam.roster.build import Reading
from jaxvam.roster.derived_columns import with_formula_columns
from jaxvam.roster.formula.estimable import checked_regression, with_regression
from jaxvam.roster.history import latest_scores
from jaxvam.roster.roster import TEACHER, Roster
from jaxvam.roster.unused import NO_COVARIATE
from jaxvam.tables.ids import recode
from jaxvam.tables.table import count_of, listing

CONTEXT_DEVIATION = 0.15  # of the normal distribution that shrinks each slope on context to 0

ScoreMask = Bool[np.ndarray, " observations"]


def with_fixed_effects(reading: Reading) -> Roster:
    """Return the roster with the scores that count, and an X that holds their earlier scores.

    This may raise `SubjectsWithoutPast`, which tells `read_roster` to read the input again.
    """
    formula, rows = reading.formula, reading.rows
    roster = _with_prior_slope(reading.roster)
    if reading.is_for_ratings:
        roster, note = with_total_errors(standardised(roster))
        rows.table.notes.append(note)
    priors = find_priors(roster)
    has_covariates = rows.scores.values[formula.covariates].notna().all(axis=1).to_numpy()
    counts = (priors.reason < 0) & has_covariates
    leave_out_subjects_without_past(roster, priors)
    _require_every_subject(roster, counts)
    values, of_derived = with_formula_columns(
        roster, formula, rows.scores.values, priors.values, counts
    )
    values = values[counts].reset_index(drop=True)
    regression = checked_regression(rows.table, formula, values, rows.scores.row[counts])
    regression = regression._replace(y=roster.observations.y[counts])
    regression, columns = with_slopes(rows.table, roster, formula, regression, priors, counts)
    priors = priors._replace(values=np.empty((0, 0)))  # X has them now, and they are large
    rows.table.notes.append(_note_on_counting(priors, counts))
    roster = _with_counted_scores(roster, priors, counts, columns)
    return with_regression(roster, formula, regression, of_derived)


def build_model(roster: Roster, options: ModelOptions) -> MixedModel:
    """Return the model, in which a student's residuals correlate only within a year and stage."""
    components = build_components(roster, options, classes_without_past(roster))
    # A baseline class has no score that counts, and so no effect on one.
    components = [component for component in components if not component.is_baseline]
    shrinkage = None
    if roster.is_for_ratings:
        for n, component in enumerate(components):
            stays = component.grouping != TEACHER
            earlier = find_earlier_links(roster, component.links, roster.scores, stays)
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


def _with_prior_slope(roster: Roster) -> Roster:
    """Give the teachers' links the covariate of `slopes="prior()"`, which is 0 where unknown."""
    if PRIOR_SLOPE not in roster.options.slopes:
        return roster
    latest = np.append(latest_scores(roster), np.nan)[roster.scores_of(roster.teachers)]
    slopes = roster.teachers.slopes.copy()
    slopes[:, roster.options.slopes.index(PRIOR_SLOPE)] = np.nan_to_num(latest)
    teachers = replace(roster.teachers, slopes=slopes)
    return replace(roster, memberships=roster.memberships | {TEACHER: teachers})


def _require_every_subject(roster: Roster, counts: ScoreMask) -> None:
    subjects = roster.tests.subjects
    n_counted = np.bincount(roster.observations.subject[counts], minlength=roster.tests.n_subjects)
    if not n_counted.all():
        which = "" if subjects is None else f" of {listing(subjects[n_counted == 0])}"
        raise DataError(
            f"No score{which} has the earlier scores and the covariates that it needs. Give "
            "needs_prior='any' to rest it on other subjects, or leave it out with where=.",
            code="no-earlier-scores",
        )


def _note_on_counting(priors: Priors, counts: ScoreMask) -> Message:
    """Say how many scores count, and why the others do not."""
    n_by_reason = np.bincount(priors.reason + 1, minlength=1 + len(REASONS))[1:].tolist()
    fates = dict(zip(REASONS, n_by_reason, strict=True))
    fates[NO_COVARIATE] = int(np.sum((priors.reason < 0) & ~counts))
    reasons = "; ".join(f"{n:,} {fate}" for fate, n in fates.items() if n)
    text = (
        f"Of {count_of(len(counts), 'score')}, {counts.sum():,} count under prior=. The others "
        f"serve only as earlier scores: {reasons}."
    )
    if n_filled := np.sum(priors.tables[1].any((1, 2))[priors.gap[counts]]):
        text += (
            f" For {n_filled:,} that count, a missing earlier score is filled in from the others."
        )
    return Message("left-out", text)


def _with_counted_scores(
    roster: Roster,
    priors: Priors,
    counts: ScoreMask,
    columns: Int[np.ndarray, "groups subjects priors"],
) -> Roster:
    """Keep only the scores that count. `columns` has the place of each slope in X."""
    observations = replace(roster.observations, error=None)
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
        counted=scores,
        prior_errors=errors,
        origin=replace(roster.origin, row_score=row_score),
        traits=traits,
    )
