"""Expected scores for new rows, each of which names a student and a test.

A prediction is x'β + z'u + R_to R_oo⁻¹ (y_o − X_o β − Z_o u). Here t is the test to be predicted,
and o are the scores that the fit has in the student's *record*: their time in one cohort.
"""

import contextlib
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxvam.data.rows import Sittings
from jaxvam.errors import Message, warn
from jaxvam.forecast.new_rows import NewRows
from jaxvam.inference.findings import Sums
from jaxvam.model.draws import by_record, residual_blocks
from jaxvam.model.link_matrix import link_matrix
from jaxvam.results.contrasts import interval
from jaxvam.results.labels import axis_codes, axis_labels
from jaxvam.results.next_year import mean_changes, next_year_parts
from jaxvam.results.pooling import Codes, group_means
from jaxvam.results.record import FitRecord
from jaxvam.results.scores import latent_rows, one_hot
from jaxvam.roster.roster import Roster

# Each of these warnings follows the words "N of the new rows".
UNTESTED = Message(
    "no-prediction", "get no prediction, since the fit has no scores in their subject and grade."
)
MISPLACED = Message(
    "no-prediction",
    "put a student in another grade than the fit has for that year. They get no prediction. For "
    "next year's test, give next year's label, or use project().",
)
UNSEEN = Message(
    "unseen-scores", "hold scores that the fit has not seen. To use them, fit again with the rows."
)
AFRESH = Message(
    "new-records", "are of students who repeat or skip a grade, and so start afresh, as in the fit."
)
STRANGERS = Message(
    "unknown-students",
    "get no history, since the fit does not know the students. Spell their IDs as in the fit, "
    "leading zeros included.",
)


class _Conditioned(NamedTuple):
    """The parts of each new row's prediction that follow from the student's scores in the fit."""

    gain: Float[np.ndarray, "rows subjects stages"]  # R_to R_oo⁻¹: the weights of those scores
    from_scores: Float[np.ndarray, " rows"]  # the gain times y_o
    beta_weights: Float[np.ndarray, "rows fixed"]  # x less the gain times X_o
    noise: Float[np.ndarray, " rows"]  # the variance that is left; NaN if the fit has no such test


def predict(record: FitRecord, new: NewRows, may_probe: bool = False) -> pd.DataFrame:
    """Return a prediction for each new row. With `may_probe`, CG may approximate the errors."""
    roster = record.roster
    for message in new.warnings:
        warn(message)
    student_record = _student_records(record, new)
    has_record = student_record >= 0
    gain, from_scores, beta_weights, noise = _condition_on_scores(record, new, student_record)
    is_misplaced = _are_enrolled(roster, new) & ~has_record
    is_blank = np.isnan(noise) | is_misplaced | np.isnan(beta_weights).any(1)
    _warn_of_rows(np.isnan(noise) & np.isfinite(new.x).all(1), UNTESTED)
    _warn_of_rows(is_misplaced, MISPLACED)
    _warn_of_unused_history(record, new, student_record, is_blank)
    beta_weights[is_blank] = 0.0
    gain[is_blank] = 0.0

    fitted_links = record.link_matrix[student_record.clip(0)].multiply(has_record[:, None]).tocsr()
    links = _links(record, new, fitted_links)
    next_year = next_year_parts(record, new)
    z = latent_rows(record, links + next_year.links, one_hot(record, new.subject, new.stage))
    z -= latent_rows(record, fitted_links, gain)
    z.eliminate_zeros()
    sums = Sums(next_year.effects, beta_weights, latent=z)
    (summed,) = record.posterior.of(sums, may_probe=may_probe)

    mean, points = np.where(is_blank, np.nan, roster.latest_scales[:, new.subject, new.stage])
    variance = summed.variance + next_year.mean_variance
    figures = interval(mean + points * (from_scores + summed.estimate), points * np.sqrt(variance))
    score_variance = variance + noise.clip(0) + next_year.unseen_variance
    figures["score_std_error"] = points * np.sqrt(score_variance)
    labels = axis_labels(roster.tests) | {"year": new.years}
    keys = {axis: labels[axis][axis_codes(new)[axis]] for axis in labels}
    return pd.DataFrame({"student": new.students[new.student]} | keys | figures)


