"""Spreadsheets, Parquet, and the files of statistical packages. Readers are imported on use."""

import importlib
import io
import posixpath
import string
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from xml.etree import ElementTree

import pandas as pd

from jaxvam.errors import DataError, missing_extra
from jaxvam.tables.delimited import HEADER_SEARCH_ROWS
from jaxvam.tables.table import Table, find_header, listing, table_below_header

READSTAT = {
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}


def _reader(module: str, kind: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(missing_extra(f"Reading {kind} files", "formats")) from None


def read_workbook(raw: bytes, source: str, wanted: Sequence[str], sheet: str | int | None) -> Table:
    book = _reader("python_calamine", "Excel").CalamineWorkbook.from_filelike(io.BytesIO(raw))
    names = [entry.name for entry in book.sheets_metadata if "WorkSheet" in str(entry.typ)]

    def rows(name: str, count: int | None = None) -> list[list[object]]:
        return book.get_sheet_by_name(name).to_python(skip_empty_area=False, nrows=count)

    if sheet is None and len(names) > 1:
        tops = {name: rows(name, HEADER_SEARCH_ROWS) for name in names}
        hits = {name: find_header(top, wanted)[1] for name, top in tops.items() if top}
        names = [name for name in hits if hits[name] == max(hits.values())] or names[:1]
    name = _choose(names, sheet, source, "sheet")
    cells = rows(name)
    _restore_errors(raw, name, cells)
    if not cells:
        raise DataError(f"Sheet {name!r} of {source} is empty. Choose another with sheet=.")
    position = find_header(cells[:HEADER_SEARCH_ROWS], wanted)[0]
    header = cells[position]
    frame = pd.DataFrame(cells[position + 1 :], columns=range(len(header)), dtype=object)
    table = table_below_header(frame, header, position + 1, source, "row")
    # A column headed 2019 is a number in the sheet.
    table.frame.columns = pd.Index(
        [f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip() for cell in header]
    )
    table.notes.insert(0, f"{source}: sheet {name!r} of a workbook.")
    return table


def _restore_errors(raw: bytes, sheet: str, cells: list[list[object]]) -> None:
    """calamine gives #DIV/0! in an xlsx file as a blank, which would pass for a missing score."""
    if not raw.startswith(b"PK") or not any("" in row for row in cells):
        return
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        entry = next(each for each in book.iterfind(".//{*}sheet") if each.get("name") == sheet)
        identity = next(value for key, value in entry.items() if key.endswith("}id"))
        parts = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        target = next(part.attrib["Target"] for part in parts if part.get("Id") == identity)
        content = archive.read(posixpath.join("/xl", target).lstrip("/"))
    if b't="e"' not in content:
        return
    for cell in ElementTree.fromstring(content).iterfind(".//{*}c[@t='e'][@r]"):
        letters = cell.attrib["r"].rstrip(string.digits)
        row = int(cell.attrib["r"][len(letters) :])
        column = sum(26**place * (ord(c) - ord("A") + 1) for place, c in enumerate(letters[::-1]))
        if row <= len(cells) and column <= len(cells[0]):
            cells[row - 1][column - 1] = cell.findtext("{*}v") or "#VALUE!"


def read_typed(
    kind: str, raw: bytes, path: Path, encoding: str | None, sheet: str | int | None
) -> pd.DataFrame:
    """A file whose columns have types. Value labels are not applied, since two may be alike."""
    if kind in ("Parquet", "Feather"):
        _reader("pyarrow", kind)
        read = pd.read_parquet if kind == "Parquet" else pd.read_feather
        frame = read(io.BytesIO(raw), dtype_backend="numpy_nullable")
        named = [name for name in frame.index.names if name and name not in frame.columns]
        return frame.reset_index(named) if named else frame
    if kind == "Stata":
        return pd.read_stata(io.BytesIO(raw), convert_categoricals=False, convert_dates=False)
    if kind == "R":
        return _read_r(raw, path, encoding, sheet)
    read = getattr(_reader("pyreadstat", kind), READSTAT[kind])
    return read(str(path), **({"encoding": encoding} if encoding else {}))[0]


def _read_r(raw: bytes, path: Path, encoding: str | None, sheet: str | int | None) -> pd.DataFrame:
    rdata = _reader("rdata", "R")
    with warnings.catch_warnings():
        # rdata warns of each class that it does not know, such as a tibble's.
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_data(raw, extension=path.suffix.lower())
        content = rdata.conversion.convert(parsed, default_encoding=encoding or "utf-8")
    objects = content if isinstance(content, dict) else {path.stem: content}
    frames = {str(name): v for name, v in objects.items() if isinstance(v, pd.DataFrame)}
    if not frames:
        raise DataError(f"{path.name} holds no data frame. Save one with saveRDS().")
    return frames[_choose(list(frames), sheet, path.name, "data frame")]


def _choose(names: list[str], sheet: str | int | None, source: str, noun: str) -> str:
    # sheet= serves the data and the links, so a file with one table ignores it.
    if len(names) == 1:
        return names[0]
    if sheet is None:
        raise DataError(
            f"{source} has more than one {noun} that could be meant: {listing(names, 20)}. "
            "Choose one with sheet= (--sheet)."
        )
    for name in names:
        if name.casefold() == str(sheet).casefold():
            return name
    if str(sheet).isdecimal() and int(sheet) < len(names):
        return names[int(sheet)]
    raise DataError(f"{source} has no {noun} {sheet!r}. Give sheet= one of {listing(names, 20)}.")
