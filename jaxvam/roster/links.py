"""Links from students to teachers and other groupings, from the data or from a links file.

A *link* says that a student had a member of a grouping, such as one teacher, for a share of one
year and subject. See `data.rows.Memberships`. A *cell* is one student in one year and subject.
"""

from dataclasses import replace

import numpy as np

from jaxvam.data.rows import Memberships
from jaxvam.errors import DataError, Message, Private
from jaxvam.limits import MAX_TEACHERS_PER_STUDENT
from jaxvam.options.parsing import id_title
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.borrowing import Covariates
from jaxvam.roster.guards.ids import checked_members
from jaxvam.roster.keys import Cells, RowMask, RowValues
from jaxvam.roster.link_table import ROUNDING, LinkTable, read_shares
from jaxvam.roster.roster import TEACHER
from jaxvam.roster.sections import within_teachers
from jaxvam.roster.terms import shares_of_terms
from jaxvam.tables.ids import Coded, id_columns, in_use, join_ids, read_ids
from jaxvam.tables.table import Table, count_of, listing
from jaxvam.tables.years import locate


def read_members(table: Table, links: Table | None, options: ReadOptions) -> dict[str, Coded]:
    """Return each row's member of every grouping whose IDs come from the data, not the links."""
    members = {}
    if links is None:
        remedy = (
            "Name the teacher column with teacher= (--teacher), or give links= (--links). To rate "
            "schools alone, name their column with school= (--school)."
        )
        names = id_columns(table, options.teacher)
        parts = {name: read_ids(table, table.column(name, remedy)) for name in names}
        members[TEACHER] = join_ids(table, parts)
    elif options.rated == TEACHER:
        text = "Teachers come from the links; the data's teacher column is not used."
        table.notes.append(Message("reading", text))
    for name in options.groupings:
        if links is None or table.has(name) or not links.has(name):
            roles = {options.section: "section", options.district: "district"}
            keyword = roles.get(name, "groups" if name in options.groups else "school")
            remedy = f"Name a column of IDs in {keyword}=."
            members[name] = read_ids(table, table.column(name, remedy))
    return members


def column_of(grouping: str, options: ReadOptions) -> str:
    """Return the user's name for the column that holds a grouping's IDs."""
    return id_title(options.teacher) if grouping == TEACHER else grouping


def build_links(
    covariates: Covariates,
    rows: RowMask,
    members: dict[str, Coded],
    options: ReadOptions,
    scales_shares: bool = False,
) -> dict[str, Memberships]:
    """Return the links of the teachers and of each other grouping, with years in place of stages.

    The groupings in `members` are linked by these `rows` of the data, and the rest by the links.
    With `scales_shares`, as with the option, no student's shares add up to more than a year.
    """
    table, cells, source = covariates
    scales_shares |= options.scale_shares
    links = {}
    for name in (TEACHER, *options.groupings):
        if name not in members:
            assert source is not None
            of_links = source.table
            ids = (
                source.teacher if name == TEACHER else read_ids(of_links, of_links.column(name, ""))
            )
            ids = _checked(of_links, ids, source.keys, name, options)
            links[name] = _links_with_shares(source, ids, name, cells, options, scales_shares)
            continue
        ids = _checked(table, members[name], cells, name, options)
        if name == TEACHER and options.names_weight:
            is_link = rows & (ids.codes >= 0)
            share = read_shares(table, cells, is_link, options)
            in_data = LinkTable(table, cells, ids, share, is_link & (share > 0))
            links[name] = _links_with_shares(in_data, ids, name, cells, options, scales_shares)
        else:
            links[name] = _equal_links(table, cells, ids, rows, name, options)
    if options.section is not None:
        links[options.section] = within_teachers(links[options.section], links[TEACHER], cells)
    return links


def _checked(table: Table, ids: Coded, cells: Cells, grouping: str, options: ReadOptions) -> Coded:
    """Return a grouping's IDs, mended. Schools that stand in for the teachers are told of once."""
    column = column_of(grouping, options)
    if grouping == options.teacher and options.rated != TEACHER:
        table = replace(table, notes=[], warnings=[])
    is_rated = grouping in (TEACHER, options.teacher)
    return checked_members(table, ids, cells, column, is_rated, options)


