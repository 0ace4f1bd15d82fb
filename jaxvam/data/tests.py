"""The table of tests, which says what was measured and when.

A *test* is one subject at one stage in one year. A *stage* is a grade or, in data without grades,
the year itself. The table has a row for every such combination, whether or not anyone took it, so
a figure for each test can be held in an array of subjects by stages by years.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvam.data.rows import Memberships, Observations, Sittings

if TYPE_CHECKING:
    import pandas as pd

DECIMALS = 9  # a score is rounded to these when its standardising is undone


class TestScales(NamedTuple):
    """What takes each test's scores from points to standard deviations."""

    mean: Float[np.ndarray, "*tests"]
    deviation: Float[np.ndarray, "*tests"]
    lowest: Float[np.ndarray, "*tests"]  # of the test's scores
    highest: Float[np.ndarray, "*tests"]
    lowest_counts_as: Float[np.ndarray, "*tests"]  # less than `lowest` if the test has a floor
    highest_counts_as: Float[np.ndarray, "*tests"]

    def standardise(
        self, points: Float[np.ndarray, "*n scores"], test: Int[np.ndarray, " scores"]
    ) -> Float[np.ndarray, "*n scores"]:
        """Return scores in deviations from the mean, given the number of each one's test."""
        mean, deviation, lowest, highest, low, high = (column.ravel() for column in self)
        points = np.where(points == lowest[test], low[test], points)
        points = np.where(points == highest[test], high[test], points)
        return (points - mean[test]) / deviation[test]


@dataclass(frozen=True)
class Tests:
    """The labels and times of all tests and, in the ratings model, the scales of their scores."""

    subjects: pd.Index | None  # sorted; None without `subject=`, and every code is then 0
    grades: pd.Index | None  # lowest first; None without `grade=`
    years: pd.Index  # as the user gave them, in time order
    times: Float[np.ndarray, " years"]  # real spacing where the labels give one, else 0, 1, 2...
    stage_times: Float[np.ndarray, " stages"]
    scales: TestScales | None = None

    @property
    def n_subjects(self) -> int:
        return 1 if self.subjects is None else len(self.subjects)

    @property
    def stages(self) -> pd.Index:
        return self.years if self.grades is None else self.grades

    @property
    def stage_word(self) -> str:
        return "year" if self.grades is None else "grade"

    @property
    def has_subjects_or_grades(self) -> bool:
        return self.subjects is not None or self.grades is not None

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.n_subjects, len(self.stages), len(self.years)

    def __len__(self) -> int:
        return math.prod(self.shape)

    def number(self, rows: Sittings) -> Int[np.ndarray, " rows"]:
        """Return the number of each row's test, which is its position in a flattened `shape`."""
        return (rows.subject * len(self.stages) + rows.stage) * len(self.years) + rows.year

    def name(self, number: int) -> str:
        """Return a name such as "math grade 4 of 2024" for the test of this number."""
        subject, stage, year = np.unravel_index(number, self.shape)
        name = f"{self.stage_word} {self.stages[stage]}"
        if self.subjects is not None:
            name = f"{self.subjects[subject]} {name}"
        return name if self.grades is None else f"{name} of {self.years[year]}"

    def total(
        self, rows: Sittings, values: Float[np.ndarray, " rows"] | Bool[np.ndarray, " rows"] | None
    ) -> np.ndarray:
        """Add up the rows' values by subject, stage and year."""
        return np.bincount(self.number(rows), values, len(self)).reshape(self.shape)

    def count(self, rows: Sittings) -> Int[np.ndarray, "subjects stages years"]:
        return self.total(rows, None)

    def offered_by(self, links: Memberships) -> Bool[np.ndarray, "members subjects stages"]:
        """Tell in which subjects and stages each member, such as a school, has one of the links."""
        is_offered = np.zeros((len(links.names), *self.shape[:2]), bool)
        is_offered[links.member, links.subject, links.stage] = True
        return is_offered

    def cells(self, rows: Sittings) -> Int[np.ndarray, " rows"]:
        """Return a key for each row's student, year and subject, which have one score at most.

        The keys of observations and of memberships ascend.
        """
        student = rows.student.astype(np.int64)
        return (student * len(self.years) + rows.year) * self.n_subjects + rows.subject

    @cached_property
    def cohorts(self) -> Int[np.ndarray, "years stages"]:
        """A code for the cohort of students that is at each stage in each year."""
        if self.grades is None:
            return np.zeros((len(self.years),) * 2, int)
        began = (self.times[:, None] - self.stage_times).round(6)
        return np.unique(began, return_inverse=True)[1].reshape(began.shape)

    def in_points(
        self, y: Float[np.ndarray, " rows"], rows: Sittings
    ) -> Float[np.ndarray, " rows"]:
        """Put values that are on the scale of the observations into the points of their tests."""
        if self.scales is None:
            return y
        test = self.number(rows)
        return self.scales.mean.ravel()[test] + self.scales.deviation.ravel()[test] * y

    def as_given(self, scores: Observations) -> Float[np.ndarray, " scores"]:
        """Return the scores with any `scales` undone. This does not undo `standardize=`."""
        if self.scales is None:
            return scores.y
        test = self.number(scores)
        points = self.in_points(scores.y, scores).round(DECIMALS)
        return points.clip(self.scales.lowest.ravel()[test], self.scales.highest.ravel()[test])
