"""encoding=, decimal= and sheet= count for the data or the links, or the user is told."""

import pandas as pd
import pytest

from jaxvam.errors import FitWarning
from jaxvam.tables.wide import from_wide


@pytest.mark.parametrize("option", [{"encoding": "cp1250"}, {"decimal": ","}, {"sheet": "Math"}])
def test_an_option_that_cannot_apply(option, frame, links, read, content):
    roster = read(frame, links, **option)
    (warning,) = roster.warnings
    assert warning.startswith(f"{next(iter(option))}=") and warning.text == warning
    assert content(roster) == content(read(frame, links))
    with pytest.warns(FitWarning, match="has no effect"):
        from_wide(
            frame.rename(columns={"y": "y_1", "year": "wave"}), teacher={1: "teacher"}, **option
        )


def test_one_table_is_enough(frame, links, read, tmp_path):
    links.to_csv(tmp_path / "links.csv", index=False, decimal=",", sep=";")
    assert read(frame, tmp_path / "links.csv", encoding="cp1250", decimal=",").warnings == []
    assert read(frame.astype({"y": str}), decimal=".").warnings == []


def test_two_files_may_differ(frame, links, read, refusal, content, tmp_path):
    frame, links = (each.replace("T10", "Łoś") for each in (frame, links.assign(weight=0.5)))
    paths = tmp_path / "scores.csv", tmp_path / "links.csv"
    frame.to_csv(paths[0], index=False, decimal=",", sep=";", encoding="cp1250")
    links.to_csv(paths[1], index=False, encoding="utf-8-sig")
    roster = read(*paths, encoding="cp1250")
    assert (content(roster), roster.warnings) == (content(read(frame, links)), [])
    assert "decimal=',' holds for every" in refusal(*paths, encoding="cp1250", decimal=",")


def test_a_sheet_that_no_workbook_has(frame, links, read, refusal, tmp_path):
    pytest.importorskip("python_calamine")
    scores, shares = tmp_path / "scores.xlsx", tmp_path / "links.xlsx"
    frame.to_excel(scores, sheet_name="Math", index=False)
    links.to_excel(shares, sheet_name="Links", index=False)
    for sheet in ("Reading", 1):
        assert "scores.xlsx has only 'Math'" in refusal(scores, links, sheet=sheet)
    for sheet in ("math", "Links", 0):
        assert read(scores, shares, sheet=sheet).warnings == []


def test_decimal_counts_for_every_column_of_a_wide_table():
    wide = {"student": [1, 2], "y_1": ["1,5", "2"], "income": ["1.234", "987"], "town": "St. Ives"}
    long = from_wide(pd.DataFrame(wide), teacher=None, decimal=",")
    assert long[["y", "income", "town"]].values.tolist()[0] == [1.5, 1234, "St. Ives"]


def test_notes_on_formats_reach_the_report(frame, read, tmp_path):
    pytest.importorskip("python_calamine")
    data = frame.assign(year=frame["year"] * 365 + 44000, sex="#N/A")
    data.to_excel(tmp_path / "scores.xlsx")
    data.replace("S00", "Muñoz").to_stata(tmp_path / "scores.dta")
    pytest.importorskip("rdata").write_rda(
        tmp_path / "a.rda", {"d": data.iloc[:, :4].astype({"student": object, "teacher": object})}
    )
    rosters = [read(tmp_path / name) for name in ("scores.xlsx", "scores.dta", "a.rda")]
    public = [text.text for each in rosters for text in each.notes + each.warnings]
    for words in ("sheet 'Sheet1'", "read as cp1252.", "frame 'd'"):
        assert words in " ".join(public)
    assert "Muñoz" not in " ".join(public)
