"""One teacher's rating without some students, at the fit's variances.

The posterior of β and u is normal, so taking scores out of it needs no refit. For their rows A,
residuals e and noise R, a sum w moves by −w'CA'(R − ACA')⁻¹e, and its variance grows likewise.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import linalg, sparse

from jaxvam.annotations import Label
from jaxvam.errors import DataError
from jaxvam.inference.findings import Summed, Sums
from jaxvam.model.draws import residual_blocks
from jaxvam.options.rating import Labels, RatingOptions, listed
from jaxvam.results.ratings.scales import pooling_warnings
from jaxvam.results.ratings.tables import NO_PAST, Rated, figures, stored_name, withheld_levels
from jaxvam.results.ratings.weights import Scored, pool, selected
from jaxvam.results.record import Record, find_label
from jaxvam.results.scores import latent_rows
from jaxvam.tables.ids import match
from jaxvam.tables.table import listing

MOST_SCORES = 3000
UNSUPPORTED = 1e-9  # of a score's noise: what is left if no other score bears on its mean
NO_STUDENT_LEFT = "no scored student is left"


def appeal(record: Record, teacher: Label, without: Labels, options: RatingOptions) -> Rated:
    roster, (scored, chosen) = record.roster, selected(record, options)
    code = find_label(roster.teachers.names, teacher, "teacher")
    own = scored.take(scored.teacher == code)
    students = _students(record, own, teacher, without)
    before, after = (
        pool(record, links, ["teacher"])
        for links in (own, own.take(~np.isin(own.student, students)))
    )
    if known := record.summed.get(stored_name(["teacher"], chosen)):
        place = [np.count_nonzero(np.bincount(scored.teacher)[:code])]
        limits = None if known.integrated is None else known.integrated[:, place]
        published = Summed(known.estimate[place], known.variance[place], limits, known.error)
    else:
        (published,) = record.posterior.of(Sums(before.weights))
    is_left = after.counts["fte"].sum() > 0
    weights = sparse.vstack([before.weights, after.weights if is_left else before.weights], "csr")
    moved, grown = _without(record, weights, students)
    estimate, variance = published.estimate + moved, published.variance + grown
    limits = published.integrated
    if limits is not None:  # they keep their shape
        ratio = np.sqrt(variance / published.variance.clip(1e-300))
        changed = estimate + (limits - published.estimate) * ratio
        changed[1] = limits[1] * ratio
        limits = np.hstack([limits, changed])
    both = Summed(
        np.append(published.estimate, estimate),
        np.append(published.variance, variance),
        limits,
        0.0,
    )
    counts = {
        name: np.append(each, after.counts[name].sum()) for name, each in before.counts.items()
    }
    keys = {"teacher": roster.teachers.names[[code, code]], "rating": ["published", "appeal"]}
    points = np.append(before.points, after.points if is_left else before.points)
    table = pd.DataFrame(keys | figures(roster, both, points, counts, options))
    table["reason"] = table["reason"].replace(NO_PAST, NO_STUDENT_LEFT)
    return Rated(table, {}, pooling_warnings(roster, before.tests) + withheld_levels(roster))


def _students(
    record: Record, own: Scored, teacher: Label, without: Labels
) -> Int[np.ndarray, " n"]:
    counted = own.student[own.effect >= 0]
    if not len(counted):
        cause = NO_PAST if len(own.student) else "there is no scored student in those tests"
        raise DataError(f"Teacher {teacher!r} has no rating to appeal: {cause}.", code="not-in-fit")
    named = pd.Index(listed("without", without), tupleize_cols=False)
    students = match(named, record.roster.students)
    if (is_other := ~np.isin(students, counted)).any():
        raise DataError(
            f"without= names {listing(named[is_other])}, who did not count in this rating of "
            f"teacher {teacher!r}. Name only those who did; students() (jaxvam students) lists "
            "them.",
            code="not-in-fit",
        )
    return np.unique(students)


def _without(
    record: Record, weights: sparse.csr_array, students: Int[np.ndarray, " n"]
) -> tuple[float, float]:
    """The second sum without these students, less the first with them: its mean and variance."""
    roster, estimates, units = record.roster, record.estimates, record.units
    chosen = np.flatnonzero(np.isin(units.records.student, students))
    records, scores, blocks = [], [], []
    for rows, own, _, block in residual_blocks(units, record.residual_cov, estimates.beta, chosen):
        records += [np.repeat(chosen[rows], own.shape[1])]
        scores += [own.ravel()]
        blocks += list(np.broadcast_to(block, (len(rows), *block.shape[-2:])))
    score = np.concatenate(scores)
    if len(score) > MOST_SCORES:
        raise DataError(
            f"These students have {len(score):,} scores, and an appeal takes out {MOST_SCORES:,} "
            "at most. Fit again without them.",
            code="too-large",
        )
    target = np.zeros((len(score), roster.tests.n_subjects, len(roster.tests.stages)))
    target[np.arange(len(score)), roster.scores.subject[score], roster.scores.stage[score]] = 1
    latent, fixed = (
        latent_rows(record, record.link_matrix[np.concatenate(records)], target),
        roster.fixed.x[score],
    )
    left = roster.scores.y[score] - fixed @ estimates.beta - latent @ estimates.mean.ravel()
    covariance = record.posterior.covariance(
        Sums(
            sparse.vstack([weights, record.posterior.no_effects(len(score))], "csr"),
            np.vstack([np.zeros((2, fixed.shape[1])), fixed]),
            None,
            sparse.vstack([sparse.csr_array((2, latent.shape[1])), latent], "csr"),
        )
    )
    gain = _solved(linalg.block_diag(*blocks), covariance[2:, 2:], covariance[2:, 1])
    means = weights @ record.posterior.means
    return (
        means[1] - gain @ left - means[0],
        covariance[1, 1] + gain @ covariance[2:, 1] - covariance[0, 0],
    )


def _solved(
    noise: Float[np.ndarray, "n n"], known: Float[np.ndarray, "n n"], rhs: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """(noise − known)⁺ rhs. It is singular where a fixed effect rests on these scores alone."""
    values, vectors = linalg.eigh(noise - known, noise)
    return vectors @ (vectors.T @ rhs / np.where(values > UNSUPPORTED, values, np.inf))
