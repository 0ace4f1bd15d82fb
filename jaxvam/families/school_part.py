"""The part of a teacher's effect that a school's teachers share.

A class belongs to the school of most of its students, so that all of them get the same effect.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.data.keys import numbered, positions
from jaxvam.model.specification import Component, PartOf
from jaxvam.roster.roster import Roster

SCHOOL_PART = "school part"  # the component's name


def school_part(roster: Roster, teachers: Component) -> Component:
    """Return the component whose links are the teachers', with each class's school as member."""
    assert roster.schools is not None
    school = _schools_of_classes(roster, teachers.recurs)
    links = replace(
        teachers.links,
        member=school,
        names=roster.schools.names,
        slopes=teachers.links.slopes[:, :0],
    )
    return Component(
        name=SCHOOL_PART,
        grouping=SCHOOL_PART,
        links=links if school.min() >= 0 else links.take(school >= 0),
        persistence=teachers.persistence,
        recurs=True,
        part_of=PartOf(teachers.name, school),
    )


def _schools_of_classes(roster: Roster, recurring: bool) -> Int[np.ndarray, " links"]:
    """Return the school of the class of each of the teachers' links, or -1 if none is known.

    A class whose students have no known school, as in a year without tests, takes its teacher's
    usual school. So does every class of a teacher who has one effect for all years.
    """
    tests, teachers, schools = roster.tests, roster.teachers, roster.schools
    assert schools is not None
    school_link = positions(tests.cells(schools), tests.cells(teachers))
    of_student = np.where(school_link >= 0, schools.member[school_link], -1)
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
    return np.where(np.diff(totals.indptr) > 0, np.ravel(totals.argmax(1)), -1)
