"""Columns of years: which labels mean the same year, and the order of the years in time."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxvam.annotations import Label
from jaxvam.errors import DataError, Message
from jaxvam.limits import MAX_YEARS
from jaxvam.tables.dates import main_spellings, match_dates
from jaxvam.tables.ids import Coded, as_text, read_ids, recode
from jaxvam.tables.table import Table, listing
from jaxvam.tables.times import NUMBER, Times, as_dates, possible_times, school_years

WITH_THOUSANDS_SEPARATOR = re.compile(r"1,9\d\d|2,0\d\d")  # as a spreadsheet may show a year


class Calendar(NamedTuple):
    """The years of a roster, earliest first."""

    labels: pd.Index
    times: Float[np.ndarray, " years"]  # in years; only their differences matter
    doubts: tuple[Message, ...] = ()  # warnings about the spacing


def year_key(label: Label) -> str:
    """Return the spelling by which years are matched: 1, "01" and "1.0" agree, as do K and k."""
    text = " ".join(as_text(label).casefold().split()).replace("–", "-")
    if WITH_THOUSANDS_SEPARATOR.fullmatch(text):
        return text.replace(",", "")
    return as_text(float(text.replace(",", "."))) if NUMBER.fullmatch(text) else text


def read_years(table: Table, column: pd.Series) -> Coded:
    """Return a column of years, with one label for each year. `make_calendar` orders them."""
    codes, labels = read_ids(table, column)
    # Each year may be spelt in a few ways, but thousands of labels need no closer look.
    keys = [year_key(label) for label in labels[: 10 * MAX_YEARS]]
    main, merged = np.unique(main_spellings(keys), return_inverse=True)
    if len(labels) > len(keys) or len(main) > MAX_YEARS:
        raise too_many_years(f"Column {column.name!r} of {table.title} has", labels)
    labels = labels[main]
    keys = [keys[position] for position in main]
    if table.untyped and _are_numbers(labels, keys):
        labels = pd.Index([float(key) if "." in key else int(key) for key in keys])
    return Coded(recode(codes, merged), labels)


def _are_numbers(labels: pd.Index, keys: list[str]) -> bool:
    """Return whether the labels may become numbers. 0001, for 2000-01, must keep its zeros."""
    if not all(map(NUMBER.fullmatch, keys)):
        return False
    return labels.tolist() == keys or not (school_years(keys) or as_dates(keys))


def too_many_years(subject: str, labels: Sequence[Label] | pd.Index) -> DataError:
    return DataError(
        f"{subject} {len(labels):,} different years ({listing(labels[:3], total=len(labels))}), "
        f"and the limit is {MAX_YEARS}. Check that year= names the column of years or grades, "
        "and not an ID or a test date.",
        code="bad-years",
    )


def declared_order(column: pd.Series, year_order: Sequence[Label] | None) -> Sequence[Label] | None:
    """Return the user's order of the years: `year_order=`, or that of an ordered categorical."""
    if year_order is None and isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return list(dict.fromkeys(map(year_key, column.cat.categories)))
    return year_order


