"""Which school and which teachers each made-up student has at each stage (a grade, or a year).

Every student sits in a class of a primary school, whose teacher has all its subjects. From the
first secondary grade on, several primary schools feed one secondary school, and the class only
serves to pick one of that school's teachers of each subject. A *post* is a teacher's job, whoever
holds it. Posts are numbered school by school.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvam.simulation.arguments import Settings

CROSSING = 0.2  # the share of moves that may lead to another district
FEEDERS = 4  # primary schools for each secondary one
MAIN_SHARE = 0.6  # the first teacher's share of a student who has two


class Assignment(NamedTuple):
    """Each student's post or school at one stage, and its share of the student's year."""

    place: Int[np.ndarray, "students subjects"]
    share: Float[np.ndarray, " students"]


@dataclass(frozen=True)
class Seating:
    """Where every student sits at every stage."""

    year: Int[np.ndarray, "students stages"]  # -1 where the student is not in the data
    classes: Int[np.ndarray, "students stages"]
    per_school: int  # classes in a primary school, and posts for a subject in a secondary one
    is_secondary: Bool[np.ndarray, " stages"]
    shifts: Int[np.ndarray, "students stages subjects"]  # from the class to the subject's post
    has_two_teachers: Bool[np.ndarray, "students stages"]

    @property
    def n_primaries(self) -> int:
        return int(self.classes.max()) // self.per_school + 1

    @property
    def n_schools(self) -> int:
        n_secondaries = math.ceil(self.n_primaries / FEEDERS) if self.is_secondary.any() else 0
        return self.n_primaries + n_secondaries

    def count_posts(self, stage: int) -> int:
        if self.is_secondary[stage]:
            return (self.n_schools - self.n_primaries) * self.shifts.shape[2] * self.per_school
        return int(self.classes.max()) + 1

    def schools(self, stage: int) -> Assignment:
        """Return each student's school. Secondary schools are numbered after the primary ones."""
        school = self.classes[:, stage] // self.per_school
        if self.is_secondary[stage]:
            school = self.n_primaries + school // FEEDERS
        return Assignment(school[:, None].repeat(self.shifts.shape[2], 1), np.ones(len(school)))

    def teachers(self, stage: int) -> list[Assignment]:
        """Return each student's main post and, if any teaching is shared, a second post.

        The second is the next in the same school. Its share is 0 for a student with one teacher.
        """
        n_subjects = self.shifts.shape[2]
        # A department is a primary school, or the teachers of one subject in a secondary school.
        department, class_in_school = np.divmod(self.classes[:, stage, None], self.per_school)
        if self.is_secondary[stage]:
            department = department // FEEDERS * n_subjects + np.arange(n_subjects)
        first_post = department * self.per_school
        n_posts = np.minimum(self.per_school, self.count_posts(stage) - first_post)
        offset = class_in_school + self.shifts[:, stage]
        share = np.where(self.has_two_teachers[:, stage], MAIN_SHARE, 1.0)
        main = Assignment(first_post + offset % n_posts, share)
        if not self.has_two_teachers.any():
            return [main]
        return [main, Assignment(first_post + (offset + 1) % n_posts, 1 - share)]

    def tracked(self, stage: int, merit: Float[np.ndarray, " students"]) -> "Seating":
        """Return a seating in which each school fills its classes of a stage in order of merit."""
        classes = self.classes.copy()
        year, before = self.year[:, stage], self.classes[:, stage]
        in_order_of_merit = np.lexsort((merit, before // self.per_school, year))
        classes[in_order_of_merit, stage] = before[np.lexsort((before, year))]
        return replace(self, classes=classes)


def seat_students(
    settings: Settings, rng: np.random.Generator, extras_rng: np.random.Generator
) -> Seating:
    """Seat every cohort. `extras_rng` draws who leaves, and who has other or further teachers."""
    calendar, per_school = settings.calendar, settings.classes_per_school
    classes = np.vstack([_seat_cohort(settings, rng) for _ in calendar.cohort_years])
    year = calendar.cohort_years.repeat(settings.n_students, 0)

    # So far a row is a seat. A newcomer takes the seat of each who leaves, and gets a new row.
    may_leave = (year >= 0) & ((year >= 0).cumsum(1) > 1)
    occupant = ((extras_rng.random(year.shape) < settings.leaving) & may_leave).cumsum(1)
    seat, nth_occupant = np.nonzero(np.arange(year.shape[1]) <= occupant[:, -1:])
    year = np.where(occupant[seat] == nth_occupant[:, None], year[seat], -1)

    shifts = extras_rng.integers(per_school, size=(*year.shape, calendar.n_subjects))
    shifts *= settings.is_secondary[:, None] & (np.arange(calendar.n_subjects) > 0)
    has_two_teachers = (extras_rng.random(year.shape) < settings.shared) & (per_school > 1)
    return Seating(year, classes[seat], per_school, settings.is_secondary, shifts, has_two_teachers)


def _seat_cohort(settings: Settings, rng: np.random.Generator) -> Int[np.ndarray, "seats stages"]:
    """Return each student's class at each stage, for one cohort.

    Between stages, the students who move trade schools, and each school deals its classes anew.
    """
    n_students = settings.n_students
    n_classes = max(1, round(n_students / settings.class_size))
    class_of_seat = np.arange(n_students) * n_classes // n_students
    school = class_of_seat // settings.classes_per_school
    n_schools = school[-1] + 1
    classes = np.empty((n_students, len(settings.calendar.stages)), np.int64)
    for stage in range(classes.shape[1]):
        if stage:
            movers = np.flatnonzero(rng.random(n_students) < settings.mobility)
            order = rng.permutation(len(movers))
            if settings.districts > 1:
                # Most trade within their district, and the others among themselves.
                district = school[movers] * settings.districts // n_schools
                pool = np.where(rng.random(len(movers)) < CROSSING, -1, district)
                order[np.argsort(pool, kind="stable")] = np.lexsort((order, pool))
            school[movers] = school[movers[order]]
        classes[np.argsort(school + rng.random(n_students) / 2), stage] = class_of_seat
    return classes
