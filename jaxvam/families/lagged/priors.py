"""The lagged model's view of a roster: each score's earlier ones, with the missing ones filled in.

A *prior* is a subject and a number of tests back (see `roster.history`). The scores of a *group*
are of one stage and one path (see `paths`), in years whose earlier tests lie equally far back.
Within a group, those of a *gap* lack the same priors, and those of a *set* are of one subject, and
so share their slopes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvam.data.keys import distinct
from jaxvam.errors import DataError
from jaxvam.families.lagged.filling import PriorMask, RowPriors, fill_in
from jaxvam.families.lagged.paths import LEAST_SCORES, USUAL_SHARE, Choices, split_into_paths
from jaxvam.families.lagged.predictors import allowed_priors, ranked_priors, rated_subjects
from jaxvam.roster.derived_columns import PriorValues
from jaxvam.roster.history import (
    earlier_years,
    first_years,
    prior_lags,
    prior_scores,
    prior_years,
    scores_in_years,
)
from jaxvam.roster.keys import RowCodes
from jaxvam.roster.roster import STRAY_SHARE, Roster

REASONS = (  # for which a score does not count
    "had no earlier score in the years that prior= reaches",
    "had none of the earlier scores that are usual in their grade",
    "lacked the latest earlier score in their own subject",
    "lacked one of the earlier scores",
    "followed a repeated or skipped grade",
    "had too few others to be compared with, who took the same tests",
    "had no other class in their test to be compared with",
    "had a subject that rate= leaves out",
)
COUNTS, NONE_AT_ALL, NONE_USUAL, LACKS_OWN, LACKS_ONE, OFF_THE_PATH = range(-1, 5)
TOO_FEW, ONE_CLASS, ONLY_PREDICTS = range(5, len(REASONS))

TestPriors = Bool[np.ndarray, "stages years priors"]
SetPriors = Bool[np.ndarray, "subjects priors"]


class Group(NamedTuple):
    """Scores that share the way in which their missing priors are filled in."""

    stage: int
    years: list[int]  # the one with most priors comes first
    is_bridged: bool  # whether they follow a year without tests, unlike the stage's other years
    path: Choices
    slopes: dict[int, list[int]]  # by subject, the priors that have a slope; the leading one first
    rests_on_own: Bool[np.ndarray, " subjects"]  # whether each subject is tested every year


class Priors(NamedTuple):
    """The earlier scores of all the roster's scores."""

    values: Float[np.ndarray, "scores priors"]  # filled in; NaN where the group has no slope
    variances: Float[np.ndarray, "scores priors"]  # of the present priors' errors
    reason: Int[np.ndarray, " scores"]  # a position in `REASONS`, or -1 for a score that counts
    gap: Int[np.ndarray, " scores"]
    gap_group: Int[np.ndarray, " gaps"]
    tables: Float[np.ndarray, "2 gaps priors priors"]  # `fill` and `left` of `CovariateErrors`
    groups: list[Group]

    def score_sets(self, roster: Roster) -> Int[np.ndarray, " scores"]:
        """Return the number of each score's set, by group and then by subject."""
        return self.gap_group[self.gap] * roster.tests.n_subjects + roster.scores.subject

    def leading(self) -> Int[np.ndarray, "gaps subjects"]:
        """Return the first of each set's slopes whose prior each gap has, or -1 for no set."""
        leading = np.full((len(self.gap_group), len(self.groups[0].rests_on_own)), -1)
        for gap, group in enumerate(self.gap_group):
            is_present = self.tables[0, gap].diagonal() > 0
            for subject, slopes in self.groups[group].slopes.items():
                leading[gap, subject] = slopes[is_present[slopes].argmax()]
        return leading


def find_priors(roster: Roster) -> Priors:
    """Find each score's earlier ones, decide whether it counts, and fill in those that it lacks."""
    scores, past = roster.scores, roster.past
    earlier = prior_scores(roster, scores)
    values = np.append(past.y, np.nan)[earlier]
    errors = np.zeros(len(past)) if past.error is None else past.error
    variances = np.append(errors**2, 0.0)[earlier]
    chooser = _Chooser(roster, earlier >= 0)
    del earlier, errors

    gap = np.zeros(len(scores), np.int32)
    gap_group: list[int] = []
    tables: list[np.ndarray] = []
    groups: list[Group] = []
    for group, rows, is_present in chooser.groups(values):
        variances[rows] *= is_present
        values[rows], pattern, by_pattern = fill_in(
            values[rows], variances[rows], is_present, scores.year[rows]
        )
        gap[rows] = len(tables) + pattern
        tables += by_pattern
        gap_group += [len(groups)] * len(by_pattern)
        groups.append(group)
    if not tables:
        raise DataError(
            "Setting scores against earlier ones (prior=) needs students with scores in two years, "
            "and no score here has the earlier ones that it needs. Check that a student keeps one "
            "ID from year to year, and that where=, rate= and predictors= leave the earlier years, "
            "grades and subjects in. Or fit the paper's model: persistence='GP', with no prior=.",
            code="no-earlier-scores",
        )
    stacked = np.stack(tables, 1)
    return Priors(values, variances, chooser.reason, gap, np.array(gap_group), stacked, groups)


