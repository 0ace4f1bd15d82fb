"""The lagged model's view of a roster: each score's earlier ones, with the missing ones filled in.

See `roster.history` for priors, and `data.covariate_errors` for gaps.
 The scores of a *group* share their slopes: they are of
one stage, in years whose earlier tests lie as far back.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvam.errors import DataError
from jaxvam.roster.history import earlier_scores, earlier_years, scores_in_years
from jaxvam.roster.roster import Roster

USUAL_SHARE = 0.2  # of students, who have a prior if it gets a slope; else only repeaters do
LEAST_SPREAD = 1e-3  # an eigenvalue of the true priors' covariance, in their observed variances

REASONS = (
    "had no earlier score in the years that prior= reaches",
    "had none of the earlier scores that are usual in their grade",
    "lacked the latest earlier score in their own subject",
    "lacked one of the earlier scores",
    "followed a repeated or skipped grade",
)
OFF_THE_PATH = 4

Matrix = Float[np.ndarray, "priors priors"]


class Priors(NamedTuple):
    """For all the roster's scores. The subject varies slowest among the priors."""

    values: Float[np.ndarray, "scores priors"]  # filled in; NaN where the group has no slope
    variances: Float[np.ndarray, "scores priors"]
    reason: Int[np.ndarray, " scores"]  # among `REASONS`, or -1 for a score that counts
    gap: Int[np.ndarray, " scores"]
    gap_group: Int[np.ndarray, " gaps"]
    tables: Float[np.ndarray, "2 gaps priors priors"]  # `fill` and `left`
    bridged: dict[int, list[int]]  # by group, its years if they follow one without tests


def find_priors(roster: Roster) -> Priors:
    n_back = min(roster.options.prior or 1, len(roster.tests.years))
    years = earlier_years(roster, n_back)[:-1]
    earlier = earlier_scores(roster, years)
    errors = np.zeros(len(roster.scores.y)) if roster.scores.error is None else roster.scores.error
    values, variances = (
        np.append(roster.scores.y, np.nan)[earlier],
        np.append(errors**2, 0.0)[earlier],
    )
    in_data, is_usual = (years >= 0)[roster.scores.year], _usual_priors(roster, earlier >= 0)
    reason, gap = np.zeros(len(roster.scores.y), np.int8), np.zeros(len(roster.scores.y), np.int32)
    if roster.is_for_ratings:
        reason[(scores_in_years(roster, years, roster.scores) >= 0).any(1)] = OFF_THE_PATH
    reason[(earlier >= 0).any(1)] = -1
    gap_group: list[int] = []
    tables, bridged = [], {}
    for group, (rows, after_break) in enumerate(_groups(roster, years, is_usual)):
        has_slope = (earlier[rows] >= 0).sum(0) > USUAL_SHARE * in_data[rows].sum(0)
        is_present = (earlier[rows] >= 0) & has_slope
        is_expected = has_slope & is_usual[roster.scores.stage[rows], roster.scores.year[rows]]
        lacks = _lacks(roster, rows, is_present, is_expected)
        reason[rows] = np.where(reason[rows] < 0, lacks, reason[rows])
        rows, is_present = rows[reason[rows] < 0], is_present[reason[rows] < 0]
        if not len(rows):
            continue
        has_slope &= is_present.any(0)
        variances[rows] *= is_present
        means, centred = about_means(values[rows], is_present, roster.scores.year[rows])
        true = true_covariance(centred, is_present, variances[rows], has_slope)
        kind = np.zeros(len(rows), int)
        for column in is_present.T[::-1]:
            kind = 2 * kind + column
            kind = (np.bincount(kind).astype(bool).cumsum() - 1)[kind]
        for own in (kind == n for n in range(kind.max() + 1)):
            tables.append(_filling(true, is_present[own.argmax()], has_slope))
            filled = means[own] + centred[own] @ tables[-1][0].T
            filled = np.where(is_present[own], values[rows[own]], filled)
            values[rows[own]], gap[rows[own]] = np.where(has_slope, filled, np.nan), len(gap_group)
            gap_group.append(group)
        bridged[group] = after_break
    if not tables:
        raise DataError(
            "Setting scores against earlier ones (prior=) needs students with scores in two years, "
            "and no score here has the earlier ones that it needs. Check that a student keeps one "
            "ID from year to year, and that where= leaves the earlier years and grades in. Or fit "
            "the paper's model, with persistence='GP' and no prior=.",
            code="no-earlier-scores",
        )
    return Priors(values, variances, reason, gap, np.array(gap_group), np.stack(tables, 1), bridged)


def _usual_priors(
    roster: Roster, is_present: Bool[np.ndarray, "scores priors"]
) -> Bool[np.ndarray, "stages years priors"]:
    shape = (len(roster.tests.stages), len(roster.tests.years))
    test = np.ravel_multi_index((roster.scores.stage, roster.scores.year), shape)
    counts = np.stack([np.bincount(test, w, shape[0] * shape[1]) for w in (None, *is_present.T)], 1)
    return (counts[:, 1:] > USUAL_SHARE * counts[:, :1]).reshape(*shape, -1)


