"""Results for each score: fitted values, residuals, expected scores and students' effects.

A score's *remainder* is y − Xβ̂ − Zû: what the fixed effects and the predicted effects of teachers
and groups leave of it.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.model.draws import by_record, received, residual_blocks
from jaxvam.results.contrasts import Columns
from jaxvam.results.effects import current_weights
from jaxvam.results.record import FitRecord
from jaxvam.roster.derived_columns import class_mean
from jaxvam.roster.roster import TEACHER, Roster

ByScore = Float[np.ndarray, " scores"]


def _remainders(record: FitRecord) -> ByScore:
    roster, estimates = record.roster, record.estimates
    loadings = record.structure.loadings(estimates.theta)
    of_effects = received(record.units, record.link_matrix, loadings, estimates.mean)
    return roster.scores.y - roster.fixed.x @ estimates.beta - of_effects


def _student_effects(
    record: FitRecord, remainders: ByScore
) -> Float[np.ndarray, "records effects"]:
    """Predict each student's intercept and slope, as far as the residual model has them."""
    units, residual = record.units, record.structure.residual
    if not residual.student:
        return np.zeros((len(units.records), 0))
    factor = residual.student.of(record.estimates.theta)
    effects = np.zeros((len(units.records), len(factor)))
    blocks = residual_blocks(units, record.estimates.theta, record.estimates.beta)
    for rows, scores, measures, covariance in blocks:
        weighted = by_record(np.linalg.solve, covariance, remainders[scores])
        effects[rows] = weighted @ residual.student_design[measures] @ (factor @ factor.T)
    return effects


def surprises(record: FitRecord) -> ByScore:
    """Return each score's remainder, less what the student's earlier remainders foretold of it."""
    remainders = _remainders(record)
    timetable = record.structure.timetable
    if timetable.span == 1:  # no student's record has an earlier year
        return remainders
    unforeseen = remainders.copy()
    blocks = residual_blocks(record.units, record.estimates.theta, record.estimates.beta)
    for _, scores, measures, covariance in blocks:
        stages = timetable.stages[measures]
        for stage in np.unique(stages)[1:]:
            now, past = stages == stage, stages < stage
            with_past = covariance[..., past]
            earlier = remainders[scores[:, past]]
            weighted = by_record(np.linalg.solve, with_past[..., past, :], earlier)
            unforeseen[scores[:, now]] -= by_record(np.matmul, with_past[..., now, :], weighted)
    return unforeseen


def expected_scores(record: FitRecord) -> ByScore:
    """Return each score as expected from the student's past, with an average teacher now."""
    roster, links = record.roster, record.roster.teachers
    of_links = links.share * (current_weights(record, TEACHER, links) @ record.posterior.means)
    of_teachers = np.bincount(roster.scores_of(links) + 1, of_links, len(roster.scores) + 1)[1:]
    unforeseen = surprises(record)
    if record.is_corrected:
        unforeseen -= _due_to_earlier_errors(roster, unforeseen)
    return roster.scores.y - of_teachers - unforeseen


def _due_to_earlier_errors(roster: Roster, residuals: ByScore) -> ByScore:
    """Return the part of the residuals that follows from measurement errors in earlier scores.

    Corrected slopes are those of true scores, which lie nearer to the class's mean than observed
    ones. So the residuals are regressed on each earlier score's distance from its class's mean.
    """
    errors, x = roster.prior_errors, roster.fixed.x
    assert errors is not None
    columns = errors.columns[errors.gap, roster.scores.subject]  # of X, for each earlier score
    last_column = columns.max(1)
    with_same_slopes = [np.flatnonzero(last_column == column) for column in np.unique(last_column)]
    earlier = np.full(columns.shape, np.nan)
    for scores in with_same_slopes:
        has_slope = np.flatnonzero(columns[scores[0]] >= 0)
        stored = np.argsort(x.places)[columns[scores[0], has_slope]] - x.n_cells
        earlier[np.ix_(scores, has_slope)] = x.rest[scores][:, stored].toarray()
    distances = np.column_stack([y - class_mean(roster, roster.scores, y) for y in earlier.T])
    explained = np.zeros(len(residuals))
    for scores in with_same_slopes:
        regressors = np.nan_to_num(distances[scores])
        explained[scores] = regressors @ np.linalg.lstsq(regressors, residuals[scores])[0]
    return explained


