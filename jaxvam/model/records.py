"""A roster's scores, laid out by record.

A *record* is a student within one cohort. Its scores stand in a row of *places*: for each subject,
the stages at which its cohort is tested, which are the cohort's *window*. So the row is as short
as the file has years, however many grades there are. A *pattern* is a cohort and the places that
are filled.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Int

from jaxvam.model.blocks import pairs_without
from jaxvam.model.timetable import Measure, Timetable

if TYPE_CHECKING:
    from jaxvam.roster.roster import Events, Links, Roster

BITS_AT_ONCE = 30


@dataclass(frozen=True)
class Records:
    timetable: Timetable
    cohorts: Int[np.ndarray, "years stages"]  # see `Roster.cohorts`
    keys: Int[np.ndarray, " records"]  # student × the number of cohorts + cohort, ascending
    windows: Int[np.ndarray, "cohorts window"]  # stages, padded with -1
    measures: Int[np.ndarray, "cohorts places"]  # -1 where a place has none
    grid: Int[np.ndarray, "records places"]  # the score in each place, or -1
    pattern: Int[np.ndarray, " records"]
    patterns: Bool[np.ndarray, "patterns places"]
    pattern_cohort: Int[np.ndarray, " patterns"]

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def student(self) -> Int[np.ndarray, " records"]:
        return self.keys // len(self.windows)

    @property
    def cohort(self) -> Int[np.ndarray, " records"]:
        return self.keys % len(self.windows)

    def find(
        self, student: Int[np.ndarray, " n"], cohort: Int[np.ndarray, " n"]
    ) -> Int[np.ndarray, " n"]:
        """-1 where there is no such record."""
        key = student * len(self.windows) + cohort
        is_every_key = self.keys[-1] == len(self) - 1
        record = (key if is_every_key else np.searchsorted(self.keys, key)).clip(0, len(self) - 1)
        return np.where(self.keys[record] == key, record, -1)

    def of(self, rows: Roster | Links | Events) -> Int[np.ndarray, " n"]:
        """The record of each of the roster's scores, links or events."""
        return self.find(rows.student, self.cohorts[rows.year, rows.stage])

    def places_of(self, rows: Links | Events) -> Int[np.ndarray, " n"]:
        """Of those that are of a test which their cohort took."""
        position = (self.windows[:, :, None] == np.arange(self.cohorts.shape[1])).argmax(1)
        in_window = position[self.cohorts[rows.year, rows.stage], rows.stage]
        return rows.subject * self.windows.shape[1] + in_window

    @cached_property
    def scored_stages(self) -> Int[np.ndarray, "patterns subjects"]:
        """Bit t is set where the pattern has a score at stage t."""
        bits = 1 << self.windows[self.pattern_cohort, None, :].clip(0)
        return (self.patterns.reshape(len(bits), -1, bits.shape[-1]) * bits).sum(-1)

    def has_score(
        self, record: np.ndarray, subject: np.ndarray | int, stage: np.ndarray
    ) -> np.ndarray:
        return self.scored_stages[self.pattern[record], subject] >> stage & 1 > 0

    def spread(self, by_score: np.ndarray, chosen: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Values by record and place, with zeros where there is no score."""
        grid = self.grid[chosen]
        values = by_score.take(grid, axis=0)
        values[grid < 0] = 0
        return values

    def by_pattern(self, chosen: Int[np.ndarray, " n"]) -> Iterator[tuple[np.ndarray, ...]]:
        """For each pattern: which chosen records have it, their scores, and those measures."""
        pattern = self.pattern[chosen]
        order = np.argsort(pattern, kind="stable")
        for rows in filter(len, np.split(order, np.flatnonzero(np.diff(pattern[order])) + 1)):
            own = pattern[rows[0]]
            places = np.flatnonzero(self.patterns[own])
            measures = self.measures[self.pattern_cohort[own], places]
            yield rows, self.grid[np.ix_(chosen[rows], places)], measures

    def cross_products(self, by_score: np.ndarray) -> np.ndarray:
        """For each pair of measures, the sum over records of the product of their values."""
        sums, cohort = np.zeros((len(self.timetable.measures) + 1,) * 2), self.cohort
        for own in np.unique(self.pattern_cohort):
            values = self.spread(by_score, cohort == own)
            sums[np.ix_(self.measures[own], self.measures[own])] += values.T @ values
        return sums[:-1, :-1]


def numbered(keys: Int[np.ndarray, " n"]) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys and each key's place among them; by a table, not a sort, if it is small."""
    if (most := keys.max(initial=0)) >= 4 * len(keys):
        return np.unique(keys, return_inverse=True)
    is_used = np.zeros(most + 1, bool)
    is_used[keys] = True
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[keys]


def distinct(keys: Int[np.ndarray, " n"]) -> Int[np.ndarray, " _"]:
    """Ascending. `np.unique` hashes, which for millions of keys takes ten times as long."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=keys[:1] - 1) > 0]


def build_records(roster: Roster) -> Records:
    n_cohorts, n_stages = int(roster.cohorts.max()) + 1, len(roster.stages)
    cohort = roster.cohorts[roster.year, roster.stage]
    is_tested = np.zeros((n_cohorts, n_stages), bool)
    is_tested[cohort, roster.stage] = True
    width = max(1, int(is_tested.sum(1).max()))
    windows = np.argsort(~is_tested, axis=1, kind="stable")[:, :width]
    windows[np.arange(width) >= is_tested.sum(1)[:, None]] = -1

    # A record may have links and no scores. With one cohort, every student is a record.
    others = [np.arange(len(roster.students))]
    if n_cohorts > 1:
        others = [
            distinct(each.student * n_cohorts + roster.cohorts[each.year, each.stage])
            for each in roster.links.values()
        ]
    keys, record = numbered(np.concatenate([roster.student * n_cohorts + cohort, *others]))
    grid = np.full((len(keys), roster.n_subjects * width), -1, np.int32)
    place = roster.subject * width + (is_tested.cumsum(1) - 1)[cohort, roster.stage]
    grid[record[: len(place)], place] = np.arange(len(place))

    pattern = keys % n_cohorts
    for first in range(0, grid.shape[1], BITS_AT_ONCE):
        filled = grid[:, first : first + BITS_AT_ONCE] >= 0
        bits = sum(filled[:, n].astype(np.int64) << n for n in range(filled.shape[1]))
        kinds, pattern = numbered((pattern << filled.shape[1]) + bits)
    example = np.empty(len(kinds), int)
    example[pattern] = np.arange(len(pattern))
    patterns, pattern_cohort = grid[example] >= 0, keys[example] % n_cohorts

    is_measure = np.full((roster.n_subjects, n_stages + 1), roster.is_papers)
    is_measure[roster.subject, roster.stage], is_measure[:, -1] = True, False
    numbers = np.where(is_measure, is_measure.cumsum().reshape(is_measure.shape) - 1, -1)
    measures = numbers[:, windows].swapaxes(0, 1).reshape(n_cohorts, -1)
    shown = np.zeros((len(patterns), is_measure.sum() + 1))
    shown[np.arange(len(patterns))[:, None], measures[pattern_cohort]] = patterns
    timetable = _timetable(roster, is_measure, shown[:, :-1], width)
    return Records(
        timetable, roster.cohorts, keys, windows, measures, grid, pattern, patterns, pattern_cohort
    )


def _timetable(roster: Roster, is_measure: np.ndarray, shown: np.ndarray, width: int) -> Timetable:
    """`shown` has the measures of each pattern.

    The paper's model has all of R, and warns of an entry that the data does not show. A district's
    layout always leaves some out, so there they are no parameters.
    """
    times = tuple(roster.stage_times.astype(float).tolist())
    measures = tuple(Measure(*pair) for pair in np.argwhere(is_measure).tolist())
    if roster.is_papers:
        return Timetable(times, measures, frozenset(), True, len(times))
    is_whole = bool(shown.all(axis=1).any())
    return Timetable(times, measures, pairs_without(shown.T @ shown > 0), is_whole, width)
