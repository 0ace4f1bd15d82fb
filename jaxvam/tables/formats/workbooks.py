"""A sheet of an Excel or OpenDocument workbook, read by calamine."""

import io
import zipfile
from collections.abc import Iterable

import pandas as pd

from jaxvam.errors import DataError, Message
from jaxvam.tables.formats.header import HEADER_SEARCH_ROWS, find_header, table_below_header
from jaxvam.tables.formats.overlooked_cells import (
    CellRange,
    LostCell,
    lost_in_ods,
    lost_in_xls,
    lost_in_xlsx,
    merged_in_ods,
)
from jaxvam.tables.formats.request import FileRequest, import_reader
from jaxvam.tables.spoilt import ERROR
from jaxvam.tables.table import Table, counted

MISSING_VALUE_ERRORS = ("#N/A", "#NULL!")

Cells = list[list[object]]


def read_workbook(raw: bytes, request: FileRequest) -> Table:
    """Return the table in the sheet that the request chooses."""
    calamine = import_reader("python_calamine", "Excel")
    file_name = request.file_name
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
    except calamine.CalamineError:  # it gives the same error for each of these causes
        raise DataError(
            f"{file_name} is protected by a password, is damaged, or is no workbook. Open it in "
            "its own program, and save a copy without a password, or the table as CSV.",
            code="unreadable-file",
        ) from None

    def first_rows(name: str) -> Cells:
        sheet = book.get_sheet_by_name(name, load_merged_cells=False)
        return sheet.to_python(skip_empty_area=False, nrows=HEADER_SEARCH_ROWS)

    worksheet = calamine.SheetTypeEnum.WorkSheet
    names = [entry.name for entry in book.sheets_metadata if entry.typ == worksheet]
    name = request.choose(names, first_rows, "sheet")
    form = _form_of(raw)
    sheet = book.get_sheet_by_name(name, load_merged_cells=form != "ods")
    cells = sheet.to_python(skip_empty_area=False, preserve_errors=True)
    lost = {
        (row, column): cell.value
        for row, values in enumerate(cells)
        if calamine.CellError in map(type, values)
        for column, cell in enumerate(values)
        if isinstance(cell, calamine.CellError)
    }
    if form == "ods":
        lost.update(lost_in_ods(raw, name))
    elif form == "xlsx":
        lost.update(lost_in_xlsx(raw, name))
    elif form == "xls":
        lost.update(lost_in_xls(raw, book.sheet_names.index(name)))
    elif "Excel" not in (book.workbook_properties.application or ""):
        raise DataError(
            f"{file_name} is a binary workbook that Excel did not save, so its formulas may have "
            "no values. Open it in a spreadsheet program, and save it as xlsx.",
            code="unreadable-file",
        )
    _write_lost_cells(cells, lost.items())
    if not cells:
        raise DataError(
            f"Sheet {name!r} of {file_name} is empty. Choose another with sheet=.", code="no-rows"
        )

    position = find_header(cells[:HEADER_SEARCH_ROWS], request.wanted).position
    header = cells[position]
    merged = merged_in_ods(raw, name) if form == "ods" else sheet.merged_cell_ranges
    n_filled = _fill_merged_cells(cells, merged, position)
    frame = pd.DataFrame(cells[position + 1 :], columns=range(len(header)), dtype=object)
    table = table_below_header(frame, header, position + 1, file_name, "row")
    table.sheet = name
    notes = [f"sheet {name!r} of a workbook."]
    if n_missing := sum(text in MISSING_VALUE_ERRORS for text in lost.values()):
        notes.append(f"#N/A or #NULL! is a blank, in {counted(n_missing, 'cell')}.")
    if n_filled:
        notes.append(f"merged cells give the value of {counted(n_filled, 'cell')}.")
    table.notes[:0] = [Message("reading", f"{file_name}: {note}") for note in notes]
    return table


def _form_of(raw: bytes) -> str:
    """Return the suffix that a workbook with these bytes should have."""
    if not raw.startswith(b"PK"):
        return "xls"
    parts = zipfile.ZipFile(io.BytesIO(raw)).namelist()
    if "mimetype" in parts:
        return "ods"
    return "xlsb" if "xl/workbook.bin" in parts else "xlsx"


def _write_lost_cells(cells: Cells, lost: Iterable[LostCell]) -> None:
    """Write in each lost cell as its error's text, which is refused if the column is used."""
    for (row, column), text in lost:
        # Formulas with no value may lie beyond the last cell that calamine saw.
        cells.extend([] for _ in range(row + 1 - len(cells)))
        cells[row] += [""] * (column + 1 - len(cells[row]))
        if text in MISSING_VALUE_ERRORS:
            cells[row][column] = ""
        else:
            cells[row][column] = text if ERROR.fullmatch(text) else "#ERROR!"
    width = max(map(len, cells), default=0)
    for values in cells:
        values += [""] * (width - len(values))


def _fill_merged_cells(cells: Cells, merged: Iterable[CellRange], header_row: int) -> int:
    """Copy down the value of each cell that is merged over several rows, and count the copies.

    A teacher's name that is merged over the rows of a class is stored only in the first.
    """
    n_filled = 0
    for (top, left), (bottom, right) in merged:
        # A range of several columns is a title or a footnote.
        if header_row < top < len(cells) and left == right < len(cells[top]):
            for values in cells[top + 1 : bottom + 1]:
                if values[left] != cells[top][left] and any(cell != "" for cell in values):
                    values[left] = cells[top][left]
                    n_filled += 1
    return n_filled
