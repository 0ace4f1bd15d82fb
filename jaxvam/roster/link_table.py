"""The links file, whose rows say which teacher a student had, and for what share of the year."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvam.errors import DataError, Message, Private
from jaxvam.options.reading import ReadOptions
from jaxvam.roster import keys as row_keys
from jaxvam.roster.keys import Cells, RowCodes, RowMask, RowValues
from jaxvam.roster.spellings import match_twins
from jaxvam.tables import ids
from jaxvam.tables.ids import Coded
from jaxvam.tables.numeric import read_any_numbers, read_numbers
from jaxvam.tables.table import Table, count_of, fold, listing
from jaxvam.tables.years import locate

ROUNDING = 0.0225  # by which rounded shares, such as three of 0.34, may miss a whole year


class LinkTable(NamedTuple):
    """A table of links, with what was read from each of its rows."""

    table: Table
    keys: Cells  # with the data's codes of students and subjects
    teacher: Coded
    share: RowValues
    kept: RowMask  # the rows that give a link
    n_strangers: int = 0  # links to students whom the data lacks


def common_cells(data: Cells, links: Cells) -> tuple[RowCodes, RowCodes, int]:
    """Return the cell of each row of the data and of the links, and how many numbers they use.

    The last number stands for no cell. If the links name no subjects, neither do the cells.
    """
    links = links._replace(year=locate(links.year, data.year.labels))
    data = data._replace(subject=None) if links.subject is None else data
    of_data, of_links = (np.where(keys.placed, keys.number(), data.size) for keys in (data, links))
    return of_data, of_links, data.size + 1


def read_link_table(
    table: Table, data: Table, cells: Cells, covariates: Sequence[str], options: ReadOptions
) -> LinkTable:
    """Read the links in `table`, match them to the `cells` of the data, and note what is lost.

    `covariates` are the columns that the model may take from the links, and so hold no shares.
    """
    written = _read_link_keys(table, data, cells, options)
    keys = written._replace(student=_coded_among(written.student, cells.student.labels))
    if written.subject is not None and cells.subject is not None:
        subjects = cells.subject.labels
        position = ids.match_subjects(written.subject.labels, subjects)
        keys = keys._replace(subject=Coded(ids.recode(written.subject.codes, position), subjects))
    teacher = _read_teachers(table, data, cells, keys, options)
    row_keys.mark_ids(table, options, options.weight_column)
    is_link = teacher.codes >= 0
    row_keys.require_keys(table, written, is_link, options)
    if options.names_weight or table.has(options.weight_column):
        share = read_shares(table, written, is_link, options)
    else:
        _mention_no_shares(table, written, is_link, covariates, options)
        share = np.ones(len(table))

    is_unknown = is_link & (keys.student.codes < 0)
    is_stranger = is_unknown
    if data.whole is not None and is_unknown.any():
        before_where = ids.read_role(data.whole, "student", options.student).labels
        is_stranger = is_unknown & (_coded_among(written.student, before_where).codes < 0)
    is_placed = is_link & keys.placed
    if (is_link & ~is_unknown).any() and not is_placed.any():
        raise DataError(
            "The subjects of the links and of the data have none in common. Spell column "
            f"{options.subject!r} alike in both.",
            code="bad-links",
        )
    if is_stranger.any():
        _report_strangers(table, written.student, is_stranger, is_link)
    is_untested = is_link & ~is_unknown & ~is_placed
    if is_untested.any() and written.subject is not None:
        unknown = listing(written.subject.labels[ids.in_use(written.subject, is_untested)], 10)
        text = (
            f"Left out {count_of(is_untested.sum(), 'link')} in the subject {unknown}, which the "
            "data lacks. Spell the subjects alike, or choose some with where=."
        )
        table.warnings.append(Message("untested-links", text))
    kept = is_placed & (share > 0)
    text = f"Of {count_of(len(table), 'row')} of links, {kept.sum():,} are used."
    table.notes.append(Message("reading", text))
    return LinkTable(table, keys, teacher, share, kept, int(is_stranger.sum()))


def _read_link_keys(table: Table, data: Table, cells: Cells, options: ReadOptions) -> Cells:
    """Read the links' keys. They need no subjects, and no years if the data has only one."""
    years = cells.year.labels
    has_subjects = table.has(options.subject)
    keys = row_keys.read_keys(table, options, years[0] if len(years) == 1 else None, has_subjects)
    if options.subject is not None and not has_subjects:
        text = f"The links have no column {options.subject!r}: each is for all subjects."
        table.notes.append(Message("reading", text))
    if row_keys.has_years(data, options):
        return keys
    if len(keys.year.labels) > 1:
        raise DataError(
            f"{table.title} has the years {listing(keys.year.labels)}, and {data.title} has no "
            "column 'year'. Add it, or keep the links of one year with where=.",
            code="missing-column",
        )
    return keys._replace(year=Coded(keys.year.codes, years))


