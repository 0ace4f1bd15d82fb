"""Do the years join? Students who should go on must be seen again, with scores and teachers."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxvam.errors import Message, Private
from jaxvam.roster.roster import Roster
from jaxvam.tables.ids import texts
from jaxvam.tables.table import counted, listing

LEAST_STUDENTS = 20  # for a verdict
STRAY, FEW, MOST = 0.1, 0.25, 0.9  # shares of students

Presence = Bool[np.ndarray, "years students"]


class Join(NamedTuple):
    """The students with a score in one year and grade, and what became of them."""

    year: int
    stage: int
    n_students: int
    n_taught: int
    later: int  # the next year with tests, or -1
    due: int  # the stage that they should then be in, or -1 if it has no test
    n_due: int  # all who have a score there
    went: Int[np.ndarray, " stages"]  # how many have a score in each stage then
    n_taught_later: int

    @property
    def n_seen(self) -> int:
        return int(self.went.sum())


def _stages(
    roster: Roster,
) -> tuple[Int[np.ndarray, "years students"], Bool[np.ndarray, "years students"]]:
    """That of each student's scores, or -1; and whether they have a teacher."""
    shape, scores = (len(roster.tests.years), len(roster.students)), roster.observations
    stage, is_taught = np.full(shape, -1, np.int8), np.zeros(shape, bool)
    stage[scores.year, scores.student] = scores.stage
    is_taught[roster.teachers.year, roster.teachers.student] = True
    return stage, is_taught


def find_joins(roster: Roster) -> list[Join]:
    (stage, is_taught), n_stages, found = _stages(roster), len(roster.tests.stages), []
    counts = np.array([np.bincount(own + 1, minlength=n_stages + 1)[1:] for own in stage])
    tested = np.flatnonzero(counts.sum(1) > STRAY * counts.sum(1).max())
    for year, own in np.argwhere(counts).tolist():
        later, students = int(next(iter(tested[tested > year]), -1)), stage[year] == own
        then = stage[later, students] if later >= 0 else np.zeros(0, int)
        times = (
            roster.tests.stage_times
            - roster.tests.stage_times[own]
            - roster.tests.times[later]
            + roster.tests.times[year]
        )
        due = int(abs(times).argmin())
        is_due = later >= 0 and abs(times[due]) < 1e-6 and counts[later, due] > 0
        found.append(
            Join(
                year, own, int(counts[year, own]), int(is_taught[year, students].sum()), later,
                due if is_due else -1, int(counts[later, due]) * is_due,
                np.bincount(then + 1, minlength=n_stages + 1)[1:],
                int(is_taught[later, students].sum()) * (later >= 0),
            )
        )  # fmt: skip
    return found


def join_warnings(roster: Roster) -> list[Message]:
    joins = [join for join in find_joins(roster) if join.n_students >= LEAST_STUDENTS]
    of_links = _shifted_links(roster) or _without_teachers(roster, joins)
    astray = _astray(roster, joins)
    # Where a year's grades are off, so are those that its students are due in.
    in_step = [join for join in joins if join.year not in {each.year for each in astray}]
    of_students = _lost_zeros(roster) + _not_seen_again(roster, in_step)
    return [
        *of_students,
        *_not_promoted(roster, joins, astray),
        *of_links,
        *_renamed_subjects(roster, joins),
    ]


def _named(roster: Roster, joins: list[Join]) -> str:
    """Such as "2022 (grades 3, 4)"."""
    parts = []
    for year, own in itertools.groupby(joins, lambda join: join.year):
        grades = [str(roster.tests.stages[join.stage]) for join in own]
        which = f" (grade{'s' * (len(grades) > 1)} {', '.join(grades)})"
        parts.append(f"{roster.tests.years[year]}{which * (roster.tests.grades is not None)}")
    return " and ".join(parts)


def _not_seen_again(roster: Roster, joins: list[Join]) -> list[Message]:
    """Judged on the smaller side, since a school may feed others, or be fed."""
    judged = [join for join in joins if join.n_due >= LEAST_STUDENTS]
    lost = [join for join in judged if join.n_seen < FEW * min(join.n_students, join.n_due)]
    # Without grades, each year may be meant to have other people.
    if not lost or (roster.tests.grades is None and len(lost) == len(judged)):
        return []
    n_seen, n_all = (sum(getattr(join, name) for join in lost) for name in ("n_seen", "n_students"))
    return [
        Message(
            "years-not-joined",
            f"Of {counted(n_all, 'student')} of {_named(roster, lost)}, who should go on, "
            f"{f'only {n_seen:,}' if n_seen else 'none'} are seen in the next year with tests. The "
            "students there then have no past. If their IDs changed, by a prefix or lost zeros, "
            "spell them alike in all years.",
        )
    ]


def _lost_zeros(roster: Roster) -> list[Message]:
    """It may befall too few to show in a whole grade."""
    if roster.students.dtype.kind != "O" or "\0" + "0" not in "\0" + "\0".join(
        spelt := texts(roster.students)
    ):
        return []
    bare = pd.factorize(np.array([text.lstrip("0") for text in spelt], object))[0]
    years, scores = np.zeros(len(bare), np.int64), roster.observations
    np.bitwise_or.at(years, scores.student, 1 << scores.year)
    together = np.zeros(bare.max() + 1, np.int64)
    np.bitwise_or.at(together, bare, years)
    is_split = (np.bincount(bare, years > 0) > 1) & (np.bincount(bare, years) == together)
    if not is_split.any():
        return []
    example = np.flatnonzero(bare == is_split.argmax())
    return [
        Message(
            "similar-ids",
            f"For {counted(is_split.sum(), 'student')}, IDs of different years differ only in "
            "leading zeros",
            Private(f", as do {listing(roster.students[example])}"),
            ". They are kept apart, and so lose their past. If they are the same, spell them "
            "alike.",
        )
    ]


