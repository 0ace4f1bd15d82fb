"""What happens when a release of pandas drops a private part that jaxvam uses."""

import pandas as pd
import pytest

from jaxvam import internals


@pytest.mark.parametrize("version", [114, 117, 118])
def test_without_pandas_parts_a_stata_file_reads_alike(
    version, frame, read, content, tmp_path, monkeypatch
):
    dates = pd.to_datetime((2020 + frame["year"]).astype(str) + "-05-03")
    frame = frame.assign(year=dates, teacher="Muñoz " + frame["teacher"])
    frame.to_stata(path := tmp_path / "a.dta", convert_dates={"year": "td"}, version=version)
    usual = read(path)
    monkeypatch.delattr(internals.StataAsBytes, "_set_encoding")
    monkeypatch.setattr(internals.StataAsBytes, "display_formats", None)
    fallen_back = read(path)
    assert fallen_back.teachers.names[0] == "Muñoz T10"
    assert pd.to_datetime(fallen_back.years).equals(pd.to_datetime(usual.years))
    assert content(fallen_back)[2:-1] == content(usual)[2:-1]  # its dates' labels have a time
