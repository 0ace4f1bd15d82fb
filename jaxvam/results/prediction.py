"""Expected scores for new rows."""

import itertools

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.errors import Message
from jaxvam.inference.findings import Sums
from jaxvam.model.units import by_record
from jaxvam.results.contrasts import interval
from jaxvam.results.record import Record
from jaxvam.roster.new_rows import NewRows
from jaxvam.roster.roster import Links


def predict(record: Record, new: NewRows) -> tuple[pd.DataFrame, list[Message]]:
    """x'β + z'u + R_to R_oo⁻¹ (y_o − X_o β − Z_o u), for the record's scores o in the fit.

    Also gives the warnings.
    """
    roster, records = record.roster, record.units.records
    timetable, covariance = record.structure.timetable, record.residual_cov
    own = records.find(new.known[new.student], roster.cohorts[new.year, new.stage])
    measure, known = timetable.measure_at[new.subject, new.stage], np.flatnonzero(own >= 0)
    defined = np.where(record.structure.residual.defined, covariance, np.nan)
    # Each row's covariance with every measure; NaN if its own is no measure.
    with_others = np.vstack([defined, np.full(len(defined), np.nan)])[measure]

    from_scores, fixed = np.zeros(len(own)), new.x.copy()
    noise = with_others[np.arange(len(own)), measure]
    gain = np.zeros((len(own), roster.n_subjects, len(roster.stages)))
    blocks = record.units.residual_blocks(covariance, record.estimates.beta, own[known])
    for some, scores, measures, block in blocks:
        rows = known[some]
        seen = with_others[np.ix_(rows, measures)]
        weights = by_record(np.linalg.solve, block, seen)
        gain[rows[:, None], timetable.subjects[measures], timetable.stages[measures]] = weights
        noise[rows] -= (weights * seen).sum(1)
        from_scores[rows] += (weights * roster.y[scores]).sum(1)
        for weight, score in zip(weights.T, scores.T, strict=True):
            fixed[rows] -= weight[:, None] * roster.x[score]
    if roster.error is not None:  # a score to come has its measure's usual error
        of_scores = timetable.measure_at[roster.subject, roster.stage]
        sums, counts = (np.bincount(of_scores, w, len(defined)) for w in (roster.error**2, None))
        noise += (sums / counts.clip(1))[measure]
    is_shown = np.isfinite(noise)
    fixed[~is_shown], gain[~is_shown] = np.nan, 0.0

    past_links = sparse.csr_array(record.link_matrix[own.clip(0)].multiply((own >= 0)[:, None]))
    links, n_unmatched = _links(record, new, past_links)
    target = np.zeros_like(gain)
    target[np.arange(len(own)), new.subject, new.stage] = 1
    latent = _latent_rows(record, links, target) - _latent_rows(record, past_links, gain)
    (found,) = record.posterior.of(Sums(record.posterior.no_effects(len(own)), fixed, None, latent))
    variance = found.variance
    labels = {"student": new.students[new.student], "year": roster.years[new.year]}
    if roster.grades is not None:
        labels["grade"] = roster.grades[new.stage]
    if roster.subjects is not None:
        labels["subject"] = roster.subjects[new.subject]
    columns = interval(from_scores + found.estimate, np.sqrt(variance))
    table = pd.DataFrame(labels | columns | {"score_std_error": np.sqrt(variance + noise.clip(0))})

    is_seen = (own >= 0) & records.has_score(own, new.subject, new.stage)
    n_unshown = np.sum(~is_shown & np.isfinite(new.x).all(1))
    n_unseen = np.sum(np.isfinite(new.y) & ~is_seen)
    return table.set_axis(new.rows), _doubts(
        n_unseen, n_unmatched, n_unshown, bool(record.model.lasting)
    )


def _doubts(n_unseen: int, n_unmatched: int, n_unshown: int, is_lasting: bool) -> list[Message]:
    lasting = ", apart from the lasting part of a teacher whom the fit knows" * is_lasting
    messages = (
        Message(
            "unseen-scores",
            f"{n_unseen:,} of the new rows hold scores that the fit has not seen. Predictions do "
            "not use them; to condition on them, fit again with those rows.",
        ),
        Message(
            "unknown-teacher",
            f"{n_unmatched:,} of the new links name a teacher or group in a year for which the fit "
            f"has no effect of theirs. Each counts as an average one{lasting}.",
        ),
        Message(
            "no-prediction",
            f"{n_unshown:,} of the new rows are in a subject and grade that the fit has no scores "
            "for, or never saw beside the student's other scores. They get no prediction.",
        ),
    )
    return list(itertools.compress(messages, (n_unseen, n_unmatched, n_unshown)))


def _links(
    record: Record, new: NewRows, past_links: sparse.csr_array
) -> tuple[sparse.csr_array, int]:
    """Each row's links, rows by slots; and how many of the new links have no unit.

    A known student keeps the fit's links for the years and subjects that the new data leaves out.
    """
    roster, units = record.roster, record.units
    n_cohorts = int(roster.cohorts.max()) + 1

    def key(rows: NewRows | Links) -> Int[np.ndarray, " n"]:
        return rows.student * n_cohorts + roster.cohorts[rows.year, rows.stage]

    keys = np.unique(np.concatenate([key(new), *map(key, new.links.values())]))

    def record_of(rows: NewRows | Links) -> Int[np.ndarray, " n"]:
        return np.searchsorted(keys, key(rows))

    listed = np.zeros((len(keys), roster.n_subjects, len(roster.stages)), bool)
    listed[record_of(new), new.subject, new.stage] = True
    listed[record_of(new.teachers), new.teachers.subject, new.teachers.stage] = True
    kept = past_links.tocoo(copy=True)
    subject, stage = (units.of_slots(field)[kept.col] for field in ("subject", "stage"))
    kept.data *= ~listed[record_of(new)[kept.row], subject, stage]
    given = units.link_matrix(new.links, record_of, len(keys))
    n_matched = sum(len(m.find(new.links[g])[0]) for g in new.links for m in units.members(g))
    return given[record_of(new)] + kept, sum(len(e.unit) for e in new.links.values()) - n_matched


def _latent_rows(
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
