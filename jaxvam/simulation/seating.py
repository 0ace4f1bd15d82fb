"""Who is in which school and class, and when."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

CROSSING = 0.2  # of moves, which may lead to another district
FEEDERS = 4  # primary schools to a secondary one
MAIN_SHARE = 0.6  # of a student who has two teachers


class Taught(NamedTuple):
    """At one stage: each student's class or school in each subject, and its share."""

    place: Int[np.ndarray, "students subjects"]
    share: Float[np.ndarray, " students"]


@dataclass(frozen=True)
class Seating:
    """Classes are those of primary schools. A teacher's *post* is one class, or several."""

    year: Int[np.ndarray, "students stages"]  # -1 where the student is not in the data
    classes: Int[np.ndarray, "students stages"]
    per_school: int
    is_secondary: Bool[np.ndarray, " stages"]
    turns: Int[np.ndarray, "students stages subjects"]  # from a class to a subject's teacher
    is_shared: Bool[np.ndarray, "students stages"]

    @property
    def n_primaries(self) -> int:
        return int(self.classes.max()) // self.per_school + 1

    @property
    def n_schools(self) -> int:
        return self.n_primaries + -(-self.n_primaries // FEEDERS) * bool(self.is_secondary.any())

    def count_posts(self, stage: int) -> int:
        if self.is_secondary[stage]:
            return (self.n_schools - self.n_primaries) * self.turns.shape[2] * self.per_school
        return int(self.classes.max()) + 1

    def schools(self, stage: int) -> Taught:
        school = self.classes[:, stage] // self.per_school
        school = self.n_primaries + school // FEEDERS if self.is_secondary[stage] else school
        return Taught(school[:, None].repeat(self.turns.shape[2], 1), np.ones(len(school)))

    def teachers(self, stage: int) -> list[Taught]:
        """The main one, and if any student has two, the other: the next in the same school."""
        school, own = np.divmod(self.classes[:, stage, None], self.per_school)
        n_subjects = self.turns.shape[2]
        if self.is_secondary[stage]:
            school = school // FEEDERS * n_subjects + np.arange(n_subjects)
        first = school * self.per_school
        n_posts = np.minimum(self.per_school, self.count_posts(stage) - first)
        own = own + self.turns[:, stage]
        share = np.where(self.is_shared[:, stage], MAIN_SHARE, 1.0)
        main = Taught(first + own % n_posts, share)
        return [main, Taught(first + (own + 1) % n_posts, 1 - share)][: 1 + self.is_shared.any()]

    def tracked(self, stage: int, key: Float[np.ndarray, " students"]) -> "Seating":
        """Each school fills its seats of that stage and year in order of the key."""
        classes, year = self.classes.copy(), self.year[:, stage]
        own = self.classes[:, stage]
        classes[np.lexsort((key, own // self.per_school, year)), stage] = own[
            np.lexsort((own, year))
        ]
        return replace(self, classes=classes)


def seat_cohort(
    rng: np.random.Generator,
    n_students: int,
    n_stages: int,
    class_size: int,
    per_school: int,
    mobility: float,
    n_districts: int,
) -> Int[np.ndarray, "students stages"]:
    """Each student's class. Movers trade schools, and each school deals its classes anew."""
    n_classes = max(1, round(n_students / class_size))
    class_of_seat = np.arange(n_students) * n_classes // n_students
    school, classes = class_of_seat // per_school, np.empty((n_students, n_stages), np.int64)
    n_schools = school[-1] + 1
    for stage in range(n_stages):
        if stage:
            movers = np.flatnonzero(rng.random(n_students) < mobility)
            order = rng.permutation(len(movers))
            if n_districts > 1:
                district = school[movers] * n_districts // n_schools
                among = np.where(rng.random(len(movers)) < CROSSING, -1, district)
                order[np.argsort(among, kind="stable")] = np.lexsort((order, among))
            school[movers] = school[movers[order]]
        classes[np.argsort(school + rng.random(n_students) / 2), stage] = class_of_seat
    return classes


def with_newcomers(
    rng: np.random.Generator,
    year: Int[np.ndarray, "seats stages"],
    classes: Int[np.ndarray, "seats stages"],
    leaving: float,
) -> tuple[Int[np.ndarray, "students stages"], Int[np.ndarray, "students stages"]]:
    """The same two, where a new student takes the seat of each who leaves."""
    has_past = (year >= 0).cumsum(1) > 1
    spell = ((rng.random(year.shape) < leaving) & has_past & (year >= 0)).cumsum(1)
    seat, own = np.nonzero(np.arange(year.shape[1]) <= spell[:, -1:])
    return np.where(spell[seat] == own[:, None], year[seat], -1), classes[seat]
