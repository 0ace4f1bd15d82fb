"""Columns of IDs, which are matched exactly, apart from the spaces around them.

A column is held as its distinct values (its labels) and an integer code for each row, so that the
work on text is done once for each value.
"""

import contextlib
import datetime
import decimal
import re
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxvam.errors import DataError, Message, Private
from jaxvam.options.parsing import Columns, id_parts, id_title
from jaxvam.tables.spoilt import refuse_error_cells, refuse_rounded_floats, refuse_rounded_text
from jaxvam.tables.table import INVISIBLE, Table, count_of, listing

UNKNOWN = ("", "NA", "N/A", "NaN", "NULL")  # spelt just so: Null and Nan are names
WHOLE_NUMBER = re.compile(r"([1-9]\d*|0)(?:\.0)?", re.ASCII)


class Coded(NamedTuple):
    """A column as its distinct values, and the position of each row's value among them."""

    codes: Int[np.ndarray, " rows"]  # -1 where the value is missing
    labels: pd.Index


def distinct(table: Table, column: pd.Series) -> Coded:
    """Return a column's values as they stand, coded. `read_ids` also tidies and sorts them."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = Coded(column.cat.codes.to_numpy(), column.cat.categories)
        codes, labels = restrict(categories, in_use(categories, categories.codes >= 0))
    else:
        try:
            codes, labels = pd.factorize(column)
        except (TypeError, NotImplementedError):
            raise DataError(
                f"Column {column.name!r} of {table.title} holds lists or other nested values. "
                "Give one value per row.",
                code="bad-id",
            ) from None
    if labels.dtype.kind in "iufb":
        labels = pd.Index(labels.to_numpy(getattr(labels.dtype, "numpy_dtype", labels.dtype)))
        if labels.hasnans:  # a nullable float column can hold NaN beside its own missing value
            return restrict(Coded(codes, labels), labels.notna())
    return Coded(codes, labels)


def recode(
    codes: Int[np.ndarray, " rows"], new: Int[np.ndarray, " old"]
) -> Int[np.ndarray, " rows"]:
    """Return `new[codes]`, where -1 stays -1. The result has 32 bits: widen it to multiply."""
    return np.append(new, [-1]).astype(np.int32)[codes]


def in_use(coded: Coded, rows: Bool[np.ndarray, " rows"]) -> Bool[np.ndarray, " labels"]:
    """Return which labels occur in the given rows."""
    used = np.zeros(len(coded.labels) + 1, bool)
    used[coded.codes[rows]] = True
    return used[:-1]


def restrict(coded: Coded, kept: Bool[np.ndarray, " labels"]) -> Coded:
    """Return the column with only the `kept` labels. The rows of the others become missing."""
    if kept.all():
        return coded
    return Coded(recode(coded.codes, np.where(kept, kept.cumsum() - 1, -1)), coded.labels[kept])


def as_text(value: object) -> str:
    """Return the spelling by which IDs are matched: 478, 478.0 and " 478" agree, but not "0478"."""
    if isinstance(value, str):
        if not value.isascii():
            value = unicodedata.normalize("NFC", value.translate(INVISIBLE)).replace("\xa0", " ")
        return value.strip()
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    if isinstance(value, decimal.Decimal) and value.is_finite() and value == int(value):
        return str(int(value))
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace").strip()
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value)


def texts(labels: pd.Index) -> list[str]:
    """Return `as_text` of each label, quickly in the usual cases."""
    values = labels.tolist()
    with contextlib.suppress(TypeError):  # not all text
        if "".join(values).isascii():
            return list(map(str.strip, values))
    return list(map(str if labels.dtype.kind in "iu" else as_text, values))


def read_ids(table: Table, column: pd.Series) -> Coded:
    """Return a column of IDs with its labels sorted. Refuse rounded IDs and spreadsheet errors."""
    codes, labels = distinct(table, column)
    if labels.dtype == object and not table.untyped:
        labels = labels.infer_objects()
    refuse_rounded_floats(table, str(column.name), codes, labels)
    if labels.dtype.kind in "iufbM":
        order = labels.argsort()
        return Coded(recode(codes, np.argsort(order)), labels[order])
    spelt = texts(labels)
    refuse_error_cells(table, str(column.name), codes, spelt)
    refuse_rounded_text(table, str(column.name), codes, spelt)
    positions, ids = _sort_and_merge(spelt)
    if not table.untyped:
        # An ID comes back in the type that it was given in, unless it was given in several ways.
        is_spelt_once = (positions >= 0) & (np.bincount(positions + 1)[positions + 1] == 1)
        ids[positions[is_spelt_once]] = labels.to_numpy(object)[is_spelt_once]
    return Coded(recode(codes, positions), pd.Index(ids.tolist()))


def _sort_and_merge(spelt: list[str]) -> tuple[Int[np.ndarray, " texts"], np.ndarray]:
    """Return each text's position among the distinct known texts (or -1), and those, sorted."""
    order = np.array(sorted(range(len(spelt)), key=spelt.__getitem__), dtype=np.intp)
    ascending = np.array(spelt, dtype=object)[order]
    is_known = np.ones(len(order), bool)
    for text in UNKNOWN:
        is_known[ascending.searchsorted(text) : ascending.searchsorted(text, "right")] = False
    is_first = is_known.copy()
    is_first[1:] &= ascending[1:] != ascending[:-1]
    positions = np.empty(len(order), np.int64)
    positions[order] = np.where(is_known, is_first.cumsum() - 1, -1)
    return positions, ascending[is_first]


