"""The steps shared by the formats whose columns have types: R, Stata, SPSS, SAS and Arrow."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxvam.errors import Message
from jaxvam.tables.formats.request import FileRequest
from jaxvam.tables.table import Table, fold

AS_BYTES = "iso-8859-1"  # one character for each byte, so that text can be decoded afterwards
CALENDAR_ENDS = np.array(["0001-01-01", "9999-12-31"], "datetime64[s]")


def typed_table(
    frame: pd.DataFrame,
    request: FileRequest,
    kind: str,
    date_numbers: Mapping[str, pd.Series] | None = None,
) -> Table:
    """Return a frame that was read from a file as a table, whose rows count from 1.

    `date_numbers` has the numbers behind its dates, which Stata and R let a formula use.
    """
    file_name = request.file_name
    wanted = set(map(fold, request.wanted))
    return Table(
        _with_whole_numbers(frame.reset_index(drop=True)),
        source=file_name,
        title=file_name,
        lines=np.arange(1, len(frame) + 1),
        stored_dates={
            name: numbers
            for name, numbers in (date_numbers or {}).items()
            if fold(name) not in wanted
        },
        notes=[Message("reading", f"{file_name}: {kind} file.")],
    )


def decode_frame(frame: pd.DataFrame, request: FileRequest) -> None:
    """Decode, in place, the names and the text of a frame that was read `AS_BYTES`."""

    def decode(text: str) -> str:
        return request.decode(text.encode(AS_BYTES))

    frame.columns = pd.Index(list(map(decode, frame.columns)))
    for position, (_, column) in enumerate(list(frame.items())):
        if pd.api.types.infer_dtype(column) == "string":
            codes, texts = pd.factorize(column)
            if not "".join(texts.tolist()).isascii():
                frame.isetitem(position, np.array([*map(decode, texts), None], object)[codes])


def as_moments(seconds: Float[np.ndarray, " rows"], origin: str) -> pd.Series:
    """Return seconds since a date as timestamps. A code for "never" stays at the calendar's end."""
    start = np.datetime64(origin, "s")
    seconds = seconds.clip(*(CALENDAR_ENDS - start).astype(float))
    return pd.Series(start + np.rint(seconds * 1000).astype("timedelta64[ms]"))


def as_days(moments: pd.Series) -> pd.Series:
    """Return timestamps as dates with no time of day."""
    codes, distinct_moments = pd.factorize(moments)
    return pd.Series(np.append(distinct_moments.date, [None])[codes])


def _with_whole_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn floats that are all whole into integers, so that the ID 478 is not shown as 478.0."""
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
