"""Expected scores for new rows."""

import contextlib
import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxvam.data.rows import Sittings
from jaxvam.errors import Message
from jaxvam.forecast.new_rows import NewRows
from jaxvam.inference.findings import Sums
from jaxvam.model.draws import by_record, residual_blocks
from jaxvam.model.link_matrix import link_matrix
from jaxvam.results.contrasts import interval
from jaxvam.results.next_year import mean_moves, to_come
from jaxvam.results.record import Record
from jaxvam.results.scores import latent_rows
from jaxvam.roster.roster import Roster


class Predicted(NamedTuple):
    table: pd.DataFrame  # of the rows that were kept
    warnings: list[Message]


def predict(record: Record, new: NewRows, may_probe: bool = False) -> Predicted:
    """x'β + z'u + R_to R_oo⁻¹ (y_o − X_o β − Z_o u), for the record's scores o in the fit."""
    roster, records = record.roster, record.units.records
    cohort = _cohorts(record)[new.year, new.stage]
    own = np.where(
        cohort <= record.units.model.cohorts.max(), records.find(new.known[new.student], cohort), -1
    )
    fixed, from_scores, gain, noise = _given_scores(record, new, own)
    is_untested, is_misplaced = np.isnan(noise), _are_misplaced(roster, new) & (own < 0)
    is_blank = is_untested | is_misplaced | np.isnan(fixed).any(1)
    fixed[is_blank], gain[is_blank] = 0.0, 0.0

    past_links = sparse.csr_array(record.link_matrix[own.clip(0)].multiply((own >= 0)[:, None]))
    links, n_unmatched = _links(record, new, past_links)
    coming = to_come(record, new)
    links = links + coming.links
    target = np.zeros_like(gain)
    target[np.arange(len(own)), new.subject, new.stage] = 1
    latent = latent_rows(record, links, target) - latent_rows(record, past_links, gain)
    latent.eliminate_zeros()
    sums = Sums(coming.effects, fixed, None, latent)
    (found,) = record.posterior.of(sums, may_probe=may_probe)
    blank, variance = np.where(is_blank, np.nan, 0.0), found.variance + coming.of_mean
    labels = {"student": new.students[new.student], "year": new.years[new.year]}
    if roster.tests.grades is not None:
        labels["grade"] = roster.tests.grades[new.stage]
    if roster.tests.subjects is not None:
        labels["subject"] = roster.tests.subjects[new.subject]
    mean, points = roster.latest_scales[:, new.subject, new.stage] + blank
    columns = interval(mean + points * (from_scores + found.estimate), points * np.sqrt(variance))
    columns["score_std_error"] = points * np.sqrt(variance + noise.clip(0) + coming.of_score)

    is_seen = (own >= 0) & records.has_score(own, new.subject, new.stage)
    is_afresh = (own < 0) & (new.known[new.student] >= 0) & ~is_blank & (not roster.is_lagged)
    has_past = (new.year == roster.coming_year) & (new.stage > 0) & ~is_blank
    n_strangers = np.sum(has_past & (new.known[new.student] < 0))
    counts = (
        np.sum(np.isfinite(new.y) & ~is_seen), n_unmatched,
        np.sum(is_untested & np.isfinite(new.x).all(1)), is_misplaced.sum(), is_afresh.sum(),
        n_strangers * (2 * n_strangers > has_past.sum()),
    )  # fmt: skip
    return Predicted(pd.DataFrame(labels | columns), new.warnings + _doubts(record, *counts))


def in_input_order(found: Predicted, new: NewRows) -> Predicted:
    """The rows that where= left out keep their places, with no figures."""
    if new.kept is None or new.others is None:
        return found._replace(table=found.table.set_axis(new.rows))
    others = new.others.astype(object)
    for name, labels in others.items():  # as the other rows have them, if they can be
        with contextlib.suppress(ValueError, TypeError):
            others[name] = labels.astype(found.table[name].dtype)
    order = np.argsort(np.argsort(~new.kept, kind="stable"))
    table = pd.concat([found.table, others], ignore_index=True).iloc[order]
    left_out = Message(
        "no-prediction",
        f"The fit's where= leaves out {len(others):,} of the new rows. They get no prediction.",
    )
    return Predicted(table.set_axis(new.rows), [*found.warnings, left_out])


def _cohorts(record: Record) -> Int[np.ndarray, "years_and_next stages"]:
    """Return the model's cohorts with a row for next year. Those that begin then get new codes."""
    roster, cohorts = record.roster, record.units.model.cohorts
    coming = cohorts.max() + 1 + np.arange(len(roster.tests.stages))
    if not roster.is_lagged and roster.tests.grades is not None:
        began = (roster.times_and_next[:, None] - roster.tests.stage_times).round(6)
        known = pd.Index(np.unique(began[:-1])).get_indexer(began[-1])
        coming = np.where(known >= 0, known, coming)
    return np.vstack([cohorts, coming])


def _are_misplaced(roster: Roster, new: NewRows) -> Bool[np.ndarray, " rows"]:
    """Whether the fit has the student in that year, which is then in another grade."""
    is_enrolled = np.zeros((len(roster.students) + 1, len(roster.tests.years) + 1), bool)
    for rows in (roster.scores, roster.teachers):
        is_enrolled[rows.student, rows.year] = True
    return is_enrolled[new.known[new.student], new.year]


