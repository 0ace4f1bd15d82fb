"""IDs: text to be matched exactly, apart from the spaces around it."""

import datetime
import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxvam.data.table import INVISIBLE, Table, listing
from jaxvam.errors import DataError

UNKNOWN = ("", "NA", "N/A", "NaN", "NULL")
PLACEHOLDERS = frozenset(
    ["na", "n/a", "nan", "null", "none", "None", "NONE", "<NA>", "#N/A", "#NULL!", r"\N"]
    + [".", "-", "--", "–", "—", "?", "unknown", "Unknown", "UNKNOWN", "n.a.", "N.A."]
)
ROUNDED_BY_SPREADSHEET = re.compile(r"^\d[.,]\d+E\+\d\d$", re.MULTILINE)


class Coded(NamedTuple):
    codes: Int[np.ndarray, " rows"]  # position in `labels`, or -1 for none
    labels: pd.Index


def distinct(table: Table, column: pd.Series) -> Coded:
    """Factorize, so that all further work is on the distinct values alone."""
    try:
        codes, labels = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"Column {column.name!r} of {table.title} holds lists or other nested values. "
            "Give one value per row."
        ) from None
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.categories[labels.codes]
    if labels.dtype.kind in "iufb":
        labels = pd.Index(labels.to_numpy(getattr(labels.dtype, "numpy_dtype", labels.dtype)))
        if labels.hasnans:  # a nullable float column can hold NaN beside its own missing value
            kept = labels.notna()
            return Coded(recode(codes, np.where(kept, kept.cumsum() - 1, -1)), labels[kept])
    return Coded(codes, labels)


def recode(
    codes: Int[np.ndarray, " rows"], new: Int[np.ndarray, " old"]
) -> Int[np.ndarray, " rows"]:
    """new[codes], where -1 stays -1."""
    return np.append(new, -1).astype(np.int64)[codes]


def as_text(value: Any) -> str:
    """The spelling by which an ID is matched: 478, 478.0 and " 478" agree; "0478" does not."""
    if isinstance(value, str):
        if not value.isascii():
            value = unicodedata.normalize("NFC", value.translate(INVISIBLE)).replace("\xa0", " ")
        return value.strip()
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace").strip()
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value)


def texts(labels: pd.Index) -> list[str]:
    return [as_text(label) for label in labels.tolist()]


def read_ids(table: Table, column: pd.Series) -> Coded:
    """Codes into the sorted IDs."""
    codes, labels = distinct(table, column)
    if labels.dtype == object and not table.untyped:
        labels = labels.infer_objects()
    if labels.dtype.kind in "iufbM":
        _refuse_rounded_floats(table, column, Coded(codes, labels))
        order = labels.argsort()
        return Coded(recode(codes, np.argsort(order)), labels[order])
    spelt = texts(labels)
    if rounded := ROUNDED_BY_SPREADSHEET.search("\n".join(spelt)):
        rows = np.array([rounded[0] in text for text in spelt] + [False])[codes]
        raise DataError(
            f"Column {column.name!r} has the ID {rounded[0]!r} on {table.where(rows)}: a "
            "spreadsheet has rounded it, so different IDs may look alike. Export IDs as text."
        )
    names = pd.Index(sorted(dict.fromkeys(spelt).keys() - set(UNKNOWN)), dtype=object)
    position = names.get_indexer(pd.Index(spelt, dtype=object))
    given = names.to_numpy(copy=True)
    if not table.untyped:
        # An ID comes back as given, unless it was given in several ways.
        once = (position >= 0) & (np.bincount(position + 1)[position + 1] == 1)
        given[position[once]] = labels.to_numpy(object)[once]
    return Coded(recode(codes, position), pd.Index(given.tolist()))


def _refuse_rounded_floats(table: Table, column: pd.Series, ids: Coded) -> None:
    if ids.labels.dtype.kind != "f":
        return
    values = ids.labels.to_numpy()
    inexact = abs(values) >= 2.0 ** (np.finfo(values.dtype).nmant + 1)
    if inexact.any():
        rows = np.append(inexact, False)[ids.codes]
        raise DataError(
            f"Column {column.name!r} holds IDs as floats too large to be exact, on "
            f"{table.where(rows)}, so different IDs may look alike. Read the column as text."
        )


def match(labels: pd.Index, known: pd.Index) -> Int[np.ndarray, " labels"]:
    """Each label's position in `known`, or -1, whatever their types."""
    if labels.dtype.kind in "if" and known.dtype.kind == labels.dtype.kind:
        return known.get_indexer(labels)
    position = {text: index for index, text in enumerate(texts(known))}
    return np.array([position.get(text, -1) for text in texts(labels)], dtype=np.int64)


def suspicious_names(names: pd.Index, column: str) -> list[str]:
    """Warnings about IDs that are kept apart, or kept at all, only by their exact spelling."""
    if names.dtype.kind != "O":
        return []
    spelt = texts(names)
    warnings = []
    if placeholders := sorted(PLACEHOLDERS.intersection(spelt)):
        warnings.append(
            f"In column {column!r}, {listing(placeholders)} is taken as a real ID. If it means "
            "unknown, leave it blank or write NA."
        )
    loose = [" ".join(text.casefold().split()).removesuffix(".0") for text in spelt]
    if len(set(loose)) < len(loose):
        alike = np.flatnonzero(pd.Index(loose).duplicated(keep=False))
        listed = listing(spelt[index] for index in sorted(alike, key=loose.__getitem__))
        warnings.append(
            f"Column {column!r} has IDs that differ only in case, spacing or a final .0: "
            f"{listed}. They are kept apart; if they are the same, spell them alike."
        )
    return warnings
