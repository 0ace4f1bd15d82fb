"""The formats whose columns have types: Parquet, Feather, Stata, SPSS and SAS.

Declared missing values are missing. Value labels are not applied, since two may be alike.
"""

import io
import re
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxvam.errors import Message
from jaxvam.tables.formats.request import FileRequest, import_reader
from jaxvam.tables.table import Table, fold

AS_BYTES = "iso-8859-1"  # one character for each byte, so that text can be decoded afterwards
UNICODE_STATA = re.compile(rb"<stata_dta><header><release>(?!117)")  # from Stata 14 on
READSTAT_READERS = {
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
TRANSPORT_RECORD_BYTES = 80


def read_arrow(kind: str, raw: bytes, request: FileRequest) -> Table:
    """Return the table in a "Parquet" or a "Feather" file. A named index becomes a column."""
    read = pd.read_parquet if kind == "Parquet" else pd.read_feather
    frame = read(io.BytesIO(raw), dtype_backend="numpy_nullable")
    index_names = [name for name in frame.index.names if name and name not in frame.columns]
    return typed_table(frame.reset_index(index_names) if index_names else frame, request, kind)


def read_stata(raw: bytes, request: FileRequest) -> Table:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
    date_numbers = {}
    if dated := list(frame.select_dtypes("datetime")):
        stored = pd.read_stata(
            io.BytesIO(raw), columns=dated, convert_dates=False, convert_categoricals=False
        )
        date_numbers = dict(stored.items())
    for name, numbers in date_numbers.items():
        moments = frame[name].dropna()
        if (moments.dt.year == numbers[moments.index]).all():  # a plain year, in the format %ty
            frame[name] = numbers
        elif moments.equals(moments.dt.normalize()):
            frame[name] = frame[name].dt.date
    # pandas takes no encoding. It uses Latin-1 for an old file, and a new one that is not UTF-8.
    is_not_utf8 = any(warning.category is UnicodeWarning for warning in caught)
    if is_not_utf8 or not UNICODE_STATA.match(raw):
        _decode_frame(frame, request)
    return typed_table(frame, request, "Stata", date_numbers)


def read_readstat(kind: str, raw: bytes, request: FileRequest) -> Table:
    """Return the table in an SPSS or SAS file, of one of the kinds in `READSTAT_READERS`."""
    read = getattr(import_reader("pyreadstat", kind), READSTAT_READERS[kind])
    is_undeclared = kind == "SAS transport"  # it states neither its length nor its encoding
    if is_undeclared and len(raw) % TRANSPORT_RECORD_BYTES:
        raise EOFError("its last record is incomplete")
    if request.encoding and kind in ("SPSS", "SAS"):
        # A code page is often declared wrongly, so the user's overrules any but UTF-8.
        is_undeclared = read(io.BytesIO(raw), metadataonly=True)[1].file_encoding != "UTF-8"
    if not is_undeclared:
        return typed_table(read(io.BytesIO(raw))[0], request, kind)
    frame, _ = read(io.BytesIO(raw), encoding=AS_BYTES)
    _decode_frame(frame, request)
    return typed_table(frame, request, kind)


def typed_table(
    frame: pd.DataFrame,
    request: FileRequest,
    kind: str,
    date_numbers: Mapping[str, pd.Series] | None = None,
) -> Table:
    """Return a frame that was read from a file as a table, whose rows count from 1.

    `date_numbers` has the numbers behind its dates, which Stata and R let a formula use.
    """
    wanted = set(map(fold, request.wanted))
    return Table(
        _with_whole_numbers(frame.reset_index(drop=True)),
        source=request.file_name,
        title=request.file_name,
        lines=np.arange(1, len(frame) + 1),
        stored_dates={
            name: days for name, days in (date_numbers or {}).items() if fold(name) not in wanted
        },
        notes=[Message("reading", f"{request.file_name}: {kind} file.")],
    )


def _decode_frame(frame: pd.DataFrame, request: FileRequest) -> None:
    """Decode, in place, the names and the text of a frame that was read `AS_BYTES`."""
    frame.columns = pd.Index(request.decode([name.encode(AS_BYTES) for name in frame.columns]))
    for position, (_, column) in enumerate(list(frame.items())):
        if pd.api.types.infer_dtype(column) == "string":
            codes, texts = pd.factorize(column)
            decoded = request.decode([text.encode(AS_BYTES) for text in texts.tolist()])
            frame.isetitem(position, np.array([*decoded, None], object)[codes])


def _with_whole_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn columns of whole floats into integers, in place, so that the ID 478 is not 478.0."""
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind == "f":
            values = frame.iloc[:, position].to_numpy(float, na_value=np.nan)
            exact_below = 2**24 if dtype.itemsize == 4 else 2**53
            is_missing = np.isnan(values)
            values = np.where(is_missing, 0, values)
            if np.all((values == np.rint(values)) & (abs(values) < exact_below)):
                integers = pd.arrays.IntegerArray(values.astype(np.int64), is_missing)
                frame.isetitem(position, integers)
    return frame
