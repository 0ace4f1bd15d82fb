"""CSV and its relatives, as people and spreadsheets save them. Every cell is read as text."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxvam.errors import DataError, Message
from jaxvam.tables.formats.cells import read_cells
from jaxvam.tables.formats.decoding import Decoder
from jaxvam.tables.formats.request import Request
from jaxvam.tables.table import Table, find_header, table_below_header

DELIMITERS = {",": "commas", "\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces"}
HEADER_SEARCH_ROWS = 60
BYTE_ORDER_MARKS = (  # UTF-32's mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_delimited(raw: bytes, request: Request) -> Table:
    source = request.source
    content, encoding = _as_utf8(raw, request.decoder)
    if not content or content.isspace():
        raise DataError(
            f"{source} is empty. It needs a header, and a row per student and year.", code="no-rows"
        )
    delimiter, top, position = _layout(content, source, request.wanted)
    header = top[position]
    columns = itertools.zip_longest([""] * len(header), *top[position + 1 :], fillvalue="")
    longest = [max(map(len, column)) for column in columns]
    try:
        cells = read_cells(content, delimiter, position + 1, longest)
    except ValueError as error:
        cause = str(error).split("C error:")[-1].strip()
        raise DataError(
            f"{source} is not a regular table ({cause}). Look there for a quotation mark that "
            f"is not closed, or for {DELIMITERS[delimiter]} in a value that is not in quotes.",
            code="bad-table",
        ) from None
    if delimiter != "," and _has_row_names(content, cells, header):
        header = ["", *header]
    table = table_below_header(cells, header, position + 1, source, "line")
    table.delimiter = delimiter
    table.notes.insert(
        0, Message("reading", f"{source}: {encoding} text, separated by {DELIMITERS[delimiter]}.")
    )
    _refuse_overflow(table, header, DELIMITERS[delimiter])
    if b'"' in content and content.count(b"\n") > len(cells) + position + 1:
        _refuse_swallowed_rows(table, delimiter, len(header))
    return table


def _as_utf8(raw: bytes, decoder: Decoder) -> tuple[bytes, str]:
    marked = next((name for mark, name in BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    given = marked or decoder.asked
    encoding = given or _unmarked_encoding(raw)
    try:
        content = raw if encoding == "utf-8" and raw.isascii() else raw.decode(encoding).encode()
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        line = raw.count(b"\n", 0, start) + 1
        # In a file that is partly UTF-8, one name could be read in two ways.
        if given or encoding != "utf-8" or not raw.decode(errors="ignore").isascii():
            raise decoder.refusal(encoding, f"at line {line}") from None
        sample = raw[raw.rfind(b"\n", 0, start) + 1 : start + 40].splitlines()[0][-80:]
        encoding = decoder.guess(raw, sample, f"line {line}")
        content = raw.decode(encoding).encode()
    decoder.record(encoding)
    while content.startswith(codecs.BOM_UTF8):
        content = content[len(codecs.BOM_UTF8) :]
    content = content.rstrip(b"\x1a\x00")  # DOS's end-of-file mark, and padding
    if b"\x00" in content:
        line = content.count(b"\n", 0, content.index(b"\x00")) + 1
        raise DataError(
            f"{decoder.source} has a NUL byte on line {line}, so it is neither text nor a format "
            "that jaxvam knows. Remove that byte, or save the file as CSV in UTF-8.",
            code="unreadable-file",
        )
    if b"\r" in content:
        content = re.sub(b"\r+\n|\r", b"\n", content.replace(b"\r\n", b"\n"))
    if content[-8:].rstrip().endswith(b"\n```"):  # pasted from Markdown
        content = content[: content.rindex(b"```")]
    return content, encoding


def _unmarked_encoding(raw: bytes) -> str:
    top = raw[:400]
    for name, high_bytes in (("utf-16-le", top[1::2]), ("utf-16-be", top[::2])):
        if high_bytes.count(0) > len(top) / 4:
            return name
    return "utf-8"


def _layout(content: bytes, source: str, wanted: Sequence[str]) -> tuple[str, list[list[str]], int]:
    """The delimiter, the first rows, and the header's position among them."""
    text = content[:120_000].decode(errors="ignore")
    candidates, enough = [], 1 if len(wanted) == 1 else 2  # one of several may be a preamble's
    for delimiter in DELIMITERS:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        top = list(itertools.islice(reader, HEADER_SEARCH_ROWS))
        position, hits, filled = find_header(top, wanted)
        # Titles and names hold spaces too, so spaces are believed only with the wanted names.
        merit = (hits if hits >= enough else 0, 0 if delimiter == " " else filled)
        candidates.append((merit, delimiter, top, position))
        if hits > 1 and delimiter != " " and position == 0:
            return delimiter, top, position
    # A title such as "scores by student and year" must not beat a real header.
    named = [candidate for candidate in candidates[:-1] if candidate[0][0]]
    _, delimiter, top, position = max(named or candidates, key=lambda candidate: candidate[0])
    if not top[position]:
        raise DataError(
            f"{source} has no header in its first {HEADER_SEARCH_ROWS} lines. Add one.",
            code="bad-table",
        )
    return delimiter, top, position


def _has_row_names(content: bytes, cells: pd.DataFrame, header: Sequence[str]) -> bool:
    """R's write.table starts each row with a name of its own, which has no header."""
    if not content.startswith(b'"') or cells.shape[1] != len(header) + 1:
        return False
    return cells[0].is_unique and bool((cells[len(header)] != "").all())


def _refuse_overflow(table: Table, header: Sequence[str], delimiters: str) -> None:
    overflowing = (table.frame.iloc[:, len(header) :].to_numpy() != "").any(axis=1)
    if overflowing.any():
        raise DataError(
            f"There are more values than the header has names on {table.where(overflowing)}. "
            f"Name every column, and put quotes around values that hold {delimiters}.",
            code="bad-table",
        )


def _refuse_swallowed_rows(table: Table, delimiter: str, width: int) -> None:
    """Two stray quotation marks turn the rows between them into one cell."""
    for position in range(width):
        column = table.frame.iloc[:, position].cat
        codes, values = column.codes.to_numpy(), column.categories
        holds_row = np.array([("\n" in v and v.count(delimiter) >= width - 1) for v in values])
        if len(codes) and holds_row[codes].any():
            raise DataError(
                f"A quotation mark in column {table.frame.columns[position]!r} opens on "
                f"{table.where(holds_row[codes])} and takes in the lines below. "
                "Close it or remove it.",
                code="bad-table",
            )
