"""The entry to this folder: a frame or the path of a file becomes a `Table`."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import pyarrow

from jaxvam.annotations import Source
from jaxvam.errors import DataError
from jaxvam.options.reading import ReadOptions
from jaxvam.tables.formats.files import read_file
from jaxvam.tables.formats.r_frames import RVector, r_table
from jaxvam.tables.formats.request import FileRequest
from jaxvam.tables.table import FRAME, Table

# Otherwise long IDs are rounded to floats if one is missing. Arrow has no wider integers.
EXACT_INTEGERS = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}


def load_table(
    data: Source | RVector, argument: str, wanted: Sequence[str], options: ReadOptions
) -> Table:
    """Return a frame or a file as a table.

    Args:
        data: A pandas, Polars or R frame, or the path of a file.
        argument: The name under which the user gave it, such as "links", for messages.
        wanted: The column names by which a file's header, delimiter and sheet are recognised.
        options: These give `encoding`, `decimal` and `sheet`.
    """
    title = f"the {argument}"
    if isinstance(data, str | os.PathLike):
        table = _read_path(Path(os.path.expanduser(data)), wanted, options)
    elif isinstance(data, pd.DataFrame):
        table = Table(data, FRAME, title)
    elif isinstance(data, RVector):
        table = r_table(data, FileRequest(title, wanted))
        table.source = FRAME
        table.notes.clear()
    elif type(data).__module__.startswith("polars.") and hasattr(data, "lazy"):
        frame = data.lazy().collect()
        frame = frame.cast({name: str for name in frame.columns if "128" in str(frame[name].dtype)})
        table = Table(frame.to_pandas(types_mapper=EXACT_INTEGERS.get), FRAME, title)
    else:
        raise DataError(
            f"{argument} must be a pandas or Polars DataFrame or the path of a file, "
            f"not {type(data).__name__}.",
            code="bad-option",
        )
    if not len(table):
        raise DataError(f"There are no rows in {table.title}. Check its source.", code="no-rows")
    table.decimal = options.decimal
    return table


def _read_path(path: Path, wanted: Sequence[str], options: ReadOptions) -> Table:
    try:
        stored = path.read_bytes()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise DataError(
            f"Cannot open {str(path)!r}: {cause}. Check the path.", code="unreadable-file"
        ) from None
    request = FileRequest(path.name, wanted, options.sheet, options.encoding)
    table = read_file(stored, request)
    table.file_digest = hashlib.sha256(stored).hexdigest()
    table.warnings += request.warnings
    table.heeded = request.heeded
    return table