def _links_with_shares(
    source: LinkTable,
    members: Coded,
    grouping: str,
    data_cells: Cells,
    options: ReadOptions,
    scales_shares: bool,
) -> Memberships:
    """Return one grouping's links, from rows that each give a teacher and a share.

    A row's share for its teacher is also its share for any other grouping, such as its school.
    For the teachers, repeated links and totals above 1 add messages to the source's table.
    """
    table = source.table
    cells = source.keys._replace(year=locate(source.keys.year, data_cells.year.labels))
    rows = source.kept & (members.codes >= 0)
    share = source.share
    if options.term is not None and table.has(options.term):
        share = share * shares_of_terms(table, options.term, cells, rows)
        rows &= share > 0
    links = _merge_rows(cells, members, rows, share, column_of(grouping, options))
    link_cell = cells.of_links(links)
    totals = np.bincount(link_cell, links.share)[link_cell]
    # Nobody has one teacher for more than the whole year, so such rows repeat, as by the quarter.
    scales_shares |= links.share.max(initial=0) > 1 + ROUNDING
    is_over = totals > 1 + (1e-9 if scales_shares else ROUNDING)
    if scales_shares:
        links = replace(links, share=np.where(is_over, links.share / totals, links.share))

    if grouping == TEACHER and share is source.share and (n_repeats := rows.sum() - len(links)):
        text = f"Added up the shares of {count_of(n_repeats, 'repeated link')}."
        table.notes.append(Message("repeated-links", text))
    if grouping == TEACHER and is_over.any():
        overfull = np.unique(link_cell[is_over])
        text = f"Shares add up to more than 1 in {count_of(len(overfull), cells.noun)}"
        example = f", such as {totals[is_over][0]:.4g} for {_cite(table, cells, rows, overfull[0])}"
        if scales_shares:
            action = ". They were scaled down to add up to 1."
            table.notes.append(Message("scaled-shares", text, Private(example), action))
        else:
            action = ". Correct them, or scale them down with scale_shares=True (--scale-shares)."
            table.warnings.append(Message("shares-over-one", text, Private(example), action))
    if cells.n_subjects == data_cells.n_subjects:
        return links
    # The links name no subject, so each is repeated for every one.
    subject, link = np.divmod(np.arange(data_cells.n_subjects * len(links)), len(links))
    repeated = replace(links.take(link), subject=subject)
    return repeated.take(np.argsort(data_cells.of_links(repeated), kind="stable"))


def _equal_links(
    table: Table, cells: Cells, members: Coded, rows: RowMask, grouping: str, options: ReadOptions
) -> Memberships:
    """Return links from rows without shares. Several members of a cell split it, with a message.

    With terms, they split it by their numbers of rows, which is to say of terms.
    """
    column = column_of(grouping, options)
    rows = rows & (members.codes >= 0)
    has_terms = options.term is not None and table.has(options.term)
    if has_terms:
        rows &= shares_of_terms(table, str(options.term), cells, rows) > 0
    links = _merge_rows(cells, members, rows, None, column)
    link_cell = cells.of_links(links)
    n_members = np.bincount(link_cell)[link_cell]
    shared = np.unique(link_cell[n_members > 1])
    if not len(shared):
        return replace(links, share=np.broadcast_to(1.0, len(links)))
    if has_terms:
        return replace(links, share=links.share / np.bincount(link_cell, links.share)[link_cell])
    text = f"Column {column!r} has several IDs for {count_of(len(shared), cells.noun)}"
    example = Private(f", such as {_cite(table, cells, rows, shared[0])}")
    action = ". They share the year equally; teachers' shares can be set with weight= or links=."
    # Students often change schools or sections within a year.
    is_usual = column in (*options.places.values(), options.section)
    messages = table.notes if is_usual else table.warnings
    messages.append(Message("shared-equally", text, example, action))
    return replace(links, share=1 / n_members)


def _cite(table: Table, cells: Cells, rows: RowMask, cell: int) -> str:
    """Return a cell's name for a message, with the places of its rows in the table."""
    return f"{cells.name(cell)} ({table.where(rows & (cells.number() == cell))})"


def _merge_rows(
    cells: Cells, members: Coded, rows: RowMask, share: RowValues | None, column: str
) -> Memberships:
    """Return one link for each cell and member among these rows, with their shares added up."""
    is_used = in_use(members, rows)
    n_members = max(int(is_used.sum()), 1)
    key = cells.number()[rows] * n_members + (is_used.cumsum() - 1)[members.codes[rows]]
    if share is None:
        key.sort()
        share = np.ones(len(key))
    else:
        order = np.lexsort((share[rows], key))  # so that no sum depends on the order of the rows
        key = key[order]
        share = share[rows][order]
    starts = np.flatnonzero(np.diff(key, prepend=-1))
    cell, member = np.divmod(key[starts], n_members)
    student, year, subject = cells.split(cell)
    n_links = np.bincount(student, minlength=1)
    if n_links.max() > (limit := MAX_TEACHERS_PER_STUDENT * cells.n_subjects):
        raise DataError(
            f"Student {listing([cells.student.labels[n_links.argmax()]])} has {n_links.max():,} "
            f"links in column {column!r}, and the limit is {limit}. Check that student= and "
            "teacher= name the right columns, and that no ID stands for many students.",
            code="too-large",
        )
    share = np.add.reduceat(share, starts)
    slopes = np.empty((len(member), 0))
    return Memberships(student, year, subject, year, member, share, slopes, members.labels[is_used])
