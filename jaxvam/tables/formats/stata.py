"""Stata files, read by pandas. Value labels are not applied, since two may be alike."""

import io
import re
import warnings

import pandas as pd

from jaxvam.tables.formats.request import FileRequest
from jaxvam.tables.formats.typed import as_days, decode_frame, typed_table
from jaxvam.tables.table import Table

UNICODE_FORMAT = re.compile(rb"<stata_dta><header><release>(?!117)")  # from Stata 14 on
UNUSUAL_DATE_FORMAT = re.compile(rb"(?<=[\0>])%(-t[cCdwmqhy]|-d|tC)[ -~]*(?=\0\0)")
HEADER_BYTES = 1_000_000  # enough for the formats of several thousand columns


def read_stata(raw: bytes, request: FileRequest) -> Table:
    """Return the table in a Stata file, with its dates as dates and its text decoded."""
    raw = _with_plain_date_formats(raw)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
    dated = [name for name, dtype in frame.dtypes.items() if dtype.kind == "M"]
    date_numbers = {}
    if dated:
        stored = pd.read_stata(
            io.BytesIO(raw), columns=dated, convert_dates=False, convert_categoricals=False
        )
        date_numbers = dict(stored.items())
    for name, numbers in date_numbers.items():
        moments = frame[name].dropna()
        if (moments.dt.year == numbers[moments.index]).all():  # a plain year, in the format %ty
            frame[name] = numbers
        elif moments.equals(moments.dt.normalize()):
            frame[name] = as_days(frame[name])
    # pandas takes no encoding. It reads an old file as Latin-1, and a new one that is not UTF-8.
    is_not_utf8 = any(warning.category is UnicodeWarning for warning in caught)
    if is_not_utf8 or not UNICODE_FORMAT.match(raw):
        decode_frame(frame, request)
    return typed_table(frame, request, "Stata", date_numbers)


def _with_plain_date_formats(raw: bytes) -> bytes:
    """Respell formats such as %-td and %tC, whose dates pandas would leave as counts of days."""

    def respell(match: re.Match[bytes]) -> bytes:
        return (b"%" + match[1].lstrip(b"-").lower()).ljust(len(match[0]), b"\0")

    header, n_respelt = UNUSUAL_DATE_FORMAT.subn(respell, raw[:HEADER_BYTES])
    return header + raw[HEADER_BYTES:] if n_respelt else raw
