"""A model's scores, laid out by record.

A *record* is a student within one cohort. Given the random effects, records are independent. A
record's scores stand in a row of *places*: for each subject, the stages at which its cohort is
tested, which are the cohort's *window*. So the row is as short as the data has years, however many
grades there are. A *pattern* is a cohort and the places that are filled. A *measure* is a subject
at one stage.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Int

from jaxvam.data.keys import distinct, numbered
from jaxvam.data.rows import Sittings
from jaxvam.model.blocks import pairs_without
from jaxvam.model.specification import MixedModel
from jaxvam.model.timetable import Measure, Timetable

BITS_AT_ONCE = 30  # places whose filling is packed into one key, beside a pattern's number


@dataclass(frozen=True)
class Records:
    timetable: Timetable
    cohorts: Int[np.ndarray, "years stages"]  # see `MixedModel.cohorts`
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
        """Return the record of each student in that cohort, or -1 where there is none."""
        key = student * len(self.windows) + cohort
        is_every_key = self.keys[-1] == len(self) - 1
        record = (key if is_every_key else np.searchsorted(self.keys, key)).clip(0, len(self) - 1)
        return np.where(self.keys[record] == key, record, -1)

    def of(self, rows: Sittings) -> Int[np.ndarray, " rows"]:
        """Return the record of each score, link or event."""
        return self.find(rows.student, self.cohorts[rows.year, rows.stage])

    def places_of(self, rows: Sittings) -> Int[np.ndarray, " rows"]:
        """Return each row's place in its record. Its cohort must have been tested at its stage."""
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
        """Return the values by chosen record and place, with zeros where there is no score."""
        return on_grid(by_score, self.grid[chosen])

    def by_pattern(self, chosen: Int[np.ndarray, " n"]) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield, for each pattern, which chosen records have it, their scores, and its measures."""
        patterns = self.pattern[chosen]
        order = np.argsort(patterns, kind="stable")
        for rows in filter(len, np.split(order, np.flatnonzero(np.diff(patterns[order])) + 1)):
            pattern = patterns[rows[0]]
            places = np.flatnonzero(self.patterns[pattern])
            measures = self.measures[self.pattern_cohort[pattern], places]
            yield rows, self.grid[np.ix_(chosen[rows], places)], measures

    def cross_products(self, by_score: np.ndarray) -> np.ndarray:
        """Return, for each pair of measures, the sum over records of their values' product."""
        # The extra row and column take the places that have no measure.
        sums = np.zeros((len(self.timetable.measures) + 1,) * 2)
        record_cohort = self.cohort
        for cohort in np.unique(self.pattern_cohort):
            values = self.spread(by_score, record_cohort == cohort)
            sums[np.ix_(self.measures[cohort], self.measures[cohort])] += values.T @ values
        return sums[:-1, :-1]


def on_grid(values: np.ndarray, grid: Int[np.ndarray, "rows places"]) -> np.ndarray:
    """Return the value at each position that the grid holds, and zero where it holds -1."""
    placed = values.take(grid, axis=0)
    placed[grid < 0] = 0
    return placed


def build_records(model: MixedModel) -> Records:
    """Lay the model's scores out by record, and find the records' patterns."""
    scores = model.scores
    n_cohorts = int(model.cohorts.max()) + 1
    cohort = model.cohorts[scores.year, scores.stage]
    is_tested = np.zeros((n_cohorts, len(model.tests.stages)), bool)
    is_tested[cohort, scores.stage] = True
    width = max(1, int(is_tested.sum(1).max()))
    windows = np.argsort(~is_tested, axis=1, kind="stable")[:, :width]
    windows[np.arange(width) >= is_tested.sum(1)[:, None]] = -1

    keys, record = numbered(np.append(scores.student * n_cohorts + cohort, _linked_keys(model)))
    grid = np.full((len(keys), model.tests.n_subjects * width), -1, np.int32)
    place = scores.subject * width + (is_tested.cumsum(1) - 1)[cohort, scores.stage]
    grid[record[: len(scores)], place] = np.arange(len(scores))

    pattern = keys % n_cohorts
    for first in range(0, grid.shape[1], BITS_AT_ONCE):
        filled = grid[:, first : first + BITS_AT_ONCE] >= 0
        bits = sum(filled[:, n].astype(np.int64) << n for n in range(filled.shape[1]))
        pattern = numbered((pattern << filled.shape[1]) + bits)[1]
    example = np.empty(pattern.max() + 1, int)
    example[pattern] = np.arange(len(pattern))
    patterns = grid[example] >= 0
    pattern_cohort = keys[example] % n_cohorts

    # The extra stage is where the windows' padding finds no measure.
    is_measure = np.zeros((model.tests.n_subjects, len(model.tests.stages) + 1), bool)
    is_measure[:, :-1] = model.keeps_unseen_parameters
    is_measure[scores.subject, scores.stage] = True
    numbers = np.where(is_measure, is_measure.cumsum().reshape(is_measure.shape) - 1, -1)
    measures = numbers[:, windows].swapaxes(0, 1).reshape(n_cohorts, -1)
    has_measure = np.zeros((len(patterns), is_measure.sum() + 1))
    has_measure[np.arange(len(patterns))[:, None], measures[pattern_cohort]] = patterns
    timetable = _timetable(model, is_measure, has_measure[:, :-1], width)
    return Records(
        timetable, model.cohorts, keys, windows, measures, grid, pattern, patterns, pattern_cohort
    )


def _linked_keys(model: MixedModel) -> Int[np.ndarray, " keys"]:
    """Return the keys of records that may have links and no scores."""
    n_cohorts = int(model.cohorts.max()) + 1
    if n_cohorts == 1:
        return np.arange(model.n_students)
    # A part of another component has that one's students.
    by_grouping = {c.grouping: c.links for c in model.components if c.part_of is None}
    return np.concatenate(
        [
            distinct(links.student * n_cohorts + model.cohorts[links.year, links.stage])
            for links in by_grouping.values()
        ]
    )


def _timetable(
    model: MixedModel, is_measure: np.ndarray, has_measure: np.ndarray, width: int
) -> Timetable:
    """Return the timetable. `has_measure` is 1 for each of a pattern's measures, and else 0."""
    times = tuple(model.tests.stage_times.astype(float).tolist())
    measures = tuple(Measure(*pair) for pair in np.argwhere(is_measure).tolist())
    n_subjects = model.tests.n_subjects if measures else 0
    if model.keeps_unseen_parameters:
        return Timetable(times, measures, frozenset(), True, len(times), n_subjects)
    apart = pairs_without(has_measure.T @ has_measure > 0)
    is_whole = bool(has_measure.all(axis=1).any())
    return Timetable(times, measures, apart, is_whole, width, n_subjects)
