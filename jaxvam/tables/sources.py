"""From a frame or a path to a Table. A file's first bytes count for more than its name."""

import bz2
import gzip
import hashlib
import io
import lzma
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from jaxvam.annotations import Source
from jaxvam.errors import DataError
from jaxvam.options.reading import ReadOptions
from jaxvam.tables.delimited import read_delimited
from jaxvam.tables.formats import read_typed, read_workbook
from jaxvam.tables.table import FRAME, Table, listing

if TYPE_CHECKING:
    import polars

SIGNATURES = {
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"PAR1": "Parquet",
    b"ARROW1": "Feather",
    b"<stata_dta>": "Stata",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"HEADER RECORD*": "SAS transport",
    b"RDX": "R",
}
SUFFIXES = {
    ".dta": "Stata",
    ".por": "SPSS portable",
    ".sas7bdat": "SAS",
    ".rds": "R",
    ".rda": "R",
    ".rdata": "R",
}


def load_table(data: Source, argument: str, wanted: Sequence[str], options: ReadOptions) -> Table:
    """`wanted` are the column names by which a header, a delimiter and a sheet are recognised."""
    if isinstance(data, str | os.PathLike):
        table = _read_file(Path(os.path.expanduser(data)), wanted, options)
    elif isinstance(data, pd.DataFrame):
        table = Table(data, FRAME, f"the {argument}")
    elif type(data).__module__.startswith("polars.") and hasattr(data, "lazy"):
        table = Table(_from_polars(data.lazy().collect()), FRAME, f"the {argument}")
    else:
        raise DataError(
            f"{argument} must be a pandas or Polars DataFrame or the path of a file, "
            f"not {type(data).__name__}."
        )
    if not len(table):
        raise DataError(f"There are no rows in {table.title}. Give a row per student and year.")
    table.decimal = options.decimal
    return table


def _read_file(path: Path, wanted: Sequence[str], options: ReadOptions) -> Table:
    try:
        stored = path.read_bytes()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot open {str(path)!r}: {cause}. Check the path.") from None
    kind = "compressed"
    try:
        raw = _unpack(stored, path.name)
        signed = (kind for start, kind in SIGNATURES.items() if raw.startswith(start))
        kind = next(signed, SUFFIXES.get(path.suffix.lower(), "text"))
        if kind == "text":
            table = read_delimited(raw, path.name, wanted, options.encoding)
        elif kind == "Excel":
            table = read_workbook(raw, path.name, wanted, options.sheet)
        else:
            frame = read_typed(kind, raw, path, options.encoding, options.sheet)
            table = Table(_whole_numbers(frame.reset_index(drop=True)), path.name, path.name)
            table.lines = np.arange(1, len(frame) + 1)
            table.notes.append(f"{path.name}: {kind} file.")
    except (DataError, MemoryError):
        raise
    except Exception as error:  # each reader has exceptions of its own for a damaged file
        raise DataError(
            f"{path.name} cannot be read as {kind} data ({error}). It may be damaged, cut short "
            "or protected by a password. Save it again, or export it as CSV."
        ) from error
    table.file_digest = hashlib.sha256(stored).hexdigest()
    return table


def _unpack(raw: bytes, source: str) -> bytes:
    if raw.startswith(b"\x1f\x8b"):
        return gzip.decompress(raw)
    if raw.startswith(b"BZh") and raw[4:10] == b"1AY&SY":
        return bz2.decompress(raw)
    if raw.startswith(b"\xfd7zXZ"):
        return lzma.decompress(raw)
    if not raw.startswith(b"PK\x03\x04"):
        return raw
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        names = archive.namelist()
        if "[Content_Types].xml" in names or "mimetype" in names:  # a workbook
            return raw
        names = [name for name in names if not (name.endswith("/") or "__MACOSX" in name)]
        if len(names) != 1:
            raise DataError(f"{source} holds {listing(names)}. Unpack it and name one file.")
        return archive.read(names[0])


def _whole_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """SAS, SPSS and R keep IDs and years as floats, which should not come back as 478.0."""
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind == "f":
            values = frame.iloc[:, position].to_numpy(float, na_value=np.nan)
            exact = 2**24 if dtype.itemsize == 4 else 2**53
            absent = np.isnan(values)
            values = np.where(absent, 0, values)  # arithmetic on R's NA would warn
            if np.all((values == np.rint(values)) & (abs(values) < exact)):
                frame.isetitem(position, pd.arrays.IntegerArray(values.astype(np.int64), absent))
    return frame


def _from_polars(frame: "polars.DataFrame") -> pd.DataFrame:
    """Column by column, because Polars' own conversion needs pyarrow and makes floats of IDs."""
    columns = {}
    for column in frame.get_columns():
        if type(column.dtype).__name__ == "Enum":
            order = cast("polars.Enum", column.dtype).categories.to_list()
            values = pd.Categorical(column.to_numpy(), categories=order, ordered=True)
        elif column.dtype.is_integer() and column.null_count():
            absent = column.is_null().to_numpy()
            values = pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), absent)
        elif column.dtype.is_nested():
            values = pd.Series(column.to_list(), dtype=object)
        else:
            values = column.to_numpy()
        columns[column.name] = values
    return pd.DataFrame(columns)
