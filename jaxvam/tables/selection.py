"""`where=`: keeping the rows that meet conditions. Values are compared, and never run as code."""

import itertools
import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxvam.errors import DataError, Message, Private
from jaxvam.options.reading import ReadOptions
from jaxvam.tables.grades import parse_grade
from jaxvam.tables.ids import UNKNOWN, as_text, distinct, texts
from jaxvam.tables.numeric import read_numbers
from jaxvam.tables.spoilt import refuse_error_cells
from jaxvam.tables.table import Table, count_of, fold, listing
from jaxvam.tables.times import NUMBER, as_dates, possible_times, school_years
from jaxvam.tables.years import match_years, year_key

Rows = Bool[np.ndarray, " rows"]
Bound = tuple[str, str]  # the operator and the limit of a comparison, such as (">=", "0.9")

SIGNED_VALUE = re.compile(r"\s*([<>]=?|!?=)\s*(.*?)\s*", re.DOTALL)
COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Condition(NamedTuple):
    """What `where=` asks of one column."""

    number: int  # its position among the conditions
    column: str
    values: tuple  # as the user gave them, each perhaps with an operator, as in "!=exempt"
    role: str | None  # "year", "grade" or "subject", if the column is one of those
    is_fitted: bool  # false for new rows, which need not have every column and value


@dataclass
class Selection:
    """A table, and for each row the number of the first condition that it failed, or -1."""

    table: Table
    failed: Int[np.ndarray, " rows"]

    def restrict(self, condition: Condition, passed: Rows) -> None:
        """Leave out the rows that have not passed, and note how many they are."""
        # Next year's rows are not in the years that a fit was held to.
        is_later_year = not condition.is_fitted and condition.role == "year" and not passed.any()
        if passed.all() or is_later_year:
            return
        self.failed[~passed & (self.failed < 0)] = condition.number
        codes, labels = distinct(self.table, self.table.column(condition.column, "")[~passed])
        values = set(texts(labels))
        if codes.min() < 0:
            values.add("")
        self.table.notes.append(
            Message(
                "left-out",
                f"where= leaves out {count_of(np.sum(~passed), 'row')} of {self.table.title} for "
                f"column {condition.column!r}",
                Private(f", which has {listing(sorted(values), 10)} there"),
                ".",
            )
        )

    def compare(self, condition: Condition, bounds: list[Bound]) -> None:
        """Leave out those of the remaining rows that are beyond any of the bounds."""
        remains = self.failed < 0
        if not remains.any():
            return
        rest = self.table.aside(remains)
        column = rest.column(condition.column, "")
        passed = np.ones(len(self.table), bool)
        for sign, limit in bounds:
            differences = _differences(rest, column, sign, limit, condition.role)
            passed[remains] &= COMPARISONS[sign](differences, 0)
        self.table.heeded |= rest.heeded
        self.restrict(condition, passed)


def select_rows(tables: Sequence[Table], options: ReadOptions, is_fitted: bool = True) -> None:
    """Drop, in place, the rows that fail `where=`, and add notes on them to their tables.

    A condition holds for each table that has its column. If the tables are to be fitted, a column
    or a value that none of them has is refused.
    """
    if not options.where:
        return
    roles = {fold(column): role for role, column in options.roles.items()}
    selections = [Selection(table, np.full(len(table), -1, np.int16)) for table in tables]
    comparisons = []
    for number, (column, values) in enumerate(options.where.items()):
        condition = Condition(number, column, values, roles.get(fold(column)), is_fitted)
        owners = [selection for selection in selections if selection.table.has(column)]
        if is_fitted and not owners:
            owners = selections[:1]  # reading its column raises the error
        passed, bounds = _match_values([owner.table for owner in owners], condition)
        for owner, rows in zip(owners, passed, strict=True):
            owner.restrict(condition, rows)
            if bounds:
                comparisons.append((owner, condition, bounds))
    # These come last, so that a cell which is no number matters only in a row that would be kept.
    for owner, condition, bounds in comparisons:
        owner.compare(condition, bounds)
    for selection in selections:
        if selection.failed.min() >= 0:
            remedy = "Give fewer conditions, or more values." if is_fitted else "Give such rows."
            raise DataError(
                f"No row of {selection.table.title} meets all the conditions of where=, on "
                f"{listing(options.where)}. {remedy}",
                code="no-rows",
            )
        if selection.failed.max() >= 0:
            selection.table.keep(pd.Categorical.from_codes(selection.failed, list(options.where)))


def _match_values(tables: list[Table], condition: Condition) -> tuple[list[Rows], list[Bound]]:
    """Return each table's rows that meet a condition's = and !=, and its remaining comparisons."""
    codes_by_table = []
    texts_by_table = []
    present: set[str] = set()
    for table in tables:
        column = table.column(condition.column, "where= names it: correct the name.")
        codes, labels = distinct(table, column)
        cells = texts(labels)
        refuse_error_cells(table, condition.column, codes, cells)
        cells.append("")  # a blank has the code -1, and so the last text
        present.update(cells[code] for code in pd.unique(codes))
        codes_by_table.append(codes)
        texts_by_table.append(cells)
    signed = [_split_sign(value, present) for value in condition.values]
    accepted = present
    for sign in ("=", "!="):
        if values := [value for its_sign, value in signed if its_sign == sign]:
            matched = _matching_texts(condition, values, present, texts_by_table)
            accepted = accepted & matched if sign == "=" else accepted - matched
            if condition.is_fitted:
                _warn_of_other_case(tables[0], condition.column, matched, present, sign)
    passed = [
        np.array([text in accepted for text in cells])[codes]
        for cells, codes in zip(texts_by_table, codes_by_table, strict=True)
    ]
    return passed, [(sign, str(limit)) for sign, limit in signed if sign in COMPARISONS]


