"""Cells that a spreadsheet has spoilt. LibreOffice wrote errors.xls, from `ERRORS_XLS`."""

import re
import struct
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxvam.errors import DataError
from jaxvam.tables.wide import from_wide

pytest.importorskip("python_calamine")

XLS = Path(__file__).parents[1] / "fixtures" / "formats" / "errors.xls"
# Each sheet has the columns student, year, teacher and y, twelve rows, and this in D3.
ERRORS_XLS = {"error": "=1/0", "missing": "=NA()", "empty": '=""', "zero": "=0*1"}


def write_zip(path, parts):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path


def xlsx(frame, path, cell, calculated=False):
    """A workbook whose D3 is `cell`."""
    marked = frame.assign(y=frame["y"].mask(frame.index == 1, 12345))
    marked.to_excel(path, index=False, engine="openpyxl")
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    parts[sheet] = parts[sheet].replace('<c r="D3" t="n"><v>12345</v></c>', cell)
    if calculated:
        parts["xl/workbook.xml"] = parts["xl/workbook.xml"].replace('fullCalcOnLoad="1"', "")
    return write_zip(path, parts)


def ods(frame, path, cell, manifest="<manifest:manifest/>"):
    rows = [
        [
            f'<table:table-cell office:value-type="string"><text:p>{v}</text:p></table:table-cell>'
            for v in row
        ]
        for row in [frame.columns, *frame.values]
    ]
    rows[2][3] = f"<table:table-cell {cell}</table:table-cell>"
    body = "".join(f"<table:table-row>{''.join(row)}</table:table-row>" for row in rows)
    spaces = " ".join(f'xmlns:{n}="urn:{n}"' for n in ("office", "table", "text", "calcext"))
    gap = '<table:table-row table:number-rows-repeated="2"><table:table-cell/></table:table-row>'
    content = f'<table:table table:name="Scores">{gap}{body}</table:table>'
    parts = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": manifest,
        "content.xml": f"<office:document-content {spaces}>{content}</office:document-content>",
    }
    return write_zip(path, parts)


