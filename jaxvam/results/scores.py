"""Results for each score: fitted values, residuals, student effects and predictions."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import sparse

from jaxvam.results.effects import interval
from jaxvam.results.record import Record
from jaxvam.roster.new_rows import NewRows

ByYear = Float[np.ndarray, "students years"]


class ScoreFit(NamedTuple):
    fixed: ByYear  # Xβ̂
    remainder: ByYear  # y − Xβ̂ − Zû; zero where not scored
    student_effects: Float[np.ndarray, "students effects"]


def _by_pattern(scored: Bool[np.ndarray, "n years"]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows with each pattern, and the pattern's years."""
    code = scored @ (1 << np.arange(scored.shape[1]))
    order = np.argsort(code, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(code[order])) + 1):
        yield rows, np.flatnonzero(scored[rows[0]])


def _slot_loadings(record: Record) -> Float[np.ndarray, "slots years width"]:
    return record.structure.loadings(record.estimates.theta)[record.units.slot_channel]


def _student_loadings(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """How a student's effects reach the scores, and their covariance."""
    residual = record.structure.residual
    factor = residual.student.of(record.estimates.theta) if residual.student else np.zeros((0, 0))
    return residual.student_design, factor @ factor.T


def fit_scores(record: Record) -> ScoreFit:
    roster, estimates = record.roster, record.estimates
    slot_effects = np.einsum(
        "stk,sk->st", _slot_loadings(record), estimates.mean[record.units.slot_unit]
    )
    fixed, remainder = np.zeros((2, *record.scored.shape))
    place = (roster.student, roster.year)
    fixed[place] = roster.x @ estimates.beta
    remainder[place] = roster.y - fixed[place] - (record.link_matrix @ slot_effects)[place]
    design, covariance = _student_loadings(record)
    effects = np.zeros((len(fixed), len(covariance)))
    for rows, years in _by_pattern(record.scored):
        gain = np.linalg.solve(
            record.residual_cov[np.ix_(years, years)], design[years] @ covariance
        )
        effects[rows] = remainder[np.ix_(rows, years)] @ gain
    return ScoreFit(fixed, remainder, effects)


def residual_table(record: Record, fitted: ScoreFit) -> pd.DataFrame:
    """In the input's order, with NaN for a row that gave no score."""
    roster = record.roster
    design, covariance = _student_loadings(record)
    conditional = fitted.remainder - fitted.student_effects @ design.T
    noise = record.residual_cov - design @ covariance @ design.T
    if design.size:  # what is left is diagonal; keep rounding from making it negative
        deviation = [
            record.estimates.theta[block.start] for block in record.structure.residual.yearly
        ]
        noise = np.diag(np.square(deviation))
    scaled = np.zeros_like(conditional)
    for rows, years in _by_pattern(record.scored):
        root = np.linalg.cholesky(noise[np.ix_(years, years)])
        scaled[np.ix_(rows, years)] = np.linalg.solve(root, conditional[np.ix_(rows, years)].T).T
    place = (roster.student, roster.year)
    by_score = {
        "fitted": roster.y - conditional[place],
        "marginal": roster.y - fitted.fixed[place],
        "conditional": conditional[place],
        "scaled": scaled[place],
    }
    by_row = {
        name: np.append(values, np.nan)[roster.row_score] for name, values in by_score.items()
    }
    return pd.DataFrame(by_row, roster.rows)


def student_table(record: Record, fitted: ScoreFit) -> pd.DataFrame | None:
    names = ["intercept", "slope"][: fitted.student_effects.shape[1]]
    index = record.roster.students.rename("student")
    return pd.DataFrame(fitted.student_effects, index, names) if names else None


def prediction_warnings(record: Record, new: NewRows) -> list[str]:
    known = new.known[new.student]
    unseen = np.isfinite(new.y) & ~((known >= 0) & record.scored[known, new.year])
    found = []
    if unseen.any():
        found.append(
            f"{unseen.sum():,} of the new rows hold scores that the fit has not seen. Predictions "
            "do not use them; to condition on them, fit again with those rows."
        )
    links = {"teacher": new.teachers, **new.groups}
    given = sum(len(one.unit) for one in links.values())
    is_intercept = np.array([channel.slope is None for _, channel in record.structure.channels])
    matrix = record.units.link_matrix(links, len(new.students))
    if unmatched := given - is_intercept[record.units.slot_channel[matrix.indices]].sum():
        found.append(
            f"{unmatched:,} of the new links name a teacher or group in a year for which the fit "
            "has no effect of theirs. Each counts as an average one."
        )
    return found


def predict(record: Record, fitted: ScoreFit, new: NewRows) -> pd.DataFrame:
    """x'β + z'u + R_to R_oo⁻¹ (y_o − X_o β − Z_o u), for the student's scores o in the fit."""
    roster, units, estimates = record.roster, record.units, record.estimates
    known = new.known[new.student]
    is_known, own = known >= 0, known.clip(0)
    past_links = sparse.csr_array(record.link_matrix[own].multiply(is_known[:, None]))
    slot_year = np.array([channel.year for _, channel in record.structure.channels])[
        units.slot_channel
    ]
    # A known student keeps the fit's links for the years that the new data does not give.
    listed = np.zeros((len(new.students), len(record.years)), bool)
    listed[new.student, new.year] = listed[new.teachers.student, new.teachers.year] = True
    kept = past_links.tocoo(copy=True)
    kept.data *= ~listed[new.student[kept.row], slot_year[kept.col]]
    new_links = units.link_matrix({"teacher": new.teachers, **new.groups}, len(new.students))
    links = new_links[new.student] + kept

    gain = np.zeros((len(known), len(record.years)))
    covariance = record.residual_cov
    for rows, years in _by_pattern(record.scored[own] & is_known[:, None]):
        solved = np.linalg.solve(covariance[np.ix_(years, years)], covariance[years])
        gain[np.ix_(rows, years)] = solved.T[new.year[rows]]
    noise = (covariance[new.year, new.year] - (gain * covariance[new.year]).sum(1)).clip(0)

    loadings, width = _slot_loadings(record), record.structure.width

    def latent_rows(matrix: sparse.csr_array, year_weights: np.ndarray) -> sparse.csr_array:
        pairs = matrix.tocoo()
        values = np.einsum("l,lt,ltk->lk", pairs.data, year_weights[pairs.row], loadings[pairs.col])
        columns = units.slot_unit[pairs.col, None] * width + np.arange(width)
        entries = (values.ravel(), (np.repeat(pairs.row, width), columns.ravel()))
        return sparse.csr_array(entries, shape=(len(known), estimates.mean.size))

    direct = latent_rows(links, np.eye(len(record.years))[new.year])
    expected = new.x @ estimates.beta + direct @ estimates.mean.ravel()
    expected += (gain * fitted.remainder[own]).sum(1)
    score_number = np.zeros(record.scored.shape, int)
    score_number[roster.student, roster.year] = np.arange(len(roster.y))
    fixed = new.x - sum(
        gain[:, t, None] * roster.x[score_number[own, t]] for t in range(gain.shape[1])
    )
    variance = record.prediction_variance(fixed, direct - latent_rows(past_links, gain)).clip(0)
    labels = {"student": new.students[new.student], "year": roster.years[new.year]}
    extra = {"score_std_error": np.sqrt(variance + noise)}
    table = pd.DataFrame(labels | interval(expected, np.sqrt(variance)) | extra)
    return table.set_axis(new.rows)
