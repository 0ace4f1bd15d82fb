"""CSV and its relatives. Every cell is read as text, so that an ID keeps its leading zeros."""

import csv
import io
import itertools
import re

import numpy as np
import pandas as pd
import pyarrow.csv

from jaxvam.errors import DataError, Message
from jaxvam.tables.formats.header import HEADER_SEARCH_ROWS, find_header, table_below_header
from jaxvam.tables.formats.request import FileRequest
from jaxvam.tables.table import Table

DELIMITERS = {",": "commas", "\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces"}
HEADER_SEARCH_BYTES = 120_000
BLOCK_BYTES = 2**25  # each block has its own dictionary of texts, and joining many is slow
IRREGULAR = (
    "Give every row one value for each name of the header, put quotation marks around a value "
    "that holds the separator, and close every quotation mark."
)


def read_delimited(raw: bytes, request: FileRequest) -> Table:
    """Return the table in a text file. Each column is a categorical of texts, to save memory."""
    file_name = request.file_name
    encoding = request.encoding_of(raw)
    content = raw if encoding == "utf_8" else raw.decode(encoding).encode()
    if not content or content.isspace():
        raise DataError(f"{file_name} is empty. It needs a header and rows.", code="no-rows")
    if b"\0" in content:
        raise DataError(
            f"{file_name} has a NUL byte, so it is neither text nor a format that jaxvam knows. "
            "Save it as CSV in UTF-8, or give its encoding with encoding= (--encoding).",
            code="unreadable-file",
        )
    # csv.Sniffer fails on a title above the header, so the wanted names choose the delimiter.
    rows = {delimiter: _first_rows(content, delimiter) for delimiter in DELIMITERS}
    headers = {delimiter: find_header(rows[delimiter], request.wanted) for delimiter in rows}
    if headers[" "].n_wanted < 3:  # a title may be "Scores by student and year"
        del headers[" "]
    delimiter = max(headers, key=lambda tried: (headers[tried].n_wanted, headers[tried].n_filled))
    position = headers[delimiter].position
    header, *below = rows[delimiter][position:]
    if not below:
        raise DataError(f"{file_name} has no rows below its header.", code="no-rows")
    width = max(len(header), len(below[0]))  # rows may end with a delimiter
    cells, lines = _read_cells(content, delimiter, position + 1, width, file_name)
    table = table_below_header(cells, header, lines, file_name, "line")
    table.delimiter = delimiter
    note = f"{file_name}: text, separated by {DELIMITERS[delimiter]}."
    table.notes.insert(0, Message("reading", note))
    _refuse_misplaced_values(table, len(header), delimiter)
    return table


def _first_rows(content: bytes, delimiter: str) -> list[list[str]]:
    text = io.StringIO(content[:HEADER_SEARCH_BYTES].decode("utf-8-sig", "ignore"), newline="")
    return list(itertools.islice(csv.reader(text, delimiter=delimiter), HEADER_SEARCH_ROWS))


def _read_cells(
    content: bytes, delimiter: str, header_line: int, width: int, file_name: str
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the cells below the header, and the line of the header and of each row."""
    skipped = list(range(1, header_line))

    def skip_remark(row: pyarrow.csv.InvalidRow) -> str:
        """Let Arrow pass over a line of spaces or a footnote, but over no row of values."""
        skipped.append(row.number)
        return "error" if re.search(f"[,\t;|\r\n{delimiter}]", row.text.strip()) else "skip"

    names = list(map(str, range(width)))
    text = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())
    try:
        cells = pyarrow.csv.read_csv(
            pyarrow.BufferReader(content),
            # With threads, Arrow does not number the rows.
            pyarrow.csv.ReadOptions(
                column_names=names,
                skip_rows_after_names=header_line,
                use_threads=False,
                block_size=BLOCK_BYTES,
            ),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=skip_remark,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, text)),
        )
    except pyarrow.ArrowInvalid as error:
        cause = str(error).removeprefix("CSV parse error: ").replace("Row #", "line ")
        raise DataError(
            f"{file_name} is not a regular table ({cause}). {IRREGULAR}", code="bad-table"
        ) from None
    lines = np.delete(np.arange(len(cells) + len(skipped) + 2), [0, *skipped])
    frame = cells.to_pandas(use_threads=False)
    del cells
    pyarrow.default_memory_pool().release_unused()  # or Arrow holds it for the rest of the fit
    return frame, lines


def _refuse_misplaced_values(table: Table, n_named: int, delimiter: str) -> None:
    """Refuse values beyond the header's last name, and rows between two stray quotation marks."""
    for position, (_, column) in enumerate(table.frame.items()):
        texts = column.cat.categories
        if position < n_named:
            suspects = texts[texts.str.contains("[\r\n]")]
            misplaced = [text for text in suspects if text.count(delimiter) >= n_named - 1]
        else:
            misplaced = texts[texts.str.strip() != ""]
        if len(misplaced):
            raise DataError(
                f"There are more values than the header has names on "
                f"{table.where(column.isin(misplaced).to_numpy())}. {IRREGULAR}",
                code="bad-table",
            )