def _given_scores(
    record: Record, new: NewRows, own: Int[np.ndarray, " rows"]
) -> tuple[np.ndarray, np.ndarray, Float[np.ndarray, "rows subjects stages"], np.ndarray]:
    """The weights of β; the scores' part, and their weights; and the noise that they leave."""
    roster, timetable, covariance = record.roster, record.structure.timetable, record.residual_cov
    measure, known = timetable.measure_at[new.subject, new.stage], np.flatnonzero(own >= 0)
    defined = np.where(record.structure.residual.defined, covariance, np.nan)
    # Each row's covariance with every measure; NaN if its own is no measure.
    with_others = np.vstack([defined, np.full(len(defined), np.nan)])[measure]
    from_scores, fixed = np.zeros(len(own)), new.x.copy()
    noise = with_others[np.arange(len(own)), measure]
    gain = np.zeros((len(own), roster.tests.n_subjects, len(roster.tests.stages)))
    blocks = residual_blocks(record.units, covariance, record.estimates.beta, own[known])
    for some, scores, measures, block in blocks:
        rows = known[some]
        seen = with_others[np.ix_(rows, measures)]
        # A score tells nothing of a test that no student took beside it.
        if not (is_used := np.isfinite(seen)).all():
            pairs = is_used[:, :, None] & is_used[:, None, :]
            block, seen = np.where(pairs, block, np.eye(len(measures))), np.nan_to_num(seen)
        weights = by_record(np.linalg.solve, block, seen)
        gain[rows[:, None], timetable.subjects[measures], timetable.stages[measures]] = weights
        noise[rows] -= (weights * seen).sum(1)
        from_scores[rows] += (weights * roster.scores.y[scores]).sum(1)
        for weight, score in zip(weights.T, scores.T, strict=True):
            fixed[rows] -= weight[:, None] * roster.fixed.x[score]
    if (is_coming := (new.year == roster.coming_year) & (own >= 0)).any():
        # The test's mean is that of the cohort before, so earlier scores are set against theirs.
        moves, cohort = mean_moves(record), record.units.records.cohort[own]
        for each in np.unique(cohort[is_coming]):
            rows, (year, stage) = (
                is_coming & (cohort == each),
                np.nonzero(record.units.model.cohorts == each),
            )
            fixed[rows] += np.einsum("nst,stf->nf", gain[rows][:, :, stage], moves[:, stage, year])
    if roster.scores.error is not None:  # a score to come has its measure's usual error
        of_scores = timetable.measure_at[roster.scores.subject, roster.scores.stage]
        sums, counts = (
            np.bincount(of_scores, w, len(defined)) for w in (roster.scores.error**2, None)
        )
        noise += (sums / counts.clip(1))[measure]
    if new.priors is not None:
        noise += new.priors.variance(record.estimates.beta)
    return fixed, from_scores, gain, noise


def _doubts(record: Record, *counts: int | np.integer) -> list[Message]:
    lasting = ", apart from the lasting part of a teacher whom the fit knows"
    messages = (
        Message(
            "unseen-scores",
            f"{counts[0]:,} of the new rows hold scores that the fit has not seen. Predictions do "
            "not use them; to condition on them, fit again with those rows.",
        ),
        Message(
            "unknown-teacher",
            f"{counts[1]:,} of the new links name a teacher or group in a year for which the fit "
            "has no effect of theirs. Each counts as an average one"
            f"{lasting * bool(record.model.lasting)}.",
        ),
        Message(
            "no-prediction",
            f"{counts[2]:,} of the new rows are in a subject and grade that the fit has no scores "
            "for. They get no prediction.",
        ),
        Message(
            "no-prediction",
            f"{counts[3]:,} of the new rows put a student in another grade than the fit has for "
            "that year. They get no prediction. For next year's test, give next year's label, or "
            "use project().",
        ),
        Message(
            "new-records",
            f"{counts[4]:,} of the new rows are of students who repeat or skip a grade. As in the "
            "fit, they start afresh: their earlier scores are not used.",
        ),
        Message(
            "unknown-students",
            f"The fit does not know the students of {counts[5]:,} of next year's rows, and so "
            "gives them no history. Spell their IDs as in the fit, leading zeros included.",
        ),
    )
    return list(itertools.compress(messages, counts))


def _links(
    record: Record, new: NewRows, past_links: sparse.csr_array
) -> tuple[sparse.csr_array, int]:
    """Each row's links, rows by slots; and how many of the new links have no unit.

    A known student keeps the fit's links for the years and subjects that the new data leaves out.
    Next year's links are left to `to_come`.
    """
    roster, units, cohorts = record.roster, record.units, _cohorts(record)
    n_cohorts = int(cohorts.max()) + 1
    given_links = {
        name: own.take(own.year != roster.coming_year) for name, own in new.links.items()
    }

    def key(rows: Sittings) -> Int[np.ndarray, " n"]:
        return rows.student * n_cohorts + cohorts[rows.year, rows.stage]

    keys = np.unique(np.concatenate([key(new), *map(key, new.links.values())]))

    def record_of(rows: Sittings) -> Int[np.ndarray, " n"]:
        return np.searchsorted(keys, key(rows))

    listed = np.zeros((len(keys), roster.tests.n_subjects, len(roster.tests.stages)), bool)
    listed[record_of(new), new.subject, new.stage] = True
    listed[record_of(new.teachers), new.teachers.subject, new.teachers.stage] = True
    kept = past_links.tocoo(copy=True)
    subject, stage = (units.of_slots(field)[kept.col] for field in ("subject", "stage"))
    kept.data *= ~listed[record_of(new)[kept.row], subject, stage]
    given = link_matrix(units, given_links, record_of, len(keys))
    n_matched = sum(len(m.find(own)[0]) for g, own in given_links.items() for m in units.members(g))
    return given[record_of(new)] + kept, sum(
        len(e.member) for e in given_links.values()
    ) - n_matched
