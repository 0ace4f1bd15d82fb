"""CSV files in which text stays text, so that no spreadsheet runs an ID as a formula."""

import codecs
import numbers
from pathlib import Path

import pandas as pd
import pyarrow.csv

# The apostrophe is escaped too, so that removing one always gives the text back.
ESCAPED_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n", "'")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write `table` without its index, in UTF-8 with the byte-order mark that Excel needs.

    Arrow quotes all text, so a spreadsheet that splits at semicolons finds no formula after one.
    """
    columns = [_arrow_column(column) for _, column in table.items()]
    with path.open("wb") as file:
        file.write(codecs.BOM_UTF8)
        pyarrow.csv.write_csv(pyarrow.table(columns, list(map(_text, table.columns))), file)


def _arrow_column(column: pd.Series) -> pyarrow.Array:
    """Return numbers as numbers, and all else as escaped text. A missing value stays blank."""
    if column.dtype.kind == "f" and ((column % 1 == 0) & (column.abs() < 1e15)).all():
        # Arrow would write 2.0 as 2, and the column would be read back as integers.
        return pyarrow.array(column).cast(pyarrow.decimal128(17, 1))
    if column.dtype.kind in "iuf":
        return pyarrow.array(column)
    codes, values = column.factorize()
    labels = (values.astype(str) if column.dtype.kind == "M" else values).tolist()
    if pd.api.types.infer_dtype(labels) in ("integer", "floating"):
        cells = pyarrow.array(labels)
    else:
        cells = pyarrow.array(map(_text, labels), pyarrow.string())
    return cells.take(pyarrow.array(codes, mask=codes < 0))


def _text(value: object) -> str:
    """Return a value as text, with an apostrophe before it if it could be a formula."""
    text = str(value).encode(errors="backslashreplace").decode()
    is_escaped = text.startswith(ESCAPED_STARTS) and not isinstance(value, numbers.Number)
    return f"'{text}" if is_escaped else text
