"""`where=`: keeping the rows that meet conditions. Values are compared, and never run."""

import itertools
import operator
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxvam.errors import DataError, Message, Private
from jaxvam.options.reading import ReadOptions
from jaxvam.tables.grades import parse_grade
from jaxvam.tables.ids import UNKNOWN, as_text, distinct, texts
from jaxvam.tables.numeric import read_numbers
from jaxvam.tables.spoilt import refuse_error_cells
from jaxvam.tables.table import Table, counted, fold, listing
from jaxvam.tables.times import NUMBER, as_dates, possible_times, school_years
from jaxvam.tables.years import match_years, year_key

Spelling = Callable[[str], object]
Rows = Bool[np.ndarray, " rows"]

SIGNED = re.compile(r"\s*([<>]=?|!?=)\s*(.*?)\s*", re.DOTALL)
ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def select_rows(tables: Sequence[Table], options: ReadOptions, is_fitted: bool = True) -> None:
    """A condition holds for each of the tables that has its column.

    Unless they are to be fitted, they need not have every column and value.
    """
    conditions = options.where or {}
    failed = [np.full(len(table) * bool(conditions), -1, np.int16) for table in tables]
    names = list(conditions)

    def leave_out(n: int, place: int, kept: Rows) -> None:
        table, name = tables[n], names[place]
        # Next year's rows are not in the years that a fit was held to.
        if kept.all() or not (is_fitted or kept.any() or roles.get(fold(name)) != "year"):
            return
        failed[n][~kept & (failed[n] < 0)] = place
        codes, labels = distinct(table, table.column(name, "")[~kept])
        others = sorted({*texts(labels), *[""] * bool(codes.min() < 0)})
        table.notes.append(
            Message(
                "left-out",
                f"where= leaves out {counted(np.sum(~kept), 'row')} of {table.title} for column "
                f"{name!r}",
                Private(f", which has {listing(others, 10)} there"),
                ".",
            )
        )

    roles, comparisons = {fold(column): role for role, column in options.roles.items()}, []
    for place, (name, values) in enumerate(conditions.items()):
        owners = [n for n, table in enumerate(tables) if table.has(name)] or [0] * is_fitted
        role = roles.get(fold(name))
        found, bounds = _meeting([tables[n] for n in owners], name, values, role, is_fitted)
        for n, rows in zip(owners, found, strict=True):
            leave_out(n, place, rows)
            comparisons += [(n, place, bounds)] * bool(bounds)
    # Last, so that a cell which is no number matters only in a row that would be kept.
    for n, place, bounds in comparisons:
        name, rows = names[place], np.ones(len(tables[n]), bool)
        rest = tables[n].aside(standing := failed[n] < 0)
        rows[standing] = _within(rest, rest.column(name, ""), bounds, roles.get(fold(name)))
        tables[n].heeded |= rest.heeded
        leave_out(n, place, rows)
    for table, codes in zip(tables, failed, strict=True):
        if conditions and codes.min() >= 0:
            remedy = "Give fewer conditions, or more values." if is_fitted else "Give such rows."
            raise DataError(
                f"No row of {table.title} meets all the conditions of where=, on "
                f"{listing(conditions)}. {remedy}",
                code="no-rows",
            )
        if codes.max(initial=-1) >= 0:
            table.keep(pd.Categorical.from_codes(codes, list(conditions)))


def _meeting(
    tables: list[Table], name: str, values: tuple, role: str | None, is_fitted: bool
) -> tuple[list[Rows], list[tuple[str, str]]]:
    """The rows that have any of the plain values; and the comparisons, which are still to make."""
    cells = [table.column(name, "where= names it: correct the name.") for table in tables]
    columns = [distinct(table, column) for table, column in zip(tables, cells, strict=True)]
    # A blank cell has the code -1, and so the last text.
    present = [[*texts(column.labels), ""] for column in columns]
    seen: set[str] = set()
    for table, spelt, column in zip(tables, present, columns, strict=True):
        refuse_error_cells(table, name, column.codes, spelt[:-1])
        seen.update(spelt[code] for code in pd.unique(column.codes))
    signed = [_with_sign(value, seen) for value in values]
    wanted = seen
    for sign in ("=", "!="):
        if own := [value for each, value in signed if each == sign]:
            found = _matching(name, own, seen, present, role, is_fitted)
            wanted = wanted & found if sign == "=" else wanted - found
            if is_fitted:
                tables[0].warnings += _of_other_case(name, found, seen, sign)
    kept = [
        np.array([text in wanted for text in spelt])[column.codes]
        for spelt, column in zip(present, columns, strict=True)
    ]
    return kept, [(sign, str(bound)) for sign, bound in signed if sign in ORDERS]


def _within(
    table: Table, column: pd.Series, bounds: list[tuple[str, str]], role: str | None
) -> Rows:
    (codes, labels), rows = distinct(table, column), np.ones(len(table), bool)
    for sign, bound in bounds if len(table) else ():
        if (ranks := _ranks([*texts(labels), ""], bound, role)) is not None:
            rows &= ORDERS[sign](ranks[codes], 0)
        else:
            rows &= ORDERS[sign](*_as_numbers(table, column, sign, bound))
    return rows


