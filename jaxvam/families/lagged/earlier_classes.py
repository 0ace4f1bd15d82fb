"""Which of a student's earlier classes reach a score, with the fading of `model.fading`."""

import numpy as np
from jaxtyping import Bool, Int

from jaxvam.data.keys import matches
from jaxvam.data.rows import Memberships, Sittings
from jaxvam.model.fading import LAST_TESTED, UNTESTED, EarlierLinks, PlacedLinks
from jaxvam.roster.history import prior_years
from jaxvam.roster.roster import TEACHER, Roster

LONG_SPAN = 1.5  # in years; a longer time between two tests holds a year without any


def find_earlier_links(
    roster: Roster,
    links: Memberships,
    rows: Sittings,
    leading: Int[np.ndarray, " rows"],
    stays: bool = False,
) -> PlacedLinks:
    """Find the links in the subject of each row's leading prior, from that test until the row's.

    A grade with no rated class, such as the first tested one, could not show a variance of its
    own. So its links are given the stage of the row that they reach.

    Args:
        roster: a roster of the ratings model.
        links: the links of one grouping.
        rows: the scores that count, or rows of the year to come.
        leading: the prior that tells most of each row, or -1 if it has none.
        stays: whether a student is taken to have had the row's own member in a year without tests,
            if the links lack that year. That is likely of a school, and not of a teacher.
    """
    tests = roster.tests
    years = prior_years(roster)
    subject = leading // (years.shape[2] // tests.n_subjects)
    # A year's own start holds no class of that year, so the test before it stands in.
    leading = leading + (years[rows.stage, rows.year, leading] == rows.year)
    last_tested = np.where(subject >= 0, years[rows.stage, rows.year, leading], -1)
    link_cells = tests.cells(links)
    row_cells = tests.cells(rows)
    years_back = np.where(last_tested >= 0, rows.year - last_tested, 0)
    parts = [(np.zeros(0, int),) * 3]  # each has links, the rows that they reach, and when
    for back in range(1, years_back.max(initial=0) + 1):
        asked = np.flatnonzero(years_back >= back)
        shift = subject[asked] - rows.subject[asked] - back * tests.n_subjects
        position, link = matches(link_cells, row_cells[asked] + shift)
        row = asked[position]
        parts.append((link, row, np.where(years_back[row] == back, LAST_TESTED, UNTESTED)))
    if stays:
        is_unknown = _follow_untested_year(roster, rows, last_tested) & (subject == rows.subject)
        for _, row, when in parts:
            is_unknown[row[when == UNTESTED]] = False
        asked = np.flatnonzero(is_unknown & (rows.year < len(tests.years)))
        position, link = matches(link_cells, row_cells[asked])
        parts.append((link, asked[position], np.full(len(link), UNTESTED)))
    link, row, when = map(np.concatenate, zip(*parts, strict=True))

    is_rated = tests.count(roster.scores).sum(2) > 0
    earlier = links.take(link)
    row_stage = rows.stage[row]
    stage = np.where(is_rated[earlier.subject, earlier.stage], earlier.stage, row_stage)
    # A teacher of two grades is one teacher in both, but a school has other teachers in each.
    is_apart = (stage != earlier.stage) & (roster.options.rated != TEACHER)
    earlier = EarlierLinks(**vars(earlier) | {"stage": stage}, is_apart=is_apart)
    return PlacedLinks(earlier, row, rows.subject[row], row_stage, when.astype(np.int8))


def _follow_untested_year(
    roster: Roster, rows: Sittings, last_tested: Int[np.ndarray, " rows"]
) -> Bool[np.ndarray, " rows"]:
    """Tell which rows follow a year without tests, even one that the data does not list."""
    times = roster.tests.times
    one_year = np.diff(times).min(initial=np.inf) if roster.tests.grades is None else 1.0
    span = roster.times_and_next[rows.year] - times[last_tested]
    return (last_tested >= 0) & (span > LONG_SPAN * one_year)
