"""Fits that keep their estimates and refuse to rate, until `accept=` overrules that."""

from types import SimpleNamespace

import numpy as np
import pytest
from support import quiet_plug_in_fit

import jaxvam
from jaxvam.errors import Message
from jaxvam.options.overruling import NO_RATINGS
from jaxvam.results.cautions import with_tilts
from jaxvam.results.ratings.spoilt import _changed_scale


@pytest.fixture(scope="module")
def data():
    return jaxvam.simulate("ZP", n_students=200).data


@pytest.mark.parametrize("code", ["out-of-steps", "wild-score"])
def test_a_doubt_or_a_fault_stops_the_ratings_of_a_joint_model(code, data, tmp_path):
    options = {"persistence": "ZP", "max_iter": 1 if code == "out-of-steps" else 200}
    if code == "wild-score":
        data = data.assign(y=data["y"].mask(data.index == 5, 15.5))
    quiet_plug_in_fit(data, **options).save(tmp_path / "fit.jaxvam")
    fit = jaxvam.load(tmp_path / "fit.jaxvam")
    assert np.isfinite(fit.teacher_effects["estimate"]).all()
    with pytest.raises(jaxvam.DataError, match=f"no ratings.*--accept {code}") as refused:
        fit.ratings()
    assert refused.value.code == code
    overruled = quiet_plug_in_fit(data, **options, accept=[code, "stalled"])
    assert overruled.ratings()["level"].notna().any()
    assert [text.split()[1] for text in overruled.warnings] == ["overrules", "has"]


def test_classes_that_never_mix_are_not_rated(reference_dir):
    fit = quiet_plug_in_fit(reference_dir / "cases/no_mixing.csv", persistence="GP")
    with pytest.raises(jaxvam.DataError, match="does not identify"):
        fit.ratings()


@pytest.mark.parametrize("factor", [1, 1.7, 0.55])
def test_a_small_district_shows_a_new_scale_in_all_its_tests_together(factor, read):
    data = jaxvam.simulate("ZP", n_students=75, grades=[3, 4, 5], subjects=["math", "reading"]).data
    data["y"] *= np.where(data["year"] == 3, factor, 1)
    record = SimpleNamespace(roster=read(data, subject="subject", grade="grade"))
    assert (_changed_scale(record) is None) == (factor == 1)


@pytest.mark.parametrize(
    ("name", "year"), [("exports/new_scale.csv", 2025), ("ratings/new_scale.csv.gz", 2024)]
)
def test_the_reference_files_with_a_new_scale(name, year, read, reference_dir):
    roster = read(reference_dir / "faults" / name, subject="subject", grade="grade", prior=2)
    assert f"of {year}, and" in _changed_scale(SimpleNamespace(roster=roster))


def test_overstated_errors_stop_the_ratings_only_if_those_are_tilted():
    roster = SimpleNamespace(options=SimpleNamespace(accept=()))
    record = SimpleNamespace(roster=roster, warnings=[Message("large-errors", "Too large.")])
    assert with_tilts(record, []) == ["Too large."]
    stopping, tilt = with_tilts(record, [Message("tilt", "Tilted.")])
    assert NO_RATINGS in stopping.parts and tilt == "Tilted."
