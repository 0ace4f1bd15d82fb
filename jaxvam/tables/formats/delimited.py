"""CSV and its relatives. Every cell is read as text, so that an ID keeps its leading zeros."""

import codecs
import csv
import io
import itertools
import json
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxvam.errors import DataError, Message
from jaxvam.tables.formats.cells import read_cells
from jaxvam.tables.formats.header import HEADER_SEARCH_ROWS, find_header, table_below_header
from jaxvam.tables.formats.request import FileRequest
from jaxvam.tables.table import Table

DELIMITERS = {",": "commas", "\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces"}
HEADER_SEARCH_BYTES = 120_000


def read_delimited(raw: bytes, request: FileRequest) -> Table:
    """Return the table in a text file. Each column is a categorical of texts, to save memory."""
    file_name = request.file_name
    content = _as_utf8(raw, request)
    if not content or content.isspace():
        raise DataError(
            f"{file_name} is empty. It needs a header, and a row per student and year.",
            code="no-rows",
        )
    start = content[:HEADER_SEARCH_BYTES].decode(errors="ignore")
    # csv.Sniffer fails on a title above the header, so the wanted names choose the delimiter.
    delimiter = max(DELIMITERS, key=lambda tried: _merit(start, tried, request.wanted))
    first_rows = _first_rows(start, delimiter)
    position = find_header(first_rows, request.wanted).position
    header = first_rows[position]
    if not header:
        raise DataError(
            f"{file_name} has no header in its first {HEADER_SEARCH_ROWS} lines. Add one.",
            code="bad-table",
        )
    columns = itertools.zip_longest([""] * len(header), *first_rows[position + 1 :], fillvalue="")
    longest = [max(map(len, column)) for column in columns]
    try:
        cells = read_cells(content, delimiter, position + 1, longest)
    except ValueError as error:
        cause = str(error).split("C error:")[-1].strip()
        raise DataError(
            f"{file_name} is not a regular table ({cause}). Look there for a quotation mark that "
            f"is not closed, or for {DELIMITERS[delimiter]} in a value that is not in quotes.",
            code="bad-table",
        ) from None
    if delimiter != "," and _has_row_names(content, cells, header):
        header = ["", *header]
    table = table_below_header(cells, header, position + 1, file_name, "line")
    table.delimiter = delimiter
    table.notes.insert(
        0, Message("reading", f"{file_name}: text, separated by {DELIMITERS[delimiter]}.")
    )
    _refuse_surplus_values(table, len(header), delimiter)
    if b'"' in content and content.count(b"\n") > len(cells) + position + 1:
        _refuse_swallowed_rows(table, len(header), delimiter)
    return table


def _as_utf8(raw: bytes, request: FileRequest) -> bytes:
    """Return a text file as UTF-8, with no byte-order mark and with Unix line ends."""
    # The standard library's way to tell the forms of Unicode apart. Its default is "utf-8".
    detected = json.detect_encoding(raw)
    if detected != "utf-8":
        raw = request.decode(raw, detected).encode()
    elif request.encoding or not raw.isascii():
        raw = request.decode(raw).encode()
    content = raw.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\0")  # DOS's end mark, and padding
    if b"\0" in content:  # pandas would cut the value short there
        line = content.count(b"\n", 0, content.index(b"\0")) + 1
        raise DataError(
            f"{request.file_name} has a NUL byte on line {line}, so it is neither text nor a "
            "format that jaxvam knows. Remove that byte, or save the file as CSV in UTF-8.",
            code="unreadable-file",
        )
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


def _first_rows(text: str, delimiter: str) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    return list(itertools.islice(reader, HEADER_SEARCH_ROWS))


def _merit(text: str, delimiter: str, wanted: Sequence[str]) -> tuple[bool, int, int]:
    """Return a rank for a delimiter, which is higher the better a header it gives."""
    header = find_header(_first_rows(text, delimiter), wanted)
    n_wanted = header.n_wanted if header.n_wanted >= min(2, len(wanted)) else 0
    if delimiter == " ":  # a last resort, since a title may be "Scores by student and year"
        return False, n_wanted, 0
    return n_wanted > 0, n_wanted, header.n_filled


def _has_row_names(content: bytes, cells: pd.DataFrame, header: Sequence[str]) -> bool:
    """Return whether each row starts with a name that has no header, as R's write.table gives."""
    if not content.startswith(b'"') or cells.shape[1] != len(header) + 1:
        return False
    return cells[0].is_unique and bool((cells[len(header)] != "").all())


def _refuse_surplus_values(table: Table, n_named: int, delimiter: str) -> None:
    """Refuse rows that are longer than the header, whose values may be in the wrong columns."""
    is_too_long = (table.frame.iloc[:, n_named:].to_numpy() != "").any(axis=1)
    if is_too_long.any():
        raise DataError(
            f"There are more values than the header has names on {table.where(is_too_long)}. "
            f"Name every column, and put quotes around values that hold {DELIMITERS[delimiter]}.",
            code="bad-table",
        )


def _refuse_swallowed_rows(table: Table, n_named: int, delimiter: str) -> None:
    """Refuse a cell that holds whole rows, as it does between two stray quotation marks."""
    for position in range(n_named):
        column = table.frame.iloc[:, position].cat
        holds_row = np.array(
            ["\n" in text and text.count(delimiter) >= n_named - 1 for text in column.categories],
            bool,
        )
        rows = holds_row[column.codes.to_numpy()]
        if rows.any():
            raise DataError(
                f"A quotation mark in column {table.frame.columns[position]!r} opens on "
                f"{table.where(rows)} and takes in the lines below. Close it or remove it.",
                code="bad-table",
            )