def _are_seen(join: Join) -> bool:
    """More of them than repeat a grade."""
    return join.n_seen >= max(LEAST_STUDENTS / 2, 1.5 * FEW * join.n_students)


def _astray(roster: Roster, joins: list[Join]) -> list[Join]:
    seen = filter(_are_seen, joins) if roster.tests.grades is not None else ()
    return [join for join in seen if join.due < 0 or 2 * join.went[join.due] < join.n_seen]


def _not_promoted(roster: Roster, joins: list[Join], astray: list[Join]) -> list[Message]:
    if not astray:
        return []
    first = astray[0]
    remedy = "Check that grade= codes the grades in their order, with kindergarten as K or 0."
    in_year = [join for join in joins if join.year == first.year and _are_seen(join)]
    if len(in_year) == sum(join.year == first.year for join in astray):
        remedy = (
            "Check grade= and year=. If a year without tests lies between, give each year's time "
            "in year_spacing=; if a year has several terms, keep one with where=."
        )
    return [
        Message(
            "grades-not-rising",
            f"For most students of {_named(roster, astray)}, the grade does not rise by one a "
            f"year, so their years are not joined: grade {roster.tests.stages[first.stage]} of "
            f"{roster.tests.years[first.year]} goes on to grade {roster.tests.stages[first.went.argmax()]} of "
            f"{roster.tests.years[first.later]}. {remedy}",
        )
    ]


def _without_teachers(roster: Roster, joins: list[Join]) -> list[Message]:
    """The first years and grades may be there only as earlier scores."""
    taught = [join for join in joins if join.n_taught > FEW * join.n_students]
    untaught = [
        join
        for join in joins
        if join.n_taught < STRAY * join.n_students
        and any(
            e.year < join.year and (e.stage == join.stage or roster.tests.grades is None)
            for e in taught
        )
    ]
    if not untaught:
        return []
    return [
        Message(
            "year-without-teachers",
            f"The scores of {_named(roster, untaught)} have almost no teachers, though earlier "
            "ones have, so hardly anybody is rated for them. Add their links, with the years and "
            "students' IDs spelt as in the scores.",
        )
    ]


def _shifted_links(roster: Roster) -> list[Message]:
    """Whether the links fit the scores clearly better a year earlier or later."""
    if not roster.origin.has_link_table:
        return []
    stage, is_taught = _stages(roster)
    is_scored = stage >= 0
    totals = int(is_scored.sum()), int(is_taught.sum())
    as_given = _overlap(is_scored, is_taught)
    shifted = {
        "earlier": _overlap(is_scored[1:], is_taught[:-1]),
        "later": _overlap(is_scored[:-1], is_taught[1:]),
    }
    for way, (both, n_scores, n_links) in shifted.items():
        # With one cohort, only the years that the files do not share can tell.
        gains = (
            _agreement(both, n_scores, n_links) - _agreement(*as_given),
            _agreement(both, *totals) - _agreement(as_given[0], *totals),
        )
        if both >= max(LEAST_STUDENTS, MOST * n_scores, (1 - FEW) * n_links) and max(gains) > STRAY:
            lone = roster.tests.years[is_scored.any(1) & ~is_taught.any(1)]
            return [
                Message(
                    "years-not-joined",
                    f"The links seem to name each school year one {way} than the scores do, as its "
                    "autumn and its spring would: they fit the scores' students better so."
                    + f" No score of {listing(lone)} has a teacher." * bool(len(lone))
                    + " Each teacher is then rated on another year's scores. Name the years alike.",
                )
            ]
    return []


def _overlap(scores: Presence, links: Presence) -> list[int]:
    """In the years that have both: students with both, with a score, and with a teacher."""
    years = scores.any(1) & links.any(1)
    return [int(each[years].sum()) for each in (scores & links, scores, links)]


def _agreement(both: int, n_scores: int, n_links: int) -> float:
    return both / max(1, n_scores + n_links - both)


def _renamed_subjects(roster: Roster, joins: list[Join]) -> list[Message]:
    if roster.tests.subjects is None:
        return []
    counts = roster.tests.count(roster.observations)
    is_tested = counts > STRAY * counts.max(2, keepdims=True)
    by_year, found = is_tested.any(1), {}
    for join in (join for join in joins if join.later >= 0):
        now, then = (
            is_tested[:, join.stage, join.year],
            is_tested[:, join.stage if roster.tests.grades is not None else join.later, join.later],
        )
        is_new = then & ~by_year[:, : join.later].any(1)
        for old, new in itertools.product(np.flatnonzero(now & ~then), np.flatnonzero(is_new)):
            # Two subjects may take turns.
            returns = np.flatnonzero(by_year[old, join.later + 1 :])
            if not (len(returns) and by_year[new, join.later + 1 + returns[0] :].any()):
                found[old, new] = join.later
    return [
        Message(
            "years-not-joined",
            f"The subject {listing(roster.tests.subjects[[old]])} ends just when "
            f"{listing(roster.tests.subjects[[new]])} begins, in {roster.tests.years[year]}. They are fitted "
            "as two subjects. If one was renamed, spell them alike.",
        )
        for (old, new), year in list(found.items())[: roster.tests.n_subjects]
    ]
