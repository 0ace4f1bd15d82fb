"""Guards that ask whether the years join: students who go on must be seen again, and be taught."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxvam.data.tests import Tests
from jaxvam.errors import Message, Private
from jaxvam.roster.roster import Roster
from jaxvam.tables.ids import texts
from jaxvam.tables.table import count_of, listing

LEAST_STUDENTS = 20  # for a verdict
STRAY, FEW, MOST = 0.1, 0.25, 0.9  # shares of students

Presence = Bool[np.ndarray, "years students"]


class Join(NamedTuple):
    """The students with a score in one year and stage, and what became of them."""

    year: int
    stage: int
    n_students: int
    n_taught: int  # who have a teacher
    next_year: int = -1  # the next year with tests, or -1; the fields below are of that year
    due_stage: int = -1  # the stage that they should be in, or -1 if it has no test
    n_due: int = 0  # all students with a score in that stage
    n_seen: int = 0  # of these students, those with a score
    n_promoted: int = 0  # those with a score in the due stage
    n_taught_next: int = 0


def find_joins(roster: Roster) -> Iterator[Join]:
    """Yield a join for each year and stage that has scores."""
    tests = roster.tests
    stages, is_taught = _stages_and_teaching(roster)

    def by_stage(stage: np.ndarray) -> Int[np.ndarray, " stages"]:
        return np.bincount(stage + 1, minlength=len(tests.stages) + 1)[1:]

    counts = np.array([by_stage(of_year) for of_year in stages])
    tested_years = np.flatnonzero(counts.sum(1) > STRAY * counts.sum(1).max())
    for year, stage in np.argwhere(counts).tolist():
        students = stages[year] == stage
        join = Join(year, stage, counts[year, stage], is_taught[year, students].sum())
        if year >= tested_years[-1]:
            yield join
            continue
        later = tested_years[tested_years > year][0]
        went_to = by_stage(stages[later, students])
        due_time = tests.stage_times[stage] + tests.times[later] - tests.times[year]
        due = int(abs(tests.stage_times - due_time).argmin())
        if abs(tests.stage_times[due] - due_time) < 1e-6 and counts[later, due]:
            join = join._replace(due_stage=due, n_due=counts[later, due], n_promoted=went_to[due])
        n_taught_next = is_taught[later, students].sum()
        yield join._replace(next_year=later, n_seen=went_to.sum(), n_taught_next=n_taught_next)


def join_warnings(roster: Roster) -> Iterator[Message]:
    """Warn of every way in which the roster's years fail to join."""
    tests = roster.tests
    joins = [join for join in find_joins(roster) if join.n_students >= LEAST_STUDENTS]
    # Grades can be judged where more students are seen again than would repeat a grade.
    seen = [j for j in joins if j.n_seen >= max(LEAST_STUDENTS / 2, 1.5 * FEW * j.n_students)]
    astray = [] if tests.grades is None else [j for j in seen if 2 * j.n_promoted < j.n_seen]
    yield from _lost_zeros(roster)
    # Where a year's grades are off, so are those that its students are due in.
    years_astray = {join.year for join in astray}
    yield from _not_seen_again(tests, [join for join in joins if join.year not in years_astray])
    if astray:
        yield Message(
            "grades-not-rising",
            f"For most students of {_named(tests, astray)}, the grade does not rise by one a year, "
            "so their years are not joined. Check that grade= codes kindergarten as K or 0. If a "
            "year without tests lies between, give each year's time in year_spacing=; if a year "
            "has several terms, keep one with where=.",
        )
    yield from list(_shifted_links(roster)) or _without_teachers(tests, joins)
    yield from _renamed_subjects(roster, joins)


def _stages_and_teaching(roster: Roster) -> tuple[Int[np.ndarray, "years students"], Presence]:
    """Return the stage of each student's scores in each year, or -1, and who has a teacher."""
    scores, links = roster.observations, roster.teachers
    stages = np.full((len(roster.tests.years), len(roster.students)), -1, np.int8)
    stages[scores.year, scores.student] = scores.stage
    is_taught = np.zeros(stages.shape, bool)
    is_taught[links.year, links.student] = True
    return stages, is_taught


def _named(tests: Tests, joins: list[Join]) -> str:
    """Return a name such as "2022 (grade 3), 2022 (grade 4)" for some joins."""
    name = "{}" if tests.grades is None else "{} (grade {})"
    return ", ".join(name.format(tests.years[j.year], tests.stages[j.stage]) for j in joins)


def _not_seen_again(tests: Tests, joins: list[Join]) -> Iterator[Message]:
    """Warn where few of the students who should go on have a score in the next tested year."""
    judged = [join for join in joins if join.n_due >= LEAST_STUDENTS]
    # The smaller side counts, since a school may feed others, or be fed by them.
    lost = [join for join in judged if join.n_seen < FEW * min(join.n_students, join.n_due)]
    # Without grades, each year may be meant to have other people.
    if not lost or (tests.grades is None and len(lost) == len(judged)):
        return
    n_students = sum(join.n_students for join in lost)
    n_seen = sum(join.n_seen for join in lost)
    yield Message(
        "years-not-joined",
        f"Of {count_of(n_students, 'student')} of {_named(tests, lost)}, who should go on, "
        f"{f'only {n_seen:,}' if n_seen else 'none'} are seen in the next year with tests. The "
        "students there then have no past. If their IDs changed, by a prefix or lost zeros, "
        "spell them alike in all years.",
    )