class _Chooser:
    """Sorts the scores into groups, and records in `reason` why any of them does not count."""

    def __init__(self, roster: Roster, has_prior: RowPriors) -> None:
        self.roster = roster
        self.scores = scores = roster.scores
        self.has_prior = has_prior
        self.years = prior_years(roster)
        self.lags = prior_lags(roster)[:, :-1]
        self.n_back = has_prior.shape[1] // roster.tests.n_subjects
        self.is_allowed = allowed_priors(roster, has_prior.shape[1])
        self.is_usual = _usual_priors(roster, has_prior)
        self.reason = np.where(has_prior.any(1), np.int8(COUNTS), np.int8(NONE_AT_ALL))
        if roster.is_for_ratings:
            had_any = scores_in_years(roster, earlier_years(roster, 1), scores) >= 0
            self.reason[had_any.any(1) & (self.reason == NONE_AT_ALL)] = OFF_THE_PATH
            has_past = self.reason == COUNTS
            self.reason[has_past & _are_of_lone_classes(roster, has_past)] = ONE_CLASS
        self.reason[~rated_subjects(roster)[scores.subject]] = ONLY_PREDICTS
        # A small district's sets are all small, and are not left out for that.
        largest = roster.tests.total(scores, self.reason == COUNTS).sum(2).max()
        self.least_scores = min(LEAST_SCORES, STRAY_SHARE * largest)
        self.first_year = first_years(roster, roster.past)

    def groups(self, values: PriorValues) -> Iterator[tuple[Group, RowCodes, RowPriors]]:
        """Yield each group, its scores that count, and which of its priors they have."""
        scores = self.scores
        for stage, years, is_bridged in _alike_years(self.lags, self.is_usual):
            rows = np.flatnonzero((scores.stage == stage) & np.isin(scores.year, years))
            has_slope = self._usual_in_sets(rows)
            rows = rows[self.reason[rows] == COUNTS]
            own, rests_on_own = self._own_priors(rows, stage, years[0], has_slope)
            self.reason[rows] = self._reasons(rows, has_slope, rests_on_own)
            rows = rows[self.reason[rows] == COUNTS]
            for rows_of_path, path in self._paths(rows, values, has_slope.max(0)):
                slopes = self._slopes(rows_of_path, values, has_slope, own)
                counted = rows_of_path[self.reason[rows_of_path] == COUNTS]
                is_used = np.isin(np.arange(has_slope.shape[1]), sum(slopes.values(), []))
                if len(counted):
                    group = Group(stage, years, is_bridged, path, slopes, rests_on_own)
                    yield group, counted, self.has_prior[counted] & is_used

    def _usual_in_sets(self, rows: RowCodes) -> SetPriors:
        """Tell which of its allowed priors more than a few of these scores have, by subject.

        The plain lagged model asks that of all subjects together.
        """
        subject = self.scores.subject[rows]
        is_possible = (self.years >= 0)[self.scores.stage[rows], self.scores.year[rows]]
        n_with, n_possible = (
            np.column_stack([np.bincount(subject, has, len(self.is_allowed)) for has in mask.T])
            for mask in (self.has_prior[rows], is_possible)
        )
        if not self.roster.is_for_ratings:
            n_with, n_possible = n_with.sum(0), n_possible.sum(0)
        return self.is_allowed & (n_with > USUAL_SHARE * n_possible)

    def _own_priors(
        self, rows: RowCodes, stage: int, year: int, has_slope: SetPriors
    ) -> tuple[Int[np.ndarray, " subjects"], Bool[np.ndarray, " subjects"]]:
        """Return each subject's latest prior in itself or -1, and whether its scores rest on that.

        They do if most of them have it, and no other test came between, in an earlier year.
        """
        subjects = np.arange(len(has_slope))
        in_subject = subjects[:, None] * self.n_back + np.arange(self.n_back)
        if not self.roster.is_for_ratings:
            return np.full(len(subjects), -1), self.is_allowed[subjects, in_subject[:, 0]]
        is_expected = has_slope & self.is_usual[stage, year]
        own = in_subject[subjects, np.take_along_axis(is_expected, in_subject, 1).argmax(1)]
        lags = np.where(self.is_usual[stage, year], self.lags[stage, year], np.inf)
        is_recent = is_expected[subjects, own] & (lags[own] <= max(1, lags.min()))
        rows = rows[self.scores.year[rows] == year]
        subject = self.scores.subject[rows]
        n_with = np.bincount(subject, self.has_prior[rows, own[subject]], len(own))
        rests_on_own = is_recent & (2 * n_with >= np.bincount(subject, minlength=len(own)))
        return np.where(rests_on_own, own, -1), rests_on_own

    def _reasons(
        self, rows: RowCodes, has_slope: SetPriors, rests_on_own: Bool[np.ndarray, " subjects"]
    ) -> RowCodes:
        """Return `COUNTS` for the scores with the priors that `needs_prior=` asks, or why not."""
        scores, needs = self.scores, self.roster.options.needs_prior
        subject = scores.subject[rows]
        is_present = self.has_prior[rows] & has_slope[subject]
        is_expected = has_slope[subject] & self.is_usual[scores.stage[rows], scores.year[rows]]
        reason = np.full(len(rows), COUNTS)
        if needs == "all":
            reason[(is_expected & ~is_present).any(1)] = LACKS_ONE
        elif needs == "own":
            in_subject = subject[:, None] * self.n_back + np.arange(self.n_back)
            is_own_expected = np.take_along_axis(is_expected, in_subject, 1)
            latest = in_subject[:, 0] + is_own_expected.argmax(1)
            # A subject that was new in some year rests on the others in that year.
            is_needed = is_own_expected.any(1) | (not self.roster.is_for_ratings)
            is_needed &= rests_on_own[subject]
            reason[is_needed & ~is_present[np.arange(len(rows)), latest]] = LACKS_OWN
        return np.where(is_present.any(1), reason, NONE_USUAL)

    def _paths(
        self, rows: RowCodes, values: PriorValues, is_used: PriorMask
    ) -> Iterator[tuple[RowCodes, Choices]]:
        """Yield the scores of each path among these. Only the ratings model tells paths apart."""
        if not (self.roster.is_for_ratings and len(rows)):
            yield rows, ()
            return
        scores = self.scores
        years = self.years[scores.stage[rows], scores.year[rows]]
        could_have = (self.first_year[scores.student[rows], None] <= years) & is_used
        used = np.where(is_used, values[rows], np.nan)
        for positions, path in split_into_paths(used, could_have, scores.subject[rows]):
            yield rows[positions], path

    def _slopes(
        self, rows: RowCodes, values: PriorValues, has_slope: SetPriors, own: RowCodes
    ) -> dict[int, list[int]]:
        """Return the priors that each subject of one path has a slope on, and drop small sets."""
        subject = self.scores.subject[rows]
        if not self.roster.is_for_ratings:
            has_slope = has_slope & self.has_prior[rows].any(0)
            return {s: np.flatnonzero(has_slope[s]).tolist() for s in np.unique(subject).tolist()}
        has_slope = has_slope & self._usual_in_sets(rows)
        slopes = {}
        for code in np.unique(subject).tolist():
            of_set = rows[subject == code]
            y = self.scores.y[of_set]
            ranked = ranked_priors(y, values[of_set], has_slope[code], self.n_back, own[code])
            has_any = self.has_prior[of_set][:, ranked].any(1)
            self.reason[of_set[~has_any]] = NONE_USUAL
            if has_any.sum() < max(1, self.least_scores):
                self.reason[of_set[has_any]] = TOO_FEW
            else:
                slopes[code] = ranked
        return slopes


