"""Columns of grades, as districts type them. Each grade gets a number: K is 0, and PK is -1."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxvam.annotations import Label
from jaxvam.errors import DataError
from jaxvam.limits import MAX_YEARS
from jaxvam.tables.ids import Coded, read_ids, recode, restrict
from jaxvam.tables.table import Table, listing
from jaxvam.tables.times import NUMBER, grade_number, numbered
from jaxvam.tables.years import declared_order, year_key

LOWEST, HIGHEST = -3, 20  # beyond these a number is a code, such as 99 for "ungraded"
# Ed-Fi writes a grade after its namespace, and SGP a term after the grade: 3.3 is its spring.
DECORATED = re.compile(r"^\w+://[^#]*#|^(\d{1,2}|k)\.[1-4]$", re.ASCII)
ORDINALS = "first second third fourth fifth sixth seventh eighth ninth tenth eleventh twelfth"
CARDINALS = "one two three four five six seven eight nine ten eleven twelve"
HIGH_SCHOOL = "freshman sophomore junior senior"
IN_WORDS = {
    **dict.fromkeys(["p k", "pre k", "prekindergarten", "pre kindergarten"], -1),
    "preschool/prekindergarten": -1,
    **dict.fromkeys(["tk", "transitional kindergarten", "transitionalkindergarten"], -1),
    **dict.fromkeys(["kinder", "kf", "kh"], 0),  # KF is a full day, and KH a half day
    **{word: number for number, word in enumerate(ORDINALS.split(), 1)},
    **{word: number for number, word in enumerate(CARDINALS.split(), 1)},
    **{word: number for number, word in enumerate(HIGH_SCHOOL.split(), 9)},
}
END_OF_COURSE = ("eoct", "eoc", "end of course", "end-of-course")  # a test that is of no grade


class Grades(NamedTuple):
    """A column of grades: the distinct grades, and the position of each row's among them."""

    codes: Int[np.ndarray, " rows"]  # -1 where blank
    labels: pd.Index  # lowest first
    numbers: Int[np.ndarray, " grades"]  # K is 0

    @property
    def coded(self) -> Coded:
        return Coded(self.codes, self.labels)


def parse_grade(label: Label) -> int | None:
    """Return the number of a grade in any known spelling, or None."""
    key = DECORATED.sub(r"\1", year_key(label))
    if re.fullmatch(r"-?\d{1,2}", key, re.ASCII):
        return int(key) if LOWEST <= int(key) <= HIGHEST else None
    if key.startswith("-"):
        return None
    spaced = " ".join(re.sub(r"[-:_]|\.$", " ", key).split())
    for spelling in (key, spaced):
        if (number := grade_number(spelling)) is not None:
            return number
    return IN_WORDS.get(re.sub(r"^(grade|gr|year) | grade$", "", spaced))


def parse_grades(labels: pd.Index) -> list[int | None]:
    """Return the number of each grade, or None for one that cannot be read.

    Unknown spellings are read if all have the same words around a number, as "Klasse 3" has.
    """
    numbers = [parse_grade(label) for label in labels.tolist()]
    others = [year_key(label) for label, n in zip(labels, numbers, strict=True) if n is None]
    if not others or any(number is not None and number > 0 for number in numbers):
        return numbers
    worded = numbered(others)
    if worded is None or max(worded) > HIGHEST or others[0].lstrip("-").isdigit():
        return numbers
    if len(others) < len(numbers) and parse_grade(others[0].rstrip("0123456789 -")) is not None:
        return numbers  # beside K, the number in PK3 or K4 is an age
    return [int(worded.pop(0)) if number is None else number for number in numbers]


def _as_declared(keys: list[str], order: list[Label]) -> list[int | None]:
    """Return grades' numbers, taking the categories of an ordered column for successive grades.

    The order is not used if it contradicts the known grades among them, or if one category looks
    like a code: a bare number, or a word after the last known grade.
    """
    known = [parse_grade(key) for key in keys]
    places = [order.index(key) for key in keys]
    offsets = {n - place for n, place in zip(known, places, strict=True) if n is not None}
    if not offsets:
        return [*places]
    has_code = known[places.index(max(places))] is None or any(
        n is None and NUMBER.fullmatch(key) for n, key in zip(known, keys, strict=True)
    )
    return known if has_code or len(offsets) > 1 else [place + min(offsets) for place in places]


def grade_label(number: int) -> Label:
    return {-1: "PK", 0: "K"}.get(number, number)


def read_grades_and_courses(
    table: Table, column: pd.Series
) -> tuple[Grades, Bool[np.ndarray, " rows"]]:
    """Return a column of grades, and which rows have "EOCT" in place of one, as in SGP's files."""
    written = read_ids(table, column)
    is_course = np.array([year_key(label) in END_OF_COURSE for label in written.labels], bool)
    grades = _as_grades(table, column, restrict(written, ~is_course))
    if is_course.any() and all(str(label).isdigit() for label in grades.labels):
        grades = grades._replace(labels=pd.Index(grades.numbers))
    return grades, np.append(is_course, False)[written.codes]


def read_grades(table: Table, column: pd.Series) -> Grades:
    """Return a column of grades, with one label for each grade, or refuse what is no grade."""
    return _as_grades(table, column, read_ids(table, column))


def _as_grades(table: Table, column: pd.Series, written: Coded) -> Grades:
    codes, labels = written
    if len(labels) > 10 * MAX_YEARS:
        raise DataError(
            f"Column {column.name!r} of {table.title} has {len(labels):,} different grades. Check "
            "that grade= names the column of grades in school, and not an ID or a mark.",
            code="bad-grades",
        )
    parsed = parse_grades(labels)
    order = declared_order(column, None)
    if None in parsed and order is not None:
        parsed = _as_declared([year_key(label) for label in labels], list(order))
    if None in parsed:
        unread = np.array([number is None for number in parsed])
        remedy = "Write it as a number, K or PK"
        if not unread.all():
            example = {column.name: labels[~unread][:3].tolist()}
            remedy += f"; or list the grades to keep, as in where={example!r} (--where)"
        raise DataError(
            f"Column {column.name!r} has the grade {listing(labels[unread])} on "
            f"{table.where(np.append(unread, False)[codes])}, which cannot be ordered among the "
            f"others. {remedy}.",
            code="bad-grades",
        )
    numbers, first, merged = np.unique(
        np.array(parsed, int), return_index=True, return_inverse=True
    )
    keys = [year_key(label) for label in labels.tolist()]
    if all(key.lstrip("-").isdigit() for key in keys) and table.untyped:
        labels = pd.Index(numbers)
    elif len(numbers) < len(labels):  # a grade is spelt in several ways
        labels = pd.Index([grade_label(number) for number in numbers.tolist()])
    else:
        labels = labels[first]
    return Grades(recode(codes, merged), labels, numbers)
