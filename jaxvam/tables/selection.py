"""`where=`: keeping the rows that hold given values. Values are compared, and never run."""

import itertools
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxvam.errors import DataError, Message, Private
from jaxvam.options.reading import ReadOptions
from jaxvam.tables.grades import parse_grade
from jaxvam.tables.ids import UNKNOWN, as_text, distinct, texts
from jaxvam.tables.spoilt import refuse_error_cells
from jaxvam.tables.table import Table, counted, fold, listing
from jaxvam.tables.times import NUMBER, as_dates
from jaxvam.tables.years import match_years, year_key

Spelling = Callable[[str], object]


def select_rows(tables: Sequence[Table], options: ReadOptions) -> None:
    """A condition holds for each of the tables that has its column."""
    kept = [np.ones(len(table), bool) for table in tables]
    for name, values in (options.where or {}).items():
        owners = [n for n, table in enumerate(tables) if table.has(name)] or [0]
        remedy = "where= names it: correct the name."
        columns = [distinct(tables[n], tables[n].column(name, remedy)) for n in owners]
        # A blank cell has the code -1, and so the last text.
        present = [[*texts(column.labels), ""] for column in columns]
        for n, spelt, column in zip(owners, present, columns, strict=True):
            refuse_error_cells(tables[n], name, column.codes, spelt[:-1])
        seen = {
            spelt[code]
            for spelt, column in zip(present, columns, strict=True)
            for code in pd.unique(column.codes)
        }
        role = {fold(column): role for role, column in options.roles.items()}.get(fold(name))
        wanted = _matching(name, cast(tuple, values), seen, present, role)
        folded = set(map(str.casefold, wanted))
        if alike := sorted(text for text in seen - wanted if text.casefold() in folded):
            tables[0].warnings.append(
                Message(
                    "where-case",
                    f"where= leaves out the rows whose {name!r} differs only in case",
                    Private(f": {listing(alike)}"),
                    ". To keep them, list each spelling.",
                )
            )
        for n, spelt, column in zip(owners, present, columns, strict=True):
            rows = np.array([text in wanted for text in spelt])[column.codes]
            kept[n] &= rows
            if not rows.all():
                tables[n].notes.append(
                    Message(
                        "left-out",
                        f"where= leaves out {counted(np.sum(~rows), 'row')} of {tables[n].title} "
                        f"for column {name!r}",
                        Private(f", which has {listing(sorted(seen - wanted), 10)} there"),
                        ".",
                    )
                )
    for table, rows in zip(tables, kept, strict=True):
        _keep(table, rows)


def _keep(table: Table, rows: Bool[np.ndarray, " rows"]) -> None:
    if not rows.any():
        raise DataError(
            f"No row of {table.title} meets all the conditions of where=. Give fewer conditions, "
            "or more values.",
            code="no-rows",
        )
    if not rows.all():
        table.keep(rows)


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
    name: str, values: Sequence[object], seen: set[str], present: list[list[str]], role: str | None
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
            return _matching(name, text.split(","), seen, present, role)
        raise DataError(
            f"where= asks for {value!r} in column {name!r}, and no row has it. The column has "
            f"{listing(sorted(seen), 20)}.",
            code="no-rows",
        )

    return set().union(*map(matches, values))
