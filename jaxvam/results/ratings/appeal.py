"""One teacher's rating without some students, at the fit's variances.

The posterior of β and u is normal, so taking scores out of it needs no refit. Let C be its
covariance, and let those scores have the rows A of the design, the residuals e and the noise R.
Then a sum with weights w moves by −w'CA'(R − ACA')⁻¹e, and its variance grows likewise.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import linalg, sparse

from jaxvam.annotations import Label
from jaxvam.errors import DataError
from jaxvam.inference.findings import Summed, Sums
from jaxvam.model.draws import residual_blocks
from jaxvam.options.rating import Labels, RatingOptions, listed
from jaxvam.results.contrasts import effect_columns
from jaxvam.results.labels import find_label
from jaxvam.results.ratings import reasons, tables
from jaxvam.results.ratings.scales import pooling_warnings
from jaxvam.results.ratings.weights import Scored, pool, selected_links
from jaxvam.results.record import FitRecord
from jaxvam.results.scores import latent_rows, one_hot
from jaxvam.roster.roster import TEACHER
from jaxvam.tables.ids import match
from jaxvam.tables.table import listing

MOST_SCORES = 3000  # that an appeal can take out
UNSUPPORTED = 1e-9  # of a score's noise: what is left if no other score bears on its mean
NO_STUDENT_LEFT = "no scored student is left"

Students = Int[np.ndarray, " students"]


def appeal(
    record: FitRecord, teacher: Label, without: Labels, options: RatingOptions
) -> tables.Rated:
    """Return the table of `Fit.appeal`: the published rating, and that without these students."""
    roster = record.roster
    scored, chosen = selected_links(record, options)
    code = find_label(roster.teachers.names, teacher, roster.options.rated)
    links = scored.take(scored.teacher == code)
    students = _find_students(record, links, teacher, without)
    is_removed = np.isin(links.student, students)
    remaining = replace(
        links,
        effect=np.where(is_removed, -1, links.effect),
        reason=np.where(is_removed, reasons.NO_SCORE, links.reason),
    )
    before, after = (pool(record, some, [TEACHER]) for some in (links, remaining))

    # CG's figures are random, so the published figures are used if the fit has kept them.
    everyone = pool(record, scored, [TEACHER])
    name = tables.stored_name([TEACHER], chosen, scored.rules)
    if stored := tables.stored_figures(record, name, everyone.counts["fte"] > 0):
        published = tables.rows_of(stored, np.flatnonzero(everyone.codes[TEACHER] == code))
    else:
        (published,) = record.posterior.of(Sums(before.weights))
    weights = sparse.vstack([before.weights, after.weights], "csr")
    changed = _changed(published, *_change_without(record, weights, students))

    rows = []
    for word, summed, pools in (("published", published, before), ("appeal", changed, after)):
        figures = effect_columns(roster.tests, summed, pools.points)
        keys = {TEACHER: roster.teachers.names[[code]], "rating": word}
        rows.append(pd.DataFrame(keys | tables.rating_columns(roster, figures, pools, options)))
    table = pd.concat(rows, ignore_index=True)
    if before.counts["fte"].any() and not after.counts["fte"].any():
        table.loc[1, "reason"] = NO_STUDENT_LEFT
    warnings = pooling_warnings(roster, before.tests) + tables.withheld_levels(roster)
    return tables.Rated(table, {}, warnings)


def _find_students(record: FitRecord, links: Scored, teacher: Label, without: Labels) -> Students:
    """Return the codes of the students named in `without`, who must count in these links."""
    named = pd.Index(listed("without", without), tupleize_cols=False)
    students = match(named, record.roster.students)
    if (is_other := ~np.isin(students, links.student[links.effect >= 0])).any():
        raise DataError(
            f"without= names {listing(named[is_other])}, who did not count in this rating of "
            f"{record.roster.options.rated} {teacher!r}. Name only those who did; students() "
            "(jaxvam students) lists them.",
            code="not-in-fit",
        )
    return np.unique(students)


def _changed(rating: Summed, mean_change: float, variance_change: float) -> Summed:
    """Return a changed copy of a rating, whose integrated interval keeps its shape."""
    estimate = rating.estimate + mean_change
    variance = (rating.variance + variance_change).clip(0)
    if rating.integrated is None:
        return Summed(estimate, variance, None, 0.0)
    stretch = np.sqrt(variance / rating.variance.clip(1e-300))
    changed = estimate + (rating.integrated - rating.estimate) * stretch
    changed[1] = rating.integrated[1] * stretch  # this row is a deviation, and does not shift
    return Summed(estimate, variance, changed, 0.0)


def _scores_of(
    record: FitRecord, students: Students
) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"], Float[np.ndarray, "n n"]]:
    """Return these students' scores, each one's row of the link matrix, and their part of R."""
    chosen = np.flatnonzero(np.isin(record.units.records.student, students))
    blocks = residual_blocks(record.units, record.estimates.theta, record.estimates.beta, chosen)
    scores, link_rows, covariances = [], [], []
    for rows, pattern_scores, _, covariance in blocks:
        scores.append(pattern_scores.ravel())
        link_rows.append(np.repeat(chosen[rows], pattern_scores.shape[1]))
        covariances += list(np.broadcast_to(covariance, (len(rows), *covariance.shape[-2:])))
    if (n_scores := sum(map(len, scores))) > MOST_SCORES:
        raise DataError(
            f"These students have {n_scores:,} scores, and an appeal takes out {MOST_SCORES:,} "
            "at most. Fit again without them.",
            code="too-large",
        )
    return np.concatenate(scores), np.concatenate(link_rows), linalg.block_diag(*covariances)


def _change_without(
    record: FitRecord, weights: sparse.csr_array, students: Students
) -> tuple[float, float]:
    """Return how a rating's mean and variance change when these students' scores are taken out.

    `weights` has two rows of weights of effects: the rating's as published, and after the appeal.
    """
    scores, estimates, posterior = record.roster.scores, record.estimates, record.posterior
    score, link_rows, noise = _scores_of(record, students)
    tested = one_hot(record, scores.subject[score], scores.stage[score])
    z = latent_rows(record, record.link_matrix[link_rows], tested)
    x = record.roster.fixed.x[score]
    residuals = scores.y[score] - x @ estimates.beta - z @ estimates.mean.ravel()
    ratings_and_scores = Sums(
        effects=sparse.vstack([weights, posterior.no_effects(len(score))], "csr"),
        fixed=np.vstack([np.zeros((2, x.shape[1])), x]),
        latent=sparse.vstack([sparse.csr_array((2, z.shape[1])), z], "csr"),
    )
    covariance = posterior.covariance(ratings_and_scores)
    with_scores = covariance[2:, 1]
    # R − ACA' is singular where a fixed effect rests on these scores alone, hence a pseudo-inverse.
    values, vectors = linalg.eigh(noise - covariance[2:, 2:], noise)
    gain = vectors @ (vectors.T @ with_scores / np.where(values > UNSUPPORTED, values, np.inf))
    before, after = weights @ posterior.means
    variance_after = covariance[1, 1] + gain @ with_scores
    return after - gain @ residuals - before, variance_after - covariance[0, 0]
