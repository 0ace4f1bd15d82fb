import bz2
import gzip
import hashlib
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

FORMULA = "y ~ 0 + C(year) + age + sex"


def csv(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


TEXT_FORMS = {
    "plain": lambda f: csv(f).encode(),
    "byte-order mark": lambda f: csv(f).encode("utf-8-sig"),
    "utf-16 tabs": lambda f: csv(f, sep="\t").encode("utf-16"),
    "utf-32": lambda f: csv(f).encode("utf-32"),
    "decimal commas": lambda f: csv(f, sep=";", decimal=",").encode(),
    "quoted decimal commas": lambda f: csv(f, decimal=",").encode(),
    "bars": lambda f: csv(f, sep="|").encode(),
    "spaces": lambda f: csv(f, sep=" ").encode(),
    "windows lines": lambda f: csv(f).replace("\n", "\r\n").encode(),
    "old mac lines": lambda f: csv(f).replace("\n", "\r").encode(),
    "title": lambda f: ("Scores by student and year\nYear,2019\n\n" + csv(f)).encode(),
    "title of two lines": lambda f: ('"Scores\nof 2019"\n' + csv(f)).encode(),
    "quotes after a mark": lambda f: csv(f, quoting=1).encode("utf-8-sig"),
    "commas after the values": lambda f: csv(f).replace("th\n", "th,\n").encode(),
    "separator hint": lambda f: ("sep=;\n" + csv(f, sep=";")).encode(),
    "empty rows": lambda f: csv(f).replace("\nS03", "\n\n,,,,,,\n  \nS03").encode(),
    "footnote": lambda f: (csv(f) + "\nExported on Monday\n").encode(),
    "stray spaces": lambda f: csv(f).replace(",", " , ").encode(),
    "trailing commas": lambda f: csv(f).replace("\n", ",,\n").encode(),
    "upper-case header": lambda f: csv(f.rename(columns=str.upper)).encode(),
    "two files joined": lambda f: (csv(f[:10]) + csv(f[10:])).encode(),
    "gzip": lambda f: gzip.compress(csv(f).encode()),
    "bzip2": lambda f: bz2.compress(csv(f).encode()),
}


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_text_forms_give_the_clean_roster(form, frame, read, content, tmp_path):
    path = tmp_path / "scores.csv"
    path.write_bytes(TEXT_FORMS[form](frame))
    roster = read(path, formula=FORMULA)
    assert content(roster) == content(read(frame, formula=FORMULA))
    assert roster.warnings == []
    assert roster.origin.digest == hashlib.sha256(path.read_bytes()).hexdigest()


def write_zip(frame, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("scores.csv", csv(frame))


def for_r(frame):
    return frame.astype(dict.fromkeys(["student", "teacher", "sex", "school"], object))


BINARY_FORMS = {
    "zip": ("zipfile", lambda _, f, path: write_zip(f, path)),
    "xlsx": ("python_calamine", lambda _, f, path: f.to_excel(path, index=False, startrow=2)),
    "parquet": ("pandas", lambda _, f, path: f.set_index("student").to_parquet(path)),
    "feather": ("pandas", lambda _, f, path: f.to_feather(path)),
    "dta": ("pandas", lambda _, f, path: f.to_stata(path, write_index=False)),
    "sav": ("pyreadstat", lambda module, f, path: module.write_sav(f, str(path))),
    "xpt": ("pyreadstat", lambda module, f, path: module.write_xport(f, str(path))),
    "rds": ("rdata", lambda module, f, path: module.write_rds(path, for_r(f))),
    "rda": ("rdata", lambda module, f, path: module.write_rda(path, {"d": for_r(f)})),
}


@pytest.mark.parametrize("suffix", BINARY_FORMS)
def test_binary_forms_give_the_clean_roster(suffix, frame, read, refusal, content, tmp_path):
    module, write = BINARY_FORMS[suffix]
    frame.loc[4, "y"] = np.nan
    frame.loc[7, "teacher"] = ""
    path = tmp_path / f"scores.{suffix}"
    write(pytest.importorskip(module), frame, path)
    roster = read(path, formula=FORMULA)
    assert content(roster) == content(read(frame, formula=FORMULA))
    assert roster.tests.years.dtype.kind == "i"
    path.write_bytes(path.read_bytes()[:200])
    assert path.name in refusal(path)


def test_polars_frames(frame, read, content):
    polars = pytest.importorskip("polars")
    frame["year"] = frame["year"].map({1: "fall", 2: "winter", 3: "spring"})
    frame["teacher"] = pd.array([None, *(2**60 + np.arange(35) % 3)], dtype="Int64")
    order = ["fall", "winter", "spring"]
    theirs = polars.from_pandas(frame).cast({"year": polars.Enum(order)})
    assert content(read(theirs)) == content(read(frame, year_order=order))
    assert len(read(theirs.lazy()).teachers.names) == 3


def test_sheets(frame, read, refusal, tmp_path):
    pytest.importorskip("python_calamine")
    path = tmp_path / "scores.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["Scores"]}).to_excel(book, sheet_name="Cover")
        frame.assign(teacher=[7, "007", 8] * 12).to_excel(book, sheet_name="Math")
    assert read(path).teachers.names.tolist() == ["007", "7", "8"]
    with pd.ExcelWriter(path, mode="a") as book:
        frame[:30].to_excel(book, sheet_name="Reading")
    assert "'Math', 'Reading'" in refusal(path)
    assert len(read(path, sheet="reading").scores.y) == len(read(path, sheet=2).scores.y) == 30
    assert "no sheet 'Art'" in refusal(path, sheet="Art")


def test_an_error_cell_is_no_missing_score(frame, refusal, tmp_path):
    pytest.importorskip("python_calamine")
    frame["y"] = ["#DIV/0!", *frame["y"][1:]]
    frame.to_excel(tmp_path / "scores.xlsx", startrow=1, startcol=25)
    assert "'#DIV/0!' on row 3" in refusal(tmp_path / "scores.xlsx")


def test_a_missing_reader_names_the_extra(frame, refusal, tmp_path, monkeypatch):
    frame.to_excel(tmp_path / "scores.xlsx")
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    assert '".[formats]"' in refusal(tmp_path / "scores.xlsx")


def test_a_legacy_code_page_is_read_with_a_warning(frame, read, refusal, tmp_path):
    path = tmp_path / "scores.csv"
    path.write_bytes(csv(frame.replace("T10", "Muñoz")).encode("cp1252"))
    assert "Muñoz" in read(path).teachers.names
    assert "encoding=" in read(path).warnings[0]
    path.write_bytes(csv(frame.replace("T10", "Łoś")).encode("cp1250"))
    roster = read(path, encoding="cp1250")
    assert "Łoś" in roster.teachers.names and not roster.warnings
    assert "its right encoding" in refusal(path, encoding="utf-8")
    text = csv(frame.replace("T10", "Muñoz"))
    path.write_bytes(text[:500].encode() + text[500:].encode("cp1252"))
    assert "wholly in neither" in refusal(path) and "encoding=" in refusal(path)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("name", ["Ñú", "O’Brien", "Éloïse Müller-Çà"])
def test_a_short_file_full_of_accents(name, encoding, frame, read, tmp_path):
    data = frame[["student", "year", "y"]].assign(teacher=name + frame["teacher"].str[1:])
    (tmp_path / "scores.csv").write_bytes(csv(data).encode(encoding))
    roster = read(tmp_path / "scores.csv")
    assert set(roster.teachers.names) == set(data["teacher"])
    assert len(roster.warnings) == (encoding == "cp1252")


@pytest.mark.parametrize("sign", "−–½°€©²ÉÑß")
def test_valid_utf8_is_never_taken_for_a_code_page(sign, frame, read, tmp_path):
    data = frame[["student", "year", "y"]].assign(teacher=frame["teacher"] + sign)
    (tmp_path / "scores.csv").write_bytes(csv(data).encode())
    roster = read(tmp_path / "scores.csv")
    assert set(roster.teachers.names) == set(data["teacher"]) and not roster.warnings


def test_utf16_with_no_mark_needs_its_name(frame, read, refusal, content, tmp_path):
    path = tmp_path / "scores.csv"
    path.write_bytes(csv(frame).encode("utf-16-be"))
    assert "NUL byte" in refusal(path) and "encoding=" in refusal(path)
    assert content(read(path, encoding="utf-16-be")) == content(read(frame))


def test_long_ids_far_down_a_file_stay_whole(frame, read, tmp_path):
    data = pd.concat([frame.assign(student=frame["student"] + str(n)) for n in range(3)])
    names = ["é" * 40 + "a", "é" * 40 + "b", "12345678a", "12345678b"]
    data.iloc[-4:, data.columns.get_loc("teacher")] = names
    (tmp_path / "scores.csv").write_bytes(csv(data).encode())
    assert set(read(tmp_path / "scores.csv").teachers.names) == set(data["teacher"])


def test_negative_numbers_as_accounts_write_them_are_refused(frame, refusal):
    message = refusal(frame.assign(y=["(1,200.50)", "0.25-", *frame["y"][2:]]))
    assert "must hold numbers, but has '(1,200.50)', '0.25-'" in message


def test_thousands_or_decimals(frame, read, refusal, tmp_path):
    path = tmp_path / "scores.csv"
    scores = np.arange(36) * 10 + 900
    path.write_text(csv(frame.assign(y=[f"{score:,}" for score in scores])))
    assert "'1,000' on line 12" in refusal(path)
    assert read(path, decimal=".").scores.y.tolist() == scores.tolist()
    path.write_text(
        csv(frame.assign(y=[f"{score:,}".replace(",", ".") for score in scores]), sep=";")
    )
    assert "decimal=" in refusal(path)
    assert read(path, decimal=",").scores.y.tolist() == scores.tolist()
    path.write_text(csv(frame.assign(y=[f"{score:,}.5" for score in scores])))
    assert read(path).scores.y.tolist() == (scores + 0.5).tolist()


@pytest.mark.parametrize(
    ("damage", "expected"),
    [
        (lambda text: "", "empty"),
        (lambda text: text.splitlines()[0], "no rows"),
        (lambda text: text.split("\n", 1)[1], "no column 'student'"),
        (lambda text: text.replace("S01,1,", "S01,1,Ng, "), "line 5"),
        (lambda text: text.replace("S01,1,", 'S01,1,"'), "quotation mark"),
        (lambda text: text.replace("S01,1,", 'S01,1,"').replace("S04,1,", 'S04,1,"'), "line 5"),
        (lambda text: text.replace("age", "y"), "2 columns called 'y'"),
        (lambda text: text.replace("S01", "1.23457E+11"), "rounded"),
        (lambda text: "\x01\x02\x00" + text, "neither text"),
        (lambda text: text.replace("S01,1,", "S01\x00,1,"), "NUL byte"),
        (lambda text: text.replace(",North\nS01", "\nS01", 1), "line 4"),
        (lambda text: text.replace("North", '"North', 1), "line 2"),
        (lambda text: text.replace("\nS", "\n1,S"), "more values than the header"),
        (lambda text: text.replace("\nS01,1,T11,", "\n \nS01,1,T11,x"), "line 6"),
        (lambda text: "Title\n\n" + text.replace("S01,1,T11,", "S01,1,T11,x"), "line 7"),
    ],
)
def test_damaged_text_is_refused(damage, expected, frame, refusal, tmp_path):
    (tmp_path / "scores.csv").write_text(damage(csv(frame)))
    assert expected in refusal(tmp_path / "scores.csv")


def test_what_is_no_table_is_refused(refusal, tmp_path):
    assert "Cannot open" in refusal(tmp_path / "absent.csv")
    assert "Cannot open" in refusal(tmp_path)
    assert "not list" in refusal([1, 2])


@pytest.mark.parametrize("types", [(int, float), (float, int)])
def test_whole_ids_match_between_files_with_or_without_a_point(frame, links, read, tmp_path, types):
    paths, number = [tmp_path / "data.csv", tmp_path / "links.csv"], frame.index // 3
    for table, path, kind in zip((frame, links), paths, types, strict=True):
        table.assign(student=number.astype(kind)).to_csv(path, index=False)
    roster = read(*paths)
    assert len(roster.modelled_links["teacher"].member) == len(frame) and not roster.warnings
