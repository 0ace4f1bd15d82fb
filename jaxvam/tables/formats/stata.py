"""Stata. Value labels are not applied, since two may be alike."""

import datetime
import io
import re

import numpy as np
import pandas as pd
from jaxtyping import Float
from pandas.io.stata import StataReader

from jaxvam.internals import StataAsBytes
from jaxvam.tables.formats.request import Request
from jaxvam.tables.formats.typed import DAY, dates, moments, typed_table
from jaxvam.tables.table import Table

ORIGIN = datetime.date(1960, 1, 1)
IN_UTF8 = re.compile(rb"<stata_dta><header><release>(?!117)")  # versions from 118
DATE_FORMAT = re.compile(r"%-?(?:t([cCdwmqh])|d)")  # %ty is the year itself
MONTHS = {"m": 1, "q": 3, "h": 6}


class _Reader(StataAsBytes, StataReader):
    pass


def read_stata(raw: bytes, request: Request) -> Table:
    with _Reader(io.BytesIO(raw), convert_dates=False, convert_categoricals=False) as reader:
        frame, formats = reader.read(), reader.display_formats
    if formats is None:  # pandas knows the usual formats of dates, though not all
        with _Reader(io.BytesIO(raw), convert_categoricals=False) as reader:
            frame, formats = reader.read(), [""] * frame.shape[1]
    is_utf8 = bool(IN_UTF8.match(raw))
    if reader.reads_bytes or not is_utf8:  # pandas itself reads an older file as bytes
        request.decoder.decode_frame(frame, "utf-8" if is_utf8 else None)
    counts = {}
    for name, shown in zip(list(frame), formats, strict=True):
        if (found := DATE_FORMAT.match(shown)) and frame[name].dtype.kind in "if":
            counts[name] = frame[name]
            frame[name] = _as_dates(frame[name].to_numpy(float), found[1] or "d")
    return typed_table(frame, request, "Stata", counts)


def _as_dates(counts: Float[np.ndarray, " rows"], unit: str) -> pd.Series:
    if unit in "cC":
        return moments(counts / 1000, ORIGIN)
    if unit == "d":
        return dates(counts * DAY, ORIGIN)
    whole = np.floor(np.nan_to_num(counts)).astype(np.int64)
    # A year has 52 weeks, of which the last is longer.
    months, days = (whole // 52 * 12, whole % 52 * 7) if unit == "w" else (whole * MONTHS[unit], 0)
    elapsed = (np.datetime64(ORIGIN, "M") + months.astype("timedelta64[M]")) - np.datetime64(ORIGIN)
    return dates(np.where(np.isnan(counts), np.nan, (elapsed.astype(float) + days) * DAY), ORIGIN)