def record(kind, body=b""):
    return (
        bytes([kind] if kind < 128 else [kind % 128 + 128, kind // 128]) + bytes([len(body)]) + body
    )


def xlsb(frame, path, kind, value, program="Microsoft Excel"):
    def text(words):
        return struct.pack("<I", len(words)) + words.encode("utf-16-le")

    def links(kind, target):
        kind = f"http://schemas.openxmlformats.org/officeDocument/2006/relationships/{kind}"
        link = f'<Relationship Id="rId1" Type="{kind}" Target="{target}"/>'
        return f"<Relationships>{link}</Relationships>"

    sheet = record(129) + record(148, struct.pack("<4I", 0, len(frame), 0, 6)) + record(145)
    for n, row in enumerate([frame.columns, *frame.values]):
        sheet += record(0, struct.pack("<I", n) + bytes(13))
        for column, cell in enumerate(row):
            stored = (kind, value) if (n, column) == (2, 3) else (6, text(str(cell)))
            sheet += record(stored[0], struct.pack("<II", column, 0) + stored[1])
    book = record(131) + record(143) + record(156, bytes(8) + text("rId1") + text("Scores"))
    parts = {
        "[Content_Types].xml": "<Types/>",
        "docProps/app.xml": f"<Properties><Application>{program}</Application></Properties>",
        "_rels/.rels": links("officeDocument", "xl/workbook.bin"),
        "xl/_rels/workbook.bin.rels": links("worksheet", "worksheets/sheet1.bin"),
        "xl/workbook.bin": book + record(144) + record(157, bytes(24) + b"\1\0") + record(132),
        "xl/worksheets/sheet1.bin": sheet + record(146) + record(130),
    }
    return write_zip(path, parts)


ERROR, NO_VALUE, FORMULA = "error '#DIV/0!'", "no stored value", 'table:formula="of:=1/0"'
SHOWN = "<text:p>#DIV/0!</text:p>"


@pytest.mark.parametrize(
    ("write", "cell", "cause"),
    [
        (xlsx, '<c r="D3"><f>1+1</f><v/></c>', NO_VALUE),
        (xlsx, '<c r="D3" t="str"><f>1+1</f></c>', NO_VALUE),
        (xlsx, '<c r="D3"><f>1+1</f><v>0</v></c>', NO_VALUE),
        (ods, f'{FORMULA} office:value-type="float" office:value="0">{SHOWN}', "errors"),
        (ods, f'office:string-value="" calcext:value-type="error">{SHOWN}', "errors"),
        (ods, f"{FORMULA}>", NO_VALUE),
        (ods, 'table:number-rows-spanned="2">', "merged cells"),
    ],
)
def test_a_workbook_that_would_be_misread_is_refused(write, cell, cause, frame, refusal, tmp_path):
    message = refusal(write(frame, tmp_path / "scores.xlsx", cell))
    assert cause in message and "recalculate it, and save it as xlsx" in message


@pytest.mark.parametrize(
    ("write", "cell"),
    [
        (xlsx, ['<c r="D3" t="e"><f>1/0</f><v>#DIV/0!</v></c>']),
        (xlsx, ['<c t="e"><v>#DIV/0!</v></c>']),
        (xlsb, [3, b"\7"]),
        (xlsb, [11, b"\7" + bytes(10)]),
    ],
)
def test_an_error_is_refused_if_it_is_used(write, cell, frame, read, refusal, tmp_path):
    path = write(frame, tmp_path / "scores.xlsx", *cell)
    assert f"'y' has the spreadsheet {ERROR} on row 3 " in refusal(path)
    assert ERROR in refusal(path, teacher="y", score="age")
    assert ERROR in refusal(path, score="age", where={"y": frame["y"][0]})
    assert len(read(path, score="age").scores.y) == 36
    assert len(read(path, where={"year": [1, 3]}).scores.y) == 24


@pytest.mark.parametrize(
    ("write", "cell", "scores"),
    [
        (xlsx, ['<c r="D3" t="str"><f>""</f><v></v></c>'], 35),
        (xlsx, ['<c r="D3" t="e"><f>NA()</f><v>#N/A</v></c>'], 35),
        (xlsx, ['<c r="D3"><f>1+1</f><v>2</v></c>'], 36),
        (xlsx, ['<c r="D3"><f>1-1</f><v>0</v></c>', True], 36),
        (ods, [f"{FORMULA}><text:p/>"], 35),
        (xlsb, [3, b"\x2a"], 35),
    ],
)
def test_a_formula_s_stored_value_is_used(write, cell, scores, frame, read, tmp_path):
    path = write(frame, tmp_path / "scores.xlsx", *cell)
    assert len(read(path, accept="missing-code").scores.y) == scores  # a 0 is a score here


def test_xls(read, refusal, tmp_path):
    assert f"{ERROR} on row 3 " in refusal(XLS, sheet="error")
    assert [len(read(XLS, sheet=name).scores.y) for name in list(ERRORS_XLS)[1:]] == [11, 11, 12]
    path, engine = tmp_path / "scores.xls", b"\xc1\x01\x08\x00"
    unmarked = XLS.read_bytes().replace(engine, b"\xff\x01\x08\x00")
    # A library stores 0 where a spreadsheet program stores the error.
    path.write_bytes(re.sub(rb"\x02\0[\x07\x2a]\0\0\0\xff\xff", bytes(8), unmarked))
    assert NO_VALUE in refusal(path, sheet="empty") and NO_VALUE in refusal(path, sheet="zero")
    path.write_bytes(XLS.read_bytes().replace(engine, b"\x2f\x00\x08\x00"))
    assert "password" in refusal(path)
    path.write_bytes(
        XLS.read_bytes().replace(*(n.encode("utf-16-le") for n in ("Workbook", "Document")))
    )
    assert "a form that jaxvam cannot read" in refusal(path)


def test_a_binary_workbook_whose_formulas_may_have_no_values(frame, refusal, tmp_path):
    path = xlsb(frame, tmp_path / "scores.xlsb", 9, bytes(18), program="A library")
    assert "Excel did not save" in refusal(path)


def test_a_locked_ods(frame, refusal, tmp_path):
    entry = "<manifest:file-entry><manifest:encryption-data></manifest:encryption-data>"
    manifest = f"<manifest:manifest>{entry}</manifest:file-entry></manifest:manifest>"
    assert "password" in refusal(ods(frame, tmp_path / "a.ods", ">", manifest))


def test_a_last_column_of_formulas_is_seen(frame, refusal, tmp_path):
    frame[["student", "year", "teacher"]].assign(y="=1+1").to_excel(tmp_path / "a.xlsx")
    assert NO_VALUE in refusal(tmp_path / "a.xlsx")
    frame.rename(columns={"y": "y_1"}).assign(teacher_1="=A1").to_excel(tmp_path / "a.xlsx")
    with pytest.raises(DataError, match=NO_VALUE):
        from_wide(tmp_path / "a.xlsx")


def test_a_merged_cell_holds_for_all_its_rows(frame, read, content, tmp_path):
    path, by_class = tmp_path / "scores.xlsx", frame.set_index(["year", "teacher", "student"])
    by_class.sort_index().to_excel(path, merge_cells=True)
    roster = read(path)
    assert content(roster) == content(read(frame))


def test_false_is_no_score(frame, read, refusal, tmp_path):
    path = tmp_path / "scores.xlsx"
    frame.assign(y=[0.0, False, *frame["y"][2:]], poor=[True, 0, False, 1] * 9).to_excel(path)
    assert "has False on row 3 " in refusal(path)
    assert read(path, formula="age ~ 0 + poor").fixed.x[:].sum() == 18


def test_an_error_is_no_id_in_any_format(frame, refusal):
    assert "error '#REF!' on rows 0, " in refusal(frame.replace("T10", "#REF!"))


def test_rounded_ids(frame, read, refusal, tmp_path):
    path, numbers = tmp_path / "scores.xlsx", np.arange(36) % 9
    for ids in (2e17 + numbers * 1e3, 2e15 + numbers * 10, ["A", *(2e17 + numbers[1:] * 1e3)]):
        frame.assign(teacher=ids).to_excel(path)
        assert "too large" in refusal(path)
    assert "too large" in refusal(frame.assign(teacher=ids))
    frame.assign(teacher=2e17 + numbers * 1e3).to_csv(tmp_path / "scores.csv")
    assert "rounded" in refusal(tmp_path / "scores.csv")
    for ids in (2e14 + numbers * 10, 2e15 + numbers, [f"{2 * 10**17 + n}" for n in numbers]):
        frame.assign(teacher=ids).to_excel(path)
        assert len(read(path).teachers.names) == 9


def test_dates_with_and_without_their_format(frame, read, tmp_path):
    days = pd.to_datetime(["2021-05-03", "2022-05-02", "2024-05-06"])
    years = [*days.date, *days, 44319, 44683, 45418, *days.strftime("%d.%m.%Y")]
    frame.assign(year=years * 3).to_excel(tmp_path / "scores.xlsx")
    assert read(tmp_path / "scores.xlsx").tests.times.tolist() == [0, 1, 3]