def _lost_zeros(roster: Roster) -> Iterator[Message]:
    """Warn of students' IDs that differ only in leading zeros, and never share a year."""
    ids = texts(roster.students) if roster.students.dtype.kind == "O" else []
    if "\0" + "0" not in "\0".join(["", *ids]):  # no ID begins with a zero
        return
    stripped = pd.factorize(np.array([text.lstrip("0") for text in ids], object))[0]
    year_bits = np.zeros(len(ids), np.int64)
    np.bitwise_or.at(year_bits, roster.observations.student, 1 << roster.observations.year)
    any_bits = np.zeros(stripped.max() + 1, np.int64)
    np.bitwise_or.at(any_bits, stripped, year_bits)
    share_no_year = np.bincount(stripped, year_bits) == any_bits
    is_split = share_no_year & (np.bincount(stripped, year_bits > 0) > 1)
    if is_split.any():
        yield Message(
            "similar-ids",
            f"For {count_of(is_split.sum(), 'student')}, IDs of different years differ only in "
            "leading zeros",
            Private(f", as do {listing(roster.students[stripped == is_split.argmax()])}"),
            ". They are kept apart, and so lose their past. If they are the same, spell them "
            "alike.",
        )


def _without_teachers(tests: Tests, joins: list[Join]) -> Iterator[Message]:
    """Warn where teachers stop. The first years and grades may be there only as earlier scores."""
    taught_stages = set()
    untaught = []
    for join in joins:  # they are in the order of the years
        stage = None if tests.grades is None else join.stage
        if join.n_taught > FEW * join.n_students:
            taught_stages.add(stage)
        elif join.n_taught < STRAY * join.n_students and stage in taught_stages:
            untaught.append(join)
    if untaught:
        yield Message(
            "year-without-teachers",
            f"The scores of {_named(tests, untaught)} have almost no teachers, though earlier "
            "ones have, so hardly anybody is rated for them. Add their links, with the years and "
            "students' IDs spelt as in the scores.",
        )


def _shifted_links(roster: Roster) -> Iterator[Message]:
    """Warn if the links fit the scores' students clearly better a year earlier or later."""
    if not roster.origin.has_link_table:
        return
    stages, is_taught = _stages_and_teaching(roster)
    is_scored = stages >= 0
    totals = is_scored.sum(), is_taught.sum()
    as_given = _overlap(is_scored, is_taught)
    shifted = {
        "earlier": _overlap(is_scored[1:], is_taught[:-1]),
        "later": _overlap(is_scored[:-1], is_taught[1:]),
    }
    for way, (n_both, n_scored, n_taught) in shifted.items():
        gain = _agreement(n_both, n_scored, n_taught) - _agreement(*as_given)
        # With one cohort, only the years that the files do not share can tell.
        gain = max(gain, _agreement(n_both, *totals) - _agreement(as_given[0], *totals))
        if n_both >= max(LEAST_STUDENTS, MOST * n_scored, (1 - FEW) * n_taught) and gain > STRAY:
            yield Message(
                "years-not-joined",
                f"The links seem to name each school year one {way} than the scores do, as its "
                "autumn and its spring would: they fit the scores' students better so. "
                "Each teacher is then rated on another year's scores. Name the years alike.",
            )
            return


def _overlap(is_scored: Presence, is_taught: Presence) -> list[int]:
    """Count students with both, with a score and with a teacher, in the years that have both."""
    years = is_scored.any(1) & is_taught.any(1)
    return [int(rows[years].sum()) for rows in (is_scored & is_taught, is_scored, is_taught)]


def _agreement(n_both: int, n_scored: int, n_taught: int) -> float:
    """Return the share of the scored or taught students who are both."""
    return n_both / max(1, n_scored + n_taught - n_both)


def _renamed_subjects(roster: Roster, joins: list[Join]) -> Iterator[Message]:
    """Warn where a grade's subject ends in the very year in which a new one begins."""
    tests = roster.tests
    if tests.subjects is None:
        return
    counts = tests.count(roster.observations)
    is_tested = counts > STRAY * counts.max(2, keepdims=True)
    in_year = is_tested.any(1)  # by subject and year
    year_of_change = {}
    for join in (join for join in joins if join.next_year >= 0):
        year = join.next_year
        goes_on = is_tested[:, year if tests.grades is None else join.stage, year]
        ending = np.flatnonzero(is_tested[:, join.stage, join.year] & ~goes_on)
        beginning = np.flatnonzero(goes_on & ~in_year[:, :year].any(1))
        for old, new in itertools.product(ending, beginning):
            returns = year + 1 + np.flatnonzero(in_year[old, year + 1 :])
            take_turns = len(returns) and in_year[new, returns[0] :].any()
            if not take_turns:
                year_of_change[old, new] = year
    for (old, new), year in list(year_of_change.items())[: tests.n_subjects]:
        yield Message(
            "years-not-joined",
            f"The subject {listing(tests.subjects[[old]])} ends just when "
            f"{listing(tests.subjects[[new]])} begins, in {tests.years[year]}. They are fitted as "
            "two subjects. If one was renamed, spell them alike.",
        )
