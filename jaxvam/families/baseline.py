"""The *baseline* classes, which have no past. Their effect is the class's level, not its growth.

A class is one teacher's students in one year, stage and subject.
"""

import numpy as np
from jaxtyping import Int

from jaxvam.data.keys import numbered
from jaxvam.model.specification import ClassSet
from jaxvam.roster.history import first_years
from jaxvam.roster.roster import Roster


def classes_without_past(roster: Roster, pools_years: bool = False) -> ClassSet:
    """Return the baseline classes. `pools_years` joins all of a teacher's classes in a subject.

    Where scores are set against earlier ones, these are the classes in which no score counts.
    Otherwise they are those in which most of the scored students have no earlier score; a class
    with no scored student is judged by all of its students.
    """
    links, scores = roster.teachers, roster.observations
    class_number = _class_numbers(roster, pools_years)
    if roster.is_lagged:
        is_baseline = np.bincount(class_number, roster.are_counted(links)) == 0
    else:
        is_new = first_years(roster, scores)[links.student] >= links.year
        is_scored = roster.are_scored(links)
        is_asked = is_scored | (np.bincount(class_number, is_scored) == 0)[class_number]
        n_asked = np.bincount(class_number, is_asked)
        is_baseline = 2 * np.bincount(class_number, is_asked & is_new) > n_asked
    return ClassSet.of(links.take(is_baseline[class_number]), roster.tests)


def _class_numbers(roster: Roster, pools_years: bool) -> Int[np.ndarray, " links"]:
    links = roster.teachers
    taught = links.subject if pools_years else roster.tests.number(links)
    return numbered(links.member * len(roster.tests) + taught)[1]
