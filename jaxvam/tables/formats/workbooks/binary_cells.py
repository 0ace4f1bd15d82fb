"""The lost cells of xls and xlsb sheets. The records are those of [MS-XLS] and [MS-XLSB].

xlrd and pyxlsb do not tell which cells are formulas, so to them one that was never calculated is
an empty text or a 0.
"""

import struct
from collections.abc import Iterator

from jaxvam.tables.formats.workbooks.lost import Formulas, Lost
from jaxvam.tables.formats.workbooks.package import Package

ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}
ERRORS |= {42: "#N/A"}
BOF, EOF, FILE_PASS, BOUND_SHEET, RECALC_ID = 0x809, 0xA, 0x2F, 0x85, 0x1C1
FORMULA, BOOL_ERR = 0x6, 0x205
NOT_A_NUMBER, ERROR_RESULT, EMPTY_RESULT = b"\xff\xff", 2, 3
ROW_HDR, CELL_ERROR, FMLA_STRING, FMLA_NUM, FMLA_BOOL, FMLA_ERROR = 0, 3, 8, 9, 10, 11
BUNDLE_SH, CALC_PROP = 156, 157

Records = Iterator[tuple[int, bytes]]


def is_encrypted_xls(stream: bytes) -> bool:
    return any(kind == FILE_PASS for kind, _ in _xls_records(stream, 0))


def lost_in_xls(stream: bytes, position: int) -> Iterator[Lost]:
    book = list(_xls_records(stream, 0))
    starts = [struct.unpack_from("<I", body)[0] for kind, body in book if kind == BOUND_SHEET]
    formulas = Formulas()
    for kind, body in _xls_records(stream, starts[position]):
        if kind not in (BOOL_ERR, FORMULA):
            continue
        (row, column), value = struct.unpack_from("<HH", body), body[6:14]
        if kind == BOOL_ERR and value[1]:
            yield Lost(row, column, ERRORS.get(value[0], ""))
        if kind == FORMULA:
            result = value[0] if value.endswith(NOT_A_NUMBER) else None
            formulas.add(row, column, result == EMPTY_RESULT or not any(value))
            if result == ERROR_RESULT:
                yield Lost(row, column, ERRORS.get(value[2], ""))
    # A program that calculates leaves the number of its engine.
    yield from formulas.uncalculated(all(kind != RECALC_ID for kind, _ in book))


def lost_in_xlsb(package: Package, position: int) -> Iterator[Lost]:
    book = list(_xlsb_records(package.book()))
    entry = [body for kind, body in book if kind == BUNDLE_SH][position]
    identity = entry[12 : 12 + 2 * struct.unpack_from("<I", entry, 8)[0]].decode("utf-16-le")
    formulas, row = Formulas(), 0
    for kind, body in _xlsb_records(package.sheet(identity)):
        if kind == ROW_HDR:
            row = struct.unpack_from("<I", body)[0]
        elif kind in (CELL_ERROR, FMLA_STRING, FMLA_NUM, FMLA_BOOL, FMLA_ERROR):
            column = struct.unpack_from("<I", body)[0]
            if kind != CELL_ERROR:
                formulas.add(row, column, kind == FMLA_NUM and not any(body[8:16]))
            if kind in (CELL_ERROR, FMLA_ERROR):
                yield Lost(row, column, ERRORS.get(body[8], ""))
    flags = b"".join(body[24:25] for kind, body in book if kind == CALC_PROP)
    yield from formulas.uncalculated(any(flag & 1 for flag in flags))


def _xls_records(stream: bytes, at: int) -> Records:
    """Those of the part that begins here, less the charts within it."""
    depth = 0
    while at + 4 <= len(stream):
        kind, size = struct.unpack_from("<HH", stream, at)
        depth += (kind == BOF) - (kind == EOF)
        if depth == 0:
            return
        if depth == 1:
            yield kind, stream[at + 4 : at + 4 + size]
        at += 4 + size


def _xlsb_records(part: bytes) -> Records:
    at = 0
    while at < len(part):
        kind, at = _seven_bits_a_byte(part, at)
        size, at = _seven_bits_a_byte(part, at)
        yield kind, part[at : at + size]
        at += size


def _seven_bits_a_byte(part: bytes, at: int) -> tuple[int, int]:
    if part[at] < 128:
        return part[at], at + 1
    rest, end = _seven_bits_a_byte(part, at + 1)
    return part[at] - 128 + 128 * rest, end
