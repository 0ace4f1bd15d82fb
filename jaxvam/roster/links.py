"""Weighted links from students to teachers, from a column of the data or a table of their own."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxvam.annotations import Source
from jaxvam.errors import DataError
from jaxvam.limits import MAX_TEACHERS_PER_STUDENT
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.keys import read_keys, require_keys
from jaxvam.roster.roster import Links
from jaxvam.tables.ids import Coded, in_use, match, read_ids, recode
from jaxvam.tables.numeric import read_numbers
from jaxvam.tables.sources import load_table
from jaxvam.tables.table import Table, counted, listing
from jaxvam.tables.years import locate

ROUNDING = 0.015  # three shares of 0.34, or six of 0.167, are not a claim to more than a year


class Cells(NamedTuple):
    """The student and year of each row, as positions in the final lists of both."""

    student: Coded
    year: Coded

    def number(self) -> Int[np.ndarray, " rows"]:
        return self.student.codes * len(self.year.labels) + self.year.codes

    def name(self, cell: int) -> str:
        student, year = divmod(int(cell), len(self.year.labels))
        return f"student {listing([self.student.labels[student]])} in year {self.year.labels[year]}"


class LinkTable(NamedTuple):
    table: Table
    student: Coded  # into the data's students
    year: Coded
    teacher: Coded
    weight: Float[np.ndarray, " rows"]
    kept: Bool[np.ndarray, " rows"]


def read_link_table(links: Source, students: pd.Index, options: ReadOptions) -> LinkTable:
    wanted = [options.student, options.year, options.teacher, options.weight]
    table = load_table(links, "links", wanted, options)
    keys = read_keys(table, options)
    teacher = read_ids(table, table.role("teacher", options.teacher))
    named = teacher.codes >= 0
    require_keys(table, keys, named, options)
    weight = _read_shares(table, named, options)
    weight = _from_percentages(table, weight, named, Cells(keys.student, keys.year), options)
    position = match(keys.student.labels, students)
    student = recode(keys.student.codes, position)
    strangers = named & (student < 0)
    if strangers.any():
        unknown = keys.student.labels[np.unique(keys.student.codes[strangers])]
        found = f"{listing(unknown[:5], total=len(unknown))}; {table.where(strangers)}"
        if not np.any(named & ~strangers):
            raise DataError(
                f"No student in the links ({found}) is in the data, whose column "
                f"{options.student!r} has {listing(students[:3])}. Spell the IDs alike in both, "
                "leading zeros included."
            )
        table.warnings.append(
            f"Left out {counted(strangers.sum(), 'link')} to {counted(len(unknown), 'student')} "
            f"unknown to the data ({found})."
        )
    kept = named & ~strangers & (weight > 0)
    fates = {
        "used": kept,
        "without a teacher": ~named,
        "to unknown students": strangers,
        "with a share of 0": named & ~strangers & ~kept,
    }
    parts = [f"{rows.sum():,} {fate}" for fate, rows in fates.items() if rows.any()]
    table.notes.append(f"Of {counted(len(table), 'row')} of links: {', '.join(parts)}.")
    return LinkTable(table, Coded(student, students), keys.year, teacher, weight, kept)


def _read_shares(
    table: Table, named: Bool[np.ndarray, " rows"], options: ReadOptions
) -> Float[np.ndarray, " rows"]:
    if options.weight == ReadOptions.weight and table.find(options.weight) is None:
        message = f"There is no column 'weight' in {table.title}, so each link has a share of 1."
        others = [str(name) for i, name in enumerate(table.frame.columns) if i not in table.used]
        if any(others):
            table.warnings.append(
                f"{message} If one of {listing(others)} holds shares, name it with weight=."
            )
        else:
            table.notes.append(message)
        return np.ones(len(table))
    column = table.role("weight", options.weight)
    weight = read_numbers(table, column, "Write a share as 0.5 or 50%.", percent=True)
    for fault, rows in (("missing", np.isnan(weight)), ("negative", weight < 0)):
        if np.any(rows & named):
            raise DataError(
                f"The share in column {column.name!r} is {fault} on {table.where(rows & named)}. "
                "Give each link a share from 0 to 1, or remove the link."
            )
    return weight


def _from_percentages(
    table: Table,
    weight: Float[np.ndarray, " rows"],
    named: Bool[np.ndarray, " rows"],
    cells: Cells,
    options: ReadOptions,
) -> Float[np.ndarray, " rows"]:
    if not named.any() or weight[named].max() <= 2:
        return weight
    totals = np.bincount(pd.factorize(cells.number()[named])[0], weight[named])
    typical = float(np.median(totals))
    subject = f"The shares in column {options.weight!r} of {table.title}"
    small = named & (weight > 0) & (weight <= 1)
    if abs(typical - 100) <= 100 * ROUNDING and not np.any((totals > 0) & (totals <= 1 + ROUNDING)):
        table.warnings.append(f"{subject} are percentages, and were divided by 100.")
        return weight / 100
    if weight[named].max() > 10 and not options.scale_shares:
        mixed = f", though not on {table.where(small)}" if small.any() else ""
        raise DataError(
            f"{subject} look like percentages or counts on {table.where(named & (weight > 10))}"
            f"{mixed}. Write shares from 0 to 1 (divide percentages by 100), or give "
            "scale_shares=True (--scale-shares) to scale each student's year down to 1."
        )
    return weight


def links_from_table(source: LinkTable, years: pd.Index, options: ReadOptions) -> Links:
    cells = Cells(source.student, locate(source.year, years))
    table, kept = source.table, source.kept
    cell = cells.number()
    links = _merge(cells, source.teacher, kept, source.weight, options.teacher)
    if repeats := kept.sum() - len(links.weight):
        table.notes.append(f"Added up the shares of {counted(repeats, 'repeated link')}.")
    link_cell = links.student * len(years) + links.year
    totals = np.bincount(link_cell, links.weight)[link_cell]
    over = totals > 1 + (1e-9 if options.scale_shares else 1.5 * ROUNDING)
    if not over.any():
        return links
    claimed = np.unique(link_cell[over])
    found = (
        f"Shares add up to more than 1 in {counted(len(claimed), 'student-year')}, such as "
        f"{totals[over][0]:.4g} for {cells.name(claimed[0])} "
        f"({table.where(kept & (cell == claimed[0]))})."
    )
    if options.scale_shares:
        table.notes.append(f"{found} They were scaled down to add up to 1.")
        return replace(links, weight=np.where(over, links.weight / totals, links.weight))
    table.warnings.append(
        f"{found} They are used as given; scale_shares=True (--scale-shares) scales them down."
    )
    return links


def links_from_column(
    table: Table, cells: Cells, units: Coded, rows: Bool[np.ndarray, " rows"], column: str
) -> Links:
    """Links of weight 1, split equally where a student's rows for a year name several units."""
    links = _merge(cells, units, rows & (units.codes >= 0), None, column)
    link_cell = links.student * len(cells.year.labels) + links.year
    count = np.bincount(link_cell)[link_cell]
    shared = np.unique(link_cell[count > 1])
    if len(shared):
        table.warnings.append(
            f"Column {column!r} has several IDs for {counted(len(shared), 'student-year')}, such "
            f"as {cells.name(shared[0])} ({table.where(rows & (cells.number() == shared[0]))}). "
            "They share the year equally; teachers' shares can be set with links=."
        )
    return replace(links, weight=1 / count)


def _merge(
    cells: Cells,
    units: Coded,
    rows: Bool[np.ndarray, " rows"],
    weight: Float[np.ndarray, " rows"] | None,
    column: str,
) -> Links:
    """One link per student, year and unit, in that order, with the weights added up."""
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
    student, year = np.divmod(cell, len(cells.year.labels))
    count = np.bincount(student, minlength=1)
    if count.max() > MAX_TEACHERS_PER_STUDENT:
        raise DataError(
            f"Student {listing([cells.student.labels[count.argmax()]])} has {count.max():,} "
            f"links in column {column!r}, and the limit is {MAX_TEACHERS_PER_STUDENT}. Check that "
            "student= and teacher= name the right columns, and that no ID stands for many students."
        )
    shares = np.add.reduceat(shares, starts)
    return Links(student, year, unit, shares, units.labels[present], np.empty((len(unit), 0)))