def in_input_order(table: pd.DataFrame, new: NewRows) -> pd.DataFrame:
    """Give the table the input's index, and put back blank the rows that `where=` left out."""
    if new.kept is None or new.others is None:
        return table.set_axis(new.rows)
    others = new.others.astype(object)
    for name, labels in others.items():  # they are text, and take the others' type if they can
        with contextlib.suppress(ValueError, TypeError):
            others[name] = labels.astype(table[name].dtype)
    text = f"The fit's where= leaves out {len(others):,} of the new rows. They get no prediction."
    warn(Message("no-prediction", text))
    order = np.argsort(np.argsort(~new.kept, kind="stable"))
    return pd.concat([table, others], ignore_index=True).iloc[order].set_axis(new.rows)


def _cohorts(record: FitRecord) -> Int[np.ndarray, "years_and_next stages"]:
    """Return the model's cohorts with a row for next year. Those that begin then get new codes."""
    roster, cohorts = record.roster, record.units.model.cohorts
    next_year = cohorts.max() + 1 + np.arange(len(roster.tests.stages))
    if record.follows_cohorts and roster.tests.grades is not None:
        began = (roster.times_and_next[:, None] - roster.tests.stage_times).round(6)
        known = pd.Index(np.unique(began[:-1])).get_indexer(began[-1])
        next_year = np.where(known >= 0, known, next_year)
    return np.vstack([cohorts, next_year])


def _student_records(record: FitRecord, new: NewRows) -> Codes:
    """Return the record that the fit has for each row's student in the row's cohort, or -1."""
    cohort = _cohorts(record)[new.year, new.stage]
    is_fitted = cohort <= record.units.model.cohorts.max()
    return np.where(is_fitted, record.units.records.find(new.known[new.student], cohort), -1)


def _are_enrolled(roster: Roster, new: NewRows) -> Bool[np.ndarray, " rows"]:
    """Tell which rows' students have a score or a teacher in the fit, in the row's year."""
    is_enrolled = np.zeros((len(roster.students) + 1, len(roster.tests.years) + 1), bool)
    for rows in (roster.scores, roster.teachers):
        is_enrolled[rows.student, rows.year] = True
    return is_enrolled[new.known[new.student], new.year]


def _condition_on_scores(record: FitRecord, new: NewRows, student_record: Codes) -> _Conditioned:
    """Regress each new row's residual on the residuals of the scores in its student's record."""
    scores, timetable = record.roster.scores, record.structure.timetable
    measure = timetable.measure_at[new.subject, new.stage]
    residual, theta = record.structure.residual, record.estimates.theta
    # A score to come has its measure's usual precision weight.
    covariance = np.where(residual.defined, record.units.usual_covariance(theta), np.nan)
    # A last row of NaN serves the rows whose measure is -1.
    with_measures = np.vstack([covariance, np.full(len(covariance), np.nan)])[measure]
    gain = np.zeros((len(new), *record.roster.tests.shape[:2]))
    from_scores = np.zeros(len(new))
    beta_weights = new.x.copy()
    noise = with_measures[np.arange(len(new)), measure]

    known = np.flatnonzero(student_record >= 0)
    beta = record.estimates.beta
    blocks = residual_blocks(record.units, theta, beta, student_record[known])
    for in_pattern, score, measures, among_scores in blocks:
        rows = known[in_pattern]
        with_scores = with_measures[np.ix_(rows, measures)]
        if scores.precision is not None:
            shared = residual.student_covariance(theta)[np.ix_(measure[rows], measures)]
            scale = np.sqrt(record.units.usual_weights[measures] / scores.precision[score])
            with_scores = shared + (with_scores - shared) * scale
        # A score tells nothing of a test that no student took beside it.
        if not (is_used := np.isfinite(with_scores)).all():
            are_used = is_used[:, :, None] & is_used[:, None, :]
            among_scores = np.where(are_used, among_scores, np.eye(len(measures)))
            with_scores = np.nan_to_num(with_scores)
        weights = by_record(np.linalg.solve, among_scores, with_scores)
        gain[rows[:, None], timetable.subjects[measures], timetable.stages[measures]] = weights
        noise[rows] -= (weights * with_scores).sum(1)
        from_scores[rows] += (weights * scores.y[score]).sum(1)
        for weight, one_score in zip(weights.T, score.T, strict=True):
            beta_weights[rows] -= weight[:, None] * record.roster.fixed.x[one_score]
    _add_cohort_changes(record, new, student_record, gain, beta_weights)

    if scores.error is not None:  # a score to come has its measure's usual error
        score_measure = timetable.measure_at[scores.subject, scores.stage]
        noise += group_means(scores.error**2, score_measure, None, len(covariance))[measure]
    if new.priors is not None:
        noise += new.priors.variance(beta)
    return _Conditioned(gain, from_scores, beta_weights, noise)