def _are_of_lone_classes(
    roster: Roster, has_past: Bool[np.ndarray, " scores"]
) -> Bool[np.ndarray, " scores"]:
    """Tell which scores are of a subject and stage with one class a year, if others have more.

    Such a class is its test's average, so its scores say nothing of its teacher.
    """
    tests, links = roster.tests, roster.teachers
    links = links.take(np.append(has_past, False)[roster.scores_of(links)])
    classes = distinct(links.member.astype(np.int64) * len(tests) + tests.number(links))
    most = np.bincount(classes % len(tests), minlength=len(tests)).reshape(tests.shape).max(2)
    return ((most == 1) & (most.max() > 1))[roster.scores.subject, roster.scores.stage]


def _usual_priors(roster: Roster, has_prior: RowPriors) -> TestPriors:
    """Tell which priors more than a few of the scores of each stage and year have."""
    shape = roster.tests.shape[1:]
    test = np.ravel_multi_index((roster.scores.stage, roster.scores.year), shape)
    n_scores = np.bincount(test, minlength=np.prod(shape))
    n_with_prior = np.column_stack([np.bincount(test, has, len(n_scores)) for has in has_prior.T])
    return (n_with_prior > USUAL_SHARE * n_scores[:, None]).reshape(*shape, -1)


def _alike_years(
    all_lags: Float[np.ndarray, "stages years priors"], is_usual: TestPriors
) -> Iterator[tuple[int, list[int], bool]]:
    """Yield a stage, years whose priors lie equally far back, and whether they are unusual ones."""
    for stage, usual in enumerate(is_usual):
        lags = np.where(usual, all_lags[stage], np.nan)
        # A year that lacks some priors, as the data's second does, joins any that has the others.
        groups: list[list[int]] = []
        for year in sorted(np.flatnonzero(usual.any(1)).tolist(), key=lambda y: -usual[y].sum()):
            alike = [years for years in groups if not np.any(abs(lags[years] - lags[year]) > 0)]
            if alike:
                alike[0].append(year)
            else:
                groups.append([year])
        excess_lags = lags - np.where(usual, lags, np.inf).min(0)
        groups.sort(key=lambda years: (np.nanmax(excess_lags[years]), min(years)))
        groups.append(np.flatnonzero(~usual.any(1)).tolist())
        for position, years in enumerate(groups):
            if years:
                yield stage, years, position > 0
