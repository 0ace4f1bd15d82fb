"""The cells of a workbook that calamine would misread in silence.

It gives a blank or a 0 for a formula that was never calculated, which would pass for a missing
score or a real one. In OpenDocument it also overlooks some error cells, and all merged ones.
openpyxl and xlrd cannot tell such a formula from one whose value is "" or 0 either.
"""

import io
import itertools
import re
import string
import struct
import zipfile
from collections.abc import Iterator
from typing import TypeAlias
from xml.etree import ElementTree

from jaxvam.tables.formats.request import import_reader
from jaxvam.tables.spoilt import UNCALCULATED

Position: TypeAlias = tuple[int, int]  # a row and a column, counted from 0
LostCell: TypeAlias = tuple[Position, str]  # with the text of its error, or UNCALCULATED
CellRange: TypeAlias = tuple[Position, Position]  # its first and last corners

# Kinds of record in an xls file, from Microsoft's specification [MS-XLS].
BEGIN, END, SHEET, FORMULA, CALCULATION_ENGINE = 0x809, 0xA, 0x85, 0x6, 0x1C1


def lost_in_xlsx(raw: bytes, sheet: str) -> Iterator[LostCell]:
    """Yield the formulas of an xlsx sheet that have no value."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    paths = {"/" + path.replace("\\", "/").lower(): path for path in archive.namelist()}

    def read_part(ending: str) -> bytes:
        ending = "/" + ending.replace("\\", "/").lower().lstrip("./")
        return archive.read(next(paths[path] for path in paths if path.endswith(ending)))

    book = ElementTree.fromstring(read_part("workbook.xml"))
    link = next(
        _attributes(s)["id"] for s in book.iterfind(".//{*}sheet") if s.get("name") == sheet
    )
    links = ElementTree.fromstring(read_part("workbook.xml.rels"))
    content = read_part(next(entry.attrib["Target"] for entry in links if entry.get("Id") == link))
    if not any(sign in content for sign in (b"f>", b"<f ", b"<f/")):
        return
    is_zero: dict[Position, bool] = {}
    row = -1
    for element in _elements(content, "row"):
        row = int(element.get("r", row + 2)) - 1
        column = -1
        for cell in element:
            column = _column_number(cell.attrib["r"]) if "r" in cell.attrib else column + 1
            parts = {_local_name(part.tag): part.text or "" for part in cell}
            if "f" not in parts or "is" in parts:  # no formula, or one with its text inline
                continue
            if parts.get("v") or (cell.get("t") == "str" and "v" in parts):
                is_zero[row, column] = parts["v"] == "0"
            else:
                yield (row, column), UNCALCULATED
    # Some libraries store 0 for every formula, and ask Excel to calculate when it opens the file.
    requests = {setting.get("fullCalcOnLoad") for setting in book.iterfind("{*}calcPr")}
    if requests & {"1", "true"} and all(is_zero.values()):
        yield from dict.fromkeys(is_zero, UNCALCULATED).items()


def lost_in_xls(raw: bytes, sheet_position: int) -> Iterator[LostCell]:
    """Yield the formulas of an xls sheet, if no program has calculated them."""
    container = import_reader("olefile", "Excel").OleFileIO(io.BytesIO(raw))
    stream = container.openstream("Workbook" if container.exists("Workbook") else "Book").read()
    book = list(_xls_records(stream, 0))
    if any(kind == CALCULATION_ENGINE for kind, _ in book):
        return
    sheet_starts = [struct.unpack_from("<I", body)[0] for kind, body in book if kind == SHEET]
    results = {
        struct.unpack_from("<HH", body): body[6:14]
        for kind, body in _xls_records(stream, sheet_starts[sheet_position])
        if kind == FORMULA
    }
    zero_or_blank = re.compile(rb"\0{8}|\x03.{5}\xff\xff", re.DOTALL)
    if all(map(zero_or_blank.fullmatch, results.values())):
        yield from dict.fromkeys(results, UNCALCULATED).items()


def lost_in_ods(raw: bytes, sheet: str) -> Iterator[LostCell]:
    """Yield the formulas of an OpenDocument sheet that have no value, or only show an error."""
    for position, cell in _ods_cells_with("formula", raw, sheet):
        paragraph = cell.find("{*}p")
        if paragraph is None:
            if not any(name.endswith("value") for name in _attributes(cell)):
                yield position, UNCALCULATED
        elif re.fullmatch(r"#[A-Z/0]+[!?]|#N/A|Err:\d+", shown := "".join(paragraph.itertext())):
            yield position, shown


def merged_in_ods(raw: bytes, sheet: str) -> Iterator[CellRange]:
    """Yield the ranges of merged cells in an OpenDocument sheet."""
    for (row, column), cell in _ods_cells_with("number-rows-spanned", raw, sheet):
        height = _count(cell, "number-rows-spanned")
        width = _count(cell, "number-columns-spanned")
        yield (row, column), (row + height - 1, column + width - 1)


def _xls_records(stream: bytes, offset: int) -> Iterator[tuple[int, bytes]]:
    """Yield the kind and body of each record of the part that begins here, less its charts."""
    depth = 0
    while offset + 4 <= len(stream):
        kind, size = struct.unpack_from("<HH", stream, offset)
        depth += {BEGIN: 1, END: -1}.get(kind, 0)
        if depth == 0:
            return
        if depth == 1:
            yield kind, stream[offset + 4 : offset + 4 + size]
        offset += 4 + size


def _ods_cells_with(
    attribute: str, raw: bytes, sheet: str
) -> Iterator[tuple[Position, ElementTree.Element]]:
    """Yield each cell of an OpenDocument sheet that has an attribute, with its position."""
    content = zipfile.ZipFile(io.BytesIO(raw)).read("content.xml")
    if f":{attribute}=".encode() not in content:
        return
    tables = (table for table in _elements(content, "table") if _attributes(table)["name"] == sheet)
    rows = range(0)
    for element in next(tables).iterfind(".//{*}table-row"):
        rows = range(rows.stop, rows.stop + _count(element, "number-rows-repeated"))
        columns = range(0)
        for cell in element:
            columns = range(columns.stop, columns.stop + _count(cell, "number-columns-repeated"))
            if attribute in _attributes(cell):
                for position in itertools.product(rows, columns):
                    yield position, cell


def _elements(content: bytes, name: str) -> Iterator[ElementTree.Element]:
    """Yield the XML elements of one name, without holding the whole document in memory."""
    for _, element in ElementTree.iterparse(io.BytesIO(content)):
        if _local_name(element.tag) == name:
            yield element
            element.clear()


def _local_name(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {_local_name(name): value for name, value in element.items()}


def _count(element: ElementTree.Element, attribute: str) -> int:
    return int(_attributes(element).get(attribute, 1))


def _column_number(address: str) -> int:
    """Return the column of an address, counted from 0: 27 for "AB5"."""
    number = 0
    for letter in address.upper().rstrip(string.digits):
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1