def _split_sign(value: object, present: set[str]) -> tuple[str, object]:
    """Return a value's operator and the rest: (">=", "90") for ">=90", and ("=", "K") for "K".

    A value that is `present` in the column, such as a category called ">=90%", is no comparison.
    """
    if not isinstance(value, str) or not (parts := SIGNED_VALUE.fullmatch(value)):
        return "=", value
    categories = set(map(year_key, present))
    if year_key(value) in categories or year_key(value.partition(",")[0]) in categories:
        return "=", value
    return parts[1], parts[2]


def _matching_texts(
    condition: Condition,
    values: Sequence[object],
    present: set[str],
    texts_by_table: list[list[str]],
) -> set[str]:
    """Return the texts of a column that mean the same as any of the values."""
    # A looser spelling is tried only if the one before finds nothing: "007" is not always 7.
    spellings: list[Callable[[str], object]] = [_blank_if_unknown, year_key]
    if condition.role in ("grade", "year"):
        spellings = [_grade_key if condition.role == "grade" else year_key]
    indexes: list[dict[object, set[str]]] = []
    for spelling in spellings:
        indexes.append({})
        for text in present:
            indexes[-1].setdefault(spelling(text), set()).add(text)

    def match(value: object) -> set[str]:
        text = "" if pd.isna(value) else as_text(value)
        hits = (index.get(spell(text)) for spell, index in zip(spellings, indexes, strict=True))
        matched = next(filter(None, hits), set())
        is_year = condition.role == "year"
        if is_year or (not matched and (text.isdecimal() or as_dates([year_key(text)]))):
            for cells in texts_by_table:  # each table may spell a date in its own way
                # Only among years is a bare number a date.
                dates = [cell for cell in cells if is_year or not NUMBER.fullmatch(cell)]
                matched = matched.union(itertools.compress(dates, match_years(dates, [text]) == 0))
        if not matched and "," in text:  # this is how the command gives several values
            return set().union(*map(match, text.split(",")))
        if not matched and condition.is_fitted:
            raise DataError(
                f"where= asks for {value!r} in column {condition.column!r}, and no row has it. The "
                f"column has {listing(sorted(present), 20)}.",
                code="no-rows",
            )
        return matched

    return set().union(*map(match, values))


def _blank_if_unknown(text: str) -> str:
    return "" if text in UNKNOWN else text


def _grade_key(text: str) -> object:
    number = parse_grade(text)
    return year_key(text) if number is None else number


def _warn_of_other_case(
    table: Table, column: str, matched: set[str], present: set[str], sign: str
) -> None:
    """Warn of texts that differ from the `matched` ones only in case. `sign` is "=" or "!="."""
    folded = set(map(str.casefold, matched))
    if alike := sorted(text for text in present - matched if text.casefold() in folded):
        fate, remedy = ("leaves out", "keep them") if sign == "=" else ("keeps", "leave them out")
        table.warnings.append(
            Message(
                "where-case",
                f"where= {fate} the rows whose {column!r} differs only in case",
                Private(f": {listing(alike)}"),
                f". To {remedy}, list each spelling.",
            )
        )


def _differences(
    table: Table, column: pd.Series, sign: str, limit: str, role: str | None
) -> Float[np.ndarray, " rows"]:
    """Return how far each row's grade, year, date or number is above a limit, or NaN if blank."""
    limit_key = year_key(limit)
    is_date = limit not in UNKNOWN and not NUMBER.fullmatch(limit_key) and as_dates([limit_key])
    if role in ("grade", "year") or is_date:
        codes, labels = distinct(table, column)
        return _times_after([*texts(labels), ""], limit, role)[codes]
    if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?%?", limit, re.ASCII):
        raise DataError(
            f"where= compares column {column.name!r} with {limit!r}, which is no number or date. "
            f"Write one condition at a time, as in {column.name}{sign}0.9.",
            code="bad-option",
        )
    number = float(limit.removesuffix("%")) / (100 if limit.endswith("%") else 1)
    if column.dtype.kind == "f" and column.dtype.itemsize == 4:
        number = float(np.float32(number))  # Stata's or Parquet's 0.9 may be a little less than 0.9
    remedy = "where= compares it with a number: correct it, or leave it out with != too."
    return read_numbers(table, column, remedy, percent=True) - number


def _times_after(labels: list[str], limit: str, role: str | None) -> Float[np.ndarray, " labels"]:
    """Return how far each grade, year or date lies after the limit, or NaN for a blank."""
    keys = [None if text in UNKNOWN else year_key(text) for text in [*labels, limit]]
    known = sorted({key for key in keys if key is not None})
    time_of: dict[str, float] = {}
    if role == "grade":
        time_of = {key: number for key in known if (number := parse_grade(key)) is not None}
    elif role == "year" and (first_years := school_years(known)):  # the limit may respell one
        time_of = dict(zip(known, first_years, strict=True))
    else:
        possible = possible_times(known) if role == "year" else as_dates(known)
        if len({tuple(times.argsort()) for times in possible}) == 1:
            time_of = dict(zip(known, possible[0].tolist(), strict=True))
    if len(time_of) < len(known) or keys[-1] is None:
        unordered = [key for key in known if key not in time_of]
        raise DataError(
            f"where= compares {role or 'date'}s with {limit!r}, and the order of "
            f"{listing(unordered, 10)} is not clear. List the values to keep instead.",
            code="bad-option",
        )
    times = np.array([np.nan if key is None else time_of[key] for key in keys])
    return times[:-1] - times[-1]