def _add_cohort_changes(
    record: FitRecord,
    new: NewRows,
    student_record: Codes,
    gain: np.ndarray,
    beta_weights: np.ndarray,
) -> None:
    """Change `beta_weights` so that next year's rows set their scores against the cohort before.

    That cohort lends its mean to next year's test, so its means must serve for earlier tests too.
    """
    is_next = (new.year == record.roster.coming_year) & (student_record >= 0)
    if not is_next.any():
        return
    changes = mean_changes(record)
    row_cohort = record.units.records.cohort[student_record]
    for cohort in np.unique(row_cohort[is_next]):
        rows = is_next & (row_cohort == cohort)
        year, stage = np.nonzero(record.units.model.cohorts == cohort)
        of_cohort = changes[:, stage, year]
        beta_weights[rows] += np.einsum("nst,stf->nf", gain[rows][:, :, stage], of_cohort)


def _links(record: FitRecord, new: NewRows, fitted_links: sparse.csr_array) -> sparse.csr_array:
    """Return each row's links, as rows by slots, and warn of new links that name no unit.

    A known student keeps the fit's links for the years and subjects that the new data leaves out.
    Next year's links are left to `next_year_parts`.
    """
    roster, units = record.roster, record.units
    cohorts = _cohorts(record)

    def record_key(rows: Sittings) -> Codes:
        return rows.student * (int(cohorts.max()) + 1) + cohorts[rows.year, rows.stage]

    keys = np.unique(np.concatenate([record_key(rows) for rows in (new, *new.links.values())]))

    def record_of(rows: Sittings) -> Codes:
        return np.searchsorted(keys, record_key(rows))

    is_replaced = np.zeros((len(keys), *roster.tests.shape[:2]), bool)
    for rows in (new, new.teachers):
        is_replaced[record_of(rows), rows.subject, rows.stage] = True
    kept = fitted_links.tocoo(copy=True)
    subject, stage = units.of_slots("subject")[kept.col], units.of_slots("stage")[kept.col]
    kept.data *= ~is_replaced[record_of(new)[kept.row], subject, stage]

    named = {
        name: links.take(links.year != roster.coming_year) for name, links in new.links.items()
    }
    n_unknown = sum(
        len(links) - sum(len(term_units.find(links)[0]) for term_units in units.by_term(name))
        for name, links in named.items()
    )
    if n_unknown:
        text = (
            f"{n_unknown:,} of the new links name a teacher or group in a year for which the fit "
            "has no effect of theirs. Each counts as an average one, apart from any lasting part."
        )
        warn(Message("unknown-teacher", text))
    return link_matrix(units, named, record_of, len(keys))[record_of(new)] + kept


def _warn_of_rows(is_concerned: Bool[np.ndarray, " rows"], message: Message) -> None:
    if n_rows := is_concerned.sum():
        warn(Message(message.code, f"{n_rows:,} of the new rows {message}"))


def _warn_of_unused_history(
    record: FitRecord, new: NewRows, student_record: Codes, is_blank: Bool[np.ndarray, " rows"]
) -> None:
    """Warn of the rows whose predictions use fewer scores than the user may expect."""
    has_record = student_record >= 0
    is_known = new.known[new.student] >= 0
    is_seen = has_record & record.units.records.has_score(student_record, new.subject, new.stage)
    _warn_of_rows(np.isfinite(new.y) & ~is_seen, UNSEEN)
    if record.follows_cohorts:
        _warn_of_rows(is_known & ~has_record & ~is_blank, AFRESH)
    should_be_known = (new.year == record.roster.coming_year) & (new.stage > 0) & ~is_blank
    if np.sum(should_be_known & ~is_known) > should_be_known.sum() / 2:
        _warn_of_rows(should_be_known & ~is_known, STRANGERS)