def _coded_among(students: Coded, known: pd.Index) -> Coded:
    return Coded(ids.recode(students.codes, match_twins(students.labels, known)), known)


def _read_teachers(
    table: Table, data: Table, cells: Cells, keys: Cells, options: ReadOptions
) -> Coded:
    """Read each link's teacher. A part of the ID that only the data has is taken from there."""
    names = ids.id_columns(table, options.teacher)
    parts = {}
    for name in names:
        if name == names[-1] or table.has(name) or not data.has(name):
            parts[name] = ids.read_ids(table, table.role("teacher", name))
            continue
        codes, labels = ids.read_ids(data, data.column(name, ""))
        of_data, of_links, n_cells = common_cells(cells, keys)
        is_known = (codes >= 0) & (of_data < n_cells - 1)
        by_cell = np.full(n_cells, -1)
        by_cell[of_data[is_known]] = codes[is_known]
        by_cell[of_data[is_known & (by_cell[of_data] != codes)]] = -1  # where its rows disagree
        parts[name] = Coded(by_cell[of_links], labels)
        text = f"The links have no column {name!r}: it is taken from the data."
        table.notes.append(Message("reading", text))
    return ids.join_ids(table, parts)


def _report_strangers(table: Table, students: Coded, rows: RowMask, is_link: RowMask) -> None:
    """Warn of the `rows` whose students the data lacks, or refuse if they are all the links."""
    unknown = students.labels[ids.in_use(students, rows)]
    examples = f"{listing(unknown[:5], total=len(unknown))}; {table.where(rows)}"
    if rows[is_link].all():
        raise DataError(
            f"No student in the links ({examples}) is in the data. Spell the IDs alike in both, "
            "leading zeros included.",
            code="bad-links",
        )
    lost = f"{count_of(rows.sum(), 'link')} to {count_of(len(unknown), 'student')}"
    text = f"Left out {lost} unknown to the data"
    table.warnings.append(Message("unknown-students", text, Private(f" ({examples})"), "."))


def _mention_no_shares(
    table: Table, cells: Cells, is_link: RowMask, covariates: Sequence[str], options: ReadOptions
) -> None:
    """Say that every share is 1. That is a fault if a column that is not used holds others."""
    text = f"There is no column 'weight' in {table.title}, so each link has a share of 1."
    needed = [*covariates, *options.groupings, *options.slopes, *options.roles.values()]
    unread = [str(name) for n, name in enumerate(table.frame.columns) if n not in table.used]
    unused = [name for name in unread if name and fold(name) not in map(fold, needed)]
    for name in unused:
        values = read_any_numbers(replace(table, notes=[], used=set()), name)[is_link]
        if _look_like_shares(values, cells.number()[is_link]):
            remedy = f" But column {name!r} looks like shares: give weight={name!r} (--weight)."
            table.warnings.append(Message("unread-shares", text + remedy))
            return
    if unused:
        text += f" If one of {listing(unused)} holds shares, name it with weight=."
    table.notes.append(Message("no-shares", text))


def _look_like_shares(values: RowValues, cell: RowCodes) -> bool:
    """Tell whether the links' values add up to 1 or 100 in most cells, and some are a part."""
    if not np.all(values >= 0):
        return False
    totals = np.bincount(pd.factorize(cell)[0], values)
    return any(
        np.mean(abs(totals / whole - 1) <= ROUNDING) > 0.5 and np.any(values % whole > 0)
        for whole in (1, 100)
    )


def read_shares(table: Table, cells: Cells, is_link: RowMask, options: ReadOptions) -> RowValues:
    """Read the links' shares. If they are percentages, divide them by 100, with a warning."""
    column = table.role("weight", options.weight_column)
    share = read_numbers(table, column, "Write a share as 0.5 or 50%.", percent=True)
    if np.any(is_faulty := is_link & ~(share >= 0)):
        raise DataError(
            f"The share in column {column.name!r} is missing or negative on "
            f"{table.where(is_faulty)}. Give each link a share from 0 to 1, or remove the link.",
            code="bad-shares",
        )
    if share[is_link].max(initial=0) <= 2:
        return share
    totals = np.bincount(pd.factorize(cells.number()[is_link])[0], share[is_link])
    has_fractions = np.any((totals > 0) & (totals <= 1 + ROUNDING))
    shares = f"The shares in column {options.weight_column!r} of {table.title}"
    if abs(np.median(totals) - 100) <= 100 * ROUNDING and not has_fractions:
        text = f"{shares} are percentages, and were divided by 100."
        table.warnings.append(Message("percentages", text))
        return share / 100
    is_large = is_link & (share > 10)
    if is_large.any() and not options.scale_shares:
        raise DataError(
            f"{shares} look like percentages or counts on {table.where(is_large)}. "
            "Write shares from 0 to 1 (divide percentages by 100), or give scale_shares=True "
            "(--scale-shares) to scale each student's year down to 1.",
            code="bad-shares",
        )
    return share
