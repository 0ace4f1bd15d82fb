"""SPSS and SAS. Declared missing values are missing, and value labels are not applied."""

import datetime
import io
import re
from typing import Any

import pandas as pd

from jaxvam.internals import AS_BYTES
from jaxvam.tables.formats.decoding import Decoder
from jaxvam.tables.formats.request import Request, import_reader
from jaxvam.tables.formats.typed import DAY, dates, moments, typed_table
from jaxvam.tables.table import Table

READERS = {
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
CARD = 80  # bytes in each record of a transport file
# pyreadstat leaves as numbers the formats that show only a month or a year, and many others.
SPSS_FORMATS = {
    "moment": "DATETIME|YMDHMS",
    "date": "[AEJS]?DATE|QYR|MOYR|WKYR",
    "time": "TIME|DTIME",
}
SAS_FORMATS = {
    "moment": r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|(IS|[EB])8601(D[NTXZ]|LX)"
    r"|NLDATM\w*|[A-Z]{3}DFDT",
    "date": r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|YEAR|JULIAN"
    r"|(WEEK|WORD)DAT[EX]|WEEK[UVW]|(IS|[EB])8601DA|NLDATE\w*|[A-Z]{3}DF(DD|DE|MY|WDX|WKX)",
    "time": r"TIME|HHMM|TOD|TIMEAMPM|(IS|[EB])8601TM",
}


def read_readstat(kind: str, raw: bytes, request: Request) -> Table:
    if kind == "SAS transport" and len(raw) % CARD:  # it has no count of rows to tell by
        raise EOFError("its last record is incomplete")
    frame, formats = _read(kind, raw, request.decoder)
    is_spss = kind.startswith("SPSS")
    origin = datetime.date(1582, 10, 14) if is_spss else datetime.date(1960, 1, 1)
    for name, shown in zip(list(frame), formats, strict=True):
        for meaning, pattern in (SPSS_FORMATS if is_spss else SAS_FORMATS).items():
            if frame[name].dtype.kind == "f" and re.fullmatch(rf"({pattern})[\d.]*", shown.upper()):
                counts = frame[name].to_numpy()
                if meaning == "date":
                    frame[name] = dates(counts * (1 if is_spss else DAY), origin)
                else:
                    stamps = moments(counts, origin)
                    frame[name] = stamps.dt.time if meaning == "time" else stamps
    return typed_table(frame, request, kind)


def _read(kind: str, raw: bytes, decoder: Decoder) -> tuple[pd.DataFrame, list[str]]:
    """The frame, and the format of each column."""
    pyreadstat = import_reader("pyreadstat", kind)

    def read(**options: Any) -> tuple[pd.DataFrame, list[str], str | None]:
        reader = getattr(pyreadstat, READERS[kind])
        frame, meta = reader(io.BytesIO(raw), disable_datetime_conversion=True, **options)
        return frame, [meta.original_variable_types[n] or "" for n in frame], meta.file_encoding

    if kind == "SPSS portable":  # it has an alphabet of its own
        return read()[:2]
    marked = None
    try:
        frame, formats, declared = read()
        if decoder.asked is None:
            return frame, formats
        # Other code pages are often declared wrongly, and any bytes are valid in them.
        marked = "utf-8" if declared == "UTF-8" else None
    except (UnicodeError, pyreadstat.ReadstatError):
        pass  # a fault that is not of the encoding comes again
    frame, formats, _ = read(encoding=AS_BYTES)
    decoder.decode_frame(frame, marked)
    return frame, formats
