"""Class sections: the groups in which one teacher meets the students of one test.

Each has a shock of its own, which is no part of any rating. They are fitted as a column of
`groups=` is, wherever the data can tell a section's shock from its teacher's year.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxvam.data.keys import numbered, positions
from jaxvam.data.rows import Memberships
from jaxvam.errors import Message
from jaxvam.roster.keys import Cells
from jaxvam.roster.roster import Roster
from jaxvam.tables.ids import texts

LEAST_STUDENTS = 3  # of a section, for it to show a shock
LEAST_DIVIDED = 5  # classes with several sections, in a subject and stage
LEAST_DIVIDED_SHARE = 0.2  # the same, as a share of its classes


def within_teachers(sections: Memberships, teachers: Memberships, cells: Cells) -> Memberships:
    """Name each section by its teacher too, as in "T17/2", since most schools have a period 2.

    A student with several teachers is in the first one's section, and one with none is in none.
    """
    link = positions(cells.of_links(teachers), cells.of_links(sections))
    sections = sections.take(link >= 0)
    teacher = teachers.member[link[link >= 0]].astype(np.int64)
    keys, member = numbered(teacher * len(sections.names) + sections.member)
    teacher, section = np.divmod(keys, max(1, len(sections.names)))
    names = zip(texts(teachers.names[teacher]), texts(sections.names[section]), strict=True)
    return replace(sections, member=member, names=pd.Index(list(map("/".join, names)), object))


def with_telling_sections(roster: Roster, notes: list[Message]) -> Roster:
    """Make the sections one of the roster's groups, in the tests whose classes they divide.

    Elsewhere a section is its teacher's whole class, and its shock is in the teacher's year.
    """
    options, tests = roster.options, roster.tests
    if options.section is None:
        return roster
    sections = roster.memberships[options.section]
    scored = sections.take(roster.are_scored(sections))
    teacher = roster.teachers.member[positions(tests.cells(roster.teachers), tests.cells(scored))]
    classes, link_class = numbered(teacher.astype(np.int64) * len(tests) + tests.number(scored))
    parts, link_part = numbered(link_class * len(sections.names) + scored.member)
    is_large = np.bincount(link_part) >= LEAST_STUDENTS
    is_divided = np.bincount(parts // max(1, len(sections.names)), is_large) > 1
    measure = classes % len(tests) // len(tests.years)  # a subject and a stage
    n_measures = len(tests) // len(tests.years)
    least = LEAST_DIVIDED_SHARE * np.bincount(measure, minlength=n_measures)
    is_telling = np.bincount(measure, is_divided, n_measures) >= least.clip(LEAST_DIVIDED)

    memberships = dict(roster.memberships)
    groups = tuple(name for name in options.groups if name != options.section)
    if is_telling.any():
        is_kept = is_telling[tests.number(sections) // len(tests.years)]
        memberships[options.section] = sections.take(is_kept)
        groups = tuple(dict.fromkeys([*options.groups, options.section]))
    else:
        del memberships[options.section]
        text = f"Column {options.section!r} is not used, since few classes have several sections."
        notes.append(Message("reading", text))
    section = options.section if is_telling.any() else None
    options = replace(options, groups=groups, section=section)
    return replace(roster, memberships=memberships, options=options)
