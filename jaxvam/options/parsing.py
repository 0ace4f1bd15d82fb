"""Turns the values that users give for reading options into one plain form each.

The command gives text where Python gives lists and mappings, so most options take both.
"""

import contextlib
import itertools
import math
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from numbers import Real
from typing import Any

from jaxvam.annotations import Label
from jaxvam.errors import DataError
from jaxvam.options.overruling import accepted_codes

Columns = str | Sequence[str]  # the column of an ID, or the several that make it up


def bad_option(argument: str, value: object, wanted: str) -> DataError:
    """Return the refusal of an argument's value. `wanted` says what to give in its place."""
    return DataError(f"{argument}={value!r} is not valid. Use {wanted}.", code="bad-option")


def column_names(argument: str, value: object) -> tuple[str, ...]:
    """Return one name or a list of names as a tuple. `argument` is the keyword, for messages."""
    if isinstance(value, str):
        return (value,)
    if not isinstance(value, Iterable):
        raise bad_option(argument, value, "a list of column names")
    names = tuple(value)
    if repeated := [name for name in names if names.count(name) > 1]:
        raise bad_option(argument, value, f"the column {repeated[0]!r} once, and not twice")
    return names


def id_columns(argument: str, value: object) -> Columns:
    """Return the column of an ID, or a tuple of the several that make it up."""
    names = () if isinstance(value, Set | Mapping) else column_names(argument, value)
    if not names:
        raise bad_option(argument, value, "a column's name, or a list of names")
    return names[0] if len(names) == 1 else names


def id_parts(columns: Columns) -> tuple[str, ...]:
    return (columns,) if isinstance(columns, str) else tuple(columns)


def id_title(columns: Columns) -> str:
    """Return what messages call an ID's columns."""
    return "/".join(id_parts(columns))


def split_condition(text: str) -> tuple[str, str]:
    """Return a condition's column and value. The value keeps any operator other than "=".

    So "TERM=Spring" gives ("TERM", "Spring"), and "days>=90" gives ("days", ">=90").
    """
    match = re.fullmatch(r"([^=]+?)(?:=(.*)|([<>!]=.*))|([^=]+?)([<>][^=]*)", text, re.DOTALL)
    if match is None:
        raise bad_option("where", text, "TERM=Spring or attendance>=0.9, in quotes in a shell")
    column, value = (part for part in match.groups() if part is not None)
    return column, value


def conditions(where: object) -> dict[str, tuple] | None:
    """Return `where=` as a tuple of values for each column."""
    if where is None:
        return None
    example = "the values to keep, as in {'TERM': 'Spring', 'grade': [3, 4], 'days': '>=90'}"
    texts = [where] if isinstance(where, str) else where
    if isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts):
        by_column: dict[str, list[str]] = {}
        for column, value in map(split_condition, texts):
            by_column.setdefault(column, []).append(value)
        where = by_column
    if not isinstance(where, Mapping) or not all(isinstance(name, str) for name in where):
        raise bad_option("where", where, example)
    kept = {}
    for column, wanted in where.items():
        values = [wanted]
        if isinstance(wanted, Iterable) and not isinstance(wanted, str | bytes | Mapping):
            values = sorted(wanted, key=str) if isinstance(wanted, Set) else list(wanted)
        if not values or any(callable(v) or not isinstance(v, Hashable) for v in values):
            raise bad_option("where", where, example)
        kept[column] = tuple(v.item() if hasattr(v, "item") else v for v in values)
    return kept or None


def missing_codes(value: object) -> tuple[str, ...] | None:
    """Return `missing_scores=` as texts, such as "999", or "math=0" for one subject."""
    if value is None:
        return None
    by_subject = value.items() if isinstance(value, Mapping) else [("", value)]
    pairs = [(subject, code) for subject, codes in by_subject for code in _flattened(codes)]
    for _, code in pairs:
        if not isinstance(code, str | Real) or isinstance(code, bool) or code == "":
            wanted = "numbers or words, as in [998, 999, 'ABS'] or {'math': 0}"
            raise bad_option("missing_scores", value, wanted)
    return tuple(sorted(f"{subject}={code}".removeprefix("=") for subject, code in pairs)) or None


