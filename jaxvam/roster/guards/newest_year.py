"""Guards of the newest year, whose ratings are the ones that get published.

A few stray scores must not become that year, and `where=` must not drop it by accident.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxvam.errors import DataError, Message, Private
from jaxvam.options.overruling import is_mended
from jaxvam.options.reading import ReadOptions
from jaxvam.roster.keys import RowCodes, RowMask, has_years
from jaxvam.roster.roster import STRAY_SHARE
from jaxvam.roster.unused import read_labels
from jaxvam.tables.ids import Coded, in_use
from jaxvam.tables.numeric import read_any_numbers
from jaxvam.tables.selection import select_rows
from jaxvam.tables.table import Table, count_of, fold, listing
from jaxvam.tables.years import declared_order, locate, make_calendar

UNUSUAL = 5  # times its earlier share, for a value that takes the place of those that are kept


def find_strays(
    table: Table, year: Coded, test: RowCodes, is_scored: RowMask, options: ReadOptions
) -> RowMask:
    """Return the rows to leave out: scores that follow the last year with tests, and are few.

    `test` has a number for each row's test. A year with one whole test is no stray one.
    """
    is_stray = np.zeros(len(table), bool)
    counts = np.bincount(year.codes[is_scored])
    if np.all((counts == 0) | (counts > STRAY_SHARE * counts.max())):
        return is_stray
    year = _in_time_order(table, year, is_scored, options)
    counts = np.bincount(year.codes[is_scored])
    is_stray = is_scored & (year.codes > np.flatnonzero(counts > STRAY_SHARE * counts.max())[-1])
    sizes = np.bincount(test[is_scored])
    if not is_stray.any() or 2 * sizes[test[is_stray]].max() > np.median(sizes[test[is_scored]]):
        return np.zeros(len(table), bool)
    finding = Message(
        "stray-scores",
        f"The year {listing(year.labels[in_use(year, is_stray)])} has only "
        f"{count_of(is_stray.sum(), 'score')}",
        Private(f" ({table.where(is_stray)})"),
        ", too few to be the last year with tests.",
    )
    mend = "Those rows are left out. If they are misdated, correct their year."
    return is_stray & is_mended(finding, mend, options.accept, table.warnings)


def _in_time_order(table: Table, year: Coded, rows: RowMask, options: ReadOptions) -> Coded:
    """Return the years coded in time order, among those that these rows have."""
    column = options.roles["year"]
    order = declared_order(table.role("year", column), options.year_order)
    labels = year.labels[in_use(year, rows)].tolist()
    return locate(year, make_calendar(labels, column, order, False).labels)


def lost_to_where(table: Table, score: str | None, options: ReadOptions) -> Iterator[Message]:
    """Tell if `where=` leaves out much of the newest year, for a value that used to be rare.

    That is what happens when an export starts to write "Yes" for "Y". A condition on the years or
    the grades is taken to be meant.
    """
    if table.whole is None or not has_years(table, options):
        return
    assert table.kept is not None and table.left_by is not None
    whole = replace(table.whole, notes=[], warnings=[], used=set())
    written = read_labels(whole, options.year)
    is_wanted = (written.codes >= 0) & _in_chosen_years_and_grades(whole, options)
    if score is not None:
        is_wanted &= np.isfinite(read_any_numbers(whole, score)) | table.kept
    try:
        year = _in_time_order(whole, Coded(written.codes, written.categories), is_wanted, options)
    except DataError:  # the rows that were left out may have anything for a year
        return
    counts = np.bincount(year.codes[is_wanted], minlength=1)
    newest = (counts > STRAY_SHARE * counts.max()).cumsum().argmax()
    is_newest, is_earlier = is_wanted & (year.codes == newest), is_wanted & (year.codes < newest)
    if not table.kept[is_earlier].any():
        return
    usual = table.kept[is_earlier].mean()
    lost = 1 - table.kept[is_newest].mean() / usual
    failed = np.full(len(whole), -1)
    failed[~table.kept] = table.left_by.codes
    for number, column in enumerate(table.left_by.categories if lost > STRAY_SHARE else ()):
        is_left_out = is_newest & (failed == number)
        if not is_left_out.any():
            continue
        values = pd.Series(read_labels(whole, column)).astype(object).fillna("")
        now = values[is_left_out].value_counts() / is_newest.sum()
        before = values[is_earlier].value_counts(normalize=True).reindex(now.index, fill_value=0)
        if lost > 0.5:
            unusual = now[now > UNUSUAL * before]
        else:  # a new school may well be left out, and so may a few more invalid scores
            unusual = now[(before == 0) & (fold(column) not in map(fold, options.groupings))]
        if unusual.sum() > lost * usual / 2:
            part = "nothing" if lost == 1 else f"only {1 - lost:.0%} of the usual share"
            yield Message(
                "where-drops-year",
                f"The condition of where= on column {column!r} leaves {part} of "
                f"{year.labels[newest]}, the newest year",
                Private(f", which has {listing(unusual.index)} there"),
                ". The latest ratings would be incomplete, or of an earlier year. List every "
                "spelling of the values to keep, or leave that year out with where= too.",
            )
            return


def _in_chosen_years_and_grades(whole: Table, options: ReadOptions) -> RowMask:
    """Tell which rows meet the conditions of `where=` on the year and the grade."""
    columns = [fold(column) for column in (options.year, options.grade) if column]
    conditions = {name: values for name, values in options.where.items() if fold(name) in columns}
    chosen = replace(whole)
    with contextlib.suppress(DataError):
        select_rows([chosen], replace(options, where=conditions))
    return np.ones(len(whole), bool) if chosen.kept is None else chosen.kept