def _with_sign(value: object, seen: set[str]) -> tuple[str, object]:
    """A category may be called ">=90%", and is then no comparison."""
    if not isinstance(value, str) or not (found := SIGNED.fullmatch(value)):
        return "=", value
    keys = set(map(year_key, seen))
    is_named = any(year_key(each) in keys for each in (value, value.partition(",")[0]))
    return ("=", value) if is_named else (found[1], found[2])


def _of_other_case(name: str, found: set[str], seen: set[str], sign: str) -> list[Message]:
    folded = set(map(str.casefold, found))
    if not (alike := sorted(text for text in seen - found if text.casefold() in folded)):
        return []
    fate, remedy = ("leaves out", "keep them") if sign == "=" else ("keeps", "leave them out")
    return [
        Message(
            "where-case",
            f"where= {fate} the rows whose {name!r} differs only in case",
            Private(f": {listing(alike)}"),
            f". To {remedy}, list each spelling.",
        )
    ]


def _ranks(spelt: list[str], bound: str, role: str | None) -> np.ndarray | None:
    """How far each grade, year or date lies after the bound; NaN for a blank. None for numbers."""
    keys = [None if text in UNKNOWN else year_key(text) for text in [*spelt, bound]]
    known = sorted({key for key in keys if key is not None})
    if role == "grade":
        times = {key: number for key in known if (number := parse_grade(key)) is not None}
    elif role == "year" or (keys[-1] and not NUMBER.fullmatch(keys[-1]) and as_dates([keys[-1]])):
        told = possible_times(known) if role == "year" else as_dates(known)
        if role == "year" and (starts := school_years(known)):  # the bound may respell one
            told = [np.array(starts)]
        is_clear = len({tuple(each.argsort()) for each in told}) == 1
        times = dict(zip(known, told[0].tolist(), strict=True)) if is_clear else {}
    else:
        return None
    if len(times) < len(known) or keys[-1] is None:
        unknown = [key for key in known if key not in times]
        raise DataError(
            f"where= compares {role or 'date'}s with {bound!r}, and the order of "
            f"{listing(unknown, 10)} is not clear. List the values to keep instead.",
            code="bad-option",
        )
    found = np.array([np.nan if key is None else times[key] for key in keys])
    return found[:-1] - found[-1]


def _as_numbers(table: Table, column: pd.Series, sign: str, bound: str) -> tuple[np.ndarray, float]:
    if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?%?", bound, re.ASCII):
        raise DataError(
            f"where= compares column {column.name!r} with {bound!r}, which is no number or date. "
            f"Write one condition at a time, as in {column.name}{sign}0.9.",
            code="bad-option",
        )
    remedy = "where= compares it with a number: correct it, or leave it out with != too."
    limit = float(bound.removesuffix("%")) / (100 if bound.endswith("%") else 1)
    values = read_numbers(table, column, remedy, percent=True)
    # Stata and Parquet may hold 0.9 as a float32, which is a little less.
    is_narrow = column.dtype.kind == "f" and column.dtype.itemsize == 4
    return values, float(np.float32(limit)) if is_narrow else limit


def _spellings(role: str | None) -> list[Spelling]:
    """Ways to compare, each tried only if the one before finds nothing: "007" is not always 7."""

    def exact(text: str) -> str:
        return "" if text in UNKNOWN else text

    def as_grade(text: str) -> object:
        return year_key(text) if (number := parse_grade(text)) is None else number

    own: dict[str | None, list[Spelling]] = {"grade": [as_grade], "year": [year_key]}
    return own.get(role, [exact, year_key])


def _same_date(text: str, spelt: list[str], role: str | None) -> set[str]:
    """Only among years is a bare number a date."""
    spelt = [each for each in spelt if role == "year" or not NUMBER.fullmatch(each)]
    return set(itertools.compress(spelt, match_years(spelt, [text]) == 0))


def _matching(
    name: str,
    values: Sequence[object],
    seen: set[str],
    present: list[list[str]],
    role: str | None,
    must_occur: bool,
) -> set[str]:
    """`present` has the texts of each table, since each may spell a date in its own way."""
    ways = _spellings(role)
    indexes: list[dict[object, set[str]]] = [{} for _ in ways]
    for way, index in zip(ways, indexes, strict=True):
        for each in seen:
            index.setdefault(way(each), set()).add(each)

    def matches(value: object) -> set[str]:
        text = "" if pd.isna(value) else as_text(value)
        hits = (index.get(way(text)) for way, index in zip(ways, indexes, strict=True))
        found = next(filter(None, hits), set())
        if role == "year" or (not found and (text.isdecimal() or as_dates([year_key(text)]))):
            found = found.union(*(_same_date(text, spelt, role) for spelt in present))
        if found:
            return found
        if "," in text:  # as the command gives several
            return _matching(name, text.split(","), seen, present, role, must_occur)
        if not must_occur:
            return found
        raise DataError(
            f"where= asks for {value!r} in column {name!r}, and no row has it. The column has "
            f"{listing(sorted(seen), 20)}.",
            code="no-rows",
        )

    return set().union(*map(matches, values))
