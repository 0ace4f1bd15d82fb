"""Unpacking a file and choosing its reader. Its first bytes tell its format, whatever its name."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile

from jaxvam.errors import DataError
from jaxvam.tables.formats.delimited import read_delimited
from jaxvam.tables.formats.request import FileRequest
from jaxvam.tables.formats.typed import read_arrow, read_readstat, read_stata
from jaxvam.tables.formats.workbooks import read_workbook
from jaxvam.tables.table import Table, listing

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
UNSUPPORTED = {
    "a web page or XML": rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)",
    "a file of SAS's PROC CPORT": rb"\*\*COMPRESSED\*\*",
    "a PDF": rb"%PDF-",
    "a tar, Zstandard, 7-Zip or RAR archive": rb".{257}ustar *\0|\(\xb5/\xfd|7z\xbc\xaf|Rar!\x1a",
}
COMPRESSIONS = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ": lzma}
# Folders, and the files that macOS and Windows add to a zip of their own accord.
ZIP_CLUTTER = re.compile(r"(^|/)(__MACOSX/.*|\._.*|\.DS_Store|Thumbs\.db|)$")
ADVICE = {
    "text": "Save it as UTF-8, or give its right encoding with encoding= (--encoding).",
    "R": "Unless it is damaged, it holds an object that jaxvam cannot read, such as a fitted "
    "model. In R, save the data frame alone: saveRDS(frame, path, version = 2).",
    "other": "It is damaged, protected by a password, or in a form that jaxvam cannot read. Save "
    "it again without a password, or export the table as CSV.",
}


def read_file(stored: bytes, request: FileRequest) -> Table:
    """Return the table in a file's bytes, or raise a `DataError` that says why there is none."""
    kind = "compressed"
    try:
        raw = _unpack(stored, request.file_name)
        if description := _recognise(raw, UNSUPPORTED):
            raise DataError(
                f"{request.file_name} is {description}, which jaxvam cannot read. Open it in its "
                "own program, and save the table as CSV.",
                code="unreadable-file",
            )
        kind = _recognise(raw, SIGNATURES) or "text"
        return _read_as(kind, raw, request)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # each library has exceptions of its own
        advice = ADVICE.get("text" if isinstance(error, UnicodeError) else kind, ADVICE["other"])
        raise DataError(
            f"{request.file_name} cannot be read as {kind} data ({error}). {advice}",
            code="unreadable-file",
        ) from error


def _unpack(raw: bytes, file_name: str) -> bytes:
    """Return the one file in a zip, decompressed. A workbook is a zip too, and stays whole."""
    if raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        archive = zipfile.ZipFile(io.BytesIO(raw))
        names = [name for name in archive.namelist() if not ZIP_CLUTTER.search(name)]
        if "[Content_Types].xml" in names or "mimetype" in names:
            return raw
        if len(names) != 1:
            raise DataError(
                f"{file_name} holds {listing(names) or 'no file'}. Unpack it and name one file.",
                code="unreadable-file",
            )
        return _unpack(archive.read(names[0]), file_name)
    for signature, library in COMPRESSIONS.items():
        if re.match(signature, raw):
            return _unpack(library.decompress(raw), file_name)
    return raw


def _recognise(raw: bytes, signatures: dict[str, bytes]) -> str | None:
    matching = (kind for kind in signatures if re.match(signatures[kind], raw[:512], re.DOTALL))
    return next(matching, None)


def _read_as(kind: str, raw: bytes, request: FileRequest) -> Table:
    if kind == "Excel":
        return read_workbook(raw, request)
    if kind in ("Parquet", "Feather"):
        return read_arrow(kind, raw, request)
    if request.encoding and codecs.lookup(request.encoding).name.startswith("utf"):
        request.heeded.add("encoding")  # it agrees with a file that declares itself Unicode
    if kind == "text":
        return read_delimited(raw, request)
    if kind == "Stata":
        return read_stata(raw, request)
    if kind == "R":
        from jaxvam.tables.formats.r_files import read_r  # its library is slow to import

        return read_r(raw, request)
    return read_readstat(kind, raw, request)
