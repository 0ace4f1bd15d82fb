"""The links file: its rows matched to the data's, and their shares."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxvam.annotations import Source
from jaxvam.errors import DataError, Message, Private
from jaxvam.options.parsing import id_title
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.keys import Cells, has_years, mark_ids, read_keys, require_keys
from jaxvam.tables.ids import (
    Coded,
    id_columns,
    join_ids,
    match,
    match_subjects,
    read_ids,
    read_role,
    recode,
)
from jaxvam.tables.numeric import read_numbers
from jaxvam.tables.sources import load_table
from jaxvam.tables.table import Table, counted, fold, listing
from jaxvam.tables.years import locate

ROUNDING = 0.015  # three shares of 0.34, or six of 0.167, are not a claim to more than a year


class LinkTable(NamedTuple):
    table: Table
    keys: Cells  # students and subjects as the data has them
    teacher: Coded
    weight: Float[np.ndarray, " rows"]
    kept: Bool[np.ndarray, " rows"]
    n_strangers: int = 0  # links to students whom the data lacks


def open_links(links: Source, options: ReadOptions) -> Table:
    return load_table(links, "links", [*options.key_columns, options.weight_column], options)


def common_cells(data: Cells, links: Cells) -> tuple[np.ndarray, np.ndarray, int]:
    """One numbering for the cells of both, and its size. The last number stands for none."""
    links = links._replace(year=locate(links.year, data.year.labels))
    data = data._replace(subject=None) if links.subject is None else data
    of_data, of_links = (np.where(each.placed, each.number(), data.size) for each in (data, links))
    return of_data, of_links, data.size + 1


def read_link_table(
    table: Table, data: Table, cells: Cells, covariates: Sequence[str], options: ReadOptions
) -> LinkTable:
    given = _read_keys(table, data, cells, options)
    keys = given._replace(student=_as_in(given.student, cells.student.labels))
    if given.subject is not None and cells.subject is not None:
        known = cells.subject.labels
        place = match_subjects(given.subject.labels, known)
        keys = keys._replace(subject=Coded(recode(given.subject.codes, place), known))
    teacher = _read_teachers(table, data, cells, keys, options)
    mark_ids(table, options, options.weight_column)
    named = teacher.codes >= 0
    require_keys(table, given, named, options)
    weight = _read_shares(
        table,
        named,
        [*covariates, *options.groupings, *options.slopes, *options.roles.values()],
        options,
    )
    weight = _from_percentages(table, weight, named, given, options)
    deselected = named & _deselected(given.student, keys.student, data, options)
    strangers = named & (keys.student.codes < 0) & ~deselected
    _mention_strangers(table, given.student, strangers, named & ~strangers, cells, options)
    untested = named & ~strangers & ~deselected & ~keys.placed
    if given.subject is not None and cells.subject is not None:
        _mention_subjects(table, given.subject, untested, named & keys.placed, cells.subject.labels)
    kept = named & keys.placed & (weight > 0)
    fates = {
        "used": kept,
        "without a teacher": ~named,
        "to unknown students": strangers,
        "to students that where= leaves out": deselected,
        "in subjects that the data lacks": untested,
        "with a share of 0": named & keys.placed & ~kept,
    }
    parts = [f"{rows.sum():,} {fate}" for fate, rows in fates.items() if rows.any()]
    table.notes.append(
        Message("reading", f"Of {counted(len(table), 'row')} of links: {', '.join(parts)}.")
    )
    return LinkTable(table, keys, teacher, weight, kept, int(strangers.sum()))


def shares_in_data(
    table: Table,
    cells: Cells,
    teacher: Coded,
    rows: Bool[np.ndarray, " rows"],
    options: ReadOptions,
) -> LinkTable:
    """Without links, these rows of the data are links, and `weight=` names their shares."""
    named = rows & (teacher.codes >= 0)
    weight = _from_percentages(
        table, _read_shares(table, named, (), options), named, cells, options
    )
    table.notes.append(
        Message("reading", f"Teachers' shares are in column {options.weight_column!r}.")
    )
    return LinkTable(table, cells, teacher, weight, named & (weight > 0))


def _read_keys(table: Table, data: Table, cells: Cells, options: ReadOptions) -> Cells:
    years, by_subject = cells.year.labels, table.has(options.subject)
    keys = read_keys(table, options, years[0] if len(years) == 1 else None, by_subject)
    if options.subject is not None and not by_subject:
        table.notes.append(
            Message(
                "reading",
                f"The links have no column {options.subject!r}: each is for all subjects.",
            )
        )
    if has_years(data, options):
        return keys
    if len(keys.year.labels) > 1:
        raise DataError(
            f"{table.title} has the years {listing(keys.year.labels)}, and {data.title} has no "
            "column 'year'. Add it, or keep the links of one year with where=.",
            code="missing-column",
        )
    return keys._replace(year=Coded(keys.year.codes, years))


def _as_in(ids: Coded, known: pd.Index) -> Coded:
    return Coded(recode(ids.codes, match(ids.labels, known)), known)


def _read_teachers(
    table: Table, data: Table, cells: Cells, keys: Cells, options: ReadOptions
) -> Coded:
    """A part of the ID that the links lack, such as the school, is that of the student's row."""
    *others, last = id_columns(table, options.teacher)
    parts = {}
    for name in [*others, last]:
        if name == last or table.has(name) or not data.has(name):
            parts[name] = read_ids(table, table.role("teacher", name))
            continue
        ids, (of_data, of_links, size) = (
            read_ids(data, data.column(name, "")),
            common_cells(cells, keys),
        )
        lowest, highest = np.full(size, len(ids.labels)), np.full(size, -1)
        np.maximum.at(highest, of_data, ids.codes)
        np.minimum.at(lowest, of_data[ids.codes >= 0], ids.codes[ids.codes >= 0])
        highest[(highest != lowest) | (np.arange(size) == size - 1)] = -1
        parts[name] = Coded(highest[of_links], ids.labels)
        table.notes.append(
            Message("reading", f"The links have no column {name!r}: it is taken from the data.")
        )
    return join_ids(table, parts)


