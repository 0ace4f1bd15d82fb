"""Requests that were once ignored. The figures are from faults/README.md."""

import dataclasses
from pathlib import Path

import pandas as pd
import pytest
from support import assert_close, quiet_fit

import jaxvam

FIXTURES = Path(__file__).parents[1] / "fixtures"
pytestmark = pytest.mark.filterwarnings("error::jaxvam.FitWarning")


@pytest.fixture
def requests(reference_dir):
    return reference_dir / "faults" / "requests"


def test_a_difference_on_the_left(requests):
    fit = jaxvam.fit(requests / "clean.csv", "y - x ~ 0 + C(year)", persistence="ZP")
    assert fit.loglik == pytest.approx(-1635.9648, abs=0.005)
    data = pd.read_csv(requests / "clean.csv")
    assert_close(fit.predict(data[:5].drop(columns="y"))["estimate"], data.eval("y - x")[:5], 1e-9)


def test_shares_in_the_data(requests, tmp_path):
    path = requests / "inline_weights.csv"
    for options, loglik in [({"weight": "weight"}, -1266.3648), ({}, -1276.9858)]:
        fit = quiet_fit(path, persistence="ZP", **options)
        assert fit.loglik == pytest.approx(loglik, abs=0.005)
        assert [("weight=" in text) for text in fit.warnings] == [True] * (not options)
        fit.save(tmp_path / "fit")
        for each in (fit, jaxvam.load(tmp_path / "fit")):
            assert quiet_fit(path, **each.options).loglik == fit.loglik
    with pytest.raises(jaxvam.DataError, match="no column 'weight'"):
        jaxvam.fit(requests / "clean.csv", weight="weight")


def test_the_mean_of_other_rows(requests):
    data = pd.read_csv(requests / "clean.csv")
    new = data[:3].drop(columns="y").assign(student=[1, 2, 3])
    by_hand, kept = (
        jaxvam.fit(data, f"y ~ 0 + C(year) + {term}", persistence="ZP")
        for term in ("I(x - x.mean())", "center(x)")
    )
    with pytest.raises(jaxvam.DataError, match=r"center\(x\)"):
        by_hand.predict(new)
    assert_close(kept.predict(new[:1])["estimate"], kept.predict(new)["estimate"][:1], 1e-9)


@pytest.mark.parametrize("name", ["fit-v1-paper", "fit-v1-extended", "fit-v2-district"])
def test_an_old_fit_takes_no_shares_from_the_data_when_repeated(name, monkeypatch):
    old = jaxvam.load(FIXTURES / f"{name}.jaxvam")
    data = pd.read_csv(FIXTURES / ("district.csv" if "district" in name else "scores.csv"))
    monkeypatch.setattr(
        "jaxvam.api.pipeline.fit_roster",
        lambda roster, *others: jaxvam.Fit(dataclasses.replace(old._record, roster=roster)),
    )
    for given in (data, data.assign(weight=0.5)):
        assert set(quiet_fit(given, **old.options)._record.roster.teachers.share) == {1}
