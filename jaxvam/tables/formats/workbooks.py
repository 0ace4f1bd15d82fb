"""A sheet of an Excel or OpenDocument workbook, read by calamine.

calamine gives a blank or a 0 for a formula that was never calculated, which would pass for a
missing score or a real one. So a workbook that has such a formula is refused.
"""

import io
import re
import struct
import zipfile
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from jaxvam.errors import DataError, Message
from jaxvam.tables.formats.header import HEADER_SEARCH_ROWS, find_header, table_below_header
from jaxvam.tables.formats.request import FileRequest, import_reader
from jaxvam.tables.table import Table

MISSING_VALUE_ERRORS = ("#N/A", "#NULL!")
XLS_FORMULA, XLS_CALCULATION_ENGINE = 0x6, 0x1C1  # kinds of record in Microsoft's [MS-XLS]
XLS_ZERO_OR_BLANK = re.compile(rb"\0{8}|\x03.{5}\xff\xff", re.DOTALL)
# In OpenDocument, calamine also overlooks cells that are merged down, and errors.
ODS_OVERLOOKED = re.compile(
    rb'number-rows-spanned="(?!1")'
    rb"|<text:p>(#[A-Z/0]+[!?]|#N/A|Err:\d+)<"
    rb"|<(?![^<>]*value)[^<>]*:formula=[^<>]*(/>|></)"
)


def read_workbook(raw: bytes, request: FileRequest) -> Table:
    """Return the table in the sheet that the request chooses."""
    calamine = import_reader("python_calamine", "Excel")
    file_name = request.file_name
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
    if cause := _cause_of_misreading(raw):
        raise DataError(
            f"{file_name} {cause}. Open it in a spreadsheet program, recalculate it, and save it "
            "as xlsx.",
            code="unreadable-file",
        )

    def first_rows(name: str) -> list[list[object]]:
        sheet = book.get_sheet_by_name(name, load_merged_cells=False)
        return sheet.to_python(skip_empty_area=False, nrows=HEADER_SEARCH_ROWS)

    worksheet = calamine.SheetTypeEnum.WorkSheet
    names = [entry.name for entry in book.sheets_metadata if entry.typ == worksheet]
    name = request.choose(names, first_rows, "sheet")
    is_ods = raw.startswith(b"PK") and b"META-INF/manifest.xml" in raw
    sheet = book.get_sheet_by_name(name, load_merged_cells=not is_ods)
    rows = sheet.to_python(skip_empty_area=False, preserve_errors=True)
    if not rows:
        raise DataError(
            f"Sheet {name!r} of {file_name} is empty. Choose another with sheet=.", code="no-rows"
        )
    for row in rows:
        for column, cell in enumerate(row):
            if type(cell) is calamine.CellError:  # its text is refused if the column is used
                row[column] = "" if cell.value in MISSING_VALUE_ERRORS else cell.value
    position = find_header(rows[:HEADER_SEARCH_ROWS], request.wanted).position
    # A teacher's name that is merged over the rows of a class is stored only in the first.
    for (top, left), (bottom, right) in () if is_ods else sheet.merged_cell_ranges:
        if position < top < len(rows) and left == right < len(rows[top]):  # else it is a title
            for row in rows[top + 1 : bottom + 1]:
                if any(cell != "" for cell in row):
                    row[left] = rows[top][left]
    cells = pd.DataFrame(rows[position + 1 :], columns=range(len(rows[0])), dtype=object)
    lines = np.arange(position, len(rows)) + 1
    table = table_below_header(cells, rows[position], lines, file_name, "row")
    table.sheet = name
    table.notes.insert(0, Message("reading", f"{file_name}: sheet {name!r} of a workbook."))
    return table


def _cause_of_misreading(raw: bytes) -> str | None:
    """Return why calamine would misread a workbook in silence, or None."""
    uncalculated = "has formulas with no stored value"
    if not raw.startswith(b"PK"):
        return uncalculated if _is_uncalculated_xls(raw) else None
    archive = zipfile.ZipFile(io.BytesIO(raw))
    if "content.xml" in archive.namelist():
        is_overlooked = ODS_OVERLOOKED.search(archive.read("content.xml"))
        return f"{uncalculated}, errors or merged cells" if is_overlooked else None
    if "xl/workbook.bin" in archive.namelist():
        is_from_excel = b"Microsoft" in archive.read("docProps/app.xml")
        return None if is_from_excel else "is a binary workbook that Excel did not save"
    return uncalculated if _is_uncalculated_xlsx(archive) else None


def _is_uncalculated_xlsx(archive: zipfile.ZipFile) -> bool:
    """Tell whether some formula has no stored value, or all have a 0 that awaits calculation."""
    values = set()
    awaits_calculation = False
    for name in filter(re.compile(r"(?i)work(book|sheets.+)\.xml$").search, archive.namelist()):
        content = archive.read(name)
        awaits_calculation |= bool(re.search(rb'fullCalcOnLoad="(1|true)"', content))
        if b"f>" in content:  # the end of a formula
            for _, element in ElementTree.iterparse(io.BytesIO(content)):
                if element.tag.endswith("}row"):
                    for cell in element.iterfind("{*}c/{*}f/.."):
                        value = cell.findtext("{*}v", cell.findtext("{*}is"))
                        values.add(
                            value if cell.get("t") in ("str", "inlineStr") else value or None
                        )
                    element.clear()
    # Some libraries store 0 for every formula, and ask Excel to calculate when it opens the file.
    return None in values or (awaits_calculation and values == {"0"})


def _is_uncalculated_xls(raw: bytes) -> bool:
    """Tell whether all formulas hold 0 or a blank, in a file that names no calculation engine."""
    container = import_reader("olefile", "Excel").OleFileIO(io.BytesIO(raw))
    stream = container.openstream("Workbook" if container.exists("Workbook") else "Book").read()
    values = []
    offset = 0
    while offset + 4 <= len(stream):
        kind, size = struct.unpack_from("<HH", stream, offset)
        if kind == XLS_CALCULATION_ENGINE:
            return False
        if kind == XLS_FORMULA:
            values.append(stream[offset + 10 : offset + 18])
        offset += 4 + size
    return bool(values) and all(map(XLS_ZERO_OR_BLANK.fullmatch, values))
