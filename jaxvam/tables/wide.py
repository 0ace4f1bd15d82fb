"""Tables with a row per student, and a score and a teacher column per year."""

import contextlib
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxvam.annotations import Label, Source
from jaxvam.errors import DataError, warn
from jaxvam.options.reading import ReadOptions
from jaxvam.tables.dates import main_spellings
from jaxvam.tables.file_options import check_file_options
from jaxvam.tables.ids import read_ids
from jaxvam.tables.numeric import read_numbers
from jaxvam.tables.sources import load_table
from jaxvam.tables.table import Table, listing
from jaxvam.tables.years import match_years, year_key

Columns = str | Mapping[Label, str]  # a pattern such as "math_{year}", or each year's column


def from_wide(
    data: Source,
    *,
    score: Columns = "y_{year}",
    teacher: Columns | None = "teacher_{year}",
    student: str = "student",
    varying: Mapping[str, Columns] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Turn a table with a row per student into one with a row per student and year.

    Args:
        data: A pandas or Polars frame, or the path of any file that `jaxvam.fit` reads.
        score: A pattern for the score columns, such as "math_{year}", or {year: column}.
        teacher: The same for the teacher columns; None if teachers will come from `links=`.
        student: The column of student IDs.
        varying: Further columns that change by year, such as {"school": "school_{year}"}.
        encoding, decimal, sheet: As in `jaxvam.fit`.

    Returns:
        A frame with the columns student, year, teacher and y, those of `varying`, and all
        other columns repeated for each year. A year may lack a score or a teacher column.
    """
    options = ReadOptions(encoding=encoding, decimal=decimal, sheet=sheet)
    specifications = {"teacher": teacher, "y": score} if teacher is not None else {"y": score}
    if clash := {"student", "year", "teacher", "y"}.intersection(varying or ()):
        raise DataError(
            f"varying= cannot make the column {listing(clash)}. Choose another name.",
            code="bad-option",
        )
    specifications |= varying or {}
    table = load_table(data, "data", [student], options)
    students = _read_ids(table, table.role("student", student))
    yearly = {name: _year_columns(table, name, columns) for name, columns in specifications.items()}
    years: list[Label] = []
    for columns in yearly.values():
        years = _with_years(years, list(columns))
    if teacher is not None and match_years(list(yearly["y"]), list(yearly["teacher"])).max() < 0:
        raise DataError(
            f"The score columns are for the years {listing(yearly['y'])}, and the teacher columns "
            f"for {listing(yearly['teacher'])}. Make score= and teacher= name the years alike.",
            code="bad-columns",
        )

    long = {"student": _stack([students] * len(years))}
    long["year"] = pd.Series(years).repeat(len(table)).reset_index(drop=True)
    for name, columns in yearly.items():
        read = {"y": _read_scores, "teacher": _read_ids}.get(name, _read_other)
        parts = [read(table, column) for column in columns.values()]
        places = match_years(years, list(columns))
        long[name] = _stack([parts[n] if n >= 0 else _blank(parts[0]) for n in places])
    for position, header in enumerate(table.frame.columns):
        if position not in table.used and header != "":
            if header in long:
                raise DataError(
                    f"The long table gets a column {header!r}, but {table.title} has one already. "
                    "Rename it.",
                    code="bad-columns",
                )
            long[header] = _stack([_read_other(table, table.frame.iloc[:, position])] * len(years))
    by_student = np.arange(len(years) * len(table)).reshape(len(years), -1).T.ravel()
    check_file_options([table], options)
    for message in table.warnings:
        warn(message)
    return pd.DataFrame(long).iloc[by_student].reset_index(drop=True)


def _year_columns(table: Table, name: str, columns: Columns) -> dict[Label, pd.Series]:
    """Return each year's column of the wide table, for the long table's column `name`."""
    argument = {"y": "score", "teacher": "teacher"}.get(name, f"varying[{name!r}]")
    if isinstance(columns, str) and columns.count("{year}") == 1:
        exact = "(.+)".join(map(re.escape, columns.split("{year}")))
        headers = [str(header) for header in table.frame.columns]
        matches = _matching(exact, headers) or _matching(re.sub(r"_|\\ ", "[_ ]", exact), headers)
        if not matches:
            raise DataError(
                f"No column of {table.title} matches {argument}={columns!r}; it has "
                f"{listing(headers, 20)}. Correct the pattern, or give {{year: column}}.",
                code="missing-column",
            )
        are_numbers = all(match[1].isdecimal() for match in matches)
        pairs = [(int(match[1]) if are_numbers else match[1], match.string) for match in matches]
    elif isinstance(columns, Mapping) and columns:
        pairs = list(columns.items())
    else:
        raise DataError(
            f'{argument}={columns!r} must be a pattern such as "{name}_{{year}}", or a dict '
            "from each year to its column.",
            code="bad-option",
        )
    if len(set(main_spellings([year_key(year) for year, _ in pairs]))) < len(pairs):
        listed = listing((header for _, header in pairs), 20)
        raise DataError(
            f"Two of the columns {listed} are for the same year. Remove one.", code="bad-columns"
        )
    return {year: table.column(header, f"Correct {argument}=.") for year, header in pairs}


def _matching(pattern: str, headers: list[str]) -> list[re.Match[str]]:
    return [match for header in headers if (match := re.fullmatch(pattern, header.strip(), re.I))]


def _with_years(known: list[Label], years: list[Label]) -> list[Label]:
    """Return `years`, each spelt as in `known` if it is there, and then the rest of `known`."""
    places = match_years(years, known)
    shared = [known[n] if n >= 0 else year for year, n in zip(years, places, strict=True)]
    return list(dict.fromkeys(shared + known))


def _read_scores(table: Table, column: pd.Series) -> pd.Series:
    return pd.Series(read_numbers(table, column))


def _read_ids(table: Table, column: pd.Series) -> pd.Series:
    codes, labels = read_ids(table, column)  # a rounded ID must be refused before it is stacked
    if not table.untyped:
        return column
    return pd.Series(np.append(labels.to_numpy(object), [None])[codes], dtype=object)


def _read_other(table: Table, column: pd.Series) -> pd.Series:
    """Return a column as it is, unless it has numbers that only `decimal=` tells how to read."""
    marks = {".": ",", ",": "[.,]"}.get(table.decimal or "")
    if marks and column.dtype.kind == "O" and column.astype(str).str.contains(marks).any():
        with contextlib.suppress(DataError):  # it holds words
            return _read_scores(table, column)
    return column.astype(object) if table.untyped else column


def _blank(like: pd.Series) -> pd.Series:
    """Return a column of missing values, in a type that does not turn integer IDs into floats."""
    return pd.Series([None] * len(like), dtype=float if like.dtype.kind == "f" else object)


def _stack(parts: list[pd.Series]) -> pd.Series:
    if len({str(part.dtype) for part in parts}) > 1:
        parts = [part.astype(object) for part in parts]
    return pd.concat(parts, ignore_index=True)
