"""gzip, bzip2, xz, Zstandard and zip, around a file of any format."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from pathlib import PurePosixPath

from jaxvam.errors import DataError, missing_extra
from jaxvam.tables.formats.request import Request
from jaxvam.tables.table import listing

STREAMS = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ": lzma}
ZSTANDARD = b"\x28\xb5\x2f\xfd"
DEEPEST = 4  # a zipped .rds is compressed twice
ENCRYPTED = 1  # a flag of a zip's member
CLUTTER = re.compile(r"(^|/)(__MACOSX/.*|\._.*|\.DS_Store|Thumbs\.db|)$")


def unpack(raw: bytes, request: Request) -> tuple[bytes, str]:
    """The innermost file, and its name."""
    name = request.source
    for _ in range(DEEPEST):
        if module := next((STREAMS[start] for start in STREAMS if re.match(start, raw)), None):
            raw, name = module.decompress(raw), re.sub(r"(?i)\.(gz|bz2|xz)$", "", name)
        elif raw.startswith(ZSTANDARD):
            raw, name = _unzstd(raw, request), re.sub(r"(?i)\.zstd?$", "", name)
        elif raw.startswith((b"ustar\0", b"ustar  \0"), 257):
            with tarfile.open(fileobj=io.BytesIO(raw)) as tar:
                name = _only([each.name for each in tar if each.isfile()], request)
                raw = tar.extractfile(name).read()  # type: ignore[union-attr]
        elif raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with zipfile.ZipFile(io.BytesIO(raw)) as archive:
                names = archive.namelist()
                if "[Content_Types].xml" in names or "mimetype" in names:  # a workbook
                    break
                name = _only(names, request)
                if archive.getinfo(name).flag_bits & ENCRYPTED:
                    raise request.locked()
                raw = archive.read(name)
    return raw, PurePosixPath(name).name


def _unzstd(raw: bytes, request: Request) -> bytes:
    try:
        import pyarrow
    except ImportError:
        raise DataError(
            missing_extra(f"{request.source} is compressed by Zstandard. That", "formats"),
            code="missing-extra",
        ) from None
    return pyarrow.CompressedInputStream(pyarrow.BufferReader(raw), "zstd").read()


def _only(names: list[str], request: Request) -> str:
    names = [name for name in names if not CLUTTER.search(name)]
    if len(names) != 1:
        held = listing(names) or "no file"
        raise DataError(
            f"{request.source} holds {held}. Unpack it and name one file.", code="unreadable-file"
        )
    return names[0]
