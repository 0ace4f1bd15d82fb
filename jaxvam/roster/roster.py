"""The roster: a user's input, checked and coded as tests, observations and memberships."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxvam.annotations import Json
from jaxvam.data.covariate_errors import CovariateErrors
from jaxvam.data.fixed_columns import FixedColumns
from jaxvam.data.keys import positions
from jaxvam.data.rows import Events, Memberships, Observations, Sittings
from jaxvam.data.tests import Tests
from jaxvam.errors import Message
from jaxvam.options.reading import ReadOptions

TEACHER = "teacher"  # the name of the teachers' grouping, whatever their column is called
STRAY_SHARE = 0.1  # a year with less than this share of other years' scores is without tests
MOST_OF_GRADE = 0.7  # a test that a smaller share of a grade takes may be a course


@dataclass(frozen=True)
class Origin:
    """Where a roster came from, and what became of each row of the input."""

    name: str  # the file's name, or "DataFrame"
    digest: str  # SHA-256 of the input files, or of a frame's used columns
    rows: pd.Index  # the input's row labels, in the input's order
    row_score: Int[np.ndarray, " rows"]  # the score that each row gave, or -1
    accounting: dict[str, int]  # the number of rows that met each fate
    unused: pd.DataFrame | None  # see `unused_rows`; None if a saved fit did not keep them
    has_link_table: bool


@dataclass(frozen=True)
class FixedEffects:
    """The matrix X of the scores that count, and what it takes to build X for other rows."""

    x: FixedColumns  # of full column rank; it may have no columns
    names: list[str]
    formula: str
    encoding: Json  # see `roster.formula.encoding`
    # Each student's latest covariates, for `project`: numbers, or positions among their levels.
    latest: dict[str, Float[np.ndarray, "students subjects"]] = field(default_factory=dict)
    is_trusted: bool = True  # False if it came from a file, whose formula is never evaluated


@dataclass(frozen=True)
class Trait:
    """A column of `compare_by`, such as poverty, that the ratings are checked against."""

    values: Float[np.ndarray, " scores"]  # or positions among the levels; NaN where it is missing
    levels: tuple[str, ...]  # empty for numbers

    def columns(self, name: str) -> dict[str, Float[np.ndarray, " scores"]]:
        """Return the trait as numbers, by title. Two categories give one column, for the last."""
        indicators = {
            f"{name} = {level}": np.where(np.isnan(self.values), np.nan, self.values == n)
            for n, level in enumerate(self.levels)
            if n or len(self.levels) != 2
        }
        return indicators or {name: self.values}


class Survey(NamedTuple):
    """The figures of each test, and of each school within it. `roster.survey` makes them.

    The columns `subject`, `stage`, `year` and `school` hold codes. The others are:

        scores, mean, sd    of the row's scores
        error               their mean error of measurement, over the whole test's deviation
        taught, new         the shares that have a teacher, and an ID that no earlier year has
        seen, promoted      the shares with a score at the last tests, and a grade lower then too
        pairs, correlation  how many have an earlier score, and their correlation with it
        now, earlier        the means of those pairs, in deviations
        gain_variance       the variance of the pairs' differences
        shift               how far a school has moved against the test's middle one, in deviations
    """

    by_test: pd.DataFrame  # indexed by the test's number
    by_school: pd.DataFrame  # with that number in the column `test`


@dataclass(frozen=True)
class Roster:
    """All that a fit keeps of its input. A model is built from this and the options alone."""

    students: pd.Index  # IDs as the user gave them, sorted; scored or not
    tests: Tests
    observations: Observations
    memberships: dict[str, Memberships]  # of `TEACHER`, and of `ReadOptions.groupings`
    fixed: FixedEffects
    origin: Origin
    options: ReadOptions  # the options that the input was read with
    # The observations that count, if the others serve only as earlier scores.
    counted: Observations | None = None
    prior_errors: CovariateErrors | None = None  # of the earlier scores that stand in X
    starts: Observations | None = None  # with `term=`, the scores of each year's first test
    events: Events | None = None
    traits: dict[str, Trait] = field(default_factory=dict)
    notes: list[Message] = field(default_factory=list)  # how the input was read
    warnings: list[Message] = field(default_factory=list)
    survey: Survey | None = None  # of the input as it was read; a saved fit does not keep it

    @property
    def scores(self) -> Observations:
        """The observations that the model explains, which are the rows of X."""
        return self.observations if self.counted is None else self.counted

    @cached_property
    def past(self) -> Observations:
        """All that may serve as an earlier score: the observations, and then any `starts`."""
        if self.starts is None:
            return self.observations
        starts = self.starts.columns
        both = {
            name: np.append(column, starts[name])
            for name, column in self.observations.columns.items()
            if name in starts
        }
        return Observations(**both)

    @property
    def teachers(self) -> Memberships:
        return self.memberships[TEACHER]

    @property
    def groups(self) -> dict[str, Memberships]:
        """The memberships of the groupings in `groups=`."""
        return {name: self.memberships[name] for name in self.options.groups}

    @property
    def modelled_links(self) -> dict[str, Memberships]:
        """The memberships of the teachers and of `groups=`, which have effects of their own."""
        return {TEACHER: self.teachers, **self.groups}

    @cached_property
    def schools(self) -> Memberships | None:
        """The schools of the observations, if `school=` names them."""
        return self._places(self.options.school)

    @cached_property
    def districts(self) -> Memberships | None:
        """The districts of the observations, if `district=` names them."""
        return self._places(self.options.district)

    @property
    def sections(self) -> Memberships | None:
        """The class sections, in the tests whose classes they divide."""
        return None if self.options.section is None else self.memberships[self.options.section]

    def _places(self, column: str | None) -> Memberships | None:
        if column is None:
            return None
        places = self.memberships[column]
        if column in self.options.groups and len(self.observations):
            return observed_links(places, self.tests, self.observations)
        return places

    @property
    def term_names(self) -> list[str]:
        """The names of all fixed effects: the scores', and then the events'."""
        return self.fixed.names + ([] if self.events is None else self.events.names)

    @property
    def is_lagged(self) -> bool:
        """Whether each score is set against the student's earlier ones."""
        return self.counted is not None

    @property
    def is_for_ratings(self) -> bool:
        """Whether it was read for the ratings model, which alone keeps the tests' scales."""
        return self.tests.scales is not None

    @property
    def is_papers(self) -> bool:
        """Whether the data and the model are as in the paper: one subject and cohort, jointly."""
        return not (self.tests.has_subjects_or_grades or self.is_lagged) and len(self.scores) > 0

    @cached_property
    def with_every_score(self) -> "Roster":
        """A roster in which all observations count. Its X is not theirs, and must not be used."""
        return replace(self, counted=None, prior_errors=None)

    @cached_property
    def latest_scales(self) -> Float[np.ndarray, "2 subjects stages"]:
        """The mean and deviation of each subject's and stage's latest test, or else 0 and 1."""
        scales, shape = self.tests.scales, self.tests.shape
        if scales is None:
            return np.stack([np.zeros(shape[:2]), np.ones(shape[:2])])
        counts = self.tests.count(self.observations)
        is_usual = counts > STRAY_SHARE * counts.max(2, keepdims=True)
        latest = (is_usual * np.arange(shape[2])).max(2, keepdims=True)
        both = np.stack([scales.mean, scales.deviation])
        return np.take_along_axis(both, latest[None], 3)[..., 0]

    @property
    def latest_deviations(self) -> Float[np.ndarray, "subjects stages"]:
        """The points that an effect of 1 is worth on each subject's and stage's latest test."""
        return self.latest_scales[1]

    @cached_property
    def last_tested(self) -> int:
        """The last year with tests. The links may go on beyond it."""
        counts = np.bincount(self.observations.year)
        return int(np.flatnonzero(counts > STRAY_SHARE * counts.max())[-1])

    @cached_property
    def times_and_next(self) -> Float[np.ndarray, " years_and_next"]:
        """The time of each year, and then that of the year after the last with tests."""
        return np.append(self.tests.times, self.tests.times[self.last_tested] + 1)

    @cached_property
    def coming_year(self) -> int:
        """The code of the year after the last with tests. It may be one past the roster's years."""
        if self.tests.grades is None:  # no older cohort has shown its test
            return len(self.tests.years)
        return int(np.isclose(self.times_and_next, self.times_and_next[-1], 0, 1e-6).argmax())

    def scores_of(self, rows: Sittings) -> Int[np.ndarray, " rows"]:
        """Return the position in `scores` of each row's student, year and subject, or -1."""
        return positions(self.tests.cells(self.scores), self.tests.cells(rows))

    def are_scored(self, rows: Sittings) -> Bool[np.ndarray, " rows"]:
        """Tell which rows' students have an observation in the row's year and subject."""
        return self._are_among(rows, self.observations)

    def are_counted(self, rows: Sittings) -> Bool[np.ndarray, " rows"]:
        """Tell which rows' students have a score that counts in the row's year and subject."""
        return self._are_among(rows, self.scores)

    def _are_among(self, rows: Sittings, scores: Observations) -> Bool[np.ndarray, " rows"]:
        year_bits = np.zeros((len(self.students), self.tests.n_subjects), np.int32)
        np.bitwise_or.at(year_bits, (scores.student, scores.subject), 1 << scores.year)
        return year_bits[rows.student, rows.subject] >> rows.year & 1 > 0


def observed_links(links: Memberships, tests: Tests, scores: Observations) -> Memberships:
    """Return the links whose students have one of these scores, with the scores' stages."""
    score = positions(tests.cells(scores), tests.cells(links))
    links = replace(links, stage=scores.stage[score]).take(score >= 0)
    if not np.array_equal(score[score >= 0], np.arange(len(scores))):
        return links
    # Usually there is one link for each score, and the two tables can share their arrays.
    return replace(
        links, student=scores.student, year=scores.year, subject=scores.subject, stage=scores.stage
    )