def _flattened(value: object) -> list:
    """Return the items of nested lists, with any text split at its commas."""
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")]
    if isinstance(value, Iterable):
        return [item for part in value for item in _flattened(part)]
    return [value]


def refusal_codes(value: object) -> tuple[str, ...]:
    """Return `accept=` as a tuple of codes. Commas part the codes in a text."""
    return () if value is None else accepted_codes(_flattened(value))


def subject_names(argument: str, value: object) -> tuple[str, ...] | None:
    """Return one subject or several as a tuple of texts. Commas part the subjects in a text."""
    if value is None:
        return None
    names = [] if isinstance(value, Mapping) else _flattened(value)
    if not names or any(not isinstance(name, str | Real) or name == "" for name in names):
        raise bad_option(argument, value, "a list of subjects, such as ['math', 'reading']")
    return tuple(dict.fromkeys(map(str, names)))


def predicting_subjects(value: object) -> dict[str, tuple[str, ...]] | None:
    """Return `predictors=` as the earlier subjects of each subject that it names."""
    if value is None:
        return None
    texts = [value] if isinstance(value, str) else value
    if isinstance(texts, list | tuple) and all(isinstance(t, str) and "=" in t for t in texts):
        by_subject: dict[str, list[str]] = {}
        for subject, _, earlier in (text.partition("=") for text in texts):
            by_subject.setdefault(subject.strip(), []).append(earlier)
        texts = by_subject
    if not isinstance(texts, Mapping) or any(earlier is None for earlier in texts.values()):
        wanted = "the earlier subjects for a subject, as in {'algebra': ['math', 'reading']}"
        raise bad_option("predictors", value, wanted)
    named = {str(key): subject_names("predictors", earlier) or () for key, earlier in texts.items()}
    return named or None


def year_labels(value: object) -> tuple[Label, ...] | None:
    """Return `year_order=` as a tuple."""
    if value is None:
        return None
    if isinstance(value, str):
        return tuple(_flattened(value))
    if isinstance(value, Set | Mapping) or not isinstance(value, Iterable):
        raise bad_option("year_order", value, "a list of the years, earliest first")
    return tuple(value)


def rising_numbers(value: object) -> tuple[float, ...]:
    """Return the numbers in a list or a text with commas, or () unless they are finite and rise."""
    items = value.split(",") if isinstance(value, str) else value
    numbers: tuple[float, ...] = ()
    if isinstance(items, Iterable) and not isinstance(items, Set | Mapping):
        with contextlib.suppress(TypeError, ValueError):
            numbers = tuple(map(float, items))
    rises = all(first < second for first, second in itertools.pairwise(numbers))
    return numbers if rises and all(map(math.isfinite, numbers)) else ()


def year_times(value: object) -> str | tuple[float, ...] | None:
    """Return `year_spacing=` as "even", or as each year's time."""
    if value is None or (isinstance(value, str) and value == "even"):
        return value
    times = rising_numbers(value)
    if not times:
        wanted = '"even", or the time of each year as rising numbers, such as [0, 0.5, 1]'
        raise bad_option("year_spacing", value, wanted)
    return times


def reliabilities(value: Any) -> float | dict[str, float] | tuple[float, ...] | None:
    """Return `reliability=` as one number, or one for each subject, by name or in order."""

    def checked(item: Any) -> float:
        with contextlib.suppress(TypeError, ValueError):
            if not isinstance(item, bool) and 0 < float(item) <= 1:
                return float(item)
        wanted = "a number above 0 and at most 1, or one for each subject: math=0.9,reading=0.85"
        raise bad_option("reliability", value, wanted)

    if value is None:
        return None
    if isinstance(value, str) and "=" in value:
        pairs = (part.rpartition("=") for part in value.split(","))
        return {subject.strip(): checked(number) for subject, _, number in pairs}
    if hasattr(value, "items"):
        return {str(subject).strip(): checked(number) for subject, number in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, str | Set):
        return tuple(map(checked, value))
    return checked(value)
