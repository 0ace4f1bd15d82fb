"""A look over a finished roster, for what its owner may not have meant."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxvam.errors import Message
from jaxvam.roster.guards.candidates import Candidates
from jaxvam.roster.guards.classes import reused_numbers
from jaxvam.roster.guards.cohorts import several_cohorts
from jaxvam.roster.guards.ids import summary_rows, suspicious_names
from jaxvam.roster.guards.joins import join_warnings
from jaxvam.roster.keys import Cells
from jaxvam.roster.link_table import LinkTable, common_cells
from jaxvam.roster.links import column_of
from jaxvam.roster.roster import Roster
from jaxvam.tables.table import Table, counted, listing


def review(
    table: Table,
    link_table: LinkTable | None,
    roster: Roster,
    cells: Cells,
    row: Int[np.ndarray, " scores"],
    covariates: Sequence[str],
) -> None:
    """Add notes and warnings to `table`. `row` is each score's row in it."""
    score_cell, options = cells.number()[row], roster.options
    for grouping, links in roster.links.items():
        column = column_of(grouping, options)
        table.warnings += suspicious_names(links.names, column, grouping == "teacher")
        if unlinked := np.sum(~cells.linked(links)[score_cell]):
            table.notes.append(
                Message(
                    "unknown-teacher",
                    f"For {counted(unlinked, 'score' if options.score else 'row')}, that year's "
                    f"{column!r} is unknown and is taken to be an average one.",
                )
            )
    if roster.schools is not None and options.school not in roster.groups:
        table.warnings += suspicious_names(roster.schools.names, str(options.school))
    table.warnings += suspicious_names(roster.students, "student") + summary_rows(roster.students)
    if roster.tests.subjects is not None:
        table.notes.append(
            Message("reading", f"Subjects: {', '.join(map(str, roster.tests.subjects))}.")
        )
        table.warnings += suspicious_names(roster.tests.subjects, str(options.subject))
        is_taught = np.bincount(roster.teachers.subject, minlength=roster.tests.n_subjects) > 0
        if not is_taught.all():
            table.warnings.append(
                Message(
                    "untaught-subject",
                    f"No teacher is linked to the subject {listing(roster.tests.subjects[~is_taught])}. "
                    "Its scores only help to tell the students apart.",
                )
            )
    if (
        options.score is not None or roster.tests.grades is not None
    ):  # else, rows may be of any span
        table.warnings += join_warnings(roster)
    taught = _classes(roster, cells, score_cell)
    sources = [Candidates(table, row)]
    if link_table is not None:
        sources.append(Candidates(link_table.table, _link_rows(link_table, cells)[row]))
    if roster.tests.grades is None:
        modelled = [*covariates, *options.roles.values(), *options.groups, *options.slopes]
        table.warnings += several_cohorts(sources, roster, taught, modelled)
    table.warnings += reused_numbers(sources, roster, taught)


def _link_rows(links: LinkTable, cells: Cells) -> Int[np.ndarray, " rows"]:
    """For each row of the data, a row of the links that is for its cell, or -1."""
    of_data, of_links, size = common_cells(cells, links.keys)
    by_cell = np.full(size, -1, np.int32)
    by_cell[of_links[links.kept]] = np.flatnonzero(links.kept)
    return by_cell[of_data]


def _classes(roster: Roster, cells: Cells, score_cell: np.ndarray) -> Int[np.ndarray, " scores"]:
    """A number for each score's first teacher, year, grade and subject; -1 for no teacher."""
    links = roster.teachers
    link_cell = cells.of_links(links)
    link = np.searchsorted(link_cell, score_cell).clip(max=len(link_cell) - 1)
    is_taught = link_cell[link] == score_cell
    shape = (
        len(roster.tests.years),
        len(roster.tests.stages),
        roster.tests.n_subjects,
        len(links.names),
    )
    key = np.ravel_multi_index(
        (roster.scores.year, roster.scores.stage, roster.scores.subject, links.member[link]), shape
    )
    taught = np.full(len(key), -1)
    taught[is_taught] = pd.factorize(key[is_taught], sort=True)[0]
    return taught
