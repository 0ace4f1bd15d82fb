"""Year labels, their order in time, and their spacing."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxvam.annotations import Label
from jaxvam.errors import DataError
from jaxvam.limits import MAX_YEARS
from jaxvam.tables.ids import Coded, as_text, read_ids, recode
from jaxvam.tables.table import Table, listing

NUMBER = re.compile(r"[+-]?\d{1,18}([.,]\d+)?", re.ASCII)
SCHOOL_YEAR = re.compile(r"(?:[a-z]y ?)?(\d{4}|\d\d) ?[-–—/_]? ?(\d{4}|\d\d)", re.ASCII)
NUMBERED = re.compile(r"(\D*)(\d{1,9})(?:st|nd|rd|th)?(\D*)", re.ASCII)
GRADE_WORD = re.compile(r"^(grade|gr|g)[ ._]*(?=[\dkp])| grade$")
EARLY_GRADES = dict.fromkeys(["pk", "pre-k", "prek", "pre-kindergarten"], -1) | dict.fromkeys(
    ["k", "kg", "kn", "0k", "kindergarten"], 0
)


class Calendar(NamedTuple):
    labels: pd.Index
    times: Float[np.ndarray, " years"]


def year_key(label: Label) -> str:
    """The spelling by which years are matched: 1, "01" and "1.0" agree, as do "K" and "k"."""
    text = " ".join(as_text(label).casefold().split()).replace("–", "-")
    return as_text(float(text.replace(",", "."))) if NUMBER.fullmatch(text) else text


def read_years(table: Table, column: pd.Series) -> Coded:
    """Codes into the distinct years, which are not yet in time order."""
    codes, labels = read_ids(table, column)
    # Each year may be spelt in a few ways, but thousands of labels need no closer look.
    keys = [year_key(label) for label in labels[: 10 * MAX_YEARS]]
    if len(labels) > len(keys) or len(set(keys)) > MAX_YEARS:
        raise too_many_years(f"Column {column.name!r} of {table.title} has", labels)
    merged, distinct_keys = pd.factorize(np.array(keys, dtype=object))
    labels = labels[np.unique(merged, return_index=True)[1]]
    if table.untyped and all(NUMBER.fullmatch(key) for key in distinct_keys):
        labels = pd.Index([float(key) if "." in key else int(key) for key in distinct_keys])
    return Coded(recode(codes, merged), labels)


def too_many_years(subject: str, labels: Sequence[Label] | pd.Index) -> DataError:
    return DataError(
        f"{subject} {len(labels):,} different years ({listing(labels[:3], total=len(labels))}), "
        f"and the limit is {MAX_YEARS}. Check that year= names the column of years or grades, "
        "and not an ID or a test date."
    )


def declared_order(column: pd.Series, year_order: Sequence[Label] | None) -> Sequence[Label] | None:
    if year_order is None and isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return list(dict.fromkeys(map(year_key, column.cat.categories)))
    return year_order


def make_calendar(labels: Sequence[Label], column: str, order: Sequence[Label] | None) -> Calendar:
    if len(labels) > MAX_YEARS:
        raise too_many_years("The data and the links together have", labels)
    keys = [year_key(label) for label in labels]
    times = _times(keys)
    if order is not None:
        ranks = _ranks(labels, column, order)
        if times is None or not np.array_equal(np.argsort(times), np.argsort(ranks)):
            times = np.argsort(np.argsort(ranks)).astype(float)
    if times is None:
        raise DataError(
            f"The order in time of the years in column {column!r} is not clear: "
            f"{listing(labels, MAX_YEARS)}. List them, earliest first, in year_order= "
            "(--year-order A,B,C). If two are the same year, spell them alike."
        )
    sequence = np.argsort(times)
    return Calendar(pd.Index([labels[index] for index in sequence]), times[sequence])


def locate(years: Coded, calendar: pd.Index) -> Coded:
    """The same rows, coded by position in the calendar; -1 where it lacks the year."""
    position = {year_key(label): index for index, label in enumerate(calendar)}
    found = np.array([position.get(year_key(label), -1) for label in years.labels])
    return Coded(recode(years.codes, found), calendar)


def _ranks(labels: Sequence[Label], column: str, order: Sequence[Label]) -> list[int]:
    listed = [year_key(label) for label in order]
    if len(set(listed)) < len(listed):
        raise DataError(f"year_order= lists a year twice: {listing(order, MAX_YEARS)}.")
    if absent := [label for label in labels if year_key(label) not in listed]:
        raise DataError(
            f"Column {column!r} has {listing(absent)}, which the given order of years "
            f"({listing(order, MAX_YEARS)}) lacks. List every year in year_order=."
        )
    return [listed.index(year_key(label)) for label in labels]


def _times(keys: list[str]) -> Float[np.ndarray, " years"] | None:
    """The time of each label, if all are of one kind that tells it."""
    if len(keys) == 1 and not NUMBER.fullmatch(keys[0]):
        return np.zeros(1)
    for reading in (_school_years, _numbers, _grades, numbered, _dates):
        times = reading(keys)
        if times is not None:
            # 98, 99, 00 may cross a century.
            wraps = min(times) >= 0 and max(times) < 100 and np.any(np.diff(sorted(times)) > 60)
            return None if wraps or len(set(times)) < len(keys) else np.array(times, float)
    return None


def _school_years(keys: list[str]) -> list[float] | None:
    """2018-19, 2018/2019, SY18-19 and 201819, by the year in which they begin."""
    starts: list[float] = []
    for key in keys:
        found = SCHOOL_YEAR.fullmatch(key)
        if not found or (int(found[2]) - int(found[1])) % 100 != 1:
            return None
        starts.append(int(found[1]))
    mixed = min(starts) < 100 <= max(starts)
    return None if mixed or (len(keys) == 1 and len(keys[0]) == 4) else starts


def _numbers(keys: list[str]) -> list[float] | None:
    return [float(key) for key in keys] if all(map(NUMBER.fullmatch, keys)) else None


def grade_number(key: str) -> int | None:
    """3 for "3rd" or "grade 3", 0 for "k". `key` is a `year_key`."""
    bare = GRADE_WORD.sub("", key)
    number = re.fullmatch(r"(0?\d|1[0-3])(st|nd|rd|th)?", bare, re.ASCII)
    return int(number[1]) if number else EARLY_GRADES.get(bare)


def _grades(keys: list[str]) -> list[float] | None:
    grades: list[float] = [grade for key in keys if (grade := grade_number(key)) is not None]
    return grades if len(grades) == len(keys) else None


def numbered(keys: list[str]) -> list[float] | None:
    """The same words around one number: "wave 2", "Spring 2019"."""
    parts = [found for key in keys if (found := NUMBERED.fullmatch(key))]
    if len(parts) < len(keys) or len({(found[1], found[3]) for found in parts}) > 1:
        return None
    # In "t-2, t-1" the hyphen may be a minus sign.
    return None if parts[0][1] in ("t-", "t -") else [int(found[2]) for found in parts]


def _dates(keys: list[str]) -> list[float] | None:
    """ISO dates, in years from the first; whole years if they are about that far apart."""
    try:
        days = np.array([datetime.datetime.fromisoformat(key).toordinal() for key in keys])
    except ValueError:
        return None
    years = (days - days.min()) / 365.25
    whole = years.round()
    annual = np.all(abs(years - whole) < 0.2) and len(set(whole)) == len(keys)
    return list(whole if annual else years)
