"""Files as other programs wrote them, with log-likelihoods that were found apart from jaxvam."""

import zipfile

import pandas as pd
import pytest

import jaxvam


@pytest.fixture
def files(reference_dir):
    return reference_dir / "faults" / "files"


@pytest.mark.parametrize(
    ("name", "options", "loglik"),
    [
        ("scaled_column.rds", {}, -996.0218),
        ("with_function.RData", {}, -996.0218),
        ("int64.rds", {}, -995.3652),
        ("text_ids.rds", {}, -995.3652),
        ("na_level.rds", {}, -995.3652),
        ("date.dta", {"residual": "toeplitz"}, -996.0249),
        ("date.rds", {"residual": "toeplitz"}, -996.0249),
        ("zipped.sav.zip", {"encoding": "latin-1"}, -977.0751),
    ],
)
def test_typed_files(name, options, loglik, files, read):
    fit = jaxvam.fit(files / name, persistence="ZP", **options)
    assert fit.loglik == pytest.approx(loglik, abs=0.005)
    teachers = read(files / name).teachers.names
    assert len(teachers) == 36 and (name != "int64.rds" or teachers[0] == 5000000001)
    assert "residual" not in options or fit.n_parameters == 11


@pytest.mark.parametrize("writer", ["xport", "por"])
def test_the_spss_file_in_other_forms(writer, files, read, tmp_path):
    readstat = pytest.importorskip("pyreadstat")
    with zipfile.ZipFile(files / "zipped.sav.zip") as archive:
        data = readstat.read_sav(archive.extract("um.sav", tmp_path))[0]
    getattr(readstat, f"write_{writer}")(data, str(tmp_path / "scores"))
    with zipfile.ZipFile(tmp_path / "scores.zip", "w") as archive:
        archive.write(tmp_path / "scores")
    roster, expected = read(tmp_path / "scores.zip", encoding="latin-1"), read(data)
    assert roster.scores.y == pytest.approx(expected.scores.y, rel=1e-12)
    assert roster.teachers.member.tolist() == expected.teachers.member.tolist()


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("long_ids.xlsx", "too large to be exact"),
        ("error_cells.xls", "'#DIV/0!' on rows 2, 3, 4, 5, 6 and 15 more"),
        ("uncached_formulas.xlsx", "formulas with no stored value. Open it"),
    ],
)
def test_spoilt_workbooks(name, cause, files, refusal):
    assert cause in refusal(files / name)


def test_school_years_across_a_century(reference_dir, tmp_path):
    data = pd.read_csv(reference_dir / "faults" / "requests" / "clean.csv")
    data["year"] = data["year"].rank(method="dense").map({1: "9899", 2: "9900", 3: "0001"})
    data.to_csv(tmp_path / "scores.csv", index=False)
    fit = jaxvam.fit(tmp_path / "scores.csv", persistence="CP")
    assert fit.loglik == pytest.approx(-1340.7786, abs=0.005)