def _deselected(
    given: Coded, found: Coded, data: Table, options: ReadOptions
) -> Bool[np.ndarray, " rows"]:
    """Links to students whose every row `where=` has left out."""
    unknown = found.codes < 0
    if data.whole is None or not unknown.any():
        return np.zeros(len(unknown), bool)
    everyone = read_role(data.whole, "student", options.student).labels
    return unknown & (_as_in(given, everyone).codes >= 0)


def _mention_strangers(
    table: Table,
    given: Coded,
    strangers: Bool[np.ndarray, " rows"],
    others: Bool[np.ndarray, " rows"],
    cells: Cells,
    options: ReadOptions,
) -> None:
    if not strangers.any():
        return
    unknown = given.labels[np.unique(given.codes[strangers])]
    found = f"{listing(unknown[:5], total=len(unknown))}; {table.where(strangers)}"
    if not others.any():
        raise DataError(
            f"No student in the links ({found}) is in the data, whose column "
            f"{id_title(options.student)!r} has {listing(cells.student.labels[:3])}. Spell the IDs "
            "alike in both, leading zeros included.",
            code="bad-links",
        )
    table.warnings.append(
        Message(
            "unknown-students",
            f"Left out {counted(strangers.sum(), 'link')} to {counted(len(unknown), 'student')} "
            "unknown to the data",
            Private(f" ({found})"),
            ".",
        )
    )


def _mention_subjects(
    table: Table,
    given: Coded,
    untested: Bool[np.ndarray, " rows"],
    others: Bool[np.ndarray, " rows"],
    subjects: pd.Index,
) -> None:
    if not untested.any():
        return
    unknown = listing(given.labels[np.unique(given.codes[untested])], 10)
    if not others.any():
        raise DataError(
            f"The subjects of the links ({unknown}) and of the data ({listing(subjects, 10)}) have "
            "none in common. Spell them alike in both.",
            code="bad-links",
        )
    table.warnings.append(
        Message(
            "untested-links",
            f"Left out {counted(untested.sum(), 'link')} in the subject {unknown}, which the data "
            f"lacks: it has {listing(subjects, 10)}. Spell them alike, or choose subjects with "
            "where=.",
        )
    )


def _read_shares(
    table: Table, named: Bool[np.ndarray, " rows"], spoken_for: Sequence[str], options: ReadOptions
) -> Float[np.ndarray, " rows"]:
    if not options.names_weight and table.find(options.weight_column) is None:
        message = f"There is no column 'weight' in {table.title}, so each link has a share of 1."
        others = [str(name) for i, name in enumerate(table.frame.columns) if i not in table.used]
        others = [name for name in others if fold(name) not in map(fold, spoken_for)]
        if any(others):
            table.warnings.append(
                Message(
                    "no-shares",
                    f"{message} If one of {listing(others)} holds shares, name it with weight=.",
                )
            )
        else:
            table.notes.append(Message("no-shares", message))
        return np.ones(len(table))
    column = table.role("weight", options.weight_column)
    weight = read_numbers(table, column, "Write a share as 0.5 or 50%.", percent=True)
    for fault, rows in (("missing", np.isnan(weight)), ("negative", weight < 0)):
        if np.any(rows & named):
            raise DataError(
                f"The share in column {column.name!r} is {fault} on {table.where(rows & named)}. "
                "Give each link a share from 0 to 1, or remove the link.",
                code="bad-shares",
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
    subject = f"The shares in column {options.weight_column!r} of {table.title}"
    small = named & (weight > 0) & (weight <= 1)
    if abs(typical - 100) <= 100 * ROUNDING and not np.any((totals > 0) & (totals <= 1 + ROUNDING)):
        table.warnings.append(
            Message("percentages", f"{subject} are percentages, and were divided by 100.")
        )
        return weight / 100
    if weight[named].max() > 10 and not options.scale_shares:
        mixed = f", though not on {table.where(small)}" if small.any() else ""
        raise DataError(
            f"{subject} look like percentages or counts on {table.where(named & (weight > 10))}"
            f"{mixed}. Write shares from 0 to 1 (divide percentages by 100), or give "
            "scale_shares=True (--scale-shares) to scale each student's year down to 1.",
            code="bad-shares",
        )
    return weight
