"""SPSS and SAS files, read by pyreadstat.

Declared missing values are missing, and value labels are not applied.
"""

import io
import re

from jaxvam.tables.dates import SECONDS_A_DAY
from jaxvam.tables.formats.request import FileRequest, import_reader
from jaxvam.tables.formats.typed import AS_BYTES, as_days, as_moments, decode_frame, typed_table
from jaxvam.tables.table import Table

READERS = {
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
TRANSPORT_RECORD_BYTES = 80
# pyreadstat's own conversion leaves many formats of dates as numbers, and fails on DTDATE.
DATE_FORMAT = re.compile(
    r"([AEJS]?DATE|QYR|MOYR|WKYR|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|YEAR"
    r"|JULIAN|(WEEK|WORD)DAT[EX]|WEEK[UVW]|(IS|[EB])8601DA|NLDATE\w*"
    r"|[A-Z]{3}DF(DD|DE|MY|WDX|WKX))[\d.]*"
)
DATETIME_FORMAT = re.compile(
    r"(DATETIME|YMDHMS|DATEAMPM|MDYAMPM|DT(?!IME)[A-Z]+|(IS|[EB])8601(D[NTXZ]|LX)|NLDATM\w*"
    r"|[A-Z]{3}DFDT)[\d.]*"
)


def read_readstat(kind: str, raw: bytes, request: FileRequest) -> Table:
    """Return the table in a file of one of the kinds in `READERS`."""
    read = getattr(import_reader("pyreadstat", kind), READERS[kind])
    options = {}
    if kind == "SAS transport":  # it states neither its number of rows nor its encoding
        if len(raw) % TRANSPORT_RECORD_BYTES:
            raise EOFError("its last record is incomplete")
        options["encoding"] = AS_BYTES
    elif request.encoding and kind != "SPSS portable":
        # A code page is often declared wrongly, so the user's overrules any but UTF-8.
        _, metadata = read(io.BytesIO(raw), metadataonly=True)
        if metadata.file_encoding != "UTF-8":
            options["encoding"] = AS_BYTES
    frame, metadata = read(io.BytesIO(raw), disable_datetime_conversion=True, **options)
    is_spss = kind.startswith("SPSS")
    origin = "1582-10-14" if is_spss else "1960-01-01"
    for name in frame.select_dtypes(float):
        display_format = (metadata.original_variable_types[name] or "").upper()
        counts = frame[name].to_numpy()
        if DATETIME_FORMAT.fullmatch(display_format):
            frame[name] = as_moments(counts, origin)
        elif DATE_FORMAT.fullmatch(display_format):
            seconds = counts if is_spss else counts * SECONDS_A_DAY
            frame[name] = as_days(as_moments(seconds, origin))
    if options:
        decode_frame(frame, request)
    return typed_table(frame, request, kind)
