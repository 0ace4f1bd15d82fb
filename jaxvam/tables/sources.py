"""From a frame or a path to a Table."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from jaxvam.annotations import Source
from jaxvam.errors import DataError
from jaxvam.options.reading import ReadOptions
from jaxvam.tables.formats.columnar import from_polars
from jaxvam.tables.formats.decoding import Decoder
from jaxvam.tables.formats.files import read_file
from jaxvam.tables.formats.r.frames import read_r
from jaxvam.tables.formats.request import Request
from jaxvam.tables.table import FRAME, Table


@dataclass(frozen=True)
class RFrame:
    """A data frame from the R package, as R's `serialize` gives it."""

    content: bytes = field(repr=False)  # a message that quotes an argument must not hold the data


def load_table(
    data: Source | RFrame, argument: str, wanted: Sequence[str], options: ReadOptions
) -> Table:
    """`wanted` are the column names by which a header, a delimiter and a sheet are recognised."""
    if isinstance(data, str | os.PathLike):
        table = _read_path(Path(os.path.expanduser(data)), wanted, options)
    elif isinstance(data, pd.DataFrame):
        table = Table(data, FRAME, f"the {argument}")
    elif isinstance(data, RFrame):
        table = read_r(data.content, Request(f"the {argument}", wanted, None, Decoder(FRAME, None)))
        table.source, table.notes = FRAME, []
    elif type(data).__module__.startswith("polars.") and hasattr(data, "lazy"):
        table = Table(from_polars(data.lazy().collect()), FRAME, f"the {argument}")
    else:
        raise DataError(
            f"{argument} must be a pandas or Polars DataFrame or the path of a file, "
            f"not {type(data).__name__}.",
            code="bad-option",
        )
    if not len(table):
        row = "ID and name" if argument == "names" else "student and year"
        raise DataError(
            f"There are no rows in {table.title}. Give a row per {row}.", code="no-rows"
        )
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
    request = Request(path.name, wanted, options.sheet, Decoder(path.name, options.encoding))
    table = read_file(stored, request)
    table.file_digest = hashlib.sha256(stored).hexdigest()
    table.warnings += request.decoder.warnings
    heeded = {"encoding": request.decoder.heeded, "sheet": request.found_sheet}
    table.heeded = {argument for argument in heeded if heeded[argument]}
    return table
