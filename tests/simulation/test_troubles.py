"""What `simulate` draws beyond the fitted model has the size that was asked for."""

import numpy as np
import pandas as pd
import pytest
from support import plug_in_fit

import jaxvam

DISTRICT = {"n_students": 6000, "n_years": 4, "grades": [3, 4, 5], "missing": 0}


def with_earlier(data):
    earlier = data.assign(year=data["year"] + 1)
    return data.merge(earlier, on=["student", "year"], suffixes=("", "_before"))


def between(data, column, keys, within):
    """The share of a column's variance within some groups that lies between their parts."""
    centred = data[column] - data.groupby(within)[column].transform("mean")
    return centred.groupby([data[key] for key in keys]).transform("mean").var() / centred.var()


@pytest.mark.parametrize("persistence", ["VP", "GP"])
def test_the_lasting_part_and_its_drift(persistence):
    drawn = jaxvam.simulate(persistence, **DISTRICT, class_size=3, lasting=0.6, drift=0.7)
    current = drawn.teacher_effects.query("year == effect_year")
    by_year = current.pivot(index="teacher", columns="year", values="effect")
    assert by_year.corr()[1].tolist() == pytest.approx(
        [1, *(0.6 * 0.7 ** np.arange(1, 4))], abs=0.04
    )
    assert current["effect"].var() == pytest.approx(drawn.teacher_cov[3].iloc[0, 0], rel=0.03)
    assert by_year.dropna(subset=1)[2].isna().mean() == pytest.approx(1 / 8, abs=0.015)


def test_intake_lies_between_schools():
    first = jaxvam.simulate("ZP", n_students=60_000, intake=0.4).data.query("year == 1")
    without = jaxvam.simulate("ZP", n_students=60_000).data.query("year == 1")
    brought = (first["y"] - without["y"]).groupby(first["school"])
    assert brought.std().max() < 1e-12 and brought.mean().std() == pytest.approx(0.4, abs=0.03)


def test_tracking_sorts_within_schools_by_last_years_scores():
    shares = {}
    for tracking in (0, 0.7, 1):
        drawn = jaxvam.simulate("ZP", **DISTRICT, tracking=tracking, leaving=0.1)
        data = with_earlier(drawn.redraw(1).data)
        shares[tracking] = between(data, "y_before", ["teacher"], ["school", "year", "grade"])
        assert set(drawn.data.groupby("teacher").size()) == {25}
    # Thirds of a normal hold 0.79 of its variance.
    assert list(shares.values()) == pytest.approx([0.03, 0.03 + 0.76 * 0.7**2, 0.79], abs=0.02)


def test_measurement_error_is_as_stated_and_larger_at_the_ends():
    exact, noisy = (jaxvam.simulate(**DISTRICT, error=error).data for error in (0, 0.3))
    assert ((noisy["y"] - exact["y"]) / noisy["csem"]).std() == pytest.approx(1, abs=0.01)
    assert (noisy["csem"] ** 2).mean() == pytest.approx(0.09, rel=0.01)
    distance = (exact["y"] - exact.groupby("grade")["y"].transform("mean")).abs()
    assert noisy["csem"].corr(distance) > 0.9


def test_leavers_and_districts():
    data = jaxvam.simulate(n_students=30_000, leaving=0.2, districts=10, mobility=0.3).data
    stayers = with_earlier(data)
    assert set(data.groupby("year").size()) == {30_000}
    assert len(stayers) / 60_000 == pytest.approx(0.8, abs=0.01)
    now, before = ((stayers[n].str[1:].astype(int) - 1) // 40 for n in ("school", "school_before"))
    has_moved = stayers["school"] != stayers["school_before"]
    assert (now != before)[has_moved].mean() == pytest.approx(0.18, abs=0.015)


def test_scores_are_the_sum_of_the_true_effects_by_the_links():
    drawn = jaxvam.simulate(
        "CP", n_students=700, grades=[4, 5, 6], subjects=["a", "b"], secondary=6, shared=0.2,
        leaving=0.1, tracking=0.5, lasting=0.5, missing=0, residual_cov=1e-14 * np.eye(6),
        means=np.zeros(6),
    )  # fmt: skip
    keys, linked = ["student", "subject", "year"], drawn.links.merge(drawn.teacher_effects)
    assert len(linked) == len(drawn.links) and set(linked.groupby(keys)["weight"].sum()) == {1}
    gains = (linked["weight"] * linked["effect"]).groupby([linked[k] for k in keys]).sum()
    expected = gains.groupby(keys[:2]).cumsum()
    np.testing.assert_allclose(drawn.data.set_index(keys)["y"][expected.index], expected, atol=1e-5)
    subjects = drawn.teacher_effects.groupby(["grade", "teacher"])["subject"].nunique()
    assert subjects.groupby("grade").agg(set).tolist() == [{2}, {2}, {1}]
    assert len(linked.groupby(["teacher", "year", "subject"])) == len(drawn.teacher_effects)


def test_a_fit_recovers_the_lasting_share():
    drawn = jaxvam.simulate("CP", **DISTRICT | {"n_students": 2000}, lasting=0.6, shared=0.1)
    fit = plug_in_fit(drawn.data, links=drawn.links, grade="grade", persistence="CP", lasting=True)
    both = pd.merge(drawn.teacher_effects, fit.teacher_effects)
    assert fit.warnings == [] and fit.lasting_share == pytest.approx(0.6, abs=0.08)
    assert 0.92 < both["effect"].between(both["lower"], both["upper"]).mean() < 0.98


@pytest.mark.parametrize(
    "options",
    [
        {"lasting": 2}, {"drift": -0.1}, {"intake": -1}, {"error": np.inf}, {"tracking": "yes"},
        {"leaving": 1.5}, {"shared": None}, {"districts": 0}, {"secondary": 6},
        {"lasting": 0.5, "recurring": True},
    ],
)  # fmt: skip
def test_bad_values_are_refused_by_name(options):
    with pytest.raises(jaxvam.DataError, match=f"{next(iter(options))}="):
        jaxvam.simulate(**options)


def test_a_drift_without_a_lasting_part_is_not_ignored_in_silence():
    with pytest.warns(jaxvam.FitWarning, match="drift= has no effect"):
        jaxvam.simulate(drift=0.5)
