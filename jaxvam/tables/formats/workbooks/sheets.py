"""A sheet of an Excel or OpenDocument workbook."""

import io
import zipfile
from collections.abc import Callable, Iterable

import pandas as pd

from jaxvam.errors import DataError
from jaxvam.tables.formats.delimited import HEADER_SEARCH_ROWS
from jaxvam.tables.formats.request import Request, import_reader
from jaxvam.tables.formats.workbooks.binary_cells import is_encrypted_xls, lost_in_xls, lost_in_xlsb
from jaxvam.tables.formats.workbooks.compound import read_stream
from jaxvam.tables.formats.workbooks.lost import Lost
from jaxvam.tables.formats.workbooks.package import Package
from jaxvam.tables.formats.workbooks.xml_cells import lost_in_ods, lost_in_xlsx
from jaxvam.tables.spoilt import ERROR
from jaxvam.tables.table import Table, counted, find_header, table_below_header

MISSING = ("#N/A", "#NULL!")


def read_workbook(raw: bytes, request: Request) -> Table:
    calamine, source = import_reader("python_calamine", "Excel"), request.source
    find_lost = _open(raw, request)
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))

    def rows(name: str, count: int | None = None) -> list[list[object]]:
        return book.get_sheet_by_name(name).to_python(skip_empty_area=False, nrows=count)

    names = [entry.name for entry in book.sheets_metadata if "WorkSheet" in str(entry.typ)]
    name = request.choose(names, lambda name: rows(name, HEADER_SEARCH_ROWS), "sheet")
    cells = rows(name)
    n_missing = _restore(cells, find_lost(name, book.sheet_names.index(name)))
    if not cells:
        raise DataError(f"Sheet {name!r} of {source} is empty. Choose another with sheet=.")
    position = find_header(cells[:HEADER_SEARCH_ROWS], request.wanted)[0]
    header = cells[position]
    frame = pd.DataFrame(cells[position + 1 :], columns=range(len(header)), dtype=object)
    table = table_below_header(frame, header, position + 1, source, "row")
    # A column headed 2019 is a number in the sheet.
    table.frame.columns = pd.Index(
        [f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip() for cell in header]
    )
    table.sheet = name
    table.notes.insert(0, f"{source}: sheet {name!r} of a workbook.")
    if n_missing:
        table.notes.append(f"{source}: #N/A or #NULL! is a blank, in {counted(n_missing, 'cell')}.")
    return table


def _open(raw: bytes, request: Request) -> Callable[[str, int], Iterable[Lost]]:
    """What finds a sheet's lost cells, given its name and position.

    calamine takes a locked workbook, or another kind of document, for a damaged file.
    """
    if raw.startswith(b"PK"):
        archive = zipfile.ZipFile(io.BytesIO(raw))
        if "mimetype" not in archive.namelist():
            package = Package(archive)
            if package.book_path.endswith(".bin"):
                return lambda _, position: lost_in_xlsb(package, position)
            if not package.book_path.startswith(("/word/", "/ppt/")):
                return lambda name, _: lost_in_xlsx(package, name)
        elif b"encryption-data" in archive.read("META-INF/manifest.xml"):
            raise request.locked()
        elif b"spreadsheet" in archive.read("mimetype"):
            return lambda name, _: lost_in_ods(archive, name)
    elif stream := read_stream(raw, ["workbook", "book"]):
        if is_encrypted_xls(stream):
            raise request.locked()
        return lambda _, position: lost_in_xls(stream, position)
    elif read_stream(raw, ["encryptedpackage"]) is not None:
        raise request.locked()
    raise DataError(f"{request.source} is a document, but no workbook. Save its table as CSV.")


def _restore(cells: list[list[object]], lost: Iterable[Lost]) -> int:
    """Write each in as text, which is refused if its column is used. Counts the missing ones."""
    n_missing = 0
    for row, column, text in lost:
        cells.extend([] for _ in range(row + 1 - len(cells)))
        cells[row] += [""] * (column + 1 - len(cells[row]))
        n_missing += text in MISSING
        cells[row][column] = "" if text in MISSING else text if ERROR.fullmatch(text) else "#ERROR!"
    width = max(map(len, cells), default=0)
    for each in cells:
        each += [""] * (width - len(each))
    return n_missing