def make_calendar(
    labels: Sequence[Label], column: str, order: Sequence[Label] | None, needs_spacing: bool
) -> Calendar:
    """Return the years in order, with their times, or refuse them if their order is not clear.

    Args:
        labels: One label for each year.
        column: The name of their column, for messages.
        order: The user's order of the years, if any.
        needs_spacing: Whether to warn if the order of the years is clear but their spacing is not.
    """
    if len(labels) > MAX_YEARS:
        raise too_many_years("The data and the links together have", labels)
    possible = possible_times([year_key(label) for label in labels])
    if order is not None:
        possible = _in_given_order(possible, _ranks(labels, column, order), order)
    doubts: tuple[Message, ...] = ()
    if len(possible) > 1 and len({tuple(times.argsort()) for times in possible}) == 1:
        annual = [times for times in possible if not np.any(times % 1)]
        possible = annual if len(annual) == 1 else [_evenly_spaced(possible[0])]
        if needs_spacing:
            doubts = (
                Message(
                    "ambiguous-dates",
                    f"The spacing of the dates in column {column!r} depends on whether the day or "
                    "the month comes first. The years between them are taken to be "
                    f"{listing(np.diff(np.sort(possible[0])).astype(int), MAX_YEARS)}. To settle "
                    "it, write them as in 2021-05-03, or give year_spacing= (--year-spacing).",
                ),
            )
    if len(possible) != 1:
        raise DataError(
            f"The order in time of the years in column {column!r} is not clear: "
            f"{listing(labels, MAX_YEARS)}. List them, earliest first, in year_order= "
            "(--year-order A,B,C). Spell each year in one way, and dates as in 2021-05-03.",
            code="bad-years",
        )
    (times,) = possible
    by_time = np.argsort(times)
    return Calendar(pd.Index([labels[index] for index in by_time]), times[by_time], doubts)


def _evenly_spaced(values: np.ndarray) -> Times:
    """Return the times 0, 1, 2 and so on, in the same order as the values."""
    return values.argsort().argsort().astype(float)


def match_years(
    labels: Sequence[Label] | pd.Index, known: Sequence[Label] | pd.Index
) -> Int[np.ndarray, " labels"]:
    """Return each year's position in `known`, or -1. A date matches in any spelling or type."""
    keys = [year_key(label) for label in labels]
    known_keys = [year_key(label) for label in known]
    position_of = {key: index for index, key in enumerate(known_keys)}
    positions = np.array([position_of.get(key, -1) for key in keys], np.int64)
    if np.all(positions >= 0):
        return positions
    # If one spelling of a date has matched, so have its other spellings.
    main = main_spellings(keys)
    np.maximum.at(positions, main, positions.copy())
    positions = np.where(positions < 0, positions[main], positions)
    unmatched = np.flatnonzero(positions < 0)
    unclaimed = np.setdiff1d(np.arange(len(known)), positions)
    if len(unmatched) and len(unclaimed):
        dates = match_dates([keys[i] for i in unmatched], [known_keys[i] for i in unclaimed])
        positions[unmatched] = recode(dates, unclaimed)
    return positions


def locate(years: Coded, calendar: pd.Index) -> Coded:
    """Return a column of years coded by position in the calendar, or -1 where it lacks the year."""
    return Coded(recode(years.codes, match_years(years.labels, calendar)), calendar)


def _ranks(
    labels: Sequence[Label], column: str, order: Sequence[Label]
) -> Int[np.ndarray, " years"]:
    """Return each year's position in the user's order, which must list each exactly once."""
    if len(set(map(year_key, order))) < len(order):
        raise DataError(
            f"year_order= lists a year twice: {listing(order, MAX_YEARS)}.", code="bad-years"
        )
    ranks = match_years(labels, order)
    if absent := list(itertools.compress(labels, (ranks < 0) | pd.Index(ranks).duplicated())):
        raise DataError(
            f"Column {column!r} has {listing(absent)}, which the given order of years "
            f"({listing(order, MAX_YEARS)}) lacks. List every year in year_order=.",
            code="bad-years",
        )
    return ranks


def _in_given_order(
    possible: list[Times], ranks: Int[np.ndarray, " years"], order: Sequence[Label]
) -> list[Times]:
    """Return the possible times that agree with the user's order, or else evenly spaced ones.

    The order's own labels may be clearer than the data's, as 2021-05-03 is than 5/3/2021.
    """
    from_order = possible_times([year_key(order[rank]) for rank in ranks])
    agreeing = [
        [times for times in candidates if np.array_equal(times.argsort(), ranks.argsort())]
        for candidates in (possible, from_order)
    ]
    return min(filter(None, agreeing), key=len, default=[_evenly_spaced(ranks)])
