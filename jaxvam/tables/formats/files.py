"""From a file's bytes to its reader. The first bytes count for more than the name."""

import re
from pathlib import PurePosixPath

from jaxvam.errors import DataError
from jaxvam.tables.formats.archives import unpack
from jaxvam.tables.formats.columnar import read_arrow
from jaxvam.tables.formats.delimited import read_delimited
from jaxvam.tables.formats.r.frames import read_r
from jaxvam.tables.formats.readstat import READERS, read_readstat
from jaxvam.tables.formats.request import Request
from jaxvam.tables.formats.stata import read_stata
from jaxvam.tables.formats.workbooks.sheets import read_workbook
from jaxvam.tables.table import Table

SIGNATURES = {
    "Excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1",
    "Feather": rb"ARROW1|FEA1",
    "Stata": rb"<stata_dta>|[f-s][\x00-\x02]\x01",
    "SPSS": rb"\$FL[23]",
    "SPSS portable": rb".{450,480}SPSSPORT",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*",
    "R": rb"RD[XAB]\d\r?\n|[XB]\n.?\0\0|A\r?\n[23]\r?\n\d{6}",
}
SUFFIXES = {
    ".dta": "Stata",
    ".por": "SPSS portable",
    ".sas7bdat": "SAS",
    ".rds": "R",
    ".rda": "R",
    ".rdata": "R",
}
FOREIGN = {
    "a web page or XML": rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)",
    "in version 1 of R's format": rb"RD[XAB]1\r?\n",
    "a PDF": rb"%PDF-",
    "a 7-Zip or RAR archive": rb"7z\xbc\xaf|Rar!\x1a",
    "a file of SAS's PROC CPORT": rb"\*\*COMPRESSED\*\*",
    "protected by a password": rb"PARE.*\0|\x1c\0{7}ENCRYPTED",
}
UNSUPPORTED = re.compile(r"support|not implemented|version of given", re.IGNORECASE)


def read_file(stored: bytes, request: Request) -> Table:
    kind, signed = "compressed", None
    try:
        raw, name = unpack(stored, request)
        if foreign := _begins_as(raw, FOREIGN):
            raise DataError(
                f"{request.source} is {foreign}, which jaxvam cannot read. Open it in its own "
                "program, and save the table as CSV.",
                code="unreadable-file",
            )
        signed = _begins_as(raw, SIGNATURES)
        kind = signed or SUFFIXES.get(PurePosixPath(name).suffix.lower(), "text")
        return _read_as(kind, raw, request)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # each reader has exceptions of its own
        if kind != "compressed" and not signed:
            cause = f"It does not begin as {kind} files do: check what it is, and its name."
        elif isinstance(error, NotImplementedError | RecursionError) or UNSUPPORTED.search(
            str(error)
        ):
            cause = "Save it again in a common form, or export it as CSV."
        else:
            cause = "It may be damaged or cut short. Save it again, or export it as CSV."
        raise DataError(
            f"{request.source} cannot be read as {kind} data ({error}). {cause}",
            code="unreadable-file",
        ) from error


def _begins_as(raw: bytes, starts: dict[str, bytes]) -> str | None:
    return next((kind for kind in starts if re.match(starts[kind], raw[:512], re.DOTALL)), None)


def _read_as(kind: str, raw: bytes, request: Request) -> Table:
    if kind in READERS:
        return read_readstat(kind, raw, request)
    if kind in ("Parquet", "Feather"):
        return read_arrow(kind, raw, request)
    readers = {"text": read_delimited, "Excel": read_workbook, "Stata": read_stata, "R": read_r}
    return readers[kind](raw, request)
