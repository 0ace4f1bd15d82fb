"""The parts of a class's effect that it shares with other teachers' classes.

They are the school's part and, where there are many districts, the district's. In data without
teachers, the part that lasts is the school's, and each grade of a school has a part as well, which
stands for its teachers. A class belongs to the school of most of its students, so that all of them
get the same effect.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxvam.data.keys import distinct, largest_in_rows, numbered, positions
from jaxvam.data.rows import Memberships
from jaxvam.model.specification import Component, PartOf
from jaxvam.roster.roster import TEACHER, Roster

SCHOOL_PART, GRADE_PART, DISTRICT_PART = "school part", "grade part", "district part"
SHARED_PARTS = (SCHOOL_PART, GRADE_PART, DISTRICT_PART)  # the components' names
LEAST_DISTRICTS = 8  # with several schools each, for their variance to be told from the schools'


def shared_parts(roster: Roster, teachers: Component) -> list[Component]:
    """Return the components whose links are the teachers', with a shared part as each member."""
    links = teachers.links
    if roster.options.rated == TEACHER:
        assert roster.schools is not None
        school = places_of_classes(roster, roster.schools, teachers.recurs)
        parts = [_part(roster, SCHOOL_PART, teachers, school, roster.schools.names)]
    else:
        school = links.member
        grades = grade_links(roster, links)
        parts = [_part(roster, GRADE_PART, teachers, grades.member, grades.names)]
    if roster.is_for_ratings and roster.districts and roster.options.district not in roster.groups:
        district = places_of_classes(roster, roster.districts, teachers.recurs)
        is_known = (district >= 0) & (school >= 0)
        n_districts = len(roster.districts.names)
        pairs = distinct((school.astype(np.int64) * n_districts + district)[is_known])
        if np.sum(np.bincount(pairs % n_districts) > 1) >= LEAST_DISTRICTS:
            parts.append(_part(roster, DISTRICT_PART, teachers, district, roster.districts.names))
    return parts


def grade_links(roster: Roster, links: Memberships) -> Memberships:
    """Return links to schools as links to each school's grades, which have no random slopes."""
    n_stages = len(roster.tests.stages)
    names = pd.RangeIndex(len(links.names) * n_stages)
    grade = links.member * n_stages + links.stage
    return replace(links, member=grade, names=names, slopes=links.slopes[:, :0])


def _part(
    roster: Roster,
    name: str,
    teachers: Component,
    member: Int[np.ndarray, " links"],
    names: pd.Index,
) -> Component:
    """Return a part, given its member for each of the teachers' links, or -1 for none."""
    no_slopes = teachers.links.slopes[:, :0]
    links = replace(teachers.links, member=member, names=names, slopes=no_slopes)
    is_kept = member >= 0
    if roster.is_for_ratings:
        is_kept &= _subjects_that_show(roster, member, teachers.lasting is not None)[links.subject]
    return Component(
        name=name,
        grouping=name,
        links=links if is_kept.all() else links.take(is_kept),
        persistence=teachers.persistence,
        recurs=True,
        part_of=PartOf(teachers.name, member),
    )


def _subjects_that_show(
    roster: Roster, member: Int[np.ndarray, " links"], has_lasting: bool
) -> Bool[np.ndarray, " subjects"]:
    """Tell in which subjects the scores can show a part, or that all do if none can.

    A part needs two members. Where each school has one teacher, it is the lasting part over again.
    """
    links, n_subjects = roster.teachers, roster.tests.n_subjects
    is_used = roster.are_counted(links) & (member >= 0)
    teacher, member = links.member[is_used].astype(np.int64), member[is_used].astype(np.int64)

    def n_distinct(keys: Int[np.ndarray, " used"]) -> Int[np.ndarray, " subjects"]:
        subjects = distinct(keys * n_subjects + links.subject[is_used]) % n_subjects
        return np.bincount(subjects, minlength=n_subjects)

    n_members, n_pairs = n_distinct(member), n_distinct(member * len(links.names) + teacher)
    shows = n_members > 1
    if has_lasting:
        shows &= n_pairs > np.minimum(n_members, n_distinct(teacher))
    return shows | ~shows.any()


def places_of_classes(
    roster: Roster, places: Memberships, recurring: bool = False
) -> Int[np.ndarray, " links"]:
    """Return the school, or other place, of the class of each of the teachers' links, or -1.

    A class whose students have no known school, as in a year without tests, takes its teacher's
    usual school. So does every class of a teacher who has one effect for all years.
    """
    tests, teachers = roster.tests, roster.teachers
    place_link = positions(tests.cells(places), tests.cells(teachers))
    of_student = np.where(place_link >= 0, places.member[place_link], -1)
    of_teacher = commonest(teachers.member, of_student, teachers.share)[teachers.member]
    if recurring:
        return of_teacher
    key = (teachers.member * len(tests.years) + teachers.year) * len(tests.stages) + teachers.stage
    class_number = numbered(key)[1]
    of_class = commonest(class_number, of_student, teachers.share)[class_number]
    return np.where(of_class >= 0, of_class, of_teacher)


def commonest(
    group: Int[np.ndarray, " n"], choice: Int[np.ndarray, " n"], weight: Float[np.ndarray, " n"]
) -> Int[np.ndarray, " groups"]:
    """Return each group's choice of most weight, or -1 if it has none. A choice of -1 is none."""
    is_known = choice >= 0
    shape = (group.max() + 1, max(1, choice.max() + 1))
    totals = sparse.csr_array((weight[is_known], (group[is_known], choice[is_known])), shape)
    return largest_in_rows(totals)
