"""Which school, district or other group each of the teachers' links belongs to."""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxvam.data.keys import matches, numbered, positions
from jaxvam.data.rows import Memberships, Sittings
from jaxvam.results.pooling import weight_matrix
from jaxvam.results.ratings.keys import groupings, is_place
from jaxvam.roster.roster import Roster

Codes = Int[np.ndarray, " links"]


def split_by_group(
    roster: Roster, links: Sittings, class_key: Codes, key: str
) -> tuple[Codes | slice, Codes, Float[np.ndarray, " links"] | float]:
    """List each link once for each group of `key` that it counts in.

    A student in several groups is divided among them by their shares. But a class meets in one
    place, so of a student's several schools a link goes to those that the classmates attend.

    Returns:
        The link's position, the group or -1 for none, and the part of the link that it gets.
    """
    groups = groupings(roster)[key]
    group_cells, cells = roster.tests.cells(groups), roster.tests.cells(links)
    first = positions(group_cells, cells)
    if (group_cells[1:] > group_cells[:-1]).all():  # as is usual, no student is in two
        return slice(None), np.where(first >= 0, groups.member[first], -1), 1.0
    link, membership = matches(group_cells, cells)
    group, part = groups.member[membership], groups.share[membership]
    if is_place(roster, key):
        class_in_group = numbered(numbered(class_key)[1][link] * len(groups.names) + group)[1]
        has_one_group = np.bincount(link)[link] == 1
        n_classmates = np.bincount(class_in_group, has_one_group)[class_in_group]
        part = part * np.where(np.bincount(link, n_classmates)[link] > 0, n_classmates, 1)
        link, group, part = (values[part > 0] for values in (link, group, part))
    part = part / np.bincount(link, part)[link]
    ungrouped = np.flatnonzero(first < 0)
    group = np.append(group, np.full(len(ungrouped), -1))
    return np.append(link, ungrouped), group, np.append(part, np.ones(len(ungrouped)))


def likely_groups(
    groups: Memberships, links: Sittings, owner: Codes, n_owners: int
) -> sparse.csr_array:
    """Place those whose links have no known group, as where all scores or schools are blank.

    Each student votes for the group of their own nearest record, within a year, if that group has
    the link's grade. The result is a matrix of owners by groups, with 1 where most votes went.
    """
    n_groups = len(groups.names)
    has_stage = np.zeros((n_groups, max(groups.stage.max(), links.stage.max(initial=0)) + 1), bool)
    has_stage[groups.member, groups.stage] = True
    link, record = matches(groups.student, links.student)
    years_apart = abs(groups.year[record] - links.year[link])
    is_usable = (years_apart <= 1) & has_stage[groups.member[record], links.stage[link]]
    order = np.flatnonzero(is_usable)[np.lexsort((years_apart[is_usable], link[is_usable]))]
    nearest = order[np.diff(link[order], prepend=-1) > 0]
    voter = owner[link[nearest]]
    vote = 1 / np.bincount(owner)[voter]
    votes = weight_matrix(vote, voter, groups.member[record[nearest]], (n_owners, n_groups))
    return (votes > 0.5).astype(float)
