"""A small part of a roster. It is chosen by the links alone, so the model holds for it too."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxvam.roster.formula.columns import FixedColumns
from jaxvam.roster.roster import Links, Roster

NEIGHBOURS = 32  # teachers who are drawn together, since IDs often go school by school
LEAST_SHARE = 0.15  # of a class; a student who moved on to a class with less is left out


def sample_of(roster: Roster, residuals: Float[np.ndarray, " scores"], one_in: int) -> Roster:
    """Students are drawn by their first teacher. `residuals` stand for y, with no fixed effects."""
    links = roster.teachers
    first = np.flatnonzero(np.diff(links.student, prepend=-1))
    order = np.random.default_rng(0).permutation(len(links.names) // NEIGHBOURS + 1)
    is_chosen = np.zeros(len(roster.students), bool)
    is_chosen[links.student[first]] = order[links.unit[first] // NEIGHBOURS] % one_in == 0
    of_class = links.year * len(links.names) + links.unit
    is_stray = np.bincount(of_class, is_chosen[links.student]) < LEAST_SHARE * np.bincount(of_class)
    is_chosen[links.student[is_stray[of_class]]] = False
    number, scores = is_chosen.cumsum() - 1, np.flatnonzero(is_chosen[roster.student])

    def of_chosen(links: Links) -> Links:
        own = links.take(np.flatnonzero(is_chosen[links.student]))
        return replace(own, student=number[own.student])

    return replace(
        roster,
        students=roster.students[is_chosen],
        y=residuals[scores],
        x=FixedColumns.from_entries(len(scores), []),
        student=number[roster.student[scores]],
        year=roster.year[scores],
        subject=roster.subject[scores],
        stage=roster.stage[scores],
        teachers=of_chosen(links),
        groups={name: of_chosen(each) for name, each in roster.groups.items()},
    )