def id_columns(table: Table, columns: Columns) -> tuple[str, ...]:
    """Return the names of an ID's columns. Commas part them, unless a column has the whole name."""
    if isinstance(columns, str) and "," in columns and not table.has(columns):
        return tuple(part.strip() for part in columns.split(","))
    return id_parts(columns)


def join_ids(table: Table, parts: Mapping[str, Coded]) -> Coded:
    """Return one ID made of several columns, as in "North/3". It is unknown where any part is."""
    first, *others = parts.values()
    if not others:
        return first
    is_known = np.logical_and.reduce([part.codes >= 0 for part in parts.values()])
    is_partial = ~is_known & (others[-1].codes >= 0)
    if is_partial.any():
        table.warnings.append(
            Message(
                "partial-id",
                f"Part of the ID {id_title(list(parts))!r} is blank on "
                f"{count_of(is_partial.sum(), 'row')}",
                Private(f" ({table.where(is_partial)})"),
                ", so the whole ID is unknown there.",
            )
        )
    key = first.codes[is_known].astype(np.int64)
    for part in others:
        key = pd.factorize(key * len(part.labels) + part.codes[is_known], sort=True)[0]
    example_rows = np.flatnonzero(is_known)[np.unique(key, return_index=True)[1]]
    escaped = []  # so that "a/b" with "c" is not "a" with "b/c"
    for part in parts.values():
        spelt = texts(part.labels[part.codes[example_rows]])
        escaped.append([text.replace("\\", "\\\\").replace("/", "\\/") for text in spelt])
    labels = pd.Index(list(map("/".join, zip(*escaped, strict=True))))
    order = labels.argsort()
    codes = np.full(len(is_known), -1)
    codes[is_known] = np.argsort(order)[key]
    return Coded(codes, labels[order])


def read_role(table: Table, role: str, columns: Columns) -> Coded:
    """Return the IDs in the column or columns that an option such as `teacher=` names."""
    names = id_columns(table, columns)
    return join_ids(table, {name: read_ids(table, table.role(role, name)) for name in names})


def match(labels: pd.Index, known: pd.Index) -> Int[np.ndarray, " labels"]:
    """Return each label's position in `known`, or -1, whatever the types of the two."""
    if labels.dtype.kind in "if" and known.dtype.kind == labels.dtype.kind:
        return known.get_indexer(labels)
    position_of = {text: index for index, text in enumerate(texts(known))}
    positions = np.array([position_of.get(text, -1) for text in texts(labels)], dtype=np.int64)
    for index, text in zip(
        np.flatnonzero(positions < 0), texts(labels[positions < 0]), strict=True
    ):
        # A program writes 478.0 into a text file if the column has a blank.
        if whole := WHOLE_NUMBER.fullmatch(text):
            positions[index] = position_of.get(whole[1], position_of.get(f"{whole[1]}.0", -1))
    return positions


def read_subjects(table: Table, column: pd.Series) -> Coded:
    """Return a column of subjects. Spellings that differ in case or spacing are merged."""
    codes, labels = read_ids(table, column)
    loose = _without_case_or_spacing(labels)
    if loose.is_unique:
        return Coded(codes, labels)
    counts = pd.Series(np.bincount(codes[codes >= 0], minlength=len(labels)))
    commonest = counts.groupby(loose.to_numpy()).transform("idxmax")
    kept, merged = np.unique(commonest, return_inverse=True)
    alike = labels[merged == np.bincount(merged).argmax()]
    table.notes.append(
        Message(
            "reading",
            f"In column {column.name!r} of {table.title}, spellings that differ only in case or "
            f"spacing are one subject, as are {listing(alike)}.",
        )
    )
    return Coded(recode(codes, merged), labels[kept])


def match_subjects(labels: pd.Index, known: pd.Index) -> Int[np.ndarray, " labels"]:
    """Return each subject's position in `known`, or -1. Case and spacing need not agree."""
    exact = match(labels, known)
    loose = match(_without_case_or_spacing(labels), _without_case_or_spacing(known))
    return np.where(exact >= 0, exact, loose)


def _without_case_or_spacing(subjects: pd.Index) -> pd.Index:
    return pd.Index([" ".join(text.casefold().split()) for text in texts(subjects)], object)
