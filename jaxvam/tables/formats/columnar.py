"""Parquet and Feather files, and Polars frames."""

import io
from typing import TYPE_CHECKING, cast

import pandas as pd

from jaxvam.tables.formats.request import FileRequest, import_reader
from jaxvam.tables.formats.typed import typed_table
from jaxvam.tables.table import Table

if TYPE_CHECKING:
    import polars


def read_arrow(kind: str, raw: bytes, request: FileRequest) -> Table:
    """Return the table in a "Parquet" or a "Feather" file. A named index becomes a column."""
    import_reader("pyarrow", kind)
    read = pd.read_parquet if kind == "Parquet" else pd.read_feather
    frame = read(io.BytesIO(raw), dtype_backend="numpy_nullable")
    index_names = [name for name in frame.index.names if name and name not in frame.columns]
    return typed_table(frame.reset_index(index_names) if index_names else frame, request, kind)


def from_polars(frame: "polars.DataFrame") -> pd.DataFrame:
    """Return a Polars frame as a pandas one.

    Polars' own conversion needs pyarrow, and rounds long IDs to floats if one is missing.
    """
    columns = {}
    for column in frame.get_columns():
        kind = type(column.dtype).__name__
        if kind == "Enum":
            order = cast("polars.Enum", column.dtype).categories.to_list()
            values = pd.Categorical(column.to_numpy(), categories=order, ordered=True)
        elif kind == "Datetime":  # as its own clock shows it, and not in UTC
            values = column.dt.replace_time_zone(None).to_numpy()
        elif column.dtype.is_nested() or kind.endswith("Int128"):
            values = pd.Series(column.to_list(), dtype=object)
        elif column.dtype.is_integer() and column.null_count():
            is_missing = column.is_null().to_numpy()
            values = pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), is_missing)
        else:
            values = column.to_numpy()
        columns[column.name] = values
    return pd.DataFrame(columns)
