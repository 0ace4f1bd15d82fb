"""R, Stata, SPSS, SAS, Parquet and Polars. `make.R` wrote the R files."""

import bz2
import datetime
import gzip
import io
import lzma
import struct
import tarfile
import time
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxvam.errors import DataError
from jaxvam.forecast.new_rows import read_new_rows
from jaxvam.tables.wide import from_wide

FIXTURES = Path(__file__).parents[1] / "fixtures" / "formats"
COLUMNS = FIXTURES / "classes.rds"
DAYS = pd.to_datetime(["2019-05-01", "2021-04-20", "2022-05-09"])


@pytest.fixture
def plain():
    """The frame of make.R."""
    row = np.arange(12)
    columns = {"student": row // 3 + 1, "year": row % 3 + 1, "teacher": row % 6 + 1}
    return pd.DataFrame(columns | {"y": (row + 1) ** 2 / 8})


@pytest.fixture
def readstat():
    return pytest.importorskip("pyreadstat")


@pytest.mark.parametrize("column", ["date", "idate", "tokyo", "zoneless", "parts"])
def test_r_dates(column, plain, read):
    links = plain.assign(**{column: list(DAYS) * 4})
    roster = read(COLUMNS, links, year=column)
    assert (roster.tests.times.tolist(), len(roster.teachers.member)) == ([0, 2, 3], 12)
    if column != "zoneless":
        assert [str(year)[:10] for year in roster.tests.years] == list(DAYS.strftime("%Y-%m-%d"))


@pytest.mark.parametrize(
    "column",
    ["int64", "integer", "text", "deferred", "deferred_double", "factor", "na_level", "labelled"]
    + ["spss_values", "spss_range"],
)
def test_na_is_no_teacher(column, plain, read):
    teachers = read(COLUMNS, teacher=column).teachers
    assert teachers.member.tolist() == (plain["teacher"].drop(1) - 1).tolist()
    first = 2**53 + 1 if column == "int64" else 1
    assert list(map(str, teachers.names)) == [str(first + n) for n in range(6)]


@pytest.mark.parametrize("column", ["sorted", "scaled", "matrix.2", "nested.y"])
def test_r_columns_of_other_shapes(column, plain, read):
    assert read(COLUMNS, score=column).scores.y.tolist() == plain["y"].tolist()


def test_other_r_classes(read, refusal):
    assert read(COLUMNS, year="season").tests.years.tolist() == ["fall", "winter", "spring"]
    assert read(COLUMNS, teacher="latin1").teachers.names[0] == "Muñoz1"
    assert read(COLUMNS, formula="y ~ 0 + logical").fixed.x[:].sum() == 5
    assert len(read(COLUMNS, formula="y ~ age").scores.y) == 11
    assert "holds lists" in refusal(COLUMNS, teacher="list")
    assert "must hold numbers" in refusal(COLUMNS, score="date")


def test_a_date_in_a_formula_is_the_number_that_r_stores(read):
    roster = read(COLUMNS, formula="y ~ 0 + born", where={"student": [2, 3, 4]})
    assert roster.fixed.x[:].ravel().tolist() == [14610 + n**3 for n in range(4, 13)]
    assert read_new_rows(roster, COLUMNS, None, roster.options).x[0].tolist() == [14610 + 4**3]


def test_a_workspace_may_hold_other_objects(plain, read, refusal, content, tmp_path):
    workspace = FIXTURES / "frames.RData"
    assert content(read(workspace, workspace)) == content(read(plain))
    assert content(read(FIXTURES / "ascii.rds")) == content(read(plain))
    assert "no column 'y'" in refusal(workspace, sheet="links")
    (tmp_path / "null.rds").write_bytes(b"X\n" + struct.pack(">4i", 2, 0, 0, 254))
    assert "holds no data frame" in refusal(tmp_path / "null.rds")


@pytest.mark.parametrize(
    "name", ["columns.rds", "workspace.RData", "session.RData", "nested.RData"]
)
def test_an_r_file_that_cannot_be_parsed_names_the_remedy(name, refusal):
    assert "save the data frame alone" in refusal(FIXTURES / name)


@pytest.mark.parametrize(
    ("shown", "counts", "first"),
    [
        ("%td", [21670, 22401, 22766], "2019-05-01"),
        ("%d", [21670, 22401, 22766], "2019-05-01"),
        ("%tc", [days * 864e5 for days in (21670.5, 22401, 22766)], "2019-05-01 12:00:00"),
        ("%tw", [3085, 3189, 3241], "2019-04-30"),
        ("%tm", [712, 736, 748], "2019-05-01"),
        ("%tq", [237, 245, 249], "2019-04-01"),
        ("%th", [119, 123, 125], "2019-07-01"),
        ("%ty", [2019, 2021, 2022], "2019"),
    ],
)
def test_stata_dates(shown, counts, first, frame, read, tmp_path):
    path = tmp_path / "scores.dta"
    frame.assign(year=np.array(counts * 12, float)).to_stata(path, write_index=False, version=118)
    raw = path.read_bytes()
    path.write_bytes(raw.replace(b"%10.0g".ljust(57, b"\0"), shown.encode().ljust(57, b"\0"), 1))
    roster = read(path)
    assert (roster.tests.times - roster.tests.times[0]).tolist() == [0, 2, 3]
    assert str(roster.tests.years[0]).startswith(first)


@pytest.mark.parametrize("version", [114, 117, 118])
def test_each_version_of_stata_keeps_its_dates_and_accents(version, frame, read, tmp_path):
    data = frame.assign(year=list(DAYS) * 12, teacher="Muñoz " + frame["teacher"])
    data.to_stata(tmp_path / "a.dta", convert_dates={"year": "td"}, version=version)
    roster = read(tmp_path / "a.dta")
    assert roster.teachers.names[0] == "Muñoz T10"
    assert roster.tests.years.tolist() == list(DAYS.date)


def test_declared_missing_values(frame, read, readstat, tmp_path):
    data = frame.assign(teacher=np.arange(36) % 9.0).astype({"y": object, "teacher": object})
    data.loc[0, "y"], data.loc[1, "teacher"] = "a", "z"
    tags = {"y": ["a"], "teacher": ["z"]}
    readstat.write_dta(data, str(tmp_path / "scores.dta"), missing_user_values=tags)
    frame.loc[0, "y"], frame.loc[1, "teacher"] = -99, "XX"
    ranges = {"y": [{"lo": -99, "hi": -1}], "teacher": ["XX"]}
    readstat.write_sav(frame, str(tmp_path / "scores.sav"), missing_ranges=ranges)
    for roster in (read(tmp_path / "scores.dta"), read(tmp_path / "scores.sav")):
        assert (len(roster.scores.y), len(roster.teachers.member), len(roster.teachers.names)) == (
            35,
            35,
            9,
        )


@pytest.mark.parametrize(
    ("writer", "shown", "origin", "unit"),
    [("sav", each, "1582-10-14", "s") for each in ("ADATE10", "DATETIME20")]
    + [("por", "EDATE10", "1582-10-14", "s")]
    + [("xport", each, "1960-01-01", "D") for each in ("DATE9.", "YYMMDD10.")]
    + [("xport", "DATETIME20.", "1960-01-01", "s")],
)
def test_spss_and_sas_dates(writer, shown, origin, unit, frame, read, readstat, tmp_path):
    counts = (DAYS.to_numpy().astype(f"datetime64[{unit}]") - np.datetime64(origin)).astype(float)
    data, path = frame.assign(year=list(counts) * 12), tmp_path / "scores"
    getattr(readstat, f"write_{writer}")(
        data.rename(columns=str.upper), str(path), variable_format={"YEAR": shown}
    )
    roster = read(path)
    assert roster.tests.times.tolist() == [0, 2, 3] and str(roster.tests.years[0]).startswith(
        "2019-05-01"
    )


def test_dates_in_a_format_that_is_not_converted_need_an_order(frame, refusal, readstat, tmp_path):
    data, path = frame.assign(year=[21670.0, 22401.0, 22766.0] * 12), tmp_path / "scores"
    readstat.write_xport(data, str(path), variable_format={"year": "MONYY7."})
    assert "is not clear" in refusal(path) and "year_order=" in refusal(path)


def test_arrow_and_polars_types(frame, links, read, content, tmp_path):
    polars = pytest.importorskip("polars")
    expected = frame.assign(year=list(DAYS) * 12, teacher=np.arange(36) % 9)
    links = expected[["student", "year", "teacher"]]
    data = expected.assign(
        year=expected["year"].dt.tz_localize("Asia/Tokyo"),
        teacher=[Decimal(f"{n}.00") for n in expected["teacher"]],
        start=datetime.time(9),
    )
    data.to_parquet(tmp_path / "scores.parquet")
    arrow = pd.read_parquet(tmp_path / "scores.parquet", dtype_backend="pyarrow")
    theirs = polars.read_parquet(tmp_path / "scores.parquet")
    for source in (tmp_path / "scores.parquet", arrow, theirs):
        roster = read(source, links)
        assert (
            str(roster.tests.years[0]).startswith("2019-05-01")
            and len(roster.teachers.member) == 36
        )
        new = read_new_rows(read(expected), source, None, roster.options)
        assert new.warnings == [] and new.year.tolist() == roster.scores.year.tolist()
    wide = theirs.with_columns(teacher=polars.col("teacher").cast(polars.Int128) + 2**62)
    assert len(read(wide).teachers.names) == 9


def zipped(raw, name):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(f"export/{name}", raw)
        archive.writestr("export/.DS_Store", "")
    return buffer.getvalue()


def tarred(raw, name):
    member = tarfile.TarInfo(name)
    member.size = len(raw)
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(member, io.BytesIO(raw))
    return buffer.getvalue()


def write(data, path):
    own = {".dta": "to_stata", ".xlsx": "to_excel", ".parquet": "to_parquet", ".csv": "to_csv"}
    if path.suffix in own:
        getattr(data, own[path.suffix])(path)
    elif path.suffix == ".rds":
        path.write_bytes(COLUMNS.read_bytes())
    else:
        name = {".xpt": "xport"}.get(path.suffix, path.suffix[1:])
        getattr(pytest.importorskip("pyreadstat"), f"write_{name}")(data, str(path))
    return path.read_bytes()


@pytest.mark.parametrize("suffix", ["csv", "dta", "xlsx", "parquet", "rds", "sav", "por", "xpt"])
def test_any_format_may_be_compressed(suffix, plain, read, refusal, tmp_path):
    raw, path = write(plain, tmp_path / f"scores.{suffix}"), tmp_path / "download"
    packed = [module.compress(raw) for module in (gzip, bz2, lzma)]
    for each in [*packed, zipped(raw, f"scores.{suffix}")]:
        path.write_bytes(each)
        assert read(path, encoding="latin-1").scores.y.tolist() == plain["y"].tolist()
        path.write_bytes(each[: len(each) // 2])
        assert "damaged" in refusal(path)
    if suffix != "csv":
        path.write_bytes(raw[:-130])
        assert "damaged" in refusal(path)


def test_a_file_in_an_unusual_form_is_refused_with_its_cause(plain, refusal, tmp_path):
    text = write(plain, tmp_path / "scores.csv")
    locked = bytearray(zipped(text, "scores.csv"))
    locked[locked.index(b"PK\x01\x02") + 8] |= 1
    deflate64 = bytearray(zipped(text, "scores.csv"))
    deflate64[deflate64.index(b"PK\x01\x02") + 10] = 9
    plain.to_stata(tmp_path / "new.dta", version=118)
    for name, raw, cause in [
        ("a.zip", locked, "password"),
        ("a.zip", deflate64, "compression method is not supported"),
        (
            "a.dta",
            (tmp_path / "new.dta").read_bytes().replace(b">118<", b">199<"),
            "from a version",
        ),
        ("a.tar.gz", tarred(text, "scores.csv"), "a tar, Zstandard"),
        ("a.csv.zst", b"\x28\xb5\x2f\xfd" + text, "a tar, Zstandard"),
        ("a.rda", b"RDX1\n" + bytes(20), "saveRDS"),
        ("a.xls", b"<html><table><tr><td>student", "web page"),
        ("a.xpt", b"**COMPRESSED** " * 20, "CPORT"),
    ]:
        (tmp_path / name).write_bytes(raw)
        assert cause in refusal(tmp_path / name)


@pytest.mark.parametrize("form", ["dta 114", "dta 118", "xpt", "rds"])
def test_encoding_counts(form, plain, read, refusal, tmp_path):
    path, data = (
        tmp_path / f"scores.{form[:3]}",
        plain.assign(teacher=plain["teacher"].map("QoZ{}".format)),
    )
    if form.startswith("dta"):
        data.to_stata(path, version=int(form[4:]), write_index=False)
    raw = path.read_bytes() if path.exists() else write(data, path)
    raw = raw.replace(b"QoZ", "Łoś".encode("cp1250"))
    path.write_bytes((FIXTURES / "cp1250.rds").read_bytes() if form == "rds" else raw)
    roster = read(path, encoding="windows_1250")
    assert (roster.teachers.names[0], roster.warnings) == ("Łoś1", [])
    (warning,) = read(path).warnings
    assert "'£oœ1'" in warning and "encoding=" in warning
    assert "its right encoding" in refusal(path, encoding="utf-8")


@pytest.mark.parametrize("suffix", ["dta", "sav", "csv"])
def test_a_file_marked_as_utf8_is_not_garbled(suffix, frame, links, read, tmp_path):
    frame, path = frame.replace("T10", "Łoś"), tmp_path / f"scores.{suffix}"
    if suffix == "sav":
        write(frame, path)
    elif suffix == "dta":
        frame.to_stata(path, version=118)
    else:
        frame.to_csv(path, encoding="utf-8-sig")
    roster = read(path, encoding="cp1250")
    assert "Łoś" in roster.teachers.names and "has no effect" in roster.warnings[0]
    assert read(path, encoding="UTF8").warnings == []
    links.to_csv(tmp_path / "links.csv", index=False)
    assert read(path, tmp_path / "links.csv", encoding="cp1250").warnings == []


def test_a_wide_table_gets_the_same_checks(tmp_path):
    wide = pd.DataFrame({"student": [1, 2], "y_1": 1.0, "y_2": 2.0, "teacher_2": ["a", "b"]})
    with pytest.raises(DataError, match="too large"):
        from_wide(wide.assign(teacher_1=np.float32([123456789, 123456790])))


def r_file(path, year, **others):
    """A frame of twelve students in two years, in R's text form. The keywords are serialized."""
    numbers = {
        "student": np.arange(24) // 2,
        "teacher": np.arange(24) % 5 + 1,
        "y": np.arange(24) ** 2,
    }
    columns = [r_numbers(values) for values in numbers.values()]
    columns += [year, *others.values()]
    names = r_texts(*numbers, "year", *others)
    attributes = r_pairs(
        names=names, **{"row.names": [13, 2, "NA", -24], "class": r_texts("data.frame")}
    )
    words = ["A", 3, 262402, 197888, 5, "UTF-8", 531, len(columns), *sum(columns, []), *attributes]
    path.write_text("".join(f"{word}\n" for word in words))
    return path


def r_numbers(values, flags=14):
    return [flags, len(values), *values]


def r_texts(*texts):
    return [16, len(texts), *(word for text in texts for word in (262153, len(text), text))]


def r_pairs(**values):
    named = ([1026, 1, 262153, len(name), name, *value] for name, value in values.items())
    return [*sum(named, []), 254]


def times_without_zone(*seconds):
    return r_numbers(seconds * 12, 526) + r_pairs(**{"class": r_texts("POSIXct", "POSIXt")})


@pytest.mark.parametrize(
    ("zone", "shown"),
    [("UTC", "01-01"), ("America/Los_Angeles", "01-01"), ("America/New_York", "12-31 21:00")],
)
def test_an_r_time_with_no_zone_is_on_this_machines_clock(zone, shown, read, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxvam.tables.formats.r_frames.tzlocal", lambda: "America/Los_Angeles")
    seconds = [pd.Timestamp(day, tz=zone).timestamp() for day in ("2021-01-01", "2022-01-01")]
    roster = read(r_file(tmp_path / "a.rds", times_without_zone(*seconds)))
    assert [str(year)[5:].startswith(shown) for year in roster.tests.years] == [True, True]
    assert roster.tests.times.tolist() == [0, 1]


def test_times_before_1970_are_read_on_windows(read, tmp_path, monkeypatch):
    def localtime(seconds):
        if seconds < 0:
            raise OSError(22, "Invalid argument")
        return time.gmtime(seconds)

    for name, value in {"localtime": localtime, "daylight": 1, "altzone": -3600}.items():
        monkeypatch.setattr(time, name, value)
    path = r_file(tmp_path / "a.rds", times_without_zone(-1e8 + 17, 1e8))
    assert [day.year for day in read(path).tests.years] == [1966, 1973]


def test_an_r_column_in_a_packages_own_form_is_refused_by_name(refusal, tmp_path):
    form = "vroom_dbl"
    column = [238, 2, 1, 262153, len(form), form, 254, *r_numbers([1, 2] * 12), 254]
    message = refusal(r_file(tmp_path / "a.rds", column))
    assert form in message and "version = 2" in message