def fitted_and_residuals(record: FitRecord) -> Columns:
    """Return each score's fitted value, and its marginal, conditional and scaled residuals.

    The marginal one is y − Xβ̂. The conditional one is y less the fitted value, which has every
    predicted effect, the student's included. The scaled one is the conditional one, whitened by the
    Cholesky factor of the residual covariance.
    """
    tests, scores, estimates = record.roster.tests, record.roster.scores, record.estimates
    residual = record.structure.residual
    conditional = _remainders(record)
    student_effects = _student_effects(record, conditional)
    theta = estimates.theta.copy()
    if residual.student:  # the students' effects leave only a diagonal
        theta[residual.student.index] = 0.0
    scaled = np.empty(len(scores))
    for rows, score, measures, covariance in residual_blocks(record.units, theta, estimates.beta):
        conditional[score] -= student_effects[rows] @ residual.student_design[measures].T
        scaled[score] = by_record(
            np.linalg.solve, np.linalg.cholesky(covariance), conditional[score]
        )
    points = 1.0 if tests.scales is None else tests.scales.deviation.ravel()[tests.number(scores)]
    return {
        "fitted": tests.in_points(scores.y - conditional, scores),
        "marginal": points * (scores.y - record.roster.fixed.x @ estimates.beta),
        "conditional": points * conditional,
        "scaled": scaled,
    }


def in_input_order(record: FitRecord, by_score: Columns) -> pd.DataFrame:
    """Return the columns with a row for each of the input's, and NaN where that gave no score."""
    origin = record.roster.origin
    by_row = {
        name: np.append(values, np.nan)[origin.row_score] for name, values in by_score.items()
    }
    return pd.DataFrame(by_row, origin.rows)


def student_table(record: FitRecord) -> pd.DataFrame | None:
    """Return the students' effects by subject, if the residual model has any.

    A student who repeats or skips a grade starts afresh, and `first_year` tells the rows apart.
    """
    roster, tests, records = record.roster, record.roster.tests, record.units.records
    if not (names := list(record.structure.residual.student_effects)):
        return None
    row, subject = np.divmod(np.arange(len(records) * tests.n_subjects), tests.n_subjects)
    keys = {"student": roster.students[records.student[row]]}
    if tests.grades is not None:
        first_year = np.full(len(records), len(tests.years))
        for sittings in (roster.scores, *roster.modelled_links.values()):
            np.minimum.at(first_year, records.of(sittings), sittings.year)
        keys["first_year"] = tests.years[first_year[row]]
    if tests.subjects is not None:
        keys["subject"] = tests.subjects[subject]
    effects = _student_effects(record, _remainders(record)).reshape(-1, len(names))
    index = [labels.rename(name) for name, labels in keys.items()]
    return pd.DataFrame(effects, columns=names).set_index(index)


def one_hot(
    record: FitRecord, subject: Int[np.ndarray, " rows"], stage: Int[np.ndarray, " rows"]
) -> Float[np.ndarray, "rows subjects stages"]:
    """Return the weights for `latent_rows` that pick one subject and stage in each row."""
    weights = np.zeros((len(subject), *record.roster.tests.shape[:2]))
    weights[np.arange(len(subject)), subject, stage] = 1
    return weights


def latent_rows(
    record: FitRecord, links: sparse.csr_array, weights: Float[np.ndarray, "rows subjects stages"]
) -> sparse.csr_array:
    """Return rows of Z: the matrix that takes the flat latent vector u to a sum of scores.

    `links` has a row of the link matrix for each sum, and `weights` say how much that student's
    score in each subject and stage counts in it.
    """
    units, width = record.units, record.structure.width
    entries = links.tocoo()
    row, slot = entries.row, entries.col
    loadings = record.structure.loadings(record.estimates.theta)[units.slot_channel[slot]]
    by_stage = weights[row, units.of_slots("subject")[slot]]
    values = np.einsum("l,lt,ltk->lk", entries.data, by_stage, loadings)
    columns = units.slot_unit[slot, None] * width + np.arange(width)
    shape = (len(weights), record.estimates.mean.size)
    return sparse.csr_array((values.ravel(), (np.repeat(row, width), columns.ravel())), shape)