def _groups(
    roster: Roster,
    years: Int[np.ndarray, "years priors"],
    is_usual: Bool[np.ndarray, "stages years priors"],
) -> Iterator[tuple[Int[np.ndarray, " rows"], list[int]]]:
    """Each one's scores, and its years if their priors lie further back than another group's."""
    for stage, usual in enumerate(is_usual):
        spans = np.where(
            usual, (roster.tests.times[:, None] - roster.tests.times[years]).round(2), np.nan
        )
        # A year that lacks some priors, as the data's second does, joins any that has the others.
        groups: list[list[int]] = []
        for year in sorted(np.flatnonzero(usual.any(1)).tolist(), key=lambda y: -usual[y].sum()):
            alike = (own for own in groups if not np.any(abs(spans[own] - spans[year]) > 0))
            if (own := next(alike, None)) is None:
                groups.append(own := [])
            own.append(year)
        beyond = spans - np.where(usual, spans, np.inf).min(0)
        groups.sort(key=lambda own: (np.nanmax(beyond[own]), min(own)))
        for n, own in enumerate([*groups, np.flatnonzero(~usual.any(1)).tolist()]):
            if len(
                rows := np.flatnonzero(
                    (roster.scores.stage == stage) & np.isin(roster.scores.year, own)
                )
            ):
                yield rows, sorted(own) * bool(n)


def _lacks(
    roster: Roster,
    rows: Int[np.ndarray, " rows"],
    is_present: Bool[np.ndarray, "rows priors"],
    is_expected: Bool[np.ndarray, "rows priors"],
) -> Int[np.ndarray, " rows"]:
    """See `Priors.reason`."""
    found = np.full(len(rows), -1)
    if roster.options.needs_prior == "all":
        found[(is_expected & ~is_present).any(1)] = 3
    elif roster.options.needs_prior == "own":
        own = np.arange(len(rows)), roster.scores.subject[rows]
        present, expected = (
            e.reshape(len(rows), roster.tests.n_subjects, -1)[own]
            for e in (is_present, is_expected)
        )
        found[~present[own[0], expected.argmax(1)]] = 2
    return np.where(is_present.any(1), found, 1)


def about_means(
    values: Float[np.ndarray, "rows priors"],
    is_present: Bool[np.ndarray, "rows priors"],
    year: Int[np.ndarray, " rows"],
) -> tuple[Float[np.ndarray, "rows priors"], Float[np.ndarray, "rows priors"]]:
    """Each prior's mean in the row's year, or else in all; and what is left, or 0."""
    values = np.where(is_present, values, 0.0)
    means = np.tile(values.sum(0) / is_present.sum(0).clip(1), (len(values), 1))
    for own in (year == each for each in np.unique(year)):
        counts = is_present[own].sum(0)
        means[own] = np.where(counts > 0, values[own].sum(0) / counts.clip(1), means[own])
    return means, (values - means) * is_present


def true_covariance(
    centred: Float[np.ndarray, "rows priors"],
    is_present: Bool[np.ndarray, "rows priors"],
    variances: Float[np.ndarray, "rows priors"],
    has_slope: Bool[np.ndarray, " priors"],
) -> Matrix:
    """Of the true priors."""
    counts = is_present.T.astype(float) @ is_present
    observed = centred.T @ centred / counts.clip(1)
    noise = np.diag(variances.sum(0) / counts.diagonal().clip(1))
    size = np.sqrt(np.where(has_slope & (observed.diagonal() > 0), observed.diagonal(), 1.0))
    # Pairs rest on different students, so the whole need not be a covariance.
    values, vectors = np.linalg.eigh((observed - noise) / np.outer(size, size))
    return vectors * values.clip(LEAST_SPREAD) @ vectors.T * np.outer(size, size)


def given_observed(
    true: Matrix,
    centred: Float[np.ndarray, "rows priors"],
    is_present: Bool[np.ndarray, "rows priors"],
    variances: Float[np.ndarray, " priors"],
) -> tuple[Float[np.ndarray, "rows priors"], Float[np.ndarray, "rows priors priors"]]:
    """The mean and covariance of each row's true priors, of which some are seen with errors.

    `variances` are the usual errors'. A score's own is large at a test's ends, and that is no
    reason to doubt that the student lies there.
    """
    seen = true * is_present[:, :, None]
    noise = np.where(is_present, variances, 1.0)[:, :, None] * np.eye(len(true))
    gain = np.linalg.solve(seen * is_present[:, None, :] + noise, seen)
    return (np.where(is_present, centred, 0.0)[:, None] @ gain)[:, 0], true - seen.mT @ gain


def _filling(
    true: Matrix, is_present: Bool[np.ndarray, " priors"], has_slope: Bool[np.ndarray, " priors"]
) -> Float[np.ndarray, "2 priors priors"]:
    """A missing prior gets its regression on the true others, whose errors it then carries too."""
    known, missing = np.flatnonzero(is_present), np.flatnonzero(has_slope & ~is_present)
    fill, left = tables = np.zeros((2, *true.shape))
    slopes = np.linalg.solve(true[np.ix_(known, known)], true[np.ix_(known, missing)]).T
    fill[known, known], fill[np.ix_(missing, known)] = 1.0, slopes
    left[np.ix_(missing, missing)] = (
        true[np.ix_(missing, missing)] - slopes @ true[np.ix_(known, missing)]
    )
    return tables
