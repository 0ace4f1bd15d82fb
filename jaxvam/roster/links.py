"""Weighted links from students to teachers, from a column of the data or a table of their own."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxvam.data.rows import Memberships
from jaxvam.errors import DataError, Message, Private
from jaxvam.limits import MAX_TEACHERS_PER_STUDENT
from jaxvam.options.parsing import id_title
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.keys import Cells
from jaxvam.roster.link_table import ROUNDING, LinkTable, shares_in_data
from jaxvam.tables.ids import Coded, id_columns, in_use, join_ids, read_ids
from jaxvam.tables.table import Table, counted, listing
from jaxvam.tables.years import locate


def read_units(table: Table, links: Table | None, options: ReadOptions) -> dict[str, Coded]:
    """The IDs that stand in the data, by grouping: those that the links do not give."""
    units = {}
    if links is None:
        remedy = "Name the teacher column with teacher= (--teacher), or give links= (--links)."
        names = id_columns(table, options.teacher)
        parts = {name: read_ids(table, table.column(name, remedy)) for name in names}
        units["teacher"] = join_ids(table, parts)
    else:
        table.notes.append(
            Message(
                "reading", "Teachers come from the links; the data's teacher column is not used."
            )
        )
    for name in options.groupings:
        if links is None or table.has(name) or not links.has(name):
            keyword = "groups" if name in options.groups else "school"
            units[name] = read_ids(
                table, table.column(name, f"Name a column of IDs in {keyword}=.")
            )
    return units


def column_of(grouping: str, options: ReadOptions) -> str:
    return id_title(options.teacher) if grouping == "teacher" else grouping


def build_links(
    table: Table,
    cells: Cells,
    rows: Bool[np.ndarray, " rows"],
    units: dict[str, Coded],
    source: LinkTable | None,
    options: ReadOptions,
) -> dict[str, Memberships]:
    """Of the teachers, and then of each grouping. A link's stage is as yet its year."""
    links = {}
    for name in ("teacher", *options.groupings):
        if name == "teacher" and source is None and options.names_weight:
            own_rows = shares_in_data(table, cells, units[name], rows, options)
            links[name] = _from_table(own_rows, name, cells.year.labels, options)
        elif name in units:
            links[name] = _from_column(table, cells, units[name], rows, column_of(name, options))
        elif source is not None:
            own = _from_table(source, name, cells.year.labels, options)
            links[name] = _for_subjects(own, cells) if source.keys.subject is None else own
    return links


def _from_table(
    source: LinkTable, grouping: str, years: pd.Index, options: ReadOptions
) -> Memberships:
    table, units = source.table, source.teacher
    cells = source.keys._replace(year=locate(source.keys.year, years))
    if grouping != "teacher":
        units = read_ids(table, table.column(grouping, ""))
    kept = source.kept & (units.codes >= 0)
    links = _merge(cells, units, kept, source.weight, column_of(grouping, options))
    link_cell = cells.of_links(links)
    totals = np.bincount(link_cell, links.share)[link_cell]
    over = totals > 1 + (1e-9 if options.scale_shares else 1.5 * ROUNDING)
    if options.scale_shares:
        links = replace(links, share=np.where(over, links.share / totals, links.share))
    if grouping != "teacher":  # it has the teachers' shares, and so their messages
        return links
    if repeats := kept.sum() - len(links.share):
        table.notes.append(
            Message(
                "repeated-links", f"Added up the shares of {counted(repeats, 'repeated link')}."
            )
        )
    if over.any():
        claimed = np.unique(link_cell[over])
        found = f"Shares add up to more than 1 in {counted(len(claimed), cells.noun)}"
        example = Private(
            f", such as {totals[over][0]:.4g} for {cells.name(claimed[0])} "
            f"({table.where(kept & (cells.number() == claimed[0]))})"
        )
        if options.scale_shares:
            table.notes.append(
                Message(
                    "shares-over-one", found, example, ". They were scaled down to add up to 1."
                )
            )
        else:
            table.warnings.append(
                Message(
                    "shares-over-one",
                    found,
                    example,
                    ". They are used as given; scale_shares=True (--scale-shares) scales them "
                    "down.",
                )
            )
    return links


def _for_subjects(links: Memberships, cells: Cells) -> Memberships:
    """Links that name no subject count for each."""
    if cells.n_subjects == 1:
        return links
    subject, link = np.divmod(np.arange(cells.n_subjects * len(links.member)), len(links.member))
    repeated = replace(links.take(link), subject=subject)
    return repeated.take(np.argsort(cells.of_links(repeated), kind="stable"))


def _from_column(
    table: Table, cells: Cells, units: Coded, rows: Bool[np.ndarray, " rows"], column: str
) -> Memberships:
    """Links of weight 1, split equally where the rows of one cell name several units."""
    links = _merge(cells, units, rows & (units.codes >= 0), None, column)
    link_cell = cells.of_links(links)
    count = np.bincount(link_cell)[link_cell]
    shared = np.unique(link_cell[count > 1])
    if len(shared):
        table.warnings.append(
            Message(
                "shared-equally",
                f"Column {column!r} has several IDs for {counted(len(shared), cells.noun)}",
                Private(
                    f", such as {cells.name(shared[0])} "
                    f"({table.where(rows & (cells.number() == shared[0]))})"
                ),
                ". They share the year equally; teachers' shares can be set with weight= or "
                "links=.",
            )
        )
    return replace(links, share=1 / count if len(shared) else np.broadcast_to(1.0, len(count)))


def _merge(
    cells: Cells,
    units: Coded,
    rows: Bool[np.ndarray, " rows"],
    weight: Float[np.ndarray, " rows"] | None,
    column: str,
) -> Memberships:
    """One link per cell and unit, in that order, with the weights added up."""
    present = in_use(units, rows)
    n_units = max(int(present.sum()), 1)
    key = cells.number()[rows] * n_units + (present.cumsum() - 1)[units.codes[rows]]
    if weight is None:
        key, shares = np.sort(key), np.ones(len(key))
    else:
        order = np.lexsort((weight[rows], key))  # sums that do not depend on the order of rows
        key, shares = key[order], weight[rows][order]
    starts = np.flatnonzero(np.diff(key, prepend=-1))
    cell, unit = np.divmod(key[starts], n_units)
    student, year, subject = cells.split(cell)
    count = np.bincount(student, minlength=1)
    if count.max() > (limit := MAX_TEACHERS_PER_STUDENT * cells.n_subjects):
        raise DataError(
            f"Student {listing([cells.student.labels[count.argmax()]])} has {count.max():,} links "
            f"in column {column!r}, and the limit is {limit}. Check that student= and teacher= "
            "name the right columns, and that no ID stands for many students.",
            code="too-large",
        )
    shares = np.add.reduceat(shares, starts)
    no_slopes = np.empty((len(unit), 0))
    return Memberships(student, year, subject, year, unit, shares, no_slopes, units.labels[present])
