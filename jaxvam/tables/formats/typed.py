"""The one conversion that files with typed columns go through, to be checked as a frame is."""

import datetime
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxvam.errors import Message
from jaxvam.tables.formats.request import Request
from jaxvam.tables.table import Table, fold

DAY = 86_400  # seconds
EARLIEST, LATEST = np.datetime64("0001-01-01", "s"), np.datetime64("9999-12-31", "s")


def typed_table(
    frame: pd.DataFrame, request: Request, kind: str, counts: Mapping[str, pd.Series] | None = None
) -> Table:
    """`counts` are the numbers behind its dates, which Stata and R let a formula use."""
    source, wanted = request.source, set(map(fold, request.wanted))
    table = Table(_whole_numbers(frame.reset_index(drop=True)), source, source)
    table.lines = np.arange(1, len(frame) + 1)
    table.stored_dates = {n: each for n, each in (counts or {}).items() if fold(n) not in wanted}
    table.notes.append(Message("reading", f"{source}: {kind} file."))
    return table


def moments(seconds: Float[np.ndarray, " rows"], origin: datetime.date) -> pd.Series:
    """Those beyond the calendar, such as a code for "never", stay at its end."""
    start, absent = np.datetime64(origin, "s"), np.isnan(seconds)
    bounds = (np.array([EARLIEST, LATEST]) - start).astype(float)
    ticks = np.rint(np.where(absent, 0, seconds).clip(*bounds) * 1000).astype("timedelta64[ms]")
    return pd.Series(start + ticks).mask(absent)


def dates(seconds: Float[np.ndarray, " rows"], origin: datetime.date) -> pd.Series:
    codes, days = pd.factorize(moments(seconds, origin))
    return pd.Series(np.append(days.date, [None])[codes])


def _whole_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """SAS, SPSS and R keep IDs and years as floats, which should not come back as 478.0."""
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind == "f":
            values = frame.iloc[:, position].to_numpy(float, na_value=np.nan)
            exact = 2**24 if dtype.itemsize == 4 else 2**53
            absent = np.isnan(values)
            values = np.where(absent, 0, values)
            if np.all((values == np.rint(values)) & (abs(values) < exact)):
                frame.isetitem(position, pd.arrays.IntegerArray(values.astype(np.int64), absent))
    return frame
