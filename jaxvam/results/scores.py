"""Results for each score: fitted values, residuals and student effects."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse

from jaxvam.model.draws import by_record, received, residual_blocks
from jaxvam.results.effects import current_weights
from jaxvam.results.record import Record
from jaxvam.roster.derived_columns import class_mean
from jaxvam.roster.roster import Roster


class ScoreFit(NamedTuple):
    fixed: Float[np.ndarray, " scores"]  # Xβ̂
    remainder: Float[np.ndarray, " scores"]  # y − Xβ̂ − Zû
    student_effects: Float[np.ndarray, "records effects"]


def _student_loadings(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """How a student's effects reach the scores, and their covariance."""
    residual = record.structure.residual
    factor = residual.student.of(record.estimates.theta) if residual.student else np.zeros((0, 0))
    return residual.student_design, factor @ factor.T


def fit_scores(record: Record) -> ScoreFit:
    roster, estimates, units = record.roster, record.estimates, record.units
    fixed = roster.fixed.x @ estimates.beta
    loadings = record.structure.loadings(estimates.theta)
    remainder = (
        roster.scores.y - fixed - received(units, record.link_matrix, loadings, estimates.mean)
    )
    design, covariance = _student_loadings(record)
    effects = np.zeros((len(units.records), len(covariance)))
    if not effects.size:
        return ScoreFit(fixed, remainder, effects)
    for rows, scores, measures, block in residual_blocks(
        units, record.residual_cov, estimates.beta
    ):
        weighed = by_record(np.linalg.solve, block, remainder[scores])
        effects[rows] = weighed @ design[measures] @ covariance
    return ScoreFit(fixed, remainder, effects)


def surprises(record: Record) -> Float[np.ndarray, " scores"]:
    """What is left of each score given all effects, and the student's scores of earlier years."""
    remainder, stages = fit_scores(record).remainder, record.structure.timetable.stages
    if record.structure.timetable.span == 1:  # a record has no earlier year
        return remainder
    found = remainder.copy()
    for _, scores, measures, block in residual_blocks(
        record.units, record.residual_cov, record.estimates.beta
    ):
        for stage in np.unique(stages[measures])[1:]:
            now, past = stages[measures] == stage, stages[measures] < stage
            weighed = by_record(
                np.linalg.solve, block[..., past, :][..., past], remainder[scores[:, past]]
            )
            found[scores[:, now]] -= by_record(np.matmul, block[..., now, :][..., past], weighed)
    return found


def expected_scores(record: Record) -> Float[np.ndarray, " scores"]:
    """Given the student's earlier scores and teachers, with an average teacher now."""
    roster, links = record.roster, record.roster.teachers
    of_links = links.share * (current_weights(record, "teacher", links) @ record.posterior.means)
    of_teachers = np.bincount(roster.scores_of(links) + 1, of_links, len(roster.scores.y) + 1)[1:]
    left = surprises(record)
    return (
        roster.scores.y
        - of_teachers
        - (left - _of_errors(roster, left) if record.is_corrected else left)
    )


def _of_errors(roster: Roster, left: Float[np.ndarray, " scores"]) -> Float[np.ndarray, " scores"]:
    """What the earlier scores tell of a corrected fit's residuals.

    Its slopes are those of true scores, and these lie nearer to the class's mean than the observed.
    """
    errors = roster.prior_errors
    assert errors is not None
    columns = errors.columns[errors.gap, roster.scores.subject]
    priors, found = np.full(columns.shape, np.nan), np.zeros(len(left))
    groups = [np.flatnonzero(columns.max(1) == each) for each in np.unique(columns.max(1))]
    x = roster.fixed.x
    for own in groups:
        has_slope = np.flatnonzero(columns[own[0]] >= 0)
        stored = np.argsort(x.places)[columns[own[0], has_slope]] - x.n_cells
        priors[np.ix_(own, has_slope)] = x.rest[own][:, stored].toarray()
    gaps = np.column_stack([each - class_mean(roster, roster.scores, each) for each in priors.T])
    for own in groups:
        centred = np.nan_to_num(gaps[own])
        found[own] = centred @ np.linalg.lstsq(centred, left[own])[0]
    return found


def residuals(record: Record, fitted: ScoreFit) -> dict[str, Float[np.ndarray, " scores"]]:
    """Of each kind, and the fitted values."""
    roster, residual = record.roster, record.structure.residual
    noise = record.residual_cov
    if residual.student:  # what is left is diagonal
        noise = np.diag(np.square([record.estimates.theta[block.start] for block in residual.own]))
    conditional, scaled = np.empty((2, len(roster.scores.y)))
    for rows, scores, measures, block in residual_blocks(
        record.units, noise, record.estimates.beta
    ):
        own = fitted.student_effects[rows] @ residual.student_design[measures].T
        conditional[scores] = fitted.remainder[scores] - own
        scaled[scores] = by_record(np.linalg.solve, np.linalg.cholesky(block), conditional[scores])
    points = 1.0
    if roster.tests.scales is not None:
        points = roster.tests.scales.deviation.ravel()[roster.tests.number(roster.scores)]
    return {
        "fitted": roster.tests.in_points(roster.scores.y - conditional, roster.scores),
        "marginal": points * (roster.scores.y - fitted.fixed),
        "conditional": points * conditional,
        "scaled": scaled,
    }


def by_row(record: Record, by_score: dict[str, Float[np.ndarray, " scores"]]) -> pd.DataFrame:
    """In the input's order, with NaN for a row that gave no score."""
    roster = record.roster
    columns = {
        name: np.append(values, np.nan)[roster.origin.row_score]
        for name, values in by_score.items()
    }
    return pd.DataFrame(columns, roster.origin.rows)


def student_table(record: Record, fitted: ScoreFit) -> pd.DataFrame | None:
    """A row for each record and subject. A student's records differ in their first year."""
    roster, records = record.roster, record.units.records
    names = record.structure.residual.student_effects
    if not names:
        return None
    keys = {"student": roster.students[records.student]}
    if roster.tests.grades is not None:
        first = np.full(len(records), len(roster.tests.years))
        np.minimum.at(first, records.of(roster.scores), roster.scores.year)
        for links in roster.links.values():
            np.minimum.at(first, records.of(links), links.year)
        keys["first_year"] = roster.tests.years[first]
    keys = {name: labels.repeat(roster.tests.n_subjects) for name, labels in keys.items()}
    if roster.tests.subjects is not None:
        keys["subject"] = roster.tests.subjects[
            np.tile(np.arange(roster.tests.n_subjects), len(records))
        ]
    levels = [labels.rename(name) for name, labels in keys.items()]
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
    return pd.DataFrame(fitted.student_effects.reshape(-1, len(names)), index, list(names))


def latent_rows(
    record: Record, links: sparse.csr_array, weights: Float[np.ndarray, "rows subjects stages"]
) -> sparse.csr_array:
    """Over the flat û: each row's weighted sum of what its links give each subject and stage."""
    units, pairs, width = record.units, links.tocoo(), record.structure.width
    loadings = record.structure.loadings(record.estimates.theta)[units.slot_channel[pairs.col]]
    by_stage = weights[pairs.row, units.of_slots("subject")[pairs.col]]
    values = np.einsum("l,lt,ltk->lk", pairs.data, by_stage, loadings)
    columns = units.slot_unit[pairs.col, None] * width + np.arange(width)
    entries = (values.ravel(), (np.repeat(pairs.row, width), columns.ravel()))
    return sparse.csr_array(entries, shape=(len(weights), record.estimates.mean.size))
